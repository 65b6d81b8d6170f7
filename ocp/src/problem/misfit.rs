//! A checked term of the cost, with the products that solvers need.

use std::borrow::Cow;

use rkopt_core::sparse::{self, Factors};
use rkopt_core::sprs::CsMat;
use rkopt_core::{Operator, Profile, Real, Result, require, vector};

use super::matrix::{Matrix, Products};
use super::signal::{Samples, Signal};
use super::{Goal, Observation, Parts, Stated, masses};

pub(crate) struct Misfit<'p, T: Real> {
    name: &'static str,
    operator: &'p dyn Operator<T>,
    parts: Parts<'p, T>,
    /// `None` stands for `C = I` and `Q = M`.
    matrices: Option<Matrices<'p, T>>,
    pub weight: T,
    pub target: Samples<T>,
}

struct Matrices<'p, T: Real> {
    output: Matrix<'p, T>,
    norm: Matrix<'p, T>,
    /// `Cᵀ Q`, if the entries are known.
    load: Option<CsMat<T>>,
}

impl<'p, T: Real> Matrices<'p, T> {
    fn of_entries(name: &str, observation: &'p Observation<T>, n: usize) -> Result<Option<Self>> {
        let Some(given) = &observation.0 else { return Ok(None) };
        let outputs = given.output.rows();
        require::at_least(&format!("the number of {name} outputs"), outputs, 1)?;
        sparse::require_shape(&format!("the {name} observation"), &given.output, outputs, n)?;
        require_semidefinite(&format!("the {name} norm Q"), &given.norm, outputs)?;
        Ok(Some(Self {
            output: Matrix::Sparse(Cow::Borrowed(&given.output)),
            norm: Matrix::Sparse(Cow::Borrowed(&given.norm)),
            load: Some(sparse::product(&sparse::transposed(&given.output), &given.norm)),
        }))
    }

    fn of_products(
        name: &str,
        products: &'p Products<T>,
        operator: &dyn Operator<T>,
        parts: Parts<T>,
    ) -> Result<Self> {
        let output = Matrix::of_products(&*products.map);
        let norm = Matrix::of_products(&*products.norm);
        let outputs = output.shape().0;
        let norm_name = format!("the {name} norm Q");
        parts.agree(output.require_shape(
            &format!("the {name} observation"),
            outputs,
            operator.dim(),
        ))?;
        parts.agree(norm.require_shape(&norm_name, outputs, outputs))?;
        require::at_least(&format!("the number of {name} outputs"), parts.count(outputs), 1)?;
        output.require_transpose(
            "the pairing of C with its transpose",
            &output.transposed(),
            operator,
        )?;
        let nudge = T::epsilon().sqrt() * norm.typical_size(operator);
        if !nudge.is_zero() {
            norm.require_definite(&norm_name, &nudge, operator)?;
        }
        Ok(Self { output, norm, load: None })
    }
}

impl<'p, T: Real> Misfit<'p, T> {
    /// `name` is "terminal" or "tracking", and `times` are those at which the target is needed.
    pub fn new(
        name: &'static str,
        goal: &'p Goal<T>,
        operator: &'p dyn Operator<T>,
        parts: Parts<'p, T>,
        times: &[T],
    ) -> Result<Self> {
        require::non_negative(&format!("the {name} weight"), &goal.weight)?;
        let matrices = match &goal.observation {
            Stated::Matrices(observation) => {
                parts.agree(Matrices::of_entries(name, observation, operator.dim()))?
            }
            Stated::Products(products) => {
                Some(Matrices::of_products(name, products, operator, parts)?)
            }
        };
        let weight = goal.weight.clone();
        let mut misfit =
            Self { name, operator, parts, matrices, weight, target: Samples(Vec::new()) };
        let zero = vector::zeros(misfit.dim()).into();
        misfit.aim_at(goal.target.as_ref().unwrap_or(&zero), times)?;
        Ok(misfit)
    }

    pub fn aim_at(&mut self, target: &Signal<T>, times: &[T]) -> Result<()> {
        let name = format!("the {} target", self.name);
        self.target = self.parts.agree(target.sample(&name, self.dim(), times))?;
        Ok(())
    }

    /// The number of outputs.
    pub fn dim(&self) -> usize {
        self.matrices.as_ref().map_or(self.operator.dim(), |matrices| matrices.output.shape().0)
    }

    /// Whether `C = I` and `Q = M`.
    pub fn is_mass(&self) -> bool {
        self.matrices.is_none()
    }

    /// Whether `Cᵀ Q C = M`, as for an observation of all nodes that include Dirichlet nodes.
    pub fn acts_as_mass(&self) -> bool {
        if self.is_mass() {
            return true;
        }
        if let (Some(hessian), Some(pair)) = (self.hessian(), self.operator.matrices()) {
            return super::recognised::agree(&hessian, pair.mass_matrix());
        }
        let x = vector::noise(self.operator.dim(), 1);
        let [mut gap, mut mass] = [x.clone(), x.clone()];
        self.curve(&x, &mut gap);
        self.operator.mass(&x, &mut mass);
        vector::subtract(&mut gap, &mass);
        // Entry by entry, since those of M may differ by many digits.
        let sizes = self.operator.mass_diagonal().unwrap_or(mass);
        let differs = |(gap, size): (&T, &T)| gap.abs() > size.abs() * Profile::<T>::rounding();
        !self.parts.any(gap.iter().zip(&sizes).any(differs))
    }

    /// `Cᵀ Q C`, if C and Q are given by their entries.
    pub fn hessian(&self) -> Option<CsMat<T>> {
        let matrices = self.matrices.as_ref()?;
        Some(sparse::product(matrices.load.as_ref()?, matrices.output.sparse()?))
    }

    /// Whether C and Q are known only by their products.
    pub fn lacks_entries(&self) -> bool {
        self.matrices.as_ref().is_some_and(|matrices| matrices.load.is_none())
    }

    /// `out ← C y`. This and the next also take blocks of vectors.
    pub fn observe(&self, y: &[T], out: &mut [T]) {
        match &self.matrices {
            Some(matrices) => matrices.output.multiply(y.len() / self.operator.dim(), y, out),
            None => vector::copy(out, y),
        }
    }

    /// `out ← Cᵀ Q e`
    pub fn load(&self, e: &[T], out: &mut [T]) {
        match &self.matrices {
            None => masses(self.operator, e, out),
            Some(Matrices { load: Some(load), .. }) => sparse::multiply(load, e, out),
            Some(Matrices { output, norm, .. }) => {
                let count = out.len() / self.operator.dim();
                let mut weighted = vector::zeros(e.len());
                norm.multiply(count, e, &mut weighted);
                output.multiply_transposed(count, &weighted, out);
            }
        }
    }

    /// `out ← out + Cᵀ e`
    pub fn add_transposed(&self, e: &[T], out: &mut [T]) {
        match &self.matrices {
            Some(matrices) => {
                let mut image = vector::zeros(out.len());
                matrices.output.multiply_transposed(1, e, &mut image);
                vector::add(out, &image);
            }
            None => vector::add(out, e),
        }
    }

    /// The diagonal of Q, or its typical size where that is not known.
    pub fn norm_diagonal(&self, typical_mass: &T) -> Vec<T> {
        let norm = self.matrices.as_ref().map(|matrices| &matrices.norm);
        let size = norm.map_or(typical_mass.clone(), |norm| norm.typical_size(self.operator));
        let diagonal = norm.map_or_else(|| self.operator.mass_diagonal(), Matrix::diagonal);
        diagonal.unwrap_or_else(|| vec![size; self.dim()])
    }

    /// `Q e`
    fn weighted(&self, e: &[T]) -> Vec<T> {
        let mut image = vector::zeros(e.len());
        match &self.matrices {
            Some(matrices) => matrices.norm.multiply(1, e, &mut image),
            None => masses(self.operator, e, &mut image),
        }
        image
    }

    /// `out ← Cᵀ Q C y`, for one vector or several.
    pub fn curve(&self, y: &[T], out: &mut [T]) {
        if self.is_mass() {
            return self.load(y, out);
        }
        let mut outputs = vector::zeros(y.len() / self.operator.dim() * self.dim());
        self.observe(y, &mut outputs);
        self.load(&outputs, out);
    }

    /// `xᵀ Q y`
    pub fn dot(&self, x: &[T], y: &[T]) -> T {
        self.operator.dot(x, &self.weighted(y))
    }

    /// `out ← weight · (target − C y)`, with the target of `slot`, or with none.
    pub fn shortfall(&self, y: &[T], slot: Option<usize>, out: &mut [T]) {
        self.observe(y, out);
        if let Some(slot) = slot {
            vector::subtract(out, self.target.at(slot));
        }
        vector::scale(out, &-self.weight.clone());
    }

    /// `out ← out + factor · ∇cost`
    pub fn add_gradient(&self, y: &[T], slot: usize, factor: &T, out: &mut [T]) {
        let mut shortfall = vector::zeros(self.dim());
        let mut load = vector::zeros(y.len());
        self.shortfall(y, Some(slot), &mut shortfall);
        self.load(&shortfall, &mut load);
        vector::add_scaled(out, &-factor.clone(), &load);
    }

    /// `weight/2 · |C y − target|²_Q`
    pub fn cost(&self, y: &[T], slot: usize) -> T {
        let mut misfit = vector::zeros(self.dim());
        self.observe(y, &mut misfit);
        vector::subtract(&mut misfit, self.target.at(slot));
        self.dot(&misfit, &misfit) * &self.weight / T::int(2)
    }
}

/// Q is semidefinite if the slightest increase of its diagonal makes it definite.
pub(super) fn require_semidefinite<T: Real>(
    name: &str,
    norm: &CsMat<T>,
    size: usize,
) -> Result<()> {
    sparse::require_shape(name, norm, size, size)?;
    let nudge = T::epsilon().sqrt() * sparse::max_row_sum(norm);
    if nudge.is_zero() {
        return Ok(());
    }
    Factors::definite(name, &sparse::shifted_sum(norm, &nudge, &sparse::identity(size))).map(drop)
}
