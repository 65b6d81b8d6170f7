//! Bounds on the control.

use std::f64::consts::{E, PI};

use proptest::prelude::*;
use rkopt::nalgebra::{DMatrix, DVector};
use rkopt::prelude::*;
use rkopt::{Bound, Error};

use crate::dense::{Dense, sequence};
use crate::support::*;

/// Checks the optimality conditions with the oracle's gradient: it must equal `−τ b μ`, and μ must
/// vanish off the bounds and push outwards on them.
fn optimality_defect<T: Real>(
    dense: &Dense<T>,
    scheme: &Tableau<T>,
    grid: &TimeGrid<T>,
    bounds: [&Signal<T>; 2],
    solution: &Solution<T>,
) -> T {
    let mut weighted = Vec::new();
    for (k, i) in (0..grid.steps()).flat_map(|k| (0..scheme.stages()).map(move |i| (k, i))) {
        let [lower, upper] = bounds.map(|bound| bound.at(&solution.stage_time(k, i).unwrap()));
        let (u, sides) =
            (solution.stage_control(k, i).unwrap(), solution.active_set(k, i).unwrap());
        for (j, mu) in solution.multiplier(k, i).unwrap().into_iter().enumerate() {
            match sides[j] {
                Some(Bound::Lower) => assert!(u[j] == lower[j] && mu <= T::zero()),
                Some(Bound::Upper) => assert!(u[j] == upper[j] && mu >= T::zero()),
                None => assert!(lower[j] < u[j] && u[j] < upper[j] && mu.is_zero()),
            }
            weighted
                .push(-mu * (grid.points()[k + 1].clone() - &grid.points()[k]) * &scheme.b()[i]);
        }
    }
    distance(&dense.gradient(scheme, grid, &solution.stage_controls().unwrap()), &weighted)
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn random_problems_meet_their_optimality_conditions(
        (n, m, terms, name) in (1..4_usize, 1..5_usize, 1..4_u8, prop::sample::select(vec!["gauss-2", "radau-iia-3", "lobatto-iiia-3", "rk4"])),
        (entries, digits, width) in (prop::collection::vec(-1.0..1.0, 140), 0..5, 0.01..2.0),
    ) {
        let mut entries = entries.into_iter();
        let mut dense = Dense::random(n, m, (terms & 1 > 0, terms & 2 > 0), &mut || entries.next().unwrap());
        // R far from diagonal, so that clipping would be wrong.
        (dense.nu, dense.r) = (0.1_f64.powi(digits), &dense.r - DMatrix::identity(m, m) * 0.95);
        let lower = Signal::varying(|t: &f64| (0..m).map(|j| if j == 1 { -f64::INFINITY } else { (t - 1.1) * width }).collect());
        let upper = Signal::from((0..m).map(|j| width * j as f64).collect::<Vec<_>>());
        let (scheme, grid) = (scheme(name), uneven_grid());
        let solution = dense.problem(&1.0).lower_bound(lower.clone()).upper_bound(upper.clone()).solve(&scheme, &grid).unwrap();
        let size = 1.0 + DVector::from(solution.stage_controls().unwrap()).amax();
        prop_assert!(optimality_defect(&dense, &scheme, &grid, [&lower, &upper], &solution) < 1e-11 * size);
    }
}

#[test]
fn bounds_are_met_exactly_at_256_bits() {
    let dense = Dense::<Fine>::random(2, 3, (true, true), &mut sequence());
    let (scheme, grid) = (scheme("radau-iia-2"), uneven_grid());
    let free = dense.problem(&Fine::int(1)).solve(&scheme, &grid).unwrap();
    let largest = distance(&free.stage_controls().unwrap(), &vec![Fine::int(0); 30]);
    let bounds = [-1, 1].map(|sign| Signal::from(vec![Fine::ratio(sign, 2) * &largest; 3]));
    let problem =
        dense.problem(&Fine::int(1)).lower_bound(bounds[0].clone()).upper_bound(bounds[1].clone());
    let solution = problem.solve(&scheme, &grid).unwrap();
    let held = (0..5).flat_map(|k| solution.active_set(k, 0).unwrap()).flatten().count();
    assert!(0 < held && held < 15);
    assert!(optimality_defect(&dense, &scheme, &grid, bounds.each_ref(), &solution) < num("1e-65"));
}

#[test]
fn hagers_bounded_cost_is_met() {
    let problem = Problem::new(DiagonalOperator::scalar(0.0).unwrap())
        .initial(vec![(1.0 + 3.0 * E) / (2.0 * (1.0 - E))]);
    let solution = problem
        .tracking_weight(1.0)
        .upper_bound(vec![1.0])
        .solve(&Gauss(3), &TimeGrid::uniform(1.0, 16).unwrap())
        .unwrap();
    assert!((solution.cost() - 2.793_977_811_127_78).abs() < 1e-10);
    assert!(
        (0..16).all(|k| solution.active_set(k, 1).unwrap() == [(k < 8).then_some(Bound::Upper)])
    );
    let exact = |t: f64| ((t.exp() - (2.0 - t).exp()) / (E.sqrt() * (1.0 - E))).min(1.0);
    assert!(
        (0..=16).all(|k| (solution.control(k).unwrap()[0] - exact(k as f64 / 16.0)).abs() < 1e-9)
    );
}

#[test]
fn a_kink_inside_a_step_leaves_order_two() {
    let initial = (1.0 + 3.0 * E) / (2.0 * (1.0 - E));
    let problem = Problem::new(DiagonalOperator::scalar(0.0).unwrap()).initial(vec![initial]);
    let problem = problem.tracking_weight(1.0).upper_bound(vec![1.0]);
    // With an odd number of steps, the kink halves the middle one.
    let [coarse, fine] = [27, 81].map(|steps| {
        let solution = problem.solve(&Gauss(3), &TimeGrid::uniform(1.0, steps).unwrap()).unwrap();
        let last = 2.0 * E.sqrt() / (1.0 - E);
        [solution.state(steps).unwrap()[0] - last, solution.cost() - 2.793_977_811_127_78]
    });
    let orders = [0, 1].map(|which| (coarse[which] / fine[which]).abs().log(3.0));
    assert!((orders[0] - 2.0).abs() < 0.1 && orders[1] > 2.9, "{orders:?}");
}

#[test]
fn meidner_and_vexlers_problem_converges_with_a_level_number_of_steps() {
    let (a, end) = (-(5_f64.sqrt()), 0.1);
    let w =
        move |t: f64, x: &[f64]| (a * PI * PI * t).exp() * (PI * x[0]).sin() * (PI * x[1]).sin();
    let state = move |t: f64, x: &[f64]| -PI * PI * w(t, x) / (2.0 + a);
    let control = move |t: f64, x: &[f64]| (PI.powi(4) * (w(end, x) - w(t, x))).clamp(-70.0, -1.0);
    let run = |cells: usize| {
        let space =
            Lagrange::new(Mesh::unit_box(&[cells, cells], Shape::Triangle).unwrap(), 1).unwrap();
        let source = Field::unsteady(move |&t, x| -PI.powi(4) * w(t, x) - control(t, x));
        let pde = Pde::new(&space).dirichlet("all", 0.0).source(source).assemble().unwrap();
        let target = Signal::varying(|&t| {
            space.interpolate(|x| {
                (a * a - 5.0) * PI * PI * w(t, x) / (2.0 + a) + 2.0 * PI * PI * w(end, x)
            })
        });
        let problem = MeshProblem::new(&pde, Actuator::Everywhere)
            .unwrap()
            .initial(space.interpolate(|x| state(0.0, x)));
        let problem = problem.control_weight(PI.powi(-4)).tracking(Sensor::Everywhere, target, 1.0);
        let problem = problem.bounds(Some(vec![-70.0].into()), Some(vec![-1.0].into()));
        let solution = problem.solve(&RadauIIA(2), &TimeGrid::uniform(end, 16).unwrap()).unwrap();
        let error = |found: Vec<f64>, exact: Vec<f64>| {
            (DVector::from(found) - DVector::from(exact)).norm() / cells as f64
        };
        let errors = [
            error(problem.state(&solution, 8).unwrap(), space.interpolate(|x| state(0.05, x))),
            error(problem.control(&solution, 8).unwrap(), space.interpolate(|x| control(0.05, x))),
        ];
        (errors, solution.iterations())
    };
    let runs = [8, 16, 32].map(run);
    // The control's order is 3/2 only on average, as the kink falls anywhere in a cell.
    let orders = [0, 1].map(|which| (runs[0].0[which] / runs[2].0[which]).log2() / 2.0);
    assert!(orders[0] > 1.9 && orders[1] > 1.4, "{runs:?}");
    assert!(runs.iter().all(|run| run.1 <= runs[0].1 + 1), "{runs:?}");
}

#[test]
fn impossible_requests_are_refused() {
    let problem = || {
        Problem::new(DiagonalOperator::new(vec![1.0, 2.0]).unwrap()).terminal_target(vec![1.0; 2])
    };
    let crossed = problem()
        .lower_bound(Signal::varying(|&t| vec![0.0, t]))
        .upper_bound(vec![0.9])
        .solve(&Gauss(2), &uneven_grid());
    assert!(matches!(crossed, Err(Error::CrossedBounds { component: 1, .. })));
    assert!(
        message(problem().upper_bound(vec![f64::NAN]).solve(&Gauss(2), &uneven_grid()))
            .contains("NaN")
    );
    assert!(
        message(problem().upper_bound(vec![1.0]).solve(&Sdirk4, &uneven_grid()))
            .contains("b_2 is negative")
    );
    let fixed = problem()
        .lower_bound(vec![0.5])
        .upper_bound(vec![0.5])
        .solve(&Gauss(2), &uneven_grid())
        .unwrap();
    assert_eq!(fixed.stage_controls().unwrap(), [0.5; 20]);
}

#[test]
fn the_active_set_of_a_field_settles_in_few_steps() {
    let space = Lagrange::new(Mesh::unit_box(&[24, 24], Shape::Triangle).unwrap(), 1).unwrap();
    let target = space.interpolate(|x: &[f64]| (PI * x[0]).cos() * (1.0 + x[1]));
    let problem = Problem::new(space.laplacian().unwrap())
        .tracking_target(target)
        .control_weight(1e-3)
        .lower_bound(vec![-8.0])
        .upper_bound(vec![8.0]);
    let mut discrete =
        problem.discretise(&RadauIIA(2), &TimeGrid::uniform(1.0, 12).unwrap()).unwrap();
    let solution = discrete.solve(Options::new().tolerance(1e-10)).unwrap();
    assert!(solution.iterations() <= 5, "{}", solution.iterations());

    let controls = solution.stage_controls().unwrap();
    let gradient = discrete.gradient(&controls).unwrap();
    let negligible = 1e-8 * DVector::from(gradient.clone()).amax();
    let at_bounds = controls.iter().filter(|u| u.abs() == 8.0).count();
    assert!(at_bounds > controls.len() / 4 && at_bounds < controls.len());
    for (u, slope) in controls.iter().zip(gradient) {
        let pull = if u.abs() == 8.0 { slope * u.signum() } else { slope.abs() };
        assert!(u.abs() <= 8.0 && pull < negligible, "{u}, {slope}");
    }
}

/// Given as plain matrices, the same control has no feedback where the state meets its bound.
#[test]
fn a_ceiling_under_a_distributed_control_takes_few_sweeps() {
    let space = Lagrange::new(Mesh::unit_interval(300), 1).unwrap();
    let rod = space.laplacian().unwrap();
    let mass = rod.mass_matrix().clone();
    // A ceiling that moves gives each stage its own contact.
    for speed in [0.0, 0.3] {
        let solve = |control: Control<f64>| {
            let problem = Problem::new(rod.clone())
                .control(control)
                .tracking_target(space.interpolate(|x: &[f64]| (PI * x[0]).sin()))
                .control_weight(1e-7)
                .state_upper_bound(Signal::varying(move |t| vec![0.5 + speed * t]));
            let grid = TimeGrid::uniform(1.0, 6).unwrap();
            let options = Options::new().solver(Solver::Iterative).tolerance(1e-8);
            problem.discretise(&RadauIIA(2), &grid).unwrap().solve(options).unwrap()
        };
        let fast = solve(Control::everywhere());
        let plain = solve(Control::matrix_with_norm(mass.clone(), mass.clone()));
        assert!((fast.cost() / plain.cost() - 1.0).abs() < 1e-7);
        let pairs = [fast, plain].map(|solution| solution.inner_iterations());
        assert!(2 * pairs[0] < pairs[1], "{pairs:?}");
    }
}
