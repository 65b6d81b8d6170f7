//! Free durations. Each multiplies the rates of its phase by the stretch σ, and moves the times at which the data are taken.

use rkopt_core::Real;
use rkopt_core::vector::{add, add_scaled, difference, scale, zeros};

use super::{Evaluation, Expansion, Images, Map, Model, Trajectory};
use crate::problem::{Misfit, add_product};
use crate::{Dynamics, Entries, Signal};

impl<T: Real> Expansion<T> {
    /// The product rule for `σ · rate`. The Hessians have their σ already, through their weights.
    pub(super) fn add_stretch(
        &mut self,
        model: &Model<T>,
        along: &Trajectory<T>,
        values: &Evaluation<T>,
        weights: Option<&[T]>,
    ) {
        let Model { terms, layout, constraints, .. } = model;
        let (n, outputs) = (layout.n, terms.shape.outputs(false));
        let rates = rates(model, along, values);
        let mut gradient = zeros(terms.shape.variables());
        for slot in 0..layout.slots() {
            let Some((parameter, length)) = terms.clock.stretcher(slot) else { continue };
            let end = terms.shape.first_parameter() + parameter;
            let stretch = self.stretch.of_terms(slot).clone();
            let per_duration = length.clone().recip();
            let per_span = per_duration.clone() / &stretch;
            if let Some(weights) = weights {
                self.rate_gradient(
                    model,
                    along,
                    slot,
                    &weights[slot * outputs..][..outputs],
                    &mut gradient,
                );
                for (j, slope) in gradient.iter().enumerate() {
                    self.along.hessians[slot].add_both(j, end, slope.clone() * &per_span);
                }
            }
            self.along.slopes[slot].scale_since(0, &stretch);
            scale(self.along.cost_mut(slot), &stretch);
            for (function, _, entry) in self.along.functions[slot].since(0) {
                if *function as usize >= constraints.paths {
                    *entry *= &stretch;
                }
            }
            for output in (0..=n).chain(n + 1 + constraints.paths..outputs) {
                self.along.add(
                    slot,
                    output,
                    end,
                    rates[slot * outputs + output].clone() * &per_duration,
                );
            }
        }
    }

    /// The gradient of the weighted sum of all rates at a slot, before they are stretched.
    fn rate_gradient(
        &self,
        model: &Model<T>,
        along: &Trajectory<T>,
        slot: usize,
        weights: &[T],
        out: &mut [T],
    ) {
        let n = model.layout.n;
        rkopt_core::vector::clear(out);
        add_scaled(out, &weights[n], self.gradient(slot));
        add_product(self.jacobian(slot).transposed(), weights, out);
        let integrands =
            self.functions(slot).transposed().filter(|entry| entry.1 >= model.constraints.paths);
        add_product(integrands, &weights[n + 1..], out);
        model.add_cost_gradient(slot, along.variables(slot), &weights[n], out);
        model.add_decay(Map::ATransposed, &-T::one(), &weights[..n], out);
        if model.actuator.acts {
            add(&mut out[n..], &model.apply(Map::BTransposed, &weights[..n]));
        }
    }
}

/// The outputs of the terms at all slots, with the linear part of the slope and the quadratic cost.
fn rates<T: Real>(model: &Model<T>, along: &Trajectory<T>, values: &Evaluation<T>) -> Vec<T> {
    let n = model.layout.n;
    let mut rates = values.outputs.clone();
    for slot in rates.indices() {
        let [y, u, _] = along.variables(slot);
        let own = rates.at_mut(slot);
        model.actuator.add_input(u, &mut own[..n]);
        model.add_decay(Map::A, &-T::one(), y, own);
        model.source.iter().for_each(|source| add(own, source.at(slot)));
        own[n] += model.running_cost(slot, y, u) / &model.time.weights[slot];
    }
    rates.into_vec()
}

/// What a source and a tracking target have gained since the start. The linear part of the model
/// holds their first values, since it cannot follow a time that moves.
pub(super) struct MovingData<'p, T: Real> {
    pub states: usize,
    pub source: Option<(&'p Signal<'p, T>, Vec<T>)>,
    pub target: Option<(&'p Signal<'p, T>, Misfit<'p, T>)>,
}

impl<T: Real> Dynamics<T> for MovingData<'_, T> {
    fn dims(&self) -> (usize, usize) {
        (self.states, 0)
    }

    fn slope(&self, t: &T, _: &[T], _: &[T], out: &mut [T]) {
        self.source.iter().for_each(|(source, first)| add(out, &difference(&source.at(t), first)));
    }

    fn running_cost(&self, t: &T, y: &[T], _: &[T]) -> T {
        let Some((target, misfit)) = &self.target else { return T::zero() };
        let gain = difference(&target.at(t), misfit.target.at(0));
        let mut mean = zeros(misfit.dim());
        misfit.shortfall(y, Some(0), &mut mean);
        add_scaled(&mut mean, &(misfit.weight.clone() / T::int(2)), &gain);
        misfit.dot(&mean, &gain)
    }

    fn running_gradient(&self, t: &T, _: &[T], _: &[T], out: &mut [T]) {
        if let Some((target, misfit)) = &self.target {
            misfit.load(&difference(misfit.target.at(0), &target.at(t)), out);
            scale(out, &misfit.weight);
        }
    }

    fn jacobian(&self, _: &T, _: &[T], _: &[T], _: &mut Entries<T>) {}

    fn hessian(&self, _: &T, _: &[T], _: &[T], _: &[T], _: &mut Entries<T>) {}
}
