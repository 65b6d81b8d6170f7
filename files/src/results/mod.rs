//! The files that `solve --out` writes.

mod arrays;
mod balance;
mod course;
mod fit;
mod history;
mod named;
mod picture;
mod steps;

use std::any::TypeId;
use std::borrow::Cow;
use std::path::Path;

use rkopt::{AllAtOnce, Dd, Method, Options, Real, Result, Scheme, Solution, matrix_market};
use serde_json::{Value, json};

use crate::problem::general::scope::Kind;
use crate::{Command, ProblemFile, ResultFolder};
pub use arrays::Array;

const MESH_ERROR: &str = "mesh-error.vtu";
const SYSTEM: [&str; 3] = ["system.mtx", "rhs.mtx", "blocks.csv"];

impl<T: Real> ProblemFile<T> {
    /// Opens a folder for the results, and creates it if need be. Call it before the solve: it fails
    /// if the folder cannot be written, or if a result would overwrite one of the problem's files.
    pub fn reserve(&self, folder: impl AsRef<Path>) -> Result<ResultFolder> {
        if self.is_follower() {
            return Ok(ResultFolder::unwritten(folder.as_ref(), Command::Solve));
        }
        let folder = ResultFolder::open(folder.as_ref(), Command::Solve, &self.inputs)?;
        let mut names = arrays::names(&self.view);
        names.extend(["summary.json", steps::NAME].map(String::from));
        names.extend(
            history::NAMES.map(String::from).into_iter().skip(usize::from(self.report.is_none())),
        );
        if let Some(report) = &self.report {
            names.extend(named::TABLES.map(String::from));
            names.extend((!report.measurements.is_empty()).then(|| fit::NAME.into()));
            names.extend(report.fields().map(|(column, _)| format!("{}.npy", column.name)));
        }
        if let Some(mesh) = &self.view.mesh {
            names.extend(["solution.svg", "solution.pvd", MESH_ERROR].map(String::from));
            for (name, pieces) in (0..=self.grid().steps()).map(|k| mesh.vtk_names(k)) {
                names.push(name);
                names.extend(pieces);
            }
        }
        names.iter().try_for_each(|name| folder.claim(name))?;
        Ok(folder)
    }

    /// Writes a solution of this problem: its summary, its arrays and its pictures.
    #[inline(never)]
    pub fn write_results(&self, folder: &mut ResultFolder, solution: &Solution<T>) -> Result<()> {
        if let Some(refined) = self.refined.get() {
            return refined.write_results(folder, solution);
        }
        let solution = &*self.restated(Cow::Borrowed(solution));
        arrays::write_arrays(folder, solution, &self.view)?;
        let course = course::Course::new(solution, &self.scheme().tableau()?);
        history::write(folder, &course, &self.view, self.report.as_ref())?;
        if let Some(report) = &self.report {
            named::write_tables(folder, report, solution)?;
            if let Some(statistics) = solution.statistics() {
                folder.write_text(fit::NAME, &fit::plot(&report.measurements, statistics)?)?;
            }
            for Array { name, shape, entries } in
                named::fields(report, solution, self.view.nodes())?
            {
                arrays::write_npy(folder, &name, &shape, [Ok(entries)].into_iter())?;
            }
        }
        if solution.error_estimate().is_some() {
            folder.write_text(steps::NAME, &steps::plot(solution)?)?;
        }
        if let Some(mesh) = &self.view.mesh {
            folder.write_text(
                "solution.svg",
                &picture::picture(mesh, solution, &self.view, self.report.as_ref())?,
            )?;
            mesh.write_vtk(solution, |name| folder.create(name))
                .map_err(|cause| folder.failure("solution.pvd", cause))?;
            if solution.mesh_error_estimate().is_some() {
                folder.write(MESH_ERROR, |out| {
                    mesh.pde().space().write_cell_vtu(out, ("error", solution.mesh_error_shares()))
                })?;
            }
        }
        folder.write_text("summary.json", &format!("{:#}\n", self.summary(solution)))
    }

    /// The arrays that [`write_results`](Self::write_results) would write.
    #[doc(hidden)]
    pub fn arrays(&self, solution: &Solution<T>) -> Result<Vec<Array>> {
        if let Some(refined) = self.refined.get() {
            return refined.arrays(solution);
        }
        let solution = &*self.restated(Cow::Borrowed(solution));
        let mut arrays = arrays::in_memory(solution, &self.view)?;
        let Some(report) = &self.report else { return Ok(arrays) };
        for (kind, own) in [
            ("fields", named::fields(report, solution, self.view.nodes())?),
            ("outputs", named::outputs(report, solution)?),
        ] {
            arrays.extend(
                own.into_iter()
                    .map(|array| Array { name: format!("{kind}.{}", array.name), ..array }),
            );
        }
        Ok(arrays)
    }

    /// The `species` on a mesh, and the named `states`, which come last. Each of the `controls` has its first
    /// column, counted from the end, and its length if it is a field.
    #[doc(hidden)]
    pub fn names(&self) -> Value {
        let end = self.named(Kind::Control).last().map_or(0, |last| last.entries.end);
        let controls = self.named(Kind::Control).map(|own| {
            json!([own.name, end - own.entries.start, own.nodes.as_ref().map(Vec::len)])
        });
        json!({
            "species": self.on_mesh().map(|mesh| mesh.pde().species()),
            "states": self.named(Kind::State).map(|own| &own.name).collect::<Vec<_>>(),
            "controls": controls.collect::<Vec<_>>(),
        })
    }

    /// The options of a solve that keeps only what the [`summary`](Self::summary) needs.
    #[doc(hidden)]
    pub fn options_for_summary(&self) -> Options<'static, T> {
        let needs_controls = self.on_mesh().is_some_and(|mesh| mesh.may_overshoot());
        match needs_controls {
            _ if self.model().is_some() => self.options(),
            true if self.accuracy().is_some() => self.options(),
            true => self.options().keep_points_and_controls(self.grid().steps()),
            false => self.options().keep([]),
        }
    }

    /// Whether the arrays have states and adjoints at the grid points alone.
    #[doc(hidden)]
    pub fn has_only_grid_values(&self) -> bool {
        self.report.is_none() && !self.view.has_state_bounds
    }

    /// The content of `summary.json`.
    #[doc(hidden)]
    #[inline(never)]
    pub fn summary(&self, solution: &Solution<T>) -> Value {
        if let Some(refined) = self.refined.get() {
            return refined.summary(solution);
        }
        let solution = &*self.restated(Cow::Borrowed(solution));
        let overshoot = self.on_mesh().and_then(|mesh| mesh.overshoot(solution));
        let warnings = self.warnings().iter().chain(solution.warnings()).chain(&overshoot);
        let mut summary = json!({
            "cost": self.has_cost.then(|| solution.cost().to_decimal()),
            "residual": solution.residual().to_decimal(),
            "iterations": solution.iterations(),
            "inner_iterations": solution.inner_iterations(),
            "basis_size": solution.basis_size(),
            "dofs": self.view.states,
            "steps": solution.steps(),
            "stages": solution.stages(),
            "precision": precision_name::<T>(),
            "solver": solution.method().to_string(),
            "error_estimate": solution.error_estimate().map(T::to_decimal),
            "violation": solution.violation().to_decimal(),
            "verified": solution.verified(),
            "final": {},
            "warnings": warnings.collect::<Vec<_>>(),
        });
        if let Some(mesh) = &self.view.mesh {
            summary["mesh_error_estimate"] =
                solution.mesh_error_estimate().map(T::to_decimal).into();
            if solution.method() == Method::Simulation {
                summary["balance"] = self.balance(mesh, solution).unwrap_or_default();
            }
        }
        if let Some(cost) = solution.relaxed_cost() {
            summary["relaxed_cost"] = cost.to_decimal().into();
        }
        if let Some(ranks) = &self.ranks {
            summary["ranks"] = ranks.count().into();
        }
        if let Some(report) = &self.report {
            named::summarise(report, solution, &mut summary);
        }
        if let Some(statistics) = solution.statistics() {
            fit::summarise(statistics, &mut summary);
        }
        summary
    }
}

#[doc(hidden)]
impl ResultFolder {
    /// Fails if the gains would overwrite an input.
    pub fn claim_gains(&self) -> Result<()> {
        ["gains.npy", "gains.csv"].iter().try_for_each(|name| self.claim(name))
    }

    /// Fails if [`write_system`](Self::write_system) would overwrite an input.
    pub fn claim_system(&self) -> Result<()> {
        SYSTEM.iter().try_for_each(|name| self.claim(name))
    }

    /// The all-at-once system, with a table of the rows of each block.
    pub fn write_system<T: Real>(&mut self, system: &AllAtOnce<T>) -> Result<()> {
        let [matrix, rhs, blocks] = SYSTEM;
        self.write(matrix, |out| matrix_market::write(out, system.matrix()))?;
        self.write(rhs, |out| matrix_market::write_vector(out, system.rhs()))?;
        self.write(blocks, |out| {
            writeln!(out, "block,first,last")?;
            let mut ranges =
                system.blocks().filter_map(|block| Some((block, system.range(block)?)));
            ranges.try_for_each(|(block, range)| {
                writeln!(out, "{block},{},{}", range.start + 1, range.end)
            })
        })
    }
}

/// The scalar as `--precision` names it.
fn precision_name<T: Real>() -> String {
    match TypeId::of::<T>() {
        scalar if scalar == TypeId::of::<f64>() => "f64".into(),
        scalar if scalar == TypeId::of::<Dd>() => "dd".into(),
        _ => T::precision().to_string(),
    }
}
