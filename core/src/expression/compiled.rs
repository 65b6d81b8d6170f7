//! Several expressions with their exact first and second derivatives, evaluated at many points.

use std::sync::Arc;

use super::graph::{Graph, Id, Node};
use super::{Binary, Curve, Expression, Unary};
use crate::Real;
use crate::vector::{copy, zeros};

/// Each instruction is run for so many points at once, which spreads the cost of decoding it.
const LANES: usize = 32;

/// The entries of a Jacobian, and of the lower triangle of a Hessian, that may differ from zero.
#[derive(Clone, Debug, Default)]
pub struct Sparsity {
    /// Pairs of an output and an input.
    pub jacobian: Vec<(usize, usize)>,
    /// Pairs of inputs, the larger first.
    pub hessian: Vec<(usize, usize)>,
}

/// A vector function `f(z)`, with its Jacobian and the Hessian of `wᵀ f`.
pub struct Compiled<T> {
    pub sparsity: Sparsity,
    values: Tape<T>,
    derivatives: Tape<T>,
}

impl<T: Real> Expression<T> {
    /// Its values at so many points, from a column for each variable.
    #[inline(never)]
    pub fn at_points(&self, columns: &[Vec<T>], count: usize) -> Vec<T> {
        if columns.is_empty() {
            return vec![self.evaluate(&[]); count];
        }
        let at = |point: usize| columns.iter().map(move |column| column[point].clone());
        let mut values = vec![T::zero(); count];
        let points: Vec<T> = (0..count).flat_map(at).collect();
        Compiled::new([self], columns.len(), 0).values(&points, &mut values);
        values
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
            sparsity,
            values: Tape::new(graph, &outputs, inputs),
            derivatives: Tape::new(graph, &entries, inputs + outputs.len()),
        }
    }

    /// For each point, takes z and gives f.
    pub fn values(&self, points: &[T], out: &mut [T]) {
        self.values.run(points, out, false);
    }

    /// For each point, takes z and w, and gives the entries of the Jacobian and then of the Hessian.
    ///
    /// A term with a factor of 0 vanishes even if the other is infinite, as in the derivatives of
    /// `max(x, 0)^1.5`, or of a branch that is not chosen.
    pub fn derivatives(&self, points: &[T], out: &mut [T]) {
        self.derivatives.run(points, out, false);
        if !out.iter().all(T::is_finite) {
            self.derivatives.run(points, out, true);
        }
    }
}

/// The nodes that some results need, each with a register of its own.
pub(super) struct Tape<T> {
    nodes: Vec<Node>,
    constants: Vec<T>,
    curves: Vec<Arc<Curve<T>>>,
    inputs: usize,
    results: Vec<Id>,
}

impl<T: Real> Tape<T> {
    pub fn new(graph: &Graph<T>, results: &[Id], inputs: usize) -> Self {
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
        Self {
            nodes,
            constants: graph.constants.clone(),
            curves: graph.curves.clone(),
            inputs,
            results,
        }
    }

    pub fn run(&self, points: &[T], out: &mut [T], zero_prevails: bool) {
        let lanes = LANES.min(points.len() / self.inputs);
        if self.results.is_empty() || lanes == 0 {
            return;
        }
        let mut registers = zeros::<T>(self.nodes.len() * lanes);
        let batches =
            points.chunks(lanes * self.inputs).zip(out.chunks_mut(lanes * self.results.len()));
        for (batch, (points, out)) in batches.enumerate() {
            for (id, node) in self.nodes.iter().enumerate() {
                let (earlier, later) = registers.split_at_mut(id * lanes);
                let own = &mut later[..points.len() / self.inputs];
                match *node {
                    Node::Constant(_) if batch > 0 => {}
                    Node::Constant(index) => own.fill(self.constants[index].clone()),
                    Node::Input(index) => {
                        for (own, point) in own.iter_mut().zip(points.chunks(self.inputs)) {
                            own.assign(&point[index]);
                        }
                    }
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
            for (lane, out) in out.chunks_mut(self.results.len()).enumerate() {
                for (out, &id) in out.iter_mut().zip(&self.results) {
                    out.assign(&registers[id * lanes + lane]);
                }
            }
        }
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
            let mut entries = vec![0.0; (LANES + 1) * (jacobian.len() + hessian.len())];
            compiled.derivatives(&[0.3, 0.7, 2.0].repeat(LANES + 1), &mut entries);
            let (first, second) =
                entries[LANES * (jacobian.len() + hessian.len())..].split_at(jacobian.len());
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
