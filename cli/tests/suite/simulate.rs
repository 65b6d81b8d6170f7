//! `rkopt simulate`

use std::f64::consts::PI;

use crate::support::{Sandbox, real};

const LAG: &str =
    "states.x = { slope = 'k * (u - x)', initial = 0 }\nparameters.k = { guess = 2 }\n";

#[test]
fn a_model_needs_no_cost_and_reaches_its_accuracy() {
    for (text, state, exact) in [
        (format!("{LAG}controls.u = {{ guess = 1 }}\n[time]"), "x", 1.0 - (-2.0_f64).exp()),
        (format!("{LAG}controls.u = {{ lower = 3 }}\n[time]"), "x", 3.0 - 3.0 * (-2.0_f64).exp()),
        // A pulse between all stages of the first grid.
        ("states.q = { slope = 'u', initial = 0 }\ncontrols.u.guess = '(t > 0.372) * (t < 0.375)'\n[time]".into(), "q", 0.003),
        // Friction stops it for good.
        ("states.x = { slope = 'v', initial = 0 }\nstates.v = { slope = '-4 * sign(v)', initial = 3.01 }\n[time]".into(), "x", 3.01 * 3.01 / 8.0),
        ("states.h = { slope = '1 - sqrt(h)', initial = 0 }\ntime.end = '2 * ln(2) - 1'".into(), "h", 0.25),
    ] {
        let report = Sandbox::with_problem(&text).json("simulate p.toml");
        assert!((real(&report["final"][state]) / exact - 1.0).abs() < 2e-6, "{text}: {report}");
        assert!(report["cost"].is_null() && report["warnings"][0].is_null(), "{report}");
    }
}

#[test]
fn a_field_decays_at_its_rate() {
    let sandbox = Sandbox::with_problem(
        "space = { cells = 16, degree = 4 }\nstate.initial = 'cos(pi * x)'\ntime.end = 0.1",
    );
    assert!(sandbox.json("simulate p.toml --out out")["cost"].is_null());
    let (shape, states) = sandbox.array("out/state.npy");
    let last = &states[states.len() - shape[1] as usize..];
    let peak = last.iter().copied().fold(0.0, f64::max);
    assert!((peak - (-0.1 * PI * PI).exp()).abs() < 1e-6, "{peak}");
    assert!(sandbox.path("out/solution.svg").exists());
    sandbox.fails("solve p.toml", 2, &["can only be simulated"]);
}

#[test]
fn the_controls_of_a_solve_bring_about_its_result() {
    let free = "states.x = { slope = 'k * (u - x^3)', final = 1 }\nparameters.k = { lower = 1, upper = 2 }\n\
        controls.u = { upper = 1.5 }\ncost = { running = 'u^2 + (x - t)^2', terminal = '(T - 2)^2' }\n\
        time.end = { guess = 1, lower = 0.5 }\n";
    let rod = "space.cells = 8\nboundary = { on = 'left', dirichlet = 1 }\ncontrol.weight = 0.1\n\
        tracking.target = 'x * t'\ntime = { steps = 5, scheme = 'lobatto-iiic-3' }";
    for (text, tolerance) in [(free, 1e-5), (rod, 1e-11)] {
        let sandbox = Sandbox::with_problem(text);
        let solved = sandbox.json("solve p.toml --out out");
        let run = sandbox.json("simulate p.toml --control out");
        assert!(
            (real(&run["cost"]) / real(&solved["cost"]) - 1.0).abs() < tolerance,
            "{run} {solved}"
        );
        assert!(real(&run["violation"]) < tolerance && run["warnings"][0].is_null(), "{run}");
        sandbox.fails("simulate p.toml --control out --out out", 2, &["control.npy"]);
    }
}

#[test]
fn a_table_gives_the_controls_by_name() {
    let sandbox = Sandbox::with_problem(format!("{LAG}controls.u = {{ upper = 5 }}\n[time]"));
    sandbox.write("ramp.csv", "note,t,u\na,0,0\nb,2,2\n");
    let report = sandbox.json("simulate p.toml --control ramp.csv");
    assert!(
        (real(&report["final"]["x"]) - (1.0 + (-2.0_f64).exp()) / 2.0).abs() < 1e-6,
        "{report}"
    );

    sandbox.write("high.csv", "t,u\n0,9\n1,9\n");
    let report = sandbox.json("simulate p.toml --control high.csv");
    assert!(report["warnings"].to_string().contains("to keep its bounds"), "{report}");
    sandbox.write("short.csv", "t,u\n0,1\n0.5,1\n").fails(
        "simulate p.toml --control short.csv",
        2,
        &["does not cover"],
    );
    sandbox.write("other.csv", "t,w\n0,1\n1,1\n").fails(
        "simulate p.toml --control other.csv",
        2,
        &["`u`"],
    );
}

#[test]
fn a_state_that_blows_up_is_followed_to_its_end() {
    let sandbox = Sandbox::with_problem("states.x = { slope = 'x^2', initial = 2 }\n[time]");
    let output = sandbox.command("simulate p.toml").output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let time: f64 =
        message.split("t = ").nth(1).unwrap().split([' ', ',']).next().unwrap().parse().unwrap();
    assert!((time - 0.5).abs() < 1e-4 && output.status.code() == Some(1), "{message}");
}

#[test]
fn a_cost_that_the_stages_miss_is_not_verified() {
    // The state is exact on any grid, but the two stages of each step see a quarter of ∫ x⁸ = 1/9 too much.
    let model = "states.x = { slope = 1, initial = 0 }\ncost.running = 'x^8'\ntime.scheme = 'radau-iia-2'\n";
    let coarse = Sandbox::with_problem(format!("{model}time.steps = 2")).json("simulate p.toml");
    assert_eq!(coarse["verified"], false, "{coarse}");
    let refined = Sandbox::with_problem(model).json("simulate p.toml");
    assert_eq!(refined["verified"], true, "{refined}");
    assert!((9.0 * real(&refined["cost"]) - 1.0).abs() < 0.02, "{refined}");
}
