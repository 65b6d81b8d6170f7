//! Runs a problem forwards under given controls.

use rkopt_core::vector::{copy, difference, max_norm, pieces};
use rkopt_core::{Real, Result};
use rkopt_rk::Scheme;

use super::{Discretisation, Options, accuracy, guess};
use crate::discrete::{Model, Series};
use crate::linear::Observer;
use crate::optimise::Guess;
use crate::solution::Flaw;
use crate::{Method, Problem, Solution, TimeGrid};

impl<T: Real> Problem<'_, T> {
    /// Runs the state forwards on a grid. It needs no cost.
    ///
    /// Controls and parameters take their guesses, or else 0, and keep their bounds and holds. See
    /// [`Options::control_guess`]. Other constraints only show in the [violation](Solution::violation).
    ///
    /// ```
    /// # use rkopt_core::DiagonalOperator;
    /// # use rkopt_ocp::{Options, Problem, Signal, TimeGrid};
    /// # use rkopt_rk::RadauIIA;
    /// // y' + y = t
    /// let problem = Problem::new(DiagonalOperator::scalar(1.0_f64)?);
    /// let ramp = Options::new().control_guess(Signal::varying(|t: &f64| vec![*t]));
    /// let run = problem.simulate_to(1e-9, &RadauIIA(3), &TimeGrid::uniform(1.0, 4)?, ramp)?;
    /// assert!((run.state(run.steps())?[0] - (-1.0_f64).exp()).abs() < 1e-9);
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn simulate(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        options.is_simulation = true;
        self.discretise(scheme, grid)?.solve(options)
    }

    /// The same, but refines the grid until each state has this accuracy, relative to how far it moves.
    pub fn simulate_to(
        &self,
        accuracy: T,
        scheme: &impl Scheme,
        start: &TimeGrid<T>,
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        options.is_simulation = true;
        accuracy::solve_to(self, accuracy, &scheme.tableau()?, start, options)
    }
}

impl<T: Real> Discretisation<'_, T> {
    pub(super) fn run_forwards(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        options.report(0, &T::one())?;
        let model = &self.model;
        let Guess { control: mut decisions, mut states, .. } = guess::stated(model, options)?;
        copy(&mut decisions, &options.first_control(model)?.unwrap_or_default());
        states.take_if(|_| options.warm_start.is_some());
        if let Some(signal) = &options.first_states {
            states = Some(guess::sampled(model, signal)?);
        }
        states.iter().for_each(|states| Guess::start_at(model, states.at(0), &mut decisions));
        let given = decisions.clone();
        model.admit(&mut decisions);
        let warnings = assumptions(model, options, &given, &decisions);

        let along = self.run(decisions)?;
        let mut solution =
            Solution::from_trajectory(&self.model, &along, None, None, Method::Simulation)?;
        // The steps fix a free constant, and only the residual tells whether the equations allow that.
        if !self.model.levels().is_empty() {
            solution = super::verdict::accept(solution, &options.acceptable_for(&self.model))?;
        }
        solution.extend_controls(&self.model)?;
        solution.warnings.extend(warnings);
        self.checked(solution, options)
    }
}

fn assumptions<T: Real>(
    model: &Model<T>,
    options: &Options<T>,
    given: &Series<T>,
    applied: &Series<T>,
) -> Vec<String> {
    let mut warnings = Vec::new();
    // A polynomial through stages overshoots at each switch, which is no news.
    let integral = |controls: &[T]| {
        let at_slots = pieces(&controls[..model.layout.controls()], model.layout.slots());
        model
            .parts
            .sum(at_slots.zip(&model.time.weights).map(|(u, weight)| max_norm(u) * weight).sum())
    };
    if options.has_controls()
        && integral(&difference(given, applied)) > integral(given) * Flaw::<T>::slight()
    {
        warnings.push("the given control was changed to keep its bounds and its holds".into());
    }
    let is_between = |index: usize| {
        let levels = model.problem.levels_of(index % model.layout.m);
        let is_at = |level: &T| {
            (level.clone() - &applied[index]).abs() <= max_norm(levels) * T::epsilon().cbrt()
        };
        !levels.is_empty() && !levels.iter().any(is_at)
    };
    if let Some(index) = (0..model.layout.controls()).find(|&index| is_between(index)) {
        let name = model.name_of(model.layout.n + index % model.layout.m);
        warnings
            .push(format!("{name} is applied as it is given, though that is none of its values"));
    }
    let is_guessed = options.first_states.is_none() && options.warm_start.is_none();
    if let Some(&state) = model.problem.free_states.first().filter(|_| is_guessed) {
        warnings.push(format!(
            "{} has no initial value, and starts from its guess",
            model.name_of(state)
        ));
    }
    warnings
}
