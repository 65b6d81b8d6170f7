//! The preconditioner for a tracking cost with `B = R = Q = M`.

use rkopt_core::vector::{add_scaled, clear, copy, zeros};
use rkopt_core::{Real, Result, Transpose};

use crate::discrete::model::Model;
use crate::sweep::Stepper;

/// With S the map from control to state and `σ = √(β/ν)`, the Hessian `ν (I + σ² S*S)` lies within a
/// factor 2 of `ν (I + σS)* (I + σS)` if A is dissipative. `(I + σS)⁻¹ = I − σ S_σ`, where `S_σ` is a
/// sweep with `A + σ M`.
pub(crate) struct Tracking<'p, T: Real> {
    sigma: T,
    stepper: Stepper<'p, T>,
}

impl<'p, T: Real> Tracking<'p, T> {
    pub fn new(model: &Model<'p, T>, sigma: T) -> Result<Self> {
        Ok(Self { stepper: Stepper::new(model.operator, &model.time, sigma.clone())?, sigma })
    }

    pub fn apply(&mut self, model: &Model<T>, residual: &[T], out: &mut [T]) -> Result<()> {
        let (steps, n, length) =
            (model.layout.steps, model.layout.n, model.layout.stages * model.layout.n);
        let (mut y, mut stages) = (zeros(n), zeros(length));
        copy(out, residual);
        for side in [Transpose::Yes, Transpose::No] {
            clear(&mut y);
            for k in (0..steps).map(|k| if side == Transpose::Yes { steps - 1 - k } else { k }) {
                let part = &mut out[k * length..][..length];
                part.chunks(n)
                    .zip(stages.chunks_mut(n))
                    .for_each(|(v, forcing)| model.operator.mass(v, forcing));
                self.stepper.step(&model.time, k, side, &mut y, &mut stages, true)?;
                add_scaled(part, &-self.sigma.clone(), &stages);
            }
        }
        Ok(())
    }
}
