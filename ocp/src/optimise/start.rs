//! The first iterate of either outer method.

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::{
    add_combination, add_scaled, clear, copy, one_if_zero, scale, subtract, zeros,
};
use rkopt_core::{Error, Real, Result, Transpose};

use crate::discrete::{Model, Path, Series, Trajectory};
use crate::problem::Quantity;
use crate::step::{Pencil, Stepper, simulate};
use crate::{TimeGrid, Unknown};

/// A simulated state that grows by more than this is a worse start than one that is held.
const RUNAWAY: i64 = 1000;
const SHORTENINGS: usize = 3;

/// What an attempt makes of its guess. Newton's method seeks no feasible point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Plain,
    /// The guess is near the solution.
    Near,
    /// It is the rest of an earlier plan, with its multipliers.
    Shifted,
    /// Its states give way to those that its decisions bring about.
    Simulated,
    /// It is moved by so many eighths of each size.
    Disturbed(usize),
    /// The violation is lowered first, without regard to the cost.
    SeekingFeasibility,
}

/// The state that some decisions bring about. It fails if that runs away.
pub(crate) fn simulated<'p, T: Real>(
    model: &Model<'p, T>,
    stepper: &mut Stepper<'p, T>,
    mut decisions: Series<T>,
) -> Result<Trajectory<T>> {
    let tolerance = T::epsilon().sqrt().sqrt();
    let mut result = simulate(model, stepper, &decisions, &tolerance);
    // A free duration can end the horizon well before the state fails.
    for _ in 0..SHORTENINGS {
        let Err(Error::StageNotConverged { step, .. } | Error::BlowUp { step, .. }) = result else {
            break;
        };
        let before = &model.time.grid.points()[(3 * step / 4).max(1)];
        if !model.terms.clock.cut_at(before, decisions.tail_mut()) {
            break;
        }
        model.admit(&mut decisions);
        result = simulate(model, stepper, &decisions, &tolerance);
    }
    let state = result?;
    let size_at = |k: usize| model.parts.max_norm(state.points.at(k));
    // A state that starts from nothing shows its scale early on.
    let scale = (0..=model.layout.steps.div_ceil(4)).map(size_at).fold(T::zero(), T::max);
    let limit = scale * T::int(RUNAWAY);
    match (0..=model.layout.steps).find(|&k| !limit.is_zero() && size_at(k) > limit) {
        Some(k) => Err(Error::BlowUp {
            step: k - 1,
            time: show(&model.time.grid.points()[k]),
            size: show_rounded(&size_at(k)),
        }),
        None => Ok(Trajectory::without_adjoint(model.layout, state, decisions)),
    }
}

/// What is known of the solution.
#[derive(Clone)]
pub(crate) struct Guess<T> {
    /// With the parameters as its tail.
    pub control: Series<T>,
    /// At the grid points. Without them the initial value is held.
    pub states: Option<Series<T>>,
    pub adjoints: Option<Series<T>>,
    /// If it is known in full, this takes the place of all else.
    pub whole: Option<Box<Trajectory<T>>>,
}

impl<T: Real> Guess<T> {
    /// What the problem itself states, but for the leading `parameters`. A small model's unknown that has
    /// no guess runs straight from its initial to its last value, and is otherwise 0.
    pub fn stated(model: &Model<T>, parameters: &[T]) -> Self {
        let Model { problem, layout, time, .. } = model;
        let mut control = Series::decisions(*layout);
        copy(control.tail_mut(), &model.parameters.guess);
        copy(control.tail_mut(), parameters);
        model.limits.iter().for_each(|limits| limits.clip(layout.end(), control.tail_mut()));
        let q = control.tail().to_vec();
        copy(&mut control, &Self::of_unknowns(model, &problem.controls, &time.times, &q));
        for Quantity { entries, guess, .. } in &problem.quantities[1] {
            let Some(guess) = guess else { continue };
            for (slot, time) in time.times.iter().enumerate() {
                let values = guess.at(&model.terms.clock.time(time, &q));
                let own = control.at_mut(slot)[entries.clone()].iter_mut();
                own.zip(values.iter().cycle()).for_each(|(entry, value)| entry.assign(value));
            }
        }
        let states = problem.is_described().then(|| {
            Series::from_points(
                *layout,
                Self::of_unknowns(model, &problem.states, time.grid.points(), &q),
            )
        });
        Self { control, states, adjoints: None, whole: None }
    }

    /// The guesses of some unknowns at one time after the other.
    pub fn of_unknowns(model: &Model<T>, unknowns: &[Unknown<T>], times: &[T], q: &[T]) -> Vec<T> {
        let clock = &model.terms.clock;
        let guess_at = |unknown: &Unknown<T>, time: &T| {
            let own =
                unknown.guess.as_ref().and_then(|guess| guess.number_at(&clock.time(time, q)));
            own.unwrap_or_else(|| match (&unknown.initial, &unknown.last) {
                (Some(first), Some(last)) => (last.clone() - first) * clock.fraction(time) + first,
                (first, last) => first.clone().or(last.clone()).unwrap_or_else(T::zero),
            })
        };
        times
            .iter()
            .flat_map(|time| unknowns.iter().map(|unknown| guess_at(unknown, time)))
            .collect()
    }

    /// Takes the free initial values from a state.
    pub fn start_at(model: &Model<T>, state: &[T], decisions: &mut Series<T>) {
        let values = decisions.tail_mut().iter_mut().rev();
        for (value, &free) in values.zip(model.problem.free_states.iter().rev()) {
            value.assign(&state[free]);
        }
    }

    /// The same with controls that have lost any symmetry between their signs.
    pub fn displaced(mut self, model: &Model<T>) -> Self {
        let controls = &mut self.control[..model.layout.controls()];
        let shift = one_if_zero(model.parts.max_norm(controls)) / T::int(8);
        controls.iter_mut().for_each(|value| *value += &shift);
        self
    }

    pub fn of_trajectory(trajectory: Trajectory<T>) -> Self {
        Self {
            control: trajectory.control,
            states: Some(trajectory.state.points),
            adjoints: None,
            whole: None,
        }
    }

    /// The trajectory that is a cubic between each two grid points if it `is_smooth`, and otherwise straight.
    /// Its decisions are held, and within their bounds.
    pub fn into_trajectory(mut self, model: &Model<T>, is_smooth: bool) -> Trajectory<T> {
        if let Some(whole) = self.whole {
            return *whole;
        }
        let layout = model.layout;
        if let Some(states) = &self.states {
            Self::start_at(model, states.at(0), &mut self.control);
        }
        model.admit(&mut self.control);
        if model.storage.checkpoints.is_some() {
            return Trajectory::of_control(layout, self.control);
        }
        let first = model.first_state(self.control.tail());
        let mut states = self.states.unwrap_or_else(|| {
            Series::from_points(layout, vec![first.clone(); layout.steps + 1].concat())
        });
        copy(states.at_mut(0), &first);
        let state = path_through(model, states, Transpose::No, None, is_smooth);
        let mut trajectory = Trajectory::without_adjoint(layout, state, self.control);
        if let Some(adjoints) = self.adjoints {
            trajectory.adjoint = path_through(model, adjoints, Transpose::Yes, None, is_smooth);
        }
        trajectory
    }
}

/// The path through these values, and the drive that brings it about. It has the `wanted` stages if the scheme allows.
pub(crate) fn path_through<T: Real>(
    model: &Model<T>,
    points: Series<T>,
    side: Transpose,
    wanted: Option<&Series<T>>,
    is_smooth: bool,
) -> Path<T> {
    let layout = model.layout;
    let tableau = if side == Transpose::No { &model.time.tableau } else { &model.time.adjoint };
    let pencil = Pencil::Plain(model.operator);
    let direction = if side == Transpose::No { T::one() } else { -T::one() };
    let mut stages = Series::at_stages(layout, layout.n);
    let mut drive = stages.clone();
    let mut cubic = Cubic::new(layout.n);
    let wanted = wanted.and_then(|wanted| Some((wanted, tableau.inverse()?)));
    let mut increments = zeros(layout.stages * layout.n);
    let mut work = zeros(layout.n);
    for k in 0..layout.steps {
        // τ times the slope of each stage, corrected so that the scheme arrives at the next point.
        cubic.fit(&model.time.grid, &points, k, is_smooth);
        copy(&mut work, &cubic.change);
        for (i, (increment, b)) in increments.chunks_mut(layout.n).zip(tableau.b()).enumerate() {
            match wanted.as_ref().filter(|_| !model.time.grid.is_instant(k)) {
                Some((wanted, inverse)) => {
                    clear(increment);
                    add_combination(increment, inverse.row(i).iter(), wanted.step(k));
                    add_scaled(increment, &-inverse.row(i).sum(), points.at(k));
                }
                None => cubic.slope(&tableau.c()[i], increment),
            }
            add_scaled(&mut work, &-b.clone(), increment);
        }
        for increment in increments.chunks_mut(layout.n) {
            add_scaled(increment, &tableau.b().sum().recip(), &work);
        }
        for (i, (slot, increment)) in
            layout.slots_of(k).zip(increments.chunks(layout.n)).enumerate()
        {
            let stage = stages.at_mut(slot);
            copy(stage, points.at(k));
            add_combination(stage, model.time.forwards(side, k).row(i).iter(), &increments);
            pencil.stiffness(side, stage, drive.at_mut(slot));
            model.operator.mass(increment, &mut work);
            add_scaled(drive.at_mut(slot), &(direction.clone() / model.time.grid.tau(k)), &work);
        }
    }
    Path { points, stages, drive }
}

/// The values at the stages of the cubics through values at the grid points.
pub(crate) fn at_stages<T: Real>(model: &Model<T>, points: &Series<T>) -> Series<T> {
    let layout = model.layout;
    let mut stages = Series::at_stages(layout, points.at(0).len());
    let mut cubic = Cubic::new(points.at(0).len());
    for k in 0..layout.steps {
        cubic.fit(&model.time.grid, points, k, true);
        for (slot, c) in layout.slots_of(k).zip(model.time.tableau.c()) {
            copy(stages.at_mut(slot), points.at(k));
            cubic.add_value(c, stages.at_mut(slot));
        }
    }
    stages
}

/// `θ change + θ (θ − 1) (bend + θ twist)`: how values change over the part θ of a step.
struct Cubic<T> {
    change: Vec<T>,
    bend: Vec<T>,
    twist: Vec<T>,
}

impl<T: Real> Cubic<T> {
    fn new(length: usize) -> Self {
        Self { change: zeros(length), bend: zeros(length), twist: zeros(length) }
    }

    /// Passes through the four points nearest to step k. With fewer it is a line.
    fn fit(&mut self, grid: &TimeGrid<T>, points: &Series<T>, k: usize, is_smooth: bool) {
        copy(&mut self.change, points.at(k + 1));
        subtract(&mut self.change, points.at(k));
        let others = match k {
            _ if grid.steps() < 3 || !is_smooth || !grid.joints().is_empty() => return,
            0 => [2, 3],
            _ if k + 1 == grid.steps() => [k - 2, k - 1],
            _ => [k - 1, k + 2],
        };
        let [first, second] =
            others.map(|j| (grid.points()[j].clone() - &grid.points()[k]) / grid.tau(k));
        // `bend + θ twist` at the two other points.
        for (out, j, theta) in
            [(&mut self.bend, others[0], &first), (&mut self.twist, others[1], &second)]
        {
            copy(out, points.at(j));
            subtract(out, points.at(k));
            add_scaled(out, &-theta.clone(), &self.change);
            scale(out, &((theta.clone() - T::one()) * theta).recip());
        }
        subtract(&mut self.twist, &self.bend);
        scale(&mut self.twist, &(second - &first).recip());
        add_scaled(&mut self.bend, &-first, &self.twist);
    }

    fn add_value(&self, theta: &T, out: &mut [T]) {
        let bubble = (theta.clone() - T::one()) * theta;
        add_scaled(out, theta, &self.change);
        add_scaled(out, &bubble, &self.bend);
        add_scaled(out, &(bubble * theta), &self.twist);
    }

    fn slope(&self, theta: &T, out: &mut [T]) {
        copy(out, &self.change);
        add_scaled(out, &(T::int(2) * theta - T::one()), &self.bend);
        add_scaled(out, &((T::int(3) * theta - T::int(2)) * theta), &self.twist);
    }
}
