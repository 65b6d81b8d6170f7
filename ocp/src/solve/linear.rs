//! The attempts at a problem without bounds and nonlinear terms.

use rkopt_core::krylov::Stop;
use rkopt_core::vector::zeros;
use rkopt_core::{Real, Result, require};

use super::memory::{self, Consumer};
use super::nonlinear::REFINEMENTS;
use super::{Discretisation, Options, resume};
use crate::discrete::{Evaluation, Model, Trajectory};
use crate::linear::terminal::{Equation, Rational};
use crate::linear::{Data, Defects, LinearSolver, Quadratic, Report, Start, galerkin, projection};
use crate::optimise::Goal;
use crate::solution::Record;
use crate::step::{Shifts, reconcile};
use crate::{Method, Solution};

/// The terminal iteration gets so many iterations for each bit. Where it needs more, the problem is
/// not what its preconditioner assumes.
const TERMINAL_ITERATIONS_PER_BIT: usize = 1;
const NAME: &str = "the iterative solver";

impl<T: Real> Discretisation<'_, T> {
    /// `None` if the data span too many directions, or the memory is limited to less than its basis.
    pub(super) fn project(&mut self, options: &mut Options<T>) -> Result<Option<Solution<T>>> {
        if memory::require(&self.model, options, Consumer::KrylovProjection).is_err() {
            return Ok(None);
        }
        let found = self.find_basis(projection::solve, options)?;
        Ok(found.map(|projected| Solution::from_projection(&self.model, projected)))
    }

    /// `None` if the basis would grow too large to pay.
    pub(super) fn project_on_residuals(
        &mut self,
        options: &mut Options<T>,
    ) -> Result<Option<Solution<T>>> {
        if resume::has_controls(&self.model, options) {
            return Ok(None);
        }
        memory::require(&self.model, options, Consumer::Projection)?;
        let saved = resume::take_basis(options);
        let found = self.find_basis(
            |model, shifts, tolerance, acceptable, report| {
                galerkin::solve(model, shifts, tolerance, acceptable, saved, report)
            },
            options,
        )?;
        found
            .map(|found| Solution::from_galerkin(&self.model, &found, options.keep.as_ref()))
            .transpose()
    }

    /// Runs a projection, and keeps its factors only if it succeeds.
    fn find_basis<V>(
        &mut self,
        solve: impl FnOnce(&Model<T>, &mut Shifts<T>, &T, &T, Report<T>) -> Result<Option<V>>,
        options: &mut Options<T>,
    ) -> Result<Option<V>> {
        let goal = options.goal(&self.model);

        let found =
            solve(&self.model, &mut self.shifts, &goal.tolerance, &goal.acceptable, options)?;
        if found.is_none() {
            self.shifts = Shifts::of(self.model.operator);
        }
        Ok(found)
    }

    /// `None` if its preconditioner would not pay, or the iteration does not reach the goal.
    pub(super) fn iterate_on_terminal_misfit(
        &mut self,
        options: &mut Options<T>,
    ) -> Result<Option<Solution<T>>> {
        memory::require(&self.model, options, Consumer::TerminalIteration)?;
        if self.rational.is_none() {
            self.rational = Rational::new(&self.model);
        }
        let Some(preconditioner) = &mut self.rational else { return Ok(None) };
        let model = &self.model;
        let goal = options.goal(model);
        let mut shortfall = first_shortfall(model, options)?;
        let keep = options.keep.clone();
        let mut equation = Equation {
            model,
            sweeps: &mut Self::solver(model, &mut self.solver)?.plain,
            preconditioner,
            report: options,
        };
        let max_iterations =
            goal.max_iterations.min(TERMINAL_ITERATIONS_PER_BIT * T::precision() as usize);
        let stop = Stop { tolerance: goal.tolerance, max_iterations };
        let pairs_before = equation.sweeps.pairs;
        let outcome = equation.solve(&mut shortfall, &stop)?;
        if outcome.iterations >= goal.max_iterations {
            stop.require(NAME, &outcome)?;
        }
        if !stop.is_met(&outcome) {
            return Ok(None);
        }
        let mut record = Record::new(model, keep.as_ref());
        equation.visit(&shortfall, &mut record)?;
        let mut solution = record.finish(Method::Iterative)?;
        solution.iterations = outcome.iterations;
        solution.inner_iterations = equation.sweeps.pairs - pairs_before;
        Ok(Some(solution))
    }

    /// One Newton step from zero, whose sweeps go straight into the record. Only where rounding
    /// leaves its residual short of the goal is the trajectory stored, and refined by more steps.
    pub(super) fn iterate_on_sweeps(
        &mut self,
        options: &mut Options<T>,
    ) -> Result<Option<Solution<T>>> {
        let model = &self.model;
        memory::require(model, options, Consumer::Sweeps)?;
        let goal = options.goal(model);
        let start = match resume::take_guess(model, options) {
            Some(saved) => Some(Start::Feedforward(saved.control.into_vec())),
            None => options.first_control(model)?.map(Start::Control),
        };
        let keep = options.keep.clone();

        let solver = Self::solver(model, &mut self.solver)?;
        let problem = Quadratic::of(model, solver.strategy.form);
        let pairs_before = solver.pairs();

        if solver.strategy.is_exact && memory::affords_trajectory(model, options) {
            let solution =
                refine(None, Trajectory::zero(model.layout), &problem, solver, &goal, options)?;
            return Ok(solution.map(|solution| solution.with_pairs(solver.pairs() - pairs_before)));
        }
        let stop = goal.stop();
        let (feedforward, outcome) =
            solver.minimise(&problem, Data::Model, start, &stop, options)?;
        if !outcome.indefinite || feedforward.is_empty() {
            stop.require(NAME, &outcome)?;
        }
        let mut record = Record::new(model, keep.as_ref());
        solver.descent(&problem, Data::Model, feedforward.clone(), &mut record)?;
        let mut solution = record.finish(Method::Iterative)?;
        solution.iterations = outcome.iterations;
        let mut found = Some(solution);
        if let Some(rough) = found.take_if(|found| {
            *found.residual() > goal.tolerance && memory::affords_trajectory(model, options)
        }) {
            let mut trajectory = Trajectory::zero(model.layout);
            solver.descent(&problem, Data::Model, feedforward, &mut trajectory)?;
            found = refine(Some(rough), trajectory, &problem, solver, &goal, options)?;
        }
        Ok(found.map(|solution| solution.with_pairs(solver.pairs() - pairs_before)))
    }

    pub(super) fn factorise_all(&self) -> Result<Solution<T>> {
        Solution::from_unknowns(&self.model, &self.assemble()?.solve()?)
    }
}

/// Newton steps from a trajectory, of which all but a first from zero are iterative refinement. It
/// keeps the best result.
fn refine<'p, T: Real>(
    mut best: Option<Solution<T>>,
    mut trajectory: Trajectory<T>,
    problem: &Quadratic<'_, 'p, T>,
    solver: &mut LinearSolver<'p, T>,
    goal: &Goal<T>,
    report: Report<T>,
) -> Result<Option<Solution<T>>> {
    let model = problem.model;
    let mut done = best.as_ref().map_or(0, Solution::iterations);
    for _ in 0..REFINEMENTS + usize::from(best.is_none()) {
        let tolerance = goal.final_forcing(best.as_ref().map_or(&T::one(), Solution::residual));
        let stop = Stop { tolerance, max_iterations: goal.max_iterations.saturating_sub(done) };
        let defects = Defects::of(problem, &trajectory, &Evaluation::of(model, &trajectory))?;
        let Some((step, iterations)) = solver.newton_step(problem, &defects, &stop)? else { break };
        trajectory.advance(&T::one(), &step);
        done += iterations;
        let refined = Solution::from_trajectory(model, &trajectory, None, None, Method::Iterative)?;
        report.report(done, refined.residual())?;
        let kept = best.filter(|best| best.residual() <= refined.residual()).unwrap_or(refined);
        let is_done = *kept.residual() <= goal.tolerance;
        best = Some(kept.counted(done, 0));
        if is_done {
            break;
        }
        reconcile(model, &mut solver.plain.stepper, &mut trajectory)?;
    }
    Ok(best)
}

/// That of a warm start, which is its last adjoint.
fn first_shortfall<T: Real>(model: &Model<T>, options: &Options<T>) -> Result<Vec<T>> {
    let Some(earlier) = options.warm_start else { return Ok(zeros(model.layout.n)) };
    let shortfall = earlier.adjoint(earlier.steps())?;
    model
        .parts
        .agree(require::vector("the warm start", &shortfall, model.layout.n))
        .map(|()| shortfall)
}
