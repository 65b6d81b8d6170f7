//! Simulates a file under the controls of an earlier solve, or of a table.

use std::borrow::Cow;
use std::path::Path;

use rkopt::internal::require::{self, show};
use rkopt::internal::text::{self, FileKind};
use rkopt::internal::{Curve, LagrangeBasis};
use rkopt::prelude::*;
use rkopt::{Error, Result};
use serde_json::Value;

use super::general::scope;
use super::{Kind, ProblemFile, series};
use crate::data::{Axis, Column, SERIES_FILE, Series, VECTOR_FILE, parse_array};

const SUMMARY_FILE: FileKind =
    FileKind { name: "the summary of a solve", limit: 1 << 24, formats: &[] };
/// The rows of a longer table do not each get a grid point.
const MOST_ROWS_AS_POINTS: usize = 10_000;

/// What a folder or a table adds to a file.
struct Applied<T> {
    control: Signal<'static, T>,
    /// Where the control may have a kink or a jump.
    times: Vec<T>,
    /// Those of the phases, or of the whole horizon, if any is free.
    durations: Vec<T>,
    parameters: Option<Vec<T>>,
    initial: Option<Vec<T>>,
    warnings: Vec<String>,
}

impl<T: Real> ProblemFile<T> {
    /// Runs the state forwards, on the file's grid or to its accuracy. `control` is the folder of a solve, or
    /// a table with a column for the time and for each control. Without it the guesses count.
    #[inline(never)]
    pub fn simulate(&self, control: Option<&Path>, mut options: Options<T>) -> Result<Solution<T>> {
        if let Some(refined) = self.refined.get() {
            return refined.simulate(control, options);
        }
        let mut grid = self.grid().clone();
        let mut warnings = Vec::new();
        if let Some(path) = control {
            if self.report.as_ref().is_some_and(|report| report.has_other_controls) {
                return Err(Error::unsupported(
                    "to apply a control with a `rate` or a `sparsity`, read the file with `read_to_simulate`",
                ));
            }
            let applied = if path.is_dir() { self.of_folder(path)? } else { self.of_table(path)? };
            if self.accuracy().is_some() && applied.times.len() <= MOST_ROWS_AS_POINTS {
                grid = self.grid_through(&applied)?;
            }
            options = options.control_guess(applied.control);
            options = applied.parameters.into_iter().fold(options, Options::parameter_guess);
            options = applied.initial.into_iter().fold(options, Options::state_guess);
            warnings = applied.warnings;
        }
        let run = |problem: &Problem<T>| match self.accuracy() {
            Some(accuracy) => problem.simulate_to(accuracy.clone(), self.scheme(), &grid, options),
            None => problem.simulate(self.scheme(), &grid, options),
        };
        let mut solution = match &self.kind {
            Kind::Equation { problem, .. } => run(problem)?,
            Kind::Model(model) => run(&model.problem()?)?,
        };
        warnings.into_iter().for_each(|warning| solution.add_warning(warning));
        Ok(self.restated(Cow::Owned(solution)).into_owned())
    }

    /// The files that a simulation reads beside those of the problem, and so must not replace.
    #[doc(hidden)]
    pub fn add_control_to_inputs(&mut self, path: &Path) {
        self.inputs.push(if path.is_dir() { path.join("control.npy") } else { path.into() });
    }

    /// The file's horizon, with a point at each of the times within it.
    fn grid_through(&self, applied: &Applied<T>) -> Result<TimeGrid<T>> {
        let (start, end) = (self.time.start(), self.time.end());
        let sliver = series::time_slack(start, end);
        let mut points = vec![start.clone()];
        let mut begun = start.clone();
        for (phase, [first, last]) in self.grid().spans().enumerate() {
            let length = last.clone() - first;
            let duration = applied.durations.get(phase).unwrap_or(&length);
            for time in &applied.times {
                let time = (time.clone() - &begun) / duration * &length + first;
                if time.clone() - &points[points.len() - 1] > sliver
                    && last.clone() - &time > sliver
                {
                    points.push(time);
                }
            }
            begun += duration;
            points.push(last.clone());
        }
        Ok(TimeGrid::new(points)?.in_phases_of(self.grid()))
    }

    fn of_table(&self, path: &Path) -> Result<Applied<T>> {
        let has_nodes = self.on_mesh().is_some_and(|mesh| mesh.control_nodes().is_some());
        // Each with the number of entries that it sets.
        let mut columns: Vec<(Column, usize)> = match has_nodes {
            true => vec![(Column::Number(2), self.view.own_controls)],
            false => (2..)
                .take(self.view.own_controls)
                .map(|number| (Column::Number(number), 1))
                .collect(),
        };
        columns.extend(
            self.named(scope::Kind::Control)
                .map(|own| (Column::Name(own.name.clone()), own.entries.len())),
        );
        require::at_least("the number of controls that a table is given for", columns.len(), 1)?;
        let read = |bytes: &[u8]| {
            let read_column = |(values, _): &(Column, usize)| {
                let series = Series {
                    times: None,
                    values: values.clone(),
                    decimal: None,
                    axis: Axis::default(),
                };
                let (curve, warnings) = series.parse::<T>(bytes)?;
                series::require_span(&curve.places, self.time.start(), self.time.end())?;
                Ok((curve, warnings))
            };
            columns.iter().map(read_column).collect::<Result<(Vec<Curve<T>>, Vec<_>)>>()
        };
        let (curves, warnings) = SERIES_FILE.read(path, read)?;
        let times = curves[0].places.clone();
        let at = move |time: &T| {
            curves
                .iter()
                .zip(&columns)
                .flat_map(|(curve, (_, copies))| vec![curve.at(time); *copies])
                .collect()
        };
        let warnings = warnings
            .concat()
            .iter()
            .map(|warning| format!("{}: {warning}", path.display()))
            .collect();
        Ok(Applied {
            control: Signal::varying(at),
            times,
            durations: Vec::new(),
            parameters: None,
            initial: None,
            warnings,
        })
    }

    fn of_folder(&self, folder: &Path) -> Result<Applied<T>> {
        let array = |name: &str, axes: usize, length: &dyn Fn(usize) -> usize| {
            VECTOR_FILE.read(&folder.join(name), |bytes| {
                let values = parse_array::<T>(bytes, axes)?;
                require::vector("the array", &values, length(values.len())).map(|()| values)
            })
        };
        let times = array("times.npy", 1, &|found| found)?;
        // The time of a jump comes more than once.
        let mut distinct = times.clone();
        distinct.dedup();
        TimeGrid::new(distinct).map_err(|error| error.in_file(&folder.join("times.npy")))?;
        let steps = times.len() - 1;
        let stage_times =
            array("stage_times.npy", 2, &|found| found.div_ceil(steps).max(1) * steps)?;
        let width = self.view.controls;
        let controls = array("control.npy", 3, &|_| stage_times.len() * width)?;
        let controls = (0..stage_times.len())
            .map(|slot| self.view.acting_control(controls[slot * width..][..width].to_vec()));
        let stored = Stored { controls: controls.collect(), times: times.clone(), stage_times };

        let mut applied = Applied {
            control: Signal::varying(move |time| stored.at(time)),
            times,
            durations: Vec::new(),
            parameters: None,
            initial: None,
            warnings: Vec::new(),
        };
        if self.report.is_some() {
            let mut parameters = Vec::new();
            let names: Vec<String> = self
                .named(scope::Kind::Parameter)
                .filter(|own| own.nodes.is_none())
                .map(|own| own.name.clone())
                .collect();
            let listed = |key: &str, names: &[String]| {
                SUMMARY_FILE.read(&folder.join("summary.json"), |bytes| {
                    parse_listed::<T>(bytes, key, names)
                })
            };
            let mut singles = listed("parameters", &names)?.into_iter();
            for own in self.named(scope::Kind::Parameter) {
                match &own.nodes {
                    Some(nodes) => {
                        let values =
                            array(&format!("{}.npy", own.name), 1, &|_| self.view.nodes())?;
                        parameters.extend(nodes.iter().map(|&node| values[node].clone()));
                    }
                    None => parameters.extend(singles.next()),
                }
            }
            if self.time.free_end.is_some() {
                parameters.push(applied.times[steps].clone());
                applied.durations.push(applied.times[steps].clone() - self.time.start());
            }
            for phase in self.time.phases.iter().filter(|_| self.time.is_free()) {
                let is_free = phase.length.bounds.is_some();
                let duration = if is_free {
                    listed("durations", std::slice::from_ref(&phase.name))?.remove(0)
                } else {
                    phase.length.value.clone()
                };
                parameters.extend(is_free.then(|| duration.clone()));
                applied.durations.push(duration);
            }
            applied.parameters = Some(parameters);
        }
        if self.report.as_ref().is_some_and(|report| report.has_free_start) {
            let states = array("state.npy", 2, &|_| (steps + 1) * self.view.states)?;
            applied.initial = Some(self.first_state(&states[..self.view.states])?);
        }
        let end = if self.time.is_free() { &applied.times[steps] } else { self.time.end() };
        series::require_span(&applied.times, self.time.start(), end)
            .map_err(|error| error.in_file(folder))?;
        if T::precision() > f64::PRECISION {
            applied.warnings.push("the stored controls have only the digits of a double".into());
        }
        Ok(applied)
    }

    /// The solver's state from the one that the results show. Any integral of a soft constraint starts from 0.
    fn first_state(&self, shown: &[T]) -> Result<Vec<T>> {
        let (fields, named) = shown.split_at(shown.len() - self.view.named_states);
        let fields = self.on_mesh().map_or(Ok(fields.to_vec()), |mesh| {
            mesh.pde().to_unknowns(fields.to_vec(), self.time.start())
        })?;
        let mut state = [&fields, named].concat();
        state.resize(self.report.as_ref().map_or(state.len(), |report| report.states), T::zero());
        Ok(state)
    }
}

/// The stage controls of a solve.
struct Stored<T> {
    times: Vec<T>,
    stage_times: Vec<T>,
    controls: Vec<Vec<T>>,
}

impl<T: Real> Stored<T> {
    /// In each step it is the polynomial through the stages.
    fn at(&self, time: &T) -> Vec<T> {
        let steps = self.times.len() - 1;
        let stages = self.stage_times.len() / steps;
        let k = self.times[1..steps].partition_point(|point| point <= time);
        let near = (self.times[k + 1].clone() - &self.times[k])
            * T::ratio(1, 2).powi(f64::PRECISION as i32 / 3);
        let is_new = |&slot: &usize| {
            (k * stages..slot).all(|other| {
                (self.stage_times[slot].clone() - &self.stage_times[other]).abs() > near
            })
        };
        let slots: Vec<usize> = (k * stages..(k + 1) * stages).filter(is_new).collect();
        let places: Vec<T> = slots.iter().map(|&slot| self.stage_times[slot].clone()).collect();
        let weights = LagrangeBasis::new(&places).values(time);
        let entry = |j: usize| {
            slots
                .iter()
                .zip(&weights)
                .map(|(&slot, weight)| weight.clone() * &self.controls[slot][j])
                .sum()
        };
        (0..self.controls[0].len()).map(entry).collect()
    }
}

/// The values that the `summary.json` of a solve has for these parameters.
#[doc(hidden)]
pub fn parse_summary<T: Real>(bytes: &[u8], names: &[String]) -> Result<Vec<T>> {
    parse_listed(bytes, "parameters", names)
}

fn parse_listed<T: Real>(bytes: &[u8], key: &str, names: &[String]) -> Result<Vec<T>> {
    let summary: Value = serde_json::from_str(&text::decode(bytes)).map_err(Error::parse)?;
    let value = |name: &String| {
        let digits = summary.get(key).and_then(|all| all.get(name)?.as_str());
        let value = T::parse(digits.ok_or_else(|| {
            Error::parse(format!("it has no value for `{name}` among its {key}"))
        })?)?;
        match value.is_finite() {
            true => Ok(value),
            false => Err(Error::invalid(format!("the parameter `{name}`"), show(&value), "finite")),
        }
    };
    names.iter().map(value).collect()
}
