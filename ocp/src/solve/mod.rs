//! The user's handles, the choice of a plan, and the verdict on a result.

mod accuracy;
mod consistent;
mod discrepancy;
mod discretisation;
mod gains;
mod guess;
mod kinks;
mod linear;
mod memory;
mod nonlinear;
mod objective;
mod ode;
mod options;
mod plan;
mod reduced_cost;
mod repair;
mod resume;
mod shifted;
mod simulation;
mod statistics;
mod switching;
mod verdict;

use rkopt_core::{Error, Real, Result};
use rkopt_rk::Scheme;

use crate::discrete::Model;
use crate::{Problem, Solution, TimeGrid};
pub use discretisation::Discretisation;
pub use objective::{Objective, TaylorTest};
pub use ode::Task;
pub use options::{Options, Progress, Solver};
use plan::Attempt;
pub use plan::Plan;
pub use reduced_cost::ReducedCost;

impl<T: Real> Problem<'_, T> {
    /// Solves with the default [`Options`].
    pub fn solve(&self, scheme: &impl Scheme, grid: &TimeGrid<T>) -> Result<Solution<T>> {
        self.discretise(scheme, grid)?.solve(Options::new())
    }

    /// Checks the problem and fixes the scheme and the grid. The result offers the solvers with
    /// their options, the all-at-once system, and the discrete cost with its derivatives.
    pub fn discretise(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
    ) -> Result<Discretisation<'_, T>> {
        let tableau = scheme.tableau()?;
        let grid = self.grid_through_samples(&tableau, grid)?;
        Discretisation::new(self, tableau, &grid)
    }
}

impl<T: Real> Discretisation<'_, T> {
    /// Solves the discrete optimality system, and checks the result against all its equations.
    pub fn solve(&mut self, mut options: Options<T>) -> Result<Solution<T>> {
        let Model { problem, time, .. } = &self.model;
        let takes_several = problem.fit.open_weight.is_some() || problem.has_levels();
        match takes_several && !options.is_simulation {
            true if self.is_retargeted || self.is_restarted => Err(Error::unsupported(
                "a problem with a list of values, or with a weight that is to be chosen, cannot take new data in place",
            )),
            true => problem.run(&Task::OnGrid, &time.tableau, &time.grid, options),
            false => self.solve_reusing(&mut options),
        }
    }

    #[inline(never)]
    fn solve_reusing(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        self.model.parts.agree(options.check(self.model.layout))?;
        if options.wants_gains {
            gains::require(&self.model, options)?;
        }
        self.best_iterate = None;
        resume::check(&self.model, options)?;
        let found =
            self.around_kinks(options).or_else(|failure| self.without_redundancy(failure, options));
        let result = found.and_then(|found| self.repaired(found, options));
        if let Some(limits) = self.stated_limits.take() {
            self.model.constraints.limits = limits;
        }
        match result {
            Ok(mut solution) => {
                if let Err(cause) = consistent::settle_solution(&self.model, &mut solution) {
                    solution.add_warning(format!("the algebraic part of the first state is that of the guessed control: {cause}"));
                }
                verdict::add_warnings(&self.model, options, &mut solution);
                self.add_statistics(&mut solution, options);
                if options.wants_gains && !options.is_round {
                    self.add_gains(&mut solution, options)?;
                }
                if let Some(keep) = &options.keep {
                    solution.retain(keep);
                }
                Ok(solution)
            }
            Err(failure) => {
                let failure = verdict::explain(&self.model, options, failure);
                if let Some(fallback) = &mut options.fallback {
                    **fallback =
                        self.best_iterate.clone().map(|best| verdict::unfinished(best, &failure));
                }
                Err(failure)
            }
        }
    }

    /// Solves the discrete problem as it stands.
    fn follow_plan(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        if options.is_simulation {
            return self.run_forwards(options);
        }
        let storage = memory::storage(&self.model, options);
        if storage != self.model.storage {
            self.model.storage = storage;
            self.solver = None;
        }
        self.follow(&Plan::choose(&self.model, options.solver, storage), options)
    }

    /// How [`solve`](Self::solve) would go about the problem.
    #[inline(never)]
    pub fn plan(&self, options: &Options<T>) -> Plan {
        Plan::choose(&self.model, options.solver, memory::storage(&self.model, options))
    }

    /// The one attempt of its plan that gave the last solution.
    #[doc(hidden)]
    pub fn last_method(&self) -> Option<&Plan> {
        self.last_method.as_ref()
    }

    /// The warnings that any solution will have: on the scheme, and on what is hardly meant.
    #[inline(never)]
    pub fn warnings(&self) -> Vec<String> {
        verdict::foreseen(&self.model)
    }

    /// Returns the first result that passes the residual check, or else the last failure.
    fn follow(&mut self, plan: &Plan, options: &mut Options<T>) -> Result<Solution<T>> {
        let mut failure = None;
        let starts =
            (!self.model.is_linear_quadratic()).then(|| self.starts(options)).transpose()?;
        for &attempt in &plan.attempts {
            let found = match (attempt, starts.clone()) {
                (_, Some(starts)) => self.optimise(attempt, starts, options),
                (Attempt::Projection, _) => self.project(options),
                (Attempt::Galerkin, _) => self.project_on_residuals(options),
                (Attempt::TerminalIteration, _) => self.iterate_on_terminal_misfit(options),
                (Attempt::Direct, _) => self.factorise_all().map(Some),
                _ => self.iterate_on_sweeps(options),
            };
            match found.and_then(|found| {
                found
                    .map(|found| verdict::accept(found, &options.acceptable_for(&self.model)))
                    .transpose()
            }) {
                Ok(Some(mut solution)) => {
                    if let (Attempt::Direct, Some(failure)) = (attempt, failure) {
                        solution.warnings.push(format!("{failure}; the direct solver took over"));
                    }
                    self.best_iterate = None;
                    self.last_method = Some(plan.only(attempt));
                    return Ok(solution);
                }
                Ok(None) => {}
                Err(
                    error @ (Error::NotConverged { .. }
                    | Error::LineSearchFailed { .. }
                    | Error::Singular { .. }),
                ) => {
                    let is_spent = matches!(
                        (&error, options.max_iterations),
                        (Error::NotConverged { iterations, .. }, Some(limit)) if *iterations >= limit
                    );
                    if is_spent {
                        return Err(error);
                    }
                    failure = Some(error);
                }
                Err(error) => return Err(error),
            }
        }
        Err(failure.unwrap_or_else(|| Error::unsupported("no method applies to the problem")))
    }
}
