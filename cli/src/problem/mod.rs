//! Problem files: from TOML to a [`Problem`].

mod coefficient;
mod document;
mod field;
mod files;
mod matrices;
mod mesh;
mod on_mesh;
mod sections;
mod time;

use std::path::Path;

use rkopt::Result;
use rkopt::internal::{require, text};
use rkopt::prelude::*;
use rkopt::sprs::CsMat;

use crate::console::Warnings;
use document::{Document, Item, at_most_one, optional};
use sections::Sections;
pub use time::Time;

const MAX_BYTES: u64 = 1 << 24;

/// What a problem file asks for.
pub struct Setup<T: Real> {
    pub problem: Problem<'static, T>,
    pub view: View<T>,
    pub time: Time<T>,
    state_guess: Option<Signal<'static, T>>,
    tolerance: Option<T>,
    max_iterations: Option<usize>,
}

/// What the sections on the space and the equation give.
struct Stated<T: Real> {
    problem: Problem<'static, T>,
    view: View<T>,
    state_guess: Option<Signal<'static, T>>,
}

/// How to show a solution. On a mesh, values are given for all nodes, Dirichlet nodes included.
pub struct View<T: Real> {
    pub mesh: Option<MeshProblem<'static, T>>,
    /// The output matrix of the tracking or else the terminal cost.
    pub output: Option<CsMat<T>>,
    pub bounded: bool,
}

impl<T: Real> Setup<T> {
    /// `degree` replaces that of the file.
    pub fn read(path: &Path, degree: Option<usize>, warnings: &mut Warnings) -> Result<Self> {
        text::parse_file(path, MAX_BYTES, |text| Self::parse(path, text, degree, warnings))
    }

    /// The files that `text` names are sought beside `path`.
    pub fn parse(
        path: &Path,
        text: &str,
        degree: Option<usize>,
        warnings: &mut Warnings,
    ) -> Result<Self> {
        Self::new(&Sections::read(&Document::parse(path, text)?.root())?, degree, warnings)
    }

    pub fn options(&self, solver: Solver) -> Options<'static, T> {
        let mut options = Options::new().solver(solver);
        if let Some(states) = &self.state_guess {
            options = options.state_guess(states.clone());
        }
        if let Some(tolerance) = &self.tolerance {
            options = options.tolerance(tolerance.clone());
        }
        if let Some(limit) = self.max_iterations {
            options = options.max_iterations(limit);
        }
        options
    }

    fn new(sections: &Sections, degree: Option<usize>, warnings: &mut Warnings) -> Result<Self> {
        let Sections { space: (_, space), control, solver, .. } = sections;
        let time = Time::<T>::read(&sections.time.0, &sections.time.1)?;
        if control.weight.is_none() {
            warnings.add("control.weight is not given, so it is 1e-3");
        }
        let nu =
            optional(&control.weight, |item| item.number_that(require::positive, "the weight nu"))?;
        let tolerance = optional(&solver.tolerance, |item| {
            item.number_that(require::positive, "the tolerance")
        })?;
        let max_iterations = optional(&solver.max_iterations, Item::count)?;

        at_most_one(&[&space.mesh, &space.cells, &space.stiffness])?;
        at_most_one(&[&control.region, &control.boundary, &control.actuators, &control.matrix])?;
        let Stated { problem, view, state_guess } = match (&space.mesh, &space.cells) {
            (None, None) => matrices::problem(sections, &time, warnings)?,
            _ => on_mesh::problem(sections, &time, degree, warnings)?,
        };
        let problem = problem.control_weight(nu.unwrap_or_else(|| T::ratio(1, 1000)));
        Ok(Self { problem, view, time, state_guess, tolerance, max_iterations })
    }
}

impl<T: Real> View<T> {
    pub fn state(&self, solution: &Solution<T>, k: usize) -> Result<Vec<T>> {
        self.mesh.as_ref().map_or_else(|| solution.state(k), |mesh| mesh.state(solution, k))
    }

    pub fn adjoint(&self, solution: &Solution<T>, k: usize) -> Result<Vec<T>> {
        self.mesh.as_ref().map_or_else(|| solution.adjoint(k), |mesh| mesh.adjoint(solution, k))
    }
}
