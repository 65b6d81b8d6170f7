//! Each step's share of the difference between the costs on two grids.
//!
//! The adjoint is the negative gradient of the cost that is still to come. So by a grid point, the
//! coarser solution has fallen behind by what it has spent more, less `p̄ᵀ M (y_coarse − y_fine)`, where
//! p̄ is the mean of the two adjoints. A step's share is what it adds to that. It is the local error
//! weighted with the adjoint (Becker and Rannacher), with nothing of the errors of other steps up to
//! terms of third order.

use rkopt_core::vector::{add, difference, dot};
use rkopt_core::{Real, Result};
use rkopt_rk::Tableau;

use crate::problem::Stored;
use crate::{Problem, Solution};

/// The fine grid must have all points of the coarse one. The shares sum to the difference of the costs.
pub(super) fn between<T: Real>(
    subject: &Problem<T>,
    tableau: &Tableau<T>,
    coarse: &Solution<T>,
    fine: &Solution<T>,
) -> Result<Vec<T>> {
    let mut shares = Vec::with_capacity(coarse.steps());
    let stored = subject.stored.as_ref().filter(|_| subject.stores_under(tableau));
    let mut first = 0;
    let mut worth_before = T::zero();
    for k in 1..coarse.steps() {
        let last = fine.given.counterpart(&coarse.given, k).max(first);
        let spent: T = fine.step_costs[first..last].iter().cloned().sum();
        let worth = worth_of_lead(subject, stored, (coarse, k), (fine, last))?;
        shares.push(coarse.step_costs[k - 1].clone() - spent - &worth + worth_before);
        first = last;
        worth_before = worth;
    }
    let so_far: T = shares.iter().cloned().sum();
    shares.push(coarse.cost().clone() - fine.cost() - so_far);
    Ok(shares)
}

/// `p̄ᵀ M (y_coarse − y_fine)` at a grid point of each, and the same for a stored quantity.
fn worth_of_lead<T: Real>(
    subject: &Problem<T>,
    stored: Option<&Stored<T>>,
    (coarse, k): (&Solution<T>, usize),
    (fine, j): (&Solution<T>, usize),
) -> Result<T> {
    let mut adjoints = coarse.adjoint(k)?;
    add(&mut adjoints, &fine.adjoint(j)?);
    let mut worth = subject.product(&adjoints, &difference(&coarse.state(k)?, &fine.state(j)?));
    if let Some(stored) = stored {
        let time = &coarse.times()[k];
        let lead =
            difference(&stored.at(time, &coarse.state(k)?), &stored.at(time, &fine.state(j)?));
        worth += subject.operator.dot(&adjoints, &lead);
    }
    if let (Some(coarse), Some(fine)) =
        (coarse.constrained.carried.get(k), fine.constrained.carried.get(j))
    {
        let lead = difference(&coarse.states, &fine.states);
        worth += subject.parts().sum(dot(&coarse.adjoints, &lead) + dot(&fine.adjoints, &lead));
    }
    Ok(worth / T::int(2))
}
