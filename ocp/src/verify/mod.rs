//! Checks a solution against the continuous problem.
//!
//! A run over the whole horizon would say nothing of an unstable system. So each step is taken again
//! from its own start, in two [`halves`] and under the polynomial of its controls. That shows the error of
//! the state and of the cost, and what the [`constraints`] do between the stages.

mod constraints;
mod halves;
mod poles;
mod sizes;

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::{add_scaled, copy, max_norm, relative, zeros};
use rkopt_core::{Real, Result};

use crate::discrete::{Evaluation, Model, Path, Series, Trajectory, Typical};
use crate::solution::{Check, Flaw};
use crate::{Block, Method, Solution};
use halves::Halves;
pub(crate) use sizes::Sizes;

/// A cost has no digit to lose if it is below what this fraction of a slight flaw would change it by.
const UNNOTICED: i64 = 20;

/// Whether the discrete problem can have solutions that the continuous one has not.
pub(crate) fn is_called_for<T: Real>(model: &Model<T>) -> bool {
    !model.terms.is_empty() || model.parts.any(model.constraints.width() > 0)
}

/// The model's targets are those of its problem unless it `is_retargeted`.
pub(crate) fn check<T: Real>(
    model: &Model<T>,
    solution: &Solution<T>,
    is_retargeted: bool,
) -> Result<Check<T>> {
    let along = trajectory(model, solution)?;
    let sizes = Sizes::of(model, &along, solution.residual());
    let pole = poles::find(model, &along);
    let halves = Halves::of(model, along)?;
    let values = Evaluation::of(&halves.model, &halves.along);
    let is_simulation = solution.method() == Method::Simulation;
    let (of_constraints, leaps_constraint) = match is_simulation {
        true => (Flaw::new(T::zero(), Vec::new(), String::new), false),
        false => constraints::excess(&halves, &values, solution),
    };
    let has_cost = !is_retargeted && !cost_scale(solution).is_zero();
    let of_cost = has_cost.then(|| cost_error(&halves, &values, solution, &sizes)).transpose()?;
    Ok(Check {
        of_state: state_error(&halves, solution, &sizes),
        of_constraints,
        leaps_constraint,
        of_cost,
        pole,
    })
}

/// Whether the cost is less than what it would change by if all variables were off by this share.
pub(crate) fn cost_vanishes<T: Real>(
    model: &Model<T>,
    solution: &Solution<T>,
    share: &T,
) -> Result<bool> {
    let along = trajectory(model, solution)?;
    let sizes = Sizes::of(model, &along, solution.residual());
    Ok(solution.cost().clone().abs() <= cost_change(model, &along, &sizes, share))
}

/// The states and the decisions of a solution.
pub(crate) fn trajectory<T: Real>(
    model: &Model<T>,
    solution: &Solution<T>,
) -> Result<Trajectory<T>> {
    let layout = model.layout;
    let mut state = Path::zero(layout);
    let mut control = Series::decisions(layout);
    for k in 0..=layout.steps {
        copy(state.points.at_mut(k), &solution.block(Block::State(k))?);
    }
    for slot in 0..layout.slots() {
        let (k, i) = (slot / layout.stages, slot % layout.stages);
        copy(state.stages.at_mut(slot), &solution.block(Block::StageState(k, i))?);
        copy(control.at_mut(slot), &solution.block(Block::StageControl(k, i))?);
    }
    copy(control.tail_mut(), &solution.constrained.q);
    Ok(Trajectory { state, ..Trajectory::of_control(layout, control) })
}

fn state_error<T: Real>(halves: &Halves<T>, solution: &Solution<T>, sizes: &Sizes<T>) -> Flaw<T> {
    let model = &halves.model;
    let errors = halves.errors.iter().map(|error| match error {
        Some(error) => sizes.measure(model, error),
        None => (T::one(), None),
    });
    let (in_steps, states): (Vec<T>, Vec<_>) = errors.unzip();
    let size = max_norm(&in_steps);
    let k = in_steps.iter().position(|error| *error == size).unwrap_or_default();
    let time = show(&solution.times()[k]);
    let state = states[k].map_or("the state".into(), |state| model.name_of(state));
    let finding = match halves.errors[k] {
        Some(_) => format!(
            "the step from t = {time} leaves {state} off by {} of its range",
            percent(&size)
        ),
        None => format!("the step from t = {time} cannot be taken in two halves"),
    };
    Flaw::new(size, in_steps, || finding)
}

/// The adjoint is the negative gradient of the cost that is still to come.
fn cost_error<T: Real>(
    halves: &Halves<T>,
    values: &Evaluation<T>,
    solution: &Solution<T>,
    sizes: &Sizes<T>,
) -> Result<Flaw<T>> {
    let model = &halves.model;
    let mut weighted = zeros(model.layout.n);
    let mut errors = Vec::new();
    for (k, error) in halves.errors.iter().enumerate() {
        let spent =
            values.costs[2 * k].clone() + &values.costs[2 * k + 1] - &solution.step_costs[k];
        errors.push(match error {
            Some(error) => {
                model.operator.mass(error, &mut weighted);
                spent - model.operator.dot(&solution.block(Block::Adjoint(k + 1))?, &weighted)
            }
            None => cost_scale(solution),
        });
    }
    let error: T = errors.iter().cloned().sum();
    let mut scale = cost_scale(solution);
    if error.clone().abs() > scale.clone() * Flaw::<T>::slight() {
        let share = Flaw::<T>::slight() / T::int(UNNOTICED);
        scale = scale.max(cost_change(model, &halves.along, sizes, &share) / Flaw::<T>::slight());
    }
    let in_steps = errors.into_iter().map(|error| relative(error.abs(), scale.clone())).collect();
    let nearer = show_rounded(&(error.clone() + solution.cost()));
    Ok(Flaw::new(relative(error.abs(), scale), in_steps, || {
        format!("with shorter steps, the same controls cost about {nearer}")
    }))
}

/// The size of the terms of a cost.
pub(crate) fn cost_scale<T: Real>(solution: &Solution<T>) -> T {
    let running: T = solution.step_costs.iter().cloned().sum();
    let of_steps: T = solution.step_costs.iter().map(|cost| cost.clone().abs()).sum();
    of_steps + (running - solution.cost()).abs()
}

/// What the cost changes by if all variables are off by a share of their sizes.
fn cost_change<T: Real>(model: &Model<T>, along: &Trajectory<T>, sizes: &Sizes<T>, share: &T) -> T {
    let mut moved = along.clone();
    let Path { points, stages, .. } = &mut moved.state;
    for state in points.chunks_mut(model.layout.n).chain(stages.chunks_mut(model.layout.n)) {
        add_scaled(state, share, &sizes.of_entries);
    }
    let typical = Typical::of(model, along).variables;
    for node in model.layout.nodes() {
        let first = model.layout.n + model.constraints.site(node) * model.layout.m;
        add_scaled(moved.control.at_mut(node), share, &typical[first..]);
    }
    let change = Evaluation::of(model, &moved).cost() - Evaluation::of(model, along).cost();
    if change.is_finite() { change.abs() } else { T::zero() }
}

fn percent<T: Real>(share: &T) -> String {
    format!("{:.0}%", (share.clone() * T::int(100)).to_f64())
}
