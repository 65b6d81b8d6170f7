//! What the problem's functions make of the states and the decisions of a trajectory.

use std::ops::Range;

use rkopt_core::Real;
use rkopt_core::vector::{
    add, add_scaled, clear, copy, difference, pieces, pieces_mut, scale, subtract, zeros,
};

use super::{Layout, Map, Model, Series, Trajectory};
use crate::problem::Nodes;

pub(crate) struct Costs<T> {
    pub of_steps: Vec<T>,
    pub terminal: T,
}

impl<T: Real> Costs<T> {
    pub fn total(&self) -> T {
        self.of_steps.iter().cloned().sum::<T>() + &self.terminal
    }
}

/// For the steps that the trajectory has, and for the end if it has that.
#[derive(Clone)]
pub(crate) struct Evaluation<T> {
    /// Those of the terms at each slot, without the stretch. It is empty without terms.
    pub outputs: Series<T>,
    /// What a stored quantity adds to the right-hand side at the slots. It is empty without one.
    pub losses: Vec<T>,
    /// The right-hand side less the drive. The tail is what the first state lacks.
    pub defects: Series<T>,
    pub costs: Vec<T>,
    pub terminal_cost: T,
    pub rows: Series<T>,
}

impl<T: Real> Evaluation<T> {
    pub fn of(model: &Model<T>, along: &Trajectory<T>) -> Self {
        let Layout { n, stages, .. } = model.layout;
        let steps = along.state.steps();
        let at = model.slots_of(along);
        let stretch = model.terms.clock.stretch(at.parameters);
        let mut defects = Series::in_steps(model.layout, &steps, n).with_tail(&zeros(n));
        let outputs = model.forcing(at, &mut defects[..at.states.len()]);
        let losses =
            model.stored_losses(steps.start, [along.state.points.at(steps.start), at.states]);
        add(&mut defects, &losses);
        subtract(&mut defects, &along.state.drive);
        let outputs = Series::from_stages(Layout { steps: steps.len(), ..model.layout }, outputs)
            .starting_at(steps.start);

        let mut costs = zeros::<T>(steps.len());
        let mut rows = model.constraints.zeros();
        for slot in outputs.indices() {
            let stretch = stretch.of_terms(slot);
            model.add_linear_rows(slot, along.state.stages.at(slot), &mut rows);
            let Some((cost, functions)) = outputs.at(slot).get(n..).and_then(<[T]>::split_first)
            else {
                continue;
            };
            costs[slot / stages - steps.start]
                .add_product(cost, &(stretch.clone() * &model.time.weights[slot]));
            for (function, value) in functions.iter().enumerate() {
                let is_rate = function >= model.constraints.paths;
                let value = if is_rate { value.clone() * stretch } else { value.clone() };
                model.add_to_row(slot, function, value, &mut rows);
            }
        }
        model.parts.add_up(&mut costs);
        for slot in outputs.indices() {
            let [y, u, _] = along.variables(slot);
            costs[slot / stages - steps.start] +=
                model.running_cost(slot, y, u) * stretch.linear(slot);
        }
        let mut values = Self { outputs, losses, defects, costs, terminal_cost: T::zero(), rows };
        if steps.end == model.layout.steps {
            values.add_end(model, along);
        }
        values
    }

    fn add_end(&mut self, model: &Model<T>, along: &Trajectory<T>) {
        let (n, end) = (model.layout.n, model.layout.end());
        let at = model.end_of(along);
        let outputs = model.terms.values(at);
        if along.state.steps().start == 0 {
            copy(self.defects.tail_mut(), &difference(&outputs[..n], along.state.points.at(0)));
        }
        self.terminal_cost = model.parts.sum(outputs[n].clone()) + model.terminal_cost(at.states);
        model.add_linear_rows(end, at.states, &mut self.rows);
        for (function, value) in outputs[n + 1..].iter().enumerate() {
            model.add_to_row(end, function, value.clone(), &mut self.rows);
        }
    }

    pub fn cost(&self) -> T {
        self.costs.iter().cloned().sum::<T>() + &self.terminal_cost
    }
}

impl<T: Real> Model<'_, T> {
    pub fn nodes<'a>(
        &'a self,
        slots: Range<usize>,
        [states, controls, parameters]: [&'a [T]; 3],
    ) -> Nodes<'a, T> {
        let is_end = slots.start == self.layout.end();
        Nodes {
            shape: self.terms.shape,
            clock: &self.terms.clock,
            initial: &self.initial,
            first: slots.start,
            within: None,
            is_end,
            times: if is_end {
                std::slice::from_ref(self.time.grid.end())
            } else {
                &self.time.times[slots]
            },
            states,
            controls,
            parameters,
        }
    }

    pub fn slots_of<'a>(&'a self, along: &'a Trajectory<T>) -> Nodes<'a, T> {
        self.nodes(
            along.state.stages.indices(),
            [&along.state.stages, &along.control, along.parameters()],
        )
    }

    pub fn end_of<'a>(&'a self, along: &'a Trajectory<T>) -> Nodes<'a, T> {
        self.end_node(along.state.points.at(self.layout.steps), along.parameters())
    }

    pub fn end_node<'a>(&'a self, y: &'a [T], q: &'a [T]) -> Nodes<'a, T> {
        self.nodes(self.layout.end()..self.layout.end() + 1, [y, &[], q])
    }

    /// The initial value that belongs to these parameters.
    pub fn first_state(&self, q: &[T]) -> Vec<T> {
        let mut outputs = self.terms.values(self.end_node(&self.initial, q));
        outputs.truncate(self.layout.n);
        outputs
    }

    /// Sets the right-hand side of `M y' + A y = σ (B u + f + F) + (1 − σ) A y` at some slots, where σ is
    /// the stretch. Returns the outputs of the terms, if there are any.
    pub fn forcing(&self, at: Nodes<T>, out: &mut [T]) -> Vec<T> {
        let outputs = if self.terms.is_empty() { Vec::new() } else { self.terms.values(at) };
        match self.actuator.acts {
            true => self.actuator.input(&at.controls[..at.len() * self.layout.m], out),
            false => clear(out),
        }
        let stretch = self.terms.clock.stretch(at.parameters);
        for (i, (out, outputs)) in
            pieces_mut(out, at.len()).zip(pieces(&outputs, at.len())).enumerate()
        {
            let slot = at.first + i;
            self.source.iter().for_each(|source| add(out, source.at(slot)));
            let linear = stretch.linear(slot);
            if !linear.is_one() {
                scale(out, linear);
                self.add_decay(Map::A, &(T::one() - linear), at.state(i), out);
            }
            add_scaled(out, stretch.of_terms(slot), outputs);
        }
        outputs
    }

    /// `out ← out + factor · A x`, or the same with `Aᵀ`, for one vector or several.
    pub fn add_decay(&self, map: Map, factor: &T, x: &[T], out: &mut [T]) {
        if self.has_stiffness() && !factor.is_zero() {
            let length = x.len().min(self.layout.stages * self.layout.n);
            let mut image = zeros(length);
            for (x, out) in x.chunks(length.max(1)).zip(out.chunks_mut(length.max(1))) {
                self.multiply(map, x.len() / self.layout.n, x, &mut image[..x.len()]);
                add_scaled(out, factor, &image[..x.len()]);
            }
        }
    }

    /// One slot's share of the quadratic cost: `τ b (β/2 |C y − y_d|²_Q + ν/2 |u|²_R)`.
    pub fn running_cost(&self, slot: usize, y: &[T], u: &[T]) -> T {
        let mut cost = self.tracking.as_ref().map_or_else(T::zero, |misfit| misfit.cost(y, slot));
        if !self.nu.is_zero() {
            cost += self.actuator.dot(u, u) * &self.nu / T::int(2);
        }
        cost * &self.time.weights[slot]
    }

    /// `α/2 |C y − y_D|²_Q`
    pub fn terminal_cost(&self, y: &[T]) -> T {
        self.terminal.as_ref().map_or_else(T::zero, |misfit| misfit.cost(y, 0))
    }

    /// Adds a multiple of the gradient of those two at a node, by the state and then by the control.
    #[inline]
    pub fn add_cost_gradient(&self, node: usize, [y, u, _]: [&[T]; 3], factor: &T, out: &mut [T]) {
        if let Some(misfit) = self.misfit_at(node) {
            misfit.add_gradient(y, node, factor, out);
        }
        if !self.nu.is_zero() && node < self.layout.end() {
            let mut image = zeros(u.len());
            self.actuator.norm(1, u, &mut image);
            add_scaled(&mut out[y.len()..], &(factor.clone() * &self.nu), &image);
        }
    }
}
