//! `lower`, `upper` and `nonlinearity` in problem files.

use crate::support::{Sandbox, real};

fn rod(space: &str, state: &str, control: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let text = format!(
        "[space]\ncells = 12\ndegree = 2\n{space}\n[[boundary]]\non = 'left'\ndirichlet = 't'\n[time]\nsteps = 6\n\
         [state]\ninitial = 'x'\n{state}\n[control]\nweight = 0.01\n{control}\n[tracking]\ntarget = 'sin(5*x)'"
    );
    sandbox.write("p.toml", text);
    sandbox
}

#[test]
fn a_linear_nonlinearity_equals_a_reaction_with_and_without_bounds() {
    for bounds in ["", "lower = '-1 - t*x'\nupper = 2"] {
        let linear = rod("reaction = 3", "source = 'x'", bounds).json("solve p.toml");
        let plain = rod("", "nonlinearity = '3*y - x'", bounds).json("solve p.toml");
        assert!((real(&linear["cost"]) / real(&plain["cost"]) - 1.0).abs() < 1e-11);
        let disguised = "nonlinearity = '3*y - x * (sin(y)^2 + cos(y)^2)'";
        let nonlinear = rod("", disguised, bounds).json("solve p.toml");
        assert!((real(&linear["cost"]) / real(&nonlinear["cost"]) - 1.0).abs() < 1e-11);
        assert_eq!(nonlinear["solver"], "newton");
    }
}

#[test]
fn a_cubic_problem_keeps_its_bounds() {
    let sandbox = rod("", "nonlinearity = 'y^3'", "lower = -inf\nupper = 0.5");
    assert!(real(&sandbox.json("solve p.toml --out out")["residual"]) < 1e-11);
    let (control, multiplier) =
        (sandbox.array("out/control.npy").1, sandbox.array("out/multiplier.npy").1);
    assert!(
        control
            .iter()
            .zip(&multiplier)
            .all(|(&u, &mu)| u <= 0.5 && mu >= 0.0 && (mu == 0.0 || u == 0.5))
    );
    assert!(multiplier.iter().any(|&mu| mu > 0.0) && control.iter().any(|&u| u < -1.0));
}

#[test]
fn failures_have_their_exit_status() {
    rod("", "", "lower = 1\nupper = 'x'").fails("solve p.toml", 2, &["the bounds cross"]);
    rod("", "nonlinearity = '-50*y^2'", "lower = -1").fails("solve p.toml", 1, &["bounds"]);
    rod("", "nonlinearity = 'y^3'", "[solver]\nmax_iterations = 1").fails(
        "solve p.toml",
        1,
        &["best iterate", "did not converge"],
    );
}

/// With `u ≥ 0` and a target below the free state, doing nothing is best.
#[test]
fn a_start_that_is_optimal_is_not_left() {
    for (cost, initial, expected) in
        [("terminal", 0, 0.5), ("tracking", 0, 0.5), ("tracking", 1, 2.0)]
    {
        let sandbox = Sandbox::new();
        sandbox.write(
            "p.toml",
            format!(
                "[space]\ncells = 90\n[time]\nsteps = 8\n[state]\ninitial = {initial}\n\
                 [control]\nweight = 1e-8\nlower = 0\n[{cost}]\ntarget = -1"
            ),
        );
        let report = sandbox.json("solve p.toml");
        assert!((real(&report["cost"]) - expected).abs() < 1e-10, "{report}");
        assert!(report["iterations"].as_u64().unwrap() <= 2, "{report}");
    }
}
