//! The discrete cost as a function of the control, for users who bring their own optimiser.

use rkopt_core::vector::{add_scaled, copy, difference, larger, max_norm, relative, scale, zeros};
use rkopt_core::{Real, Result, require, vector};

use crate::Discretisation;
use crate::bounds::newton::Hessian;
use crate::bounds::space::ControlSpace;
use crate::nonlinear::linearised::Linearised;
use crate::nonlinear::minimise::Smooth;
use crate::sweep::Data;

/// A function of the stage controls with its exact derivatives.
///
/// A control is one vector, ordered by step, then stage, then component. Derivatives are those with
/// respect to its entries, so they carry the quadrature weights and R. No call depends on an earlier
/// one: the same arguments give the same bits. Bounds play no part here.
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
        require::vector("the control", control, self.control_len())?;
        if let Some(states) = self.nonlinear(control, |_, at| Ok(at.trial_states().to_vec()))? {
            return Ok(states.chunks(self.model.layout.n).map(<[T]>::to_vec).collect());
        }
        let (model, sweeps) = self.sweeps()?;
        let mut states = vec![model.initial.clone()];
        sweeps.state(model, control, Data::With, &mut |k, y, _| {
            states.push(y.to_vec());
            require::finite(&format!("the state after step {k}"), y)
        })?;
        Ok(states)
    }

    /// Evaluates the cost of a control and looks at the result, if the problem is nonlinear.
    fn nonlinear<V>(
        &self,
        control: &[T],
        look: impl FnOnce(T, &mut Linearised<T>) -> Result<V>,
    ) -> Result<Option<V>> {
        let (Some(dynamics), model) = (self.model.dynamics, &self.model) else { return Ok(None) };
        let space = ControlSpace::of_stages(model);
        let mut at = Linearised::new(model, &space, dynamics)?;
        look(at.cost(control)?, &mut at).map(Some)
    }

    /// The gradient `τₖ bᵢ (ν R u − Bᵀ p)`, or its derivative in a direction.
    fn derivative(&mut self, control: &[T], direction: Option<&[T]>) -> Result<Vec<T>> {
        require::vector("the control", control, self.control_len())?;
        direction
            .iter()
            .try_for_each(|direction| require::vector("the direction", direction, control.len()))?;
        let (mut derivative, mut work) = (zeros(control.len()), zeros(self.model.layout.m));
        let nonlinear = self.nonlinear(control, |_, at| {
            at.linearise(&mut derivative)?;
            direction
                .map_or(Ok(()), |direction| at.product(direction, &mut derivative, &T::epsilon()))
        })?;
        if nonlinear.is_none() {
            let ((model, sweeps), data) =
                (self.sweeps()?, if direction.is_some() { Data::Without } else { Data::With });
            sweeps.gradient(model, direction.unwrap_or(control), data, &mut derivative)?;
        }
        let model = &self.model;
        for (slot, part) in derivative.chunks_mut(model.layout.m).enumerate() {
            model.actuator.norm(part, &mut work);
            scale(&mut work, &model.time.weight(slot));
            copy(part, &work);
        }
        require::finite("the derivative of the cost", &derivative).map(|()| derivative)
    }
}

impl<T: Real> Objective<T> for Discretisation<'_, T> {
    fn control_len(&self) -> usize {
        self.model.layout.controls()
    }

    fn cost(&mut self, control: &[T]) -> Result<T> {
        require::vector("the control", control, self.control_len())?;
        if let Some(cost) = self.nonlinear(control, |cost, _| Ok(cost))? {
            return Ok(cost);
        }
        let (model, sweeps) = self.sweeps()?;
        let (layout, mut cost) = (model.layout, T::zero());
        let last_state = sweeps.state(model, control, Data::With, &mut |k, _, stages| {
            for (slot, y) in (k * layout.stages..).zip(stages.chunks(layout.n)) {
                cost += model.running_cost(slot, y, &control[slot * layout.m..][..layout.m]);
            }
            Ok(())
        })?;
        cost += model.terminal_cost(&last_state);
        require::finite("the cost", std::slice::from_ref(&cost)).map(|()| cost)
    }

    fn gradient(&mut self, control: &[T]) -> Result<Vec<T>> {
        self.derivative(control, None)
    }

    fn hessian_product(&mut self, control: &[T], direction: &[T]) -> Result<Vec<T>> {
        self.derivative(control, Some(direction))
    }

    fn dot(&self, x: &[T], y: &[T]) -> T {
        let m = self.model.layout.m;
        x.chunks(m).zip(y.chunks(m)).map(|(x, y)| self.model.operator.dot(x, y)).sum()
    }
}
