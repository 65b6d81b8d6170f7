//! How much memory each method needs, and whether checkpoints must take the place of stored stages.
//!
//! All amounts count scalars, on this part of a distributed problem.

use rkopt_core::{Error, Real, Result, memory};

use super::Options;
use crate::discrete::{Checkpoints, Layout, Model, Storage};
use crate::linear::least_basis_scalars;

/// The states and the controls that Newton's method holds for each slot. The iterate, a fallback, the
/// step and a direction have five states each, and the defects, a trial and the sweeps have the rest.
const NEWTON_STATES: usize = 28;
const NEWTON_CONTROLS: usize = 14;
/// With checkpoints, a barrier's slacks and the replay's own copies are no longer small beside those.
const REPLAY_CONTROLS: usize = 2 * NEWTON_CONTROLS;
/// The states for each slot of the segment that is being replayed.
const SEGMENT_STATES: usize = 12;
/// An entry of a derivative with its indices, twice for the Jacobian and the Hessian.
const SCALARS_PER_COUPLING: usize = 3;
/// The entries in a row of a Jacobian, if the operator has no matrices to tell: those of a solid.
const USUAL_ROW: usize = 15;
/// How many controls the two linear iterations hold at once.
const SWEEP_CONTROLS: usize = 5;
const TERMINAL_CONTROLS: usize = 2;
/// The Krylov projection rarely needs more vectors. Each has coefficients at all stages.
const KRYLOV_VECTORS: usize = 256;
/// The vectors that the steps and their iterations work on, for each stage.
const WORK_VECTORS: usize = 40;
/// The bookkeeping of the solution and of the recursion, for each slot.
const SLOT_OVERHEAD: usize = 160;
/// A solver for `M + z A` of unknown size takes about so many vectors.
const USUAL_SOLVER: usize = 128;
/// The share of the spare memory that the basis may use, if kept segments compete for it.
const BASIS_SHARE: usize = 4;
/// A refinement is expected to end within so many steps, or this many times those that it has.
const FORESEEN_STEPS: usize = 512;
const FORESEEN_GROWTH: usize = 8;
/// Beside the solve at hand, it holds the best solution, the last one and its own.
const HELD_SOLUTIONS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Consumer {
    KrylovProjection,
    Projection,
    TerminalIteration,
    Sweeps,
    Newton,
}

/// What depends on the spacing of the checkpoints, and what does not.
struct Need {
    fixed: usize,
    for_each_step_of_a_segment: usize,
    for_each_checkpoint: usize,
}

impl Need {
    /// Without checkpoints, all steps are one segment.
    fn total(&self, steps: usize, checkpoints: Option<Checkpoints>) -> usize {
        let (spacing, count) = checkpoints
            .map_or((steps, 0), |checkpoints| (checkpoints.spacing, checkpoints.segments()));
        let of_segment = self.for_each_step_of_a_segment.saturating_mul(spacing);
        self.fixed.saturating_add(of_segment).saturating_add(self.for_each_checkpoint * count)
    }
}

/// Fails with the amount, unless a method fits as the solve stores its values.
pub(super) fn require<T: Real>(
    model: &Model<T>,
    options: &Options<T>,
    consumer: Consumer,
) -> Result<()> {
    let Storage { limit, checkpoints, .. } = model.storage;
    let name = match (consumer, checkpoints) {
        (Consumer::Newton, None) if model.is_constrained() || model.samples.is_some() => {
            "a solve with parameters, samples or constraints, which can keep no checkpoints,"
        }
        (Consumer::Newton, None) => "Newton's method",
        (Consumer::Newton, Some(_)) => "Newton's method with checkpoints",
        _ => "the iterative solver",
    };
    let scalars = need(model, model.layout, options, consumer, checkpoints.is_some())
        .total(model.layout.steps, checkpoints);
    model.require_memory(name, scalars, limit).map_err(|error| match error {
        Error::OutOfMemory { available, .. } if options.refines && limit.is_some() => {
            let steps = FORESEEN_STEPS.max(FORESEEN_GROWTH * model.layout.steps);
            let scalars = foreseen(model, Layout { steps, ..model.layout }, options, consumer);
            let name = format!("{name}, on a grid that is refined to at most {steps} steps,");
            Error::OutOfMemory { name, needed: memory::scalars::<T>(scalars), available }
        }
        error => error,
    })
}

/// What the last solve of a refinement needs. The amount for the first would be refused on the next.
fn foreseen<T: Real>(
    model: &Model<T>,
    layout: Layout,
    options: &Options<T>,
    consumer: Consumer,
) -> usize {
    let held = of_solution(layout, options).saturating_mul(HELD_SOLUTIONS);
    // Each level of refinement has its own step size, and so its own factors.
    let factors = of_stepper(model).saturating_mul(layout.steps.ilog2() as usize);
    let solve = need(model, layout, options, consumer, false).total(layout.steps, None);
    solve.saturating_add(held).saturating_add(factors)
}

/// Whether Newton's method could hold a whole trajectory.
pub(super) fn affords_trajectory<T: Real>(model: &Model<T>, options: &Options<T>) -> bool {
    let scalars =
        need(model, model.layout, options, Consumer::Newton, false).total(model.layout.steps, None);
    model.require_memory("", scalars, model.storage.limit).is_ok()
}

/// Stores all stages if the limit allows, and otherwise takes the spacing that needs least.
pub(super) fn storage<T: Real>(model: &Model<T>, options: &Options<T>) -> Storage {
    let Some(limit) = options.memory else { return Storage::default() };
    let Layout { steps, stages, n, .. } = model.layout;
    let parts = model.parts;
    let limit = limit.min(memory::available());
    let spare = |scalars| limit.saturating_sub(memory::scalars::<T>(scalars));
    let consumer = if model.is_linear_quadratic() { Consumer::Sweeps } else { Consumer::Newton };

    let whole = need(model, model.layout, options, consumer, false).total(steps, None);
    let stored = Storage { limit: Some(limit), for_basis: Some(spare(whole)), checkpoints: None };
    // Multipliers of the rows and a guess of the states are trajectories themselves, and a fit reports its stages.
    let needs_states = model.is_constrained()
        || model.samples.is_some()
        || options.first_states.is_some() && consumer == Consumer::Newton;
    if needs_states || !parts.any(spare(whole) == 0) {
        return stored;
    }

    let need = need(model, model.layout, options, consumer, true);
    let best_spacing =
        (steps * need.for_each_checkpoint / need.for_each_step_of_a_segment.max(1)).isqrt();
    let spacing = parts.least_count(best_spacing).clamp(1, steps);
    let mut checkpoints = Checkpoints { steps, spacing, kept: 0 };
    let least = need.total(steps, Some(checkpoints));
    if !parts.any(least < whole) {
        return stored;
    }
    let mut for_basis = spare(least);
    if consumer == Consumer::Newton {
        let of_segment = memory::scalars::<T>(2 * n * (spacing * (stages + 1) + 1));
        let affordable = (for_basis - for_basis / BASIS_SHARE) / of_segment;
        checkpoints.kept = parts.least_count(affordable).min(checkpoints.segments());
        for_basis -= checkpoints.kept * of_segment;
    }
    Storage { for_basis: Some(for_basis), checkpoints: Some(checkpoints), ..stored }
}

fn need<T: Real>(
    model: &Model<T>,
    layout: Layout,
    options: &Options<T>,
    consumer: Consumer,
    has_checkpoints: bool,
) -> Need {
    let Layout { stages, n, m, .. } = layout;
    let slots = layout.slots();
    let solution = of_solution(layout, options);
    let tracked = model.tracking.as_ref().map_or(0, |misfit| misfit.dim() + n);
    let of_linear = |controls: usize| {
        (slots.saturating_mul(controls * m)).max(solution.saturating_add(2 * slots * m))
    };
    let (fixed, for_each_slot, for_each_checkpoint) = match consumer {
        Consumer::KrylovProjection => {
            (options.memory.map_or(0, |_| KRYLOV_VECTORS * (n + 4 * slots)), 0, 0)
        }
        Consumer::Projection => (solution, 0, 0),
        Consumer::TerminalIteration => (of_linear(TERMINAL_CONTROLS), 0, n),
        Consumer::Sweeps => (of_linear(SWEEP_CONTROLS), tracked, n),
        Consumer::Newton if !has_checkpoints => {
            (0, NEWTON_STATES * n + NEWTON_CONTROLS * m + of_derivatives(model), 0)
        }
        // A second solution may be on its way while the first is held. The lists of entries grow by
        // doubling. The state, the adjoint and the state of a step each have checkpoints.
        Consumer::Newton => (
            solution.saturating_mul(2).saturating_add(REPLAY_CONTROLS * slots * m),
            SEGMENT_STATES * n + 2 * of_derivatives(model),
            3 * n,
        ),
    };
    let steppers = if has_checkpoints && consumer == Consumer::Newton { 2 } else { 1 };
    // Without a limit these are left to the checks of their own, on what is free by then.
    let besides = options.memory.map_or(0, |_| {
        steppers * of_stepper(model) + least_basis_scalars(model) + SLOT_OVERHEAD * slots
    });
    Need {
        fixed: fixed.saturating_add(besides),
        for_each_step_of_a_segment: stages * for_each_slot,
        for_each_checkpoint,
    }
}

fn of_solution<T: Real>(layout: Layout, options: &Options<T>) -> usize {
    let Layout { steps, n, m, .. } = layout;
    let (points, at_slot) = match &options.keep {
        Some(keep) => (keep.points.len() + 2, if keep.has_stage_controls { m } else { 0 }),
        None => (steps + 1, 2 * n + m),
    };
    layout.slots().saturating_mul(at_slot).saturating_add(points.saturating_mul(2 * n + m))
}

/// The Jacobian and the Hessian of one slot.
fn of_derivatives<T: Real>(model: &Model<T>) -> usize {
    let n = model.layout.n;
    let couplings = match model.operator.matrices() {
        _ if model.terms.is_empty() => 0,
        None if model.terms.has_slope => USUAL_ROW * n,
        None => n,
        Some(pair) => pair.mass_matrix().nnz(),
    };
    SCALARS_PER_COUPLING * couplings
}

/// Its vectors, and the solvers of one step size with those for M and for a basis.
fn of_stepper<T: Real>(model: &Model<T>) -> usize {
    let Layout { stages, n, .. } = model.layout;
    let entries = model.operator.matrices().and_then(|pair| pair.factor_entries());
    // The fronts and the padding add about a third to the factors.
    let of_solver = entries.map_or(USUAL_SOLVER * n, |entries| entries / 3 * 4);
    (stages + 2) * of_solver + WORK_VECTORS * stages * n
}
