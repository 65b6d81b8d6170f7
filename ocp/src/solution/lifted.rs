//! A solution without the controls that stood for the corners of a model's expressions.

use rkopt_core::Real;

use super::Solution;
use crate::Block;
use crate::discrete::{Layout, Values};

impl<T: Real> Solution<T> {
    /// Drops so many of the last controls, and the two path constraints of each.
    pub(crate) fn without_lifted(mut self, count: usize) -> Self {
        let m = self.values.layout.m - count;
        let mut values = Values::new(Layout { m, ..self.values.layout });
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
        self.constrained.drop_last_paths(2 * count);
        self
    }
}
