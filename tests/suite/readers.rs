//! Damaged files give a value or an error, never a panic. `fuzz/` searches much further.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use rkopt::internal::Expression;
use rkopt::matrix_market;
use rkopt::prelude::*;

use crate::support::seeded;

const SPLINTERS: &[&str] =
    &["", "0", "-", "\n", " ", "(", "^", "|", "é", "1e999", "nan", "18446744073709551615", "$"];

/// The bytes with a few short stretches replaced.
fn damaged(whole: &'static [u8]) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec((any::<Index>(), 0..4_usize, select(SPLINTERS)), 1..4).prop_map(|edits| {
        let mut bytes = whole.to_vec();
        for (place, length, splinter) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..(start + length).min(bytes.len()), splinter.bytes());
        }
        bytes
    })
}

fn explains<V>(result: rkopt::Result<V>) -> bool {
    result.err().is_none_or(|error| (10..1000).contains(&error.to_string().len()))
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn damaged_text_is_read_or_explained(
        formula in damaged(b"atan2(x, 2)^-2 * (x < 1.5e-3) + sqrt(6)/7"),
        tableau in damaged(b"1/3 | 5/12 -1/12\n1 | 0.75 0.25\n----\n| 3/4 1/4"),
        matrix in damaged(b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 2\n2 1 -1.5\n"),
    ) {
        let text = String::from_utf8_lossy;
        prop_assert!(explains(Expression::parse(&text(&formula), &["x"]).map(|f| f.evaluate(&[Dd::int(2)]))));
        prop_assert!(explains(WrittenTableau::parse(&text(&tableau)).and_then(|written| written.tableau::<f64>())));
        prop_assert!(explains(matrix_market::parse::<f64>(&text(&matrix))));
    }

    #[test]
    fn damaged_meshes_are_read_or_explained(
        bytes in prop_oneof![
            damaged(include_bytes!("../data/meshes/disk-2.2.msh")),
            damaged(include_bytes!("../data/meshes/disk-4.1.msh")),
            damaged(include_bytes!("../data/meshes/disk-2.2-binary.msh")),
            damaged(include_bytes!("../data/meshes/disk-4.1-binary.msh")),
        ],
    ) {
        prop_assert!(explains(Mesh::<f64>::parse_gmsh(&bytes)));
    }
}
