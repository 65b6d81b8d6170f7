//! The paper's example: keep √2 cos(πx) alive against diffusion on (0, 1).
//!
//! The exact solution has this one mode. With Radau IIA of order five and elements of degree four,
//! the errors fall by 2⁵ each time that steps and cells are doubled.

use std::f64::consts::{PI, SQRT_2};

use rkopt::prelude::*;

fn main() -> rkopt::Result<()> {
    let nu = 1e-3;
    let study = Convergence::measure(&[8, 16, 32, 64], |steps| {
        let space = Lagrange::new(Mesh::<f64>::unit_interval(steps), 4)?;
        let wave = space.interpolate(|x| SQRT_2 * (PI * x[0]).cos());
        let problem = Problem::new(space.laplacian()?)
            .initial(wave.clone())
            .terminal_target(wave.clone())
            .control_weight(nu);
        let solution = problem.solve(&RadauIIA(3), &TimeGrid::uniform(1.0, steps)?)?;

        let exact = EigenSeries::new(&[PI * PI], &[1.0], &[1.0], nu, 1.0)?;
        problem.errors(&solution, &exact.expanded_in(vec![wave])?)
    })?;
    println!("{study}");
    Ok(())
}
