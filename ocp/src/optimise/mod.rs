//! The two outer methods. Both improve a whole trajectory, whose states need not solve their equation,
//! and each of their steps is one linear-quadratic problem.
//!
//! - [`interior`] is a filter interior point method with exact steps. It takes a small problem as it
//!   is, and a large one with few inputs [`on_basis`].
//! - [`minimise`] is sequential quadratic programming with steps of any kind, as in Nocedal and Wright,
//!   *Numerical Optimization*, chapter 18. It meets bounds by an [`active_set`], which is fast but
//!   local, and by a [`barrier`], which brings that near. It meets all other constraints by
//!   [`multipliers`].

mod active_set;
mod barrier;
mod convergence;
mod damping;
mod interior;
mod line_search;
mod linearisation;
mod multipliers;
mod newton;
mod on_basis;
mod pointwise;
mod replay;
mod residuals;
mod slacks;
mod start;

use rkopt_core::{Real, Result};

use active_set::{ActiveSet, Ending};
use barrier::Barrier;
pub(crate) use convergence::{Counter, Goal};
pub(crate) use interior::find_stationary;
pub(crate) use linearisation::{Linearisation, correct};
pub(crate) use newton::Newton;
pub(crate) use on_basis::{OnBasis, projected};
pub(crate) use pointwise::{GridPoint, differentiate, minimise_hamiltonians};
pub(crate) use replay::Replay;
pub(crate) use start::{Guess, Start, at_stages, path_through, simulated};

/// Improves the iterate until it meets the goal, or rounding keeps it from getting closer.
pub(crate) fn minimise<T: Real>(newton: &mut Newton<T>) -> Result<()> {
    if !newton.model.constraints.is_empty() {
        multipliers::find_multipliers(newton)?;
    }
    minimise_within_bounds(newton)
}

fn minimise_within_bounds<T: Real>(newton: &mut Newton<T>) -> Result<()> {
    let mut active = ActiveSet::at_start(newton);
    let Some(limits) = &newton.model.limits else { return active.iterate(newton).map(drop) };
    let mut barrier: Option<Barrier<T>> = None;
    let mut fallback = newton.iterate.clone();
    while active.iterate(newton)? == Ending::Abandoned {
        newton.return_to(fallback);
        let barrier = barrier.get_or_insert_with(|| Barrier::start(newton, limits));
        let prediction = barrier.follow_path(newton)?;
        fallback = newton.iterate.clone();
        active = ActiveSet::predicted(newton, prediction);
    }
    Ok(())
}
