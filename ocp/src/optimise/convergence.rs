//! When an outer method ends, and how accurate each step must be on the way.
//!
//! It ends well when its own measure of the error, or its last step, is below the tolerance, and when
//! a small error has stopped falling. The residual check then has the last word, and may ask for a
//! few more steps. It fails at the limit on the steps, and when no damping yields a step.

use rkopt_core::krylov::{Outcome, Stop};
use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};

use crate::SavedIterate;
use crate::linear::Report;

/// The error has stalled after so many steps without progress, if it is acceptable, and otherwise.
const PATIENCE_WHEN_ACCEPTABLE: usize = 2;
const PATIENCE: usize = 10;
/// No step is solved less accurately than this fraction.
const ROUGHEST: i64 = 10;
/// A step that would end within this factor of the goal goes all the way, which saves the next.
const WORTH_FINISHING: i64 = 64;
const ROUNDING: i64 = 64;

#[derive(Clone)]
pub(crate) struct Goal<T> {
    /// The relative residual to aim at.
    pub tolerance: T,
    /// What will do if rounding stalls the method before that.
    pub acceptable: T,
    pub max_iterations: usize,
}

impl<T: Real> Goal<T> {
    pub fn stop(&self) -> Stop<T> {
        Stop { tolerance: self.tolerance.clone(), max_iterations: self.max_iterations }
    }

    /// The relative residual at which a step from this error meets the goal.
    pub fn final_forcing(&self, error: &T) -> T {
        let enough = self.tolerance.clone() / error / T::int(4);
        enough.clamp(T::epsilon(), T::ratio(1, ROUGHEST))
    }

    /// Far from the solution a rough step does as well. Near it, this keeps the quadratic convergence
    /// (Dembo, Eisenstat and Steihaug, *Inexact Newton methods*).
    pub(super) fn forcing(&self, error: &T) -> T {
        let forcing = error.clone().min(T::ratio(1, ROUGHEST));
        let enough = self.final_forcing(error);
        if forcing > enough.clone() * T::int(WORTH_FINISHING) { forcing } else { enough }
    }
}

/// Counts the steps of a method, and reports them.
pub(crate) struct Counter<'a, T> {
    /// What messages call the method.
    name: &'static str,
    pub goal: Goal<T>,
    pub steps: usize,
    pub report: Report<'a, T>,
}

impl<'a, T: Real> Counter<'a, T> {
    pub fn new(name: &'static str, goal: Goal<T>, report: Report<'a, T>) -> Self {
        Self { name, goal, steps: 0, report }
    }

    /// Tells the observer, and fails if no further step is allowed.
    pub(super) fn announce(
        &mut self,
        error: &T,
        iterate: Option<&SavedIterate<&[T]>>,
    ) -> Result<()> {
        if self.steps > 0 {
            iterate.map_or(Ok(()), |iterate| self.report.offer(iterate))?;
            self.report.report(self.steps, error)?;
        }
        if self.steps < self.goal.max_iterations && error.is_finite() {
            Ok(())
        } else {
            Err(self.failure("", error))
        }
    }

    pub(super) fn failure(&self, cause: &str, error: &T) -> Error {
        let outcome =
            Outcome { iterations: self.steps, residual: error.clone(), indefinite: false };
        self.goal.stop().failure(&format!("{cause}{}", self.name), &outcome)
    }

    pub(super) fn line_search_failure(&self, error: &T) -> Error {
        Error::LineSearchFailed {
            iterations: self.steps,
            residual: show_rounded(error),
            obstacle: None,
        }
    }
}

/// The relative error that a few operations and solves leave in a number.
pub(super) fn rounding<T: Real>() -> T {
    T::epsilon() * T::int(ROUNDING)
}

/// Below this error, the change of the cost in a step is lost in its rounding.
pub(super) fn resolution<T: Real>() -> T {
    T::epsilon().powf(T::ratio(2, 5))
}

/// The least error so far, and for how many steps it has stood.
pub(super) struct Stall<T> {
    least: Option<T>,
    idle: usize,
}

impl<T: Real> Stall<T> {
    pub fn new() -> Self {
        Self { least: None, idle: 0 }
    }

    /// Hears of an error, and says whether to stop.
    pub fn ends(&mut self, error: &T, goal: &Goal<T>) -> bool {
        let is_acceptable = *error <= goal.acceptable;
        let required = if is_acceptable { T::ratio(1, 2) } else { T::ratio(9, 10) };
        if self.least.as_ref().is_none_or(|least| *error <= required * least) {
            self.least = Some(error.clone());
            self.idle = 0;
        } else {
            self.idle += 1;
        }
        let patience = if is_acceptable { PATIENCE_WHEN_ACCEPTABLE } else { PATIENCE };
        let is_small = is_acceptable || *error <= resolution();
        *error <= goal.tolerance || is_small && self.idle >= patience
    }
}
