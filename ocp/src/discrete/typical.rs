//! How large the variables are, by which all errors are measured.

use std::ops::Range;

use rkopt_core::Real;
use rkopt_core::vector::{larger, max_norm, relative, zeros};

use super::{Layout, Model, Trajectory};

/// The largest size in time of each state, control and parameter.
pub(crate) fn magnitudes<T: Real>(layout: Layout, along: &Trajectory<T>) -> Vec<T> {
    let mut largest = zeros::<T>(layout.n + layout.m);
    let note = |largest: &mut [T], vector: &[T]| {
        for (largest, value) in largest.iter_mut().zip(vector) {
            *largest = value.clone().abs().max(largest.clone());
        }
    };
    let last = along.state.points.at(along.state.steps().end);
    along.state.stages.vectors().chain([last]).for_each(|y| note(&mut largest, y));
    along.control.vectors().for_each(|u| note(&mut largest[layout.n..], u));
    largest.extend(along.parameters().iter().map(|value| value.clone().abs()));
    largest
}

#[derive(Clone)]
pub(crate) struct Typical<T> {
    /// For the states, the controls and the parameters.
    pub variables: Vec<T>,
    /// What they can change the cost by, or 0 if that is not known.
    pub cost: T,
}

impl<T: Real> Typical<T> {
    /// A field has one size for all its entries.
    pub fn of(model: &Model<T>, along: &Trajectory<T>) -> Self {
        let Layout { n, m, .. } = model.layout;
        let mut variables = magnitudes(model.layout, along);
        for field in model
            .problem
            .fields([n, m])
            .into_iter()
            .flatten()
            .filter(|_| !model.problem.is_described())
        {
            let size = model.parts.max_norm(&variables[field.clone()]);
            variables[field].fill(size);
        }
        model.parameters.by_group(&mut variables[n + m..], max_norm);
        Self { variables, cost: T::zero() }
    }

    /// The same for the result of a barrier. What a cost of some size allows a whole field would be too
    /// much for each of its entries, so that serves only where the forces have vanished.
    pub fn with_cost(self, cost: T) -> Self {
        Self { cost: cost * T::epsilon().sqrt().sqrt(), ..self }
    }

    /// Whether a gap to a bound is the smaller of it and the force there, each in its own scale.
    pub fn is_closed(&self, gap: &T, force: T, size: &T) -> bool {
        gap.clone().abs() * &self.cost < force.abs() * size * size
    }

    /// The largest force on any of some variables that would matter to the cost.
    pub fn force(&self, variables: Range<usize>) -> T {
        let forces =
            self.variables[variables].iter().map(|size| relative(self.cost.clone(), size.clone()));
        forces.filter(T::is_finite).fold(T::zero(), larger)
    }
}
