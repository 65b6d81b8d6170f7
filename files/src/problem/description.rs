//! What `rkopt check` says of a problem file.

use std::fmt;

use rkopt::{Mesh, Real, Result};
use serde_json::{Value, json};

use super::statement::Statement;
use super::{Kind, ProblemFile};

const MODEL_PLAN: &str = "an interior point method, each step by a Riccati recursion on all states";

/// A problem as rkopt has understood it. It prints as `rkopt check` does.
#[derive(Clone, Debug)]
pub struct Description {
    statement: Statement,
    /// Names with their numbers of cells or facets.
    regions: Vec<(String, usize)>,
    boundaries: Vec<(String, usize)>,
    sizes: Vec<(&'static str, usize)>,
    time: String,
    plan: String,
    warnings: Vec<String>,
}

impl<T: Real> ProblemFile<T> {
    /// Checks the problem as a solve would, and describes it without solving.
    pub fn describe(&self) -> Result<Description> {
        let (plan, foreseen) = match &self.kind {
            Kind::Equation { problem, .. } => {
                let discrete = problem.discretise(self.scheme(), self.grid())?;
                (discrete.plan(&self.options()).to_string(), discrete.warnings())
            }
            Kind::Model(model) => (
                MODEL_PLAN.into(),
                model.problem()?.discretise(self.scheme(), self.grid())?.warnings(),
            ),
        };
        let tableau = rkopt::Scheme::tableau::<T>(&self.time.scheme)?;
        let mesh = self.view.mesh.as_ref().map(|problem| problem.pde().space().mesh());
        let groups = |names: fn(&Mesh<T>) -> Vec<String>,
                      size: fn(&Mesh<T>, &str) -> Result<usize>| {
            let Some(mesh) = mesh else { return Vec::new() };
            names(mesh)
                .into_iter()
                .map(|name| (name.clone(), size(mesh, &name).unwrap_or(0)))
                .collect()
        };
        let mut sizes = vec![("dofs", self.view.states), ("controls", self.view.controls)];
        sizes.extend([("steps", self.time.grid.steps()), ("stages", tableau.stages())]);
        sizes.extend(
            mesh.into_iter()
                .flat_map(|mesh| [("dimension", mesh.dim()), ("cells", mesh.cell_count())]),
        );
        Ok(Description {
            statement: self.statement.clone(),
            regions: groups(Mesh::region_names, Mesh::region_size),
            boundaries: groups(Mesh::boundary_names, Mesh::boundary_size),
            sizes,
            time: self.time.to_string(),
            plan,
            warnings: [self.warnings(), &foreseen].concat(),
        })
    }
}

impl Description {
    /// What the file and the scheme give cause for. A solve may add others, on its result.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    #[doc(hidden)]
    pub fn json(&self) -> Value {
        let groups = |groups: &[(String, usize)], unit: &str| -> Value {
            groups.iter().map(|(name, size)| json!({ "name": name, unit: size })).collect()
        };
        let mut json = json!({
            "equation": self.statement.equation,
            "cost": self.statement.cost,
            "names": self.statement.names,
            "regions": groups(&self.regions, "cells"),
            "boundaries": groups(&self.boundaries, "facets"),
            "time": self.time,
            "plan": self.plan,
            "warnings": self.warnings,
        });
        for &(name, size) in &self.sizes {
            json[name] = size.into();
        }
        json
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups = |groups: &[(String, usize)], unit: &str| -> Vec<String> {
            groups.iter().map(|(name, size)| format!("{name}: {size} {unit}")).collect()
        };
        let sizes: Vec<String> =
            self.sizes.iter().map(|(name, size)| format!("{name} {size}")).collect();
        let parts = [
            ("equation", self.statement.equation.clone()),
            ("cost", self.statement.cost.clone()),
            ("where", self.statement.names.clone()),
            ("regions", groups(&self.regions, "cells")),
            ("boundaries", groups(&self.boundaries, "facets")),
            ("sizes", vec![sizes.join(", ")]),
            ("time", vec![self.time.clone()]),
            ("plan", vec![self.plan.clone()]),
            ("warnings", self.warnings.clone()),
        ];
        for (label, lines) in parts {
            for (index, line) in lines.iter().enumerate() {
                let label = if index == 0 { label } else { "" };
                writeln!(f, "{label:12}{}", line.replace(char::is_control, " "))?;
            }
        }
        Ok(())
    }
}
