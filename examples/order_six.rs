//! Order six where f64 cannot show it: one generic function, run in two scalars.
//!
//! On `y' + π² y = u` the f64 errors stall near 1e-15, and those at 256 bits fall on to 1e-21.

use rkopt::prelude::*;

fn study<T: Real>() -> rkopt::Result<Convergence<T>> {
    let (lambda, nu, one) = (T::pi().powi(2), T::ratio(1, 1000), vec![T::one()]);
    let problem = Problem::new(DiagonalOperator::scalar(lambda.clone())?)
        .initial(one.clone())
        .terminal_target(one.clone())
        .control_weight(nu.clone());
    let exact = EigenSeries::new(&[lambda], &one, &one, nu, T::one())?;
    Convergence::measure(&[16, 64, 256, 1024, 4096], |steps| {
        problem.errors(&problem.solve(&Gauss(3), &TimeGrid::uniform(T::one(), steps)?)?, &exact)
    })
}

fn main() -> rkopt::Result<()> {
    println!("f64\n{}\n\n256 bits\n{}", study::<f64>()?, study::<Mp<256>>()?);
    Ok(())
}
