//! A primal-dual barrier for the bounds on the decisions (Nocedal and Wright, *Numerical Optimization*,
//! chapter 19).
//!
//! The cost gains `−μ Σ log(slack)`, and Newton's method follows the central path while μ falls.

use rkopt_core::vector::{larger, relative};
use rkopt_core::{Real, Result};

use super::Newton;
use super::newton::BoundTerms;
use super::slacks::{Of, Side, Sides, Slacks};
use crate::Bound;
use crate::discrete::{Limits, Series, Trajectory, Typical};
use crate::linear::Defects;

/// After a whole step μ falls by this factor. An entry that is bent keeps this fraction of its slack.
const REDUCTION: i64 = 10;
/// The active set is first tried when the duality gap is this fraction of the cost. Each further try
/// waits for twice as many digits.
const FIRST_GAP: i64 = 10_000;
/// The state equation must hold to this fraction by then.
const NEARLY_FEASIBLE: i64 = 100;
/// No step is solved more accurately than this fraction.
const FINEST_FORCING: i64 = 1000;
/// A step leaves this fraction of each slack and multiplier. Where that leaves less than this fraction
/// of the step, μ rises.
const LEFT_OVER: i64 = 200;
/// The start lies this fraction of the box, or of the entry's size, inside the bounds.
const MARGIN: i64 = 4;

/// Which entries the path is taking to their bounds.
pub(super) struct Prediction {
    pub active: Series<Option<Bound>>,
    /// Whether the path has been followed to the tolerance, so that there is no way back.
    pub is_final: bool,
}

pub(super) struct Barrier<'a, 'p, T: Real> {
    sides: Sides<'a, 'p, T>,
    state: Slacks<T>,
    /// Whether each slack fell faster than its multiplier in the last step (Tapia's indicator).
    is_closing: Vec<bool>,
    /// The entries whose bounds coincide, which have no sides.
    fixed: Series<Option<Bound>>,
    pub mu: T,
    first_gap: T,
    /// The relative gap at which to stop next.
    next_gap: T,
}

impl<'a, 'p, T: Real> Barrier<'a, 'p, T> {
    /// Moves the decisions inside their bounds, and starts with a gap as large as the first step's gain.
    pub fn start(newton: &mut Newton<'a, 'p, T>, limits: &Limits<T>) -> Self {
        let model = newton.model;
        let layout = model.layout;
        let usable = |size: &T| size.is_finite() && *size > T::zero();
        let [of_controls, gain] =
            newton.first_step.clone().map_or([None, None], |sizes| sizes.map(Some));
        let gaps = gain.into_iter().chain([newton.cost().abs()]).filter(usable);
        let first_gap = gaps.reduce(T::min).unwrap_or_else(T::one);

        // Each parameter has as much weight as all controls.
        let lumped = &model.actuator.lumped;
        let extent = Some(lumped.iter().cloned().sum::<T>() * model.time.grid.duration())
            .filter(usable)
            .unwrap_or_else(T::one);
        let mut sides = Sides::new(model);
        for slot in 0..layout.slots() {
            sides.add(Of::Decision, slot, 0..layout.m, |j, bound| bound.map(|_| lumped[j].clone()));
        }
        sides.add(Of::Decision, layout.end(), 0..layout.q, |j, bound| {
            bound.map(|_| extent.clone() * &model.parameters.shares[j])
        });

        let typical = Typical::of(model, &newton.iterate);
        let margin = |side: &Side<T>| {
            let size = if side.node() < layout.end() {
                of_controls.as_ref()
            } else {
                typical.variables.get(layout.n + layout.m + side.entry())
            };
            let [lower, upper] = limits.both(side.node(), side.entry());
            size.cloned().filter(usable).unwrap_or_else(T::one).min(upper.clone() - lower)
                / T::int(MARGIN)
        };
        let decisions = &mut newton.iterate.control;
        for side in sides
            .list
            .iter()
            .filter(|side| sides.margin(side, decisions) < margin(side))
            .collect::<Vec<_>>()
        {
            *side.pick_mut(decisions) = side.inwards(margin(side)) + sides.limit(side);
        }
        let slacks =
            sides.list.iter().map(|side| sides.margin(side, decisions).max(margin(side))).collect();
        let places = (0..decisions.len()).map(|index| decisions.place(index));
        let fixed =
            places.map(|(node, j)| limits.is_fixed(node, j).then_some(Bound::Lower)).collect();
        let mu = first_gap.clone() / sides.integral(|_, _| T::one());
        Self {
            state: sides.centred(slacks, &mu),
            is_closing: vec![false; sides.list.len()],
            fixed: Series::from_decisions(layout, fixed),
            next_gap: T::ratio(1, FIRST_GAP),
            sides,
            mu,
            first_gap,
        }
    }

    /// Takes Newton steps for falling μ, until the active set is worth another try.
    pub fn follow_path(&mut self, newton: &mut Newton<T>) -> Result<Prediction> {
        let layout = newton.model.layout;
        loop {
            let mut residuals = newton.linearise()?;
            let cost = newton.cost().abs() + self.first_gap.clone() * T::epsilon().sqrt();
            let gap = relative(self.gap(), cost);
            let typical = Typical::of(newton.model, &newton.iterate).variables;
            // A side's slack and its force, relative to the size of its entry and of that entry's law.
            let sizes = |index: usize, side: &Side<T>| {
                let (first, force) = match side.node() < layout.end() {
                    true => (layout.n, &residuals.force),
                    false => (layout.n + layout.m, &residuals.parameter_forces[side.entry()]),
                };
                let slack = relative(
                    self.state.slacks[index].clone(),
                    typical[first + side.entry()].clone(),
                );
                [slack, relative(self.state.multipliers[index].clone(), force.clone())]
            };
            // How far the slack or the force of any side is from vanishing.
            let undecided = self.sides.largest(|index, side| {
                let [slack, force] = sizes(index, side);
                slack.min(force)
            });
            let decided = newton.counter.goal.tolerance.clone().min(T::epsilon().sqrt());
            if undecided.clone() * T::int(4) <= decided {
                let active = self.active(|index, side| sizes(index, side).is_sorted());
                return Ok(Prediction { active, is_final: true });
            }
            let active = self.active(|index, _| self.is_closing[index]);
            let is_near =
                gap <= self.next_gap && residuals.infeasibility <= T::ratio(1, NEARLY_FEASIBLE);
            if is_near || newton.has_collapsed() {
                self.next_gap = gap.powi(2);
                return Ok(Prediction { active, is_final: false });
            }
            let gradient = &mut residuals.defects.control;
            self.sides.add_forces(Of::Decision, gradient, |index, _| {
                self.state.multipliers[index].clone()
            });
            gradient
                .iter_mut()
                .zip(self.fixed.iter())
                .filter(|(_, side)| side.is_some())
                .for_each(|(slope, _)| slope.set_zero());
            let error = larger(newton.error(&residuals), undecided.min(T::one()));
            newton.announce(&error, Some(&active))?;
            let forcing = newton.counter.goal.forcing(&gap.sqrt().max(T::ratio(1, FINEST_FORCING)));
            self.step(newton, residuals.defects, &forcing, &error)?;
        }
    }

    /// `−Σ log(slack)` after a part of a step of the decisions.
    pub fn value(&self, length: &T, step: &Series<T>) -> T {
        let slack = |index: usize, side: &Side<T>| {
            side.inwards(side.pick(step).clone()) * length + &self.state.slacks[index]
        };
        -self.sides.integral(|index, side| slack(index, side).ln())
    }

    /// Its derivative at length 0.
    pub fn slope(&self, step: &Series<T>) -> T {
        -self.sides.integral(|index, _| self.slack_change(index, step))
    }

    /// The duality gap, which bounds what a convex cost can still fall.
    fn gap(&self) -> T {
        self.sides.integral(|index, side| {
            self.state.slacks[index].clone() * &self.state.multipliers[index] / &side.density
        })
    }

    /// The fixed entries, and those of the chosen sides.
    fn active(&self, is_chosen: impl Fn(usize, &Side<T>) -> bool) -> Series<Option<Bound>> {
        let mut active = self.fixed.clone();
        for (_, side) in self.sides.inequalities().filter(|(index, side)| is_chosen(*index, side)) {
            *side.pick_mut(&mut active) = side.bound;
        }
        active
    }

    /// The relative change of a slack in a step of the decisions.
    fn slack_change(&self, index: usize, step: &Series<T>) -> T {
        let side = &self.sides.list[index];
        side.inwards(side.pick(step).clone()) / &self.state.slacks[index]
    }

    /// That of its multiplier, by Newton's method for `s z = μ d`.
    fn multiplier_change(&self, index: usize, step: &Series<T>) -> T {
        let product = self.state.slacks[index].clone() * &self.state.multipliers[index];
        self.mu.clone() * &self.sides.list[index].density / product
            - T::one()
            - self.slack_change(index, step)
    }

    /// One Newton step towards the path. The defects hold the present multipliers.
    fn step(
        &mut self,
        newton: &mut Newton<T>,
        mut defects: Defects<T>,
        forcing: &T,
        error: &T,
    ) -> Result<()> {
        let Slacks { slacks, multipliers } = &self.state;
        let lack = |index: usize, side: &Side<T>| {
            self.mu.clone() * &side.density / &slacks[index] - &multipliers[index]
        };
        self.sides.add_forces(Of::Decision, &mut defects.control, lack);
        let mut diagonal = Series::decisions(newton.model.layout);
        self.sides.scatter(Of::Decision, &mut diagonal, |index, _| {
            multipliers[index].clone() / &slacks[index]
        });
        let terms = BoundTerms { diagonal: Some(&diagonal), active: Some(&self.fixed) };
        let mut step = newton.direction(&defects, &terms, forcing, error)?;
        let straight = step.control.clone();
        let reach = T::one() - T::ratio(1, LEFT_OVER);
        let longest = self.sides.longest(&reach, |index, _| self.slack_change(index, &straight));
        let length = match self.bend(newton, &mut step, &longest) {
            Some(length) => Some(length),
            None => newton.search(&step, longest.clone(), Some(self), error)?,
        };
        let Some(length) = length else { return Ok(()) };
        let dual_length =
            self.sides.longest(&reach, |index, _| self.multiplier_change(index, &straight));
        for index in 0..self.sides.list.len() {
            let [of_slack, taken] =
                [&straight, &step.control].map(|step| self.slack_change(index, step));
            let of_multiplier = self.multiplier_change(index, &straight);
            self.is_closing[index] = of_slack < of_multiplier && of_slack < T::ratio(-1, 4);
            self.state.multipliers[index] *= of_multiplier * &dual_length + T::one();
            self.state.slacks[index] *= taken * &length + T::one();
        }
        newton.advance(length.clone(), step);

        let mean_gap = self.gap() / self.sides.integral(|_, _| T::one());
        let blocked = (longest.max(length.clone()) * T::int(LEFT_OVER)).recip();
        if blocked > T::one() {
            // The iterate is too near the bounds for what its defects still demand.
            self.mu = mean_gap * blocked.min(T::int(LEFT_OVER)) * T::int(REDUCTION);
            self.state = self.sides.centred(std::mem::take(&mut self.state.slacks), &self.mu);
        } else {
            // The shorter the step had to be, the closer the next stays to the present gap.
            let centring = (T::one() - length.min(dual_length)).powi(2);
            self.mu = mean_gap * centring.max(T::ratio(1, REDUCTION));
        }
        Ok(())
    }

    /// Among many controls, a few that hardly matter would block the whole step. So this shortens
    /// only those, and returns the length that the merit then accepts, if that is well beyond
    /// `longest`. Otherwise the step stays straight.
    fn bend(&self, newton: &mut Newton<T>, step: &mut Trajectory<T>, longest: &T) -> Option<T> {
        let straight = step.control.clone();
        let lengths = super::line_search::halves(T::one()).take(4);
        for length in lengths.filter(|length| *length > longest.clone() * T::ratio(5, 4)) {
            let allowed = (T::ratio(1, REDUCTION) - T::one()) / &length;
            step.control.clone_from(&straight);
            for (index, side) in self
                .sides
                .inequalities()
                .filter(|(index, _)| self.slack_change(*index, &straight) < allowed)
            {
                *side.pick_mut(&mut step.control) =
                    side.inwards(allowed.clone() * &self.state.slacks[index]);
            }
            if newton.accepts(step, &length, self) {
                return Some(length);
            }
        }
        step.control = straight;
        None
    }
}
