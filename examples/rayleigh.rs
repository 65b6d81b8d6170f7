//! The Rayleigh problem, a nonlinear oscillator, from a zero first guess with gauss-3 and 1,000
//! steps. The published cost is 29.376079656.

use std::time::Instant;

use rkopt::prelude::*;

struct Rayleigh;

impl Ode for Rayleigh {
    const STATES: usize = 2;
    const CONTROLS: usize = 1;

    fn slope<S: Real>(&self, _: &S, x: &[S], u: &[S], out: &mut [S]) {
        let friction = S::ratio(14, 10) - S::ratio(14, 100) * x[1].clone().powi(2);
        out[0] = x[1].clone();
        out[1] = friction * &x[1] - &x[0] + S::int(4) * &u[0];
    }

    fn running_cost<S: Real>(&self, _: &S, x: &[S], u: &[S]) -> S {
        x[0].clone().powi(2) + u[0].clone().powi(2)
    }
}

fn main() -> rkopt::Result<()> {
    let start = Instant::now();
    let problem = Problem::nonlinear(Rayleigh)?.initial(vec![-5.0, -5.0]);
    let solution = problem.solve(&Gauss(3), &TimeGrid::uniform(2.5, 1000)?)?;
    println!("cost {:.11}", solution.cost());
    println!("steps {} with {} products", solution.iterations(), solution.inner_iterations());
    println!("seconds {:.5}", start.elapsed().as_secs_f64());
    Ok(())
}
