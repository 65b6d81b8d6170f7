//! Vectors of one length, at all stages or at all grid points.

use std::ops::{Deref, DerefMut, Range};

use rkopt_core::Real;
use rkopt_core::vector::pieces;

use super::Layout;

/// One vector for each slot, or for each grid point. One for the slots may have a *tail* of another
/// length, which belongs to the end node. As a slice it is all of them in a row.
#[derive(Clone, Debug)]
pub(crate) struct Series<E> {
    entries: Vec<E>,
    width: usize,
    count: usize,
    /// The index of the first vector.
    first: usize,
    /// The number of vectors in a step.
    per_step: usize,
}

impl<E: Clone> Series<E> {
    /// Copies of `value`, `width` at each stage.
    pub fn filled(layout: Layout, width: usize, value: E) -> Self {
        Self::from_stages(layout, vec![value; layout.slots() * width])
    }

    /// `entries` are ordered by step, stage and component.
    pub fn from_stages(layout: Layout, entries: Vec<E>) -> Self {
        let count = layout.slots();
        Self { width: entries.len() / count, count, first: 0, entries, per_step: layout.stages }
    }

    /// `entries` are ordered by grid point and component.
    pub fn from_points(layout: Layout, entries: Vec<E>) -> Self {
        let count = layout.steps + 1;
        Self { width: entries.len() / count, count, first: 0, entries, per_step: 1 }
    }

    /// The controls of all slots, and the parameters as the tail.
    pub fn from_decisions(layout: Layout, entries: Vec<E>) -> Self {
        Self { width: layout.m, count: layout.slots(), first: 0, entries, per_step: layout.stages }
    }

    pub fn with_tail(mut self, tail: &[E]) -> Self {
        self.entries.extend_from_slice(tail);
        self
    }

    pub fn tail(&self) -> &[E] {
        &self.entries[self.count * self.width..]
    }

    pub fn tail_mut(&mut self) -> &mut [E] {
        &mut self.entries[self.count * self.width..]
    }

    /// The node of an entry of the whole slice, and its place there.
    #[inline]
    pub fn place(&self, index: usize) -> (usize, usize) {
        match index.checked_sub(self.count * self.width) {
            Some(in_tail) => (self.first + self.count, in_tail),
            None => (self.first + index / self.width, index % self.width),
        }
    }

    /// The same vectors, as those of the steps from k on.
    pub fn starting_at(self, k: usize) -> Self {
        Self { first: k * self.per_step, ..self }
    }

    /// The slots or the grid points that it has.
    pub fn indices(&self) -> Range<usize> {
        self.first..self.first + self.count
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// The places of so many vectors from an index on.
    #[inline]
    fn places(&self, index: usize, count: usize) -> Range<usize> {
        let start = (index - self.first) * self.width;
        start..start + count * self.width
    }

    pub fn into_vec(self) -> Vec<E> {
        self.entries
    }

    #[inline]
    fn places_of(&self, index: usize) -> Range<usize> {
        let own = self.places(index, 1);
        if index == self.first + self.count { own.start..self.entries.len() } else { own }
    }

    /// The vector of a node, or of a grid point.
    #[inline]
    pub fn at(&self, index: usize) -> &[E] {
        &self.entries[self.places_of(index)]
    }

    #[inline]
    pub fn at_mut(&mut self, index: usize) -> &mut [E] {
        let places = self.places_of(index);
        &mut self.entries[places]
    }

    /// The vectors of step k, one after another.
    #[inline]
    pub fn step(&self, k: usize) -> &[E] {
        &self.entries[self.places(k * self.per_step, self.per_step)]
    }

    #[inline]
    pub fn step_mut(&mut self, k: usize) -> &mut [E] {
        let places = self.places(k * self.per_step, self.per_step);
        &mut self.entries[places]
    }

    /// All but the tail.
    pub fn vectors(&self) -> impl Iterator<Item = &[E]> {
        pieces(&self.entries[..self.count * self.width], self.count)
    }
}

impl<T: Real> Series<T> {
    /// So many vectors of zeros, which belong to no steps.
    pub fn zeros(count: usize, width: usize) -> Self {
        Self { entries: vec![T::zero(); count * width], width, count, first: 0, per_step: 1 }
    }

    /// Zeros at each stage.
    pub fn at_stages(layout: Layout, width: usize) -> Self {
        Self::filled(layout, width, T::zero())
    }

    pub fn decisions(layout: Layout) -> Self {
        Self::from_decisions(layout, vec![T::zero(); layout.decisions()])
    }

    /// Zeros at the stages of some steps.
    pub fn in_steps(layout: Layout, steps: &Range<usize>, width: usize) -> Self {
        Self::at_stages(Layout { steps: steps.len(), ..layout }, width).starting_at(steps.start)
    }

    /// Zeros at each grid point.
    pub fn at_points(layout: Layout, width: usize) -> Self {
        Self::from_points(layout, vec![T::zero(); (layout.steps + 1) * width])
    }
}

impl<E> Deref for Series<E> {
    type Target = [E];

    fn deref(&self) -> &[E] {
        &self.entries
    }
}

impl<E> DerefMut for Series<E> {
    fn deref_mut(&mut self) -> &mut [E] {
        &mut self.entries
    }
}
