//! The general linear-quadratic solver, with all that it keeps from one problem to the next.

use std::rc::Rc;

use rkopt_core::krylov::{Outcome, Stop};
use rkopt_core::vector::{scale, zeros};
use rkopt_core::{Error, Real, Result};

use super::basis::{Basis, split_at_control};
use super::effort::{affords_exact, affords_factors, first_modes, largest_basis};
use super::iteration::{Hessian, Iteration};
use super::local::Local;
use super::observer::Nobody;
use super::preconditioner::Preconditioner;
use super::projected_terms::ProjectedTerms;
use super::restraint::Restraint;
use super::snapshots::Snapshots;
use super::{
    Data, Defects, Exact, Feedback, Form, Ignore, Quadratic, Report, Surrogate, Sweeps, Visitor,
};
use crate::discrete::{Expansion, Layout, Model, Series, Storage, Trajectory};

/// A basis grows by at least so many vectors at a time, and otherwise doubles.
const LEAST_GROWTH: usize = 16;

/// How the solver sets about a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Strategy {
    /// Whether the Riccati recursion takes all unknowns.
    pub is_whole: bool,
    /// Whether it then does without sweeps. An operator without matrices has a solver of its own, which
    /// its author expects to be called.
    pub is_exact: bool,
    /// The size of the first basis of the sweeps. A negative weight leaves the cost indefinite, and the
    /// Riccati recursion without meaning, so then there is none.
    pub modes: Option<usize>,
    pub form: Form,
}

impl Strategy {
    pub fn choose<T: Real>(model: &Model<T>, storage: Storage) -> Self {
        let modes = model.time.tableau.has_positive_weights().then(|| first_modes(model));
        let is_small = modes.is_some() && storage.checkpoints.is_none() && affords_exact(model);
        let is_exact = is_small && (model.operator.matrices().is_some() || model.is_constrained());
        let is_whole = is_exact || is_small && model.algebraic.is_none();
        let has_nodal_terms = model.limits.is_some()
            || model.terms.has_controls
            || model.layout.q > 0
            || !model.holds.is_uniform;
        Self {
            is_whole,
            is_exact,
            modes,
            form: if has_nodal_terms || is_whole { Form::Nodal } else { Form::Riesz },
        }
    }
}

/// What a minimisation starts from, in place of zero.
pub(crate) enum Start<T> {
    /// It is used only if there is no feedback. With one, few iterations are left to save.
    Control(Vec<T>),
    /// That of an earlier run on the same problem.
    Feedforward(Vec<T>),
}

pub(crate) struct LinearSolver<'p, T: Real> {
    pub strategy: Strategy,
    exact: Option<Exact<T>>,
    /// The sweeps on the model's own operator.
    pub plain: Sweeps<'p, T>,
    /// That on which the interior point method has last run.
    pub basis_of_inputs: Option<Basis<T>>,
    /// The local feedback of a linear problem, if it pays, and the sweeps on its operator.
    local: Option<Rc<Local<T>>>,
    damped: Option<Sweeps<'p, T>>,
    /// The rate of the fastest of the first modes, and whether a local feedback acts beyond it.
    covered_rate: T,
    has_local: bool,
    /// The last feedback for a penalty on the states, and whether iterations have cost more than one would.
    restraint: Option<Rc<Restraint<T>>>,
    affords_restraint: bool,
    /// By which a penalty on an exact target raises the terminal cost.
    terminal_factor: T,
    /// The iterations of the last Newton step.
    last_iterations: usize,
    basis: Option<Rc<Basis<T>>>,
    terms: Option<Rc<ProjectedTerms<T>>>,
    /// That of the last problem, with that problem's signature.
    preconditioner: Option<Rc<Preconditioner<T>>>,
    signature: Option<Vec<T>>,
    /// Room for the trajectory of a direction. Fresh memory would take as long to touch as a pair to run.
    response: Option<Trajectory<T>>,
}

impl<'p, T: Real> LinearSolver<'p, T> {
    /// It factorises nothing before that is needed.
    pub fn new(model: &Model<'p, T>) -> Result<Self> {
        Ok(Self {
            strategy: Strategy::choose(model, model.storage),
            exact: None,
            terminal_factor: T::one(),
            signature: None,
            response: None,
            plain: Sweeps::new(model)?,
            basis_of_inputs: None,
            local: None,
            damped: None,
            covered_rate: T::zero(),
            has_local: false,
            restraint: None,
            affords_restraint: false,
            last_iterations: 0,
            basis: None,
            terms: None,
            preconditioner: None,
        })
    }

    /// Has the local feedback suit a terminal cost that is so many times the model's.
    pub fn expect_terminal_factor(&mut self, factor: T) {
        if factor != self.terminal_factor && self.strategy.form == Form::Riesz {
            self.plain.pairs = self.pairs();
            (self.local, self.damped, self.basis, self.preconditioner) = (None, None, None, None);
            self.has_local = false;
        }
        self.terminal_factor = factor;
    }

    /// How many pairs of sweeps have been run. An exact step counts as one.
    pub fn pairs(&self) -> usize {
        self.plain.pairs + self.damped.as_ref().map_or(0, |sweeps| sweeps.pairs)
    }

    /// The feedforward that minimises the cost.
    pub fn minimise(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        data: Data<T>,
        start: Option<Start<T>>,
        stop: &Stop<T>,
        report: Report<T>,
    ) -> Result<(Vec<T>, Outcome<T>)> {
        let Some(preconditioner) = self.prepare(problem)? else {
            return Ok((
                Vec::new(),
                Outcome { iterations: 0, residual: T::one(), indefinite: true },
            ));
        };
        let mut iteration = self.start(problem, &preconditioner, data, None)?;
        let has_feedback = preconditioner.feedback().modal.is_some() || self.has_local;
        let guess = match start {
            Some(Start::Control(_)) if has_feedback => None,
            Some(Start::Control(guess) | Start::Feedforward(guess)) => Some(guess),
            None => None,
        };
        if let Some(guess) = guess {
            let descent = self.descent(problem, data, guess.clone(), &mut Ignore)?;
            let size = preconditioner.metric.norm(problem, &descent);
            iteration.jump(problem, guess, descent, size);
        }
        self.iterate(problem, preconditioner, data, &mut iteration, stop, report)?;
        Ok((iteration.feedforward, iteration.outcome))
    }

    /// Runs the sweeps for a feedforward of the last minimisation, and returns the negative gradient.
    pub fn descent(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        data: Data<T>,
        mut feedforward: Vec<T>,
        visitor: &mut dyn Visitor<T>,
    ) -> Result<Vec<T>> {
        let feedback =
            self.preconditioner.as_ref().map_or(Feedback::NONE, |known| known.feedback());
        let sweeps = self.damped.as_mut().unwrap_or(&mut self.plain);
        sweeps.gradient(problem, feedback, data, &mut feedforward, visitor)?;
        problem.model.hold(&mut feedforward);
        scale(&mut feedforward, &-T::one());
        Ok(feedforward)
    }

    /// Runs the sweeps for a feedforward, under a feedback if the problem needs one to stay bounded.
    pub(super) fn respond(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        data: Data<T>,
        feedforward: Vec<T>,
        visitor: &mut dyn Visitor<T>,
    ) -> Result<()> {
        self.prepare(problem)?;
        self.descent(problem, data, feedforward, visitor).map(drop)
    }

    /// Frees what serves only a series of Newton steps.
    pub fn rest(&mut self) {
        (self.terms, self.response) = (None, None);
        self.affords_restraint = false;
        if self.restraint.take().is_some() {
            self.preconditioner = None;
            self.damped.as_mut().unwrap_or(&mut self.plain).stepper.free_damped();
        }
    }

    /// Must be called when the next problem has terms that the last one had not.
    pub fn forget_terms(&mut self) {
        self.plain.stepper.reset();
        (self.terms, self.preconditioner) = (None, None);
    }

    /// The step that removes the defects, with its number of iterations. `None` if the problem is
    /// not convex.
    pub fn newton_step(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        defects: &Defects<T>,
        stop: &Stop<T>,
    ) -> Result<Option<(Trajectory<T>, usize)>> {
        let is_linear = problem.model.terms.is_empty();
        if self.strategy.is_exact {
            let exact = match &mut self.exact {
                Some(exact) => exact,
                none => none.insert(Exact::new(problem.model, &[])?),
            };
            if exact.linearise(problem).is_ok() && exact.factorise(problem, &[]) {
                self.plain.pairs += 1;
                return Ok(Some((exact.solve(problem, defects), 1)));
            }
            if !is_linear {
                return Ok(None);
            }
        }
        let data = Data::Defects(defects);
        let Some(preconditioner) = self.prepare(problem)? else { return Ok(None) };
        let step = Trajectory::zero(Layout { n: defects.state.width(), ..problem.model.layout });
        let mut iteration = self.start(problem, &preconditioner, data, Some(step))?;
        self.iterate(problem, preconditioner, data, &mut iteration, stop, &mut Nobody)?;
        self.last_iterations = iteration.outcome.iterations;
        self.affords_restraint = self.affords_restraint || self.would_afford_restraint(problem);
        // A linear model is convex, and only rounding can say otherwise.
        let is_convex = !iteration.outcome.indefinite || is_linear;
        Ok(iteration
            .trajectory
            .filter(|_| is_convex)
            .map(|step| (step, iteration.outcome.iterations)))
    }

    /// That of a problem without active entries. There is none unless the controls outnumber the basis, since
    /// a step then costs no less on it. A growing state would cost it its digits.
    pub fn surrogate<'a>(
        &mut self,
        problem: &'a Quadratic<'a, 'p, T>,
        defects: &Defects<T>,
    ) -> Result<Option<Surrogate<'a, 'p, T>>> {
        let model = problem.model;
        let has_many_controls =
            self.strategy.modes.is_some_and(|size| model.actuator.total_dim > size);
        if self.strategy.is_whole || !has_many_controls {
            return Ok(None);
        }
        let is_stable = |own: &Rc<Preconditioner<T>>| {
            own.modal.as_ref().is_some_and(|modal| !modal.closes_loop)
        };
        let unbounded = self.prepare(problem)?.filter(is_stable);
        let (Some(unbounded), Some(basis), Some(terms)) =
            (unbounded, self.basis.clone(), self.terms.clone())
        else {
            return Ok(None);
        };
        let zero = zeros(model.layout.decisions());
        let mut first = self.descent(problem, Data::Defects(defects), zero, &mut Ignore)?;
        scale(&mut first, &-T::one());
        Ok(Some(Surrogate { problem, basis, terms, unbounded, first }))
    }

    /// Conjugate gradients, with a larger basis whenever they are slow.
    fn iterate(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        mut preconditioner: Rc<Preconditioner<T>>,
        data: Data<T>,
        iteration: &mut Iteration<T>,
        stop: &Stop<T>,
        report: Report<T>,
    ) -> Result<()> {
        let model = problem.model;
        let mut room = self.room(model);
        let width = |along: &Option<Trajectory<T>>| along.as_ref().map(|along| along.jumps.width());
        if width(&self.response) != width(&iteration.trajectory) {
            self.response = width(&iteration.trajectory)
                .map(|n| Trajectory::zero(Layout { n, ..model.layout }));
        }
        loop {
            let mut hessian = Hessian {
                problem,
                sweeps: self.damped.as_mut().unwrap_or(&mut self.plain),
                preconditioner: &preconditioner,
                snapshots: None,
                response: &mut self.response,
                report,
            };
            if self.strategy.modes.is_none() {
                return iteration.run_gmres(&mut hessian, stop);
            }
            let Some(snapshots) = iteration.run(&mut hessian, stop, room)? else { return Ok(()) };
            if !self.grow(model, snapshots)? {
                room = 0;
                continue;
            }
            room = self.room(model);
            let had_feedback = preconditioner.feedback().modal.is_some();
            let Some(better) = self.prepare(problem)? else {
                iteration.outcome.indefinite = true;
                return Ok(());
            };
            preconditioner = better;
            // Another feedback gives the feedforward another meaning.
            if had_feedback || preconditioner.feedback().modal.is_some() {
                let done = iteration.outcome.iterations;
                *iteration =
                    self.start(problem, &preconditioner, data, iteration.trajectory.take())?;
                iteration.outcome.iterations = done;
            }
        }
    }

    /// The iteration at the feedforward zero. It overwrites and keeps a trajectory, if it gets one.
    fn start(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        preconditioner: &Preconditioner<T>,
        data: Data<T>,
        mut trajectory: Option<Trajectory<T>>,
    ) -> Result<Iteration<T>> {
        let zero = zeros(problem.model.layout.decisions());
        let descent = match data {
            // With no other data, the sweeps would carry nothing but the defect of the control.
            Data::Defects(defects)
                if defects.state.is_empty() && preconditioner.feedback().modal.is_none() =>
            {
                trajectory = trajectory.map(|_| {
                    Trajectory::of_control(
                        problem.model.layout,
                        Series::from_decisions(problem.model.layout, zero),
                    )
                });
                problem.free_descent(&defects.control)
            }
            _ => {
                self.descent(problem, data, zero, &mut (trajectory.as_mut(), None::<&mut Ignore>))?
            }
        };
        let reference = preconditioner.metric.norm(problem, &descent);
        Ok(Iteration::new(descent, reference, trajectory))
    }

    /// The preconditioner for a problem, unless that is not convex.
    fn prepare(&mut self, problem: &Quadratic<'_, 'p, T>) -> Result<Option<Rc<Preconditioner<T>>>> {
        let signature = problem.signature();
        if let Some(known) = &self.preconditioner {
            // A feedback on the stages holds the Jacobians or the penalties of its own problem.
            let is_near = problem.resembles_last && !known.feedback().acts_on_stages();
            if is_near
                || signature.is_some() && !problem.model.parts.any(signature != self.signature)
            {
                return Ok(Some(known.clone()));
            }
        }
        self.preconditioner = None;
        if self.basis.is_none() {
            self.find_basis(problem)?;
        }
        let local = match self.stored_terms(problem) {
            Some(expansion) => {
                Local::varying(problem.model, expansion, &self.covered_rate, &self.terminal_factor)
                    .map(Rc::new)
            }
            None => self.local.clone(),
        };
        let earlier = self.restraint.take();
        if self.affords_restraint {
            self.restraint =
                Restraint::new(problem, &self.covered_rate, earlier.as_deref()).map(Rc::new);
        }
        self.terms.take_if(|_| !problem.has_like_terms);
        if self.terms.is_none() {
            self.terms =
                self.basis.as_ref().map(|basis| ProjectedTerms::new(problem, basis).into());
        }
        let basis = self.basis.as_ref().zip(self.terms.as_deref());
        self.preconditioner =
            Preconditioner::new(problem, basis, local, self.restraint.clone()).map(Rc::new);
        self.signature = signature;
        Ok(self.preconditioner.clone())
    }

    /// Whether its factors would have cost less than the last iterations did.
    fn would_afford_restraint(&self, problem: &Quadratic<T>) -> bool {
        let affords = |steps| affords_factors(problem.model, steps, self.last_iterations);
        let restraint = || Restraint::new(problem, &self.covered_rate, None);
        // To set it up factorises R, so first ask whether steps can have factors of their own at all.
        problem.stiffness.is_some()
            && affords([0, 0])
            && restraint().is_some_and(|own| affords(own.factorisations(problem.model.layout.n)))
    }

    /// The expansion that a local feedback must take in, if there can be one.
    fn stored_terms<'a>(&self, problem: &Quadratic<'a, 'p, T>) -> Option<&'a Expansion<T>> {
        let is_needed = self.strategy.form == Form::Riesz && !problem.model.terms.is_empty();
        problem.expansion.filter(|_| is_needed)?.stored()
    }

    /// Sets up the first basis, and a local feedback for the modes beyond it.
    fn find_basis(&mut self, problem: &Quadratic<'_, 'p, T>) -> Result<()> {
        let model = problem.model;
        let Some(size) = self.strategy.modes.filter(|_| model.actuator.total_dim > 0) else {
            return Ok(());
        };
        let is_algebraic = model.algebraic.is_some();
        let found = match self.strategy.is_whole && !is_algebraic {
            true => Basis::whole(model),
            false => Basis::slow_modes(model, size, largest_basis(model, self.last_iterations)),
        };
        let mut basis = match found {
            // The terms hold some of the algebraic equations, or there are no others.
            Err(Error::Singular { .. }) if is_algebraic => return Ok(()),
            Ok(basis) if basis.len() == 0 => return Ok(()),
            found => found?,
        };
        let slowest = model.time.grid.duration().recip();
        self.covered_rate = basis.rates().into_iter().fold(slowest, T::max);
        let (rate, factor) = (&self.covered_rate, &self.terminal_factor);
        if let Some(expansion) = self.stored_terms(problem) {
            self.has_local = Local::varying(model, expansion, rate, factor).is_some();
        } else if self.strategy.form == Form::Riesz {
            self.local = Local::constant(model, rate, factor).map(Rc::new);
        }
        if let Some(local) = &self.local {
            let mut damped = Sweeps::on(model, local.pencil(model)?)?;
            if !local.jacobians(model, model.layout.steps - 1).is_empty() {
                damped.stepper.expect_stiff_coupling(&model.time);
            }
            self.damped = Some(damped);
            self.has_local = true;
        }
        if self.has_local {
            basis = basis.split_at_control(model)?;
        }
        (self.basis, self.terms) = (Some(basis.into()), None);
        Ok(())
    }

    /// How many vectors the basis may gain next.
    fn room(&self, model: &Model<T>) -> usize {
        let Some(basis) = &self.basis else { return 0 };
        let room = largest_basis(model, self.last_iterations).saturating_sub(basis.len());
        if room < LEAST_GROWTH { 0 } else { room.min(basis.len().max(LEAST_GROWTH)) }
    }

    /// Returns whether the snapshots held anything new.
    fn grow(&mut self, model: &Model<T>, snapshots: Snapshots<T>) -> Result<bool> {
        let Some(basis) = &self.basis else { return Ok(false) };
        let mut vectors = snapshots.into_vectors();
        if self.has_local {
            vectors = split_at_control(model, vectors);
        }
        let larger = basis.extended(model, vectors, basis.len() + self.room(model))?;
        let has_grown = larger.len() > basis.len();
        if has_grown {
            self.basis = Some(larger.into());
            (self.terms, self.preconditioner) = (None, None);
        }
        Ok(has_grown)
    }
}
