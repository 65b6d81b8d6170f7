//! The discrete cost as a function of all unknowns, for users who bring their own optimiser.

use rkopt_core::krylov::{System, conjugate_gradients};
use rkopt_core::vector::{add_scaled, copy, zeros};
use rkopt_core::{Real, Result, require, sparse};

use super::{Discretisation, Objective};
use crate::discrete::{Images, Map, Model, Series};
use crate::optimise::Guess;

/// The [`Objective`] in all unknowns of a problem. Bounds and constraints play no part here.
///
/// They form one vector: the controls ordered by step, stage and component, then the parameters, and then
/// the free initial values. A held control appears only at the first stage of each of its intervals.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Control, Objective, Problem, TimeGrid};
/// # use rkopt_rk::Gauss;
/// let problem = Problem::new(DiagonalOperator::scalar(0.0_f64)?)
///     .control(Control::none())
///     .free_initial()
///     .terminal_target(vec![3.0]);
/// let mut discrete = problem.discretise(&Gauss(2), &TimeGrid::uniform(1.0, 4)?)?;
/// let mut cost = discrete.reduced_cost();
/// let gradient = cost.gradient(&cost.guess())?;
/// assert_eq!(cost.riesz(&gradient)?, [-3.0]);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
pub struct ReducedCost<'d, 'p, T: Real> {
    discrete: &'d mut Discretisation<'p, T>,
    /// The unknown of each decision.
    unknowns: Vec<usize>,
    count: usize,
}

impl<'p, T: Real> Discretisation<'p, T> {
    /// The cost and its derivatives by all unknowns.
    pub fn reduced_cost(&mut self) -> ReducedCost<'_, 'p, T> {
        let Model { layout, holds, .. } = &self.model;
        let mut unknowns: Vec<usize> = (0..layout.decisions()).collect();
        for hold in &holds.list {
            for (slots, entry) in hold
                .intervals
                .iter()
                .flat_map(|slots| hold.entries.iter().map(move |entry| (slots, entry)))
            {
                slots.clone().for_each(|slot| {
                    unknowns[slot * layout.m + entry] = slots.start * layout.m + entry
                });
            }
        }
        let mut count = 0;
        for decision in 0..unknowns.len() {
            let is_first = unknowns[decision] == decision;
            unknowns[decision] = if is_first { count } else { unknowns[unknowns[decision]] };
            count += usize::from(is_first);
        }
        ReducedCost { discrete: self, unknowns, count }
    }
}

impl<T: Real> ReducedCost<'_, '_, T> {
    /// The unknowns as the problem guesses them.
    pub fn guess(&self) -> Vec<T> {
        let model = &self.discrete.model;
        let decisions = Guess::stated(model, &[]).into_trajectory(model, false).control;
        let mut guess = zeros(self.count);
        self.unknowns
            .iter()
            .zip(decisions.into_vec())
            .for_each(|(&unknown, value)| guess[unknown] = value);
        guess
    }

    /// `∫ uᵀ R v dt`, plus the product of each field in its norm and that of the initial values in M. With
    /// it, an optimiser's iterations do not grow with the mesh or the steps.
    pub fn inner_product(&self, x: &[T], y: &[T]) -> Result<T> {
        require::vector("the unknowns", x, self.count)?;
        Ok(self.dot(x, &self.weighted(y)?))
    }

    /// The direction whose inner product with any other is the derivative along that.
    pub fn riesz(&self, gradient: &[T]) -> Result<Vec<T>> {
        require::vector("the gradient", gradient, self.count)?;
        let model = &self.discrete.model;
        let of_slot = |slot: usize| {
            model.actuator.lumped.iter().map(move |entry| entry.clone() * &model.time.weights[slot])
        };
        let diagonal: Vec<T> = (0..model.layout.slots())
            .flat_map(of_slot)
            .chain(model.parameters.diagonal.iter().cloned())
            .collect();
        let mut stop = model.actuator.exact_stop();
        stop.max_iterations += model.layout.q;
        let mut direction = zeros(self.count);
        let outcome = conjugate_gradients(
            &mut Norm(self, self.summed(&diagonal)),
            gradient,
            &mut direction,
            &stop,
            true,
        )?;
        stop.require("the solve with the inner product", &outcome).map(|()| direction)
    }

    fn decisions(&self, name: &str, x: &[T]) -> Result<Series<T>> {
        require::vector(name, x, self.count)?;
        Ok(Series::from_decisions(
            self.discrete.model.layout,
            self.unknowns.iter().map(|&unknown| x[unknown].clone()).collect(),
        ))
    }

    /// The transpose of that.
    fn summed(&self, by_decisions: &[T]) -> Vec<T> {
        let mut sums = zeros::<T>(self.count);
        self.unknowns.iter().zip(by_decisions).for_each(|(&unknown, term)| sums[unknown] += term);
        sums
    }

    fn weighted(&self, x: &[T]) -> Result<Vec<T>> {
        let model = &self.discrete.model;
        let decisions = self.decisions("the unknowns", x)?;
        let mut image = Series::decisions(model.layout);
        for (slot, u) in decisions.vectors().enumerate() {
            add_scaled(image.at_mut(slot), &model.time.weights[slot], &model.apply(Map::R, u));
        }
        let q = decisions.tail();
        copy(image.tail_mut(), q);
        let mut groups = model.parameters.groups.iter().map(|(_, entries)| entries.clone());
        for (parameter, own) in model.problem.parameters.iter().zip(&mut groups) {
            if let Some(norm) = &parameter.norm {
                sparse::multiply(norm, &q[own.clone()], &mut image.tail_mut()[own]);
            }
        }
        if let Some(own) = groups.next().filter(|_| !model.problem.is_described()) {
            model.operator.mass(&q[own.clone()], &mut image.tail_mut()[own]);
        }
        Ok(self.summed(&image))
    }
}

impl<T: Real> Objective<T> for ReducedCost<'_, '_, T> {
    fn control_len(&self) -> usize {
        self.count
    }

    fn cost(&mut self, unknowns: &[T]) -> Result<T> {
        self.discrete.cost_of(self.decisions("the unknowns", unknowns)?)
    }

    fn gradient(&mut self, unknowns: &[T]) -> Result<Vec<T>> {
        let gradient = self.discrete.derivative(self.decisions("the unknowns", unknowns)?, None)?;
        Ok(self.summed(&gradient))
    }

    fn hessian_product(&mut self, unknowns: &[T], direction: &[T]) -> Result<Vec<T>> {
        let direction = self.decisions("the direction", direction)?;
        let product = self
            .discrete
            .derivative(self.decisions("the unknowns", unknowns)?, Some(&direction))?;
        Ok(self.summed(&product))
    }

    fn dot(&self, x: &[T], y: &[T]) -> T {
        self.discrete.dot(x, y)
    }
}

/// The matrix of the inner product, with its diagonal.
struct Norm<'a, 'd, 'p, T: Real>(&'a ReducedCost<'d, 'p, T>, Vec<T>);

impl<T: Real> System<T> for Norm<'_, '_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.0.weighted(x).map(|image| copy(out, &image))
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.0.dot(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        copy(out, residual);
        out.iter_mut().zip(&self.1).for_each(|(entry, diagonal)| *entry /= diagonal);
        Ok(true)
    }
}
