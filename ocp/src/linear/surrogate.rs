//! The problem of a step with its state and adjoint on a basis, and with the norm R lumped, but with all of its controls.
//!
//! It has the true gradient at the iterate. Its steps take no sweeps, so an active set can settle on it first.

use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::vector::{add, difference, scale};

use super::preconditioner::Preconditioner;
use super::projected_terms::ProjectedTerms;
use super::{Basis, Quadratic};
use crate::Bound;
use crate::discrete::Series;

pub(crate) struct Surrogate<'a, 'p, T: Real> {
    pub(super) problem: &'a Quadratic<'a, 'p, T>,
    pub(super) basis: Rc<Basis<T>>,
    pub(super) terms: Rc<ProjectedTerms<T>>,
    /// That of the problem without active entries. Its factors are those of the Hessian.
    pub(super) unbounded: Rc<Preconditioner<T>>,
    /// The gradient at the iterate.
    pub(super) first: Vec<T>,
}

impl<T: Real> Surrogate<'_, '_, T> {
    /// That at some decisions, where the iterate has those of `origin`.
    pub fn gradient(&self, decisions: &[T], origin: &[T]) -> Series<T> {
        let mut gradient = difference(decisions, origin);
        self.unbounded.modal.iter().for_each(|modal| modal.multiply(self.problem, &mut gradient));
        add(&mut gradient, &self.first);
        Series::from_decisions(self.problem.model.layout, gradient)
    }

    /// That of the cost at the iterate, along a change of the decisions.
    pub fn slope(&self, change: &[T]) -> T {
        self.problem.pairing(&self.first, change)
    }

    /// Newton's step for the entries that are not active, if they have a minimum.
    pub fn step(&self, active: &Series<Option<Bound>>, gradient: &Series<T>) -> Option<Series<T>> {
        let problem = Quadratic { active: Some(active), ..self.problem.clone() };
        let inverse = Preconditioner::new(&problem, Some((&self.basis, &self.terms)), None, None)?;
        let mut step = Series::decisions(problem.model.layout);
        inverse.apply_lumped(&problem, gradient, &mut step);
        scale(&mut step, &-T::one());
        Some(step)
    }
}
