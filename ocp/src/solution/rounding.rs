//! How far the rounding of A may move the cost.
//!
//! No backward error shows this, since the perturbed problem is solved just as well. To first order
//! a change δA moves the cost by `∫ pᵀ δA y dt`.

use rkopt_core::vector::{dot, zeros};
use rkopt_core::{Real, sparse};

use crate::Block::{StageAdjoint, StageState};
use crate::discrete::{Images, Model, Values};

/// For each unknown, the integral over time of its square.
pub(super) struct Squares<T>(Vec<T>);

impl<T: Real> Squares<T> {
    pub fn new(length: usize) -> Self {
        Self(zeros(length))
    }

    pub fn add(&mut self, weight: &T, stage: &[T]) {
        let weight = weight.abs();
        for (square, entry) in self.0.iter_mut().zip(stage) {
            square.add_product(&(entry.clone() * &weight), entry);
        }
    }

    fn roots(&self) -> Vec<T> {
        self.0.iter().cloned().map(T::sqrt).collect()
    }
}

/// `ε |p|ᵀ |A| |y|`, entry by entry if A has entries, with norms over time in place of y and p.
pub(super) fn of_stages<T: Real>(
    model: &Model<T>,
    states: &Squares<T>,
    adjoints: &Squares<T>,
) -> T {
    let (y, p) = (states.roots(), adjoints.roots());
    let bound = match model.operator.matrices() {
        Some(pair) => sparse::entries(pair.stiffness_matrix())
            .map(|(i, j, entry)| entry.abs() * &p[i] * &y[j])
            .sum(),
        None => model.norm(&p) * model.norm(&y) * &model.profile.stiffness_norm,
    };
    bound * T::epsilon()
}

/// The same for coefficients in a basis that is orthonormal in M.
pub(super) fn of_coefficients<T: Real>(model: &Model<T>, values: &Values<T>) -> T {
    let mut integral = T::zero();
    for k in 0..model.layout.steps {
        for (i, slot) in model.layout.slots_of(k).enumerate() {
            let (y, p) = (values.get(StageState(k, i)), values.get(StageAdjoint(k, i)));
            integral += (dot(y, y) * dot(p, p)).sqrt() * model.time.weights[slot].clone().abs();
        }
    }
    integral * model.typical_rate() * T::epsilon()
}
