//! Chooses a solver, and lets no result through that fails the residual check.

mod iterative;
mod lanczos;
mod options;
pub(crate) mod precondition;
mod projection;
mod record;
mod riccati;

use rkopt_core::require::{self, show_rounded};
use rkopt_core::{Error, Real, Result};

use crate::discrete::model::Model;
use crate::sweep::Shifts;
use crate::{Discretisation, Solution};
pub use options::{Method, Options, Progress, Solver};
use record::Record;

pub(crate) fn solve<T: Real>(
    discrete: &mut Discretisation<T>,
    mut options: Options<T>,
) -> Result<Solution<T>> {
    options.stop()?;
    let points = discrete.model.layout.steps + 1;
    options
        .keep
        .iter()
        .flatten()
        .try_for_each(|&k| require::index("a grid point to keep", k, points))?;
    let mut result = choose(discrete, &mut options);
    match (&mut result, discrete.model.instability()) {
        (Ok(solution), warning) => {
            solution.warnings.extend(warning);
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
    let mut record = Record::new(model, None);
    for block in model.layout.blocks() {
        record.values.set(block, &x[model.layout.range(block).unwrap_or_default()]);
    }
    for k in 0..model.layout.steps {
        record.state_step(k);
        record.adjoint_step(k);
    }
    accept(record.finish(Method::Direct)?, options)
}

fn accept<T: Real>(solution: Solution<T>, options: &Options<T>) -> Result<Solution<T>> {
    if options.accepts(&solution) {
        return Ok(solution);
    }
    Err(Error::NotConverged {
        method: format!("the {} solver", solution.method()),
        iterations: solution.iterations(),
        residual: show_rounded(solution.residual()),
        tolerance: show_rounded(&options.acceptable()),
    })
}
