//! Improves a schedule by local changes, each of which is judged by a simulation.
//!
//! A change is expected to gain what the gradient says, less the *surprise* by which it fell short of that when it was last
//! tried. For a quadratic cost that surprise stays the same, so most changes are tried only once.

use std::collections::HashMap;

use rkopt_core::vector::{copy, one_if_zero, relative};
use rkopt_core::{Error, Real, Result, sorting};

use super::schedule::{Choice, Schedule, Shift};
use crate::discrete::{Evaluation, Expansion, Model, Series, Trajectory, Typical};
use crate::linear::Report;
use crate::optimise::correct;
use crate::solve::{Discretisation, Options};
use crate::step::simulate_steps;

/// A change may move a pulse by up to so many intervals.
const REACH: usize = 4;
/// Missing a bound by the inverse of the first, for its size, weighs as much as the whole cost. No schedule can meet an
/// equation exactly, so it has the second, which is still above any likely multiplier.
const BOUND_PRICE: i64 = 1000;
const EQUATION_PRICE: i64 = 10;
/// Where no change helps, so many of the least harmful are followed further.
const DETOURS: usize = 8;
/// The search ends after so many simulations, at the latest.
const MOST_TRIALS: usize = 20_000;

/// One shift, or two in opposite directions.
type Change = (Shift, Option<Shift>);

/// What it costs to violate the constraints.
pub(super) struct Prices<T> {
    /// That of the rows of each group.
    pub sizes: Vec<T>,
    cost: T,
}

/// A schedule with its states, and its cost with the price of its violations.
#[derive(Clone)]
struct Trial<T> {
    schedule: Schedule<T>,
    along: Trajectory<T>,
    merit: T,
}

impl<T: Real> Prices<T> {
    /// From the relaxed solution and the size of its cost.
    pub fn of(model: &Model<T>, along: &Trajectory<T>, cost: T) -> Result<Self> {
        let along =
            Trajectory::without_adjoint(model.layout, along.state.clone(), along.control.clone());
        let rows = Evaluation::of(model, &along).rows;
        let sizes = Expansion::along(model, &along)?.row_sizes(
            model,
            &Typical::of(model, &along).variables,
            &rows,
        );
        let sizes =
            model.constraints.groups.iter().map(|group| group.size(model, &sizes)).collect();
        Ok(Self { sizes, cost: one_if_zero(cost) })
    }

    /// The merit of a trajectory, which also gets the derivatives of that by the rows as its multipliers.
    fn merit(&self, model: &Model<T>, along: &mut Trajectory<T>) -> T {
        let values = Evaluation::of(model, along);
        let limits = &model.constraints.limits;
        let mut merit = values.cost();
        let mut multipliers = model.constraints.zeros();
        for (group, size) in model.constraints.groups.iter().zip(&self.sizes) {
            let span = if group.nodes.start == 0 { model.time.grid.duration() } else { T::one() };
            let size = one_if_zero(size.clone());
            let excess =
                |(node, row): (usize, usize)| limits.excess(node, row, &values.rows.at(node)[row]);
            let worst = model.worst_of(group, &values.rows).map(|(place, _)| place);
            for place @ (node, row) in group.places() {
                if relative(excess(place).abs(), size.clone()) <= T::epsilon().sqrt() {
                    continue;
                }
                // Both the mean and the peak count, since a brief violation is one too.
                let peak = T::int((Some(place) == worst).into()) / model.time.weight(node);
                let price =
                    T::int(if limits.is_fixed(node, row) { EQUATION_PRICE } else { BOUND_PRICE });
                let force = (peak + span.clone().recip()) * price * &self.cost / &size
                    * excess(place).signum();
                merit += excess(place) * &force * model.time.weight(node);
                multipliers.at_mut(node)[row] = force;
            }
        }
        along.multipliers = Some(multipliers);
        merit
    }
}

pub(super) fn improve<T: Real>(
    discrete: &mut Discretisation<T>,
    schedule: Schedule<T>,
    prices: &Prices<T>,
    options: &mut Options<T>,
) -> Result<Schedule<T>> {
    let mut along = discrete.run(schedule.decisions.clone())?;
    let first = Trial { merit: prices.merit(&discrete.model, &mut along), along, schedule };
    let mut search =
        Search { discrete, prices, report: options, surprises: HashMap::new(), trials: 0 };
    let mut best = search.descend(first, None)?;
    // The surprises are those of other schedules, which matters most at a bound.
    search.surprises.clear();
    best = search.descend(best, None)?;
    while let Some(better) = search.detour(&best)? {
        best = search.descend(better, None)?;
    }
    Ok(best.schedule)
}

struct Search<'a, 'p, T: Real> {
    discrete: &'a mut Discretisation<'p, T>,
    prices: &'a Prices<T>,
    report: Report<'a, T>,
    surprises: HashMap<Change, T>,
    trials: usize,
}

/// A change with the derivative of the merit along it, and the rise of the merit that is expected.
struct Candidate<T> {
    change: Change,
    slope: T,
    expected: T,
}

impl<T: Real> Search<'_, '_, T> {
    /// Takes changes while any helps. They leave the choices of the `kept` one alone.
    fn descend(&mut self, mut best: Trial<T>, kept: Option<Change>) -> Result<Trial<T>> {
        let choices =
            |(first, second): Change| second.into_iter().chain([first]).map(|shift| shift.choice);
        let is_open = |own: &Candidate<T>| {
            kept.is_none_or(|kept| {
                !choices(own.change).any(|choice| choices(kept).any(|other| other == choice))
            })
        };
        'improved: loop {
            let needed = -best.noise();
            for candidate in self
                .candidates(&best)?
                .into_iter()
                .filter(is_open)
                .take_while(|own| own.expected < needed)
            {
                if let Some(better) =
                    self.attempt(&best, &candidate)?.filter(|trial| trial.beats(&best))
                {
                    best = better;
                    continue 'improved;
                }
            }
            return Ok(best);
        }
    }

    /// A better schedule that lies beyond a worse one.
    fn detour(&mut self, best: &Trial<T>) -> Result<Option<Trial<T>>> {
        let mut tried = self.candidates(best)?;
        tried.retain(|own| self.surprises.contains_key(&own.change));
        for candidate in tried.iter().take(DETOURS) {
            let Some(worse) = self.attempt(best, candidate)? else { continue };
            let beyond = self.descend(worse, Some(candidate.change))?;
            if beyond.beats(best) {
                return Ok(Some(beyond));
            }
        }
        Ok(None)
    }

    /// The most promising first.
    fn candidates(&mut self, from: &Trial<T>) -> Result<Vec<Candidate<T>>> {
        let gradient = from.gradient(self.discrete)?;
        let candidate = |(change, slope): (Change, T)| {
            let expected = self
                .surprises
                .get(&change)
                .map_or(slope.clone(), |surprise| slope.clone() + surprise);
            Candidate { change, slope, expected }
        };
        let mut all: Vec<_> =
            from.changes(&self.discrete.model, &gradient).into_iter().map(candidate).collect();
        sorting::sort_by(&mut all, |a, b| a.expected.to_f64().total_cmp(&b.expected.to_f64()));
        all.truncate(MOST_TRIALS.saturating_sub(self.trials));
        Ok(all)
    }

    fn attempt(
        &mut self,
        from: &Trial<T>,
        Candidate { change, slope, .. }: &Candidate<T>,
    ) -> Result<Option<Trial<T>>> {
        self.trials += 1;
        self.report.report(self.trials, &T::zero())?;
        let trial = from.changed(self.discrete, *change, self.prices)?;
        let rise = trial.as_ref().map_or_else(T::zero, |trial| trial.merit.clone() - &from.merit);
        self.surprises.insert(*change, rise - slope);
        Ok(trial)
    }
}

impl<T: Real> Trial<T> {
    fn noise(&self) -> T {
        self.merit.clone().abs() * T::epsilon().sqrt()
    }

    fn beats(&self, other: &Self) -> bool {
        self.merit.clone() + other.noise() < other.merit
    }

    fn gradient(&self, discrete: &mut Discretisation<T>) -> Result<Series<T>> {
        let model = &discrete.model;
        let sweeps = &mut Discretisation::solver(model, &mut discrete.solver)?.plain;
        let (_, gradient) = correct(model, sweeps, &mut self.along.clone(), true)?;
        Ok(Series::from_decisions(model.layout, gradient))
    }

    /// All that are possible, each with the derivative of the merit along it.
    fn changes(&self, model: &Model<T>, gradient: &Series<T>) -> Vec<(Change, T)> {
        let choices = &self.schedule.choices;
        let slope = |shift: Shift| {
            let Choice { entry, slots, .. } = &choices[shift.choice];
            let terms = slots
                .clone()
                .map(|slot| gradient.at(slot)[*entry].clone() * model.time.weight(slot));
            Some((shift, terms.sum::<T>() * self.schedule.change(shift)?))
        };
        let [ups, downs] = [true, false].map(|is_up| {
            (0..choices.len())
                .filter_map(|choice| slope(Shift { choice, is_up }))
                .collect::<Vec<_>>()
        });
        let are_near = |first: usize, second: usize| match [&choices[first], &choices[second]] {
            [own, other] if own.entry == other.entry => {
                (1..=REACH).contains(&first.abs_diff(second))
            }
            [own, other] => own.slots == other.slots,
        };
        let mut all: Vec<_> = ups
            .iter()
            .chain(&downs)
            .map(|(shift, slope)| ((*shift, None), slope.clone()))
            .collect();
        for (up, first) in &ups {
            let partners = downs.iter().filter(|(down, _)| are_near(up.choice, down.choice));
            all.extend(partners.map(|(down, second)| ((*up, Some(*down)), first.clone() + second)));
        }
        all
    }

    /// `None` if the state does not survive the change.
    fn changed(
        &self,
        discrete: &mut Discretisation<T>,
        (first, second): Change,
        prices: &Prices<T>,
    ) -> Result<Option<Self>> {
        let model = &discrete.model;
        let mut schedule = self.schedule.clone();
        let mut k = model.layout.steps;
        for shift in second.into_iter().chain([first]) {
            schedule.shift(shift);
            k = k.min(schedule.choices[shift.choice].slots.start / model.layout.stages);
        }
        let stepper = &mut Discretisation::solver(model, &mut discrete.solver)?.plain.stepper;
        let (steps, start) = (k..model.layout.steps, self.along.state.points.at(k));
        let later = match simulate_steps(
            model,
            stepper,
            &schedule.decisions,
            &T::epsilon().cbrt().powi(2),
            steps,
            start,
        ) {
            Err(Error::StageNotConverged { .. } | Error::BlowUp { .. }) => return Ok(None),
            later => later?,
        };
        let mut along = self.along.clone();
        along.state.take_over(&later);
        copy(&mut along.control, &schedule.decisions);
        Ok(Some(Self { merit: prices.merit(model, &mut along), along, schedule }))
    }
}
