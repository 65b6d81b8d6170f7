//! One attempt to follow the central path, step by step.

use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};

use super::barrier::Barrier;
use super::conditions::Conditions;
use super::filter::Filter;
use super::merit::{Aim, Target};
use super::step::Stepper;
use super::{Iterate, Scales, Start, Stationary, restoration, start};
use crate::discrete::Trajectory;
use crate::optimise::slacks::{Of, Side, Sides, Slacks};
use crate::optimise::{Counter, Goal, Guess};

/// Below this fraction of the scales, a violation is not what makes a step fail.
const NEARLY_FEASIBLE: i64 = 100_000;
/// An unknown that has grown by `2^DIVERGED_BITS` has no limit.
const DIVERGED_BITS: i32 = 50;

pub(super) struct PathFollower<'a, T: Real> {
    sides: &'a Sides<'a, 'a, T>,
    pub iterate: Iterate<T>,
    aim: Aim<T>,
    barrier: Barrier,
    conditions: Conditions<'a, T>,
    stepper: Stepper<'a, T>,
    filter: Filter<T>,
    first_scales: Scales<T>,
}

impl<'a, T: Real> PathFollower<'a, T> {
    pub fn new(
        sides: &'a Sides<'a, 'a, T>,
        guess: &Guess<T>,
        start: Start,
        counter: &mut Counter<T>,
    ) -> Result<Self> {
        let mut conditions = Conditions::new(sides);
        let (iterate, scales) = start::first(&mut conditions, guess, start)?;
        let aim = Aim {
            target: Target::Cost,
            mu: Barrier::first(&scales) * start.nearness::<T>(),
            scales,
        };
        let mut path = Self::at(conditions, iterate.started(sides, &aim), aim)?;
        if start == Start::SeekingFeasibility
            && path.aim.standing(sides, &path.iterate).violation > T::ratio(1, NEARLY_FEASIBLE)
        {
            path.restore(counter)?;
        } else {
            path.estimate_multipliers()?;
        }
        if start == Start::Plain
            && path.stepper.is_stuck(&path.conditions, &path.iterate, &path.aim)
        {
            return Self::new(sides, guess, Start::Disturbed(1), counter);
        }
        Ok(path)
    }

    /// Resumes from the solution of some other problem. A side that changes its role needs both its slack and its multiplier
    /// to be as large as the defects, so μ is their square.
    pub fn rejoin(sides: &'a Sides<'a, 'a, T>, trajectory: Trajectory<T>) -> Result<Self> {
        let least = T::epsilon().sqrt();
        let path = Self::resume(sides, trajectory.clone(), &least)?;
        let distance = path.conditions.infeasibility(&path.iterate, &path.aim).powi(2);
        if distance <= least {
            return Ok(path);
        }
        Self::resume(sides, trajectory, &distance.min(Start::Near.nearness()))
    }

    /// Keeps the adjoint and the multipliers of a trajectory, and starts where the path is a relative
    /// `distance` from its end. Each side moves onto the path by as little as its scale allows.
    pub fn resume(
        sides: &'a Sides<'a, 'a, T>,
        trajectory: Trajectory<T>,
        distance: &T,
    ) -> Result<Self> {
        let model = sides.model;
        let mut conditions = Conditions::new(sides);
        let iterate = Iterate::at(sides, trajectory);
        conditions.expand(&iterate, Target::Cost)?;
        let scales =
            Scales::first(&conditions, &iterate, start::first_sizes(&conditions, &iterate));
        let mu = iterate
            .values
            .cost()
            .abs()
            .min(scales.cost.clone())
            .max(T::epsilon().cbrt() * &scales.cost)
            * distance;
        let aim = Aim { target: Target::Cost, mu, scales };
        let mut trajectory = iterate.trajectory;
        let mut pushes = conditions.defects.control.clone();
        model.hold(&mut pushes);
        let rows = trajectory.multipliers.take().unwrap_or_else(|| model.constraints.zeros());
        let force = |side: &Side<T>| match side.of {
            Of::Decision => side.inwards(side.pick(&pushes).clone()),
            Of::Row => -side.inwards(side.pick(&rows).clone()),
        };
        let mut slacks = vec![T::zero(); sides.list.len()];
        for (index, side) in sides.inequalities() {
            let margin = iterate.margins[index].clone()
                - force(side).max(T::zero()) / aim.weight(index, side);
            slacks[index] = aim.smoothed(index, side, margin);
            let [lower, upper] = sides.limits(side.of).both(side.node(), side.entry());
            let wanted = slacks[index].clone().min((upper.clone() - lower) / T::int(2));
            if side.of == Of::Decision && wanted > iterate.margins[index] {
                *side.pick_mut(&mut trajectory.control) = side.inwards(wanted) + sides.limit(side);
            }
        }
        model.hold(&mut trajectory.control);
        let iterate = Iterate::at(sides, trajectory);
        for (index, _) in sides
            .inequalities()
            .filter(|(index, side)| side.of == Of::Decision && iterate.margins[*index] > T::zero())
        {
            slacks[index].assign(&iterate.margins[index]);
        }
        let Slacks { slacks, mut multipliers } = sides.centred(slacks, &aim.mu);
        for (multiplier, side) in
            multipliers.iter_mut().zip(&sides.list).filter(|(_, side)| side.is_equation())
        {
            *multiplier = force(side);
        }
        Self::at(conditions, iterate.with_bounds(sides, Slacks { slacks, multipliers }), aim)
    }

    fn at(conditions: Conditions<'a, T>, iterate: Iterate<T>, aim: Aim<T>) -> Result<Self> {
        let sides = conditions.sides;
        Ok(Self {
            barrier: Barrier::default(),
            stepper: Stepper::new(sides, &aim)?,
            filter: Filter::new(&aim.standing(sides, &iterate)),
            first_scales: aim.scales.clone(),
            sides,
            conditions,
            iterate,
            aim,
        })
    }

    /// Evaluates the conditions, and returns their error. An iterate is judged by its own scales
    /// before it can pass.
    pub fn examine(&mut self, goal: &Goal<T>) -> Result<T> {
        self.conditions.update(&self.iterate, &self.aim)?;
        if self.aim.scales.is_outgrown(self.sides.model, &self.iterate)
            || self.conditions.error() <= goal.acceptable
        {
            self.rescale();
        }
        Ok(self.conditions.error())
    }

    /// Takes one step from the iterate that was last examined.
    pub fn advance(&mut self, counter: &mut Counter<T>) -> Result<()> {
        counter.steps += 1;
        self.require_bounded(counter)?;
        if self.barrier.may_fall(&self.conditions, &self.aim, &counter.goal) {
            self.rescale();
            self.barrier.lower(&self.conditions, &mut self.aim, &counter.goal);
        }
        let step = self.stepper.step(&self.conditions, &self.iterate, &self.aim)?;
        let next = step.and_then(|step| {
            self.filter.search(&self.stepper, &self.conditions, &self.iterate, step, &self.aim)
        });
        let Some((next, length)) = next else { return self.recover(counter) };
        self.iterate = next;
        self.stepper.note_length(&length);
        if self.barrier.rises_after(&length, &mut self.aim) {
            self.filter.clear();
        }
        Ok(())
    }

    pub fn has_stalled(&self) -> bool {
        self.barrier.has_stalled()
    }

    /// The result, for the least error that was examined.
    pub fn finish(mut self, error: T) -> Stationary<T> {
        let is_saddle = self.stepper.is_at_saddle(&self.conditions, &self.iterate, &self.aim);
        Stationary {
            typical: self.aim.scales.typical(self.sides.model, &self.iterate),
            error,
            is_saddle,
        }
    }

    fn rescale(&mut self) {
        let before = self.aim.scales.cost.clone();
        self.aim.scales.follow(&self.conditions, &self.iterate, &self.first_scales);
        Barrier::rescale(&mut self.aim, &before);
        self.conditions.measure(&self.iterate, &self.aim);
        self.filter.clear();
    }

    /// Gives the equations the multipliers that best balance the gradient of the cost. They matter only
    /// to the Hessians of terms.
    fn estimate_multipliers(&mut self) -> Result<()> {
        if self.sides.model.terms.is_empty() {
            return Ok(());
        }
        self.conditions.update(&self.iterate, &self.aim)?;
        if let Some(step) =
            self.stepper.balancing_step(&self.conditions, &self.iterate, &self.aim)?
        {
            self.iterate.take_multipliers(self.sides, step, &self.aim);
        }
        Ok(())
    }

    /// After a failed line search, damps the steps or restores feasibility, whichever is more likely
    /// to help.
    fn recover(&mut self, counter: &mut Counter<T>) -> Result<()> {
        let infeasibility = &self.conditions.errors.infeasibility;
        if *infeasibility <= T::ratio(1, NEARLY_FEASIBLE) && self.stepper.shorten_steps() {
            self.filter.clear();
            return Ok(());
        }
        if *infeasibility <= counter.goal.acceptable {
            return Err(counter.line_search_failure(&self.conditions.error()));
        }
        self.filter.forbid(&self.aim.standing(self.sides, &self.iterate));
        self.restore(counter)
    }

    fn restore(&mut self, counter: &mut Counter<T>) -> Result<()> {
        self.iterate =
            restoration::restore(self.sides, &self.iterate, &self.aim, &self.filter, counter)?;
        self.stepper = Stepper::new(self.sides, &self.aim)?;
        self.estimate_multipliers()
    }

    fn require_bounded(&self, counter: &Counter<T>) -> Result<()> {
        let Self { aim, first_scales, .. } = self;
        let limit = T::int(2).powi(DIVERGED_BITS);
        let mut sizes = aim.scales.variables.iter().zip(&first_scales.variables);
        // A first size may be mere rounding.
        let Some(variable) =
            sizes.rposition(|(size, first)| *size > first.clone().max(T::one()) * &limit)
        else {
            return Ok(());
        };
        let unknown = self.sides.model.name_of(variable);
        let size = show_rounded(&aim.scales.variables[variable]);
        let cost = self.iterate.values.cost();
        if cost < -first_scales.cost.clone() {
            return Err(Error::Unbounded { unknown, size, cost: show_rounded(&cost) });
        }
        let cause = format!("{unknown} grew to {size}, so the cost may have no minimum, and ");
        Err(counter.failure(&cause, &self.conditions.error()))
    }
}
