//! Results are those of the differential equation, with the functions that people write.

use std::f64::consts::{E, PI};

use serde_json::Value;

use crate::support::{Sandbox, real};

/// The text has a line for each `;`.
fn sandbox(text: &str) -> Sandbox {
    Sandbox::with_problem(text.replace("; ", "\n"))
}

/// A verified result with this cost.
fn solves(text: &str, cost: f64, tolerance: f64) -> Value {
    let report = sandbox(text).json("solve p.toml");
    assert_eq!(report["verified"], true, "{text}: {report}");
    assert!((real(&report["cost"]) / cost - 1.0).abs() < tolerance, "{text}: {cost}: {report}");
    report
}

const DETOUR: &str = "states.x = { slope = 'u', initial = -3, final = 3 }; \
    states.y = { slope = 'w', initial = 0, final = 0 }; controls = { u = {}, w = {} }; \
    cost.running = 'u^2 + w^2'; constraint = { path = 'x^2 + y^2', lower = 1 }; ";

#[test]
fn a_path_does_not_leap_an_obstacle() {
    // Two tangents and an arc, at constant speed.
    let length = 2.0 * 8.0_f64.sqrt() + PI - 2.0 * (1.0_f64 / 3.0).acos();
    solves(&format!("{DETOUR}time.steps = 30"), length * length, 1e-4);
    solves(&format!("{DETOUR}[time]"), length * length, 2e-6);
}

#[test]
fn a_model_without_constraints_is_never_infeasible() {
    // The final size of an outbreak solves ln(S₀ / S) = 3 (1 − S).
    let outbreak = "states.S = { slope = '-0.6 * S * I', initial = 0.999 }; \
        states.I = { slope = '0.6 * S * I - 0.2 * I', initial = 0.001 }; \
        cost.terminal = 'S'; time = { end = 200, steps = 120 }";
    let spared = (0..99).fold(0.1, |s: f64, _| 0.999 * (3.0 * (s - 1.0)).exp());
    solves(outbreak, spared, 1e-6);
}

#[test]
fn a_path_across_a_pole_is_no_result() {
    // The principal value of the integral exists, and finer grids do not show that it is one.
    let through = "states.m = { slope = '-1', initial = 1 }; states.v = { slope = '1 / m', initial = 0 }; \
        cost.terminal = 'v^2'; time = { end = 2, steps = 7, scheme = 'gauss-2' }";
    let sandbox = sandbox(through);
    sandbox.fails("solve p.toml --out out", 1, &["artefact", "slope of `v`", "`m` passes 0"]);
    assert!(sandbox.read("out/best/summary.json").contains("has not finished"));
    assert!(!sandbox.path("out/summary.json").exists());
    assert!(sandbox.json("solve p.toml --no-verify")["verified"].is_null());
}

#[test]
fn a_coarse_grid_is_a_warning() {
    let swinging = "states.x = { slope = 'v', initial = 1 }; states.v = { slope = 'u - sin(x)', initial = 0 }; \
        controls.u = {}; cost.running = 'x^2 + 100 * u^2'; time.end = 12; time.scheme = 'radau-iia-2'; ";
    let coarse = sandbox(&format!("{swinging}time.steps = 6")).json("solve p.toml");
    assert_eq!(coarse["verified"], false);
    assert!(coarse["warnings"].to_string().contains("too coarse"), "{coarse}");
    let fine = sandbox(&format!("{swinging}time.steps = 60")).json("solve p.toml");
    assert_eq!((&fine["verified"], fine["warnings"].to_string()), (&true.into(), "[]".into()));
}

#[test]
fn corners_jumps_and_roots_have_their_closed_forms() {
    let steer = |slope: &str, ends: &str, control: &str, cost: &str| {
        format!(
            "states.x = {{ slope = '{slope}', {ends} }}; controls.u = {{ {control} }}; cost = {{ {cost} }}; [time]"
        )
    };
    let unit = "lower = -1, upper = 1";
    for (text, cost) in [
        // Full thrust for the last ln(1 / (1 − 1 / 2e)).
        (
            steer("u - x", "initial = -0.5, final = 0", unit, "running = 'abs(u)'"),
            -(1.0 - 0.5 / E).ln(),
        ),
        (steer("u", "initial = 1", "", "running = 'u^2', terminal = '3 * abs(x)'"), 1.0),
        (steer("u", "initial = 1", "", "running = 'u^2', terminal = 'max(x, -4 * x)'"), 0.75),
        (
            steer(
                "if(u > 0, u / 2, 2 * u)",
                "initial = 0, final = 0",
                unit,
                "running = 'u * (9 - 10 * t)^2'",
            ),
            trade(),
        ),
        // At constant u² / gain², x covers 1 with the gain 1, and 1 with the gain 2.
        (steer("u * (1 + (x > 1))", "initial = 0, final = 2", "", "running = 'u^2'"), 2.25),
        (steer("u * if(x < 1, 1, 2)", "initial = 0, final = 2", "", "running = 'u^2'"), 2.25),
        (steer("u - max(x - 5, 0)^1.5", "initial = 0, final = 2", "", "running = 'u^2'"), 4.0),
    ] {
        let report = solves(&text, cost, 5e-6);
        assert_eq!(report["parameters"].to_string(), "{}");
    }
}

/// A store that loses half of what goes in or out, at the price `(9 − 10 t)²`. It sells fully until `a`, and
/// buys fully from `b` on, where the price is a quarter of that at `a`.
fn trade() -> f64 {
    // 2 a = (1 − b) / 2 and 9 − 10 a = 2 (9 − 10 b), with b = 1 − 4 a.
    let a = 11.0 / 90.0;
    let spent =
        |from: f64, to: f64| ((9.0 - 10.0 * from).powi(3) - (9.0 - 10.0 * to).powi(3)) / 30.0;
    spent(1.0 - 4.0 * a, 1.0) - spent(0.0, a)
}

#[test]
fn the_default_accuracy_copes_with_a_singular_arc_and_a_cost_of_zero() {
    // x falls as fast as it can until it meets sin t, and then follows it.
    let arc = "states.x = { slope = 'u', initial = 1 }; controls.u = { lower = -2, upper = 2 }; \
        cost.running = '(x - sin(t))^2'; time.end = 2";
    let meeting = (0..99).fold(0.3, |t: f64, _| (1.0 - t.sin()) / 2.0);
    let square = |t: f64| (1.0 - 2.0 * t - t.sin()).powi(2);
    let cost =
        (0..10_000).map(|k| square((f64::from(k) + 0.5) * meeting / 1e4) * meeting / 1e4).sum();
    solves(arc, cost, 2e-6);

    let beam = "states.x = { slope = 'v', initial = 0, final = 1 }; states.v = { slope = '400 * x' }; \
        cost.terminal = '0'; [time]";
    let report = sandbox(beam).json("solve p.toml");
    assert!((real(&report["final"]["v"]) * 20.0_f64.tanh() / 20.0 - 1.0).abs() < 1e-6, "{report}");
}

#[test]
fn a_constraint_that_the_equations_imply_is_named() {
    let rotor = "states.c = { slope = '-u * s', initial = 1 }; states.s = { slope = 'u * c', initial = 0, final = 0.6 }; \
        controls.u = {}; cost.running = 'u^2'; constraint = { path = 'c^2 + s^2', equals = 1 }; time = { steps = 8, scheme = 'radau-iia-2' }";
    let report = solves(rotor, 0.6_f64.asin().powi(2), 1e-4);
    assert!(
        report["warnings"].to_string().contains("imply the constraint on `c^2 + s^2`"),
        "{report}"
    );
}

#[test]
fn a_cheap_control_can_be_applied_at_the_grid_points() {
    // Half a space whose surface rises by 2 t takes the flux 4 √(k c t / π).
    let sandbox = sandbox(
        "space = { cells = [60], size = [0.15], diffusion = 40, capacity = 4e6, norms = 'l2' }; \
        control = { boundary = 'left', weight = 1e-15 }; tracking = { points = [0], target = '2 * t' }; \
        time = { end = 40, steps = 16, scheme = 'gauss-2' }",
    );
    sandbox.json("solve p.toml --out out");
    let fluxes = sandbox.array("out/grid_control.npy").1;
    for (time, flux) in sandbox.array("out/times.npy").1.into_iter().zip(fluxes).skip(4) {
        assert!((flux / (4.0 * (1.6e8 * time / PI).sqrt()) - 1.0).abs() < 0.1, "{time}: {flux}");
    }
}

#[test]
fn an_infeasible_bound_is_placed_by_its_coordinates() {
    let text = "space.cells = 4; state = { source = 10, upper = 1 }; control = { lower = 0, boundary = 'left', weight = 1 }; time.steps = 4";
    sandbox(text).fails("solve p.toml", 1, &["the upper bound on the state at ("]);
}

#[test]
fn a_study_has_the_orders_of_control_and_cost_beside_a_bound() {
    let text = "states.x = { slope = 'u - x^3', initial = 1 }; controls.u = { lower = -9 }; \
        cost.running = 'x^2 + u^2'; time = { steps = 4, scheme = 'gauss-3' }";
    let row = &sandbox(text).json("converge --problem p.toml --steps 5,9")["rows"][1];
    for order in ["state_order", "adjoint_order", "control_order", "cost_order"] {
        assert!((row[order].as_f64().unwrap() - 6.0).abs() < 0.8, "{row}");
    }
}

#[test]
fn a_start_at_rest_on_a_saddle_is_left() {
    // x'' = u, and a reward for any x. With ∫ u² = 3 x² the best has 3 x² − 5 x² + x⁴ at x = 1.
    let text = "states.x = { slope = 'v', initial = 0 }; states.v = { slope = 'u + sin(pi)', initial = 0 }; \
        controls.u = {}; cost = { running = 'u^2', terminal = 'x^4 - 5 * x^2' }; [time]";
    solves(text, -1.0, 1e-6);
    let hanging = "states.a = { slope = 'w', initial = 'pi' }; states.w = { slope = '9.81 * sin(a) + u', initial = 0 }; \
        controls.u = {}; cost = { running = '0.1 * u^2', terminal = '100 * (1 - cos(a)) + w^2' }; time = { end = 3, steps = 30 }";
    assert!(real(&sandbox(hanging).json("solve p.toml")["cost"]) < 10.0);
}

#[test]
fn a_large_problem_leaves_a_maximum_in_its_control() {
    // b has no effect but on the cost, which is least at b = ±1.
    let file = |more: &str| {
        let text = format!(
            "space.cells = 400; state.source = 'a * x'; outputs.m.integral = 'state^4'; time.steps = 8; \
             controls = {{ a = {{}}, b = {{}} }}; cost.running = 'm + (a - 1)^2 + {more}'"
        );
        sandbox(&text).json("solve p.toml")
    };
    let [wells, bowl] = ["(b^2 - 1)^2", "b^2"].map(file);
    assert!((real(&wells["cost"]) / real(&bowl["cost"]) - 1.0).abs() < 1e-10, "{wells}");
}

#[test]
fn a_field_may_start_where_its_root_has_no_derivative() {
    // A uniform field is a model with one state.
    let time = "time = { steps = 12, scheme = 'radau-iia-2' }";
    let model = format!(
        "states.y = {{ slope = 'u - sqrt(y)', initial = 0, guess = 't' }}; controls.u = {{}}; \
        cost.running = '(y - 1)^2 / 2 + u^2 / 200'; {time}"
    );
    let field = format!(
        "space.cells = 3; state.nonlinearity = 'sqrt(state)'; control.weight = 0.01; tracking.target = 1; {time}"
    );
    let [model, field] =
        [model, field].map(|text| real(&sandbox(&text).json("solve p.toml")["cost"]));
    assert!((field / model - 1.0).abs() < 1e-9, "{field} {model}");
}

#[test]
fn a_constraint_that_binds_at_the_end_of_each_hold_is_no_switch() {
    // Each of the two values of u is as high as u + x ≤ 1 allows at the end of its interval.
    let text = "states.x = { slope = 'u', initial = 0 }; controls.u = { hold = 0.5 }; cost.terminal = '-x'; \
        constraint = { path = 'u + x', upper = 1 }; [time]";
    let report = sandbox(text).json("solve p.toml --precision dd");
    assert!((real(&report["cost"]) + 1.0 / 3.0 + 2.0 / 9.0).abs() < 1e-9, "{report}");
}
