//! Expressions whose corners and jumps are rounded off, each within a width of its own.
//!
//! With `s = z / width` cut off at ±1, both replacements have two continuous derivatives, and are
//! exact beyond the width:
//!
//! ```text
//! z > 0   ≈  1/2 + s (15 − 10 s² + 3 s⁴) / 16
//! |z|     ≈  width (3 + 6 s² − s⁴) / 8 + max(|z| − width, 0)
//! ```

use super::compiled::Tape;
use super::graph::{Graph, Id, Node};
use super::{Binary, Compiled, Expression, Unary};
use crate::Real;

/// Where an argument passes 0, something changes at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kink {
    /// `abs`, `min` or `max`.
    Corner,
    /// A comparison, `step` or `sign`.
    Jump,
    /// `tanh(z)` or `1 + exp(z)`, which are exact for a width of up to 1.
    Sigmoid,
}

/// Its inputs are those of the expressions, and then the width of each kink.
pub struct Smoothed<T> {
    pub compiled: Compiled<T>,
    /// Each with the first expression that has it.
    pub kinks: Vec<(Kink, usize)>,
    arguments: Tape<T>,
}

impl<T: Real> Smoothed<T> {
    /// As [`Compiled::new`], or `None` if no kink depends on the varying inputs.
    pub fn new<'a>(
        expressions: impl IntoIterator<Item = &'a Expression<T>>,
        inputs: usize,
        varying: usize,
    ) -> Option<Self> {
        let mut graph = Graph::new(varying);
        graph.first_width = Some(inputs);
        let mut outputs = Vec::new();
        let mut kinks = Vec::new();
        for (index, expression) in expressions.into_iter().enumerate() {
            outputs.push(graph.insert(expression));
            kinks.extend(graph.kinks[kinks.len()..].iter().map(|&(kink, _)| (kink, index)));
        }
        if kinks.is_empty() {
            return None;
        }
        let inputs = inputs + kinks.len();
        let arguments: Vec<Id> = graph.kinks.iter().map(|&(_, argument)| argument).collect();
        let arguments = Tape::new(&graph, &arguments);
        Some(Self { compiled: Compiled::of_graph(&mut graph, outputs, inputs), kinks, arguments })
    }

    /// A column for the argument of each kink.
    pub fn arguments(&self, inputs: &[&[T]], points: usize) -> Vec<T> {
        self.arguments.run(inputs, points, false)
    }
}

impl<T: Real> Graph<T> {
    /// `None` if the function stays as it is.
    pub fn smoothed_unary(&mut self, function: Unary, x: Id) -> Option<Id> {
        self.first_width?;
        match function {
            Unary::Abs => self.soft_abs(x),
            Unary::Step => self.soft_step(x),
            Unary::Sign => self.soft_step(x).map(|step| self.polynomial(step, &[-1, 2], 1)),
            Unary::Tanh => self.flattened(x).map(|x| self.unary(function, x)),
            _ => None,
        }
    }

    pub fn smoothed_binary(&mut self, function: Binary, x: Id, y: Id) -> Option<Id> {
        self.first_width?;
        let lead = self.binary(Binary::Subtract, x, y);
        match (function, self.nodes[x], self.nodes[y]) {
            (Binary::Greater | Binary::GreaterOrEqual, ..) => self.soft_step(lead),
            (Binary::Less | Binary::LessOrEqual, ..) => {
                let step = self.soft_step(lead)?;
                let opposite = self.polynomial(step, &[1, -1], 1);
                self.soft_steps.push(opposite);
                Some(opposite)
            }
            (Binary::Max | Binary::Min, ..) => {
                let distance = self.soft_abs(lead)?;
                let sum = self.binary(Binary::Add, x, y);
                let sign = if function == Binary::Max { Binary::Add } else { Binary::Subtract };
                let twice = self.binary(sign, sum, distance);
                Some(self.polynomial(twice, &[0, 1], 2))
            }
            (Binary::Add, Node::Unary(Unary::Exp, z), Node::Constant(_))
            | (Binary::Add, Node::Constant(_), Node::Unary(Unary::Exp, z))
                if self.is(x, 1) || self.is(y, 1) =>
            {
                let flattened = self.flattened(z)?;
                let power = self.unary(Unary::Exp, flattened);
                Some(self.polynomial(power, &[1, 1], 1))
            }
            _ => None,
        }
    }

    fn soft_step(&mut self, z: Id) -> Option<Id> {
        let width = self.width(Kink::Jump, z)?;
        let s = self.cut_off(z, width);
        let step = self.polynomial(s, &[8, 15, 0, -10, 0, 3], 16);
        self.soft_steps.push(step);
        Some(step)
    }

    fn soft_abs(&mut self, z: Id) -> Option<Id> {
        let width = self.width(Kink::Corner, z)?;
        let s = self.cut_off(z, width);
        let rounded = self.polynomial(s, &[3, 0, 6, 0, -1], 8);
        let within = self.times(width, rounded);
        let size = self.unary(Unary::Abs, z);
        let excess = self.binary(Binary::Subtract, size, width);
        let zero = self.int(0);
        let beyond = self.binary(Binary::Max, zero, excess);
        Some(self.binary(Binary::Add, within, beyond))
    }

    fn flattened(&mut self, z: Id) -> Option<Id> {
        let width = self.width(Kink::Sigmoid, z)?;
        let one = self.int(1);
        let divisor = self.binary(Binary::Max, width, one);
        Some(self.binary(Binary::Divide, z, divisor))
    }

    fn width(&mut self, kink: Kink, z: Id) -> Option<Id> {
        let first = self.first_width.filter(|_| self.varies[z])?;
        let index = self.kinks.iter().position(|known| *known == (kink, z)).unwrap_or_else(|| {
            self.kinks.push((kink, z));
            self.kinks.len() - 1
        });
        Some(self.input(first + index))
    }

    fn cut_off(&mut self, z: Id, width: Id) -> Id {
        let [least, most] = [-1, 1].map(|limit| self.int(limit));
        let s = self.binary(Binary::Divide, z, width);
        let raised = self.binary(Binary::Max, s, least);
        self.binary(Binary::Min, raised, most)
    }

    /// `Σ numeratorⱼ xʲ / denominator`
    fn polynomial(&mut self, x: Id, numerators: &[i64], denominator: i64) -> Id {
        let zero = self.int(0);
        numerators.iter().rev().fold(zero, |higher, &numerator| {
            let coefficient = self.constant(T::ratio(numerator, denominator));
            let product = self.times(higher, x);
            self.binary(Binary::Add, product, coefficient)
        })
    }
}
