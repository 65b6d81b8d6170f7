//! `rkopt solve`: a user's problem.

use std::ops::ControlFlow;
use std::path::PathBuf;

use clap::ValueEnum;
use rkopt::prelude::*;
use serde_json::json;

use crate::console::{Report, Spinner, Warnings, note};
use crate::failure::Result;
use crate::folder::Folder;
use crate::precision::{Precision, in_precision};
use crate::problem::Setup;
use crate::results;

#[derive(clap::Args)]
pub struct Arguments {
    /// A problem file
    file: PathBuf,

    /// The kind of solver
    #[arg(long, default_value = "auto")]
    solver: SolverName,

    /// A folder for the results; without it nothing is written
    #[arg(long)]
    out: Option<PathBuf>,

    /// Also write the all-at-once system, in Matrix Market format
    #[arg(long, requires = "out")]
    export_system: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum SolverName {
    Auto,
    Direct,
    Iterative,
}

pub fn run(arguments: &Arguments, precision: Precision) -> Result<Report> {
    in_precision!(precision, solve(arguments, precision))
}

fn solve<T: Real>(arguments: &Arguments, precision: Precision) -> Result<Report> {
    let mut warnings = Warnings::default();
    let setup = Setup::<T>::read(&arguments.file, None, &mut warnings)?;
    let mut discrete = setup.problem.discretise(&setup.time.scheme, &setup.time.grid)?;
    let folder = arguments.out.as_deref().map(Folder::new).transpose()?;

    let solver = match arguments.solver {
        SolverName::Auto => Solver::Auto,
        SolverName::Direct => Solver::Direct,
        SolverName::Iterative => Solver::Iterative,
    };
    let options =
        if folder.is_some() { setup.options(solver) } else { setup.options(solver).keep([]) };
    let spinner = Spinner::new();
    let solution = discrete.solve(options.observer(move |progress| {
        spinner
            .show(format!("iteration {}, residual {:.1e}", progress.iteration, progress.residual));
        ControlFlow::Continue(())
    }));
    if let Some(best) = discrete.best_iterate() {
        note(format_args!(
            "the best iterate has the cost {} and the residual {:.2e}",
            best.cost().to_decimal(),
            best.residual()
        ));
    }
    let solution = solution?;
    solution.warnings().iter().for_each(|warning| warnings.add(warning));

    let (dofs, work) = (
        setup.view.state(&solution, 0)?.len(),
        match solution.basis_size() {
            Some(size) => format!("{size} basis vectors"),
            None => format!("{} iterations", solution.iterations()),
        },
    );
    let json = json!({
        "cost": solution.cost().to_decimal(),
        "residual": solution.residual().to_decimal(),
        "iterations": solution.iterations(),
        "inner_iterations": solution.inner_iterations(),
        "basis_size": solution.basis_size(),
        "dofs": dofs,
        "steps": solution.steps(),
        "stages": solution.stages(),
        "precision": precision.to_string(),
        "solver": solution.method().to_string(),
        "warnings": warnings.all(),
    });
    if let Some(mut folder) = folder {
        results::write(&mut folder, &solution, &setup.view)?;
        if arguments.export_system {
            results::write_system(&mut folder, &discrete.assemble()?)?;
        }
        folder.write_text("summary.json", &format!("{json:#}\n"))?;
        folder.commit()?;
    }
    let text = format!(
        "cost      {}\nresidual  {:.2e}\nsolver    {}, {work}\nsize      {dofs} unknowns, {} steps of {} stages",
        solution.cost().to_decimal(),
        solution.residual(),
        solution.method(),
        solution.steps(),
        solution.stages(),
    );
    Ok(Report::new(text, json))
}
