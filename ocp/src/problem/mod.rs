//! The problem as a user states it. Nothing is checked until it is discretised.

mod actuator;
mod blockwise;
mod check;
mod clock;
mod control;
mod dynamics;
mod entries;
mod fit;
mod general;
mod grid;
mod joined;
mod levels;
mod lifted;
mod matrix;
mod misfit;
mod observation;
mod ode;
mod ode_problem;
mod parts;
mod phase;
mod recognised;
mod sharing;
mod signal;
mod small;
mod stored;
mod terms;
mod unknown;

use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::{LinearMap, Operator, Real};

pub(crate) use actuator::Actuator;
pub(crate) use blockwise::{blockwise, masses};
pub use check::{Derivative, DerivativeFault, check_derivatives};
pub(crate) use check::{Stride, faults};
pub(crate) use clock::{Clock, Stint, Stretch};
pub use control::Control;
pub use dynamics::Dynamics;
pub use entries::Entries;
pub(crate) use entries::{add_product, add_sizes};
pub use fit::{Fit, Measurement, require_within};
pub(crate) use fit::{OpenWeight, Prior};
pub(crate) use general::Parameter;
pub use grid::{Grading, TimeGrid};
pub(crate) use grid::{Joint, SHORTEST_STEP};
pub use joined::Quantity;
pub(crate) use lifted::Lifted;
use matrix::Stated;
pub(crate) use misfit::Misfit;
pub use observation::Observation;
pub use ode::Ode;
pub use ode_problem::OdeProblem;
pub(crate) use parts::Parts;
pub use phase::Phase;
pub use sharing::{Sharing, Spreads};
pub(crate) use signal::Samples;
pub use signal::Signal;
pub use stored::Stored;
pub(crate) use terms::{Derivatives, Halo, Nodes, Owner, Shape, Term, Terms, Wanted};
pub use terms::{
    Expressions, Input, Layer, Numbering, Readout, Rows, Stencil, Variable, Variables,
};
use terms::{Formula, Role};
pub(crate) use unknown::Reach;
pub use unknown::{Constraint, Unknown, unbounded};

/// An optimal control problem. Without bounds and nonlinear dynamics it is
///
/// ```text
/// min  α/2 |y(T) − y_D|²  +  β/2 ∫ |y − y_d(t)|² dt  +  ν/2 ∫ |u|²_R dt
///      M y' + A y = B u + f(t),   y(0) = v
/// ```
///
/// Unless set otherwise, `B = R = M`, both misfits are measured in M, `v = f = 0` and `ν = 1`.
/// The terminal and the tracking term each exist once one of their three setters is called, and
/// start from weight 1 and target 0. Any problem also takes bounds, nonlinear terms,
/// [parameters](Self::parameter) and [constraints](Self::constraint).
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Problem, TimeGrid};
/// # use rkopt_rk::Gauss;
/// // Steer y' = u from 0 towards 1. The best control is the constant 1/2.
/// let solution = Problem::new(DiagonalOperator::scalar(0.0_f64)?)
///     .terminal_target(vec![1.0])
///     .solve(&Gauss(2), &TimeGrid::uniform(1.0, 4)?)?;
/// assert!((solution.control(2)?[0] - 0.5).abs() < 1e-14);
/// assert!((solution.cost() - 0.25).abs() < 1e-14);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Problem<'a, T: Real> {
    pub(crate) operator: Rc<dyn Operator<T> + 'a>,
    pub(crate) initial: Option<Vec<T>>,
    pub(crate) source: Option<Signal<'a, T>>,
    pub(crate) control: Stated<'a, Control<T>, T>,
    pub(crate) control_weight: T,
    pub(crate) terminal: Option<Goal<'a, T>>,
    pub(crate) tracking: Option<Goal<'a, T>>,
    /// The lower and the upper bound.
    pub(crate) bounds: [Option<Signal<'a, T>>; 2],
    pub(crate) state_bounds: [Option<Signal<'a, T>>; 2],
    pub(crate) is_terminal_exact: bool,
    /// For how long the controls are held: one entry for all, or one for each.
    pub(crate) holds: Vec<Option<T>>,
    /// The same for the values that they may take. A control without any takes all.
    pub(crate) levels: Vec<Vec<T>>,
    pub(crate) dynamics: Vec<Rc<dyn Dynamics<T> + 'a>>,
    pub(crate) stored: Option<Stored<'a, T>>,
    formulas: Vec<Formula<'a, T>>,
    expressions: Option<Rc<Expressions<T>>>,
    /// P of the cost `1/2 uᵀ P u`, if only some controls have one.
    pub(crate) price: Option<CsMat<T>>,
    pub(crate) fit: Fit<'a, T>,
    pub(crate) parameters: Vec<Parameter<'a, T>>,
    /// The place of a free end time among the parameters' entries.
    pub(crate) end_time: Option<usize>,
    pub(crate) phases: Vec<Phase<'a, T>>,
    /// Whether these depend on the times of the given grid, and so move with free durations.
    pub(crate) bounds_follow_grid: bool,
    pub(crate) targets_follow_grid: bool,
    /// The states whose initial values are free.
    pub(crate) free_states: Vec<usize>,
    pub(crate) constraints: Vec<Constraint<T>>,
    /// How many of them bound the functions of the models.
    pub(crate) model_constraints: usize,
    /// Empty unless the problem is a small model.
    pub(crate) states: Vec<Unknown<'a, T>>,
    pub(crate) controls: Vec<Unknown<'a, T>>,
    /// The parts of the state and of the control, if a large problem has several with units of their own.
    pub(crate) quantities: [Vec<Quantity<'a, T>>; 2],
    /// Set if this is one rank's share of a problem.
    spreads: Option<Spreads<T>>,
    /// What messages call an entry of the whole state.
    pub(crate) naming: Option<Rc<dyn Fn(usize) -> String + 'a>>,
}

/// One misfit term of the cost.
#[derive(Clone)]
pub(crate) struct Goal<'a, T> {
    pub target: Option<Signal<'a, T>>,
    pub weight: T,
    pub observation: Stated<'a, Observation<T>, T>,
}

impl<T: Real> Default for Goal<'_, T> {
    fn default() -> Self {
        Self { target: None, weight: T::one(), observation: Stated::Matrices(Observation::mass()) }
    }
}

impl<'a, T: Real> Problem<'a, T> {
    /// A problem for the pair (M, A), given by value or by reference.
    pub fn new(operator: impl Operator<T> + 'a) -> Self {
        Self::boxed(Box::new(operator))
    }

    #[doc(hidden)]
    pub fn naming(self, name_of_entry: impl Fn(usize) -> String + 'a) -> Self {
        Self { naming: Some(Rc::new(name_of_entry)), ..self }
    }

    #[doc(hidden)]
    pub fn boxed(operator: Box<dyn Operator<T> + 'a>) -> Self {
        Self {
            operator: operator.into(),
            initial: None,
            source: None,
            control: Stated::Matrices(Control::everywhere()),
            control_weight: T::one(),
            terminal: None,
            tracking: None,
            bounds: [None, None],
            state_bounds: [None, None],
            is_terminal_exact: false,
            holds: Vec::new(),
            dynamics: Vec::new(),
            stored: None,
            formulas: Vec::new(),
            expressions: None,
            price: None,
            fit: Fit::default(),
            quantities: Default::default(),
            parameters: Vec::new(),
            end_time: None,
            phases: Vec::new(),
            bounds_follow_grid: false,
            targets_follow_grid: false,
            levels: Vec::new(),
            free_states: Vec::new(),
            constraints: Vec::new(),
            model_constraints: 0,
            states: Vec::new(),
            controls: Vec::new(),
            naming: None,
            spreads: None,
        }
    }

    /// Adds a model's f to the right-hand side, and its ℓ and φ to the cost. Then ν may be 0. Several
    /// models add up.
    pub fn dynamics(mut self, model: impl Dynamics<T> + 'a) -> Self {
        self.dynamics.push(Rc::new(model));
        self
    }

    /// A lower bound on the control: one entry for all components, or one for each, which may be −∞.
    pub fn lower_bound(mut self, bound: impl Into<Signal<'a, T>>) -> Self {
        self.bounds[0] = Some(bound.into());
        self
    }

    /// An upper bound on the control: one entry for all components, or one for each, which may be ∞.
    pub fn upper_bound(mut self, bound: impl Into<Signal<'a, T>>) -> Self {
        self.bounds[1] = Some(bound.into());
        self
    }

    /// A lower bound on the state at the stages: one entry for all components, or one for each, which
    /// may be −∞.
    pub fn state_lower_bound(mut self, bound: impl Into<Signal<'a, T>>) -> Self {
        self.state_bounds[0] = Some(bound.into());
        self
    }

    /// An upper bound on the state, like [`state_lower_bound`](Self::state_lower_bound).
    pub fn state_upper_bound(mut self, bound: impl Into<Signal<'a, T>>) -> Self {
        self.state_bounds[1] = Some(bound.into());
        self
    }

    /// Keeps the control constant over intervals of this length, whose ends must be grid points.
    pub fn hold(self, length: T) -> Self {
        self.hold_each(vec![Some(length)])
    }

    /// The same with a length for each entry of the control, or `None` where that is not held.
    pub fn hold_each(mut self, lengths: Vec<Option<T>>) -> Self {
        self.holds = lengths;
        self
    }

    #[doc(hidden)]
    pub fn held_for(&self) -> Vec<T> {
        let mut lengths: Vec<T> = self.holds.iter().flatten().cloned().collect();
        lengths.dedup();
        lengths
    }

    /// Makes the terminal target a constraint: the output must meet it. The terminal weight then
    /// only guides the solver.
    pub fn terminal_exact(mut self) -> Self {
        self.terminal.get_or_insert_default();
        self.is_terminal_exact = true;
        self
    }

    /// The initial value v.
    pub fn initial(mut self, value: Vec<T>) -> Self {
        self.initial = Some(value);
        self
    }

    /// The source f. It is a load vector: for nodal values g, pass `M g`.
    pub fn source(mut self, source: impl Into<Signal<'a, T>>) -> Self {
        self.source = Some(source.into());
        self
    }

    /// How the control acts (B) and is measured (R).
    pub fn control(mut self, control: Control<T>) -> Self {
        self.control = Stated::Matrices(control);
        self
    }

    /// The same for a B and a symmetric positive definite R that are known by their products.
    pub fn control_maps(
        mut self,
        input: impl LinearMap<T> + 'a,
        norm: impl LinearMap<T> + 'a,
    ) -> Self {
        self.control = Stated::products(input, norm);
        self
    }

    /// The weight ν > 0 of the control's cost.
    pub fn control_weight(mut self, nu: T) -> Self {
        self.control_weight = nu;
        self
    }

    /// The target `y_D` for the final state, or for its output.
    pub fn terminal_target(mut self, target: Vec<T>) -> Self {
        self.terminal.get_or_insert_default().target = Some(target.into());
        self
    }

    /// The weight α ≥ 0 of the terminal misfit.
    pub fn terminal_weight(mut self, alpha: T) -> Self {
        self.terminal.get_or_insert_default().weight = alpha;
        self
    }

    /// How the terminal misfit is measured.
    pub fn terminal_observation(mut self, observation: Observation<T>) -> Self {
        self.terminal.get_or_insert_default().observation = Stated::Matrices(observation);
        self
    }

    /// The same for a C and a symmetric positive semidefinite Q that are known by their products.
    pub fn terminal_maps(
        mut self,
        output: impl LinearMap<T> + 'a,
        norm: impl LinearMap<T> + 'a,
    ) -> Self {
        self.terminal.get_or_insert_default().observation = Stated::products(output, norm);
        self
    }

    /// The target `y_d(t)` to follow, for the state or for its output.
    pub fn tracking_target(mut self, target: impl Into<Signal<'a, T>>) -> Self {
        self.tracking.get_or_insert_default().target = Some(target.into());
        self
    }

    /// The weight β ≥ 0 of the tracking misfit.
    pub fn tracking_weight(mut self, beta: T) -> Self {
        self.tracking.get_or_insert_default().weight = beta;
        self
    }

    /// How the tracking misfit is measured.
    pub fn tracking_observation(mut self, observation: Observation<T>) -> Self {
        self.tracking.get_or_insert_default().observation = Stated::Matrices(observation);
        self
    }

    /// The same for a C and a symmetric positive semidefinite Q that are known by their products.
    pub fn tracking_maps(
        mut self,
        output: impl LinearMap<T> + 'a,
        norm: impl LinearMap<T> + 'a,
    ) -> Self {
        self.tracking.get_or_insert_default().observation = Stated::products(output, norm);
        self
    }
}

pub(crate) const SHARED_ALGEBRAIC: &str =
    "a distributed problem cannot have a singular mass, and so no algebraic equations";
