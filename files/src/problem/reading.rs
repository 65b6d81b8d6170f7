//! The one reader: from the sections of a file to its problem.

use std::rc::Rc;

use rkopt::Result;
use rkopt::internal::{TIME_SHARE, require};
use rkopt::prelude::*;

use super::document::{Document, Item, at_most_one, forbid, optional};
use super::general::Stated;
use super::general::body::Body;
use super::general::intake::Intake;
use super::general::ledger::Ledger;
use super::general::report::Report;
use super::general::scope::{self, Scope, Symbol};
use super::lexicon::{self, END_TIME};
use super::sections::{Sections, SpeciesKeys, levels};
use super::statement::Statement;
use super::{
    Kind, Origin, ProblemFile, Setting, Time, View, matrices, on_mesh, phases, series, tables,
};

/// The fields with their constant matrices, their control u and their misfits.
pub(super) struct Linear<T: Real> {
    pub problem: Problem<'static, T>,
    pub body: Body<T>,
    pub view: View<T>,
    pub state_guess: Option<Signal<'static, T>>,
}

type Read<T> = (Kind<T>, View<T>, Option<Report<T>>, Option<Ledger<T>>);

impl<T: Real> ProblemFile<T> {
    #[inline(never)]
    pub(super) fn new(document: &Document, origin: Rc<Origin<T>>) -> Result<Self> {
        let setting = &origin.setting;
        let root = document.root();
        let sections = Sections::read(&root)?;
        let has_cost = check_purpose(&root, &sections, setting)?;
        let (mut time, scope, mesh_accuracy) = words(&sections, setting)?;
        let scope = Rc::new(scope);
        let stated = Stated {
            sections: &sections,
            time: &time,
            scope: &scope,
            is_simulation: !setting.needs_cost,
            can_store: time.scheme.tableau::<T>()?.can_store() && !setting.has_other_scheme,
        };
        let (kind, mut view, report, ledger) = match sections.has_space {
            true => with_space(&stated, &scope, setting)?,
            false => model(&stated)?,
        };
        let named = report
            .iter()
            .flat_map(|report| &report.columns)
            .filter(|column| column.kind == scope::Kind::Control);
        view.controls += named.map(|column| column.entries.len()).sum::<usize>();
        if time.accuracy.is_some() {
            time.grid = time.grid.holding(&match &kind {
                Kind::Equation { problem, .. } => problem.held_for(),
                Kind::Model(model) => model.held_for(),
            })?;
        }
        if time.accuracy.is_none() && (sections.is_fit() || !time.phases.is_empty()) {
            let tableau = time.scheme.tableau()?;
            time.grid = match &kind {
                Kind::Equation { problem, .. } => {
                    problem.grid_through_samples(&tableau, &time.grid)
                }
                Kind::Model(model) => model.problem()?.grid_through_samples(&tableau, &time.grid),
            }?;
        }
        let solver = &sections.solver;
        Ok(Self {
            tolerance: optional(&solver.tolerance, |item| {
                item.number_that(require::positive, "the tolerance")
            })?,
            max_iterations: optional(&solver.max_iterations, Item::count)?,
            statement: Statement::new(&sections),
            warnings: document.warnings(),
            inputs: document.inputs(),
            ranks: setting.ranks.clone(),
            refined: Default::default(),
            mesh_accuracy,
            ledger,
            origin,
            has_cost,
            kind,
            view,
            report,
            time,
        })
    }
}

/// Checks that the file serves what it is read for, and returns whether its results have a cost.
fn check_purpose<T>(root: &Item, sections: &Sections, setting: &Setting<T>) -> Result<bool> {
    if !sections.has_space && setting.degree.is_some() {
        return Err(root.error("a model has no elements, and so no degree"));
    }
    let has_conditions = sections.has_state_bounds()
        || !sections.constraints.is_empty()
        || sections.unknowns().count() > 0;
    if setting.needs_cost && !sections.has_cost() {
        if sections.has_space && !has_conditions {
            return Err(root.error("the problem needs a section [terminal] or [tracking], or a [cost]. Without one it can only be simulated"));
        } else if !sections.has_control {
            root.warn("the model has no [cost], so any feasible solution will do");
        }
    }
    let has_cost = setting.needs_cost || sections.has_cost() || sections.control.weight.is_some();
    if sections.has_control && sections.control.weight.is_none() && has_cost {
        root.warn("control.weight is not given, so it is 1e-3");
    }
    let is_restrained = sections.is_bounded()
        || sections.control.hold.is_some()
        || sections.control.sparsity.is_some();
    if setting.needs_cost && sections.has_free_control() && !is_restrained {
        root.warn(
            "control.weight is 0 and the control has no bounds, so the cost may have no minimum. The control \
             then grows without end as the steps shrink",
        );
    }
    if setting.ranks.is_some()
        && sections.has_space
        && (sections.is_general() || sections.has_several_misfits())
    {
        return Err(root.error(
            "a distributed problem cannot have named unknowns, outputs, a [cost], constraints, phases, a free end time, a \
             periodic state, a sparse or free control, measurements, snapshots, or several misfits of a kind. Solve it with `rkopt`",
        ));
    }
    let space = &sections.space.1;
    if setting.ranks.is_some() {
        let interface = sections.interfaces.first().map(|(section, _)| section.clone());
        forbid(
            &[&space.accuracy, &space.integrate, &interface],
            "a distributed problem cannot have it. Solve it with `rkopt`",
        )?;
    }
    if space.accuracy.is_some() && !setting.needs_cost {
        root.warn("a simulation keeps the mesh as it is: space.accuracy is that of a cost, and holds only for a solve");
    }
    Ok(has_cost)
}

/// Defines all names of a file, and reads `[time]` and the accuracy of the mesh on the way.
fn words<T: Real>(
    sections: &Sections,
    setting: &Setting<T>,
) -> Result<(Time<T>, Scope<T>, Option<T>)> {
    let reserved: &[&str] = if sections.has_space {
        &["t", "x", "y", "z", "x1", "x2", "x3", "state"]
    } else {
        &["t", END_TIME]
    };
    optional(&sections.constants, |item| item.define_constants::<T>(reserved))?;
    optional(&sections.tables, |item| tables::define::<T>(item, reserved))?;
    optional(&sections.definitions, |item| lexicon::define(item, reserved))?;
    let accuracy = optional(&sections.space.1.accuracy, |item| {
        item.number_that::<T>(require::positive, "the accuracy")
    })?;
    let in_time =
        accuracy.clone().filter(|_| setting.needs_cost).map(|whole| whole / T::int(TIME_SHARE));
    let time =
        Time::read(&sections.time.0, &sections.time.1, phases::read(&sections.phases)?, in_time)?;
    phases::define(sections, &time.grid, reserved)?;
    if !time.is_free() {
        sections.time.0.define_end_time(time.end());
    }
    optional(&sections.series, |item| series::define(item, &time, reserved))?;
    for (name, item) in optional(&sections.species_section, Item::entries)?.unwrap_or_default() {
        item.require_new_name(name, reserved)?;
    }
    let scope = Scope::new(sections, &time, reserved)?;
    optional(&sections.definitions, |item| scope.check_definitions(item))?;
    Ok((time, scope, accuracy))
}

fn model<T: Real>(stated: &Stated<T>) -> Result<Read<T>> {
    let (problem, report) = stated.model()?;
    Ok((Kind::Model(problem.into()), View::new(stated.sections, 0, 0), Some(report), None))
}

fn with_space<T: Real>(
    stated: &Stated<T>,
    scope: &Rc<Scope<T>>,
    setting: &Setting<T>,
) -> Result<Read<T>> {
    let Stated { sections, time, .. } = *stated;
    let Sections { space: (_, space), control, .. } = sections;
    let nu = sections.control_weight()?;
    at_most_one(&[&space.mesh, &space.cells, &space.stiffness, &space.operator])?;
    at_most_one(&[
        &control.region,
        &control.boundary,
        &control.dirichlet,
        &control.actuators,
        &control.matrix,
    ])?;
    let is_general = sections.is_general();
    let intake = (is_general || takes_layers(stated, setting)).then(|| Intake::new(scope.clone()));
    let mut linear = match sections.has_mesh() {
        true => on_mesh::problem(stated, scope, setting, intake.clone())?,
        false => matrices::problem(sections, time, setting, intake.clone())?,
    };
    linear.problem =
        linear.problem.control_weight(if sections.has_control { nu } else { T::zero() });
    linear.problem = optional(&control.values, levels)?
        .into_iter()
        .fold(linear.problem, Problem::control_values);
    let joined =
        intake.map(|intake| stated.with_fields(&linear, &intake.pieces.borrow())).transpose()?;
    let Linear { problem, view, mut state_guess, .. } = linear;
    let (problem, report, ledger) = match joined {
        Some((problem, report, ledger)) => (problem, is_general.then_some(report), ledger),
        None => (problem, None, Some(Ledger::none())),
    };
    if let Some(spreads) = problem.spreads() {
        state_guess = state_guess.map(|guess| guess.shared(&spreads.states));
    }
    let others = problem
        .initial_value()
        .split_at(view.unknowns.min(problem.initial_value().len()))
        .1
        .to_vec();
    let state_guess =
        state_guess.map(|guess| guess.map(move |fields| [fields, others.clone()].concat()));
    Ok((Kind::Equation { problem: problem.into(), state_guess }, view, report, ledger))
}

/// Whether the equation is nonlinear or its actuators move, and layers can take that. Those are compiled, smooth their
/// kinks, and watch the ranges of tables.
fn takes_layers<T: Real>(Stated { sections, scope, .. }: &Stated<T>, setting: &Setting<T>) -> bool {
    let species = || sections.species.iter().map(|(_, keys)| keys);
    let of_boundaries = sections.boundaries.iter().flat_map(|(_, keys)| [&keys.robin, &keys.flux]);
    let mut coefficients =
        species().flat_map(SpeciesKeys::coefficients).chain(of_boundaries.flatten());
    let is_nonlinear = species().any(|keys| keys.nonlinearity.is_some())
        || coefficients
            .any(|item| scope.mentions(item, |symbol| matches!(symbol, Symbol::Species(_))));
    let moves = sections
        .control
        .actuators
        .iter()
        .any(|item| scope.mentions(item, |symbol| *symbol == Symbol::Time));
    (is_nonlinear || moves) && setting.ranks.is_none() && !sections.space.0.has_functions()
}
