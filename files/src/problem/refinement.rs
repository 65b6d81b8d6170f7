//! Solves a file on other meshes than its own: to an accuracy, or for an estimate.

use rkopt::internal::{Rounds, Solved};
use rkopt::lowering::Task;
use rkopt::prelude::*;
use rkopt::{Error, Result};

use super::{Kind, ProblemFile, Setting};

impl<T: Real> ProblemFile<T> {
    pub(super) fn solve_refining(
        &self,
        accuracy: &T,
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        let mut solver = |space: &Lagrange<T>, grid: Option<&TimeGrid<T>>| {
            self.solved_on(space, grid, options.lent_for_mesh())
        };
        let mut rounds = Rounds::new(self.space(), &mut solver);
        let result = rounds.reach(accuracy);
        let best = rounds.best.map(|Solved { problem, pde, solution }| {
            if !pde.space().nodes().eq(self.current().space().nodes()) {
                self.current().refined.get_or_init(|| problem.into());
            }
            solution
        });
        match result {
            Ok(()) => Ok(best.expect("a round has reached it")),
            Err(failure) => {
                best.into_iter().for_each(|best| options.leave(best, &failure));
                Err(failure)
            }
        }
    }

    /// Does a task in time, and estimates the error from the mesh, if there is one.
    pub(crate) fn solve_estimating(
        &self,
        task: &Task<T>,
        mut options: Options<T>,
    ) -> Result<Solution<T>> {
        let mut solution = self.run(task, self.scheme(), self.grid(), options.lent())?;
        if self.view.mesh.is_some() {
            match self.estimate_mesh_error(&mut solution, options) {
                Err(error @ Error::Cancelled { .. }) => return Err(error),
                Err(error) => solution
                    .add_warning(format!("the error from the mesh was not estimated: {error}")),
                Ok(()) => {}
            }
        }
        Ok(solution)
    }

    fn estimate_mesh_error(
        &self,
        solution: &mut Solution<T>,
        mut options: Options<T>,
    ) -> Result<()> {
        if self.ranks.is_some() {
            return Err(Error::unsupported("only `rkopt` refines a mesh"));
        }
        let resolved =
            self.read_again(Setting { resolves: true, ..self.origin.setting.clone() })?;
        let mut solver = |space: &Lagrange<T>, grid: Option<&TimeGrid<T>>| {
            resolved.solved_on(space, grid, options.lent_for_mesh().verify(false).gains(false))
        };
        Rounds::new(resolved.space(), &mut solver).estimate(self.space().mesh(), solution)
    }

    fn solved_on(
        &self,
        space: &Lagrange<T>,
        grid: Option<&TimeGrid<T>>,
        mut options: Options<T>,
    ) -> Result<Solved<T, Self>> {
        let mesh = Some((space.mesh().clone(), self.view.levels.clone()));
        let file =
            self.read_again(Setting { mesh, ..self.origin.setting.clone() }).map_err(|cause| {
                Error::unsupported(format!("the file does not hold on a finer mesh: {cause}"))
            })?;
        if let Kind::Equation { state_guess: Some(states), .. } = &file.kind {
            options = options.state_guess(states.clone());
        }
        let solution =
            file.solve_from(grid.filter(|_| !file.time.is_free()).unwrap_or(file.grid()), options)?;
        Ok(Solved { pde: file.mesh_problem().pde().clone(), problem: file, solution })
    }

    fn mesh_problem(&self) -> &MeshProblem<'static, T> {
        self.view.mesh.as_ref().expect("only a file with a mesh is refined")
    }

    fn space(&self) -> &Lagrange<T> {
        self.mesh_problem().pde().space()
    }

    /// Whether a solve chooses the mesh.
    pub(crate) fn refines_mesh(&self) -> bool {
        self.mesh_accuracy.is_some()
    }
}
