//! A space that is given by its matrices.

use rkopt::internal::sparse;
use rkopt::sprs::CsMat;
use rkopt::{Real, Result, SparseOperator};

use super::document::{Item, optional};
use super::files;
use crate::console::Warnings;

pub fn operator<T: Real>(
    mass: &Option<Item>,
    stiffness: &Item,
    duration: &T,
    warnings: &mut Warnings,
) -> Result<SparseOperator<T>> {
    let m: Option<CsMat<T>> = optional(mass, |item| files::matrix(item, [None, None]))?;
    let a: CsMat<T> = files::matrix(stiffness, [m.as_ref().map(CsMat::rows); 2])?;
    let m = m.unwrap_or_else(|| sparse::identity(a.rows()));
    let operator = mass.as_ref().unwrap_or(stiffness).check(|| SparseOperator::new(m, a))?;
    if looks_negated(&operator, duration) {
        warnings.add(
            "the stiffness matrix has a negative diagonal, so the solution grows. If it is the A of \
             E x' = A x + B u, as in published benchmarks, give it as { file = \"…\", scale = -1 }",
        );
    }
    Ok(operator)
}

/// Whether A has the signs of minus a Laplacian, or a negative diagonal that means violent growth.
fn looks_negated<T: Real>(operator: &SparseOperator<T>, duration: &T) -> bool {
    let (m, a) = (operator.mass_matrix(), operator.stiffness_matrix());
    let rate = |i| a.get(i, i).zip(m.get(i, i)).map_or_else(T::zero, |(a, m)| -a.clone() / m);
    let rates: Vec<T> = (0..a.rows()).map(rate).collect();
    let coupling: T =
        sparse::entries(a).filter(|(i, j, _)| i != j).map(|(_, _, value)| value.clone()).sum();
    rates.iter().all(|rate| *rate >= T::zero())
        && rates.iter().any(|rate| {
            *rate > T::zero() && (coupling > T::zero() || rate.clone() * duration > T::int(10))
        })
}
