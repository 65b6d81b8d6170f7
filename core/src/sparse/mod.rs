//! Building, checking and multiplying sprs matrices, in any scalar. All are stored by rows.

mod factors;
pub(crate) mod ldl;
pub(crate) mod lu;
mod native;
mod product;

use sprs::CsMat;

use crate::require::{self, show};
use crate::{Error, Number, Real, Result};
pub use factors::Factors;
pub use ldl::{Analysis, Entry};
pub use product::multiply;

/// The entries of one row, as column and value.
#[inline]
pub fn row<E>(matrix: &CsMat<E>, i: usize) -> impl Iterator<Item = (usize, &E)> {
    let range = matrix.indptr().outer_inds_sz(i);
    matrix.indices()[range.clone()].iter().copied().zip(&matrix.data()[range])
}

/// All stored entries, as row, column and value.
pub fn entries<E>(matrix: &CsMat<E>) -> impl Iterator<Item = (usize, usize, &E)> {
    matrix.iter().map(|(value, (i, j))| (i, j, value))
}

/// Whether the entry (i, i) is zero or not stored.
pub fn lacks_diagonal<E: Number>(matrix: &CsMat<E>, i: usize) -> bool {
    matrix.get(i, i).is_none_or(E::is_zero)
}

/// The matrix with the given entries, where repeated ones add up.
pub fn from_entries<E: Number>(
    shape: (usize, usize),
    entries: impl IntoIterator<Item = (usize, usize, E)>,
) -> CsMat<E> {
    // Short rows sort much faster than one long list.
    let mut rows = vec![Vec::new(); shape.0];
    entries.into_iter().for_each(|(i, j, value)| rows[i].push((j, value)));
    from_rows(shape.1, rows.into_iter())
}

/// The same from the columns and values of each row in turn.
fn from_rows<E: Number>(
    columns: usize,
    rows: impl Iterator<Item = impl IntoIterator<Item = (usize, E)>>,
) -> CsMat<E> {
    let (mut starts, mut indices, mut values) = (vec![0], Vec::new(), Vec::<E>::new());
    let mut terms = Vec::new();
    for row in rows {
        terms.extend(row);
        terms.sort_by_key(|(column, _)| *column);
        let mut last = None;
        for (column, term) in terms.drain(..) {
            let is_repeated = last.replace(column) == Some(column);
            match values.last_mut().filter(|_| is_repeated) {
                Some(sum) => *sum += &term,
                None => {
                    indices.push(column);
                    values.push(term);
                }
            }
        }
        starts.push(indices.len());
    }
    CsMat::new((starts.len() - 1, columns), starts, indices, values)
}

/// Rows without values, from where each starts among the rising columns.
pub fn pattern(columns: usize, starts: Vec<usize>, indices: Vec<usize>) -> CsMat<()> {
    let nothing = vec![(); indices.len()];
    CsMat::new((starts.len() - 1, columns), starts, indices, nothing)
}

pub fn diagonal<E: Number>(values: Vec<E>) -> CsMat<E> {
    let n = values.len();
    CsMat::new((n, n), (0..=n).collect(), (0..n).collect(), values)
}

pub fn block_diagonal<E: Number>(mut blocks: Vec<CsMat<E>>) -> CsMat<E> {
    if blocks.len() == 1 {
        return blocks.remove(0);
    }
    let mut shape = (0, 0);
    let mut all = Vec::new();
    for block in &blocks {
        all.extend(entries(block).map(|(i, j, entry)| (shape.0 + i, shape.1 + j, entry.clone())));
        shape = (shape.0 + block.rows(), shape.1 + block.cols());
    }
    from_entries(shape, all)
}

/// A larger matrix that holds this one, from a row and a column on.
pub fn placed<E: Number>(
    matrix: &CsMat<E>,
    (row, column): (usize, usize),
    shape: (usize, usize),
) -> CsMat<E> {
    from_entries(shape, entries(matrix).map(|(i, j, entry)| (row + i, column + j, entry.clone())))
}

/// The matrix whose row i picks an entry, if there is one to pick.
pub fn selection<E: Number>(
    picks: impl IntoIterator<Item = Option<usize>>,
    columns: usize,
) -> CsMat<E> {
    let ones = |pick: Option<usize>| pick.map(|column| (column, E::one()));
    from_rows(columns, picks.into_iter().map(ones))
}

pub fn identity<E: Number>(n: usize) -> CsMat<E> {
    diagonal(vec![E::one(); n])
}

pub fn by_rows<E: Number>(matrix: CsMat<E>) -> CsMat<E> {
    if matrix.is_csr() {
        return matrix;
    }
    from_entries(matrix.shape(), entries(&matrix).map(|(i, j, value)| (i, j, value.clone())))
}

pub fn transposed<E: Number>(matrix: &CsMat<E>) -> CsMat<E> {
    let swapped = entries(matrix).map(|(i, j, value)| (j, i, value.clone()));
    from_entries((matrix.cols(), matrix.rows()), swapped)
}

/// The rows and columns that have a new number. The new numbers must count up from 0.
pub fn submatrix<E: Number>(
    matrix: &CsMat<E>,
    rows: &[Option<usize>],
    columns: &[Option<usize>],
) -> CsMat<E> {
    let (mut starts, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for i in (0..matrix.rows()).filter(|&i| rows[i].is_some()) {
        for (j, value) in row(matrix, i).filter_map(|(j, value)| Some((columns[j]?, value))) {
            indices.push(j);
            values.push(value.clone());
        }
        starts.push(indices.len());
    }
    CsMat::new((starts.len() - 1, columns.iter().flatten().count()), starts, indices, values)
}

/// `left · right`
#[inline(never)]
pub fn product<E: Number>(left: &CsMat<E>, right: &CsMat<E>) -> CsMat<E> {
    let terms = |i: usize| {
        row(left, i).flat_map(|(k, l)| row(right, k).map(move |(j, r)| (j, l.clone() * r)))
    };
    from_rows(right.cols(), (0..left.rows()).map(terms))
}

/// `M + z A`, with the entries of both patterns.
pub fn shifted_sum<T: Real, E: Number<RealField = T>>(
    mass: &CsMat<T>,
    z: &E,
    stiffness: &CsMat<T>,
) -> CsMat<E> {
    let capacity = mass.nnz().max(stiffness.nnz());
    let (mut columns, mut values) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
    let mut starts = vec![0];
    for i in 0..mass.rows() {
        let (mut m, mut a) = (row(mass, i).peekable(), row(stiffness, i).peekable());
        while let Some(j) = [m.peek(), a.peek()].into_iter().flatten().map(|entry| entry.0).min() {
            let m = m.next_if(|entry| entry.0 == j).map(|(_, m)| E::from_real(m.clone()));
            let a = a.next_if(|entry| entry.0 == j).map(|(_, a)| z.clone().scale(a.clone()));
            columns.push(j);
            values.push(m.into_iter().chain(a).fold(E::zero(), |sum, term| sum + term));
        }
        starts.push(columns.len());
    }
    CsMat::new(mass.shape(), starts, columns, values)
}

/// `matrix · x`
pub fn image<E: Number>(matrix: &CsMat<E>, x: &[E]) -> Vec<E> {
    let mut out = crate::vector::zeros(matrix.rows());
    multiply(matrix, x, &mut out);
    out
}

/// `out ← matrixᵀ · x`
pub fn multiply_transposed<E: Number>(matrix: &CsMat<E>, x: &[E], out: &mut [E]) {
    crate::vector::clear(out);
    add_transposed_product(matrix, x, out);
}

/// `out ← out + matrixᵀ · x`
pub fn add_transposed_product<E: Number>(matrix: &CsMat<E>, x: &[E], out: &mut [E]) {
    let (indices, values) = (matrix.indices(), matrix.data());
    for (x, ends) in x.iter().zip(matrix.indptr().into_raw_storage().windows(2)) {
        for (&j, value) in indices[ends[0]..ends[1]].iter().zip(&values[ends[0]..ends[1]]) {
            out[j].add_product(value, x);
        }
    }
}

/// The largest sum of magnitudes in a row.
pub fn max_row_sum<T: Real, E: Number<RealField = T>>(matrix: &CsMat<E>) -> T {
    let row_sum = |i| row(matrix, i).map(|(_, value)| value.clone().norm1()).sum();
    (0..matrix.rows()).map(row_sum).fold(T::zero(), crate::vector::larger)
}

/// An entry that differs from its mirror image by more than the rounding of an assembly.
pub fn asymmetry<T: Real>(matrix: &CsMat<T>) -> Option<(usize, usize)> {
    let (zero, rounding) = (T::zero(), T::epsilon() * T::int(16));
    let at = |i, j| matrix.get(i, j).unwrap_or(&zero);
    let differs = |&(i, j, value): &(usize, usize, &T)| {
        value != at(j, i) && {
            let size = value.abs().max(at(i, i).abs().min(at(j, j).abs()));
            (value.clone() - at(j, i)).abs() > size * &rounding
        }
    };
    entries(matrix).find(differs).map(|(i, j, _)| (i, j))
}

pub fn require_symmetric<T: Real>(name: &str, matrix: &CsMat<T>) -> Result<()> {
    let Some((i, j)) = asymmetry(matrix) else { return Ok(()) };
    let at = |i, j| format!("({i}, {j}) is {}", matrix.get(i, j).map_or("0".into(), T::to_decimal));
    let evidence = format!("counting from 0, entry {} but {}", at(i, j), at(j, i));
    Err(Error::NotSymmetric { name: name.into(), evidence })
}

/// A matrix of the given shape, with finite entries.
pub fn require_shape<T: Real>(
    name: &str,
    matrix: &CsMat<T>,
    rows: usize,
    cols: usize,
) -> Result<()> {
    require::size(&format!("the number of rows of {name}"), matrix.rows(), rows)?;
    require::size(&format!("the number of columns of {name}"), matrix.cols(), cols)?;
    match entries(matrix).find(|(_, _, value)| !value.is_finite()) {
        Some((index, _, value)) => {
            Err(Error::NotFinite { name: name.into(), index, value: show(value) })
        }
        None => Ok(()),
    }
}
