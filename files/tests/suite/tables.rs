//! Functions that are given by their values.

use proptest::prelude::*;
use rkopt_files::ProblemFile;

use crate::support::*;

/// What an expression of the table g is, as the slope of a state over a unit of time.
fn value(scratch: &Scratch, table: &str, expression: &str) -> rkopt::Result<f64> {
    let text = format!(
        "tables.g = {table}\nstates.x = {{ slope = '{expression}', initial = 0 }}\ntime.steps = 1\ncost.terminal = 'x'"
    );
    Ok(cost(&ProblemFile::parse(&text, scratch.path("p.toml"))?))
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn a_table_meets_its_rows_and_stays_between_them(
        values in prop::collection::vec(-99..99, 2..7),
        share in 0.0..1.0,
        is_falling: bool,
    ) {
        let scratch = Scratch::new();
        let mut rows: Vec<String> = values.iter().zip(0..).map(|(value, k)| format!("{};{value}\n", k * k)).collect();
        if is_falling {
            rows.reverse();
        }
        scratch.write("g.csv", format!("T;k\n{}", rows.concat()));
        let at = |place: f64| value(&scratch, "{ file = 'g.csv', argument = 'T', column = 'k' }", &format!("g({place})")).unwrap();
        for (pair, k) in values.windows(2).zip(0..) {
            let [first, second] = [pair[0], pair[1]].map(f64::from);
            prop_assert!((at(f64::from(k * k)) - first).abs() < 1e-9);
            let between = at(f64::from(k * k) + share * f64::from(2 * k + 1));
            prop_assert!((between - first) * (between - second) < 1e-6);
        }
    }
}

#[test]
fn two_arguments_reproduce_a_product() {
    let scratch = Scratch::new();
    scratch.write("g.csv", "a,b,v\n3,1,3\n0,1,0\n1,1,1\n0,4,0\n1,4,4\n3,4,12");
    for table in [
        "{ file = 'g.csv', argument = ['a', 'b'], column = 'v' }",
        "{ arguments = [[0, 1, 3], [1, 4]], values = [[0, 0], [1, 4], [3, 12]], between = 'linear' }",
    ] {
        assert!((value(&scratch, table, "g(2.5, 2)").unwrap() - 5.0).abs() < 1e-12, "{table}");
    }
}

#[test]
fn bad_tables_are_named() {
    let scratch = Scratch::new();
    scratch.write("twice.csv", "a,v\n0,1\n0,2\n1,3").write("gap.csv", "a,b,v\n0,0,1\n0,1,2\n1,0,3");
    for (table, part) in [
        ("{ arguments = [1, 0], values = [1, 2] }", "must rise"),
        ("{ arguments = [0, 1], values = [1] }", "the number of values"),
        ("{ file = 'twice.csv', argument = 'a', column = 'v' }", "two rows for 0"),
        ("{ file = 'gap.csv', argument = ['a', 'b'], column = 'v' }", "one for each choice"),
    ] {
        let message = message(value(&scratch, table, "g(0)"));
        assert!(message.contains("line 1") && message.contains(part), "{message}");
    }
}

#[test]
fn a_state_beyond_its_table_gets_a_warning() {
    for (initial, is_beyond) in [(1, false), (3, true)] {
        let text = format!(
            "tables.k = {{ arguments = [0, 2], values = [1, 2] }}\nspace = {{ cells = 2, diffusion = 'k(state)' }}\n\
             state.initial = {initial}\ncontrol.weight = 1\nterminal.target = {initial}\ntime.steps = 2"
        );
        let file = stated(&text).unwrap();
        let warnings = file.solve(file.options()).unwrap().warnings().concat();
        assert_eq!(warnings.contains("the table `k` covers 0 to 2"), is_beyond, "{warnings}");
    }
}
