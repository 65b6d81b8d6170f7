//! The `rkopt` program: reads the arguments, runs a command, and turns its end into an exit status.

mod commands;
mod console;
mod examples;
mod failure;
mod folder;
mod plot;
mod precision;
mod problem;
mod results;
mod scheme;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use precision::Precision;

/// Optimal control of evolution equations with implicit Runge-Kutta schemes.
///
/// Exit status: 0 done, 1 the solver failed or a check fell short, 2 bad input.
#[derive(Parser)]
#[command(name = "rkopt", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// The scalar [default: f64 for converge and solve, else the finest of 256 and dd in this build]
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
    /// Print the order conditions of one order
    Conditions(commands::conditions::Arguments),
    /// List the built-in schemes
    Schemes,
    /// Solve a problem file
    Solve(commands::solve::Arguments),
}

fn main() -> ExitCode {
    let Arguments { command, precision, json } = Arguments::parse();
    folder::clean_up_on_interrupt();
    // As a member of the pool, this thread shares out short tasks without a wake-up call.
    rayon::ThreadPoolBuilder::new().use_current_thread().build_global().ok();
    let (fast, fine) =
        (precision.unwrap_or(Precision::Double), precision.unwrap_or(Precision::FINE));
    let report = match command {
        Command::Paper(arguments) => commands::paper::run(&arguments, fine),
        Command::Converge(arguments) => commands::converge::run(&arguments, fast),
        Command::Analyze(arguments) => commands::analyze::run(&arguments, fine, json),
        Command::Conditions(arguments) => commands::conditions::run(&arguments, json),
        Command::Solve(arguments) => commands::solve::run(&arguments, fast),
        Command::Schemes => commands::schemes::run(),
    };
    match report.and_then(|report| report.print(json)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            console::note(format_args!("error: {failure}"));
            failure.exit_code()
        }
    }
}
