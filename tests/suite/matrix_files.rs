//! Matrix Market files.

use rkopt::matrix_market::{parse, write, write_vector};
use rkopt::nalgebra::DMatrix;
use rkopt::prelude::*;

use crate::support::*;

fn by_rows(kind: &str, body: &str) -> rkopt::Result<Vec<f64>> {
    let matrix = parse::<f64>(&format!("%%MatrixMarket matrix {kind}\n{body}"))?.to_csr();
    Ok(dense(&matrix).transpose().as_slice().into())
}

#[test]
fn every_storage_is_read() {
    for (kind, body, expected) in [
        (
            "coordinate real general",
            "% note\r\n\r\n2 2 3\r\n1 2 1.5D0\r\n2 1 −2\r\n1 2 .5\r\n",
            &[0.0, 2.0, -2.0, 0.0][..],
        ),
        ("COORDINATE Integer Symmetric", "2 2 2\n1 2 3\n2 2 4", &[0.0, 3.0, 3.0, 4.0]),
        ("coordinate real skew-symmetric", "2 2 1\n2 1 3", &[0.0, -3.0, 3.0, 0.0]),
        ("array real general", "2 3\n1\n2\n3\n4\n5\n6", &[1.0, 3.0, 5.0, 2.0, 4.0, 6.0]),
        ("array integer symmetric", "2 2\n1\n2\n3", &[1.0, 2.0, 2.0, 3.0]),
        (
            "array real skew-symmetric",
            "3 3\n1\n2\n3",
            &[0.0, -1.0, -2.0, 1.0, 0.0, -3.0, 2.0, 3.0, 0.0],
        ),
    ] {
        assert_eq!(by_rows(kind, body).unwrap(), expected, "{kind}");
    }
}

#[test]
fn every_digit_survives_writing_and_reading() {
    let values = [Fine::pi(), Fine::ratio(-1, 3)];
    let (column, mut sparse_text, mut array_text) =
        (DMatrix::from_column_slice(2, 1, &values), Vec::new(), Vec::new());
    write(&mut sparse_text, &sparse(&column)).unwrap();
    write_vector(&mut array_text, &values).unwrap();
    for text in [sparse_text, array_text] {
        assert_eq!(dense(&parse::<Fine>(str::from_utf8(&text).unwrap()).unwrap().to_csr()), column);
    }
}

#[test]
fn faults_are_named_with_their_line() {
    let general = "coordinate real general";
    for (kind, body, expected) in [
        (general, "", "line 1: the file ends before the line of sizes"),
        (general, "2 2 2\n1 1 1", "line 3: the file ends after 1 entries, but line 2 promises 2"),
        (general, "2 2 999999999999999\n1 1 1", "promises 999999999999999"),
        ("array real general", "99999999 99999999\n1", "the file ends after 1 entries"),
        (general, "100000001 1 0", "above the limit"),
        (general, "2 2 1\n1 1 1\n2 2 1", "line 4: there are more entries than the 1"),
        (general, "2 2 1\n3 1 1", "line 3: the row index is 3"),
        (general, "2 2 1\n1 0 1", "line 3: the column index is 0"),
        (general, "2 2 1\n1 1", "line 3: the line ends before the value"),
        (general, "2 2 1\n1 1 nan", "not a finite number"),
        (general, "2 2 1\n1 1 0,5", "decimal comma"),
        (
            "coordinate real symmetric",
            "2 2 2\n1 2 1\n2 1 1",
            "line 4: the entry (2, 1) and its mirror image",
        ),
        ("coordinate complex general", "1 1 1\n1 1 1 0", "line 1: the kind of number is `complex`"),
    ] {
        let found = message(by_rows(kind, body));
        assert!(found.contains(expected), "{found}");
    }
}
