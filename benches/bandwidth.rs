//! Compares the rate at which the sweeps read their factors with that of plain memory, in GB/s.
//! `compare/run.py` reads the output.

use std::hint::black_box;
use std::thread;
use std::time::Instant;

use rkopt::internal::sparse;
use rkopt::prelude::*;

const STEPS: usize = 4;

/// The best of a few passes over so many bytes.
fn rate(bytes: usize, mut pass: impl FnMut()) -> f64 {
    let timed = |_| {
        let start = Instant::now();
        pass();
        bytes as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    (0..4).map(timed).fold(0.0, f64::max)
}

fn memory() -> f64 {
    let words = vec![1_u64; 1 << 27];
    let cores = thread::available_parallelism().map_or(1, usize::from);
    rate(size_of_val(&words[..]), || {
        thread::scope(|scope| {
            for part in words.chunks(words.len().div_ceil(cores)) {
                scope.spawn(move || black_box(part.iter().sum::<u64>()));
            }
        });
    })
}

/// A mesh whose factors are far larger than the caches.
fn sweeps() -> rkopt::Result<f64> {
    let space = Lagrange::new(Mesh::<f64>::unit_box(&[512, 512], Shape::Triangle)?, 1)?;
    let operator = space.laplacian()?;
    let entries = sparse::Analysis::new(&[operator.mass_matrix()])?.entries();
    let problem = Problem::new(operator).terminal_target(space.interpolate(|x| x[0]));
    let mut discrete = problem.discretise(&RadauIIA(3), &TimeGrid::uniform(1.0, STEPS)?)?;
    let control = vec![1.0; STEPS * 3 * space.dim()];
    // In each step of two sweeps, a real and a complex factor are read down and up.
    let bytes = 2 * STEPS * entries * 3 * size_of::<f64>() * 2;
    Ok(rate(bytes, || drop(discrete.gradient(&control).expect("the sweeps run"))))
}

fn main() -> rkopt::Result<()> {
    println!(r#"{{"memory": {}, "sweeps": {}}}"#, memory(), sweeps()?);
    Ok(())
}
