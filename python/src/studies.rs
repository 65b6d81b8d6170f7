//! The commands that keep nothing between calls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyList;
use rkopt::{MAX_ORDER, Real, WrittenTableau};
use rkopt_cli::commands::analyze as analysis;
use rkopt_cli::commands::converge::{Request, Subject, measure};
use rkopt_cli::commands::simulate as simulation;
use rkopt_cli::{Failure, Precision, Report, flag_value, in_precision};
use rkopt_files::scheme::Named;

use crate::given::Source;
use crate::operator::Methods;
use crate::problem::{Outcome, outcome};
use crate::session::{Solved, options, solved};
use crate::worker::{self, call_back, stop_if_abandoned};

/// What the program would print, without and with `--json`.
pub type Printed = (String, String);

pub fn printed(report: Report) -> Printed {
    (report.text, report.json.to_string())
}

/// The caller issues the warnings, so that they name its line.
pub fn warning_into(list: Py<PyList>) -> impl Fn(&str) {
    move |warning| call_back(|py| list.bind(py).append(warning))
}

#[pyfunction]
pub fn analyze(
    py: Python,
    name: String,
    max_order: Option<usize>,
    precision: Option<String>,
) -> PyResult<Printed> {
    worker::run(py, move || judge(&Named::find(&name, Path::new(""))?, max_order, precision))
}

/// The same for the text of a tableau file.
#[pyfunction]
pub fn analyze_written(
    py: Python,
    text: String,
    max_order: Option<usize>,
    precision: Option<String>,
) -> PyResult<Printed> {
    worker::run(py, move || {
        judge(&Named::File("".into(), WrittenTableau::parse(&text)?), max_order, precision)
    })
}

fn judge(
    scheme: &Named,
    max_order: Option<usize>,
    precision: Option<String>,
) -> Result<Printed, Failure> {
    let precision = precision.map_or(Ok(Precision::FINE), |name| flag_value("precision", &name))?;
    let found = analysis::analysis(scheme, max_order.unwrap_or(MAX_ORDER), precision)?;
    Ok(printed(Report::new(found.to_string(), analysis::json(&found))))
}

/// The flags of `rkopt converge`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Study {
    scheme: Option<String>,
    steps: Vec<usize>,
    degree: Option<usize>,
    nu: Option<String>,
    precision: String,
}

#[derive(FromPyObject)]
pub enum Stated<'py> {
    Example(String),
    Source(PyRef<'py, Source>),
}

#[pyfunction]
pub fn converge(
    py: Python,
    problem: Stated,
    study: Study,
    warnings: Py<PyList>,
) -> PyResult<Printed> {
    let subject = match problem {
        Stated::Example(name) => Subject::named(&name),
        Stated::Source(source) => Subject::Stated(source.0.clone()),
    };
    worker::run(py, move || {
        let request = Request {
            subject,
            scheme: study.scheme.as_deref(),
            steps: &study.steps,
            degree: study.degree,
            nu: study.nu.as_deref(),
            judged_in: Precision::FINE,
            warn: &warning_into(warnings),
            on_progress: &stop_if_abandoned,
        };
        measure(&request, flag_value("precision", &study.precision)?).map(printed)
    })
}

#[pyfunction]
pub fn simulate<'py>(
    py: Python<'py>,
    source: &Source,
    precision: String,
    control: Option<PathBuf>,
    out: Option<PathBuf>,
    warnings: Py<PyList>,
) -> PyResult<Outcome<'py>> {
    let source = source.0.clone();
    let solved = worker::run(py, move || {
        let precision: Precision = flag_value("precision", &precision)?;
        let paths = [control.as_deref(), out.as_deref()];
        in_precision!(precision, run_forwards(&source, paths, &warning_into(warnings)))
    })?;
    outcome(py, solved)
}

fn run_forwards<T: Real>(
    source: &rkopt_files::Source,
    [control, out]: [Option<&Path>; 2],
    warn: &dyn Fn(&str),
) -> Result<Solved, Failure> {
    let file = simulation::read::<T>(source, control, warn)?;
    let mut best = None;
    Ok(
        match (simulation::run_into(&file, control, out, options(&file).fallback(&mut best)), best)
        {
            (Err(error), Some(best)) => solved(&file, &best, Some(error))?,
            (result, _) => solved(&file, &result?, None)?,
        },
    )
}

/// The kind and the evidence of each fault.
#[pyfunction]
pub fn check_operator(py: Python, methods: Methods) -> PyResult<Vec<(String, String)>> {
    worker::run(py, move || {
        let operator = Arc::new(methods).operator()?;
        let findings = rkopt::check_operator(&&*operator).into_iter();
        Ok(findings.map(|finding| (format!("{:?}", finding.fault), finding.evidence)).collect())
    })
}
