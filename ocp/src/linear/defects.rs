//! What a trajectory lacks of solving each equation. They are the data of a step.

use rkopt_core::vector::{add, add_scaled, scale, subtract, zeros};
use rkopt_core::{Real, Result};

use super::Quadratic;
use crate::discrete::{
    Evaluation, Expansion, Images, Layout, Map, Model, Order, Series, Trajectory,
};

#[derive(Clone)]
pub(crate) struct Defects<T> {
    /// The right-hand side of the state equation, less the drive. The tail is what `y₀` lacks.
    pub state: Series<T>,
    /// The same for the adjoint. The tail is what `M p_N` lacks.
    pub adjoint: Series<T>,
    /// The negatives of the adjoint's jumps.
    pub jumps: Series<T>,
    /// The gradient of the Lagrangian by the decisions, in the problem's form.
    pub control: Series<T>,
}

impl<T: Real> Defects<T> {
    /// `problem` has the model's own ν, and the expansion along the iterate.
    pub fn of(
        problem: &Quadratic<T>,
        iterate: &Trajectory<T>,
        values: &Evaluation<T>,
    ) -> Result<Self> {
        let model = problem.model;
        let layout = model.layout;
        let Trajectory { adjoint: p, .. } = iterate;
        let mut adjoint =
            p.drive.clone().with_tail(&model.apply(Map::M, p.points.at(layout.steps)));
        scale(&mut adjoint, &-T::one());
        for k in 0..layout.steps {
            let lack = T::one() - problem.stretch.linear(k * layout.stages);
            model.add_decay(Map::ATransposed, &lack, p.stages.step(k), adjoint.step_mut(k));
        }
        for node in layout.nodes() {
            if let Some(misfit) = model.misfit_at(node) {
                misfit.add_gradient(
                    iterate.state.at(node),
                    node,
                    &-problem.cost_factor(node),
                    adjoint.at_mut(node),
                );
            }
        }
        let mut jumps = iterate.jumps.clone();
        scale(&mut jumps, &-T::one());
        let mut control = Series::decisions(layout);
        for k in 0..layout.steps {
            problem.linear_gradient(
                k * layout.stages,
                iterate.control.step(k),
                p.stages.step(k),
                control.step_mut(k),
            )?;
        }
        let mut defects = Self { state: values.defects.clone(), adjoint, jumps, control };
        if let Some(expansion) = problem.expansion_at(0, Order::First) {
            defects.add_forces(model, |node, out| expansion.force(model, iterate, node, out));
        }
        model.spill_tail(&mut defects.adjoint);
        model.require_range(defects.adjoint.tail()).map(|()| defects)
    }

    pub fn none(layout: Layout) -> Self {
        let none = Series::at_stages(layout, layout.n).with_tail(&zeros(layout.n));
        Self {
            state: none.clone(),
            adjoint: none,
            jumps: Series::at_points(layout, layout.n),
            control: Series::decisions(layout),
        }
    }

    /// Those of a control whose state and adjoint are exact. The others are empty.
    pub fn of_control(layout: Layout, control: Series<T>) -> Self {
        let none = Series::at_stages(layout, 0);
        Self { state: none.clone(), adjoint: none, jumps: Series::at_points(layout, 0), control }
    }

    /// What a change of the rows' multipliers does.
    pub fn add_row_forces(
        &mut self,
        model: &Model<T>,
        expansion: &Expansion<T>,
        change: &Series<T>,
    ) {
        self.add_forces(model, |node, out| {
            rkopt_core::vector::clear(out);
            expansion.add_row_forces(model, node, change, out);
        });
        model.spill_tail(&mut self.adjoint);
    }

    /// Takes in a part of the Lagrangian, by its gradient at each node.
    fn add_forces(&mut self, model: &Model<T>, force_at: impl Fn(usize, &mut [T])) {
        let shape = model.terms.shape;
        let mut force = zeros(shape.variables());
        for node in model.layout.nodes() {
            force_at(node, &mut force);
            let [by_y, by_u, by_q] = shape.split(&mut force);
            subtract(self.adjoint.at_mut(node), by_y);
            if node < model.layout.end() {
                add(self.control.at_mut(node), by_u);
            }
            add_scaled(self.control.tail_mut(), model.time.weight(node), by_q);
        }
    }
}
