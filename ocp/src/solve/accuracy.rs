//! Solves with an estimate of the error from the time steps, or to a given accuracy.

use rkopt_core::{Error, Real, Result};
use rkopt_rk::{Scheme, Tableau};

use super::{Discretisation, Options};
use crate::{Problem, Solution, TimeGrid, adapt};

impl<T: Real> Problem<'_, T> {
    /// Refines the grid until the time steps leave at most this relative error in the cost.
    ///
    /// `start` gives the horizon and the first grid, for which 16 steps are enough. The options must
    /// not refer to that grid, as a warm start, a first control or points to keep would. If the
    /// accuracy cannot be reached, the best result goes to [`Options::fallback`].
    ///
    /// ```
    /// # use rkopt_core::DiagonalOperator;
    /// # use rkopt_ocp::{Options, Problem, TimeGrid};
    /// # use rkopt_rk::RadauIIA;
    /// // A state that decays within a thousandth of the horizon.
    /// let problem = Problem::new(DiagonalOperator::scalar(1e3_f64)?).initial(vec![1.0]).tracking_weight(1.0);
    /// let start = TimeGrid::uniform(1.0, 16)?;
    /// let solution = problem.solve_to(1e-8, &RadauIIA(3), &start, Options::new())?;
    /// let exact = 0.5 / (1e3 + 1e3_f64.hypot(1.0));
    /// assert!((solution.cost() / exact - 1.0).abs() < 1e-8);
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn solve_to(
        &self,
        accuracy: T,
        scheme: &impl Scheme,
        start: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        solve_to(self, accuracy, &scheme.tableau()?, start, options)
    }

    /// Solves on this grid, and gives the solution its [`error_estimate`](Solution::error_estimate).
    /// That takes further solves, on grids that are two to eight times as fine.
    pub fn solve_and_estimate(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        solve_and_estimate(self, &scheme.tableau()?, grid, options)
    }
}

#[inline(never)]
fn solve_to<T: Real>(
    problem: &Problem<T>,
    accuracy: T,
    tableau: &Tableau<T>,
    start: &TimeGrid<T>,
    mut options: Options<T>,
) -> Result<Solution<T>> {
    let keep = options.keep.take();
    if options.forget_start() || keep.as_ref().is_some_and(|keep| !keep.points.is_empty()) {
        let reason = "the grid is yet to be chosen, so the options can have no warm start, no first \
                      control and no points to keep";
        return Err(Error::unsupported(reason));
    }
    options.tighten_to(&accuracy);
    options.refines = true;
    let mut unwanted = None;
    let fallback = options.fallback.take().unwrap_or(&mut unwanted);
    let solver: adapt::Solver<T> =
        &mut |grid, earlier| solve_on(problem, tableau, grid, earlier, &mut options);
    let mut solution = adapt::reach(problem, solver, tableau, start, &accuracy, fallback)?;
    if let Some(keep) = &keep {
        solution.retain(keep);
    }
    Ok(solution)
}

#[inline(never)]
fn solve_and_estimate<T: Real>(
    problem: &Problem<T>,
    tableau: &Tableau<T>,
    grid: &TimeGrid<T>,
    mut options: Options<T>,
) -> Result<Solution<T>> {
    options.check_points_to_keep(grid.steps())?;
    options.refines = true;
    let keep = options.keep.take();
    let mut solution = solve_on(problem, tableau, grid, None, &mut options)?;
    options.forget_start();
    let solver: adapt::Solver<T> =
        &mut |grid, earlier| solve_on(problem, tableau, grid, earlier, &mut options);
    solution.error = Some(adapt::estimate(problem, solver, tableau, grid, &solution)?);
    if let Some(keep) = &keep {
        solution.retain(keep);
    }
    Ok(solution)
}

/// `earlier` is a solution on another grid, to start from.
fn solve_on<T: Real>(
    problem: &Problem<T>,
    tableau: &Tableau<T>,
    grid: &TimeGrid<T>,
    earlier: Option<&Solution<T>>,
    options: &mut Options<T>,
) -> Result<Solution<T>> {
    let mut discrete = Discretisation::new(problem, tableau.clone(), grid)?;
    if let Some(earlier) = earlier {
        discrete.start_from(earlier, options);
    }
    discrete.solve_reusing(options)
}
