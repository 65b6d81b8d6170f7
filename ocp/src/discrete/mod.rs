//! The discrete problem: its unknowns, its equations, and the handle through which users reach it.

mod assembler;
pub(crate) mod blocks;
pub(crate) mod equations;
pub(crate) mod model;
pub(crate) mod residual;

use rkopt_core::{Real, Result};
use rkopt_rk::Tableau;

use crate::sweep::{Shifts, Sweeps};
use crate::{Options, Problem, Solution, TimeGrid, solve};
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
    pub(crate) model: Model<'p, T>,
    sweeps: Option<Sweeps<'p, T>>,
    /// The factors of the projection.
    pub(crate) shifts: Shifts<'p, T>,
}

impl<'p, T: Real> Discretisation<'p, T> {
    pub(crate) fn new(
        problem: &'p Problem<T>,
        tableau: Tableau<T>,
        grid: &TimeGrid<T>,
    ) -> Result<Self> {
        Ok(Self {
            model: Model::new(problem, tableau, grid)?,
            sweeps: None,
            shifts: Shifts::new(&*problem.operator),
        })
    }

    /// Solves the discrete optimality system, and checks the result against all its equations.
    pub fn solve(&mut self, options: Options<T>) -> Result<Solution<T>> {
        solve::solve(self, options)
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
