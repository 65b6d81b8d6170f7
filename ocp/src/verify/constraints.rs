//! By how much the path and integral constraints are violated at the stages of the halves.

use rkopt_core::Real;
use rkopt_core::require::show_rounded;
use rkopt_core::vector::{larger, max_norm, relative, zeros};

use super::Halves;
use super::sizes::LEAST_RANGE;
use crate::discrete::{Evaluation, Group, Kind, Model};
use crate::problem::Reach;
use crate::solution::Flaw;
use crate::{Bound, Solution};

/// Also returns whether that of a path constraint is gross.
pub(super) fn excess<T: Real>(
    halves: &Halves<T>,
    values: &Evaluation<T>,
    solution: &Solution<T>,
) -> (Flaw<T>, bool) {
    let model = &halves.model;
    let limits = &model.constraints.limits;
    let (steps, slots_per_step) = (solution.steps(), 2 * solution.stages());
    let mut in_steps = zeros::<T>(steps);
    let mut size = T::zero();
    let mut leaps = false;
    let mut worst: Option<(T, (usize, usize), T)> = None;
    for (group, (terms, has_controls)) in
        model.constraints.groups.iter().zip(&solution.constrained.groups)
    {
        if group.nodes.start > 0 && group.kind != Kind::Function(Reach::Integral) {
            continue;
        }
        let range = range(model, group, values).max(terms.clone() / T::int(LEAST_RANGE));
        let mut mean = T::zero();
        for (node, row) in group.places() {
            let value = &values.rows.at(node)[row];
            let Some(side) = limits.reached(node, row, value) else { continue };
            let starts_outside = || {
                group.kind == Kind::States
                    && limits.reached(0, row, &model.initial[row]) == Some(side)
                    && !limits.excess(0, row, &model.initial[row]).is_zero()
            };
            if node < slots_per_step && starts_outside() {
                continue;
            }
            let excess = limits.excess(node, row, value);
            let mut share =
                relative(excess.clone().abs(), yardstick(model, (node, row), side, &range));
            // Where a control jumps, its polynomial overshoots for a moment, and the control need not.
            if *has_controls {
                share *= model.time.weight(node).clone() / &model.terms.clock.duration;
                mean += &share;
            }
            leaps |= group.kind == Kind::Function(Reach::Path) && share > Flaw::<T>::gross();
            let own = if node == model.layout.end() {
                0..steps
            } else {
                node / slots_per_step..node / slots_per_step + 1
            };
            in_steps[own].iter_mut().for_each(|most| *most = larger(share.clone(), most.clone()));
            if worst.as_ref().is_none_or(|(most, ..)| share > *most) {
                worst = Some((share, (node, row), excess));
            }
        }
        size = size.max(mean / T::count(group.rows.len()));
    }
    size = model.parts.largest(size.max(max_norm(&in_steps)));
    model.parts.add_up(&mut in_steps);
    let flaw =
        Flaw::new(size, in_steps, || match worst.filter(|_| !model.parts.is_distributed()) {
            Some((_, place, excess)) => {
                let (constraint, time) = model.violated(place, &excess, halves.along.parameters());
                format!(
                    "between the stages, {constraint} is violated by {} at t = {time}",
                    show_rounded(&excess.abs())
                )
            }
            None => "between the stages, a bound on the state is violated".into(),
        });
    (flaw, leaps)
}

/// How far the rows of a group move.
fn range<T: Real>(model: &Model<T>, group: &Group, values: &Evaluation<T>) -> T {
    let rows = &values.rows;
    group.largest(model, |node, row| {
        (rows.at(node)[row].clone() - &rows.at(group.nodes.start)[row]).abs()
    })
}

/// A function that ranges far from its bound, as the distance from a small obstacle does, is measured by
/// that bound.
fn yardstick<T: Real>(model: &Model<T>, (node, row): (usize, usize), side: Bound, range: &T) -> T {
    let bound = model.constraints.limits.at(side, node, row).clone().abs();
    let is_function = row >= model.constraints.states;
    if is_function && bound > range.clone() * T::epsilon().cbrt() {
        bound.min(range.clone())
    } else {
        range.clone()
    }
}
