//! Dense kernels for the stage equations of a small model.
//!
//! These have a few rows and are solved thousands of times, so that a library's set-up would cost
//! more than the arithmetic.

use std::mem::needs_drop;

use rkopt_core::Real;
use rkopt_core::vector::{dot, scale};
use smallvec::SmallVec;

/// Calls `work` with `size`, as a constant where it is small, so that its loops are unrolled.
#[inline(always)]
fn unrolled<T, R>(size: usize, work: impl FnOnce(usize) -> R) -> R {
    macro_rules! for_sizes {
        ($($known:literal)*) => {
            match size {
                // Beside arithmetic on the heap, a loop costs nothing.
                $($known if const { !needs_drop::<T>() } => work($known),)*
                _ => work(size),
            }
        };
    }
    for_sizes!(2 3 4 5 6 7 8 9)
}

/// `out ← A x`, for a matrix that is given by rows.
pub(super) fn multiply<T: Real>(rows: &[T], x: &[T], out: &mut [T]) {
    unrolled::<T, _>(
        x.len(),
        #[inline(always)]
        |size| {
            for (out, row) in out.iter_mut().zip(rows.chunks_exact(size)) {
                *out = dot(row, &x[..size]);
            }
        },
    );
}

/// A pivoted LU factorisation.
pub(super) struct SmallLu<T> {
    /// By columns: L below the diagonal, U above it, and the reciprocals of the pivots on it.
    columns: Vec<T>,
    /// The row that was exchanged with row k, in the columns from k on.
    pivots: SmallVec<[u16; 12]>,
}

impl<T: Real> SmallLu<T> {
    /// Factorises a matrix that is given by columns, unless it is singular.
    pub fn new(columns: Vec<T>, size: usize) -> Option<Self> {
        unrolled::<T, _>(
            size,
            #[inline(always)]
            |size| Self::factorise(columns, size),
        )
    }

    /// `x ← A⁻¹ x`
    pub fn solve(&self, x: &mut [T]) {
        unrolled::<T, _>(
            x.len(),
            #[inline(always)]
            |size| self.substitute(&mut x[..size]),
        );
    }

    #[inline(always)]
    fn factorise(mut columns: Vec<T>, size: usize) -> Option<Self> {
        let mut pivots = SmallVec::new();
        for k in 0..size {
            let (column, later) = columns[k * size..size * size].split_at_mut(size);
            let magnitude = |i: usize| column[i].clone().abs();
            let pivot = (k + 1..size)
                .fold(k, |best, i| if magnitude(i) > magnitude(best) { i } else { best });
            pivots.push(pivot as u16);
            column.swap(k, pivot);
            let reciprocal = Some(column[k].clone().recip()).filter(T::is_finite)?;
            scale(&mut column[k + 1..], &reciprocal);
            column[k] = reciprocal;
            later.chunks_exact_mut(size).for_each(|x| eliminate(x, k, pivot, column));
        }
        Some(Self { columns, pivots })
    }

    #[inline(always)]
    fn substitute(&self, x: &mut [T]) {
        let size = x.len();
        let columns = self.columns[..size * size].chunks_exact(size).enumerate();
        for ((k, column), &pivot) in columns.clone().zip(&self.pivots[..size]) {
            eliminate(x, k, pivot.into(), column);
        }
        for (k, column) in columns.rev() {
            x[k] *= &column[k];
            let (above, rest) = x.split_at_mut(k);
            above.iter_mut().zip(column).for_each(|(x, u)| x.sub_product(u, &rest[0]));
        }
    }
}

/// Applies step k of the elimination to x.
#[inline(always)]
fn eliminate<T: Real>(x: &mut [T], k: usize, pivot: usize, multipliers: &[T]) {
    x.swap(k, pivot);
    let (done, below) = x.split_at_mut(k + 1);
    below.iter_mut().zip(&multipliers[k + 1..]).for_each(|(x, l)| x.sub_product(l, &done[k]));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_pivots_and_sees_a_singular_matrix() {
        let columns = vec![0.0, 1.0, 4.0, 2.0, 1.0, 4.0, 1.0, 3.0, -4.0];
        let mut x = [7.0, 12.0, 0.0];
        SmallLu::new(columns, 3).unwrap().solve(&mut x);
        assert_eq!(x, [1.0, 2.0, 3.0]);
        assert!(SmallLu::new(vec![1.0, 2.0, 2.0, 4.0], 2).is_none());
    }
}
