//! The method of multipliers, for bounds on the states and an exact terminal output (Nocedal and
//! Wright, *Numerical Optimization*, chapter 17).
//!
//! Each round minimises the cost with quadratic penalties, and then shifts their targets by what is
//! still missed. The penalty of the terminal output is the terminal cost itself.

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::{add, difference, larger, relative, scale, zeros};
use rkopt_core::{Error, Real, Result};

use super::newton::{Last, converge};
use super::{Discretisation, Options};
use crate::discrete::{Model, Trajectory};
use crate::optimise::{self, Goal};
use crate::problem::{Parts, Samples};
use crate::solution::Constrained;
use crate::{Bound, Method, Solution};

/// A round should lower the error by this factor. Otherwise its penalty grows by the second.
const PROGRESS: i64 = 8;
const GROWTH: i64 = 10;
/// A round is solved to this fraction of the last error.
const FORCING: i64 = 100;
/// The constraints cannot be met if so many rounds in a row change neither violation nor cost by more
/// than this fraction, although their penalty exceeds the cost.
const FUTILE_ROUNDS: usize = 4;
const UNCHANGED: i64 = 100;
const ROUNDS_PER_BIT: usize = 2;

/// The terminal cost as the problem states it.
struct Stated<T> {
    weight: T,
    target: Vec<T>,
}

/// Where a round has ended.
struct Standing<T> {
    /// The relative errors of the bounds and of the terminal output.
    errors: [T; 2],
    worst: Violation<T>,
    /// Without penalties.
    cost: T,
    penalty: T,
}

struct Violation<T> {
    size: T,
    relative: T,
    /// `None` if it lies on another part.
    constraint: Option<String>,
    time: T,
}

impl<T: Real> Standing<T> {
    fn error(&self) -> T {
        larger(self.errors[0].clone(), self.errors[1].clone())
    }

    fn is_futile_after(&self, earlier: &Self) -> bool {
        let is_alike = |a: &T, b: &T| (a.clone() - b).abs() * T::int(UNCHANGED) <= a.clone().abs();
        is_alike(&self.worst.size, &earlier.worst.size)
            && is_alike(&self.cost, &earlier.cost)
            && self.penalty > self.cost.clone().abs()
    }
}

impl<T: Real> Discretisation<'_, T> {
    /// Leaves the model as it was.
    pub(super) fn meet_constraints(
        &mut self,
        iterate: Trajectory<T>,
        method: Method,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        let exact = self.model.terminal.as_ref().filter(|_| self.model.is_terminal_exact);
        let stated = exact.map(|misfit| Stated {
            weight: misfit.weight.clone(),
            target: misfit.target.at(0).to_vec(),
        });
        let result = self.run_rounds(iterate, stated.as_ref(), method, options);
        if let (Some(misfit), Some(Stated { weight, target })) = (&mut self.model.terminal, stated)
        {
            (misfit.weight, misfit.target) = (weight, Samples(vec![target]));
            self.solver = None;
        }
        if let Some(bounds) = &mut self.model.state_bounds {
            bounds.reset(T::zero(), self.model.layout);
        }
        result
    }

    fn run_rounds(
        &mut self,
        iterate: Trajectory<T>,
        stated: Option<&Stated<T>>,
        method: Method,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        let goal = options.goal(&self.model);
        let mut last = Last::at(iterate);
        let mut earlier: Option<Standing<T>> = None;
        let mut futile = 0;
        let mut sizes = [T::zero(), T::zero()];
        for _ in 0..ROUNDS_PER_BIT * T::precision() as usize {
            let error = earlier.as_ref().map_or_else(T::one, Standing::error).min(T::one());
            let tolerance = (error / T::int(FORCING)).max(goal.tolerance.clone());
            let inner = Goal {
                acceptable: tolerance.clone().max(goal.acceptable.clone()),
                tolerance,
                ..goal.clone()
            };
            let is_accurate = inner.tolerance <= goal.acceptable;
            self.resume(&mut last, inner, options, |newton| {
                newton.insist().and_then(|()| optimise::minimise(newton))
            })?;
            let standing = measure(&self.model, &last.iterate, stated, &mut sizes);

            let is_slow = |index: usize| {
                let error = &standing.errors[index];
                *error > goal.tolerance
                    && earlier.as_ref().is_some_and(|earlier| {
                        error.clone() * T::int(PROGRESS) > earlier.errors[index]
                    })
            };
            let is_slow = [is_slow(0), is_slow(1)];
            if is_accurate
                && standing.error() <= goal.acceptable
                && (is_slow.contains(&true) || standing.error() <= goal.tolerance)
            {
                return self.finish(last, stated, &mut sizes, method, options);
            }
            futile = if earlier.is_some_and(|earlier| standing.is_futile_after(&earlier)) {
                futile + 1
            } else {
                0
            };
            if futile >= FUTILE_ROUNDS && standing.worst.relative > goal.acceptable {
                let Violation { size, constraint, time, .. } = standing.worst;
                return Err(constraint.map_or(Error::FailedElsewhere, |constraint| {
                    Error::Infeasible {
                        constraint,
                        violation: show_rounded(&size),
                        time: show(&time),
                    }
                }));
            }
            let growth = is_slow.map(|is_slow| T::int(if is_slow { GROWTH } else { 1 }));
            self.update_bounds(&last.iterate, &standing, &growth[0]);
            self.update_terminal(&last.iterate, stated, &growth[1]);
            earlier = Some(standing);
        }
        Err(Error::NotConverged {
            method: "the method of multipliers".into(),
            iterations: last.iterations,
            residual: show_rounded(&earlier.map_or_else(T::one, |standing| standing.error())),
            tolerance: show_rounded(&goal.acceptable),
        })
    }

    /// The first penalty makes the first violation cost as much as all else.
    fn update_bounds(&mut self, iterate: &Trajectory<T>, standing: &Standing<T>, growth: &T) {
        let Model { state_bounds: Some(bounds), time, layout, nu, parts, .. } = &mut self.model
        else {
            return;
        };
        if !bounds.weight.is_zero() {
            return bounds.update(&iterate.state.stages, growth);
        }
        let slots = iterate.state.stages.vectors().enumerate().zip(&time.weights);
        let squares =
            parts.sum(slots.map(|((slot, y), weight)| bounds.squares(slot, y) * weight).sum());
        if squares > T::zero() {
            let least = nu.clone().max(T::epsilon()) / time.grid.duration().powi(2);
            bounds.reset((standing.cost.clone().abs() / squares).max(least), *layout);
        }
    }

    fn update_terminal(&mut self, iterate: &Trajectory<T>, stated: Option<&Stated<T>>, growth: &T) {
        let (Some(misfit), Some(stated)) = (&mut self.model.terminal, stated) else { return };
        let mut target = zeros(misfit.dim());
        misfit.shortfall(iterate.state.points.at(self.model.layout.steps), Some(0), &mut target);
        misfit.weight *= growth;
        scale(&mut target, &misfit.weight.clone().recip());
        add(&mut target, &stated.target);
        misfit.target = Samples(vec![target]);
        if !growth.is_one() {
            self.solver = None;
        }
    }

    /// The cost is that of the augmented Lagrangian, whose error is of second order.
    fn finish(
        &mut self,
        mut last: Last<T>,
        stated: Option<&Stated<T>>,
        sizes: &mut [T; 2],
        method: Method,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        let goal = options.goal(&self.model);
        let mut solution = self.resume(&mut last, goal.clone(), options, |newton| {
            converge(newton, method, &goal.acceptable, None)
        })?;
        let model = &self.model;
        let standing = measure(model, &last.iterate, stated, sizes);
        let mut constrained =
            Constrained { violation: standing.worst.size.clone(), ..Constrained::default() };
        if let (Some(misfit), Some(stated)) = (&model.terminal, stated) {
            let shift = difference(misfit.target.at(0), &stated.target);
            solution.cost -= misfit.dot(&shift, &shift) * &misfit.weight / T::int(2);
            let mut shortfall = zeros(misfit.dim());
            misfit.shortfall(
                last.iterate.state.points.at(model.layout.steps),
                Some(0),
                &mut shortfall,
            );
            scale(&mut shortfall, &-T::one());
            constrained.on_end = misfit.weighted(&shortfall);
        }
        if let Some(bounds) = &model.state_bounds {
            for (slot, y) in last.iterate.state.stages.vectors().enumerate() {
                let mut force = zeros(y.len());
                bounds.add_gradient(slot, y, &mut force);
                constrained.on_states.push(force);
            }
        }
        solution.add_constraints(constrained, standing.error());
        last.count_in(&mut solution);
        Ok(solution)
    }
}

/// `sizes` keeps the largest state and terminal output of all rounds.
fn measure<T: Real>(
    model: &Model<T>,
    iterate: &Trajectory<T>,
    stated: Option<&Stated<T>>,
    sizes: &mut [T; 2],
) -> Standing<T> {
    let parts = model.parts;
    let states = &iterate.state.stages;
    let last = iterate.state.points.at(model.layout.steps);
    let end = model.time.grid.end();
    let mut worst =
        Violation { size: T::zero(), relative: T::zero(), constraint: None, time: end.clone() };
    let mut errors = [T::zero(), T::zero()];
    let mut cost = model.terminal_cost(last);
    let mut penalty = T::zero();
    for (slot, y) in states.vectors().enumerate() {
        cost += model.running_cost(slot, y, iterate.control.at(slot));
    }

    if let Some(bounds) = &model.state_bounds {
        sizes[0] = parts.max_norm(states).max(parts.max_norm(&model.initial));
        for (slot, y) in states.vectors().enumerate() {
            cost -= parts.sum(bounds.cost(slot, y)) * &model.time.weights[slot];
            penalty +=
                parts.sum(bounds.squares(slot, y)) * &bounds.weight * &model.time.weights[slot];
            for (j, value) in y.iter().enumerate() {
                let excess = bounds.limits.excess(slot, j, value.clone());
                if excess.clone().abs() > worst.size {
                    let side = if excess > T::zero() { Bound::Upper } else { Bound::Lower };
                    worst.size = excess.abs();
                    worst.constraint = Some(
                        format!("the {side:?} bound on entry {j} of the state").to_lowercase(),
                    );
                    worst.time = model.time.times[slot].clone();
                }
            }
        }
        let largest = parts.largest(worst.size.clone());
        worst.constraint.take_if(|_| !Parts::is_largest(&worst.size, &largest));
        worst.size = largest;
        worst.relative = relative(worst.size.clone(), sizes[0].clone()).min(T::one());
        errors[0] = larger(
            relative(parts.largest(bounds.unrest(states)), sizes[0].clone()).min(T::one()),
            worst.relative.clone(),
        );
    }
    if let (Some(misfit), Some(stated)) = (&model.terminal, stated) {
        let mut output = zeros(misfit.dim());
        misfit.observe(last, &mut output);
        let miss = difference(&output, &stated.target);
        let size = parts.max_norm(&miss);
        sizes[1] =
            larger(parts.max_norm(&output).max(parts.max_norm(&stated.target)), sizes[1].clone());
        errors[1] = relative(size.clone(), sizes[1].clone());
        cost -= misfit.cost(last, 0);
        penalty += misfit.dot(&miss, &miss) * &misfit.weight;
        if errors[1] > worst.relative {
            let entry =
                miss.iter().position(|entry| Parts::is_largest(&entry.clone().abs(), &size));
            let constraint = entry.map(|entry| {
                format!("the terminal target {} of output {entry}", show(&stated.target[entry]))
            });
            worst = Violation { size, relative: errors[1].clone(), constraint, time: end.clone() };
        }
    }
    Standing { errors, worst, cost, penalty }
}
