//! The general linear-quadratic solver, with all that it keeps from one problem to the next.

use std::rc::Rc;

use rkopt_core::krylov::{Outcome, Stop};
use rkopt_core::vector::{scale, zeros};
use rkopt_core::{Real, Result};

use super::basis::Basis;
use super::effort::largest_basis;
use super::iteration::{Hessian, Iteration};
use super::local::Local;
use super::preconditioner::Preconditioner;
use super::snapshots::Snapshots;
use super::{BasisSize, Data, Defects, Form, Ignore, Quadratic, Report, Sweeps, Visitor};
use crate::discrete::{Model, Trajectory};

/// A basis grows by at least so many vectors at a time, and otherwise doubles.
const LEAST_GROWTH: usize = 16;

/// How the solver sets about a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Strategy {
    pub basis: BasisSize,
    pub form: Form,
}

impl Strategy {
    pub fn choose<T: Real>(model: &Model<T>) -> Self {
        let basis = BasisSize::choose(model);
        let has_nodal_terms = model.limits.is_some() || model.nonlinear_controls > 0;
        let form =
            if has_nodal_terms || basis == BasisSize::Whole { Form::Nodal } else { Form::Riesz };
        Self { basis, form }
    }
}

pub(crate) struct LinearSolver<'p, T: Real> {
    pub strategy: Strategy,
    /// The sweeps on the model's own operator.
    pub plain: Sweeps<'p, T>,
    /// The sweeps with a local feedback, if that pays.
    damped: Option<Sweeps<'p, T>>,
    basis: Option<Rc<Basis<T>>>,
    /// That of the last problem, and whether this was the model's constant one.
    preconditioner: Option<(Rc<Preconditioner<T>>, bool)>,
}

impl<'p, T: Real> LinearSolver<'p, T> {
    /// It factorises nothing before that is needed.
    pub fn new(model: &Model<'p, T>) -> Result<Self> {
        Ok(Self {
            strategy: Strategy::choose(model),
            plain: Sweeps::new(model)?,
            damped: None,
            basis: None,
            preconditioner: None,
        })
    }

    /// How many pairs of sweeps have been run.
    pub fn pairs(&self) -> usize {
        self.plain.pairs + self.damped.as_ref().map_or(0, |sweeps| sweeps.pairs)
    }

    /// The feedforward that minimises the cost. A guess of the control is used if there is no
    /// feedback; with one, few iterations are left to save.
    pub fn minimise(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        data: Data<T>,
        guess: Option<Vec<T>>,
        stop: &Stop<T>,
        report: Report<T>,
    ) -> Result<(Vec<T>, Outcome<T>)> {
        let Some(preconditioner) = self.prepare(problem)? else {
            return Ok((
                Vec::new(),
                Outcome { iterations: 0, residual: T::one(), indefinite: true },
            ));
        };
        let mut iteration = self.start(problem, &preconditioner, data, 0)?;
        if let Some(guess) =
            guess.filter(|_| preconditioner.feedback().is_none() && self.damped.is_none())
        {
            let descent = self.descent(problem, data, guess.clone(), &mut Ignore)?;
            let size = preconditioner.metric.norm(problem, &descent);
            iteration.jump(problem, guess, descent, size);
        }
        self.iterate(problem, preconditioner, data, iteration, stop, report)
    }

    /// Runs the sweeps for a feedforward of the last minimisation, and returns the negative gradient.
    pub fn descent(
        &mut self,
        problem: &Quadratic<T>,
        data: Data<T>,
        mut feedforward: Vec<T>,
        visitor: &mut dyn Visitor<T>,
    ) -> Result<Vec<T>> {
        let feedback = self.preconditioner.as_ref().and_then(|(known, _)| known.feedback());
        let sweeps = self.damped.as_mut().unwrap_or(&mut self.plain);
        sweeps.gradient(problem, feedback, data, &mut feedforward, visitor)?;
        scale(&mut feedforward, &-T::one());
        Ok(feedforward)
    }

    /// The step that removes the defects, with its number of iterations. `None` if the problem is
    /// not convex.
    pub fn newton_step(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        defects: &Defects<T>,
        stop: &Stop<T>,
    ) -> Result<Option<(Trajectory<T>, usize)>> {
        let data = Data::Defects(defects);
        let Some(preconditioner) = self.prepare(problem)? else { return Ok(None) };
        let mut iteration = self.start(problem, &preconditioner, data, 0)?;
        let mut step = Trajectory::zero(problem.model.layout);
        if self.strategy.basis == BasisSize::Whole {
            // The recursion is exact but for rounding, which the sweeps of the step itself show.
            let mut exact = zeros(iteration.feedforward.len());
            preconditioner.apply(problem, iteration.descent(), &mut exact);
            let descent = self.descent(problem, data, exact.clone(), &mut step)?;
            let size = preconditioner.metric.norm(problem, &descent);
            iteration.jump(problem, exact, descent, size);
            if iteration.outcome.residual <= stop.tolerance.clone().max(T::epsilon().cbrt()) {
                return Ok(Some((step, 1)));
            }
        }
        let (feedforward, outcome) =
            self.iterate(problem, preconditioner, data, iteration, stop, &mut |_, _| Ok(()))?;
        // A linear model is convex, and only rounding can say otherwise.
        if outcome.indefinite && problem.expansion.is_some() {
            return Ok(None);
        }
        self.descent(problem, data, feedforward, &mut step)?;
        Ok(Some((step, outcome.iterations)))
    }

    /// Conjugate gradients, with a larger basis whenever they are slow.
    fn iterate(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        mut preconditioner: Rc<Preconditioner<T>>,
        data: Data<T>,
        mut iteration: Iteration<T>,
        stop: &Stop<T>,
        report: Report<T>,
    ) -> Result<(Vec<T>, Outcome<T>)> {
        let mut room = self.room(problem.model);
        loop {
            let sweeps = self.damped.as_mut().unwrap_or(&mut self.plain);
            let mut hessian = Hessian {
                problem,
                sweeps,
                preconditioner: &preconditioner,
                snapshots: None,
                report,
            };
            if self.strategy.basis == BasisSize::None {
                iteration.run_gmres(&mut hessian, stop)?;
                break;
            }
            let Some(snapshots) = iteration.run(&mut hessian, stop, room)? else { break };
            if !self.grow(problem.model, snapshots)? {
                room = 0;
                continue;
            }
            room = self.room(problem.model);
            let had_feedback = preconditioner.feedback().is_some();
            let Some(better) = self.prepare(problem)? else {
                iteration.outcome.indefinite = true;
                break;
            };
            preconditioner = better;
            // Another feedback gives the feedforward another meaning.
            if had_feedback || preconditioner.feedback().is_some() {
                iteration =
                    self.start(problem, &preconditioner, data, iteration.outcome.iterations)?;
            }
        }
        Ok((iteration.feedforward, iteration.outcome))
    }

    fn start(
        &mut self,
        problem: &Quadratic<T>,
        preconditioner: &Preconditioner<T>,
        data: Data<T>,
        iterations: usize,
    ) -> Result<Iteration<T>> {
        let descent =
            self.descent(problem, data, zeros(problem.model.layout.controls()), &mut Ignore)?;
        let reference = preconditioner.metric.norm(problem, &descent);
        Ok(Iteration::new(descent, reference, iterations))
    }

    /// The preconditioner for a problem, unless that is not convex.
    fn prepare(&mut self, problem: &Quadratic<'_, 'p, T>) -> Result<Option<Rc<Preconditioner<T>>>> {
        if let Some((known, true)) = self.preconditioner.as_ref().filter(|_| problem.is_constant())
        {
            return Ok(Some(known.clone()));
        }
        self.preconditioner = None;
        if self.basis.is_none() {
            self.find_basis(problem.model)?;
        }
        let local = self.damped.as_ref().and_then(Sweeps::local);
        let made = Preconditioner::new(problem, self.strategy.basis, self.basis.as_ref(), local)
            .map(Rc::new);
        self.preconditioner = made.clone().map(|made| (made, problem.is_constant()));
        Ok(made)
    }

    /// Sets up the first basis, and a local feedback for the modes beyond it.
    fn find_basis(&mut self, model: &Model<'p, T>) -> Result<()> {
        let basis = match self.strategy.basis {
            BasisSize::None => return Ok(()),
            BasisSize::Whole => Basis::whole(model)?,
            BasisSize::Modes(size) => Basis::slow_modes(model, size, largest_basis(model))?,
        };
        if model.is_linear_quadratic() && self.strategy.form == Form::Riesz {
            let covered_rate =
                basis.rates().into_iter().fold(model.time.grid.duration().recip(), T::max);
            let local = Local::new(model, &covered_rate);
            self.damped =
                local.map(|local| Sweeps::with_local_feedback(model, local)).transpose()?;
        }
        self.basis = Some(basis.into());
        Ok(())
    }

    /// How many vectors the basis may gain next.
    fn room(&self, model: &Model<T>) -> usize {
        let (Some(basis), BasisSize::Modes(_)) = (&self.basis, self.strategy.basis) else {
            return 0;
        };
        let room =
            largest_basis(model).saturating_sub(basis.len()).min(basis.len().max(LEAST_GROWTH));
        if room < LEAST_GROWTH { 0 } else { room }
    }

    /// Returns whether the snapshots held anything new.
    fn grow(&mut self, model: &Model<T>, snapshots: Snapshots<T>) -> Result<bool> {
        let Some(basis) = &self.basis else { return Ok(false) };
        let larger = basis.extended(model, snapshots.into_vectors())?;
        let has_grown = larger.len() > basis.len();
        if std::env::var("TRACE").is_ok() {
            eprintln!("  grow {} -> {} at {} pairs", basis.len(), larger.len(), self.pairs());
        }
        if has_grown {
            self.basis = Some(larger.into());
            self.preconditioner = None;
        }
        Ok(has_grown)
    }
}
