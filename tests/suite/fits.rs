//! Measurements at their own times, and what they tell of the parameters.

use rkopt::internal::sparse::identity;
use rkopt::prelude::*;

use crate::support::*;

/// `x' = −k x` from 1.
fn decay<T: Real>(data: Measurement<T>) -> Problem<'static, T> {
    Problem::model(vec![Unknown::named("x").initial(T::one())], vec![])
        .unwrap()
        .parameter(Unknown::named("k").guess(T::int(3)))
        .slope(|at, slope| slope[0] = -at.q[0].clone() * &at.y[0])
        .measurement(data, |at| at.y[0].clone())
}

/// Seeded numbers with the standard normal distribution, after Box and Muller.
fn normal(mut state: u64) -> impl Iterator<Item = f64> {
    let mut uniform = move || {
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((state >> 11) + 1) as f64 / (1_u64 << 53) as f64
    };
    std::iter::repeat_with(move || {
        (-2.0 * uniform().ln()).sqrt() * (std::f64::consts::TAU * uniform()).cos()
    })
}

fn noisy(count: usize, noise: &mut impl Iterator<Item = f64>) -> Measurement<f64> {
    let times: Vec<f64> = (1..=count).map(|row| 2.0 * row as f64 / count as f64).collect();
    let values =
        times.iter().zip(noise).map(|(time, noise)| (-time).exp() + 0.02 * noise).collect();
    Measurement::new("x", times, values).sigmas(vec![0.02])
}

#[test]
fn a_fitted_parameter_has_the_order_of_its_scheme() {
    // Two residuals that pull against each other leave the optimum at k = 1.
    let times = [1, 2].map(Fine::int);
    let pulls = [Fine::int(2) / Fine::int(1).exp(), -Fine::int(1)];
    let values =
        times.iter().zip(pulls).map(|(time, pull)| (-time.clone()).exp() + pull / Fine::int(50));
    let problem = decay(Measurement::new("x", times.to_vec(), values.collect()));
    for (name, order) in [("gauss-3", 6.0), ("radau-iia-3", 5.0), ("gauss-2", 4.0)] {
        let [coarse, fine] = [32, 64].map(|steps| {
            let solution = problem
                .solve(&scheme::<Fine>(name), &TimeGrid::uniform(Fine::int(2), steps).unwrap());
            (solution.unwrap().parameters()[0].clone() - Fine::int(1)).abs()
        });
        let found = (coarse / fine).log2().to_f64();
        assert!((found - order).abs() < 0.2, "{name}: {found}");
    }
}

#[test]
fn two_standard_errors_hold_the_truth_in_95_of_100() {
    let mut noise = normal(1);
    let grid = TimeGrid::uniform(2.0, 8).unwrap();
    let holds = |_: &usize| {
        let solution = decay(noisy(8, &mut noise)).solve(&RadauIIA(3), &grid).unwrap();
        (solution.parameters()[0] - 1.0).abs()
            < 2.0 * solution.statistics().unwrap().standard_errors[0].unwrap()
    };
    // The count has the mean 191 and the standard deviation 3.
    let count = (0..200).filter(holds).count();
    assert!((184..=197).contains(&count), "{count}");
}

#[test]
fn a_long_log_leaves_the_grid_as_it_is() {
    let data = noisy(100_000, &mut normal(2));
    let solution =
        decay(data.clone()).solve(&RadauIIA(3), &TimeGrid::uniform(2.0, 100).unwrap()).unwrap();
    let k = solution.parameters()[0];
    let sum = |term: &dyn Fn(f64, f64) -> f64| {
        data.rows().map(|(time, value, _)| term(*time, *value)).sum::<f64>()
    };
    let information = sum(&|time, _| (time * (-k * time).exp()).powi(2));
    let gradient = sum(&|time, value| ((-k * time).exp() - value) * time * (-k * time).exp());
    let error = solution.statistics().unwrap().standard_errors[0].unwrap();
    assert_eq!(solution.steps(), 100);
    assert!((gradient / information).abs() < 1e-8);
    assert!((error * information.sqrt() / 0.02 - 1.0).abs() < 1e-4);
}

#[test]
fn the_adjoint_jumps_at_a_sample() {
    // It is the residual, carried backwards by the decay, and nothing after the sample.
    let problem = Problem::model(vec![Unknown::named("x").initial(1.0_f64)], vec![])
        .unwrap()
        .slope(|at, slope| slope[0] = -at.y[0].clone())
        .measurement(Measurement::new("x", vec![0.5], vec![2.0]), |at| at.y[0].clone());
    let solution = problem.solve(&RadauIIA(3), &TimeGrid::uniform(1.0, 40).unwrap()).unwrap();
    let [before, after] = [0.48, 0.51].map(|time| solution.adjoint_at(&time).unwrap()[0]);
    assert!((before - (2.0 - (-0.5_f64).exp()) * (-0.02_f64).exp()).abs() < 1e-7, "{before}");
    assert!(after.abs() < 1e-12, "{after}");
}

#[test]
fn the_chosen_weight_meets_the_sigmas() {
    // x = q t is measured as 4 at t = 1, so a misfit of 1 means q = 3 = 4 / (1 + weight).
    let solution = Problem::model(vec![Unknown::named("x").initial(0.0_f64)], vec![])
        .unwrap()
        .parameter(Unknown::named("q"))
        .slope(|at, slope| slope[0] = at.q[0].clone())
        .measurement(Measurement::new("x", vec![1.0], vec![4.0]), |at| at.y[0].clone())
        .prior("q", vec![0.0], identity(1), None)
        .solve(&RadauIIA(2), &TimeGrid::uniform(1.0, 2).unwrap())
        .unwrap();
    assert!((solution.statistics().unwrap().chosen_weight.unwrap() * 3.0 - 1.0).abs() < 1e-4);
}
