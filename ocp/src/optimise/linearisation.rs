//! What Newton's method knows of the model at its iterate: stored for all steps, or replayed.

use std::cell::RefCell;

use rkopt_core::krylov::Stop;
use rkopt_core::vector::{clear, zeros};
use rkopt_core::{Real, Result};

use super::Replay;
use super::damping::Damping;
use super::multipliers::Penalties;
use super::residuals::Residuals;
use crate::discrete::{Evaluation, Expansion, Expansions, Model, Order, Series, Trajectory};
use crate::linear::{Data, Defects, Feedback, Form, LinearSolver, Quadratic, Sweeps};

#[expect(clippy::large_enum_variant, reason = "a solve has only one")]
pub(crate) enum Linearisation<'a, 'p, T: Real> {
    /// There is an expansion if the model has terms or rows.
    Stored(Option<Expansion<T>>),
    /// The gradient is that at the iterate, while the replay also serves trial steps.
    Replayed { replay: Box<RefCell<Replay<'a, 'p, T>>>, gradient: Series<T>, form: Form },
}

impl<'a, 'p, T: Real> Linearisation<'a, 'p, T> {
    pub(super) fn new(model: &'a Model<'p, T>, form: Form) -> Result<Self> {
        let Some(checkpoints) = model.storage.checkpoints else {
            return Ok(Self::Stored(
                model.is_expanded().then(|| Expansion::in_steps(model, &(0..model.layout.steps))),
            ));
        };
        let replay = RefCell::new(Replay::new(model, checkpoints, form)?).into();
        Ok(Self::Replayed { replay, gradient: Series::zeros(0, 0), form })
    }

    /// Moves to an iterate, gives it the multipliers of the penalties, and finds the defects there.
    pub(super) fn update(
        &mut self,
        model: &Model<T>,
        iterate: &mut Trajectory<T>,
        penalties: Option<&Penalties<T>>,
        solver: &mut LinearSolver<T>,
    ) -> Result<Residuals<T>> {
        (0..model.layout.steps)
            .filter(|_| model.terms.has_slope)
            .for_each(|k| solver.plain.stepper.forget(k));
        match self {
            Self::Stored(expansion) => {
                let values = Evaluation::of(model, iterate);
                iterate.multipliers =
                    penalties.map(|penalties| penalties.multipliers(model, &values.rows));
                if let Some(expansion) = expansion {
                    expansion.update(model, iterate, &[Order::First], Some(&values))?;
                }
                Residuals::of(
                    &Quadratic::of(model, solver.strategy.form).with_expansion(expansion.as_ref()),
                    iterate,
                    &values,
                )
            }
            Self::Replayed { replay, gradient, .. } => {
                let residuals = replay.get_mut().residuals(&iterate.control)?;
                gradient.clone_from(&residuals.defects.control);
                Ok(residuals)
            }
        }
    }

    /// Adds the second derivatives, made as convex as the damping says.
    pub(super) fn curve(
        &mut self,
        model: &Model<T>,
        iterate: &Trajectory<T>,
        damping: Damping,
    ) -> Result<()> {
        match self {
            Self::Stored(None) => Ok(()),
            Self::Stored(Some(expansion)) => {
                expansion.update(model, iterate, &[Order::Second], None)?;
                damping.convexify(model, iterate, expansion);
                Ok(())
            }
            Self::Replayed { replay, .. } => replay.get_mut().prepare(&iterate.control, damping),
        }
    }

    pub fn stored(&self) -> Option<&Expansion<T>> {
        if let Self::Stored(expansion) = self { expansion.as_ref() } else { None }
    }

    /// [`LinearSolver::newton_step`], for a problem that has its expansion only if that is stored.
    pub(super) fn newton_step(
        &self,
        solver: &mut LinearSolver<'p, T>,
        problem: Quadratic<'_, 'p, T>,
        defects: &Defects<T>,
        stop: &Stop<T>,
    ) -> Result<Option<(Trajectory<T>, usize)>> {
        let Self::Replayed { replay, .. } = self else {
            return solver.newton_step(&problem, defects, stop);
        };
        let near = |k, order| replay.borrow_mut().expansion(k, order);
        let expansion = problem.model.is_expanded().then_some(Expansions::Replayed(&near));
        let step = solver.newton_step(&Quadratic { expansion, ..problem }, defects, stop);
        replay.borrow_mut().check().and(step)
    }
}

/// A Newton step for the state and the adjoint alone, which is one pair of sweeps. A state that
/// `is_exact` stays. Returns the step, and the gradient by the decisions after it.
pub(crate) fn correct<'p, T: Real>(
    model: &Model<'p, T>,
    sweeps: &mut Sweeps<'p, T>,
    iterate: &mut Trajectory<T>,
    is_exact: bool,
) -> Result<(Trajectory<T>, Vec<T>)> {
    let values = Evaluation::of(model, iterate);
    let expansion = Expansion::along(model, iterate)?;
    let problem = Quadratic::of(model, Form::Nodal).with_expansion(Some(&expansion));
    let mut defects = Defects::of(&problem, iterate, &values)?;
    if is_exact {
        clear(&mut defects.state);
    }
    let mut gradient = zeros(model.layout.decisions());
    let mut step = Trajectory::zero(model.layout);
    sweeps.stepper.reset();
    sweeps.gradient(&problem, Feedback::NONE, Data::Defects(&defects), &mut gradient, &mut step)?;
    iterate.advance(&T::one(), &step);
    Ok((step, gradient))
}
