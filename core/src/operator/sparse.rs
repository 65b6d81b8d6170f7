//! The operator given by two sparse matrices.

use std::sync::{Arc, OnceLock};

use num_complex::Complex;
use sprs::CsMat;

use super::{Level, Operator, ShiftedSolver, Transpose, join, shifted_name, split};
use crate::sparse::{self, Analysis, Factors};
use crate::{Error, Real, Result, require};

const MASS: &str = "the mass matrix M";

/// M and A as sparse matrices. Clones share the matrices and the ordering of their factors.
///
/// ```
/// # use rkopt_core::{SparseOperator, sprs::CsMat};
/// let stiffness = CsMat::new((2, 2), vec![0, 2, 4], vec![0, 1, 0, 1], vec![2.0, -1.0, -1.0, 2.0]);
/// let operator = SparseOperator::new(CsMat::eye(2), stiffness)?;
/// assert!(operator.is_symmetric());
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SparseOperator<T>(Arc<Matrices<T>>);

#[derive(Debug)]
struct Matrices<T> {
    mass: CsMat<T>,
    stiffness: CsMat<T>,
    /// `Aᵀ` by rows, unless A is symmetric.
    transposed: Option<CsMat<T>>,
    has_singular_mass: bool,
    levels: OnceLock<Vec<Level<T>>>,
    /// One symbolic analysis serves every shift.
    analysis: OnceLock<Result<Arc<Analysis>>>,
}

impl<T: Real> SparseOperator<T> {
    /// Takes matrices in either storage order. M must be symmetric and positive semidefinite, which is
    /// checked by factorising it. A may be nonsymmetric or indefinite.
    #[inline(never)]
    pub fn new(mass: CsMat<T>, stiffness: CsMat<T>) -> Result<Self> {
        let operator = Self::with_sound_mass(mass, stiffness)?;
        match Factors::definite(MASS, operator.mass_matrix()) {
            Err(Error::NotPositiveDefinite { .. }) => {
                require_semidefinite(operator.mass_matrix())?;
                Self::of(operator.0.mass.clone(), operator.0.stiffness.clone(), true)
            }
            result => result.map(|_| operator),
        }
    }

    /// For a mass matrix that is definite by construction, but for rows of zeros.
    #[doc(hidden)]
    pub fn with_sound_mass(mass: CsMat<T>, stiffness: CsMat<T>) -> Result<Self> {
        Self::of(mass, stiffness, false)
    }

    /// With another A, and an M that is this one or extends it.
    #[doc(hidden)]
    pub fn changed(&self, mass: CsMat<T>, stiffness: CsMat<T>) -> Result<Self> {
        Self::of(mass, stiffness, self.0.has_singular_mass)
    }

    /// With another A that is symmetric if this one is, and has no entry beyond its pattern and the
    /// diagonal. It shares the ordering of the factors.
    #[doc(hidden)]
    pub fn reweighted(&self, stiffness: CsMat<T>) -> Result<Self> {
        let changed = self.changed(self.0.mass.clone(), stiffness)?;
        if let Some(analysis) = self.analysis()? {
            changed.0.analysis.get_or_init(|| Ok(analysis));
        }
        Ok(changed)
    }

    fn of(mass: CsMat<T>, stiffness: CsMat<T>, is_singular: bool) -> Result<Self> {
        let n = mass.rows();
        require::at_least("the number of unknowns", n, 1)?;
        let (mass, stiffness) = (sparse::by_rows(mass), sparse::by_rows(stiffness));
        sparse::require_shape(MASS, &mass, n, n)?;
        sparse::require_shape("the stiffness matrix A", &stiffness, n, n)?;
        let transposed = sparse::asymmetry(&stiffness).map(|_| sparse::transposed(&stiffness));
        let has_singular_mass = is_singular || (0..n).any(|i| sparse::lacks_diagonal(&mass, i));
        let (levels, analysis) = (OnceLock::new(), OnceLock::new());
        Ok(Self(Arc::new(Matrices {
            mass,
            stiffness,
            transposed,
            has_singular_mass,
            levels,
            analysis,
        })))
    }

    /// Its solvers leave the first unknown of each at 0.
    #[doc(hidden)]
    pub fn levels(&self) -> &[Level<T>] {
        let Matrices { mass, stiffness, has_singular_mass, levels, .. } = &*self.0;
        if *has_singular_mass { levels.get_or_init(|| Level::all(mass, stiffness)) } else { &[] }
    }

    /// M, stored by rows.
    pub fn mass_matrix(&self) -> &CsMat<T> {
        &self.0.mass
    }

    /// A, stored by rows.
    pub fn stiffness_matrix(&self) -> &CsMat<T> {
        &self.0.stiffness
    }

    /// Whether A equals its transpose up to rounding.
    pub fn is_symmetric(&self) -> bool {
        self.0.transposed.is_none()
    }

    /// The factors of `M + z A`, which may outlive the operator.
    #[doc(hidden)]
    #[inline(never)]
    pub fn factorise(&self, z: &Complex<T>) -> Result<Box<dyn ShiftedSolver<T>>> {
        let Matrices { mass, stiffness, .. } = &*self.0;
        let name = shifted_name(z);
        let pins = self
            .levels()
            .iter()
            .map(|level| (level.unknowns[0], level.unknowns[0], level.pin.clone()));
        let pinned = (pins.len() > 0).then(|| {
            sparse::shifted_sum(
                stiffness,
                &T::one(),
                &sparse::from_entries(stiffness.shape(), pins),
            )
        });
        let stiffness = pinned.as_ref().unwrap_or(stiffness);
        Ok(if z.im.is_zero() {
            let sum = sparse::shifted_sum(mass, &z.re, stiffness);
            Box::new(RealShift(Factors::new(&name, &sum, self.analysis()?)?))
        } else {
            let sum = sparse::shifted_sum(mass, z, stiffness);
            Box::new(ComplexShift(Factors::new(&name, &sum, self.analysis()?)?))
        })
    }

    /// The number of entries in a triangular factor of `M + z A`, where that is known beforehand.
    #[doc(hidden)]
    pub fn factor_entries(&self) -> Option<usize> {
        self.analysis().ok().flatten().map(|analysis| analysis.entries())
    }

    /// The symbolic factorisation of `M + z A`, if A is symmetric.
    fn analysis(&self) -> Result<Option<Arc<Analysis>>> {
        let analyse = || Analysis::new::<T>(&[&self.0.mass, &self.0.stiffness]).map(Arc::new);
        self.is_symmetric().then(|| self.0.analysis.get_or_init(analyse).clone()).transpose()
    }
}

impl<T: Real> Operator<T> for SparseOperator<T> {
    fn dim(&self) -> usize {
        self.0.mass.rows()
    }

    fn mass(&self, x: &[T], out: &mut [T]) {
        sparse::multiply(&self.0.mass, x, out);
    }

    fn stiffness(&self, x: &[T], out: &mut [T]) {
        sparse::multiply(&self.0.stiffness, x, out);
    }

    fn stiffness_transposed(&self, x: &[T], out: &mut [T]) {
        sparse::multiply(self.0.transposed.as_ref().unwrap_or(&self.0.stiffness), x, out);
    }

    fn has_singular_mass(&self) -> bool {
        self.0.has_singular_mass
    }

    fn matrices(&self) -> Option<&SparseOperator<T>> {
        Some(self)
    }

    fn shifted(&self, z: &Complex<T>) -> Result<Box<dyn ShiftedSolver<T> + '_>> {
        self.factorise(z)
    }

    fn multiplies_blocks(&self) -> bool {
        true
    }
}

/// A slight rise of its diagonal makes it definite. Where that is 0, so must the whole row be.
fn require_semidefinite<T: Real>(mass: &CsMat<T>) -> Result<()> {
    let rise = |i: usize| match sparse::row(mass, i).all(|(_, entry)| entry.is_zero()) {
        true => T::one(),
        false => mass.get(i, i).map_or_else(T::zero, |entry| T::epsilon().sqrt() * entry),
    };
    let rises = sparse::diagonal((0..mass.rows()).map(rise).collect());
    Factors::definite(MASS, &sparse::shifted_sum(mass, &T::one(), &rises)).map(drop)
}

struct RealShift<T: Real>(Factors<T>);

impl<T: Real> ShiftedSolver<T> for RealShift<T> {
    fn solve(&mut self, x: &mut [Complex<T>], transpose: Transpose) -> Result<()> {
        let mut parts = split(x);
        parts.iter_mut().try_for_each(|part| self.0.solve(part, transpose))?;
        join(x, parts);
        Ok(())
    }

    fn solve_real(&mut self, x: &mut [T], transpose: Transpose) -> Result<()> {
        self.0.solve(x, transpose)
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

struct ComplexShift<T: Real>(Factors<Complex<T>>);

impl<T: Real> ShiftedSolver<T> for ComplexShift<T> {
    fn solve(&mut self, x: &mut [Complex<T>], transpose: Transpose) -> Result<()> {
        self.0.solve(x, transpose)
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
