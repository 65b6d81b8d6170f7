//! The sweep solver: a Krylov method on the optimality system, with state and adjoint eliminated.

use rkopt_core::krylov::{Outcome, Stop, System, conjugate_gradients, gmres};
use rkopt_core::vector::{add, scale, zeros};
use rkopt_core::{Real, Result, require};

use super::precondition::Preconditioner;
use super::record::Record;
use super::{ROUNDS, require_sweep_memory};
use crate::bounds::space::ControlSpace;

use crate::discrete::model::Model;
use crate::sweep::{Data, Sweeps};
use crate::{Discretisation, Method, Options, Solution};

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
    space: ControlSpace<'s, 'p, T>,
    iterations: usize,
}

pub(super) fn solve<T: Real>(
    discrete: &mut Discretisation<T>,
    options: &mut Options<T>,
) -> Result<Solution<T>> {
    require_sweep_memory(
        &discrete.model,
        options,
        if discrete.model.tracking.is_some() { 5 } else { 2 },
    )?;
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
    let space = ControlSpace::of_stages(model);
    let mut system =
        Reduced { model, sweeps, options, preconditioner, unknown, control, space, iterations: 0 };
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
        let guess = match (self.unknown, self.options.warm_start) {
            (Unknown::Control, _) => return self.options.first_control(self.model),
            (_, None) => zeros(length),
            (_, Some(earlier)) if !earlier.terminal_pull.is_empty() => {
                earlier.terminal_pull.clone()
            }
            (_, Some(earlier)) => {
                let last_state = earlier.state(earlier.steps())?;
                require::vector("the warm start", &last_state, self.model.layout.n)?;
                Sweeps::terminal_pull(self.model, &last_state, Data::With)
            }
        };
        require::vector("the warm start", &guess, length).map(|()| guess)
    }

    /// Runs the adjoint back from a terminal pull, and leaves the control that it calls for.
    fn control_from(&mut self, pull: &[T]) -> Result<()> {
        let (model, layout) = (self.model, self.model.layout);
        let last_adjoint = self.sweeps.last_adjoint(model, pull)?;
        self.sweeps.adjoint(model, last_adjoint, &mut |k, _, stages| {
            let controls = self.control[k * layout.stages * layout.m..].chunks_mut(layout.m);
            stages.chunks(layout.n).zip(controls).try_for_each(|(p, u)| model.optimal_control(p, u))
        })
    }

    fn solution(&mut self, x: &[T]) -> Result<Solution<T>> {
        let (control, pull) = match self.unknown {
            Unknown::Control => (x, None),
            Unknown::TerminalPull => {
                self.control_from(x)?;
                (&self.control[..], Some(x))
            }
        };
        Record::new(self.model, self.model, self.options.keep.as_ref()).sweep(
            self.sweeps,
            control,
            pull,
            Method::Iterative,
        )
    }
}

impl<T: Real> System<T> for Reduced<'_, '_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        let model = self.model;
        if self.unknown == Unknown::Control {
            return self.sweeps.gradient(model, x, Data::Without, out);
        }
        // e + α C y_N, for the state that the control of e brings about.
        self.control_from(x)?;
        let last_state =
            self.sweeps.state(model, &self.control, Data::Without, &mut |_, _, _| Ok(()))?;
        out.clone_from_slice(&Sweeps::terminal_pull(model, &last_state, Data::Without));
        scale(out, &-T::one());
        add(out, x);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        match (self.unknown, &self.model.terminal) {
            (Unknown::TerminalPull, Some(misfit)) => misfit.dot(x, y),
            _ => self.space.dot(x, y),
        }
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        self.preconditioner.apply(self.model, residual, out)
    }

    fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        self.options.report(self.iterations + iteration, residual)
    }
}
