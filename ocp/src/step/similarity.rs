//! A real change of basis in which the stages of a step can be solved one after another.

use std::ops::Range;

use rkopt_core::nalgebra::{DMatrix, DVector, Schur};
use rkopt_core::vector::{max_norm, noise};
use rkopt_core::{Complex, Error, Real, Result};
use rkopt_rk::Tableau;

/// Eigenvectors are used only up to this condition number, which multiplies the rounding errors.
const MAX_CONDITION: i64 = 128;

/// `a = V U V⁻¹`, where U is block triangular. Its diagonal blocks are real numbers z, or the
/// 2 × 2 matrices of multiplication by a complex z, so each takes one solve with `M + τ z A`.
#[derive(Clone)]
pub(super) struct Similarity<T: Real> {
    v: DMatrix<T>,
    u: DMatrix<T>,
    v_inverse: DMatrix<T>,
    /// The diagonal blocks, each depending only on those before it.
    blocks: Vec<Range<usize>>,
}

/// What a step needs, for the transformed slopes `W = V⁻¹ K`. Matrices are lists of rows.
pub(super) struct Decoupling<T> {
    pub blocks: Vec<(Range<usize>, Complex<T>)>,
    /// `V⁻¹`, which transforms the forcing.
    pub forcing: Vec<Vec<T>>,
    /// `−V⁻¹ 1`, which transforms the term `A y` that all stages share.
    pub shared: Vec<T>,
    /// U without its diagonal blocks.
    pub coupling: Vec<Vec<T>>,
    /// `V U`, which gives the stages.
    pub stages: Vec<Vec<T>>,
    /// `Vᵀ b`, which gives the step.
    pub weights: Vec<T>,
}

impl<T: Real> Similarity<T> {
    /// Leaves a diagonally implicit scheme as it is, and diagonalises any other. Where that is
    /// ill-conditioned or impossible, it stops at the Schur form.
    pub fn new(a: &DMatrix<T>) -> Result<Self> {
        let s = a.nrows();
        if *a == a.lower_triangle() {
            let (identity, blocks) = (DMatrix::identity(s, s), (0..s).map(|i| i..i + 1).collect());
            return Ok(Self { v: identity.clone(), u: a.clone(), v_inverse: identity, blocks });
        }
        let schur = Self::schur(a)?;
        Ok(schur.diagonalised().unwrap_or(schur))
    }

    /// The same for the reversed adjoint `B⁻¹ aᵀ B`, with the same z. Transposing conjugates a
    /// block, which a change of sign in its second basis vector undoes.
    pub fn adjoint(&self, b: &DVector<T>) -> Self {
        let s = b.len();
        let mut adjoint = Self {
            v: DMatrix::from_fn(s, s, |i, j| self.v_inverse[(j, i)].clone() / &b[i]),
            u: self.u.transpose(),
            v_inverse: DMatrix::from_fn(s, s, |i, j| self.v[(j, i)].clone() * &b[j]),
            blocks: self.blocks.iter().rev().cloned().collect(),
        };
        let pairs = self.blocks.iter().filter(|block| block.len() == 2);
        pairs.for_each(|block| adjoint.stretch(block.start + 1, -T::one()));
        adjoint
    }

    pub fn decoupling(&self, tableau: &Tableau<T>) -> Decoupling<T> {
        let s = tableau.stages();
        let mut coupling = self.u.clone();
        let mut shift = |block: &Range<usize>| {
            let (i, j) = (block.start, block.end - 1);
            coupling.view_mut((i, i), (block.len(), block.len())).fill(T::zero());
            let im = if i == j { T::zero() } else { self.u[(j, i)].clone() };
            (block.clone(), Complex::new(self.u[(i, i)].clone(), im))
        };
        let blocks = self.blocks.iter().map(&mut shift).collect();
        // The Lobatto schemes owe their stability to zeros here, which hide a slope of size |A y|.
        let exact_zeros = |mut x: DVector<T>| {
            let rounding = rounding(x.as_slice()) * T::int(MAX_CONDITION / 8);
            x.iter_mut().filter(|x| (**x).clone().abs() <= rounding).for_each(T::set_zero);
            x.as_slice().to_vec()
        };
        let rows = |matrix: &DMatrix<T>| {
            matrix.row_iter().map(|row| row.iter().cloned().collect()).collect()
        };
        Decoupling {
            blocks,
            coupling: rows(&coupling),
            forcing: rows(&self.v_inverse),
            shared: exact_zeros(&self.v_inverse * DVector::repeat(s, -T::one())),
            stages: rows(&(&self.v * &self.u)),
            weights: exact_zeros(self.v.tr_mul(tableau.b())),
        }
    }

    fn schur(a: &DMatrix<T>) -> Result<Self> {
        let s = a.nrows();
        // The QR iteration can cycle on a matrix with symmetries. A reflection breaks them.
        let attempt = |seed: u64| {
            let w = DVector::from(noise::<T>(s, seed)).normalize();
            let mirror = DMatrix::identity(s, s) - &w * w.transpose() * T::int(2);
            let iterations = s * T::precision() as usize;
            let (q, u) = Schur::try_new(&mirror * a * &mirror, T::epsilon(), iterations)?.unpack();
            Some((mirror * q, u))
        };
        let (v, u) = (0..8).find_map(attempt).ok_or_else(|| {
            Error::unsupported("the Schur form of the scheme was not found; use the direct solver")
        })?;
        let mut schur = Self { v_inverse: v.transpose(), v, u, blocks: Vec::new() };
        let (rounding, mut i) = (rounding(a.as_slice()), 0);
        while i < s {
            let pair = i + 1 < s && schur.standardise(i, &rounding);
            if !pair && schur.u[(i, i)].clone().abs() <= rounding {
                schur.u[(i, i)].set_zero();
            }
            schur.blocks.insert(0, i..i + 1 + usize::from(pair));
            i = schur.blocks[0].end;
        }
        Ok(schur)
    }

    /// Makes the 2 × 2 block at i a complex multiplication and returns true, or splits it.
    fn standardise(&mut self, i: usize, rounding: &T) -> bool {
        let j = i + 1;
        if self.u[(j, i)].clone().abs() > *rounding {
            let skew = self.u[(j, j)].clone() - &self.u[(i, i)];
            self.rotate(i, skew.atan2(self.u[(i, j)].clone() + &self.u[(j, i)]) / T::int(2));
            let entry = |x: &T| if x.abs() <= *rounding { T::zero() } else { x.clone() };
            let (above, below) = (entry(&self.u[(i, j)]), entry(&self.u[(j, i)]));
            let product = above.clone() * &below;
            if product < T::zero() {
                self.stretch(j, below / (-product).sqrt());
                return true;
            }
            self.rotate(i, below.abs().sqrt().atan2(above.abs().sqrt()));
        }
        self.u[(j, i)].set_zero();
        false
    }

    /// Turns the basis vectors i and i + 1.
    fn rotate(&mut self, i: usize, angle: T) {
        let (sin, cos) = angle.sin_cos();
        let mut turn = DMatrix::identity(self.u.nrows(), self.u.nrows());
        turn.view_mut((i, i), (2, 2)).copy_from_slice(&[cos.clone(), sin.clone(), -sin, cos]);
        self.change_basis(&turn, &turn.transpose());
    }

    /// Multiplies the basis vector i.
    fn stretch(&mut self, i: usize, factor: T) {
        self.v.column_mut(i).scale_mut(factor.clone());
        self.u.column_mut(i).scale_mut(factor.clone());
        self.u.row_mut(i).unscale_mut(factor.clone());
        self.v_inverse.row_mut(i).unscale_mut(factor);
    }

    fn change_basis(&mut self, x: &DMatrix<T>, x_inverse: &DMatrix<T>) {
        self.v = &self.v * x;
        self.u = x_inverse * &self.u * x;
        self.v_inverse = x_inverse * &self.v_inverse;
    }

    /// From the Schur form, solves `U X = X D` for the block diagonal D of U.
    fn diagonalised(&self) -> Option<Self> {
        let s = self.u.nrows();
        let (mut x, mut diagonal) = (DMatrix::<T>::identity(s, s), DMatrix::zeros(s, s));
        for block in &self.blocks {
            let (above, width) = (block.start, block.len());
            let d = self.u.view((above, above), (width, width));
            diagonal.view_mut((above, above), (width, width)).copy_from(&d);
            if above > 0 {
                // U₁₁ X − X D = −U₁₂, for the columns of X one below the other.
                let sylvester = DMatrix::<T>::identity(width, width)
                    .kronecker(&self.u.view((0, 0), (above, above)))
                    - d.transpose().kronecker(&DMatrix::identity(above, above));
                let rhs = self.u.view((0, above), (above, width));
                let solved = sylvester
                    .lu()
                    .solve(&-DVector::from_iterator(above * width, rhs.iter().cloned()))?;
                x.view_mut((0, above), (above, width)).copy_from_slice(solved.as_slice());
            }
            let length = (&self.v * x.columns(above, width)).norm();
            x.columns_mut(above, width).unscale_mut(length);
        }
        let mut result = self.clone();
        result.change_basis(&x, &x.clone().lu().try_inverse()?);
        result.u = diagonal;
        let condition = result.v.norm() * result.v_inverse.norm() / T::count(s).sqrt();
        (condition <= T::int(MAX_CONDITION)).then_some(result)
    }
}

fn rounding<T: Real>(entries: &[T]) -> T {
    max_norm(entries) * T::epsilon() * T::int(8)
}

#[cfg(test)]
mod tests {
    use rkopt_rk::{Gauss, LobattoIIIA, LobattoIIIB, LobattoIIIC, RadauIIA, Scheme};

    use super::*;

    fn is_diagonalised(a: &DMatrix<f64>) -> bool {
        let Similarity { v, u, v_inverse, blocks } = Similarity::new(a).unwrap();
        assert!((&v * &u * v_inverse - a).norm() < 1e-13, "{a}");
        for block in blocks.iter().filter(|block| block.len() == 2) {
            let (i, j) = (block.start, block.start + 1);
            assert!((u[(i, i)] - u[(j, j)]).abs() + (u[(i, j)] + u[(j, i)]).abs() < 1e-14);
            assert!(u[(j, i)] > 0.0);
        }
        blocks
            .iter()
            .all(|block| u.view((0, block.start), (block.start, block.len())).norm() == 0.0)
    }

    #[test]
    fn the_papers_schemes_are_diagonalised_and_long_ones_are_not() {
        let tableaux = [
            Gauss(3).tableau::<f64>(),
            RadauIIA(3).tableau(),
            LobattoIIIA(4).tableau(),
            LobattoIIIB(4).tableau(),
            LobattoIIIC(4).tableau(),
        ];
        assert!(tableaux.into_iter().all(|tableau| is_diagonalised(tableau.unwrap().a())));
        assert!(!is_diagonalised(Gauss(10).tableau::<f64>().unwrap().a()));
    }

    #[test]
    fn defective_and_cyclic_matrices_are_decoupled() {
        let jordan = [0.5, 1.0, 0.0, 0.0, 0.5, 1.0, 0.0, 0.0, 0.5];
        assert!(!is_diagonalised(&DMatrix::from_row_slice(3, 3, &jordan)));
        assert!(!is_diagonalised(&DMatrix::from_row_slice(2, 2, &[0.0, 1.0, 0.0, 0.0])));
        assert!(is_diagonalised(&DMatrix::from_fn(4, 4, |i, j| f64::from((i + 1) % 4 == j))));
    }
}
