//! One problem with two states, each of whose features may be on or off. It is stated to rkopt, and
//! stepped through by dense matrices.

use proptest::prelude::*;
use rkopt::nalgebra::{Matrix2, Vector2, convert};
use rkopt::prelude::*;
use rkopt::sprs::{CsMat, TriMat};

use super::oracle::Outcome;
use crate::support::{matrix, scheme};

const STEPS: usize = 4;
const STAGES: usize = 2;
const NU: f64 = 0.2;
const FREE: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    Given,
    FromParameter,
    Free,
    Periodic,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Feature {
    Controls,
    ControlsInside,
    Rate,
    Field,
    EndTime,
    ControlBounds,
    ParameterBounds,
    StateBounds,
    Path,
    AtStart,
    AtEnd,
    Integral,
    ExactTarget,
}

use Feature::*;

#[derive(Clone, Debug)]
pub struct Case {
    features: Vec<Feature>,
    start: Start,
    /// For how many steps each control is held.
    holds: [Option<usize>; 2],
    scheme: &'static str,
    numbers: Vec<f64>,
}

pub fn cases() -> impl Strategy<Value = Case> {
    let optional = vec![
        ControlsInside,
        Rate,
        Field,
        EndTime,
        ControlBounds,
        ParameterBounds,
        StateBounds,
        Path,
        AtStart,
        AtEnd,
        Integral,
        ExactTarget,
    ];
    let hold = || prop::option::weighted(0.3, prop::sample::select(vec![1, 2]));
    let start = prop_oneof![
        3 => Just(Start::Given),
        1 => Just(Start::FromParameter),
        1 => Just(Start::Free),
        1 => Just(Start::Periodic),
    ];
    let schemes = prop::sample::select(vec!["radau-iia-2", "gauss-2", "radau-ia-2"]);
    let numbers = prop::collection::vec(-1.0..1.0, 40);
    let features = (prop::sample::subsequence(optional, 1..=8), prop::bool::weighted(0.85));
    (features, start, [hold(), hold()], schemes, numbers).prop_map(
        |((mut features, has_controls), start, holds, scheme, numbers)| {
            match has_controls {
                true => features.push(Controls),
                // Something must be sought, and there is too little for an exact target as well.
                false => {
                    features.retain(|feature| *feature != ExactTarget);
                    features.extend([Rate, Field]);
                }
            }
            if start == Start::FromParameter {
                features.push(Rate);
            }
            if start == Start::Given {
                features.retain(|feature| *feature != AtStart);
            }
            Case { features, start, holds, scheme, numbers }
        },
    )
}

/// The bounds of each kind of row. The reference meets them all, so the problem is feasible.
pub struct Bounds {
    state: [f64; 2],
    path: [f64; 2],
    at_start: [f64; 2],
    at_end: [f64; 2],
    integral: [f64; 2],
    target: [f64; 2],
}

impl Bounds {
    /// In the order of the rows of [`Case::run`].
    pub fn all(&self, case: &Case) -> Vec<[f64; 2]> {
        let closed = if case.start == Start::Periodic { [0.0; 2] } else { FREE };
        let controls = case.bounds_if(ControlBounds, [-0.4, 0.5]);
        let at_stage = [self.state, self.path, controls, controls];
        let parameters = case.bounds_if(ParameterBounds, [-0.35, 0.3]);
        let others = [self.at_start, self.at_end, self.integral, self.target, closed, closed];
        [&at_stage.repeat(STEPS * STAGES)[..], &others, &[parameters; 3]].concat()
    }
}

/// The rate, the two entries of the field, and the end time.
struct Constants<S> {
    rate: S,
    field: [S; 2],
    end: S,
}

impl Case {
    fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    fn bounds_if(&self, feature: Feature, bounds: [f64; 2]) -> [f64; 2] {
        if self.has(feature) { bounds } else { FREE }
    }

    pub fn scheme(&self) -> Tableau<f64> {
        scheme(self.scheme)
    }

    pub fn grid(&self) -> TimeGrid<f64> {
        TimeGrid::uniform(1.0, STEPS).unwrap()
    }

    /// M, A and B.
    fn matrices(&self) -> [Matrix2<f64>; 3] {
        let drawn = |first: usize| Matrix2::from_column_slice(&self.numbers[first..first + 4]);
        let one = Matrix2::identity();
        [drawn(0).tr_mul(&drawn(0)) / 4.0 + one, drawn(4) / 3.0 + one * 1.5, drawn(8) / 3.0 + one]
    }

    fn source(&self, t: f64) -> [f64; 2] {
        [self.numbers[12] * t, self.numbers[13]]
    }

    fn target(&self, t: f64) -> [f64; 2] {
        [2.0 * self.numbers[14], self.numbers[15] + t]
    }

    fn constants<S: Real>(&self, q: &[S]) -> Constants<S> {
        let mut entries = q.iter().cloned();
        let mut next = |feature, default| match self.has(feature) {
            true => entries.next().unwrap(),
            false => S::int(default),
        };
        Constants {
            rate: next(Rate, 0),
            field: [next(Field, 0), next(Field, 0)],
            end: next(EndTime, 1),
        }
    }

    /// The two terms of the slope, which are stated one by one.
    fn reaction<S: Real>(&self, y: &[S], q: &[S]) -> [S; 2] {
        let rate = self.constants(q).rate;
        [-(rate * &y[0]) / S::int(2), y[0].clone().sin() / S::int(3)]
    }

    fn forcing<S: Real>(&self, t: &S, y: &[S], u: &[S], q: &[S]) -> [S; 2] {
        let [first, second] = self.constants(q).field;
        let inside = match u {
            [u, _] if self.has(ControlsInside) => y[1].clone() * u / S::int(5),
            _ => S::zero(),
        };
        [first * t.clone().cos() + inside, second]
    }

    fn running_cost<S: Real>(&self, y: &[S], u: &[S]) -> S {
        let pushed: S = u.iter().cloned().sum();
        ((y[0].clone() - pushed) / S::int(3)).cosh()
    }

    fn terminal_cost<S: Real>(&self, first: &[S], q: &[S]) -> S {
        let Constants { rate, field: [left, right], end } = self.constants(q);
        let squares = [rate - S::ratio(1, 2), left, right, (end - S::ratio(6, 5)) * S::int(3)];
        squares.into_iter().chain(first[..2].iter().cloned()).map(|x| x.powi(2)).sum()
    }

    fn path<S: Real>(y: &[S], u: &[S]) -> S {
        u.iter().skip(1).fold(y[1].clone() + y[0].clone().powi(2) / S::int(8), |sum, u| sum + u)
    }

    fn at_end<S: Real>(&self, y: &[S], q: &[S]) -> S {
        y[0].clone() + self.constants(q).end * convert::<f64, S>(self.numbers[16] / 4.0)
    }

    fn integrand<S: Real>(y: &[S], u: &[S]) -> S {
        u.iter().chain(&y[..1]).map(|x| x.clone().powi(2)).sum()
    }

    fn parameter_count(&self) -> usize {
        usize::from(self.has(Rate))
            + 2 * usize::from(self.has(Field))
            + usize::from(self.has(EndTime))
    }

    fn is_free(&self) -> bool {
        matches!(self.start, Start::Free | Start::Periodic)
    }

    /// The unknowns in the order of a `ReducedCost`, as controls at each stage and all that follows them.
    fn split<'x>(&self, x: &'x [f64]) -> (Vec<Vec<f64>>, &'x [f64]) {
        let mut rest = x.iter();
        let mut u = vec![0.0; if self.has(Controls) { 2 } else { 0 }];
        let mut controls = Vec::new();
        for slot in 0..STEPS * STAGES {
            for (u, hold) in u.iter_mut().zip(self.holds) {
                if hold.is_none_or(|steps| slot % (steps * STAGES) == 0) {
                    *u = *rest.next().unwrap();
                }
            }
            controls.push(u.clone());
        }
        (controls, rest.as_slice())
    }

    /// Unknowns that are within their own bounds, and whose state is periodic if it must be.
    pub fn reference(&self) -> Vec<f64> {
        let mut x: Vec<f64> = self.numbers[17..].iter().map(|x| x / 4.0).collect();
        let controls = x.len() - self.split(&x).1.len();
        x.truncate(controls + self.parameter_count() - usize::from(self.has(EndTime)));
        x.extend(self.has(EndTime).then_some(1.0));
        x.extend([0.3, -0.2].into_iter().filter(|_| self.is_free()));
        for _ in (0..200).filter(|_| self.start == Start::Periodic) {
            let rows = self.run(&x).rows;
            let first = x.len() - 2;
            (0..2).for_each(|i| x[first + i] += rows[rows.len() - 5 + i]);
        }
        x
    }

    pub fn bounds(&self) -> Bounds {
        let rows = self.run(&self.reference()).rows;
        let (along, others) = rows.split_at(4 * STEPS * STAGES);
        let range = |row: usize| {
            let values = || along.iter().skip(row).step_by(4).copied();
            [values().fold(f64::MAX, f64::min) - 0.05, values().fold(f64::MIN, f64::max) + 0.05]
        };
        Bounds {
            state: self.bounds_if(StateBounds, range(0)),
            path: self.bounds_if(Path, range(1)),
            at_start: self.bounds_if(AtStart, [others[0] - 0.01, f64::INFINITY]),
            at_end: self.bounds_if(AtEnd, [others[1]; 2]),
            integral: self.bounds_if(Integral, [f64::NEG_INFINITY, others[2] + 0.02]),
            target: self.bounds_if(ExactTarget, [others[3]; 2]),
        }
    }

    /// The discrete cost and all rows, by a fixed-point iteration on the stages.
    pub fn run(&self, x: &[f64]) -> Outcome {
        thread_local!(static SCHEMES: Vec<(&'static str, Tableau<f64>)> = crate::support::all_schemes());
        let (a, b, c) = SCHEMES.with(|all| {
            let (_, own) = all.iter().find(|(name, _)| *name == self.scheme).unwrap();
            let pair = |x: &[f64]| Vector2::from_column_slice(x);
            (
                Matrix2::from_column_slice(own.a().as_slice()),
                pair(own.b().as_slice()),
                pair(own.c().as_slice()),
            )
        });
        let [mass, stiffness, input] = self.matrices();
        let inverse = mass.try_inverse().unwrap();
        let (controls, rest) = self.split(x);
        let (q, free) = rest.split_at(self.parameter_count());
        let Constants { rate, field, end } = self.constants(q);
        let first = match self.start {
            Start::Given => Vector2::new(0.3, -0.2),
            Start::FromParameter => Vector2::new(0.3 + rate.sin(), -0.2),
            Start::Free | Start::Periodic => Vector2::from_column_slice(free),
        };
        let tau = end / STEPS as f64;
        let (mut y, mut cost, mut integral, mut rows) = (first, 0.0, 0.0, Vec::new());
        for (k, controls) in controls.chunks(STAGES).enumerate() {
            let times = c.map(|c| (k as f64 + c) * tau);
            let pushes =
                [0, 1].map(|i| Vector2::from_fn(|j, _| *controls[i].get(j).unwrap_or(&0.0)));
            let slope = |i: usize, y: Vector2<f64>| {
                let terms = [
                    self.source(times[i]),
                    self.reaction(y.as_slice(), q),
                    self.forcing(&times[i], y.as_slice(), &controls[i], q),
                ];
                inverse
                    * (terms.map(Vector2::from).iter().sum::<Vector2<f64>>() + input * pushes[i]
                        - stiffness * y)
            };
            let stage = |slopes: &Matrix2<f64>, i: usize| y + slopes * a.row(i).transpose() * tau;
            let mut slopes = Matrix2::zeros();
            for _ in 0..32 {
                slopes = Matrix2::from_columns(&[0, 1].map(|i| slope(i, stage(&slopes, i))));
            }
            for (i, u) in controls.iter().enumerate() {
                let y = stage(&slopes, i);
                let misfit = y - Vector2::from(self.target(times[i]));
                let quadratic = misfit.dot(&(mass * misfit)) + NU * pushes[i].norm_squared();
                cost += (quadratic / 2.0 + self.running_cost(y.as_slice(), u)) * tau * b[i];
                integral += Self::integrand(y.as_slice(), u) * tau * b[i];
                rows.extend([y[0], Self::path(y.as_slice(), u), pushes[i][0], pushes[i][1]]);
            }
            y += slopes * b * tau;
        }
        let gap = y - first;
        rows.extend([first.sum(), self.at_end(y.as_slice(), q), integral, y[1], gap[0], gap[1]]);
        rows.extend([rate, field[0], field[1]]);
        Outcome { cost: cost + self.terminal_cost(first.as_slice(), q), rows }
    }

    pub fn problem(&self, bounds: &Bounds, padding: usize) -> Problem<'_, f64> {
        let mut problem = self
            .linear_part(bounds, padding)
            .slope(|at, out| out[..2].clone_from_slice(&self.reaction(&at.y, &at.q)))
            .slope(|at, out| out[..2].clone_from_slice(&self.forcing(&at.t, &at.y, &at.u, &at.q)))
            .running_cost(|at| self.running_cost(&at.y, &at.u))
            .terminal_cost(|at| self.terminal_cost(&at.initial, &at.q));
        let [lower, upper] = self.bounds_if(ParameterBounds, [-0.35, 0.3]);
        let unknown = |name| Unknown::named(name).lower(lower).upper(upper);
        if self.has(Rate) {
            problem = problem.parameter(unknown("rate"));
        }
        if self.has(Field) {
            problem = problem.field(unknown("field"), matrix(&[[2.0, 1.0], [1.0, 2.0]]));
        }
        if self.has(EndTime) {
            problem = problem.end_time(Unknown::named("T"));
        }
        problem = match self.start {
            Start::Given => problem,
            Start::FromParameter => problem.initial_term(|at, out| out[0] = at.q[0].clone().sin()),
            Start::Free => problem.free_initial(),
            Start::Periodic => problem.periodic(),
        };
        let within =
            |kind: Constraint<f64>, [lower, upper]: [f64; 2]| kind.lower(lower).upper(upper);
        if self.has(Path) {
            problem = problem.constraint(within(Constraint::path("path"), bounds.path), |at| {
                Self::path(&at.y, &at.u)
            });
        }
        if self.has(AtStart) {
            problem = problem.constraint(within(Constraint::start("sum"), bounds.at_start), |at| {
                &at.y[0] + &at.y[1]
            });
        }
        if self.has(AtEnd) {
            problem = problem.constraint(within(Constraint::end("end"), bounds.at_end), |at| {
                self.at_end(&at.y, &at.q)
            });
        }
        if self.has(Integral) {
            problem = problem
                .constraint(within(Constraint::integral("budget"), bounds.integral), |at| {
                    Self::integrand(&at.y, &at.u)
                });
        }
        problem
    }

    fn linear_part(&self, bounds: &Bounds, padding: usize) -> Problem<'_, f64> {
        let n = 2 + padding;
        let longer = move |x: &[f64], fill: f64| [x, &vec![fill; n - x.len()]].concat();
        let padded =
            |own: Matrix2<f64>, columns: usize, diagonal: fn(usize) -> f64| -> CsMat<f64> {
                let mut entries = TriMat::new((n, columns));
                (0..4).for_each(|index| entries.add_triplet(index % 2, index / 2, own[index]));
                (2..columns).for_each(|i| entries.add_triplet(i, i, diagonal(i)));
                entries.to_csr()
            };
        let [mass, stiffness, input] = self.matrices();
        let operator =
            SparseOperator::new(padded(mass, n, |_| 1.0), padded(stiffness, n, |i| (i * i) as f64));
        let mut problem = Problem::new(operator.unwrap())
            .initial(longer(&[0.3, -0.2], 0.0))
            .source(Signal::varying(move |t: &f64| longer(&self.source(*t), 0.0)))
            .tracking_target(Signal::varying(move |t: &f64| longer(&self.target(*t), 0.0)))
            .control(Control::none());
        if self.has(Controls) {
            let holds = self.holds.map(|steps| Some(steps? as f64 / STEPS as f64));
            problem = problem
                .control(Control::matrix(padded(input, 2, |_| 0.0)))
                .control_weight(NU)
                .hold_each(holds.into());
        }
        if self.has(Controls) && self.has(ControlBounds) {
            problem = problem.lower_bound(vec![-0.4]).upper_bound(vec![0.5]);
        }
        if self.has(StateBounds) {
            let [lower, upper] = [0, 1].map(|side| longer(&[bounds.state[side]], FREE[side]));
            problem = problem.state_lower_bound(lower).state_upper_bound(upper);
        }
        if self.has(ExactTarget) {
            let second = CsMat::new((1, n), vec![0, 1], vec![1], vec![1.0]);
            problem = problem.terminal_observation(Observation::output(second));
            problem = problem.terminal_target(vec![bounds.target[0]]).terminal_exact();
        }
        problem
    }
}
