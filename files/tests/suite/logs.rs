//! Logs as loggers, spreadsheets, pandas and R write them.

use proptest::prelude::*;
use rkopt::Result;
use rkopt_files::{Axis, Column, Origin, ProblemFile, Selection, Series, parse_vector};

use crate::support::*;

type Read = (Vec<f64>, Vec<f64>, Vec<String>);

fn read_from(text: &str, origin: Option<&str>) -> Result<Read> {
    let axis = Axis { origin: origin.and_then(Origin::parse), order: None };
    let series = Series { times: None, values: Column::Name("T".into()), decimal: None, axis };
    series.parse(text.as_bytes()).map(|(curve, warnings)| (curve.places, curve.values, warnings))
}

fn read(text: &str) -> Result<Read> {
    read_from(text, None)
}

/// A log with these times, separated by `|`.
fn log(times: &str, separator: char) -> String {
    let rows = times.split('|').zip(1..).map(|(time, n)| format!("{time}{separator}{n}.5\n"));
    format!("time{separator}T\n{}", rows.collect::<String>())
}

#[test]
fn every_layout_gives_the_series_and_the_vector_without_a_warning() {
    for text in [
        ",time,T\n0,0,10\n1,2,20\n2,6,30",
        ",t,T\n4,0,10\n7,2,20\n9,6,30",
        ",Unnamed: 0,time_s,T\n0,0,0,10\n1,1,2,20\n2,2,6,30",
        "\"\",\"X\",\"time\",\"T\"\n\"1\",1,0,10\n\"2\",2,2,20\n\"3\",3,6,30",
        "\"time\" \"T\"\n\"1\" 0 10\n\"2\" 2 20\n\"3\" 6 30",
        "   time   T\n0     0  10\n1     2  20\n2     6  30",
        "T,date\n10,2024-03-01 08:00:00\n20,2024-03-01 08:00:02\n30,2024-03-01 08:00:06",
        "No.;Zeit [s];T\n1;0;10\n2;2;20\n3;6;30",
        "id,time,T\nA,0,10\n#2,2,20\nC,6,30",
        "id time T\n#1 0 10\n#2 2 20\n#3 6 30",
        "time,id,T\n0,Run #1,10\n2,Run #2,20 # late\n6,#3,30",
        "time,load,T\n0,50% load,10\n2,off,20\n6,\"a, #b\",30",
        "time,Sensor #1,T\n0,1,10\n#1,1,15\n2,1,20\n6,#DIV/0!,30",
        "time,T,note\n0,10,start\n2,20,door open; fan on, 2\" pipe\n6,30",
        "time;T;note\n0;10;a,b\n2;20;\"c;\nd\"\n6;30;e|f",
        "time T note\n0 10\n2 20 door open at 5\n6 30 ok",
        "time,\"T\n[K]\"\n0,10\n2,20\n6,30",
        "time [s] T [K]\n0 10\n2 20\n6 30",
        "Run;5\nRun 7\ntime\tT\n0\t10\n2\t20\n6\t30",
        "time aux T z\n0 1 10 5\n2  20 5\n6 1 30 5",
        "2024-03-01\nDate;Time;T\n2024-03-01;23:59:58;10\n2024-03-02;00:00:00;20\n2024-03-02;00:00:04;30",
        "time T\n2024-03-01 08:00:00 10\n2024-03-01 08:00:02 20\n2024-03-01 08:00:06 30",
        "                      T\n2024-03-01 08:00:00  10\n2024-03-01 08:00:02  20\n2024-03-01 08:00:06  30",
        "time T\n1 Mar 2024 08:00:00 10\n1 Mar 2024 08:00:02 20\n1 Mar 2024 08:00:06 30",
    ] {
        let values = vec![10.0, 20.0, 30.0];
        assert_eq!(read(text), Ok((vec![0.0, 2.0, 6.0], values.clone(), vec![])), "{text}");
        let column = Selection { column: Some(Column::Name("T".into())), decimal: None };
        assert_eq!(parse_vector(text.as_bytes(), &column, &[3]), Ok((values, vec![])), "{text}");
    }
}

#[test]
fn a_likely_reading_comes_with_a_warning() {
    for (text, cause) in [
        ("t,T\n0,10\n1,\n2,20\n3,NaN\n4,#N/A\n,7\n6,30", "4 rows from line 3 to line 7"),
        ("t  aux  T   z\n0  1    10  5\n2       20  5\n6  1    30  5", "line 3 has 3 cells"),
        ("t  aux  T   z\n0  1    10  5\n1  1        5\n2  1    20  5\n6  1    30  5", "line 3"),
        ("t T z\n0 10 5\n2 20 5\n6 30", "cut off"),
        (",s,T\n0,0,10\n1,2,20\n2,6,30", "the time is taken from column 2"),
        ("id,t,T\nA,0,10\n#B,1,15\nC,2,20\nD,6,30", "line 3 is taken as a comment"),
        ("t,T,note\n0,10,\"\n1,15,\"\n2,20,a\n6,30,b", "quotes that open in line 2"),
    ] {
        let (times, values, warnings) =
            read(text).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!((times, values), (vec![0.0, 2.0, 6.0], vec![10.0, 20.0, 30.0]), "{text}");
        assert!(warnings.concat().contains(cause), "{text}: {warnings:?}");
    }
}

#[test]
fn dates_count_in_seconds_from_the_first() {
    for (times, seconds) in [
        ("2024-02-28|2024-03-01", 172_800.0),
        ("2023/12/31 23:30|2024/1/1 0:15", 2700.0),
        ("2024-03-01T08:00:00.25Z|2024-03-01T08:00:01.750Z", 1.5),
        ("2024-03-31 01:30:00+01:00|2024-03-31 03:30:00+02:00", 3600.0),
        ("2024-10-27 02:30:00 CEST|2024-10-27 02:15:00 CET", 2700.0),
        ("2024-03-01 08:00:00 -0500|2024-03-01 08:00:00 -0600", 3600.0),
        ("31.01.2024 24:00|01.02.2024 00:00:30", 30.0),
        ("13/01/24 12:00 AM|13/01/24 12:30 PM", 45_000.0),
        ("1/31/2024 11:59:59 PM|2/1/2024 12:00:01 AM", 2.0),
        ("01-Mar-2024 08:00:00|02-Mar-2024 08:00:00", 86_400.0),
        ("Fri Mar 1 08:00:00 2024|Fri Mar 1 08:01:00 2024", 60.0),
        ("20240301T080000|20240301T090000", 3600.0),
        ("01/Mar/2024:08:00:00 +0000|01/Mar/2024:08:00:07 +0000", 7.0),
        ("23:59:00|00:01:00", 120.0),
        ("0 days 23:00:00|1 days 01:00:00", 7200.0),
        ("01/02/2024 08:00|01/02/2024 09:00", 3600.0),
    ] {
        for separator in [',', ';', '\t', ' '] {
            let text = log(times, separator);
            assert_eq!(read(&text), Ok((vec![0.0, seconds], vec![1.5, 2.5], vec![])), "{text}");
        }
    }
}

#[test]
fn an_origin_takes_no_digit_from_the_times() {
    for (times, origin, expected) in [
        ("1709280000.001|1709280000.251", "first", [0.0, 0.25]),
        ("1709280000000000001|1709280000000000004", "first", [0.0, 3.0]),
        ("1709280000|1709280060", "2024-03-01 07:59", [60.0, 120.0]),
        ("1709280000000|1709280060000", "2024-03-01T09:00+01:00", [0.0, 60_000.0]),
        ("5|7", "6", [-1.0, 1.0]),
        ("202403010859|202403010901", "first", [0.0, 120.0]),
        ("2024-03-01 08:00+01:00|2024-03-01 09:00+01:00", "2024-03-01", [28_800.0, 32_400.0]),
        ("2024-03-01 08:00|2024-03-01 09:00", "08:30", [-1800.0, 1800.0]),
    ] {
        assert_eq!(read_from(&log(times, ','), Some(origin)).unwrap().0, expected, "{times}");
    }
}

#[test]
fn doubts_and_faults_are_named() {
    for (text, cause) in [
        (log("01/02/2024|01/03/2024", ','), "day and month could be swapped in `01/02/2024`"),
        (log("2023-02-28|2023-02-29", ','), "line 3: `2023-02-29` is not in the calendar"),
        (log("2024-03-02|2024-03-01", ','), "line 3: the time falls from 2024-03-02"),
        (log("2024-03-01 08:00Z|2024-03-01 09:00", ','), "do not both have a date or a zone"),
        (log("2024-03-01|soon", ','), "line 3: `soon` is not a date"),
        ("t aux T z\n0 1 10 5\n2 20 5\n6 1 30 5".into(), "line 3: the row has 3 cells"),
        ("t,T\n0,10\n1,#DIV/0!\n2,30".into(), "line 3: `#DIV/0!` is a spreadsheet's error"),
        ("t,T\n0,NaN\n1,NaN".into(), "no row has both"),
    ] {
        let found = message(read(&text));
        assert!(found.contains(cause), "{text}: {found}");
    }
    for times in ["01.02.2024|02.02.2024", "02/01/2024 08:00|02/02/2024 08:00"] {
        let (times, _, warnings) = read(&log(times, ';')).unwrap();
        assert!(times[1] == 86_400.0 && warnings[0].contains("could be swapped"), "{warnings:?}");
    }
}

#[test]
fn a_problem_file_sets_the_origin_the_unit_and_the_order() {
    let integral = |times: &str, keys: &str| {
        let scratch = Scratch::new();
        scratch.write("log.csv", log(times, ','));
        let text = format!(
            "series.s = {{ file = 'log.csv', column = 'T', {keys} }}\ntime = {{ end = 2, steps = 2 }}\n\
             states.x = {{ initial = 0, slope = 's' }}\ncost.terminal = 'x'"
        );
        ProblemFile::parse(&text, scratch.path("p.toml")).map(|file| cost(&file))
    };
    for (times, keys, expected) in [
        ("01/02/2024|01/06/2024", "date_order = 'mdy', time_scale = '1/86400'", 3.5),
        ("2024-03-01|2024-03-05", "origin = 2024-03-03T00:00:00, time_scale = '1/86400'", 4.5),
        ("1709280000000|1709280004000", "origin = 'first', time_scale = 1e-3", 3.5),
        ("10|14", "origin = '3 * 4'", 4.5),
    ] {
        assert!((integral(times, keys).unwrap() - expected).abs() < 1e-12, "{keys}");
    }
    assert!(message(integral("1709280000|1709280004", "")).contains("origin = \"first\""));
    assert!(message(integral("0|4", "origin = '2024-03-01'")).contains("no Unix stamp"));
    assert!(message(integral("0|4", "time_scale = 0")).contains("time_scale"));
}

/// The date of a day after 2023, by counting through the months.
fn date(mut day: u32) -> [u32; 3] {
    for (year, month) in (2023..).flat_map(|year| (1..=12).map(move |month| (year, month))) {
        let length = [31, 28 + u32::from(year % 4 == 0), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        match day.checked_sub(length[month as usize - 1]) {
            Some(rest) => day = rest,
            None => return [year, month, day + 1],
        }
    }
    unreachable!()
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_dated_log_gives_its_seconds_or_says_why_it_may_not(
        mut seconds in prop::collection::vec(0..100_000_000_u32, 2..6),
        spelling in 0..4,
        separator in prop::sample::select(vec![',', ';', '\t', ' ']),
    ) {
        seconds.sort_unstable();
        let spell = |&second: &u32| {
            let [y, m, d] = date(second / 86_400);
            let (hour, rest) = (second / 3600 % 24, format!("{:02}:{:02}", second / 60 % 60, second % 60));
            match spelling {
                0 => format!("{y}-{m:02}-{d:02}T{hour:02}:{rest}"),
                1 => format!("{d:02}.{m:02}.{y} {hour}:{rest}"),
                2 => format!("{d}/{m}/{y} {hour}:{rest}"),
                _ => format!("{m}/{d}/{y} {}:{rest} {}M", (hour + 11) % 12 + 1, if hour < 12 { 'A' } else { 'P' }),
            }
        };
        let text = log(&seconds.iter().map(spell).collect::<Vec<_>>().join("|"), separator);
        let (times, _, warnings) = read(&text).unwrap();
        let expected: Vec<f64> = seconds.iter().map(|second| f64::from(second - seconds[0])).collect();
        prop_assert!(times == expected || spelling > 1 && warnings[0].contains("swapped"), "{text}");
    }

    #[test]
    fn no_log_causes_a_panic(
        rows in "(([0-3]{1,2}|2024|[-/.:,;#% \"Tt\t]|  |mär|PM|Z|é|NaN|\\[s\\]|1-1-24|8:00){0,9}\n){0,4}",
        heading in "(|T\n|t,T\n|t T\n|#|,T\n)",
        origin in prop::option::of(prop::sample::select(vec!["first", "2024-01-01", "8:00", "3"])),
    ) {
        if let Ok((times, values, _)) = read_from(&(heading + &rows), origin) {
            prop_assert!(times.is_sorted() && times.len() == values.len());
        }
    }
}

#[test]
fn a_gap_in_the_first_row_is_no_part_of_its_date() {
    let text = "time,x\n2024-03-14 08:00:00,\n2024-03-14 08:00:30,0.75\n2024-03-14 08:01:00,0.5";
    let columns = [1, 2].map(rkopt_files::Column::Number);
    let (curve, _) = rkopt_files::parse_series::<f64>(text.as_bytes(), &columns, None).unwrap();
    assert_eq!((curve.places, curve.values), (vec![30.0, 60.0], vec![0.75, 0.5]));
}
