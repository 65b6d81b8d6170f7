//! A sparse vector that is summed up entry by entry.

use rkopt_core::Real;
use rkopt_core::vector::zeros;

use super::sandwich::Triplets;

pub(super) struct Sums<T> {
    values: Vec<T>,
    is_used: Vec<bool>,
    used: Vec<usize>,
}

impl<T: Real> Sums<T> {
    pub fn new(length: usize) -> Self {
        Self { values: zeros(length), is_used: vec![false; length], used: Vec::new() }
    }

    #[inline]
    pub fn add_product(&mut self, index: usize, a: &T, b: &T) {
        if !std::mem::replace(&mut self.is_used[index], true) {
            self.used.push(index);
        }
        self.values[index].add_product(a, b);
    }

    /// Hands over the entries, and leaves none.
    #[inline]
    pub fn drain(&mut self, mut take: impl FnMut(usize, T)) {
        for index in self.used.drain(..) {
            self.is_used[index] = false;
            take(index, std::mem::replace(&mut self.values[index], T::zero()));
        }
    }

    /// The same matrix with each entry once, row by row.
    pub fn merged(&mut self, entries: &[(usize, usize, T)]) -> Triplets<T> {
        let mut ends = vec![0; entries.iter().map(|entry| entry.0 + 2).max().unwrap_or_default()];
        entries.iter().for_each(|entry| ends[entry.0 + 1] += 1);
        (1..ends.len()).for_each(|row| ends[row] += ends[row - 1]);
        let mut order = vec![0; entries.len()];
        for (place, entry) in entries.iter().enumerate() {
            order[ends[entry.0]] = place;
            ends[entry.0] += 1;
        }
        let (mut merged, one) = (Vec::new(), T::one());
        for row in order.chunk_by(|&first, &second| entries[first].0 == entries[second].0) {
            row.iter()
                .for_each(|&place| self.add_product(entries[place].1, &one, &entries[place].2));
            self.drain(|column, sum| merged.push((entries[row[0]].0, column, sum)));
        }
        merged
    }

    pub fn take(&mut self) -> Vec<(usize, T)> {
        let mut entries = Vec::with_capacity(self.used.len());
        self.drain(|index, value| entries.push((index, value)));
        entries
    }
}
