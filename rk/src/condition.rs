//! The order conditions one by one, written in the paper's notation.

use std::fmt;
use std::ops::ControlFlow;

use num_rational::Ratio;
use rkopt_core::{Result, require};

use crate::MAX_ORDER;
use crate::trees::{Arc, Fold, Forest, Kind, Tree};

/// One order condition for optimal control. It belongs to an oriented free tree with n vertices:
///
/// ```text
/// Σ  Π_vertices b_v  Π_arcs (a_uv / b_v)  =  (number of linear extensions) / n!
/// ```
///
/// It prints with the paper's abbreviations `cᵢ = Σⱼ aᵢⱼ` and `dⱼ = Σᵢ bᵢ aᵢⱼ`.
///
/// ```
/// # use rkopt_rk::Condition;
/// let third = Condition::of_order(3)?;
/// let additional = third.iter().find(|condition| !condition.is_classical()).unwrap();
/// assert_eq!(additional.to_string(), "sum d_i^2 / b_i = 1/3");
/// assert_eq!(additional.latex(), r"\sum \frac{d_i^2}{b_i}");
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition(pub(crate) Tree);

/// A letter with its indices and its power, which is negative in the denominator.
type Factor = (char, String, i32);

struct ShapeOnly;

impl Fold for ShapeOnly {
    type Value = ();
    fn vertex(&self) {}
    fn plant(&self, _: Arc, _: &()) {}
    fn merge(&self, _: &(), _: &()) {}
}

impl Condition {
    /// The conditions of exactly this order, the classical ones first.
    pub fn of_order(order: usize) -> Result<Vec<Self>> {
        require::at_least("the order", order, 1)?;
        require::at_most("the order", order, MAX_ORDER)?;
        let mut conditions = Vec::new();
        let _ = Forest::new(&ShapeOnly, Kind::Free).visit(order, &mut |&tree, ()| {
            conditions.push(Self(tree));
            ControlFlow::Continue(())
        });
        conditions.sort_by_cached_key(|condition| !condition.is_classical());
        Ok(conditions)
    }

    /// The order from which on the condition is needed.
    pub fn order(&self) -> usize {
        self.0.size()
    }

    /// Whether ordinary differential equations need it too: all its arcs lead away from one root.
    pub fn is_classical(&self) -> bool {
        let heads = self.arcs().fold(0_u16, |heads, (_, head)| heads | 1 << head);
        heads.count_ones() as usize == self.order() - 1
    }

    /// The right-hand side in lowest terms, as numerator and denominator.
    pub fn value(&self) -> (u64, u64) {
        let (above, below) = self.0.density();
        Ratio::new(above, below).into_raw()
    }

    /// The right-hand side as text, such as `61/720`.
    pub fn value_text(&self) -> String {
        let (above, below) = self.value();
        Ratio::new_raw(above, below).to_string()
    }

    /// The left-hand side as text.
    pub fn text(&self) -> String {
        match self.products(|indices| indices.into()) {
            [above, below] if below.is_empty() => format!("sum {above}"),
            [above, below] if below.contains(' ') => format!("sum {above} / ({below})"),
            [above, below] => format!("sum {above} / {below}"),
        }
    }

    /// The left-hand side as LaTeX.
    pub fn latex(&self) -> String {
        match self
            .products(|group| if group.len() > 1 { format!("{{{group}}}") } else { group.into() })
        {
            [above, below] if below.is_empty() => format!(r"\sum {above}"),
            [above, below] => format!(r"\sum \frac{{{above}}}{{{below}}}"),
        }
    }

    /// Each arc as its tail and its head.
    fn arcs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.0.links().map(
            |(vertex, parent, arc)| {
                if arc == Arc::Out { (parent, vertex) } else { (vertex, parent) }
            },
        )
    }

    /// The numerator and the denominator, with `group` applied to each subscript and exponent.
    fn products(&self, group: fn(&str) -> String) -> [String; 2] {
        let factors = self.factors();
        [1, -1].map(|side| {
            let write = |(letter, indices, power): &Factor| match power * side {
                ..=0 => None,
                1 => Some(format!("{letter}_{}", group(indices))),
                power => Some(format!("{letter}_{}^{}", group(indices), group(&power.to_string()))),
            };
            factors.iter().filter_map(write).collect::<Vec<_>>().join(" ")
        })
    }

    /// Summing out a leaf turns its arc into c if it points to the leaf, and otherwise into d.
    fn factors(&self) -> Vec<Factor> {
        let arcs: Vec<_> = self.arcs().collect();
        let degree = |v: usize| arcs.iter().filter(|&&(tail, head)| tail == v || head == v).count();
        // Of the two leaves of a single arc, the head keeps its index.
        let indexed = |&v: &usize| degree(v) != 1 || arcs.len() == 1 && arcs[0].1 == v;
        let inner: Vec<usize> = (0..self.order()).filter(indexed).collect();
        let index =
            |v: usize| inner.iter().position(|&w| w == v).map(|place| &"ijklmnpqrs"[place..=place]);

        let of_vertex = |letter: char, power: &dyn Fn(usize) -> i32| -> Vec<Factor> {
            inner.iter().filter_map(|&v| Some((letter, index(v)?.into(), power(v)))).collect()
        };
        let count = |chosen: &dyn Fn(usize, usize) -> bool| {
            arcs.iter().filter(|arc| chosen(arc.0, arc.1)).count() as i32
        };
        let a = arcs
            .iter()
            .filter_map(|&(tail, head)| Some(('a', [index(tail)?, index(head)?].concat(), 1)));
        [
            of_vertex('b', &|v| 1 - count(&|_, head| head == v)),
            a.collect(),
            of_vertex('c', &|v| count(&|tail, head| tail == v && index(head).is_none())),
            of_vertex('d', &|v| count(&|tail, head| head == v && index(tail).is_none())),
        ]
        .concat()
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} = {}", self.text(), self.value_text()))
    }
}
