//! What a solution tells of its controls: at which bounds they rest, and their values at the grid points.

use rkopt_core::vector::zeros;
use rkopt_core::{Real, Result};

use super::trend::Trend;
use super::{Method, Resting, Solution};
use crate::Block::{Adjoint, StageControl, State};
use crate::discrete::{Layout, Model, Series, Trajectory, Typical};
use crate::optimise::{GridPoint, minimise_hamiltonians};

impl<T: Real> Solution<T> {
    /// Finds the active bounds from the defects of the `laws`, and puts each decision on a bound that it
    /// misses by no more than rounding.
    pub(super) fn settle_on_bounds(
        &mut self,
        model: &Model<T>,
        decisions: &Series<T>,
        laws: &Series<T>,
        typical: &Typical<T>,
    ) {
        let Layout { stages, n, m, .. } = model.layout;
        let Some(limits) = &model.limits else { return };
        let stretch = model.terms.clock.stretch(decisions.tail());
        let rounding = T::epsilon().cbrt().powi(2);
        let mut all = Vec::new();
        for node in model.layout.nodes() {
            let mut values = decisions.at(node).to_vec();
            let mut resting =
                Resting { sides: vec![None; values.len()], multiplier: zeros(values.len()) };
            let sizes = &typical.variables[n + model.constraints.site(node) * m..];
            for (j, (value, size)) in values.iter_mut().zip(sizes).enumerate() {
                let multiplier = -laws.at(node)[j].clone();
                let (side, gap) = limits.against(node, j, value, &multiplier);
                // Only a barrier leaves an active entry beside its bound.
                let is_near = !typical.cost.is_zero()
                    && typical.is_closed(
                        &gap,
                        multiplier.clone() * model.time.grid.duration(),
                        size,
                    );
                if is_near && gap.abs() <= rounding.clone() * size {
                    value.assign(limits.at(side, node, j));
                }
                resting.sides[j] =
                    if is_near { Some(side) } else { limits.reached(node, j, value) };
                if resting.sides[j] == Some(side) {
                    resting.multiplier[j] = multiplier / stretch.of_terms(node);
                }
            }
            limits.clip(node, &mut values);
            if node == model.layout.end() {
                self.constrained.q = values;
            } else {
                self.values.set(StageControl(node / stages, node % stages), &values);
                all.push(resting);
            }
        }
        self.bounds = Some(all);
    }

    /// Recovers the control at the grid points that are kept. `along` is that of a problem which is
    /// not linear-quadratic.
    pub(super) fn recover_controls(
        &mut self,
        model: &Model<T>,
        trend: Trend<T>,
        along: Option<(&Trajectory<T>, &Typical<T>)>,
    ) -> Result<()> {
        if self.method == Method::Simulation {
            return Ok(());
        }
        self.find_corners(model);
        let [state, adjoint] = [State, Adjoint].map(|block| self.values.get(block(self.steps())));
        if let Some(adjoint) = model.last_adjoint(state, adjoint)? {
            self.values.set(Adjoint(self.steps()), &adjoint);
        }
        let kept = (0..=self.steps()).filter(|&k| !self.values.get(Adjoint(k)).is_empty());
        let mut points: Vec<_> = kept.map(|k| self.grid_point(model, &trend, k)).collect();
        let has_found_all = minimise_hamiltonians(model, &mut points, along)?;
        let mut controls = vec![Vec::new(); self.steps() + 1];
        for GridPoint { k, mut control, is_fixed, .. } in points {
            trend.correct(model, k, self.is_smooth_at(k), &mut control, &is_fixed);
            // The adjoint may jump onto its algebraic equations there, but the last stage lies at the end too.
            let last = self.values.get(StageControl(self.steps() - 1, model.layout.stages - 1));
            if k == self.steps() && model.spills() {
                rkopt_core::vector::copy(&mut control, last);
            }
            for (j, limits) in model
                .grid_limits
                .iter()
                .flat_map(|limits| (0..model.layout.m).map(move |j| (j, limits)))
            {
                if let Some(side) =
                    limits.reached(k, j, &control[j]).filter(|_| !model.holds.is_held[j])
                {
                    control[j].assign(limits.at(side, k, j));
                }
            }
            controls[k] = control;
        }
        self.controls = controls;
        self.hold_through_instants(model);
        if !has_found_all && !model.problem.is_described() {
            self.warnings.push("the controls at the grid points may lack the full order, since the minimum of the Hamiltonian was not found at all of them".into());
        }
        Ok(())
    }

    /// The controls have no effect within an instant, and are shown as they were before it.
    fn hold_through_instants(&mut self, model: &Model<T>) {
        let grid = &model.time.grid;
        for k in (0..grid.steps()).filter(|&k| grid.is_instant(k)) {
            let control = self.controls[k].clone();
            (0..self.stages()).for_each(|i| self.values.set(StageControl(k, i), &control));
            if !grid.opens_phase(k + 1) {
                self.controls[k + 1] = control;
            }
        }
    }

    /// Gives a simulation the controls at its grid points, from the step that follows each.
    pub(crate) fn extend_controls(&mut self, model: &Model<T>) -> Result<()> {
        for k in 0..=self.steps() {
            let is_last = k == self.steps() || model.time.grid.is_instant(k);
            let mut control =
                self.control_in_step(k - usize::from(is_last), &[T::int(is_last.into())])?.concat();
            model.grid_limits.iter().for_each(|limits| limits.clip(k, &mut control));
            self.controls.push(control);
        }
        self.hold_through_instants(model);
        self.find_corners(model);
        Ok(())
    }

    /// Notes the ends of phases and of held intervals, and of the steps in which a bound or a constraint starts or
    /// ceases to be active.
    fn find_corners(&mut self, model: &Model<T>) {
        if model.is_linear_quadratic() {
            return;
        }
        let Layout { steps, stages, .. } = model.layout;
        let grid = &model.time.grid;
        let sides = |slot: usize| self.bounds.as_ref().map(|all| &all[slot].sides);
        let is_pushed = |slot: usize| {
            self.constrained.on_slots.get(slot).into_iter().flatten().map(|force| !force.is_zero())
        };
        let mut marks = zeros::<T>(steps + 1);
        for slot in 1..model.layout.slots() {
            if sides(slot - 1) != sides(slot) || !is_pushed(slot - 1).eq(is_pushed(slot)) {
                marks[(slot - 1) / stages..=slot / stages + 1].fill(T::one());
            }
        }
        for interval in model.holds.list.iter().flat_map(|hold| &hold.intervals) {
            marks[interval.start / stages].set_one();
        }
        model.parts.add_up(&mut marks);
        self.jumps = model
            .problem
            .fit
            .own_points(steps)
            .iter()
            .map(|time| model.time.grid.nearest(time))
            .collect();
        let has_short_steps = !self.jumps.is_empty() && !model.time.tableau.is_stiffly_accurate();
        for &k in &self.jumps {
            let beside = if k == 0 { 1 } else { k - usize::from(has_short_steps) };
            [k, beside].into_iter().filter(|&k| k < steps).for_each(|k| marks[k].set_one());
        }
        self.jumps.extend((1..steps).filter(|&k| grid.opens_phase(k) && !grid.is_after_jump(k)));
        self.jumps.sort_unstable();
        let is_corner =
            |&k: &usize| !marks[k].is_zero() || grid.opens_phase(k) || grid.is_instant(k);
        self.corners = (1..steps).filter(is_corner).collect();
    }

    fn is_smooth_at(&self, k: usize) -> bool {
        (k.saturating_sub(1)..=k + 1).all(|near| self.corners.binary_search(&near).is_err())
    }

    /// An entry that is held has its value in the next step. Any other starts from the nearest stage. The
    /// Hamiltonian knows nothing of an active constraint, so along one the stages' trend counts.
    fn grid_point(&self, model: &Model<T>, trend: &Trend<T>, k: usize) -> GridPoint<'_, T> {
        let Model { layout, holds, problem, .. } = model;
        let mut point = GridPoint {
            k,
            state: self.values.get(State(k)),
            adjoint: self.values.get(Adjoint(k)),
            control: zeros(layout.m),
            is_fixed: Vec::new(),
        };
        if model.is_linear_quadratic() {
            return point;
        }
        let (step, stage) = self.nearest_stage(&self.given.opening_time(k));
        let slot = step * layout.stages + stage;
        let on_rows = self.constrained.on_slots.get(slot).map_or(&[][..], Vec::as_slice);
        let first = if problem.is_described() { 0 } else { self.constrained.on_states(slot).len() };
        let is_pushed = on_rows[first..].iter().any(|force| !force.is_zero());
        let has_no_price = model.nu.is_zero() && !model.terms.has_controls;
        for (j, &is_held) in holds.is_held.iter().enumerate() {
            let source = if is_held {
                StageControl(k.min(layout.steps - 1), 0)
            } else {
                StageControl(step, stage)
            };
            let follows_trend = is_pushed && !is_held && self.is_smooth_at(k);
            point.control[j]
                .assign(&if follows_trend { trend.at(k) } else { self.values.get(source) }[j]);
            let rests = problem.is_described()
                && self.bounds.as_ref().is_some_and(|all| all[slot].sides[j].is_some());
            point.is_fixed.push(is_held || rests || is_pushed || has_no_price);
        }
        point
    }
}
