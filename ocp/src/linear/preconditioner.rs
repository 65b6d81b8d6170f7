//! The best approximation of the Hessian that a basis allows.

use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::vector::{add_scaled, copy, zeros};

use super::basis::Basis;
use super::local::Local;
use super::metric::Metric;
use super::modal::Modal;
use super::projected_terms::ProjectedTerms;
use super::reduction::{Curvature, Reduction};
use super::restraint::Restraint;
use super::{Feedback, Quadratic};

/// Where ν is so small that rounding breaks the recursion, it is raised by this factor, a few times.
const RELAXATION: i64 = 1024;
const RELAXATIONS: usize = 6;

pub(super) struct Preconditioner<T: Real> {
    pub metric: Rc<Metric<T>>,
    pub modal: Option<Modal<T>>,
    local: Option<Rc<Local<T>>>,
    restraint: Option<Rc<Restraint<T>>>,
}

impl<T: Real> Preconditioner<T> {
    /// `None` if a nonlinear model shows itself to be not convex.
    pub fn new(
        problem: &Quadratic<T>,
        basis: Option<(&Rc<Basis<T>>, &ProjectedTerms<T>)>,
        local: Option<Rc<Local<T>>>,
        restraint: Option<Rc<Restraint<T>>>,
    ) -> Option<Self> {
        let plain = Self { metric: Metric::new(problem).into(), modal: None, local, restraint };
        if !plain.metric.is_positive() {
            return None;
        }
        let Some((basis, terms)) = basis else {
            return Some(plain);
        };
        let reduce = |problem: &Quadratic<T>, metric: Rc<Metric<T>>, curvature| {
            let modal = Modal::new(Reduction {
                problem,
                basis,
                terms,
                feedback: plain.feedback(),
                metric: metric.clone(),
                curvature,
                last_gram: None,
            })?;
            Some(Self {
                metric,
                modal: Some(modal),
                local: plain.local.clone(),
                restraint: plain.restraint.clone(),
            })
        };
        if let Some(found) = reduce(problem, plain.metric.clone(), Curvature::All) {
            return Some(found);
        }
        // Whether the whole problem is convex, conjugate gradients will tell.
        let mut relaxed = problem.clone();
        for _ in 0..RELAXATIONS {
            if let Some(found) = reduce(&relaxed, Metric::new(&relaxed).into(), Curvature::Convex) {
                return Some(found);
            }
            relaxed.nu *= T::int(RELAXATION);
        }
        Some(plain)
    }

    /// The feedback that the sweeps must apply.
    pub fn feedback(&self) -> Feedback<'_, T> {
        let modal = self.modal.as_ref().filter(|modal| modal.closes_loop);
        Feedback { local: self.local.as_deref(), restraint: self.restraint.as_deref(), modal }
    }

    /// P⁻¹ has R lumped, which leaves eigenvalues λ down to 1/4 on triangles. With the excess Δ of the lumped
    /// norm, `P⁻¹ + 4 P⁻¹ Δ D⁻¹ Δ P⁻¹` moves them to `1 − (1 − λ) (1 − 2λ)²`, and is definite for any R.
    pub fn apply(&self, problem: &Quadratic<T>, gradient: &[T], out: &mut [T]) {
        self.apply_lumped(problem, gradient, out);
        // That pays where sweeps are dear, and the lumping is what slows them: not beside a barrier or a penalty.
        let is_plain = problem.diagonal.is_none()
            && problem.stiffness.is_none()
            && self.feedback().modal.is_none();
        if !(problem.model.terms.couples_states && is_plain && self.metric.has_excess(problem)) {
            return;
        }
        let mut excess = out.to_vec();
        Metric::excess(problem, &mut excess);
        self.metric.solve(0, &mut excess);
        Metric::excess(problem, &mut excess);
        let mut correction = zeros(out.len());
        self.apply_lumped(problem, &excess, &mut correction);
        add_scaled(out, &T::int(4), &correction);
    }

    pub fn apply_lumped(&self, problem: &Quadratic<T>, gradient: &[T], out: &mut [T]) {
        match &self.modal {
            Some(modal) => modal.precondition(problem, gradient, out),
            None => {
                copy(out, gradient);
                self.metric.solve(0, out);
            }
        }
    }
}
