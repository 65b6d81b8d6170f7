//! `rkopt converge`: one convergence study.

use rkopt::internal::Expression;
use rkopt::prelude::*;
use serde_json::{Value, json};

use crate::console::{Report, Warnings};
use crate::examples::Example;
use crate::failure::{Failure, Result};
use crate::precision::{Precision, in_precision};
use crate::problem::Setup;
use crate::scheme::Named;

#[derive(clap::Args)]
pub struct Arguments {
    /// One of the paper's examples, `ode` or `heat`, or a problem file
    #[arg(long)]
    problem: String,

    /// A tableau file, or a name from `rkopt schemes` [default: that of the problem file]
    #[arg(long)]
    scheme: Option<String>,

    /// Rising numbers of time steps; `heat` has as many cells
    #[arg(long, value_delimiter = ',', default_value = "8,16,32")]
    steps: Vec<usize>,

    /// The degree of the elements [default: that of the file, or the classical order less one]
    #[arg(long)]
    degree: Option<usize>,

    /// The weight of the control's cost [default: that of the file, or 1e-3]
    #[arg(long, allow_hyphen_values = true)]
    nu: Option<String>,
}

pub fn run(arguments: &Arguments, precision: Precision) -> Result<Report> {
    in_precision!(precision, converge(arguments))
}

/// A study, with its scheme and what its errors are measured against.
struct Study<T: Real> {
    convergence: Convergence<T>,
    tableau: Tableau<T>,
    reference: String,
}

fn converge<T: Real>(arguments: &Arguments) -> Result<Report> {
    let scheme =
        arguments.scheme.as_ref().map(|name| Named::find(name, "".as_ref())).transpose()?;
    let nu = arguments.nu.as_deref().map(Expression::<T>::constant).transpose()?;
    let mut warnings = Warnings::default();
    let Study { convergence, tableau, reference } = match arguments.problem.as_str() {
        "ode" | "heat" => on_example(arguments, scheme, nu, &mut warnings)?,
        _ => on_file(arguments, scheme, nu, &mut warnings)?,
    };
    let predicted = tableau.control_order()?;
    let text = format!(
        "Predicted order {predicted}. Errors are measured against {reference}.\n{convergence}"
    );
    let json = json!({
        "predicted_order": predicted.value(),
        "predicted_order_is_exact": predicted.is_exact(),
        "reference": reference,
        "rows": rows(&convergence),
        "warnings": warnings.all(),
    });
    Ok(Report::new(text, json))
}

fn on_example<T: Real>(
    arguments: &Arguments,
    scheme: Option<Named>,
    nu: Option<T>,
    warnings: &mut Warnings,
) -> Result<Study<T>> {
    let scheme =
        scheme.ok_or_else(|| Failure::BadInput("the paper's examples need --scheme".into()))?;
    let (tableau, nu) = (scheme.tableau::<T>()?, nu.unwrap_or_else(|| T::ratio(1, 1000)));
    let example = match arguments.degree {
        _ if arguments.problem == "ode" => Example::Ode,
        Some(degree) => Example::Heat { degree },
        None => Example::heat_for(tableau.classical_order()),
    };
    let convergence = Convergence::measure(&arguments.steps, |steps| {
        let (errors, new) = example.run(&tableau, steps, &nu)?;
        new.iter().for_each(|warning| warnings.add(warning));
        Ok(errors)
    })?;
    Ok(Study { convergence, tableau, reference: "the exact solution".into() })
}

fn on_file<T: Real>(
    arguments: &Arguments,
    scheme: Option<Named>,
    nu: Option<T>,
    warnings: &mut Warnings,
) -> Result<Study<T>> {
    let mut setup = Setup::<T>::read(arguments.problem.as_ref(), arguments.degree, warnings)?;
    setup.problem = nu.into_iter().fold(setup.problem, Problem::control_weight);
    let tableau = scheme.as_ref().unwrap_or(&setup.time.scheme).tableau::<T>()?;
    // The reference's own error is then at most 1/64 of the finest run's, from order two on.
    let refinement = if tableau.control_order()?.value() < 3 { 8 } else { 4 };
    let finest = arguments.steps.last().map_or(0, |steps| steps.saturating_mul(refinement));
    let mut solve = |steps| {
        let solution = setup
            .problem
            .discretise(&tableau, &setup.time.with_steps(steps)?)?
            .solve(setup.options(Solver::Auto))?;
        solution.warnings().iter().for_each(|warning| warnings.add(warning));
        Ok::<_, rkopt::Error>(solution)
    };
    let mut reference = None;
    let convergence = Convergence::measure(&arguments.steps, |steps| {
        let solution = solve(steps)?;
        let reference = match &mut reference {
            Some(known) => known,
            unknown => unknown.insert(solve(finest)?),
        };
        setup.problem.errors(&solution, reference)
    })?;
    let reference =
        format!("a solution on a finer grid of {finest} steps, since no exact one is known");
    Ok(Study { convergence, tableau, reference })
}

pub fn rows<T: Real>(study: &Convergence<T>) -> Value {
    let rows = study.rows().iter().map(|row| {
        json!({
            "steps": row.steps,
            "state_error": row.errors.state.to_decimal(),
            "adjoint_error": row.errors.adjoint.to_decimal(),
            "state_order": row.state_order,
            "adjoint_order": row.adjoint_order,
        })
    });
    rows.collect()
}
