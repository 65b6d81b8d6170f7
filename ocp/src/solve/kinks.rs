//! Solves a model whose expressions have corners or jumps.
//!
//! Newton's method fails where a stage comes to rest on a corner. At a jump it does not see that the time
//! of the crossing moves, and converges to a wrong result. Both are cured by rounding the kinks off, over
//! widths that fall from solve to solve. That of a jump stops at what the grid resolves, and that of a
//! corner once no stage is within it.

use rkopt_core::expression::Kink;
use rkopt_core::require::show_rounded;
use rkopt_core::vector::{difference, max_norm};
use rkopt_core::{Error, Real, Result};

use super::guess::{interpolated, stated};
use super::{Discretisation, Options};
use crate::discrete::{Chord, Model, Trajectory};
use crate::{Bound, Solution, verify};

/// The widths fall by this factor at a time.
const NARROWING: i64 = 4;
/// A way of taking the kinks gets so many iterations while there are others to try.
pub(super) const TRIAL_ITERATIONS: usize = 200;
/// An output jumps if this fraction of its change between two stages is left at the crossing.
const JUMP: i64 = 1000;

/// What the argument of a kink does along a trajectory.
struct Course<T> {
    kink: Kink,
    /// How far it moves, and how near it comes to 0.
    range: T,
    distance: T,
    /// Its change over the steps that come nearest.
    resolved: T,
    jumps: bool,
}

impl<T: Real> Discretisation<'_, T> {
    pub(super) fn around_kinks(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        if self.model.terms.program.as_ref().is_none_or(|program| program.kinks().next().is_none())
        {
            return self.follow_plan(options);
        }
        let result = self.sharp_or_smoothed(options);
        self.model.terms.smooth(Vec::new());
        result
    }

    fn sharp_or_smoothed(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        let is_final = |result: &Result<Solution<T>>| {
            matches!(result, Ok(_) | Err(Error::Cancelled { .. } | Error::OutOfMemory { .. }))
        };
        let given = self.guess.clone();
        if let Some(near) = given.clone().filter(|_| self.was_smoothed) {
            let courses = courses(&self.model, &near.into_trajectory(&self.model, false));
            let widths = courses.iter().map(|course| course.first(options.is_simulation)).collect();
            let result = self.narrow(widths, options);
            if is_final(&result) {
                return result;
            }
        }

        let own_limit = options.max_iterations;
        options.max_iterations =
            Some(own_limit.map_or(TRIAL_ITERATIONS, |own| own.min(TRIAL_ITERATIONS)));
        let sharp = self.follow_plan(options);
        options.max_iterations = own_limit;
        let along = match (&sharp, &self.best_iterate) {
            (Err(_), _) if is_final(&sharp) => return sharp,
            (Ok(solution), _) | (_, Some(solution)) => verify::trajectory(&self.model, solution)?,
            _ => stated(&self.model, options)?.into_trajectory(&self.model, false),
        };
        let courses = courses(&self.model, &along);
        let jump =
            courses.iter().position(|course| course.jumps).filter(|_| !options.is_simulation);
        if sharp.is_ok() && jump.is_none() {
            return sharp;
        }

        if options.is_simulation {
            let narrowest =
                self.narrow(courses.iter().map(|course| course.first(true)).collect(), options);
            if is_final(&narrowest) {
                return narrowest;
            }
        }
        self.guess.clone_from(&given);
        let first_width = |course: &Course<T>| match sharp.is_ok() && !course.jumps {
            true => course.resolved.clone(),
            false => course.resolved.clone().max(course.range.clone() / T::int(2)),
        };
        let smoothed = self.narrow(courses.iter().map(first_width).collect(), options);
        if is_final(&smoothed) || options.is_simulation {
            return smoothed;
        }
        if let Some(jump) = jump {
            return smoothed.map_err(|failure| Error::NotVerified {
                finding: format!("{} is a jump, and with that smoothed, {failure}", name(&self.model, jump)),
                cure: "Write the jump with tanh, or guess states that cross it where the solution does".into(),
            });
        }
        self.guess = given;
        self.follow_plan(options).map_err(|failure| blame(&self.model, &courses, failure))
    }

    /// Solves with these widths, and then with ever smaller ones.
    fn narrow(&mut self, mut widths: Vec<T>, options: &mut Options<T>) -> Result<Solution<T>> {
        let mut last: Option<(Solution<T>, Vec<Course<T>>)> = None;
        let mut gain = T::zero();
        let mut iterations = 0;
        let own_limit = options.max_iterations;
        for _ in 0..T::precision() {
            self.model.terms.smooth(widths.clone());
            let result = self.follow_plan(options);
            self.model.terms.smooth(Vec::new());
            let solution = match (result, &last) {
                (Ok(solution), _) => solution,
                (Err(failure @ Error::Cancelled { .. }), _) | (Err(failure), None) => {
                    options.max_iterations = own_limit;
                    return Err(failure);
                }
                _ => break,
            };
            options.max_iterations = own_limit.or(Some(TRIAL_ITERATIONS));
            iterations += solution.iterations();
            gain = last.take().map_or_else(T::zero, |(before, _)| {
                (before.cost().clone() - solution.cost()).abs()
            });
            let courses = courses(&self.model, &verify::trajectory(&self.model, &solution)?);
            let next: Vec<T> = courses
                .iter()
                .zip(&widths)
                .map(|(course, width)| course.next(width, options.is_simulation))
                .collect();
            let is_settled =
                next.iter().zip(&widths).all(|(next, width)| next.clone() * T::int(2) > *width);
            self.guess = interpolated(&self.model, &solution, true);
            last = Some((solution, courses));
            widths = next;
            if is_settled {
                gain.set_zero();
                break;
            }
        }
        options.max_iterations = own_limit;
        self.guess = None;
        let (mut solution, courses) = last.expect("the first solve has succeeded");
        solution.iterations = iterations;
        solution.constrained.gain += gain;
        let is_felt = |index: &usize| courses[*index].is_felt(&solution.widths[*index]);
        let felt = (0..courses.len()).find(is_felt).filter(|_| !options.is_round);
        if let Some(index) = felt {
            let (name, width) = (name(&self.model, index), show_rounded(&solution.widths[index]));
            solution.add_warning(format!("{name} is smoothed where its argument is within {width} of 0. Shorter steps narrow that"));
        }
        Ok(solution)
    }
}

impl<T: Real> Course<T> {
    /// The width to start from if the path is known. A simulation needs no derivative, and so nothing resolved.
    fn first(&self, is_simulation: bool) -> T {
        if is_simulation { self.narrowest() } else { self.resolved.clone() }
    }

    fn narrowest(&self) -> T {
        if self.kink == Kink::Sigmoid {
            T::ratio(1, 2)
        } else {
            self.range.clone() * T::epsilon().sqrt()
        }
    }

    fn next(&self, width: &T, is_simulation: bool) -> T {
        let least = match self.kink {
            _ if self.jumps && !is_simulation => self.resolved.clone(),
            Kink::Corner | Kink::Jump if self.distance >= *width => width.clone(),
            _ => self.narrowest(),
        };
        least.max(width.clone() / T::int(NARROWING))
    }

    fn is_felt(&self, width: &T) -> bool {
        match self.kink {
            Kink::Sigmoid => *width > T::one(),
            _ => self.distance < *width && *width > self.range.clone() * T::epsilon().cbrt(),
        }
    }
}

/// That of each kink. The model must not be smoothed.
fn courses<T: Real>(model: &Model<T>, along: &Trajectory<T>) -> Vec<Course<T>> {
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
        let resolved = crossings.iter().chain([&nearest]).map(change_near).fold(T::zero(), T::max);
        let jumps = kink == Kink::Jump
            && crossings.iter().any(|&slot| jumps(&Chord { model, along, slot }, index));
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

fn name<T: Real>(model: &Model<T>, index: usize) -> String {
    let found = model.terms.program.as_ref().and_then(|program| program.kinks().nth(index));
    found.map_or(String::new(), |(kink, output, is_end)| {
        let function = match kink {
            Kink::Corner => "`abs`, `min` or `max`",
            Kink::Jump => "the comparison",
            Kink::Sigmoid => "the sigmoid",
        };
        format!("{function} in {}", model.name_of_output(output, is_end))
    })
}

/// Names a corner that the failed iterate has come near to.
fn blame<T: Real>(model: &Model<T>, courses: &[Course<T>], failure: Error) -> Error {
    let near = courses
        .iter()
        .position(|course| course.kink != Kink::Sigmoid && course.distance < course.resolved);
    match (failure, near) {
        (Error::LineSearchFailed { iterations, residual, obstacle: None }, Some(index)) => {
            let reason = format!(
                "the path meets the kink of {}. Round it off, as with sqrt(x^2 + d^2) for abs(x)",
                name(model, index)
            );
            Error::LineSearchFailed {
                iterations,
                residual,
                obstacle: Some(Error::unsupported(reason).into()),
            }
        }
        (failure, _) => failure,
    }
}
