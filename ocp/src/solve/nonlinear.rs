//! The attempts at a problem with bounds, constraints, parameters or nonlinear terms.

use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};

use super::guess::Starts;
use super::memory::{self, Consumer};
use super::{Attempt, Discretisation, Options, repair, statistics, verdict};
use crate::discrete::{Series, Trajectory, Typical};
use crate::linear::{Form, LinearSolver};
use crate::optimise::{
    self, Counter, Goal, Guess, Linearisation, Newton, OnBasis, Replay, Start, simulated,
};
use crate::solution::Keep;
use crate::{Method, Solution};

/// How many steps may follow the end of a minimisation.
pub(super) const REFINEMENTS: usize = 4;

/// How a run has ended.
struct Run<T> {
    result: Result<Solution<T>>,
    last: Option<Trajectory<T>>,
    method: Method,
    steps: usize,
    pairs: usize,
}

impl<T: Real> Discretisation<'_, T> {
    /// Runs a method from each start in turn, until one leads to a minimum that is no artefact. If all
    /// fail, the first that got under way tells why. `None` if a basis does not serve the problem.
    pub(super) fn optimise(
        &mut self,
        attempt: Attempt,
        mut starts: Starts<T>,
        options: &mut Options<T>,
    ) -> Result<Option<Solution<T>>> {
        memory::require(&self.model, options, Consumer::Newton)?;
        starts.add_restarts(attempt);
        let limit = options.goal(&self.model).max_iterations;
        let mut spent = 0;
        let is_nonlinear = !self.model.terms.is_empty();
        let is_fresh_fit = starts.is_fresh_fit();
        let mut doubtful: Option<Solution<T>> = None;
        let mut failures = Vec::new();
        while let Some((guess, start)) = starts.next(self) {
            let run = match attempt {
                Attempt::Interior => Some(self.run_interior(guess.clone(), start, spent, options)),
                _ => match self.first_iterate(guess.clone(), start) {
                    Err(Error::StageNotConverged { .. } | Error::BlowUp { .. }) => continue,
                    iterate => self.run_from(iterate?, start, attempt, options)?,
                },
            };
            let Some(run) = run else { continue };
            let has_run = run.steps > spent || attempt != Attempt::Interior;
            spent = run.steps;
            if attempt == Attempt::Newton
                && start == Start::Plain
                && run.steps == 0
                && run.result.is_err()
            {
                starts.again(guess.clone(), Start::Disturbed(1));
            }
            match self
                .conclude(run, &starts.decisions, options)
                .and_then(|found| self.checked(found, options))
            {
                Ok(solution) if solution.is_saddle => {
                    let is_first = doubtful.replace(solution).is_none();
                    match attempt {
                        Attempt::Newton if is_first => {
                            starts.again(guess.displaced(&self.model), start)
                        }
                        Attempt::Newton => break,
                        _ => {}
                    }
                }
                Ok(solution) if is_nonlinear && repair::calls_for_restart(&solution, options) => {
                    if self.bar_pole(&solution) {
                        starts.again(guess, start);
                    }
                    doubtful = doubtful.or(Some(solution));
                }
                Ok(solution) if is_fresh_fit && statistics::misses_data(&self.model, &solution) => {
                    doubtful =
                        doubtful.filter(|other| other.cost() <= solution.cost()).or(Some(solution));
                }
                Ok(solution) => return Ok(Some(solution)),
                Err(failure @ (Error::Cancelled { .. } | Error::OutOfMemory { .. })) => {
                    return Err(failure);
                }
                Err(failure @ Error::Infeasible { .. }) if attempt == Attempt::Newton => {
                    return Err(failure);
                }
                Err(failure) => failures
                    .push((!has_run || matches!(start, Start::Near | Start::Shifted), failure)),
            }
            let has_own_limit = options.max_iterations.is_some() || attempt == Attempt::Interior;
            if has_own_limit && spent >= limit {
                break;
            }
        }
        match failures.into_iter().min_by_key(|(says_little, _)| *says_little) {
            Some((_, failure)) if doubtful.is_none() => Err(failure),
            _ => Ok(doubtful),
        }
    }

    fn first_iterate(&mut self, guess: Guess<T>, start: Start) -> Result<Trajectory<T>> {
        let model = &self.model;
        match start {
            Start::Simulated => simulated(
                model,
                &mut Self::solver(model, &mut self.solver)?.plain.stepper,
                guess.control,
            ),
            // It leaves a point where a root has no derivative.
            Start::Disturbed(eighths) => {
                let mut moved = guess.into_trajectory(model, false);
                let size = model.parts.max_norm(&moved.state.points).max(T::one());
                let shift = size * T::ratio(eighths as i64, 8);
                moved.state.points.iter_mut().for_each(|value| *value += &shift);
                Ok(Guess::of_trajectory(moved).into_trajectory(model, false))
            }
            // A small model's guess may have corners.
            _ => Ok(guess.into_trajectory(model, !model.problem.is_described())),
        }
    }

    fn run_from(
        &mut self,
        iterate: Trajectory<T>,
        start: Start,
        attempt: Attempt,
        options: &mut Options<T>,
    ) -> Result<Option<Run<T>>> {
        match attempt {
            Attempt::OnBasis(sizes) => self.run_on_basis(iterate, start, sizes, options),
            _ => self.run_newton(iterate, options).map(Some),
        }
    }

    fn run_newton(&mut self, iterate: Trajectory<T>, options: &mut Options<T>) -> Result<Run<T>> {
        let model = &self.model;
        let is_linear = model.terms.is_empty() && model.constraints.states == 0;
        let method = if is_linear { Method::ActiveSet } else { Method::Newton };
        let keep = options.keep.clone();
        let solver = Self::solver(model, &mut self.solver)?;
        let pairs_before = solver.pairs();
        let mut newton = Newton::new(model, solver, iterate, options.goal(model), options)?;
        let result = converge(&mut newton, method, keep.as_ref());
        let Newton { iterate, counter: Counter { steps, .. }, solver, .. } = newton;
        solver.rest();
        Ok(Run { result, last: Some(iterate), method, steps, pairs: solver.pairs() - pairs_before })
    }

    /// Its steps count on from those that are `spent`.
    fn run_interior(
        &self,
        guess: Guess<T>,
        start: Start,
        spent: usize,
        options: &mut Options<T>,
    ) -> Run<T> {
        let (model, method) = (&self.model, Method::InteriorPoint);
        let mut counter = Counter::new(INTERIOR, options.goal(model), options);
        counter.steps = spent;
        let ending = optimise::find_stationary(model, guess, start, &mut counter);
        let result = ending.outcome.and_then(|found| {
            let along = ending.trajectory.as_ref().expect("a solution has its trajectory");
            let record = |along: &Trajectory<T>| {
                Solution::from_trajectory(model, along, None, Some(found.typical.clone()), method)
            };
            let mut solution = record(along)?;
            // Without a cost the adjoint is 0, and the method's own is all rounding.
            if solution.cost().is_zero() && *solution.residual() > counter.goal.tolerance {
                let plain = record(&Trajectory::without_adjoint(
                    model.layout,
                    along.state.clone(),
                    along.control.clone(),
                ))?;
                if plain.residual() < solution.residual() {
                    solution = plain;
                }
            }
            solution.doubt(found.error);
            solution.is_saddle = found.is_saddle;
            Ok(solution)
        });
        Run { result, last: ending.trajectory, method, steps: counter.steps, pairs: 0 }
    }

    /// `None` if the basis does not serve the problem. Then not even a verdict of infeasibility counts.
    fn run_on_basis(
        &mut self,
        iterate: Trajectory<T>,
        start: Start,
        sizes: [usize; 2],
        options: &mut Options<T>,
    ) -> Result<Option<Run<T>>> {
        let model = &self.model;
        let LinearSolver { plain: sweeps, basis_of_inputs, .. } =
            Self::solver(model, &mut self.solver)?;
        let pairs_before = sweeps.pairs;
        let mut counter = Counter::new(INTERIOR, options.goal(model), options);
        let mut method =
            OnBasis::new(model, sweeps, iterate, start, sizes, basis_of_inputs.take())?;
        let result = match converge_on_basis(&mut method, &mut counter) {
            Ok(None)
            | Err(Error::Infeasible { .. } | Error::Unbounded { .. } | Error::Unsupported { .. }) =>
            {
                return Ok(None);
            }
            Ok(Some(solution)) => Ok(solution),
            Err(failure) => Err(failure),
        };
        *basis_of_inputs = Some(method.basis);
        let last = Some(method.iterate);
        let pairs = sweeps.pairs - pairs_before;
        Ok(Some(Run { result, last, method: Method::InteriorPoint, steps: counter.steps, pairs }))
    }

    /// The solution of a run if it passes. Otherwise it keeps the best of the `first` decisions, the last
    /// ones and an earlier best, each with the state that it really brings about. If none survives it keeps
    /// the last iterate. The failure then tells what that shows of its cause.
    fn conclude(
        &mut self,
        run: Run<T>,
        first: &Series<T>,
        options: &Options<T>,
    ) -> Result<Solution<T>> {
        let Run { result, last, method, steps, pairs } = run;
        let goal = options.goal(&self.model);
        let counted = |solution| Solution::counted(solution, steps, pairs);
        let (failure, last) = match (
            result.map(counted).and_then(|found| verdict::accept(found, &goal.acceptable)),
            last,
        ) {
            (Err(failure), Some(last)) => (failure, last),
            (result, _) => return result,
        };

        let [of_last, of_first] = [&last.control, first]
            .map(|decisions| self.evaluate(decisions, method, options.keep.as_ref()));
        let obstacle = of_last.as_ref().err().cloned();
        let candidates =
            [of_last.ok(), of_first.ok(), self.best_iterate.take()].into_iter().flatten();
        let rank =
            |candidate: &Solution<T>| [candidate.violation().clone(), candidate.cost().clone()];
        let mut best = candidates
            .filter(|candidate| candidate.cost().is_finite())
            .reduce(|best, next| if rank(&next) < rank(&best) { next } else { best });
        let feasible = best.as_ref().filter(|best| best.violation().is_zero());
        let feasible = feasible.map(|best| show_rounded(best.residual()));
        if best.is_none() && self.model.storage.checkpoints.is_none() {
            best = Solution::from_trajectory(&self.model, &last, None, None, method).ok();
        }
        self.best_iterate = best.map(counted);
        let failure = match (failure, feasible, &obstacle) {
            // The way to feasibility was lost, which does not show that there is none.
            (Error::Infeasible { .. }, Some(residual), _) => Error::NotConverged {
                method: INTERIOR.into(),
                iterations: steps,
                residual,
                tolerance: show_rounded(&goal.acceptable),
            },
            (Error::Infeasible { .. }, _, Some(obstacle))
                if !self.model.constraints.limits.has_any() =>
            {
                obstacle.clone()
            }
            (failure, ..) => failure,
        };
        if matches!(failure, Error::Cancelled { .. }) || self.model.problem.is_described() {
            return Err(failure);
        }
        // Where the best cost is 0, the method's own measures have no scale. The residual has one.
        if let Some(optimal) = self.best_iterate.take_if(|best| *best.residual() <= goal.tolerance)
        {
            return Ok(optimal);
        }
        let own = obstacle.as_ref().and_then(|_| self.obstacle_along(&last.control));
        Err(own.unwrap_or_else(|| verdict::diagnose(&self.model, &last, failure, obstacle)))
    }

    /// What a model itself says, if the state of some decisions leaves its domain.
    fn obstacle_along(&mut self, decisions: &Series<T>) -> Option<Error> {
        let problem = self.model.problem;
        let program = self.model.terms.program.clone();
        let take = || {
            let of_layers = program.as_ref().and_then(|program| program.obstacle.take());
            of_layers.or(problem.take_obstacle())
        };
        take();
        self.evaluate(decisions, Method::Newton, Some(&Keep::default())).err()?;
        self.model.parts.agree(take().map_or(Ok(()), Err)).err()
    }

    /// The solution that some decisions bring about, however far from the optimum.
    fn evaluate(
        &mut self,
        decisions: &Series<T>,
        method: Method,
        keep: Option<&Keep>,
    ) -> Result<Solution<T>> {
        let Some(checkpoints) = self.model.storage.checkpoints else {
            let mut decisions = decisions.clone();
            self.model.admit(&mut decisions);
            let (trajectory, _) = self.response(decisions)?;
            return Solution::from_trajectory(&self.model, &trajectory, None, None, method);
        };
        let mut replay = Replay::new(&self.model, checkpoints, Form::Nodal)?;
        Solution::from_replay(&self.model, &mut replay, decisions, keep, method)
    }
}

const INTERIOR: &str = "the interior point method";

/// Minimises, and takes a few more steps while the residual check asks for more than the method's own
/// measure did.
fn converge<T: Real>(
    newton: &mut Newton<T>,
    method: Method,
    keep: Option<&Keep>,
) -> Result<Solution<T>> {
    if let Err(mut failure) = optimise::minimise(newton) {
        if let Error::NotConverged { method, .. } = &mut failure
            && newton.is_at_saddle().unwrap_or(false)
        {
            method
                .insert_str(0, "the cost is concave in a control, so it may have no minimum, and ");
        }
        return Err(failure);
    }
    let model = newton.model;
    let record = |newton: &mut Newton<T>| {
        if let Linearisation::Replayed { replay, .. } = &mut newton.linearisation {
            return Solution::from_replay(
                model,
                replay.get_mut(),
                &newton.iterate.control,
                keep,
                method,
            );
        }
        newton.refresh_hessians()?;
        let mut solution = Solution::from_trajectory(
            model,
            &newton.iterate,
            newton.linearisation.stored(),
            None,
            method,
        )?;
        solution.cost += &newton.cost_correction;
        Ok(solution)
    };
    let mut solution = record(newton)?;
    let Goal { tolerance, acceptable, .. } = newton.counter.goal.clone();
    // The multipliers have gone as far as rounding lets them.
    let enough = if model.constraints.is_empty() { tolerance } else { acceptable };
    for _ in 0..REFINEMENTS {
        if *solution.residual() <= enough {
            break;
        }
        let ending = newton.insist().and_then(|()| optimise::minimise(newton));
        match ending.and_then(|()| record(newton)) {
            Ok(refined) if refined.residual() < solution.residual() => solution = refined,
            Err(cancelled @ Error::Cancelled { .. }) => return Err(cancelled),
            _ => break,
        }
    }
    solution.is_saddle = newton.is_at_saddle()?;
    Ok(solution)
}

/// Runs rounds until the residual meets the goal, or no longer halves.
fn converge_on_basis<T: Real>(
    method: &mut OnBasis<T>,
    counter: &mut Counter<T>,
) -> Result<Option<Solution<T>>> {
    let mut best: Option<Solution<T>> = None;
    while let Some(correction) = method.round(counter)? {
        if correction > counter.goal.tolerance.clone().cbrt().powi(2) {
            continue;
        }
        let OnBasis { model, iterate, cost, .. } = &*method;
        let typical = Typical { cost: cost.clone(), ..Typical::of(model, iterate) };
        let mut solution =
            Solution::from_trajectory(model, iterate, None, Some(typical), Method::InteriorPoint)?;
        solution.basis_size = Some(method.basis.len());
        if best
            .as_ref()
            .is_some_and(|best| solution.residual().clone() * T::int(2) > *best.residual())
        {
            break;
        }
        if *best.insert(solution).residual() <= counter.goal.tolerance {
            break;
        }
    }
    Ok(best)
}
