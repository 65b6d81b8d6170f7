//! A problem file as Python's dicts and lists, read by the parser that also reads it alone.

use std::path::PathBuf;

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyInt, PyList};
use rkopt_files::problem_table;
use rkopt_files::toml::de::DeValue;

use crate::errors::exception;

#[pyfunction]
pub fn problem_tree(py: Python<'_>, path: PathBuf) -> PyResult<Bound<'_, PyAny>> {
    let text = rkopt_files::problem_text(&path).map_err(exception)?;
    node(py, &problem_table(&path, &text).map_err(exception)?)
}

/// Floats become `Decimal`s, which keep their digits, and dates become text.
fn node<'py>(py: Python<'py>, value: &DeValue) -> PyResult<Bound<'py, PyAny>> {
    match value {
        DeValue::String(text) => text.into_bound_py_any(py),
        DeValue::Boolean(truth) => truth.into_bound_py_any(py),
        DeValue::Datetime(date) => date.to_string().into_bound_py_any(py),
        DeValue::Integer(number) => py.get_type::<PyInt>().call1((number.as_str(), number.radix())),
        DeValue::Float(number) => py.import("decimal")?.call_method1("Decimal", (number.as_str(),)),
        DeValue::Array(entries) => {
            let list = PyList::empty(py);
            for entry in entries {
                list.append(node(py, entry.get_ref())?)?;
            }
            Ok(list.into_any())
        }
        DeValue::Table(table) => {
            let mut entries: Vec<_> = table.iter().collect();
            entries.sort_by_key(|(_, value)| value.span().start);
            let dict = PyDict::new(py);
            for (key, value) in entries {
                dict.set_item(&**key.get_ref(), node(py, value.get_ref())?)?;
            }
            Ok(dict.into_any())
        }
    }
}
