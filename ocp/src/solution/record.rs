//! Turns what a solver found into a [`Solution`]: stores it, prices it and checks it, step by step.

use std::borrow::Cow;

use rkopt_core::vector::{add, copy, difference, zeros};
use rkopt_core::{Real, Result};

use super::expanded::Expanded;
use super::rounding::{self, Sizes};
use super::trend::Trend;
use super::{Constrained, Keep, Method, Solution};
use crate::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::Entries;
use crate::discrete::{
    Costs, Evaluation, Expansion, Images, Layout, Model, Residual, Series, Trajectory, Typical,
    Values,
};
use crate::linear::Visitor;
use crate::linear::galerkin::Galerkin;
use crate::linear::projection::Projected;
use crate::optimise::Replay;
use crate::step::StepValues;

pub(crate) struct Record<'m, 'p, T: Real> {
    model: &'m Model<'p, T>,
    values: Values<T>,
    residual: Residual<'m, 'p, T>,
    costs: Costs<T>,
    states: Sizes<T>,
    adjoints: Sizes<T>,
    keep: Option<&'m Keep>,
    trend: Trend<T>,
    /// A simulation has none, and answers only to the state equation.
    has_adjoint: bool,
}

/// As a visitor of a pair of sweeps it frees each step once that is checked, unless it is to be kept.
impl<T: Real> Visitor<T> for Record<'_, '_, T> {
    fn state_step(&mut self, k: usize, values: &StepValues<T>, controls: &[T]) {
        self.values.set(State(k + 1), &values.value);
        self.values.set_stages(k, StageState, &values.stages);
        self.values.set_stages(k, StageControl, controls);
        self.price_and_check_state(k);
        self.release(k, State(k), &[StageControl]);
        if self.model.tracking.is_none() || self.model.storage.checkpoints.is_some() {
            self.release(k, State(k), &[StageState]);
        }
    }

    fn state_step_again(&mut self, k: usize, values: &StepValues<T>) {
        self.values.set_stages(k, StageState, &values.stages);
    }

    fn last_adjoint(&mut self, p: &[T]) {
        self.values.set(Adjoint(self.model.layout.steps), p);
    }

    fn adjoint_step(&mut self, k: usize, values: &StepValues<T>, _: &[T], controls: &[T]) {
        self.values.set(Adjoint(k), &values.value);
        self.values.set_stages(k, StageAdjoint, &values.stages);
        self.values.set_stages(k, StageControl, controls);
        self.check_adjoint(self.model, k);
        self.release(k, Adjoint(k + 1), &[StageState, StageAdjoint, StageControl]);
    }
}

impl<'m, 'p, T: Real> Record<'m, 'p, T> {
    /// An empty record, to visit the sweeps of a linear problem or to add segments to.
    pub fn new(model: &'m Model<'p, T>, keep: Option<&'m Keep>) -> Self {
        let mut values = Values::new(model.layout);
        values.set(State(0), &model.initial);
        Self {
            model,
            values,
            residual: Residual::new(model, model),
            costs: Costs { of_steps: zeros(model.layout.steps), terminal: T::zero() },
            states: Sizes::new(model.layout),
            adjoints: Sizes::new(model.layout),
            keep,
            trend: Trend::new(model),
            has_adjoint: true,
        }
    }

    /// Stores, checks and frees the steps of a trajectory. The stage controls stay, as the guesses for those
    /// at the grid points.
    fn add_segment(&mut self, expanded: &Expanded<T>) {
        let Expanded {
            model,
            along: Trajectory { state, adjoint, control, .. },
            values,
            expansion,
        } = *expanded;
        self.residual.stretch.clone_from(&expansion.stretch);
        copy(&mut self.costs.of_steps[state.steps()], &values.costs);
        self.costs.terminal.assign(&values.terminal_cost);
        for k in state.points.indices() {
            self.values.set(State(k), state.points.at(k));
            self.values.set(Adjoint(k), adjoint.points.at(k));
        }
        for k in state.steps() {
            self.values.set_stages(k, StageState, state.stages.step(k));
            self.values.set_stages(k, StageAdjoint, adjoint.stages.step(k));
            self.values.set_stages(k, StageControl, control.step(k));
            self.check_state(expanded, k);
            self.check_adjoint(expanded, k);
            self.release(k, State(k), &[StageState]);
            self.release(k, Adjoint(k), &[StageAdjoint]);
        }
        if state.steps().end == model.layout.steps {
            self.check_ends(expanded);
        }
    }

    fn check_ends(&mut self, images: &dyn Images<T>) {
        let ends = [State(0), Adjoint(self.model.layout.steps)];
        let count = 1 + usize::from(self.has_adjoint);
        self.residual.check_with(images, ends.into_iter().take(count), &self.values);
    }

    /// No equation tells the adjoint's algebraic part at the ends of step k, nor any `p_N` whose load spills. So they come from the stages,
    /// and `p_N` then takes as much of its load as it can.
    fn complete_adjoint(&mut self, images: &dyn Images<T>, k: usize) {
        let model = self.model;
        let is_last = k + 1 == model.layout.steps;
        for point in (k..=k + usize::from(is_last)).filter(|_| model.algebraic.is_some()) {
            let of_stages = model.extrapolated(|i| self.values.get(StageAdjoint(k, i)), point > k);
            let mut p = self.values.get(Adjoint(point)).to_vec();
            model.massless().iter().for_each(|&i| p[i].assign(&of_stages[i]));
            if point > k && model.spills() {
                self.values.set(Adjoint(point), &of_stages);
                let lack = model.terminal_lack(images, &self.values);
                p = of_stages;
                add(
                    &mut p,
                    &model
                        .solve_with_capacity(Entries::new(), &lack)
                        .ok()
                        .flatten()
                        .unwrap_or_default(),
                );
            }
            self.values.set(Adjoint(point), &p);
        }
    }

    /// For a linear problem, once all steps are checked.
    pub fn finish(mut self, method: Method) -> Result<Solution<T>> {
        let model = self.model;
        self.check_ends(model);
        self.costs.terminal = model.terminal_cost(self.values.get(State(model.layout.steps)));
        let (mut solution, trend) = self.into_solution(method);
        solution.recover_controls(model, trend, None).map(|()| solution)
    }

    /// For any other. `whole` is its only segment, unless it has checkpoints.
    fn conclude(
        mut self,
        along: &Trajectory<T>,
        whole: Option<&Expanded<T>>,
        typical: &Typical<T>,
        method: Method,
    ) -> Result<Solution<T>> {
        let model = self.model;
        let Some(mut laws) = self.residual.laws.take() else {
            let (mut solution, trend) = self.into_solution(method);
            return solution.recover_controls(model, trend, None).map(|()| solution);
        };
        let mut sizes = [Vec::new(), Vec::new()];
        if let Some(whole) = whole.filter(|_| self.has_adjoint) {
            copy(laws.tail_mut(), &whole.parameter_force(model.layout.nodes()));
            sizes = [T::zero(), T::one()]
                .map(|least| whole.expansion.parameter_sizes(model, along, &least));
        }
        let before = laws.clone();
        model.hold(&mut laws);
        if self.has_adjoint {
            let sizes = [&sizes[0][..], &difference(&sizes[1], &sizes[0])];
            self.residual.settle(&laws, &along.control, typical, sizes);
        }

        let (mut solution, trend) = self.into_solution(method);
        solution.widths = model.terms.widths();
        if let Some(whole) = whole {
            solution.constrained = Constrained::of(
                whole,
                typical,
                &Series::from_decisions(model.layout, difference(&before, &laws)),
            );
            if method != Method::Simulation {
                solution.doubt(solution.constrained.error.clone());
            }
        }
        let (clock, q) = (&model.terms.clock, along.parameters());
        if clock.is_free() {
            let stretch = clock.stretch(q);
            solution.grid = model
                .time
                .grid
                .stretched(|time| clock.time(time, q), |phase| stretch.of_phases()[phase].clone());
        }
        solution.settle_on_bounds(model, &along.control, &laws, typical);
        solution.recover_controls(model, trend, Some((along, typical))).map(|()| solution)
    }

    fn into_solution(self, method: Method) -> (Solution<T>, Trend<T>) {
        let cost_rounding = rounding::of_stages(self.model, &self.states, &self.adjoints);
        let residual = self.residual.total();
        let solution = Solution::new(&self.model.time, self.values, self.costs, residual, method);
        (Solution { cost_rounding, ..solution }, self.trend)
    }

    /// For a linear problem.
    fn price_and_check_state(&mut self, k: usize) {
        for (i, slot) in self.model.layout.slots_of(k).enumerate() {
            let [y, u] = [StageState, StageControl].map(|name| self.values.get(name(k, i)));
            self.costs.of_steps[k] += self.model.running_cost(slot, y, u);
        }
        self.check_state(self.model, k);
    }

    /// Checks the state in step k, once its ends, stages and controls are stored.
    fn check_state(&mut self, images: &dyn Images<T>, k: usize) {
        let layout = self.model.layout;
        self.residual.check_with(images, layout.state_equations(k), &self.values);
        for (i, slot) in layout.slots_of(k).enumerate() {
            self.states.add(self.model, slot, self.values.get(StageState(k, i)));
        }
    }

    /// Checks the adjoint and the control law in step k.
    fn check_adjoint(&mut self, images: &dyn Images<T>, k: usize) {
        if !self.has_adjoint {
            return;
        }
        self.complete_adjoint(images, k);
        let is_kept =
            |point| self.keep.is_none_or(|keep| keep.has_point(point, self.model.layout.steps));
        self.trend.add_step(self.model, k, &self.values, is_kept);
        self.residual.check_with(images, self.model.layout.adjoint_equations(k), &self.values);
        for (i, slot) in self.model.layout.slots_of(k).enumerate() {
            self.adjoints.add(self.model, slot, self.values.get(StageAdjoint(k, i)));
        }
    }

    /// Frees a grid value and some stages of step k, unless they are to be kept.
    fn release(&mut self, k: usize, at_point: Block, stages: &[fn(usize, usize) -> Block]) {
        let (Some(keep), State(point) | Adjoint(point)) = (self.keep, at_point) else { return };
        let layout = self.model.layout;
        let blocks = stages.iter().flat_map(|&name| layout.stages_of(k, name));
        self.values.release(
            blocks.filter(|block| !(keep.has_stage_controls && matches!(block, StageControl(..)))),
        );
        if !keep.has_point(point, layout.steps) {
            self.values.release([at_point]);
        }
    }
}

impl<T: Real> Solution<T> {
    /// From the solution of the all-at-once system.
    pub(crate) fn from_unknowns(model: &Model<T>, unknowns: &[T]) -> Result<Self> {
        let mut record = Record::new(model, None);
        for block in model.layout.blocks() {
            record.values.set(block, &unknowns[model.layout.range(block).unwrap_or_default()]);
        }
        for k in 0..model.layout.steps {
            record.price_and_check_state(k);
            record.check_adjoint(model, k);
        }
        record.finish(Method::Direct)
    }

    /// From an iterate, with the model's expansion there. A barrier knows what is `typical` of it.
    pub(crate) fn from_trajectory(
        model: &Model<T>,
        along: &Trajectory<T>,
        expansion: Option<&Expansion<T>>,
        typical: Option<Typical<T>>,
        method: Method,
    ) -> Result<Self> {
        let expansion = expansion.map_or_else(
            || Expansion::along(model, along).map(Cow::Owned),
            |known| Ok(Cow::Borrowed(known)),
        )?;
        let whole =
            Expanded { model, along, values: &Evaluation::of(model, along), expansion: &expansion };
        let mut record =
            Record { has_adjoint: method != Method::Simulation, ..Record::new(model, None) };
        record.add_segment(&whole);
        record.conclude(
            along,
            Some(&whole),
            &typical.unwrap_or_else(|| Typical::of(model, along)),
            method,
        )
    }

    /// From a control, whose state and adjoint are taken again from checkpoints.
    pub(crate) fn from_replay(
        model: &Model<T>,
        replay: &mut Replay<T>,
        control: &Series<T>,
        keep: Option<&Keep>,
        method: Method,
    ) -> Result<Self> {
        let mut record = Record::new(model, keep);
        replay.visit(control, |along, expansion| {
            record.add_segment(&Expanded {
                model,
                along,
                values: &Evaluation::of(model, along),
                expansion,
            })
        })?;
        let along = Trajectory::of_control(model.layout, control.clone());
        record.conclude(&along, None, &Typical::of(model, &along), method)
    }

    /// Expands the coefficients, and checks the long vectors like those of any other solver.
    pub(crate) fn from_galerkin(
        model: &Model<T>,
        found: &Galerkin<T>,
        keep: Option<&Keep>,
    ) -> Result<Self> {
        /// One pass over the basis serves so many steps.
        const BATCH: usize = 4;
        let Layout { steps, stages, n, m, .. } = model.layout;
        let mut record = Record::new(model, keep);
        record.values.set(Adjoint(0), found.first_adjoint().as_slice());
        let mut controls = zeros(stages * m);
        for first in (0..steps).step_by(BATCH) {
            let batch = found.expand(first..steps.min(first + BATCH));
            for (k, values) in (first..).zip(batch.as_slice().chunks((2 * stages + 2) * n)) {
                let (states, rest) = values.split_at(stages * n);
                let (adjoints, ends) = rest.split_at(stages * n);
                model.optimal_control(adjoints, &mut controls)?;
                record.values.set_stages(k, StageState, states);
                record.values.set_stages(k, StageAdjoint, adjoints);
                record.values.set_stages(k, StageControl, &controls);
                record.values.set(State(k + 1), &ends[..n]);
                record.values.set(Adjoint(k + 1), &ends[n..]);
                record.price_and_check_state(k);
                record.check_adjoint(model, k);
                record.release(k, State(k), &[StageState]);
                record.release(k, Adjoint(k), &[StageAdjoint, StageControl]);
            }
        }
        Ok(Self { basis_size: Some(found.basis_size()), ..record.finish(Method::Projection)? })
    }

    pub(crate) fn from_projection(model: &Model<T>, projected: Projected<T>) -> Self {
        let Projected { basis, values, costs, residual } = projected;
        let cost_rounding = rounding::of_coefficients(model, &values);
        let mut trend = Trend::new(model);
        trend.has_basis = true;
        (0..model.layout.steps).for_each(|k| trend.add_step(model, k, &values, |_| true));
        let control = |k| {
            let mut control: Vec<T> =
                values.get(Adjoint(k)).iter().map(|p| p.clone() / &model.nu).collect();
            trend.correct(model, k, true, &mut control, &[]);
            control
        };
        let controls = (0..=model.layout.steps).map(control).collect();
        let solution = Self::new(&model.time, values, costs, residual, Method::Projection);
        Self {
            basis_size: Some(basis.len()),
            basis: Some(basis),
            controls,
            cost_rounding,
            ..solution
        }
    }
}
