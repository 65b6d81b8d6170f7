//! Products with a set of long vectors, on all threads once they are long enough.

use rayon::prelude::*;

use crate::{Number, vector};

/// The stretch of a vector that stays in the first-level cache while the set passes over it.
const STRETCH: usize = 2048;

/// The fewest pieces of `work` multiplications each that are worth another thread.
pub(crate) fn pieces_per_thread<E>(work: usize) -> usize {
    // Arithmetic on the heap is some fifty times slower.
    let worthwhile = if std::mem::needs_drop::<E>() { 2_000 } else { 40_000 };
    (worthwhile / work.max(1)).max(1)
}

/// `vⱼ · x` for each vector of the set. The result does not depend on the number of threads.
pub fn dots<E: Number>(set: &[Vec<E>], x: &[E]) -> Vec<E> {
    let in_stretch = |(index, x): (usize, &[E])| -> Vec<E> {
        set.iter().map(|v| vector::dot(&v[index * STRETCH..][..x.len()], x)).collect()
    };
    let stretches =
        x.par_chunks(STRETCH).enumerate().with_min_len(pieces_per_thread::<E>(STRETCH * set.len()));
    let mut sums = vector::zeros(set.len());
    stretches
        .map(in_stretch)
        .collect::<Vec<_>>()
        .iter()
        .for_each(|part| vector::add(&mut sums, part));
    sums
}

/// `y ← y + Σ αⱼ vⱼ`
pub fn add_combination<E: Number>(y: &mut [E], alphas: &[E], set: &[Vec<E>]) {
    let stretches = y
        .par_chunks_mut(STRETCH)
        .enumerate()
        .with_min_len(pieces_per_thread::<E>(STRETCH * set.len()));
    stretches.for_each(|(index, y)| {
        alphas
            .iter()
            .zip(set)
            .for_each(|(alpha, v)| vector::add_scaled(y, alpha, &v[index * STRETCH..]));
    });
}
