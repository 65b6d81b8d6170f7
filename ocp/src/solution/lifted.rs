//! A solution without the unknowns that stood for the corners of a model's expressions.

use rkopt_core::Real;

use super::Solution;
use crate::Block;
use crate::discrete::{Layout, Values};
use crate::problem::Lifted;

impl<T: Real> Solution<T> {
    pub(crate) fn without(mut self, lifted: Lifted) -> Self {
        let m = self.values.layout.m - lifted.controls;
        let q = self.values.layout.q - lifted.parameters;
        let mut values = Values::new(Layout { m, q, ..self.values.layout });
        for block in self.values.layout.blocks() {
            let value = self.values.get(block);
            let length = if matches!(block, Block::StageControl(..)) { m } else { value.len() };
            values.set(block, value.get(..length).unwrap_or_default());
        }
        self.values = values;
        self.controls.iter_mut().for_each(|control| control.truncate(m));
        for resting in self.bounds.iter_mut().flatten() {
            resting.sides.truncate(m);
            resting.multiplier.truncate(m);
        }
        self.constrained.drop_last(lifted);
        self
    }
}
