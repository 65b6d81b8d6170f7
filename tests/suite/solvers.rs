//! The solvers against each other, and against the discrete cost itself.

use rkopt::prelude::*;
use rkopt::{Block, Error, Method};

use crate::dense::{Dense, sequence};
use crate::support::*;

#[test]
fn discretisation_and_optimisation_commute() {
    let uniform = [1, 2, 5].map(|steps| TimeGrid::uniform(Fine::int(1), steps).unwrap());
    let grids = [&uniform[..], &[uneven_grid()]].concat();
    for terms in [(true, false), (true, true)] {
        let dense = Dense::<Fine>::random(2, 1, terms, &mut sequence());
        let problem = dense.problem(&Fine::int(1));
        for (name, scheme) in all_schemes() {
            for (grid, solver) in
                grids.iter().flat_map(|grid| [(grid, Solver::Direct), (grid, Solver::Iterative)])
            {
                let solution = solve_with(solver, &problem, &scheme, grid);
                let control = solution.stage_controls().unwrap();
                let gradient = dense.gradient(&scheme, grid, &control);
                let context = format!("{name}, {solver:?}, {} steps", grid.steps());
                assert!(
                    distance(&gradient, &vec![Fine::int(0); control.len()]) < num("1e-65"),
                    "{context}"
                );
                let (cost, _) = dense.run(&scheme, grid, &control);
                assert!(distance(&[cost], &[solution.cost().clone()]) < num("1e-65"), "{context}");
            }
        }
    }
}

/// The heat equation with rough data on an uneven mesh. The end time keeps RK4 stable.
fn solvers_agree<T: Real>(tolerance: &str) {
    let mesh = Mesh::interval([0, 2, 5, 9].map(|x| T::ratio(x, 3)).into()).unwrap();
    let space = Lagrange::new(mesh, 2).unwrap();
    let problem = Problem::new(space.laplacian().unwrap())
        .initial(space.interpolate(|x: &[T]| (x[0].clone() - T::one()).abs()))
        .terminal_target(space.interpolate(|x: &[T]| (x[0].clone() * T::int(3)).sin()))
        .control_weight(T::ratio(1, 1000));
    let short = TimeGrid::uniform(T::ratio(1, 10), 4).unwrap();
    for (name, scheme) in all_schemes() {
        for grid in [&short, &uneven_grid()].into_iter().take(if name == "rk4" { 1 } else { 2 }) {
            let [direct, swept] = [Solver::Direct, Solver::Iterative]
                .map(|solver| solve_with(solver, &problem, &scheme, grid));
            let gap = solution_distance(&direct, &swept);
            assert!(gap < num(tolerance), "{name}: {gap:e}");
            assert!(*swept.residual() < T::epsilon() * T::int(4096), "{name}");
        }
    }
}

/// Each kind of cost has its own preconditioner, and the automatic choice projects.
#[test]
fn every_fast_path_finds_the_assemblers_solution() {
    let space = Lagrange::new(Mesh::<f64>::unit_interval(300), 1).unwrap();
    let jump = space.interpolate(|x| f64::from(x[0] > 0.4));
    let plain = || {
        let problem = Problem::new(space.laplacian().unwrap()).control_weight(1e-2);
        problem.initial(space.interpolate(|x| (x[0] - 0.3).abs()))
    };
    let moving = Signal::varying(|t| space.interpolate(|x| f64::from(x[0] > *t)));
    let problems = [
        (plain().terminal_target(jump.clone()), true),
        (plain().tracking_target(jump.clone()), true),
        (plain().tracking_target(jump.clone()).terminal_target(jump), true),
        (plain().tracking_target(moving), false),
    ];
    let grid = TimeGrid::uniform(1.0, 6).unwrap();
    for (problem, projects) in &problems {
        for scheme in ["radau-iia-3", "gauss-2"].map(scheme) {
            let [direct, swept, chosen] = [Solver::Direct, Solver::Iterative, Solver::Auto]
                .map(|solver| solve_with(solver, problem, &scheme, &grid));
            assert_eq!(chosen.basis_size().is_some(), *projects);
            for found in [swept, chosen] {
                assert!((found.cost() / direct.cost() - 1.0).abs() < 1e-10);
                assert!(distance(&found.state(3).unwrap(), &direct.state(3).unwrap()) < 1e-8);
            }
        }
    }
}

/// The projection's errors are measured in its basis while the reference has few modes.
#[test]
fn errors_do_not_depend_on_how_a_solution_is_stored() {
    let space = Lagrange::new(Mesh::<f64>::unit_interval(20), 1).unwrap();
    let problem = Problem::new(space.laplacian().unwrap());
    let problem = problem.terminal_target(space.interpolate(|x| x[0] * x[0]));
    let (scheme, grid) = (scheme("radau-iia-2"), TimeGrid::uniform(1.0, 64).unwrap());
    let [direct, projected] =
        [Solver::Direct, Solver::Auto].map(|solver| solve_with(solver, &problem, &scheme, &grid));
    assert_eq!(projected.method(), Method::Projection);
    let shapes: [fn(f64, f64) -> f64; 2] = [|t, x| t * x + (t * t).sin(), |t, x| t * (x - t).abs()];
    for shape in shapes {
        let reference = |&t: &f64| {
            (space.interpolate(|x| shape(t, x[0])), space.interpolate(|x| shape(t / 2.0, x[0])))
        };
        let [x, y] = [&direct, &projected].map(|found| problem.errors(found, &reference).unwrap());
        assert!(distance(&[x.state, x.adjoint], &[y.state, y.adjoint]) < 1e-11);
    }
}

#[test]
fn only_the_points_asked_for_are_kept() {
    let dense = Dense::<f64>::random(3, 2, (true, true), &mut sequence());
    let problem = dense.problem(&1.0);
    let mut discrete = problem.discretise(&RadauIIA(2), &uneven_grid()).unwrap();
    let all = discrete.solve(Options::new().solver(Solver::Direct)).unwrap();
    let some = discrete.solve(Options::new().keep([2])).unwrap();
    for k in [0, 2, 5] {
        assert!(distance(&some.control(k).unwrap(), &all.control(k).unwrap()) < 1e-10);
    }
    assert!(some.state(1).is_err() && some.stage_control(2, 0).is_err());
    assert!(discrete.solve(Options::new().keep([6])).is_err());
}

#[test]
fn a_problem_too_large_for_memory_is_refused_with_an_estimate() {
    let problem = Problem::new(DiagonalOperator::new(vec![1.0; 1 << 21]).unwrap());
    let grid = TimeGrid::uniform(1.0, 1 << 16).unwrap();
    let problem = problem.terminal_target(vec![1.0; 1 << 21]);
    let iterative = Options::new().solver(Solver::Iterative);
    let result =
        problem.discretise(&Gauss(3), &grid).and_then(|mut discrete| discrete.solve(iterative));
    assert!(matches!(result, Err(Error::OutOfMemory { needed, .. }) if needed > 1 << 41));
}

#[test]
fn assembler_and_sweeps_agree_in_f64() {
    solvers_agree::<f64>("1e-10");
}

#[test]
fn assembler_and_sweeps_agree_at_256_bits() {
    solvers_agree::<Fine>("1e-60");
}

/// Rough data, a source, both costs and a moving target, all of which the projection takes.
fn projection_agrees<T: Real>(cells: usize, tolerance: &str) {
    let mesh = Mesh::interval((0..=cells).map(|i| T::count(i) / T::int(4)).collect()).unwrap();
    let space = Lagrange::new(mesh, 2).unwrap();
    let jump = space.interpolate(|x: &[T]| T::int((x[0] > T::ratio(4, 5)).into()));
    let problem = Problem::new(space.laplacian().unwrap())
        .initial(space.interpolate(|x: &[T]| x[0].clone().sin().abs()))
        .source(space.interpolate(|x: &[T]| x[0].clone() / T::count(cells)))
        .terminal_target(jump.clone())
        .tracking_target(Signal::varying(|t: &T| {
            jump.iter().map(|x| t.clone().sin() * x + t).collect()
        }))
        .control_weight(T::ratio(1, 1000));
    for (name, scheme) in all_schemes().into_iter().filter(|(name, _)| *name != "rk4") {
        let grid = if scheme.stages() > 3 {
            TimeGrid::uniform(T::one(), 2).unwrap()
        } else {
            uneven_grid()
        };
        let [direct, projected] = [Solver::Direct, Solver::Auto]
            .map(|solver| solve_with(solver, &problem, &scheme, &grid));
        assert_eq!(projected.method(), Method::Projection, "{name}");
        let gap = solution_distance(&direct, &projected);
        assert!(gap < num(tolerance), "{name}: {gap:e}");
    }
}

#[test]
fn the_projection_agrees_with_the_assembler() {
    projection_agrees::<f64>(100, "1e-9");
    projection_agrees::<Fine>(8, "1e-60");
}

#[test]
fn the_assembled_system_has_named_blocks() {
    // One step of the midpoint rule for y' + 4 y = u, with τ = 1/2 and ν = 3.
    let problem = Problem::new(DiagonalOperator::scalar(4.0).unwrap())
        .initial(vec![5.0])
        .terminal_target(vec![7.0])
        .control_weight(3.0);
    let grid = TimeGrid::uniform(0.5, 1).unwrap();
    let system = problem.discretise(&Gauss(1), &grid).unwrap().assemble().unwrap();
    let names: Vec<String> = system.blocks().map(|block| block.to_string()).collect();
    assert_eq!(names, ["y[0]", "y[1]", "p[0]", "p[1]", "y[0;0]", "p[0;0]", "u[0;0]"]);
    let expected = [
        [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [-1.0, 1.0, 0.0, 0.0, 2.0, 0.0, -0.5],
        [0.0, 0.0, -1.0, 1.0, 0.0, -2.0, 0.0],
        [0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0],
        [-1.0, 0.0, 0.0, 0.0, 2.0, 0.0, -0.25],
        [0.0, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0, 0.0, -1.0, 3.0],
    ];
    assert!(
        distance(dense(system.matrix()).transpose().as_slice(), expected.as_flattened()) < 1e-15
    );
    assert_eq!(system.rhs(), [5.0, 0.0, 0.0, 7.0, 0.0, 0.0, 0.0]);
    assert_eq!(system.range(Block::StageAdjoint(0, 0)), Some(5..6));
    assert_eq!(system.range(Block::State(2)), None);
}

#[test]
fn a_solver_that_falls_short_says_so() {
    let dense = Dense::<f64>::random(4, 2, (true, true), &mut sequence());
    // With positive weights a small problem is solved exactly, in one iteration.
    for (problem, name) in
        [(many_modes().tracking_weight(1.0), "gauss-2"), (dense.problem(&1.0), "sdirk4")]
    {
        let scheme = scheme::<f64>(name);
        let mut discrete = problem.discretise(&scheme, &uneven_grid()).unwrap();
        let cut_short = discrete.solve(Options::new().solver(Solver::Iterative).max_iterations(2));
        assert!(matches!(cut_short, Err(Error::NotConverged { iterations: 2, .. })));
        for solver in [Solver::Direct, Solver::Iterative] {
            let beyond_f64 = discrete.solve(Options::new().solver(solver).tolerance(1e-25));
            assert!(matches!(beyond_f64, Err(Error::NotConverged { .. })));
        }
    }
}

#[test]
fn an_explicit_scheme_that_overflows_gives_an_error() {
    let problem = Problem::new(DiagonalOperator::scalar(1e6).unwrap())
        .initial(vec![1.0])
        .terminal_weight(1.0);
    let mut discrete = problem.discretise(&Rk4, &TimeGrid::uniform(1.0, 64).unwrap()).unwrap();
    assert!(discrete.solve(Options::new().solver(Solver::Iterative)).is_err());
}
