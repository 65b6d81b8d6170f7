//! The discrete cost as a function of the control, for users who bring their own optimiser.

use rkopt_core::vector::{
    add_scaled, difference, larger, max_norm, pieces, pieces_mut, relative, scale,
};
use rkopt_core::{Real, Result, require, vector};

use super::Discretisation;
use crate::discrete::{Evaluation, Expansion, Model, Series, Trajectory};
use crate::linear::{Data, Feedback, Form, Ignore, Quadratic, Visitor};
use crate::optimise::correct;
use crate::step::{StepValues, simulate};

/// A function of the stage controls with its exact derivatives.
///
/// A control is one vector, ordered by step, then stage, then component. Derivatives are those with
/// respect to its entries, so they carry the quadrature weights and R. No call depends on an earlier
/// one: the same arguments give the same bits.
///
/// Bounds and constraints play no part here. Neither does [`hold`](crate::Problem::hold), and a target
/// that is [exact](crate::Problem::terminal_exact) counts only with its weight. Parameters keep their
/// guesses. A [`ReducedCost`](crate::ReducedCost) has those among its unknowns, and holds the controls.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Objective, Problem, TimeGrid};
/// # use rkopt_rk::Gauss;
/// let problem = Problem::new(DiagonalOperator::scalar(1.0)?).terminal_target(vec![1.0]);
/// let mut cost = problem.discretise(&Gauss(2), &TimeGrid::uniform(1.0, 4)?)?;
/// let mut control = vec![0.0; cost.control_len()];
/// let gradient = cost.gradient(&control)?;
/// control.iter_mut().zip(&gradient).for_each(|(u, g)| *u -= g);
/// assert!(cost.cost(&control)? < 0.5);
/// assert!(cost.taylor_test(&control, &gradient)?.passed());
/// # Ok::<(), rkopt_core::Error>(())
/// ```
pub trait Objective<T: Real> {
    /// The length of a control: steps times stages times components.
    fn control_len(&self) -> usize;

    /// The discrete cost `J(u)`.
    fn cost(&mut self, control: &[T]) -> Result<T>;

    /// `∇J(u)`, from one state and one adjoint sweep.
    fn gradient(&mut self, control: &[T]) -> Result<Vec<T>>;

    /// `∇²J(u) d`
    fn hessian_product(&mut self, control: &[T], direction: &[T]) -> Result<Vec<T>>;

    /// Compares the derivatives with the cost itself, along `control + h direction` for falling h.
    /// The direction should be about as large as a change of the control that matters.
    fn taylor_test(&mut self, control: &[T], direction: &[T]) -> Result<TaylorTest<T>> {
        require::vector("the direction", direction, self.control_len())?;
        let (cost, gradient) = (self.cost(control)?, self.gradient(control)?);
        let bend = self.hessian_product(control, direction)?;
        let slope = self.dot(&gradient, direction);
        let mut test = TaylorTest {
            steps: Vec::new(),
            cost_remainders: Vec::new(),
            gradient_remainders: Vec::new(),
        };
        // The smallest step keeps the remainders, of size h², well above rounding.
        let smallest = T::epsilon().sqrt().sqrt();
        for halvings in (0..4).rev() {
            let (h, mut moved) = (T::count(1 << halvings) * &smallest, control.to_vec());
            add_scaled(&mut moved, &h, direction);
            let change = self.cost(&moved)? - &cost;
            let size = cost.clone().abs() + change.clone().abs();
            test.cost_remainders.push(relative((change - h.clone() * &slope).abs(), size));

            let mut rest = difference(&self.gradient(&moved)?, &gradient);
            let size = larger(self.dot(&gradient, &gradient), self.dot(&bend, &bend)).sqrt();
            add_scaled(&mut rest, &-h.clone(), &bend);
            test.gradient_remainders.push(relative(self.dot(&rest, &rest).sqrt(), size));
            test.steps.push(h);
        }
        Ok(test)
    }

    /// `Σ xᵢ yᵢ` for two controls, over all parts if the operator is distributed.
    fn dot(&self, x: &[T], y: &[T]) -> T {
        vector::dot(x, y)
    }
}

/// The relative remainders of Taylor's formula. With right derivatives both fall like h².
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TaylorTest<T> {
    /// The values of h, each half the one before.
    pub steps: Vec<T>,
    /// `|J(u + h d) − J(u) − h ∇J·d|`, which tests the gradient.
    pub cost_remainders: Vec<T>,
    /// `|∇J(u + h d) − ∇J(u) − h ∇²J d|`, which tests the Hessian. For a linear-quadratic problem it
    /// is rounding alone.
    pub gradient_remainders: Vec<T>,
}

impl<T: Real> TaylorTest<T> {
    /// Whether each remainder falls by nearly 4 when h is halved, or is lost in rounding.
    pub fn passed(&self) -> bool {
        let falls = |remainders: &[T]| {
            max_norm(remainders) <= T::epsilon().cbrt().powi(2)
                || remainders.windows(2).all(|pair| pair[0] >= pair[1].clone() * T::ratio(19, 5))
        };
        falls(&self.cost_remainders) && falls(&self.gradient_remainders)
    }
}

impl<T: Real> Discretisation<'_, T> {
    /// The states `y₀ … y_N` that the stage controls bring about.
    pub fn simulate(&mut self, control: &[T]) -> Result<Vec<Vec<T>>> {
        let decisions = self.with_guesses("the control", control)?;
        let mut states = vec![self.model.first_state(decisions.tail())];
        match self.model.terms.is_empty() {
            true => self
                .run_linear(decisions, &mut |_, _, values, _| states.push(values.value.clone()))?,
            false => {
                states = self.run(decisions)?.state.points.vectors().map(<[T]>::to_vec).collect()
            }
        }
        for (k, y) in states[1..].iter().enumerate() {
            require::finite(&format!("the state after step {k}"), y)?;
        }
        Ok(states)
    }

    fn with_guesses(&self, name: &str, control: &[T]) -> Result<Series<T>> {
        require::vector(name, control, self.control_len())?;
        Ok(Series::from_decisions(
            self.model.layout,
            [control, &self.model.parameters.guess].concat(),
        ))
    }

    /// Runs a linear state equation, and stores nothing.
    #[inline(never)]
    fn run_linear(&mut self, mut decisions: Series<T>, visit: Visit<T>) -> Result<()> {
        let model = &self.model;
        let sweeps = &mut Self::solver(model, &mut self.solver)?.plain;
        let problem = Quadratic::of(model, Form::Nodal);
        sweeps
            .forward(
                &problem,
                Feedback::NONE,
                Data::Model,
                &mut decisions,
                &mut StateVisitor { model, visit },
            )
            .map(drop)
    }

    /// Runs any state equation.
    #[inline(never)]
    pub(super) fn run(&mut self, decisions: Series<T>) -> Result<Trajectory<T>> {
        let model = &self.model;
        require::positive(
            "the length of the horizon",
            &(model.terms.clock.stretch(decisions.tail()).least() * &model.terms.clock.duration),
        )?;
        let stepper = &mut Self::solver(model, &mut self.solver)?.plain.stepper;
        let state = simulate(model, stepper, &decisions, &T::epsilon())?;
        Ok(Trajectory::without_adjoint(model.layout, state, decisions))
    }

    /// The state and the adjoint that belong to some decisions, and the gradient of the cost there.
    pub(super) fn response(&mut self, decisions: Series<T>) -> Result<(Trajectory<T>, Vec<T>)> {
        let mut trajectory = self.run(decisions)?;
        let sweeps = &mut Self::solver(&self.model, &mut self.solver)?.plain;
        let (_, gradient) = correct(&self.model, sweeps, &mut trajectory, true)?;
        Ok((trajectory, gradient))
    }

    #[inline(never)]
    pub(super) fn cost_of(&mut self, decisions: Series<T>) -> Result<T> {
        let mut cost = T::zero();
        if self.model.terms.is_empty() {
            self.run_linear(decisions, &mut |model, k, values, controls| {
                let layout = model.layout;
                for ((slot, y), u) in layout
                    .slots_of(k)
                    .zip(values.stages.chunks(layout.n))
                    .zip(pieces(controls, layout.stages))
                {
                    cost += model.running_cost(slot, y, u);
                }
                if k + 1 == layout.steps {
                    cost += model.terminal_cost(&values.value);
                }
            })?;
        } else {
            let trajectory = self.run(decisions)?;
            cost = Evaluation::of(&self.model, &trajectory).cost();
        }
        require::finite("the cost", std::slice::from_ref(&cost)).map(|()| cost)
    }

    /// The gradient by all decisions, or its derivative in a direction.
    #[inline(never)]
    pub(super) fn derivative(
        &mut self,
        decisions: Series<T>,
        direction: Option<&[T]>,
    ) -> Result<Vec<T>> {
        let response = (!self.model.terms.is_empty()).then(|| self.response(decisions.clone()));
        let mut derivative = match (response.transpose()?, direction) {
            (Some((_, gradient)), None) => gradient,
            (None, None) => self.sweep(None, Data::Model, &decisions)?,
            (None, Some(direction)) => self.sweep(None, Data::Zero, direction)?,
            (Some((trajectory, _)), Some(direction)) => {
                let expansion = Expansion::along(&self.model, &trajectory)?;
                self.sweep(Some(&expansion), Data::Zero, direction)?
            }
        };
        let Model { layout, time, .. } = &self.model;
        for (part, weight) in
            pieces_mut(&mut derivative[..layout.controls()], layout.slots()).zip(&time.weights)
        {
            scale(part, weight);
        }
        require::finite("the derivative of the cost", &derivative).map(|()| derivative)
    }

    pub(super) fn sweep(
        &mut self,
        expansion: Option<&Expansion<T>>,
        data: Data<T>,
        control: &[T],
    ) -> Result<Vec<T>> {
        let sweeps = &mut Self::solver(&self.model, &mut self.solver)?.plain;
        let problem = Quadratic::of(&self.model, Form::Nodal).with_expansion(expansion);
        let mut gradient = control.to_vec();
        sweeps
            .gradient(&problem, Feedback::NONE, data, &mut gradient, &mut Ignore)
            .map(|()| gradient)
    }
}

/// Hears of each step k, with its controls.
type Visit<'v, T> = &'v mut dyn FnMut(&Model<T>, usize, &StepValues<T>, &[T]);

struct StateVisitor<'a, 'v, 'p, T: Real> {
    model: &'a Model<'p, T>,
    visit: Visit<'v, T>,
}

impl<T: Real> Visitor<T> for StateVisitor<'_, '_, '_, T> {
    fn state_step(&mut self, k: usize, values: &StepValues<T>, controls: &[T]) {
        (self.visit)(self.model, k, values, controls);
    }
}

impl<T: Real> Objective<T> for Discretisation<'_, T> {
    fn control_len(&self) -> usize {
        self.model.layout.controls()
    }

    fn cost(&mut self, control: &[T]) -> Result<T> {
        self.cost_of(self.with_guesses("the control", control)?)
    }

    fn gradient(&mut self, control: &[T]) -> Result<Vec<T>> {
        let mut gradient = self.derivative(self.with_guesses("the control", control)?, None)?;
        gradient.truncate(control.len());
        Ok(gradient)
    }

    fn hessian_product(&mut self, control: &[T], direction: &[T]) -> Result<Vec<T>> {
        let decisions = self.with_guesses("the control", control)?;
        let mut direction = self.with_guesses("the direction", direction)?;
        direction.tail_mut().fill(T::zero());
        let mut product = self.derivative(decisions, Some(&direction))?;
        product.truncate(control.len());
        Ok(product)
    }

    fn dot(&self, x: &[T], y: &[T]) -> T {
        self.model.parts.dot(x, y)
    }
}
