//! What the refinement must know of a problem.

use rkopt_core::vector::{larger, noise, relative, zeros};
use rkopt_core::{Real, Result};

use super::Probe;
use crate::problem::{Clock, Nodes, Parts, Terms};
use crate::{Problem, Signal, TimeGrid};

impl<T: Real> Problem<'_, T> {
    pub(super) fn parts(&self) -> Parts<'_, T> {
        Parts::of(&*self.operator)
    }

    /// `xᵀ M y`
    pub(crate) fn product(&self, x: &[T], y: &[T]) -> T {
        let mut weighted = zeros(y.len());
        self.operator.mass(y, &mut weighted);
        self.operator.dot(x, &weighted)
    }

    /// The square of a state's or an adjoint's size, relative to the largest of some others. In a small
    /// model each entry has a unit of its own.
    pub(super) fn relative_square(&self, part: &[T], wholes: &[Vec<T>]) -> T {
        let quotient = |square: &dyn Fn(&[T]) -> T| {
            relative(square(part), wholes.iter().map(|whole| square(whole)).fold(T::zero(), larger))
        };
        match self.is_described() {
            true => {
                (0..part.len()).map(|j| quotient(&|x| x[j].clone().powi(2))).fold(T::zero(), larger)
            }
            false => quotient(&|x| self.product(x, x)),
        }
    }

    /// Whether the running cost or the equation may be more than linear in the state.
    pub(super) fn curves_in_state(&self) -> bool {
        self.tracking.is_some() || self.has_terms() || self.state_bounds.iter().any(Option::is_some)
    }

    /// The terms are taken at these states, controls and parameters. `None` if nothing varies in time, or
    /// if a free end time leaves no point of the grid at a given time.
    pub(super) fn probe<'s>(
        &'s self,
        grid: &TimeGrid<T>,
        [y, u, q]: [Vec<T>; 3],
        controls: Vec<&'s Signal<'s, T>>,
    ) -> Result<Option<Probe<'s, T>>> {
        let targets = self.tracking.iter().flat_map(|goal| &goal.target);
        let bounds = self.bounds.iter().chain(&self.state_bounds).flatten();
        let signals: Vec<_> = targets
            .chain(&self.source)
            .chain(bounds)
            .chain(controls)
            .filter(|signal| !signal.is_constant())
            .collect();
        let parts = self.parts();
        let terms =
            Terms::new(self, u.len(), self.stored.is_some(), Clock::new(self, grid, 1), parts)?;
        if self.has_free_time() || signals.is_empty() && !terms.act_along_path() {
            return Ok(None);
        }

        // One sum stands for a whole field. Its weights differ, so that changes do not cancel.
        let weights: Vec<T> = noise(y.len(), 14).into_iter().map(|w: T| w + T::int(2)).collect();
        let condensed = move |values: Vec<T>| {
            if self.is_described() {
                return values;
            }
            let mut folded = zeros::<T>(weights.len());
            for (j, value) in values.into_iter().enumerate().filter(|(_, value)| value.is_finite())
            {
                folded[j % weights.len()] += value * T::count(1 + j / weights.len());
            }
            vec![self.operator.dot(&folded, &weights)]
        };
        let ends: Vec<T> = grid.spans().skip(1).map(|[start, _]| start.clone()).collect();
        Ok(Some(Box::new(move |time| {
            let mut numbers: Vec<T> =
                signals.iter().flat_map(|signal| condensed(signal.at(time))).collect();
            let (shape, clock, times) = (terms.shape, &terms.clock, std::slice::from_ref(time));
            let at = Nodes {
                shape,
                clock,
                times,
                initial: &y,
                first: 0,
                is_end: false,
                within: Some(ends.partition_point(|end| end < time)),
                states: &y,
                controls: &u,
                parameters: &q,
            };
            let mut outputs = terms.values(at);
            let functions = outputs.split_off(y.len() + 1);
            numbers.extend(outputs.pop().map(|cost| parts.sum(cost)));
            numbers.extend([outputs, functions].into_iter().flat_map(&condensed));
            numbers
        })))
    }
}
