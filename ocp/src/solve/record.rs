//! Turns what a solver found into a [`Solution`]: stores it, prices it and checks it, step by step.

use std::collections::BTreeSet;

use rkopt_core::vector::zeros;
use rkopt_core::{Real, Result};

use crate::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::bounds::space::ControlSpace;
use crate::discrete::blocks::Values;
use crate::discrete::model::Model;
use crate::discrete::residual::{Images, Residual};
use crate::sweep::{Data, Sweeps};
use crate::{Method, Solution};

pub(super) struct Record<'m, 'p, T: Real> {
    model: &'m Model<'p, T>,
    pub values: Values<T>,
    residual: Residual<'m, 'p, T>,
    pub cost: T,
    keep: Option<&'m BTreeSet<usize>>,
}

impl<'m, 'p, T: Real> Record<'m, 'p, T> {
    pub fn new(
        model: &'m Model<'p, T>,
        images: &'m dyn Images<T>,
        keep: Option<&'m BTreeSet<usize>>,
    ) -> Self {
        Self {
            model,
            values: Values::new(model.layout),
            residual: Residual::new(model, images),
            cost: T::zero(),
            keep,
        }
    }

    /// Sweeps once more for a control, this time keeping and checking everything. The adjoint starts
    /// from the given terminal pull, or else from that of the last state.
    pub fn sweep(
        mut self,
        sweeps: &mut Sweeps<T>,
        control: &[T],
        pull: Option<&[T]>,
        method: Method,
    ) -> Result<Solution<T>> {
        let (model, layout) = (self.model, self.model.layout);
        let controls_in =
            |k: usize| &control[k * layout.stages * layout.m..][..layout.stages * layout.m];
        self.values.set(State(0), &model.initial);
        let last_state = sweeps.state(model, control, Data::With, &mut |k, y, stages| {
            self.values.set(State(k + 1), y);
            self.values.set_stages(k, StageState, stages);
            self.values.set_stages(k, StageControl, controls_in(k));
            self.state_step(k);
            Ok(())
        })?;
        let pull = pull
            .map_or_else(|| Sweeps::terminal_pull(model, &last_state, Data::With), <[T]>::to_vec);
        let last_adjoint = sweeps.last_adjoint(model, &pull)?;
        self.values.set(Adjoint(layout.steps), &last_adjoint);
        sweeps.adjoint(model, last_adjoint, &mut |k, p, stages| {
            self.values.set(Adjoint(k), p);
            self.values.set_stages(k, StageAdjoint, stages);
            self.values.set_stages(k, StageControl, controls_in(k));
            self.adjoint_step(k);
            Ok(())
        })?;
        let mut solution = self.finish(method)?;
        solution.terminal_pull = pull;
        Ok(solution)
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
        self.residual.multipliers.retain(|_| self.keep.is_none());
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
        let space = ControlSpace::new(model, Vec::new(), model.grid_limits.as_ref());
        let recover = |k| {
            let (p, mut u) = (self.values.get(Adjoint(k)), zeros(model.layout.m));
            // A model that depends on the control has a law of its own.
            if p.is_empty() || model.dynamics.is_some_and(|dynamics| dynamics.dims().1 > 0) {
                return Ok(Vec::new());
            }
            model.optimal_control(p, &mut u)?;
            space
                .project_slot(k, &u.clone(), &mut u, &mut vec![None; model.layout.m], &T::epsilon())
                .map(|()| u)
        };
        let controls = (0..=steps).map(recover).collect::<Result<_>>()?;
        let cost = self.cost + model.terminal_cost(self.values.get(State(steps)));
        let mut solution =
            Solution::new(&model.time, self.values, controls, cost, self.residual.total(), method);
        if let Some(limits) = &model.limits {
            solution.set_bounds(limits, self.residual.multipliers);
        }
        Ok(solution)
    }
}
