//! Newton's method with the primal-dual active set strategy (Hintermüller, Ito and Kunisch).
//!
//! A step fixes some decisions at their bounds. Those that then cross a bound are active
//! next, and those whose multiplier has the wrong sign are released. Without bounds it is the plain
//! method with a line search.
//!
//! Many controls take many such steps. So the set first settles on a [`Surrogate`], which needs no sweeps.

use rkopt_core::vector::add;
use rkopt_core::{Real, Result};

use super::Newton;
use super::barrier::Prediction;
use super::newton::BoundTerms;
use crate::Bound;
use crate::discrete::{Model, Series};
use crate::linear::Surrogate;

/// The method is given up after so many steps in which neither the error nor the changes fell.
const PATIENCE: usize = 3;
/// A surrogate is wrong about more entries than this fraction of its most changes, so fewer are not worth a step.
const SETTLED: usize = 64;

#[derive(PartialEq, Eq)]
pub(super) enum Ending {
    Converged,
    /// The set does not settle.
    Abandoned,
}

#[derive(Clone)]
pub(super) struct ActiveSet<T> {
    /// `None` without bounds.
    active: Option<Series<Option<Bound>>>,
    /// The entries that were fixed after the last step, and so have no multiplier yet.
    is_new: Vec<bool>,
    watchdog: Option<Watchdog<T>>,
}

/// The best that the method has done so far.
#[derive(Clone)]
struct Watchdog<T> {
    fewest_changes: usize,
    least_error: Option<T>,
    idle: usize,
}

impl<T: Real> ActiveSet<T> {
    /// Fixes the entries that start at a bound. So a start that is optimal is never left.
    pub fn at_start(newton: &Newton<T>) -> Self {
        let layout = newton.model.layout;
        let active = newton.model.limits.as_ref().map(|limits| {
            let decisions = &newton.iterate.control;
            let side = |(index, value): (usize, &T)| {
                let (node, j) = decisions.place(index);
                limits.reached(node, j, value)
            };
            Series::from_decisions(layout, decisions.iter().enumerate().map(side).collect())
        });
        Self::new(active)
    }

    /// Fixes the entries that the barrier method was taking to a bound, and puts them there.
    pub fn predicted(newton: &mut Newton<T>, prediction: Prediction) -> Self {
        if let Some(limits) = &newton.model.limits {
            limits.put_on(&prediction.active, &mut newton.iterate.control);
        }
        newton.forget_steps();
        let mut set = Self::new(Some(prediction.active));
        set.watchdog = set.watchdog.filter(|_| !prediction.is_final);
        set
    }

    fn new(active: Option<Series<Option<Bound>>>) -> Self {
        let is_new = active.iter().flat_map(|active| active.iter()).map(Option::is_some).collect();
        let watchdog = Watchdog { fewest_changes: usize::MAX, least_error: None, idle: 0 };
        Self { watchdog: active.is_some().then_some(watchdog), active, is_new }
    }

    pub fn iterate(&mut self, newton: &mut Newton<T>) -> Result<Ending> {
        let model = newton.model;
        let mut crossed = 0;
        let mut is_first = true;
        let shortfalls = newton.shortfalls;
        let mut may_foresee = newton.counter.steps == 0 && has_plain_bounds(model);
        loop {
            let mut residuals = newton.linearise()?;
            let gradient =
                std::mem::take(&mut may_foresee).then(|| residuals.defects.control.clone());
            let released =
                self.release(model, &newton.iterate.control, &mut residuals.defects.control);
            let error = newton.error(&residuals);
            let changes = released + crossed;
            if changes > 0 {
                newton.forget_steps();
            }
            if newton.has_converged(&error) || newton.has_collapsed() {
                return Ok(Ending::Converged);
            }
            if self.watchdog.as_mut().is_some_and(|watchdog| watchdog.gives_up(changes, &error)) {
                return Ok(Ending::Abandoned);
            }
            newton.announce(&error, None)?;
            if let Some(gradient) = gradient {
                let cleared = std::mem::replace(&mut residuals.defects.control, gradient);
                let settle = |surrogate: &Surrogate<T>, origin: &_| {
                    self.clone().settle(model, surrogate, origin)
                };
                if newton.move_by_surrogate(&residuals.defects, settle)? {
                    *self = Self::at_start(newton);
                    continue;
                }
                residuals.defects.control = cleared;
            }

            let is_settled = self.active.is_none() || changes == 0 && !is_first;
            let forcing = match !model.is_expanded() && is_settled {
                true => newton.counter.goal.final_forcing(&error),
                false => newton.counter.goal.forcing(&error),
            };
            let terms = BoundTerms { diagonal: None, active: self.active.as_ref() };
            let step = if self.may_give_up() && changes > 0 {
                // A wrong set can leave the problem without a minimum, and damping would not mend it.
                match newton.direction_if_convex(&residuals.defects, &terms, &forcing)? {
                    Some(step) => step,
                    None => return Ok(Ending::Abandoned),
                }
            } else {
                newton.direction(&residuals.defects, &terms, &forcing, &error)?
            };
            is_first = false;
            crossed = self.fix_crossing(model, &newton.iterate.control, &step.control);
            if crossed > 0 {
                // No merit judges such a step, so it must be a true Newton step.
                let is_true = !newton.is_damped() && newton.shortfalls == shortfalls;
                if self.may_give_up() && !(is_true && newton.is_defined_after(&step)) {
                    return Ok(Ending::Abandoned);
                }
                newton.advance(T::one(), step);
            } else if let Some(length) = newton.search(&step, T::one(), None, &error)? {
                newton.advance(length, step);
            }
        }
    }

    /// The minimum of a surrogate, if the set changes on the way to it, and settles.
    fn settle(
        mut self,
        model: &Model<T>,
        surrogate: &Surrogate<T>,
        origin: &Series<T>,
    ) -> Option<Series<T>> {
        let limits = model.limits.as_ref()?;
        let mut decisions = origin.clone();
        let mut most_changes = 0;
        loop {
            let step =
                surrogate.step(self.active.as_ref()?, &surrogate.gradient(&decisions, origin))?;
            let crossed = self.fix_crossing(model, &decisions, &step);
            add(&mut decisions, &step);
            let mut gradient = surrogate.gradient(&decisions, origin);
            let changes = crossed + self.release(model, &decisions, &mut gradient);
            limits.clip_all(&mut decisions);
            most_changes = changes.max(most_changes);
            if changes * SETTLED <= most_changes {
                return (most_changes > 0).then_some(decisions);
            }
            if self.watchdog.as_mut()?.gives_up(changes, &T::one()) {
                return None;
            }
        }
    }

    fn may_give_up(&self) -> bool {
        self.watchdog.is_some()
    }

    /// Frees the entries that the gradient pulls into the box, and returns their number. Where a
    /// bound takes the gradient up, it is cleared.
    fn release(
        &mut self,
        model: &Model<T>,
        decisions: &Series<T>,
        gradient: &mut Series<T>,
    ) -> usize {
        let (Some(active), Some(limits)) = (&mut self.active, &model.limits) else {
            return 0;
        };
        let mut released = 0;
        for (i, (side, gradient)) in active.iter_mut().zip(gradient.iter_mut()).enumerate() {
            let is_pulled_inside = match side {
                None => continue,
                Some(Bound::Lower) => *gradient < T::zero(),
                Some(Bound::Upper) => *gradient > T::zero(),
            };
            let (node, j) = decisions.place(i);
            if !is_pulled_inside || limits.is_fixed(node, j) {
                gradient.set_zero();
            } else if !self.is_new[i] {
                *side = None;
                released += 1;
            }
        }
        self.is_new.fill(false);
        model.parts.count(released)
    }

    /// Fixes the entries that a step takes beyond a bound, and returns their number.
    fn fix_crossing(&mut self, model: &Model<T>, decisions: &Series<T>, step: &Series<T>) -> usize {
        let (Some(active), Some(limits)) = (&mut self.active, &model.limits) else {
            return 0;
        };
        let mut crossed = 0;
        for (i, (u, change)) in decisions.iter().zip(step.iter()).enumerate() {
            let moved = u.clone() + change;
            let (node, j) = step.place(i);
            let beyond = limits.reached(node, j, &moved);
            if let Some(side) = beyond.filter(|&side| moved != *limits.at(side, node, j)) {
                active[i] = Some(side);
                self.is_new[i] = true;
                crossed += 1;
            }
        }
        model.parts.count(crossed)
    }
}

/// Whether it has bounds on controls that act linearly, and nothing else that a surrogate lacks.
fn has_plain_bounds<T: Real>(model: &Model<T>) -> bool {
    let is_plain = model.layout.q == 0 && model.holds.is_empty() && model.constraints.is_empty();
    is_plain
        && model.limits.is_some()
        && !model.terms.has_controls
        && model.storage.checkpoints.is_none()
}

impl<T: Real> Watchdog<T> {
    fn gives_up(&mut self, changes: usize, error: &T) -> bool {
        if changes == 0 {
            return !error.is_finite();
        }
        let has_fewer_changes = changes.saturating_mul(4) <= self.fewest_changes.saturating_mul(3);
        let has_less_error =
            self.least_error.as_ref().is_none_or(|least| error.clone() * T::int(4) <= *least);
        self.idle = if has_fewer_changes || has_less_error { 0 } else { self.idle + 1 };
        if has_fewer_changes {
            self.fewest_changes = changes;
        }
        if has_less_error {
            self.least_error = Some(error.clone());
        }
        self.idle >= PATIENCE || !error.is_finite()
    }
}
