//! Sparse derivatives as lists.

use rkopt_core::{Error, Real, Result, Transpose};

/// The entries of a sparse derivative, as a model lists them.
#[derive(Clone, Debug)]
pub struct Entries<T> {
    list: Vec<(u32, u32, T)>,
    /// A Hessian also has `a bᵀ + b aᵀ` for each of these pairs, which [`iter`](Self::iter) leaves out.
    outers: Vec<[Sparse<T>; 2]>,
}

type Sparse<T> = Vec<(usize, T)>;

/// An outer product is written out if that takes at most so many times the room of its factors.
const WRITTEN_OUT: usize = 16;

impl<T: Real> Entries<T> {
    /// Adds `value` to an entry.
    #[inline]
    pub fn add(&mut self, row: usize, column: usize, value: T) {
        let index = |i: usize| u32::try_from(i).unwrap_or(u32::MAX);
        if !value.is_zero() {
            self.list.push((index(row), index(column), value));
        }
    }

    /// Adds to an entry and to its mirror image.
    #[inline]
    pub(crate) fn add_both(&mut self, i: usize, j: usize, value: T) {
        self.add(i, j, value.clone());
        self.add(j, i, value);
    }

    /// Adds `a bᵀ + b aᵀ`.
    pub(crate) fn add_outer(&mut self, [a, b]: [Sparse<T>; 2]) {
        if a.len() * b.len() > WRITTEN_OUT * (a.len() + b.len()) {
            return self.outers.push([a, b]);
        }
        for (i, first) in &a {
            b.iter().for_each(|(j, second)| self.add_both(*i, *j, first.clone() * second));
        }
    }

    /// The column and the row of each outer product.
    pub(crate) fn outers(&self) -> impl Iterator<Item = [&[(usize, T)]; 2]> {
        self.outers.iter().flat_map(|[a, b]| [[&a[..], b], [b, a]])
    }

    /// Gives `visit` each entry, those of the outer products too.
    pub(crate) fn visit_all(&self, mut visit: impl FnMut(usize, usize, &T)) {
        self.iter().for_each(|(i, j, entry)| visit(i, j, entry));
        for [column, row] in self.outers() {
            for (i, first) in column {
                row.iter().for_each(|(j, second)| visit(*i, *j, &(first.clone() * second)));
            }
        }
    }

    pub(crate) fn append(&mut self, other: &mut Self) {
        self.list.append(&mut other.list);
        self.outers.append(&mut other.outers);
    }

    pub(crate) fn new() -> Self {
        Self { list: Vec::new(), outers: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    pub(crate) fn reserve(&mut self, more: usize) {
        self.list.reserve(more);
    }

    pub(crate) fn clear(&mut self) {
        self.list.clear();
        self.outers.clear();
    }

    pub(crate) fn retain_rows(&mut self, is_kept: impl Fn(usize) -> bool) {
        self.list.retain(|(row, ..)| is_kept(*row as usize));
    }

    pub(crate) fn keep_finite(&mut self) {
        self.list.retain(|(.., value)| value.is_finite());
    }

    /// Takes the entries that `fill` adds, unless one lies outside a matrix of this shape.
    pub(crate) fn fill(
        &mut self,
        name: &str,
        shape: (usize, usize),
        fill: impl FnOnce(&mut Self),
    ) -> Result<()> {
        let first = self.len();
        fill(self);
        let is_outside =
            |&&(i, j, _): &&(u32, u32, T)| i as usize >= shape.0 || j as usize >= shape.1;
        let Some(&(i, j, _)) = self.list[first..].iter().find(is_outside) else { return Ok(()) };
        self.list.truncate(first);
        let name = format!("an index of the {name}");
        Err(Error::invalid(name, format!("({i}, {j})"), format!("below {shape:?}")))
    }

    /// The entries from the `first` on, to change.
    pub(crate) fn since(&mut self, first: usize) -> &mut [(u32, u32, T)] {
        &mut self.list[first..]
    }

    /// In the entries from the `first` on, the ghosts have begun at one index, and are to begin at another.
    pub(crate) fn move_ghosts(&mut self, first: usize, from: usize, to: usize) {
        if to > from {
            let indices = self.list[first..].iter_mut().flat_map(|(i, j, _)| [i, j]);
            indices
                .filter(|index| **index as usize >= from)
                .for_each(|index| *index += (to - from) as u32);
        }
    }

    pub(crate) fn scale_since(&mut self, first: usize, factor: &T) {
        if !factor.is_one() {
            self.list[first..].iter_mut().for_each(|(.., value)| *value *= factor);
        }
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, usize, &T)> {
        self.list.iter().map(|(i, j, value)| (*i as usize, *j as usize, value))
    }

    /// [`add_product`] with it or its transpose. A row's sum stays at hand while its entries follow each other.
    #[inline]
    pub(crate) fn add_image(&self, side: Transpose, x: &[T], out: &mut [T]) {
        if side == Transpose::Yes {
            return add_product(self.transposed(), x, out);
        }
        let mut row = 0;
        let mut sum = T::zero();
        let mut flush = |row: u32, sum: &mut T| {
            out.get_mut(row as usize).into_iter().for_each(|out| *out += &*sum);
            sum.set_zero();
        };
        for (i, j, value) in &self.list {
            if *i != row {
                flush(std::mem::replace(&mut row, *i), &mut sum);
            }
            x.get(*j as usize).into_iter().for_each(|x| sum.add_product(value, x));
        }
        flush(row, &mut sum);
    }

    /// The same with the rows and the columns exchanged.
    #[inline]
    pub(crate) fn transposed(&self) -> impl Iterator<Item = (usize, usize, &T)> {
        self.iter().map(|(i, j, value)| (j, i, value))
    }
}

/// `out ← out + D x`, for the rows that `out` has and the columns that `x` has.
#[inline]
pub(crate) fn add_product<'a, T: Real>(
    entries: impl Iterator<Item = (usize, usize, &'a T)>,
    x: &[T],
    out: &mut [T],
) {
    for (i, j, value) in entries {
        if let (Some(out), Some(x)) = (out.get_mut(i), x.get(j)) {
            out.add_product(value, x);
        }
    }
}

/// `out ← out + |D| |x|`, likewise.
#[inline]
pub(crate) fn add_sizes<'a, T: Real>(
    entries: impl Iterator<Item = (usize, usize, &'a T)>,
    x: &[T],
    out: &mut [T],
) {
    for (i, j, value) in entries {
        if let (Some(out), Some(x)) = (out.get_mut(i), x.get(j)) {
            *out += (value.clone() * x).abs();
        }
    }
}

impl<T: Real> Entries<T> {
    /// Whether it has an entry in one of these columns, which rise.
    pub(crate) fn depends_on(&self, columns: &[usize]) -> bool {
        self.iter().any(|(_, column, _)| columns.binary_search(&column).is_ok())
    }
}
