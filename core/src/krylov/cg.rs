//! Preconditioned conjugate gradients.

use super::{Outcome, Stop, System, norm, start};
use crate::vector::{add, add_scaled, clear, relative, scale, zeros};
use crate::{Number, Real, Result};

/// The recurrences of conjugate gradients, for callers who decide themselves when to stop.
///
/// An iteration is a [`turn`](Self::turn), a look at the [`curvature`](Self::curvature), and an
/// [`advance`](Self::advance).
pub struct ConjugateGradients<E> {
    /// `b − K x`
    pub residual: Vec<E>,
    direction: Vec<E>,
    /// The preconditioned residual, and later the image of the direction.
    work: Vec<E>,
    /// The pairing of the residual with the preconditioned one.
    rho: E,
}

impl<E: Number> ConjugateGradients<E> {
    pub fn new(residual: Vec<E>) -> Self {
        let length = residual.len();
        Self { residual, direction: zeros(length), work: zeros(length), rho: E::one() }
    }

    /// Forgets the earlier directions, as a new preconditioner requires.
    pub fn restart(&mut self) {
        clear(&mut self.direction);
        self.rho = E::one();
    }

    /// Chooses the next direction, and returns `⟨r, P⁻¹ r⟩`.
    pub fn turn(&mut self, system: &mut dyn System<E>) -> Result<E> {
        let preconditioned = system.precondition(&self.residual, &mut self.work)?;
        let descent = if preconditioned { &self.work } else { &self.residual };
        let rho = system.pairing(&self.residual, descent);
        scale(&mut self.direction, &(rho.clone() / &self.rho));
        add(&mut self.direction, descent);
        self.rho = rho.clone();
        Ok(rho)
    }

    /// `⟨K d, d⟩` for the direction d.
    pub fn curvature(&mut self, system: &mut dyn System<E>) -> Result<E> {
        system.apply(&self.direction, &mut self.work)?;
        Ok(system.pairing(&self.work, &self.direction))
    }

    /// Moves x to the stationary point along the direction, and returns the length of that step.
    pub fn advance(&mut self, x: &mut [E], curvature: E) -> E {
        let step = self.rho.clone() / curvature;
        add_scaled(x, &step, &self.direction);
        add_scaled(&mut self.residual, &-step.clone(), &self.work);
        step
    }
}

/// Improves `x` towards `K⁻¹ b`, for `K` symmetric in the system's pairing.
///
/// With a bilinear pairing on complex vectors this is the conjugate orthogonal method (COCG).
/// `definite` says that `K` and the preconditioner are positive in the inner product. The iteration
/// then stops at a direction in which one of them is not.
pub fn conjugate_gradients<T: Real, E: Number<RealField = T>>(
    system: &mut dyn System<E>,
    b: &[E],
    x: &mut [E],
    stop: &Stop<T>,
    definite: bool,
) -> Result<Outcome<T>> {
    let (size, residual) = start(system, b, x)?;
    let first = relative(norm(system, &residual), size.clone());
    let mut outcome = Outcome { iterations: 0, residual: first, indefinite: false };
    let mut iteration = ConjugateGradients::new(residual);
    while !stop.ends(&outcome) {
        let rho = iteration.turn(system)?;
        let curvature = iteration.curvature(system)?;
        if curvature.is_zero() || definite && curvature.clone().real().min(rho.real()) < T::zero() {
            outcome.indefinite = true;
            break;
        }
        iteration.advance(x, curvature);
        outcome.iterations += 1;
        outcome.residual = relative(norm(system, &iteration.residual), size.clone());
        system.report(outcome.iterations, &outcome.residual)?;
    }
    Ok(outcome)
}
