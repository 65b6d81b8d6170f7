//! A problem that is given by its matrices.

use rkopt::internal::ranks::Spread;
use rkopt::internal::{require, sparse};
use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Reaction, Result, Sharing, Zone};

use super::document::{Item, forbid, optional};
use super::field::{bound, field, nonlinearity};
use super::general::body::Body;
use super::general::intake::{Intake, Role};
use super::places::Places;
use super::scaled::Scaled;
use super::sections::{ControlKeys, GoalKeys, Sections, is_periodic};
use super::{Linear, Outputs, Setting, Time, View, files};

pub(super) fn problem<T: Real>(
    sections: &Sections,
    time: &Time<T>,
    setting: &Setting<T>,
    intake: Option<Intake<T>>,
) -> Result<Linear<T>> {
    forbid_geometry(sections)?;
    let scaled = Scaled(intake.as_ref());
    let operator = match &sections.space.1.operator {
        Some(item) => given_operator(item, sections)?,
        None => Box::new(sparse_operator(
            sections,
            setting,
            &scaled,
            &(time.end().clone() - time.start()),
        )?),
    };
    let states = Places::unplaced(operator.dim());
    let shared = setting.ranks.clone().zip(operator.matrices());
    let spread = shared.map(|(ranks, pair)| Spread::of_operator(ranks, pair)).transpose()?;
    let mass = operator.matrices().map(|pair| pair.mass_matrix().clone());
    let mut problem = Problem::boxed(operator);
    let state = &sections.species[0].1;
    if let Some(item) = &state.nonlinearity {
        let mass =
            mass.as_ref().ok_or_else(|| item.error("it needs an operator with `matrices`"))?;
        problem = with_nonlinearity(problem, item, mass, intake.as_ref())?;
    }
    let state_guess = optional(&state.guess, |item| field(item, &states))?;
    let initial = match is_periodic(&state.initial) {
        true => state_guess.clone(),
        false => optional(&state.initial, |item| scaled.vector(item, &states, Role::InitialValue))?,
    };
    let initial =
        initial.map_or_else(|| vec![T::zero(); states.len()], |initial| initial.at(time.start()));
    let source = optional(&state.source, |item| scaled.vector(item, &states, Role::Load))?;
    problem = source.iter().cloned().fold(problem.initial(initial.clone()), Problem::source);
    let read_bound = |side| optional(side, |item| bound(item, &states));
    problem = read_bound(&state.lower)?.into_iter().fold(problem, Problem::state_lower_bound);
    problem = read_bound(&state.upper)?.into_iter().fold(problem, Problem::state_upper_bound);

    let mut view = View::new(sections, states.len(), states.len());
    problem = with_goals(with_control(problem, sections, &mut view)?, sections, time, &mut view)?;
    if let Some(spread) = spread {
        problem = problem.shared(Sharing::of(spread))?;
    }
    let problem = problem.naming(|entry| format!("the state in row {}", entry + 1));
    Ok(Linear {
        problem,
        body: Body::of_rows(mass, view.controls, initial, source),
        view,
        state_guess,
    })
}

fn with_nonlinearity<T: Real>(
    problem: Problem<'static, T>,
    item: &Item,
    mass: &CsMat<T>,
    intake: Option<&Intake<T>>,
) -> Result<Problem<'static, T>> {
    if let Some(intake) = intake {
        return intake.take(item, &(Role::Nonlinearity, Zone::EVERYWHERE), 0, &[]).map(|_| problem);
    }
    let function = nonlinearity(item, None, &[], 0)?;
    Ok(problem
        .dynamics(Reaction::new(mass, move |t, x, y| function(t, x, std::slice::from_ref(y)))?))
}

fn with_control<T: Real>(
    mut problem: Problem<'static, T>,
    sections: &Sections,
    view: &mut View<T>,
) -> Result<Problem<'static, T>> {
    let keys = &sections.control;
    if !sections.has_control {
        return Ok(problem.control(Control::none()));
    }
    let mut controls = Places::unplaced(view.states);
    if let Some([input, norm]) = control_matrices(keys, &controls)? {
        controls = Places::unplaced(input.cols());
        problem = problem.control(Control::matrix_with_norm(input, norm));
    }
    let read_bound = |side| optional(side, |item| bound(item, &controls));
    view.bounds = [read_bound(&keys.lower)?, read_bound(&keys.upper)?];
    (view.controls, view.own_controls) = (controls.len(), controls.len());
    problem = view.bounds[0].iter().cloned().fold(problem, Problem::lower_bound);
    problem = view.bounds[1].iter().cloned().fold(problem, Problem::upper_bound);
    Ok(optional(&keys.hold, Item::number)?.into_iter().fold(problem, Problem::hold))
}

fn with_goals<T: Real>(
    mut problem: Problem<'static, T>,
    sections: &Sections,
    time: &Time<T>,
    view: &mut View<T>,
) -> Result<Problem<'static, T>> {
    let states = Places::unplaced(view.states);
    for (keys, is_end) in sections
        .terminal
        .iter()
        .map(|keys| (keys, true))
        .chain(sections.tracking.iter().map(|keys| (keys, false)))
    {
        let (matrices, mut target) = goal(keys, &states)?;
        if matrices.is_some() || view.outputs.is_none() {
            let matrix = matrices
                .as_ref()
                .map_or_else(|| sparse::identity(states.len()), |[matrix, _]| matrix.clone());
            view.outputs = Some(Outputs { matrix, target: target.clone() });
        }
        if is_end {
            target = last_target(keys, &target, time)?.into();
        }
        view.target_entries[usize::from(!is_end)] = target.at(time.end()).len();
        problem = problem.with_misfit(is_end, observation(matrices), target, weight(keys)?)?;
    }
    for (section, keys) in &sections.snapshots {
        let moment = snapshot_time(section, keys, time)?;
        let (matrices, target) = goal(keys, &states)?;
        problem = problem.snapshot(
            moment.clone(),
            observation(matrices),
            target.at(&moment),
            weight(keys)?,
        );
    }
    Ok(if sections.is_terminal_exact()? { problem.terminal_exact() } else { problem })
}

type Pair<T> = [CsMat<T>; 2];

fn goal<T: Real>(
    keys: &GoalKeys,
    states: &Places<T>,
) -> Result<(Option<Pair<T>>, Signal<'static, T>)> {
    let matrices = observation_matrices(keys, states)?;
    let outputs = matrices.as_ref().map_or(states.len(), |[matrix, _]| matrix.rows());
    Ok((matrices, target(keys, &Places::unplaced(outputs))?))
}

fn observation<T: Real>(matrices: Option<Pair<T>>) -> Observation<T> {
    matrices.map_or_else(Observation::mass, |[matrix, norm]| {
        Observation::output_with_norm(matrix, norm)
    })
}

pub fn snapshot_time<T: Real>(section: &Item, keys: &GoalKeys, time: &Time<T>) -> Result<T> {
    let item = section.require("time", &keys.time)?;
    let moment = item.number()?;
    item.check(|| rkopt::lowering::require_within("the time", &moment, &time.grid)).map(|()| moment)
}

/// A terminal target at the end time.
pub fn last_target<T: Real>(keys: &GoalKeys, target: &Signal<T>, time: &Time<T>) -> Result<Vec<T>> {
    let [is_timed, has_phase] = super::phases::dependence(&keys.target, &time.phases);
    if time.is_free() && !target.is_constant() && (is_timed || !has_phase) {
        forbid(
            &[&keys.target],
            "with a free end time it cannot depend on t. State that misfit as an output in the terminal cost",
        )?;
    }
    Ok(target.at(time.end()))
}

/// B and R, if the file gives them.
pub fn control_matrices<T: Real>(
    keys: &ControlKeys,
    states: &Places<T>,
) -> Result<Option<[CsMat<T>; 2]>> {
    let Some(item) = &keys.matrix else {
        return forbid(&[&keys.mass], "it needs `matrix`").map(|()| None);
    };
    let input = files::matrix(item, [Some(states), None])?;
    let controls = Places::unplaced(input.cols());
    let norm = optional(&keys.mass, |item| files::matrix(item, [Some(&controls); 2]))?;
    Ok(Some([input, norm.unwrap_or_else(|| sparse::identity(controls.len()))]))
}

/// C and Q, if the file gives either. The other is then the identity.
pub fn observation_matrices<T: Real>(
    keys: &GoalKeys,
    states: &Places<T>,
) -> Result<Option<[CsMat<T>; 2]>> {
    let output = optional(&keys.output, |item| files::matrix(item, [None, Some(states)]))?;
    let outputs = output.as_ref().map_or(states.clone(), |output| Places::unplaced(output.rows()));
    let matrices = [output, optional(&keys.norm, |item| files::matrix(item, [Some(&outputs); 2]))?];
    let is_given = matrices.iter().any(Option::is_some);
    Ok(is_given
        .then(|| matrices.map(|given| given.unwrap_or_else(|| sparse::identity(outputs.len())))))
}

pub fn target<T: Real>(keys: &GoalKeys, places: &Places<T>) -> Result<Signal<'static, T>> {
    let target = optional(&keys.target, |item| field(item, places))?;
    Ok(target.unwrap_or_else(|| vec![T::zero(); places.len()].into()))
}

pub fn weight<T: Real>(keys: &GoalKeys) -> Result<T> {
    let weight =
        optional(&keys.weight, |item| item.number_that(require::non_negative, "the weight"))?;
    Ok(weight.unwrap_or_else(T::one))
}

fn forbid_geometry(sections: &Sections) -> Result<()> {
    let Sections { space: (section, space), control, .. } = sections;
    if space.stiffness.is_none() && space.operator.is_none() {
        return Err(section.error("one of `mesh`, `cells` and `stiffness` is needed"));
    }
    let boundary = sections.boundaries.first().map(|(item, _)| item.clone());
    let geometric = [
        &space.degree,
        &space.shape,
        &space.size,
        &space.refine,
        &boundary,
        &control.region,
        &control.boundary,
        &control.actuators,
        &control.dirichlet,
        &control.species,
        &space.norms,
        &sections.species_section,
    ];
    let coefficients = [&space.capacity, &space.diffusion, &space.convection, &space.reaction];
    let sensors = sections.goals().flat_map(|goal| [&goal.region, &goal.points, &goal.species]);
    let named = sections.unknowns().flat_map(|(.., keys)| [&keys.region, &keys.boundary]);
    forbid(
        &geometric.into_iter().chain(coefficients).chain(sensors).chain(named).collect::<Vec<_>>(),
        "it needs a mesh, not matrices",
    )
}

fn given_operator<T: Real>(item: &Item, sections: &Sections) -> Result<Box<dyn Operator<T>>> {
    forbid(&[&sections.space.1.mass], "it goes with `stiffness`; an operator has its own")?;
    let given =
        item.given().ok_or_else(|| item.error("only a Python program can give an operator"))?;
    item.check(|| given.operator())
}

fn sparse_operator<T: Real>(
    sections: &Sections,
    setting: &Setting<T>,
    scaled: &Scaled<T>,
    duration: &T,
) -> Result<SparseOperator<T>> {
    let (section, space) = &sections.space;
    let stiffness = section.require("stiffness", &space.stiffness)?;
    let m: Option<CsMat<T>> = optional(&space.mass, |item| scaled.mass(item))?;
    let states = m.as_ref().map(|m| Places::unplaced(m.rows()));
    let a: CsMat<T> = scaled.stiffness(stiffness, states)?;
    let m = m.unwrap_or_else(|| sparse::identity(a.rows()));
    let operator = space.mass.as_ref().unwrap_or(stiffness).check(|| match setting.ranks {
        None => SparseOperator::new(m, a),
        // The factors of M may not fit, so a solve probes it.
        Some(_) => SparseOperator::with_sound_mass(m, a),
    })?;
    if looks_negated(&operator, duration) {
        stiffness.warn(
            "the stiffness matrix has a negative diagonal, so the solution grows. If it is the A of \
             E x' = A x + B u, as in published benchmarks, give it as { file = \"…\", scale = -1 }",
        );
    }
    Ok(operator)
}

/// Whether A has the signs of minus a Laplacian, or a negative diagonal that means violent growth.
fn looks_negated<T: Real>(operator: &SparseOperator<T>, duration: &T) -> bool {
    let (m, a) = (operator.mass_matrix(), operator.stiffness_matrix());
    let rate = |i| a.get(i, i).zip(m.get(i, i)).map_or_else(T::zero, |(a, m)| -a.clone() / m);
    let rates: Vec<T> = (0..a.rows()).map(rate).collect();
    let coupling: T =
        sparse::entries(a).filter(|(i, j, _)| i != j).map(|(_, _, value)| value.clone()).sum();
    rates.iter().all(|rate| *rate >= T::zero())
        && rates.iter().any(|rate| {
            *rate > T::zero() && (coupling > T::zero() || rate.clone() * duration > T::int(10))
        })
}
