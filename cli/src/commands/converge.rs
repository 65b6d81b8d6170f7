//! `rkopt converge`: one convergence study.

use rkopt::Expression;
use rkopt::prelude::*;
use serde_json::{Value, json};

use crate::console::{Report, warn};
use crate::examples::Example;
use crate::failure::{Failure, Result};
use crate::precision::{Precision, in_precision};
use crate::scheme::Named;

#[derive(clap::Args)]
pub struct Arguments {
    /// One of the paper's examples, `ode` or `heat`
    #[arg(long)]
    problem: String,

    /// A tableau file, or a name from `rkopt schemes`
    #[arg(long)]
    scheme: String,

    /// Rising numbers of time steps; `heat` has as many cells
    #[arg(long, value_delimiter = ',', default_value = "8,16,32")]
    steps: Vec<usize>,

    /// The degree of the elements [default: the scheme's classical order less one]
    #[arg(long)]
    degree: Option<usize>,

    /// The weight of the control's cost [default: 1e-3]
    #[arg(long, allow_hyphen_values = true)]
    nu: Option<String>,
}

pub fn run(arguments: &Arguments, precision: Precision) -> Result<Report> {
    in_precision!(precision, converge(arguments))
}

fn converge<T: Real>(arguments: &Arguments) -> Result<Report> {
    let tableau = Named::find(&arguments.scheme, "".as_ref())?.tableau::<T>()?;
    let predicted = tableau.control_order()?;
    let nu = Expression::<T>::constant(arguments.nu.as_deref().unwrap_or("1e-3"))?;
    let example = match (arguments.problem.as_str(), arguments.degree) {
        ("ode", _) => Example::Ode,
        ("heat", Some(degree)) => Example::Heat { degree },
        ("heat", None) => Example::heat_for(tableau.classical_order()),
        (other, _) => {
            return Err(Failure::BadInput(format!(
                "the problem is `{other}`, but must be ode or heat"
            )));
        }
    };
    let mut warnings = Vec::new();
    let study = Convergence::measure(&arguments.steps, |steps| {
        let (errors, new) = example.run(&tableau, steps, &nu)?;
        for warning in
            new.into_iter().filter(|warning| !warnings.contains(warning)).collect::<Vec<_>>()
        {
            warn(&warning);
            warnings.push(warning);
        }
        Ok(errors)
    })?;
    let text =
        format!("{} on {}: predicted order {predicted}\n{study}", arguments.scheme, example.name());
    let json = json!({
        "predicted_order": predicted.value(),
        "predicted_order_is_exact": predicted.is_exact(),
        "rows": rows(&study),
        "warnings": warnings,
    });
    Ok(Report::new(text, json))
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
