//! The generated conditions against the paper's tables, known counts, and brute force.

use std::collections::BTreeMap;

use proptest::prelude::*;
use rkopt::Condition;
use rkopt::nalgebra::{DMatrix, DVector};
use rkopt::prelude::*;

use crate::support::seeded;

#[test]
fn counts_equal_those_of_oriented_and_of_rooted_trees() {
    let a000238 = [1, 1, 3, 8, 27, 91, 350, 1376, 5743, 24635];
    let a000081 = [1, 1, 2, 4, 9, 20, 48, 115, 286, 719];
    for (order, counts) in (1..).zip(a000238.into_iter().zip(a000081)) {
        let conditions = Condition::of_order(order).unwrap();
        assert_eq!(
            (conditions.len(), conditions.iter().filter(|c| c.is_classical()).count()),
            counts
        );
    }
    assert!(Condition::of_order(0).is_err() && Condition::of_order(13).is_err());
}

/// A name for the oriented tree of a sum such as `b_i a_ij d_j^2 / b_j`, the same for all ways of
/// writing it. It also checks the powers of b.
fn canonical(sum: &str) -> String {
    let (above, below) = sum.split_once('/').unwrap_or((sum, ""));
    let (mut arcs, mut b_powers) = (Vec::new(), BTreeMap::new());
    for (side, factors) in [(1, above), (-1, below)] {
        for factor in factors.split([' ', '(', ')']).filter(|factor| factor.contains('_')) {
            let (name, power) = factor.split_once('^').unwrap_or((factor, "1"));
            for _ in 0..power.parse().unwrap() {
                let leaf = arcs.len() as u8;
                match *name.as_bytes() {
                    [b'a', _, i, j] => arcs.push((i, j)),
                    [b'c', _, i] => arcs.push((i, leaf)),
                    [b'd', _, i] => arcs.push((leaf, i)),
                    [b'b', _, i] => *b_powers.entry(i).or_insert(0) += side,
                    _ => panic!("{sum}"),
                }
            }
        }
    }
    let vertices: Vec<u8> =
        arcs.iter().flat_map(|&(u, v)| [u, v]).chain(b_powers.keys().copied()).collect();
    for &v in vertices.iter().filter(|v| v.is_ascii_lowercase()) {
        let incoming = arcs.iter().filter(|arc| arc.1 == v).count() as i32;
        assert_eq!(b_powers.get(&v).copied().unwrap_or(0), 1 - incoming, "{sum}");
    }
    fn name(arcs: &[(u8, u8)], vertex: u8, parent: u8) -> String {
        let neighbours = arcs.iter().flat_map(|&(u, v)| [(u, v, '>'), (v, u, '<')]);
        let children = neighbours.filter(|&(from, to, _)| from == vertex && to != parent);
        let mut names: Vec<_> = children
            .map(|(_, child, arrow)| format!("{arrow}{}", name(arcs, child, vertex)))
            .collect();
        names.sort();
        format!("({})", names.concat())
    }
    vertices.iter().map(|&root| name(&arcs, root, u8::MAX)).min().unwrap()
}

/// The data are the formulas of the paper's tables, with the misprints mended.
#[test]
fn the_papers_tables_match_the_generated_conditions_one_to_one() {
    let generated = (1..=6).flat_map(|order| Condition::of_order(order).unwrap());
    let generated: BTreeMap<_, _> = generated.map(|c| (canonical(&c.text()), c)).collect();
    let mut unmatched = generated.clone();
    assert_eq!(generated.len(), 131);
    for line in include_str!("../data/paper-conditions.csv").lines().skip(1) {
        let [_, kind, sum, value] = line.split(',').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let condition = generated[&canonical(sum)];
        assert_eq!(condition.value_text(), value, "{line}");
        assert_eq!(condition.is_classical(), kind != "additional", "{line}");
        assert!(kind == "repeated" || unmatched.remove(&canonical(sum)).is_some(), "{line}");
    }
    assert!(unmatched.is_empty(), "{unmatched:?}");
}

/// The order of the partitioned scheme (a, â), from every ordered rooted tree with every colouring
/// of its edges. A tree is its stage vector and its density.
fn brute_force_order(a: &DMatrix<f64>, b: &DVector<f64>, highest: usize) -> usize {
    let s = b.len();
    let colours = [a.clone(), DMatrix::from_fn(s, s, |i, j| b[j] - b[j] * a[(j, i)] / b[i])];
    // The density here leaves out the factor of the root.
    let mut trees = vec![vec![], vec![(DVector::repeat(s, 1.0), 1.0)]];
    for order in 1..=highest {
        if trees[order]
            .iter()
            .any(|(phi, density)| (b.dot(phi) * density * order as f64 - 1.0).abs() > 1e-10)
        {
            return order - 1;
        }
        let mut next = Vec::new();
        for size in (1..=order).filter(|_| order < highest) {
            for ((branch, inner), colour) in
                trees[size].iter().flat_map(|tree| colours.iter().map(move |c| (tree, c)))
            {
                let planted = colour * branch;
                let rests = trees[order + 1 - size].iter();
                next.extend(rests.map(|(rest, outer)| {
                    (rest.component_mul(&planted), outer * inner * size as f64)
                }));
            }
        }
        trees.push(next);
    }
    highest
}

proptest! {
    #![proptest_config(seeded(100))]

    /// Adding `Pₖ(cᵢ) bⱼ Pₗ(cⱼ)` with Legendre polynomials to Gauss keeps only C(l) and D(k), which
    /// gives schemes of all orders, many with a lower control order.
    #[test]
    fn tree_conditions_agree_with_bicoloured_trees(
        s in 1..=4_usize,
        changes in prop::collection::vec((0..4_usize, 1..4_usize, 0.1..0.5), 0..3),
    ) {
        let gauss = Gauss(s).tableau::<f64>().unwrap();
        let legendre = |k: usize, i: usize| {
            let x = 2.0 * gauss.c()[i] - 1.0;
            [1.0, x, 1.5 * x * x - 0.5, 2.5 * x * x * x - 1.5 * x][k]
        };
        let mut a = gauss.a().clone();
        for (k, l, size) in changes {
            a += DMatrix::from_fn(s, s, |i, j| size * legendre(k, i) * gauss.b()[j] * legendre(l, j));
        }
        let rows = a.row_iter().map(|row| row.iter().copied().collect()).collect();
        let order = Tableau::new(rows, gauss.b().as_slice().into()).unwrap().control_order().unwrap();
        prop_assert_eq!(order.value().min(7), brute_force_order(&a, gauss.b(), 7));
    }
}
