//! Results replace those of earlier runs, and harm nothing else.

use std::collections::BTreeSet;
use std::fs;

use proptest::prelude::*;
use rkopt_files::{ProblemFile, Record};

use crate::support::{Scratch, message, seeded};

const LARGE: &str = "space.cells = [2, 2]\ncontrol.upper = 1\ntracking.target = 1";
const SMALL: &str = "space.cells = 2\ncontrol.actuators = ['x']\ntracking.target = 2\n";
const RECORD: &str = "out/.written-by-rkopt-solve.json";

fn solve_into(scratch: &Scratch, folder: &str, file: &ProblemFile<f64>) -> Vec<String> {
    let mut folder = file.reserve(scratch.path(folder)).unwrap();
    let solution = file.solve(file.options()).unwrap();
    file.write_results(&mut folder, &solution).unwrap();
    folder.commit().unwrap()
}

fn listing(scratch: &Scratch, folder: &str) -> BTreeSet<String> {
    let entries = scratch.path(folder).read_dir().unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn two_steps() -> ProblemFile<f64> {
    ProblemFile::parse(&format!("{SMALL}time.steps = 2"), "p.toml").unwrap()
}

#[test]
fn a_run_removes_all_earlier_results_and_nothing_else() {
    let scratch = Scratch::new();
    let own = ["multiplier.csv", "grid_control.csv", "state.csv", "solution-0099.vtu", "notes"];
    for name in own {
        scratch.write(&format!("out/{name}"), name);
    }
    solve_into(&scratch, "out", &scratch.problem(LARGE).unwrap());
    scratch.write("out/solution-0004.vtu", "edited");
    assert!(solve_into(&scratch, "out", &two_steps()).is_empty());

    solve_into(&scratch, "fresh", &two_steps());
    let mut expected = listing(&scratch, "fresh");
    expected.extend(own.into_iter().chain(["solution-0004.vtu"]).map(String::from));
    assert_eq!(listing(&scratch, "out"), expected);
    assert!(own.iter().all(|name| scratch.read(&format!("out/{name}")) == *name));
}

#[test]
fn a_file_in_the_way_is_kept_under_a_new_name() {
    let scratch = Scratch::new();
    for (content, kept) in
        [("mine", "out/summary.kept-1.json"), ("edited", "out/summary.kept-2.json")]
    {
        scratch.write("out/summary.json", content);
        assert!(solve_into(&scratch, "out", &two_steps())[0].contains(kept));
        assert_eq!(scratch.read(kept), content);
    }
}

#[test]
fn no_result_takes_the_place_of_an_input() {
    let scratch = Scratch::new();
    let problem = |name: &str| format!("{LARGE}\nstate.initial.file = 'out/../out/{name}'");
    solve_into(&scratch, "all", &scratch.problem(LARGE).unwrap());
    for name in listing(&scratch, "all").iter().filter(|name| !name.starts_with('.')) {
        scratch.write(&format!("out/{name}"), "1 ".repeat(9));
        let refusal =
            message(scratch.problem(&problem(name)).unwrap().reserve(scratch.path("out")));
        assert!(refusal.contains(&format!("{name} is an input")), "{refusal}");
    }
}

#[test]
fn an_earlier_result_that_is_now_an_input_stays() {
    let scratch = Scratch::new();
    solve_into(&scratch, "out", &scratch.problem("space.cells = 2\n[tracking]").unwrap());
    let lines = format!("{SMALL}state.initial.file = 'out/control_nodes.npy'");
    solve_into(&scratch, "out", &scratch.problem(&lines).unwrap());
    assert!(scratch.path("out/control_nodes.npy").exists());
}

#[test]
fn a_folder_without_a_record_takes_new_results() {
    let scratch = Scratch::new();
    solve_into(&scratch, "out", &scratch.problem(LARGE).unwrap());
    fs::remove_file(scratch.path(RECORD)).unwrap();
    let warnings = solve_into(&scratch, "out", &two_steps());
    assert!(matches!(&warnings[..], [only] if only.contains("control_nodes.npy, multiplier.npy")));
    assert!(scratch.read("out/summary.json").contains("\"steps\": 2"));
    assert!(
        listing(&scratch, "out")
            .iter()
            .all(|name| !name.contains("kept") && !name.contains("0003"))
    );
}

#[test]
fn what_a_killed_run_left_is_cleared_but_not_what_a_live_one_holds() {
    let scratch = Scratch::new();
    let live = two_steps().reserve(scratch.path("out")).unwrap();
    let of_the_live_run = listing(&scratch, "out");
    scratch
        .write("out/.rkopt-killed/.in-use-by-rkopt", "")
        .write("out/.rkopt-0ldRun/state.npy", "");
    scratch.write("out/.rkopt-backup/thesis.tex", "");
    drop(two_steps().reserve(scratch.path("out")).unwrap());
    assert_eq!(listing(&scratch, "out"), &of_the_live_run | &[".rkopt-backup".into()].into());
    live.commit().unwrap();
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_summary_gives_its_parameters_whole_or_an_error(value in proptest::num::f64::ANY, cut in 0_usize..60) {
        let text = serde_json::json!({ "parameters": { "k": format!("{value:e}") } }).to_string();
        let read = |text: &str| rkopt_files::parse_summary::<f64>(text.as_bytes(), &["k".into()]).ok();
        prop_assert_eq!(read(&text), value.is_finite().then(|| vec![value]));
        prop_assert_eq!(read(&text[..cut.min(text.len() - 1)]), None);
    }

    #[test]
    fn a_record_names_only_files_in_its_folder(name in r"(\.\.|[./\\:a-])+") {
        let record = serde_json::json!({ "files": [{ "name": name, "bytes": 0, "crc32": 0 }] });
        if let Some(record) = Record::parse(record.to_string().as_bytes()) {
            prop_assert_eq!(std::path::Path::new(&name).file_name(), Some(name.as_ref()));
            prop_assert_eq!(Record::parse(record.to_string().as_bytes()), Some(record));
        }
    }
}
