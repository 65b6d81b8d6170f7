//! The feedback K in the control `u = v + K y`, which the [`sweeps`](super::sweeps) apply.

use rkopt_core::{Real, Result};

use super::local::Local;
use super::modal::Modal;
use super::restraint::Restraint;
use crate::discrete::Model;

/// The parts of K.
pub(crate) struct Feedback<'a, T: Real> {
    /// It acts on the stages, and needs sweeps on its own operator.
    pub(super) local: Option<&'a Local<T>>,
    /// It acts on the stages too, where the state has a penalty.
    pub(super) restraint: Option<&'a Restraint<T>>,
    /// It acts on the state at the start of each step.
    pub(super) modal: Option<&'a Modal<T>>,
}

impl<T: Real> Clone for Feedback<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Real> Copy for Feedback<'_, T> {}

impl<T: Real> Feedback<'_, T> {
    pub const NONE: Self = Self { local: None, restraint: None, modal: None };

    pub(super) fn acts_on_stages(self) -> bool {
        self.local.is_some() || self.restraint.is_some()
    }

    /// Whether it gives step k other stage equations than the rest.
    pub(super) fn is_particular_to(self, model: &Model<T>, k: usize) -> bool {
        self.local.is_some_and(|local| !local.jacobians(model, k).is_empty())
            || self.restraint.is_some_and(|restraint| restraint.damping(k).is_some())
    }

    /// `u ← u + K y` at the stages of step k, for the parts that act there.
    pub(super) fn add_at_stages(
        self,
        model: &Model<T>,
        k: usize,
        stages: &[T],
        controls: &mut [T],
    ) -> Result<()> {
        if let Some(local) = self.local {
            local.add_feedback(model, k, stages, controls)?;
        }
        if let Some(restraint) = self.restraint {
            restraint.add_feedback(model, k, stages, controls)?;
        }
        Ok(())
    }

    /// Adds their `−Kᵀ R · gradients` to the adjoint's drive.
    pub(super) fn add_adjoint_at_stages(
        self,
        model: &Model<T>,
        k: usize,
        gradients: Vec<T>,
        drive: &mut [T],
    ) {
        if let Some(restraint) = self.restraint {
            restraint.add_adjoint_feedback(model, k, &gradients, drive);
        }
        if let Some(local) = self.local {
            local.add_adjoint_feedback(model, k, gradients, drive);
        }
    }
}
