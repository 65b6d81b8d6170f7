//! A solution in the variables that the user has stated, where the solver had others.

use rkopt_core::Real;

use super::Solution;
use crate::Block::{Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::discrete::{Layout, Values};
use crate::problem::Lifted;

/// Takes a time with its phase, whether a step follows it, and its state, control and all parameters. It gives a state and a control.
type Restate<'a, T> = &'a dyn Fn((&T, usize), bool, [&[T]; 3]) -> [Vec<T>; 2];

impl<T: Real> Solution<T> {
    /// Drops the unknowns that stood for the corners of expressions.
    pub(crate) fn without(mut self, lifted: Lifted) -> Self {
        let m = self.values.layout.m - lifted.controls;
        self.gains.iter_mut().for_each(|rows| rows.truncate(m));
        let q = self.values.layout.q - lifted.parameters;
        let mut values = Values::new(Layout { m, q, ..self.values.layout });
        for block in self.values.layout.blocks() {
            let value = self.values.get(block);
            let length = if matches!(block, StageControl(..)) { m } else { value.len() };
            values.set(block, value.get(..length).unwrap_or_default());
        }
        self.replace_values(values);
        self.controls.iter_mut().for_each(|control| control.truncate(m));
        self.keep_multipliers(m);
        self.constrained.drop_last(lifted);
        self
    }

    /// The same solution with other states, controls and adjoints. It has a stage only if that was kept whole.
    #[doc(hidden)]
    #[inline(never)]
    pub fn restated(mut self, restate: Restate<T>, of_adjoint: &dyn Fn(Vec<T>) -> Vec<T>) -> Self {
        let mut blocks = Vec::new();
        let mut controls = vec![Vec::new(); self.controls.len()];
        let mut layout = self.values.layout;
        for (k, time) in self.times().iter().enumerate() {
            let (Ok(y), Ok(u)) = (self.state(k), self.control(k)) else { continue };
            let [y, u] = restate(
                (time, self.given.phase_of(k)),
                k < layout.steps,
                [&y, &u, &self.constrained.q],
            );
            (layout.n, layout.m) = (y.len(), u.len());
            blocks.push((State(k), y));
            blocks.extend(self.adjoint(k).map(|p| (Adjoint(k), of_adjoint(p))));
            controls[k] = u;
        }
        for (k, i) in (0..layout.steps).flat_map(|k| (0..layout.stages).map(move |i| (k, i))) {
            let (Ok(y), Ok(u)) = (self.stage_state(k, i), self.stage_control(k, i)) else {
                continue;
            };
            let [y, u] = restate(
                (&self.grid.stage_time(k, &self.nodes[i]), self.given.phase_of(k)),
                false,
                [&y, &u, &self.constrained.q],
            );
            blocks.extend([(StageState(k, i), y), (StageControl(k, i), u)]);
            blocks.extend(self.stage_adjoint(k, i).map(|p| (StageAdjoint(k, i), of_adjoint(p))));
        }
        self.replace_values(Values::new(layout));
        blocks.into_iter().for_each(|(block, value)| self.values.set(block, &value));
        self.keep_multipliers(layout.m);
        Self { controls, basis: None, is_restated: true, ..self }
    }

    #[doc(hidden)]
    pub fn is_restated(&self) -> bool {
        self.is_restated
    }

    /// The solver's own are kept for a later solve to start from.
    fn replace_values(&mut self, values: Values<T>) {
        let own = std::mem::replace(&mut self.values, Values::new(values.layout));
        if self.earlier.is_none() && !self.is_linear() {
            self.earlier = Some(Self { values: own, gains: Vec::new(), ..self.clone() }.into());
        }
        self.values = values;
    }

    fn keep_multipliers(&mut self, count: usize) {
        for resting in self.bounds.iter_mut().flatten() {
            resting.sides.truncate(count);
            resting.multiplier.truncate(count);
        }
    }
}
