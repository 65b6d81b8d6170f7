//! Solves and refines in turn, until the error is small enough or stops falling.

use std::collections::BTreeSet;
use std::rc::Rc;

use rkopt_core::require::show_rounded;
use rkopt_core::sorting;
use rkopt_core::vector::relative;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::Tableau;

use super::marking::Findings;
use super::partition::Partition;
use super::{Solver, data, doubts, shares};
use crate::solution::ErrorEstimate;
use crate::{Problem, Solution, TimeGrid};

/// The fine grid may have so many steps, or this many times those at the start.
const MOST_STEPS: usize = 1 << 17;
const MOST_GROWTH: usize = 16;
/// The refinement ends after so many rounds that have not halved the error.
const PATIENCE: usize = 5;
/// A solve may fail because its grid is too coarse. So often, all steps are then quartered.
const RETRIES: usize = 2;
/// More switches than this get no points of their own, since each brings new step sizes.
const MOST_KNOTS: usize = 32;
/// The search of the data takes about so many numbers, at a count of times within these limits.
const SEARCHED_NUMBERS: usize = 1 << 18;
const SEARCHED_TIMES: [usize; 2] = [256, 4096];
/// The rounding of one step's share, in units of ε times the cost.
const NOISE_PER_STEP: i64 = 16;

pub(super) enum Ending {
    Reached,
    Rounding,
    Stalled,
    TooManySteps(usize),
    Failed(Error),
}

pub(super) struct Rounds<'a, T: Real> {
    subject: &'a Problem<'a, T>,
    solver: Solver<'a, T>,
    order: usize,
    partition: Partition<T>,
    /// The ends, the ends of held intervals, and the breaks of the data.
    corners: Vec<T>,
    /// The times of the switches in the last round.
    knots: Vec<T>,
    /// Smaller features of the data are passed over. It is `None` once they have been searched.
    data_accuracy: Option<T>,
    /// The last solution, with its grid before a free end time stretched it.
    latest: Option<(Rc<Solution<T>>, TimeGrid<T>)>,
    best: Option<(Rc<Solution<T>>, ErrorEstimate<T>)>,
    start: TimeGrid<T>,
}

impl<'a, T: Real> Rounds<'a, T> {
    pub fn new(
        subject: &'a Problem<'a, T>,
        solver: Solver<'a, T>,
        tableau: &Tableau<T>,
        start: &TimeGrid<T>,
        data_accuracy: T,
    ) -> Result<Self> {
        let order = tableau.control_order()?.value();
        if order == 0 {
            return Err(Error::unsupported("the scheme does not converge, since its order is 0"));
        }
        Ok(Self {
            corners: start.ends_of_holds(&subject.held_for())?,
            subject,
            solver,
            order,
            partition: Partition::of(start),
            knots: Vec::new(),
            data_accuracy: Some(data_accuracy),
            latest: None,
            best: None,
            start: start.clone(),
        })
    }

    /// Takes a solution on the first grid.
    pub fn start_from(&mut self, solution: Solution<T>) {
        self.latest = Some((solution.into(), self.start.clone()));
    }

    /// `allowed` gives the error that a solution may have, in units of the cost.
    pub fn run(&mut self, allowed: &dyn Fn(&Solution<T>) -> T) -> Ending {
        let most_steps = MOST_STEPS.max(MOST_GROWTH * self.partition.steps());
        let mut retries = 0;
        let mut idle = 0;
        loop {
            if 2 * self.partition.steps() > most_steps {
                return Ending::TooManySteps(most_steps);
            }
            let (fine, findings) = match self.round() {
                Ok(round) => round,
                Err(error) if retries < RETRIES && may_mend_on_finer_grid(&error) => {
                    retries += 1;
                    self.partition.halve_all();
                    self.partition.halve_all();
                    continue;
                }
                Err(error) => return Ending::Failed(error),
            };
            let total = findings.total() + &fine.constrained.gain;
            let allowed = allowed(&fine);
            let estimate = findings.estimate(&total, &fine);
            if total <= allowed {
                self.best = Some((fine, estimate));
                return Ending::Reached;
            }
            let is_noise = total <= noise(&fine) + &fine.cost_rounding + &fine.constrained.gain;
            idle = if self.keep_if_better(fine, estimate) { 0 } else { idle + 1 };
            if is_noise && idle > 0 {
                return Ending::Rounding;
            }
            if idle >= PATIENCE || !total.is_finite() {
                return Ending::Stalled;
            }
            self.partition.meet(&findings.demands(&allowed));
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
        if let Some(accuracy) = self.data_accuracy.clone() {
            self.search_data(&accuracy)?;
            self.data_accuracy = None;
        }
        let grid = self.partition.grid_with(&self.knots)?;
        let coarse = self.solve(&grid)?;
        let halves = grid.refined(2)?;
        let fine = self.solve(&halves)?;

        let corners: BTreeSet<usize> = self.corners.iter().map(|time| grid.nearest(time)).collect();
        let fine_corners = corners.iter().map(|k| 2 * k).collect();
        let mut layers = doubts::layers(self.subject, &fine, &fine_corners)?;
        for layer in &mut layers {
            layer.step /= 2;
        }
        let switches = doubts::switches(self.subject.parts(), &fine, &halves, &fine_corners)?;
        let shares = shares::between(self.subject, &coarse, &fine)?;
        Ok((fine, Findings { order: self.order as i32, grid, corners, shares, layers, switches }))
    }

    fn solve(&mut self, grid: &TimeGrid<T>) -> Result<Rc<Solution<T>>> {
        let solution = match &self.latest {
            Some((solution, known)) if known.points() == grid.points() => solution.clone(),
            latest => (self.solver)(grid, latest.as_ref().map(|(earlier, _)| &**earlier))?.into(),
        };
        self.latest = Some((solution.clone(), grid.clone()));
        Ok(solution)
    }

    /// Puts points onto the breaks of the data, and resolves their narrow features.
    fn search_data(&mut self, accuracy: &T) -> Result<()> {
        let first = self.solve(&self.partition.grid_with(&[])?)?;
        let middle = first.steps() / 2;
        let state = first.stage_state(middle, 0)?;
        let unknowns = self.subject.parts().count(state.len());
        let intervals = (SEARCHED_NUMBERS / unknowns.next_power_of_two())
            .clamp(SEARCHED_TIMES[0], SEARCHED_TIMES[1]);
        let variables = [state, first.stage_control(middle, 0)?, first.constrained.q.clone()];
        let Some(probe) = self.subject.probe(&self.start, variables)? else { return Ok(()) };
        let span = [&self.start.points()[0], self.start.end()];
        let features = data::search(&probe, span, intervals, accuracy);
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
    fn estimate(&self, total: &T, fine: &Solution<T>) -> ErrorEstimate<T> {
        let size = fine.cost().clone().abs();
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
    size * T::epsilon() * T::count(solution.steps()) * T::int(NOISE_PER_STEP)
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

impl Ending {
    pub fn into_error<T: Real>(self, accuracy: &T, best: Option<&Solution<T>>) -> Error {
        let reached = best.and_then(Solution::error_estimate);
        let reason = match self {
            Self::Failed(error @ Error::Cancelled { .. }) => return error,
            Self::Failed(error) if best.is_none() => return error,
            Self::Failed(error) => format!("on the next grid, {error}"),
            Self::Rounding | Self::Reached => {
                "rounding limits the cost, so use a finer scalar".into()
            }
            _ if reached.is_some_and(|reached| *reached >= T::one()) => {
                "the cost does not settle. If it tends to 0, it can have no relative accuracy"
                    .into()
            }
            Self::Stalled => {
                "finer grids no longer lower the error. The control may chatter, or the \
                              solver's tolerance may be too loose"
                    .into()
            }
            Self::TooManySteps(limit) => {
                format!("it needs more than {limit} steps, so use a scheme of higher order")
            }
        };
        Error::AccuracyNotReached {
            accuracy: show_rounded(accuracy),
            reached: reached.map_or_else(|| "none".into(), show_rounded),
            reason,
        }
    }
}
