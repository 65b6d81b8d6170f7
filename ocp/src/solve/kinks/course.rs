//! What the arguments of a model's kinks do along a trajectory, and which widths suit them.

use rkopt_core::Real;
use rkopt_core::expression::Kink;
use rkopt_core::vector::{difference, max_norm};

use crate::Bound;
use crate::discrete::{Chord, Model, Trajectory};

/// The widths fall by this factor at a time.
const NARROWING: i64 = 4;
/// A width is resolved if it is the change over so many steps. With fewer, the cost ripples as a crossing
/// moves through a step, and holds it in the wrong place.
const STEPS_PER_WIDTH: i64 = 3;
/// An output jumps if this fraction of its change between two stages is left at the crossing.
const JUMP: i64 = 1000;
/// A sigmoid is a jump on a grid that resolves only so many times its width.
const STEEP: i64 = 8;

/// What the argument of a kink does along a trajectory.
pub(super) struct Course<T> {
    pub kink: Kink,
    /// How far it moves, and how near it comes to 0.
    pub range: T,
    pub distance: T,
    /// The least width that the grid resolves.
    pub resolved: T,
    pub jumps: bool,
}

impl<T: Real> Course<T> {
    /// The width to start from, after an `earlier` one on another grid. A simulation needs no derivative, and
    /// so nothing resolved.
    pub fn first(&self, earlier: &T, is_simulation: bool) -> T {
        if is_simulation {
            self.narrowest()
        } else {
            self.resolved.clone().max(self.next(earlier, false))
        }
    }

    pub fn narrowest(&self) -> T {
        if self.kink == Kink::Sigmoid {
            T::ratio(1, 2)
        } else {
            self.range.clone() * T::epsilon().sqrt()
        }
    }

    pub fn next(&self, width: &T, is_simulation: bool) -> T {
        let least = match self.kink {
            _ if self.jumps && !is_simulation => self.resolved.clone(),
            Kink::Corner | Kink::Jump if self.distance >= *width => width.clone(),
            _ => self.narrowest(),
        };
        least.max(width.clone() / T::int(NARROWING))
    }

    pub fn is_felt(&self, width: &T) -> bool {
        match self.kink {
            Kink::Sigmoid => *width > T::one(),
            _ => self.distance < *width && *width > self.range.clone() * T::epsilon().cbrt(),
        }
    }
}

/// That of each kink. The model must not be smoothed.
pub(super) fn courses<T: Real>(model: &Model<T>, along: &Trajectory<T>) -> Vec<Course<T>> {
    let Some(program) = &model.terms.program else { return Vec::new() };
    let (slots, stages) = (model.layout.slots(), model.layout.stages);
    let at_slots = program.arguments(model.slots_of(along));
    let at_end = program.arguments(model.end_of(along));
    let count = at_slots.len() / slots;
    // An iterate that is stuck on a kink does not show how far its argument can move.
    let mut far = program.arguments(model.end_node(along.state.points.at(0), along.parameters()));
    let mut extreme = along.clone();
    for (side, limits) in [Bound::Lower, Bound::Upper].into_iter().zip(model.limits.iter().cycle())
    {
        for (slot, j) in (0..slots).flat_map(|slot| (0..model.layout.m).map(move |j| (slot, j))) {
            if limits.at(side, slot, j).is_finite() {
                extreme.control.at_mut(slot)[j].assign(limits.at(side, slot, j));
            }
        }
        far.append(&mut program.arguments(model.slots_of(&extreme)));
    }
    let course = |(index, (kink, _, is_end)): (usize, (Kink, usize, bool))| {
        let values: Vec<T> = match is_end {
            true => vec![at_end[index - count].clone()],
            false => at_slots[index..].iter().step_by(count).cloned().collect(),
        };
        let others: Vec<T> = match is_end {
            true => vec![far[index - count].clone()],
            false => far.iter().skip(at_end.len() + index).step_by(count).cloned().collect(),
        };
        let range = Some(max_norm(&values).max(max_norm(&others)))
            .filter(|range| *range > T::zero() && range.is_finite())
            .unwrap_or_else(T::one);
        let sizes = values.iter().map(|value| value.clone().abs());
        let (nearest, distance) = sizes
            .enumerate()
            .reduce(|least, next| if next.1 < least.1 { next } else { least })
            .expect("it has a node");
        let crosses = |&slot: &usize| (values[slot] > T::zero()) != (values[slot + 1] > T::zero());
        let crossings: Vec<usize> = (0..values.len() - 1).filter(crosses).collect();
        let change_near = |&slot: &usize| {
            let share = model.time.grid.tau(slot / stages).clone() / &model.terms.clock.duration;
            let [before, after] =
                [slot.saturating_sub(stages), (slot + stages).min(values.len() - 1)];
            ((values[after].clone() - &values[before]).abs() / T::int(2))
                .max(share * &range / T::int(NARROWING))
        };
        let at_crossings =
            crossings.iter().chain([&nearest]).map(change_near).fold(T::zero(), T::max);
        let near = (0..values.len()).filter(|&slot| {
            values[slot].clone().abs() < at_crossings.clone() * T::int(STEPS_PER_WIDTH)
        });
        let change = near.map(|slot| change_near(&slot)).fold(at_crossings.clone(), T::max);
        let resolved = (change * T::int(STEPS_PER_WIDTH)).min(range.clone() / T::int(2));
        let jumps = match kink {
            Kink::Corner => false,
            Kink::Jump => crossings.iter().any(|&slot| jumps(&Chord { model, along, slot }, index)),
            Kink::Sigmoid => !crossings.is_empty() && resolved > T::int(STEEP),
        };
        Course { kink, range, distance, resolved, jumps }
    };
    program.kinks().enumerate().map(course).collect()
}

/// Whether any output is discontinuous where an argument passes 0 on a chord. That of `x · (x > 0)` is not.
fn jumps<T: Real>(chord: &Chord<T>, index: usize) -> bool {
    let Some(program) = &chord.model.terms.program else { return false };
    let is_positive = |share: &T| chord.at(share, |at| program.arguments(at)[index] > T::zero());
    let starts_positive = is_positive(&T::zero());
    let change = |[from, to]: [T; 2]| difference(&chord.outputs(&to), &chord.outputs(&from));
    Chord::<T>::bisect(|share| Some(is_positive(share) == starts_positive)).is_some_and(
        |crossing| {
            let mut pairs = change(crossing).into_iter().zip(change([T::zero(), T::one()]));
            pairs.any(|(near, far)| near.abs() * T::int(JUMP) > far.abs())
        },
    )
}
