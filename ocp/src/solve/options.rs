//! What a caller can choose about a solve, and what a solver reports while it runs.

use std::ops::ControlFlow;

use rkopt_core::{Error, Real, Result, require};

use super::verdict;
use crate::discrete::{Layout, Model};
use crate::linear::Observer;
use crate::optimise::Goal;
use crate::solution::Keep;
use crate::{SavedIterate, Signal, Solution, WarmStart};

/// The default tolerance, in units of ε.
const TOLERANCE: i64 = 4096;
/// The default limits, for each bit of the scalar.
const ITERATIONS_PER_BIT: usize = 40;
const NEWTON_STEPS_PER_BIT: usize = 6;
/// With constraints or parameters there are so many more, for the way to the solution.
const CONSTRAINED_STEPS: usize = 2000;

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

/// The state of a running iteration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress<T> {
    /// How many iterations are done. The projection counts its basis vectors.
    pub iteration: usize,
    /// The iteration's own estimate of its relative residual.
    pub residual: T,
}

type OnProgress<'o, T> = Box<dyn FnMut(&Progress<T>) -> ControlFlow<()> + 'o>;
type OnIterate<'o, T> = Box<dyn FnMut(&SavedIterate<&[T]>) -> Result<()> + 'o>;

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
    pub(super) solver: Solver,
    tolerance: Option<T>,
    pub(super) max_iterations: Option<usize>,
    pub(super) warm_start: Option<&'o Solution<T>>,
    pub(super) start: Option<WarmStart<T>>,
    pub(super) wants_gains: bool,
    pub(super) first_control: Option<Vec<T>>,
    pub(super) first_states: Option<Signal<'o, T>>,
    pub(super) control_signal: Option<Signal<'o, T>>,
    pub(super) first_parameters: Option<Vec<T>>,
    pub(super) verifies: bool,
    pub(super) is_simulation: bool,
    /// It is one of the solves of a refinement, which sees to a grid that is too coarse.
    pub(super) is_round: bool,
    /// Whether a sigmoid that the grid does not resolve counts as a jump.
    pub(super) doubts_sigmoids: bool,
    observer: Option<OnProgress<'o, T>>,
    pub(super) on_iterate: Option<OnIterate<'o, T>>,
    pub(super) resumed: Option<SavedIterate<Vec<T>>>,
    pub(super) memory: Option<usize>,
    /// Solves on finer grids are to follow.
    pub(super) refines: bool,
    pub(super) keep: Option<Keep>,
    pub(super) fallback: Option<&'o mut Option<Solution<T>>>,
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
            start: None,
            wants_gains: false,
            first_control: None,
            first_states: None,
            control_signal: None,
            first_parameters: None,
            verifies: true,
            is_simulation: false,
            is_round: false,
            doubts_sigmoids: false,
            observer: None,
            on_iterate: None,
            resumed: None,
            memory: None,
            refines: false,
            keep: None,
            fallback: None,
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
    /// ε^(2/3), or √ε for a small model and with parameters or constraints beyond bounds on the control. A
    /// tolerance that is set here is met, or the solve fails.
    pub fn tolerance(mut self, tolerance: T) -> Self {
        self.tolerance = Some(tolerance);
        self
    }

    /// The most iterations to take. The default is 40 for each bit of the scalar, or 6 where
    /// they are Newton steps. Small models, parameters and constraints get 2,000 more.
    pub fn max_iterations(mut self, limit: usize) -> Self {
        self.max_iterations = Some(limit);
        self
    }

    /// Starts the iteration from the solution of a similar problem with the same sizes, and from its parameters.
    ///
    /// A linear problem that is projected or has a feedback gains little from that, and starts anew.
    pub fn warm_start(mut self, solution: &'o Solution<T>) -> Self {
        self.warm_start = Some(solution);
        self
    }

    /// Starts from the rest of an earlier plan, with its active constraints and its multipliers. If that leads nowhere, the
    /// usual starts follow.
    pub fn start(mut self, start: WarmStart<T>) -> Self {
        self.start = Some(start);
        self
    }

    /// Whether to find the [`gain`](Solution::gain) `Kₖ` at each grid point: if the state there changes by δy, the best
    /// control changes by `−Kₖ δy`, to first order. Active bounds and constraints stay active, so a control on its bound has
    /// the gain 0, as has one within its held interval. Parameters follow δy at the first point, and free durations at all.
    ///
    /// With few controls they need no n × n matrix. Gains that would not fit in memory are refused before the solve.
    pub fn gains(mut self, wants_gains: bool) -> Self {
        self.wants_gains = wants_gains;
        self
    }

    #[doc(hidden)]
    pub fn wants_gains(&self) -> bool {
        self.wants_gains
    }

    /// Starts from these stage controls, ordered by step, stage and component, in place of zero. For
    /// a nonlinear problem they decide which local minimum is found.
    pub fn first_guess(mut self, control: Vec<T>) -> Self {
        self.first_control = Some(control);
        self
    }

    /// Starts a nonlinear problem from these states: one vector for all times, or a [`Signal`].
    ///
    /// They need not solve the state equation. A rough path to where the state should go, such as a
    /// line from the initial value to the target, helps where the default start finds a poor local
    /// minimum or none.
    pub fn state_guess(mut self, states: impl Into<Signal<'o, T>>) -> Self {
        self.first_states = Some(states.into());
        self
    }

    /// The control as a function of time, in place of each unknown's own guess. A solve starts from it,
    /// and a [simulation](crate::Problem::simulate) applies it. At a jump, each step takes its own side.
    pub fn control_guess(mut self, control: impl Into<Signal<'o, T>>) -> Self {
        self.control_signal = Some(control.into());
        self
    }

    /// The same for the parameters, in the order of [`Solution::parameters`].
    pub fn parameter_guess(mut self, parameters: Vec<T>) -> Self {
        self.first_parameters = Some(parameters);
        self
    }

    /// Whether to check the result against the continuous problem, which is the default. See
    /// [`Solution::verified`]. One that fails grossly is sought again from other starts, and is an
    /// [`Error::NotVerified`] unless a finer grid shows that this one is merely coarse.
    pub fn verify(mut self, verifies: bool) -> Self {
        self.verifies = verifies;
        self
    }

    /// Keeps only these grid points, the first and the last, and no stage. The sweeps then check and
    /// free each step as they pass it, which saves most of the memory. Bounds and nonlinear terms
    /// still need the whole trajectory, unless the [`memory`](Self::memory) is limited. By default all is kept.
    pub fn keep(mut self, points: impl IntoIterator<Item = usize>) -> Self {
        self.keep = Some(Keep { points: points.into_iter().collect(), has_stage_controls: false });
        self
    }

    /// Keeps all grid points of so many steps, and of the stages only their controls.
    #[doc(hidden)]
    pub fn keep_points_and_controls(mut self, steps: usize) -> Self {
        self.keep = Some(Keep { points: (0..steps).collect(), has_stage_controls: true });
        self
    }

    /// The most bytes that the solve may take, beside the problem's own data, and on each part of a
    /// distributed one. What it would not otherwise fit, the sweeps compute again from checkpoints. If
    /// that is not enough, it fails at once with [`Error::OutOfMemory`], which has the amount.
    ///
    /// The solution counts too, so [`keep`](Self::keep) only what you need. An
    /// [`OdeProblem`](crate::OdeProblem) takes no notice of this or of the next two, but its
    /// [`problem`](crate::OdeProblem::problem) does. Parameters, samples and constraints allow no checkpoints.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.memory = Some(bytes);
        self
    }

    /// Calls `save` after each iteration with what the solve has reached. An error ends the solve.
    pub fn on_iterate(mut self, save: impl FnMut(&SavedIterate<&[T]>) -> Result<()> + 'o) -> Self {
        self.on_iterate = Some(Box::new(save));
        self
    }

    /// Goes on from what an earlier solve of the same problem has reached. Its controls wait for a grid with
    /// their number of steps.
    pub fn resume(mut self, iterate: SavedIterate<Vec<T>>) -> Self {
        self.resumed = Some(iterate);
        self
    }

    /// A place for the best result of a solve that fails or is cancelled. Its last warning says so. After
    /// [`solve_to`](crate::Problem::solve_to), its [estimate](Solution::error_estimate) tells what it is worth.
    pub fn fallback(mut self, place: &'o mut Option<Solution<T>>) -> Self {
        self.fallback = Some(place);
        self
    }

    /// Calls `observer` after each iteration. If it breaks, the solve ends with
    /// [`Error::Cancelled`].
    pub fn observer(mut self, observer: impl FnMut(&Progress<T>) -> ControlFlow<()> + 'o) -> Self {
        self.observer = Some(Box::new(observer));
        self
    }

    pub(super) fn check(&self, layout: Layout) -> Result<()> {
        if let Some(tolerance) = &self.tolerance {
            require::positive("the tolerance", tolerance)?;
        }
        if let Some(control) = &self.first_control {
            require::vector("the first guess", control, layout.controls())?;
        }
        self.check_points_to_keep(layout.steps)
    }

    pub(super) fn check_points_to_keep(&self, steps: usize) -> Result<()> {
        for &k in self.keep.iter().flat_map(|keep| &keep.points) {
            require::index("a grid point to keep", k, steps + 1)?;
        }
        Ok(())
    }

    /// Drops the guesses that fit only one grid, and returns whether there were any.
    pub(super) fn forget_start(&mut self) -> bool {
        let had_warm_start = self.warm_start.take().is_some();
        self.first_control.take().is_some() || had_warm_start
    }

    /// All of them, for one of several solves that may each give the result. Only the first resumes.
    #[doc(hidden)]
    pub fn lent(&mut self) -> Options<'_, T> {
        Options {
            observer: self.observer.as_mut().map(|observer| Box::new(observer) as OnProgress<T>),
            on_iterate: self.on_iterate.as_mut().map(|save| Box::new(save) as OnIterate<T>),
            fallback: self.fallback.as_deref_mut(),
            resumed: self.resumed.take(),
            start: self.start.clone(),
            tolerance: self.tolerance.clone(),
            first_control: self.first_control.clone(),
            first_states: self.first_states.clone(),
            control_signal: self.control_signal.clone(),
            first_parameters: self.first_parameters.clone(),
            keep: self.keep.clone(),
            ..*self
        }
    }

    /// Those that hold on any mesh, for a solve that keeps all.
    #[doc(hidden)]
    pub fn lent_for_mesh(&mut self) -> Options<'_, T> {
        let Options {
            solver,
            tolerance,
            max_iterations,
            verifies,
            observer,
            memory,
            wants_gains,
            ..
        } = self.lent();
        Options {
            solver,
            tolerance,
            max_iterations,
            verifies,
            observer,
            memory,
            wants_gains,
            ..Options::new()
        }
    }

    /// Leaves the best result of a run that fails.
    #[doc(hidden)]
    pub fn leave(&mut self, best: Solution<T>, failure: &Error) {
        if let Some(fallback) = &mut self.fallback {
            **fallback = Some(verdict::unfinished(best, failure));
        }
    }

    /// Those of a solve that only helps this one. It reports to the same observer.
    pub(super) fn for_another_grid(&mut self) -> Options<'_, T> {
        let observer = self.observer.as_mut().map(|observer| Box::new(observer) as OnProgress<T>);
        Options {
            observer,
            first_states: self.first_states.clone(),
            control_signal: self.control_signal.clone(),
            first_parameters: self.first_parameters.clone(),
            memory: self.memory,
            ..Options::new()
        }
    }

    /// The same for another statement of the problem, which is solved as strictly.
    pub(super) fn for_another_form(&mut self) -> Options<'_, T> {
        let (tolerance, max_iterations, verifies) =
            (self.tolerance.clone(), self.max_iterations, self.verifies);
        let (wants_gains, start) = (self.wants_gains, self.start.clone());
        Options {
            tolerance,
            max_iterations,
            verifies,
            wants_gains,
            start,
            ..self.for_another_grid()
        }
    }

    /// Whether any option has an entry for each control.
    pub(super) fn has_controls(&self) -> bool {
        self.warm_start.is_some() || self.first_control.is_some() || self.control_signal.is_some()
    }

    /// Drops a tolerance that is too loose for a cost of this accuracy.
    pub(super) fn tighten_to(&mut self, accuracy: &T) {
        self.tolerance.take_if(|tolerance| *tolerance > *accuracy);
    }

    pub(super) fn goal(&self, model: &Model<T>) -> Goal<T> {
        let per_bit =
            if model.is_linear_quadratic() { ITERATIONS_PER_BIT } else { NEWTON_STEPS_PER_BIT };
        let besides = if model.is_constrained() { CONSTRAINED_STEPS } else { 0 };
        Goal {
            tolerance: self.tolerance.clone().unwrap_or_else(|| T::epsilon() * T::int(TOLERANCE)),
            acceptable: self.acceptable_for(model),
            max_iterations: self
                .max_iterations
                .unwrap_or(per_bit * T::precision() as usize + besides),
        }
    }

    /// The stage controls to start from, if any are given.
    pub(super) fn first_control(&self, model: &Model<T>) -> Result<Option<Vec<T>>> {
        let guess = match (&self.first_control, self.warm_start) {
            (Some(control), _) => control.clone(),
            (_, Some(earlier)) => earlier.stage_controls()?,
            _ => return Ok(None),
        };
        model.parts.agree(require::vector("the first guess", &guess, model.layout.controls()))?;
        Ok(Some(guess))
    }

    /// The largest residual that a solution may have.
    pub(super) fn acceptable(&self) -> T {
        self.tolerance.clone().unwrap_or_else(|| T::epsilon().cbrt().powi(2))
    }

    /// Constraints are often degenerate, which limits what can be reached.
    pub(super) fn acceptable_for(&self, model: &Model<T>) -> T {
        if model.is_constrained() && self.tolerance.is_none() {
            T::epsilon().sqrt()
        } else {
            self.acceptable()
        }
    }
}

impl<T: Real> Observer<T> for Options<'_, T> {
    fn offer(&mut self, iterate: &SavedIterate<&[T]>) -> Result<()> {
        self.on_iterate.as_mut().map_or(Ok(()), |save| save(iterate))
    }

    fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        let progress = Progress { iteration, residual: residual.clone() };
        match self.observer.as_mut().map(|observer| observer(&progress)) {
            Some(ControlFlow::Break(())) => Err(Error::Cancelled { iterations: iteration }),
            _ => Ok(()),
        }
    }
}
