//! `rkopt converge`: one convergence study.

use std::ops::ControlFlow;

use rkopt::internal::Expression;
use rkopt::prelude::*;
use rkopt::{MAX_ORDER, Order};
use rkopt_files::scheme::Named;
use rkopt_files::{ProblemFile, Source};
use serde_json::{Value, json};

use super::analyze::analysis;
use crate::console::{Report, warn, warnings};
use crate::examples::Example;
use crate::failure::{Failure, Result};
use crate::{Precision, in_precision};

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

/// What a study is to measure.
pub struct Request<'a> {
    pub subject: Subject,
    pub scheme: Option<&'a str>,
    pub steps: &'a [usize],
    pub degree: Option<usize>,
    pub nu: Option<&'a str>,
    /// A tableau file is judged in the scalar that `analyze` would take, so that the two agree.
    pub judged_in: Precision,
    pub warn: &'a dyn Fn(&str),
    /// It is called between iterations.
    pub on_progress: &'a dyn Fn(),
}

pub enum Subject {
    Ode,
    Heat,
    Stated(Source),
}

impl Subject {
    /// One of the paper's examples, or else a file.
    pub fn named(name: &str) -> Self {
        match name {
            "ode" => Self::Ode,
            "heat" => Self::Heat,
            path => Self::Stated(Source::File(path.into())),
        }
    }
}

impl Request<'_> {
    fn warn_of_all(&self, warnings: &[String]) {
        for warning in warnings {
            (self.warn)(warning);
        }
    }
}

pub fn run(arguments: &Arguments, precision: Precision, judged_in: Precision) -> Result<Report> {
    let request = Request {
        subject: Subject::named(&arguments.problem),
        scheme: arguments.scheme.as_deref(),
        steps: &arguments.steps,
        degree: arguments.degree,
        nu: arguments.nu.as_deref(),
        judged_in,
        warn: &warn,
        on_progress: &|| {},
    };
    let mut report = measure(&request, precision)?;
    report.json["warnings"] = warnings().into();
    Ok(report)
}

pub fn measure(request: &Request, precision: Precision) -> Result<Report> {
    in_precision!(precision, converge(request))
}

/// A study, with its predicted order and what its errors are measured against.
struct Study<T: Real> {
    convergence: Convergence<T>,
    predicted: Order,
    reference: String,
}

fn converge<T: Real>(request: &Request) -> Result<Report> {
    let scheme = request.scheme.map(|name| Named::find(name, "".as_ref())).transpose()?;
    let nu = request.nu.map(Expression::<T>::constant).transpose()?;
    let Study { convergence, predicted, reference } = match &request.subject {
        Subject::Ode | Subject::Heat => on_example(request, scheme, nu)?,
        Subject::Stated(source) => on_file(request, source, scheme, nu)?,
    };
    let text = format!(
        "Predicted order {predicted}. Errors are measured against {reference}.\n{convergence}"
    );
    let json = json!({
        "predicted_order": predicted.value(),
        "predicted_order_is_exact": predicted.is_exact(),
        "reference": reference,
        "rows": rows(&convergence),
    });
    Ok(Report::new(text, json))
}

fn on_example<T: Real>(
    request: &Request,
    scheme: Option<Named>,
    nu: Option<T>,
) -> Result<Study<T>> {
    let scheme =
        scheme.ok_or_else(|| Failure::BadInput("the paper's examples need --scheme".into()))?;
    let tableau = scheme.tableau::<T>()?;
    let nu = nu.unwrap_or_else(|| T::ratio(1, 1000));
    let Orders { classical, control: predicted } = orders(&scheme, &tableau, request)?;
    let example = match request.degree {
        _ if matches!(request.subject, Subject::Ode) => Example::Ode,
        Some(degree) => Example::Heat { degree },
        None => Example::heat_for(classical),
    };
    let convergence = Convergence::measure(request.steps, |steps| {
        (request.on_progress)();
        let (errors, new) = example.run(&tableau, steps, &nu)?;
        request.warn_of_all(&new);
        Ok(errors)
    })?;
    Ok(Study { convergence, predicted, reference: "the exact solution".into() })
}

fn on_file<T: Real>(
    request: &Request,
    source: &Source,
    scheme: Option<Named>,
    nu: Option<T>,
) -> Result<Study<T>> {
    let mut file = ProblemFile::<T>::read_with(source, request.degree, request.warn)?;
    if let Some(nu) = nu {
        file = file.with_control_weight(nu)?;
    }
    let scheme = scheme.as_ref().unwrap_or(file.named_scheme());
    let tableau = scheme.tableau::<T>()?;
    let predicted = orders(scheme, &tableau, request)?.control;
    // The reference's own error is then at most 1/64 of the finest run's, from order two on.
    let refinement = if predicted.value() < 3 { 8 } else { 4 };
    let finest = request.steps.last().map_or(0, |steps| steps.saturating_mul(refinement));
    let solve = |steps| {
        let options = file.options().verify(false).observer(|_| {
            (request.on_progress)();
            ControlFlow::Continue(())
        });
        let solution = file.solve_on(&tableau, &file.grid_with(steps)?, options)?;
        request.warn_of_all(solution.warnings());
        Ok::<_, rkopt::Error>(solution)
    };
    let mut reference = None;
    let convergence = Convergence::measure(request.steps, |steps| {
        let solution = solve(steps)?;
        let reference = match &mut reference {
            Some(known) => known,
            unknown => unknown.insert(solve(finest)?),
        };
        file.errors(&solution, reference)
    })?;
    let reference =
        format!("a solution on a finer grid of {finest} steps, since no exact one is known");
    Ok(Study { convergence, predicted, reference })
}

struct Orders {
    classical: Order,
    control: Order,
}

fn orders<T: Real>(scheme: &Named, tableau: &Tableau<T>, request: &Request) -> Result<Orders> {
    if scheme.path().is_some() {
        let analysis = analysis(scheme, MAX_ORDER, request.judged_in)?;
        request.warn_of_all(&analysis.notes);
        if let Some(control) = analysis.control_order {
            return Ok(Orders { classical: analysis.classical_order, control });
        }
    }
    Ok(Orders { classical: tableau.classical_order(), control: tableau.control_order()? })
}

pub fn rows<T: Real>(study: &Convergence<T>) -> Value {
    let rows = study.rows().iter().map(|row| {
        json!({
            "steps": row.steps,
            "state_error": row.errors.state.to_decimal(),
            "adjoint_error": row.errors.adjoint.to_decimal(),
            "state_order": row.state_order,
            "adjoint_order": row.adjoint_order,
            "control_error": row.errors.control.as_ref().map(T::to_decimal),
            "cost_error": row.errors.cost.as_ref().map(T::to_decimal),
            "control_order": row.control_order,
            "cost_order": row.cost_order,
        })
    });
    rows.collect()
}
