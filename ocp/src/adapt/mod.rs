//! Estimates the error that the time steps leave in the cost, and refines the grid to lower it.
//!
//! A round solves on a grid and on its halves. The two solutions tell each step's [`shares`] of the
//! error, and [`doubts`] bound what both may have missed. From those, [`marking`] decides where the
//! [`partition`] gets finer. The [`data`] are searched once, for jumps and narrow features.
//! A simulation, and a problem whose cost is 0, go by the errors of the [`states`] instead.

mod chatter;
mod data;
mod doubts;
mod ending;
mod marking;
mod partition;
mod rounds;
mod samples;
mod shares;
mod states;
mod subject;

use rkopt_core::vector::relative;
use rkopt_core::{Real, Result, require};
use rkopt_rk::Tableau;

use crate::solution::ErrorEstimate;
use crate::{Problem, Signal, Solution, TimeGrid};
use ending::Ending;
use rounds::Rounds;

/// No cost is more accurate than so many ε.
const FINEST_ACCURACY: i64 = 64;

/// Some numbers that follow all data of a problem through time.
pub(crate) type Probe<'a, T> = Box<dyn Fn(&T) -> Vec<T> + 'a>;

/// What a round asks to be solved.
pub(crate) struct Round<'a, T> {
    pub grid: &'a TimeGrid<T>,
    /// A solution on another grid, to start from.
    pub earlier: Option<&'a Solution<T>>,
    /// The controls that are to have one value for each step.
    pub held: &'a [usize],
}

pub(crate) type Solver<'a, T> = &'a mut dyn FnMut(Round<T>) -> Result<Solution<T>>;

pub(crate) struct Aim<'a, T> {
    pub accuracy: T,
    pub is_simulation: bool,
    /// A given control is among the data.
    pub control: Option<&'a Signal<'a, T>>,
}

/// The solution on a grid that gives it this relative accuracy. After a failure, `fallback` holds the
/// best that was found.
pub(crate) fn reach<T: Real>(
    subject: &Problem<T>,
    solver: Solver<T>,
    tableau: &Tableau<T>,
    start: &TimeGrid<T>,
    wanted: Aim<T>,
    fallback: &mut Option<Solution<T>>,
) -> Result<Solution<T>> {
    let accuracy = &wanted.accuracy.clone();
    require::positive("the accuracy", accuracy)?;
    let aim = accuracy.clone().max(T::epsilon() * T::int(FINEST_ACCURACY));
    let start = &subject.in_phases(start)?;
    // The grid of a simulation may have the jumps of its control.
    let coarse = if wanted.is_simulation { start.clone() } else { start.coarsened() };
    let coarse = subject.grid_through_samples(tableau, &coarse.holding(&subject.held_for())?)?;
    let mut rounds =
        Rounds::new(subject, solver, tableau, &coarse, Aim { accuracy: aim.clone(), ..wanted })?;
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
    let mut rounds = Rounds::new(
        subject,
        solver,
        tableau,
        grid,
        Aim { accuracy: resolution.clone(), is_simulation: false, control: None },
    )?;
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
    let shares = shares::between(subject, tableau, solution, &reference)?;
    Ok(ErrorEstimate {
        size: relative(distance(&reference), size.clone()).max(of_reference),
        shares: shares.into_iter().map(|share| relative(share, size.clone())).collect(),
    })
}
