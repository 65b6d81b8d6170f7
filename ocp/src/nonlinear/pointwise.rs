//! The control at the grid points, where it minimises the Hamiltonian for the state and adjoint there.

use rkopt_core::vector::{add_scaled, clear, copy, dot, subtract, zeros};
use rkopt_core::{Real, Result};

use super::minimise::{Smooth, convexity};
use super::{Dynamics, Entries};
use crate::bounds::newton::Hessian;
use crate::bounds::space::ControlSpace;
use crate::discrete::model::Model;

/// `Σₖ ℓ + ν/2 |u|²_R − pₖᵀ (f + B u)` at the grid points, as a function of all `uₖ`.
pub(crate) struct Hamiltonian<'a, 'm, 'p, T: Real> {
    model: &'m Model<'p, T>,
    space: &'a ControlSpace<'m, 'p, T>,
    dynamics: &'p dyn Dynamics<T>,
    states: &'a [T],
    adjoints: &'a [T],
    /// `R⁻¹ Bᵀ p`
    pulls: Vec<T>,
    control: Vec<T>,
    hessians: Vec<Entries<T>>,
}

impl<'a, 'm, 'p, T: Real> Hamiltonian<'a, 'm, 'p, T> {
    pub fn new(
        model: &'m Model<'p, T>,
        space: &'a ControlSpace<'m, 'p, T>,
        dynamics: &'p dyn Dynamics<T>,
        states: &'a [T],
        adjoints: &'a [T],
    ) -> Result<Self> {
        let (layout, mut pulls) = (model.layout, zeros(space.len()));
        adjoints
            .chunks(layout.n)
            .zip(pulls.chunks_mut(layout.m))
            .try_for_each(|(p, out)| model.actuator.riesz(p, out))?;
        Ok(Self {
            model,
            space,
            dynamics,
            states,
            adjoints,
            control: pulls.clone(),
            pulls,
            hessians: vec![Entries::new(); layout.steps + 1],
        })
    }

    /// The time, state and adjoint of a grid point.
    fn at(&self, k: usize) -> (&'m T, &'a [T], &'a [T]) {
        let n = self.model.layout.n;
        (
            &self.model.time.grid.points()[k],
            &self.states[k * n..][..n],
            &self.adjoints[k * n..][..n],
        )
    }
}

impl<T: Real> Smooth<T> for Hamiltonian<'_, '_, '_, T> {
    fn cost(&mut self, control: &[T]) -> Result<T> {
        copy(&mut self.control, control);
        let mut slope = zeros(self.model.layout.n);
        let mut sum = self.space.dot(control, control) * &self.model.nu / T::int(2)
            - self.space.dot(control, &self.pulls);
        for (k, u) in control.chunks(self.model.layout.m).enumerate() {
            let (t, y, p) = self.at(k);
            clear(&mut slope);
            self.dynamics.slope(t, y, u, &mut slope);
            sum += self.dynamics.running_cost(t, y, u) - dot(p, &slope);
        }
        Ok(sum)
    }

    fn linearise(&mut self, gradient: &mut [T]) -> Result<()> {
        let ((n, m), dynamics) = (self.dynamics.dims(), self.dynamics);
        let (mut jacobian, mut own, mut pulled) = (Entries::new(), zeros(n + m), zeros(n + m));
        for (k, (out, u)) in gradient.chunks_mut(m).zip(self.control.chunks(m)).enumerate() {
            let (t, y, p) = self.at(k);
            jacobian.refill("Jacobian", (n, n + m), |out| dynamics.jacobian(t, y, u, out))?;
            self.hessians[k]
                .refill("Hessian", (n + m, n + m), |out| dynamics.hessian(t, y, u, p, out))?;
            [&mut own, &mut pulled].into_iter().for_each(|x| clear(x));
            dynamics.running_gradient(t, y, u, &mut own);
            jacobian.add_transposed_product(p, &mut pulled);
            copy(out, &own[n..]);
            subtract(out, &pulled[n..]);
            self.space.riesz(out)?;
        }
        add_scaled(gradient, &self.model.nu, &self.control);
        subtract(gradient, &self.pulls);
        Ok(())
    }

    fn convexity(&self) -> T {
        convexity(self.model, self.space, &self.hessians)
    }

    fn as_hessian(&mut self) -> &mut dyn Hessian<T> {
        self
    }
}

impl<T: Real> Hessian<T> for Hamiltonian<'_, '_, '_, T> {
    fn product(&mut self, v: &[T], out: &mut [T], _: &T) -> Result<()> {
        let (n, m) = self.dynamics.dims();
        let (mut z, mut image) = (zeros(n + m), zeros(n + m));
        for ((out, v), hessian) in out.chunks_mut(m).zip(v.chunks(m)).zip(&self.hessians) {
            copy(&mut z[n..], v);
            clear(&mut image);
            hessian.add_product(&z, &mut image);
            copy(out, &image[n..]);
            self.space.riesz(out)?;
        }
        add_scaled(out, &self.model.nu, v);
        Ok(())
    }
}
