//! What the arguments of a problem's kinks do along a trajectory, and which widths suit them.

use rkopt_core::Real;
use rkopt_core::expression::Kink;
use rkopt_core::vector::{difference, larger, zeros};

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
    is_crossed: bool,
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
    let kinks: Vec<Kink> = program.kinks().map(|(kink, _)| kink).collect();
    let mut courses: Vec<Option<Course<T>>> = kinks.iter().map(|_| None).collect();
    for is_end in [false, true] {
        let owners = program.tracks(is_end);
        let arguments =
            program.arguments(if is_end { model.end_of(along) } else { model.slots_of(along) });
        let mut ranges = zeros::<T>(kinks.len());
        for (argument, &kink) in
            arguments.iter().chain(&far_arguments(model, along, is_end)).zip(owners.iter().cycle())
        {
            ranges[kink] = larger(argument.clone().abs(), ranges[kink].clone());
        }
        for (index, &owner) in owners.iter().enumerate() {
            let values = arguments[index..].iter().step_by(owners.len()).cloned().collect();
            let range =
                Some(ranges[owner].clone()).filter(|range| *range > T::zero() && range.is_finite());
            let track = Track { model, along, index, values };
            track.add_to(&mut courses[owner], kinks[owner], range.unwrap_or_else(T::one));
        }
    }
    courses.into_iter().flatten().collect()
}

/// An iterate that is stuck on a kink does not show how far its argument can move. So these are taken with the
/// controls at their bounds, and for the end with the first state.
fn far_arguments<T: Real>(model: &Model<T>, along: &Trajectory<T>, is_end: bool) -> Vec<T> {
    let Some(program) = &model.terms.program else { return Vec::new() };
    if is_end {
        return program.arguments(model.end_node(along.state.points.at(0), along.parameters()));
    }
    let mut far = Vec::new();
    let mut extreme = along.clone();
    for (side, limits) in [Bound::Lower, Bound::Upper].into_iter().zip(model.limits.iter().cycle())
    {
        for (slot, j) in
            (0..model.layout.slots()).flat_map(|slot| (0..model.layout.m).map(move |j| (slot, j)))
        {
            if limits.at(side, slot, j).is_finite() {
                extreme.control.at_mut(slot)[j].assign(limits.at(side, slot, j));
            }
        }
        far.append(&mut program.arguments(model.slots_of(&extreme)));
    }
    far
}

/// The argument of a kink at one point, through time.
struct Track<'a, 'p, T: Real> {
    model: &'a Model<'p, T>,
    along: &'a Trajectory<T>,
    /// Its place among the arguments of a node.
    index: usize,
    values: Vec<T>,
}

impl<T: Real> Track<'_, '_, T> {
    /// Of a field's points, those count that cross the kink, or else the one that comes nearest.
    fn add_to(&self, course: &mut Option<Course<T>>, kink: Kink, range: T) {
        let Self { model, along, index, ref values } = *self;
        let sizes = values.iter().map(|value| value.clone().abs()).enumerate();
        let (nearest, distance) = sizes
            .reduce(|least, next| if next.1 < least.1 { next } else { least })
            .expect("it has a node");
        let crosses = |&slot: &usize| (values[slot] > T::zero()) != (values[slot + 1] > T::zero());
        let crossings: Vec<usize> = (0..values.len() - 1).filter(crosses).collect();
        let resolved = self.resolved(crossings.iter().copied().chain([nearest]), &range);
        let is_crossed = !crossings.is_empty();
        let was_crossed = course.as_ref().is_some_and(|course| course.is_crossed);
        let jumps = match kink {
            Kink::Jump if !was_crossed => {
                crossings.iter().any(|&slot| jumps(&Chord { model, along, slot }, index))
            }
            Kink::Sigmoid => is_crossed && resolved > T::int(STEEP),
            _ => false,
        };
        let own = Course { kink, range, distance, resolved, jumps, is_crossed };
        *course = Some(match course.take() {
            Some(other) if was_crossed && is_crossed => Course {
                distance: own.distance.min(other.distance),
                resolved: own.resolved.max(other.resolved),
                jumps: own.jumps || other.jumps,
                ..own
            },
            Some(other) if was_crossed || !is_crossed && other.distance <= own.distance => other,
            _ => own,
        });
    }

    /// The least width that the grid resolves around these slots.
    fn resolved(&self, slots: impl Iterator<Item = usize>, range: &T) -> T {
        let Self { model, values, .. } = self;
        let stages = model.layout.stages;
        let change_near = |slot: usize| {
            let share = model.time.grid.tau(slot / stages).clone() / &model.terms.clock.duration;
            let [before, after] =
                [slot.saturating_sub(stages), (slot + stages).min(values.len() - 1)];
            ((values[after].clone() - &values[before]).abs() / T::int(2))
                .max(share * range / T::int(NARROWING))
        };
        let at_slots = slots.map(change_near).fold(T::zero(), T::max);
        let reach = at_slots.clone() * T::int(STEPS_PER_WIDTH);
        let near = (0..values.len()).filter(|&slot| values[slot].clone().abs() < reach);
        let change = near.map(change_near).fold(at_slots, T::max);
        (change * T::int(STEPS_PER_WIDTH)).min(range.clone() / T::int(2))
    }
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
