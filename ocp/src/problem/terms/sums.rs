//! A sparse vector that is summed up entry by entry.

use rkopt_core::Real;
use rkopt_core::vector::zeros;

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

    pub fn take(&mut self) -> Vec<(usize, T)> {
        let mut entries = Vec::with_capacity(self.used.len());
        self.drain(|index, value| entries.push((index, value)));
        entries
    }
}
