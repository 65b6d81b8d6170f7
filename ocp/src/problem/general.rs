//! What a problem can state beyond its linear and quadratic part: parameters, formulas and constraints.

use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::vector::difference;
use rkopt_core::{Real, Traced, sparse};

use super::{Constraint, Formula, Problem, Reach, Role, Unknown, Variables};

/// A number that is constant in time, or a field of them with the matrix of its norm.
#[derive(Clone)]
pub(crate) struct Parameter<'a, T> {
    pub unknown: Unknown<'a, T>,
    pub norm: Option<CsMat<T>>,
}

impl<T> Parameter<'_, T> {
    pub fn len(&self) -> usize {
        self.norm.as_ref().map_or(1, CsMat::rows)
    }
}

/// Formulas are written once, on [`Traced`] numbers, and all of them add up. With a distributed
/// operator each part gives its own entries and its share of a cost, and there can be no parameters
/// and no constraints of this kind.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Constraint, Control, Problem, TimeGrid, Unknown};
/// # use rkopt_rk::Gauss;
/// // At which rate does y' = −k y fall to a half within the time 1?
/// let problem = Problem::new(DiagonalOperator::scalar(0.0_f64)?)
///     .initial(vec![1.0])
///     .control(Control::none())
///     .parameter(Unknown::named("k").lower(0.0))
///     .slope(|at, out| out[0] = -&at.q[0] * &at.y[0])
///     .constraint(Constraint::end("half").equals(0.5), |at| at.y[0].clone());
/// let solution = problem.solve(&Gauss(3), &TimeGrid::uniform(1.0, 8)?)?;
/// assert!((solution.parameters()[0] - 2.0_f64.ln()).abs() < 1e-10);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
impl<'a, T: Real> Problem<'a, T> {
    /// Adds to the right-hand side. The formula gets a vector of zeros to write to. Like the source,
    /// that is a load.
    pub fn slope(mut self, formula: impl Fn(&Variables<T>, &mut [Traced<T>]) + 'a) -> Self {
        self.formulas.push(Formula::vector(Role::Slope, formula));
        self
    }

    /// Adds the integral of a formula to the cost. Then ν may be 0.
    pub fn running_cost(mut self, formula: impl Fn(&Variables<T>) -> Traced<T> + 'a) -> Self {
        self.formulas.push(Formula::scalar(Role::RunningCost, formula));
        self
    }

    /// Adds a formula of the last state, the first, the end time and the parameters to the cost.
    pub fn terminal_cost(mut self, formula: impl Fn(&Variables<T>) -> Traced<T> + 'a) -> Self {
        self.formulas.push(Formula::scalar(Role::TerminalCost, formula));
        self
    }

    /// Adds a formula of the parameters to the [initial value](Self::initial).
    pub fn initial_term(mut self, formula: impl Fn(&Variables<T>, &mut [Traced<T>]) + 'a) -> Self {
        self.formulas.push(Formula::vector(Role::InitialValue, formula));
        self
    }

    /// Bounds a formula. Constraints are numbered in the order in which they are stated.
    pub fn constraint(
        self,
        bounds: Constraint<T>,
        formula: impl Fn(&Variables<T>) -> Traced<T> + 'a,
    ) -> Self {
        self.constraints(bounds, 1, move |at, out| out[0] = formula(at))
    }

    /// Bounds each of the `count` entries of a formula, as one constraint.
    pub fn constraints(
        mut self,
        bounds: Constraint<T>,
        count: usize,
        formula: impl Fn(&Variables<T>, &mut [Traced<T>]) + 'a,
    ) -> Self {
        self.formulas.push(Formula::vector(Role::Constraint(self.constraints.len()), formula));
        self.constraints.push(Constraint { count, ..bounds });
        self
    }

    /// Bounds the next [constraint function](crate::Ode::constraint) of the models that have been
    /// added. A solve warns of any that is left without bounds.
    pub fn model_constraint(mut self, bounds: Constraint<T>) -> Self {
        let functions = self.dynamics.iter().flat_map(|model| {
            (0..model.constraint_functions().len()).map(|index| (Rc::clone(model), index))
        });
        let next = { functions }.nth(self.model_constraints);
        self.model_constraints += 1;
        match next {
            Some((model, index)) => {
                self.constraint(bounds, move |at| model.constraint_functions()[index](at))
            }
            None => self,
        }
    }

    /// Adds a number that is constant in time, and is optimised too.
    pub fn parameter(mut self, parameter: Unknown<'a, T>) -> Self {
        self.parameters.push(Parameter { unknown: parameter, norm: None });
        self
    }

    /// Adds a parameter for each row of `norm`, such as a coefficient's values at the nodes with their
    /// mass matrix. The norm is no cost: it tells optimisers how to measure the field.
    pub fn field(mut self, field: Unknown<'a, T>, norm: CsMat<T>) -> Self {
        self.parameters.push(Parameter { unknown: field, norm: Some(sparse::by_rows(norm)) });
        self
    }

    /// Adds a parameter, and makes it the end time. The grid is stretched to end there. The grid's own
    /// end is the default guess, and its start the default lower bound.
    ///
    /// Formulas have exact derivatives by t. Those of a [`Signal`](crate::Signal) or a
    /// [`Dynamics`](crate::Dynamics) that varies in time are differences, with two thirds of the digits.
    pub fn end_time(mut self, parameter: Unknown<'a, T>) -> Self {
        self.end_time = Some(self.parameters.iter().map(Parameter::len).sum());
        self.parameter(parameter)
    }

    /// Optimises the initial value too. The [given one](Self::initial) is then the guess.
    pub fn free_initial(mut self) -> Self {
        self.free_states = (0..self.operator.dim()).collect();
        self
    }

    /// Frees the initial value, and adds the constraint that the state ends as it began.
    pub fn periodic(self) -> Self {
        let all = 0..self.operator.dim();
        self.free_initial().ending_as_begun("y(T) − y(0)", all)
    }

    #[doc(hidden)]
    pub fn ending_as_begun(self, name: &str, states: std::ops::Range<usize>) -> Self {
        self.constraints(Constraint::end(name).equals(T::zero()), states.len(), move |at, out| {
            out.clone_from_slice(&difference(&at.y[states.clone()], &at.initial[states.clone()]))
        })
    }

    pub(crate) fn has_terms(&self) -> bool {
        !self.dynamics.is_empty()
            || self.stored.is_some()
            || !self.formulas.is_empty()
            || self.expressions.is_some()
            || self.has_jumps()
            || self.price.is_some()
            || self.fit.has_samples()
            || !self.fit.priors.is_empty()
    }

    pub(crate) fn has_given_start(&self, state: usize) -> bool {
        !self.free_states.contains(&state)
            && self.formulas.iter().all(|formula| formula.role != Role::InitialValue)
            && self.expressions.as_ref().is_none_or(|all| !all.moves_start_of(state))
    }

    pub(crate) fn model_functions(&self) -> usize {
        self.dynamics.iter().map(|model| model.constraint_functions().len()).sum()
    }

    /// The length of q, whose last entries are the free initial values.
    /// Those of a parameter or a field among all parameters.
    pub(crate) fn entries_of(&self, name: &str) -> Option<std::ops::Range<usize>> {
        let place = self.parameters.iter().position(|own| own.unknown.name == name)?;
        let first: usize = self.parameters[..place].iter().map(Parameter::len).sum();
        Some(first..first + self.parameters[place].len())
    }

    pub(crate) fn parameter_count(&self) -> usize {
        self.parameters.iter().map(Parameter::len).sum::<usize>() + self.free_states.len()
    }

    pub(crate) fn function_count(&self, is_end: bool) -> usize {
        self.rows_where(|reach| reach.is_at_end() == is_end)
    }

    pub(crate) fn rows_where(&self, test: impl Fn(Reach) -> bool) -> usize {
        let chosen = self.constraints.iter().filter(|constraint| test(constraint.reach));
        chosen.map(|constraint| constraint.count).sum()
    }

    /// Where each constraint begins among the functions of a slot, or of the end.
    pub(crate) fn first_functions(&self) -> Vec<usize> {
        let [mut path, mut integral, mut end] =
            [0, self.rows_where(|reach| reach == Reach::Path), 0];
        let place = |constraint: &Constraint<T>| {
            let next = match constraint.reach {
                Reach::Path => &mut path,
                Reach::Integral => &mut integral,
                Reach::Start | Reach::End => &mut end,
            };
            std::mem::replace(next, *next + constraint.count)
        };
        self.constraints.iter().map(place).collect()
    }
}
