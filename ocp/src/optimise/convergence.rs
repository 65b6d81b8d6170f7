//! When Newton's method ends, and how accurate each step must be on the way.
//!
//! It ends well when its own measure of the error, or its last step, is below the tolerance, and when
//! a small error has stopped falling. The residual check then has the last word, and may ask for a
//! few more steps. It fails at the limit on the steps, and when no damping yields a step.

use rkopt_core::Real;
use rkopt_core::krylov::Stop;

/// The error has stalled after so many steps without progress, if it is acceptable, and otherwise.
const PATIENCE_WHEN_ACCEPTABLE: usize = 2;
const PATIENCE: usize = 10;
/// No step is solved less accurately than this fraction.
const ROUGHEST: i64 = 10;
/// A step that would end within this factor of the goal goes all the way, which saves the next.
const WORTH_FINISHING: i64 = 64;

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
