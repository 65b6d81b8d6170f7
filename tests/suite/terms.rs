//! All the ways to state a term add up, and mean the same.

use rkopt::prelude::*;
use rkopt::{Dynamics, Entries};

use crate::support::*;

fn solve<T: Real>(problem: &Problem<T>) -> Solution<T> {
    problem.solve(&Gauss(3), &TimeGrid::uniform(T::one(), 8).unwrap()).unwrap()
}

/// `y' = u − y` at the cost `u²/2`, with y as its constraint function.
struct Leak;

impl Ode for Leak {
    const STATES: usize = 1;
    const CONTROLS: usize = 1;
    const CONSTRAINTS: usize = 1;

    fn slope<S: Real>(&self, _: &S, y: &[S], u: &[S], out: &mut [S]) {
        out[0] = u[0].clone() - &y[0];
    }
    fn running_cost<S: Real>(&self, _: &S, _: &[S], u: &[S]) -> S {
        u[0].clone().powi(2) / S::int(2)
    }
    fn constraint<S: Real>(&self, _: usize, _: &S, y: &[S], _: &[S]) -> S {
        y[0].clone()
    }
}

/// `f = −y`, for so many states.
struct Decay(usize);

impl Dynamics<f64> for Decay {
    fn dims(&self) -> (usize, usize) {
        (self.0, 0)
    }
    fn slope(&self, _: &f64, y: &[f64], _: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(y).for_each(|(out, y)| *out = -y);
    }
    fn jacobian(&self, _: &f64, _: &[f64], _: &[f64], out: &mut Entries<f64>) {
        (0..self.0).for_each(|i| out.add(i, i, -1.0));
    }
    fn hessian(&self, _: &f64, _: &[f64], _: &[f64], _: &[f64], _: &mut Entries<f64>) {}
}

/// What it costs to raise `y' = u − rate · y` from 0 to 1.
fn effort(rate: f64) -> f64 {
    rate / (1.0 - (-2.0 * rate).exp())
}

#[test]
fn a_model_by_reference_keeps_its_constraint_or_warns() {
    let full = Constraint::end("y").equals(1.0);
    let bounded = solve(&Problem::nonlinear(&Leak).unwrap().model_constraint(full.clone()));
    assert!((bounded.cost() - effort(1.0)).abs() < 1e-9 && bounded.warnings().is_empty());

    let described = OdeProblem::new(&Leak).state(Unknown::named("y").initial(0.0));
    let described = described.control(Unknown::named("u")).constraint(full);
    assert!((solve(&described.problem().unwrap()).cost() - effort(1.0)).abs() < 1e-9);

    let unbounded = solve(&Problem::<f64>::nonlinear(Leak).unwrap());
    assert!(unbounded.warnings()[0].contains("model_constraint"));
}

#[test]
fn models_and_formulas_add_up() {
    let decay = Decay(1);
    let problem = Problem::nonlinear(Leak)
        .unwrap()
        .dynamics(Decay(1))
        .dynamics(&decay as &dyn Dynamics<f64>)
        .slope(|at, out| out[0] = &at.y[0] * 2.5)
        .model_constraint(Constraint::end("y").equals(1.0));
    assert!((solve(&problem).cost() - effort(0.5)).abs() < 1e-9);
}

/// A uniform state stays so, and then solves `y' = −y³ − y`.
#[test]
fn a_term_adds_to_the_reaction_of_a_mesh_problem() {
    fn cubic<S: Real>(_: &S, _: &[S], y: &S) -> S {
        y.clone().powi(3)
    }
    let space = Lagrange::new(Mesh::<f64>::unit_interval(4), 1).unwrap();
    let pde = Pde::new(&space).assemble().unwrap();
    let on_mesh = MeshProblem::new(&pde, Actuator::Everywhere).unwrap().initial(vec![1.0; 5]);
    let grid = TimeGrid::uniform(1.0, 16).unwrap();
    let problem = on_mesh.nonlinearity(cubic).problem(&grid).unwrap().slope(|at, out| {
        for (i, length) in [0.125, 0.25, 0.25, 0.25, 0.125].iter().enumerate() {
            out[i] = -&at.y[i] * length;
        }
    });
    let last = problem.solve(&Gauss(3), &grid).unwrap().state(16).unwrap();
    assert!(distance(&last, &[(2.0 * 2_f64.exp() - 1.0).sqrt().recip(); 5]) < 1e-8);
}

/// With `M = 2`, the control needs twice the force.
#[test]
fn a_model_has_a_mass_and_sizes_from_run_time() {
    for n in 1..4 {
        let states = vec![Unknown::named("y").initial(0.0).last(1.0); n];
        let mass = rkopt::sprs::CsMat::<f64>::eye(n).map(|one| 2.0 * one);
        let problem = Problem::model_with_mass(mass, states, vec![Unknown::named("u"); n])
            .unwrap()
            .slope(|at, out| (0..n).for_each(|i| out[i] = &at.u[i] - &at.y[i]))
            .running_cost(|at| at.u.iter().map(|u| u * u / 2.0).sum());
        assert!((solve(&problem).cost() - 4.0 * effort(0.5) * n as f64).abs() < 1e-9);
    }
}

/// A constant slope of 1/3 is met exactly by any scheme.
#[test]
fn the_data_of_a_formula_keep_every_digit() {
    let third = Fine::ratio(1, 3);
    let operator: Box<dyn Operator<Fine>> =
        Box::new(DiagonalOperator::scalar(Fine::int(0)).unwrap());
    let problem = Problem::new(operator)
        .control(Control::none())
        .parameter(Unknown::named("q"))
        .slope(|at, out| out[0] = &at.q[0] * &third)
        .terminal_target(vec![Fine::int(1)]);
    assert!((solve(&problem).parameters()[0].clone() - Fine::int(3)).abs() < num("1e-70"));
}
