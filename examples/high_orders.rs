//! Certifies the six families up to control order 12 at 256 bits, and observes each order on the
//! paper's ODE example between 128 and 256 steps. It prints the table of docs/schemes.md.
//!
//! The last row is the triple jump applied twice to the implicit midpoint rule. It has control
//! order six with only C(1) and D(1), so the paper's sufficient conditions are not necessary.

use rkopt::prelude::*;
use rkopt::{Analysis, MAX_ORDER, Result, Simplifying};

type Fine = Mp<256>;

struct TripleJump;

impl Scheme for TripleJump {
    fn tableau<T: Real>(&self) -> Result<Tableau<T>> {
        // Three substeps of these lengths raise a symmetric scheme from order p to p + 2.
        let jumps = |p: i64| {
            let outer = (T::int(2) - T::int(2).powf(T::ratio(1, p + 1))).recip();
            [outer.clone(), T::one() - T::int(2) * &outer, outer]
        };
        let b: Vec<T> =
            jumps(4).iter().flat_map(|long| jumps(2).map(|short| short * long)).collect();
        let row = |i: usize| [&b[..i], &[b[i].clone() / T::int(2)]].concat();
        Tableau::new((0..b.len()).map(row).collect(), b)
    }
}

fn observed_order<T: Real>(scheme: &Tableau<T>) -> Result<f64> {
    let (lambda, nu, one) = (T::pi().powi(2), T::ratio(1, 1000), [T::one()]);
    let exact = EigenSeries::new(std::slice::from_ref(&lambda), &one, &one, nu.clone(), T::one())?;
    let problem = Problem::new(DiagonalOperator::scalar(lambda)?).control_weight(nu);
    let problem = problem.initial(one.to_vec()).terminal_target(one.to_vec());
    let study = Convergence::measure(&[128, 256], |steps| {
        problem.errors(&problem.solve(scheme, &TimeGrid::uniform(T::one(), steps)?)?, &exact)
    })?;
    Ok(study.rows()[1].state_order.unwrap_or(f64::NAN))
}

fn row(name: &str, scheme: impl Scheme) -> Result<()> {
    let tableau = scheme.tableau::<Fine>()?;
    let report = Analysis::new(&tableau, MAX_ORDER)?;
    let (Simplifying { b, c, d, .. }, control) = (report.simplifying, report.control_order);
    let stability = match (report.stability.l_stable, report.stability.a_stable) {
        (Some(true), _) => "L",
        (_, Some(true)) => "A",
        _ => "-",
    };
    let (control, observed) =
        (control.map_or("-".into(), |order| order.to_string()), observed_order(&tableau)?);
    println!(
        "| {name} | {} | {control} | {observed:.2} | {b}, {c}, {d} | {stability} |",
        report.stages
    );
    Ok(())
}

fn main() -> Result<()> {
    println!("| scheme | stages | control order | observed | B, C, D | stability |");
    println!("| --- | --- | --- | --- | --- | --- |");
    (1..=6).try_for_each(|s| row("Gauss", Gauss(s)))?;
    (1..=6).try_for_each(|s| row("Radau IA", RadauIA(s)))?;
    (1..=6).try_for_each(|s| row("Radau IIA", RadauIIA(s)))?;
    (2..=7).try_for_each(|s| row("Lobatto IIIA", LobattoIIIA(s)))?;
    (2..=7).try_for_each(|s| row("Lobatto IIIB", LobattoIIIB(s)))?;
    (2..=7).try_for_each(|s| row("Lobatto IIIC", LobattoIIIC(s)))?;
    row("triple jump, twice", TripleJump)
}
