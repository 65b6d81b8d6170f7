//! The part of the Hessian that the control has by itself, in a form that is cheap to invert.

use rkopt_core::Real;
use rkopt_core::vector::{add, copy, scale};

use super::{Form, Quadratic};
use crate::discrete::Series;

/// D, which is `ν R` in the Riesz form and a diagonal in the nodal one.
pub(super) enum Metric<T> {
    Riesz {
        reciprocal: T,
    },
    /// The reciprocals are 0 for held entries.
    Diagonal {
        reciprocals: Series<T>,
        is_positive: bool,
    },
}

impl<T: Real> Metric<T> {
    pub fn new(problem: &Quadratic<T>) -> Self {
        if problem.form == Form::Riesz {
            return Self::Riesz { reciprocal: problem.nu.clone().recip() };
        }
        let model = problem.model;
        let (n, lumped) = (model.layout.n, &model.actuator.lumped);
        let mut reciprocals = Series::at_stages(model.layout, model.layout.m);
        let mut is_positive = true;
        for slot in 0..model.layout.slots() {
            let diagonal = reciprocals.at_mut(slot);
            copy(diagonal, lumped);
            scale(diagonal, &problem.nu);
            if let Some(barrier) = problem.barrier {
                add(diagonal, barrier.at(slot));
            }
            for expansion in problem.expansion.iter().filter(|_| model.nonlinear_controls > 0) {
                for (i, j, entry) in expansion.hessians[slot].in_control(n) {
                    if i == n + j {
                        diagonal[j] += entry;
                    }
                }
            }
            for (j, entry) in diagonal.iter_mut().enumerate() {
                if problem.is_held(slot, j) {
                    entry.set_zero();
                } else if *entry > T::zero() {
                    *entry = entry.clone().recip();
                } else {
                    is_positive = false;
                    *entry = lumped[j].clone().recip();
                }
            }
        }
        Self::Diagonal { reciprocals, is_positive }
    }

    /// Whether the control has a positive curvature in each free entry. Where it has not, D is R's.
    pub fn is_positive(&self) -> bool {
        !matches!(self, Self::Diagonal { is_positive: false, .. })
    }

    /// `g ← D⁻¹ g`, for the gradients of the slots from `first` on.
    pub fn solve(&self, first: usize, gradients: &mut [T]) {
        match self {
            Self::Riesz { reciprocal } => scale(gradients, reciprocal),
            Self::Diagonal { reciprocals, .. } => {
                let start = first * reciprocals.at(0).len();
                for (gradient, reciprocal) in gradients.iter_mut().zip(&reciprocals[start..]) {
                    *gradient *= reciprocal;
                }
            }
        }
    }

    /// `(Σ τₖ |bᵢ| ⟨g, D⁻¹ g⟩)^½`
    pub fn norm(&self, problem: &Quadratic<T>, gradient: &[T]) -> T {
        let square = match self {
            Self::Riesz { reciprocal } => problem.pairing(gradient, gradient) * reciprocal,
            Self::Diagonal { .. } => {
                let mut control = gradient.to_vec();
                self.solve(0, &mut control);
                problem.pairing(gradient, &control)
            }
        };
        square.abs().sqrt()
    }
}
