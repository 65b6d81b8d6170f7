//! Takes the corners out of an expression that is to be small, or large, without changing its optimum.
//!
//! Where it rises with `max(a, b)`, a new variable v with `v ≥ a` and `v ≥ b` can stand for that. Any other
//! corner is made of some `|z|`, for which a variable with `v ≥ |z|` may be tried.

use std::ops::Range;

use super::Instruction::{self, Binary as Two, Unary as One, Variable};
use super::structure::{Program, split_last};
use super::{Binary, Expression, Unary};
use crate::Real;
use crate::vector::noise;

/// Each relaxed corner doubles its branches, so their number and their length are limited.
const MOST_RELAXED: usize = 64;
const LONGEST_RELAXED: usize = 4096;
const SAMPLES: u64 = 48;

impl<T: Real> Expression<T> {
    /// Puts new variables, from `first` on, in place of such corners. For each of them `margins` gets the
    /// two expressions that must not be negative. The variables below `varying` are unknowns.
    pub fn lift(
        &mut self,
        is_to_be_small: bool,
        [varying, first]: [usize; 2],
        margins: &mut Vec<[Self; 2]>,
    ) {
        self.0 = Lifting { varying, first, margins }.rewritten(&self.0, is_to_be_small);
    }

    /// The same for each outermost corner that has one of these variables, whichever way it acts. Equal corners share
    /// their variable. An optimum with these is one without them only if they meet their margins.
    pub fn relax(&mut self, variables: Range<usize>, first: usize, margins: &mut Vec<[Self; 2]>) {
        let mut program = Vec::new();
        let mut is_inner = vec![false; self.0.len()];
        for end in (1..=self.0.len()).filter(|&end| {
            matches!(self.0[end - 1], One(Unary::Abs) | Two(Binary::Max | Binary::Min))
        }) {
            is_inner[split_last(&self.0[..end])[0].len()..end - 1].fill(true);
        }
        for (instruction, is_inner) in self.0.iter().zip(is_inner) {
            program.push(instruction.clone());
            let [before, whole] = split_last(&program);
            let has_room =
                !is_inner && margins.len() < MOST_RELAXED && whole.len() < LONGEST_RELAXED;
            let Some((is_max, [a, b])) = as_corner(whole).filter(|_| has_room) else { continue };
            let lead = [&a[..], &b, &[Two(Binary::Subtract)]].concat();
            if !uses_any(&lead, |index| variables.contains(&index)) {
                continue;
            }
            let branches = [lead.clone(), [&lead[..], &[One(Unary::Negate)]].concat()];
            let known =
                margins.iter().position(|[margin, _]| margin.0[1..margin.0.len() - 1] == lead);
            let variable = match known {
                Some(index) => vec![Variable(first + index)],
                None => Lifting { varying: 0, first, margins }.stand_in(branches, true),
            };
            // (a + b ± |a − b|) / 2
            let sign = Two(if is_max { Binary::Add } else { Binary::Subtract });
            let half = [sign, Instruction::Number(T::int(2)), Two(Binary::Divide)];
            program = [before, &a, &b, &[Two(Binary::Add)], &variable, &half].concat();
        }
        self.0 = program;
    }
}

struct Lifting<'a, T> {
    varying: usize,
    first: usize,
    margins: &'a mut Vec<[Expression<T>; 2]>,
}

impl<T: Real> Lifting<'_, T> {
    fn rewritten(&mut self, program: &Program<T>, small: bool) -> Vec<Instruction<T>> {
        let Some((last, operands)) = program.split_last() else { return Vec::new() };
        let [x, y] = split_last(operands);
        let varies = uses_any(program, |index| index < self.varying);
        let parts = match (last, small) {
            _ if !varies => return program.to_vec(),
            (One(Unary::Abs), true) => {
                return self.stand_in([y.to_vec(), [y, &[One(Unary::Negate)]].concat()], small);
            }
            (Two(Binary::Max), true) | (Two(Binary::Min), false) => {
                let branches = [x, y].map(|branch| self.rewritten(branch, small));
                return self.stand_in(branches, small);
            }
            (One(Unary::Negate), _) => [Vec::new(), self.rewritten(y, !small)],
            (Two(Binary::Add), _) => [self.rewritten(x, small), self.rewritten(y, small)],
            (Two(Binary::Subtract), _) => [self.rewritten(x, small), self.rewritten(y, !small)],
            (Two(function @ (Binary::Multiply | Binary::Divide)), _) => {
                match [is_positive(x).filter(|_| *function == Binary::Multiply), is_positive(y)] {
                    [_, Some(keeps)] => [self.rewritten(x, small == keeps), y.to_vec()],
                    [Some(keeps), _] => [x.to_vec(), self.rewritten(y, small == keeps)],
                    _ => return program.to_vec(),
                }
            }
            _ => return program.to_vec(),
        };
        [parts.concat(), vec![last.clone()]].concat()
    }

    fn stand_in(&mut self, branches: [Vec<Instruction<T>>; 2], small: bool) -> Vec<Instruction<T>> {
        let variable = self.first + self.margins.len();
        self.margins.push(branches.map(|branch| {
            let mut margin = Expression::variable(variable) - Expression(branch);
            margin.0.extend((!small).then_some(One(Unary::Negate)));
            margin
        }));
        vec![Variable(variable)]
    }
}

/// The two branches of a corner, and whether it takes the larger. An `if` may be one, as samples show.
fn as_corner<T: Real>(program: &Program<T>) -> Option<(bool, [Vec<Instruction<T>>; 2])> {
    let (last, operands) = program.split_last()?;
    let [before, b] = split_last(operands);
    let a = split_last(before)[1];
    let agrees = |function: Binary| {
        let [own, other] = [program.to_vec(), [a, b, &[Two(function)]].concat()].map(Expression);
        (0..SAMPLES).all(|sample| {
            let scale = T::int(2).powi(sample as i32 - SAMPLES as i32 / 2);
            let value =
                |index: usize| noise::<T>(index + 1, sample + 1).swap_remove(index) * &scale;
            own.evaluate_with(&value) == other.evaluate_with(&value)
        })
    };
    match last {
        One(Unary::Abs) => Some((true, [b.to_vec(), [b, &[One(Unary::Negate)]].concat()])),
        Two(function @ (Binary::Max | Binary::Min)) => {
            Some((*function == Binary::Max, [a, b].map(<[_]>::to_vec)))
        }
        Instruction::Choose => {
            let function =
                [Binary::Max, Binary::Min].into_iter().find(|&function| agrees(function))?;
            Some((function == Binary::Max, [a, b].map(<[_]>::to_vec)))
        }
        _ => None,
    }
}

/// `Some(false)` if it is always negative, and `None` if its sign is not known.
fn is_positive<T: Real>(program: &Program<T>) -> Option<bool> {
    let (last, operands) = program.split_last()?;
    let [x, y] = split_last(operands);
    match last {
        _ if !uses_any(program, |_| true) => {
            let value = Expression(program.to_vec()).evaluate(&[]);
            (value.is_finite() && !value.is_zero()).then(|| value > T::zero())
        }
        One(Unary::Exp | Unary::Cosh) => Some(true),
        One(Unary::Negate) => is_positive(y).map(|positive| !positive),
        Two(Binary::Multiply | Binary::Divide) => Some(is_positive(x)? == is_positive(y)?),
        Instruction::Curve(curve) => {
            curve.values.iter().all(|value| *value > T::zero()).then_some(true)
        }
        _ => None,
    }
}

fn uses_any<T>(program: &Program<T>, is_meant: impl Fn(usize) -> bool) -> bool {
    program.iter().any(|instruction| matches!(instruction, Variable(index) if is_meant(*index)))
}
