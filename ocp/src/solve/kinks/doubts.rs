//! What the kinks may cost in each step, beyond what a comparison of two grids shows.

use rkopt_core::vector::{difference, dot, scale, zeros};
use rkopt_core::{Real, Result};

use crate::discrete::{Evaluation, Model, Trajectory};
use crate::problem::Owner;
use crate::solution::Flaw;
use crate::verify::{self, Sizes};
use crate::{Method, Solution};

/// In units of the cost, or for a simulation relative to the states. It leaves the model unsmoothed.
pub(super) fn of<T: Real>(model: &Model<T>, solution: &Solution<T>) -> Result<Vec<T>> {
    let along = verify::trajectory(model, solution)?;
    let growth = Flaw::<T>::slight();
    let [values, wider] = [T::one(), T::one() + &growth].map(|factor| {
        model.terms.smooth(solution.widths.iter().map(|width| width.clone() * &factor).collect());
        Evaluation::of(model, &along)
    });
    model.terms.smooth(Vec::new());

    let (n, stages) = (model.layout.n, model.layout.stages);
    let sizes = Sizes::of(model, &along, solution.residual());
    let stretch = model.terms.clock.stretch(along.parameters());
    // What other outputs at a slot change, over some time.
    let worth = |slot: usize, other: &[T], time: &T| {
        let mut change = difference(other, values.outputs.at(slot));
        scale(&mut change, &(time.clone() * stretch.of_terms(slot)));
        Ok(match solution.method() {
            Method::Simulation => sizes.measure(model, &change[..n]).0,
            _ => {
                change[n].clone()
                    - dot(&solution.stage_adjoint(slot / stages, slot % stages)?, &change[..n])
            }
        })
    };
    // The smoothing costs the derivative of the Lagrangian by the widths, times those.
    let mut doubts = zeros::<T>(model.layout.steps);
    for slot in (0..model.layout.slots()).filter(|_| solution.method() != Method::Simulation) {
        doubts[slot / stages] +=
            worth(slot, wider.outputs.at(slot), model.time.weight(slot))? / &growth;
    }
    doubts.iter_mut().for_each(|doubt| *doubt = doubt.clone().abs());
    if let Some(last) = doubts.last_mut().filter(|_| solution.method() != Method::Simulation) {
        *last += (wider.terminal_cost.clone() - &values.terminal_cost).abs() / &growth;
    }
    // Two grids can both miss what happens between a grid point and the next stage.
    for slot in passages(model, &along, &solution.widths) {
        let gap = (model.time.times[slot + 1].clone() - &model.time.times[slot]).abs();
        let doubt: Result<T> = worth(slot, values.outputs.at(slot + 1), &gap);
        doubts[(slot + 1) / stages] += doubt?.abs();
    }
    Ok(doubts)
}

/// The slots after which an argument passes 0, or enters or leaves its width. In a field some point always does,
/// and its share is small.
fn passages<T: Real>(model: &Model<T>, along: &Trajectory<T>, widths: &[T]) -> Vec<usize> {
    let Some(program) = &model.terms.program else { return Vec::new() };
    let is_single = |(_, owner): &(_, Owner)| matches!(owner, Owner::Output { is_end: false, .. });
    let singles = program.kinks().take_while(is_single).count();
    if singles == 0 {
        return Vec::new();
    }
    let slots = model.layout.slots();
    let arguments = program.arguments(model.slots_of(along));
    let count = arguments.len() / slots;
    let side = |slot: usize, kink: usize| {
        let argument = &arguments[slot * count + kink];
        widths
            .get(kink)
            .is_none_or(|width| argument.clone().abs() > *width)
            .then(|| *argument > T::zero())
    };
    (0..slots - 1)
        .filter(|&slot| (0..singles).any(|kink| side(slot, kink) != side(slot + 1, kink)))
        .collect()
}
