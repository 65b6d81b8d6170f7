//! How far to go along a step.
//!
//! For Newton's method the merit is the cost plus a penalty on the defects of the state equation. A
//! defect d changes the cost by about `pᵀ d`, so each component is weighted by the size of its adjoint,
//! and the merit does not depend on the units. A step need only improve on the worst of the last few
//! iterates (Grippo, Lampariello and Lucidi), which lets full steps pass near the solution.

use std::collections::VecDeque;

use rkopt_core::Real;
use rkopt_core::vector::{add, add_squares, copy, dot, max_norm, scale, zeros};

use super::Linearisation;
use super::barrier::Barrier;
use super::multipliers::Penalties;
use crate::discrete::{Evaluation, Images, Map, Model, Trajectory};
use crate::linear::{Form, Quadratic};

const MEMORY: usize = 4;
/// Armijo's condition asks for this fraction of the decrease that the slope predicts.
pub(super) const SUFFICIENT: i64 = 100_000;

pub(super) fn halves<T: Real>(first: T) -> impl Iterator<Item = T> {
    std::iter::successors(Some(first), |length| Some(length.clone() / T::int(2)))
}

/// Armijo's condition, up to the rounding of a merit of this size.
pub(super) fn falls_enough<T: Real>(trial: &T, earlier: &T, predicted: &T, size: T) -> bool {
    *trial
        <= predicted.clone() / T::int(SUFFICIENT)
            + size * super::convergence::rounding::<T>()
            + earlier
}

/// A step from an iterate.
pub(super) struct Ray<'a, 'm, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub iterate: &'a Trajectory<T>,
    pub step: &'a Trajectory<T>,
    pub barrier: Option<&'a Barrier<'a, 'a, T>>,
    pub penalties: Option<&'a Penalties<T>>,
    pub linearisation: &'a Linearisation<'m, 'p, T>,
}

/// The parts of the merit at a point.
pub(super) struct Standing<T> {
    /// With the penalties of the rows.
    pub cost: T,
    barrier: T,
    /// For each component, the norm over time of its defect. Those of the initial value follow.
    defects: Vec<T>,
    pub is_finite: bool,
}

pub(super) struct LineSearch<T> {
    /// The latest iterates, the current one last.
    history: VecDeque<Standing<T>>,
}

impl<T: Real> LineSearch<T> {
    pub fn new() -> Self {
        Self { history: VecDeque::new() }
    }

    /// The first of some lengths that lowers the merit enough.
    pub fn first_of(&mut self, ray: &Ray<T>, mut lengths: impl Iterator<Item = T>) -> Option<T> {
        if self.history.is_empty() {
            self.history.push_back(ray.standing(&T::zero()));
        }
        let here = self.history.back()?;
        let mu = ray.barrier.map_or_else(T::zero, |barrier| barrier.mu.clone());
        let mut slope = ray.cost_slope();
        if let Some(barrier) = ray.barrier {
            slope += barrier.slope(&ray.step.control) * &mu;
        }
        // The step removes the defects, and their weights must make that outweigh a rise of the cost.
        let mut weights = ray.adjoint_sizes();
        let parts = ray.model.parts;
        let mut gain = parts.dot(&weights, &here.defects);
        let wanted = slope.clone() * T::int(2);
        if gain > T::zero() && gain < wanted {
            scale(&mut weights, &(wanted.clone() / &gain));
            gain = wanted;
        }
        let slope = (slope - gain).min(T::zero());
        let merit = |at: &Standing<T>| {
            parts.dot(&weights, &at.defects) + at.barrier.clone() * &mu + &at.cost
        };
        let worst = self.history.iter().map(merit).reduce(T::max)?;
        let (trial, length) = lengths.find_map(|length| {
            let trial = ray.standing(&length);
            let predicted = slope.clone() * &length;
            (trial.is_finite
                && falls_enough(&merit(&trial), &worst, &predicted, worst.clone().abs()))
            .then_some((trial, length))
        })?;
        self.history.drain(..(self.history.len() + 1).saturating_sub(MEMORY));
        self.history.push_back(trial);
        Some(length)
    }

    /// Must be called when the iterate moves in any other way.
    pub fn forget(&mut self) {
        self.history.clear();
    }
}

impl<T: Real> Ray<'_, '_, '_, T> {
    pub fn standing(&self, length: &T) -> Standing<T> {
        let model = self.model;
        let mut trial = self.iterate.primal_moved(model.layout, length, self.step);
        model.limits.iter().for_each(|limits| limits.clip_all(&mut trial.control));
        let (cost, defects) = match self.linearisation {
            Linearisation::Stored(_) => self.cost_and_defects(&trial),
            Linearisation::Replayed { replay, .. } => (
                replay.borrow_mut().cost(&trial.control).unwrap_or_else(|_| T::zero().recip()),
                Vec::new(),
            ),
        };
        let barrier =
            self.barrier.map_or_else(T::zero, |barrier| barrier.value(length, &self.step.control));
        let has_values = !model.parts.any(!max_norm(&defects).is_finite());
        let has_time = model.terms.clock.stretch(trial.parameters()).least() > T::zero();
        Standing {
            is_finite: has_values && has_time && cost.is_finite() && barrier.is_finite(),
            cost,
            barrier,
            defects,
        }
    }

    fn cost_and_defects(&self, trial: &Trajectory<T>) -> (T, Vec<T>) {
        let model = self.model;
        let values = Evaluation::of(model, trial);
        let mut squares = zeros::<T>(model.layout.n);
        for (defect, weight) in values.defects.vectors().zip(&model.time.weights) {
            add_squares(&mut squares, weight, defect);
        }
        let at_start = values.defects.tail().iter().map(|defect| defect.clone().abs());
        let penalty =
            self.penalties.map_or_else(T::zero, |penalties| penalties.cost(model, &values.rows));
        (values.cost() + penalty, squares.into_iter().map(T::sqrt).chain(at_start).collect())
    }

    /// The derivative of the cost and the penalties along the step.
    pub fn cost_slope(&self) -> T {
        let Self { model, iterate, step, .. } = self;
        let expansion = match self.linearisation {
            Linearisation::Stored(expansion) => expansion.as_ref(),
            Linearisation::Replayed { gradient, form, .. } => {
                return Quadratic::of(model, *form).pairing(gradient, &step.control);
            }
        };
        let slope =
            Quadratic::of(model, Form::Nodal).with_expansion(expansion).cost_slope(iterate, step);
        let Some((expansion, multipliers)) = expansion.zip(iterate.multipliers.as_ref()) else {
            return slope;
        };
        let changes = expansion.row_changes(model, step);
        let at_node =
            |node: usize| dot(changes.at(node), multipliers.at(node)) * model.time.weight(node);
        slope + model.parts.sum(model.layout.nodes().map(at_node).sum())
    }

    /// For each defect, the size of the adjoint that the step leads to. A component that the cost does
    /// not see still gets some weight.
    fn adjoint_sizes(&self) -> Vec<T> {
        let Self { model, iterate, step, .. } = self;
        let n = iterate.adjoint.stages.width();
        let mut squares = zeros::<T>(n);
        let mut p = zeros(n);
        for (slot, weight) in model.time.weights.iter().enumerate() {
            copy(&mut p, iterate.adjoint.stages.at(slot));
            add(&mut p, step.adjoint.stages.at(slot));
            add_squares(&mut squares, weight, &p);
        }
        let largest = Some(model.parts.max_norm(&squares)).filter(|largest| !largest.is_zero());
        let least = largest.map_or_else(T::one, |largest| largest * T::epsilon());
        let mut sizes: Vec<T> =
            squares.into_iter().map(|square| square.max(least.clone()).sqrt()).collect();
        if model.layout.q > 0 {
            copy(&mut p, iterate.adjoint.points.at(0));
            add(&mut p, step.adjoint.points.at(0));
            sizes.extend(model.apply(Map::M, &p).into_iter().map(|size| size.abs()));
        }
        sizes.resize(2 * n, T::zero());
        sizes
    }
}
