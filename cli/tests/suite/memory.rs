//! `--memory` and `--resume`.

use std::process::Stdio;
use std::time::Duration;

use crate::support::{Sandbox, real};

const ROD: &str = "space.cells = 200
state = { initial = 'cos(pi*x)', nonlinearity = 'state^3' }
control = { actuators = ['x < 0.3', 'x > 0.7'], weight = 1e-3, lower = -1, upper = 1 }
tracking.target = 'x'
time = { steps = 90, scheme = 'radau-iia-2' }";

#[test]
fn the_amount_of_a_refusal_gives_the_same_results() {
    let sandbox = Sandbox::with_problem(ROD);
    let whole = sandbox.json("solve p.toml --out whole");
    let refusal = sandbox.command("solve p.toml --out lean --memory 100k").output().unwrap();
    let message = String::from_utf8(refusal.stderr).unwrap();
    assert!(refusal.status.code() == Some(2) && message.contains("with checkpoints"), "{message}");

    let lean =
        sandbox.json(&format!("solve p.toml --out lean {}", message.split('`').nth(1).unwrap()));
    assert!((real(&lean["cost"]) / real(&whole["cost"]) - 1.0).abs() < 1e-12);
    for name in ["state", "adjoint", "control", "grid_control", "multiplier"] {
        let [whole, lean] =
            ["whole", "lean"].map(|folder| sandbox.array(&format!("{folder}/{name}.npy")));
        assert_eq!(whole.0, lean.0);
        assert!(whole.1.iter().zip(&lean.1).all(|(a, b)| (a - b).abs() < 1e-7), "{name}");
    }
}

#[test]
fn the_amount_of_a_refusal_also_serves_the_finer_grids() {
    let linear = "space.cells = 2000\nstate.initial = 'cos(pi*x)'\ntracking.target = 'x * sin(9*t)'
                  control = { actuators = ['x < 0.3'], weight = 1e-3 }";
    for (time, flags) in [("accuracy = 1e-7", "--solver auto"), ("steps = 16", "--estimate")] {
        let sandbox = Sandbox::with_problem(format!("{linear}\ntime.{time}"));
        let refusal = sandbox.command(&format!("solve p.toml {flags} --memory 1M")).output();
        let message = String::from_utf8(refusal.unwrap().stderr).unwrap();
        let advice = message.split('`').nth(1).unwrap();
        let report = sandbox.json(&format!("solve p.toml {flags} {advice}"));
        assert!(real(&report["error_estimate"]) < 1e-3, "{report}");
    }
}

#[test]
fn a_result_may_take_the_place_of_the_iterate() {
    let sandbox = Sandbox::with_problem(ROD.replace("200", "20"));
    let report = sandbox.json("solve p.toml --out out --resume ./out/state.npy");
    assert_eq!(sandbox.array("out/state.npy").0, [91, 21]);
    assert_eq!(report["warnings"], serde_json::json!([]));
}

#[test]
fn more_memory_is_never_refused() {
    // Exact steps would need about 60M.
    let sandbox = Sandbox::with_problem(
        "space = { cells = [8, 6], shape = 'quadrilateral' }\nstate = { initial = 'x', nonlinearity = 'state^3' }\n\
         control = { weight = 1e-3, boundary = 'left' }\ntracking.target = 1\ntime.steps = 64",
    );
    let refusal = sandbox.command("solve p.toml --memory 1M").output().unwrap();
    let message = String::from_utf8(refusal.stderr).unwrap();
    let advice = message.split('`').nth(1).unwrap();
    let least: usize = advice.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap();
    let cost = real(&sandbox.json("solve p.toml")["cost"]);
    for more in [0, 8, 24, 48, 96] {
        let report = sandbox.json(&format!("solve p.toml --memory {}M", least + more));
        assert!((real(&report["cost"]) / cost - 1.0).abs() < 1e-11, "{report}");
    }
}

#[test]
fn sizes() {
    let sandbox = Sandbox::with_problem("space.cells = 4\ntime.steps = 2\nterminal.target = 1");
    for size in ["2G", "1.5GiB", "800mb", "4000000000"] {
        sandbox.text(&format!("solve p.toml --memory {size}"));
    }
    for size in ["0", "G", "2X", "2ib", "nan", "1e999G"] {
        sandbox.fails(&format!("solve p.toml --memory {size}"), 2, &["a positive size"]);
    }
}

#[test]
fn a_killed_solve_resumes_and_no_other_file_is_harmed() {
    let sandbox = Sandbox::with_problem(ROD);
    let whole = sandbox.json("solve p.toml");
    let mut run =
        sandbox.command("solve p.toml --resume saved").stdout(Stdio::null()).spawn().unwrap();
    while !sandbox.path("saved").exists() {
        assert!(run.try_wait().unwrap().is_none(), "nothing was saved");
        std::thread::sleep(Duration::from_millis(1));
    }
    run.kill().unwrap();
    run.wait().unwrap();

    sandbox
        .write("finer.toml", ROD.replace("200", "201"))
        .write("longer.toml", ROD.replace("90", "91"));
    sandbox.fails("solve finer.toml --resume saved", 2, &["saved iterate", "202"]);
    sandbox.fails("solve longer.toml --resume saved", 2, &["saved iterate", "182"]);
    sandbox.fails("solve p.toml --resume p.toml", 2, &["no iterate"]);
    sandbox.fails("solve p.toml --resume missing/saved", 2, &["cannot write"]);
    assert_eq!(sandbox.read("p.toml"), ROD);

    let resumed = sandbox.json("solve p.toml --resume saved");
    assert!((real(&resumed["cost"]) / real(&whole["cost"]) - 1.0).abs() < 1e-12);
    assert!(!sandbox.path("saved").exists());
}

#[test]
fn checkpoints_keep_the_stored_heat() {
    let sandbox = Sandbox::with_problem(format!(
        "space.latent = {{ heat = 2, from = 0, to = 0.5 }}\n{}",
        ROD.replace("200", "40")
    ));
    let refusal = sandbox.command("solve p.toml --memory 100k").output().unwrap();
    let message = String::from_utf8(refusal.stderr).unwrap();
    let [whole, lean] = ["--no-verify", message.split('`').nth(1).unwrap()]
        .map(|flags| real(&sandbox.json(&format!("solve p.toml {flags}"))["cost"]));
    assert!(
        message.contains("with checkpoints") && (lean / whole - 1.0).abs() < 1e-10,
        "{message}"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn a_mesh_beyond_the_memory_leaves_the_best_result() {
    let sandbox = Sandbox::with_problem(
        "space = { cells = [4, 4], accuracy = 1e-7 }\nstate.initial = 'cos(pi*x)'\n\
         control.weight = 1e12\nterminal.target = 0\ntime.end = 0.1",
    );
    let output = sandbox.command("solve p.toml --json --memory 150M --out r").output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(
        output.status.code() == Some(1) && report["error"].as_str().unwrap().contains("memory"),
        "{report}"
    );
    let exact = (-0.2 * std::f64::consts::PI.powi(2)).exp() / 4.0;
    let error = (real(&report["best"]["cost"]) / exact - 1.0).abs();
    assert!(error < real(&report["best"]["mesh_error_estimate"]).min(1e-2), "{report}");
    assert!(sandbox.path("r/best/mesh-error.vtu").exists());
}
