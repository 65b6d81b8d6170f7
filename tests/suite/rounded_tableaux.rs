//! Published coefficients are rounded. Their orders must be found all the same, and no higher ones.

use rkopt::prelude::*;

use crate::support::Fine;

/// Kennedy and Carpenter, *Additive Runge-Kutta schemes for convection-diffusion-reaction equations*.
const FRACTIONS: &str = include_str!("../data/tableaux/ark3-fractions.txt");
/// The optimal SSP scheme of six stages and order three, in doubles.
const DOUBLES: &str = include_str!("../data/tableaux/ssp63-doubles.txt");
const THREE_DIGITS: &str = include_str!("../data/tableaux/sdirk4-3-digits.txt");

fn analysis<T: Real>(text: &str) -> Analysis {
    Analysis::new(&WrittenTableau::parse(text).unwrap().tableau::<T>().unwrap(), 8).unwrap()
}

/// A built-in scheme with each entry written anew.
fn written(scheme: impl Scheme, write: impl Fn(f64) -> String) -> String {
    let tableau = scheme.tableau::<f64>().unwrap();
    let line = |row: Vec<f64>| row.into_iter().map(&write).collect::<Vec<_>>().join(", ") + "\n";
    let rows = tableau.a().row_iter().map(|row| line(row.iter().copied().collect()));
    rows.collect::<String>() + "---\n" + &line(tableau.b().as_slice().into())
}

/// The first convergent of the continued fraction that is within the tolerance.
fn fraction(x: f64, tolerance: f64) -> String {
    let mut above = [1.0, x.floor()];
    let mut below = [0.0, 1.0];
    let mut rest = x - x.floor();
    while (above[1] / below[1] - x).abs() > tolerance {
        let whole = rest.recip().floor();
        rest = rest.recip() - whole;
        above = [above[1], whole * above[1] + above[0]];
        below = [below[1], whole * below[1] + below[0]];
    }
    format!("{}/{}", above[1], below[1])
}

#[test]
fn rounded_entries_have_the_order_of_their_scheme_in_every_scalar() {
    for (text, classical, control) in [
        (FRACTIONS.into(), 3, 2),
        (DOUBLES.into(), 3, 2),
        ("0\n0.822875655532364\n---\n0.3923747814892866, 0.607625218510713".into(), 2, 2),
        (written(RadauIIA(3), |x| format!("{:.15}", x + 5e-15)), 5, 5),
        (written(Gauss(2), |x| format!("{:.16}", x * (1.0 + 5.0 * f64::EPSILON))), 4, 4),
        (written(Gauss(2), |x| fraction(x, 1e-6)), 4, 4),
        (written(RadauIIA(3), |x| fraction(x, 1e-14)), 5, 5),
        (written(Gauss(3), |x| format!("{:?}", x * (1.0 + 12.0 * f64::EPSILON))), 6, 6),
    ] {
        for report in [analysis::<f64>(&text), analysis::<Fine>(&text)] {
            assert!(
                report.classical_order == classical && report.control_order.unwrap() == control,
                "{text}{report}"
            );
            assert!(report.notes[0].contains("taken as rounded"));
        }
    }
    assert_eq!(analysis::<Fine>(FRACTIONS).stability.l_stable, Some(true));
}

#[test]
fn a_scheme_of_lower_order_is_still_caught() {
    for (text, order) in [
        (FRACTIONS.replace("2746238789719", "2746238789718"), 1),
        (DOUBLES.replace("0.2401034970659\n", "0.2401034970669\n"), 0),
        (written(Sdirk4, |x| fraction(x, 1e-12)).replace("371/1360", "371/1361"), 1),
        ("0\n500001/1000000\n---\n0 1".into(), 1),
    ] {
        assert_eq!(analysis::<Fine>(&text).classical_order, order, "{text}");
    }
    let exact = analysis::<Fine>(&written(Sdirk4, |x| fraction(x, 1e-12)));
    assert!(exact.arithmetic == rkopt::Arithmetic::Exact && exact.notes.is_empty());
}

#[test]
fn short_decimals_get_a_note_with_the_order_within_their_digits() {
    let note = |text: &str| analysis::<Fine>(text).notes.first().cloned().unwrap_or_default();
    assert!(note(THREE_DIGITS).contains("its digits the scheme has order 4, and control order 2"));
    assert!(
        note(&written(RadauIIA(3), |x| format!("{x:.3}"))).contains("order 5, and control order 5")
    );
    assert!(!note(&THREE_DIGITS.replace("0.340 -0.040", "0.390 -0.090")).contains("order 4"));
}

#[test]
fn single_precision_printed_as_doubles_gets_a_note() {
    let report = analysis::<Fine>(&written(Gauss(3), |x| format!("{:?}", f64::from(x as f32))));
    assert!(
        report.classical_order == 0
            && report.notes[0]
                .contains("right only to 1e-8, the scheme that they stand for has order 6"),
        "{report}"
    );
}

#[test]
fn a_tiny_miss_is_shown_as_such() {
    let report = analysis::<Fine>("1/2\n1 + 1/10^400").to_string();
    assert!(report.contains("= 1 + 1.0e-400, not 1"), "{report}");
}
