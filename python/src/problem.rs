//! An open problem. It lives on its worker, since its factors cannot move between threads.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};

use numpy::{PyArray1, PyArrayDyn, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};
use rkopt::Real;
use rkopt_cli::commands::solve::SolverName;
use rkopt_cli::{Failure, Precision, flag_value, in_precision};
use rkopt_files::{Array, Prepared, ProblemFile};

use crate::errors::exception;
use crate::given::{Given, Source};
use crate::session::{Datum, Plan, Request, Session, Solved};
use crate::studies::{Printed, printed, warning_into};
use crate::worker::{self, Reply};

type Job = Box<dyn FnOnce(&mut dyn Session) + Send>;

/// The worker ends when this is dropped. Drop it after an exception, which may have come halfway
/// through a change.
#[pyclass(frozen)]
pub struct Problem {
    jobs: Sender<Job>,
}

#[pymethods]
impl Problem {
    #[new]
    fn new(py: Python, source: &Source, precision: &str, warnings: Py<PyList>) -> PyResult<Self> {
        let precision: Precision = flag_value("precision", precision).map_err(exception)?;
        let source = source.0.clone();
        let (jobs, queue) = mpsc::channel();
        let (opened, pending) = worker::task();
        worker::spawn(move || {
            let warn = warning_into(warnings);
            let served =
                opened.attempt(|| in_precision!(precision, serve(&source, &warn, &opened, &queue)));
            opened.send(served);
        })?;
        pending.wait(py)?;
        Ok(Self { jobs })
    }

    fn solve<'py>(
        &self,
        py: Python<'py>,
        solver: &str,
        flags: [bool; 3],
        out: Option<PathBuf>,
        start: Option<(Plan, String)>,
    ) -> PyResult<Outcome<'py>> {
        let solver = flag_value::<SolverName>("solver", solver).map_err(exception)?.into();
        let [estimate, verify, gains] = flags;
        let request = Request { solver, estimate, verify, gains, out, start };
        outcome(py, self.ask(py, move |session| session.solve(&request))?)
    }

    fn describe(&self, py: Python) -> PyResult<Printed> {
        self.ask(py, |session| session.describe()).map(printed)
    }

    fn nodes<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArrayDyn<f64>>>> {
        let nodes = self.ask(py, |session| Ok(session.nodes()))?;
        nodes.map(|nodes| to_numpy(py, nodes)).transpose()
    }

    /// Returns false if the key cannot change in place.
    fn set(&self, py: Python, key: &str, value: &Given) -> PyResult<bool> {
        let datum = match key {
            "state.initial" => Datum::Initial,
            "terminal.target" => Datum::TerminalTarget,
            "tracking.target" => Datum::TrackingTarget,
            _ => return Ok(false),
        };
        let value = value.0.clone();
        self.ask(py, move |session| session.set(datum, &value))
    }

    fn control_shape(&self, py: Python) -> PyResult<[usize; 3]> {
        self.ask(py, |session| session.control_shape())
    }

    fn cost(&self, py: Python, control: &Given) -> PyResult<f64> {
        let control = control.0.clone();
        self.ask(py, move |session| session.cost(&control))
    }

    fn derivative<'py>(
        &self,
        py: Python<'py>,
        control: &Given,
        direction: Option<&Given>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let control = control.0.clone();
        let direction = direction.map(|direction| direction.0.clone());
        let values =
            self.ask(py, move |session| session.derivative(&control, direction.as_ref()))?;
        Ok(PyArray1::from_vec(py, values))
    }
}

impl Problem {
    fn ask<V: Send + 'static>(
        &self,
        py: Python,
        question: impl FnOnce(&mut dyn Session) -> rkopt::Result<V> + Send + 'static,
    ) -> PyResult<V> {
        let (reply, pending) = worker::task();
        // If the worker has gone, the reply is dropped and the wait says so.
        let _ = self.jobs.send(Box::new(|session| reply.with(|| Ok(question(session)?))));
        pending.wait(py)
    }
}

fn serve<T: Real>(
    source: &rkopt_files::Source,
    warn: &dyn Fn(&str),
    opened: &Reply<()>,
    jobs: &Receiver<Job>,
) -> Result<(), Failure> {
    let file = ProblemFile::<T>::read_with(source, None, warn)?;
    let mut prepared = Prepared::new(&file)?;
    for warning in prepared.warnings() {
        warn(&warning);
    }
    opened.send(Ok(()));
    for job in jobs {
        job(&mut prepared);
    }
    Ok(())
}

/// The report, the arrays by name, the plan, and the exception of a run that fell short.
pub type Outcome<'py> = (Printed, Bound<'py, PyDict>, Plan, Option<PyErr>);

pub fn outcome(py: Python<'_>, solved: Solved) -> PyResult<Outcome<'_>> {
    let arrays = PyDict::new(py);
    for array in solved.arrays {
        arrays.set_item(array.name.clone(), to_numpy(py, array)?)?;
    }
    Ok((printed(solved.report), arrays, solved.plan, solved.failure.map(exception)))
}

fn to_numpy(py: Python<'_>, array: Array) -> PyResult<Bound<'_, PyArrayDyn<f64>>> {
    PyArray1::from_vec(py, array.entries).reshape(array.shape)
}
