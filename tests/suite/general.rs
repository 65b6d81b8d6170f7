//! The general linear-quadratic problem: dense oracles, published values, and the building blocks.

use std::cell::Cell;
use std::ops::ControlFlow;

use proptest::prelude::*;
use rkopt::nalgebra::{DMatrix, DVector};
use rkopt::prelude::*;
use rkopt::{Error, Grading};

use crate::dense::{Dense, sequence};
use crate::support::*;

/// The stationary point of the discrete cost, from its dense Hessian.
fn dense_optimum(dense: &Dense<f64>, scheme: &Tableau<f64>, grid: &TimeGrid<f64>) -> Vec<f64> {
    let size = grid.steps() * scheme.stages() * dense.r.nrows();
    let gradient =
        |control: DVector<f64>| DVector::from(dense.gradient(scheme, grid, control.as_slice()));
    let at_zero = gradient(DVector::zeros(size));
    let columns: Vec<_> = DMatrix::identity(size, size)
        .column_iter()
        .map(|unit| gradient(unit.into()) - &at_zero)
        .collect();
    DMatrix::from_columns(&columns).lu().solve(&-at_zero).unwrap().as_slice().into()
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn both_solvers_match_a_dense_solve_at_any_scale(
        (n, m, terms) in (1..4_usize, 1..3_usize, 1..4_u8),
        entries in prop::collection::vec(-1.0..1.0, 120),
        steps in prop::collection::vec(0.05..0.4, 1..4),
    ) {
        let mut entries = entries.into_iter();
        let dense = Dense::random(n, m, (terms & 1 > 0, terms & 2 > 0), &mut || entries.next().unwrap());
        let points: Vec<f64> = (0..=steps.len()).map(|k| steps[..k].iter().sum()).collect();
        let (end, grid) = (points[steps.len()], TimeGrid::new(points).unwrap());
        for (name, scheme) in all_schemes() {
            let control = dense_optimum(&dense, &scheme, &grid);
            let (cost, last_state) = dense.run(&scheme, &grid, &control);
            let tolerance = 1e-9 * (1.0 + DVector::from(control.clone()).amax());
            for (scale, solver) in [1.0, 7.0, 1e-10].into_iter().flat_map(|x| [(x, Solver::Direct), (x, Solver::Iterative)]) {
                let Dense { m, a, b, source, .. } = dense.clone();
                let scaled = Dense { m: m * scale, a: a * scale, b: b * scale, source: source * scale, ..dense.clone() };
                let solution = solve_with(solver, &scaled.problem(&end), &scheme, &grid);
                let context = format!("{name}, {solver:?}, scale {scale}");
                prop_assert!(distance(&solution.stage_controls().unwrap(), &control) < tolerance, "{}", context);
                prop_assert!(distance(&solution.state(steps.len()).unwrap(), &last_state) < tolerance, "{}", context);
                prop_assert!((solution.cost() - cost).abs() < tolerance, "{}", context);
            }
        }
    }
}

/// min 1/2 ∫ u² + 2x² with x' = x/2 + u and x(0) = 1.
fn hager() -> Problem<'static, f64> {
    Problem::new(DiagonalOperator::scalar(-0.5).unwrap()).initial(vec![1.0]).tracking_weight(2.0)
}

/// The exact state and control.
fn hager_exact(t: f64) -> [f64; 2] {
    let below = (1.5 * t).exp() * (2.0 + 3_f64.exp());
    [(2.0 * (3.0 * t).exp() + 3_f64.exp()) / below, 2.0 * ((3.0 * t).exp() - 3_f64.exp()) / below]
}

#[test]
fn hagers_table_is_met_to_six_digits() {
    for (tableau, errors) in [
        ("0\n1/2\n-1 2\n1/6 2/3 1/6", [8.820781e-5, 9.716458e-6, 1.110740e-6, 1.317159e-7]),
        ("0\n1/2\n0 3/4\n2/9 1/3 4/9", [7.236809e-4, 1.732318e-4, 4.231934e-5, 1.045581e-5]),
    ] {
        let scheme = WrittenTableau::parse(tableau).unwrap().tableau().unwrap();
        for (steps, expected) in [10, 20, 40, 80].into_iter().zip(errors) {
            for solver in [Solver::Direct, Solver::Iterative] {
                let (problem, grid) = (hager(), TimeGrid::uniform(1.0, steps).unwrap());
                let exact = |t: &f64| (vec![hager_exact(*t)[0]], vec![hager_exact(*t)[1]]);
                let error = problem
                    .errors(&solve_with(solver, &problem, &scheme, &grid), &exact)
                    .unwrap()
                    .state;
                approx::assert_relative_eq!(error, expected, max_relative = 1e-6);
            }
        }
    }
}

#[test]
fn grid_controls_and_values_in_between_have_the_full_order() {
    for (name, order) in
        [("stormer-verlet", 2.0), ("gauss-2", 4.0), ("radau-iia-3", 5.0), ("gauss-3", 6.0)]
    {
        let errors = |steps: usize| {
            let grid = TimeGrid::graded(1.0, steps, 1.0, Grading::Both).unwrap();
            let solution = hager().solve(&scheme::<f64>(name), &grid).unwrap();
            let largest = |count: usize, error: &dyn Fn(f64) -> f64| {
                (0..=count).map(|k| error(k as f64 / count as f64).abs()).fold(0.0, f64::max)
            };
            [
                largest(steps, &|t| {
                    solution.control((t * steps as f64).round() as usize).unwrap()[0]
                        - hager_exact(t)[1]
                }),
                largest(997, &|t| solution.state_at(&t).unwrap()[0] - hager_exact(t)[0]),
                largest(997, &|t| solution.control_at(&t).unwrap()[0] - hager_exact(t)[1]),
            ]
        };
        for (coarse, fine) in errors(20).into_iter().zip(errors(40)) {
            assert!(
                ((coarse / fine).log2() - order).abs() < 0.2,
                "{name}: {}",
                (coarse / fine).log2()
            );
        }
    }
    let solution =
        hager().solve(&Gauss(3), &TimeGrid::new(vec![0.0, 1e-9, 0.5, 1.0]).unwrap()).unwrap();
    assert!((solution.state_at(&0.3).unwrap()[0] - hager_exact(0.3)[0]).abs() < 0.05);
    assert!(message(solution.state_at(&1.5)).contains("between 0 and 1"));
}

#[test]
fn cost_gradient_and_hessian_are_exact_and_free_of_history() {
    let dense = Dense::<f64>::random(3, 2, (true, true), &mut sequence());
    let (problem, scheme, grid) = (dense.problem(&1.0), scheme("lobatto-iiib-3"), uneven_grid());
    let mut discrete = problem.discretise(&scheme, &grid).unwrap();
    let mut numbers = std::iter::repeat_with(sequence::<f64>());
    let [u, d] =
        [(); 2].map(|()| numbers.by_ref().take(discrete.control_len()).collect::<Vec<_>>());

    let gradient = discrete.gradient(&u).unwrap();
    let (cost, last_state) = dense.run(&scheme, &grid, &u);
    assert!(distance(&gradient, &dense.gradient(&scheme, &grid, &u)) < 1e-12);
    assert!(distance(&discrete.simulate(&u).unwrap()[5], &last_state) < 1e-13);
    assert!((discrete.cost(&u).unwrap() - cost).abs() < 1e-12);
    let [at_d, at_zero] =
        [d.clone(), vec![0.0; d.len()]].map(|u| DVector::from(dense.gradient(&scheme, &grid, &u)));
    assert!(
        distance(&discrete.hessian_product(&u, &d).unwrap(), (at_d - at_zero).as_slice()) < 1e-12
    );

    assert!(discrete.taylor_test(&u, &d).unwrap().passed());
    discrete.cost(&d).unwrap();
    let bits = |x: Vec<f64>| x.into_iter().map(f64::to_bits).collect::<Vec<_>>();
    assert_eq!(bits(discrete.gradient(&u).unwrap()), bits(gradient));
}

/// `Σ u⁴`, with its derivatives scaled.
struct Quartic([f64; 2]);

impl Objective<f64> for Quartic {
    fn control_len(&self) -> usize {
        1
    }
    fn cost(&mut self, u: &[f64]) -> rkopt::Result<f64> {
        Ok(u[0].powi(4))
    }
    fn gradient(&mut self, u: &[f64]) -> rkopt::Result<Vec<f64>> {
        Ok(vec![4.0 * u[0].powi(3) * self.0[0]])
    }
    fn hessian_product(&mut self, u: &[f64], d: &[f64]) -> rkopt::Result<Vec<f64>> {
        Ok(vec![12.0 * u[0].powi(2) * d[0] * self.0[1]])
    }
}

#[test]
fn the_taylor_test_catches_a_small_fault() {
    let passes = |scales| Quartic(scales).taylor_test(&[1.0], &[1.0]).unwrap().passed();
    assert_eq!([[1.0, 1.0], [1.001, 1.001], [1.0, 0.999]].map(passes), [true, false, false]);
}

#[test]
fn observers_can_cancel_and_warm_starts_save_iterations() {
    // A smaller problem is solved exactly, in one iteration.
    let problem = || many_modes().terminal_target(vec![1.0; MANY_MODES]);
    fn options<'o>() -> Options<'o, f64> {
        Options::new().solver(Solver::Iterative)
    }
    for problem in [problem(), problem().tracking_weight(1.0)] {
        let mut discrete = problem.discretise(&Gauss(2), &uneven_grid()).unwrap();
        let calls = Cell::new(0);
        let count = |_: &_| {
            calls.set(calls.get() + 1);
            ControlFlow::Continue(())
        };
        let cold = discrete.solve(options().observer(count)).unwrap();
        assert!(cold.iterations() > 3 && calls.get() == cold.iterations());
        let warm = discrete.solve(options().warm_start(&cold)).unwrap();
        assert!(warm.iterations() <= 1 && solution_distance(&warm, &cold) < 1e-10);

        let rough = discrete.solve(options().tolerance(1e-2)).unwrap();
        assert!(rough.iterations() < cold.iterations() && *rough.residual() <= 1e-2);
        let cancel = options().observer(|p| {
            if p.iteration < 2 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        assert_eq!(discrete.solve(cancel).unwrap_err(), Error::Cancelled { iterations: 2 });
    }
}

#[test]
fn an_indefinite_norm_is_refused() {
    let problem = Problem::new(DiagonalOperator::new(vec![1.0, 2.0]).unwrap());
    let problem =
        problem.terminal_observation(Observation::norm(matrix(&[[1.0, 2.0], [2.0, 1.0]])));
    assert!(matches!(
        problem.solve(&Gauss(1), &uneven_grid()),
        Err(Error::NotPositiveDefinite { .. })
    ));
    let problem =
        problem.terminal_observation(Observation::norm(matrix(&[[1.0, 1.0], [1.0, 1.0]])));
    assert!(problem.solve(&Gauss(1), &uneven_grid()).is_ok());
}
