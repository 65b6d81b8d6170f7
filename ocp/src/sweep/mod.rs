//! Sweeps through time: the state forwards from a control, the adjoint backwards from a misfit.

mod decoupling;
mod shifts;
mod stepper;

use rkopt_core::vector::{add, add_scaled, scale, zeros};
use rkopt_core::{Real, Result, Transpose};

use crate::discrete::model::Model;
pub(crate) use shifts::Shifts;
pub(crate) use stepper::Stepper;

/// Whether a sweep includes the initial value, the source and the targets. Without them it is the
/// linear map that Krylov methods iterate on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Data {
    With,
    Without,
}

impl Data {
    pub fn slot(self, slot: usize) -> Option<usize> {
        (self == Self::With).then_some(slot)
    }
}

/// Hears of each step k, with the value where the step arrived and its stages.
pub(crate) type Visit<'v, T> = &'v mut dyn FnMut(usize, &[T], &[T]) -> Result<()>;

pub(crate) struct Sweeps<'p, T: Real> {
    stepper: Stepper<'p, T>,
    stages: Vec<T>,
    /// `β (y_d − C y)` at every slot, which the state sweep leaves for the adjoint sweep.
    pulls: Vec<T>,
}

impl<'p, T: Real> Sweeps<'p, T> {
    pub fn new(model: &Model<'p, T>) -> Result<Self> {
        let outputs = model.tracking.as_ref().map_or(0, |misfit| misfit.dim());
        Ok(Self {
            stepper: Stepper::new(model.operator, &model.time, T::zero())?,
            stages: zeros(model.layout.stages * model.layout.n),
            pulls: zeros(model.time.slots() * outputs),
        })
    }

    /// Runs the state equation for the stage controls `u`, and returns `y_N`.
    pub fn state(
        &mut self,
        model: &Model<T>,
        u: &[T],
        data: Data,
        visit: Visit<T>,
    ) -> Result<Vec<T>> {
        let (n, m, s) = (model.layout.n, model.layout.m, model.layout.stages);
        let mut y = if data == Data::With { model.initial.clone() } else { zeros(n) };
        for k in 0..model.layout.steps {
            for (slot, forcing) in (k * s..).zip(self.stages.chunks_mut(n)) {
                model.actuator.input(&u[slot * m..][..m], forcing);
                if let (Some(source), Data::With) = (&model.source, data) {
                    add(forcing, source.at(slot));
                }
            }
            self.stepper.step(&model.time, k, Transpose::No, &mut y, &mut self.stages, true)?;
            if let Some(misfit) = &model.tracking {
                for (slot, stage) in (k * s..).zip(self.stages.chunks(n)) {
                    let pull = &mut self.pulls[slot * misfit.dim()..][..misfit.dim()];
                    misfit.pull(stage, data.slot(slot), pull);
                }
            }
            visit(k, &y, &self.stages)?;
        }
        Ok(y)
    }

    /// Runs the adjoint equation back from `p = p_N`, along the last state sweep.
    pub fn adjoint(&mut self, model: &Model<T>, mut p: Vec<T>, visit: Visit<T>) -> Result<()> {
        let (n, s) = (model.layout.n, model.layout.stages);
        for k in (0..model.layout.steps).rev() {
            if let Some(misfit) = &model.tracking {
                for (slot, forcing) in (k * s..).zip(self.stages.chunks_mut(n)) {
                    misfit.load(&self.pulls[slot * misfit.dim()..][..misfit.dim()], forcing);
                }
            }
            let forced = model.tracking.is_some();
            self.stepper.step(&model.time, k, Transpose::Yes, &mut p, &mut self.stages, forced)?;
            visit(k, &p, &self.stages)?;
        }
        Ok(())
    }

    /// The terminal pull `α (y_D − C y_N)`, which is empty without a terminal cost.
    pub fn terminal_pull(model: &Model<T>, last_state: &[T], data: Data) -> Vec<T> {
        model.terminal.as_ref().map_or_else(Vec::new, |misfit| {
            let mut pull = zeros(misfit.dim());
            misfit.pull(last_state, data.slot(0), &mut pull);
            pull
        })
    }

    /// `p_N = M⁻¹ Cᵀ Q pull`
    pub fn last_adjoint(&mut self, model: &Model<T>, pull: &[T]) -> Result<Vec<T>> {
        let mut p = zeros(model.layout.n);
        match &model.terminal {
            Some(misfit) if misfit.is_mass() => p.clone_from_slice(pull),
            Some(misfit) => {
                misfit.load(pull, &mut p);
                self.stepper.shifts.solve(T::zero(), &mut p)?;
            }
            None => {}
        }
        Ok(p)
    }

    /// `out ← ν u − R⁻¹ Bᵀ p(u)` at every slot: the gradient of the cost in the inner product
    /// `Σ τₖ bᵢ uᵀ R v`. Without data it is the product of the Hessian with `u`.
    pub fn gradient(&mut self, model: &Model<T>, u: &[T], data: Data, out: &mut [T]) -> Result<()> {
        let (n, m, s) = (model.layout.n, model.layout.m, model.layout.stages);
        let last_state = self.state(model, u, data, &mut |_, _, _| Ok(()))?;
        let p = self.last_adjoint(model, &Self::terminal_pull(model, &last_state, data))?;
        self.adjoint(model, p, &mut |k, _, stages| {
            for (slot, stage) in (k * s..).zip(stages.chunks(n)) {
                let (out, u) = (&mut out[slot * m..][..m], &u[slot * m..][..m]);
                model.actuator.riesz(stage, out)?;
                scale(out, &-T::one());
                add_scaled(out, &model.nu, u);
            }
            Ok(())
        })
    }
}
