//! The terms and the rows along a trajectory, to second order.
//!
//! With the weights w of the nodes and the multipliers λ of the rows, the Lagrangian is
//!
//! ```text
//! Σ w (cost − pᵀ (right-hand side − drive) + λᵀ rows)  −  p₀ᵀ M (initial value − y₀)
//! ```

use std::ops::{Deref, Range};
use std::rc::Rc;

use rkopt_core::vector::{add, add_scaled, clear, copy, larger, max_norm, noise, scale, zeros};
use rkopt_core::{Real, Result, Transpose, sparse};

use super::{Curvature, Evaluation, Images, Map, Model, Series, Storing, Trajectory};
use crate::Entries;
use crate::problem::{Derivatives, Stretch, Wanted, add_sizes};

/// The derivatives by `z = (y, u, q)` at the slots of some steps, and at the end.
#[derive(Clone)]
pub(crate) struct Expansion<T> {
    pub(super) slots: Range<usize>,
    end: usize,
    pub along: Derivatives<T>,
    pub at_end: Derivatives<T>,
    /// `∂S/∂y` at the start of its first step and at its slots, if there is a stored quantity.
    capacities: Vec<Entries<T>>,
    /// The derivatives of all rates have it. The linear part of the model does not.
    pub stretch: Stretch<T>,
    /// The weight of the cost in the Lagrangian. It is 0 while only feasibility is sought.
    pub cost_weight: T,
}

/// Up to which derivative an expansion is needed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Order {
    First,
    Second,
}

/// The expansion of all steps.
pub(crate) enum Expansions<'a, T> {
    Stored(&'a Expansion<T>),
    /// It gives that of a step's segment, which is cheap only while the segment stays the same.
    Replayed(&'a dyn Fn(usize, Order) -> Rc<Expansion<T>>),
}

impl<T> Clone for Expansions<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Expansions<'_, T> {}

impl<'a, T> Expansions<'a, T> {
    #[inline]
    pub fn near(self, k: usize, order: Order) -> Near<'a, T> {
        match self {
            Self::Stored(expansion) => Near::Stored(expansion),
            Self::Replayed(replay) => Near::Replayed(replay(k, order)),
        }
    }

    pub fn stored(self) -> Option<&'a Expansion<T>> {
        if let Self::Stored(expansion) = self { Some(expansion) } else { None }
    }
}

/// An expansion that has a certain step.
pub(crate) enum Near<'a, T> {
    Stored(&'a Expansion<T>),
    Replayed(Rc<Expansion<T>>),
}

impl<T> Deref for Near<'_, T> {
    type Target = Expansion<T>;

    #[inline]
    fn deref(&self) -> &Expansion<T> {
        match self {
            Self::Stored(expansion) => expansion,
            Self::Replayed(expansion) => expansion,
        }
    }
}

impl<T: Real> Expansion<T> {
    /// Room for the derivatives in some steps.
    pub fn in_steps(model: &Model<T>, steps: &Range<usize>) -> Self {
        let slots = steps.start * model.layout.stages..steps.end * model.layout.stages;
        Self {
            along: Derivatives::new(model.terms.shape, slots.len()),
            at_end: Derivatives::new(model.terms.shape, 1),
            capacities: Vec::new(),
            slots,
            end: model.layout.end(),
            stretch: model.terms.clock.unstretched(),
            cost_weight: T::one(),
        }
    }

    pub fn along(model: &Model<T>, trajectory: &Trajectory<T>) -> Result<Self> {
        let mut expansion = Self::in_steps(model, &trajectory.state.steps());
        expansion
            .update(model, trajectory, &[Order::First, Order::Second], None)
            .map(|()| expansion)
    }

    /// Evaluates the derivatives of these orders. A free end time needs the values too, and finds them
    /// unless they are given.
    pub fn update(
        &mut self,
        model: &Model<T>,
        along: &Trajectory<T>,
        orders: &[Order],
        values: Option<&Evaluation<T>>,
    ) -> Result<()> {
        let Model { terms, layout, .. } = model;
        if terms.is_empty() {
            return Ok(());
        }
        self.stretch = terms.clock.stretch(along.parameters());
        let first = orders.contains(&Order::First) || terms.clock.is_free();
        let is_second = orders.contains(&Order::Second);
        let weights = is_second.then(|| self.weights(model, along, self.slots.clone()));
        let wanted = Wanted { first, weights: weights.as_deref() };
        model.parts.agree(terms.differentiate(model.slots_of(along), wanted, &mut self.along))?;
        if terms.clock.is_free() {
            let own = values.is_none().then(|| Evaluation::of(model, along));
            values
                .or(own.as_ref())
                .into_iter()
                .for_each(|values| self.add_stretch(model, along, values, wanted.weights));
        }
        let steps = along.state.steps();
        if first {
            self.capacities = model
                .capacities(steps.start, [along.state.points.at(steps.start), &along.state.stages]);
        }
        let is_full = is_second && model.curvature() == Curvature::Full;
        if let Some(storing) = model.storing.as_ref().filter(|_| is_full) {
            for (slot, hessian) in self.slots.clone().zip(&mut self.along.hessians) {
                let weight = storing.weight_along(&model.time, slot, &along.adjoint);
                let y = along.state.at(slot);
                hessian.append(&mut storing.quantity.hessian(
                    slot + 1,
                    model.time.time(slot),
                    y,
                    &weight,
                ));
            }
        }
        if self.slots.end < layout.end() {
            return Ok(());
        }
        let weights = is_second.then(|| self.weights(model, along, layout.end()..layout.end() + 1));
        let wanted = Wanted { first, weights: weights.as_deref() };
        model.parts.agree(terms.differentiate(model.end_of(along), wanted, &mut self.at_end))?;
        if let Some(storing) =
            model.storing.as_ref().filter(|_| is_full && self.at_end.slopes[0].len() > 0)
        {
            self.add_stored_start(model, storing, along);
        }
        if is_second && model.curvature() == Curvature::Damped {
            let cost = values.map_or_else(|| Evaluation::of(model, along).cost(), Evaluation::cost);
            self.add_damping(model, along.parameters(), cost.abs() * &self.cost_weight);
        }
        Ok(())
    }

    /// The curvature of `−p̃₀ᵀ S(y₀)`, where the parameters move y₀.
    fn add_stored_start(&mut self, model: &Model<T>, storing: &Storing<T>, along: &Trajectory<T>) {
        let n = model.layout.n;
        let carried = storing.carried(&model.time, 0, &along.adjoint);
        let hessian =
            storing.quantity.hessian(0, model.time_of_place(0), along.state.points.at(0), &carried);
        let matrix = |entries: &Entries<T>, columns: usize| {
            sparse::from_entries(
                (n, columns),
                entries.iter().map(|(i, j, entry)| (i, j, entry.clone())),
            )
        };
        let moves = matrix(&self.at_end.slopes[0], model.terms.shape.variables());
        let curved = sparse::product(&matrix(&hessian, n), &moves);
        for (i, j, entry) in sparse::entries(&sparse::product(&sparse::transposed(&moves), &curved))
        {
            self.at_end.hessians[0].add(i, j, -entry.clone());
        }
    }

    /// `∂S/∂y` at the start of a step and at its slots, or nothing.
    #[inline]
    pub fn capacities(&self, slots: Range<usize>) -> &[Entries<T>] {
        self.capacities
            .get(slots.start - self.slots.start..=slots.end - self.slots.start)
            .unwrap_or_default()
    }

    /// `∂S/∂y` at a slot, with the weight of S there.
    fn weighted_capacity(
        &self,
        model: &Model<T>,
        along: &Trajectory<T>,
        node: usize,
    ) -> Option<(&Entries<T>, Vec<T>)> {
        let storing = model.storing.as_ref().filter(|_| node < self.end)?;
        Some((
            self.capacities(node..node + 1).last()?,
            storing.weight_along(&model.time, node, &along.adjoint),
        ))
    }

    /// With the cost as its weight, a step changes no parameter by much more than its size (Yamashita and Fukushima,
    /// *On the rate of convergence of the Levenberg-Marquardt method*).
    fn add_damping(&mut self, model: &Model<T>, q: &[T], cost: T) {
        let mut sizes = q.to_vec();
        model.parameters.by_group(&mut sizes, max_norm);
        let sizes = sizes
            .into_iter()
            .zip(&model.parameters.guess)
            .map(|(size, guess)| size.max(guess.clone().abs()));
        for ((size, share), j) in
            sizes.zip(&model.parameters.shares).zip(model.terms.shape.first_parameter()..)
        {
            if !size.is_zero() {
                self.at_end.hessians[0].add(j, j, cost.clone() * share / size.powi(2));
            }
        }
    }

    /// The factor of each output of the terms in the Lagrangian.
    fn weights(&self, model: &Model<T>, along: &Trajectory<T>, nodes: Range<usize>) -> Vec<T> {
        let is_end = nodes.start == self.end;
        let (n, outputs) = (model.layout.n, model.terms.shape.outputs(is_end));
        let is_full = model.curvature() == Curvature::Full;
        let mut all = zeros(nodes.len() * outputs);
        for (node, weights) in nodes.zip(all.chunks_mut(outputs)) {
            let stretch = if is_end { T::one() } else { self.stretch.of_terms(node).clone() };
            let against = if is_full { -stretch.clone() } else { T::zero() };
            add_scaled(weights, &against, &model.adjoint_at(node, along));
            weights[n] = self.cost_weight.clone() * &stretch;
            let Some(multipliers) = &along.multipliers else { continue };
            for (function, weight) in weights[n + 1..].iter_mut().enumerate() {
                let (owner, row) = model.constraints.row_of(node, function);
                weight.assign(&multipliers.at(owner)[row]);
                if owner != node {
                    *weight *= &stretch;
                }
            }
        }
        all
    }

    #[inline]
    fn of(&self, node: usize) -> (&Derivatives<T>, usize) {
        if node == self.end { (&self.at_end, 0) } else { (&self.along, node - self.slots.start) }
    }

    #[inline]
    pub fn jacobians(&self, slots: Range<usize>) -> &[Entries<T>] {
        &self.along.slopes[slots.start - self.slots.start..][..slots.len()]
    }

    /// That of the slope, or at the end that of the initial value.
    #[inline]
    pub fn jacobian(&self, node: usize) -> &Entries<T> {
        let (derivatives, i) = self.of(node);
        &derivatives.slopes[i]
    }

    /// That of the terms' cost.
    #[inline]
    pub fn gradient(&self, node: usize) -> &[T] {
        let (derivatives, i) = self.of(node);
        derivatives.cost(i)
    }

    #[inline]
    pub fn functions(&self, node: usize) -> &Entries<T> {
        let (derivatives, i) = self.of(node);
        &derivatives.functions[i]
    }

    #[inline]
    pub fn hessian(&self, node: usize) -> &Entries<T> {
        let (derivatives, i) = self.of(node);
        &derivatives.hessians[i]
    }

    pub fn has_finite_hessians(&self) -> bool {
        let hessians = self.along.hessians.iter().chain(&self.at_end.hessians);
        hessians.flat_map(Entries::iter).all(|(.., entry)| entry.is_finite())
    }

    /// The gradient of the Lagrangian at a node, without the model's linear and quadratic part.
    #[inline]
    pub fn force(&self, model: &Model<T>, along: &Trajectory<T>, node: usize, out: &mut [T]) {
        clear(out);
        if node < self.end || model.layout.q > 0 {
            let p = model.adjoint_at(node, along);
            model.terms.halo.add_product(
                self.jacobian(node),
                Transpose::Yes,
                [&p, &[], &[]],
                model.terms.shape.split(out),
            );
            scale(out, &-T::one());
        }
        if let Some((capacity, weight)) = self.weighted_capacity(model, along, node) {
            model.add_capacity_force(capacity, &weight, &mut out[..model.layout.n]);
        }
        add_scaled(out, &self.cost_weight, self.gradient(node));
        if let Some(multipliers) = &along.multipliers {
            self.add_row_forces(model, node, multipliers, out);
        }
    }

    /// The same with a plus before each of its terms, and with the adjoint raised by `least`.
    pub fn force_sizes(
        &self,
        model: &Model<T>,
        along: &Trajectory<T>,
        node: usize,
        least: &T,
        out: &mut [T],
    ) {
        for (out, slope) in out.iter_mut().zip(self.gradient(node)) {
            *out = slope.clone().abs();
        }
        let p = model.adjoint_at(node, along);
        let least =
            if node == self.end { least.clone() * &model.profile.mass_norm } else { least.clone() };
        for (i, j, entry) in self.jacobian(node).iter() {
            if let (Some(out), Some(p)) = (out.get_mut(j), p.get(i)) {
                out.add_product(&entry.clone().abs(), &(p.clone().abs() + &least));
            }
        }
        if let Some((capacity, _)) = self.weighted_capacity(model, along, node) {
            let per_time = model.time.weight(node).clone().recip();
            add_sizes(
                capacity.transposed(),
                &p.iter().map(|p| p.clone() * &per_time).collect::<Vec<T>>(),
                out,
            );
        }
        let Some(multipliers) = &along.multipliers else { return };
        for (out, multiplier) in
            out.iter_mut().zip(&multipliers.at(node)[..model.constraints.states])
        {
            *out += multiplier.clone().abs();
        }
        for (function, j, entry) in self.functions(node).iter() {
            let (owner, row) = model.constraints.row_of(node, function);
            out[j] += (entry.clone() * &multipliers.at(owner)[row]).abs();
        }
    }

    /// Those of the parameters with what may have cancelled in them, summed over all nodes.
    pub fn parameter_sizes(&self, model: &Model<T>, along: &Trajectory<T>, least: &T) -> Vec<T> {
        let shape = model.terms.shape;
        let mut sums = zeros(shape.parameters);
        let mut sizes = zeros(shape.variables());
        for node in model.layout.nodes().filter(|_| shape.parameters > 0) {
            self.force_sizes(model, along, node, least, &mut sizes);
            shape.add_sizes(self.hessian(node), along.variables(node), &mut sizes);
            add_scaled(&mut sums, model.time.weight(node), &sizes[shape.first_parameter()..]);
        }
        sums
    }

    /// `out ← out + Gᵀ λ`, for the Jacobian G of all rows by the variables of a node.
    #[inline]
    pub fn add_row_forces(
        &self,
        model: &Model<T>,
        node: usize,
        multipliers: &Series<T>,
        out: &mut [T],
    ) {
        let (on_states, on_others) = multipliers.at(node).split_at(model.constraints.states);
        add(out, on_states);
        if let Some(misfit) = model.exact_target().filter(|_| node == self.end) {
            misfit.add_transposed(&on_others[..misfit.dim()], &mut out[..model.layout.n]);
        }
        for (function, j, entry) in self.functions(node).iter() {
            let (owner, row) = model.constraints.row_of(node, function);
            out[j].add_product(entry, &multipliers.at(owner)[row]);
        }
    }

    /// `rows ← rows + G z`
    #[inline]
    pub fn add_row_changes(
        &self,
        model: &Model<T>,
        node: usize,
        z: [&[T]; 3],
        rows: &mut Series<T>,
    ) {
        model.add_linear_rows(node, z[0], rows);
        for (function, j, entry) in self.functions(node).iter() {
            if let Some(change) = model.terms.shape.pick(z, j) {
                model.add_to_row(node, function, entry.clone() * change, rows);
            }
        }
    }

    pub fn row_changes(&self, model: &Model<T>, step: &Trajectory<T>) -> Series<T> {
        let mut rows = model.constraints.zeros();
        model
            .layout
            .nodes()
            .for_each(|node| self.add_row_changes(model, node, step.variables(node), &mut rows));
        rows
    }

    /// For each row, what variables of these sizes can change it by, and no less than its values.
    pub fn row_sizes(&self, model: &Model<T>, variables: &[T], rows: &Series<T>) -> Series<T> {
        let constraints = &model.constraints;
        let mut sizes = constraints.for_each_row();
        let mut effects = zeros::<T>(model.terms.shape.functions.into_iter().sum());
        let mut of_functions = constraints.zeros();
        for node in model.layout.nodes() {
            clear(&mut effects);
            add_sizes(self.functions(node).iter(), variables, &mut effects);
            for (function, effect) in
                effects.iter().enumerate().filter(|(_, effect)| !effect.is_zero())
            {
                model.add_to_row(node, function, effect.clone(), &mut of_functions);
            }
        }
        // With all signs alike, an output that is a difference would seem to have no size.
        let mut signed = noise::<T>(model.layout.n, 3);
        signed.iter_mut().zip(variables).for_each(|(entry, size)| *entry *= size);
        model.add_linear_rows(self.end, &signed, &mut of_functions);
        for node in model.layout.nodes() {
            let pairs = of_functions.at(node).iter().zip(rows.at(node));
            for (size, (effect, value)) in
                sizes.at_mut(constraints.site(node)).iter_mut().zip(pairs)
            {
                *size = larger(effect.clone().abs().max(value.clone().abs()), size.clone());
            }
        }
        (0..2).for_each(|site| copy(&mut sizes.at_mut(site)[..constraints.states], variables));
        sizes
    }
}

impl<T: Real> Model<'_, T> {
    /// The multiplier of the slope at a slot. At the end it is that of the initial value, `(M + ∂S/∂y)ᵀ p₀`, if
    /// that can change.
    #[inline]
    pub fn adjoint_at<'a>(
        &self,
        node: usize,
        along: &'a Trajectory<T>,
    ) -> std::borrow::Cow<'a, [T]> {
        match node < self.layout.end() {
            true => along.adjoint.stages.at(node).into(),
            false if self.layout.q == 0 => Vec::new().into(),
            false => self.first_multiplier(along).into(),
        }
    }

    pub fn first_multiplier(&self, along: &Trajectory<T>) -> Vec<T> {
        let mut multiplier = self.apply(Map::M, along.adjoint.points.at(0)).into_vec();
        let capacities = self.capacities(0, [along.state.points.at(0), &[]]);
        for (storing, capacity) in self.storing.iter().zip(&capacities) {
            self.add_capacity_force(
                capacity,
                &storing.carried(&self.time, 0, &along.adjoint),
                &mut multiplier,
            );
        }
        multiplier
    }
}
