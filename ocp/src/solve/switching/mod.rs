//! Solves a problem whose controls take only a few values.
//!
//! The relaxed problem is solved, and its control is rounded so that the running integrals of the two stay near (Sager,
//! Bock and Diehl, *The integer approximation error in mixed-integer optimal control*). A [`search`] improves on that. All
//! other decisions are then optimised again.

mod schedule;
mod search;

use rkopt_core::require::show_rounded;
use rkopt_core::vector::relative;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::Tableau;

use super::{Discretisation, Options, Task};
use crate::discrete::{Evaluation, Model, Trajectory};
use crate::solution::Flaw;
use crate::{Problem, Solution, TimeGrid, verify};
use schedule::Schedule;
use search::Prices;

impl<T: Real> Problem<'_, T> {
    pub(super) fn switch(
        &self,
        task: &Task<T>,
        (tableau, grid): (&Tableau<T>, &TimeGrid<T>),
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        self.discretise(tableau, &self.in_phases(grid)?.holding(&self.held_for())?).map(drop)?;
        let keep = options.keep.take();
        let relaxed = self.relaxed()?;
        let own_task = if let Task::Estimate = task { &Task::OnGrid } else { task };
        let continuous = relaxed.run(own_task, tableau, grid, options.lent().gains(false))?;
        let mut discrete =
            Discretisation::new(&relaxed, tableau.clone(), &continuous.given.with_jumps())?;
        let along = verify::trajectory(&discrete.model, &continuous)?;
        let prices = Prices::of(&discrete.model, &along, verify::cost_scale(&continuous))?;
        let rounded = Schedule::rounded(self, &discrete.model, along.control)?;
        let improved = search::improve(&mut discrete, rounded.clone(), &prices, &mut options)?;

        // The search has kept all other decisions still, so with those the plain rounding may yet be the better.
        let has_others = rounded.leaves_choices(&discrete.model);
        let schedules =
            [Some(&improved), Some(&rounded).filter(|_| has_others && rounded != improved)];
        let grid = &discrete.model.time.grid;
        let grid = &if let Task::Accuracy(_) = task { grid.refined(2)? } else { grid.clone() };
        options.forget_start();
        let mut best: Option<Solution<T>> = None;
        for schedule in schedules.into_iter().flatten() {
            let pinned = relaxed.pinned(schedule.pins(&discrete.model));
            let pinned = if has_others { pinned } else { pinned.unconstrained() };
            match pinned.run(task, tableau, grid, options.lent()) {
                Ok(found) => best = best.filter(|best| best.cost() <= found.cost()).or(Some(found)),
                Err(failure)
                    if !has_others
                        || matches!(
                            failure,
                            Error::Cancelled { .. } | Error::OutOfMemory { .. }
                        ) =>
                {
                    return Err(failure);
                }
                Err(_) => {}
            }
        }
        let mut solution = match best {
            Some(best) => best,
            None => improved.applied(&mut discrete, &continuous)?,
        };
        prices.report(&Model::new(&relaxed, tableau.clone(), &solution.given)?, &mut solution)?;
        solution.relaxed_cost = Some(continuous.cost().clone());
        solution.iterations += continuous.iterations();
        solution.earlier = Some(continuous.plan());
        keep.iter().for_each(|keep| solution.retain(keep));
        Ok(solution)
    }
}

impl<T: Real> Schedule<T> {
    /// What it brings about, with all other decisions as they are in the relaxed solution.
    fn applied(
        &self,
        discrete: &mut Discretisation<T>,
        relaxed: &Solution<T>,
    ) -> Result<Solution<T>> {
        let mut options = Options::new()
            .warm_start(relaxed)
            .first_guess(self.decisions[..discrete.model.layout.controls()].to_vec());
        options.is_simulation = true;
        let mut solution = discrete.solve_reusing(&mut options)?;
        solution.add_warning("with the rounded controls, no other decisions were found that meet all constraints. So they keep their relaxed values, and the result is a simulation".into());
        Ok(solution)
    }
}

impl<T: Real> Prices<T> {
    /// Tells a solution of each constraint of a model that it breaks.
    fn report(&self, model: &Model<T>, solution: &mut Solution<T>) -> Result<()> {
        let along: Trajectory<T> = verify::trajectory(model, solution)?;
        let rows = Evaluation::of(model, &along).rows;
        for (group, size) in model.constraints.groups.iter().zip(&self.sizes) {
            let Some((place, excess)) = model.worst_of(group, &rows) else { continue };
            let share = relative(excess.clone().abs(), size.clone());
            solution.constrained.note_violation(excess.clone().abs());
            if share > T::epsilon().sqrt() {
                let (constraint, time) = model.violated(place, &excess, along.parameters());
                let finding = format!(
                    "the rounding of the controls breaks {constraint} by {} at t = {time}",
                    show_rounded(&excess.abs())
                );
                solution.add_warning(format!(
                    "{finding}. Shorter holds, or a margin in that constraint, may mend it"
                ));
                if let Some(check) = &mut solution.check {
                    check.of_constraints =
                        Flaw::new(share.max(check.of_constraints.size.clone()), Vec::new(), || {
                            finding
                        });
                }
            }
        }
        Ok(())
    }
}
