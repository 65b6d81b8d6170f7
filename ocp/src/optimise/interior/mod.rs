//! A primal-dual interior point method, after Wächter and Biegler, *On the implementation of an
//! interior-point filter line-search algorithm for large-scale nonlinear programming*.
//!
//! Each inequality has a slack s and a multiplier z, and Newton's method follows the path `s z = μ`
//! while μ falls. A [`step`] is one Riccati recursion, and a [`filter`] decides how much of it to take.
//! Where that finds no way on, the [`restoration`] seeks a more feasible point.

mod barrier;
mod conditions;
mod filter;
mod iterate;
mod merit;
mod path;
mod restoration;
mod scales;
mod start;
mod step;

use rkopt_core::{Error, Real, Result};

use super::convergence::{Counter, Stall};
use super::slacks::{Of, Sides};
use super::{Guess, Start};
use crate::Bound;
use crate::discrete::{Kind, Model, Trajectory, Typical};
use iterate::Iterate;
use path::PathFollower;
use scales::Scales;

/// Where an attempt has ended.
pub(crate) struct Ending<T> {
    /// The best iterate if the conditions of optimality hold, and otherwise the last, if there was one.
    pub trajectory: Option<Trajectory<T>>,
    pub outcome: Result<Stationary<T>>,
}

pub(crate) struct Stationary<T> {
    pub typical: Typical<T>,
    /// The largest relative defect of any condition.
    pub error: T,
    /// Whether the cost curves downwards in a direction that the constraints allow.
    pub is_saddle: bool,
}

/// One attempt at a local minimum.
pub(crate) fn find_stationary<T: Real>(
    model: &Model<T>,
    guess: Guess<T>,
    start: Start,
    counter: &mut Counter<T>,
) -> Ending<T> {
    let sides = sides(model);
    follow(begin(&sides, guess.into_trajectory(model, false), start, counter), counter, true)
}

/// One attempt from a trajectory. If that has the multipliers of a problem which differs by about
/// a relative `distance`, the method goes on from as near to the solution. Otherwise it needs a start.
pub(super) fn improve<T: Real>(
    model: &Model<T>,
    from: Trajectory<T>,
    distance: Result<&T, Start>,
    counter: &mut Counter<T>,
) -> Ending<T> {
    let sides = sides(model);
    let path = match distance {
        Ok(distance) => PathFollower::resume(&sides, from, distance),
        Err(start) => begin(&sides, from, start, counter),
    };
    follow(path, counter, false)
}

fn begin<'a, T: Real>(
    sides: &'a Sides<'a, 'a, T>,
    from: Trajectory<T>,
    start: Start,
    counter: &mut Counter<T>,
) -> Result<PathFollower<'a, T>> {
    match start {
        Start::Shifted => PathFollower::rejoin(sides, from),
        _ => PathFollower::new(sides, &Guess::of_trajectory(from), start, counter),
    }
}

/// Steps until the goal is met, or until an acceptable error falls no further.
fn follow<T: Real>(
    path: Result<PathFollower<T>>,
    counter: &mut Counter<T>,
    is_saved: bool,
) -> Ending<T> {
    let mut path = match path {
        Ok(path) => path,
        Err(failure) => return Ending { trajectory: None, outcome: Err(failure) },
    };
    let mut stall = Stall::new();
    let mut best: Option<(Trajectory<T>, T)> = None;
    let failure = loop {
        let error = match path.examine(&counter.goal) {
            Ok(error) => error,
            Err(failure) => break failure,
        };
        let trajectory = &path.iterate.trajectory;
        if error <= counter.goal.acceptable && best.as_ref().is_none_or(|(_, least)| error < *least)
        {
            best = Some((trajectory.clone(), error.clone()));
        }
        if stall.ends(&error, &counter.goal) && best.is_some() || path.has_stalled() {
            break counter.failure("", &error);
        }
        let saved = is_saved.then(|| trajectory.saved());
        if let Err(failure) =
            counter.announce(&error, saved.as_ref()).and_then(|()| path.advance(counter))
        {
            break failure;
        }
    };
    match best.filter(|_| !matches!(failure, Error::Cancelled { .. })) {
        Some((trajectory, error)) => {
            Ending { trajectory: Some(trajectory), outcome: Ok(path.finish(error)) }
        }
        None => Ending { trajectory: Some(path.iterate.trajectory), outcome: Err(failure) },
    }
}

/// All bounds. The shares of the slots sum to 1 and are equal within a step, so that a stage of small
/// weight still keeps off its bounds. The entries of a field divide their share among them.
fn sides<'a, 'p, T: Real>(model: &'a Model<'p, T>) -> Sides<'a, 'p, T> {
    let Model { layout, constraints, problem, .. } = model;
    let mut sides = Sides::new(model);
    let [_, fields] = problem.fields([0, layout.m]);
    let sharing = |field: &std::ops::Range<usize>| {
        vec![if problem.is_described() { 1 } else { field.len() }; field.len()]
    };
    let sharers: Vec<usize> = fields.iter().flat_map(sharing).collect();
    for slot in 0..layout.slots() {
        sides.add(Of::Decision, slot, 0..layout.m, |j, _| {
            Some(density(model, slot) / T::count(sharers[j]))
        });
    }
    sides.add(Of::Decision, layout.end(), 0..layout.q, |j, _| {
        Some(model.parameters.shares[j].clone())
    });
    for group in &constraints.groups {
        for node in group.nodes.clone() {
            let density = density(model, node) / T::count(group.rows.len());
            sides.add(Of::Row, node, group.rows.clone(), |row, bound| {
                // A bound that a given value meets exactly would leave no interior.
                let given =
                    (group.kind == Kind::States).then(|| given_value(model, node, row)).flatten();
                let is_met = given.zip(bound).is_some_and(|(value, bound)| {
                    let limit = constraints.limits.at(bound, node, row);
                    if bound == Bound::Lower { limit <= value } else { limit >= value }
                });
                (!is_met).then(|| density.clone())
            });
        }
    }
    sides
}

/// The initial or the last value of a state, if the stage at this slot is that value.
fn given_value<'m, T: Real>(model: &'m Model<T>, slot: usize, state: usize) -> Option<&'m T> {
    let Model { layout, time, problem, .. } = model;
    if slot < layout.stages && time.tableau.a().row(slot).iter().all(T::is_zero) {
        return problem.has_given_start(state).then(|| &model.initial[state]);
    }
    let is_last = slot + 1 == layout.slots() && time.tableau.is_stiffly_accurate();
    problem.states.get(state).filter(|_| is_last)?.last.as_ref()
}

/// A node's share over its weight.
fn density<T: Real>(model: &Model<T>, node: usize) -> T {
    let Model { layout, time, terms, .. } = model;
    match node < layout.end() {
        true => (terms.clock.duration.clone()
            * &time.tableau.b()[node % layout.stages]
            * T::count(layout.stages))
        .recip(),
        false => T::one(),
    }
}
