//! Conjugate gradients on the feedforward, which notice when the basis should grow.

use rkopt_core::krylov::{ConjugateGradients, Outcome, Stop, System, gmres};
use rkopt_core::vector::{add, copy, pieces, relative, zeros};
use rkopt_core::{Real, Result};

use super::preconditioner::Preconditioner;
use super::snapshots::Snapshots;
use super::{Data, Quadratic, Report, Sweeps};
use crate::SavedIterate;
use crate::discrete::Trajectory;

/// The pace is judged over this many iterations.
const WINDOW: usize = 4;
/// It is slow if the error falls by less than this factor in them.
const SLOW_GAIN: i64 = 16;
/// The sweeps of so many iterations make the snapshots.
const SAMPLED_ITERATIONS: usize = 3;
/// With fewer iterations to go than this, a larger basis comes too late.
const NEARLY_DONE: i32 = 12;

/// A guess with so many times the gradient of zero would cost digits.
const WORST_GUESS: i64 = 1024;

/// GMRES keeps about this many numbers, in at least and at most so many vectors.
const STORED_ENTRIES: usize = 1 << 27;
const RESTART: [usize; 2] = [20, 500];

/// The Hessian in the feedforward, as a Krylov method sees it.
pub(super) struct Hessian<'a, 'p, T: Real> {
    pub problem: &'a Quadratic<'a, 'p, T>,
    pub sweeps: &'a mut Sweeps<'p, T>,
    pub preconditioner: &'a Preconditioner<T>,
    pub snapshots: Option<Snapshots<T>>,
    /// Room for the trajectory of the latest direction, if the iteration keeps its own.
    pub response: &'a mut Option<Trajectory<T>>,
    pub report: Report<'a, T>,
}

impl<T: Real> System<T> for Hessian<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        let visitor = &mut (self.snapshots.as_mut(), self.response.as_mut());
        copy(out, x);
        self.sweeps.gradient(
            self.problem,
            self.preconditioner.feedback(),
            Data::Zero,
            out,
            visitor,
        )?;
        self.problem.model.hold(out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.problem.pairing(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        self.preconditioner.apply(self.problem, residual, out);
        self.problem.model.hold(out);
        Ok(true)
    }

    fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        self.report.report(iteration, residual)
    }
}

/// The state of a minimisation.
pub(super) struct Iteration<T> {
    pub feedforward: Vec<T>,
    /// The trajectory of the feedforward, if it is kept. That takes memory, and saves a pair of sweeps.
    pub trajectory: Option<Trajectory<T>>,
    pub outcome: Outcome<T>,
    recurrence: ConjugateGradients<T>,
    /// The size of the gradient at zero.
    reference: T,
    /// Twice what the cost has fallen.
    decrease: T,
}

impl<T: Real> Iteration<T> {
    /// Starts from zero, where the cost falls along `descent`.
    pub fn new(descent: Vec<T>, reference: T, trajectory: Option<Trajectory<T>>) -> Self {
        let residual = relative(reference.clone(), reference.clone());
        Self {
            feedforward: zeros(descent.len()),
            trajectory,
            outcome: Outcome { iterations: 0, residual, indefinite: false },
            recurrence: ConjugateGradients::new(descent),
            reference,
            decrease: T::zero(),
        }
    }

    /// The negative gradient at the feedforward.
    pub fn descent(&self) -> &[T] {
        &self.recurrence.residual
    }

    /// Moves from zero to a guess, with the negative gradient there, unless that is far larger.
    pub fn jump(&mut self, problem: &Quadratic<T>, guess: Vec<T>, descent: Vec<T>, size: T) {
        if size > self.reference.clone() * T::int(WORST_GUESS) {
            return;
        }
        self.decrease = problem.pairing(self.descent(), &guess).abs();
        self.outcome.residual = relative(size, self.reference.clone());
        self.feedforward = guess;
        self.recurrence.residual = descent;
    }

    /// Iterates until the stop, or until it is slow and has `room` snapshots for a larger basis.
    pub fn run(
        &mut self,
        hessian: &mut Hessian<T>,
        stop: &Stop<T>,
        room: usize,
    ) -> Result<Option<Snapshots<T>>> {
        let problem = hessian.problem;
        let mut errors = Vec::new();
        let mut sampled = 0;
        self.recurrence.restart();
        while self.outcome.residual.is_finite() {
            let rho = self.recurrence.turn(hessian)?;
            if stop.is_met(&self.outcome) {
                // For a small ν a small gradient can hide an error of the cost, which ρ bounds.
                let error = relative(rho.clone().abs(), self.decrease.clone()).cbrt().powi(2);
                self.outcome.residual = self.outcome.residual.clone().max(error);
            }
            if stop.is_met(&self.outcome) || self.outcome.iterations >= stop.max_iterations {
                break;
            }
            if sampled == SAMPLED_ITERATIONS {
                return Ok(hessian.snapshots.take());
            }
            errors.push(rho.clone().abs().sqrt());
            if room > 0 && sampled == 0 && self.is_slow(&errors, stop) {
                hessian.snapshots = Some(Snapshots::new(room, problem.model.layout.n));
            }
            sampled += usize::from(hessian.snapshots.is_some());

            let curvature = self.recurrence.curvature(hessian)?;
            if curvature <= T::zero() || rho <= T::zero() {
                self.outcome.indefinite = true;
                break;
            }
            self.decrease += rho.clone() * rho / &curvature;
            let length = self.recurrence.advance(&mut self.feedforward, curvature);
            if let (Some(trajectory), Some(response)) = (&mut self.trajectory, &*hessian.response) {
                trajectory.advance(&length, response);
            }
            let size = hessian.preconditioner.metric.norm(problem, self.descent());
            self.outcome.iterations += 1;
            self.outcome.residual = relative(size, self.reference.clone());
            let layout = problem.model.layout;
            let controls = pieces(&self.feedforward[..layout.controls()], layout.slots()).collect();
            hessian.report.offer(&SavedIterate { controls, ..SavedIterate::default() })?;
            hessian.report(self.outcome.iterations, &self.outcome.residual)?;
        }
        Ok(None)
    }

    /// For a cost that is indefinite, as a negative weight makes it.
    pub fn run_gmres(&mut self, hessian: &mut Hessian<T>, stop: &Stop<T>) -> Result<()> {
        if stop.is_met(&self.outcome) {
            return Ok(());
        }
        let model = hessian.problem.model;
        let length = model.layout.slots() * model.profile.total_dim;
        let restart = (STORED_ENTRIES / length).clamp(RESTART[0], RESTART[1]);
        let start = self.outcome.residual.clone();
        let stop = Stop { tolerance: stop.tolerance.clone() / &start, ..stop.clone() };
        let mut change = zeros(self.feedforward.len());
        self.outcome = gmres(hessian, self.descent(), &mut change, &stop, restart)?;
        self.outcome.residual *= start;
        add(&mut self.feedforward, &change);
        if let Some(trajectory) = &mut self.trajectory {
            hessian.apply(&change, &mut zeros(change.len()))?;
            if let Some(response) = &*hessian.response {
                trajectory.advance(&T::one(), response);
            }
        }
        Ok(())
    }

    fn is_slow(&self, errors: &[T], stop: &Stop<T>) -> bool {
        let [earlier, .., latest] = &errors[errors.len().saturating_sub(WINDOW + 1)..] else {
            return false;
        };
        let gain = earlier.clone() / latest;
        let within_reach = gain.clone().powi(NEARLY_DONE / WINDOW as i32) * &stop.tolerance;
        errors.len() > WINDOW && gain < T::int(SLOW_GAIN) && self.outcome.residual > within_reach
    }
}
