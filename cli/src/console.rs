//! Standard output for results, standard error for everything else.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Write, stderr, stdout};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

use crate::failure::{Failure, Result};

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

    pub fn print(self, as_json: bool) -> Result<()> {
        let text = if as_json { format!("{:#}", self.json) } else { self.text };
        match writeln!(stdout(), "{}", text.trim_end()) {
            // A reader such as `head` may stop early.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(Failure::Write("to standard output".into(), error))
            }
            _ => self.shortfall.map_or(Ok(()), |shortfall| Err(Failure::FellShort(shortfall))),
        }
    }
}

/// A line on standard error. If that is closed, there is nobody left to tell.
pub fn note(line: impl Display) {
    let _ = writeln!(stderr(), "{line}");
}

pub fn warn(warning: impl Display) {
    note(format_args!("warning: {warning}"));
}

/// Prints each warning once, as soon as it is known, and keeps it for the report.
#[derive(Default)]
pub struct Warnings(Vec<String>);

impl Warnings {
    pub fn add(&mut self, warning: &str) {
        if !self.0.iter().any(|known| known == warning) {
            warn(warning);
            self.0.push(warning.into());
        }
    }

    pub fn all(&self) -> &[String] {
        &self.0
    }
}

/// The state of a running iteration, shown on a terminal only.
pub struct Spinner(ProgressBar);

impl Spinner {
    pub fn new() -> Self {
        Self(ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear))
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
