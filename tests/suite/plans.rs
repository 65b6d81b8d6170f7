//! Each plan against a dense minimisation at 256 bits, on small problems of every kind.
//!
//! The larger plans are reached by padding a problem with states that nothing excites.

use std::cell::RefCell;
use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use rkopt::nalgebra::{DMatrix, DVector};
use rkopt::prelude::*;
use rkopt::{Dynamics, Entries};

use crate::dense::{Dense, Term, list};
use crate::support::*;

const STEPS: usize = 5;

#[derive(Clone, Debug)]
struct Case {
    entries: Vec<f64>,
    states: usize,
    /// Whether `B = R = Q = M` and A is symmetric. Otherwise there is one control.
    is_all_mass: bool,
    terms: (bool, bool),
    /// The rate of growth that is added to all states, and that of decay to the last.
    growth: f64,
    stiffness: f64,
    /// The powers of ten of ν, of the units of the states, and of the unit of the cost.
    nu: i32,
    units: [i32; 3],
    cost_unit: i32,
    bounds: Option<[f64; 2]>,
    cubic: f64,
    scheme: &'static str,
}

fn cases() -> impl Strategy<Value = Case> {
    let shape = (
        prop::collection::vec(-1.0..1.0, 150),
        1..=3_usize,
        any::<bool>(),
        prop::sample::select(vec![(true, false), (false, true), (true, true)]),
        prop::sample::select(vec!["radau-iia-2", "gauss-2", "lobatto-iiic-2", "radau-iia-1"]),
    );
    let difficulties = (
        prop_oneof![Just(0.0), 1.0..4.0, 8.0..14.0],
        prop_oneof![Just(0.0), Just(1e2), Just(1e5)],
        -8..=0,
        prop_oneof![Just([0; 3]), [-3..=3, -3..=3, -3..=3]],
        -9..=9,
        prop::option::of([-3.0..0.0, 0.01..3.0]),
        prop_oneof![2 => Just(0.0), 1 => 0.1..3.0],
    );
    (shape, difficulties).prop_map(|(shape, difficulties)| {
        let (entries, states, is_all_mass, terms, scheme) = shape;
        let (growth, stiffness, nu, units, cost_unit, bounds, cubic) = difficulties;
        // With fast growth a nonlinear step has several solutions.
        let growth = if cubic > 0.0 { f64::min(growth, 2.0) } else { growth };
        Case {
            entries,
            states,
            is_all_mass,
            terms,
            growth,
            stiffness,
            nu,
            units,
            cost_unit,
            bounds,
            cubic,
            scheme,
        }
    })
}

impl Case {
    fn dense(&self) -> Dense<f64> {
        let n = self.states;
        let mut entries = self.entries.iter().copied();
        let mut dense = Dense::random(n, 1, self.terms, &mut || entries.next().unwrap());
        dense.a -= &dense.m * self.growth;
        dense.a[(n - 1, n - 1)] += self.stiffness;
        dense.cubic.fill(self.cubic);
        dense.nu = 10_f64.powi(self.nu + self.cost_unit);
        if self.is_all_mass {
            dense.a = (&dense.a + dense.a.transpose()) / 2.0;
        }
        // The state is now measured in other units: the old one is `units · y`.
        let units = DVector::from_fn(n, |i, _| 10_f64.powi(self.units[i]));
        let scaling = DMatrix::from_diagonal(&units);
        let symmetric = |matrix: DMatrix<f64>| (&matrix + matrix.transpose()) / 2.0;
        dense.m = symmetric(&scaling * &dense.m * &scaling);
        dense.a = &scaling * &dense.a * &scaling;
        dense.b = &scaling * &dense.b;
        dense.source = &scaling * &dense.source;
        dense.initial.component_div_assign(&units);
        dense.cubic.component_mul_assign(&units.map(|unit| unit.powi(4)));
        for term in dense.terminal.iter_mut().chain(&mut dense.tracking) {
            term.weight *= 10_f64.powi(self.cost_unit);
            term.output = &term.output * &scaling;
            if self.is_all_mass {
                let target = |known: &DVector<f64>| {
                    DVector::from_fn(n, |i, _| known[i % known.len()] / units[i])
                };
                let (output, norm) = (DMatrix::identity(n, n), dense.m.clone());
                *term = Term {
                    output,
                    norm,
                    target: target(&term.target),
                    drift: target(&term.drift),
                    ..*term
                };
            }
        }
        if self.is_all_mass {
            dense.a = symmetric(dense.a);
            dense.b = dense.m.clone();
            dense.r = dense.m.clone();
        }
        dense
    }

    /// The lower and the upper bound of each control.
    fn limits(&self) -> [Vec<f64>; 2] {
        let units = if self.is_all_mass { &self.units[..self.states] } else { &[0] };
        let bounds = self.bounds.unwrap_or([f64::NEG_INFINITY, f64::INFINITY]);
        bounds.map(|bound| units.iter().map(|&unit| bound / 10_f64.powi(unit)).collect())
    }

    fn problem(&self, dense: &Dense<f64>, padding: usize) -> Problem<'static, f64> {
        let size = self.states + padding;
        let longer =
            move |x: &[f64], length: usize, fill: f64| [x, &vec![fill; length - x.len()]].concat();
        let padded = |matrix: &DMatrix<f64>, diagonal: &dyn Fn(usize) -> f64| {
            let mut large =
                DMatrix::from_fn(size, size, |i, j| if i == j { diagonal(i) } else { 0.0 });
            large.view_mut((0, 0), matrix.shape()).copy_from(matrix);
            sparse(&large)
        };
        let unit = dense.m[(0, 0)];
        let mass = padded(&dense.m, &|_| unit);
        let stiffness = padded(&dense.a, &|i| unit * (i * i) as f64);
        let source = longer(dense.source.as_slice(), size, 0.0);
        let mut problem = Problem::new(SparseOperator::new(mass, stiffness).unwrap())
            .initial(longer(dense.initial.as_slice(), size, 0.0))
            .source(Signal::varying(move |t: &f64| source.iter().map(|f| f * t * t).collect()))
            .control_weight(dense.nu);
        if !self.is_all_mass {
            let input = sparse(&dense.b.clone().resize_vertically(size, 0.0));
            problem = problem.control(Control::matrix_with_norm(input, sparse(&dense.r)));
        }
        let outputs = |term: &Term<f64>| if self.is_all_mass { size } else { term.target.len() };
        let observation = |term: &Term<f64>| match self.is_all_mass {
            true => Observation::mass(),
            false => {
                let output = sparse(&term.output.clone().resize_horizontally(size, 0.0));
                Observation::output_with_norm(output, sparse(&term.norm))
            }
        };
        if let Some(term) = &dense.terminal {
            problem = problem.terminal_target(longer(&list(&term.at(&1.0)), outputs(term), 0.0));
            problem = problem.terminal_weight(term.weight).terminal_observation(observation(term));
        }
        if let Some(term) = dense.tracking.clone() {
            let length = outputs(&term);
            problem = problem.tracking_weight(term.weight).tracking_observation(observation(&term));
            problem = problem
                .tracking_target(Signal::varying(move |t| longer(&list(&term.at(t)), length, 0.0)));
        }
        if self.bounds.is_some() {
            let [lower, upper] = self.limits();
            let controls = if self.is_all_mass { size } else { 1 };
            problem = problem.lower_bound(longer(&lower, controls, -1.0));
            problem = problem.upper_bound(longer(&upper, controls, 1.0));
        }
        if self.cubic > 0.0 {
            problem = problem.dynamics(Cubic(longer(dense.cubic.as_slice(), size, 0.0)));
        }
        problem
    }
}

/// `fᵢ = −cᵢ yᵢ³`
struct Cubic(Vec<f64>);

impl Dynamics<f64> for Cubic {
    fn dims(&self) -> (usize, usize) {
        (self.0.len(), 0)
    }
    fn slope(&self, _: &f64, y: &[f64], _: &[f64], out: &mut [f64]) {
        for (i, c) in self.0.iter().enumerate() {
            out[i] = -c * y[i].powi(3);
        }
    }
    fn jacobian(&self, _: &f64, y: &[f64], _: &[f64], out: &mut Entries<f64>) {
        for (i, c) in self.0.iter().enumerate() {
            out.add(i, i, -3.0 * c * y[i] * y[i]);
        }
    }
    fn hessian(&self, _: &f64, y: &[f64], _: &[f64], p: &[f64], out: &mut Entries<f64>) {
        for (i, c) in self.0.iter().enumerate() {
            out.add(i, i, 6.0 * c * y[i] * p[i]);
        }
    }
}

fn fine(x: f64) -> Fine {
    if x.is_finite() {
        num(&format!("{x:.60e}"))
    } else {
        Fine::int(x.signum() as i64) / Fine::int(0)
    }
}

fn tableau<T: Real>(name: &str) -> Tableau<T> {
    match name {
        "lobatto-iiic-2" => LobattoIIIC(2).tableau().unwrap(),
        "radau-iia-1" => RadauIIA(1).tableau().unwrap(),
        "radau-iia-2" => RadauIIA(2).tableau().unwrap(),
        _ => Gauss(2).tableau().unwrap(),
    }
}

/// Solves a case by each plan, and returns the methods that found the solutions.
fn check(case: &Case) -> Result<Vec<String>, TestCaseError> {
    let dense = case.dense();
    let grid = TimeGrid::uniform(1.0, STEPS).unwrap();
    let mut least: Option<f64> = None;
    let mut plans = Vec::new();
    let mut methods = Vec::new();
    for (padding, solver) in
        [(0, Solver::Auto), (0, Solver::Direct), (150, Solver::Iterative), (150, Solver::Auto)]
    {
        let problem = case.problem(&dense, padding);
        let mut discrete = problem.discretise(&tableau::<f64>(case.scheme), &grid).unwrap();
        let plan = discrete.plan(&Options::new().solver(solver)).to_string();
        if plans.contains(&plan) {
            continue;
        }
        let solution = discrete.solve(Options::new().solver(solver));
        let solution = solution.map_err(|error| TestCaseError::fail(format!("{plan}: {error}")))?;
        let cost = *solution.cost();
        let agrees = |least: &f64| (cost / least - 1.0).abs() < 1e-7;
        // A nonlinear problem may have several minima, so each that is found is confirmed.
        if !least.as_ref().is_some_and(agrees) {
            let controls = solution.stage_controls().unwrap();
            let unpadded = controls.chunks(controls.len() / STEPS / solution.stages());
            let start: Vec<Fine> =
                unpadded.flat_map(|u| &u[..dense.r.nrows()]).map(|&u| fine(u)).collect();
            let limits = case.limits().map(|bounds| bounds.into_iter().map(fine).collect());
            let grid = TimeGrid::uniform(Fine::int(1), STEPS).unwrap();
            least = Some(
                dense.map(fine).least_cost(&tableau(case.scheme), &grid, &limits, start).to_f64(),
            );
        }
        prop_assert!(
            least.as_ref().is_some_and(agrees),
            "{plan}: {cost:e}, not {least:?}; {:?}",
            solution.warnings()
        );
        methods.push(discrete.last_method().unwrap().to_string());
        plans.push(plan);
    }
    Ok(methods)
}

#[test]
fn every_plan_finds_the_minimum_of_a_dense_solve() {
    let seen = RefCell::new(BTreeSet::new());
    let run = |case: Case| check(&case).map(|plans| seen.borrow_mut().extend(plans));
    TestRunner::new(seeded(96)).run(&cases(), run).unwrap();
    for start in [
        "a projection onto a Krylov basis",
        "conjugate gradients on the terminal misfit",
        "conjugate gradients on sweeps",
        "a Riccati recursion on all unknowns",
        "an LU",
        "Newton's method, each step by a Riccati recursion on all",
        "Newton's method, each step by conjugate gradients",
    ] {
        assert!(seen.borrow().iter().any(|plan| plan.starts_with(start)), "{start}");
    }
}
