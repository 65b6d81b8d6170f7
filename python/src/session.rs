//! What Python can ask of an open problem, in any precision.

use std::any::Any;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use rkopt::{Error, Options, Real, Result, Solution, Solver, WarmStart};
use rkopt_cli::Report;
use rkopt_files::{Array, Given, Prepared, ProblemFile};

use crate::worker::stop_if_abandoned;

pub struct Request {
    pub solver: Solver,
    pub estimate: bool,
    pub verify: bool,
    pub gains: bool,
    pub out: Option<PathBuf>,
    /// With the time that has passed since it began, in decimal digits.
    pub start: Option<(Plan, String)>,
}

/// The [`WarmStart`] of a solution, in any precision.
#[pyo3::pyclass(frozen, from_py_object)]
#[derive(Clone)]
pub struct Plan(Arc<dyn Any + Send + Sync>);

/// A solution in doubles and text.
pub struct Solved {
    pub report: Report,
    pub arrays: Vec<Array>,
    pub plan: Plan,
    /// If the solver failed, this is only its best result.
    pub failure: Option<Error>,
}

/// The data that can change without new factors.
#[derive(Clone, Copy)]
pub enum Datum {
    Initial,
    TerminalTarget,
    TrackingTarget,
}

pub trait Session {
    fn solve(&mut self, request: &Request) -> Result<Solved>;
    fn describe(&self) -> Result<Report>;
    fn nodes(&self) -> Option<Array>;
    /// Returns false if this kind of problem must be read anew instead.
    fn set(&mut self, datum: Datum, value: &Given) -> Result<bool>;
    fn control_shape(&self) -> Result<[usize; 3]>;
    fn cost(&mut self, control: &Given) -> Result<f64>;
    /// The gradient, or the Hessian's product with a direction.
    fn derivative(&mut self, control: &Given, direction: Option<&Given>) -> Result<Vec<f64>>;
}

impl<T: Real> Session for Prepared<'_, T> {
    fn solve(&mut self, request: &Request) -> Result<Solved> {
        let file = self.file();
        let folder = request.out.as_ref().map(|out| file.reserve(out)).transpose()?;
        let mut best = None;
        let mut options = options(file)
            .solver(request.solver)
            .verify(request.verify)
            .gains(request.gains)
            .fallback(&mut best);
        if let Some((Plan(plan), passed)) = &request.start {
            let plan: &WarmStart<T> = plan.downcast_ref().ok_or_else(|| {
                Error::unsupported("the start is that of a solve in another precision")
            })?;
            options = options.start(plan.shifted(T::parse(passed)?)?);
        }
        if let Some(folder) = folder.as_ref().filter(|_| request.gains) {
            folder.claim_gains()?;
        }
        match Prepared::solve(self, options, request.estimate) {
            Ok(mut solution) => {
                if let Some(mut folder) = folder {
                    file.write_results(&mut folder, &solution)?;
                    for warning in folder.commit()? {
                        solution.add_warning(warning);
                    }
                }
                solved(file, &solution, None)
            }
            Err(error) => match &best {
                Some(best) => solved(file, best, Some(error)),
                None => Err(error),
            },
        }
    }

    fn describe(&self) -> Result<Report> {
        let description = self.file().describe()?;
        Ok(Report::new(description.to_string(), description.json()))
    }

    fn nodes(&self) -> Option<Array> {
        self.file().on_mesh().map(|mesh| Array::coordinates("nodes", mesh.pde().space()))
    }

    fn set(&mut self, datum: Datum, value: &Given) -> Result<bool> {
        if !self.takes_new_data() {
            return Ok(false);
        }
        match datum {
            Datum::Initial => self.set_initial(value)?,
            Datum::TerminalTarget => self.set_terminal_target(value)?,
            Datum::TrackingTarget => self.set_tracking_target(value)?,
        }
        Ok(true)
    }

    fn control_shape(&self) -> Result<[usize; 3]> {
        Prepared::control_shape(self)
    }

    fn cost(&mut self, control: &Given) -> Result<f64> {
        Ok(Prepared::cost(self, control)?.to_f64())
    }

    fn derivative(&mut self, control: &Given, direction: Option<&Given>) -> Result<Vec<f64>> {
        let values = match direction {
            None => self.gradient(control)?,
            Some(direction) => self.hessian_product(control, direction)?,
        };
        Ok(values.iter().map(T::to_f64).collect())
    }
}

/// The file's own, which stop when Python no longer waits.
pub fn options<'o, T: Real>(file: &ProblemFile<T>) -> Options<'o, T> {
    file.options().observer(|_| {
        stop_if_abandoned();
        ControlFlow::Continue(())
    })
}

pub fn solved<T: Real>(
    file: &ProblemFile<T>,
    solution: &Solution<T>,
    failure: Option<Error>,
) -> Result<Solved> {
    let mut summary = file.summary(solution);
    let text = rkopt_cli::commands::solve::text(solution, &summary);
    summary["names"] = file.names();
    let plan = Plan(Arc::new(solution.shifted(T::zero())?));
    Ok(Solved { plan, report: Report::new(text, summary), arrays: file.arrays(solution)?, failure })
}
