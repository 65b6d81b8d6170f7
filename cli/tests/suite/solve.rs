//! `solve` and `converge` for problem files with matrices.

use crate::support::{Sandbox, real};

/// Hager's problem, whose cost is (e³ − 1) / (e³ + 2).
const HAGER: &str = r#"[space]
stiffness = { file = "A.mtx", scale = -1 }
[time]
end = 1
steps = 20
scheme = "gauss-3"
[state]
initial = 1
[control]
weight = 1
[tracking]
target = 0
weight = 2
"#;

fn array(rows: usize, values: &str) -> String {
    let columns = values.split(' ').count() / rows;
    format!(
        "%%MatrixMarket matrix array real general\n{rows} {columns}\n{}\n",
        values.replace(' ', "\n")
    )
}

fn hager(from: &str, to: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("A.mtx", array(1, "0.5")).write("p.toml", HAGER.replace(from, to));
    sandbox
}

#[test]
fn solve_meets_the_exact_cost_and_writes_only_on_request() {
    let sandbox = hager("", "");
    for solver in ["direct", "iterative"] {
        let report = sandbox.json(&format!("solve p.toml --solver {solver}"));
        assert!((real(&report["cost"]) - (3_f64.exp() - 1.0) / (3_f64.exp() + 2.0)).abs() < 1e-11);
        assert!(
            report["solver"] == solver
                && report["dofs"] == 1
                && report["warnings"] == serde_json::json!([])
        );
    }
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 2);

    let report = sandbox.json("solve p.toml --out out --export-system");
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&sandbox.read("out/summary.json")).unwrap(),
        report
    );
    let shapes = ["times", "state", "adjoint", "control"]
        .map(|name| sandbox.array(&format!("out/{name}.npy")).0);
    assert_eq!(shapes, [vec![21], vec![21, 1], vec![21, 1], vec![20, 3, 1]]);
    let last_state = 3.0 * 1.5_f64.exp() / (2.0 + 3_f64.exp());
    assert!((sandbox.array("out/state.npy").1[20] - last_state).abs() < 1e-11);
    assert!(
        sandbox.read("out/system.mtx").contains("\n222 222 ")
            && sandbox.read("out/controls.svg").contains("control 1")
    );
}

#[test]
#[cfg(feature = "mp")]
fn numbers_are_read_and_written_at_the_working_precision() {
    let sandbox = hager("initial = 1", "initial = 0.1");
    sandbox.text("solve p.toml --precision 256 --out out");
    assert!(sandbox.read("out/state.csv").starts_with(&format!("1.{}", "0".repeat(70))));
    sandbox.text("solve p.toml --out out");
    assert!(!sandbox.path("out/state.csv").exists());
}

#[test]
fn converge_measures_against_a_finer_grid() {
    let sandbox = hager("end = 1\nsteps = 20", "grid = [0, \"1/3\", 1]");
    let report = sandbox.json("converge --problem p.toml --scheme radau-iia-2 --steps 20,40");
    assert!((real(&report["rows"][1]["state_order"]) - 3.0).abs() < 0.1);
    assert!(report["reference"].as_str().unwrap().contains("finer grid of 160 steps"));
    sandbox.fails("converge --problem p.toml --steps 3", 2, &["a multiple of the 2 steps"]);
}

/// With A = 0 and a terminal cost, the control is constant and the cost is ν e² / 2 (ν + T g), for
/// the free misfit e = 7 − 3 and g = (C M⁻¹ B)² / R = 4/5.
#[test]
fn matrices_and_every_kind_of_vector_file_give_the_closed_form() {
    let sandbox = Sandbox::new();
    let files =
        [("M", 2, "2 0 0 4"), ("A", 2, "0 0 0 0"), ("B", 2, "2 4"), ("R", 1, "5"), ("C", 1, "1 1")];
    files.into_iter().for_each(|(name, rows, values)| _ = sandbox.write(name, array(rows, values)));
    sandbox.write(
        "p.toml",
        "[space]\nmass = 'M'\nstiffness = 'A'\n[time]\nend = 2\nsteps = 3\ngrading = 2\n[state]\ninitial = { file = 'v' }\n\
         [control]\nweight = 0.4\nmatrix = 'B'\nmass = 'R'\n[terminal]\noutput = 'C'\ntarget = '5 + t'",
    );
    let mut numpy =
        b"\x93NUMPY\x01\x00\x3a\x00{'descr': '<f4', 'fortran_order': False, 'shape': (2,), }\n"
            .to_vec();
    numpy.extend([1_f32, 2.0].into_iter().flat_map(f32::to_le_bytes));
    for vector in [
        numpy.clone(),
        array(2, "1 2").into(),
        "\u{feff}value\r\n1\r\n\r\n2.0D0\r\n".into(),
        "1, 2".into(),
    ] {
        let report = sandbox.write("v", vector).json("solve p.toml");
        assert!((real(&report["cost"]) - 1.6).abs() < 1e-13);
    }
    sandbox.write("v", &numpy[..numpy.len() - 1]).fails(
        "solve p.toml",
        2,
        &["ends before the 2 values"],
    );
    sandbox.write("v", "1,5\n2,5").fails("solve p.toml", 2, &["v, line 1", "decimal comma"]);
    sandbox.write("v", "1\n2\n3").fails(
        "solve p.toml",
        2,
        &["p.toml, line 9", "is 3, but must be 2"],
    );
}

#[test]
fn bad_files_are_named_with_line_and_cause() {
    for (from, to, parts) in [
        ("steps", "stpes", &["p.toml, line 5", "time.stpes", "did you mean `steps`"][..]),
        ("[tracking]", "[traking]", &["line 11", "did you mean `tracking`"]),
        ("A.mtx", "gone.mtx", &["p.toml, line 2", "gone.mtx"]),
        ("weight = 1", "weight = -1", &["line 10", "is -1"]),
        ("weight = 1", "weight = nan", &["line 10", "nan"]),
        ("initial = 1", "initial = 'x'", &["line 8", "no variable or function named `x`"]),
        ("steps = 20", "steps = 0", &["0 steps"]),
        ("steps = 20", "grid = [0, 1, 1]", &["line 5", "must increase"]),
        ("steps = 20", "grid = [0, 2]", &["line 4", "the grid ends at 2"]),
        ("end = 1", "end = ", &["p.toml, line 4"]),
    ] {
        hager(from, to).fails("solve p.toml", 2, parts);
    }
    let boastful = "%%MatrixMarket matrix coordinate real general\n90000000 90000000 1\n1 1 1";
    hager("", "").write("A.mtx", boastful).fails("solve p.toml", 2, &["holds only 1 entries"]);
    hager("", "").write("A.mtx", array(1, "x")).fails("solve p.toml", 2, &["A.mtx, line 3"]);
}

#[test]
fn a_negated_stiffness_gets_a_warning() {
    let sandbox = hager("", "");
    let report = sandbox.write("A.mtx", array(2, "2 -1 -1 2")).json("solve p.toml");
    assert!(report["warnings"][0].as_str().unwrap().contains("scale = -1"));
}

#[test]
fn a_failed_run_leaves_earlier_results_whole() {
    let sandbox = hager("", "");
    sandbox.text("solve p.toml --out out");
    let before =
        (sandbox.read("out/summary.json"), sandbox.path("out").read_dir().unwrap().count());
    sandbox.write("p.toml", format!("{HAGER}[solver]\ntolerance = 1e-30"));
    sandbox.fails("solve p.toml --out out", 1, &["did not converge"]);
    assert_eq!(
        (sandbox.read("out/summary.json"), sandbox.path("out").read_dir().unwrap().count()),
        before
    );
}
