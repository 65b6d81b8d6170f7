//! An [`OdeProblem`] is solved as its [`problem`](OdeProblem::problem).

use rkopt_core::{Real, Result};
use rkopt_rk::Scheme;

use super::{Options, Solver};
use crate::{OdeProblem, Problem, Solution, TimeGrid};

impl<T: Real> OdeProblem<'_, T> {
    /// Solves with the default [`Options`].
    pub fn solve(&self, scheme: &impl Scheme, grid: &TimeGrid<T>) -> Result<Solution<T>> {
        self.solve_with(scheme, grid, Options::new())
    }

    /// Finds a local minimum by an interior point method.
    pub fn solve_with(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(options, |problem, options| problem.discretise(scheme, grid)?.solve(options))
    }

    /// Refines the grid as [`Problem::solve_to`] does.
    pub fn solve_to(
        &self,
        accuracy: T,
        scheme: &impl Scheme,
        start: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(options, |problem, options| problem.solve_to(accuracy, scheme, start, options))
    }

    /// Estimates the error as [`Problem::solve_and_estimate`] does.
    pub fn solve_and_estimate(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(options, |problem, options| problem.solve_and_estimate(scheme, grid, options))
    }

    /// Checks the problem as a solve would, and returns the warnings that any solution will have.
    #[doc(hidden)]
    pub fn check(&self, scheme: &impl Scheme, grid: &TimeGrid<T>) -> Result<Vec<String>> {
        Ok(self.problem()?.discretise(scheme, grid)?.warnings())
    }

    fn run(
        &self,
        mut options: Options<T>,
        solve: impl FnOnce(&Problem<T>, Options<T>) -> Result<Solution<T>>,
    ) -> Result<Solution<T>> {
        let solver = std::mem::take(&mut options.solver);
        (options.memory, options.resumed, options.on_iterate) = (None, None, None);
        let mut solution = match self.lifted().filter(|_| !options.has_controls()) {
            None => solve(&self.problem()?, options)?,
            Some((lifted, count)) => {
                let mut unwanted = None;
                let fallback = options.fallback.take().unwrap_or(&mut unwanted);
                let result = solve(&lifted.problem()?, options.fallback(&mut *fallback));
                *fallback = fallback.take().map(|best| best.without_lifted(count));
                result?.without_lifted(count)
            }
        };
        if solver != Solver::Auto {
            solution.add_warning("a model is always solved by the interior point method".into());
        }
        Ok(solution)
    }
}
