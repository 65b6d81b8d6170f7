//! Heats a cold rod with cold ends towards a parabola, in a basis of 16 sines.
//!
//! The eigenfunction series solves the same 16 modes exactly, so the difference is the error of the
//! time steps alone. The adjoint has a layer at the end time, which a graded grid resolves.

use rkopt::Grading;
use rkopt::prelude::*;

fn main() -> rkopt::Result<()> {
    let (nu, end) = (1e-4, 0.5);
    let basis = Spectral::dirichlet(&[1.0], &[16])?;
    let (operator, target) = (basis.laplacian()?, basis.project(|x| 4.0 * x[0] * (1.0 - x[0])));
    let exact = EigenSeries::new(operator.eigenvalues(), &[0.0; 16], &target, nu, end)?;

    let problem = Problem::new(operator).terminal_target(target).control_weight(nu);
    let solution = problem.solve(&Gauss(3), &TimeGrid::graded(end, 64, 3.0, Grading::End)?)?;

    println!("cost             {:.12e}", solution.cost());
    println!("exact cost       {:.12e}", exact.cost());
    println!("state error      {:.1e}", problem.errors(&solution, &exact)?.state);
    println!("final y(1/2)     {:.6}", basis.evaluate(&solution.state(64)?, &[0.5])?);
    Ok(())
}
