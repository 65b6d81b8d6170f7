//! Runs rkopt on a thread of its own, while the caller waits without the GIL and listens for Ctrl-C.
//!
//! The library's callbacks cannot fail. So an exception in one unwinds the worker's stack, as a panic
//! would but in silence, and is raised again in the caller.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use pyo3::exceptions::{PyKeyboardInterrupt, PyOSError};
use pyo3::prelude::*;
use rkopt_cli::Failure;

use crate::errors::{SolverError, exception};

/// The time between two looks for a signal.
const PAUSE: Duration = Duration::from_millis(50);
/// As much as a program's main thread has.
const STACK: usize = 8 << 20;

thread_local! {
    /// It lives as long as the caller waits for this thread's task.
    static CALLER: RefCell<Option<Weak<()>>> = const { RefCell::new(None) };
}

/// The worker's end of a task.
pub struct Reply<V> {
    answer: Sender<PyResult<V>>,
    caller: Weak<()>,
}

/// The caller's end.
pub struct Pending<V> {
    answer: Receiver<PyResult<V>>,
    _presence: Arc<()>,
}

pub fn task<V>() -> (Reply<V>, Pending<V>) {
    let (sender, receiver) = mpsc::channel();
    let presence = Arc::new(());
    let reply = Reply { answer: sender, caller: Arc::downgrade(&presence) };
    (reply, Pending { answer: receiver, _presence: presence })
}

/// Starts a worker. It has its own pool of threads, since a global one would not survive a fork.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> PyResult<()> {
    let pool = rayon::ThreadPoolBuilder::new().stack_size(STACK).build();
    pool.map_err(|cause| PyOSError::new_err(format!("rkopt cannot start its threads: {cause}")))?
        .spawn(work);
    Ok(())
}

/// A task with a worker to itself.
pub fn run<V: Send + 'static>(
    py: Python,
    work: impl FnOnce() -> Result<V, Failure> + Send + 'static,
) -> PyResult<V> {
    let (reply, pending) = task();
    spawn(move || reply.with(work))?;
    pending.wait(py)
}

impl<V> Reply<V> {
    pub fn with(self, work: impl FnOnce() -> Result<V, Failure>) {
        let answer = self.attempt(work);
        self.send(answer);
    }

    /// Does part of the task. Nothing unwinds beyond this call.
    pub fn attempt<R>(&self, work: impl FnOnce() -> Result<R, Failure>) -> PyResult<R> {
        CALLER.set(Some(self.caller.clone()));
        catch_unwind(AssertUnwindSafe(work)).map_err(cause_of_unwinding)?.map_err(exception)
    }

    pub fn send(&self, answer: PyResult<V>) {
        // The caller may have left.
        let _ = self.answer.send(answer);
    }
}

impl<V: Send> Pending<V> {
    pub fn wait(mut self, py: Python) -> PyResult<V> {
        loop {
            // Only a unique reference to a receiver may cross to code without the GIL.
            let answer = &mut self.answer;
            match py.detach(move || answer.recv_timeout(PAUSE)) {
                Ok(answer) => return answer,
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                Err(RecvTimeoutError::Disconnected) => return Err(fault("its worker has ended")),
            }
        }
    }
}

/// Ends the task if nobody waits for it any more.
pub fn stop_if_abandoned() {
    if CALLER.with_borrow(|caller| caller.as_ref().is_some_and(|it| it.strong_count() == 0)) {
        raise(PyKeyboardInterrupt::new_err(()));
    }
}

/// Runs Python code from within a task. An exception ends the task, as does the interpreter's end.
pub fn call_back<V>(callback: impl FnOnce(Python) -> PyResult<V>) -> V {
    stop_if_abandoned();
    let answer = Python::try_attach(callback);
    let has_ended = || Err(PyKeyboardInterrupt::new_err(()));
    answer.unwrap_or_else(has_ended).unwrap_or_else(|error| raise(error))
}

fn raise(error: PyErr) -> ! {
    resume_unwind(Box::new(error))
}

fn cause_of_unwinding(payload: Box<dyn Any + Send>) -> PyErr {
    payload.downcast::<PyErr>().map(|error| *error).unwrap_or_else(|panic| {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        fault(formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic"))
    })
}

fn fault(cause: &str) -> PyErr {
    SolverError::new_err(format!("a fault in rkopt itself: {cause}"))
}
