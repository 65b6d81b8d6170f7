//! Finds where a small model's path leaps a pole between two stages.
//!
//! The integral across it can converge as the steps shrink, so no comparison of grids would show it.

use rkopt_core::Real;

use crate::Bound;
use crate::discrete::{Chord, Model, Trajectory};
use crate::solution::Pole;

/// On the way to a pole, a function grows by more than this factor.
const GROWTH: i64 = 10_000;

/// A slope or a running cost that changes its sign has passed either a root or a pole, unless a new phase has begun.
pub(super) fn find<T: Real>(model: &Model<T>, along: &Trajectory<T>) -> Option<Pole> {
    if !model.problem.is_described() || model.terms.is_empty() {
        return None;
    }
    let outputs = model.terms.values(model.slots_of(along));
    let at_slots: Vec<&[T]> = outputs.chunks(model.terms.shape.outputs(false)).collect();
    let clock = &model.terms.clock;
    let pairs = at_slots.windows(2).enumerate();
    let mut within_phases = pairs.filter(|(slot, _)| clock.stint(*slot) == clock.stint(slot + 1));
    within_phases.find_map(|(slot, pair)| {
        let mut crossing = (0..=model.layout.n)
            .filter(|&output| pair[0][output].clone() * &pair[1][output] < T::zero());
        crossing.find_map(|output| {
            on_chord(
                &Chord { model, along, slot },
                output,
                [0, 1].map(|end| pair[end][output].clone()),
            )
        })
    })
}

fn on_chord<T: Real>(chord: &Chord<T>, output: usize, mut ends: [T; 2]) -> Option<Pole> {
    let limit = ends[0].clone().abs().min(ends[1].clone().abs()) * T::int(GROWTH);
    let shares = Chord::<T>::bisect(|share| {
        let value = chord.outputs(share).swap_remove(output);
        let side = usize::from((value > T::zero()) != (ends[0] > T::zero()));
        let has_grown = value.clone().abs() >= ends[side].clone().abs();
        ends[side] = value;
        has_grown.then_some(side == 0)
    })?;
    if ends.iter().any(|value| value.clone().abs() <= limit) {
        return None;
    }
    let Chord { model, along, slot } = *chord;
    let [before, after] = shares.map(|share| chord.at(&share, |at| at.states.to_vec()));
    let passing = (0..before.len())
        .find(|&j| before[j].clone() * &after[j] <= T::zero() && before[j] != after[j]);
    let cause =
        passing.map_or(String::new(), |state| format!(", where {} passes 0", model.name_of(state)));
    let finding = format!(
        "{} has a pole after t = {}{cause}",
        model.name_of_output(output, false),
        model.show_time(slot, along.parameters())
    );
    let side =
        |state: usize| if after[state] < before[state] { Bound::Lower } else { Bound::Upper };
    Some(Pole { finding, state: passing.map(|state| (state, side(state))) })
}
