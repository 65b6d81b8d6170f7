//! Samples of the states and adjoints that the iteration meets, from which a basis grows.

use rkopt_core::Real;
use rkopt_core::vector::{add_scaled, noise, zeros};

use super::Visitor;
use crate::step::StepValues;

/// Random combinations of the stages, which span their dominant directions (Halko, Martinsson and
/// Tropp, *Finding structure with randomness*). States and adjoints differ in size, so each have
/// their own.
pub(super) struct Snapshots<T> {
    states: Sketch<T>,
    adjoints: Sketch<T>,
}

struct Sketch<T> {
    sums: Vec<Vec<T>>,
    seen: usize,
}

impl<T: Real> Snapshots<T> {
    /// Room for `count` vectors of a length.
    pub fn new(count: usize, length: usize) -> Self {
        let sketch = |count| Sketch { sums: vec![zeros(length); count], seen: 0 };
        Self { states: sketch(count.div_ceil(2)), adjoints: sketch(count.div_ceil(2)) }
    }

    /// States and adjoints in turn.
    pub fn into_vectors(self) -> Vec<Vec<T>> {
        self.states.sums.into_iter().zip(self.adjoints.sums).flat_map(<[Vec<T>; 2]>::from).collect()
    }
}

impl<T: Real> Sketch<T> {
    fn add(&mut self, values: &StepValues<T>) {
        let stages = values.stages.chunks(values.value.len());
        let weights = noise::<T>(stages.len(), self.seen as u64);
        for (stage, weight) in stages.zip(&weights) {
            let count = self.sums.len();
            add_scaled(&mut self.sums[self.seen % count], weight, stage);
            self.seen += 1;
        }
    }
}

impl<T: Real> Visitor<T> for Snapshots<T> {
    fn state_step(&mut self, _: usize, values: &StepValues<T>, _: &[T]) {
        self.states.add(values);
    }

    fn adjoint_step(&mut self, _: usize, values: &StepValues<T>, _: &[T], _: &[T]) {
        self.adjoints.add(values);
    }
}
