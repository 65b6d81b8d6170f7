//! Preconditioners for the sweeps. Each is used only where it is predicted to pay.

mod modal;
mod terminal;
mod tracking;

use rkopt_core::{Real, Result};

use crate::discrete::model::Model;
use modal::Modal;
use terminal::Terminal;
use tracking::Tracking;

pub(crate) enum Preconditioner<'p, T: Real> {
    None,
    /// For the iteration on the terminal pull. The others are for the iteration on the control.
    Terminal(Terminal<'p, T>),
    Tracking(Box<Tracking<'p, T>>),
    Modal(Box<Modal<T>>),
}

impl<'p, T: Real> Preconditioner<'p, T> {
    pub fn choose(model: &Model<'p, T>) -> Result<Self> {
        if !model.time.tableau.has_positive_weights() {
            return Ok(Self::None);
        }

        if let (Some(misfit), None) = (&model.terminal, &model.tracking)
            && model.is_all_mass()
            && misfit.is_mass()
            && model.profile.symmetric
            && let Some(terminal) = Terminal::new(model, misfit.weight.clone() / &model.nu)
        {
            return Ok(Self::Terminal(terminal));
        }
        Self::for_control(model)
    }

    /// One for the iteration on the control, with positive weights.
    pub fn for_control(model: &Model<'p, T>) -> Result<Self> {
        // The damped sweeps double the work of an iteration, and pay once the control can act in a
        // small part of the time. The modes are cheaper until that part is tiny, and unlike the damped
        // sweeps they also serve a terminal cost.
        let sigma = model
            .tracking
            .as_ref()
            .filter(|_| model.is_all_mass())
            .map(|misfit| (misfit.weight.clone() / &model.nu).sqrt());
        let damped = |threshold: i64| {
            let sigma = sigma
                .clone()
                .filter(|sigma| sigma.clone() * model.time.grid.duration() > T::int(threshold));
            sigma.map(|sigma| {
                Tracking::new(model, sigma).map(|tracking| Self::Tracking(tracking.into()))
            })
        };
        let modal = || Modal::new(model).map(|modal| Ok(Self::Modal(modal.into())));
        model
            .terminal
            .is_none()
            .then(|| damped(200))
            .flatten()
            .or_else(modal)
            .or_else(|| damped(12))
            .unwrap_or(Ok(Self::None))
    }

    /// Sets `out` and returns true, unless there is no preconditioner.
    pub fn apply(&mut self, model: &Model<T>, residual: &[T], out: &mut [T]) -> Result<bool> {
        match self {
            Self::None => return Ok(false),
            Self::Terminal(terminal) => terminal.apply(model, residual, out)?,
            Self::Tracking(tracking) => tracking.apply(model, residual, out)?,
            Self::Modal(modal) => modal.apply(model, residual, out),
        }
        Ok(true)
    }
}
