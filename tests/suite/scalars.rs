//! The multiprecision scalar: digits in and out, and nalgebra on top of it.

use rkopt::nalgebra::{ComplexField, DMatrix, RealField};
use rkopt::prelude::*;

use crate::support::*;

#[test]
fn decimals_never_pass_through_f64() {
    assert_eq!(num::<Fine>("0.1"), Fine::ratio(1, 10));
    assert_eq!(num::<Fine>(&Fine::e().to_decimal()), Fine::e());
    assert!(
        Fine::int(2)
            .sqrt()
            .to_decimal()
            .starts_with("1.414213562373095048801688724209698078569671875376948073176679")
    );
    assert_eq!(
        format!("{:9.2e}|{:.0e}|{:.1e}", Fine::ratio(-1, 800), Fine::int(97), Fine::int(0)),
        " -1.25e-3|1e2|0.0e0"
    );
    assert!(Fine::parse("1 2").is_err());
}

#[test]
fn epsilon_is_the_spacing_at_one() {
    let (one, epsilon) = (Fine::int(1), Fine::epsilon());
    assert!(one.clone() + &epsilon > one);
    assert_eq!(one.clone() + epsilon / Fine::int(2), one);
}

#[test]
fn dense_decompositions_reach_the_working_precision() {
    let matrix = DMatrix::from_fn(5, 5, |i, j| Fine::int([2, -1, 0, 0, 0][i.abs_diff(j)]));
    let smallest = matrix.symmetric_eigenvalues().iter().cloned().reduce(Fine::min).unwrap();
    assert!(distance(&[smallest], &[Fine::int(2) - Fine::int(3).sqrt()]) < num("1e-73"));
}
