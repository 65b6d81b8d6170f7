//! A small model with its conditions and constraints.

use std::borrow::Cow;
use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::{Real, Result, Traced, require};

use super::{
    Constraint, Expressions, Formula, Numbering, Ode, Parameter, Problem, Role, Unknown, Variables,
};

/// An [`Ode`] with end conditions, bounds, constraints, parameters or a free end time.
///
/// States, controls, parameters and constraints are described in the model's order, each once.
///
/// ```
/// # use rkopt_core::Real;
/// # use rkopt_ocp::{Ode, OdeProblem, TimeGrid, Unknown};
/// # use rkopt_rk::RadauIIA;
/// struct Car;
///
/// impl Ode for Car {
///     const STATES: usize = 2;
///     const CONTROLS: usize = 1;
///     const PARAMETERS: usize = 1;
///
///     fn slope<S: Real>(&self, _: &S, y: &[S], u: &[S], out: &mut [S]) {
///         out[0] = y[1].clone();
///         out[1] = u[0].clone();
///     }
///     fn terminal_cost<S: Real>(&self, y: &[S]) -> S {
///         y[2].clone()
///     }
/// }
///
/// let fastest = OdeProblem::new(Car)
///     .state(Unknown::named("place").initial(0.0).last(1.0))
///     .state(Unknown::named("speed").initial(0.0).last(0.0))
///     .control(Unknown::named("force").lower(-1.0).upper(1.0))
///     .end_time(Unknown::named("T").lower(0.1));
/// let solution = fastest.solve(&RadauIIA(2), &TimeGrid::uniform(3.0, 10)?)?;
/// assert!((solution.parameters()[0] - 2.0_f64).abs() < 1e-10);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[must_use]
pub struct OdeProblem<'a, T> {
    /// The model's numbers of states, controls, parameters and constraints.
    counts: [usize; 4],
    formulas: Vec<Formula<'a, T>>,
    expressions: Option<Rc<Expressions<T>>>,
    fit: super::Fit<'a, T>,
    mass: Option<CsMat<T>>,
    states: Vec<Unknown<'a, T>>,
    controls: Vec<Unknown<'a, T>>,
    parameters: Vec<Parameter<'a, T>>,
    constraints: Vec<Constraint<T>>,
    end_time: Option<usize>,
    phases: Vec<super::Phase<'a, T>>,
}

impl<'a, T: Real> OdeProblem<'a, T> {
    /// A problem for this model, with nothing described yet.
    pub fn new(model: impl Ode + 'a) -> Self {
        Self::of_code(model)
    }

    #[doc(hidden)]
    pub fn from_expressions(model: Expressions<T>, constraints: usize) -> Self {
        let Numbering { states, controls, parameters, .. } = model.numbering;
        let counts = [states, controls, parameters, constraints];
        Self { expressions: Some(model.into()), ..Self::of_sizes(counts) }
    }

    /// Describes the next state.
    pub fn state(mut self, state: Unknown<'a, T>) -> Self {
        self.states.push(state);
        self
    }

    /// Describes the next control.
    pub fn control(mut self, control: Unknown<'a, T>) -> Self {
        self.controls.push(control);
        self
    }

    /// Describes the next parameter.
    pub fn parameter(mut self, parameter: Unknown<'a, T>) -> Self {
        self.parameters.push(Parameter { unknown: parameter, norm: None });
        self
    }

    /// Describes the next parameter, and makes it the end time. The grid is stretched to end there.
    /// The grid's own end is the default guess, and its start the default lower bound.
    pub fn end_time(mut self, parameter: Unknown<'a, T>) -> Self {
        self.end_time = Some(self.parameters.len());
        self.parameter(parameter)
    }

    /// A file's bounds follow its phases.
    #[doc(hidden)]
    pub fn phase(mut self, phase: super::Phase<'a, T>) -> Self {
        self.phases.push(phase.among(&mut self.parameters));
        self
    }

    /// Describes the next constraint.
    pub fn constraint(mut self, constraint: Constraint<T>) -> Self {
        self.constraints.push(constraint);
        self
    }

    /// Makes the equation `M y' = f`, with a symmetric positive semidefinite M.
    pub fn mass(mut self, mass: CsMat<T>) -> Self {
        self.mass = Some(mass);
        self
    }

    /// The same as a [`Problem`], which takes further terms and can be discretised.
    #[inline(never)]
    pub fn problem(&self) -> Result<Problem<'_, T>> {
        let described =
            [self.states.len(), self.controls.len(), self.parameters.len(), self.constraints.len()];
        let kinds = ["states", "controls", "parameters", "constraints"];
        for (kind, (described, count)) in kinds.iter().zip(described.into_iter().zip(self.counts)) {
            require::size(&format!("the number of {kind} that are described"), described, count)?;
        }
        let (states, controls) = (self.states.clone(), self.controls.clone());
        let model = match &self.mass {
            Some(mass) => Problem::model_with_mass(mass.clone(), states, controls)?,
            None => Problem::model(states, controls)?,
        };
        Ok(Problem {
            formulas: self.formulas.clone(),
            expressions: self.expressions.clone(),
            fit: self.fit.clone(),
            parameters: self.parameters.clone(),
            constraints: self.constraints.clone(),
            end_time: self.end_time,
            phases: self.phases.clone(),
            bounds_follow_grid: !self.phases.is_empty(),
            ..model
        })
    }

    #[doc(hidden)]
    pub fn with_fit(self, fit: super::Fit<'a, T>) -> Self {
        Self { fit, ..self }
    }

    #[doc(hidden)]
    pub fn held_for(&self) -> Vec<T> {
        self.controls.iter().filter_map(|control| control.hold.clone()).collect()
    }

    fn of_code<O: Ode + 'a>(model: O) -> Self {
        let model = Rc::new(model);
        let [of_slope, of_running, of_terminal] = [(); 3].map(|()| model.clone());
        let mut formulas = vec![
            Formula::vector(Role::Slope, move |at, out| {
                of_slope.slope(&at.t, &joined(at), &at.u, out)
            }),
            Formula::scalar(Role::RunningCost, move |at| {
                of_running.running_cost(&at.t, &joined(at), &at.u)
            }),
            Formula::scalar(Role::TerminalCost, move |at| of_terminal.terminal_cost(&joined(at))),
        ];
        formulas.extend((0..O::CONSTRAINTS).map(|index| {
            let model = model.clone();
            Formula::scalar(Role::Constraint(index), move |at| {
                model.constraint(index, &at.t, &joined(at), &at.u)
            })
        }));
        Self { formulas, ..Self::of_sizes([O::STATES, O::CONTROLS, O::PARAMETERS, O::CONSTRAINTS]) }
    }

    fn of_sizes(counts: [usize; 4]) -> Self {
        Self {
            counts,
            formulas: Vec::new(),
            expressions: None,
            fit: super::Fit::default(),
            mass: None,
            states: Vec::new(),
            controls: Vec::new(),
            parameters: Vec::new(),
            constraints: Vec::new(),
            end_time: None,
            phases: Vec::new(),
        }
    }
}

/// An [`Ode`] has its parameters after its states.
fn joined<T: Real>(at: &Variables<T>) -> Cow<'_, [Traced<T>]> {
    if at.q.is_empty() { Cow::Borrowed(&at.y) } else { Cow::Owned([&at.y[..], &at.q].concat()) }
}
