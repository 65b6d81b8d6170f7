//! Solves with an estimate of the error from the time steps, or to a given accuracy.

use rkopt_core::{Error, Real, Result};
use rkopt_rk::{Scheme, Tableau};

use super::{Discretisation, Options, Task, verdict};
use crate::{Problem, Solution, TimeGrid, adapt};

impl<T: Real> Problem<'_, T> {
    /// Refines the grid until the time steps leave at most this relative error in the cost, or in the
    /// states if the cost is 0. A control that chatters, as on a singular arc, gets one value for each step.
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
        self.run(&Task::Accuracy(accuracy), &scheme.tableau()?, start, options)
    }

    /// Solves on this grid, and gives the solution its [`error_estimate`](Solution::error_estimate).
    /// That takes further solves, on grids that are two to eight times as fine.
    pub fn solve_and_estimate(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(&Task::Estimate, &scheme.tableau()?, grid, options)
    }
}

#[inline(never)]
pub(super) fn solve_to<T: Real>(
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
    (options.refines, options.is_round) = (true, true);
    let mut unwanted = None;
    let fallback = options.fallback.take().unwrap_or(&mut unwanted);
    let control = options.control_signal.clone();
    let mut best_iterate = None;
    let result = loop {
        let aim = adapt::Aim {
            accuracy: accuracy.clone(),
            is_simulation: options.is_simulation,
            control: control.as_ref(),
        };
        let mut has_sigmoid = false;
        let mut solver = |round: adapt::Round<T>| {
            let mut discrete = discretised(problem, tableau, round, &options)?;
            has_sigmoid = discrete.has_sigmoid();
            discrete
                .solve_reusing(&mut options)
                .inspect_err(|_| best_iterate = discrete.best_iterate.take())
        };
        let result = adapt::reach(problem, &mut solver, tableau, start, aim, &mut *fallback);
        // The solutions may have stayed where the first grid, blind to a steep sigmoid, has put them.
        let has_stalled =
            matches!(result, Err(Error::AccuracyNotReached { .. })) && !options.is_simulation;
        if !has_stalled || !has_sigmoid || std::mem::replace(&mut options.doubts_sigmoids, true) {
            break result;
        }
    };
    let mut solution = result.inspect_err(|failure| {
        *fallback = fallback.take().or(best_iterate).map(|best| verdict::unfinished(best, failure));
    })?;
    if options.wants_gains {
        Discretisation::new(problem, tableau.clone(), &solution.given)?
            .add_gains(&mut solution, &mut options)?;
    }
    if let Some(keep) = &keep {
        solution.retain(keep);
    }
    Ok(solution)
}

#[inline(never)]
pub(super) fn solve_and_estimate<T: Real>(
    problem: &Problem<T>,
    tableau: &Tableau<T>,
    grid: &TimeGrid<T>,
    mut options: Options<T>,
) -> Result<Solution<T>> {
    let grid = &problem.grid_through_samples(tableau, grid)?;
    options.check_points_to_keep(grid.steps())?;
    options.refines = true;
    let keep = options.keep.take();
    let mut solution =
        Discretisation::new(problem, tableau.clone(), grid)?.solve_reusing(&mut options)?;
    options.forget_start();
    (options.is_round, options.verifies, options.fallback) = (true, false, None);
    (options.wants_gains, options.start) = (false, None);
    let solver: adapt::Solver<T> =
        &mut |round| discretised(problem, tableau, round, &options)?.solve_reusing(&mut options);
    solution.error = Some(adapt::estimate(problem, solver, tableau, grid, &solution)?);
    if let Some(keep) = &keep {
        solution.retain(keep);
    }
    Ok(solution)
}

fn discretised<'p, T: Real>(
    problem: &'p Problem<T>,
    tableau: &Tableau<T>,
    adapt::Round { grid, earlier, held }: adapt::Round<T>,
    options: &Options<T>,
) -> Result<Discretisation<'p, T>> {
    let mut discrete = Discretisation::new(problem, tableau.clone(), grid)?;
    if !held.is_empty() {
        discrete.model.hold_each_step(held.to_vec())?;
    }
    if let Some(earlier) =
        earlier.filter(|earlier| !options.is_simulation || !earlier.widths.is_empty())
    {
        discrete.start_from(earlier, options);
    }
    Ok(discrete)
}
