//! Parameters, free times, free initial values and constraints on large problems, against closed forms.

use std::f64::consts::{PI, TAU};

use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Error, Method};

use crate::support::*;

fn grid(end: f64, steps: usize) -> TimeGrid<f64> {
    TimeGrid::uniform(end, steps).unwrap()
}

/// `y − y''` on a ring, by its products. The norm of M is the mean.
struct Ring(usize);

impl<T: Real> Operator<T> for Ring {
    fn dim(&self) -> usize {
        self.0
    }
    fn mass(&self, x: &[T], out: &mut [T]) {
        out.iter_mut().zip(x).for_each(|(out, x)| *out = x.clone() / T::count(self.0));
    }
    fn stiffness(&self, x: &[T], out: &mut [T]) {
        let n = self.0;
        for i in 0..n {
            out[i] =
                (x[i].clone() * T::int(3) - &x[(i + 1) % n] - &x[(i + n - 1) % n]) / T::count(n);
        }
    }
}

/// The mean follows `m' = −m + u + q` from 0 to 1, at the cost `q²/2 + ∫ u²/2 + κ T`. For a given T that
/// is `1/(2G) + κ T`, with `G = (1 − e⁻²ᵀ)/2 + (1 − e⁻ᵀ)²`. The price κ makes T = 1 best.
#[test]
fn gauss_3_has_order_six_with_a_parameter_a_free_end_time_and_an_end_constraint() {
    let [one, two] = [1, 2].map(Fine::int);
    let decay = (-one.clone()).exp();
    let rise = one.clone() - &decay;
    let gramian = (one.clone() - decay.clone().powi(2)) / &two + rise.clone().powi(2);
    let price = (decay.clone() + rise.clone() * &two) * &decay / &two / gramian.clone().powi(2);
    let exact =
        [(gramian.clone() * &two).recip() + &price, rise / &gramian, one.clone(), gramian.recip()];

    let problem = Problem::new(Ring(3))
        .initial([1, 0, -1].map(Fine::int).into())
        .parameter(Unknown::named("q"))
        .end_time(Unknown::named("T"))
        .slope(|at, out| out.fill(&at.q[0] / Fine::int(3)))
        .terminal_cost(|at| &at.q[0] * &at.q[0] / &two + &at.t * &price)
        .constraint(Constraint::end("sum").equals(Fine::int(3)), |at| at.y.iter().cloned().sum());
    let errors = [8, 16].map(|steps| {
        let solution =
            problem.solve(&Gauss(3), &TimeGrid::uniform(two.clone(), steps).unwrap()).unwrap();
        let last_control = solution.control(steps).unwrap();
        let found = [
            solution.cost(),
            &solution.parameters()[0],
            &solution.parameters()[1],
            &last_control[0],
        ];
        Vec::from_iter(
            found.iter().zip(&exact).map(|(found, exact)| (exact.clone() - *found).to_f64()),
        )
    });
    for (coarse, fine) in errors[0].iter().zip(&errors[1]) {
        assert!(((coarse / fine).log2() - 6.0).abs() < 0.05, "{errors:?}");
    }
}

fn rod(cells: usize, degree: usize) -> Lagrange<f64> {
    Lagrange::new(Mesh::unit_interval(cells), degree).unwrap()
}

/// Adds `−factor · K y`.
fn diffuse(
    stiffness: &CsMat<f64>,
    factor: &Traced<f64>,
    y: &[Traced<f64>],
    out: &mut [Traced<f64>],
) {
    for (out, row) in out.iter_mut().zip(stiffness.outer_iterator()) {
        *out = -(row.iter().map(|(j, entry)| &y[j] * entry).sum::<Traced<f64>>() * factor);
    }
}

/// The operator has the diffusivity 1, and the term adds the rest. `cos πx` decays at the rate `k π²`.
#[test]
fn a_diffusivity_is_fitted_without_a_price() {
    let space = rod(60, 3);
    let operator = space.laplacian().unwrap();
    let wave = |height: f64| space.interpolate(|x| height * (PI * x[0]).cos());
    for diffusivity in [0.3, 2.0] {
        let problem = Problem::new(&operator)
            .control(Control::none())
            .initial(wave(1.0))
            .parameter(Unknown::named("k").guess(1.0))
            .slope(|at, out| diffuse(operator.stiffness_matrix(), &(&at.q[0] - 1.0), &at.y, out))
            .tracking_target(Signal::varying(|t: &f64| wave((-diffusivity * PI * PI * t).exp())));
        let solution = problem.solve(&RadauIIA(3), &grid(0.1, 16)).unwrap();
        assert!(
            (solution.parameters()[0] / diffusivity - 1.0).abs() < 1e-6,
            "{:?}",
            solution.parameters()
        );
    }
}

/// A steady source q warms `cos πx` to `(1 − e^(−π²))/π²` of its height. With the price `|q|²/200`, the
/// best field is that gain over `gain² + 1/100` times the target.
#[test]
fn a_field_is_found_in_as_many_iterations_on_any_mesh() {
    let gain = (1.0 - (-PI * PI).exp()) / (PI * PI);
    let pairs = [80, 320].map(|cells| {
        let space = rod(cells, 3);
        let operator = space.laplacian().unwrap();
        let mass = operator.mass_matrix();
        let wave = space.interpolate(|x| (PI * x[0]).cos());
        let problem = Problem::new(&operator)
            .control(Control::none())
            .field(Unknown::named("source"), mass.clone())
            .slope(|at, out| diffuse(mass, &Traced::constant(-1.0), &at.q, out))
            .terminal_cost(|at| {
                mass.iter().map(|(entry, (i, j))| &at.q[i] * &at.q[j] * (entry / 200.0)).sum()
            })
            .terminal_target(wave.clone());
        let solution = problem.solve(&RadauIIA(3), &grid(1.0, 16)).unwrap();
        let exact = Vec::from_iter(wave.iter().map(|x| x * gain / (gain * gain + 0.01)));
        assert!(distance(solution.parameters(), &exact) < 1e-6);
        solution.inner_iterations()
    });
    assert!(pairs[1] <= pairs[0] + pairs[0] / 4, "{pairs:?}");
}

/// The mean follows `m' + m = u`, and should be `cos 2πt`. Each period is alike at the cost
/// `¼ g / (1 + g)`, where `g = ν (1 + 4π²)`.
#[test]
fn a_periodic_state_has_the_cost_of_its_frequency_response() {
    let nu = 0.01;
    let effort = nu * (1.0 + TAU * TAU);
    for n in [3, 200] {
        let target = Signal::varying(move |t: &f64| vec![(TAU * t).cos(); n]);
        let problem = Problem::new(Ring(n)).control_weight(nu).tracking_target(target).periodic();
        let solution = problem.solve_to(1e-7, &Gauss(3), &grid(1.0, 8), Options::new()).unwrap();
        assert!((solution.cost() * 4.0 * (1.0 + effort) / effort - 1.0).abs() < 1e-7, "{n}");
        assert!(distance(&solution.state(0).unwrap(), &vec![1.0 / (1.0 + effort); n]) < 1e-5);
    }
}

/// An insulated rod gains what enters at its end. At full power its mean reaches 1/2 at the time 1/4.
fn fastest_warming(space: &Lagrange<f64>) -> Problem<'static, f64> {
    let operator = space.laplacian().unwrap();
    let lengths = Vec::from_iter(
        operator.mass_matrix().outer_iterator().map(|row| row.data().iter().sum::<f64>()),
    );
    let inlet = CsMat::new_csc((space.dim(), 1), vec![0, 1], vec![0], vec![1.0]);
    Problem::new(operator)
        .control(Control::matrix(inlet))
        .control_weight(1e-3)
        .upper_bound(vec![2.0])
        .end_time(Unknown::named("T"))
        .terminal_cost(|at| at.t.clone())
        .constraint(Constraint::end("mean").lower(0.5), move |at| {
            at.y.iter().zip(&lengths).map(|(y, length)| y * length).sum()
        })
}

#[test]
fn a_large_problem_with_one_heater_is_solved_on_a_basis_and_starts_warm() {
    let problem = fastest_warming(&rod(400, 1));
    let mut discrete = problem.discretise(&RadauIIA(2), &grid(1.0, 12)).unwrap();
    let cold = discrete.solve(Options::new()).unwrap();
    assert!((cold.parameters()[0] - 0.25).abs() < 1e-9 && cold.times()[12] == cold.parameters()[0]);
    assert!(cold.method() == Method::InteriorPoint && cold.basis_size().is_some());
    // One more unit of heat takes half a unit of time, which costs `1 + ν u²/2` for each.
    assert!((cold.constraint_multiplier(0).unwrap()[0] + 0.501).abs() < 1e-7);

    let warm = discrete.solve(Options::new().warm_start(&cold)).unwrap();
    assert!((warm.cost() - cold.cost()).abs() < 1e-9 && warm.iterations() < cold.iterations());

    let stopped = discrete.solve(Options::new().max_iterations(3));
    assert!(matches!(stopped, Err(Error::NotConverged { .. })), "{stopped:?}");
    let best = discrete.best_iterate().unwrap();
    assert!(best.stage_controls().unwrap().iter().all(|&u| u <= 2.0));
}
