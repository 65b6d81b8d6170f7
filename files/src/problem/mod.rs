//! Problem files: from TOML to a [`Problem`].

mod applied;
mod coefficient;
mod description;
mod document;
mod equation;
mod field;
mod files;
mod given;
mod matrices;
mod mesh;
mod model;
mod on_mesh;
mod places;
mod sections;
mod series;
mod time;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rkopt::internal::ranks::Ranks;
use rkopt::internal::require;
use rkopt::internal::text::{self, FileKind};
use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Error, ErrorNorms, OdeProblem, Result};

pub use applied::parse_summary;
pub use description::Description;
use description::Statement;
pub use document::problem_table;
use document::{Document, Item, at_most_one, forbid, optional};
pub use given::{Given, Source};
pub(crate) use model::{Model, Named};
use sections::{ModelSections, Sections, SolverKeys};
use time::Time;

const FILE: FileKind = FileKind { name: "a problem file in TOML", limit: 1 << 24, formats: &[] };

/// What a problem file asks for: a problem with its scheme, its grid and the solver's options.
pub struct ProblemFile<T: Real> {
    pub(crate) kind: Kind<T>,
    pub(crate) view: View<T>,
    time: Time<T>,
    tolerance: Option<T>,
    max_iterations: Option<usize>,
    statement: Statement,
    pub(crate) has_cost: bool,
    warnings: Vec<String>,
    pub(crate) inputs: Vec<PathBuf>,
    pub(crate) ranks: Option<Arc<dyn Ranks<T>>>,
}

/// What a front end adds to a file.
struct Setting<T> {
    /// It replaces that of the file.
    degree: Option<usize>,
    /// The processes that share the problem. Each of them solves a model whole.
    ranks: Option<Arc<dyn Ranks<T>>>,
    /// A simulation needs none.
    needs_cost: bool,
}

pub(crate) enum Kind<T: Real> {
    /// From `[space]`.
    Equation { problem: Box<Problem<'static, T>>, state_guess: Option<Signal<'static, T>> },
    /// From `[states]`.
    Model(Box<Model<T>>),
}

/// What the sections on the space and the equation give.
struct Stated<T: Real> {
    problem: Problem<'static, T>,
    view: View<T>,
    state_guess: Option<Signal<'static, T>>,
}

/// How to show a solution. On a mesh, values are given for all nodes, Dirichlet nodes included.
pub(crate) struct View<T: Real> {
    pub mesh: Option<MeshProblem<'static, T>>,
    pub outputs: Option<Outputs<T>>,
    pub bounded: bool,
    /// Those of the control, unless it is a model's.
    pub bounds: [Option<Signal<'static, T>>; 2],
    pub has_state_bounds: bool,
    pub states: usize,
    pub controls: usize,
    /// The lengths of the targets.
    pub terminal_entries: usize,
    pub tracking_entries: usize,
}

/// The output matrix and the target of the tracking or else the terminal cost.
pub(crate) struct Outputs<T> {
    pub matrix: CsMat<T>,
    pub target: Signal<'static, T>,
}

impl<T: Real> ProblemFile<T> {
    /// Reads a file of up to 16 MiB, and the files that it names.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(&Source::File(path.as_ref().into()), None, &|_| {})
    }

    /// Reads the text of a problem file. Messages name `path`, and other files are sought beside it.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self> {
        Self::new(
            &Document::parse(path.as_ref(), &text::tidy(text), &|_| {})?,
            Setting { degree: None, ranks: None, needs_cost: true },
        )
    }

    /// `degree` replaces that of the file. `warn` hears of each warning at once, and so also of those
    /// that explain a later error.
    #[doc(hidden)]
    pub fn read_with(source: &Source, degree: Option<usize>, warn: &dyn Fn(&str)) -> Result<Self> {
        Self::read_in(source, Setting { degree, ranks: None, needs_cost: true }, warn)
    }

    /// Each of the ranks reads all files, and keeps its share of the problem.
    #[doc(hidden)]
    pub fn read_on(
        source: &Source,
        ranks: Option<Arc<dyn Ranks<T>>>,
        warn: &dyn Fn(&str),
    ) -> Result<Self> {
        Self::read_in(source, Setting { degree: None, ranks, needs_cost: true }, warn)
    }

    /// Reads a file that needs no cost, since it is only to be [simulated](Self::simulate).
    pub fn read_to_simulate(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_without_cost(&Source::File(path.as_ref().into()), &|_| {})
    }

    #[doc(hidden)]
    pub fn read_without_cost(source: &Source, warn: &dyn Fn(&str)) -> Result<Self> {
        Self::read_in(source, Setting { degree: None, ranks: None, needs_cost: false }, warn)
    }

    fn read_in(source: &Source, setting: Setting<T>, warn: &dyn Fn(&str)) -> Result<Self> {
        match source {
            Source::File(path) => FILE.read(path, |bytes| {
                Self::new(&Document::parse(path, &text::decode(bytes), warn)?, setting)
            }),
            Source::Text { text, path, given } => {
                let document = Document::parse(path, text, warn)?.with_given(given);
                let has_function = given.iter().any(|given| matches!(given, Given::Function(_)));
                if has_function && T::precision() > f64::PRECISION {
                    document.root().warn(
                        "a function of time gives only the digits of a double. An expression would give all",
                    );
                }
                Self::new(&document, setting).map_err(|error| without_place(error, path))
            }
        }
    }

    /// Solves the problem with the file's scheme, on its grid or to its accuracy. Start from the file's
    /// [`options`](Self::options).
    pub fn solve(&self, options: Options<T>) -> Result<Solution<T>> {
        let (scheme, grid) = (self.scheme(), self.grid());
        match (self.time.accuracy.clone(), &self.kind) {
            (None, _) => self.solve_on(scheme, grid, options),
            (Some(accuracy), Kind::Equation { problem, .. }) => {
                problem.solve_to(accuracy, scheme, grid, options)
            }
            (Some(accuracy), Kind::Model(model)) => {
                model.problem.solve_to(accuracy, scheme, grid, options)
            }
        }
    }

    /// Solves on the file's grid, and estimates the error from its steps.
    pub fn solve_and_estimate(&self, options: Options<T>) -> Result<Solution<T>> {
        let (scheme, grid) = (self.scheme(), self.grid());
        match &self.kind {
            Kind::Equation { problem, .. } => problem.solve_and_estimate(scheme, grid, options),
            Kind::Model(model) => model.problem.solve_and_estimate(scheme, grid, options),
        }
    }

    /// The relative accuracy that the cost must have, if the grid is to be refined.
    pub fn accuracy(&self) -> Option<&T> {
        self.time.accuracy.as_ref()
    }

    /// The problem of a file with `[space]`. On a mesh, its unknowns are the nodes without a Dirichlet
    /// condition.
    pub fn problem(&self) -> Option<&Problem<'static, T>> {
        if let Kind::Equation { problem, .. } = &self.kind { Some(problem) } else { None }
    }

    /// The problem of a file with `[states]`. A free end time is its last parameter.
    pub fn model(&self) -> Option<&OdeProblem<'static, T>> {
        if let Kind::Model(model) = &self.kind { Some(&model.problem) } else { None }
    }

    /// The problem in terms of its mesh, if it has one. It gives a solution's values at all nodes.
    pub fn on_mesh(&self) -> Option<&MeshProblem<'static, T>> {
        self.view.mesh.as_ref()
    }

    /// The scheme.
    pub fn scheme(&self) -> &impl Scheme {
        &self.time.scheme
    }

    /// The time grid. With an [`accuracy`](Self::accuracy) it is only the start.
    pub fn grid(&self) -> &TimeGrid<T> {
        &self.time.grid
    }

    #[doc(hidden)]
    pub fn solve_on(
        &self,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        match &self.kind {
            Kind::Equation { problem, .. } => problem.discretise(scheme, grid)?.solve(options),
            Kind::Model(model) => model.problem.solve_with(scheme, grid, options),
        }
    }

    #[doc(hidden)]
    pub fn errors(&self, solution: &Solution<T>, reference: &Solution<T>) -> Result<ErrorNorms<T>> {
        match &self.kind {
            Kind::Equation { problem, .. } => problem.errors(solution, reference),
            Kind::Model(model) => {
                model.problem.errors(solution, reference, &reference.times()[reference.steps()])
            }
        }
    }

    /// The file's tolerance, limit on the iterations and first guess.
    pub fn options(&self) -> Options<'static, T> {
        let mut options = Options::new();
        if let Kind::Equation { state_guess: Some(states), .. } = &self.kind {
            options = options.state_guess(states.clone());
        }
        if let Some(tolerance) = &self.tolerance {
            options = options.tolerance(tolerance.clone());
        }
        if let Some(limit) = self.max_iterations {
            options = options.max_iterations(limit);
        }
        options
    }

    /// A solution in the numbers of a serial run, as the results need it.
    #[doc(hidden)]
    pub fn gathered(&self, solution: Solution<T>) -> Solution<T> {
        solution.gathered(self.problem().and_then(Problem::spreads).cloned())
    }

    /// Whether another rank writes the files.
    pub(crate) fn is_follower(&self) -> bool {
        self.ranks.as_ref().is_some_and(|ranks| ranks.rank() > 0)
    }

    /// What was assumed in reading the files, and what is hardly meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    #[doc(hidden)]
    pub fn named_scheme(&self) -> &crate::scheme::Named {
        &self.time.scheme
    }

    /// A grid of the file's kind with another number of steps.
    #[doc(hidden)]
    pub fn grid_with(&self, steps: usize) -> Result<TimeGrid<T>> {
        self.time.with_steps(steps)
    }

    #[doc(hidden)]
    pub fn with_control_weight(self, nu: T) -> Result<Self> {
        let Kind::Equation { problem, state_guess } = self.kind else {
            return Err(Error::unsupported(
                "a model has no weight nu; its `[cost]` states the whole cost",
            ));
        };
        Ok(Self {
            kind: Kind::Equation { problem: problem.control_weight(nu).into(), state_guess },
            ..self
        })
    }

    #[inline(never)]
    fn new(document: &Document, setting: Setting<T>) -> Result<Self> {
        let root = document.root();
        let is_model = root.value.get("states").is_some() && root.value.get("space").is_none();
        let file = match is_model {
            true if setting.degree.is_some() => {
                return Err(root.error("a model has no elements, and so no degree"));
            }
            true => Self::of_model(&ModelSections::read(&root)?, &setting)?,
            false => {
                let sections = Sections::read(&root)?;
                if setting.needs_cost
                    && sections.goals().count() == 0
                    && !sections.has_state_bounds()
                {
                    return Err(root.error("the problem needs a section [terminal] or [tracking]. Without one it can only be simulated"));
                }
                Self::of_equation(&sections, &setting)?
            }
        };
        Ok(Self {
            warnings: document.warnings(),
            inputs: document.inputs(),
            ranks: setting.ranks,
            ..file
        })
    }

    fn of_equation(sections: &Sections, setting: &Setting<T>) -> Result<Self> {
        let Sections { space: (section, space), control, .. } = sections;
        let variables = ["t", "x", "y", "z", "x1", "x2", "x3", "state"];
        optional(&sections.constants, |item| item.define_constants::<T>(&variables))?;
        let time = Time::<T>::read(&sections.time.0, &sections.time.1)?;
        optional(&sections.series, |item| series::define(item, &time, &variables))?;
        for (name, item) in optional(&sections.species_section, Item::entries)?.unwrap_or_default()
        {
            item.require_new_name(name, &variables)?;
        }
        if time.free_end.is_some() {
            forbid(
                &[&sections.time.1.end],
                "only a model with `[states]` can have a free end time",
            )?;
        }
        let has_cost =
            setting.needs_cost || sections.goals().count() > 0 || control.weight.is_some();
        if control.weight.is_none() && has_cost {
            section.warn("control.weight is not given, so it is 1e-3");
        }
        let nu =
            optional(&control.weight, |item| item.number_that(require::positive, "the weight nu"))?;
        at_most_one(&[&space.mesh, &space.cells, &space.stiffness, &space.operator])?;
        at_most_one(&[
            &control.region,
            &control.boundary,
            &control.dirichlet,
            &control.actuators,
            &control.matrix,
        ])?;
        let Stated { problem, view, state_guess } = match sections.has_mesh() {
            true => on_mesh::problem(sections, &time, setting)?,
            false => matrices::problem(sections, &time, setting)?,
        };
        let state_guess = match problem.spreads() {
            Some(spreads) => state_guess.map(|guess| guess.shared(&spreads.states)),
            None => state_guess,
        };
        let mut problem = problem.control_weight(nu.unwrap_or_else(|| T::ratio(1, 1000)));
        if !sections.has_mesh() {
            problem = problem.naming(|entry| format!("the state in row {}", entry + 1));
        }
        let kind = Kind::Equation { problem: problem.into(), state_guess };
        let file = Self::with_solver(
            kind,
            view,
            time,
            Statement::of_equation(sections),
            &sections.solver,
        )?;
        Ok(Self { has_cost, ..file })
    }

    fn of_model(sections: &ModelSections, setting: &Setting<T>) -> Result<Self> {
        optional(&sections.constants, |item| item.define_constants::<T>(&["t", model::END_TIME]))?;
        let time = Time::<T>::read(&sections.time.0, &sections.time.1)?;
        optional(&sections.series, |item| series::define(item, &time, &["t", model::END_TIME]))?;
        let model = model::read(sections, &time)?;
        let has_cost = sections.cost.running.is_some() || sections.cost.terminal.is_some();
        if setting.needs_cost && !has_cost {
            sections.time.0.warn("the model has no [cost], so any feasible solution will do");
        }
        let view = View {
            mesh: None,
            outputs: None,
            bounds: [None, None],
            bounded: model
                .controls
                .iter()
                .any(|control| control.bounds.iter().any(Option::is_some)),
            has_state_bounds: model
                .states
                .iter()
                .any(|state| state.bounds.iter().any(Option::is_some)),
            states: model.states.len(),
            controls: model.controls.len(),
            terminal_entries: 0,
            tracking_entries: 0,
        };
        let kind = Kind::Model(model.into());
        let file =
            Self::with_solver(kind, view, time, Statement::of_model(sections), &sections.solver)?;
        Ok(Self { has_cost: has_cost || setting.needs_cost, ..file })
    }

    fn with_solver(
        kind: Kind<T>,
        view: View<T>,
        mut time: Time<T>,
        statement: Statement,
        keys: &SolverKeys,
    ) -> Result<Self> {
        if time.accuracy.is_some() {
            time.grid = time.grid.holding(&match &kind {
                Kind::Equation { problem, .. } => problem.held_for(),
                Kind::Model(model) => model.problem.held_for(),
            })?;
        }
        Ok(Self {
            tolerance: optional(&keys.tolerance, |item| {
                item.number_that(require::positive, "the tolerance")
            })?,
            max_iterations: optional(&keys.max_iterations, Item::count)?,
            has_cost: true,
            warnings: Vec::new(),
            inputs: Vec::new(),
            ranks: None,
            kind,
            view,
            time,
            statement,
        })
    }
}

/// The text of a problem file, whatever its encoding.
pub fn problem_text(path: &Path) -> Result<String> {
    FILE.read(path, |bytes| Ok(text::decode(bytes).to_string()))
}

/// Nobody sees the lines of a text that a front end has made.
fn without_place(error: Error, path: &Path) -> Error {
    match error {
        Error::Parse { file: Some(file), cause, .. } if Path::new(&file) == path => {
            Error::parse(cause)
        }
        _ => error,
    }
}

impl<T: Real> View<T> {
    pub fn state(&self, solution: &Solution<T>, k: usize) -> Result<Vec<T>> {
        self.mesh.as_ref().map_or_else(|| solution.state(k), |mesh| mesh.state(solution, k))
    }

    pub fn adjoint(&self, solution: &Solution<T>, k: usize) -> Result<Vec<T>> {
        self.mesh.as_ref().map_or_else(|| solution.adjoint(k), |mesh| mesh.adjoint(solution, k))
    }
}
