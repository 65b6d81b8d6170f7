//! All that a problem on a mesh adds to its linear equation `M w' = L`, where `L = f − A w + B u`.
//!
//! The terms N are the coefficients that vary, the pointwise reactions and the actuators that move.
//! With a capacity that varies the equation is `M w' = ρ (L + N)`, so it gains `ρ (L + N) − L`.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::pointwise::{Expansion, Sink};
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add, copy, difference, max_norm, zeros};
use rkopt_core::{Error, Real, Result, sparse};
use rkopt_fem::{Assembled, Field};
use rkopt_ocp::{Dynamics, Entries};

use super::actuator::{Placed, Places};
use crate::memo::Memo;
use crate::reaction::Interpolated;

pub(super) struct MeshDynamics<T: Real> {
    pde: Assembled<T>,
    reactions: Option<Interpolated<T>>,
    /// Each with the index of its control and its species.
    moving_shapes: Vec<(usize, usize, Field<T>)>,
    /// The place of each node's value in `z = (w, u)`, unless it is given.
    variables: Vec<Option<usize>>,
    /// How many controls the terms depend on: all, or none.
    controls: usize,
    /// B, if ρ multiplies it.
    input: Option<CsMat<T>>,
    liftings: Memo<T, T>,
    loads: Memo<T, T>,
    moving_inputs: Memo<T, (usize, usize, T)>,
    obstacle: RefCell<Option<Error>>,
}

impl<T: Real> MeshDynamics<T> {
    /// `None` if the equation is linear with constant matrices.
    pub fn new(
        pde: &Assembled<T>,
        reactions: Option<Interpolated<T>>,
        actuator: &Placed<T>,
    ) -> Option<Self> {
        let shapes = if let Places::Shapes(shapes) = &actuator.places { &shapes[..] } else { &[] };
        let moving = shapes.iter().enumerate().filter(|(_, (_, shape))| !shape.is_steady());
        let moving_shapes: Vec<_> =
            moving.map(|(j, (species, shape))| (j, *species, shape.clone())).collect();
        if reactions.is_none() && moving_shapes.is_empty() && pde.varying().is_empty() {
            return None;
        }
        let mut variables = pde.unknowns().to_vec();
        for (j, &node) in (pde.operator().mass_matrix().rows()..).zip(actuator.prescribed_nodes()) {
            variables[node] = Some(j);
        }
        let input = actuator.source_input.clone().filter(|_| pde.varying().has_capacity());
        let has_controls =
            input.is_some() || !moving_shapes.is_empty() || !actuator.prescribed_nodes().is_empty();
        Some(Self {
            pde: pde.clone(),
            controls: actuator
                .source_input
                .as_ref()
                .filter(|_| has_controls)
                .map_or(0, CsMat::cols),
            reactions,
            moving_shapes,
            variables,
            input,
            liftings: Memo::default(),
            loads: Memo::default(),
            moving_inputs: Memo::default(),
            obstacle: RefCell::default(),
        })
    }

    fn states(&self) -> usize {
        self.pde.operator().mass_matrix().rows()
    }

    /// The state at all nodes.
    fn nodal(&self, t: &T, w: &[T], u: &[T]) -> Vec<T> {
        if w.len() == self.variables.len() {
            return w.to_vec();
        }
        let mut y = self.liftings.at(t, || self.pde.lifting(t)).to_vec();
        for (y, variable) in y.iter_mut().zip(&self.variables) {
            if let Some(j) = *variable {
                *y += w.get(j).unwrap_or_else(|| &u[j - w.len()]);
            }
        }
        y
    }

    /// The entries of B for the shapes that move, without those that are lost in rounding.
    fn moving_input(&self, t: &T) -> Rc<[(usize, usize, T)]> {
        self.moving_inputs.at(t, || {
            let mut entries = Vec::new();
            for (j, species, shape) in &self.moving_shapes {
                let load = self.pde.shape_load_at(shape, t).unwrap_or_default();
                let negligible = max_norm(&load) * T::epsilon().powi(2);
                let unknowns = &self.pde.unknowns()[species * load.len()..];
                let rows = unknowns
                    .iter()
                    .zip(load)
                    .filter_map(|(unknown, value)| Some(((*unknown)?, *j, value)));
                entries.extend(
                    rows.filter(|(.., value)| {
                        !value.is_finite() || value.clone().abs() > negligible
                    }),
                );
            }
            entries
        })
    }

    /// N
    fn terms(&self, t: &T, y: &[T], u: &[T]) -> Result<Vec<T>> {
        let mut nodal = zeros(y.len());
        self.pde.varying().add_values(t, y, &mut nodal)?;
        if let Some(reactions) = &self.reactions {
            reactions.add_values(t, y, &mut nodal);
        }
        let mut terms = self.pde.free_part(nodal);
        for (i, j, entry) in &*self.moving_input(t) {
            if !entry.is_finite() {
                let name = format!(
                    "the shape of actuator {} at t = {}",
                    j + 1,
                    rkopt_core::require::show(t)
                );
                return Err(Error::invalid(name, "no number somewhere", "finite"));
            }
            terms[*i].add_product(entry, &u[*j]);
        }
        Ok(terms)
    }

    /// `∂N/∂z`
    fn terms_jacobian(&self, t: &T, y: &[T], sink: Sink<T>) {
        for (i, j, entry) in &*self.moving_input(t) {
            sink(*i, self.states() + j, entry.clone());
        }
        let mut of_nodes = |row: usize, column: usize, entry| {
            if let (Some(i), Some(j)) = (self.pde.unknowns()[row], self.variables[column]) {
                sink(i, j, entry);
            }
        };
        self.pde.varying().jacobian(t, y, &mut of_nodes);
        if let Some(reactions) = &self.reactions {
            reactions.jacobian(t, y, &mut of_nodes);
        }
    }

    /// The second derivative of `pᵀ N`.
    fn terms_hessian(&self, t: &T, y: &[T], p: Vec<T>, sink: Sink<T>) {
        let p = self.pde.extended(p);
        let mut of_nodes = |row: usize, column: usize, entry| {
            if let (Some(i), Some(j)) = (self.variables[row], self.variables[column]) {
                sink(i, j, entry);
            }
        };
        self.pde.varying().hessian(t, y, &p, &mut of_nodes);
        if let Some(reactions) = &self.reactions {
            reactions.hessian(t, y, &p, &mut of_nodes);
        }
    }

    /// L, as far as ρ multiplies it. Its load may take all ranks, so it comes before what can fail on one.
    fn linear(&self, t: &T, w: &[T], u: &[T]) -> Vec<T> {
        let load = self.loads.at(t, || self.pde.load(t));
        let mut linear =
            difference(&load, &sparse::image(self.pde.operator().stiffness_matrix(), w));
        if let Some(input) = &self.input {
            add(&mut linear, &sparse::image(input, u));
        }
        linear
    }

    /// `∂L/∂z`
    fn linear_jacobian(&self, sink: Sink<T>) {
        for (i, j, entry) in sparse::entries(self.pde.operator().stiffness_matrix()) {
            sink(i, j, -entry.clone());
        }
        for (i, j, entry) in self.input.iter().flat_map(sparse::entries) {
            sink(i, self.states() + j, entry.clone());
        }
    }

    /// `L + N`
    fn sum(&self, t: &T, y: &[T], w: &[T], u: &[T]) -> Result<Vec<T>> {
        let mut sum = self.linear(t, w, u);
        add(&mut sum, &self.terms(t, y, u)?);
        Ok(sum)
    }

    /// For each unknown, ρ with its derivatives by two species at its node, and the places of those in z.
    fn ratios(&self, t: &T, y: &[T], by: [usize; 2]) -> Result<Vec<Ratio<T>>> {
        let count = self.pde.space().dim();
        let all = self.pde.varying().ratios(t, y, by)?.into_iter().enumerate();
        let free = all.filter(|(node, _)| self.pde.unknowns()[*node].is_some());
        Ok(free
            .map(|(node, rho)| Ratio {
                rho,
                by: by.map(|species| self.variables[species * count + node % count]),
            })
            .collect())
    }

    fn value(&self, t: &T, w: &[T], u: &[T]) -> Result<Vec<T>> {
        let y = self.nodal(t, w, u);
        let linear = self.pde.varying().has_capacity().then(|| self.linear(t, w, u));
        let mut value = self.terms(t, &y, u)?;
        if let Some(linear) = linear {
            let parts = self.ratios(t, &y, [0, 0])?.into_iter().zip(linear);
            for (value, (Ratio { rho, .. }, linear)) in value.iter_mut().zip(parts) {
                *value *= &rho.value;
                value.add_product(&(rho.value - T::one()), &linear);
            }
        }
        Ok(value)
    }

    fn scaled_jacobian(&self, t: &T, y: &[T], (w, u): (&[T], &[T]), sink: Sink<T>) -> Result<()> {
        let sum = self.sum(t, y, w, u)?;
        for species in 0..self.pde.species().len() {
            let ratios = self.ratios(t, y, [species; 2])?;
            if species == 0 {
                self.terms_jacobian(t, y, &mut |i, j, entry| {
                    sink(i, j, entry * &ratios[i].rho.value)
                });
                self.linear_jacobian(&mut |i, j, entry| {
                    sink(i, j, entry * (ratios[i].rho.value.clone() - T::one()))
                });
            }
            for (i, Ratio { rho, by }) in ratios.into_iter().enumerate() {
                if let Some(j) = by[0] {
                    sink(i, j, rho.slope * &sum[i]);
                }
            }
        }
        Ok(())
    }

    /// The second derivative of `pᵀ ρ (L + N)`, by the product rule.
    fn scaled_hessian(
        &self,
        t: &T,
        y: &[T],
        (w, u): (&[T], &[T]),
        p: &[T],
        sink: Sink<T>,
    ) -> Result<()> {
        let sum = self.sum(t, y, w, u)?;
        let species = 0..self.pde.species().len();
        for first in species.clone() {
            let ratios = self.ratios(t, y, [first; 2])?;
            if first == 0 {
                let scaled = p.iter().zip(&ratios).map(|(p, ratio)| p.clone() * &ratio.rho.value);
                self.terms_hessian(t, y, scaled.collect(), sink);
            }
            let mut mixed = |i: usize, j: usize, entry: T| {
                let Some(own) = ratios[i].by[0] else { return };
                let entry = entry * &ratios[i].rho.slope * &p[i];
                sink(own, j, entry.clone());
                sink(j, own, entry);
            };
            self.terms_jacobian(t, y, &mut mixed);
            self.linear_jacobian(&mut mixed);
            for second in species.clone() {
                for (i, Ratio { rho, by }) in
                    self.ratios(t, y, [first, second])?.into_iter().enumerate()
                {
                    if let [Some(row), Some(column)] = by {
                        sink(row, column, rho.bend * &p[i] * &sum[i]);
                    }
                }
            }
        }
        Ok(())
    }
}

struct Ratio<T> {
    rho: Expansion<T>,
    by: [Option<usize>; 2],
}

/// Where the equation has no value, its derivatives are not used, so their errors are dropped.
impl<T: Real> Dynamics<T> for MeshDynamics<T> {
    fn dims(&self) -> (usize, usize) {
        (self.states(), self.controls)
    }

    fn slope(&self, t: &T, w: &[T], u: &[T], out: &mut [T]) {
        match self.value(t, w, u) {
            Ok(value) => copy(out, &value),
            Err(obstacle) => {
                // A state that is itself no number only follows from an earlier fault.
                if w.iter().all(T::is_finite) {
                    self.obstacle.replace(Some(obstacle));
                }
                out.fill(T::zero() / T::zero());
            }
        }
    }

    fn jacobian(&self, t: &T, w: &[T], u: &[T], out: &mut Entries<T>) {
        let y = self.nodal(t, w, u);
        let sink: Sink<T> = &mut |i, j, entry| out.add(i, j, entry);
        match self.pde.varying().has_capacity() {
            true => drop(self.scaled_jacobian(t, &y, (w, u), sink)),
            false => self.terms_jacobian(t, &y, sink),
        }
    }

    fn hessian(&self, t: &T, w: &[T], u: &[T], p: &[T], out: &mut Entries<T>) {
        let y = self.nodal(t, w, u);
        let sink: Sink<T> = &mut |i, j, entry| out.add(i, j, -entry);
        match self.pde.varying().has_capacity() {
            true => drop(self.scaled_hessian(t, &y, (w, u), p, sink)),
            false => self.terms_hessian(t, &y, p.to_vec(), sink),
        }
    }

    fn take_obstacle(&self) -> Option<Error> {
        self.obstacle.take()
    }
}
