//! Two threads that each hold half of every vector, as two MPI ranks would.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use rkopt::prelude::*;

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

#[test]
fn two_halves_give_the_serial_solution() {
    for case in [("radau-iia-3", None), ("sdirk4", None), ("radau-iia-3", Some(6.0))] {
        let ((to_right, from_left), (to_left, from_right)) = (channel(), channel());
        let left = Stretch { cells: 0..5, neighbour: Some((to_right, from_right)) };
        let right = Stretch { cells: 5..CELLS, neighbour: Some((to_left, from_left)) };
        let [left, right] = [left, right]
            .map(|half| std::thread::spawn(move || half.solve(case)))
            .map(|thread| thread.join().unwrap());
        let (cost, state) = Stretch { cells: 0..CELLS, neighbour: None }.solve(case);
        assert!(distance(&[left.0, right.0], &[cost, cost]) < 1e-11);
        assert!(distance(&[left.1, right.1].concat(), &state) < 1e-10);
    }
}
