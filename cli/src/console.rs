//! Standard output for results, standard error for everything else.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Write, stderr, stdout};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rkopt::Error;
use serde_json::{Value, json};

use crate::failure::{Failure, Result};

/// Whether standard output still awaits its one JSON object.
static OWES_JSON: AtomicBool = AtomicBool::new(false);
/// Whether another rank prints for this one.
static IS_SILENT: AtomicBool = AtomicBool::new(false);
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// From now on, the report or the failure is printed as JSON.
pub fn use_json() {
    OWES_JSON.store(true, Ordering::SeqCst);
}

pub fn keep_silent() {
    IS_SILENT.store(true, Ordering::SeqCst);
}

pub fn speak_up() {
    IS_SILENT.store(false, Ordering::SeqCst);
}

fn is_silent() -> bool {
    IS_SILENT.load(Ordering::SeqCst)
}

/// What a command has to say, for people and for scripts.
pub struct Report {
    pub text: String,
    pub json: Value,
    /// A check that fell short. The report is printed all the same.
    pub shortfall: Option<String>,
}

impl Report {
    pub fn new(text: String, json: Value) -> Self {
        Self { text, json, shortfall: None }
    }

    pub fn print(mut self) -> Result<()> {
        if let Some(shortfall) = &self.shortfall {
            self.json["error"] = shortfall.as_str().into();
        }
        let as_json = OWES_JSON.swap(false, Ordering::SeqCst);
        let text = if as_json { format!("{:#}", self.json) } else { self.text };
        match writeln!(stdout(), "{}", text.trim_end()) {
            // A reader such as `head` may stop early.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::NotWritten {
                file: "to standard output".into(),
                cause: error.to_string(),
            }
            .into()),
            _ => self.shortfall.map_or(Ok(()), |shortfall| Err(Failure::FellShort(shortfall))),
        }
    }
}

pub fn report_failure(cause: &str) {
    note(format_args!("error: {cause}"));
    report_failure_to_scripts(cause);
}

pub fn report_failure_to_scripts(cause: &str) {
    if OWES_JSON.swap(false, Ordering::SeqCst) {
        // The exit status still tells of the failure.
        let _ = writeln!(stdout(), "{:#}", json!({ "error": cause, "warnings": warnings() }));
    }
}

/// A line on standard error. If that is closed, there is nobody left to tell.
pub fn note(line: impl Display) {
    if !is_silent() {
        let _ = writeln!(stderr(), "{line}");
    }
}

/// Prints a warning unless it is known, and keeps it for the report.
pub fn warn(warning: &str) {
    let mut known = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
    if !known.iter().any(|known| known == warning) {
        note(format_args!("warning: {warning}"));
        known.push(warning.into());
    }
}

pub fn warn_of_all(warnings: &[String]) {
    for warning in warnings {
        warn(warning);
    }
}

pub fn warn_of_summary(summary: &serde_json::Value) {
    for warning in summary["warnings"].as_array().into_iter().flatten() {
        warn(warning.as_str().unwrap_or_default());
    }
}

pub fn warnings() -> Vec<String> {
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

/// The state of a running iteration, shown on a terminal only.
pub struct Spinner(ProgressBar);

impl Spinner {
    pub fn new() -> Self {
        let bar = if is_silent() { ProgressBar::hidden() } else { ProgressBar::new_spinner() };
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    pub fn show(&self, state: String) {
        self.0.set_message(state);
    }
}

/// Counts finished jobs: as a bar on a terminal, and otherwise as lines.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(jobs: usize) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {elapsed} {msg}");
        Self(ProgressBar::new(jobs as u64).with_style(style.expect("the template is valid")))
    }

    pub fn done(&self, job: String) {
        self.0.inc(1);
        if stderr().is_terminal() {
            self.0.set_message(job);
        } else {
            note(format_args!("[{}/{}] {job}", self.0.position(), self.0.length().unwrap_or(0)));
        }
    }
}
