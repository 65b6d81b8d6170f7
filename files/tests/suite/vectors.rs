//! Vectors and matrices as spreadsheets, pandas and NumPy write them.

use std::io::Write;

use proptest::prelude::*;
use rkopt::{Dd, Real, Result};
use rkopt_files::{Column, Selection, parse_vector};

use crate::support::{Scratch, cost, message, seeded};

const VALUES: [f64; 3] = [1.5, 2.25, 3.0];

fn read(text: &str, selection: &Selection) -> Result<(Vec<f64>, Vec<String>)> {
    parse_vector(text.as_bytes(), selection, &[3])
}

fn plain(text: &str) -> Result<(Vec<f64>, Vec<String>)> {
    read(text, &Selection::default())
}

#[test]
fn every_layout_gives_the_values_without_a_warning() {
    for text in [
        "1.5\n2.25\n3",
        "Na\n1.5\n2.25\n3",
        "1.5 2.25\t3",
        "1.5, 2.25 3,",
        "1.5,\n2.25,\n3\n",
        "1.5;\n2.25\n3\n",
        "Run 5, May 2024\nplace T\na 1.5\nb 2.25\nc 3",
        "# in kelvin\n1.5 # first\n\n2.25 % second\n% none\n3.0D0",
        "T\n1,5\n2,25\n3\n",
        "1,50\n2,25\n3,00",
        "\"1,5\"\n\"2,25\"\n\"3\"",
        "1,5;2,25;3",
        "1,5 2,25 3",
        "\"1,5\",\"2,25\",3",
        "sep=;\r\nnode;T\r\n1;1,5\r\n2;2,25\r\n3;3\r\n;\r\n",
        ",T\n0,1.5\n1,2.25\n2,3.0",
        ",0\n0,1.5\n1,2.25\n2,3",
        "0,1.5\n1,2.25\n2,3.0",
        "0,1,2\n1.5,2.25,3.0",
        ",0,1,2\n0,1.5,2.25,3.0",
        "\"\",\"x\"\n\"1\",1.5\n\"2\",2.25\n\"3\",3",
        "Run 5, May 2024;;\n\nnode;T\n-;1/s\n0;1,5\n1;2,25\n2;3",
        "Initial values\n\"T,\nmeasured\"\n[K]\n1.5\n2.25\n3",
        "place\tT\nleft end\t1,5\nmiddle\t2,25\nright end\t3",
        "date,T\n2024-01-01,1.5\n2024-01-02,2.25\n2024-01-03,3",
        "T,1.5,2.25,3",
        "a,b,c\n1.5,2.25,3",
        "150%\n225 %\n300%",
        "node;share (%)\n1;150,0\u{a0}%\n2;225,0\u{a0}%\n3;300%",
        "150%,225%,300%",
    ] {
        let found = plain(text).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(found, (VALUES.to_vec(), vec![]), "{text}");
    }
    for text in ["1.234,5;2;3", "\"1,234.5\"\n2\n3", "1\u{202f}234,5\n2\n3", "1'234.5\n2\n3"] {
        assert_eq!(plain(text).unwrap().0, [1234.5, 2.0, 3.0], "{text}");
    }
}

#[test]
fn a_likely_reading_comes_with_a_warning() {
    for (text, values, cause) in [
        ("0\n1.5\n2.25\n3.0", VALUES, "heading from pandas"),
        ("n;T\n1;1.250\n2;980\n3;12.400", [1.25, 980.0, 12.4], "groups thousands"),
        ("150 %\n2.25\n3", VALUES, "percentage"),
        ("1.5,,2.25,3", VALUES, "empty cells"),
        ("7,5\n2,25\n3,5", [7.5, 2.25, 3.5], "decimal comma"),
        (",T\n2,1.5\n0,2.25\n1,3.0", VALUES, "order of the rows"),
    ] {
        let (found, warnings) = plain(text).unwrap();
        assert!(found == values && warnings[0].contains(cause), "{text}: {warnings:?}");
    }
}

#[test]
fn doubts_and_faults_are_named() {
    for (text, cause) in [
        ("1,5\n2,25\n3,75", "line 1: the comma in `1,5` could be a decimal comma or separate"),
        ("\"1,500\"\n\"2,250\"\n3", "could be a decimal comma or group thousands"),
        ("1,5;2.25;3", "`1,5` has a decimal comma, but `2.25` has a decimal point"),
        ("0\n1\n2\n3", "heading from pandas"),
        (
            "x,T\n0,1.5\n0.5,2.25\n1,3",
            "choose one with `column`, by its number from 1 or `x` or `T`",
        ),
        ("1.5\n#DIV/0!\n2.25\n3", "line 2: `#DIV/0!` is a spreadsheet's error value"),
        ("1.5;#NV;2.25;3", "`#NV` is a spreadsheet's error value"),
        ("Err:502\n1.5\n2.25\n3", "line 1: `Err:502` is not a number"),
        ("NA\n1.5\n2.25\n3", "line 1: `NA` is not a number"),
        ("T\n\n1.5\nnan\n3", "line 4: `nan` is not a finite number"),
        (",T\n0,1.5\n1,\n2,3.0", "line 3: a cell is empty"),
        (",T\n0,\n1,\n2,", "a cell is empty"),
        ("1.5\n2.25x\n3", "line 2: `2.25x` is not a number"),
        ("T\n1.5\n2.25", "is 2, but must be 3"),
        ("n,T\n1,20 °C\n2,21 °C\n3,22 °C", "°C` is not a number"),
        (",0\n0,True\n1,False\n2,True", "`True` is not a number"),
        ("n,T\n1,<0.1\n2,21\n3,22", "line 2: `<0.1` is not a number"),
        ("T\n", "no numbers"),
    ] {
        let found = message(plain(text));
        assert!(found.contains(cause), "{text}: {found}");
    }
}

#[test]
fn columns_and_marks_can_be_chosen() {
    let named = |name: &str| Selection { column: Some(Column::Name(name.into())), decimal: None };
    for text in [
        "Log\nt;T;P\ns;K;W\n0;1,5;7\n0,5;2,25;8\n1;3;9",
        "t [s],T [K]\n0,1.5\n0.5,2.25\n1,3",
        "# x T\n0 1.5\n0.5 2.25\n1 3",
        "\"T\" \"P\"\n\"1\" 1.5 7\n\"2\" 2.25 8\n\"3\" 3 9",
    ] {
        assert_eq!(read(text, &named("T")).unwrap().0, VALUES, "{text}");
        let second = Selection { column: Some(Column::Number(2)), decimal: None };
        assert_eq!(read(text, &second).unwrap().0, VALUES, "{text}");
    }
    assert!(message(read("a,b\n1,2\n3,4\n5,6", &named("T"))).contains("there are: `a`, `b`"));
    assert!(message(read("T,T\n1,2\n3,4\n5,6", &named("T"))).contains("exactly one column"));
    for (mark, values) in [(',', [1.5, 2.25, 3.75]), ('.', [5.0, 25.0, 75.0])] {
        let selection = Selection { column: None, decimal: Some(mark) };
        assert_eq!(read("1,5\n2,25\n3,75", &selection).unwrap().0, values);
    }
}

fn numpy(kind: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{kind}', 'fortran_order': False, 'shape': (2,), }}\n");
    [b"\x93NUMPY\x01\x00", &[header.len() as u8, 0][..], header.as_bytes(), data].concat()
}

#[test]
fn integers_from_numpy_keep_every_digit() {
    let large = [u64::MAX, 2].map(u64::to_le_bytes).concat();
    for (kind, data, first) in [
        ("|i1", &[255, 2][..], Dd::int(-1)),
        ("|u1", &[255, 2], Dd::int(255)),
        (">i2", &[1, 0, 0, 2], Dd::int(256)),
        ("<u4", &[0, 0, 0, 128, 2, 0, 0, 0], Dd::int(1 << 31)),
        ("<u8", &large, Dd::int(i64::MAX) * Dd::int(2) + Dd::int(1)),
    ] {
        let (values, _) =
            parse_vector::<Dd>(&numpy(kind, data), &Selection::default(), &[2]).unwrap();
        assert_eq!(values, [first, Dd::int(2)], "{kind}");
    }
}

#[test]
fn a_compressed_matrix_is_read_and_a_damaged_one_refused() {
    let matrix = "%%MatrixMarket matrix coordinate real general\n3 3 3\n1 1 1\n2 2 1\n3 3 1\n";
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(matrix.as_bytes()).unwrap();
    let packed = packer.finish().unwrap();
    let scratch = Scratch::new();
    let lines = "space.stiffness = 'A.mtx.gz'\nstate.initial = { file = 'v.csv', column = 'T' }\n[terminal]";
    scratch.write("A.mtx.gz", &packed).write("v.csv", "x;T\n5;1,5\n6;2,25\n7;3");
    assert!((cost(&scratch.problem(lines).unwrap()) - 2.4954739416e-2).abs() < 1e-12);
    scratch.write("A.mtx.gz", &packed[..packed.len() - 6]);
    assert!(message(scratch.problem(lines)).contains("cannot read the unpacked file"));
}

#[test]
fn a_file_of_another_format_is_named() {
    let scratch = Scratch::new();
    for (name, content, format) in [
        ("a.geo", "lc = 1;\nLine(1) = {1, 2};", "geometry script"),
        ("b", "# vtk DataFile Version 2.0\n", "VTK"),
        ("c", "*Heading\n part\n*NODE\n1, 0, 0", "Abaqus"),
        ("d.npz", "PK\x03\x04\0\0", ".npz"),
        ("e.xlsx", "PK\x03\x04\0\0", "workbook"),
    ] {
        scratch.write(name, content);
        for key in ["space.mesh = ", "space.stiffness = ", "space.cells = 7\nstate.initial.file = "]
        {
            let found = message(scratch.problem(&format!("{key}'{name}'\n[terminal]")));
            assert!(found.contains(format), "{found}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_export_gives_its_values(
        hundredths in prop::collection::vec(-10_000_000..10_000_000, 2..6),
        (separator, mark) in prop::sample::select(vec![(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
        [has_title, has_units, has_index, is_quoted, is_declared] in any::<[bool; 5]>(),
    ) {
        let row = |index: &str, cell: &str| {
            let index = if has_index { format!("{index}{separator}") } else { String::new() };
            if is_quoted { format!("{index}\"{cell}\"\r\n") } else { format!("{index}{cell}\r\n") }
        };
        let values: Vec<f64> = hundredths.iter().map(|&n| f64::from(n) / 100.0).collect();
        let mut text = if is_declared { format!("sep={separator}\r\n") } else { String::new() };
        text.extend(has_title.then_some("Test 7 of the furnace\r\n"));
        text += &row("", "T");
        text.extend(has_units.then(|| row("", "°C")));
        for (index, value) in values.iter().enumerate() {
            text += &row(&index.to_string(), &format!("{value:.2}").replace('.', mark));
        }
        let found = parse_vector::<f64>(text.as_bytes(), &Selection::default(), &[values.len()]);
        prop_assert_eq!(found.map(|(values, _)| values), Ok(values), "{}", text);
    }

    #[test]
    fn no_text_causes_a_panic(text in "([0-3]{1,3}|[,;.%#\" \t\n\n−é']|sep=|T|e){0,24}", column in 0..3_usize) {
        let column = (column > 0).then_some(Column::Number(column));
        if let Ok((values, _)) = read(&text, &Selection { column, decimal: None }) {
            prop_assert!(values.len() == 3 && values.iter().all(|value| value.is_finite()));
        }
    }
}
