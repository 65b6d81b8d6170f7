//! Cholesky factors of definite and of semidefinite matrices.

use nalgebra::DMatrix;

use super::{Columns, columns_mut, kernels, zeros};
use crate::Real;
use crate::vector::{add_scaled, clear, dot, scale};

/// `A = L Lᵀ`
pub struct Cholesky<T: Real>(DMatrix<T>);

impl<T: Real> Cholesky<T> {
    /// Reads the lower triangle. `None` unless the matrix is positive definite.
    pub fn new(mut matrix: DMatrix<T>) -> Option<Self> {
        let size = matrix.nrows();
        if let Some(kernels) = kernels::for_work::<T>(size.pow(3) / 3) {
            return (kernels.cholesky)(matrix.as_mut_slice(), size).then_some(Self(matrix));
        }
        for j in 0..size {
            let (column, later) = matrix.as_mut_slice()[j * size..].split_at_mut(size);
            let pivot = column[j].clone();
            if !pivot.is_finite() || pivot <= T::zero() {
                return None;
            }
            scale(&mut column[j..], &pivot.sqrt().recip());
            for (i, target) in (j + 1..).zip(later.chunks_mut(size)) {
                add_scaled(&mut target[i..], &-column[i].clone(), &column[i..]);
            }
        }
        Some(Self(matrix))
    }

    /// `x ← A x`
    pub fn multiply(&self, x: &mut [T]) {
        let factor = Columns::from(&self.0);
        let halfway: Vec<T> =
            factor.iter().enumerate().map(|(j, column)| dot(&column[j..], &x[j..])).collect();
        clear(x);
        for (j, column) in factor.iter().enumerate() {
            add_scaled(&mut x[j..], &halfway[j], &column[j..]);
        }
    }

    /// `X ← A⁻¹ X`, for any number of columns.
    pub fn solve(&self, columns: &mut [T]) {
        let size = self.0.nrows();
        let factor = Columns::from(&self.0);
        if let Some(kernels) = kernels::for_work::<T>(size * columns.len()) {
            return (kernels.solve_cholesky)(factor, columns);
        }
        // The columns do not wait for each other's divisions.
        for (j, column) in factor.iter().enumerate() {
            for x in columns.chunks_exact_mut(size) {
                x[j] /= &column[j];
                let known = -x[j].clone();
                add_scaled(&mut x[j + 1..], &known, &column[j + 1..]);
            }
        }
        for j in (0..size).rev() {
            let column = factor.column(j);
            for x in columns.chunks_exact_mut(size) {
                let later = dot(&column[j + 1..], &x[j + 1..]);
                x[j] -= later;
                x[j] /= &column[j];
            }
        }
    }
}

/// `G ≈ L Lᵀ` for a semidefinite G, with as few columns as its numerical rank.
pub struct PivotedCholesky<T: Real> {
    /// L. The rows of the pivots form a lower triangle.
    pub factor: DMatrix<T>,
    pivots: Vec<usize>,
}

impl<T: Real> PivotedCholesky<T> {
    /// Stops at pivots below `tolerance` times the first.
    pub fn new(gram: &DMatrix<T>, tolerance: &T) -> Self {
        let size = gram.nrows();
        let mut remaining: Vec<T> = (0..size).map(|i| gram[(i, i)].clone()).collect();
        let negligible = remaining.iter().cloned().fold(T::zero(), T::max) * tolerance;
        let mut entries: Vec<T> = Vec::new();
        let mut pivots = Vec::new();
        while let Some(pivot) = largest(&remaining).filter(|&i| remaining[i] > negligible) {
            let mut column = Columns::from(gram).column(pivot).to_vec();
            for earlier in entries.chunks(size) {
                add_scaled(&mut column, &-earlier[pivot].clone(), earlier);
            }
            scale(&mut column, &remaining[pivot].clone().sqrt().recip());
            for (remaining, entry) in remaining.iter_mut().zip(&column) {
                remaining.sub_product(entry, entry);
            }
            remaining[pivot].set_zero();
            entries.append(&mut column);
            pivots.push(pivot);
        }
        Self { factor: DMatrix::from_vec(size, pivots.len(), entries), pivots }
    }

    /// The X with `G X = L` and `Xᵀ G X = I` that uses only the pivots' columns of G.
    pub fn combinations(&self) -> DMatrix<T> {
        let rank = self.pivots.len();
        let mut combinations = zeros(self.factor.nrows(), rank);
        // Back substitution in Lᵀ X = I, on the rows of the pivots.
        let upper = DMatrix::from_fn(rank, rank, |i, j| self.factor[(self.pivots[j], i)].clone());
        let mut x = vec![T::zero(); rank];
        for (j, out) in columns_mut(&mut combinations).enumerate() {
            clear(&mut x);
            x[j].set_one();
            for i in (0..=j).rev() {
                let column = Columns::from(&upper).column(i);
                let known = x[i].clone() / &column[i];
                add_scaled(&mut x[..i], &-known.clone(), column);
                out[self.pivots[i]] = known;
            }
        }
        combinations
    }
}

fn largest<T: Real>(values: &[T]) -> Option<usize> {
    (0..values.len()).reduce(|best, i| if values[i] > values[best] { i } else { best })
}
