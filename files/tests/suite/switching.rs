//! Controls that take only a few values.

use crate::support::*;

fn fishing(hold: &str, steps: &str) -> rkopt::Solution<f64> {
    let text = include_str!("../../../examples/models/fishing.toml");
    let text = text.replace("lower = 0, upper = 1", "values = [0, 1]");
    solved(&text.replace("0.1", hold).replace("120", steps))
}

/// Dynamic programming over all schedules of 120 intervals finds 1.3459625.
#[test]
fn fishing_gets_the_best_schedule() {
    let solution = fishing("0.1", "120");
    assert!(solution.stage_controls().unwrap().iter().all(|u| [0.0, 1.0].contains(u)));
    assert!((solution.cost() - 1.3459625).abs() < 1e-6);
    assert!((solution.relaxed_cost().unwrap() - 1.3443364).abs() < 1e-6);
}

#[test]
fn shorter_holds_close_the_gap_to_the_relaxed_cost() {
    let solution = fishing("0.05", "240");
    assert!(*solution.cost() < 1.001 * solution.relaxed_cost().unwrap());
}

/// `y' = u − y` from 0 has a closed form for each of the 3⁶ schedules.
#[test]
fn three_levels_match_a_search_of_all_schedules() {
    let cost_of = |schedule: u32| {
        let (mut y, mut cost) = (0.0, 0.0);
        for interval in 0..6 {
            let u = [0.0, 1.0, 3.0][(schedule / 3_u32.pow(interval) % 3) as usize];
            let (offset, transient, decay) = (u - 1.4_f64, y - u, (-0.5_f64).exp());
            cost += offset.powi(2) / 2.0 + 2.0 * offset * transient * (1.0 - decay);
            cost += transient * transient * (1.0 - decay * decay) / 2.0;
            y = u + transient * decay;
        }
        cost
    };
    let least = (0..729).map(cost_of).fold(f64::INFINITY, f64::min);
    let solution = solved(
        "states.y = { slope = 'u - y', initial = 0 }; controls.u = { values = [0, 1, 3], hold = 0.5 }
        cost.running = '(y - 1.4)^2'; time.end = 3",
    );
    assert!((solution.cost() / least - 1.0).abs() < 1e-6, "{} {least}", solution.cost());
}

#[test]
fn a_constraint_that_no_schedule_meets_is_reported() {
    let solution = solved(
        "states.level = { slope = 'pump', initial = 0, final = 2.4 }; controls.pump = { values = [0, 1], hold = 1 }
        cost.running = 't * pump'; time = { end = 4, steps = 4 }",
    );
    assert!((solution.violation() - 0.4).abs() < 1e-9);
    assert!(solution.warnings().iter().any(|own| own.contains("breaks") && own.contains("level")));
    assert_ne!(solution.verified(), Some(true));
}

#[test]
fn values_need_one_within_the_bounds() {
    let text = "states.y = { slope = 'u', initial = 0 }\ncost.running = 'y^2'\ntime.steps = 4\ncontrols.u = ";
    let refusal = |keys: &str| {
        message(stated(&format!("{text}{keys}")).and_then(|file| file.solve(file.options())))
    };
    assert!(
        refusal("{ values = [0, 1], lower = 0.2, upper = 0.8 }").contains("none of the values")
    );
    assert!(refusal("{ values = [] }").contains("values"));
}
