//! The report on a scheme: orders, honest arithmetic and stability.

use rkopt::prelude::*;
use rkopt::{Analysis, Arithmetic, Complex, Theorem};

use crate::schemes::KNOWN_ORDERS;
use crate::support::*;

fn built_in(name: &str) -> Analysis {
    Analysis::new(&scheme::<Fine>(name), 8).unwrap()
}

fn written(text: &str) -> Analysis {
    Analysis::new(&WrittenTableau::parse(text).unwrap().tableau::<Fine>().unwrap(), 12).unwrap()
}

/// A scheme as a table of decimals.
fn typed(scheme: impl Scheme, write: impl Fn(&Fine) -> String) -> String {
    let tableau = scheme.tableau::<Fine>().unwrap();
    let rows = tableau.a().row_iter().map(|row| row.transpose()).chain([tableau.b().clone()]);
    rows.map(|row| row.iter().map(&write).collect::<Vec<_>>().join(" ") + "\n").collect()
}

fn to_digits(digits: usize) -> impl Fn(&Fine) -> String {
    move |x| format!("{x:.*e}", digits - 1)
}

#[test]
fn each_order_holds_and_the_next_fails() {
    for (name, [classical, adjoint, control, b, c, d]) in KNOWN_ORDERS {
        let report = built_in(name);
        assert_eq!(report.classical_order, classical, "{name}");
        assert_eq!(report.adjoint_order.unwrap(), adjoint, "{name}");
        assert_eq!(report.control_order.unwrap(), control, "{name}");
        assert_eq!(report.failed[0].condition.order(), control + 1, "{name}");
        assert_eq!(
            [report.simplifying.b, report.simplifying.c, report.simplifying.d],
            [b, c, d],
            "{name}"
        );
    }
}

#[test]
fn sdirk_misses_one_condition_by_the_papers_fraction() {
    let report = built_in("sdirk4");
    let [failed] = &report.failed[..] else { panic!("{report}") };
    assert_eq!(
        (failed.condition.to_string().as_str(), failed.value.as_str()),
        ("sum d_i^2 / b_i = 1/3", "18367/58800")
    );
    assert_eq!((report.arithmetic.clone(), report.theorem), (Arithmetic::Exact, None));
    assert!(
        report.warnings[0].contains("negative") && report.verdict().contains("drops to order 2")
    );
}

#[test]
fn explicit_third_order_schemes_differ() {
    for (text, control) in [
        ("0\n1/2\n-1 2\n1/6 2/3 1/6", 3),
        ("0\n0.5\n0 0.75\n2/9 1/3 4/9", 2),
        ("0\n1\n1/4 1/4\n1/6 1/6 2/3", 2),
    ] {
        let report = written(text);
        assert_eq!((report.classical_order.value(), report.arithmetic), (3, Arithmetic::Exact));
        assert_eq!(report.control_order.unwrap(), control);
    }
}

#[test]
fn typed_gauss_has_order_six_unless_a_digit_is_wrong() {
    for digits in [10, 16, 40] {
        let text = typed(Gauss(3), to_digits(digits));
        let report = written(&text);
        assert_eq!(report.control_order.unwrap(), 6, "{report}");
        assert!(
            matches!(report.arithmetic, Arithmetic::Typed { digits: found, .. } if found == digits)
        );

        // The second last digit of a₁₁ = 1.3888…e-1 becomes a 1.
        let mut wrong = text;
        wrong.replace_range(digits - 1..digits, "1");
        assert!(written(&wrong).control_order.unwrap().value() < 6);
    }
}

#[test]
fn doubles_and_fixed_decimals_are_judged_by_what_they_can_hold() {
    let printers: [&dyn Fn(&Fine) -> String; 3] =
        [&|x| x.to_f64().to_string(), &|x| format!("{:.18e}", x.to_f64()), &|x| {
            format!("{:.8}", x.to_f64())
        }];
    for write in printers {
        assert_eq!(written(&typed(Gauss(3), write)).control_order.unwrap(), 6);
        let radau = written(&typed(RadauIIA(3), write));
        assert_eq!(
            (radau.control_order.unwrap().value(), radau.stability.l_stable),
            (5, Some(true))
        );
    }
}

#[test]
fn short_decimals_do_not_loosen_the_tolerance() {
    let gauss = |a12: &str| {
        written(&format!("0.25 {a12}\n0.5386751345948129 0.25\n0.5 0.5")).control_order.unwrap()
    };
    assert_eq!(gauss("-0.03867513459481288"), 4);
    assert_eq!(gauss("-0.03867513459581288"), 1);
    assert_eq!(written("0.501\n1").classical_order, 1);
    assert_eq!(
        written("0\n1/3\n-1/3 1\n1 -1 1\n0.125 0.375 0.375 0.125").arithmetic,
        Arithmetic::Exact
    );
}

#[test]
fn few_digits_never_support_too_high_an_order() {
    for (stages, digits) in [(3, 3), (3, 4), (4, 4), (4, 5), (5, 5)] {
        let report = written(&typed(Gauss(stages), to_digits(digits)));
        let order = report.control_order.unwrap();
        assert!(
            order == 2 * stages || !order.is_exact() && order.value() <= 2 * stages,
            "{report}"
        );
    }
    assert!(written(&typed(Gauss(5), to_digits(4))).verdict().contains("too few digits"));
}

#[test]
fn a_search_that_is_cut_short_says_at_least() {
    let report = Analysis::new(&scheme::<Fine>("gauss-3"), 4).unwrap();
    assert!(report.verdict().contains("at least 4") && report.failed.is_empty());
}

#[test]
fn zero_weights_and_unused_stages_are_explained() {
    let midpoint = written("0\n1/2\n0 1");
    assert_eq!(
        (midpoint.classical_order.value(), midpoint.control_order, midpoint.adjoint_order),
        (2, None, None)
    );
    assert!(midpoint.notes[0].contains("b_1 is 0"));

    let bogacki_shampine =
        written("0\n1/2\n0 3/4\n2/9 1/3 4/9\n---\n2/9 1/3 4/9 0\n7/24 1/4 1/3 1/8");
    assert_eq!((bogacki_shampine.stages, bogacki_shampine.control_order.unwrap().value()), (3, 2));
    assert!(
        bogacki_shampine.notes[0].contains("embedded")
            && bogacki_shampine.notes[1].contains("stage 4")
    );
}

#[test]
fn stability_is_as_in_the_books() {
    // A-, L- and algebraic stability, then A-stability of the adjoint.
    for (name, expected) in [
        ("gauss-3", [true, false, true, true]),
        ("radau-ia-3", [true, true, true, false]),
        ("radau-iia-2", [true, true, true, false]),
        ("lobatto-iiia-4", [true, false, false, true]),
        ("lobatto-iiib-3", [true, false, false, true]),
        ("lobatto-iiic-4", [true, true, true, false]),
        ("sdirk4", [true, true, false, false]),
        ("crouzeix3", [true, false, true, false]),
        ("crouzeix4", [true, false, true, false]),
        ("rk4", [false; 4]),
    ] {
        let Analysis { stability, adjoint_stability, .. } = built_in(name);
        let found = [
            stability.a_stable,
            stability.l_stable,
            Some(stability.algebraically_stable),
            adjoint_stability.unwrap().a_stable,
        ];
        assert_eq!(found, expected.map(Some), "{name}");
    }
    let radau = built_in("radau-iia-2");
    assert!(radau.to_string().contains("R(z) = (1 + 1/3 z) / (1 - 2/3 z + 1/6 z^2)"));
    assert!((radau.stability.function()(Complex::from(-1.0)) - 4.0 / 11.0).norm() < 1e-15);
    assert_eq!(built_in("lobatto-iiia-3").adjoint_tableau.unwrap()[2], ["1/6", "5/6", "0"]);
    // The other root of Crouzeix's equation gives |R(∞)| > 1.
    assert_eq!(written("(3-√3)/6\n√3/3 (3-√3)/6\n1/2 1/2").stability.a_stable, Some(false));
    let many_stages = Analysis::new(&RadauIIA(20).tableau::<Fine>().unwrap(), 1).unwrap();
    assert_eq!(many_stages.stability.l_stable, Some(true));
}

#[test]
fn the_strongest_theorem_is_named() {
    let theorems = ["stormer-verlet", "rk4", "radau-ia-3", "lobatto-iiib-4"]
        .map(|name| built_in(name).theorem);
    assert_eq!(
        theorems,
        [None, Some(Theorem::OrderThreeAndFour), Some(Theorem::OrderFive), Some(Theorem::OrderSix)]
    );
}
