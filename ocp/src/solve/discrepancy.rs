//! Chooses the weight at which the measurements are met as well as their sigmas say, after Morozov.
//!
//! The misfit rises with the weight. So the weight moves by strides until the misfit has passed 1, and then by false
//! position in the logarithms. Each trial starts from the last.

use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::Tableau;

use super::{Options, Task};
use crate::problem::OpenWeight;
use crate::{Problem, Solution, TimeGrid};

const MOST_TRIALS: usize = 60;
/// The factor from one weight to the next, while the misfit has not passed 1.
const STRIDE: i64 = 30;
/// The misfit must be 1 within the inverse of this.
const CLOSE: i64 = 10_000;

/// The logarithms of a weight and of its misfit.
type Trial<T> = [T; 2];

impl<T: Real> Problem<'_, T> {
    /// The trials stay on one grid until the misfit is 1. Then the caller's task is done with that weight, and if its
    /// finer grid moves the misfit, the trials go on there.
    pub(super) fn choose_weight(
        &self,
        open: OpenWeight,
        task: &Task<T>,
        (tableau, grid): (&Tableau<T>, &TimeGrid<T>),
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        if self.fit.measurements.is_empty() {
            return Err(Error::unsupported("the discrepancy principle needs measurements"));
        }
        let keep = options.keep.take();
        let mut grid = grid.clone();
        let mut search = Search::new();
        let mut log_weight = T::zero();
        let mut is_final = matches!(task, Task::OnGrid);
        for _ in 0..MOST_TRIALS {
            let weight = log_weight.clone().exp();
            let own = if is_final { task } else { &Task::OnGrid };
            if matches!(own, Task::Accuracy(_)) {
                options.forget_start();
            }
            let result =
                self.with_weight(open, weight.clone()).run(own, tableau, &grid, options.lent());
            let mut solution = result.map_err(|failure| search.explain(failure, &weight))?;
            let statistics = solution.statistics.as_mut().ok_or_else(|| {
                Error::unsupported("the discrepancy principle cannot find the misfit of a trial")
            })?;
            statistics.chosen_weight = Some(weight);
            let misfit = statistics.misfit.clone();
            let is_close = (misfit.clone() - T::one()).abs() * T::int(CLOSE) <= T::one();
            if is_close && is_final {
                keep.iter().for_each(|keep| solution.retain(keep));
                return Ok(solution);
            }
            // The decisions are start enough, and a limit on the memory leaves no room for more.
            options.forget_start();
            options.first_control = Some(solution.stage_controls()?);
            options.first_parameters = Some(solution.parameters().to_vec());
            grid = solution.given.clone();
            is_final = is_close || matches!(task, Task::OnGrid);
            if is_close {
                search = Search::new();
                continue;
            }
            log_weight = search
                .next([log_weight, misfit.ln()])
                .inspect_err(|failure| options.leave(solution, failure))?;
        }
        Err(Error::unsupported(
            "the discrepancy principle finds no weight, since the misfit jumps across 1. Give a weight",
        ))
    }

    fn with_weight(&self, open: OpenWeight, weight: T) -> Self {
        let mut problem = self.clone();
        problem.fit.open_weight = None;
        match open {
            OpenWeight::Prior(index) => problem.fit.priors[index].weight = weight,
            OpenWeight::Control => problem.control_weight = weight,
        }
        problem
    }
}

struct Search<T> {
    last: Option<Trial<T>>,
    /// The latest trial whose misfit lay on the other side of 1.
    opposite: Option<Trial<T>>,
    /// How far the misfit has moved so far.
    reach: T,
}

impl<T: Real> Search<T> {
    fn new() -> Self {
        Self { last: None, opposite: None, reach: T::zero() }
    }

    /// A weight at which the solver fails is usually one that the sigmas should not have called for.
    fn explain(&self, failure: Error, weight: &T) -> Error {
        let is_external = matches!(failure, Error::Cancelled { .. } | Error::OutOfMemory { .. });
        let Some([_, misfit]) = self.last.as_ref().filter(|_| !is_external) else { return failure };
        let misfit = show_rounded(&misfit.clone().exp());
        let weight = show_rounded(weight);
        Error::unsupported(format!(
            "no weight has brought the misfit to 1: it has reached {misfit}, and at the weight {weight}, {failure}. Check the sigmas, or give a weight"
        ))
    }

    fn next(&mut self, trial: Trial<T>) -> Result<T> {
        let [weight, misfit] = trial.clone();
        let change = self.last.as_ref().map(|[_, last]| (last.clone() - &misfit).abs());
        match self.last.replace(trial) {
            Some(last) if (last[1] > T::zero()) != (misfit > T::zero()) => {
                self.opposite = Some(last)
            }
            // The Illinois rule keeps the far end from lingering.
            _ => self.opposite.iter_mut().for_each(|[_, far]| *far /= T::int(2)),
        }
        if let Some([other, far]) = &self.opposite {
            return Ok((other.clone() - &weight) * &misfit / (misfit - far) + weight);
        }
        self.reach += change.clone().unwrap_or_else(T::zero);
        let has_settled = change.is_some_and(|change| change * T::int(CLOSE) < self.reach);
        if has_settled || weight.clone().abs() > -T::epsilon().ln() {
            let cause = match misfit > T::zero() {
                true => "The sigmas may be too small, or the model may lack something",
                false => {
                    "The data agree with the prior mean, or with no control, or the sigmas are too large"
                }
            };
            let misfit = show_rounded(&misfit.exp());
            return Err(Error::unsupported(format!(
                "no weight brings the misfit to 1: it tends to {misfit}. {cause}"
            )));
        }
        let stride = T::int(STRIDE).ln();
        Ok(if misfit > T::zero() { weight - stride } else { weight + stride })
    }
}
