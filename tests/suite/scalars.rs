//! The fine scalars: digits in and out, and nalgebra on top of them.

use proptest::prelude::*;
use rkopt::internal::Expression;
use rkopt::nalgebra::DMatrix;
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

fn in_dd_and_fine(formula: &str) -> (Dd, Fine) {
    fn value<T: Real>(formula: &str) -> T {
        Expression::parse(formula, &[]).unwrap().evaluate(&[])
    }
    (value(formula), value(formula))
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn double_double_functions_agree_with_mpfr(x in 1..999_999_999_u32) {
        let formulas = "x -x*1e40 x/7e-30 sqrt(x) cbrt(-x) exp(9*x) ln(x/3) log10(9+x) sin(3*x-9) \
            cos(x) tan(x) asin(x/2) acos(x/2) atan(50*x) atan2(-x,-1/3) sinh(x) cosh(x) tanh(9*x) \
            x^(1/3) (-x)^-3 floor(1e20*x+1/2) ceil(-1e20*x-1/2)";
        for formula in formulas.split(' ') {
            let formula = formula.replace("exp", "E").replace('x', &format!("0.{x:09}")).replace('E', "exp");
            let (found, exact) = in_dd_and_fine(&formula);
            prop_assert_eq!(num::<Dd>(&found.to_decimal()), found);
            let size = if formula.starts_with("sin(") { Fine::int(1) } else { exact.clone().abs() };
            prop_assert!(distance(&[num(&found.to_decimal())], &[exact]) <= size * num::<Fine>("1e-30"), "{formula}");
        }
    }
}

#[test]
fn double_double_meets_the_edges_as_f64_does() {
    let formulas = "1/0 -1/0 0/0 1/(1/0) 1/0+1 (1/0)*0 1e200*1e200 ln(0) ln(-1) sqrt(-1) sqrt(0) \
        sqrt(1/0) exp(1000) exp(-1000) exp(-1/0) exp(1e300) tanh(1000) tanh(-1e300) sinh(-1000) \
        cosh(1000) asin(2) asin(1) acos(1) acos(-1) atan(1/0) atan(1e300) atan(0) sin(1/0) sin(0) \
        0^0 0^0.5 0^-0.5 (-2)^0.5 2^1e10 pow(-2,3) atan2(0,0) atan2(0,-1) atan2(-1,0) cbrt(0) \
        atan2(1e300,1e-300) floor(1e300) log10(1e-300)";
    for formula in formulas.split(' ') {
        let expected: f64 = Expression::parse(formula, &[]).unwrap().evaluate(&[]);
        let found = in_dd_and_fine(formula).0.to_f64();
        let same = found == expected || found.is_nan() && expected.is_nan();
        assert!(same || (found / expected - 1.0).abs() < 1e-15, "{formula}: {found}");
    }
    assert!(!Dd::int(1 << 40).sin().is_finite());
}

#[test]
fn double_double_prints_and_reads_every_digit() {
    let far_apart = Dd::int(1) + num::<Dd>("1e-100");
    assert_eq!((num::<Dd>(&far_apart.to_decimal()) - Dd::int(1)).to_f64(), 1e-100);
    assert_eq!(Dd::int(i64::MAX).to_decimal(), "9.223372036854775807e18");
    assert_eq!(num::<Dd>("+.10E+0").to_decimal(), "1e-1");
    assert_eq!(format!("{:.2e} {:.1e}", num::<Dd>("-9.996"), Dd::int(0)), "-1.00e1 0.0e0");
    assert_eq!(Dd::epsilon(), Dd::ratio(1, 2).powi(103));
    assert!(Dd::parse("1 2").is_err());
}
