//! Problem files: from TOML to a [`Problem`].

mod applied;
mod capacity;
mod coefficient;
mod description;
mod document;
mod equation;
mod field;
mod files;
pub(crate) mod general;
mod given;
mod levels;
mod lexicon;
mod matrices;
mod mesh;
mod on_mesh;
mod phases;
mod places;
mod reading;
mod refinement;
mod scaled;
mod sections;
mod series;
mod statement;
mod tables;
mod time;
mod unresolved;
mod view;

use std::borrow::Cow;
use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use rkopt::internal::ranks::Ranks;
use rkopt::internal::text::{self, FileKind};
use rkopt::lowering::Task;
use rkopt::prelude::*;
use rkopt::{Error, ErrorNorms, OdeProblem, Result};

pub use applied::parse_summary;
pub use description::Description;
pub use document::problem_table;
use document::{Document, Item};
use general::ledger::Ledger;
use general::report::Report;
pub use given::{Given, Source};
use levels::Levels;
use reading::Linear;
use statement::Statement;
use time::Time;
pub(crate) use view::{Outputs, View};

const FILE: FileKind = FileKind { name: "a problem file in TOML", limit: 1 << 24, formats: &[] };

/// What a problem file asks for: a problem with its scheme, its grid and the solver's options.
pub struct ProblemFile<T: Real> {
    pub(crate) kind: Kind<T>,
    pub(crate) view: View<T>,
    /// Set if the file has names of its own.
    pub(crate) report: Option<Report<T>>,
    time: Time<T>,
    tolerance: Option<T>,
    max_iterations: Option<usize>,
    statement: Statement,
    pub(crate) has_cost: bool,
    warnings: Vec<String>,
    pub(crate) inputs: Vec<PathBuf>,
    pub(crate) ranks: Option<Arc<dyn Ranks<T>>>,
    /// What the layers add to a balance, unless there can be none.
    pub(crate) ledger: Option<Ledger<T>>,
    origin: Rc<Origin<T>>,
    mesh_accuracy: Option<T>,
    /// The same file on the mesh that a solve has ended with.
    pub(crate) refined: OnceCell<Box<Self>>,
}

/// What it takes to read a file again.
struct Origin<T> {
    text: String,
    path: PathBuf,
    given: Vec<Given>,
    setting: Setting<T>,
}

/// What a front end adds to a file.
#[derive(Clone)]
struct Setting<T> {
    /// It replaces that of the file.
    degree: Option<usize>,
    /// The processes that share the problem. Each of them solves a model whole.
    ranks: Option<Arc<dyn Ranks<T>>>,
    /// A simulation needs none.
    needs_cost: bool,
    /// Whether the mesh is to follow the regions and the data are to be integrated, as they are for an accuracy.
    resolves: bool,
    /// It replaces that of the file, and comes with the functions whose zeros it is to follow.
    mesh: Option<(Mesh<T>, Levels<T>)>,
    /// The scheme of the solves is not that of the file.
    has_other_scheme: bool,
}

impl<T> Setting<T> {
    fn to_solve() -> Self {
        Self {
            degree: None,
            ranks: None,
            needs_cost: true,
            resolves: false,
            mesh: None,
            has_other_scheme: false,
        }
    }
}

pub(crate) enum Kind<T: Real> {
    /// From `[space]`.
    Equation { problem: Box<Problem<'static, T>>, state_guess: Option<Signal<'static, T>> },
    /// Without it.
    Model(Box<OdeProblem<'static, T>>),
}

impl<T: Real> ProblemFile<T> {
    /// Reads a file of up to 16 MiB, and the files that it names.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(&Source::File(path.as_ref().into()), None, &|_| {})
    }

    /// Reads the text of a problem file. Messages name `path`, and other files are sought beside it.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self> {
        Self::read_text(&text::tidy(text), path.as_ref(), &[], Setting::to_solve(), &|_| {})
    }

    /// `degree` replaces that of the file. `warn` hears of each warning at once, and so also of those
    /// that explain a later error.
    #[doc(hidden)]
    pub fn read_with(source: &Source, degree: Option<usize>, warn: &dyn Fn(&str)) -> Result<Self> {
        Self::read_in(source, Setting { degree, ..Setting::to_solve() }, warn)
    }

    /// Each of the ranks reads all files, and keeps its share of the problem.
    #[doc(hidden)]
    pub fn read_on(
        source: &Source,
        ranks: Option<Arc<dyn Ranks<T>>>,
        warn: &dyn Fn(&str),
    ) -> Result<Self> {
        Self::read_in(source, Setting { ranks, ..Setting::to_solve() }, warn)
    }

    /// Reads a file that needs no cost, since it is only to be [simulated](Self::simulate).
    pub fn read_to_simulate(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_without_cost(&Source::File(path.as_ref().into()), &|_| {})
    }

    #[doc(hidden)]
    pub fn read_without_cost(source: &Source, warn: &dyn Fn(&str)) -> Result<Self> {
        Self::read_in(source, Setting { needs_cost: false, ..Setting::to_solve() }, warn)
    }

    fn read_in(source: &Source, setting: Setting<T>, warn: &dyn Fn(&str)) -> Result<Self> {
        match source {
            Source::File(path) => FILE.read(path, |bytes| {
                Self::read_text(&text::decode(bytes), path, &[], setting, warn)
            }),
            Source::Text { text, path, given } => Self::read_text(text, path, given, setting, warn)
                .map_err(|error| without_place(error, path)),
        }
    }

    fn read_text(
        text: &str,
        path: &Path,
        given: &[Given],
        setting: Setting<T>,
        warn: &dyn Fn(&str),
    ) -> Result<Self> {
        let document = Document::parse(path, text, warn)?.with_given(given);
        if document.root().has_functions() && T::precision() > f64::PRECISION {
            document.root().warn("a function of time gives only the digits of a double. An expression would give all");
        }
        Self::new(
            &document,
            Origin { text: text.into(), path: path.into(), given: given.into(), setting }.into(),
        )
    }

    fn read_again(&self, setting: Setting<T>) -> Result<Self> {
        let Origin { text, path, given, .. } = &*self.origin;
        Self::read_text(text, path, given, setting, &|_| {})
    }

    /// The file on the mesh of the last solve.
    pub(crate) fn current(&self) -> &Self {
        self.refined.get().map_or(self, |refined| refined.current())
    }

    /// Solves the problem with the file's scheme, on its grid or to its accuracy. Start from the file's
    /// [`options`](Self::options). The states of its solution are those of the fields, the named ones, and then the
    /// outputs.
    ///
    /// With an accuracy in `[space]` it refines the mesh too. From then on, [`on_mesh`](Self::on_mesh),
    /// [`problem`](Self::problem) and the results are those of the mesh that it has ended with.
    pub fn solve(&self, options: Options<T>) -> Result<Solution<T>> {
        match &self.mesh_accuracy {
            Some(accuracy) => self.solve_refining(accuracy, options),
            None => self.solve_from(self.grid(), options),
        }
    }

    fn solve_from(&self, grid: &TimeGrid<T>, options: Options<T>) -> Result<Solution<T>> {
        self.run(
            &self.time.accuracy.clone().map_or(Task::OnGrid, Task::Accuracy),
            self.scheme(),
            grid,
            options,
        )
    }

    /// Solves on the file's grid, and estimates the error from its steps, and from its mesh if it has one.
    pub fn solve_and_estimate(&self, options: Options<T>) -> Result<Solution<T>> {
        match &self.mesh_accuracy {
            Some(_) => self.solve(options),
            None => self.solve_estimating(&Task::Estimate, options),
        }
    }

    fn run(
        &self,
        task: &Task<T>,
        scheme: &impl Scheme,
        grid: &TimeGrid<T>,
        options: Options<T>,
    ) -> Result<Solution<T>> {
        if options.wants_gains() && self.report.as_ref().is_some_and(Report::has_rates) {
            return Err(Error::unsupported(
                "a control with a `rate` cannot change at once, and so has no gain. Make it a state whose slope is the control",
            ));
        }
        let solution = match &self.kind {
            Kind::Equation { problem, .. } => {
                problem.run(task, &scheme.tableau()?, grid, options)?
            }
            Kind::Model(model) => model.run(task, scheme, grid, options)?,
        };
        Ok(self.restated(Cow::Owned(solution)).into_owned())
    }

    /// A solution in the file's own terms, where the solver had other unknowns.
    pub(crate) fn restated<'s>(&self, solution: Cow<'s, Solution<T>>) -> Cow<'s, Solution<T>> {
        match &self.report {
            Some(report) => report.restated(solution),
            None => solution,
        }
    }

    /// The relative accuracy that the cost must have, if the grid is to be refined.
    pub fn accuracy(&self) -> Option<&T> {
        self.time.accuracy.as_ref()
    }

    /// The problem of a file with `[space]`. On a mesh, its unknowns are the nodes without a Dirichlet
    /// condition. Named states and controls follow those of the fields, and a control with a `rate` is a state.
    pub fn problem(&self) -> Option<&Problem<'static, T>> {
        if let Kind::Equation { problem, .. } = &self.current().kind { Some(problem) } else { None }
    }

    /// The problem of a file without `[space]`. A free end time is its last parameter.
    pub fn model(&self) -> Option<&OdeProblem<'static, T>> {
        if let Kind::Model(model) = &self.kind { Some(model) } else { None }
    }

    /// The problem in terms of its mesh, if it has one. It gives a solution's values at all nodes.
    pub fn on_mesh(&self) -> Option<&MeshProblem<'static, T>> {
        self.current().view.mesh.as_ref()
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
        let stores_only = self.on_mesh().is_some_and(MeshProblem::stores_only);
        if stores_only
            && !self.origin.setting.has_other_scheme
            && !scheme.tableau::<T>()?.can_store()
        {
            let setting = Setting { has_other_scheme: true, ..self.origin.setting.clone() };
            return self.read_again(setting)?.solve_on(scheme, grid, options);
        }
        self.run(&Task::OnGrid, scheme, grid, options)
    }

    #[doc(hidden)]
    pub fn errors(&self, solution: &Solution<T>, reference: &Solution<T>) -> Result<ErrorNorms<T>> {
        match self.problem().filter(|_| self.report.is_none()) {
            Some(problem) => problem.errors(solution, reference),
            None => {
                let ends: Vec<T> = reference.grid().spans().map(|[_, end]| end.clone()).collect();
                ErrorNorms::euclidean(solution, reference, &ends)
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

    /// The file's names of one kind.
    pub(crate) fn named(
        &self,
        kind: general::scope::Kind,
    ) -> impl Iterator<Item = &general::report::Column<T>> {
        self.report
            .iter()
            .flat_map(|report| &report.columns)
            .filter(move |column| column.kind == kind)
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
        let (Kind::Equation { problem, state_guess }, None) = (self.kind, &self.report) else {
            return Err(Error::unsupported(
                "a model has no weight nu, and neither has a file with names; its `[cost]` states the whole cost",
            ));
        };
        Ok(Self {
            kind: Kind::Equation { problem: problem.control_weight(nu).into(), state_guess },
            ..self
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
