//! `rkopt simulate`: a user's problem, run forwards.

use std::path::{Path, PathBuf};

use rkopt::prelude::*;
use rkopt_files::{ProblemFile, Source};

use super::solve::{report_shortfall, text, with_spinner};
use crate::console::{Report, warn, warn_of_summary, warnings};
use crate::failure::Result;
use crate::{Precision, in_precision};

#[derive(clap::Args)]
pub struct Arguments {
    /// A problem file, which needs no cost
    file: PathBuf,

    /// The folder of a solve, or a table with the time and a column for each control [default: the guesses]
    #[arg(long, value_name = "FOLDER_OR_CSV")]
    control: Option<PathBuf>,

    /// A folder for the results; without it nothing is written
    #[arg(long)]
    out: Option<PathBuf>,
}

pub fn run(arguments: &Arguments, precision: Precision) -> Result<Report> {
    in_precision!(precision, simulate(arguments))
}

fn simulate<T: Real>(arguments: &Arguments) -> Result<Report> {
    let Arguments { file, control, out } = arguments;
    let (control, out) = (control.as_deref(), out.as_deref());
    let file = read::<T>(&Source::File(file.clone()), control, &warn)?;
    let mut best = None;
    let options = with_spinner(file.options()).fallback(&mut best);
    let solution = match (run_into(&file, control, out, options), best) {
        (Err(error), Some(best)) => return report_shortfall(&file, error, &best, out),
        (result, _) => result?,
    };
    let mut json = file.summary(&solution);
    warn_of_summary(&json);
    json["warnings"] = warnings().into();
    Ok(Report::new(text(&solution, &json), json))
}

/// The file, of whose inputs the control is one.
pub fn read<T: Real>(
    source: &Source,
    control: Option<&Path>,
    warn: &dyn Fn(&str),
) -> rkopt::Result<ProblemFile<T>> {
    let mut file = ProblemFile::read_without_cost(source, warn)?;
    control.into_iter().for_each(|path| file.add_control_to_inputs(path));
    Ok(file)
}

/// Simulates, and writes the results if there is a folder for them.
pub fn run_into<T: Real>(
    file: &ProblemFile<T>,
    control: Option<&Path>,
    out: Option<&Path>,
    options: Options<T>,
) -> rkopt::Result<Solution<T>> {
    let folder = out.map(|out| file.reserve(out)).transpose()?;
    let mut solution = file.simulate(control, options)?;
    if let Some(mut folder) = folder {
        file.write_results(&mut folder, &solution)?;
        folder.commit()?.into_iter().for_each(|warning| solution.add_warning(warning));
    }
    Ok(solution)
}
