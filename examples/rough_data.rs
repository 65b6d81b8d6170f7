//! The order that rough data and boundary control cost, and what a graded grid regains. It prints
//! the table of docs/choosing-a-scheme.md.
//!
//! Both problems are the heat equation on (0, 1) with 64 linear elements. The error is the largest of
//! the state at a grid point, against Radau IIA with 4 stages on 512 graded steps.

use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Grading, Result};

fn main() -> Result<()> {
    let space = Lagrange::new(Mesh::<f64>::unit_interval(64), 1)?;
    let heat = || Ok::<_, rkopt::Error>(Problem::new(space.laplacian()?).control_weight(1e-2));
    let left_end = CsMat::new_csc((65, 1), vec![0, 1], vec![0], vec![1.0]);
    let problems = [
        ("jump as target", heat()?.terminal_target(space.interpolate(|x| f64::from(x[0] > 0.5)))),
        (
            "boundary control",
            heat()?
                .terminal_target(space.interpolate(|x| 1.0 - x[0]))
                .control(Control::matrix(left_end)),
        ),
    ];
    let schemes = [
        ("radau-iia-3", RadauIIA(3).tableau::<f64>()?),
        ("gauss-3", Gauss(3).tableau()?),
        ("lobatto-iiic-4", LobattoIIIC(4).tableau()?),
        ("lobatto-iiib-4", LobattoIIIB(4).tableau()?),
    ];
    let grid = |steps, exponent| TimeGrid::graded(1.0, steps, exponent, Grading::Both);

    println!("| problem | scheme | uniform: error | order | graded: error | order |");
    println!("| --- | --- | --- | --- | --- | --- |");
    for (title, problem) in problems {
        let reference = problem.solve(&RadauIIA(4), &grid(512, 4.0)?)?;
        for (name, scheme) in &schemes {
            print!("| {title} | {name} |");
            for exponent in [1.0, 4.0] {
                let error = |steps| {
                    problem
                        .errors(&problem.solve(scheme, &grid(steps, exponent)?)?, &reference)
                        .map(|e| e.state)
                };
                let (coarse, fine) = (error(16)?, error(32)?);
                print!(" {fine:.1e} | {:.1} |", (coarse / fine).log2());
            }
            println!();
        }
    }
    Ok(())
}
