//! The first iterates that the outer methods try.

use std::collections::VecDeque;

use rkopt_core::vector::{add_scaled, copy};
use rkopt_core::{Real, Result, require};

use super::kinks::TRIAL_ITERATIONS;
use super::{Attempt, Discretisation, Options, memory, resume, shifted};
use crate::discrete::{Curvature, Evaluation, Model, Series, Trajectory};
use crate::optimise::{Guess, Start, at_stages, simulated};
use crate::step::Stepper;
use crate::{Method, Signal, Solution, TimeGrid};

/// A fine grid starts from the solution on every so many of its points, if that leaves enough.
const COARSENING: usize = 6;
const COARSEST_STEPS: usize = 12;
/// With bounds the guess helps only if it has nearly the right active set.
const COARSEST_BOUNDED_STEPS: usize = 48;
const COARSE_ITERATIONS: usize = 48;
/// Gauss and Newton converge only linearly, so the full Hessian takes over at the inverse of this residual.
const ROUGH_FIT: i64 = 1000;

/// Where a first guess comes from.
#[derive(Clone)]
enum Source<T> {
    Known(Guess<T>, Start),
    CoarserGrid,
    /// The solution whose controls are constant in each step, and so cannot exploit the scheme's error.
    HeldControls,
    /// A rough solution of a fit, by steps that always lead downhill.
    GaussNewton,
}

/// The sources that are left, the next one first.
#[derive(Clone)]
pub(super) struct Starts<T> {
    sources: VecDeque<Source<T>>,
    /// For the interior point method, once those have failed. A guess with a symmetry can hold it at a
    /// saddle, and any guess can hide the way to feasibility.
    restarts: Vec<Source<T>>,
    pub decisions: Series<T>,
}

impl<T: Real> Starts<T> {
    pub fn add_restarts(&mut self, attempt: Attempt) {
        let suits = |source: &Source<T>| match attempt {
            Attempt::OnBasis(_) => matches!(source, Source::Known(_, Start::SeekingFeasibility)),
            _ => attempt == Attempt::Interior,
        };
        self.sources.extend(self.restarts.drain(..).filter(suits));
    }

    /// Whether it is a fit without an earlier solution to start from.
    pub fn is_fresh_fit(&self) -> bool {
        matches!(self.sources.front(), Some(Source::GaussNewton))
    }

    pub fn again(&mut self, guess: Guess<T>, start: Start) {
        self.sources.push_front(Source::Known(guess, start));
    }

    pub fn next(&mut self, discrete: &Discretisation<T>) -> Option<(Guess<T>, Start)> {
        std::iter::from_fn(|| self.sources.pop_front()).find_map(|source| match source {
            Source::Known(guess, start) => Some((guess, start)),
            Source::CoarserGrid => Some((discrete.coarse_guess()?, Start::Plain)),
            Source::GaussNewton => discrete.gauss_newton_guess(&self.decisions),
            Source::HeldControls => Some((discrete.held_guess()?, Start::Near)),
        })
    }
}

impl<T: Real> Discretisation<'_, T> {
    /// Has the next solve start from a solution on another grid, if it gains from that.
    pub(super) fn start_from(&mut self, earlier: &Solution<T>, options: &Options<T>) {
        if !self.model.is_linear_quadratic() && !earlier.misleads() {
            self.earlier_widths.clone_from(&earlier.widths);
            let has_states = memory::storage(&self.model, options).checkpoints.is_none();
            self.guess = interpolated(&self.model, earlier, has_states);
        }
    }

    pub(super) fn starts(&mut self, options: &mut Options<T>) -> Result<Starts<T>> {
        let model = &self.model;
        let has_states = model.storage.checkpoints.is_none();
        let Guess { control: mut decisions, states: stated, .. } = stated(model, options)?;
        let mut saved = resume::take_guess(model, options);
        let given = match saved.take_if(|saved| saved.states.is_none()) {
            Some(saved) => Some(saved.control.into_vec()),
            None => options.first_control(model)?,
        };
        // A coarser grid would have the targets of the problem, not those that have replaced them.
        let may_coarsen = given.is_none()
            && options.control_signal.is_none()
            && !self.is_retargeted
            && !model.is_constrained()
            && model.samples.is_none()
            && model.problem.phases.is_empty()
            && !model.terms.is_empty();
        copy(&mut decisions, &given.unwrap_or_default());
        model.admit(&mut decisions);
        let guess =
            |states, adjoints| Guess { control: decisions.clone(), states, adjoints, whole: None };

        let near = saved.into_iter().chain(self.guess.take());
        let mut sources: VecDeque<_> = near.map(|near| Source::Known(near, Start::Near)).collect();
        if let Some(start) = options.start.as_ref().filter(|_| has_states && sources.is_empty()) {
            let stepper = &mut Self::solver(model, &mut self.solver)?.plain.stepper;
            let whole = shifted::trajectory(model, stepper, start)?.map(Box::new);
            sources.extend(
                whole
                    .is_some()
                    .then(|| Source::Known(Guess { whole, ..guess(None, None) }, Start::Shifted)),
            );
        }
        let earlier = options.warm_start.filter(|_| options.first_control.is_none() && has_states);
        let [states, adjoints] = [Solution::state, Solution::adjoint]
            .map(|value| at_points(model, |k| value(earlier?, k).ok()));
        sources.extend(match (&options.first_states, states) {
            (Some(states), _) => {
                Some(Source::Known(guess(Some(sampled(model, states)?), adjoints), Start::Plain))
            }
            (None, Some(states)) => Some(Source::Known(guess(Some(states), adjoints), Start::Near)),
            (None, None) => may_coarsen.then_some(Source::CoarserGrid),
        });

        let is_fit = model.samples.is_some()
            && model.terms.has_slope
            && model.curvature() == Curvature::Full;
        sources.extend(
            (is_fit && !self.is_retargeted && options.first_states.is_none())
                .then_some(Source::GaussNewton),
        );

        let from_stated = |start| Source::Known(guess(stated.clone(), None), start);
        let simulation =
            (model.terms.has_slope && has_states).then(|| from_stated(Start::Simulated));
        let is_guided =
            model.problem.states.iter().any(|state| state.guess.is_some() || state.last.is_some());
        let line = Some(from_stated(Start::Plain));
        let may_drift = !is_guided && simulation.is_some() && model.problem.is_described();
        let drifts = may_drift && {
            let stepper = &mut Self::solver(model, &mut self.solver)?.plain.stepper;
            drifts_off(model, stepper, guess(stated.clone(), None))
        };
        sources.extend(
            if is_guided || drifts { [line, simulation] } else { [simulation, line] }
                .into_iter()
                .flatten(),
        );

        let mut restarts = Vec::new();
        // Without terms the problem is convex, and any start does as well as another.
        if !model.terms.is_empty() {
            let may_chatter = model.layout.stages > 1 && model.holds.is_held.contains(&false);
            restarts.extend((may_chatter && !self.is_retargeted).then_some(Source::HeldControls));
            restarts.extend(
                [Start::Disturbed(1), Start::SeekingFeasibility, Start::Disturbed(8)]
                    .map(from_stated),
            );
        }
        Ok(Starts { sources, restarts, decisions })
    }

    /// The solution on a coarser grid. It is only a guess, so a failure there is none here.
    fn coarse_guess(&self) -> Option<Guess<T>> {
        let model = &self.model;
        let steps = model.layout.steps;
        let coarsest = if model.limits.is_some() { COARSEST_BOUNDED_STEPS } else { COARSEST_STEPS };
        let coarse = Some(steps / COARSENING).filter(|&coarse| coarse >= coarsest)?;
        let points = model.time.grid.points();
        let grid = match model.time.grid.sizes() {
            [_] if points[0].is_zero() => TimeGrid::uniform(points[steps].clone(), coarse),
            _ => TimeGrid::new((0..=coarse).map(|k| points[k * steps / coarse].clone()).collect()),
        };
        let options = Options::new()
            .max_iterations(COARSE_ITERATIONS)
            .keep(0..coarse)
            .tolerance(T::epsilon().sqrt());
        self.guess_from(self.on(&grid.ok()?).ok()?, options)
    }

    fn held_guess(&self) -> Option<Guess<T>> {
        let mut held = self.on(&self.model.time.grid).ok()?;
        held.model.hold_each_step((0..self.model.layout.m).collect()).ok()?;
        self.guess_from(held, Options::new().tolerance(T::epsilon().sqrt()))
    }

    fn gauss_newton_guess(&self, decisions: &Series<T>) -> Option<(Guess<T>, Start)> {
        let Model { layout, problem, time, .. } = &self.model;
        let rough = self.on(&time.grid).ok()?;
        rough.model.take_curvature(Curvature::Damped);
        let mut options =
            Options::new().max_iterations(TRIAL_ITERATIONS).tolerance(T::ratio(1, ROUGH_FIT));
        options.first_control = Some(decisions[..layout.controls()].to_vec());
        options.first_parameters =
            Some(decisions.tail()[..layout.q - problem.free_states.len()].to_vec());
        // Newton's method would take the adjoint of a guess for exact, and that of a fit jumps between its grid points.
        let is_newton = rough.plan(&options).attempts == [Attempt::Newton];
        Some((
            self.guess_from(rough, options)?,
            if is_newton { Start::Simulated } else { Start::Near },
        ))
    }

    /// The rough solution of a simpler version of the problem.
    fn guess_from(&self, mut simpler: Self, mut options: Options<T>) -> Option<Guess<T>> {
        let model = &self.model;
        simpler.model.terms.smooth(model.terms.widths());
        options.memory = model.storage.limit;
        let solution = simpler.follow_plan(&mut options.verify(false)).ok()?;
        interpolated(model, &solution, model.storage.checkpoints.is_none())
    }
}

/// What the problem states, with the options' own guesses of the control in time and of the parameters.
pub(super) fn stated<T: Real>(model: &Model<T>, options: &Options<T>) -> Result<Guess<T>> {
    /// A time moves so many roundings into its step.
    const INWARDS: i64 = 64;
    let Model { layout, time, terms, problem, .. } = model;
    if let Some(parameters) = &options.first_parameters {
        require::vector(
            "the guess of the parameters",
            parameters,
            layout.q - problem.free_states.len(),
        )?;
    }
    let mut guess = Guess::stated(model, options.first_parameters.as_deref().unwrap_or_default());
    if let Some(earlier) = options.warm_start {
        require::vector("the parameters of the warm start", &earlier.constrained.q, layout.q)?;
        copy(guess.control.tail_mut(), &earlier.constrained.q);
    }
    let Some(signal) = &options.control_signal else { return Ok(guess) };
    let inside = |(slot, stage_time): (usize, &T)| {
        let time_there = terms.clock.time(stage_time, guess.control.tail());
        let shift = time_there.clone().abs() * T::epsilon() * T::int(INWARDS);
        let is_late = time.tableau.c()[slot % layout.stages] > T::ratio(1, 2);
        if is_late { time_there - shift } else { time_there + shift }
    };
    let times: Vec<T> = time.times.iter().enumerate().map(inside).collect();
    let samples = model.parts.agree(signal.sample("the given control", layout.m, &times))?;
    (0..layout.slots()).for_each(|slot| copy(guess.control.at_mut(slot), samples.at(slot)));
    Ok(guess)
}

pub(super) fn sampled<T: Real>(model: &Model<T>, states: &Signal<T>) -> Result<Series<T>> {
    let samples = states.sample("the guess of the state", model.layout.n, model.time.grid.points());
    let samples = model.parts.agree(samples)?;
    let entries = (0..=model.layout.steps).flat_map(|k| samples.at(k).iter().cloned());
    Ok(Series::from_points(model.layout, entries.collect()))
}

/// States or adjoints at all grid points, if there are such.
fn at_points<T: Real>(
    model: &Model<T>,
    value: impl Fn(usize) -> Option<Vec<T>>,
) -> Option<Series<T>> {
    let mut entries = Vec::new();
    for k in 0..=model.layout.steps {
        let mut value = value(k)?;
        model.parts.agree(require::vector("", &value, model.layout.n)).ok()?;
        entries.append(&mut value);
    }
    Some(Series::from_points(model.layout, entries))
}

/// A solution whose given grid has the same span.
pub(super) fn interpolated<T: Real>(
    model: &Model<T>,
    solution: &Solution<T>,
    with_states: bool,
) -> Option<Guess<T>> {
    let Model { layout, time, .. } = model;
    let q = &solution.constrained.q;
    let on_grid = |value: fn(&Solution<T>, usize) -> Result<Vec<T>>, width: usize| {
        let known =
            (0..=solution.steps()).map(|k| value(solution, k).ok()).collect::<Option<Vec<_>>>()?;
        let mut series = Series::at_points(*layout, width);
        for (k, point) in time.grid.points().iter().enumerate() {
            let (first, weights) = match time.grid.is_after_jump(k) {
                true => (solution.given.counterpart(&time.grid, k), vec![T::one()]),
                false => solution.interpolation(point),
            };
            for (weight, value) in weights.iter().zip(&known[first..]) {
                add_scaled(series.at_mut(k), weight, value);
            }
        }
        Some(series)
    };
    // The nearest stage keeps a switch sharp.
    let nearest = |time: &T| {
        let (k, i) = solution.nearest_stage(time);
        solution.stage_control(k, i).ok()
    };
    let controls = match solution.method() {
        Method::InteriorPoint => {
            time.times.iter().map(nearest).collect::<Option<Vec<_>>>()?.concat()
        }
        _ => at_stages(model, &on_grid(Solution::control, layout.m)?).into_vec(),
    };
    let [states, adjoints] = [Solution::state, Solution::adjoint]
        .map(|value| with_states.then(|| on_grid(value, layout.n))?);
    Some(Guess {
        control: Series::from_decisions(*layout, [&controls[..], q].concat()),
        states,
        adjoints,
        whole: None,
    })
}

/// Whether the state leaves a cheap start for a far dearer path, as an inverted pendulum does. A minimum near that path is a poor one.
fn drifts_off<'p, T: Real>(
    model: &Model<'p, T>,
    stepper: &mut Stepper<'p, T>,
    held: Guess<T>,
) -> bool {
    const FAR_DEARER: i64 = 100;
    let cost = |along: &Trajectory<T>| Evaluation::of(model, along).cost();
    let held = held.into_trajectory(model, false);
    let limit = cost(&held).abs() * T::int(FAR_DEARER);
    simulated(model, stepper, held.control).is_ok_and(|along| cost(&along) > limit)
}
