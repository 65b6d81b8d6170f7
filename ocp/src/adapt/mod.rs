//! Estimates the error that the time steps leave in the cost, and refines the grid to lower it.
//!
//! A round solves on a grid and on its halves. The two solutions tell each step's [`shares`] of the
//! error, and [`doubts`] bound what both may have missed. From those, [`marking`] decides where the
//! [`partition`] gets finer. The [`data`] are searched once, for jumps and narrow features.

mod data;
mod doubts;
mod marking;
mod partition;
mod rounds;
mod shares;
mod subject;

use rkopt_core::vector::relative;
use rkopt_core::{Real, Result, require};
use rkopt_rk::Tableau;

use crate::solution::ErrorEstimate;
use crate::{Problem, Solution, TimeGrid};
use rounds::{Ending, Rounds};

/// No cost is more accurate than so many ε.
const FINEST_ACCURACY: i64 = 64;

/// Some numbers that follow all data of a problem through time.
pub(crate) type Probe<'a, T> = Box<dyn Fn(&T) -> Vec<T> + 'a>;

/// Solves the problem on a grid. It may be given a solution on another grid to start from.
pub(crate) type Solver<'a, T> =
    &'a mut dyn FnMut(&TimeGrid<T>, Option<&Solution<T>>) -> Result<Solution<T>>;

/// The solution on a grid whose cost has this relative accuracy. After a failure, `fallback` holds the
/// best that was found.
pub(crate) fn reach<T: Real>(
    subject: &Problem<T>,
    solver: Solver<T>,
    tableau: &Tableau<T>,
    start: &TimeGrid<T>,
    accuracy: &T,
    fallback: &mut Option<Solution<T>>,
) -> Result<Solution<T>> {
    require::positive("the accuracy", accuracy)?;
    let aim = accuracy.clone().max(T::epsilon() * T::int(FINEST_ACCURACY));
    let coarse = start.coarsened().holding(&subject.held_for())?;
    let mut rounds = Rounds::new(subject, solver, tableau, &coarse, aim.clone())?;
    let ending = rounds.run(&|solution| solution.cost().clone().abs() * &aim);
    let ending = match ending {
        Ending::Reached if aim > *accuracy => Ending::Rounding,
        ending => ending,
    };
    match (ending, rounds.into_best()) {
        (Ending::Reached, Some(best)) => Ok(best),
        (ending, best) => {
            *fallback = best;
            Err(ending.into_error(accuracy, fallback.as_ref()))
        }
    }
}

/// Compares a solution with one on a finer grid, which is refined until its own error is small
/// beside the difference, and beside the cost.
pub(crate) fn estimate<T: Real>(
    subject: &Problem<T>,
    solver: Solver<T>,
    tableau: &Tableau<T>,
    grid: &TimeGrid<T>,
    solution: &Solution<T>,
) -> Result<ErrorEstimate<T>> {
    let resolution = T::epsilon().sqrt();
    let mut rounds = Rounds::new(subject, solver, tableau, grid, resolution.clone())?;
    rounds.start_from(solution.clone());
    let distance = |finer: &Solution<T>| (solution.cost().clone() - finer.cost()).abs();
    let ending = rounds.run(&|finer| {
        let smaller = distance(finer).min(finer.cost().clone().abs() / T::int(2));
        (smaller / T::int(3)).max(rounds::noise(finer))
    });
    let reference = match (ending, rounds.into_best()) {
        (Ending::Failed(error @ rkopt_core::Error::Cancelled { .. }), _) => return Err(error),
        (_, Some(reference)) => reference,
        (ending, None) => return Err(ending.into_error(&resolution, None)),
    };
    let size = reference.cost().clone().abs();
    let of_reference = reference.error_estimate().cloned().unwrap_or_else(T::zero);
    let shares = shares::between(subject, solution, &reference)?;
    Ok(ErrorEstimate {
        size: relative(distance(&reference), size.clone()).max(of_reference),
        shares: shares.into_iter().map(|share| relative(share, size.clone())).collect(),
    })
}
