//! What a few controls can change: a basis of the states that they reach, and of the adjoints that those drive.
//!
//! The feedback of a large problem lies in it. It is found by shaking all inputs at random, at every stage.

use rkopt_core::matrix::{self, Columns};
use rkopt_core::vector::{add, add_scaled, clear, noise, relative, zeros};
use rkopt_core::{Real, Result};

use super::projection::{attainable, shift};
use super::snapshots::Snapshots;
use super::{Basis, Data, Defects, Lanczos, LinearSolver, Quadratic, Report, galerkin};
use crate::discrete::{Images, Layout, Map, Model, Order, Series};
use crate::problem::Samples;
use crate::step::Shifts;

/// One pair of sweeps offers so many vectors. The basis is complete when it takes less than the inverse of the second of them.
const SNAPSHOTS: usize = 96;
const SATURATED: usize = 4;

/// For each control and parameter, a mixture of its loads at all nodes. A state that is a single number acts as
/// one more input.
pub(crate) fn inputs<T: Real>(problem: &Quadratic<T>) -> Vec<Vec<T>> {
    let model = problem.model;
    let Layout { n, m, q, .. } = model.layout;
    let weights = noise::<T>(model.layout.slots(), 12);
    let mut load = zeros(n);
    let of_input = |unit: &[T]| {
        let (u, q) = unit.split_at(m);
        let mut sum = zeros(n);
        for (slot, weight) in weights.iter().enumerate().take(if model.terms.act_along_path() {
            usize::MAX
        } else {
            1
        }) {
            problem.input(slot, u, q, &mut load);
            add_scaled(&mut sum, &((weight.clone() + T::one()) * model.time.weight(slot)), &load);
        }
        clear(&mut load);
        problem.add_nonlinear_input(model.layout.end(), &[], q, &mut load);
        add(&mut sum, &model.apply(Map::M, &load));
        sum
    };
    let mut loads: Vec<_> = Columns::from(&matrix::identity(m + q)).iter().map(of_input).collect();
    for state in model.problem.single_states() {
        let mut unit = zeros::<T>(n);
        unit[state].set_one();
        let mut sum = zeros::<T>(n);
        for (slot, weight) in weights.iter().enumerate() {
            let Some(expansion) = problem.expansion_at(slot, Order::First) else { continue };
            let column = expansion.jacobian(slot).iter().filter(|&(_, j, _)| j == state);
            column.for_each(|(i, _, entry)| sum[i] += (weight.clone() + T::one()) * entry);
        }
        loads.extend([unit, sum]);
    }
    loads
}

/// It holds every response of a problem up to a relative tolerance. The forces of its `active` rows drive the adjoint too.
pub(crate) fn responses<'p, T: Real>(
    problem: &Quadratic<'_, 'p, T>,
    active: Option<&Series<T>>,
    (solver, shifts): (&mut LinearSolver<'p, T>, &mut Shifts<'p, T>),
    tolerance: &T,
    report: Report<T>,
) -> Result<Basis<T>> {
    let model = problem.model;
    let Layout { n, m, q, .. } = model.layout;
    let loads = inputs(problem);
    let strengths: Vec<T> = loads
        .iter()
        .map(|load| model.norm(load))
        .map(|size| relative(T::int((!size.is_zero()).into()), size))
        .collect();
    let shaken = |seed: usize| {
        let mut decisions = noise::<T>(model.layout.decisions(), seed as u64 + 1);
        let factors =
            strengths[..m].iter().cycle().take(model.layout.controls()).chain(&strengths[m..m + q]);
        decisions.iter_mut().zip(factors).for_each(|(entry, factor)| *entry *= factor);
        decisions
    };
    let projected = match model.is_expanded() {
        false => by_projection(model, shifts, &shaken(0), tolerance, report)?,
        true => None,
    };
    let is_complete = projected.is_some();
    let mut span = Lanczos::with_vectors(model.operator, projected.unwrap_or_default());
    let tolerance = attainable(model, &shift(model), tolerance, &T::epsilon().sqrt());
    for round in (0..).take_while(|_| !is_complete) {
        let mut kinds = vec![(None, shaken(round))];
        kinds.extend(
            active
                .map(|rows| (Some(forces(problem, rows, round)), zeros(model.layout.decisions()))),
        );
        let before = span.len();
        for (defects, decisions) in kinds {
            let mut snapshots = Snapshots::new(SNAPSHOTS, n);
            solver.respond(
                problem,
                defects.as_ref().map_or(Data::Zero, Data::Defects),
                decisions,
                &mut snapshots,
            )?;
            snapshots
                .into_vectors()
                .into_iter()
                .for_each(|vector| drop(span.include_beyond(vector, &tolerance)));
        }
        report.report(span.len(), &tolerance)?;
        model.require_memory(
            "the basis of the gains",
            4 * n * (span.len() + SNAPSHOTS),
            model.storage.limit,
        )?;
        if (span.len() - before) * SATURATED < SNAPSHOTS.min(2 * model.layout.slots()) {
            break;
        }
    }
    // An input moves the state at once by `M⁻¹ B`, which no stage shows, but the terminal cost sees.
    let sees_end = model.terminal.is_some() || model.is_expanded();
    for mut load in loads.into_iter().take(m).filter(|_| sees_end) {
        shifts.solve_mass(&mut load)?;
        let mut force = model.apply(Map::TerminalQ, &load).into_vec();
        if let Some(expansion) = problem.expansion_at(model.layout.end(), Order::Second) {
            let hessian = expansion.hessian(model.layout.end());
            model.terms.halo.add_product(
                hessian,
                rkopt_core::Transpose::No,
                [&load, &[], &[]],
                [&mut force, &mut [], &mut []],
            );
        }
        shifts.solve_mass(&mut force)?;
        [load, force].into_iter().for_each(|vector| drop(span.include_beyond(vector, &tolerance)));
    }
    Basis::new(model, span.into_vectors())
}

/// The basis on which a linear problem is solved whose only data are the loads of some controls. That takes no sweeps.
fn by_projection<'p, T: Real>(
    model: &Model<'p, T>,
    shifts: &mut Shifts<'p, T>,
    controls: &[T],
    tolerance: &T,
    report: Report<T>,
) -> Result<Option<Vec<Vec<T>>>> {
    let mut shaken = Model::new(model.problem, model.time.tableau.clone(), &model.time.grid)?;
    clear(&mut shaken.initial);
    for misfit in shaken.terminal.iter_mut().chain(&mut shaken.tracking) {
        misfit.target = Samples(vec![zeros(misfit.dim())]);
    }
    let load = |control: &[T]| model.apply(Map::B, control).into_vec();
    shaken.source = Some(Samples(controls.chunks(model.layout.m).map(load).collect()));
    shaken.storage = model.storage;
    let found =
        galerkin::solve(&shaken, shifts, tolerance, &T::epsilon().sqrt(), Vec::new(), report)?;
    Ok(found.map(|found| found.vectors().iter().map(<[T]>::to_vec).collect()))
}

/// Random forces on the rows that have a stiffness.
fn forces<T: Real>(problem: &Quadratic<T>, stiffness: &Series<T>, seed: usize) -> Defects<T> {
    let model = problem.model;
    let mut forces = stiffness.clone();
    for (force, random) in forces.iter_mut().zip(noise::<T>(stiffness.len(), seed as u64 + 1)) {
        *force = force.clone().sqrt() * random;
    }
    let mut defects = Defects::none(model.layout);
    if let Some(expansion) = problem.expansion_at(0, Order::First) {
        defects.add_row_forces(model, &expansion, &forces);
    }
    defects
}
