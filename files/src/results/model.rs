//! The table and the plots of a small model, by the names that its file gives.

use std::io;

use rkopt::{Real, Result, Solution};
use serde_json::{Value, json};

use super::course::{Course, Moment, clipped};
use crate::ResultFolder;
use crate::plot::{Curve, Panel, Scale, Stroke, figure};
use crate::problem::{Model, Named};

pub const NAMES: [&str; 4] = ["solution.csv", "stages.csv", "states.svg", "controls.svg"];

type Series<T> = Vec<(T, Vec<T>)>;

pub fn write<T: Real>(
    folder: &mut ResultFolder,
    model: &Model<T>,
    solution: &Solution<T>,
    course: &Course<T>,
) -> Result<()> {
    let [at_points, at_stages, states, controls] = NAMES;
    write_csv(folder, at_points, &headings(model, false), solution.steps() + 1, &|k| {
        Ok([
            vec![solution.times()[k].clone()],
            solution.state(k)?,
            solution.control(k)?,
            solution.adjoint(k)?,
        ]
        .concat())
    })?;
    write_csv(
        folder,
        at_stages,
        &headings(model, true),
        solution.steps() * solution.stages(),
        &|slot| stage_row(model, solution, slot),
    )?;

    let end = &solution.times()[solution.steps()];
    let (mut of_states, mut of_controls) = (Vec::new(), Vec::new());
    course.visit(|Moment { time, state, control }| {
        let inside = |(value, named): (T, &Named<T>)| clipped(value, named.bounds_at(&time, end));
        of_controls
            .push((time.clone(), control.into_iter().zip(&model.controls).map(inside).collect()));
        of_states.push((time, state));
        Ok(())
    })?;
    folder.write_text(states, &plots(&model.states, of_states, end)?)?;
    if model.controls.is_empty() {
        return Ok(());
    }
    folder.write_text(controls, &plots(&model.controls, of_controls, end)?)
}

/// Adds the end time, the parameters, and the multipliers that are single numbers.
pub fn summarise<T: Real>(model: &Model<T>, solution: &Solution<T>, summary: &mut Value) {
    let by_name = |names: Vec<&String>, values: &[T]| -> Value {
        names.into_iter().cloned().zip(values.iter().map(T::to_decimal)).collect()
    };
    let multiplier = |(index, (expression, is_along_path)): (usize, &(String, bool))| {
        let single = solution.constraint_multiplier(index).ok().filter(|_| !is_along_path);
        json!({ "expression": expression, "multiplier": single.map(|values| values[0].to_decimal()) })
    };
    summary["end_time"] = solution.times()[solution.steps()].to_decimal().into();
    summary["parameters"] = by_name(model.parameters.iter().collect(), solution.parameters());
    let states = || model.states.iter().map(|state| &state.name).collect();
    summary["final"] = by_name(states(), &solution.state(solution.steps()).unwrap_or_default());
    summary["end_multipliers"] = by_name(states(), solution.end_multiplier());
    summary["constraints"] = model.constraints.iter().enumerate().map(multiplier).collect();
}

/// Names are words, so no heading needs quotes or can pass for a formula.
fn headings<T: Real>(model: &Model<T>, with_multipliers: bool) -> Vec<String> {
    let unknowns = || model.states.iter().chain(&model.controls).map(|named| named.name.clone());
    let mut headings: Vec<String> = ["t".into()].into_iter().chain(unknowns()).collect();
    headings.extend(model.states.iter().map(|state| format!("adjoint.{}", state.name)));
    if with_multipliers {
        headings.extend(unknowns().map(|name| format!("multiplier.{name}")));
        headings.extend(along_path(model).map(|index| format!("multiplier.{}", index + 1)));
    }
    headings
}

fn along_path<T: Real>(model: &Model<T>) -> impl Iterator<Item = usize> {
    (0..model.constraints.len()).filter(|&index| model.constraints[index].1)
}

fn stage_row<T: Real>(model: &Model<T>, solution: &Solution<T>, slot: usize) -> Result<Vec<T>> {
    let step = slot / solution.stages();
    let stage = slot % solution.stages();
    let mut row = vec![solution.stage_time(step, stage)?];
    for part in [
        Solution::stage_state,
        Solution::stage_control,
        Solution::stage_adjoint,
        Solution::state_multiplier,
        Solution::multiplier,
    ] {
        row.append(&mut part(solution, step, stage)?);
    }
    for index in along_path(model) {
        row.push(solution.constraint_multiplier(index)?[slot].clone());
    }
    Ok(row)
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

/// One panel for each unknown, with its bounds.
fn plots<T: Real>(unknowns: &[Named<T>], values: Series<T>, end: &T) -> Result<String> {
    let panel = |(index, Named { name, bounds }): (usize, &Named<T>)| {
        let curve = |value: &dyn Fn(&T, &[T]) -> T| {
            values.iter().map(|(time, all)| (time.to_f64(), value(time, all).to_f64())).collect()
        };
        let mut curves =
            vec![Curve::new("", curve(&|_, all| all[index].clone()), 0, Stroke::Plain)];
        for bound in bounds.iter().flatten() {
            curves.push(Curve::new(
                "",
                curve(&|time, _| bound.evaluate(&[time.clone(), end.clone()])),
                0,
                Stroke::Guide,
            ));
        }
        Panel {
            title: name.clone(),
            x: ("t".into(), Scale::Linear),
            y: (String::new(), Scale::Linear),
            curves,
        }
    };
    figure(&unknowns.iter().enumerate().map(panel).collect::<Vec<_>>())
}
