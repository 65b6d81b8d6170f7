//! Calls Python code from a worker, which may still be at it when the interpreter ends.
#![allow(unsafe_code, reason = "PyO3's own calls abort the process in that case")]

use pyo3::BoundObject;
use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

// Before 3.14, Python ends a thread that wants the GIL during finalisation by unwinding its stack.
unsafe extern "C-unwind" {
    fn PyObject_CallObject(function: *mut PyObject, arguments: *mut PyObject) -> *mut PyObject;
}

/// Stops that unwinding for good, as Python 3.14 does itself.
struct SleepUntilExit;

impl Drop for SleepUntilExit {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

pub fn call<'py>(
    py: Python<'py>,
    function: &Py<PyAny>,
    arguments: impl IntoPyObject<'py, Target = PyTuple>,
) -> PyResult<Bound<'py, PyAny>> {
    let arguments = arguments.into_pyobject(py).map_err(Into::into)?.into_bound();
    let guard = SleepUntilExit;
    // SAFETY: this thread is attached, and both objects live through the call.
    let result = unsafe { PyObject_CallObject(function.as_ptr(), arguments.as_ptr()) };
    std::mem::forget(guard);
    // SAFETY: the result is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(py, result) }
}
