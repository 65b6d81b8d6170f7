//! Solves and refines in turn, until the error is small enough or stops falling.

use std::collections::BTreeSet;
use std::rc::Rc;

use rkopt_core::sorting;
use rkopt_core::vector::relative;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::Tableau;

use super::marking::Findings;
use super::partition::{Demand, Partition};
use super::{Aim, Ending, Round, Solver, chatter, data, doubts, marking, shares, states};
use crate::discrete::Model;
use crate::solution::{Check, ErrorEstimate, Flaw};
use crate::{Problem, Solution, TimeGrid};

/// The fine grid may have so many steps, or this many times those at the start.
const MOST_STEPS: usize = 1 << 17;
const MOST_GROWTH: usize = 16;
/// The refinement ends after so many rounds that have not halved the error.
const PATIENCE: usize = 5;
/// A solve may fail because its grid is too coarse. So often, all steps are then quartered. After a round has
/// succeeded that is a less likely cause, and gets one try less.
const RETRIES: usize = 2;
/// A simulation shortens only the step that has failed and those after it, and may do that so often.
const LOCAL_RETRIES: usize = 256;
/// Once the cost is accurate, so many more rounds may try to make the solution pass its check.
const MENDINGS: usize = 3;
/// From so many steps on, the errors show their true order.
const ASYMPTOTIC_STEPS: usize = 1024;
/// More switches than this get no points of their own, since each brings new step sizes.
const MOST_KNOTS: usize = 32;
/// The search of the data takes about so many numbers, at a count of times within these limits.
const SEARCHED_NUMBERS: usize = 1 << 18;
const SEARCHED_TIMES: [usize; 2] = [256, 4096];
/// The rounding of one step's share, in units of ε times the cost.
const NOISE_PER_STEP: i64 = 16;

/// The last solution, and whether it still counts.
type Latest<T> = (Rc<Solution<T>>, bool);

pub(super) struct Rounds<'a, T: Real> {
    subject: &'a Problem<'a, T>,
    solver: Solver<'a, T>,
    tableau: &'a Tableau<T>,
    aim: Aim<'a, T>,
    order: usize,
    /// The controls that have chattered.
    held: Vec<usize>,
    /// What the step calls for in which the last solve has found no state.
    failed_step: Option<[Demand<T>; 2]>,
    partition: Partition<T>,
    /// The ends, the ends of held intervals, the times of samples, and the breaks of the data.
    corners: Vec<T>,
    /// The number of sample times that are grid points.
    sample_points: usize,
    /// The times of the switches in the last round.
    knots: Vec<T>,
    has_searched_data: bool,
    latest: Option<Latest<T>>,
    best: Option<(Rc<Solution<T>>, ErrorEstimate<T>)>,
    start: TimeGrid<T>,
}

impl<'a, T: Real> Rounds<'a, T> {
    pub fn new(
        subject: &'a Problem<'a, T>,
        solver: Solver<'a, T>,
        tableau: &'a Tableau<T>,
        start: &TimeGrid<T>,
        aim: Aim<'a, T>,
    ) -> Result<Self> {
        let order =
            if aim.is_simulation { tableau.classical_order() } else { tableau.control_order()? }
                .value();
        if order == 0 {
            return Err(Error::unsupported("the scheme does not converge, since its order is 0"));
        }
        Ok(Self {
            corners: start.ends_of_holds(&subject.held_for())?,
            sample_points: 0,
            subject,
            solver,
            order,
            partition: Partition::of(start),
            knots: Vec::new(),
            has_searched_data: false,
            tableau,
            aim,
            held: Vec::new(),
            failed_step: None,
            latest: None,
            best: None,
            start: start.clone(),
        })
    }

    /// Takes a solution on the first grid.
    pub fn start_from(&mut self, solution: Solution<T>) {
        self.latest = Some((solution.into(), true));
    }

    /// `allowed` gives the error that a solution may have, in units of the cost.
    pub fn run(&mut self, allowed: &dyn Fn(&Solution<T>) -> T) -> Ending {
        let most_steps = MOST_STEPS.max(MOST_GROWTH * self.partition.steps());
        let [mut retries, mut idle, mut mendings] = [0; 3];
        let mut history = Vec::new();
        loop {
            if 2 * self.partition.steps() > most_steps {
                return Ending::TooManySteps(most_steps);
            }
            let (fine, findings) = match self.round() {
                Ok(round) => round,
                Err(error) if may_mend_on_finer_grid(&error) && self.retry(retries) => {
                    retries += 1;
                    continue;
                }
                Err(error) => return Ending::Failed(error),
            };
            let (total, allowed, size, noise) = match findings.is_of_states {
                true => (findings.total(), self.aim.accuracy.clone(), T::one(), rounding(&fine)),
                false => {
                    let gain = &fine.constrained.gain;
                    let noise = noise(&fine) + &fine.cost_rounding + gain;
                    (findings.total() + gain, allowed(&fine), fine.cost().clone().abs(), noise)
                }
            };
            let estimate = findings.estimate(&total, &size);
            if total <= allowed {
                let check = fine.check.clone().filter(|_| fine.verified() == Some(false));
                self.best = Some((fine.clone(), estimate));
                match check {
                    Some(check) if mendings < MENDINGS => self.mend(&check, &findings.grid),
                    Some(check) if check.pole.is_some() => return Ending::Failed(check.to_error()),
                    _ => return Ending::Reached,
                }
                (mendings, idle) = (mendings + 1, 0);
                continue;
            }
            if !findings.chattering.is_empty() {
                self.held.extend(&findings.chattering);
                (self.order, self.best, idle) = (self.order.min(2), None, 0);
                history.clear();
            }
            idle = if self.keep_if_better(fine, estimate) { 0 } else { idle + 1 };
            if total <= noise && idle > 0 {
                return Ending::Rounding;
            }
            if idle >= PATIENCE || !total.is_finite() {
                return Ending::Stalled;
            }
            if total < size.clone() * Flaw::<T>::slight() {
                history.push((self.partition.steps(), total.clone() / &allowed));
            }
            if is_out_of_reach(&history, most_steps) {
                return Ending::TooManySteps(most_steps);
            }
            if !findings.chattering.is_empty() {
                self.knots.clear();
                self.latest.iter_mut().for_each(|(_, counts)| *counts = false);
                continue;
            }
            self.partition.meet(&findings.demands(&allowed));
            if findings.is_of_states && idle > 0 {
                // Steps that damp what they cannot follow hide the errors of all later ones.
                (0..idle.min(2)).for_each(|_| self.partition.halve_all());
            }
            let parts = self.subject.parts();
            let own: Vec<T> =
                findings.switches.into_iter().flat_map(|switch| switch.times).collect();
            self.knots =
                if parts.count(own.len()) > MOST_KNOTS { Vec::new() } else { parts.merged(own) };
            // Of two near knots the first counts, so their order must not depend on the numbering.
            sorting::sort_by(&mut self.knots, |a, b| a.to_f64().total_cmp(&b.to_f64()));
        }
    }

    /// The solution with the least estimate.
    pub fn into_best(self) -> Option<Solution<T>> {
        drop(self.latest);
        let (solution, estimate) = self.best?;
        let mut solution = Rc::unwrap_or_clone(solution);
        solution.error = Some(estimate);
        Some(solution)
    }

    fn round(&mut self) -> Result<(Rc<Solution<T>>, Findings<T>)> {
        if !self.has_searched_data {
            self.search_data()?;
            self.has_searched_data = true;
        }
        self.meet_samples();
        let grid = self.partition.grid_with(&self.knots)?;
        let coarse = self.solve(&grid)?;
        let fine = self.solve(&grid.refined(2)?)?;

        let after_jumps = (1..=grid.steps()).filter(|&k| grid.is_after_jump(k));
        let corners: BTreeSet<usize> =
            self.corners.iter().map(|time| grid.nearest(time)).chain(after_jumps).collect();
        let fine_corners = corners.iter().map(|k| 2 * k).collect();
        let mut layers = doubts::layers(self.subject, &fine, &fine_corners)?;
        for layer in &mut layers {
            layer.step /= 2;
        }
        let model = || Model::new(self.subject, self.tableau.clone(), &grid);
        let both = [&*coarse, &*fine];
        let is_of_states = self.aim.is_simulation
            || self.subject.fit.has_samples()
                && states::is_exact_fit(&model()?, &coarse, &self.aim.accuracy)?
            || states::cost_vanishes(&model, both, &layers, &self.aim.accuracy)?;
        let mut switches = doubts::kinks(&fine);
        let (shares, chattering) = if is_of_states {
            layers.clear();
            switches.retain(|_| self.aim.is_simulation);
            (states::errors(&model()?, both)?, Vec::new())
        } else {
            switches.splice(..0, doubts::switches(self.subject.parts(), &fine, &fine_corners)?);
            (
                shares::between(self.subject, self.tableau, &coarse, &fine)?,
                chatter::controls(self.subject, both, &self.held)?,
            )
        };
        let order = self.order as i32;
        Ok((
            fine,
            Findings { is_of_states, chattering, order, grid, corners, shares, layers, switches },
        ))
    }

    /// The rows of a log get points once the grid has as many steps.
    fn meet_samples(&mut self) {
        let mut times = self.subject.fit.own_points(self.partition.steps());
        if std::mem::replace(&mut self.sample_points, times.len()) == times.len() {
            return;
        }
        times.iter().for_each(|time| self.partition.fix(time));
        // The adjoint jumps at a sample, but only a control passes that on to the state.
        if self.subject.has_control() {
            self.corners.append(&mut times);
        }
    }

    /// Refines the grid after so many earlier failures, and returns false if those are too many.
    fn retry(&mut self, earlier: usize) -> bool {
        let steps = self.partition.steps();
        match self.failed_step.take().filter(|_| self.aim.is_simulation) {
            Some(demands) if earlier < LOCAL_RETRIES => self.partition.meet(&demands),
            None if earlier + usize::from(self.best.is_some()) < RETRIES => {
                (0..2).for_each(|_| self.partition.halve_all())
            }
            _ => {}
        }
        self.partition.steps() > steps
    }

    /// Shortens the steps in which the solution on the halves of a grid has failed its check.
    fn mend(&mut self, check: &Check<T>, grid: &TimeGrid<T>) {
        let steps = self.partition.steps();
        self.partition.meet(&marking::mendings(check, grid));
        if self.partition.steps() == steps {
            self.partition.halve_all();
        }
    }

    fn solve(&mut self, grid: &TimeGrid<T>) -> Result<Rc<Solution<T>>> {
        let solution = match &self.latest {
            Some((solution, true)) if solution.given.points() == grid.points() => solution.clone(),
            latest => {
                let earlier = latest.as_ref().map(|(earlier, _)| &**earlier);
                let result = (self.solver)(Round { grid, earlier, held: &self.held });
                if let Err(Error::StageNotConverged { step, .. } | Error::BlowUp { step, .. }) =
                    &result
                {
                    self.failed_step = (*step < grid.steps())
                        .then(|| [marking::around(grid, *step), marking::onwards(grid, *step)]);
                }
                result?.into()
            }
        };
        self.latest = Some((solution.clone(), true));
        Ok(solution)
    }

    /// Puts points onto the breaks of the data, and resolves their narrow features.
    fn search_data(&mut self) -> Result<()> {
        let first = self.solve(&self.partition.grid_with(&[])?)?;
        let middle = first.steps() / 2;
        let state = first.stage_state(middle, 0)?;
        let unknowns = self.subject.parts().count(state.len());
        let intervals = (SEARCHED_NUMBERS / unknowns.next_power_of_two())
            .clamp(SEARCHED_TIMES[0], SEARCHED_TIMES[1]);
        let variables = [state, first.stage_control(middle, 0)?, first.constrained.q.clone()];
        let guesses = self.subject.controls.iter().filter_map(|control| control.guess.as_ref());
        let mut given: Vec<_> = self.aim.control.map_or(guesses.collect(), |control| vec![control]);
        given.retain(|_| self.aim.is_simulation);
        let Some(probe) = self.subject.probe(&self.start, variables, given)? else { return Ok(()) };
        let span = [&self.start.points()[0], self.start.end()];
        let features = data::search(&probe, span, intervals, &self.aim.accuracy);
        self.partition.meet(&features.demands);
        for time in features.breaks {
            self.partition.fix(&time);
            self.corners.push(time);
        }
        // A stage at the start of a step has so far had the data from before a jump.
        if self.corners.len() > 2 && first.nodes.iter().any(T::is_zero) {
            self.latest = None;
        }
        Ok(())
    }

    /// Returns whether the estimate is at most half of the best so far.
    fn keep_if_better(&mut self, solution: Rc<Solution<T>>, estimate: ErrorEstimate<T>) -> bool {
        let least = self.best.as_ref().map(|(_, best)| best.size.clone());
        let has_halved =
            least.as_ref().is_none_or(|least| estimate.size.clone() * T::int(2) <= *least);
        if least.is_none_or(|least| estimate.size < least) {
            self.best = Some((solution, estimate));
        }
        has_halved
    }
}

impl<T: Real> Findings<T> {
    fn estimate(&self, total: &T, size: &T) -> ErrorEstimate<T> {
        let of_half = |share: &T| relative(share.clone() / T::int(2), size.clone());
        ErrorEstimate {
            size: relative(total.clone(), size.clone()),
            shares: self.shares.iter().flat_map(|share| [of_half(share), of_half(share)]).collect(),
        }
    }
}

/// What the rounding of all shares may amount to.
pub(super) fn noise<T: Real>(solution: &Solution<T>) -> T {
    let terms = solution.step_costs.iter().chain([solution.cost()]);
    let size: T = terms.map(|cost| cost.clone().abs()).sum();
    size * rounding(solution)
}

fn rounding<T: Real>(solution: &Solution<T>) -> T {
    T::epsilon() * T::count(solution.steps()) * T::int(NOISE_PER_STEP)
}

/// Whether the order that the last rounds show would take too many steps. Each has its number of steps,
/// and its error over the allowed one.
fn is_out_of_reach<T: Real>(history: &[(usize, T)], most_steps: usize) -> bool {
    let [.., (earlier, before), _, (steps, excess)] = history else { return false };
    let growth = (T::count(*steps) / T::count(*earlier)).ln();
    let order = (before.clone() / excess).ln() / &growth;
    let room = (T::count(most_steps) / T::count(*steps)).ln();
    *steps >= ASYMPTOTIC_STEPS
        && growth > T::one()
        && excess < before
        && excess.clone().ln() > order * room
}

fn may_mend_on_finer_grid(error: &Error) -> bool {
    matches!(
        error,
        Error::NotConverged { .. }
            | Error::InnerSolveFailed { .. }
            | Error::Singular { .. }
            | Error::StageNotConverged { .. }
            | Error::BlowUp { .. }
            | Error::LineSearchFailed { .. }
            | Error::Infeasible { .. }
            | Error::Unbounded { .. }
    )
}
