//! Gains against fresh solves, and rounds of predictive control against cold ones.

use rkopt::nalgebra::DVector;
use rkopt::{Solution, Solver};

use crate::support::*;

/// `SHIFT` moves its initial value.
fn oscillator(of_v: &str, of_u: &str, more: &str) -> String {
    format!(
        "states.x = {{ slope = 'v', initial = '1 + SHIFT' }}
        states.v = {{ slope = '(1 - x^2) * v - x + u * (1 + 0.2 * x) + w', initial = 'SHIFT' {of_v} }}
        controls.u = {{ lower = -0.6, upper = 0.7 {of_u} }}; controls.w = {{ lower = 0, upper = 0.1 }}
        cost.running = 'x^2 + v^2 + u^2 + w^2 + 0.3 * u * x'; time = {{ end = 5, steps = 40 }}; {more}"
    )
}

fn rod(cells: usize, more: &str) -> String {
    format!(
        "space.cells = {cells}; boundary = {{ on = 'all', dirichlet = 0 }}; time = {{ end = 0.3, steps = 24 }}
        state.initial = 'sin(pi*x) + SHIFT * x * sin(7*x)'; tracking.target = '0.5 * x'
        control.actuators = ['x < 0.4', 'x > 0.7']; control.weight = 1e-2; {more}"
    )
}

fn solved_with_gains(lines: &str) -> Solution<f64> {
    let file = stated(&lines.replace("; ", "\n")).unwrap();
    file.solve(file.options().gains(true)).unwrap()
}

#[test]
fn gains_predict_a_fresh_solve_to_second_order() {
    let cases = [
        oscillator("", "", ""),
        oscillator(", final = 0", "", ""),
        oscillator(", lower = -0.45", "", ""),
        oscillator("", ", hold = 0.5", ""),
        oscillator("", "", "constraint = [{ integral = 'u^2', upper = 0.5 }]"),
        rod(20, "space.reaction = -20; state.nonlinearity = 'y^3'; control.upper = 1"),
        rod(600, "state.nonlinearity = '10 * y^3'; control.upper = 4"),
    ];
    for text in cases {
        let plan = solved_with_gains(&text.replace("SHIFT", "0"));
        let [large, small] = ["1e-3", "1e-4"].map(|shift| {
            let fresh = solved(&text.replace("SHIFT", shift));
            let change = |of: fn(&Solution<f64>, usize) -> rkopt::Result<Vec<f64>>| {
                DVector::from(of(&fresh, 0).unwrap()) - DVector::from(of(&plan, 0).unwrap())
            };
            let (of_control, of_state) = (change(Solution::control), change(Solution::state));
            ((&of_control + plan.gain(0).unwrap() * of_state).amax(), of_control.amax())
        });
        assert!(small.1 > 1e-7, "{text}: the control does not answer");
        assert!(
            small.0 < large.0 / 50.0 && small.0 < small.1 / 500.0,
            "{text}: {large:?} {small:?}"
        );
    }
}

#[test]
fn gains_warn_where_active_constraints_cost_their_digits() {
    let warns = |weight: &str| {
        let plan = solved_with_gains(&format!(
            "space.cells = 30; time = {{ steps = 6, scheme = 'radau-iia-2' }}; control.weight = {weight}
            tracking.target = 'sin(pi*x)'; state.upper = '0.5 + 0.3*t'"
        ));
        plan.warnings().iter().any(|warning| warning.contains("rounding changes the gains"))
    };
    assert!(warns("1e-7"));
    assert!(!warns("1e-3"));
}

#[test]
fn a_control_on_its_bound_has_no_gain() {
    let plan = solved_with_gains(&oscillator("", "", "").replace("SHIFT", "0"));
    let saturated: Vec<_> = (0..40).filter(|&k| plan.control(k).unwrap()[0] == 0.7).collect();
    assert!(!saturated.is_empty());
    assert!(saturated.into_iter().all(|k| plan.gain(k).unwrap().row(0).amax() == 0.0));
}

/// From a state, with so many steps of 1/8 left.
fn round(state: &[f64], steps: usize) -> String {
    format!(
        "states.x = {{ slope = 'v', initial = {} }}; states.v = {{ slope = '(1 - x^2) * v - x + u', initial = {} }}
        controls.u = {{ lower = -1, upper = 1 }}; cost.running = 'x^2 + v^2 + u^2'
        constraint = [{{ path = 'v', lower = -0.25, soft = 100 }}]; time = {{ end = '{steps} / 8', steps = {steps} }}",
        state[0], state[1]
    )
}

fn solved_after(plan: &Solution<f64>, time: f64, lines: &str, solver: Solver) -> Solution<f64> {
    let file = stated(&lines.replace("; ", "\n")).unwrap();
    file.solve(file.options().solver(solver).start(plan.shifted(time).unwrap())).unwrap()
}

#[test]
fn the_rest_of_a_plan_needs_few_steps_and_a_disturbed_one_fewer() {
    let plan = solved(&round(&[1.0, 0.0], 48));
    for (disturbance, share) in [(0.0, 4), (1e-3, 2)] {
        let state: Vec<_> =
            plan.state(1).unwrap().iter().map(|value| value + disturbance).collect();
        let cold = solved(&round(&state, 47));
        let warm = solved_after(&plan, 0.125, &round(&state, 47), Solver::Auto);
        assert!((warm.cost() / cold.cost() - 1.0).abs() < 1e-9);
        assert!(
            share * warm.iterations() <= cold.iterations(),
            "{} {}",
            warm.iterations(),
            cold.iterations()
        );
    }
}

#[test]
fn a_measurement_beyond_a_soft_bound_still_gives_a_control() {
    let plan = solved(&round(&[1.0, -0.25], 48));
    let beyond = round(&[0.97, -0.28], 48);
    let warm = solved_after(&plan, 0.125, &beyond, Solver::Auto);
    assert!((warm.cost() / solved(&beyond).cost() - 1.0).abs() < 1e-9);
    assert!(warm.state(8).unwrap()[1] > -0.25 - 1e-6);
}

#[test]
fn every_method_finds_from_a_plan_what_it_finds_without() {
    let ceiling = "state.upper = '0.3 + exp(-10 * t)'";
    let cubic = "state.nonlinearity = 'y^3'; control.upper = 2";
    for (more, solver) in
        [(ceiling, Solver::Auto), (cubic, Solver::Auto), (cubic, Solver::Iterative)]
    {
        let [first, next] = ["0", "0.01"].map(|shift| rod(300, more).replace("SHIFT", shift));
        let (cold, warm) = (solved(&next), solved_after(&solved(&first), 0.0, &next, solver));
        assert!((warm.cost() / cold.cost() - 1.0).abs() < 1e-8, "{more}");
        assert!(
            warm.iterations() < cold.iterations(),
            "{more}: {} {}",
            warm.iterations(),
            cold.iterations()
        );
    }
}

/// Near the top, `a'' = g a + u` with the cost `∫ a² + u²` has the steady gains `k = g + √(g² + 1)` and `√(2k)`.
#[test]
fn an_inverted_pendulum_is_kept_up_and_gets_its_steady_gains() {
    let plan = solved_with_gains(
        "states.a = { slope = 'w', initial = 0.1 }; states.w = { slope = '9.81 * sin(a) + u', initial = 0 }
        controls.u = { lower = -5, upper = 5 }; cost.running = 'a^2 + u^2'; time = { end = 12, steps = 240 }",
    );
    let steady = 9.81 + 9.81_f64.hypot(1.0);
    let gain = plan.gain(80).unwrap();
    assert!((gain[0] / steady - 1.0).abs() < 1e-6, "{gain}");
    assert!((gain[1] / (2.0 * steady).sqrt() - 1.0).abs() < 1e-6, "{gain}");
}
