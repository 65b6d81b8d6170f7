//! The discrete nonlinear cost as a function of the control, with its exact derivatives.
//!
//! The equation is `M y' + A y = B u + source + f(t, y, u)`. The adjoint takes the Jacobians at the
//! converged stages, so its gradient is that of the discrete cost itself.

mod images;
mod simulate;

use rkopt_core::vector::{add, add_scaled, clear, copy, scale, subtract, zeros};
use rkopt_core::{Real, Result, Transpose, memory};

use super::minimise::Smooth;
use super::stages::{Inverse, Place, Stages, Wanted, add_coupling};
use super::{Dynamics, Entries};
use crate::bounds::newton::Hessian;
use crate::bounds::space::ControlSpace;
use crate::discrete::model::Model;
use crate::problem::observation::Misfit;
use crate::solve::precondition::Preconditioner;

/// A state or an adjoint at the grid points and at the stages.
#[derive(Clone)]
pub(crate) struct Path<T> {
    pub points: Vec<T>,
    pub stages: Vec<T>,
}

impl<T: Real> Path<T> {
    fn new(model: &Model<T>) -> Self {
        Self {
            points: zeros((model.layout.steps + 1) * model.layout.n),
            stages: zeros(model.time.slots() * model.layout.n),
        }
    }
}

/// The step that takes the exact stage Jacobians into account, with its workspace.
struct Tangent<'p, T: Real> {
    stages: Stages<'p, T>,
    jacobians: Vec<Entries<T>>,
    inverses: Vec<Inverse<T>>,
    work: [Vec<T>; 2],
}

pub(crate) struct Linearised<'m, 'p, T: Real> {
    model: &'m Model<'p, T>,
    space: &'m ControlSpace<'m, 'p, T>,
    dynamics: &'p dyn Dynamics<T>,
    pub preconditioner: Preconditioner<'p, T>,
    times: Vec<T>,
    tangent: Tangent<'p, T>,
    /// The last control whose cost was asked for, with its states.
    trial: (Vec<T>, Path<T>),
    /// The point of the linearisation.
    pub control: Vec<T>,
    pub state: Path<T>,
    pub adjoint: Path<T>,
    /// `∂ℓ/∂z` at each slot, and `∇φ`.
    gradients: Vec<T>,
    terminal_gradient: Vec<T>,
    /// The Hessians of `ℓ − pᵀ f` at each slot, then that of φ.
    hessians: Vec<Entries<T>>,
    /// Room for the changes of state and adjoint in a product with the Hessian.
    changes: [Path<T>; 2],
    loads: Vec<T>,
}

impl<'m, 'p, T: Real> Linearised<'m, 'p, T> {
    pub fn new(
        model: &'m Model<'p, T>,
        space: &'m ControlSpace<'m, 'p, T>,
        dynamics: &'p dyn Dynamics<T>,
    ) -> Result<Self> {
        let (layout, slots, (n, m)) = (model.layout, model.time.slots(), dynamics.dims());
        let couplings = model.operator.matrices().map_or(n, |pair| pair.mass_matrix().nnz());
        let per_slot = 12 * n + 12 * layout.m + 3 * couplings + 24;
        memory::require(
            "the nonlinear solver",
            memory::scalars::<T>(slots.saturating_mul(per_slot)),
        )?;
        let tangent = Tangent {
            stages: Stages::new(model)?,
            jacobians: vec![Entries::new(); slots],
            inverses: (0..2 * layout.steps).map(|_| Inverse::Unknown).collect(),
            work: [zeros(n), zeros(n * layout.stages)],
        };
        let path = Path::new(model);
        Ok(Self {
            model,
            space,
            dynamics,
            preconditioner: Preconditioner::None,
            times: model.time.stage_times(),
            tangent,
            trial: (zeros(layout.controls()), path.clone()),
            control: zeros(layout.controls()),
            state: path.clone(),
            adjoint: path.clone(),
            gradients: zeros(slots * (n + m)),
            terminal_gradient: zeros(n),
            hessians: vec![Entries::new(); slots + 1],
            changes: [path.clone(), path],
            loads: zeros(slots * (n + m)),
        })
    }

    /// The states of the last control whose cost was asked for.
    pub fn trial_states(&self) -> &[T] {
        &self.trial.1.points
    }

    /// The adjoint sweep, and the part of the gradient that it gives. At second order it is the
    /// change of both, driven by the change of the state and by the Hessians' `loads`.
    fn pull_back(
        &mut self,
        second_order: bool,
        last_load: &[T],
        out: &mut [T],
        accuracy: &T,
    ) -> Result<()> {
        let (model, layout, (n, own)) = (self.model, self.model.layout, self.dynamics.dims());
        let [change, adjoint_change] = &mut self.changes;
        let (state, adjoint, loads) = match second_order {
            true => (&*change, adjoint_change, &self.loads),
            false => (&self.state, &mut self.adjoint, &self.gradients),
        };
        let mut pull = Vec::new();
        let mut misfit_load =
            |misfit: &Option<Misfit<T>>, y: &[T], slot: usize, out: &mut [T]| match misfit {
                Some(misfit) => {
                    pull.resize_with(misfit.dim(), T::zero);
                    misfit.pull(y, (!second_order).then_some(slot), &mut pull);
                    misfit.load(&pull, out);
                }
                None => clear(out),
            };
        let last = &mut adjoint.points[layout.steps * n..];
        misfit_load(&model.terminal, &state.points[layout.steps * n..], 0, last);
        subtract(last, last_load);
        self.tangent.stages.solve_mass(last)?;
        self.tangent.sweep(model, Transpose::Yes, adjoint, accuracy, |slot, forcing| {
            misfit_load(&model.tracking, &state.stages[slot * n..][..n], slot, forcing);
            subtract(forcing, &loads[slot * (n + own)..][..n]);
        })?;

        // out ← R⁻¹ (∂ℓ/∂u − (B + ∂f/∂u)ᵀ p)
        let mut force = zeros(n + own);
        for (slot, (out, p)) in out.chunks_mut(layout.m).zip(adjoint.stages.chunks(n)).enumerate() {
            model.actuator.riesz(p, out)?;
            if own > 0 {
                clear(&mut force);
                self.tangent.jacobians[slot].add_transposed_product(p, &mut force);
                subtract(&mut force[n..], &loads[slot * (n + own) + n..]);
                self.space.riesz(&mut force[n..])?;
                add(out, &force[n..]);
            }
        }
        scale(out, &-T::one());
        Ok(())
    }
}

impl<T: Real> Tangent<'_, T> {
    /// Fills `path` from its first point, or from its last for the adjoint.
    fn sweep(
        &mut self,
        model: &Model<T>,
        side: Transpose,
        path: &mut Path<T>,
        accuracy: &T,
        mut force: impl FnMut(usize, &mut [T]),
    ) -> Result<()> {
        let (n, s, steps) = (model.layout.n, model.layout.stages, model.layout.steps);
        let [y, free] = &mut self.work;
        for step in (0..steps).map(|k| if side == Transpose::No { k } else { steps - 1 - k }) {
            let (place, jacobians) = (Place { step, side }, &self.jacobians[step * s..][..s]);
            let (from, to) =
                if side == Transpose::No { (step, step + 1) } else { (step + 1, step) };
            let stages = &mut path.stages[step * s * n..][..s * n];
            (step * s..).zip(stages.chunks_mut(n)).for_each(|(slot, forcing)| force(slot, forcing));

            copy(free, stages);
            copy(y, &path.points[from * n..]);
            self.stages.propagate(model, place, y, free, Wanted::Stages)?;
            self.stages.correct(
                model,
                place,
                jacobians,
                &mut self.inverses[place.index()],
                free,
                accuracy,
            )?;
            add_coupling(jacobians, side, free, stages);
            copy(y, &path.points[from * n..]);
            self.stages.propagate(model, place, y, stages, Wanted::End)?;
            // The corrected stages are the more accurate: a stiff G magnifies their error in these.
            copy(stages, free);
            copy(&mut path.points[to * n..], y);
        }
        Ok(())
    }
}

impl<T: Real> Smooth<T> for Linearised<'_, '_, T> {
    fn cost(&mut self, control: &[T]) -> Result<T> {
        copy(&mut self.trial.0, control);
        self.simulate()
    }

    fn linearise(&mut self, gradient: &mut [T]) -> Result<()> {
        let (layout, dynamics, (n, own)) = (self.model.layout, self.dynamics, self.dynamics.dims());
        copy(&mut self.control, &self.trial.0);
        std::mem::swap(&mut self.state, &mut self.trial.1);
        self.tangent.inverses.fill_with(Inverse::default);
        clear(&mut self.gradients);
        clear(&mut self.terminal_gradient);
        for (slot, (t, y)) in self.times.iter().zip(self.state.stages.chunks(n)).enumerate() {
            let u = &self.control[slot * layout.m..][..own];
            self.tangent.jacobians[slot]
                .refill("Jacobian", (n, n + own), |out| dynamics.jacobian(t, y, u, out))?;
            dynamics.running_gradient(t, y, u, &mut self.gradients[slot * (n + own)..][..n + own]);
        }
        let (last, mut last_gradient) = (&self.state.points[layout.steps * n..], zeros(n));
        self.hessians[self.times.len()].refill("terminal Hessian", (n, n), |out| {
            dynamics.terminal_derivatives(last, &mut last_gradient, out)
        })?;

        self.pull_back(false, &last_gradient, gradient, &T::epsilon())?;
        add_scaled(gradient, &self.model.nu, &self.control);
        self.terminal_gradient = last_gradient;
        for (slot, ((t, y), p)) in self
            .times
            .iter()
            .zip(self.state.stages.chunks(n))
            .zip(self.adjoint.stages.chunks(n))
            .enumerate()
        {
            let u = &self.control[slot * layout.m..][..own];
            self.hessians[slot]
                .refill("Hessian", (n + own, n + own), |out| dynamics.hessian(t, y, u, p, out))?;
        }
        Ok(())
    }

    fn convexity(&self) -> T {
        super::minimise::convexity(self.model, self.space, &self.hessians[..self.times.len()])
    }

    fn as_hessian(&mut self) -> &mut dyn Hessian<T> {
        self
    }
}

impl<T: Real> Hessian<T> for Linearised<'_, '_, T> {
    fn product(&mut self, v: &[T], out: &mut [T], accuracy: &T) -> Result<()> {
        let (model, layout, (n, own)) = (self.model, self.model.layout, self.dynamics.dims());
        // `loads` first gathers ∂f/∂u · v, with z = (0, v).
        let mut z = zeros(n + own);
        clear(&mut self.loads);
        for (slot, load) in self.loads.chunks_mut(n + own).enumerate().filter(|_| own > 0) {
            copy(&mut z[n..], &v[slot * layout.m..]);
            self.tangent.jacobians[slot].add_product(&z, load);
        }
        self.tangent.sweep(
            model,
            Transpose::No,
            &mut self.changes[0],
            accuracy,
            |slot, forcing| {
                model.actuator.input(&v[slot * layout.m..][..layout.m], forcing);
                add(forcing, &self.loads[slot * (n + own)..]);
            },
        )?;

        clear(&mut self.loads);
        for (slot, (load, y)) in
            self.loads.chunks_mut(n + own).zip(self.changes[0].stages.chunks(n)).enumerate()
        {
            copy(&mut z, y);
            copy(&mut z[n..], &v[slot * layout.m..]);
            self.hessians[slot].add_product(&z, load);
        }
        let mut last_load = zeros(n);
        self.hessians[self.times.len()]
            .add_product(&self.changes[0].points[layout.steps * n..], &mut last_load);
        self.pull_back(true, &last_load, out, accuracy)?;
        add_scaled(out, &model.nu, v);
        Ok(())
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        self.preconditioner.apply(self.model, residual, out)
    }
}
