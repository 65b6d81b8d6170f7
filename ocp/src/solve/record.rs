//! Turns what a solver found into a [`Solution`]: stores it, prices it and checks it, step by step.

use std::collections::BTreeSet;

use rkopt_core::vector::zeros;
use rkopt_core::{Real, Result};

use crate::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::discrete::blocks::Values;
use crate::discrete::model::Model;
use crate::discrete::residual::Residual;
use crate::{Method, Solution};

pub(super) struct Record<'m, 'p, T: Real> {
    model: &'m Model<'p, T>,
    pub values: Values<T>,
    residual: Residual<'m, 'p, T>,
    cost: T,
    keep: Option<&'m BTreeSet<usize>>,
}

impl<'m, 'p, T: Real> Record<'m, 'p, T> {
    pub fn new(model: &'m Model<'p, T>, keep: Option<&'m BTreeSet<usize>>) -> Self {
        Self {
            model,
            values: Values::new(model.layout),
            residual: Residual::new(model, model),
            cost: T::zero(),
            keep,
        }
    }

    /// Checks and prices the state in step k, once its ends, stages and controls are stored.
    pub fn state_step(&mut self, k: usize) {
        let layout = self.model.layout;
        self.residual.check(layout.state_equations(k), &self.values);
        for i in 0..layout.stages {
            let (y, u) = (self.values.get(StageState(k, i)), self.values.get(StageControl(k, i)));
            self.cost += self.model.running_cost(k * layout.stages + i, y, u);
        }
        self.release(k, State(k), &[StageControl]);
        if self.model.tracking.is_none() {
            self.release(k, State(k), &[StageState]);
        }
    }

    /// Checks the adjoint and the control law in step k.
    pub fn adjoint_step(&mut self, k: usize) {
        self.residual.check(self.model.layout.adjoint_equations(k), &self.values);
        self.release(k, Adjoint(k + 1), &[StageState, StageAdjoint, StageControl]);
    }

    /// Frees a grid value and some stages of step k, unless they are to be kept.
    fn release(&mut self, k: usize, at_point: Block, stages: &[fn(usize, usize) -> Block]) {
        let (Some(keep), State(point) | Adjoint(point), layout) =
            (self.keep, at_point, self.model.layout)
        else {
            return;
        };
        self.values.release(stages.iter().flat_map(|&name| layout.stages_of(k, name)));
        self.values.release(
            (point != 0 && point != layout.steps && !keep.contains(&point)).then_some(at_point),
        );
    }

    /// Checks both ends, and recovers the control at the grid points from the adjoint.
    pub fn finish(mut self, method: Method) -> Result<Solution<T>> {
        let (model, steps) = (self.model, self.model.layout.steps);
        self.residual.check([State(0), Adjoint(steps)].into_iter(), &self.values);
        let recover = |k| {
            let (p, mut u) = (self.values.get(Adjoint(k)), zeros(model.layout.m));
            if p.is_empty() { Ok(Vec::new()) } else { model.optimal_control(p, &mut u).map(|()| u) }
        };
        let controls = (0..=steps).map(recover).collect::<Result<_>>()?;
        let cost = self.cost + model.terminal_cost(self.values.get(State(steps)));
        Ok(Solution::new(&model.time, self.values, controls, cost, self.residual.total(), method))
    }
}
