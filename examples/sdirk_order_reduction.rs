//! Two SDIRK schemes of order four on `y' + π² y = u`, measured against the exact solution.
//!
//! Crouzeix's scheme meets the additional order conditions and keeps its order. Hairer and
//! Wanner's does not, and drops to order two.

use std::f64::consts::PI;

use rkopt::prelude::*;

fn main() -> rkopt::Result<()> {
    let (lambda, nu) = (PI * PI, 1e-3);
    let problem = Problem::new(DiagonalOperator::scalar(lambda)?)
        .initial(vec![1.0])
        .terminal_target(vec![1.0])
        .control_weight(nu);
    let exact = EigenSeries::new(&[lambda], &[1.0], &[1.0], nu, 1.0)?;

    for (name, scheme) in [("Crouzeix", Crouzeix4.tableau::<f64>()?), ("SDIRK4", Sdirk4.tableau()?)]
    {
        let study = Convergence::measure(&[64, 128, 256, 512], |steps| {
            problem.errors(&problem.solve(&scheme, &TimeGrid::uniform(1.0, steps)?)?, &exact)
        })?;
        let (classical, control) = (scheme.classical_order(), scheme.control_order()?);
        println!("{name}: classical order {classical}, control order {control}\n{study}\n");
    }
    Ok(())
}
