//! Recovers the initial value of Burgers' equation `y' + (y²/2)_x = ν y_xx` on a ring from its last
//! state. The convection is one stencil, whose sparse derivatives rkopt finds.

use std::f64::consts::TAU;

use rkopt::prelude::*;
use rkopt::sprs::{CsMat, TriMat};

const N: usize = 512;
const SPACING: f64 = TAU / N as f64;
const VISCOSITY: f64 = 0.05;
/// Viscosity wipes out the short waves, so a small price on roughness must rule them out.
const SMOOTHING: f64 = 1e-6;

fn burgers() -> rkopt::Result<Problem<'static, f64>> {
    let mut stiffness = TriMat::new((N, N));
    for i in 0..N {
        for (j, entry) in [(i + N - 1, -1.0), (i, 2.0), (i + 1, -1.0)] {
            stiffness.add_triplet(i, j % N, entry * VISCOSITY / SPACING);
        }
    }
    let mass = CsMat::<f64>::eye(N).map(|one| one * SPACING);
    let linear = Problem::new(SparseOperator::new(mass, stiffness.to_csr())?);
    Ok(linear.control(Control::none()).slope(|at, out| {
        for (i, out) in out.iter_mut().enumerate() {
            let (left, right) = (&at.y[(i + N - 1) % N], &at.y[(i + 1) % N]);
            *out = (left * left - right * right) / 4.0;
        }
    }))
}

fn roughness(y: &[Traced<f64>]) -> Traced<f64> {
    (0..N).map(|i| (&y[(i + 1) % N] - &y[i]).powi(2) / SPACING).sum()
}

fn main() -> rkopt::Result<()> {
    let (scheme, grid) = (RadauIIA(2), TimeGrid::uniform(0.5, 20)?);
    let wave = |x: f64| x.sin() + 0.3 * (2.0 * x).cos();
    let truth: Vec<f64> = (0..N).map(|i| wave(i as f64 * SPACING)).collect();
    let mut states = burgers()?.initial(truth.clone()).discretise(&scheme, &grid)?.simulate(&[])?;

    let solution = burgers()?
        .free_initial()
        .terminal_target(states.remove(grid.steps()))
        .terminal_cost(|at| roughness(&at.initial) * SMOOTHING / 2.0)
        .solve(&scheme, &grid)?;
    let errors =
        solution.state(0)?.into_iter().zip(truth).map(|(found, truth)| (found - truth).abs());
    let error = errors.fold(0.0, f64::max);
    println!("{} Newton steps recover the initial value to {error:.1e}", solution.iterations());
    assert!(error < 1e-3);
    Ok(())
}
