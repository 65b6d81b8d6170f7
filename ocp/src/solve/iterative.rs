//! The sweep solver: a Krylov method on the optimality system, with state and adjoint eliminated.

use rkopt_core::krylov::{Outcome, Stop, System, conjugate_gradients, gmres};
use rkopt_core::vector::{add, scale, zeros};
use rkopt_core::{Real, Result, memory, require};

use super::precondition::Preconditioner;
use super::record::Record;
use crate::Block::{Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::discrete::blocks::Layout;
use crate::discrete::model::Model;
use crate::sweep::{Data, Sweeps, Visit};
use crate::{Discretisation, Method, Options, Solution};

/// How often to go on with a smaller tolerance when the full system's residual lags behind.
const ROUNDS: usize = 3;

/// What the iteration solves for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unknown {
    /// The control at all stages, in the norm `Σ τₖ |bᵢ| |uₖ;ᵢ|²_R`.
    Control,
    /// With a terminal cost alone, its pull `e = α (y_D − C y_N)` in the norm of Q. It determines
    /// `p_N` and so everything else, and has the size of one state.
    TerminalPull,
}

struct Reduced<'s, 'p, 'o, T: Real> {
    model: &'s Model<'p, T>,
    sweeps: &'s mut Sweeps<'p, T>,
    options: &'s mut Options<'o, T>,
    preconditioner: &'s mut Preconditioner<'p, T>,
    unknown: Unknown,
    /// The control that belongs to a terminal pull.
    control: Vec<T>,
    work: Vec<T>,
    iterations: usize,
}

pub(super) fn solve<T: Real>(
    discrete: &mut Discretisation<T>,
    options: &mut Options<T>,
) -> Result<Solution<T>> {
    require_memory(&discrete.model, options)?;
    let mut preconditioner = match discrete.preconditioner.take() {
        Some(known) => known,
        None => Preconditioner::choose(&discrete.model)?,
    };
    let result = discrete
        .sweeps()
        .and_then(|(model, sweeps)| run(model, sweeps, &mut preconditioner, options));
    discrete.preconditioner = Some(preconditioner);
    result
}

fn require_memory<T: Real>(model: &Model<T>, options: &Options<T>) -> Result<()> {
    let (Layout { steps, stages, n, m }, outputs) =
        (model.layout, model.tracking.as_ref().map_or(0, |misfit| misfit.dim()));
    let (iterating, checking) =
        if model.tracking.is_some() { (5 * m + outputs, 2 * m + outputs + n) } else { (2 * m, m) };
    let (kept, points) =
        options.keep.as_ref().map_or((2 * n + m, steps + 1), |keep| (0, keep.len() + 2));
    let per_slot = iterating.max(checking + kept);
    let entries =
        (steps * stages).saturating_mul(per_slot).saturating_add(points.saturating_mul(2 * n + m));
    memory::require("the iterative solver", memory::scalars::<T>(entries))
}

fn run<'p, T: Real>(
    model: &Model<'p, T>,
    sweeps: &mut Sweeps<'p, T>,
    preconditioner: &mut Preconditioner<'p, T>,
    options: &mut Options<T>,
) -> Result<Solution<T>> {
    let aim = options.stop()?;
    let (unknown, control) = match (&model.terminal, &model.tracking) {
        (Some(_), None) if !matches!(preconditioner, Preconditioner::Modal(_)) => {
            (Unknown::TerminalPull, zeros(model.layout.controls()))
        }
        _ => (Unknown::Control, Vec::new()),
    };
    let work = zeros(model.layout.m);
    let mut system =
        Reduced { model, sweeps, options, preconditioner, unknown, control, work, iterations: 0 };
    let rhs = system.rhs()?;
    let mut x = system.first_guess(rhs.len())?;

    let (mut stop, mut round) = (aim.clone(), 1);
    loop {
        stop.max_iterations = aim.max_iterations - system.iterations;
        let mut outcome = system.iterate(&rhs, &mut x, &stop)?;
        system.iterations += outcome.iterations;
        outcome.iterations = system.iterations;
        aim.require("the iterative solver", &outcome)?;

        let mut solution = system.solution(&x)?;
        solution.iterations = system.iterations;
        let excess = solution.residual().clone() / &aim.tolerance;
        if excess <= T::one() || !excess.is_finite() || round == ROUNDS {
            return Ok(solution);
        }
        stop.tolerance = (stop.tolerance / excess / T::int(4)).max(T::epsilon());
        round += 1;
    }
}

impl<T: Real> Reduced<'_, '_, '_, T> {
    fn iterate(&mut self, rhs: &[T], x: &mut [T], stop: &Stop<T>) -> Result<Outcome<T>> {
        // A negative weight makes the cost indefinite, and conjugate gradients unsafe.
        if self.model.time.tableau.has_positive_weights() {
            let outcome = conjugate_gradients(self, rhs, x, stop, true)?;
            if !outcome.indefinite || matches!(self.preconditioner, Preconditioner::None) {
                return Ok(outcome);
            }
            // The preconditioner took A to be dissipative, and it is not.
            *self.preconditioner = Preconditioner::None;
            self.iterations += outcome.iterations;
            let stop =
                Stop { max_iterations: stop.max_iterations - outcome.iterations, ..stop.clone() };
            return conjugate_gradients(self, rhs, x, &stop, true);
        }
        const STORED_ENTRIES: usize = 1 << 27;
        let slots = if self.unknown == Unknown::Control { self.model.time.slots() } else { 1 };
        let restart = (STORED_ENTRIES / (slots * self.model.profile.total_dim)).clamp(20, 500);
        gmres(self, rhs, x, stop, restart)
    }

    fn rhs(&mut self) -> Result<Vec<T>> {
        let no_control = zeros(self.model.layout.controls());
        if self.unknown == Unknown::TerminalPull {
            let last_state =
                self.sweeps.state(self.model, &no_control, Data::With, &mut |_, _, _| Ok(()))?;
            return Ok(Sweeps::terminal_pull(self.model, &last_state, Data::With));
        }
        let mut descent = no_control.clone();
        self.sweeps.gradient(self.model, &no_control, Data::With, &mut descent)?;
        scale(&mut descent, &-T::one());
        Ok(descent)
    }

    fn first_guess(&self, length: usize) -> Result<Vec<T>> {
        let Some(earlier) = self.options.warm_start else { return Ok(zeros(length)) };
        let guess = match (self.unknown, &self.model.terminal) {
            (Unknown::TerminalPull, _) if !earlier.terminal_pull.is_empty() => {
                earlier.terminal_pull.clone()
            }
            (Unknown::TerminalPull, Some(_)) => {
                let last_state = earlier.state(earlier.steps())?;
                require::vector("the warm start", &last_state, self.model.layout.n)?;
                Sweeps::terminal_pull(self.model, &last_state, Data::With)
            }
            _ => earlier.stage_controls()?,
        };
        require::vector("the warm start", &guess, length)?;
        Ok(guess)
    }

    /// Runs the adjoint back from a terminal pull, and leaves the control that it calls for.
    fn control_from(&mut self, last_adjoint: Vec<T>, visit: Visit<T>) -> Result<()> {
        let (model, layout) = (self.model, self.model.layout);
        self.sweeps.adjoint(model, last_adjoint, &mut |k, p, stages| {
            let controls = self.control[k * layout.stages * layout.m..].chunks_mut(layout.m);
            stages
                .chunks(layout.n)
                .zip(controls)
                .try_for_each(|(p, u)| model.optimal_control(p, u))?;
            visit(k, p, stages)
        })
    }

    /// Sweeps once more, this time keeping and checking everything.
    fn solution(&mut self, x: &[T]) -> Result<Solution<T>> {
        let (model, layout) = (self.model, self.model.layout);
        let mut pull = Vec::new();
        if self.unknown == Unknown::TerminalPull {
            pull = x.to_vec();
            let last_adjoint = self.sweeps.last_adjoint(model, &pull)?;
            self.control_from(last_adjoint, &mut |_, _, _| Ok(()))?;
        }
        let control = if pull.is_empty() { x } else { &self.control };
        let controls_in =
            |k: usize| &control[k * layout.stages * layout.m..][..layout.stages * layout.m];

        let mut record = Record::new(model, self.options.keep.as_ref());
        record.values.set(State(0), &model.initial);
        let last_state = self.sweeps.state(model, control, Data::With, &mut |k, y, stages| {
            record.values.set(State(k + 1), y);
            record.values.set_stages(k, StageState, stages);
            record.values.set_stages(k, StageControl, controls_in(k));
            record.state_step(k);
            Ok(())
        })?;
        if pull.is_empty() {
            pull = Sweeps::terminal_pull(model, &last_state, Data::With);
        }
        let last_adjoint = self.sweeps.last_adjoint(model, &pull)?;
        record.values.set(Adjoint(layout.steps), &last_adjoint);
        self.sweeps.adjoint(model, last_adjoint, &mut |k, p, stages| {
            record.values.set(Adjoint(k), p);
            record.values.set_stages(k, StageAdjoint, stages);
            record.values.set_stages(k, StageControl, controls_in(k));
            record.adjoint_step(k);
            Ok(())
        })?;
        let mut solution = record.finish(Method::Iterative)?;
        solution.terminal_pull = pull;
        Ok(solution)
    }
}

impl<T: Real> System<T> for Reduced<'_, '_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        let model = self.model;
        if self.unknown == Unknown::Control {
            return self.sweeps.gradient(model, x, Data::Without, out);
        }
        // e + α C y_N, for the state that the control of e brings about.
        let last_adjoint = self.sweeps.last_adjoint(model, x)?;
        self.control_from(last_adjoint, &mut |_, _, _| Ok(()))?;
        let last_state =
            self.sweeps.state(model, &self.control, Data::Without, &mut |_, _, _| Ok(()))?;
        out.clone_from_slice(&Sweeps::terminal_pull(model, &last_state, Data::Without));
        scale(out, &-T::one());
        add(out, x);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        let (model, m) = (self.model, self.model.layout.m);
        if let (Unknown::TerminalPull, Some(misfit)) = (self.unknown, &model.terminal) {
            return misfit.dot(x, y);
        }
        let slots = x.chunks(m).zip(y.chunks(m)).enumerate();
        slots
            .map(|(slot, (x, y))| {
                model.control_dot(x, y, &mut self.work) * model.time.weight(slot).abs()
            })
            .sum()
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        self.preconditioner.apply(self.model, residual, out)
    }

    fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        self.options.report(self.iterations + iteration, residual)
    }
}
