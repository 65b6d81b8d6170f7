//! Generated tableaux against their closed forms, and derived orders against known ones.

use rkopt::prelude::*;

use crate::support::*;

/// Rows of `a`, then `b`, with entries `(p + q √root) / r`.
fn assert_closed_form(name: &str, root: i64, rows: &[&[(i64, i64, i64)]]) {
    let entry = |&(p, q, r): &(i64, i64, i64)| {
        (Fine::int(p) + Fine::int(q) * Fine::int(root).sqrt()) / Fine::int(r)
    };
    let expected: Vec<Fine> = rows.concat().iter().map(entry).collect();
    let tableau = scheme::<Fine>(name);
    let found = [tableau.a().transpose().as_slice(), tableau.b().as_slice()].concat();
    assert!(distance(&found, &expected) < num("1e-70"), "{name}");
}

#[test]
#[rustfmt::skip]
fn tableaux_equal_the_papers_closed_forms() {
    const O: (i64, i64, i64) = (0, 0, 1);
    let halves = [(1, 0, 2), (1, 0, 2)];
    assert_closed_form("stormer-verlet", 0, &[&[O, O], &halves, &halves]);
    assert_closed_form("radau-ia-2", 0, &[&[(1, 0, 4), (-1, 0, 4)], &[(1, 0, 4), (5, 0, 12)], &[(1, 0, 4), (3, 0, 4)]]);
    assert_closed_form("radau-iia-2", 0, &[&[(5, 0, 12), (-1, 0, 12)], &[(3, 0, 4), (1, 0, 4)], &[(3, 0, 4), (1, 0, 4)]]);
    assert_closed_form("gauss-2", 3, &[&[(1, 0, 4), (3, -2, 12)], &[(3, 2, 12), (1, 0, 4)], &halves]);

    let b = [(1, 0, 6), (2, 0, 3), (1, 0, 6)];
    assert_closed_form("lobatto-iiia-3", 0, &[&[O; 3], &[(5, 0, 24), (1, 0, 3), (-1, 0, 24)], &b, &b]);
    assert_closed_form("lobatto-iiib-3", 0, &[&[b[0], (-1, 0, 6), O], &[b[0], (1, 0, 3), O], &[b[0], (5, 0, 6), O], &b]);
    assert_closed_form("lobatto-iiic-3", 0, &[&[b[0], (-1, 0, 3), b[0]], &[b[0], (5, 0, 12), (-1, 0, 12)], &b, &b]);

    let b = [(1, 0, 9), (16, 1, 36), (16, -1, 36)];
    assert_closed_form("radau-ia-3", 6, &[
        &[b[0], (-1, -1, 18), (-1, 1, 18)],
        &[b[0], (88, 7, 360), (88, -43, 360)],
        &[b[0], (88, 43, 360), (88, -7, 360)],
        &b,
    ]);
    let b = [b[2], b[1], b[0]];
    assert_closed_form("radau-iia-3", 6, &[
        &[(88, -7, 360), (296, -169, 1800), (-2, 3, 225)],
        &[(296, 169, 1800), (88, 7, 360), (-2, -3, 225)],
        &b,
        &b,
    ]);
    assert_closed_form("gauss-3", 15, &[
        &[(5, 0, 36), (10, -3, 45), (25, -6, 180)],
        &[(10, 3, 72), (2, 0, 9), (10, -3, 72)],
        &[(25, 6, 180), (10, 3, 45), (5, 0, 36)],
        &[(5, 0, 18), (4, 0, 9), (5, 0, 18)],
    ]);

    let b = [(1, 0, 12), (5, 0, 12), (5, 0, 12), (1, 0, 12)];
    assert_closed_form("lobatto-iiia-4", 5, &[
        &[O; 4],
        &[(11, 1, 120), (25, -1, 120), (25, -13, 120), (-1, 1, 120)],
        &[(11, -1, 120), (25, 13, 120), (25, 1, 120), (-1, -1, 120)],
        &b,
        &b,
    ]);
    assert_closed_form("lobatto-iiib-4", 5, &[
        &[b[0], (-1, -1, 24), (-1, 1, 24), O],
        &[b[0], (25, 1, 120), (25, -13, 120), O],
        &[b[0], (25, 13, 120), (25, -1, 120), O],
        &[b[0], (11, -1, 24), (11, 1, 24), O],
        &b,
    ]);
    assert_closed_form("lobatto-iiic-4", 5, &[
        &[b[0], (0, -1, 12), (0, 1, 12), (-1, 0, 12)],
        &[b[0], (1, 0, 4), (10, -7, 60), (0, 1, 60)],
        &[b[0], (10, 7, 60), (1, 0, 4), (0, -1, 60)],
        &b,
        &b,
    ]);
}

/// Classical, adjoint and control order, then B, C and D; from all bi-coloured trees at 90 digits.
pub const KNOWN_ORDERS: [(&str, [usize; 6]); 17] = [
    ("stormer-verlet", [2, 2, 2, 2, 2, 0]),
    ("sdirk4", [4, 2, 2, 4, 1, 0]),
    ("radau-ia-2", [3, 3, 3, 3, 1, 2]),
    ("radau-iia-2", [3, 3, 3, 3, 2, 1]),
    ("gauss-2", [4, 4, 4, 4, 2, 2]),
    ("lobatto-iiic-3", [4, 4, 4, 4, 2, 2]),
    ("lobatto-iiia-3", [4, 4, 4, 4, 3, 1]),
    ("lobatto-iiib-3", [4, 4, 4, 4, 1, 3]),
    ("radau-ia-3", [5, 5, 5, 5, 2, 3]),
    ("radau-iia-3", [5, 5, 5, 5, 3, 2]),
    ("gauss-3", [6, 6, 6, 6, 3, 3]),
    ("lobatto-iiic-4", [6, 6, 6, 6, 3, 3]),
    ("lobatto-iiia-4", [6, 6, 6, 6, 4, 2]),
    ("lobatto-iiib-4", [6, 6, 6, 6, 2, 4]),
    ("crouzeix3", [3, 3, 3, 4, 1, 1]),
    ("crouzeix4", [4, 4, 4, 4, 1, 1]),
    ("rk4", [4, 4, 4, 4, 1, 1]),
];

/// An `Order` equals p only if order p holds and order p + 1 fails.
fn orders_are_as_known<T: Real>() {
    for (name, [classical, adjoint, control, b, c, d]) in KNOWN_ORDERS {
        let tableau = scheme::<T>(name);
        assert_eq!(tableau.classical_order(), classical, "{name}");
        assert_eq!(tableau.adjoint().unwrap().classical_order(), adjoint, "{name}");
        assert_eq!(tableau.control_order().unwrap(), control, "{name}");
        let found = tableau.simplifying();
        assert_eq!([found.b, found.c, found.d], [b, c, d], "{name}");
    }
}

#[test]
fn derived_orders_match_the_reference_in_both_precisions() {
    orders_are_as_known::<f64>();
    orders_are_as_known::<Fine>();
}

#[test]
fn families_have_their_simplifying_assumptions_for_many_stages() {
    for s in [5, 7, 20] {
        let families: [(Tableau<Fine>, _); 6] = [
            (Gauss(s).tableau().unwrap(), [2 * s, s, s]),
            (RadauIA(s).tableau().unwrap(), [2 * s - 1, s - 1, s]),
            (RadauIIA(s).tableau().unwrap(), [2 * s - 1, s, s - 1]),
            (LobattoIIIA(s).tableau().unwrap(), [2 * s - 2, s, s - 2]),
            (LobattoIIIB(s).tableau().unwrap(), [2 * s - 2, s - 2, s]),
            (LobattoIIIC(s).tableau().unwrap(), [2 * s - 2, s - 1, s - 1]),
        ];
        for (tableau, expected) in families {
            let found = tableau.simplifying();
            assert_eq!([found.b, found.c, found.d], expected);
        }
    }
}

#[test]
fn a_tableau_serves_coarser_scalars_only() {
    let rounded = scheme::<Fine>("gauss-3").tableau::<f64>().unwrap();
    assert_eq!(rounded.b()[1], 4.0 / 9.0);
    assert!(message(rounded.tableau::<Fine>()).contains("53 bits"));
}
