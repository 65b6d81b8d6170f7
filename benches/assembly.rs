//! Times the numbering and the assembly of M and A on triangles. `compare/run.py` reads the output.
//!
//! The arguments are the cells along an axis and the degree.

use std::time::Instant;

use rkopt::prelude::*;

fn main() -> rkopt::Result<()> {
    let mut arguments = std::env::args().filter_map(|argument| argument.parse().ok());
    let (cells, degree) = (arguments.next().unwrap_or(500), arguments.next().unwrap_or(1));
    let mesh = Mesh::<f64>::unit_box(&[cells, cells], Shape::Triangle)?;
    let start = Instant::now();
    let operator = Lagrange::new(mesh, degree)?.laplacian()?;
    let (unknowns, seconds) = (operator.dim(), start.elapsed().as_secs_f64());
    println!(r#"{{"unknowns": {unknowns}, "seconds": {seconds}}}"#);
    Ok(())
}
