//! Problems whose state grows by many digits without control, on operators of every depth.

use rkopt::prelude::*;
use rkopt::{Complex, Result, ShiftedSolver};

use crate::support::*;

/// Hides the matrices of an operator, which leaves its products and its solver.
struct Opaque(SparseOperator<f64>);

impl Operator<f64> for Opaque {
    fn dim(&self) -> usize {
        self.0.dim()
    }
    fn mass(&self, x: &[f64], out: &mut [f64]) {
        self.0.mass(x, out);
    }
    fn stiffness(&self, x: &[f64], out: &mut [f64]) {
        self.0.stiffness(x, out);
    }
    fn stiffness_transposed(&self, x: &[f64], out: &mut [f64]) {
        self.0.stiffness_transposed(x, out);
    }
    fn shifted(&self, z: &Complex<f64>) -> Result<Box<dyn ShiftedSolver<f64> + '_>> {
        self.0.shifted(z)
    }
}

const CELLS: usize = 200;

/// `y' − y'' + drift · y' − 30 y = shape · u` without flux, which grows by 13 digits.
fn rod(drift: f64) -> (SparseOperator<f64>, Control<f64>, Vec<f64>) {
    let space = Lagrange::new(Mesh::<f64>::unit_interval(CELLS), 1).unwrap();
    let pde = Pde::new(&space).reaction(-30.0).convection(vec![Field::from(drift)]);
    let operator = pde.assemble().unwrap().operator().clone();
    let shape =
        rkopt::nalgebra::DVector::from(space.interpolate(|x| (-50.0 * (x[0] - 0.2).powi(2)).exp()));
    let input = dense(operator.mass_matrix()) * rkopt::nalgebra::DMatrix::from_columns(&[shape]);
    (operator, Control::matrix(sparse(&input)), space.interpolate(|x| 1.0 + x[0]))
}

fn stabilised<'a>(
    operator: impl Operator<f64> + 'a,
    control: Control<f64>,
    initial: &[f64],
) -> Problem<'a, f64> {
    Problem::new(operator)
        .control(control)
        .initial(initial.to_vec())
        .tracking_weight(1.0)
        .control_weight(1e-2)
}

#[test]
fn feedback_gives_the_all_at_once_solution_with_and_without_matrices() {
    let grid = TimeGrid::uniform(1.0, 24).unwrap();
    for drift in [0.0, 4.0] {
        let (operator, actuator, initial) = rod(drift);
        for control in [actuator, Control::everywhere()] {
            let problem = stabilised(operator.clone(), control.clone(), &initial);
            let direct = solve_with(Solver::Direct, &problem, &scheme("radau-iia-2"), &grid);
            for problem in [problem, stabilised(Opaque(operator.clone()), control, &initial)] {
                let swept = solve_with(Solver::Iterative, &problem, &scheme("radau-iia-2"), &grid);
                assert!((swept.cost() / direct.cost() - 1.0).abs() < 1e-9, "drift {drift}");
                assert!(distance(&swept.state(12).unwrap(), &direct.state(12).unwrap()) < 1e-8);
                assert!(swept.inner_iterations() <= 60 && swept.warnings().is_empty());
            }
        }
    }
}

/// The problem is convex, so a solution of its optimality system is the minimum.
#[test]
fn bounds_on_an_unstable_problem_hold_with_and_without_matrices() {
    let grid = TimeGrid::uniform(1.0, 24).unwrap();
    let (operator, control, initial) = rod(4.0);
    let free =
        stabilised(operator.clone(), control.clone(), &initial).solve(&RadauIIA(2), &grid).unwrap();
    let strongest =
        free.stage_controls().unwrap().into_iter().fold(0.0, |largest, u| u.abs().max(largest));
    let limit = 0.8 * strongest;
    let costs = [
        stabilised(operator.clone(), control.clone(), &initial),
        stabilised(Opaque(operator), control, &initial),
    ]
    .map(|problem| {
        let solution = problem
            .lower_bound(vec![-limit])
            .upper_bound(vec![limit])
            .solve(&RadauIIA(2), &grid)
            .unwrap();
        let controls = solution.stage_controls().unwrap();
        assert!(
            controls.iter().all(|u| u.abs() <= limit) && controls.iter().any(|u| u.abs() == limit)
        );
        assert!(solution.cost() > free.cost() && *solution.residual() < 1e-12);
        *solution.cost()
    });
    assert!((costs[0] / costs[1] - 1.0).abs() < 1e-9);
}

#[test]
fn a_mode_beyond_the_controls_reach_fails_with_advice() {
    let operator = DiagonalOperator::new(vec![1.0, -900.0]).unwrap();
    let problem = Problem::new(operator).control(Control::matrix(matrix(&[[1.0], [0.0]])));
    let problem = problem.initial(vec![1.0; 2]).tracking_weight(1.0);
    let mut discrete =
        problem.discretise(&Gauss(3), &TimeGrid::uniform(1.0, 900).unwrap()).unwrap();
    let advice = message(discrete.solve(Options::new().solver(Solver::Iterative)));
    assert!(advice.contains("overflowed") && advice.contains("shorten the horizon"), "{advice}");
}
