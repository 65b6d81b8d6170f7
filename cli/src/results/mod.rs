//! The files that `solve --out` writes.

mod arrays;
mod history;

use rkopt::{AllAtOnce, Real, matrix_market};

use crate::failure::Result;
use crate::folder::Folder;
pub use arrays::write_arrays;
pub use history::write_histories;

/// The all-at-once system, with a table of the rows of each block.
pub fn write_system<T: Real>(folder: &mut Folder, system: &AllAtOnce<T>) -> Result<()> {
    folder.write("system.mtx", |out| matrix_market::write(out, system.matrix()))?;
    folder.write("rhs.mtx", |out| matrix_market::write_vector(out, system.rhs()))?;
    folder.write("blocks.csv", |out| {
        writeln!(out, "block,first,last")?;
        let mut ranges = system.blocks().filter_map(|block| Some((block, system.range(block)?)));
        ranges.try_for_each(|(block, range)| {
            writeln!(out, "{block},{},{}", range.start + 1, range.end)
        })
    })
}
