//! How the control enters the equation and the cost: the matrices B and R.

use std::cell::RefCell;

use rkopt_core::sparse::{self, Factors};
use rkopt_core::sprs::CsMat;
use rkopt_core::{Operator, Real, Result, Transpose, require, vector};

/// The input matrix B of `M y' + A y = B u`, with the matrix R of the control's norm `uᵀ R u`.
#[derive(Clone, Debug)]
pub struct Control<T>(Kind<T>);

#[derive(Clone, Debug)]
enum Kind<T> {
    Everywhere,
    Restricted { unknowns: Vec<Option<usize>>, norm: CsMat<T> },
    Matrix { input: CsMat<T>, norm: CsMat<T> },
}

impl<T: Real> Control<T> {
    /// `B = R = M`: the control lives where the state does, and `u = p / ν`.
    pub fn everywhere() -> Self {
        Self(Kind::Everywhere)
    }

    /// A control on some of the state's unknowns, such as those of a region or a boundary, with R
    /// their mass matrix. B is R with its rows moved to those unknowns, so `u = p / ν` there and no
    /// solve with R is needed.
    ///
    /// An entry may have `None` as its unknown, if it lies where the state is prescribed.
    pub fn restricted(
        unknowns: impl IntoIterator<Item = impl Into<Option<usize>>>,
        norm: CsMat<T>,
    ) -> Self {
        let unknowns = unknowns.into_iter().map(Into::into).collect();
        Self(Kind::Restricted { unknowns, norm: sparse::by_rows(norm) })
    }

    /// Any n × m matrix B, with `R = I`.
    pub fn matrix(input: CsMat<T>) -> Self {
        let identity = sparse::identity(input.cols());
        Self::matrix_with_norm(input, identity)
    }

    /// Any n × m matrix B, with a symmetric positive definite m × m matrix R.
    pub fn matrix_with_norm(input: CsMat<T>, norm: CsMat<T>) -> Self {
        Self(Kind::Matrix { input: sparse::by_rows(input), norm: sparse::by_rows(norm) })
    }
}

/// A checked [`Control`], with the products that solvers need.
pub(crate) struct Actuator<'p, T: Real> {
    operator: &'p dyn Operator<T>,
    /// `None` stands for `B = R = M`.
    matrices: Option<Matrices<'p, T>>,
}

struct Matrices<'p, T: Real> {
    input: CsMat<T>,
    norm: &'p CsMat<T>,
    riesz: Riesz<'p, T>,
}

/// How to form `R⁻¹ Bᵀ p`.
enum Riesz<'p, T: Real> {
    Select(&'p [Option<usize>]),
    Solve(RefCell<Factors<T>>),
    /// B is zero, as where a nonlinear model holds all of the control's effect.
    Zero,
}

impl<'p, T: Real> Actuator<'p, T> {
    pub fn new(control: &'p Control<T>, operator: &'p dyn Operator<T>) -> Result<Self> {
        let n = operator.dim();
        let factorise = |norm: &CsMat<T>, m: usize| {
            require::at_least("the number of controls", m, 1)?;
            sparse::require_shape("the control norm R", norm, m, m)?;
            Factors::definite("the control norm R", norm)
        };
        let matrices = match &control.0 {
            Kind::Everywhere => None,
            Kind::Restricted { unknowns, norm } => {
                factorise(norm, unknowns.len())?;
                unknowns
                    .iter()
                    .flatten()
                    .try_for_each(|&i| require::index("a controlled unknown", i, n))?;
                let moved = sparse::entries(norm)
                    .filter_map(|(i, j, r)| Some((unknowns[i]?, j, r.clone())));
                let input = sparse::from_entries((n, unknowns.len()), moved);
                Some(Matrices { input, norm, riesz: Riesz::Select(unknowns) })
            }
            Kind::Matrix { input, norm } => {
                sparse::require_shape("the control matrix B", input, n, input.cols())?;
                let factors = factorise(norm, input.cols())?;
                let riesz = if input.nnz() == 0 {
                    Riesz::Zero
                } else {
                    Riesz::Solve(RefCell::new(factors))
                };
                Some(Matrices { input: input.clone(), norm, riesz })
            }
        };
        Ok(Self { operator, matrices })
    }

    /// The number of controls m.
    pub fn dim(&self) -> usize {
        self.matrices.as_ref().map_or(self.operator.dim(), |matrices| matrices.norm.rows())
    }

    /// B and R, unless both are M.
    pub fn matrices(&self) -> Option<(&CsMat<T>, &CsMat<T>)> {
        self.matrices.as_ref().map(|matrices| (&matrices.input, matrices.norm))
    }

    /// `out ← B u`
    pub fn input(&self, u: &[T], out: &mut [T]) {
        match self.matrices() {
            Some((input, _)) if input.nnz() == 0 => vector::clear(out),
            Some((input, _)) => sparse::multiply(input, u, out),
            None => self.operator.mass(u, out),
        }
    }

    /// `out ← Bᵀ p`
    pub fn input_transposed(&self, p: &[T], out: &mut [T]) {
        match self.matrices() {
            Some((input, _)) => sparse::multiply_transposed(input, p, out),
            None => self.operator.mass(p, out),
        }
    }

    /// `out ← R u`
    pub fn norm(&self, u: &[T], out: &mut [T]) {
        match self.matrices() {
            Some((_, norm)) => sparse::multiply(norm, u, out),
            None => self.operator.mass(u, out),
        }
    }

    /// `out ← R⁻¹ Bᵀ p`, which is `ν u` at the optimum.
    pub fn riesz(&self, p: &[T], out: &mut [T]) -> Result<()> {
        match self.matrices.as_ref().map(|matrices| &matrices.riesz) {
            None => vector::copy(out, p),
            Some(Riesz::Zero) => vector::clear(out),
            Some(Riesz::Select(unknowns)) => {
                for (out, unknown) in out.iter_mut().zip(*unknowns) {
                    match unknown {
                        Some(i) => out.assign(&p[*i]),
                        None => out.set_zero(),
                    }
                }
            }
            Some(Riesz::Solve(factors)) => {
                self.input_transposed(p, out);
                factors.borrow_mut().solve(out, Transpose::No)?;
            }
        }
        Ok(())
    }
}
