//! The products `Σ Lₐᵀ diag(dₐᵦ) Rᵦ` of which the derivatives of a layer consist.
//!
//! The values and the slopes of a field read the same nodes, and so do the points of a cell. Their shares are
//! summed in one small dense block, as in the assembly of an element. Where each block goes is found once.

use std::ops::Range;
use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{clear, zeros};
use rkopt_core::{Real, sparse};

use crate::Entries;

/// The matrices L and R, which have a row for each point.
pub(super) type Sides<'a, T> = [&'a [Rc<CsMat<T>>]; 2];

/// One term: its matrix on each side, and the column that has its d.
#[derive(Clone, Copy)]
pub(super) struct Pair {
    pub left: usize,
    pub right: usize,
    pub factor: usize,
}

/// All of a product that does not depend on d.
pub(super) struct Sandwich {
    groups: Vec<Group>,
    pattern: CsMat<()>,
}

/// Terms whose matrices have one pattern on each side.
struct Group {
    /// In the order of their left matrices.
    pairs: Vec<Pair>,
    /// The points that share a block.
    cells: Vec<Range<usize>>,
    /// For the entries of one block after the other, their places in the pattern.
    places: Vec<u32>,
}

impl Sandwich {
    pub fn new<T: Real>(sides: Sides<T>, mut pairs: Vec<Pair>) -> Self {
        let [left, right] = sides.map(first_alike);
        let patterns = |pair: &Pair| (left[pair.left], right[pair.right]);
        pairs.sort_by_key(|pair| (patterns(pair), pair.left));
        let alike = pairs.chunk_by(|first, second| patterns(first) == patterns(second));
        let mut groups: Vec<Group> = alike.map(|pairs| Group::new(sides, pairs)).collect();

        let [height, width] = sides.map(|side| side.first().map_or(0, |matrix| matrix.cols()));
        let entries = groups.iter().flat_map(|group| group.entries(sides));
        let pattern =
            sparse::from_entries((height, width), entries.map(|(i, j)| (i, j, T::zero())));
        let place = |(i, j)| pattern.nnz_index(i, j).expect("the pattern has all entries").0 as u32;
        for group in &mut groups {
            group.places = group.entries(sides).map(place).collect();
        }
        Self { groups, pattern: pattern.map(|_| ()) }
    }

    /// Appends each entry once, row by row.
    pub fn product<T: Real>(&self, sides: Sides<T>, factors: &[&[T]], out: &mut Entries<T>) {
        let mut values = zeros::<T>(self.pattern.nnz());
        self.groups.iter().for_each(|group| group.add_product(sides, factors, &mut values));
        let mut values = values.into_iter();
        out.reserve(values.len());
        for i in 0..self.pattern.rows() {
            row(&self.pattern, i)
                .iter()
                .zip(&mut values)
                .for_each(|(&j, value)| out.add(i, j, value));
        }
    }
}

impl Group {
    fn new<T>([left, right]: Sides<T>, pairs: &[Pair]) -> Self {
        let matrices = [&*left[pairs[0].left], &*right[pairs[0].right]];
        let block = |point: usize| matrices.map(|matrix| row(matrix, point));
        let mut cells: Vec<Range<usize>> = Vec::new();
        for point in (0..matrices[0].rows()).filter(|&point| !block(point).contains(&&[][..])) {
            match cells.last_mut() {
                Some(cell) if cell.end == point && block(cell.start) == block(point) => {
                    cell.end += 1
                }
                _ => cells.push(point..point + 1),
            }
        }
        Self { pairs: pairs.to_vec(), cells, places: Vec::new() }
    }

    /// The rows and columns of one block after the other.
    fn entries<'a, T>(
        &'a self,
        [left, right]: Sides<'a, T>,
    ) -> impl Iterator<Item = (usize, usize)> {
        let (left, right) = (&left[self.pairs[0].left], &right[self.pairs[0].right]);
        self.cells.iter().flat_map(move |cell| {
            let columns = row(right, cell.start);
            row(left, cell.start).iter().flat_map(move |&i| columns.iter().map(move |&j| (i, j)))
        })
    }

    fn add_product<T: Real>(&self, [left, right]: Sides<T>, factors: &[&[T]], values: &mut [T]) {
        // The rows of `Σ diag(d) R` in one cell.
        let mut scaled = Vec::new();
        for same_left in self.pairs.chunk_by(|first, second| first.left == second.left) {
            let mut places = self.places.iter();
            for cell in &self.cells {
                let (weights, height) = block(&left[same_left[0].left], cell);
                let (first, width) = block(&right[same_left[0].right], cell);
                scaled.resize_with(first.len(), T::zero);
                clear(&mut scaled);
                for pair in same_left {
                    let (entries, _) = block(&right[pair.right], cell);
                    let factors = &factors[pair.factor][cell.clone()];
                    for column in 0..width {
                        let sums = scaled[column * cell.len()..].iter_mut().zip(factors);
                        for (point, (sum, factor)) in sums.enumerate() {
                            sum.add_product(factor, &entries[point * width + column]);
                        }
                    }
                }
                for row in 0..height {
                    for (column, &place) in (0..width).zip(&mut places) {
                        let mut sum = T::zero();
                        for (point, entry) in
                            scaled[column * cell.len()..][..cell.len()].iter().enumerate()
                        {
                            sum.add_product(&weights[point * height + row], entry);
                        }
                        values[place as usize] += sum;
                    }
                }
            }
        }
    }
}

/// For each matrix, the first that has the same pattern.
fn first_alike<T>(matrices: &[Rc<CsMat<T>>]) -> Vec<usize> {
    let first_like = |own: &Rc<CsMat<T>>| {
        let is_alike = |other: &Rc<CsMat<T>>| {
            other.indptr() == own.indptr() && other.indices() == own.indices()
        };
        matrices.iter().position(is_alike).unwrap_or_default()
    };
    matrices.iter().map(first_like).collect()
}

/// The columns of a row's entries.
#[inline]
fn row<T>(matrix: &CsMat<T>, i: usize) -> &[usize] {
    let starts = matrix.indptr().into_raw_storage();
    &matrix.indices()[starts[i]..starts[i + 1]]
}

/// The entries in the rows of a cell, and how many each row has.
#[inline]
fn block<'a, T>(matrix: &'a CsMat<T>, cell: &Range<usize>) -> (&'a [T], usize) {
    let starts = matrix.indptr().into_raw_storage();
    let first = starts[cell.start];
    (&matrix.data()[first..starts[cell.end]], starts[cell.start + 1] - first)
}
