//! A problem with its scheme and grid, and the factors that its solves share.

use rkopt_core::{Error, Real, Result, require};
use rkopt_rk::Tableau;

use super::Plan;
use super::consistent::settle_start;
use crate::discrete::{Constraints, Limits, Model};
use crate::linear::LinearSolver;
use crate::linear::terminal::Rational;
use crate::optimise::Guess;
use crate::step::Shifts;
use crate::{AllAtOnce, Problem, Signal, Solution, TimeGrid};

/// A [`Problem`] with its scheme and time grid. It keeps its factorisations from call to call.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Method, Options, Problem, Solver, TimeGrid};
/// # use rkopt_rk::RadauIIA;
/// let problem = Problem::new(DiagonalOperator::scalar(1.0)?).terminal_target(vec![1.0]);
/// let mut discrete = problem.discretise(&RadauIIA(2), &TimeGrid::uniform(1.0, 8)?)?;
/// let solution = discrete.solve(Options::new().solver(Solver::Direct))?;
/// assert_eq!(solution.method(), Method::Direct);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
pub struct Discretisation<'p, T: Real> {
    pub(super) model: Model<'p, T>,
    pub(super) solver: Option<LinearSolver<'p, T>>,
    /// The factors of the projection.
    pub(super) shifts: Shifts<'p, T>,
    /// The preconditioner of the terminal iteration.
    pub(super) rational: Option<Rational<'p, T>>,
    /// Whether a target differs from that of the problem.
    pub(super) is_retargeted: bool,
    /// The same for the initial value.
    pub(super) is_restarted: bool,
    pub(super) best_iterate: Option<Solution<T>>,
    pub(super) last_method: Option<Plan>,
    /// From a solution on another grid, for the next solve.
    pub(super) guess: Option<Guess<T>>,
    /// Those over which the kinks of that solution were smoothed, if they were.
    pub(super) earlier_widths: Vec<T>,
    /// Those of the constraints, while a solve has added some.
    pub(super) stated_limits: Option<Limits<T>>,
}

impl<'p, T: Real> Discretisation<'p, T> {
    #[inline(never)]
    pub(super) fn new(
        problem: &'p Problem<T>,
        tableau: Tableau<T>,
        grid: &TimeGrid<T>,
    ) -> Result<Self> {
        let mut model = Model::new(problem, tableau, grid)?;
        settle_start(&mut model)?;
        Ok(Self {
            model,
            solver: None,
            shifts: Shifts::of(&*problem.operator),
            rational: None,
            is_retargeted: false,
            is_restarted: false,
            best_iterate: None,
            last_method: None,
            guess: None,
            earlier_widths: Vec::new(),
            stated_limits: None,
        })
    }

    /// The better of the first and the last control of a solve with bounds, constraints or nonlinear
    /// terms, if that failed or was cancelled: the one with the lower [violation](Solution::violation), or
    /// else the cheaper. It is within the bounds on controls and parameters, but not optimal.
    pub fn best_iterate(&self) -> Option<&Solution<T>> {
        self.best_iterate.as_ref()
    }

    /// Replaces the initial value. The factorisations stay.
    pub fn set_initial(&mut self, value: Vec<T>) -> Result<()> {
        require::vector("the initial value", &value, self.model.layout.n)?;
        let free = self.model.problem.free_states.iter().rev();
        for (guess, &state) in self.model.parameters.guess.iter_mut().rev().zip(free) {
            guess.assign(&value[state]);
        }
        (self.model.initial, self.is_restarted) = (value, true);
        settle_start(&mut self.model)
    }

    /// Replaces the target of the terminal cost. The factorisations stay.
    pub fn set_terminal_target(&mut self, target: Vec<T>) -> Result<()> {
        let Model { problem, layout, time, terminal, constraints, .. } = &mut self.model;
        let misfit = terminal
            .as_mut()
            .ok_or_else(|| Error::unsupported("the problem has no terminal cost"))?;
        self.is_retargeted = true;
        misfit.aim_at(&target.into(), &[time.grid.end().clone()])?;
        *constraints = Constraints::new(problem, *layout, time, Some(misfit))?;
        Ok(())
    }

    /// Replaces the target of the tracking cost. The factorisations stay.
    pub fn set_tracking_target<'s>(&mut self, target: impl Into<Signal<'s, T>>) -> Result<()> {
        let target = target.into();
        let stated = self.model.problem.tracking.iter().flat_map(|goal| &goal.target);
        if self.model.terms.clock.is_free() && !stated.chain([&target]).all(Signal::is_constant) {
            return Err(Error::unsupported(
                "with a free end time, only a constant tracking target can be replaced, and only by another",
            ));
        }
        let misfit = self
            .model
            .tracking
            .as_mut()
            .ok_or_else(|| Error::unsupported("the problem has no tracking cost"))?;
        self.is_retargeted = true;
        misfit.aim_at(&target, &self.model.time.times)
    }

    /// The times `tₖ + cᵢ τₖ` of the stage controls, ordered by step and then stage.
    pub fn stage_times(&self) -> Vec<T> {
        self.model.time.times.clone()
    }

    /// The optimality system as one sparse matrix. The operator must have matrices.
    #[inline(never)]
    pub fn assemble(&self) -> Result<AllAtOnce<T>> {
        AllAtOnce::new(&self.model)
    }

    /// The same problem with the same initial value on another grid.
    pub(super) fn on(&self, grid: &TimeGrid<T>) -> Result<Self> {
        let mut other = Self::new(self.model.problem, self.model.time.tableau.clone(), grid)?;
        other.model.initial.clone_from(&self.model.initial);
        other.model.storage.limit = self.model.storage.limit;
        Ok(other)
    }

    /// The linear solver, which is made on first use.
    pub(super) fn solver<'s>(
        model: &Model<'p, T>,
        kept: &'s mut Option<LinearSolver<'p, T>>,
    ) -> Result<&'s mut LinearSolver<'p, T>> {
        match kept {
            Some(solver) => Ok(solver),
            None => Ok(kept.insert(LinearSolver::new(model)?)),
        }
    }
}
