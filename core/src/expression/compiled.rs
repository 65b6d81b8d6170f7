//! Several expressions with their exact first and second derivatives, evaluated at many points.

use std::sync::Arc;

use super::graph::{Graph, Id, Node};
use super::{Binary, Curve, Expression, Unary};
use crate::Real;
use crate::vector::{are_finite, copy, zeros};

/// Each instruction is run for so many points at once, which spreads the cost of decoding it.
const LANES: usize = 64;

/// The entries of a Jacobian, and of the lower triangle of a Hessian, that may differ from zero.
#[derive(Clone, Debug, Default)]
pub struct Sparsity {
    /// Pairs of an output and an input.
    pub jacobian: Vec<(usize, usize)>,
    /// Pairs of inputs, the larger first.
    pub hessian: Vec<(usize, usize)>,
}

/// A vector function `f(z)`, with its Jacobian and the Hessian of `wᵀ f`.
///
/// It takes a column for each input, with an entry for each point or one for all. Its results are such
/// columns too, one after another.
pub struct Compiled<T> {
    pub sparsity: Sparsity,
    values: Tape<T>,
    slopes: Tape<T>,
    slopes_and_bends: Tape<T>,
}

impl<T: Real> Expression<T> {
    /// Its values at so many points, from a column for each variable.
    #[inline(never)]
    pub fn at_points(&self, columns: &[Vec<T>], count: usize) -> Vec<T> {
        let columns: Vec<&[T]> = columns.iter().map(Vec::as_slice).collect();
        Compiled::new([self], columns.len(), 0).values(&columns, count)
    }
}

impl<T: Real> Compiled<T> {
    /// The expressions have so many `inputs`, and are differentiated by the first `varying` of them.
    pub fn new<'a>(
        expressions: impl IntoIterator<Item = &'a Expression<T>>,
        inputs: usize,
        varying: usize,
    ) -> Self {
        let mut graph = Graph::new(varying);
        let outputs: Vec<Id> =
            expressions.into_iter().map(|expression| graph.insert(expression)).collect();
        Self::of_graph(&mut graph, outputs, inputs)
    }

    pub(super) fn of_graph(graph: &mut Graph<T>, outputs: Vec<Id>, inputs: usize) -> Self {
        let mut sparsity = Sparsity::default();
        let mut entries = Vec::new();
        for (output, gradient) in graph.gradients(&outputs).into_iter().enumerate() {
            sparsity.jacobian.extend(gradient.keys().map(|&input| (output, input)));
            entries.extend(gradient.values());
        }
        let weights: Vec<Id> =
            (0..outputs.len()).map(|output| graph.input(inputs + output)).collect();
        let (rows, slopes): (Vec<usize>, Vec<Id>) =
            graph.weighted_gradient(&outputs, &weights).into_iter().unzip();
        for (row, gradient) in rows.into_iter().zip(graph.gradients(&slopes)) {
            for (&column, &entry) in gradient.range(..=row) {
                sparsity.hessian.push((row, column));
                entries.push(entry);
            }
        }
        Self {
            values: Tape::new(graph, &outputs),
            slopes: Tape::new(graph, &entries[..sparsity.jacobian.len()]),
            slopes_and_bends: Tape::new(graph, &entries),
            sparsity,
        }
    }

    /// f at so many points.
    pub fn values(&self, z: &[&[T]], points: usize) -> Vec<T> {
        self.values.run(z, points, false)
    }

    /// The entries of the Jacobian, and then those of the Hessian if there are weights w.
    ///
    /// A term with a factor of 0 vanishes even if the other is infinite, as in the derivatives of
    /// `max(x, 0)^1.5`, or of a branch that is not chosen.
    pub fn derivatives(&self, z: &[&[T]], w: &[&[T]], points: usize) -> Vec<T> {
        let tape = if w.is_empty() { &self.slopes } else { &self.slopes_and_bends };
        let columns = [z, w].concat();
        let entries = tape.run(&columns, points, false);
        if are_finite(&entries) { entries } else { tape.run(&columns, points, true) }
    }
}

/// The nodes that some results need, each with a register of its own.
pub(super) struct Tape<T> {
    nodes: Vec<Node>,
    constants: Vec<T>,
    curves: Vec<Arc<Curve<T>>>,
    results: Vec<Id>,
}

impl<T: Real> Tape<T> {
    pub fn new(graph: &Graph<T>, results: &[Id]) -> Self {
        let mut registers = vec![0; graph.nodes.len()];
        let mut nodes = Vec::new();
        for (id, _) in
            graph.needed_for(results).into_iter().enumerate().filter(|(_, is_needed)| *is_needed)
        {
            registers[id] = nodes.len();
            nodes.push(match graph.nodes[id] {
                Node::Unary(function, x) => Node::Unary(function, registers[x]),
                Node::Binary(function, x, y) => Node::Binary(function, registers[x], registers[y]),
                Node::Curve(index, x) => Node::Curve(index, registers[x]),
                leaf => leaf,
            });
        }
        let results = results.iter().map(|&id| registers[id]).collect();
        Self { nodes, constants: graph.constants.clone(), curves: graph.curves.clone(), results }
    }

    pub fn run(&self, columns: &[&[T]], points: usize, zero_prevails: bool) -> Vec<T> {
        let mut out = zeros(points * self.results.len());
        let lanes = LANES.min(points);
        let mut registers = zeros::<T>(self.nodes.len() * lanes);
        for first in (0..points).step_by(LANES) {
            let count = lanes.min(points - first);
            for (id, node) in self.nodes.iter().enumerate() {
                let (earlier, later) = registers.split_at_mut(id * lanes);
                let own = &mut later[..count];
                match *node {
                    Node::Input(index) if columns[index].len() > 1 => {
                        copy(own, &columns[index][first..]);
                    }
                    Node::Input(_) | Node::Constant(_) if first > 0 => {}
                    Node::Input(index) => own.fill(columns[index][0].clone()),
                    Node::Constant(index) => own.fill(self.constants[index].clone()),
                    Node::Curve(index, x) => {
                        for (own, place) in own.iter_mut().zip(&earlier[x * lanes..]) {
                            *own = self.curves[index].at(place);
                        }
                    }
                    Node::Unary(function, x) => apply_unary(function, &earlier[x * lanes..], own),
                    Node::Binary(function, x, y) => {
                        let [x, y] = [x, y].map(|id| &earlier[id * lanes..]);
                        apply_binary(function, x, y, own);
                        if zero_prevails {
                            restore_zeros(function, x, y, own);
                        }
                    }
                }
            }
            for (column, &id) in out.chunks_mut(points).zip(&self.results) {
                copy(&mut column[first..first + count], &registers[id * lanes..]);
            }
        }
        out
    }
}

fn apply_unary<T: Real>(function: Unary, x: &[T], out: &mut [T]) {
    for (out, x) in out.iter_mut().zip(x) {
        *out = if function == Unary::Negate { -x.clone() } else { function.apply(x.clone()) };
    }
}

/// The four operations have loops of their own, which work in place and on vector units.
fn apply_binary<T: Real>(function: Binary, x: &[T], y: &[T], out: &mut [T]) {
    copy(out, x);
    let pairs = out.iter_mut().zip(y);
    match function {
        Binary::Add => pairs.for_each(|(out, y)| *out += y),
        Binary::Subtract => pairs.for_each(|(out, y)| *out -= y),
        Binary::Multiply => pairs.for_each(|(out, y)| *out *= y),
        Binary::Divide => pairs.for_each(|(out, y)| *out /= y),
        _ => pairs.for_each(|(out, y)| *out = function.apply(out.clone(), y.clone())),
    }
}

fn restore_zeros<T: Real>(function: Binary, x: &[T], y: &[T], out: &mut [T]) {
    for (out, (x, y)) in out.iter_mut().zip(x.iter().zip(y)) {
        match function {
            Binary::Multiply if x.is_zero() || y.is_zero() => out.set_zero(),
            Binary::Divide if x.is_zero() => out.set_zero(),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dual;

    type Second = Dual<Dual<f64>>;

    #[test]
    fn every_function_has_the_derivatives_of_dual_numbers() {
        let unary =
            "sqrt cbrt exp ln log10 sin cos tan asin acos atan sinh cosh tanh abs sign floor -";
        let mut texts: Vec<String> =
            unary.split(' ').map(|name| format!("x * {name}(x * y)")).collect();
        let others =
            ["x^y", "2^x / y", "x^1.5 * y^-2", "(x - y)^3", "x^11", "atan2(x, y)", "x * (x < y)"];
        texts.extend(
            others
                .into_iter()
                .chain([
                    "min(x^2, y) * max(x, y^2)",
                    "x / x - y",
                    "if(x > y, sqrt(x - y), x * y^2) + if(x - y, x^3, y)",
                    "y^2 + max(x - y, 0)^1.5",
                    "x * y + 1 / (1 + exp(5000 * x))",
                ])
                .map(String::from),
        );
        for text in texts {
            let compiled = Compiled::new([&Expression::parse(&text, &["x", "y"]).unwrap()], 2, 2);
            let Sparsity { jacobian, hessian } = &compiled.sparsity;
            // More points than lanes, the last of which is checked.
            let xs = [vec![0.9; LANES], vec![0.3]].concat();
            let entries = compiled.derivatives(&[&xs, &[0.7]], &[&[2.0]], xs.len());
            let last: Vec<f64> = entries.chunks(xs.len()).map(|column| column[LANES]).collect();
            let (first, second) = last.split_at(jacobian.len());
            let entry = |places: &[(usize, usize)], values: &[f64], place| {
                places.iter().position(|known| *known == place).map_or(0.0, |at| values[at])
            };
            let dual = Expression::<Second>::parse(&text, &["x", "y"]).unwrap();
            for (i, j) in [(0, 0), (1, 0), (1, 1)] {
                let seeded = |k: usize, x| {
                    Dual::new(Dual::new(x, f64::from(k == i)), Dual::constant(f64::from(k == j)))
                };
                let expected = dual.evaluate(&[seeded(0, 0.3), seeded(1, 0.7)]);
                assert!(
                    (entry(jacobian, first, (0, i)) - expected.value().slope()).abs() < 1e-13,
                    "{text}"
                );
                assert!(
                    (entry(hessian, second, (i, j)) - 2.0 * expected.slope().slope()).abs() < 1e-12,
                    "{text}"
                );
            }
        }
    }

    #[test]
    fn entries_that_vanish_are_left_out() {
        let parse = |text| Expression::<f64>::parse(text, &["x", "y", "t"]).unwrap();
        let Sparsity { jacobian, hessian } =
            Compiled::new(&[parse("3 * x * t"), parse("y^2")], 3, 2).sparsity;
        assert_eq!((jacobian, hessian), (vec![(0, 0), (1, 1)], vec![(1, 1)]));
    }
}
