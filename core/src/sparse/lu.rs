//! Sparse LU with partial pivoting, in any scalar.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::colamd;
use faer::sparse::linalg::qr::factorize_symbolic_qr;
use sprs::CsMat;

use super::{Entry, entries, row, transposed};
use crate::sparse::native::native;
use crate::vector::{larger, zeros};
use crate::{Error, Number, Real, Result, Transpose, memory};

/// Solves with a matrix and with its transpose.
pub(crate) trait Substitution<E> {
    fn solve(&mut self, x: &mut [E], transpose: Transpose);
}

/// The factors of `diag(row_scale) K diag(column_scale)`. Scaling first makes the choice of pivots
/// independent of the units of equations and unknowns.
pub(super) struct Lu<E> {
    row_scale: Vec<E>,
    column_scale: Vec<E>,
    factors: Box<dyn Substitution<E>>,
}

impl<T: Real, E: Entry<RealField = T>> Lu<E> {
    /// Returns `None` for a matrix that elimination shows to be singular.
    pub(super) fn new(matrix: &CsMat<E>) -> Result<Option<Self>> {
        let mut scaled = matrix.clone();
        let Some(row_scale) = normalise_rows(&mut scaled) else { return Ok(None) };
        let mut columns = transposed(&scaled);
        let Some(column_scale) = normalise_rows(&mut columns) else { return Ok(None) };
        require_memory(&columns)?;
        let factors = match native::<E>() {
            Some(native) => (native.sparse_lu)(&columns)?,
            None => LeftLooking::new(&columns)?.map(|lu| Box::new(lu) as _),
        };
        Ok(factors.map(|factors| Self { row_scale, column_scale, factors }))
    }

    pub(super) fn solve(&mut self, x: &mut [E], transpose: Transpose) {
        let (before, after) = match transpose {
            Transpose::No => (&self.row_scale, &self.column_scale),
            Transpose::Yes => (&self.column_scale, &self.row_scale),
        };
        x.iter_mut().zip(before).for_each(|(x, scale)| *x *= scale);
        self.factors.solve(x, transpose);
        x.iter_mut().zip(after).for_each(|(x, scale)| *x *= scale);
    }
}

/// Whatever the pivots, L and U fit in the pattern of the QR factors.
fn require_memory<T: Real, E: Entry<RealField = T>>(columns: &CsMat<E>) -> Result<()> {
    let bytes = |entries: usize| memory::scalars::<T>(entries.saturating_mul(E::PARTS));
    if memory::require("", bytes(columns.rows().saturating_mul(columns.rows()))).is_ok() {
        return Ok(());
    }
    let qr = factorize_symbolic_qr(pattern(columns), Default::default()).map_err(too_large)?;
    memory::require("the sparse LU factors", bytes(qr.len_val()))
}

/// Scales each row to a largest entry of 1 and returns the factors, unless a row is zero.
fn normalise_rows<T: Real, E: Number<RealField = T>>(matrix: &mut CsMat<E>) -> Option<Vec<E>> {
    let mut largest = zeros::<T>(matrix.rows());
    for (i, _, value) in entries(matrix) {
        largest[i] = larger(largest[i].clone(), value.clone().norm1());
    }
    let invert = |size: T| (size > T::zero()).then(|| E::from_real(size.recip()));
    let scales: Vec<E> = largest.into_iter().map(invert).collect::<Option<_>>()?;
    for (mut row, scale) in matrix.outer_iterator_mut().zip(&scales) {
        row.iter_mut().for_each(|(_, value)| *value *= scale);
    }
    Some(scales)
}

/// The pattern of the matrix whose columns are the rows of `columns`.
pub(crate) fn pattern<E>(columns: &CsMat<E>) -> SymbolicSparseColMatRef<'_, usize> {
    let (n, starts) = (columns.rows(), columns.indptr().into_raw_storage());
    SymbolicSparseColMatRef::new_checked(n, n, starts, None, columns.indices())
}

/// faer's orderings and factorisations fail only for want of memory or index range.
pub(crate) fn too_large(cause: impl std::fmt::Debug) -> Error {
    Error::unsupported(format!("the matrix is too large to factorise ({cause:?})"))
}

/// The algorithm of Gilbert and Peierls: each column of L and U comes from a sparse triangular
/// solve with the columns before it.
struct LeftLooking<E> {
    steps: Vec<Elimination<E>>,
    work: Vec<E>,
}

struct Elimination<E> {
    column: usize,
    pivot_row: usize,
    pivot_inverse: E,
    /// The multipliers, by original row.
    lower: Vec<(usize, E)>,
    /// The column of U above the pivot, by the pivot rows of earlier steps.
    upper: Vec<(usize, E)>,
}

impl<T: Real, E: Number<RealField = T>> LeftLooking<E> {
    fn new(columns: &CsMat<E>) -> Result<Option<Self>> {
        let n = columns.rows();
        let mut lu = Self { steps: Vec::with_capacity(n), work: zeros(n) };
        let mut step_of_row = vec![None; n];
        let mut seen = vec![usize::MAX; n];
        for (step, column) in column_order(columns)?.into_iter().enumerate() {
            // The rows that this column reaches. Earlier steps act on it in their own order.
            let mut reached: Vec<usize> = Vec::new();
            let mut reach = |reached: &mut Vec<usize>, i: usize| {
                if std::mem::replace(&mut seen[i], step) != step {
                    reached.push(i);
                }
            };
            for (i, value) in row(columns, column) {
                lu.work[i].assign(value);
                reach(&mut reached, i);
            }
            let (mut earlier, mut free, mut visited) = (Vec::new(), Vec::new(), 0);
            while let Some(&i) = reached.get(visited) {
                visited += 1;
                let Some(known): Option<usize> = step_of_row[i] else {
                    free.push(i);
                    continue;
                };
                earlier.push(known);
                lu.steps[known].lower.iter().for_each(|&(i, _)| reach(&mut reached, i));
            }
            earlier.sort_unstable();
            let Some(elimination) = lu.eliminate(column, &earlier, free) else { return Ok(None) };
            step_of_row[elimination.pivot_row] = Some(step);
            lu.steps.push(elimination);
        }
        Ok(Some(lu))
    }

    /// Applies the `earlier` steps to the column in `work`, and picks a pivot among the `free` rows.
    fn eliminate(
        &mut self,
        column: usize,
        earlier: &[usize],
        free: Vec<usize>,
    ) -> Option<Elimination<E>> {
        let take = |value: &mut E| std::mem::replace(value, E::zero());
        let mut upper = Vec::with_capacity(earlier.len());
        for step in earlier.iter().map(|&step| &self.steps[step]) {
            let value = take(&mut self.work[step.pivot_row]);
            if !value.is_zero() {
                step.lower.iter().for_each(|(i, l)| self.work[*i].sub_product(l, &value));
                upper.push((step.pivot_row, value));
            }
        }
        let mut lower: Vec<_> = free.into_iter().map(|i| (i, take(&mut self.work[i]))).collect();
        lower.retain(|(_, value)| !value.is_zero());
        let sizes = lower.iter().map(|(_, value)| value.clone().norm1()).enumerate();
        let (best, _) = sizes.reduce(|best, next| if next.1 > best.1 { next } else { best })?;
        let (pivot_row, pivot) = lower.swap_remove(best);
        let pivot_inverse = pivot.recip();
        lower.iter_mut().for_each(|(_, value)| *value *= &pivot_inverse);
        Some(Elimination { column, pivot_row, pivot_inverse, lower, upper })
    }
}

impl<E: Number> Substitution<E> for LeftLooking<E> {
    fn solve(&mut self, x: &mut [E], transpose: Transpose) {
        let Self { steps, work } = self;
        work.swap_with_slice(x);
        let mut value = E::zero();
        match transpose {
            Transpose::No => {
                for step in steps.iter() {
                    value.assign(&work[step.pivot_row]);
                    step.lower.iter().for_each(|(i, l)| work[*i].sub_product(l, &value));
                }
                for step in steps.iter().rev() {
                    let solved = &mut x[step.column];
                    solved.set_zero();
                    solved.add_product(&work[step.pivot_row], &step.pivot_inverse);
                    step.upper.iter().for_each(|(i, u)| work[*i].sub_product(u, solved));
                }
            }
            Transpose::Yes => {
                for step in steps.iter() {
                    let rest = &mut work[step.column];
                    step.upper.iter().for_each(|(i, u)| rest.sub_product(u, &x[*i]));
                    x[step.pivot_row].set_zero();
                    x[step.pivot_row].add_product(rest, &step.pivot_inverse);
                }
                for step in steps.iter().rev() {
                    value.assign(&x[step.pivot_row]);
                    step.lower.iter().for_each(|(i, l)| value.sub_product(l, &x[*i]));
                    x[step.pivot_row].assign(&value);
                }
            }
        }
    }
}

/// COLAMD's order, which bounds the fill whatever rows are chosen as pivots.
fn column_order<E>(columns: &CsMat<E>) -> Result<Vec<usize>> {
    let n = columns.rows();
    let (mut order, mut inverse) = (vec![0; n], vec![0; n]);
    let mut memory = MemBuffer::new(colamd::order_scratch::<usize>(n, n, columns.nnz()));
    let stack = MemStack::new(&mut memory);
    colamd::order(&mut order, &mut inverse, pattern(columns), Default::default(), stack)
        .map_err(too_large)?;
    Ok(order)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sparse::{from_entries, multiply, multiply_transposed};
    use crate::vector::{difference, max_norm, noise};

    #[test]
    fn the_generic_lu_pivots_past_a_zero_diagonal() {
        let n = 41;
        let values = noise::<f64>(3 * n, 5);
        let entry = |k: usize| (k / 3, (k / 3 + [1, 5, 17][k % 3]) % n, values[k]);
        let matrix = from_entries((n, n), (0..3 * n).map(entry));
        let mut lu = LeftLooking::new(&transposed(&matrix)).unwrap().unwrap();
        let (expected, mut x) = (noise::<f64>(n, 6), zeros(n));

        multiply(&matrix, &expected, &mut x);
        lu.solve(&mut x, Transpose::No);
        assert!(max_norm(&difference(&x, &expected)) < 1e-11);

        multiply_transposed(&matrix, &expected, &mut x);
        lu.solve(&mut x, Transpose::Yes);
        assert!(max_norm(&difference(&x, &expected)) < 1e-11);
    }
}
