//! A [`Dynamics`] as a term. It has no derivative by t, so a free end time takes differences.

use std::rc::Rc;

use rkopt_core::vector::{add, add_scaled, clear, dot, scale, zeros};
use rkopt_core::{Real, Result};

use super::{Derivatives, Nodes, Shape, Term, Wanted};
use crate::problem::add_product;
use crate::{Dynamics, Entries};

pub(super) struct Given<'p, T>(pub Rc<dyn Dynamics<T> + 'p>);

impl<T: Real> Term<T> for Given<'_, T> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        let (n, m) = self.0.dims();
        if at.is_end {
            return outputs[n] += self.0.terminal_cost(at.states);
        }
        let mut own = zeros(n + 1);
        for (i, outputs) in outputs.chunks_mut(at.outputs()).enumerate() {
            self.evaluate(&at.time(i), at.state(i), &at.control(i)[..m], &mut own);
            add(outputs, &own);
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        if at.is_end {
            return self.add_terminal_derivatives(at, wanted, out);
        }
        let (n, m) = self.0.dims();
        let mut work = zeros(n + m);
        let width = n + m + self.ghosts();
        let mut result = Ok(());
        for i in 0..at.len() {
            let (t, y, u) = (&at.time(i), at.state(i), &at.control(i)[..m]);
            if wanted.first {
                let jacobian = |out: &mut Entries<T>| self.0.jacobian(t, y, u, out);
                result = result.and(self.fill(
                    "Jacobian",
                    (n, width),
                    at.shape,
                    &mut out.slopes[i],
                    jacobian,
                ));
                clear(&mut work);
                self.0.running_gradient(t, y, u, &mut work);
                add(out.cost_mut(i), &work);
            }
            let weights = wanted.weights.map(|weights| &weights[i * at.outputs()..][..=n]);
            if let Some(weights) = weights {
                let hessian =
                    |out: &mut Entries<T>| self.add_hessian(t, y, u, weights, &mut work[..n], out);
                result = result.and(self.fill(
                    "Hessian",
                    (width, width),
                    at.shape,
                    &mut out.hessians[i],
                    hessian,
                ));
            }
            self.add_time_derivatives(at, i, Wanted { weights, ..wanted }, out);
        }
        result
    }
}

impl<T: Real> Given<'_, T> {
    /// The slope, and then the cost.
    fn evaluate(&self, t: &T, y: &[T], u: &[T], out: &mut [T]) {
        clear(out);
        self.0.slope(t, y, u, &mut out[..y.len()]);
        out[y.len()] = self.0.running_cost(t, y, u);
    }

    fn ghosts(&self) -> usize {
        self.0.halo().map_or(0, |halo| halo.shape().0)
    }

    /// Checks the indices of a derivative, and moves its ghosts behind all of z.
    fn fill(
        &self,
        name: &str,
        size: (usize, usize),
        shape: Shape,
        out: &mut Entries<T>,
        fill: impl FnOnce(&mut Entries<T>),
    ) -> Result<()> {
        let (n, m) = self.0.dims();
        let first = out.len();
        out.fill(name, size, fill)?;
        if self.ghosts() > 0 {
            out.move_ghosts(first, n + m, shape.variables());
        }
        Ok(())
    }

    /// The model knows only the Hessian of `ℓ − pᵀ f`, in which the cost has the weight 1.
    fn add_hessian(
        &self,
        t: &T,
        y: &[T],
        u: &[T],
        weights: &[T],
        p: &mut [T],
        out: &mut Entries<T>,
    ) {
        let first = out.len();
        let cost = &weights[y.len()];
        clear(p);
        if cost.is_zero() {
            self.0.hessian(t, y, u, p, out);
            out.scale_since(first, &-T::one());
            add_scaled(p, &-T::one(), weights);
            return self.0.hessian(t, y, u, p, out);
        }
        add_scaled(p, &-cost.clone().recip(), weights);
        self.0.hessian(t, y, u, p, out);
        out.scale_since(first, cost);
    }

    fn add_terminal_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let (n, m) = self.0.dims();
        let width = if self.ghosts() > 0 { n + m + self.ghosts() } else { n };
        let mut gradient = zeros(n);
        let mut hessian = Entries::new();
        self.fill("terminal Hessian", (width, width), at.shape, &mut hessian, |out| {
            self.0.terminal_derivatives(at.states, &mut gradient, out);
        })?;
        if wanted.first {
            add(out.cost_mut(0), &gradient);
        }
        if let Some(weights) = wanted.weights {
            for (i, j, entry) in hessian.iter() {
                out.hessians[0].add(i, j, entry.clone() * &weights[n]);
            }
        }
        Ok(())
    }

    /// What a free end time changes through the time of node i, by central differences.
    fn add_time_derivatives(
        &self,
        at: Nodes<T>,
        i: usize,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) {
        if !at.clock.is_free() {
            return;
        }
        let (n, m) = self.0.dims();
        let (y, u) = (at.state(i), &at.control(i)[..m]);
        let reach = T::epsilon().cbrt() * at.clock.horizon(at.parameters);
        // The differences shrink towards the start, before which the model need not be defined.
        let fraction = at.clock.fraction(&at.times[i]);
        if fraction.is_zero() {
            return;
        }
        let paces: Vec<_> = at.paces(i).map(|(place, pace)| (place, pace / &fraction)).collect();
        let times = [-1, 0, 1].map(|side| T::int(side) * &reach * &fraction + at.time(i));
        let [behind, here, ahead] = times.each_ref().map(|t| {
            let mut values = zeros(n + 1);
            self.evaluate(t, y, u, &mut values);
            values
        });
        let per_span = (reach.clone() * T::int(2)).recip();
        if wanted.first {
            for (output, (ahead, behind)) in ahead.iter().zip(&behind).enumerate() {
                let slope = (ahead.clone() - behind) * &per_span;
                paces
                    .iter()
                    .for_each(|(place, pace)| out.add(i, output, *place, slope.clone() * pace));
            }
        }
        let Some(weights) = wanted.weights.filter(|_| ahead != behind) else { return };
        let [behind, here, ahead] = [behind, here, ahead].map(|values| dot(&values, weights));
        let bend = (ahead - &here + behind - here) / &reach / reach;
        for ((row, first), (column, second)) in
            paces.iter().flat_map(|own| paces.iter().map(move |other| (own, other)))
        {
            out.hessians[i].add(*row, *column, bend.clone() * first * second);
        }
        let [behind, ahead] = [&times[0], &times[2]].map(|t| {
            let mut gradient = zeros(n + m);
            self.0.running_gradient(t, y, u, &mut gradient);
            scale(&mut gradient, &weights[n]);
            let mut jacobian = Entries::new();
            self.0.jacobian(t, y, u, &mut jacobian);
            add_product(jacobian.transposed(), weights, &mut gradient);
            gradient
        });
        for (j, (ahead, behind)) in ahead.into_iter().zip(behind).enumerate() {
            let bend = (ahead - behind) * &per_span;
            paces
                .iter()
                .for_each(|(place, pace)| out.hessians[i].add_both(j, *place, bend.clone() * pace));
        }
    }
}
