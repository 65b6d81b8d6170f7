//! The attempt at a problem with bounds or nonlinear terms.

use rkopt_core::{Error, Real, Result, memory};

use super::{Discretisation, Options, verdict};
use crate::discrete::{Expansion, Model, Trajectory};
use crate::optimise::{self, Newton, Start};
use crate::{Method, Solution};

/// The states and the controls that Newton's method holds for each slot: the iterate, a fallback,
/// the defects, the step, and the vectors of the linear solver.
const STATES_PER_SLOT: usize = 20;
const CONTROLS_PER_SLOT: usize = 14;
/// An entry of a derivative with its indices, twice for the Jacobian and the Hessian.
const SCALARS_PER_COUPLING: usize = 3;
/// How many steps may follow the end of a minimisation.
pub(super) const REFINEMENTS: usize = 4;

impl<T: Real> Discretisation<'_, T> {
    /// Tries each first iterate in turn. After a failure the best iterate is kept.
    pub(super) fn run_newton(
        &mut self,
        method: Method,
        options: &mut Options<T>,
    ) -> Result<Solution<T>> {
        require_memory(&self.model)?;
        let mut first_failure = None;
        let mut starts = self.starts(options)?;
        while let Some((iterate, start)) = starts.next(self)? {
            let (last, result) = self.newton_from(iterate, start, method, options)?;
            let failure = match result {
                Ok(solution) => return Ok(solution),
                Err(failure) => failure,
            };
            let is_final =
                matches!(failure, Error::Cancelled { .. }) || options.max_iterations.is_some();
            if first_failure.is_none() || matches!(failure, Error::Cancelled { .. }) {
                first_failure = Some(self.keep_best(last, method, failure));
            }
            if is_final {
                break;
            }
        }
        Err(first_failure.unwrap_or_else(|| starts.into_failure()))
    }

    /// Returns the last iterate, and the solution if that is one.
    fn newton_from(
        &mut self,
        iterate: Trajectory<T>,
        start: Start,
        method: Method,
        options: &mut Options<T>,
    ) -> Result<(Last<T>, Result<Solution<T>>)> {
        let model = &self.model;
        let goal = options.goal(model);
        let solver = Self::solver(model, &mut self.solver)?;
        solver.plain.stepper.reset();
        let pairs_before = solver.pairs();
        let mut report = |iteration, residual: &T| options.report(iteration, residual);
        let mut newton = Newton::new(model, solver, iterate, goal.clone(), &mut report);
        let result = converge(&mut newton, start, method, &goal.tolerance);
        let pairs = newton.pairs() - pairs_before;
        let last = Last { iterate: newton.iterate, iterations: newton.iterations, pairs };
        let result = result.and_then(|mut solution| {
            solution.iterations = last.iterations;
            solution.inner_iterations = last.pairs;
            verdict::accept(solution, options)
        });
        Ok((last, result))
    }

    /// Keeps the last control as the best iterate, with the state that it really brings about if
    /// that survives. Returns the failure with what this shows of its cause.
    fn keep_best(&mut self, last: Last<T>, method: Method, failure: Error) -> Error {
        let (trajectory, obstacle) = match self.response(last.iterate.control.clone()) {
            Ok((trajectory, _)) => (trajectory, None),
            Err(obstacle) => (last.iterate, Some(obstacle)),
        };
        let best = Expansion::along(&self.model, &trajectory).and_then(|expansion| {
            Solution::from_trajectory(&self.model, &trajectory, expansion.as_ref(), method)
        });
        self.best_iterate = best.ok();
        if let Some(best) = &mut self.best_iterate {
            best.iterations = last.iterations;
            best.inner_iterations = last.pairs;
        }
        verdict::diagnose(&self.model, &trajectory, failure, obstacle)
    }
}

/// Minimises, and takes a few more steps while the residual check asks for more than the method's own
/// measure did.
fn converge<T: Real>(
    newton: &mut Newton<T>,
    start: Start,
    method: Method,
    tolerance: &T,
) -> Result<Solution<T>> {
    optimise::minimise(newton, start)?;
    let model = newton.model;
    // The check takes only sizes from the Hessians, so those of any last step serve.
    if newton.iterations == 0 {
        newton.expansion = Expansion::along(model, &newton.iterate)?;
    }
    let record = |newton: &Newton<T>| {
        Solution::from_trajectory(model, &newton.iterate, newton.expansion.as_ref(), method)
    };
    let mut solution = record(newton)?;
    for _ in 0..REFINEMENTS {
        if solution.residual() <= tolerance {
            break;
        }
        let ending = newton.insist().and_then(|()| optimise::minimise(newton, Start::Guessed));
        match ending.and_then(|()| record(newton)) {
            Ok(refined) if refined.residual() < solution.residual() => solution = refined,
            Err(cancelled @ Error::Cancelled { .. }) => return Err(cancelled),
            _ => break,
        }
    }
    Ok(solution)
}

/// Where a run of Newton's method ended.
struct Last<T> {
    iterate: Trajectory<T>,
    iterations: usize,
    pairs: usize,
}

pub(super) fn require_memory<T: Real>(model: &Model<T>) -> Result<()> {
    let layout = model.layout;
    let couplings = match (model.dynamics, model.operator.matrices()) {
        (None, _) => 0,
        (Some(_), None) => layout.n,
        (Some(_), Some(pair)) => pair.mass_matrix().nnz(),
    };
    let per_slot = STATES_PER_SLOT * layout.n
        + CONTROLS_PER_SLOT * layout.m
        + SCALARS_PER_COUPLING * couplings;
    memory::require(
        "Newton's method",
        memory::scalars::<T>(layout.slots().saturating_mul(per_slot)),
    )
}
