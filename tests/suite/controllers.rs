//! Phases, gains and warm starts, as the library has them.

use rkopt::nalgebra::DMatrix;
use rkopt::prelude::*;
use rkopt::{Phase, Traced};

use crate::support::*;

/// Thrust costs as much as time. The least cost is 2√3, after pushing and braking for 1/√3 each.
#[test]
fn bang_coast_bang_has_its_switching_times_to_fifty_digits() {
    let [zero, one] = [0, 1].map(Fine::int);
    let states = vec![
        Unknown::named("x").initial(zero.clone()).last(one.clone()),
        Unknown::named("v").initial(zero.clone()).last(zero),
    ];
    let problem = Problem::model(states, vec![])
        .unwrap()
        .phase(Phase::free(Unknown::named("push")))
        .phase(Phase::free(Unknown::named("coast")))
        .phase(Phase::free(Unknown::named("brake")))
        .slope(|at, out| {
            out[0] = at.y[1].clone();
            out[1] = Traced::constant(Fine::int([1, 0, -1][at.phase]));
        })
        .running_cost(|at| Traced::constant(Fine::int([2, 1, 2][at.phase])));
    let solution = problem.solve(&Gauss(2), &TimeGrid::uniform(one, 2).unwrap()).unwrap();
    let exact = [1, 2, 1].map(|count| Fine::int(count) / Fine::int(3).sqrt());
    assert!(distance(&solution.durations(), &exact) < num("1e-50"));
    assert!(distance(&[solution.cost().clone()], &[Fine::int(12).sqrt()]) < num("1e-50"));
}

#[test]
fn the_gains_of_modes_are_those_of_their_riccati_equations() {
    let rates = [-1.0, 2.0];
    let problem = Problem::new(DiagonalOperator::new(rates.into()).unwrap()).tracking_weight(1.0);
    let mut discrete = problem.discretise(&Gauss(3), &TimeGrid::uniform(1.0, 32).unwrap()).unwrap();
    let solution = discrete.solve(Options::new().gains(true)).unwrap();
    for (k, time) in solution.times().iter().enumerate() {
        let exact = rates.map(|rate: f64| {
            let root = rate.hypot(1.0);
            (rate + root / (root * (1.0 - time)).tanh()).recip()
        });
        let error = solution.gain(k).unwrap() - DMatrix::from_diagonal(&exact.to_vec().into());
        assert!(error.amax() < 1e-10, "{k}: {error}");
    }
    let plain = discrete.solve(Options::new()).unwrap();
    assert!(message(plain.gain(0)).contains("has no gains"));
    assert!(message(plain.shifted(-1.0)).contains("shifted"));
}

#[test]
fn gains_beyond_the_memory_are_refused() {
    let problem = many_modes().tracking_weight(1.0);
    let mut discrete = problem.discretise(&Gauss(2), &TimeGrid::uniform(1.0, 50).unwrap()).unwrap();
    let refusal = message(discrete.solve(Options::new().gains(true).memory(20 << 20)));
    assert!(refusal.contains("the gains of 51 × 300 × 300 numbers"), "{refusal}");
}
