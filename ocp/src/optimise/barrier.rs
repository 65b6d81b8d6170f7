//! A primal-dual interior point method for the bounds (Nocedal and Wright, *Numerical Optimization*,
//! chapter 19).
//!
//! The cost gains `−μ Σ τₖ bᵢ rⱼ log(slack)`, where r is the lumped norm of the control, so that μ
//! means the same on every grid and mesh. Each bound has a multiplier z, with `slack · z = μ` on the
//! central path.

use rkopt_core::vector::{larger, relative};
use rkopt_core::{Real, Result};

use super::Newton;
use super::line_search::Penalty;
use super::newton::BoundTerms;
use crate::Bound;
use crate::discrete::{Limits, Model, Series};

/// The start lies this fraction of the box, or of the control's size, inside the bounds.
const MARGIN: i64 = 4;
/// A step leaves at least this fraction of each slack and multiplier.
const LEFT_OVER: i64 = 200;
/// After a whole step μ falls by this factor.
const REDUCTION: i64 = 10;
/// The active set is first tried when the duality gap is this fraction of the cost,
const FIRST_GAP: i64 = 10_000;
/// and again each time that it has fallen by this factor.
const NEXT_GAP: i64 = 100;
/// The equations must hold to this fraction by then.
const NEARLY_FEASIBLE: i64 = 100;

/// One finite bound of one entry of the control.
struct Constraint<T> {
    /// The place of the entry among all stage controls.
    index: usize,
    side: Bound,
    multiplier: T,
    /// Whether the slack fell faster than the multiplier in the last step (Tapia's indicator).
    is_closing: bool,
}

pub(super) struct Barrier<'a, 'p, T: Real> {
    model: &'a Model<'p, T>,
    limits: &'a Limits<T>,
    constraints: Vec<Constraint<T>>,
    /// The entries whose bounds coincide.
    fixed: Series<Option<Bound>>,
    /// Where the entries are heading.
    destinations: Series<Option<Bound>>,
    mu: T,
    /// The sum of the weights of all constraints. The duality gap is μ times this.
    measure: T,
    /// The gap at the start.
    first_gap: T,
    /// The relative gap at which to stop next.
    next_gap: T,
}

impl<'a, 'p, T: Real> Barrier<'a, 'p, T> {
    /// Moves the control inside its bounds, and starts with a gap as large as the first step's gain.
    pub fn start(newton: &mut Newton<'a, 'p, T>, limits: &'a Limits<T>) -> Self {
        let model = newton.model;
        let layout = model.layout;
        let usable = |size: T| Some(size).filter(|size| size.is_finite() && *size > T::zero());
        let size =
            newton.scales.clone().and_then(|scales| usable(scales.control)).unwrap_or_else(T::one);
        let gain = newton.scales.clone().and_then(|scales| usable(scales.cost));
        let first_gap = gain
            .into_iter()
            .chain(usable(newton.cost().abs()))
            .reduce(T::min)
            .unwrap_or_else(T::one);

        let mut fixed = Series::filled(layout, layout.m, None);
        let mut constraints = Vec::new();
        for (index, u) in newton.iterate.control.iter_mut().enumerate() {
            let (slot, j) = (index / layout.m, index % layout.m);
            if limits.is_fixed(slot, j) {
                fixed[index] = Some(Bound::Lower);
                continue;
            }
            let [lower, upper] = [Bound::Lower, Bound::Upper].map(|side| limits.at(side, slot, j));
            let width = upper.clone() - lower;
            let margin = if width.is_finite() { width.min(size.clone()) } else { size.clone() }
                / T::int(MARGIN);
            for (side, bound) in [(Bound::Lower, lower), (Bound::Upper, upper)] {
                if bound.is_finite() {
                    *u = match side {
                        Bound::Lower => u.clone().max(bound.clone() + &margin),
                        Bound::Upper => u.clone().min(bound.clone() - &margin),
                    };
                    constraints.push(Constraint {
                        index,
                        side,
                        multiplier: T::zero(),
                        is_closing: false,
                    });
                }
            }
        }
        let mut barrier = Self {
            model,
            limits,
            constraints,
            destinations: fixed.clone(),
            fixed,
            mu: T::zero(),
            measure: T::zero(),
            first_gap,
            next_gap: T::ratio(1, FIRST_GAP),
        };
        barrier.measure = barrier.integral(|_| T::one());
        barrier.mu = barrier.first_gap.clone() / &barrier.measure;
        for c in 0..barrier.constraints.len() {
            let slack = barrier.slack(&barrier.constraints[c], &newton.iterate.control);
            barrier.constraints[c].multiplier = barrier.mu.clone() / slack;
        }
        barrier
    }

    /// Takes Newton steps for falling μ, until the active set is worth another try.
    pub fn follow_path(&mut self, newton: &mut Newton<T>) -> Result<()> {
        loop {
            let mut residuals = newton.linearise()?;
            let gradient = residuals.defects.control.clone();
            self.add_forces(&mut residuals.defects.control, |constraint| {
                constraint.multiplier.clone()
            });
            let error = residuals.error(self.model);
            let cost = newton.cost().abs() + self.first_gap.clone() * T::epsilon().sqrt();
            let gap = relative(self.mean_gap(&newton.iterate.control) * &self.measure, cost);
            if std::env::var("TRACE").is_ok() {
                eprint!("IP gap {:.2e} cost {:.8e} ", gap.to_f64(), newton.cost().to_f64());
            }
            if gap <= self.next_gap && error <= T::ratio(1, NEARLY_FEASIBLE) {
                self.next_gap = gap / T::int(NEXT_GAP);
                self.note_destinations();
                return Ok(());
            }
            let error = larger(error, gap.min(T::one()));
            newton.announce(&error)?;

            let control = &newton.iterate.control;
            residuals.defects.control = gradient;
            self.add_forces(&mut residuals.defects.control, |constraint| {
                self.mu.clone() / self.slack(constraint, control)
            });
            let diagonal = self.diagonal(control);
            let terms = BoundTerms { barrier: Some(&diagonal), held: Some(&self.fixed) };
            let step = newton.direction(
                &residuals.defects,
                &terms,
                &newton.goal.forcing(&T::one()),
                &error,
            )?;
            let longest = self.longest_step(&newton.iterate.control, &step.control);
            let Some(length) = newton.search(&step, longest, Some(self), &error)? else { continue };
            let dual_length = self.move_multipliers(&newton.iterate.control, &step.control);
            newton.advance(length.clone(), step);
            self.lower_mu(&newton.iterate.control, length.min(dual_length));
        }
    }

    /// The bound that an entry is heading for.
    pub fn destination(&self, slot: usize, component: usize) -> Option<Bound> {
        self.destinations.at(slot)[component]
    }

    /// Whether a smaller gap would be lost in rounding.
    pub fn is_exhausted(&self) -> bool {
        self.next_gap < T::epsilon()
    }

    fn note_destinations(&mut self) {
        self.destinations = self.fixed.clone();
        for constraint in self.constraints.iter().filter(|constraint| constraint.is_closing) {
            self.destinations[constraint.index] = Some(constraint.side);
        }
    }

    /// The distance from the bound, which rounding must not take to 0.
    fn slack(&self, constraint: &Constraint<T>, control: &[T]) -> T {
        let m = self.model.layout.m;
        let bound = self.limits.at(constraint.side, constraint.index / m, constraint.index % m);
        let slack = constraint.inwards(control[constraint.index].clone() - bound);
        slack.max(bound.abs() * T::epsilon())
    }

    fn lumped(&self, constraint: &Constraint<T>) -> &T {
        &self.model.actuator.lumped[constraint.index % self.model.layout.m]
    }

    /// `Σ τₖ bᵢ rⱼ value` over the constraints.
    fn integral(&self, value: impl Fn(&Constraint<T>) -> T) -> T {
        let weight = |c: &Constraint<T>| &self.model.time.weights[c.index / self.model.layout.m];
        self.model.sum(self.constraints.iter().map(|c| value(c) * self.lumped(c) * weight(c)).sum())
    }

    fn mean_gap(&self, control: &[T]) -> T {
        relative(self.integral(|c| self.slack(c, control) * &c.multiplier), self.measure.clone())
    }

    /// Adds to a gradient the forces by which the bounds push inwards.
    fn add_forces(&self, gradient: &mut [T], force: impl Fn(&Constraint<T>) -> T) {
        for constraint in &self.constraints {
            gradient[constraint.index] -=
                constraint.inwards(force(constraint) * self.lumped(constraint));
        }
        for (gradient, _) in
            gradient.iter_mut().zip(self.fixed.iter()).filter(|(_, fixed)| fixed.is_some())
        {
            gradient.set_zero();
        }
    }

    /// `r z / slack`, which the elimination of the multipliers adds to the Hessian.
    fn diagonal(&self, control: &[T]) -> Series<T> {
        let mut diagonal = Series::at_stages(self.model.layout, self.model.layout.m);
        for c in &self.constraints {
            diagonal[c.index] += c.multiplier.clone() * self.lumped(c) / self.slack(c, control);
        }
        diagonal
    }

    fn longest_step(&self, control: &[T], step: &[T]) -> T {
        self.length_for(|c| c.inwards(step[c.index].clone()) / self.slack(c, control))
    }

    /// The longest step, up to 1, that keeps positive some values with these relative changes.
    fn length_for(&self, change: impl Fn(&Constraint<T>) -> T) -> T {
        let fastest = self.constraints.iter().map(|c| -change(c)).fold(T::zero(), T::max);
        let allowed = T::one() - T::ratio(1, LEFT_OVER);
        allowed.clone() / self.model.largest(fastest).max(allowed)
    }

    /// Takes Newton's step for `slack · z = μ` as far as it can go, and returns that length.
    fn move_multipliers(&mut self, control: &[T], step: &[T]) -> T {
        let of_slack =
            |c: &Constraint<T>| c.inwards(step[c.index].clone()) / self.slack(c, control);
        let of_multiplier = |c: &Constraint<T>| {
            self.mu.clone() / (self.slack(c, control) * &c.multiplier) - T::one() - of_slack(c)
        };
        let length = self.length_for(of_multiplier);
        let changes: Vec<[T; 2]> =
            self.constraints.iter().map(|c| [of_slack(c), of_multiplier(c)]).collect();
        for (constraint, [of_slack, of_multiplier]) in self.constraints.iter_mut().zip(changes) {
            constraint.is_closing = of_slack < of_multiplier && of_slack < T::ratio(-1, 4);
            constraint.multiplier *= of_multiplier * &length + T::one();
        }
        length
    }

    /// The shorter the last step had to be, the closer the next stays to the present gap.
    fn lower_mu(&mut self, control: &[T], length: T) {
        let centring = (T::one() - length).powi(2).max(T::ratio(1, REDUCTION));
        self.mu = self.mean_gap(control) * centring;
    }
}

impl<T: Real> Constraint<T> {
    /// A change of the control as a change of the slack.
    fn inwards(&self, change: T) -> T {
        if self.side == Bound::Lower { change } else { -change }
    }
}

impl<T: Real> Penalty<T> for Barrier<'_, '_, T> {
    fn weight(&self) -> T {
        self.mu.clone()
    }

    fn value(&self, control: &Series<T>, length: &T, step: &Series<T>) -> T {
        -self
            .integral(|c| (c.inwards(step[c.index].clone()) * length + self.slack(c, control)).ln())
    }

    fn slope(&self, control: &Series<T>, step: &Series<T>) -> T {
        -self.integral(|c| c.inwards(step[c.index].clone()) / self.slack(c, control))
    }
}
