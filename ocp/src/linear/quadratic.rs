//! The linear-quadratic problem: the model's own, or the one of a step of either outer method.

use rkopt_core::vector::{
    add_scaled, clear, copy, dot, pieces, pieces_mut, scale, subtract, zeros,
};
use rkopt_core::{Real, Result, Transpose};
use smallvec::smallvec;

use super::Defects;
use crate::discrete::{
    BlockVector, Expansion, Expansions, Images, Layout, Map, Model, Near, Order, Series, Trajectory,
};
use crate::problem::Stretch;
use crate::{Bound, Entries};

/// How a gradient with respect to the control of one slot is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// `ν u − R⁻¹ Bᵀ p`, to be paired in the norm of R. It needs no solve with a mass matrix.
    Riesz,
    /// `ν R u − Bᵀ p`, to which each entry can add terms of its own.
    Nodal,
}

/// The matrices of the problem. Its right-hand side is the [`Data`].
#[derive(Clone)]
pub(crate) struct Quadratic<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub form: Form,
    /// The weight of R in the Hessian: the model's ν, or more to damp a step.
    pub nu: T,
    /// Adds its Jacobians to the state equation, and its Hessians to the cost.
    pub expansion: Option<Expansions<'a, T>>,
    /// Those of the expansion, which the model's linear part has yet to get.
    pub stretch: Stretch<T>,
    pub cost_weight: T,
    /// A diagonal that adds to the Hessian in the decisions.
    pub diagonal: Option<&'a Series<T>>,
    /// D of the term `Gᵀ D G`, which the rows of the constraints add to the Hessian.
    pub stiffness: Option<&'a Series<T>>,
    /// The decisions that stay zero.
    pub active: Option<&'a Series<Option<Bound>>>,
    /// A rough curvature of the cost in each parameter, which need have no price of its own.
    pub parameter_curvatures: &'a [T],
    /// The relative accuracy that suffices for a step in time.
    pub accuracy: T,
    /// Whether it differs so little from the last problem that the same preconditioner serves.
    pub resembles_last: bool,
    /// Whether that holds at least of its terms.
    pub has_like_terms: bool,
}

/// The right-hand side of a pair of sweeps.
pub(crate) enum Data<'a, T> {
    /// None, which makes the sweeps a product with the Hessian.
    Zero,
    /// The model's initial value, source and targets.
    Model,
    Defects(&'a Defects<T>),
}

impl<T> Clone for Data<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Data<'_, T> {}

impl<'a, 'p, T: Real> Quadratic<'a, 'p, T> {
    /// The linear-quadratic part of a model.
    pub fn of(model: &'a Model<'p, T>, form: Form) -> Self {
        Self {
            model,
            form,
            nu: model.nu.clone(),
            expansion: None,
            stretch: model.terms.clock.unstretched(),
            cost_weight: T::one(),
            diagonal: None,
            stiffness: None,
            active: None,
            parameter_curvatures: &[],
            accuracy: T::epsilon(),
            resembles_last: false,
            has_like_terms: false,
        }
    }

    /// The same with the terms of an expansion, if there is one.
    pub fn with_expansion(self, expansion: Option<&'a Expansion<T>>) -> Self {
        let Some(expansion @ Expansion { stretch, cost_weight, .. }) = expansion else {
            return self;
        };
        Self {
            expansion: Some(Expansions::Stored(expansion)),
            nu: self.nu * cost_weight,
            stretch: stretch.clone(),
            cost_weight: cost_weight.clone(),
            ..self
        }
    }

    /// Whether all steps of one size have the same matrices.
    pub fn has_constant_steps(&self) -> bool {
        let varies = self.stiffness.is_some() && self.model.constraints.width() > 0;
        !(self.model.terms.act_along_path()
            || varies
            || self.diagonal.is_some()
            || self.active.is_some())
    }

    /// A few numbers that tell the matrices from those of the same model's other problems, if they can.
    pub fn signature(&self) -> Option<Vec<T>> {
        let at_end = self.stiffness.map_or(&[][..], Series::tail);
        let signature = || [&[self.nu.clone(), self.cost_weight.clone()], at_end].concat();
        (self.has_constant_steps() && self.model.terms.is_empty()).then(signature)
    }

    /// The factor on the quadratic cost of a node.
    pub fn cost_factor(&self, node: usize) -> T {
        self.stretch_at(node) * &self.cost_weight
    }

    /// That of the model's linear part at a slot, and 1 at the end.
    fn stretch_at(&self, node: usize) -> T {
        if node < self.model.layout.end() { self.stretch.linear(node).clone() } else { T::one() }
    }

    /// The expansion that has a node.
    #[inline]
    pub fn expansion_at(&self, node: usize, order: Order) -> Option<Near<'a, T>> {
        let Layout { stages, steps, .. } = self.model.layout;
        Some(self.expansion?.near((node / stages).min(steps - 1), order))
    }

    /// What `make` makes of each `∂S/∂y` of step k.
    pub fn capacities<V>(&self, k: usize, make: impl Fn(&Entries<T>) -> V) -> Vec<V> {
        let slots = self.model.layout.slots_of(k);
        let expansion =
            self.model.storing.as_ref().and_then(|_| self.expansion_at(slots.start, Order::First));
        expansion.map_or(Vec::new(), |own| own.capacities(slots).iter().map(make).collect())
    }

    /// The expansion that has a slot, if its Jacobians have columns for the control.
    #[inline]
    pub fn expansion_in_control(&self, slot: usize) -> Option<Near<'a, T>> {
        self.model.terms.has_controls.then(|| self.expansion_at(slot, Order::First))?
    }

    /// `out ← out + ∂f/∂u u + ∂f/∂q q` at a slot. At the end it is the change of the initial value.
    pub fn add_nonlinear_input(&self, node: usize, u: &[T], q: &[T], out: &mut [T]) {
        let has_input =
            !q.is_empty() || self.model.terms.has_controls && node < self.model.layout.end();
        if let Some(expansion) = has_input.then(|| self.expansion_at(node, Order::First)).flatten()
        {
            let halo = self.model.terms.halo;
            halo.add_product(
                expansion.jacobian(node),
                Transpose::No,
                [&[], u, q],
                [out, &mut [], &mut []],
            );
        }
    }

    /// The transpose of that.
    pub fn add_nonlinear_force(&self, node: usize, p: &[T], of_u: &mut [T], of_q: &mut [T]) {
        let has_input = !of_q.is_empty() || self.model.terms.has_controls;
        if let Some(expansion) = has_input.then(|| self.expansion_at(node, Order::First)).flatten()
        {
            let halo = self.model.terms.halo;
            halo.add_product(
                expansion.jacobian(node),
                Transpose::Yes,
                [p, &[], &[]],
                [&mut [], of_u, of_q],
            );
        }
    }

    /// `out ← (B + ∂f/∂u) u + ∂f/∂q q`, for some slots of a step, from `first` on.
    pub fn input(&self, first: usize, u: &[T], q: &[T], out: &mut [T]) {
        let count = out.len() / self.model.layout.n;
        self.model.actuator.input(u, out);
        self.stretch_step(first, out);
        for (slot, (u, out)) in (first..).zip(pieces(u, count).zip(pieces_mut(out, count))) {
            self.add_nonlinear_input(slot, u, q, out);
        }
    }

    /// Multiplies values of the model's linear part by the stretch of a slot's step.
    pub fn stretch_step(&self, slot: usize, values: &mut [T]) {
        let stretch = self.stretch.linear(slot);
        if !stretch.is_one() {
            scale(values, stretch);
        }
    }

    /// `out ← ν R u − Bᵀ p` for some slots of a step, in the problem's form.
    pub fn linear_gradient(&self, first: usize, u: &[T], p: &[T], out: &mut [T]) -> Result<()> {
        let actuator = &self.model.actuator;
        match self.form {
            Form::Riesz => {
                actuator.riesz(p, out)?;
                scale(out, &-T::one());
                add_scaled(out, &self.nu, u);
            }
            Form::Nodal if !actuator.acts && self.nu.is_zero() => clear(out),
            Form::Nodal => actuator.gradient(&self.nu, u, p, out)?,
        }
        self.stretch_step(first, out);
        Ok(())
    }

    /// The same with `∂f/∂u` and the diagonal, for the slots from `first` on.
    pub fn gradient(&self, first: usize, u: &[T], p: &[T], out: &mut [T]) -> Result<()> {
        self.linear_gradient(first, u, p, out)?;
        let Layout { n, m, .. } = self.model.layout;
        if self.model.terms.has_controls && self.model.actuator.total_dim > 0 {
            let count = p.len() / n;
            let mut forces: BlockVector<T> = smallvec![T::zero(); out.len()];
            for (slot, (p, force)) in
                (first..).zip(pieces(p, count).zip(pieces_mut(&mut forces, count)))
            {
                self.add_nonlinear_force(slot, p, force, &mut []);
            }
            subtract(out, &forces);
        }
        self.add_diagonal(first * m, u, out);
        Ok(())
    }

    /// Adds the diagonal's product with the decisions from the `first` on.
    pub fn add_diagonal(&self, first: usize, decisions: &[T], out: &mut [T]) {
        let Some(diagonal) = self.diagonal else { return };
        for ((out, decision), entry) in out.iter_mut().zip(decisions).zip(&diagonal[first..]) {
            out.add_product(entry, decision);
        }
    }

    /// The gradient of the whole cost at a node of an iterate, by all states, controls and parameters.
    pub fn cost_gradient(&self, iterate: &Trajectory<T>, node: usize, out: &mut [T]) {
        clear(out);
        if let Some(expansion) = self.expansion_at(node, Order::First) {
            copy(out, expansion.gradient(node));
        }
        self.model.add_cost_gradient(node, iterate.variables(node), &self.stretch_at(node), out);
    }

    /// The derivative of the cost along a step from an iterate.
    pub fn cost_slope(&self, iterate: &Trajectory<T>, step: &Trajectory<T>) -> T {
        let Layout { n, m, q, .. } = self.model.layout;
        let mut gradient = zeros(n + m + q);
        let mut slope = T::zero();
        for node in self.model.layout.nodes() {
            self.cost_gradient(iterate, node, &mut gradient);
            let [dy, du, dq] = step.variables(node);
            let rate = dot(&gradient[..n], dy)
                + dot(&gradient[n..n + du.len()], du)
                + dot(&gradient[n + m..], dq);
            slope.add_product(&rate, self.model.time.weight(node));
        }
        self.model.parts.sum(slope)
    }

    pub fn is_active(&self, node: usize, entry: usize) -> bool {
        self.active.is_some_and(|active| active.at(node)[entry].is_some())
    }

    /// Clears the entries of a node's decisions that stay zero.
    pub fn mask(&self, node: usize, x: &mut [T]) {
        let Some(active) = self.active else { return };
        for (x, _) in x.iter_mut().zip(active.at(node)).filter(|(_, side)| side.is_some()) {
            x.set_zero();
        }
    }

    /// The negative of a gradient, among the decisions that may change.
    pub fn free_descent(&self, gradient: &Series<T>) -> Vec<T> {
        let mut descent = gradient.clone();
        self.model.layout.nodes().for_each(|node| self.mask(node, descent.at_mut(node)));
        self.model.hold(&mut descent);
        scale(&mut descent, &-T::one());
        descent.into_vec()
    }

    /// The change of the cost along decisions: `Σ τₖ |bᵢ| ⟨gradient, control⟩`, and that by the parameters.
    pub fn pairing(&self, gradient: &[T], decisions: &[T]) -> T {
        let model = self.model;
        let [(gradient, by_q), (control, q)] =
            [gradient, decisions].map(|all| all.split_at(model.layout.controls()));
        let steps = pieces(gradient, model.layout.steps).zip(pieces(control, model.layout.steps));
        let pairings = steps.flat_map(|(gradient, control)| self.own_pairings(gradient, control));
        let mut sum = dot(by_q, q);
        for (pairing, weight) in pairings.zip(&model.time.weights) {
            sum.add_product(&pairing, &weight.abs());
        }
        model.parts.sum(sum)
    }

    /// This part's share of `⟨gradient, control⟩`, at each slot of one step.
    pub fn own_pairings(&self, gradient: &[T], control: &[T]) -> BlockVector<T> {
        let stages = self.model.layout.stages;
        let dots = |control: &[T]| {
            let slots = pieces(gradient, stages).zip(pieces(control, stages));
            slots.map(|(gradient, control)| dot(gradient, control)).collect()
        };
        match self.form {
            Form::Riesz => dots(&self.model.apply_to_each(Map::R, stages, control)),
            Form::Nodal => dots(control),
        }
    }
}
