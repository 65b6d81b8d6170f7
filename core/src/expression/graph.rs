//! Expressions as one graph, in which equal parts are shared and derivatives are further nodes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{Binary, Curve, Expression, Instruction, Kink, Unary};
use crate::Real;

/// The place of a node. Operands come before their results.
pub(super) type Id = usize;

/// The derivatives that do not vanish, by input.
pub(super) type Gradient = BTreeMap<usize, Id>;

/// Powers up to this one are written as products.
const SMALL_POWER: i32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
    /// An index into the constants.
    Constant(usize),
    Input(usize),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    /// An index into the curves, and the place.
    Curve(usize, Id),
}

pub(super) struct Graph<T> {
    pub nodes: Vec<Node>,
    pub constants: Vec<T>,
    pub curves: Vec<Arc<Curve<T>>>,
    known: HashMap<Node, Id>,
    known_constants: HashMap<String, Id>,
    gradients: HashMap<Id, Gradient>,
    /// Derivatives are taken along so many of the first inputs.
    varying: usize,
    /// For each node, whether it depends on any of those.
    pub varies: Vec<bool>,
    /// If kinks are smoothed, their widths are the inputs from this one on.
    pub first_width: Option<usize>,
    /// Each with its argument.
    pub kinks: Vec<(Kink, Id)>,
    pub soft_steps: Vec<Id>,
}

impl<T: Real> Graph<T> {
    pub fn new(varying: usize) -> Self {
        Self {
            nodes: Vec::new(),
            constants: Vec::new(),
            curves: Vec::new(),
            known: HashMap::new(),
            known_constants: HashMap::new(),
            gradients: HashMap::new(),
            varying,
            varies: Vec::new(),
            first_width: None,
            kinks: Vec::new(),
            soft_steps: Vec::new(),
        }
    }

    pub fn insert(&mut self, expression: &Expression<T>) -> Id {
        let mut stack = Vec::new();
        for instruction in &expression.0 {
            let mut pop = || stack.pop().expect("a parsed expression has its operands");
            let id = match instruction {
                Instruction::Number(value) => self.constant(value.clone()),
                Instruction::Pi => self.constant(T::pi()),
                Instruction::Variable(index) => self.input(*index),
                Instruction::Curve(curve) => self.curve(curve.clone(), pop()),
                Instruction::Unary(function) => {
                    let x = pop();
                    self.smoothed_unary(*function, x).unwrap_or_else(|| self.unary(*function, x))
                }
                Instruction::Binary(function) => {
                    let (y, x) = (pop(), pop());
                    self.smoothed_binary(*function, x, y)
                        .unwrap_or_else(|| self.binary(*function, x, y))
                }
                Instruction::Choose => {
                    let (otherwise, then) = (pop(), pop());
                    self.choose(pop(), then, otherwise)
                }
            };
            stack.push(id);
        }
        stack.pop().expect("a parsed expression has a value")
    }

    fn choose(&mut self, mut condition: Id, then: Id, otherwise: Id) -> Id {
        let [zero, one] = [0, 1].map(|number| self.int(number));
        if !self.is_truth(condition) {
            let size = self.unary(Unary::Abs, condition);
            condition = self.binary(Binary::Greater, size, zero);
        }
        let opposite = self.binary(Binary::Subtract, one, condition);
        let then = self.binary(Binary::Gate, condition, then);
        let otherwise = self.binary(Binary::Gate, opposite, otherwise);
        self.binary(Binary::Add, then, otherwise)
    }

    /// Whether it is a smoothed comparison, or a product of comparisons, and so lies between 0 and 1.
    fn is_truth(&self, id: Id) -> bool {
        use Binary::{Greater, GreaterOrEqual, Less, LessOrEqual};
        match self.nodes[id] {
            Node::Binary(Binary::Multiply, x, y) => self.is_truth(x) && self.is_truth(y),
            Node::Binary(Less | LessOrEqual | Greater | GreaterOrEqual, ..) => true,
            _ => self.soft_steps.contains(&id),
        }
    }

    pub fn input(&mut self, index: usize) -> Id {
        self.node(Node::Input(index))
    }

    /// Which nodes the results need.
    pub fn needed_for(&self, results: &[Id]) -> Vec<bool> {
        let mut is_needed = vec![false; self.nodes.len()];
        for &result in results {
            is_needed[result] = true;
        }
        for id in (0..self.nodes.len()).rev() {
            match self.nodes[id] {
                Node::Unary(_, x) | Node::Curve(_, x) if is_needed[id] => is_needed[x] = true,
                Node::Binary(_, x, y) if is_needed[id] => {
                    (is_needed[x], is_needed[y]) = (true, true)
                }
                _ => {}
            }
        }
        is_needed
    }

    /// The gradient of each result, by the chain rule from the inputs on.
    pub fn gradients(&mut self, results: &[Id]) -> Vec<Gradient> {
        for (id, is_needed) in self.needed_for(results).into_iter().enumerate() {
            if !is_needed || self.gradients.contains_key(&id) {
                continue;
            }
            let mut gradient = Gradient::new();
            if let Node::Input(index) = self.nodes[id]
                && index < self.varying
            {
                gradient.insert(index, self.int(1));
            }
            for (operand, partial) in self.partials(id) {
                for (input, slope) in self.gradients[&operand].clone() {
                    self.accumulate(&mut gradient, input, partial, slope);
                }
            }
            gradient.retain(|_, slope| !self.is(*slope, 0));
            self.gradients.insert(id, gradient);
        }
        results.iter().map(|result| self.gradients[result].clone()).collect()
    }

    /// The gradient of `Σ weightᵢ resultᵢ`, by the chain rule from the results back. The results must
    /// have their [`gradients`](Self::gradients).
    pub fn weighted_gradient(&mut self, results: &[Id], weights: &[Id]) -> Gradient {
        let one = self.int(1);
        let mut adjoints = BTreeMap::new();
        for (&result, &weight) in results.iter().zip(weights) {
            self.accumulate(&mut adjoints, result, one, weight);
        }
        let mut gradient = Gradient::new();
        while let Some((id, adjoint)) = adjoints.pop_last() {
            match self.nodes[id] {
                Node::Input(index) if index < self.varying => _ = gradient.insert(index, adjoint),
                _ => {
                    for (operand, partial) in self.partials(id) {
                        self.accumulate(&mut adjoints, operand, partial, adjoint);
                    }
                }
            }
        }
        gradient
    }

    /// `sums[key] += a b`
    fn accumulate(&mut self, sums: &mut BTreeMap<usize, Id>, key: usize, a: Id, b: Id) {
        let mut term = self.times(a, b);
        if let Some(&earlier) = sums.get(&key) {
            term = self.binary(Binary::Add, earlier, term);
        }
        sums.insert(key, term);
    }

    /// The derivative of a node by each operand that varies.
    fn partials(&mut self, id: Id) -> Vec<(Id, Id)> {
        let varies = |graph: &Self, operand: Id| !graph.gradients[&operand].is_empty();
        let mut partials = Vec::new();
        match self.nodes[id] {
            Node::Unary(function, x) if varies(self, x) => {
                partials.push((x, self.derivative(function, x, id)))
            }
            Node::Curve(index, x) if varies(self, x) => {
                let derivative = self.curves[index].derivative();
                partials.extend(derivative.map(|curve| (x, self.curve(curve.into(), x))));
            }
            Node::Binary(function, x, y) => {
                if varies(self, x) {
                    partials.push((x, self.by_left(function, x, y)));
                }
                if varies(self, y) {
                    partials.push((y, self.by_right(function, x, y, id)));
                }
            }
            _ => {}
        }
        partials
    }

    fn derivative(&mut self, function: Unary, x: Id, value: Id) -> Id {
        let one = self.int(1);
        let (numerator, denominator) = match function {
            Unary::Negate => return self.int(-1),
            Unary::Sign | Unary::Step | Unary::Floor | Unary::Ceil => return self.int(0),
            Unary::Abs => return self.unary(Unary::Sign, x),
            Unary::Exp => return value,
            Unary::Sin => return self.unary(Unary::Cos, x),
            Unary::Sinh => return self.unary(Unary::Cosh, x),
            Unary::Cosh => return self.unary(Unary::Sinh, x),
            Unary::Tan => return self.one_and_square(Binary::Add, value),
            Unary::Tanh => return self.one_and_square(Binary::Subtract, value),
            Unary::Cos => {
                let sine = self.unary(Unary::Sin, x);
                return self.unary(Unary::Negate, sine);
            }
            Unary::Power(exponent) => {
                let factor = self.int(exponent.into());
                let lower = self.unary(Unary::Power(exponent - 1), x);
                return self.times(factor, lower);
            }
            Unary::Sqrt => (self.constant(T::ratio(1, 2)), value),
            Unary::Cbrt => (self.constant(T::ratio(1, 3)), self.times(value, value)),
            Unary::Ln => (one, x),
            Unary::Log10 => (self.constant(T::int(10).ln().recip()), x),
            Unary::Atan => (one, self.one_and_square(Binary::Add, x)),
            Unary::Asin | Unary::Acos => {
                let square = self.one_and_square(Binary::Subtract, x);
                (
                    self.int(if function == Unary::Asin { 1 } else { -1 }),
                    self.unary(Unary::Sqrt, square),
                )
            }
        };
        self.binary(Binary::Divide, numerator, denominator)
    }

    fn by_left(&mut self, function: Binary, x: Id, y: Id) -> Id {
        let one = self.int(1);
        match function {
            Binary::Add | Binary::Subtract => one,
            Binary::Multiply | Binary::Gate => y,
            Binary::Divide => self.binary(Binary::Divide, one, y),
            Binary::Power => {
                let exponent = self.binary(Binary::Subtract, y, one);
                let lower = self.binary(Binary::Power, x, exponent);
                self.times(y, lower)
            }
            Binary::Min => self.binary(Binary::LessOrEqual, x, y),
            Binary::Max => self.binary(Binary::GreaterOrEqual, x, y),
            Binary::Atan2 => self.over_squares(y, x),
            _ => self.int(0),
        }
    }

    fn by_right(&mut self, function: Binary, x: Id, y: Id, value: Id) -> Id {
        let negative = match function {
            Binary::Add => return self.int(1),
            Binary::Subtract => return self.int(-1),
            Binary::Multiply | Binary::Gate => return x,
            Binary::Power => {
                let logarithm = self.unary(Unary::Ln, x);
                return self.times(value, logarithm);
            }
            Binary::Min => return self.binary(Binary::Greater, x, y),
            Binary::Max => return self.binary(Binary::Less, x, y),
            Binary::Divide => self.binary(Binary::Divide, value, y),
            Binary::Atan2 => self.over_squares(x, y),
            _ => return self.int(0),
        };
        self.unary(Unary::Negate, negative)
    }

    /// `1 ± x²`
    fn one_and_square(&mut self, sign: Binary, x: Id) -> Id {
        let one = self.int(1);
        let square = self.times(x, x);
        self.binary(sign, one, square)
    }

    /// `x / (x² + y²)`
    fn over_squares(&mut self, x: Id, y: Id) -> Id {
        let [first, second] = [x, y].map(|id| self.times(id, id));
        let sum = self.binary(Binary::Add, first, second);
        self.binary(Binary::Divide, x, sum)
    }

    pub fn times(&mut self, x: Id, y: Id) -> Id {
        self.binary(Binary::Multiply, x, y)
    }

    pub fn unary(&mut self, function: Unary, x: Id) -> Id {
        if let Some(value) = self.value(x) {
            return self.constant(function.apply(value.clone()));
        }
        match (function, self.nodes[x]) {
            (Unary::Negate, Node::Unary(Unary::Negate, inner)) => inner,
            (Unary::Power(0), _) => self.int(1),
            (Unary::Power(exponent @ 1..=SMALL_POWER), _) => {
                let lower = self.unary(Unary::Power(exponent - 1), x);
                self.times(lower, x)
            }
            _ => self.node(Node::Unary(function, x)),
        }
    }

    pub fn binary(&mut self, function: Binary, x: Id, y: Id) -> Id {
        if let (Some(left), Some(right)) = (self.value(x), self.value(y)) {
            return self.constant(function.apply(left.clone(), right.clone()));
        }
        match function {
            Binary::Add | Binary::Subtract if self.is(y, 0) => x,
            Binary::Add if self.is(x, 0) => y,
            Binary::Multiply if self.is(x, 0) || self.is(y, 0) => self.int(0),
            Binary::Multiply | Binary::Divide | Binary::Power if self.is(y, 1) => x,
            Binary::Multiply if self.is(x, 1) => y,
            Binary::Power if self.is(y, 0) => self.int(1),
            Binary::Add | Binary::Multiply => self.node(Node::Binary(function, x.min(y), x.max(y))),
            _ => self.node(Node::Binary(function, x, y)),
        }
    }

    fn curve(&mut self, curve: Arc<Curve<T>>, x: Id) -> Id {
        self.curves.push(curve);
        self.node(Node::Curve(self.curves.len() - 1, x))
    }

    fn value(&self, id: Id) -> Option<&T> {
        if let Node::Constant(index) = self.nodes[id] { Some(&self.constants[index]) } else { None }
    }

    pub fn is(&self, id: Id, number: i64) -> bool {
        self.value(id) == Some(&T::int(number))
    }

    pub fn int(&mut self, number: i64) -> Id {
        self.constant(T::int(number))
    }

    pub fn constant(&mut self, value: T) -> Id {
        let digits = value.to_decimal();
        if let Some(&id) = self.known_constants.get(&digits) {
            return id;
        }
        self.constants.push(value);
        let id = self.node(Node::Constant(self.constants.len() - 1));
        self.known_constants.insert(digits, id);
        id
    }

    fn node(&mut self, node: Node) -> Id {
        *self.known.entry(node).or_insert_with(|| {
            self.varies.push(match node {
                Node::Constant(_) => false,
                Node::Input(index) => index < self.varying,
                Node::Unary(_, x) | Node::Curve(_, x) => self.varies[x],
                Node::Binary(_, x, y) => self.varies[x] || self.varies[y],
            });
            self.nodes.push(node);
            self.nodes.len() - 1
        })
    }
}
