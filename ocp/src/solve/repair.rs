//! What is done about a result that fails the check against the continuous problem.

use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};

use super::guess::interpolated;
use super::{Discretisation, Options};
use crate::discrete::{Evaluation, Kind};
use crate::problem::{Reach, unbounded};
use crate::solution::{Check, Flaw};
use crate::{Bound, Solution, verify};

/// A grid with at least so many steps, and twice those given, tells an artefact from a coarse result.
const DECISIVE_STEPS: usize = 64;

/// In a refinement, the next grid sees to a result that may be merely coarse.
pub(super) fn calls_for_restart<T: Real>(solution: &Solution<T>, options: &Options<T>) -> bool {
    solution.check.as_ref().is_some_and(if options.is_round {
        Check::is_artefact
    } else {
        Check::is_gross
    })
}

impl<T: Real> Discretisation<'_, T> {
    /// Gives a solution its check, if that is called for.
    pub(super) fn checked(
        &mut self,
        mut solution: Solution<T>,
        options: &Options<T>,
    ) -> Result<Solution<T>> {
        let model = &self.model;
        let is_wanted = options.verifies && (options.is_simulation || verify::is_called_for(model));
        if !is_wanted || model.storage.checkpoints.is_some() {
            return Ok(solution);
        }
        // The halves have factors of their own.
        self.solver.take_if(|_| model.storage.limit.is_some());
        match verify::check(model, &solution, self.is_retargeted) {
            Ok(check) => solution.check = Some(check),
            Err(failure) if model.parts.is_distributed() => return Err(failure),
            Err(failure) => solution.add_warning(format!(
                "the result could not be checked between its stages: {failure}"
            )),
        }
        Ok(solution)
    }

    /// Bounds the state that has passed 0 at a pole. Returns whether there is one that had no such bound.
    pub(super) fn bar_pole(&mut self, solution: &Solution<T>) -> bool {
        let pole = solution.check.as_ref().and_then(|check| check.pole.as_ref());
        let constraints = &mut self.model.constraints;
        let width = constraints.width();
        let is_open = |&(state, side): &(usize, Bound)| {
            let bound = constraints.limits.at(side, 0, state);
            if side == Bound::Lower { *bound < T::zero() } else { *bound > T::zero() }
        };
        let Some((state, side)) = pole.and_then(|pole| pole.state).filter(is_open) else {
            return false;
        };
        self.stated_limits.get_or_insert_with(|| constraints.limits.clone());
        constraints.limits.replace(side, [state, width], &T::zero());
        true
    }

    /// The solution itself, a better one, or an error if it is an artefact.
    pub(super) fn repaired(
        &mut self,
        mut solution: Solution<T>,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        let Some(check) =
            solution.check.as_ref().filter(|check| check.is_gross() && !options.is_round)
        else {
            return Ok(solution);
        };
        let artefact = check.to_error();
        if check.pole.is_some() {
            return Err(self.reject(solution, artefact));
        }
        // A problem without terms is convex, and so has no other solution.
        if self.is_retargeted || options.is_simulation || self.model.terms.is_empty() {
            return Ok(solution);
        }
        let finer = match self.on_finer_grid(&solution, options) {
            Ok(finer) => finer,
            Err(failure @ Error::Cancelled { .. }) => return Err(failure),
            Err(Error::OutOfMemory { .. }) => return Ok(solution),
            _ => return Err(self.reject(solution, artefact)),
        };
        let distance = |other: &Solution<T>| (other.cost().clone() - finer.cost()).abs();
        if distance(&solution) > verify::cost_scale(&finer) * Flaw::<T>::gross() {
            if finer.is_suspect() {
                return Err(self.reject(solution, artefact));
            }
            self.guess = interpolated(&self.model, &finer, true);
            match self.around_kinks(options) {
                Ok(other) if !other.is_suspect() => return Ok(other),
                Ok(other) if distance(&other) < distance(&solution) => solution = other,
                Err(failure @ Error::Cancelled { .. }) => return Err(failure),
                _ => {}
            }
        }
        let (steps, cost) = (finer.steps(), show_rounded(finer.cost()));
        solution.add_warning(format!("with {steps} steps, the cost is {cost}"));
        Ok(solution)
    }

    fn on_finer_grid(
        &self,
        solution: &Solution<T>,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        let parts = DECISIVE_STEPS.div_ceil(solution.steps()).max(2);
        let mut finer = self.on(&self.model.time.grid.refined(parts)?)?;
        finer.guess = interpolated(&finer.model, solution, true);
        finer.earlier_widths.clone_from(&solution.widths);
        finer.around_kinks(&mut options.for_another_grid())
    }

    fn reject(&mut self, artefact: Solution<T>, failure: Error) -> Error {
        self.best_iterate = Some(artefact);
        failure
    }

    /// A path equation that the dynamics imply holds for the scheme only up to its error, and so cannot be
    /// met. If the problem without one nearly meets it, that is the solution.
    pub(super) fn without_redundancy(
        &mut self,
        failure: Error,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        if matches!(failure, Error::Cancelled { .. } | Error::OutOfMemory { .. })
            || options.is_simulation
        {
            return Err(failure);
        }
        let stated = self.model.constraints.limits.clone();
        let groups = self.model.constraints.groups.iter().enumerate();
        let equations: Vec<_> = groups
            .filter(|(_, group)| {
                group.kind == Kind::Function(Reach::Path) && stated.is_fixed(0, group.rows.start)
            })
            .map(|(index, group)| (index, group.rows.clone()))
            .collect();
        let best = self.best_iterate.take();
        for (index, rows) in equations {
            let constraints = &mut self.model.constraints;
            let width = constraints.width();
            for (row, side) in
                rows.clone().flat_map(|row| [(row, Bound::Lower), (row, Bound::Upper)])
            {
                constraints.limits.replace(side, [row, width], &unbounded(side as usize));
            }
            let result = self.around_kinks(options);
            self.model.constraints.limits = stated.clone();
            let mut solution = match result {
                Err(cancelled @ Error::Cancelled { .. }) => return Err(cancelled),
                Err(_) => continue,
                Ok(solution) => solution,
            };
            let model = &self.model;
            let values = Evaluation::of(model, &verify::trajectory(model, &solution)?);
            let excess = model.constraints.groups[index].largest(model, |node, row| {
                stated.excess(node, row, &values.rows.at(node)[row]).abs()
            });
            if excess <= solution.constrained.groups[index].0.clone() * Flaw::<T>::slight().powi(2)
            {
                let name = model.name_of_row(0, rows.start);
                solution.add_warning(format!(
                    "the equations seem to imply the constraint on {name}, which the steps keep only to {}; it was left out",
                    show_rounded(&excess)
                ));
                solution.constrained.note_violation(excess);
                return Ok(solution);
            }
        }
        self.best_iterate = best;
        Err(failure)
    }
}
