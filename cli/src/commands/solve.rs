//! `rkopt solve`: a user's problem.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueEnum;
use rkopt::internal::memory;
use rkopt::internal::ranks::Ranks;
use rkopt::prelude::*;
use rkopt::{Error, Method};
use rkopt_files::{Prepared, ProblemFile, Source};
use serde_json::{Value, json};

use crate::console::{Report, Spinner, note, warn, warn_of_all, warn_of_summary, warnings};
use crate::endings::{self, cap_memory, with_grace};
use crate::failure::{Failure, Result};
use crate::{Job, Precision, in_precision};

/// What the process gains when a solver first runs: the pages of its code, and the dense kernels' buffers.
const SOLVER_CODE: usize = 1 << 22;

#[derive(clap::Args)]
pub struct Arguments {
    /// A problem file
    file: PathBuf,

    /// The kind of solver
    #[arg(long, default_value = "auto")]
    solver: SolverName,

    /// Estimate the error that the time steps and the mesh leave in the cost
    #[arg(long)]
    estimate: bool,

    /// Skip the check of the result against the continuous equations and constraints
    #[arg(long)]
    no_verify: bool,

    /// A folder for the results; without it nothing is written
    #[arg(long)]
    out: Option<PathBuf>,

    /// Also write the all-at-once system, in Matrix Market format
    #[arg(long, requires = "out")]
    export_system: bool,
    /// Also write the gains of the feedback along the optimum
    #[arg(long, requires = "out")]
    gains: bool,
    /// The most memory for each process, such as 500M or 2G. Sweeps then recompute what does not fit
    #[arg(long, value_parser = bytes, value_name = "SIZE")]
    memory: Option<usize>,
    /// A file in which to save the iterate. If it exists, the solve goes on from there
    #[arg(long, value_name = "FILE")]
    resume: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum SolverName {
    Auto,
    Direct,
    Iterative,
}

impl From<SolverName> for Solver {
    fn from(name: SolverName) -> Self {
        match name {
            SolverName::Auto => Self::Auto,
            SolverName::Direct => Self::Direct,
            SolverName::Iterative => Self::Iterative,
        }
    }
}

pub fn run(arguments: &Arguments, precision: Precision) -> Result<Report> {
    if let Some(bytes) = arguments.memory {
        cap_memory(bytes);
    }
    in_precision!(precision, solve(arguments, None))
}

pub(crate) fn run_on(arguments: &Arguments, job: &dyn Job) -> Result<Report> {
    if arguments.export_system || matches!(arguments.solver, SolverName::Direct) {
        let refusal = "only `rkopt` assembles the all-at-once system. For MUMPS in each step, \
                       set PETSC_OPTIONS='-pc_type lu'";
        return Err(Failure::BadInput(refusal.into()));
    }
    let share_of_machine = memory::available() / job.ranks_on_machine();
    match arguments.memory {
        Some(bytes) => cap_memory(bytes),
        None => memory::cap(memory::resident().unwrap_or(0) + share_of_machine),
    }
    solve(arguments, Some(job.ranks()))
}

/// A size whose units step by 1024, as those of batch systems do.
fn bytes(text: &str) -> Result<usize, String> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = text[digits.len()..].to_lowercase();
    let prefix = unit
        .strip_suffix("ib")
        .filter(|prefix| !prefix.is_empty())
        .or(unit.strip_suffix('b'))
        .unwrap_or(&unit);
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    let number = digits.trim().parse::<f64>().ok();
    let bytes = number.zip(power).map(|(number, power)| number * 1024_f64.powi(power as i32));
    let bytes = bytes.filter(|bytes| bytes.is_finite() && *bytes >= 1.0);
    bytes
        .map(|bytes| bytes as usize)
        .ok_or_else(|| "expected a positive size such as 500M or 2G".into())
}

fn solve<T: Real>(arguments: &Arguments, ranks: Option<Arc<dyn Ranks<T>>>) -> Result<Report> {
    let is_shared = ranks.is_some();
    let file = ProblemFile::<T>::read_on(&Source::File(arguments.file.clone()), ranks, &warn)?;
    let mut prepared = Prepared::new(&file)?;
    warn_of_all(&prepared.warnings());
    if arguments.export_system && file.model().is_some() {
        return Err(Failure::BadInput("a model has no linear system to export".into()));
    }
    let folder = arguments.out.as_ref().map(|out| file.reserve(out)).transpose()?;
    if let Some(folder) = folder.as_ref().filter(|_| arguments.export_system) {
        folder.claim_system()?;
    }

    if let Some(folder) = folder.as_ref().filter(|_| arguments.gains) {
        folder.claim_gains()?;
    }
    let mut best = None;
    let held = memory::resident().map_or(0, |bytes| bytes + SOLVER_CODE);
    let options = options(&file, arguments, held)?;
    let options = with_spinner(options).fallback(&mut best);
    let has_best_to_leave = arguments.out.is_some() && !is_shared;
    let result = with_grace(has_best_to_leave, || prepared.solve(options, arguments.estimate));
    let solution = match (result, best) {
        (Err(error), Some(best))
            if !matches!(error, Error::OutOfMemory { .. }) || best.error_estimate().is_some() =>
        {
            drop(folder);
            return report_shortfall(&file, error, &file.gathered(best), arguments.out.as_deref());
        }
        (Err(error), _) => {
            endings::end_if_interrupted();
            return Err(with_advice(error, arguments, held));
        }
        (Ok(solution), _) => file.gathered(solution),
    };
    endings::end_if_interrupted();
    let mut json = file.summary(&solution);
    warn_of_summary(&json);
    let mut iterate = arguments.resume.as_ref();
    if let Some(mut folder) = folder {
        file.write_results(&mut folder, &solution)?;
        if let Some(problem) = file.problem().filter(|_| arguments.export_system) {
            folder
                .write_system(&problem.discretise(file.scheme(), solution.grid())?.assemble()?)?;
        }
        if let Some(path) = iterate.take_if(|path| folder.replaces(path)) {
            file.remove_iterate(path);
        }
        warn_of_all(&folder.commit()?);
    }
    if let Some(path) = iterate {
        file.remove_iterate(path);
    }
    json["warnings"] = warnings().into();
    Ok(Report::new(text(&solution, &json), json))
}

/// `held` is the memory that the process takes beside the solve's vectors.
fn options<'o, T: Real>(
    file: &ProblemFile<T>,
    arguments: &Arguments,
    held: usize,
) -> Result<Options<'o, T>> {
    let has_own_grid = file.accuracy().is_none();
    let mut options = match (&arguments.out, arguments.memory) {
        (None, _) => file.options_for_summary(),
        // Only the plots use the states at the stages, and can do with lines in their place.
        (Some(_), Some(_)) if has_own_grid && file.has_only_grid_values() => {
            file.options().keep_points_and_controls(file.grid().steps())
        }
        (Some(_), _) => file.options(),
    };
    if let Some(bytes) = arguments.memory {
        if file.model().is_some() && held > bytes {
            return Err(Failure::BadInput(format!(
                "the program alone needs `--memory {}M`",
                held.div_ceil(1 << 20)
            )));
        }
        if memory::resident().is_none() {
            warn("`--memory` is planned for, but this system does not let rkopt enforce it");
        }
        options = options.memory(bytes.saturating_sub(held));
    }
    if let Some(path) = &arguments.resume {
        options = file.resumable(options, path, arguments.estimate, warn)?;
    }
    Ok(options.solver(arguments.solver.into()).verify(!arguments.no_verify).gains(arguments.gains))
}

/// Says which `--memory` would do, if that is what failed.
fn with_advice(error: Error, arguments: &Arguments, held: usize) -> Failure {
    /// What a process holds differs a little from run to run.
    const MARGIN: usize = 1 << 21;
    /// The least leaves no room for a basis or for kept stages, so the advice has this fraction more.
    const SPARE: usize = 4;
    match (&error, arguments.memory) {
        (Error::OutOfMemory { needed, .. }, Some(_)) => {
            let least = held + needed + MARGIN;
            let [ample, least] =
                [least + least / SPARE, least].map(|bytes| bytes.div_ceil(1 << 20));
            Failure::BadInput(format!(
                "{error}. Give the whole process `--memory {ample}M`. With {least}M it runs too, but may take far longer"
            ))
        }
        _ => error.into(),
    }
}

/// The best result goes into a folder of its own, so that it replaces no finished one.
pub(super) fn report_shortfall<T: Real>(
    file: &ProblemFile<T>,
    error: Error,
    best: &Solution<T>,
    out: Option<&Path>,
) -> Result<Report> {
    if let Some(out) = out {
        let place = out.join("best");
        let mut folder = file.reserve(&place)?;
        file.write_results(&mut folder, best)?;
        warn_of_all(&folder.commit()?);
        note(format_args!("the best result is in {}", place.display()));
    }
    endings::end_if_interrupted();
    if best.error_estimate().is_none() {
        let cost = best.cost().to_decimal();
        note(format_args!(
            "the best iterate has the cost {cost} and the residual {:.2e}",
            best.residual()
        ));
        return Err(error.into());
    }
    let summary = file.summary(best);
    Ok(Report {
        text: format!("The best result:\n{}", text(best, &summary)),
        json: json!({ "best": summary, "warnings": warnings() }),
        shortfall: Some(error.to_string()),
    })
}

pub(super) fn with_spinner<T: Real>(options: Options<T>) -> Options<T> {
    let spinner = Spinner::new();
    options.observer(move |progress| {
        spinner
            .show(format!("iteration {}, residual {:.1e}", progress.iteration, progress.residual));
        if endings::is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })
}

pub fn text<T: Real>(solution: &Solution<T>, summary: &Value) -> String {
    let work = match solution.basis_size() {
        Some(size) => format!("{size} basis vectors"),
        None => format!("{} iterations", solution.iterations()),
    };
    let size = format!(
        "{} unknowns, {} steps of {} stages",
        summary["dofs"],
        solution.steps(),
        solution.stages()
    );
    let mut lines = vec![
        ("cost", solution.cost().to_decimal()),
        ("residual", format!("{:.2e}", solution.residual())),
        ("solver", format!("{}, {work}", solution.method())),
        ("size", size),
    ];
    if solution.method() == Method::Simulation {
        lines.retain(|(label, _)| {
            *label == "size" || *label == "cost" && !summary["cost"].is_null()
        });
    }
    lines.extend(
        solution.verified().map(|passed| ("verified", if passed { "yes" } else { "no" }.into())),
    );
    lines.extend(solution.relaxed_cost().map(|cost| ("relaxed", cost.to_decimal())));
    lines.extend(summary["ranks"].as_u64().map(|ranks| ("ranks", ranks.to_string())));
    lines.extend(accuracy(solution, summary).map(|text| ("accuracy", text)));
    lines.extend(balances(&summary["balance"]));
    if !solution.end_multiplier().is_empty() || !solution.violation().is_zero() {
        lines.push(("violation", format!("{:.2e}", solution.violation())));
    }
    lines.extend(summary["end_time"].as_str().map(|time| ("end time", time.into())));
    if let Some(statistics) = solution.statistics() {
        lines.push(("misfit", format!("{:.3e}", statistics.misfit)));
        lines.extend(
            statistics.chosen_weight.as_ref().map(|weight| ("weight", format!("{weight:.3e}"))),
        );
    }
    let last = summary["final"].as_object().filter(|_| solution.method() == Method::Simulation);
    let named = ["durations", "parameters"].map(|key| summary[key].as_object());
    for (name, value) in named.into_iter().flatten().chain(last).flatten() {
        let error =
            summary["standard_errors"][name].as_str().and_then(|error| error.parse::<f64>().ok());
        let rests =
            summary["on_bound"].as_array().is_some_and(|names| names.iter().any(|own| own == name));
        let remark = error.map_or(if rests { ", on its bound" } else { "" }.into(), |error| {
            format!(" ± {error:.2e}")
        });
        lines.push((name, format!("{}{remark}", value.as_str().unwrap_or_default())));
    }
    lines.iter().map(|(label, value)| format!("{label:9} {value}\n")).collect()
}

/// It says what it covers.
fn accuracy<T: Real>(solution: &Solution<T>, summary: &Value) -> Option<String> {
    let in_time = solution.error_estimate()?;
    Some(match solution.mesh_error_estimate() {
        Some(of_mesh) => format!("{in_time:.2e} from the time steps, {of_mesh:.2e} from the mesh"),
        None if summary.get("mesh_error_estimate").is_some() => {
            format!("{in_time:.2e} from the time steps; it does not cover the mesh")
        }
        None => format!("{in_time:.2e}"),
    })
}

/// A line for the one species, or for each.
fn balances(balance: &Value) -> Vec<(&'static str, String)> {
    let line = |own: &Value| {
        let number = |key: &str| own[key].as_str()?.parse::<f64>().ok();
        let [stored, gained, lost, defect] = ["stored", "gained", "lost", "defect"].map(number);
        Some(format!(
            "stored {:.6e}, gained {:.6e}, lost {:.6e}, defect {:.1e}",
            stored?, gained?, lost?, defect?
        ))
    };
    let by_species = balance
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(|(name, own)| Some(format!("{name}: {}", line(own)?)));
    line(balance).into_iter().chain(by_species).map(|text| ("balance", text)).collect()
}
