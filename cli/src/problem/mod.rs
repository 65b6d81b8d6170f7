//! Problem files: from TOML to a [`Problem`].

mod document;
mod field;
mod files;
mod matrices;
mod time;

use std::path::Path;

use rkopt::Result;
use rkopt::internal::{require, sparse, text};
use rkopt::prelude::*;
use rkopt::sprs::CsMat;

use crate::console::Warnings;
use document::{Document, Item, forbid, keys_of, optional};
use field::{Places, field};
pub use time::Time;

const MAX_BYTES: u64 = 1 << 24;

/// What a problem file asks for.
pub struct Setup<T: Real> {
    pub problem: Problem<'static, T>,
    pub time: Time<T>,
    /// The output matrix of the tracking or else the terminal cost, for the plots.
    pub output: Option<CsMat<T>>,
    tolerance: Option<T>,
    max_iterations: Option<usize>,
}

/// One term of the cost.
struct Goal<T> {
    target: Signal<'static, T>,
    weight: T,
    observation: Observation<T>,
    output: Option<CsMat<T>>,
}

impl<T: Real> Setup<T> {
    pub fn read(path: &Path, warnings: &mut Warnings) -> Result<Self> {
        text::parse_file(path, MAX_BYTES, |text| {
            Self::from_root(&Document::parse(path, text)?.root(), warnings)
        })
    }

    pub fn options(&self, solver: Solver) -> Options<'static, T> {
        let options =
            self.tolerance.iter().cloned().fold(Options::new().solver(solver), Options::tolerance);
        self.max_iterations.into_iter().fold(options, Options::max_iterations)
    }

    fn from_root(root: &Item, warnings: &mut Warnings) -> Result<Self> {
        let [space, time, state, control, terminal, tracking, solver] =
            root.keys(["space", "time", "state", "control", "terminal", "tracking", "solver"])?;
        let time = Time::<T>::read(&root.require("[time]", time)?)?;
        let space = root.require("[space]", space)?;
        let [mass, stiffness] = space.keys(["mass", "stiffness"])?;
        let duration = time.end().clone() - time.start();
        let operator = matrices::operator(
            &mass,
            &space.require("stiffness", stiffness)?,
            &duration,
            warnings,
        )?;
        let (n, places) = (operator.dim(), Places::Abstract(operator.dim()));
        let mut problem = Problem::new(operator);

        let [initial, source] = keys_of(&state, ["initial", "source"])?;
        if let Some(initial) = optional(&initial, |item| field(item, &places))? {
            problem = problem.initial(initial.at(time.start()));
        }
        if let Some(source) = optional(&source, |item| field(item, &places))? {
            problem = problem.source(source);
        }

        let [weight, matrix, mass] = keys_of(&control, ["weight", "matrix", "mass"])?;
        if weight.is_none() {
            warnings.add("control.weight is not given, so it is 1e-3");
        }
        let positive = |item: &Item| {
            item.number()
                .and_then(|nu| item.check(|| require::positive("the weight nu", &nu)).map(|()| nu))
        };
        problem = problem
            .control_weight(optional(&weight, positive)?.unwrap_or_else(|| T::ratio(1, 1000)));
        match optional(&matrix, |item| files::matrix(item, [Some(n), None]))? {
            Some(input) => {
                let norm = optional(&mass, |item| files::matrix(item, [Some(input.cols()); 2]))?;
                let norm = norm.unwrap_or_else(|| sparse::identity(input.cols()));
                problem = problem.control(Control::matrix_with_norm(input, norm));
            }
            None => forbid(&[&mass], "it needs `matrix`")?,
        }

        let mut output = None;
        if terminal.is_none() && tracking.is_none() {
            return Err(root.error("the problem needs a section [terminal] or [tracking]"));
        }
        if let Some(goal) = optional(&terminal, |section| Goal::read(section, n))? {
            problem =
                problem.terminal_target(goal.target.at(time.end())).terminal_weight(goal.weight);
            (problem, output) = (problem.terminal_observation(goal.observation), goal.output);
        }
        if let Some(goal) = optional(&tracking, |section| Goal::read(section, n))? {
            problem = problem.tracking_target(goal.target).tracking_weight(goal.weight);
            (problem, output) =
                (problem.tracking_observation(goal.observation), goal.output.or(output));
        }

        let [tolerance, max_iterations] = keys_of(&solver, ["tolerance", "max_iterations"])?;
        let (tolerance, max_iterations) =
            (optional(&tolerance, Item::number)?, optional(&max_iterations, Item::count)?);
        Ok(Self { problem, time, output, tolerance, max_iterations })
    }
}

impl<T: Real> Goal<T> {
    fn read(section: &Item, n: usize) -> Result<Self> {
        let [target, weight, output, norm] =
            section.keys(["target", "weight", "output", "norm"])?;
        let output = optional(&output, |item| files::matrix(item, [None, Some(n)]))?;
        let outputs = output.as_ref().map_or(n, CsMat::rows);
        let observation = match (
            output.clone(),
            optional(&norm, |item| files::matrix(item, [Some(outputs); 2]))?,
        ) {
            (None, None) => Observation::mass(),
            (None, Some(norm)) => Observation::norm(norm),
            (Some(output), None) => Observation::output(output),
            (Some(output), Some(norm)) => Observation::output_with_norm(output, norm),
        };
        let target = optional(&target, |item| field(item, &Places::Abstract(outputs)))?;
        Ok(Self {
            target: target.unwrap_or_else(|| vec![T::zero(); outputs].into()),
            weight: optional(&weight, Item::number)?.unwrap_or_else(T::one),
            observation,
            output,
        })
    }
}
