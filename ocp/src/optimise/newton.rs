//! The parts of a Newton iteration that do not depend on how the bounds are treated.

use std::borrow::Cow;

use rkopt_core::krylov::Stop;
use rkopt_core::vector::{add_scaled, difference, larger, one_if_zero, relative};
use rkopt_core::{Real, Result};

use super::Linearisation;
use super::barrier::Barrier;
use super::convergence::{Counter, Goal, Stall, resolution};
use super::damping::Damping;
use super::line_search::{LineSearch, Ray, halves};
use super::multipliers::Penalties;
use super::residuals::Residuals;
use crate::discrete::{Layout, Model, Series, Trajectory, Typical};
use crate::linear::{Defects, Form, LinearSolver, Quadratic, Report, Surrogate};
use crate::step::{HALVINGS, reconcile};
use crate::{Bound, SavedIterate};

/// The linear solver gets so many iterations for each bit that it must gain.
const ITERATIONS_PER_BIT: usize = 16;
/// Each time that they do not suffice they double, up to so many times.
const MOST_DOUBLINGS: usize = 4;
/// The steps in time are this much more accurate than the Newton step that they serve. After a step
/// below this fraction of the iterate, the preconditioner stays.
const SMALL: i64 = 1000;
/// The terms are projected anew when state or adjoint have moved by this fraction.
const DRIFT: i64 = 8;
/// After a step that the line search cut below this fraction, the next is damped.
const SHORT_STEP: i64 = 8;

/// What the bounds add to the problem of a step.
pub(super) struct BoundTerms<'a, T> {
    pub diagonal: Option<&'a Series<T>>,
    pub active: Option<&'a Series<Option<Bound>>>,
}

/// What the method has learnt since it last started on a problem.
struct History<T> {
    damping: Damping,
    line_search: LineSearch<T>,
    stall: Stall<T>,
    /// The last step's change of the decisions, and the length that was taken of it.
    last_step: Option<(Series<T>, T)>,
    /// The relative size of the last step, if that was undamped.
    last_change: Option<T>,
    /// How far state and adjoint have moved since the terms were projected, if those were not damped.
    drift: Option<T>,
}

impl<T: Real> History<T> {
    fn new() -> Self {
        Self {
            damping: Damping::NONE,
            line_search: LineSearch::new(),
            stall: Stall::new(),
            last_step: None,
            last_change: None,
            drift: None,
        }
    }
}

pub(crate) struct Newton<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub iterate: Trajectory<T>,
    pub counter: Counter<'a, T>,
    pub solver: &'a mut LinearSolver<'p, T>,
    pub linearisation: Linearisation<'a, 'p, T>,
    /// What to add to the cost of the last iterate, so that its error is of second order.
    pub cost_correction: T,
    pub(super) penalties: Option<Penalties<T>>,
    parameter_curvatures: Vec<T>,
    /// How much the first step changed the control and the cost, which tells the scales of a problem.
    pub(super) first_step: Option<[T; 2]>,
    /// How many steps have run out of iterations.
    pub(super) shortfalls: usize,
    /// It does not end before so many steps.
    least_steps: usize,
    history: History<T>,
}

impl<'a, 'p, T: Real> Newton<'a, 'p, T> {
    pub fn new(
        model: &'a Model<'p, T>,
        solver: &'a mut LinearSolver<'p, T>,
        iterate: Trajectory<T>,
        goal: Goal<T>,
        report: Report<'a, T>,
    ) -> Result<Self> {
        solver.plain.stepper.reset();
        Ok(Self {
            linearisation: Linearisation::new(model, solver.strategy.form)?,
            counter: Counter::new("Newton's method", goal, report),
            cost_correction: T::zero(),
            penalties: None,
            parameter_curvatures: Vec::new(),
            first_step: None,
            shortfalls: 0,
            least_steps: 0,
            history: History::new(),
            model,
            iterate,
            solver,
        })
    }

    /// Goes on from the iterate towards another goal, or with other penalties.
    pub(super) fn restart(&mut self, goal: Goal<T>) {
        self.counter.goal = goal;
        (self.first_step, self.shortfalls, self.history) = (None, 0, History::new());
    }

    pub(super) fn return_to(&mut self, iterate: Trajectory<T>) {
        (self.iterate, self.history) = (iterate, History::new());
    }

    /// Expands the model at the iterate, and finds the defects there.
    pub(super) fn linearise(&mut self) -> Result<Residuals<T>> {
        let model = self.model;
        let residuals = self.linearisation.update(
            model,
            &mut self.iterate,
            self.penalties.as_ref(),
            self.solver,
        )?;
        self.cost_correction = residuals.cost_correction.clone();
        if model.layout.q > 0 {
            // The force that acts on a parameter would about vanish if that moved by its own size.
            let Layout { n, m, .. } = model.layout;
            let sizes = Typical::of(model, &self.iterate).variables.split_off(n + m);
            self.parameter_curvatures = residuals
                .parameter_forces
                .iter()
                .zip(&sizes)
                .map(|(force, size)| one_if_zero(force.clone()) / one_if_zero(size.clone()))
                .collect();
        }
        Ok(residuals)
    }

    pub(super) fn error(&self, residuals: &Residuals<T>) -> T {
        residuals.error(self.model, self.solver.strategy.form, &self.iterate.control)
    }

    /// Whether an iterate with this error is as good as it need be, or can get. Where the terms of
    /// an equation all vanish its relative defect says nothing, but a tiny step does.
    pub(super) fn has_converged(&mut self, error: &T) -> bool {
        let error = self
            .history
            .last_change
            .clone()
            .map_or(error.clone(), |change| change.min(error.clone()));
        self.history.stall.ends(&error, &self.counter.goal)
            && self.counter.steps >= self.least_steps
    }

    /// Whether the round of the method of multipliers must end where it is.
    pub(super) fn has_collapsed(&self) -> bool {
        self.penalties
            .as_ref()
            .is_some_and(|penalties| penalties.has_collapsed(self.model, &self.iterate))
    }

    /// Clears the iterate of the rounding that larger ones have left in it, and has the next
    /// minimisation take a step whatever its own measure of the error says.
    pub fn insist(&mut self) -> Result<()> {
        self.least_steps = self.counter.steps + 1;
        self.forget_steps();
        match self.linearisation {
            Linearisation::Stored(_) => {
                reconcile(self.model, &mut self.solver.plain.stepper, &mut self.iterate)
            }
            Linearisation::Replayed { .. } => Ok(()),
        }
    }

    /// Prepares the expansion for the residual check. That takes only sizes from the Hessians, so
    /// those of the last step serve unless they were damped.
    pub fn refresh_hessians(&mut self) -> Result<()> {
        match self.history.last_change {
            Some(_) => Ok(()),
            None => self.linearisation.curve(self.model, &self.iterate, Damping::NONE),
        }
    }

    /// Whether the Hamiltonian curves downwards in a control that is free to move, which no minimum allows (Legendre).
    /// An undamped step has shown otherwise.
    pub fn is_at_saddle(&mut self) -> Result<bool> {
        let Self { model, iterate, .. } = self;
        if !model.terms.has_controls || self.history.last_change.is_some() {
            return Ok(false);
        }
        let is_stuck = |(index, value): (usize, &T)| {
            let (node, j) = iterate.control.place(index);
            let is_constant =
                node == model.layout.end() || model.holds.is_held.get(j) == Some(&true);
            let bound = model.limits.as_ref().and_then(|limits| limits.touched(node, j, value));
            bound.or(is_constant.then_some(Bound::Lower))
        };
        let active = Series::from_decisions(
            model.layout,
            iterate.control.iter().enumerate().map(is_stuck).collect(),
        );
        self.refresh_hessians()?;
        let model = self.model;
        let stiffness = self.stiffness();
        let plain = Quadratic::of(model, Form::Nodal).with_expansion(self.linearisation.stored());
        Ok(Quadratic { active: Some(&active), stiffness: stiffness.as_ref(), ..plain }
            .has_concave_decision())
    }

    /// That of the rows' penalties.
    fn stiffness(&self) -> Option<Series<T>> {
        Some(self.penalties.as_ref()?.stiffness(self.model, self.iterate.multipliers.as_ref()?))
    }

    /// Tells the observer, and fails if no further step is allowed. A solve that resumes fixes what
    /// lies on a bound, so the entries that are `closing` in on one are saved there.
    pub(super) fn announce(
        &mut self,
        error: &T,
        closing: Option<&Series<Option<Bound>>>,
    ) -> Result<()> {
        let mut decisions = Cow::Borrowed(&self.iterate.control);
        if let (Some(closing), Some(limits)) = (closing, &self.model.limits) {
            limits.put_on(closing, decisions.to_mut());
        }
        self.counter.announce(
            error,
            Some(&SavedIterate {
                controls: SavedIterate::list(&decisions),
                ..self.iterate.saved()
            }),
        )
    }

    /// The step that removes the defects, damped as far as convexity demands.
    pub(super) fn direction(
        &mut self,
        defects: &Defects<T>,
        terms: &BoundTerms<T>,
        forcing: &T,
        error: &T,
    ) -> Result<Trajectory<T>> {
        loop {
            if let Some(step) = self.direction_if_convex(defects, terms, forcing)? {
                return Ok(step);
            }
            if !self.history.damping.raise() {
                return Err(self.counter.line_search_failure(error));
            }
        }
    }

    /// The step with the present damping.
    pub(super) fn direction_if_convex(
        &mut self,
        defects: &Defects<T>,
        terms: &BoundTerms<T>,
        forcing: &T,
    ) -> Result<Option<Trajectory<T>>> {
        let stiffness = self.stiffness();
        let Self { model, iterate, history, .. } = self;
        self.linearisation.curve(model, iterate, history.damping)?;
        let expansion = self.linearisation.stored();
        let mut diagonal = terms.diagonal.map(Cow::Borrowed);
        if let Some(strength) = history.damping.strength::<T>().filter(|_| model.layout.q > 0) {
            let diagonal =
                diagonal.get_or_insert_with(|| Cow::Owned(Series::decisions(model.layout)));
            add_scaled(diagonal.to_mut().tail_mut(), &strength, &self.parameter_curvatures);
        }
        let plain = Quadratic::of(model, self.solver.strategy.form).with_expansion(expansion);
        // Rough steps in time save work, but an ill-conditioned problem magnifies their errors. So they
        // become exact at the first sign of trouble.
        let is_troubled = self.shortfalls > 0 || history.damping.strength::<T>().is_some();
        let is_near =
            history.last_change.as_ref().is_some_and(|change| *change <= T::ratio(1, SMALL));
        let is_exact = history.damping == Damping::NONE;
        let drift = history.drift.take().filter(|drift| is_exact && *drift <= T::ratio(1, DRIFT));
        let has_like_terms = drift.is_some();
        history.drift = drift.or_else(|| is_exact.then(T::zero));
        let problem = Quadratic {
            has_like_terms,
            nu: history.damping.control_weight(model, iterate, expansion, defects) + &plain.nu,
            diagonal: diagonal.as_deref(),
            stiffness: stiffness.as_ref(),
            active: terms.active,
            parameter_curvatures: &self.parameter_curvatures,
            accuracy: if is_troubled { T::epsilon() } else { forcing.clone() / T::int(SMALL) },
            resembles_last: terms.diagonal.is_none() && is_exact && is_near,
            ..plain
        };
        let bits = (-forcing.clone().log2().to_f64()) as usize;
        let max_iterations = (ITERATIONS_PER_BIT * bits) << self.shortfalls.min(MOST_DOUBLINGS);
        let stop = Stop { tolerance: forcing.clone(), max_iterations };
        let Some((step, iterations)) =
            self.linearisation.newton_step(self.solver, problem, defects, &stop)?
        else {
            return Ok(None);
        };
        self.shortfalls += usize::from(iterations >= max_iterations);
        self.counter.steps += 1;
        self.note_first_step(&step);
        Ok(Some(step))
    }

    /// Moves the decisions to what `minimum` makes of a surrogate and of them, and returns whether it has.
    pub(super) fn move_by_surrogate(
        &mut self,
        defects: &Defects<T>,
        minimum: impl FnOnce(&Surrogate<T>, &Series<T>) -> Option<Series<T>>,
    ) -> Result<bool> {
        let Self { model, iterate, linearisation, solver, .. } = self;
        linearisation.curve(model, iterate, Damping::NONE)?;
        let plain =
            Quadratic::of(model, solver.strategy.form).with_expansion(linearisation.stored());
        let problem = Quadratic { accuracy: T::ratio(1, SMALL), ..plain };
        let Some(surrogate) = solver.surrogate(&problem, defects)? else { return Ok(false) };
        let Some(decisions) = minimum(&surrogate, &iterate.control) else { return Ok(false) };
        let change = difference(&decisions, &iterate.control);
        self.first_step = Some([model.parts.max_norm(&change), surrogate.slope(&change).abs()]);
        self.history.drift = Some(T::zero());
        iterate.control = decisions;
        Ok(true)
    }

    pub(super) fn is_damped(&self) -> bool {
        self.history.damping != Damping::NONE
    }

    /// How much of a step to take, at most `longest`. For `None` the next direction is damped more.
    pub(super) fn search(
        &mut self,
        step: &Trajectory<T>,
        longest: T,
        barrier: Option<&Barrier<T>>,
        error: &T,
    ) -> Result<Option<T>> {
        if !self.model.is_expanded() {
            return Ok(Some(longest));
        }
        let is_resolved = *error > resolution();
        let first =
            if barrier.is_none() { self.relaxation(&step.control, is_resolved) } else { longest };
        if !is_resolved && self.ray(step, barrier).standing(&first).is_finite {
            self.history.line_search.forget();
            return Ok(Some(first));
        }
        let length = self.first_of(step, barrier, halves(first.clone()).take(HALVINGS));
        let may_go_on = match &length {
            None => self.history.damping.shorten_steps(),
            Some(length) if length.clone() * T::int(SHORT_STEP) < first => {
                self.history.damping.raise()
            }
            Some(_) => true,
        };
        if may_go_on { Ok(length) } else { Err(self.counter.line_search_failure(error)) }
    }

    /// Whether a part of a step lowers the merit enough.
    pub(super) fn accepts(
        &mut self,
        step: &Trajectory<T>,
        length: &T,
        barrier: &Barrier<T>,
    ) -> bool {
        // A linear problem takes its straight steps unjudged, so their merits are not on record.
        if !self.model.is_expanded() {
            self.history.line_search.forget();
        }
        self.first_of(step, Some(barrier), halves(length.clone()).take(1)).is_some()
    }

    fn first_of(
        &mut self,
        step: &Trajectory<T>,
        barrier: Option<&Barrier<T>>,
        lengths: impl Iterator<Item = T>,
    ) -> Option<T> {
        let mut line_search = std::mem::replace(&mut self.history.line_search, LineSearch::new());
        let length = line_search.first_of(&self.ray(step, barrier), lengths);
        self.history.line_search = line_search;
        length
    }

    /// Moves along a step, and clips the decisions to their bounds.
    pub(super) fn advance(&mut self, length: T, step: Trajectory<T>) {
        let Self { model, iterate, history, .. } = self;
        iterate.advance(&length, &step);
        model.limits.iter().for_each(|limits| limits.clip_all(&mut iterate.control));
        let change = |step: &[T], iterate: &[T]| {
            relative(model.parts.max_norm(step), model.parts.max_norm(iterate))
        };
        let controls = model.layout.controls();
        let groups =
            model.parameters.groups.iter().map(|(_, own)| controls + own.start..controls + own.end);
        let of_decisions = groups
            .chain(Some(0..controls))
            .map(|own| change(&step.control[own.clone()], &iterate.control[own]));
        let of_state = change(&step.state.stages, &iterate.state.stages);
        let largest = of_decisions.fold(of_state.clone(), larger);
        // With checkpoints the iterate has no state, and its control must tell.
        let moved = match iterate.state.stages.width() {
            0 => largest.clone(),
            _ => larger(of_state, change(&step.adjoint.points, &iterate.adjoint.points)),
        };
        history.drift = history.drift.take().map(|drift| drift + moved * &length);
        history.last_change = (history.damping == Damping::NONE).then_some(largest);
        if length > T::ratio(1, 2) {
            history.damping.lower();
        }
        history.last_step = Some((step.control, length));
    }

    /// Whether the model has values at the end of a whole step.
    pub(super) fn is_defined_after(&self, step: &Trajectory<T>) -> bool {
        self.model.terms.is_empty() || self.ray(step, None).standing(&T::one()).is_finite
    }

    pub(super) fn cost(&self) -> T {
        self.ray(&self.iterate, None).standing(&T::zero()).cost
    }

    fn ray<'r>(
        &'r self,
        step: &'r Trajectory<T>,
        barrier: Option<&'r Barrier<T>>,
    ) -> Ray<'r, 'a, 'p, T> {
        let Self { model, iterate, linearisation, penalties, .. } = self;
        Ray { model, iterate, linearisation, step, barrier, penalties: penalties.as_ref() }
    }

    /// Must be called when the problem of a step changes its kind, or the iterate has jumped.
    pub(super) fn forget_steps(&mut self) {
        self.history.line_search.forget();
        (self.history.last_step, self.history.last_change) = (None, None);
    }

    /// The length that would have suited the last step, judged by how this one differs from it
    /// (Irons and Tuck, *A version of the Aitken accelerator*). With an exact Hessian it is 1. An
    /// inexact one makes steps overshoot, which the merit shows late, or in its rounding not at all.
    fn relaxation(&self, step: &[T], is_resolved: bool) -> T {
        let Some((last, length)) = &self.history.last_step else { return T::one() };
        let parts = self.model.parts;
        if is_resolved && parts.dot(last, step) >= T::zero() {
            return T::one();
        }
        let change = difference(last, step);
        let suited = parts.dot(last, &change) / parts.dot(&change, &change) * length;
        if suited > T::zero() && suited < T::ratio(3, 4) { suited } else { T::one() }
    }

    fn note_first_step(&mut self, step: &Trajectory<T>) {
        if self.first_step.is_some() || self.model.limits.is_none() {
            return;
        }
        let control = self.model.parts.max_norm(&step.control[..self.model.layout.controls()]);
        if control.is_zero() && self.model.layout.q == 0 {
            return;
        }
        let ray = self.ray(step, None);
        let mut cost = ray.cost_slope();
        if cost.is_zero() {
            cost = ray.standing(&T::one()).cost - self.cost();
        }
        self.first_step = Some([control, cost.abs()]);
    }
}
