//! The `rkopt` program: reads the arguments, runs a command, and turns its end into an exit status.
//!
//! It is a library only for rkopt's other front ends, and may change in any release.
#![doc(hidden)]
#![allow(missing_docs)]

pub mod commands;
mod console;
mod endings;
mod examples;
mod failure;
mod job;
mod precision;

use std::ffi::OsString;

use clap::{Parser, Subcommand, ValueEnum};

pub use console::Report;
pub use failure::Failure;
pub use job::Job;
pub use precision::Precision;

/// Optimal control of evolution equations with implicit Runge-Kutta schemes.
///
/// Exit status: 0 done, 1 the solver failed or a check fell short, 2 bad input.
#[derive(Parser)]
#[command(name = "rkopt", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// The scalar [default: f64 for check, converge, simulate and solve, else the finest of 256 and dd in this build]
    #[arg(long, global = true)]
    precision: Option<Precision>,

    /// Print one JSON object and nothing else
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run every experiment of the paper, with tables and plots
    Paper(commands::paper::Arguments),
    /// Run one convergence study
    Converge(commands::converge::Arguments),
    /// Tell what a scheme is worth for optimal control
    Analyze(commands::analyze::Arguments),
    /// Search for an SDIRK scheme that keeps its order in optimal control
    Design(commands::design::Arguments),
    /// Print the order conditions of one order
    Conditions(commands::conditions::Arguments),
    /// List the built-in schemes
    Schemes,
    /// Tell what a problem file means, without solving it
    Check(commands::check::Arguments),
    /// Run a problem file forwards, with given controls
    Simulate(commands::simulate::Arguments),
    /// Solve a problem file
    Solve(commands::solve::Arguments),
}

/// Takes over the process, with its signals and threads, and returns the exit status.
pub fn run(command_line: &[OsString]) -> u8 {
    let Arguments { command, precision, json } = match Arguments::try_parse_from(command_line) {
        Ok(arguments) => arguments,
        Err(error) => return refuse_arguments(&error, command_line),
    };
    if json {
        console::use_json();
    }
    endings::prepare();
    start_threads(std::thread::available_parallelism().map_or(1, usize::from));
    let fast = precision.unwrap_or(Precision::Double);
    let fine = precision.unwrap_or(Precision::FINE);
    let report = match command {
        Command::Paper(arguments) => commands::paper::run(&arguments, fine),
        Command::Converge(arguments) => commands::converge::run(&arguments, fast, fine),
        Command::Analyze(arguments) => commands::analyze::run(&arguments, fine, json),
        Command::Design(arguments) => commands::design::run(&arguments, fine),
        Command::Conditions(arguments) => commands::conditions::run(&arguments, json),
        Command::Check(arguments) => commands::check::run(&arguments, fast),
        Command::Simulate(arguments) => commands::simulate::run(&arguments, fast),
        Command::Solve(arguments) => commands::solve::run(&arguments, fast),
        Command::Schemes => commands::schemes::run(),
    };
    conclude(report)
}

/// The same for one rank of a job, which `start` begins. It returns only if all ranks do.
pub fn run_as_rank(
    command_line: &[OsString],
    start: impl FnOnce() -> rkopt::Result<&'static dyn Job>,
) -> u8 {
    endings::prepare();
    let job = match start() {
        Ok(job) => job::join(job),
        Err(error) => return conclude(Err(error.into())),
    };
    match job::is_follower() {
        false => endings::listen_to(job),
        true => console::keep_silent(),
    }
    let Arguments { command, precision, json } = match Arguments::try_parse_from(command_line) {
        Ok(arguments) => arguments,
        Err(_) if job::is_follower() => return 0,
        Err(error) => return refuse_arguments(&error, command_line),
    };
    if json && !job::is_follower() {
        console::use_json();
    }
    // The ranks take the place of threads.
    start_threads(1);
    let report = match (command, precision) {
        (Command::Solve(arguments), None | Some(Precision::Double)) => {
            commands::solve::run_on(&arguments, job)
        }
        (Command::Solve(_), Some(precision)) => Err(Failure::BadInput(format!(
            "rkopt-mpi computes in f64 only; `rkopt` has the precision {precision}"
        ))),
        _ => Err(Failure::BadInput(
            "rkopt-mpi has only the command `solve`; `rkopt` has the others".into(),
        )),
    };
    match report {
        Ok(_) if job::is_follower() => 0,
        Ok(report) => conclude(Ok(report)),
        Err(failure) => {
            if matches!(failure, Failure::Library(rkopt::Error::FailedElsewhere)) {
                endings::wait_for_cause();
            }
            endings::end(&failure.to_string(), failure.exit_status().into())
        }
    }
}

/// Prints the report or the failure, and returns the exit status.
fn conclude(report: Result<Report, Failure>) -> u8 {
    match report.and_then(Report::print) {
        Ok(()) => 0,
        Err(failure) => {
            console::report_failure(&failure.to_string());
            failure.exit_status()
        }
    }
}

/// Prints what is wrong with the arguments, or the help that they ask for.
fn refuse_arguments(error: &clap::Error, command_line: &[OsString]) -> u8 {
    if error.use_stderr() && command_line.iter().any(|argument| argument == "--json") {
        console::use_json();
        console::report_failure_to_scripts(
            error.to_string().trim_start_matches("error: ").trim_end(),
        );
    }
    // If the output is closed, the status still tells.
    let _ = error.print();
    error.exit_code() as u8
}

/// So many, unless the environment asks for another number.
fn start_threads(usual: usize) {
    let asked = std::env::var("RAYON_NUM_THREADS").ok().and_then(|count| count.parse().ok());
    let wanted = asked.filter(|&count| count > 0).unwrap_or(usual);
    let count = endings::affordable_threads().map_or(wanted, |affordable| affordable.min(wanted));
    // As a member of the pool, this thread shares out short tasks without a wake-up call.
    rayon::ThreadPoolBuilder::new().use_current_thread().num_threads(count).build_global().ok();
}

/// The value of a flag, by its name on the command line.
pub fn flag_value<V: ValueEnum>(flag: &str, name: &str) -> rkopt::Result<V> {
    V::from_str(name, false).map_err(|_| {
        let values = V::value_variants().iter().filter_map(V::to_possible_value);
        let known = values.map(|value| value.get_name().into()).collect();
        rkopt::Error::UnknownName { kind: flag.into(), name: name.into(), known }
    })
}
