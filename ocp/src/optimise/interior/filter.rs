//! The line search. A step must lower the violation or the merit, and lead to no pair of the two that
//! is worse than an earlier one.

use rkopt_core::Real;
use rkopt_core::vector::{add, scale};

use super::Iterate;
use super::conditions::Conditions;
use super::merit::{Aim, Standing};
use super::step::{Lack, Step, Stepper};
use crate::optimise::line_search::{SUFFICIENT, falls_enough, halves};
use crate::optimise::slacks::Sides;
use crate::step::HALVINGS;

/// The violation may grow to this multiple of its first value, or of the scales. Beyond that a
/// linearisation means nothing.
const WORST: (i64, i64) = (5, 4);
/// One step may raise it to this fraction of the scales, or else double it.
const LEAP: i64 = 10;
/// Below this fraction of the first violation, the merit alone can decide.
const SMALL: i64 = 10_000;

const CORRECTIONS: usize = 4;

pub(super) struct Filter<T> {
    forbidden: Vec<Standing<T>>,
    first_violation: T,
}

/// The start of a line search.
struct Origin<T> {
    standing: Standing<T>,
    /// Of the merit along the step.
    slope: T,
}

impl<T: Real> Filter<T> {
    pub fn new(first: &Standing<T>) -> Self {
        Self { forbidden: Vec::new(), first_violation: first.violation.clone().max(T::one()) }
    }

    /// Must be called when the merit changes its meaning.
    pub fn clear(&mut self) {
        self.forbidden.clear();
    }

    pub fn forbid(&mut self, standing: &Standing<T>) {
        self.forbidden.push(standing.clone());
    }

    pub fn allows(&self, trial: &Standing<T>) -> bool {
        trial.merit.is_finite()
            && trial.violation <= self.first_violation.clone() * T::ratio(WORST.0, WORST.1)
            && self.forbidden.iter().all(|earlier| improves_on(trial, earlier))
    }

    /// The next iterate, and the part of the step that leads there.
    pub fn search(
        &mut self,
        stepper: &Stepper<T>,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        step: Step<T>,
        aim: &Aim<T>,
    ) -> Option<(Iterate<T>, T)> {
        let sides = conditions.sides;
        let slope = conditions.problem().cost_slope(&iterate.trajectory, &step.change)
            + barrier_slope(sides, iterate, &step, aim);
        let origin =
            Origin { standing: aim.standing(sides, iterate), slope: slope / &aim.scales.cost };
        let shortest = T::ratio(1, 1 << (2 * HALVINGS));
        for length in halves(step.length.clone()).take_while(|length| *length >= shortest) {
            let trial = iterate.moved(sides, &step, &length, aim);
            let standing = aim.standing(sides, &trial);
            if self.accepts(&origin, &standing, &length) {
                return Some((trial, length));
            }
            if length == step.length && standing.violation >= origin.standing.violation {
                let corrected = corrections(stepper, conditions, iterate, trial, &length, aim)
                    .find(|(_, standing)| self.accepts(&origin, standing, &length));
                if let Some((trial, _)) = corrected {
                    return Some((trial, length));
                }
            }
        }
        None
    }

    /// Near feasibility, a step that promises much must lower the merit. Any other may lower either
    /// measure, and is then never undone.
    fn accepts(&mut self, origin: &Origin<T>, trial: &Standing<T>, length: &T) -> bool {
        let Origin { standing: here, slope } = origin;
        let is_leap = trial.violation > T::ratio(1, LEAP).max(here.violation.clone() * T::int(2));
        if is_leap || !self.allows(trial) {
            return false;
        }
        let is_promising = *slope < T::zero()
            && (-slope.clone()).powf(T::ratio(23, 10)) * length
                > here.violation.clone().powf(T::ratio(11, 10));
        if is_promising && here.violation <= self.first_violation.clone() / T::int(SMALL) {
            return lowers_merit(trial, here, &(slope.clone() * length));
        }
        let is_accepted = improves_on(trial, here);
        if is_accepted && !(is_promising && lowers_merit(trial, here, &(slope.clone() * length))) {
            self.forbid(here);
        }
        is_accepted
    }
}

pub(super) fn lowers_merit<T: Real>(
    trial: &Standing<T>,
    earlier: &Standing<T>,
    predicted: &T,
) -> bool {
    falls_enough(&trial.merit, &earlier.merit, predicted, earlier.merit.clone().abs() + T::one())
}

fn improves_on<T: Real>(trial: &Standing<T>, earlier: &Standing<T>) -> bool {
    trial.violation < earlier.violation.clone() * T::ratio(SUFFICIENT - 1, SUFFICIENT)
        || lowers_merit(trial, earlier, &-earlier.violation.clone())
}

/// The derivative of `−μ Σ log s` along a step.
pub(super) fn barrier_slope<T: Real>(
    sides: &Sides<T>,
    iterate: &Iterate<T>,
    step: &Step<T>,
    aim: &Aim<T>,
) -> T {
    -sides.integral(|index, _| step.bounds.slacks[index].clone() / &iterate.bounds.slacks[index])
        * &aim.mu
}

/// Steps that also make up for what the curvature of the equations has left at the last trial, for as
/// long as that lowers the violation.
fn corrections<'a, T: Real>(
    stepper: &'a Stepper<T>,
    conditions: &'a Conditions<T>,
    iterate: &'a Iterate<T>,
    mut trial: Iterate<T>,
    length: &T,
    aim: &'a Aim<T>,
) -> impl Iterator<Item = (Iterate<T>, Standing<T>)> + use<'a, T> {
    let sides = conditions.sides;
    let mut length = length.clone();
    let mut defects = iterate.values.defects.clone();
    let mut shortfalls = aim.shortfalls(sides, iterate);
    let mut last_violation: Option<T> = None;
    let correct = move |_| {
        scale(&mut defects, &length);
        add(&mut defects, &trial.values.defects);
        scale(&mut shortfalls, &length);
        add(&mut shortfalls, &aim.shortfalls(sides, &trial));
        let lack = Lack { defects: defects.clone(), shortfalls: shortfalls.clone() };
        let step = stepper.step_for(lack, conditions, iterate, aim);
        length = step.length.clone();
        trial = iterate.moved(sides, &step, &length, aim);
        let standing = aim.standing(sides, &trial);
        let last = last_violation.replace(standing.violation.clone());
        last.is_none_or(|last| standing.violation < last).then(|| (trial.clone(), standing))
    };
    (0..CORRECTIONS).map_while(correct)
}
