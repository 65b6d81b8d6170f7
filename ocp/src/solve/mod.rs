//! Chooses a solver, and lets no result through that fails the residual check.

mod bounded;
mod iterative;
pub(crate) mod lanczos;
mod newton;
mod options;
pub(crate) mod precondition;
mod projection;
mod record;
mod riccati;

use rkopt_core::require::{self, show_rounded};
use rkopt_core::{Error, Real, Result, memory};

use crate::discrete::blocks::Layout;
use crate::discrete::model::Model;
use crate::sweep::Shifts;
use crate::{Discretisation, Solution};
pub use options::{Method, Options, Progress, Solver};
use record::Record;

/// How often to go on with a smaller tolerance when the full system's residual lags behind.
const ROUNDS: usize = 3;

pub(crate) fn solve<T: Real>(
    discrete: &mut Discretisation<T>,
    mut options: Options<T>,
) -> Result<Solution<T>> {
    options.stop()?;
    discrete.best_iterate = None;
    let points = discrete.model.layout.steps + 1;
    options
        .keep
        .iter()
        .flatten()
        .try_for_each(|&k| require::index("a grid point to keep", k, points))?;
    let mut result = choose(discrete, &mut options);
    match (&mut result, discrete.model.instability()) {
        (Ok(solution), warning) => {
            solution.warnings.extend(warning.into_iter().chain(discrete.model.oddities()));
            options.keep.iter().for_each(|keep| solution.retain(keep));
        }
        (Err(Error::NotConverged { method, .. }), Some(warning)) => {
            *method = format!("{warning}, and {method}")
        }
        _ => {}
    }
    result
}

fn choose<T: Real>(
    discrete: &mut Discretisation<T>,
    options: &mut Options<T>,
) -> Result<Solution<T>> {
    let attempt = match (discrete.model.dynamics, &discrete.model.limits) {
        (Some(dynamics), _) => {
            Some(newton::solve(discrete.problem, &discrete.model, dynamics, options)?)
        }
        (None, Some(_)) => Some(bounded::solve(discrete, options)?),
        (None, None) => None,
    };
    if let Some((mut solution, verdict)) = attempt {
        if options.solver == Solver::Direct {
            solution.warnings.push(format!(
                "the direct solver takes no bounds or nonlinear terms, so the {} solver was used",
                solution.method()
            ));
        }
        return match verdict.and_then(|()| require_accepted(&solution, options)) {
            Ok(()) => Ok(solution),
            Err(failure) => {
                discrete.best_iterate = Some(solution);
                Err(failure)
            }
        };
    }
    if options.solver == Solver::Direct {
        return direct(discrete, options);
    }
    if options.solver == Solver::Auto && projection::applies(&discrete.model) {
        match projection::solve(&discrete.model, &mut discrete.shifts, options) {
            Ok(Some(solution)) if options.accepts(&solution) => return Ok(solution),
            // The sweeps are slower, but ask less of the problem.
            Ok(_) | Err(Error::Singular { .. }) => {
                discrete.shifts = Shifts::new(discrete.model.operator)
            }
            Err(error) => return Err(error),
        }
    }
    let result = iterative::solve(discrete, options).and_then(|found| accept(found, options));
    match result {
        Err(failure @ (Error::NotConverged { .. } | Error::Singular { .. }))
            if options.solver == Solver::Auto
                && !options.has_iteration_limit()
                && is_small(&discrete.model) =>
        {
            let mut solution = direct(discrete, options)?;
            solution.warnings.push(format!("{failure}; the direct solver took over"));
            Ok(solution)
        }
        result => result,
    }
}

/// Whether an LU of the all-at-once system takes seconds at most. Its work grows like the number
/// of unknowns times their number in one step.
fn is_small<T: Real>(model: &Model<T>) -> bool {
    const WORK: usize = 100_000_000;
    let (unknowns, words) = (model.layout.len(), T::PRECISION.div_ceil(64) as usize);
    let work = unknowns.saturating_mul(unknowns / model.layout.steps).saturating_mul(words.pow(3));
    model.operator.matrices().is_some() && work <= WORK
}

fn direct<T: Real>(discrete: &Discretisation<T>, options: &Options<T>) -> Result<Solution<T>> {
    let (model, x) = (&discrete.model, discrete.assemble()?.solve()?);
    let mut record = Record::new(model, model, None);
    for block in model.layout.blocks() {
        record.values.set(block, &x[model.layout.range(block).unwrap_or_default()]);
    }
    for k in 0..model.layout.steps {
        record.state_step(k);
        record.adjoint_step(k);
    }
    accept(record.finish(Method::Direct)?, options)
}

/// `vectors` is the number of controls that the iteration holds at once.
fn require_sweep_memory<T: Real>(
    model: &Model<T>,
    options: &Options<T>,
    vectors: usize,
) -> Result<()> {
    let (Layout { steps, stages, n, m }, outputs) =
        (model.layout, model.tracking.as_ref().map_or(0, |misfit| misfit.dim()));
    let checking = 2 * m + if outputs > 0 { n } else { 0 };
    let (kept, points) =
        options.keep.as_ref().map_or((2 * n + m, steps + 1), |keep| (0, keep.len() + 2));
    let per_slot = outputs + (vectors * m).max(checking + kept);
    let entries =
        (steps * stages).saturating_mul(per_slot).saturating_add(points.saturating_mul(2 * n + m));
    memory::require("the iterative solver", memory::scalars::<T>(entries))
}

fn accept<T: Real>(solution: Solution<T>, options: &Options<T>) -> Result<Solution<T>> {
    require_accepted(&solution, options).map(|()| solution)
}

fn require_accepted<T: Real>(solution: &Solution<T>, options: &Options<T>) -> Result<()> {
    if options.accepts(solution) {
        return Ok(());
    }
    Err(Error::NotConverged {
        method: format!("the {} solver", solution.method()),
        iterations: solution.iterations(),
        residual: show_rounded(solution.residual()),
        tolerance: show_rounded(&options.acceptable()),
    })
}
