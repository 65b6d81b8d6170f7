//! Seeks a more feasible point by least squares, or finds that there is none nearby.

use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};

use super::conditions::Conditions;
use super::filter::{Filter, barrier_slope, lowers_merit};
use super::merit::{Aim, Target};
use super::step::{Step, Stepper};
use super::{Iterate, Scales};
use crate::optimise::Counter;
use crate::optimise::line_search::halves;
use crate::optimise::slacks::{Of, Sides};
use crate::step::HALVINGS;

/// It returns when the violation has fallen by this factor.
const GAIN: i64 = 4;
/// The barrier starts at this fraction of the squares, and falls by this factor.
const BARRIER: i64 = 10;
/// The squares are least when a step and the barrier can change no more than this fraction of them.
const SETTLED: i64 = 10_000;

/// An iterate that violates much less than `from`, and that the filter allows.
pub(super) fn restore<'a, T: Real>(
    sides: &'a Sides<'a, 'a, T>,
    from: &Iterate<T>,
    outer: &Aim<T>,
    filter: &Filter<T>,
    counter: &mut Counter<T>,
) -> Result<Iterate<T>> {
    let before = outer.standing(sides, from);
    let scales = Scales { cost: T::one(), ..outer.scales.clone() };
    let mut aim =
        Aim { target: Target::Feasibility, mu: before.squares.clone() / T::int(BARRIER), scales };
    let mut slacks = from.bounds.slacks.clone();
    for (index, side) in sides.inequalities().filter(|(_, side)| side.of == Of::Row) {
        slacks[index] = aim.smoothed(index, side, from.margins[index].clone());
    }
    let mut iterate = from.clone().on_path(sides, slacks, &aim);
    let mut conditions = Conditions::new(sides);
    let mut stepper = Stepper::new(sides, &aim)?;
    loop {
        let here = aim.standing(sides, &iterate);
        counter.announce(&here.violation, None)?;
        counter.steps += 1;
        conditions.update(&iterate, &aim)?;
        let Some(step) = stepper.step(&conditions, &iterate, &aim)? else {
            return Err(infeasible(sides, &iterate, &aim));
        };
        let slope = squares_slope(sides, &iterate, &step, &aim)
            + barrier_slope(sides, &iterate, &step, &aim);
        let mut trials = halves(step.length.clone())
            .take(2 * HALVINGS)
            .map(|length| (iterate.moved(sides, &step, &length, &aim), length));
        match trials.find(|(trial, length)| {
            lowers_merit(&aim.standing(sides, trial), &here, &(slope.clone() * length))
        }) {
            Some((next, length)) => {
                let share = length / &step.length;
                if share < T::ratio(1, 4) {
                    stepper.shorten_steps();
                }
                stepper.note_length(&share);
                iterate = next;
            }
            None if stepper.shorten_steps() => continue,
            None => return Err(infeasible(sides, &iterate, &aim)),
        }
        let standing = outer.standing(sides, &iterate);
        let is_feasible = standing.violation <= counter.goal.acceptable.clone().sqrt();
        if standing.violation.clone() * T::int(GAIN) <= before.violation
            && (filter.allows(&standing) || is_feasible)
        {
            let slacks = std::mem::take(&mut iterate.bounds.slacks);
            return Ok(iterate.on_path(sides, slacks, outer));
        }
        let negligible = here.squares.clone() / T::int(SETTLED);
        let damping = stepper.damping.clone().map_or_else(T::one, |damping| damping.max(T::one()));
        if aim.mu <= negligible && -slope.clone() * damping <= negligible {
            return Err(infeasible(sides, &iterate, &aim));
        }
        if -slope <= aim.mu.clone() * T::int(BARRIER) {
            aim.mu = (aim.mu / T::int(BARRIER)).max(negligible / T::int(BARRIER));
        }
    }
}

fn squares_slope<T: Real>(
    sides: &Sides<T>,
    iterate: &Iterate<T>,
    step: &Step<T>,
    aim: &Aim<T>,
) -> T {
    let model = sides.model;
    let prices = aim.defect_weights(model);
    let mut slope = T::zero();
    for (slot, defects) in iterate.values.defects.vectors().enumerate() {
        let adjoints = iterate
            .trajectory
            .adjoint
            .stages
            .at(slot)
            .iter()
            .zip(step.change.adjoint.stages.at(slot));
        for ((defect, price), (adjoint, change)) in defects.iter().zip(&prices).zip(adjoints) {
            // The step leaves the defect `−p / price`.
            slope -= (defect.clone() * price + adjoint + change) * defect * model.time.weight(slot);
        }
    }
    for (index, (side, shortfall)) in
        sides.list.iter().zip(aim.shortfalls(sides, iterate)).enumerate()
    {
        let change = step.margins[index].clone() - &step.bounds.slacks[index];
        slope += change * shortfall * aim.weight(index, side) * model.time.weight(side.node());
    }
    slope
}

/// Names the constraint that is violated most, or the scheme's equation if all constraints hold.
fn infeasible<T: Real>(sides: &Sides<T>, iterate: &Iterate<T>, aim: &Aim<T>) -> Error {
    let model = sides.model;
    let Iterate { trajectory, values, .. } = iterate;
    let mut sizes = model.constraints.for_each_row();
    for (side, size) in
        sides.list.iter().zip(&aim.scales.sides).filter(|(side, _)| side.of == Of::Row)
    {
        sizes.at_mut(model.constraints.site(side.node()))[side.entry()].assign(size);
    }
    let defects =
        values.defects.vectors().flat_map(|defects| defects.iter().zip(&aim.scales.rates));
    let defects = defects.map(|(defect, rate)| defect.clone().abs() / rate).enumerate();
    let (index, size) = defects
        .reduce(|worst, next| if next.1 > worst.1 { next } else { worst })
        .expect("a model has a state");
    match model
        .worst_row(&values.rows, &sizes)
        .filter(|(.., share)| share.clone() * T::int(SETTLED).sqrt() > size)
    {
        Some((place, excess, _)) => model.infeasible(place, &excess, trajectory.parameters()),
        None => {
            let (slot, state) = values.defects.place(index);
            Error::Infeasible {
                constraint: format!("the equation for the slope of {}", model.name_of(state)),
                violation: show_rounded(&values.defects[index].clone().abs()),
                time: model.show_time(slot, trajectory.parameters()),
            }
        }
    }
}
