//! The plants of `examples/jobs`, judged by their physics.

use crate::support::{Sandbox, real};

/// A named column of a table of results.
fn column(sandbox: &Sandbox, table: &str, name: &str) -> Vec<f64> {
    let text = sandbox.read(table);
    let place = text.lines().next().unwrap().split(',').position(|own| own == name).unwrap();
    text.lines().skip(1).map(|row| row.split(',').nth(place).unwrap().parse().unwrap()).collect()
}

#[test]
fn the_spray_meets_its_limits_on_a_finer_mesh_too() {
    let sandbox = Sandbox::with_example("jobs/spray");
    assert_eq!(sandbox.json("solve p.toml --out plan")["verified"], true);
    sandbox.write("fine.toml", sandbox.read("p.toml").replace("[10]", "[20]"));
    let run = sandbox.json("simulate fine.toml --control plan --out run");
    assert!((real(&run["final"]["core"]) - 900.0).abs() < 0.01, "{run}");
    let coldest = column(&sandbox, "run/solution.csv", "skin").into_iter().fold(f64::MAX, f64::min);
    assert!((coldest - 835.0).abs() < 0.05, "{coldest}");
}

#[test]
fn the_laser_keeps_its_spot() {
    let sandbox = Sandbox::with_example("jobs/laser");
    sandbox.text("solve p.toml --out out");
    let focus = column(&sandbox, "out/solution.csv", "focus");
    assert!(focus[4..].iter().all(|focus| (focus - 1100.0).abs() < 10.0), "{focus:?}");
}

#[test]
fn only_the_heaters_under_the_targets_stay_on() {
    let sandbox = Sandbox::with_example("jobs/heaters");
    sandbox.text("solve p.toml --out out");
    let (_, times) = sandbox.array("out/stage_times.npy");
    let (_, powers) = sandbox.array("out/control.npy");
    let halfway = &powers[8 * times.partition_point(|time| *time < 900.0)..];
    assert_eq!((0..8).filter(|&heater| halfway[heater] != 0.0).collect::<Vec<_>>(), [1, 5, 6]);
}
