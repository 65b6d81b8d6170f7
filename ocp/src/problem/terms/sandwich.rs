//! The products `Σ Lₐᵀ diag(dₐᵦ) Rᵦ` of which the derivatives of a layer consist.
//!
//! The values and the slopes of a field read the same nodes, and so do the points of a cell. Their shares are
//! summed in one small dense block, as in the assembly of an element.

use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::sprs::CsMat;

use super::sums::Sums;

/// Entries with their rows and columns.
pub(super) type Triplets<T> = Vec<(usize, usize, T)>;

/// Matrices with a row for each point.
pub(super) struct Side<T> {
    matrices: Vec<Rc<CsMat<T>>>,
    /// For each, the first that has the same pattern.
    patterns: Vec<usize>,
}

/// One term: its matrix on each side, and the place of d among the factors of a point.
#[derive(Clone, Copy)]
pub(super) struct Pair {
    pub left: usize,
    pub right: usize,
    pub factor: usize,
}

impl<T: Real> Side<T> {
    pub fn new(matrices: Vec<Rc<CsMat<T>>>) -> Self {
        let first_like = |own: &Rc<CsMat<T>>| {
            let is_alike = |other: &Rc<CsMat<T>>| {
                other.indptr() == own.indptr() && other.indices() == own.indices()
            };
            matrices.iter().position(is_alike).unwrap_or_default()
        };
        Self { patterns: matrices.iter().map(first_like).collect(), matrices }
    }

    #[inline]
    pub fn row(&self, matrix: usize, point: usize) -> (&[usize], &[T]) {
        let matrix = &self.matrices[matrix];
        let starts = matrix.indptr().into_raw_storage();
        let range = starts[point]..starts[point + 1];
        (&matrix.indices()[range.clone()], &matrix.data()[range])
    }
}

/// Each entry once, row by row. The `factors` are those of one point after the other.
pub(super) fn product<T: Real>(
    [left, right]: [&Side<T>; 2],
    mut pairs: Vec<Pair>,
    factors: std::slice::Chunks<T>,
    sums: &mut Sums<T>,
) -> Triplets<T> {
    let patterns = |pair: &Pair| (left.patterns[pair.left], right.patterns[pair.right]);
    pairs.sort_by_key(|pair| (patterns(pair), pair.left));
    let mut entries = Vec::new();
    for alike in pairs.chunk_by(|first, second| patterns(first) == patterns(second)) {
        add_alike([left, right], alike, factors.clone(), &mut entries);
    }
    sums.merged(&entries)
}

/// For terms whose matrices have one pattern on each side.
fn add_alike<T: Real>(
    [left, right]: [&Side<T>; 2],
    pairs: &[Pair],
    factors: std::slice::Chunks<T>,
    entries: &mut Triplets<T>,
) {
    let mut block = Block { rows: &[], columns: &[], values: Vec::new() };
    let mut sum = Vec::new();
    for (point, factors) in factors.enumerate() {
        let (rows, columns) =
            (left.row(pairs[0].left, point).0, right.row(pairs[0].right, point).0);
        if rows.is_empty() || columns.is_empty() {
            continue;
        }
        if !(rows.iter().eq(block.rows) && columns.iter().eq(block.columns)) {
            block.drain_into(entries);
            (block.rows, block.columns) = (rows, columns);
            block.values.resize_with(rows.len() * columns.len(), T::zero);
            sum.resize_with(columns.len(), T::zero);
        }
        for same_left in pairs.chunk_by(|first, second| first.left == second.left) {
            sum.iter_mut().for_each(T::set_zero);
            for pair in same_left {
                add_scaled(&mut sum, &factors[pair.factor], right.row(pair.right, point).1);
            }
            let weights = left.row(same_left[0].left, point).1;
            for (values, weight) in block.values.chunks_exact_mut(sum.len()).zip(weights) {
                add_scaled(values, weight, &sum);
            }
        }
    }
    block.drain_into(entries);
}

struct Block<'a, T> {
    rows: &'a [usize],
    columns: &'a [usize],
    values: Vec<T>,
}

impl<T: Real> Block<'_, T> {
    fn drain_into(&mut self, entries: &mut Triplets<T>) {
        let places = self.rows.iter().flat_map(|&i| self.columns.iter().map(move |&j| (i, j)));
        let all = places.zip(self.values.drain(..)).map(|((i, j), value)| (i, j, value));
        entries.extend(all.filter(|(.., value)| !value.is_zero()));
    }
}

/// These vectors are too short for the general kernel.
#[inline]
fn add_scaled<T: Real>(sum: &mut [T], factor: &T, vector: &[T]) {
    if !factor.is_zero() {
        sum.iter_mut().zip(vector).for_each(|(sum, entry)| sum.add_product(factor, entry));
    }
}
