//! Finds the controls that swing from stage to stage.
//!
//! On a singular arc the cost hardly depends on how a control is spread over a step, so the stages exploit
//! the scheme's error, and the cost converges with order 1. One value for each step has order 2.

use rkopt_core::vector::max_norm;
use rkopt_core::{Real, Result};

use crate::discrete::StagePolynomial;
use crate::solution::{Check, Flaw};
use crate::{Problem, Solution, verify};

/// A swing counts if it spans this fraction of the control's size. A switch alone brings fewer than these.
const SWING: i64 = 20;
const LEAST_SWINGS: usize = 8;
/// On fewer steps, a gross error may be that of a coarse grid.
const ENOUGH_STEPS: usize = 32;

/// Those with more swings on the finer grid. One without bounds may only be coarse, until the cost settles.
pub(super) fn controls<T: Real>(
    subject: &Problem<T>,
    [coarse, fine]: [&Solution<T>; 2],
    held: &[usize],
) -> Result<Vec<usize>> {
    let change = (coarse.cost().clone() - fine.cost()).abs();
    let has_settled = change <= verify::cost_scale(fine) * Flaw::<T>::slight();
    if !subject.is_described() || fine.stages() == 1 {
        return Ok(Vec::new());
    }
    let [before, after] = [swings(coarse)?, swings(fine)?];
    let exploits = |solution: &Solution<T>| {
        let has_gain =
            |check: &Check<T>| check.of_cost.as_ref().is_some_and(|flaw| !flaw.finding.is_empty());
        solution.check.as_ref().is_some_and(|check| check.of_state.is_gross() && has_gain(check))
    };
    // One impulse within a step can gain as much as many swings, and moves to wherever the steps are long.
    let has_impulse =
        coarse.steps() >= ENOUGH_STEPS && exploits(coarse) && exploits(fine) && has_settled;
    let chatters = |j: &usize| {
        let control = &subject.controls[*j];
        let is_free = control.hold.is_none() && !held.contains(j);
        let is_bounded = control.bounds.iter().all(Option::is_some);
        let swings = after[*j] >= LEAST_SWINGS && 3 * after[*j] >= 4 * before[*j];
        is_free && (swings && (has_settled || is_bounded) || has_impulse && is_bounded)
    };
    Ok((0..after.len()).filter(chatters).collect())
}

/// How often each control turns round within three stages.
fn swings<T: Real>(solution: &Solution<T>) -> Result<Vec<usize>> {
    let stages = StagePolynomial::distinct(&solution.nodes);
    let places = (0..solution.steps()).flat_map(|k| stages.iter().map(move |&i| (k, i)));
    let controls = places.map(|(k, i)| solution.stage_control(k, i)).collect::<Result<Vec<_>>>()?;
    let count = |j: usize| {
        let values: Vec<T> = controls.iter().map(|control| control[j].clone()).collect();
        let least = max_norm(&values) / T::int(SWING);
        let changes = values.windows(2).map(|pair| pair[1].clone() - &pair[0]);
        let rises: Vec<_> = changes
            .map(|change| (change.clone().abs() > least).then(|| change > T::zero()))
            .collect();
        let turns = |three: &&[Option<bool>]| {
            three[0].is_some_and(|first| three[1].or(three[2]) == Some(!first))
        };
        rises.windows(3).filter(turns).count()
    };
    Ok((0..controls[0].len()).map(count).collect())
}
