//! Solves an [`OdeProblem`], and any problem with a file's expressions, with its corners lifted.

use rkopt_core::vector::difference;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::{Scheme, Tableau};

use super::accuracy::{solve_and_estimate, solve_to};
use super::kinks::TRIAL_ITERATIONS;
use super::{Options, Solver};
use crate::discrete::{Evaluation, Model};
use crate::problem::Lifted;
use crate::{OdeProblem, Problem, Solution, TimeGrid, verify};

/// What is asked of a solve beside the optimum.
#[derive(Clone)]
pub enum Task<T> {
    /// Nothing.
    OnGrid,
    /// The estimate of its error.
    Estimate,
    /// A grid that gives this accuracy.
    Accuracy(T),
}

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
        self.run(&Task::OnGrid, scheme, grid, options)
    }

    /// Refines the grid as [`Problem::solve_to`] does.
    pub fn solve_to(
        &self,
        accuracy: T,
        scheme: &impl Scheme,
        start: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(&Task::Accuracy(accuracy), scheme, start, options)
    }

    /// Estimates the error as [`Problem::solve_and_estimate`] does.
    pub fn solve_and_estimate(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(&Task::Estimate, scheme, grid, options)
    }

    #[doc(hidden)]
    pub fn run(
        &self,
        task: &Task<T>,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        let solver = std::mem::take(&mut options.solver);
        (options.memory, options.resumed, options.on_iterate) = (None, None, None);
        let mut solution = self.problem()?.run(task, &scheme.tableau()?, grid, options)?;
        if solver != Solver::Auto {
            solution.add_warning("a model is always solved by the interior point method".into());
        }
        Ok(solution)
    }
}

impl<T: Real> Problem<'_, T> {
    /// Solves it in its best form. A relaxed one is taken if its optimum on the first grid, and then its result,
    /// meet their corners.
    #[doc(hidden)]
    #[inline(never)]
    pub fn run(
        &self,
        task: &Task<T>,
        tableau: &Tableau<T>,
        grid: &TimeGrid<T>,
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        if self.has_levels() {
            return self.switch(task, (tableau, grid), options);
        }
        if let Some(open) = self.fit.open_weight {
            return self.choose_weight(open, task, (tableau, grid), options);
        }
        let solve = |problem: &Self, options: Options<T>| match task {
            Task::OnGrid => problem.discretise(tableau, grid)?.solve(options),
            Task::Estimate => solve_and_estimate(problem, tableau, grid, options),
            Task::Accuracy(accuracy) => solve_to(problem, accuracy.clone(), tableau, grid, options),
        };
        let may_lift = !options.has_controls() && options.first_parameters.is_none();
        if let Some((relaxed, lifted)) = self.lifted(true).filter(|_| may_lift) {
            let is_tight =
                |solution: &Solution<T>| is_tight([self, &relaxed], tableau, solution, lifted);
            let trial = options.for_another_grid().verify(false).max_iterations(TRIAL_ITERATIONS);
            let result = match relaxed.discretise(tableau, grid)?.solve(trial) {
                Ok(first) if is_tight(&first) => solve(&relaxed, options.for_another_form()),
                loose_or_failed => loose_or_failed,
            };
            match result {
                Err(cancelled @ Error::Cancelled { .. }) => return Err(cancelled),
                Ok(solution) if is_tight(&solution) => {
                    let mut solution = solution.without(lifted);
                    options.keep.iter().for_each(|keep| solution.retain(keep));
                    return Ok(solution);
                }
                _ => {}
            }
        }
        let Some((problem, lifted)) = self.lifted(false).filter(|_| may_lift) else {
            return solve(self, options);
        };
        let mut unwanted = None;
        let fallback = options.fallback.take().unwrap_or(&mut unwanted);
        let result = solve(&problem, options.fallback(&mut *fallback));
        *fallback = fallback.take().map(|best| best.without(lifted));
        Ok(result?.without(lifted))
    }
}

/// Whether the slopes and the running cost of the stated problem are those of the relaxed one.
fn is_tight<T: Real>(
    [stated, relaxed]: [&Problem<T>; 2],
    tableau: &Tableau<T>,
    solution: &Solution<T>,
    lifted: Lifted,
) -> bool {
    let outputs = |problem: &Problem<T>, solution: &Solution<T>| {
        let model = Model::new(problem, tableau.clone(), solution.grid()).ok()?;
        let outputs = Evaluation::of(&model, &verify::trajectory(&model, solution).ok()?).outputs;
        let course =
            |output: usize| outputs.vectors().map(|all| all[output].clone()).collect::<Vec<T>>();
        Some((0..=model.layout.n).map(course).collect::<Vec<_>>())
    };
    let courses =
        outputs(stated, &solution.clone().without(lifted)).zip(outputs(relaxed, solution));
    courses.is_some_and(|(own, other)| {
        let mean = |values: &[T]| values.iter().map(|value| value.clone().abs()).sum::<T>();
        own.iter().zip(&other).all(|(own, other)| {
            mean(&difference(own, other)) <= mean(own) * T::epsilon().powf(T::ratio(2, 5))
        })
    })
}
