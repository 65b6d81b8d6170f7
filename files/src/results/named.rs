//! The tables, the arrays and the summary of what a file has named.

use std::io;

use rkopt::{Real, Result, Solution};
use serde_json::{Value, json};

use super::Array;
use crate::ResultFolder;
use crate::problem::general::report::{Column, Report};
use crate::problem::general::scope::Kind;

pub const TABLES: [&str; 2] = ["solution.csv", "stages.csv"];

/// Which vector of a solution a column of a table is taken from.
#[derive(Clone, Copy)]
enum Part {
    State,
    Control,
    Adjoint,
    StateMultiplier,
    Multiplier,
}

/// Names are words, so no heading needs quotes or can pass for a formula.
fn columns<T: Real>(report: &Report<T>, with_multipliers: bool) -> Vec<(String, Part, usize)> {
    let all = [
        ("", Kind::State, Part::State),
        ("", Kind::Control, Part::Control),
        ("", Kind::Output, Part::State),
        ("adjoint.", Kind::State, Part::Adjoint),
        ("multiplier.", Kind::State, Part::StateMultiplier),
        ("multiplier.", Kind::Control, Part::Multiplier),
    ];
    let mut columns = Vec::new();
    for (prefix, kind, part) in all {
        let is_multiplier = matches!(part, Part::StateMultiplier | Part::Multiplier);
        let own = report
            .singles(kind)
            .filter(|column| !is_multiplier || with_multipliers && column.has_multiplier);
        columns.extend(
            own.map(|column| (format!("{prefix}{}", column.name), part, column.entries.start)),
        );
    }
    columns
}

pub fn write_tables<T: Real>(
    folder: &mut ResultFolder,
    report: &Report<T>,
    solution: &Solution<T>,
) -> Result<()> {
    let [at_points, at_stages] =
        [false, true].map(|with_multipliers| columns(report, with_multipliers));
    let headings = |columns: &[(String, Part, usize)]| -> Vec<String> {
        ["t"]
            .into_iter()
            .chain(columns.iter().map(|(name, ..)| &**name))
            .map(String::from)
            .collect()
    };
    let row = |columns: &[(String, Part, usize)], time: T, parts: &[Vec<T>]| -> Vec<T> {
        [time]
            .into_iter()
            .chain(columns.iter().map(|&(_, part, entry)| parts[part as usize][entry].clone()))
            .collect()
    };
    write_csv(folder, TABLES[0], &headings(&at_points), solution.steps() + 1, &|k| {
        Ok(row(
            &at_points,
            solution.times()[k].clone(),
            &[solution.state(k)?, solution.control(k)?, solution.adjoint(k)?],
        ))
    })?;

    let paths = report.constraints.iter().enumerate().filter(|(_, listed)| listed.is_along_path);
    let (names, numbers): (Vec<String>, Vec<usize>) = paths
        .filter_map(|(index, listed)| Some((format!("multiplier.{}", index + 1), listed.number?)))
        .unzip();
    write_csv(
        folder,
        TABLES[1],
        &[headings(&at_stages), names].concat(),
        solution.steps() * solution.stages(),
        &|slot| {
            let (step, stage) = (slot / solution.stages(), slot % solution.stages());
            let parts = [
                Solution::stage_state,
                Solution::stage_control,
                Solution::stage_adjoint,
                Solution::state_multiplier,
                Solution::multiplier,
            ];
            let parts: Vec<_> =
                parts.iter().map(|part| part(solution, step, stage)).collect::<Result<_>>()?;
            let mut row = row(&at_stages, solution.stage_time(step, stage)?, &parts);
            for &number in &numbers {
                row.push(solution.constraint_multiplier(number)?[slot].clone());
            }
            Ok(row)
        },
    )
}

/// Adds the end time, the parameters, the last values, and the multipliers that are single numbers.
pub fn summarise<T: Real>(report: &Report<T>, solution: &Solution<T>, summary: &mut Value) {
    let by_name = |kinds: &[Kind], values: &[T]| -> Value {
        let columns = kinds.iter().flat_map(|&kind| report.singles(kind));
        columns
            .filter_map(|column| {
                Some((column.name.clone(), values.get(column.entries.start)?.to_decimal()))
            })
            .collect()
    };
    let constraints = report.constraints.iter().map(|listed| {
        let single = listed.number.filter(|_| !listed.is_along_path).and_then(|number| solution.constraint_multiplier(number).ok());
        json!({ "expression": listed.text, "multiplier": single.map(|values| values[0].to_decimal()) })
    });
    let has_end_multipliers = report.singles(Kind::State).all(|state| state.has_multiplier);
    summary["end_time"] = solution.times()[solution.steps()].to_decimal().into();
    if !report.phases.is_empty() {
        let durations = solution.durations().into_iter().map(|duration| duration.to_decimal());
        summary["durations"] = report.phases.iter().cloned().zip(durations).collect();
    }
    summary["parameters"] = by_name(&[Kind::Parameter], solution.parameters());
    summary["final"] = by_name(
        &[Kind::State, Kind::Output],
        &solution.state(solution.steps()).unwrap_or_default(),
    );
    summary["end_multipliers"] =
        by_name(&[Kind::State], if has_end_multipliers { solution.end_multiplier() } else { &[] });
    summary["constraints"] = constraints.collect();
}

/// A field at so many nodes, with 0 outside its zone. A control has that at a grid point.
pub fn at_nodes<T: Real>(
    (column, own): (&Column<T>, &[usize]),
    solution: &Solution<T>,
    k: usize,
    nodes: usize,
) -> Result<Vec<T>> {
    let all = if column.kind == Kind::Control {
        solution.control(k)?
    } else {
        solution.parameters().to_vec()
    };
    let mut values = vec![T::zero(); nodes];
    own.iter()
        .zip(&all[column.entries.clone()])
        .for_each(|(&node, value)| values[node].assign(value));
    Ok(values)
}

/// One for each field. That of a control has a row for each grid point.
pub fn fields<T: Real>(
    report: &Report<T>,
    solution: &Solution<T>,
    nodes: usize,
) -> Result<Vec<Array>> {
    let array = |field: (&Column<T>, &[usize])| {
        let times = (field.0.kind == Kind::Control).then_some(solution.steps() + 1);
        let mut entries = Vec::new();
        for k in 0..times.unwrap_or(1) {
            entries.extend(at_nodes(field, solution, k, nodes)?.iter().map(T::to_f64));
        }
        Ok(Array {
            name: field.0.name.clone(),
            shape: times.into_iter().chain([nodes]).collect(),
            entries,
        })
    };
    report.fields().map(array).collect()
}

/// One for each output, at the grid points.
pub fn outputs<T: Real>(report: &Report<T>, solution: &Solution<T>) -> Result<Vec<Array>> {
    let array = |column: &Column<T>| {
        let values =
            (0..=solution.steps()).map(|k| Ok(solution.state(k)?[column.entries.start].to_f64()));
        Ok(Array {
            name: column.name.clone(),
            shape: vec![solution.steps() + 1],
            entries: values.collect::<Result<_>>()?,
        })
    };
    report.singles(Kind::Output).map(array).collect()
}

fn write_csv<T: Real>(
    folder: &mut ResultFolder,
    name: &str,
    headings: &[String],
    rows: usize,
    row: &dyn Fn(usize) -> Result<Vec<T>>,
) -> Result<()> {
    folder.write(name, |out| {
        let mut table = csv::Writer::from_writer(out);
        table.write_record(headings)?;
        for index in 0..rows {
            table.write_record(row(index).map_err(io::Error::other)?.iter().map(T::to_decimal))?;
        }
        table.flush()
    })
}
