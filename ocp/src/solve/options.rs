//! What a caller can choose about a solve, and what a solver reports while it runs.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::ControlFlow;

use rkopt_core::krylov::Stop;
use rkopt_core::{Error, Real, Result, require, vector};

use crate::Solution;
use crate::discrete::model::Model;

/// Which kind of solver to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Solver {
    /// The fastest method that the problem qualifies for. If an iteration fails on a small problem
    /// with matrices, the direct solver takes over.
    #[default]
    Auto,
    /// A pivoted sparse LU of the all-at-once system. It needs matrices, and scales like a problem
    /// with one more space dimension.
    Direct,
    /// A Krylov method on sweeps through time. An iteration costs steps times unknowns.
    Iterative,
}

/// The method that produced a solution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// A sparse LU of the all-at-once system.
    Direct,
    /// Conjugate gradients on sweeps, or GMRES where the scheme has a negative weight.
    Iterative,
    /// A projection onto a Krylov basis of the data. It needs `B = R = Q = M`, symmetric sparse
    /// matrices, and data that span at most eight directions.
    Projection,
    /// A semismooth Newton method on the bounds, with conjugate gradients on sweeps.
    ActiveSet,
    /// Newton's method with a line search for a nonlinear problem, with or without bounds.
    Newton,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Direct => "direct",
            Self::Iterative => "iterative",
            Self::Projection => "projection",
            Self::ActiveSet => "active-set",
            Self::Newton => "newton",
        })
    }
}

/// The state of a running iteration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress<T> {
    /// How many iterations are done. The projection counts its basis vectors.
    pub iteration: usize,
    /// The iteration's own estimate of its relative residual.
    pub residual: T,
}

type Observer<'o, T> = Box<dyn FnMut(&Progress<T>) -> ControlFlow<()> + 'o>;

/// Choices for one solve.
///
/// ```
/// # use rkopt_ocp::{Options, Solver};
/// use std::ops::ControlFlow;
///
/// let options = Options::new().solver(Solver::Iterative).tolerance(1e-8).observer(|progress| {
///     eprintln!("{}: {:.1e}", progress.iteration, progress.residual);
///     ControlFlow::Continue(())
/// });
/// ```
#[must_use]
pub struct Options<'o, T> {
    pub(crate) solver: Solver,
    tolerance: Option<T>,
    max_iterations: Option<usize>,
    pub(crate) warm_start: Option<&'o Solution<T>>,
    first_control: Option<Vec<T>>,
    observer: Option<Observer<'o, T>>,
    /// The grid points to keep, if not everything is.
    pub(crate) keep: Option<BTreeSet<usize>>,
}

impl<T: Real> Default for Options<'_, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'o, T: Real> Options<'o, T> {
    /// The defaults, which each method states.
    pub fn new() -> Self {
        Self {
            solver: Solver::Auto,
            tolerance: None,
            max_iterations: None,
            warm_start: None,
            first_control: None,
            observer: None,
            keep: None,
        }
    }

    /// The kind of solver. The default is [`Solver::Auto`].
    pub fn solver(mut self, solver: Solver) -> Self {
        self.solver = solver;
        self
    }

    /// The relative residual that both the iteration and the full system must reach.
    ///
    /// By default solvers aim at 4096 ε. Where rounding stalls them before that, they accept up to
    /// ε^(2/3). A tolerance that is set here is met, or the solve fails.
    pub fn tolerance(mut self, tolerance: T) -> Self {
        self.tolerance = Some(tolerance);
        self
    }

    /// The most iterations to take. The default is 40 for each bit of the scalar, and 200
    /// for Newton steps.
    pub fn max_iterations(mut self, limit: usize) -> Self {
        self.max_iterations = Some(limit);
        self
    }

    /// Starts the iteration from the solution of a similar problem with the same sizes.
    pub fn warm_start(mut self, solution: &'o Solution<T>) -> Self {
        self.warm_start = Some(solution);
        self
    }

    /// Starts from these stage controls, ordered by step, stage and component, in place of zero. For
    /// a nonlinear problem they decide which local minimum is found.
    pub fn first_guess(mut self, control: Vec<T>) -> Self {
        self.first_control = Some(control);
        self
    }

    /// Keeps only these grid points, the first and the last, and no stage. The sweeps then check and
    /// free each step as they pass it, which saves most of the memory. By default all is kept.
    pub fn keep(mut self, points: impl IntoIterator<Item = usize>) -> Self {
        self.keep = Some(points.into_iter().collect());
        self
    }

    /// Calls `observer` after each iteration. If it breaks, the solve ends with
    /// [`Error::Cancelled`].
    pub fn observer(mut self, observer: impl FnMut(&Progress<T>) -> ControlFlow<()> + 'o) -> Self {
        self.observer = Some(Box::new(observer));
        self
    }

    /// What to aim at.
    pub(crate) fn stop(&self) -> Result<Stop<T>> {
        let tolerance = self.tolerance.clone().unwrap_or_else(|| T::epsilon() * T::int(4096));
        require::positive("the tolerance", &tolerance)?;
        Ok(Stop {
            tolerance,
            max_iterations: self.max_iterations.unwrap_or(40 * T::PRECISION as usize),
        })
    }

    pub(crate) fn newton_stop(&self) -> Result<Stop<T>> {
        Ok(Stop { max_iterations: self.max_iterations.unwrap_or(200), ..self.stop()? })
    }

    /// The stage controls to start from.
    pub(crate) fn first_control(&self, model: &Model<T>) -> Result<Vec<T>> {
        let guess = match (&self.first_control, self.warm_start) {
            (Some(control), _) => control.clone(),
            (_, Some(earlier)) => earlier.stage_controls()?,
            _ => vector::zeros(model.layout.controls()),
        };
        require::vector("the first guess", &guess, model.layout.controls()).map(|()| guess)
    }

    /// The largest residual that a solution may have.
    pub(crate) fn acceptable(&self) -> T {
        self.tolerance.clone().unwrap_or_else(|| T::epsilon().cbrt().powi(2))
    }

    pub(crate) fn accepts(&self, solution: &Solution<T>) -> bool {
        *solution.residual() <= self.acceptable() && solution.cost().is_finite()
    }

    pub(crate) fn has_first_guess(&self) -> bool {
        self.first_control.is_some() || self.warm_start.is_some()
    }

    pub(crate) fn has_iteration_limit(&self) -> bool {
        self.max_iterations.is_some()
    }

    pub(crate) fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        let progress = Progress { iteration, residual: residual.clone() };
        match self.observer.as_mut().map(|observer| observer(&progress)) {
            Some(ControlFlow::Break(())) => Err(Error::Cancelled { iterations: iteration }),
            _ => Ok(()),
        }
    }
}
