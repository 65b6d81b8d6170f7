//! Preconditioned conjugate gradients.

use super::{Outcome, Stop, System, start};
use crate::vector::{add, add_scaled, relative, scale, zeros};
use crate::{Number, Real, Result};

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
    let (size, mut residual) = start(system, b, x)?;
    let (mut direction, mut work) = (zeros(b.len()), zeros(b.len()));
    let mut previous_rho = E::one();
    let mut square = system.dot(&residual, &residual);
    let relative_norm = |square: &E| relative(square.clone().real().abs().sqrt(), size.clone());
    let mut outcome =
        Outcome { iterations: 0, residual: relative_norm(&square), indefinite: false };
    while !stop.ends(&outcome) {
        let preconditioned = system.precondition(&residual, &mut work)?;
        let descent = if preconditioned { &work } else { &residual };
        let rho =
            if preconditioned || !definite { system.pairing(&residual, descent) } else { square };
        scale(&mut direction, &(rho.clone() / previous_rho));
        add(&mut direction, descent);

        system.apply(&direction, &mut work)?;
        let curvature = system.pairing(&direction, &work);
        if curvature.is_zero()
            || definite && curvature.clone().real().min(rho.clone().real()) < T::zero()
        {
            outcome.indefinite = true;
            break;
        }
        let step = rho.clone() / curvature;
        add_scaled(x, &step, &direction);
        add_scaled(&mut residual, &-step, &work);

        previous_rho = rho;
        outcome.iterations += 1;
        square = system.dot(&residual, &residual);
        outcome.residual = relative_norm(&square);
        system.report(outcome.iterations, &outcome.residual)?;
    }
    Ok(outcome)
}
