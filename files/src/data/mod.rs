//! Vectors and tables of numbers, in the formats that users have them in.

mod numbers;
mod numpy;
mod stamp;
mod table;
mod times;

use rkopt::internal::sparse;
use rkopt::internal::text::{self, FileKind, Format};
use rkopt::sprs::TriMat;
use rkopt::{Error, Real, Result, matrix_market};

pub use numpy::array as parse_array;
pub use stamp::DateOrder;
pub use table::{Column, SERIES_FILE, Selection, Series, Table, parse_columns, parse_series};
pub use times::{Axis, Origin};

pub const VECTOR_FILE: FileKind = FileKind {
    name: "a vector (CSV, .npy or Matrix Market)",
    limit: 1 << 32,
    formats: &[Format::MATRIX_MARKET, Format::NUMPY],
};

/// A vector from Matrix Market, NumPy or a table, told apart by content, with what was assumed in
/// reading it. It has one of the `lengths`.
pub fn parse_vector<T: Real>(
    bytes: &[u8],
    selection: &Selection,
    lengths: &[usize],
) -> Result<(Vec<T>, Vec<String>)> {
    let is_numpy = Format::NUMPY.marks(bytes);
    let text = if is_numpy { "".into() } else { text::decode(bytes) };
    if !is_numpy && !Format::MATRIX_MARKET.marks(text.as_bytes()) {
        return Table::vector(&text, selection, lengths);
    }
    if *selection != Selection::default() {
        return Err(Error::parse("`column` and `decimal` apply only to tables of text"));
    }
    let values = if is_numpy { numpy::vector(bytes)? } else { from_matrix(&text, lengths)? };
    require_length(values.len(), lengths)?;
    Ok((values, Vec::new()))
}

fn from_matrix<T: Real>(text: &str, lengths: &[usize]) -> Result<Vec<T>> {
    let entries: TriMat<T> = matrix_market::parse(text)?;
    let ((1, length) | (length, 1)) = entries.shape() else {
        let shape = format!("{} by {}", entries.rows(), entries.cols());
        return Err(Error::invalid("the shape", shape, "one row or column"));
    };
    require_length(length, lengths)?;
    let mut values = vec![T::zero(); length];
    for (row, column, value) in sparse::entries(&entries.to_csr()) {
        values[row + column] += value;
    }
    Ok(values)
}

fn require_length(found: usize, lengths: &[usize]) -> Result<()> {
    if lengths.contains(&found) {
        return Ok(());
    }
    let lengths: Vec<String> = lengths.iter().map(usize::to_string).collect();
    Err(Error::invalid("the number of values", found, lengths.join(" or ")))
}
