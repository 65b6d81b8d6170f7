//! Two threads that each hold half of every vector, as two MPI ranks would.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Dynamics, Entries, Error, LinearMap};

use crate::support::*;

const CELLS: usize = 13;

/// Finite differences for `−y''` on one stretch of the rod.
struct Stretch {
    cells: std::ops::Range<usize>,
    neighbour: Option<(Sender<f64>, Receiver<f64>)>,
}

impl Stretch {
    fn exchange(&self, value: f64) -> f64 {
        self.neighbour.as_ref().map_or(0.0, |(sender, receiver)| {
            sender.send(value).unwrap();
            receiver.recv_timeout(Duration::from_secs(60)).expect("the halves must stay in step")
        })
    }

    /// The cost and the last state.
    fn solve(self, (scheme, limit): (&str, Option<f64>)) -> (f64, Vec<f64>) {
        let sample =
            |f: fn(f64) -> f64| self.cells.clone().map(|i| f(i as f64)).collect::<Vec<_>>();
        let problem =
            Problem::new(&self).initial(sample(f64::sin)).terminal_target(sample(f64::sqrt));
        let mut problem = problem.tracking_target(sample(f64::cos)).control_weight(0.1);
        if let Some(limit) = limit {
            problem =
                problem.lower_bound(vec![-limit]).upper_bound(vec![limit]).control_weight(1e-6);
        }
        let solution = solve_with(
            Solver::Iterative,
            &problem,
            &crate::support::scheme(scheme),
            &TimeGrid::uniform(1.0, 2).unwrap(),
        );
        (*solution.cost(), solution.state(2).unwrap())
    }
}

impl Operator<f64> for Stretch {
    fn dim(&self) -> usize {
        self.cells.len()
    }

    fn mass(&self, x: &[f64], out: &mut [f64]) {
        out.copy_from_slice(x);
    }

    fn stiffness(&self, x: &[f64], out: &mut [f64]) {
        let padded = match self.cells.start {
            0 => [&[0.0], x, &[self.exchange(x[x.len() - 1])]].concat(),
            _ => [&[self.exchange(x[0])], x, &[0.0]].concat(),
        };
        out.iter_mut().zip(padded.windows(3)).for_each(|(out, x)| *out = 2.0 * x[1] - x[0] - x[2]);
    }

    fn dot(&self, x: &[f64], y: &[f64]) -> f64 {
        let own: f64 = x.iter().zip(y).map(|(x, y)| x * y).sum();
        own + self.exchange(own)
    }
}

fn in_halves<V: Send>(work: impl Fn(Stretch) -> V + Sync) -> [V; 2] {
    let (to_right, from_left) = channel();
    let (to_left, from_right) = channel();
    let left = Stretch { cells: 0..5, neighbour: Some((to_right, from_right)) };
    let right = Stretch { cells: 5..CELLS, neighbour: Some((to_left, from_left)) };
    std::thread::scope(|scope| {
        [left, right].map(|half| scope.spawn(|| work(half))).map(|thread| thread.join().unwrap())
    })
}

#[test]
fn two_halves_give_the_serial_solution() {
    for case in [("radau-iia-3", None), ("sdirk4", None), ("radau-iia-3", Some(6.0))] {
        let [left, right] = in_halves(|half| half.solve(case));
        let (cost, state) = Stretch { cells: 0..CELLS, neighbour: None }.solve(case);
        assert!(distance(&[left.0, right.0], &[cost, cost]) < 1e-11);
        assert!(distance(&[left.1, right.1].concat(), &state) < 1e-10);
    }
}

/// The term `y y_next − y³`. As its own halo, it gives the left half the first value of the right.
struct Coupling<'a>(&'a Stretch);

impl Coupling<'_> {
    /// The index and the value of the neighbour to the right of each cell that has one.
    fn neighbours(&self, y: &[f64]) -> Vec<(usize, f64)> {
        let mut ghosts = vec![0.0; self.shape().0];
        self.apply(y, &mut ghosts);
        y.iter().chain(&ghosts).copied().enumerate().skip(1).collect()
    }
}

impl LinearMap<f64> for Coupling<'_> {
    fn shape(&self) -> (usize, usize) {
        (usize::from(self.0.cells.end < CELLS), self.0.dim())
    }
    fn apply(&self, x: &[f64], out: &mut [f64]) {
        out.fill(self.0.exchange(x[0]));
    }
    fn apply_transposed(&self, x: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        out[0] = self.0.exchange(x.iter().sum());
    }
}

impl Dynamics<f64> for Coupling<'_> {
    fn dims(&self) -> (usize, usize) {
        (self.0.dim(), 0)
    }
    fn slope(&self, _: &f64, y: &[f64], _: &[f64], out: &mut [f64]) {
        for (i, (_, next)) in self.neighbours(y).into_iter().enumerate() {
            out[i] = y[i] * next - y[i].powi(3);
        }
    }
    fn jacobian(&self, _: &f64, y: &[f64], _: &[f64], out: &mut Entries<f64>) {
        for (i, (j, next)) in self.neighbours(y).into_iter().enumerate() {
            out.add(i, i, next - 3.0 * y[i].powi(2));
            out.add(i, j, y[i]);
        }
    }
    fn hessian(&self, _: &f64, y: &[f64], _: &[f64], p: &[f64], out: &mut Entries<f64>) {
        for (i, (j, _)) in self.neighbours(y).into_iter().enumerate() {
            out.add(i, i, 6.0 * y[i] * p[i]);
            out.add(i, j, -p[i]);
            out.add(j, i, -p[i]);
        }
    }
    fn halo(&self) -> Option<&dyn LinearMap<f64>> {
        Some(self)
    }
}

/// It heats all cells, with one control that the left half holds.
struct Heater<'a>(&'a Stretch);

impl LinearMap<f64> for Heater<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.0.dim(), usize::from(self.0.cells.start == 0))
    }
    fn apply(&self, u: &[f64], out: &mut [f64]) {
        out.fill(self.0.dot(u, &[1.0]));
    }
    fn apply_transposed(&self, p: &[f64], out: &mut [f64]) {
        out.fill(self.0.dot(p, &vec![1.0; p.len()]));
    }
}

#[test]
fn a_model_may_couple_the_halves_and_one_may_have_no_control() {
    let solve = |stretch: Stretch| {
        let heater = Heater(&stretch);
        let problem = Problem::new(&stretch)
            .dynamics(Coupling(&stretch))
            .control_maps(&heater, CsMat::eye(heater.shape().1))
            .control_weight(0.1)
            .upper_bound(vec![2.0])
            .tracking_target(stretch.cells.clone().map(|i| (i as f64).sqrt()).collect::<Vec<_>>());
        let solution = problem.solve(&RadauIIA(2), &TimeGrid::uniform(1.0, 3).unwrap()).unwrap();
        (*solution.cost(), solution.stage_controls().unwrap())
    };
    let [left, right] = in_halves(solve);
    let (cost, controls) = solve(Stretch { cells: 0..CELLS, neighbour: None });
    assert!(distance(&[left.0, right.0], &[cost, cost]) < 1e-11);
    assert!(distance(&left.1, &controls) < 1e-9 && right.1.is_empty());
    assert!(controls.contains(&2.0) && controls.iter().any(|&u| u < 2.0));
}

#[test]
fn bad_data_on_one_half_fail_on_both() {
    let [left, right] = in_halves(|stretch| {
        let target = stretch.cells.clone().map(|i| (10.0 - i as f64).sqrt()).collect();
        Problem::new(&stretch)
            .terminal_target(target)
            .solve(&Gauss(2), &TimeGrid::uniform(1.0, 2).unwrap())
            .err()
    });
    assert_eq!(left, Some(Error::FailedElsewhere));
    assert!(matches!(right, Some(Error::NotFinite { .. })));
}

/// Each half gives its own entries of a slope, and its share of a cost.
#[test]
fn formulas_and_bounds_on_the_state_work_on_the_halves() {
    let solve = |stretch: Stretch| {
        let problem = Problem::new(&stretch)
            .slope(|at, out| out.iter_mut().zip(&at.y).for_each(|(out, y)| *out = -(y * y * y)))
            .running_cost(|at| at.y.iter().map(|y| (y - 2.0).powi(2)).sum())
            .terminal_cost(|at| at.y.iter().map(|y| -y).sum())
            .state_upper_bound(vec![0.9]);
        *problem.solve(&RadauIIA(2), &TimeGrid::uniform(1.0, 3).unwrap()).unwrap().cost()
    };
    let cost = solve(Stretch { cells: 0..CELLS, neighbour: None });
    assert!(distance(&in_halves(solve), &[cost, cost]) < 1e-7);
}

#[test]
fn what_the_halves_cannot_share_is_refused_by_name() {
    type Feature = for<'a> fn(Problem<'a, f64>) -> Problem<'a, f64>;
    let features: [(Feature, &str); 5] = [
        (|problem| problem.parameter(Unknown::named("q")), "parameters"),
        (|problem| problem.end_time(Unknown::named("T")), "a free end time"),
        (|problem| problem.free_initial(), "initial value"),
        (|problem| problem.constraint(Constraint::path("y"), |at| at.y[0].clone()), "constraints"),
        (|problem| problem.hold_each(vec![None, Some(0.5)]), "held"),
    ];
    for (feature, name) in features {
        let refusals = in_halves(|stretch| {
            message(
                feature(Problem::new(&stretch))
                    .solve(&Gauss(2), &TimeGrid::uniform(1.0, 2).unwrap()),
            )
        });
        assert!(refusals.iter().all(|refusal| refusal.contains(name)), "{refusals:?}");
    }
}
