//! An [`OdeProblem`] is solved as its [`problem`](OdeProblem::problem), with its corners lifted.

use rkopt_core::vector::difference;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::{Scheme, Tableau};

use super::kinks::TRIAL_ITERATIONS;
use super::{Options, Solver};
use crate::discrete::{Evaluation, Model};
use crate::problem::Lifted;
use crate::{OdeProblem, Problem, Solution, TimeGrid, verify};

type Solve<'a, T> = &'a dyn Fn(&Problem<T>, Options<T>) -> Result<Solution<T>>;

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
        self.run(scheme, grid, options, |problem, options| {
            problem.discretise(scheme, grid)?.solve(options)
        })
    }

    /// Refines the grid as [`Problem::solve_to`] does.
    pub fn solve_to(
        &self,
        accuracy: T,
        scheme: &impl Scheme,
        start: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(scheme, start, options, |problem, options| {
            problem.solve_to(accuracy.clone(), scheme, start, options)
        })
    }

    /// Estimates the error as [`Problem::solve_and_estimate`] does.
    pub fn solve_and_estimate(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        self.run(scheme, grid, options, |problem, options| {
            problem.solve_and_estimate(scheme, grid, options)
        })
    }

    /// Checks the problem as a solve would, and returns the warnings that any solution will have.
    #[doc(hidden)]
    pub fn check(&self, scheme: &impl Scheme, grid: &TimeGrid<T>) -> Result<Vec<String>> {
        Ok(self.problem()?.discretise(scheme, grid)?.warnings())
    }

    fn run(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
        solve: impl Fn(&Problem<T>, Options<T>) -> Result<Solution<T>>,
    ) -> Result<Solution<T>> {
        self.solve_in_best_form(&scheme.tableau()?, grid, options, &solve)
    }

    /// A relaxed form is taken if its optimum on the first grid, and then its result, meet their corners.
    #[inline(never)]
    fn solve_in_best_form(
        &self,
        tableau: &Tableau<T>,
        grid: &TimeGrid<T>,
        mut options: Options<T>,
        solve: Solve<T>,
    ) -> Result<Solution<T>> {
        let solver = std::mem::take(&mut options.solver);
        (options.memory, options.resumed, options.on_iterate) = (None, None, None);
        let may_lift = !options.has_controls() && options.first_parameters.is_none();
        let stated = self.problem()?;

        let mut found = None;
        if let Some((model, lifted)) = self.lifted(true).filter(|_| may_lift) {
            let relaxed = model.problem()?;
            let is_tight =
                |solution: &Solution<T>| is_tight([&stated, &relaxed], tableau, solution, lifted);
            let trial = options.for_another_grid().verify(false).max_iterations(TRIAL_ITERATIONS);
            let result = match relaxed.discretise(tableau, grid)?.solve(trial) {
                Ok(first) if is_tight(&first) => solve(&relaxed, options.for_another_form()),
                loose_or_failed => loose_or_failed,
            };
            if let Err(cancelled @ Error::Cancelled { .. }) = result {
                return Err(cancelled);
            }
            found = result.ok().filter(is_tight).map(|solution| solution.without(lifted));
            found.iter_mut().zip(&options.keep).for_each(|(solution, keep)| solution.retain(keep));
        }
        let mut solution = match (found, self.lifted(false).filter(|_| may_lift)) {
            (Some(solution), _) => solution,
            (None, None) => solve(&stated, options)?,
            (None, Some((model, lifted))) => {
                let mut unwanted = None;
                let fallback = options.fallback.take().unwrap_or(&mut unwanted);
                let result = solve(&model.problem()?, options.fallback(&mut *fallback));
                *fallback = fallback.take().map(|best| best.without(lifted));
                result?.without(lifted)
            }
        };
        if solver != Solver::Auto {
            solution.add_warning("a model is always solved by the interior point method".into());
        }
        Ok(solution)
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
