//! All that a problem has beyond its linear equation and its quadratic costs. Terms add up.
//!
//! A *node* is a slot, or the end after the last slot. Each term is a function of `z = (y, u, q)`
//! there, where q holds the parameters. Its outputs are
//!
//! ```text
//! at a slot    slope          │ running cost  │ path functions, integrands
//! at the end   initial value  │ terminal cost │ start and end functions
//! ```
//!
//! Of the variables at the end, the controls have no value. The initial value is a function of q.

mod chain;
mod expressions;
mod formulas;
mod given;
mod halo;
mod kernel;
mod layer;
mod nodes;
mod numbering;
mod phasing;
mod price;
mod prior;
mod readout;
mod sandwich;
mod sums;

use std::rc::Rc;

use rkopt_core::vector::{copy, zeros};
use rkopt_core::{Error, Real, Result, require};

use super::{Clock, Dynamics, Entries, Parts, Problem};
pub use expressions::Expressions;
pub(super) use expressions::GIVEN_INPUTS;
pub(crate) use expressions::{Owner, Program};
use formulas::Selection;
pub use formulas::Variables;
pub(crate) use formulas::{Formula, Role};
pub(crate) use halo::Halo;
pub use layer::{Input, Layer, Rows, Stencil};
pub(crate) use nodes::{Derivatives, Nodes, Shape, Wanted};
pub use numbering::{Numbering, Variable};
use phasing::Phasing;
pub use readout::Readout;

/// It takes many nodes at once: the slots of some steps, or the end alone.
pub(crate) trait Term<T> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]);

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()>;
}

pub(crate) struct Terms<'p, T: Real> {
    list: Vec<Box<dyn Term<T> + 'p>>,
    /// It confines those to their phases, and adds the jumps.
    phasing: Option<Phasing<'p, T>>,
    /// The term of a file's expressions, which knows their kinks.
    pub program: Option<Rc<Program<T>>>,
    pub shape: Shape,
    pub halo: Halo<'p, T>,
    pub clock: Clock<T>,
    /// Whether any adds to the slope, or there is a stored quantity. Otherwise the equation is linear in y and u.
    pub has_slope: bool,
    /// Whether that may depend on the states. Otherwise A is all of the equation's Jacobian by them.
    pub couples_states: bool,
    /// Whether any may depend on the controls.
    pub has_controls: bool,
}

impl<'p, T: Real> Terms<'p, T> {
    /// For a problem with m controls, whose stored quantity is stepped if it `stores`.
    pub fn new(
        problem: &'p Problem<T>,
        m: usize,
        stores: bool,
        clock: Clock<T>,
        parts: Parts<T>,
    ) -> Result<Self> {
        let has_role =
            |test: fn(Role) -> bool| problem.formulas.iter().any(|formula| test(formula.role));
        let expressions = problem.expressions.as_deref();
        let models = problem.models(stores)?;
        let mut shape = Shape {
            states: problem.operator.dim(),
            controls: m,
            parameters: problem.parameter_count(),
            functions: [false, true].map(|is_end| problem.function_count(is_end)),
        };
        let mut has_controls = shape.functions[0] > 0
            || clock.has_instants()
            || problem.price.is_some()
            || problem.fit.has_samples()
            || expressions.is_some_and(Expressions::has_controls)
            || has_role(|role| matches!(role, Role::Slope | Role::RunningCost));
        for &dynamics in &models {
            let takes_controls = parts.any(dynamics.dims().1 > 0);
            parts.agree(require_fit(
                &**dynamics,
                shape.states,
                if takes_controls { m } else { 0 },
            ))?;
            has_controls |= takes_controls;
        }
        if !has_controls && shape.parameters == 0 && shape.functions[1] == 0 {
            shape.controls = 0;
        }
        let of_stored = problem.stored.as_ref().filter(|_| stores).map(|stored| &stored.quantity);
        let halos: Vec<_> =
            models.iter().copied().chain(of_stored).filter_map(|model| model.halo()).collect();
        // Of the models that a problem has shared out, each has the first ghosts of the widest.
        if halos.len() > 1 && problem.spreads().is_none() {
            return Err(Error::unsupported("only one of a problem's models can have a halo"));
        }
        let halo =
            Halo::new(shape, halos.into_iter().max_by_key(|halo| parts.count(halo.shape().1)));
        let couples_states = stores
            || clock.has_instants()
            || !models.is_empty()
            || has_role(|role| role == Role::Slope)
            || expressions.is_some_and(Expressions::couples_states);
        let has_slope = couples_states || expressions.is_some_and(Expressions::has_slope);
        let phasing = Phasing::new(problem, shape);
        let mut terms = Self {
            list: Vec::new(),
            phasing,
            program: None,
            shape,
            halo,
            clock,
            has_slope,
            couples_states,
            has_controls,
        };
        for &dynamics in &models {
            terms.add_model(dynamics.clone());
        }
        if !problem.formulas.is_empty() || !problem.free_states.is_empty() {
            terms.add(formulas::Formulas::new(problem, Selection::Stated));
        }
        // The formulas replace the initial value, and these add to it.
        if let Some(expressions) = expressions {
            let program = Rc::new(expressions.compiled(problem, shape));
            terms.add(program.clone());
            terms.program = Some(program);
        }
        if let Some(price) = &problem.price {
            terms.add(price::Price(price));
        }
        for own in &problem.fit.priors {
            terms.add(prior::PriorCost::new(problem, own)?);
        }
        Ok(terms)
    }

    /// Terms with the same variables, whose path functions are the quantities that a problem has measured.
    pub fn measured(&self, problem: &'p Problem<T>) -> Self {
        let shape = Shape { functions: [problem.fit.measurements.len(), 0], ..self.shape };
        let mut terms = Self {
            list: Vec::new(),
            phasing: None,
            program: None,
            shape,
            halo: Halo::new(shape, None),
            clock: self.clock.clone(),
            has_slope: false,
            couples_states: false,
            has_controls: true,
        };
        terms.add(formulas::Formulas::new(problem, Selection::Measured));
        if let Some(quantities) = &problem.fit.quantities {
            terms.add(Rc::new(quantities.compiled(problem, shape)));
        }
        terms
    }

    pub fn add(&mut self, term: impl Term<T> + 'p) {
        self.list.push(Box::new(term));
    }

    /// For terms that have seen to the phases themselves.
    pub fn ignore_phases(&mut self) {
        self.phasing = None;
    }

    pub fn add_model(&mut self, model: Rc<dyn Dynamics<T> + 'p>) {
        self.add(given::Given(model));
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty() && !self.has_slope && self.shape.parameters == 0
    }

    /// Those over which the kinks are smoothed, if they are.
    pub fn widths(&self) -> Vec<T> {
        self.program.as_ref().map_or(Vec::new(), |program| program.widths.borrow().clone())
    }

    pub fn smooth(&self, widths: Vec<T>) {
        if let Some(program) = &self.program {
            program.widths.replace(widths);
        }
    }

    pub fn act_along_path(&self) -> bool {
        self.has_slope || self.has_controls || self.clock.is_free()
    }

    /// The outputs of one node after the other.
    pub fn values(&self, at: Nodes<T>) -> Vec<T> {
        let mut outputs = zeros(at.len() * at.outputs());
        if at.is_end {
            copy(&mut outputs, at.initial);
        }
        for term in &self.list {
            term.add_values(at, &mut outputs);
        }
        self.phasing.iter().for_each(|phasing| phasing.amend_values(at, &mut outputs));
        outputs
    }

    /// Replaces what is wanted. All terms run even if one fails, so that the parts stay in step.
    pub fn differentiate(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        out.clear(wanted);
        let confined =
            self.phasing.as_ref().zip(wanted.weights).map(|(own, all)| own.confined(at, all));
        let own = Wanted { weights: confined.as_deref().or(wanted.weights), ..wanted };
        let mut results: Vec<_> =
            self.list.iter().map(|term| term.add_derivatives(at, own, out)).collect();
        results.extend(self.phasing.iter().map(|own| own.amend_derivatives(at, wanted, out)));
        // An infinite curvature, as that of `|x|^1.5` at 0, holds at one point and says nothing of a step.
        out.hessians.iter_mut().filter(|_| wanted.weights.is_some()).for_each(Entries::keep_finite);
        results.into_iter().collect()
    }
}

fn require_fit<T: Real>(dynamics: &dyn Dynamics<T>, n: usize, m: usize) -> Result<()> {
    let (states, controls) = dynamics.dims();
    require::size("the number of states of the nonlinear model", states, n)?;
    require::size("the number of controls of the nonlinear model", controls, m)?;
    let columns = dynamics.halo().map_or(n + m, |halo| halo.shape().1);
    require::size("the number of columns of the model's halo", columns, n + m)
}
