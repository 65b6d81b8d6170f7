//! The discrete problem: its unknowns, its equations, and the handle through which users reach it.

mod assembler;
pub(crate) mod blocks;
pub(crate) mod equations;
pub(crate) mod model;
pub(crate) mod residual;

use rkopt_core::{Error, Real, Result, require};
use rkopt_rk::Tableau;

use crate::solve::precondition::Preconditioner;
use crate::sweep::{Shifts, Sweeps};
use crate::{Options, Problem, Signal, Solution, TimeGrid, solve};
pub use assembler::AllAtOnce;
pub use blocks::Block;
use model::Model;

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
    pub(crate) problem: &'p Problem<'p, T>,
    pub(crate) model: Model<'p, T>,
    sweeps: Option<Sweeps<'p, T>>,
    /// The factors of the projection.
    pub(crate) shifts: Shifts<'p, T>,
    pub(crate) preconditioner: Option<Preconditioner<'p, T>>,
    pub(crate) best_iterate: Option<Solution<T>>,
}

impl<'p, T: Real> Discretisation<'p, T> {
    pub(crate) fn new(
        problem: &'p Problem<T>,
        tableau: Tableau<T>,
        grid: &TimeGrid<T>,
    ) -> Result<Self> {
        Ok(Self {
            problem,
            model: Model::new(problem, tableau, grid)?,
            sweeps: None,
            best_iterate: None,
            preconditioner: None,
            shifts: Shifts::new(&*problem.operator),
        })
    }

    /// Solves the discrete optimality system, and checks the result against all its equations.
    pub fn solve(&mut self, options: Options<T>) -> Result<Solution<T>> {
        solve::solve(self, options)
    }

    /// Where the last solve had got to, if it had bounds or nonlinear terms and failed or was
    /// cancelled after it had evaluated its first guess. It is within the bounds, but not optimal.
    pub fn best_iterate(&self) -> Option<&Solution<T>> {
        self.best_iterate.as_ref()
    }

    /// Replaces the initial value. The factorisations stay.
    pub fn set_initial(&mut self, value: Vec<T>) -> Result<()> {
        require::vector("the initial value", &value, self.model.layout.n)?;
        self.model.initial = value;
        Ok(())
    }

    /// Replaces the target of the terminal cost. The factorisations stay.
    pub fn set_terminal_target(&mut self, target: Vec<T>) -> Result<()> {
        let misfit = self
            .model
            .terminal
            .as_mut()
            .ok_or_else(|| Error::unsupported("the problem has no terminal cost"))?;
        misfit.aim_at(&target.into(), &[self.model.time.grid.end().clone()])
    }

    /// Replaces the target of the tracking cost. The factorisations stay.
    pub fn set_tracking_target<'s>(&mut self, target: impl Into<Signal<'s, T>>) -> Result<()> {
        let misfit = self
            .model
            .tracking
            .as_mut()
            .ok_or_else(|| Error::unsupported("the problem has no tracking cost"))?;
        misfit.aim_at(&target.into(), &self.model.time.stage_times())
    }

    /// The times `tₖ + cᵢ τₖ` of the stage controls, ordered by step and then stage.
    pub fn stage_times(&self) -> Vec<T> {
        self.model.time.stage_times()
    }

    /// The optimality system as one sparse matrix. The operator must have matrices.
    pub fn assemble(&self) -> Result<AllAtOnce<T>> {
        AllAtOnce::new(&self.model)
    }

    /// The model with its sweeps, whose factors are computed on first use.
    pub(crate) fn sweeps(&mut self) -> Result<(&Model<'p, T>, &mut Sweeps<'p, T>)> {
        let sweeps = match self.sweeps.take() {
            Some(sweeps) => sweeps,
            None => Sweeps::new(&self.model)?,
        };
        Ok((&self.model, self.sweeps.insert(sweeps)))
    }
}
