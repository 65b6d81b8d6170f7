//! The files that `solve --out` writes.

mod arrays;
mod history;
mod picture;

use rkopt::{AllAtOnce, Real, Solution, matrix_market};

use crate::failure::Result;
use crate::folder::Folder;
use crate::problem::View;

pub fn write<T: Real>(folder: &mut Folder, solution: &Solution<T>, view: &View<T>) -> Result<()> {
    arrays::write_arrays(folder, solution, view)?;
    history::write_histories(folder, solution, view)?;
    if let Some(mesh) = &view.mesh {
        folder.write_text("solution.svg", &picture::picture(mesh, solution)?)?;
        mesh.write_vtk(solution, |name| folder.create(name))
            .map_err(|cause| folder.failure("solution.pvd", cause))?;
    }
    Ok(())
}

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
