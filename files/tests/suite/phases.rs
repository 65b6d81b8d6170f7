//! Phases, with their durations, jumps and constraints.

use std::f64::consts::PI;

use crate::support::*;

const JUMP: &str = "[[phase]]; name = 'a'; duration = 1; jump.x = 'x^2 + 1'; [[phase]]; name = 'b'; duration = 2
[states]; x = { slope = 'u - x * a', initial = 1 }; [controls]; u = {}; [cost]; running = '(x^2 + u^2) / 2'; [time]";

/// The least of the cost until x(1) = z, which is that of a linear equation of second order, and `tanh 2 (z² + 1)² / 2`.
fn least_cost_with_jump() -> f64 {
    let root = 2.0_f64.sqrt();
    let cost = |z: f64| {
        let first = ((1.0 + z * z) * root.cosh() - 2.0 * z) * root / root.sinh() + z * z - 1.0;
        (first + 2.0_f64.tanh() * (z * z + 1.0).powi(2)) / 2.0
    };
    let [mut low, mut high] = [0.0, 1.0];
    while high - low > 1e-9 {
        let third = (high - low) / 3.0;
        if cost(low + third) < cost(high - third) { high -= third } else { low += third }
    }
    cost(low)
}

#[test]
fn schemes_keep_their_order_across_a_jump() {
    let exact = least_cost_with_jump();
    for (scheme, order) in
        [("radau-iia-3", 5.0), ("gauss-2", 4.0), ("lobatto-iiia-3", 4.0), ("rk4", 4.0)]
    {
        let error =
            |steps| solved(&format!("{JUMP}; steps = {steps}; scheme = '{scheme}'")).cost() - exact;
        let found = rate(16, error);
        assert!((found - order).abs() < 0.2, "{scheme}: {found}");
    }
    let ordered = solved(&format!("{JUMP}; accuracy = 1e-10"));
    assert!((ordered.cost() / exact - 1.0).abs() < 1e-10);
}

#[test]
fn a_ball_bounces_where_a_constraint_ends_its_fall() {
    let solution = solved(
        "[[phase]]; name = 'fall'; duration.guess = 1; jump.v = '-0.8 * v'; [[phase]]; name = 'rise'; duration.guess = 1
        [states]; h = { slope = 'v', initial = 10 }; v = { slope = '-9.81', initial = 0, final = 0 }
        [[constraint]]; end = 'h'; equals = 0; during = 'fall'; [cost]; terminal = 'h'",
    );
    let fall = (20.0_f64 / 9.81).sqrt();
    assert!((solution.cost() - 6.4).abs() < 1e-8);
    assert!((solution.durations()[0] - fall).abs() < 1e-8);
    assert!((solution.durations()[1] - 0.8 * fall).abs() < 1e-8);
}

#[test]
fn two_stages_follow_the_rocket_equation() {
    let text = include_str!("../../../examples/control/rocket.toml");
    let file = stated(text).unwrap();
    let solution = file.solve(file.options()).unwrap();
    let speed = 3000.0 * (10.0_f64 / 3.0 * 2.5).ln() - 9.81 * 120.0;
    assert!((solution.cost() / speed + 1.0).abs() < 1e-6);
    let durations = &file.summary(&solution)["durations"];
    assert!((number(&durations["booster"]) - 70.0).abs() < 1e-6);
    assert!((number(&durations["upper"]) - 50.0).abs() < 1e-6);
}

/// Only the second phase has to keep `u ≤ 1`, and the first makes up for it.
#[test]
fn a_constraint_holds_during_its_phase_alone() {
    for constraint in ["path = 'u'", "integral = 'u'"] {
        let solution = solved(&format!(
            "[[phase]]; name = 'a'; duration = 1; [[phase]]; name = 'b'; duration = 1
            [states]; x = {{ slope = 'u', initial = 0, final = 4 }}; [controls]; u = {{}}; [cost]; running = 'u^2'
            [[constraint]]; {constraint}; upper = 1; during = 'b'; [time]; steps = 3"
        ));
        assert!((solution.cost() - 10.0).abs() < 1e-9, "{constraint}");
    }
}

#[test]
fn a_field_jumps_and_changes_its_equation() {
    let run = simulated(
        "space = { cells = 8, degree = 4, diffusion = '1 + b' }; boundary = { on = 'all', dirichlet = 0 }
        state.initial = 'sin(pi*x)'; outputs.middle.at = [0.5]
        [[phase]]; name = 'a'; duration = 0.1; jump.state = 'state / 2'; [[phase]]; name = 'b'; duration = 0.1",
    );
    let exact = (-0.3 * PI * PI).exp() / 2.0;
    assert!((number(&run["final"]["middle"]) / exact - 1.0).abs() < 1e-5, "{run}");
}

#[test]
fn bad_phases_are_refused_with_their_cause() {
    let cases = [
        ("duration = 0", "", "positive"),
        ("", "", "duration"),
        ("duration = 1; jump.u = '0'", "", "only a state or a species can jump"),
        ("duration = 1; jump.x = 'u'", "", "the control `u` has no value"),
        ("duration = 1", "[time]; end = 3", "the phases give the times"),
        ("duration = 1", "[[phase]]; name = 'x'; duration = 1", "`x`"),
        (
            "duration = 1",
            "[[constraint]]; path = 'x'; upper = 2; during = 'z'",
            "one of the phases a",
        ),
    ];
    for (keys, more, cause) in cases {
        let text = format!(
            "states.x = {{ slope = 'u', initial = 1 }}; controls.u = {{}}; cost.running = 'u^2'; [[phase]]; name = 'a'; {keys}; {more}"
        );
        let refusal = message(stated(&text.replace("; ", "\n")));
        assert!(refusal.contains(cause), "{keys} {more}: {refusal}");
    }
}

/// A lump at 1 cools with the rate 1, and so reaches 1/2 after ln 2.
#[test]
fn a_free_duration_is_the_only_decision_unless_there_is_a_control() {
    let solution = solved(
        "space = { cells = 2, reaction = 1 }; state.initial = 1; outputs.mean.mean = 'state'; cost.terminal = 'T'
        [[phase]]; name = 'wait'; duration.guess = 1; [[constraint]]; end = 'mean'; upper = 0.5",
    );
    assert!((solution.cost() - 2.0_f64.ln()).abs() < 1e-6);
}

/// The slope of v leaps from nearly 0 to −970 m/s² when the parachute opens.
#[test]
fn a_slope_that_leaps_between_phases_is_no_pole() {
    let solution = solved(
        "[[phase]]; name = 'falling'; duration.guess = 20; [[phase]]; name = 'open'; duration.guess = 1
        [states]; h = { slope = '-v', initial = 3000, final = 0 }; v = { slope = '9.81 - if(open, 0.39, 0.0039) * v^2', initial = 0 }
        [[constraint]]; end = 'v'; upper = 5.5; [cost]; terminal = 'T'",
    );
    let [fast, slow] = [0.0039, 0.39].map(|drag: f64| (9.81 / drag).sqrt());
    let braking = ((slow / 5.5).atanh() - (slow / fast).atanh()) / (0.39 * slow);
    let height = ((fast * fast - slow * slow) / (5.5 * 5.5 - slow * slow)).ln() / 0.78;
    let falling = (3000.0 - height) / fast + fast / 9.81 * 2.0_f64.ln();
    assert!((solution.cost() / (falling + braking) - 1.0).abs() < 1e-6);
}
