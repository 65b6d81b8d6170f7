//! When the barrier's weight μ falls or rises. It is measured by the scale of the cost.

use rkopt_core::Real;

use super::Scales;
use super::conditions::Conditions;
use super::merit::Aim;
use crate::optimise::Goal;

/// The first μ is this fraction of the scale. It falls when the error is within this factor of it, and
/// then by at least the second factor.
const NEAR_PATH: i64 = 10;
const REDUCTION: i64 = 5;
/// A step is short below this fraction, and jammed below the second.
const SHORT: i64 = 3;
const JAMMED: i64 = 10;
/// After so many jammed steps in a row, μ rises by this factor, to at most as many times the scale.
const PATIENCE: usize = 4;
const RISE: i64 = 30;
const MOST_RISES: usize = 8;
/// A growing scale raises μ only up to this fraction of it, or the two could drive each other.
const CARRIED: i64 = 100;
/// An attempt is given up after so many steps with the same μ.
const LONGEST_STAY: usize = 500;

#[derive(Default)]
pub(super) struct Barrier {
    was_long: bool,
    jammed: usize,
    rises: usize,
    stay: usize,
}

impl Barrier {
    pub fn first<T: Real>(scales: &Scales<T>) -> T {
        scales.cost.clone() / T::int(NEAR_PATH)
    }

    /// Keeps μ the same fraction of a scale that was `before`.
    pub fn rescale<T: Real>(aim: &mut Aim<T>, before: &T) {
        let Aim { mu, scales, .. } = aim;
        let ceiling = mu.clone().max(scales.cost.clone() / T::int(CARRIED));
        *mu = (mu.clone() / before * &scales.cost).min(ceiling);
    }

    pub fn may_fall<T: Real>(
        &self,
        conditions: &Conditions<T>,
        aim: &Aim<T>,
        goal: &Goal<T>,
    ) -> bool {
        let near = (aim.relative_barrier() * T::int(NEAR_PATH)).min(T::ratio(1, NEAR_PATH));
        self.was_long
            && aim.mu > least(conditions, goal) * T::int(2)
            && conditions.distance_from_path() <= near.max(goal.acceptable.clone())
    }

    /// In the end, μ falls superlinearly.
    pub fn lower<T: Real>(&mut self, conditions: &Conditions<T>, aim: &mut Aim<T>, goal: &Goal<T>) {
        let factor = aim.relative_barrier().sqrt().min(T::ratio(1, REDUCTION));
        aim.mu = (factor * &aim.mu).max(least(conditions, goal));
        self.stay = 0;
    }

    /// Hears of each step. If the bounds cut them short again and again, μ is too small.
    pub fn rises_after<T: Real>(&mut self, length: &T, aim: &mut Aim<T>) -> bool {
        self.stay += 1;
        self.was_long = *length > T::ratio(1, SHORT);
        self.jammed = if *length < T::ratio(1, JAMMED) { self.jammed + 1 } else { 0 };
        let rises = self.jammed >= PATIENCE && self.rises < MOST_RISES && aim.mu <= aim.scales.cost;
        if rises {
            aim.mu *= T::int(RISE);
            self.jammed = 0;
            self.rises += 1;
        }
        rises
    }

    pub fn has_stalled(&self) -> bool {
        self.stay >= LONGEST_STAY
    }
}

/// The μ whose gap meets the goal.
fn least<T: Real>(conditions: &Conditions<T>, goal: &Goal<T>) -> T {
    conditions.errors.resolved_cost.clone() * &goal.tolerance / T::int(NEAR_PATH)
}
