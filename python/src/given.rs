//! What Python states: a problem's text, and the values that the text refers to.

use std::path::PathBuf;
use std::sync::Arc;

use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rkopt::sprs::TriMat;

use crate::callback::call;
use crate::errors::InputError;
use crate::operator::Methods;
use crate::worker::call_back;

#[pyclass(frozen, module = "rkopt._native")]
pub struct Given(pub rkopt_files::Given);

#[pymethods]
impl Given {
    #[staticmethod]
    fn vector(values: PyReadonlyArray1<f64>) -> PyResult<Self> {
        Ok(Self(rkopt_files::Given::Vector(values.as_slice()?.into())))
    }

    #[staticmethod]
    fn matrix(
        shape: (usize, usize),
        rows: PyReadonlyArray1<usize>,
        columns: PyReadonlyArray1<usize>,
        values: PyReadonlyArray1<f64>,
    ) -> PyResult<Self> {
        let rows = rows.to_vec()?;
        let columns = columns.to_vec()?;
        let values = values.to_vec()?;
        let fit = |indices: &[usize], extent| {
            indices.len() == values.len() && indices.iter().all(|&index| index < extent)
        };
        if !fit(&rows, shape.0) || !fit(&columns, shape.1) {
            return Err(InputError::new_err("a matrix has entries outside its shape"));
        }
        let entries = TriMat::from_triplets(shape, rows, columns, values);
        Ok(Self(rkopt_files::Given::Matrix(entries.into())))
    }

    /// `function(time, length)` returns an array of that length.
    #[staticmethod]
    fn function(function: Py<PyAny>) -> Self {
        Self(rkopt_files::Given::Function(Arc::new(move |time, length| {
            call_back(|py| {
                let values = call(py, &function, (time, length))?;
                Ok(values.extract::<PyReadonlyArray1<f64>>()?.to_vec()?)
            })
        })))
    }

    #[staticmethod]
    fn operator(methods: Methods) -> Self {
        let methods = Arc::new(methods);
        Self(rkopt_files::Given::Operator(Arc::new(move || methods.clone().operator())))
    }

    /// The constructor and its arguments, for pickle.
    fn __reduce__<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyTuple>)> {
        let (constructor, arguments) = match &self.0 {
            rkopt_files::Given::Vector(values) => {
                ("vector", (PyArray1::from_slice(py, values),).into_pyobject(py)?)
            }
            rkopt_files::Given::Matrix(entries) => {
                let rows = PyArray1::from_slice(py, entries.row_inds());
                let columns = PyArray1::from_slice(py, entries.col_inds());
                let values = PyArray1::from_slice(py, entries.data());
                ("matrix", (entries.shape(), rows, columns, values).into_pyobject(py)?)
            }
            _ => return Err(PyTypeError::new_err("a callback cannot be pickled")),
        };
        Ok((py.get_type::<Self>().getattr(constructor)?, arguments))
    }

    /// It cannot change.
    fn __deepcopy__(this: Py<Self>, _memo: &Bound<PyAny>) -> Py<Self> {
        this
    }
}

#[pyclass(frozen)]
pub struct Source(pub rkopt_files::Source);

#[pymethods]
impl Source {
    #[staticmethod]
    fn file(path: PathBuf) -> Self {
        Self(rkopt_files::Source::File(path))
    }

    #[staticmethod]
    fn text(text: String, path: PathBuf, given: Vec<PyRef<Given>>) -> Self {
        let given = given.iter().map(|given| given.0.clone()).collect();
        Self(rkopt_files::Source::Text { text, path, given })
    }
}
