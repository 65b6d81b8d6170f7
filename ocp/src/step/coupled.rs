//! The step for an operator that differs from stage to stage, by one LU of all stages together.
//!
//! With `Aᵢ = A − Gᵢ`, the slopes solve `M Kᵢ + Aᵢ (y + τ Σ aᵢⱼ Kⱼ) = forcingᵢ`. If that has the matrix K, the
//! adjoint's has `C⁻¹ Kᵀ C` with `C = aᵀ diag(b)`. So one LU serves both, unless a is singular.

use std::iter::repeat;

use rkopt_core::matrix::Columns;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::sparse::{self, Factors};
use rkopt_core::vector::{copy, max_norm, zeros};
use rkopt_core::{Error, Level, Real, Result, Transpose, matrix};
use rkopt_rk::Tableau;

use super::{Pencil, Step, StepValues};
use crate::discrete::Timeline;

/// Up to this many unknowns in a step, its matrix is dense.
pub(super) const DENSE_UNKNOWNS: usize = 48;

const NAME: &str = "a stage equation";

enum StageFactors<T: Real> {
    Dense(matrix::Lu<T>),
    Sparse(Box<Factors<T>>),
}

impl<T: Real> StageFactors<T> {
    fn solve(&mut self, x: &mut [T], side: Transpose) -> Result<()> {
        match (self, side) {
            (Self::Dense(factors), Transpose::No) => factors.solve(x),
            (Self::Dense(factors), Transpose::Yes) => factors.solve_transposed(x),
            (Self::Sparse(factors), _) => factors.solve(x, side)?,
        }
        Ok(())
    }
}

pub(super) struct Coupled<T: Real> {
    mass: Vec<(usize, usize, T)>,
    stiffness: Vec<(usize, usize, T)>,
    /// `Cᵀ` and its inverse.
    similarity: Option<[DMatrix<T>; 2]>,
    /// For each step and direction.
    factors: Vec<[Option<StageFactors<T>>; 2]>,
    latest_step: usize,
    slopes: Vec<T>,
}

impl<T: Real> Coupled<T> {
    pub fn new(pencil: &Pencil<T>, time: &Timeline<T>) -> Self {
        let s = time.stages();
        let [mass, stiffness] = pencil.entries();
        Self {
            mass,
            stiffness,
            similarity: similarity(&time.tableau),
            factors: (0..time.steps()).map(|_| [None, None]).collect(),
            latest_step: 0,
            slopes: zeros(s * pencil.operator().dim()),
        }
    }

    pub fn forget(&mut self, k: usize) {
        self.factors[k] = [None, None];
    }

    pub fn take(&mut self, step: Step<T>, values: &mut StepValues<T>) -> Result<()> {
        if !step.keeps_factors && step.k != self.latest_step {
            self.forget(self.latest_step);
        }
        self.latest_step = step.k;
        let n = values.value.len();
        copy(&mut self.slopes, &values.drive);
        for (i, slope) in self.slopes.chunks_mut(n).enumerate() {
            for (row, column, entry) in &self.stiffness {
                let (row, column) = step.orient(*row, *column);
                slope[row].sub_product(entry, &values.value[column]);
            }
            step.add_coupling(i, &values.value, slope);
        }
        if step.stored.is_some() {
            let at_rest = vec![values.value.clone(); step.time.stages()].concat();
            step.add_stored(Some(&values.value), &at_rest, &mut self.slopes);
        }
        self.solve(step, n)?;

        let stages = values.stages.chunks_mut(n).zip(values.drive.chunks_mut(n));
        for (i, (stage, drive)) in stages.enumerate() {
            copy(stage, &values.value);
            step.time.add_to_stage(step.side, (step.k, i), self.slopes.chunks(n), stage);
            step.add_coupling(i, stage, drive);
        }
        step.add_stored(Some(&values.value), &values.stages, &mut values.drive);
        step.time.add_to_end(step.k, self.slopes.chunks(n), &mut values.value);
        Ok(())
    }

    /// From the right-hand sides to the slopes.
    fn solve(&mut self, step: Step<T>, n: usize) -> Result<()> {
        let similarity = self.similarity.as_ref().filter(|_| step.side == Transpose::Yes);
        let own = if similarity.is_some() { Step { side: Transpose::No, ..step } } else { step };
        let factors = match self.factors[step.k][own.direction()].take() {
            Some(known) => known,
            None => self.factorise(own, n)?,
        };
        let factors = self.factors[step.k][own.direction()].insert(factors);
        let Some([there, back]) = similarity else {
            return factors.solve(&mut self.slopes, Transpose::No);
        };
        let mut mixed = matrix::product(Columns::with_rows(&self.slopes, n), there);
        factors.solve(mixed.as_mut_slice(), Transpose::Yes)?;
        self.slopes = matrix::product(&mixed, back).data.into();
        Ok(())
    }

    fn factorise(&self, step: Step<T>, n: usize) -> Result<StageFactors<T>> {
        let size = self.slopes.len();
        if size <= DENSE_UNKNOWNS {
            let mut dense = matrix::zeros::<T>(size, size);
            let entries = dense.as_mut_slice();
            self.assemble(step, n, |row, column, entry| entries[column * size + row] += entry);
            let factors =
                matrix::Lu::new(dense).ok_or_else(|| Error::Singular { name: NAME.into() })?;
            return Ok(StageFactors::Dense(factors));
        }
        let mut entries = Vec::new();
        self.assemble(step, n, |row, column, entry| entries.push((row, column, entry)));
        let factors = Factors::new(NAME, &sparse::from_entries((size, size), entries), None)?;
        Ok(StageFactors::Sparse(factors.into()))
    }

    /// Lists the entries of the blocks `δᵢⱼ M + τ aᵢⱼ Aᵢ`. An S adds `Σₗ Wᵢₗ aₗⱼ Cₗ`, or backwards `δᵢⱼ Cᵢᵀ`.
    #[inline]
    fn assemble(&self, step: Step<T>, n: usize, mut add: impl FnMut(usize, usize, T)) {
        let a = step.time.coefficients(step.side);
        let capacities = step
            .stored
            .iter()
            .flat_map(|own| own.matrices[1..].iter().enumerate().zip(repeat(own.storing)));
        for ((l, capacity), storing) in capacities {
            let blocks = (0..a.nrows()).flat_map(|i| (0..a.nrows()).map(move |j| (i, j)));
            for (i, j) in blocks.filter(|&block| step.side == Transpose::No || block == (l, l)) {
                let factor = match step.side {
                    Transpose::No => storing.inverse[(i, l)].clone() * &a[(l, j)],
                    Transpose::Yes => T::one(),
                };
                for (row, column, entry) in capacity.iter() {
                    let (row, column) = step.orient(row, column);
                    add(i * n + row, j * n + column, factor.clone() * entry);
                }
            }
        }
        let levels: Vec<_> = step.free_levels().collect();
        for (i, jacobian) in step.jacobians.iter().enumerate() {
            for (row, column, entry) in &self.mass {
                add(i * n + row, i * n + column, entry.clone());
            }
            for j in (0..a.ncols()).filter(|&j| !a[(i, j)].is_zero()) {
                let factor = a[(i, j)].clone() * step.tau();
                for (row, column, entry) in &self.stiffness {
                    let (row, column) = step.orient(*row, *column);
                    add(i * n + row, j * n + column, factor.clone() * entry);
                }
                for Level { unknowns, pin } in &levels {
                    add(i * n + unknowns[0], j * n + unknowns[0], factor.clone() * pin);
                }
                for (row, column, entry) in jacobian.iter().filter(|entry| entry.1 < n) {
                    let (row, column) = step.orient(row, column);
                    add(i * n + row, j * n + column, -factor.clone() * entry);
                }
            }
        }
    }
}

/// `Cᵀ` and its inverse, unless that would cost more than a quarter of the digits.
fn similarity<T: Real>(tableau: &Tableau<T>) -> Option<[DMatrix<T>; 2]> {
    let (a, b) = (tableau.a(), tableau.b());
    let there = DMatrix::from_fn(b.len(), b.len(), |i, j| a[(i, j)].clone() * &b[i]);
    let mut back = matrix::identity(b.len());
    matrix::Lu::new(there.clone())?.solve(back.as_mut_slice());
    let condition = max_norm(there.as_slice()) * max_norm(back.as_slice());
    (condition.powi(4) * T::epsilon() < T::one()).then_some([there, back])
}
