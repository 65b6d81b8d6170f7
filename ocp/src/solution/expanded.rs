//! What the terms and the rows add to the equations along a trajectory.

use rkopt_core::Real;
use rkopt_core::vector::{add_scaled, scale, zeros};

use crate::discrete::{BlockVector, Evaluation, Expansion, Images, Load, Map, Model, Trajectory};

pub(super) struct Expanded<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub along: &'a Trajectory<T>,
    pub values: &'a Evaluation<T>,
    pub expansion: &'a Expansion<T>,
}

impl<T: Real> Expanded<'_, '_, T> {
    pub fn force(&self, node: usize) -> Vec<T> {
        let mut force = zeros(self.model.terms.shape.variables());
        self.expansion.force(self.model, self.along, node, &mut force);
        force
    }

    /// The gradient of the Lagrangian by the parameters, from these nodes.
    pub fn parameter_force(&self, nodes: std::ops::Range<usize>) -> Vec<T> {
        let Model { terms, time, layout, .. } = self.model;
        let mut sum = zeros(layout.q);
        for node in nodes.filter(|_| layout.q > 0) {
            add_scaled(
                &mut sum,
                time.weight(node),
                &self.force(node)[terms.shape.first_parameter()..],
            );
        }
        sum
    }

    /// The rows of a vector in z that a load belongs to.
    fn rows<'z>(&self, load: Load, z: &'z mut [T]) -> &'z [T] {
        let [states, controls, _] = self.model.terms.shape.split(z);
        if matches!(load, Load::ControlForce(_)) { controls } else { states }
    }
}

impl<T: Real> Images<T> for Expanded<'_, '_, T> {
    fn apply_to_each(&self, map: Map, count: usize, x: &[T]) -> BlockVector<T> {
        self.model.apply_to_each(map, count, x)
    }

    fn load(&self, load: Load) -> BlockVector<T> {
        match load {
            Load::Initial => self.apply(Map::M, &self.model.first_state(self.along.parameters())),
            Load::Slope(slot) => {
                let n = self.model.layout.n;
                let mut slope: BlockVector<T> = self.values.outputs.at(slot)[..n].into();
                let own = (slot - self.values.outputs.indices().start) * n;
                let losses = self.values.losses.get(own..).unwrap_or_default();
                add_scaled(
                    &mut slope,
                    &self.expansion.stretch.of_terms(slot).clone().recip(),
                    losses,
                );
                slope
            }
            Load::StateForce(node) | Load::ControlForce(node) => {
                self.rows(load, &mut self.force(node)).into()
            }
            _ => self.model.load(load),
        }
    }

    /// What the derivatives make of the arguments, all with positive signs.
    fn cancelled(&self, load: Load) -> T {
        let Self { model, along, expansion, .. } = self;
        let mut sizes = zeros(model.terms.shape.variables());
        match load {
            Load::Slope(slot) => {
                for capacity in expansion.capacities(slot..slot + 1) {
                    model.terms.shape.add_sizes(capacity, along.variables(slot), &mut sizes);
                }
                scale(&mut sizes, &model.time.grid.tau(slot / model.layout.stages).clone().recip());
                model.terms.shape.add_sizes(
                    expansion.jacobian(slot),
                    along.variables(slot),
                    &mut sizes,
                );
            }
            Load::StateForce(node) | Load::ControlForce(node) => {
                expansion.force_sizes(model, along, node, &T::zero(), &mut sizes);
                model.terms.shape.add_sizes(
                    expansion.hessian(node),
                    along.variables(node),
                    &mut sizes,
                );
            }
            _ => return T::zero(),
        }
        self.norm(self.rows(load, &mut sizes))
    }

    fn norm(&self, image: &[T]) -> T {
        self.model.norm(image)
    }
}
