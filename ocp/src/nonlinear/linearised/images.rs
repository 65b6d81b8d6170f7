//! The nonlinear terms of the optimality system, for the residual check.

use rkopt_core::Real;
use rkopt_core::vector::subtract;
use smallvec::smallvec;

use super::super::Entries;
use super::Linearised;
use crate::discrete::blocks::BlockVector;
use crate::discrete::equations::{Load, Map};
use crate::discrete::residual::Images;

impl<T: Real> Linearised<'_, '_, T> {
    /// `z = (y, u)` at a slot.
    fn point(&self, slot: usize) -> BlockVector<T> {
        let (n, own) = self.dynamics.dims();
        let u = &self.control[slot * self.model.layout.m..][..own];
        self.state.stages[slot * n..][..n].iter().chain(u).cloned().collect()
    }

    /// The rows of a vector in z that a load belongs to.
    fn rows<'z>(&self, load: Load, all: &'z [T]) -> &'z [T] {
        let (states, controls) = all.split_at(self.model.layout.n);
        if matches!(load, Load::ControlForce(_)) { controls } else { states }
    }
}

impl<T: Real> Images<T> for Linearised<'_, '_, T> {
    fn apply(&self, map: Map, x: &[T]) -> BlockVector<T> {
        self.model.apply(map, x)
    }

    fn load(&self, load: Load) -> BlockVector<T> {
        let (n, own) = self.dynamics.dims();
        match load {
            Load::Slope(slot) => {
                let (z, mut out) = (self.point(slot), smallvec![T::zero(); n]);
                self.dynamics.slope(&self.times[slot], &z[..n], &z[n..], &mut out);
                out
            }
            Load::StateForce(slot) | Load::ControlForce(slot) => {
                let mut pulled: BlockVector<T> = smallvec![T::zero(); n + own];
                self.tangent.jacobians[slot]
                    .add_transposed_product(&self.adjoint.stages[slot * n..][..n], &mut pulled);
                let gradient = &self.gradients[slot * (n + own)..][..n + own];
                let mut force = BlockVector::from(self.rows(load, gradient));
                subtract(&mut force, self.rows(load, &pulled));
                force
            }
            Load::TerminalForce => self.terminal_gradient.as_slice().into(),
            _ => self.model.load(load),
        }
    }

    /// What the derivatives make of the arguments, all with positive signs.
    fn cancelled(&self, load: Load) -> T {
        let (n, own) = self.dynamics.dims();
        let mut sizes: BlockVector<T> = smallvec![T::zero(); n + own];
        let mut gather = |derivative: &Entries<T>, x: &[T], transposed: bool| {
            for (i, j, entry) in derivative.iter() {
                let (i, j) = if transposed { (j, i) } else { (i, j) };
                sizes[i] += (entry.clone() * &x[j]).abs();
            }
        };
        match load {
            Load::Slope(slot) => gather(&self.tangent.jacobians[slot], &self.point(slot), false),
            Load::StateForce(slot) | Load::ControlForce(slot) => {
                gather(&self.hessians[slot], &self.point(slot), false);
                gather(&self.tangent.jacobians[slot], &self.adjoint.stages[slot * n..], true);
            }
            Load::TerminalForce => gather(
                &self.hessians[self.times.len()],
                &self.state.points[self.model.layout.steps * n..],
                false,
            ),
            _ => return T::zero(),
        }
        self.norm(self.rows(load, &sizes))
    }

    fn norm(&self, image: &[T]) -> T {
        self.model.norm(image)
    }
}
