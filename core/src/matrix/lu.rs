//! A dense LU factorisation with row pivoting.
//!
//! The stage equations of an ODE have a few rows and are solved thousands of times, so the loops
//! are unrolled for those sizes.

use nalgebra::DMatrix;
use smallvec::SmallVec;

use super::{Columns, SPEED, kernels};
use crate::vector::{copy, dot, scale};
use crate::{Real, parallel};

/// `P A = L U`
pub struct Lu<T: Real> {
    /// L below the diagonal, and U on and above it.
    factors: DMatrix<T>,
    pivoting: Pivoting,
}

enum Pivoting {
    /// The row that was exchanged with row k. The diagonal of the factors holds the reciprocals of the pivots.
    Exchanges(SmallVec<[u32; 12]>),
    /// faer's order of the rows.
    Order(Vec<usize>),
}

impl<T: Real> Lu<T> {
    /// `None` if the matrix is singular.
    pub fn new(mut factors: DMatrix<T>) -> Option<Self> {
        let size = factors.nrows();
        let pivoting = match kernels::for_work::<T>(size.pow(3) / 3) {
            Some(kernels) => {
                let order = (kernels.lu)(factors.as_mut_slice(), size);
                let regular = (0..size).all(|k| factors[(k, k)].clone().recip().is_finite());
                regular.then_some(Pivoting::Order(order))?
            }
            None => Pivoting::Exchanges(
                unrolled!(T, size in [2 3 4 6 8 9 10 12], factorise(factors.as_mut_slice(), size))?,
            ),
        };
        Some(Self { factors, pivoting })
    }

    /// `X ← A⁻¹ X`, for any number of columns.
    pub fn solve(&self, columns: &mut [T]) {
        let size = self.factors.nrows();
        match &self.pivoting {
            Pivoting::Exchanges(exchanges) => unrolled!(T, size in [2 3 4 6 8 9 10 12], {
                // With all exchanges out of the way, a column stays in registers.
                exchange(columns, size, exchanges.iter().enumerate());
                for x in columns.chunks_exact_mut(size.max(1)) {
                    substitute(self.factors.as_slice(), &mut x[..size]);
                }
            }),
            Pivoting::Order(order) => {
                for x in columns.chunks_mut(size) {
                    let ordered: Vec<T> = order.iter().map(|&i| x[i].clone()).collect();
                    copy(x, &ordered);
                }
                if let Some(kernels) = kernels::for_work::<T>(usize::MAX) {
                    let share =
                        parallel::share::<T>(columns.len() / size, columns.len() * size / SPEED);
                    parallel::for_each(columns.chunks_mut(share * size), |columns| {
                        (kernels.solve_lu)(Columns::from(&self.factors), columns);
                    });
                }
            }
        }
    }

    /// `x ← A⁻ᵀ x`
    pub fn solve_transposed(&self, x: &mut [T]) {
        let factors = Columns::from(&self.factors);
        for (k, column) in factors.iter().enumerate() {
            let rest = x[k].clone() - dot(&column[..k], &x[..k]);
            x[k] = match self.pivoting {
                Pivoting::Exchanges(_) => rest * &column[k],
                Pivoting::Order(_) => rest / &column[k],
            };
        }
        for k in (0..x.len()).rev() {
            let later = dot(&factors.column(k)[k + 1..], &x[k + 1..]);
            x[k] -= later;
        }
        match &self.pivoting {
            Pivoting::Exchanges(exchanges) => {
                exchange(x, x.len(), exchanges.iter().enumerate().rev())
            }
            Pivoting::Order(order) => {
                order.iter().zip(x.to_vec()).for_each(|(&row, value)| x[row] = value);
            }
        }
    }
}

#[inline(always)]
fn factorise<T: Real>(columns: &mut [T], size: usize) -> Option<SmallVec<[u32; 12]>> {
    let columns = &mut columns[..size * size];
    let mut exchanges = SmallVec::new();
    for k in 0..size {
        let magnitude = |i: usize| columns[k * size + i].clone().abs();
        let pivot =
            (k + 1..size).fold(k, |best, i| if magnitude(i) > magnitude(best) { i } else { best });
        exchanges.push(pivot as u32);
        exchange(columns, size, [(k, &(pivot as u32))].into_iter());
        let (column, later) = columns[k * size..].split_at_mut(size);
        let reciprocal = Some(column[k].clone().recip()).filter(T::is_finite)?;
        scale(&mut column[k + 1..], &reciprocal);
        column[k] = reciprocal;
        later.chunks_exact_mut(size).for_each(|x| eliminate(x, k, column));
    }
    Some(exchanges)
}

/// Exchanges pairs of rows, one pair after the other.
#[inline(always)]
fn exchange<'a, T>(columns: &mut [T], size: usize, pairs: impl Iterator<Item = (usize, &'a u32)>) {
    for (row, &other) in pairs.filter(|&(row, &other)| row != other as usize) {
        columns.chunks_exact_mut(size).for_each(|x| x.swap(row, other as usize));
    }
}

#[inline(always)]
fn substitute<T: Real>(factors: &[T], x: &mut [T]) {
    let size = x.len();
    let columns = factors[..size * size].chunks_exact(size).enumerate();
    columns.clone().for_each(|(k, column)| eliminate(x, k, column));
    for (k, column) in columns.rev() {
        x[k] *= &column[k];
        let (above, rest) = x.split_at_mut(k);
        for (x, upper) in above.iter_mut().zip(column) {
            x.sub_product(upper, &rest[0]);
        }
    }
}

/// Applies step k of the elimination to x.
#[inline(always)]
fn eliminate<T: Real>(x: &mut [T], k: usize, multipliers: &[T]) {
    let (done, below) = x.split_at_mut(k + 1);
    for (x, multiplier) in below.iter_mut().zip(&multipliers[k + 1..]) {
        x.sub_product(multiplier, &done[k]);
    }
}
