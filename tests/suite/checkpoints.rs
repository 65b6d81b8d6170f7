//! A limit on the memory, and a solve that goes on from another's iterate, change no result.

use std::ops::ControlFlow;

use rkopt::prelude::*;
use rkopt::{Discretisation, Error, Method, SavedIterate};

use crate::support::*;

/// It is prime, so the last segment is short.
const STEPS: usize = 101;

/// A rod with two heaters, of which one may move.
fn rod(reaction: f64, speed: f64) -> MeshProblem<'static, f64> {
    let space = Lagrange::new(Mesh::unit_interval(60), 1).unwrap();
    let pde = Pde::new(&space)
        .diffusion(0.1)
        .reaction(reaction)
        .dirichlet("left", 0.5)
        .assemble()
        .unwrap();
    let bump = move |t: f64, x: &[f64]| (-20.0 * (x[0] - 0.3 - speed * t).powi(2)).exp();
    let first = match speed {
        0.0 => Field::steady(move |x| bump(0.0, x)),
        _ => Field::unsteady(move |t, x| bump(*t, x)),
    };
    MeshProblem::new(&pde, Actuator::Shapes(vec![first, Field::steady(|x: &[f64]| x[0].powi(4))]))
        .unwrap()
        .initial(vec![0.5; space.dim()])
        .control_weight(1e-3)
        .tracking(Sensor::Everywhere, space.interpolate(|x| (4.0 * x[0]).sin()), 1.0)
        .terminal(Sensor::Points(vec![vec![0.5]]), vec![1.0], 0.1)
}

fn cubic<S: Real>(_: &S, _: &[S], y: &S) -> S {
    y.clone().powi(3)
}

fn bounded(problem: MeshProblem<f64>) -> MeshProblem<f64> {
    problem.bounds(Some(vec![-3.0].into()), Some(vec![2.0].into()))
}

fn with_discretisation(problem: &MeshProblem<f64>, test: impl FnOnce(&mut Discretisation<f64>)) {
    let grid = TimeGrid::uniform(1.0, STEPS).unwrap();
    test(&mut problem.problem(&grid).unwrap().discretise(&RadauIIA(2), &grid).unwrap());
}

#[test]
fn the_amount_of_a_refusal_suffices_and_gives_the_same_solution() {
    let problems = [
        rod(0.0, 0.0),
        rod(-5.0, 0.0),
        bounded(rod(0.0, 0.0)),
        rod(0.0, 0.0).nonlinearity(cubic),
        bounded(rod(0.0, 0.4).nonlinearity(cubic)),
        rod(0.0, 0.0).nonlinearity(cubic).hold(1.0),
    ];
    for (index, problem) in problems.iter().enumerate() {
        with_discretisation(problem, |discrete| {
            let whole = discrete.solve(Options::new()).unwrap();
            let within = |bytes| Options::new().keep([40]).memory(bytes);
            let Err(Error::OutOfMemory { needed, .. }) = discrete.solve(within(0)) else {
                panic!("{index} fits in nothing")
            };
            assert!(matches!(discrete.solve(within(needed - 1)), Err(Error::OutOfMemory { .. })));
            // With a little more, some segments keep their stages.
            for bytes in [needed, needed + needed / 16] {
                assert!(
                    discrete.plan(&within(bytes)).to_string().contains("checkpoint"),
                    "{index}"
                );
                let lean = discrete.solve(within(bytes)).unwrap();
                assert!((lean.cost() / whole.cost() - 1.0).abs() < 1e-12, "{index}");
                for value in [Solution::state, Solution::adjoint, Solution::control] {
                    assert!(
                        distance(&value(&lean, 40).unwrap(), &value(&whole, 40).unwrap()) < 1e-8,
                        "{index}"
                    );
                }
            }
            assert!(!discrete.plan(&within(1 << 30)).to_string().contains("checkpoint"));
        });
    }
}

#[test]
fn bounds_on_the_state_need_the_whole_trajectory() {
    with_discretisation(&rod(0.0, 0.0).state_bounds(None, Some(vec![0.9].into())), |discrete| {
        let refusal = message(discrete.solve(Options::new().memory(1000)));
        assert!(
            refusal.contains("constraints, which can keep no checkpoints, would need"),
            "{refusal}"
        );
    });
}

/// Solves once, then stops a solve before its end and resumes it. Returns the work of the first and
/// of the last.
fn interrupted(discrete: &mut Discretisation<f64>, solver: Solver, method: Method) -> [usize; 2] {
    let mut solve = |resumed: SavedIterate<Vec<f64>>, most: usize| {
        let mut saved = SavedIterate::default();
        let mut reports = 0;
        let options = Options::new().solver(solver).resume(resumed).on_iterate(|iterate| {
            saved = iterate.copied();
            Ok(())
        });
        let result = discrete.solve(options.observer(|_| {
            reports += 1;
            if reports < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        }));
        (result, saved, reports)
    };
    let (whole, _, all) = solve(SavedIterate::default(), usize::MAX);
    let (stopped, saved, _) = solve(SavedIterate::default(), all - 1);
    assert!(matches!(stopped, Err(Error::Cancelled { .. })));
    let (resumed, _, rest) = solve(saved, usize::MAX);
    let (whole, resumed) = (whole.unwrap(), resumed.unwrap());
    assert!((resumed.cost() / whole.cost() - 1.0).abs() < 1e-11);
    assert_eq!([whole.method(), resumed.method()], [method; 2]);
    [all, rest]
}

#[test]
fn newtons_method_resumes() {
    with_discretisation(&bounded(rod(-3.0, 0.0)), |discrete| {
        let [all, rest] = interrupted(discrete, Solver::Auto, Method::ActiveSet);
        assert!(2 * rest < all, "{rest} of {all}");

        let mut foreign = SavedIterate::default();
        foreign.controls = vec![vec![0.0; 3]; 2 * STEPS];
        assert!(message(discrete.solve(Options::new().resume(foreign))).contains("saved iterate"));
    });
}

#[test]
fn the_sweeps_and_the_projection_resume() {
    let space = Lagrange::new(
        Mesh::unit_box(&[64, 64], Shape::Triangle).unwrap().with_region("half", |x| x[0] > 0.5),
        1,
    )
    .unwrap();
    let problem =
        MeshProblem::new(&Pde::new(&space).assemble().unwrap(), Actuator::Region("half".into()))
            .unwrap();
    let problem = problem.control_weight(1e-3).tracking(
        Sensor::Everywhere,
        space.interpolate(|x| x[0] * x[1]),
        1.0,
    );
    let grid = TimeGrid::uniform(1.0, 16).unwrap();
    let problem = problem.problem(&grid).unwrap();
    for (solver, method) in
        [(Solver::Auto, Method::Projection), (Solver::Iterative, Method::Iterative)]
    {
        let [all, rest] =
            interrupted(&mut problem.discretise(&RadauIIA(3), &grid).unwrap(), solver, method);
        assert!(2 * rest < all, "{method}: {rest} of {all}");
    }
}
