//! Random mixtures of all that a problem can state, solved by each way of taking a step, and by a dense
//! method that knows no adjoint.

mod case;
mod oracle;

use std::cell::RefCell;
use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};
use rkopt::prelude::*;

use crate::support::seeded;
use case::Case;

/// So many states that nothing excites make a problem large.
const PADDING: usize = 400;

/// Returns the methods that found the solutions.
fn check(case: &Case) -> Result<Vec<String>, TestCaseError> {
    let bounds = case.bounds();
    let least = oracle::least_cost(|x| case.run(x), &bounds.all(case), case.reference());
    let mut methods = Vec::new();
    for padding in [0, PADDING] {
        let problem = case.problem(&bounds, padding);
        for solver in [Solver::Auto, Solver::Iterative] {
            let mut discrete = problem.discretise(&case.scheme(), &case.grid()).unwrap();
            let plan = discrete.plan(&Options::new().solver(solver));
            let solution = discrete.solve(Options::new().solver(solver));
            let solution =
                solution.map_err(|error| TestCaseError::fail(format!("{plan}: {error}")))?;
            let cost = *solution.cost();
            prop_assert!((cost / least - 1.0).abs() < 1e-7, "{plan}: {cost}, not {least}");
            prop_assert!(*solution.violation() < 1e-7, "{plan}: {}", solution.violation());
            methods.push(discrete.last_method().unwrap().to_string());
        }
    }
    Ok(methods)
}

#[test]
fn all_ways_agree_with_a_dense_solve() {
    let seen = RefCell::new(BTreeSet::new());
    let run = |case: Case| check(&case).map(|methods| seen.borrow_mut().extend(methods));
    TestRunner::new(Config { max_shrink_iters: 0, ..seeded(32) }).run(&case::cases(), run).unwrap();
    for start in [
        "the interior point method, each step by a Riccati recursion on all",
        "the interior point method on a basis",
        "the method of multipliers, each round by Newton's method, each step by a Riccati",
        "the method of multipliers, each round by Newton's method, each step by conjugate",
    ] {
        assert!(seen.borrow().iter().any(|method| method.starts_with(start)), "{start}");
    }
}

#[test]
fn the_reduced_cost_is_that_of_dense_steps_and_has_exact_derivatives() {
    let run = |case: Case| {
        let problem = case.problem(&case.bounds(), 0);
        let mut discrete = problem.discretise(&case.scheme(), &case.grid()).unwrap();
        let mut cost = discrete.reduced_cost();
        let x = case.reference();
        prop_assert!((cost.cost(&x).unwrap() / case.run(&x).cost - 1.0).abs() < 1e-12);
        let direction: Vec<f64> = (0..x.len()).map(|i| (i as f64 + 0.5).cos()).collect();
        let test = cost.taylor_test(&x, &direction).unwrap();
        prop_assert!(test.passed(), "{test:?}");

        let gradient = cost.gradient(&x).unwrap();
        let paired = cost.inner_product(&cost.riesz(&gradient).unwrap(), &direction).unwrap();
        prop_assert!((paired - cost.dot(&gradient, &direction)).abs() < 1e-11);
        Ok(())
    };
    TestRunner::new(seeded(48)).run(&case::cases(), run).unwrap();
}
