//! A checked [`Control`], with the products that solvers need.

use std::borrow::Cow;
use std::cell::RefCell;

use rkopt_core::krylov::{Stop, System, conjugate_gradients};
use rkopt_core::sparse::{self, Factors};
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{self, pieces, pieces_mut};
use rkopt_core::{Operator, Profile, Real, Result, Transpose, require};
use smallvec::{SmallVec, smallvec};

use super::control::Kind;
use super::matrix::{Matrix, Products};
use super::{Control, Parts, Stated, masses};

const INPUT: &str = "the control matrix B";
const NORM: &str = "the control norm R";

/// Its products also take blocks of vectors.
pub(crate) struct Actuator<'p, T: Real> {
    operator: &'p dyn Operator<T>,
    /// `None` stands for `B = R = M`.
    matrices: Option<Matrices<'p, T>>,
    /// With `B = R = M`, the controls that have neither an effect nor a cost, and stay 0.
    pub idle: Vec<usize>,
    /// The number of controls of all parts.
    pub total_dim: usize,
    /// False if B is zero, as where a nonlinear model holds all of the control's effect.
    pub acts: bool,
    /// A positive diagonal that resembles R. For linear elements it is the lumped mass.
    pub lumped: Vec<T>,
    /// Whether that is R itself, or all that is known of it.
    pub is_lumped: bool,
}

struct Matrices<'p, T: Real> {
    input: Matrix<'p, T>,
    transposed: Matrix<'p, T>,
    norm: Matrix<'p, T>,
    riesz: Riesz<'p, T>,
}

/// How to form `R⁻¹ Bᵀ p`.
enum Riesz<'p, T: Real> {
    Select(&'p [Option<usize>]),
    Solve(RefCell<Factors<T>>),
    Iterate,
}

impl<'p, T: Real> Matrices<'p, T> {
    fn new(input: Matrix<'p, T>, norm: Matrix<'p, T>, riesz: Riesz<'p, T>) -> Self {
        Self { transposed: input.transposed(), input, norm, riesz }
    }

    fn of_entries(control: &'p Control<T>, n: usize) -> Result<Option<Self>> {
        let factorise = |norm: &CsMat<T>, m: usize| {
            require::at_least("the number of controls", m, 1)?;
            sparse::require_shape(NORM, norm, m, m)?;
            Factors::definite(NORM, norm)
        };
        let (input, norm, riesz) = match &control.0 {
            Kind::None => {
                let [input, norm] =
                    [n, 0].map(|rows| Matrix::Sparse(Cow::Owned(CsMat::zero((rows, 0)))));
                return Ok(Some(Self::new(input, norm, Riesz::Select(&[]))));
            }
            Kind::Everywhere => return Ok(None),
            Kind::Restricted { unknowns, norm } => {
                factorise(norm, unknowns.len())?;
                for &unknown in unknowns.iter().flatten() {
                    require::index("a controlled unknown", unknown, n)?;
                }
                (Cow::Owned(moved_rows(norm, unknowns, n)), norm, Riesz::Select(unknowns))
            }
            Kind::Matrix { input, norm } => {
                sparse::require_shape(INPUT, input, n, input.cols())?;
                let factors = factorise(norm, input.cols())?;
                (Cow::Borrowed(input), norm, Riesz::Solve(RefCell::new(factors)))
            }
        };
        Ok(Some(Self::new(Matrix::Sparse(input), Matrix::Sparse(Cow::Borrowed(norm)), riesz)))
    }

    fn of_products(
        products: &'p Products<T>,
        operator: &dyn Operator<T>,
        parts: Parts<T>,
    ) -> Result<Self> {
        let riesz = products.unknowns.as_deref().map_or(Riesz::Iterate, Riesz::Select);
        let matrices = Self::new(
            Matrix::of_products(&*products.map),
            Matrix::of_products(&*products.norm),
            riesz,
        );
        let Self { input, transposed, norm, .. } = &matrices;
        let m = input.shape().1;
        parts.agree(
            input.require_shape(INPUT, operator.dim(), m).and(norm.require_shape(NORM, m, m)),
        )?;
        require::at_least("the number of controls", parts.count(m), 1)?;
        input.require_transpose("the pairing of B with its transpose", transposed, operator)?;
        norm.require_definite(NORM, &T::zero(), operator)?;
        Ok(matrices)
    }
}

/// B for a control that is restricted to some of n unknowns.
pub(super) fn moved_rows<T: Real>(
    norm: &CsMat<T>,
    unknowns: &[Option<usize>],
    n: usize,
) -> CsMat<T> {
    let moved = sparse::entries(norm).filter_map(|(i, j, r)| Some((unknowns[i]?, j, r.clone())));
    sparse::from_entries((n, unknowns.len()), moved)
}

impl<'p, T: Real> Actuator<'p, T> {
    pub fn new(
        control: &'p Stated<Control<T>, T>,
        operator: &'p dyn Operator<T>,
        parts: Parts<T>,
        profile: &Profile<T>,
        massless: &[usize],
    ) -> Result<Self> {
        let matrices = match control {
            Stated::Matrices(control) => {
                parts.agree(Matrices::of_entries(control, operator.dim()))?
            }
            Stated::Products(products) => Some(Matrices::of_products(products, operator, parts)?),
        };
        let idle = if matrices.is_none() { massless.to_vec() } else { Vec::new() };
        let mut actuator = Self {
            operator,
            matrices,
            idle,
            total_dim: 0,
            acts: true,
            lumped: Vec::new(),
            is_lumped: true,
        };
        actuator.total_dim = parts.count(actuator.dim());
        actuator.acts = parts.any(actuator.matrices().is_none_or(|(input, _)| input.nnz() > 0));
        actuator.lumped = actuator.lump(parts, profile);
        actuator.is_lumped =
            !parts.any(actuator.norm_matrix().is_some_and(|norm| norm.nnz() > norm.rows()));
        actuator.idle.iter().for_each(|&j| actuator.lumped[j].assign(&profile.mass_norm));
        Ok(actuator)
    }

    /// The diagonal, scaled up to the sum of all entries (Hinton, Rock and Zienkiewicz).
    fn lump(&self, parts: Parts<T>, profile: &Profile<T>) -> Vec<T> {
        let norm = self.matrices.as_ref().map(|matrices| &matrices.norm);
        let diagonal = norm.map_or_else(|| self.operator.mass_diagonal(), Matrix::diagonal);
        let Some(mut diagonal) = diagonal else {
            let size =
                norm.map_or(profile.mass_norm.clone(), |norm| norm.typical_size(self.operator));
            return vec![size; self.dim()];
        };
        let ones = vec![T::one(); self.dim()];
        let trace = parts.dot(&diagonal, &ones);
        vector::scale(&mut diagonal, &(self.dot(&ones, &ones) / trace).max(T::one()));
        diagonal
    }

    /// The number of controls m.
    pub fn dim(&self) -> usize {
        self.matrices.as_ref().map_or(self.operator.dim(), |matrices| matrices.norm.shape().0)
    }

    /// Whether `B = R = M`.
    pub fn is_mass(&self) -> bool {
        self.matrices.is_none()
    }

    /// B and R, if they are given by their entries.
    pub fn matrices(&self) -> Option<(&CsMat<T>, &CsMat<T>)> {
        let matrices = self.matrices.as_ref()?;
        matrices.input.sparse().zip(matrices.norm.sparse())
    }

    /// R, if its entries are known.
    pub fn norm_matrix(&self) -> Option<&CsMat<T>> {
        match &self.matrices {
            Some(matrices) => matrices.norm.sparse(),
            None => self.operator.matrices().map(|pair| pair.mass_matrix()),
        }
    }

    /// The unknown of each control, if the control is restricted to some of them.
    pub fn unknowns(&self) -> Option<&[Option<usize>]> {
        match self.matrices.as_ref()?.riesz {
            Riesz::Select(unknowns) => Some(unknowns),
            _ => None,
        }
    }

    /// The number of states in a block.
    #[inline]
    fn count(&self, states: &[T]) -> usize {
        states.len() / self.operator.dim()
    }

    /// `uᵀ R v`, for single vectors.
    pub fn dot(&self, u: &[T], v: &[T]) -> T {
        let mut image = vector::zeros(v.len());
        self.norm(1, v, &mut image);
        self.operator.dot(u, &image)
    }

    /// `out ← out + B u`
    pub fn add_input(&self, u: &[T], out: &mut [T]) {
        if self.acts {
            let mut image = vector::zeros(out.len());
            self.input(u, &mut image);
            vector::add(out, &image);
        }
    }

    /// `out ← B u`
    pub fn input(&self, u: &[T], out: &mut [T]) {
        match &self.matrices {
            Some(matrices) => matrices.input.multiply(self.count(out), u, out),
            None => masses(self.operator, u, out),
        }
    }

    /// `out ← Bᵀ p`
    pub fn input_transposed(&self, p: &[T], out: &mut [T]) {
        match &self.matrices {
            Some(matrices) => matrices.transposed.multiply(self.count(p), p, out),
            None => masses(self.operator, p, out),
        }
    }

    /// `out ← R u`, for so many vectors.
    pub fn norm(&self, count: usize, u: &[T], out: &mut [T]) {
        match &self.matrices {
            Some(matrices) => matrices.norm.multiply(count, u, out),
            None => masses(self.operator, u, out),
        }
    }

    /// `out ← ν R u − Bᵀ p`
    pub fn gradient(&self, nu: &T, u: &[T], p: &[T], out: &mut [T]) -> Result<()> {
        let mut work: SmallVec<[T; 4]> = smallvec![T::zero(); u.len()];
        if self.is_mass() || self.unknowns().is_some() {
            // Here `Bᵀ p` is R times some entries of p, so one product serves both terms.
            self.riesz(p, &mut work)?;
            vector::scale(&mut work, &-T::one());
            vector::add_scaled(&mut work, nu, u);
            self.norm(self.count(p), &work, out);
            return Ok(());
        }
        self.input_transposed(p, out);
        vector::scale(out, &-T::one());
        if !nu.is_zero() {
            self.norm(self.count(p), u, &mut work);
            vector::add_scaled(out, nu, &work);
        }
        Ok(())
    }

    /// `out ← R⁻¹ Bᵀ p`, which is `ν u` at the optimum.
    pub fn riesz(&self, p: &[T], out: &mut [T]) -> Result<()> {
        let count = self.count(p);
        match self.matrices.as_ref().map(|matrices| &matrices.riesz) {
            None => {
                vector::copy(out, p);
                pieces_mut(out, count)
                    .for_each(|u| self.idle.iter().for_each(|&j| u[j].set_zero()));
            }
            Some(_) if !self.acts => vector::clear(out),
            Some(Riesz::Select(unknowns)) => {
                for (out, p) in pieces_mut(out, count).zip(pieces(p, count)) {
                    select(unknowns, p, out);
                }
            }
            Some(Riesz::Solve(factors)) => {
                self.input_transposed(p, out);
                for out in pieces_mut(out, count) {
                    factors.borrow_mut().solve(out, Transpose::No)?;
                }
            }
            Some(Riesz::Iterate) => {
                self.input_transposed(p, out);
                for out in pieces_mut(out, count) {
                    self.solve_with_norm(out)?;
                }
            }
        }
        Ok(())
    }

    /// When to end an iteration on the controls of one time.
    pub fn exact_stop(&self) -> Stop<T> {
        // In exact arithmetic m iterations suffice. Rounding delays that, more for more digits.
        let max_iterations = 10 * (self.total_dim + T::precision() as usize);
        Stop { tolerance: T::epsilon() * T::int(4), max_iterations }
    }

    fn solve_with_norm(&self, x: &mut [T]) -> Result<()> {
        let rhs = x.to_vec();
        let stop = self.exact_stop();
        vector::clear(x);
        let outcome = conjugate_gradients(&mut Norm(self), &rhs, x, &stop, true)?;
        stop.require("the solve with the control norm R", &outcome)
    }
}

/// R, preconditioned by its lumped diagonal.
struct Norm<'a, 'p, T: Real>(&'a Actuator<'p, T>);

impl<T: Real> System<T> for Norm<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.0.norm(1, x, out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.0.operator.dot(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        for ((out, residual), lumped) in out.iter_mut().zip(residual).zip(&self.0.lumped) {
            *out = residual.clone() / lumped;
        }
        Ok(true)
    }
}

fn select<T: Real>(unknowns: &[Option<usize>], p: &[T], out: &mut [T]) {
    for (out, unknown) in out.iter_mut().zip(unknowns) {
        match unknown {
            Some(i) => out.assign(&p[*i]),
            None => out.set_zero(),
        }
    }
}
