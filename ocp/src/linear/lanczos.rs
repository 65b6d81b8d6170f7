//! A block Krylov basis of `S = (M + γ A)⁻¹ M`, orthonormal in M, grown one vector at a time.

use rkopt_core::nalgebra::{DMatrix, SymmetricEigen};
use rkopt_core::vector::{add, dot, scale, zeros};
use rkopt_core::{Operator, Real, Result, Transpose, dense};

use crate::problem::Parts;
use crate::step::Shifts;

pub(crate) struct Lanczos<'p, T: Real> {
    operator: &'p dyn Operator<T>,
    parts: Parts<'p, T>,
    /// The dimension, summed over all parts of a distributed operator.
    total_dim: usize,
    gamma: T,
    basis: Vec<Vec<T>>,
    /// `M v` for the latest vectors, to which the next ones couple; empty for the others.
    weighted: Vec<Vec<T>>,
    /// The coefficients of `S vⱼ`, for the vectors that have been expanded.
    columns: Vec<Vec<T>>,
}

/// With `S V = V H + W E` and `H = Q Θ Qᵀ`, the modes `V Q` satisfy
/// `A V Q = M V Q Λ − (M + γ A) W E Q Θ⁻¹ / γ`.
pub(crate) struct Ritz<T: Real> {
    /// `λ = (1/θ − 1) / γ`
    pub values: Vec<T>,
    /// Q
    pub vectors: DMatrix<T>,
    /// `E Q Θ⁻¹`
    pub defect: DMatrix<T>,
}

impl<'p, T: Real> Lanczos<'p, T> {
    pub fn new(operator: &'p dyn Operator<T>, gamma: T) -> Self {
        let parts = Parts::of(operator);
        Self {
            operator,
            parts,
            total_dim: parts.count(operator.dim()),
            gamma,
            basis: Vec::new(),
            weighted: Vec::new(),
            columns: Vec::new(),
        }
    }

    /// Starts from vectors that are orthonormal already, to include more.
    pub fn with_vectors(operator: &'p dyn Operator<T>, basis: Vec<Vec<T>>) -> Self {
        Self { weighted: vec![Vec::new(); basis.len()], basis, ..Self::new(operator, T::zero()) }
    }

    pub fn shift(&self) -> &T {
        &self.gamma
    }

    pub fn len(&self) -> usize {
        self.basis.len()
    }

    pub fn expanded(&self) -> usize {
        self.columns.len()
    }

    pub fn into_vectors(self) -> Vec<Vec<T>> {
        self.basis
    }

    /// The vectors that have been expanded.
    pub fn into_basis(mut self) -> Vec<Vec<T>> {
        self.basis.truncate(self.columns.len());
        self.basis
    }

    /// Returns the coefficients of `x`, and adds to the basis what it lacks of `x` beyond rounding.
    pub fn include(&mut self, x: Vec<T>) -> Vec<T> {
        self.include_beyond(x, &(T::epsilon() * T::int(16)))
    }

    /// The same, but adds nothing that is below a relative tolerance.
    pub fn include_beyond(&mut self, mut x: Vec<T>, tolerance: &T) -> Vec<T> {
        let mut coefficients = zeros::<T>(self.len());
        let mut weighted = zeros(x.len());
        // In exact arithmetic `S v` has no part along the older vectors, if A is symmetric.
        let first = self.weighted.partition_point(Vec::is_empty);
        let mut overlaps = self.dots(&self.weighted[first..], &x);
        let mut square = T::zero();
        for (pass, first) in [first, 0, 0, 0].into_iter().enumerate() {
            add(&mut coefficients[first..], &overlaps);
            scale(&mut overlaps, &-T::one());
            dense::add_combination(&mut x, &overlaps, &self.basis[first..]);
            self.operator.mass(&x, &mut weighted);
            square = self.operator.dot(&x, &weighted);
            // A pass that removed less than it left has left an orthogonal vector.
            if pass > 0 && dot(&overlaps, &overlaps) <= square {
                break;
            }
            overlaps = self.dots(&self.basis, &weighted);
        }
        let length = square.abs().sqrt();
        let negligible = dot(&coefficients, &coefficients).sqrt() * tolerance;
        if length > negligible && length.is_finite() && self.len() < self.total_dim {
            for vector in [&mut x, &mut weighted] {
                scale(vector, &length.clone().recip());
            }
            self.basis.push(x);
            self.weighted.push(weighted);
            coefficients.push(length);
        }
        coefficients
    }

    fn dots(&self, set: &[Vec<T>], x: &[T]) -> Vec<T> {
        let mut dots = dense::dots(set, x);
        self.parts.add_up(&mut dots);
        dots
    }

    /// Expands vectors until `size` of them are done or the space is invariant.
    pub fn grow(&mut self, shifts: &mut Shifts<T>, side: Transpose, size: usize) -> Result<()> {
        while self.expanded() < size.min(self.len()) {
            let j = self.expanded();
            if let Some(distant) = j.checked_sub(self.len() - j + 1) {
                self.weighted[..=distant].fill(Vec::new());
            }
            let mut image = self.weighted[j].clone();
            shifts.solve(self.gamma.clone(), side, &mut image)?;
            let column = self.include(image);
            self.columns.push(column);
        }
        Ok(())
    }

    /// For a symmetric A. `None` if there is no basis, or its eigenvalues are not found.
    pub fn ritz(&self) -> Option<Ritz<T>> {
        let size = Some(self.expanded()).filter(|&size| size > 0)?;
        let entry = |i: usize, j: usize| self.columns[j].get(i).cloned().unwrap_or_else(T::zero);
        let h = DMatrix::from_fn(size, size, |i, j| entry(i.max(j), i.min(j)));
        let eigen = SymmetricEigen::try_new(h, T::epsilon(), size * T::precision() as usize)?;
        let mut defect = DMatrix::from_fn(self.len() - size, size, |i, j| entry(size + i, j))
            * &eigen.eigenvectors;
        for (mut column, theta) in defect.column_iter_mut().zip(&eigen.eigenvalues) {
            column.unscale_mut(theta.clone());
        }
        let lambda = |theta: &T| (theta.clone().recip() - T::one()) / &self.gamma;
        Some(Ritz {
            values: eigen.eigenvalues.iter().map(lambda).collect(),
            vectors: eigen.eigenvectors,
            defect,
        })
    }
}
