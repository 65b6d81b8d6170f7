//! Recursive descent from tokens to a postfix program.

use std::iter::Peekable;
use std::vec::IntoIter;

use super::tokens::{Token, tokens};
use super::{Binary, Instruction, Unary};
use crate::text::quoted;
use crate::{Error, Result, require};

const MAX_LENGTH: usize = 4096;
const MAX_DEPTH: usize = 64;
/// The numbers, names and operations, once each name stands for what it means.
const MAX_EXPANDED: usize = 10_000;

/// The program of an expression, with its numbers still as typed.
pub type Typed = Vec<Instruction<String>>;

/// What an expression may use beside the built-in names, which these hide.
pub trait Names {
    /// The number of arguments that a name takes, if it is known.
    fn arity(&self, name: &str) -> Option<usize>;

    /// The name stands at this `depth` of nesting.
    fn meaning(&self, name: &str, arguments: Vec<Typed>, depth: usize) -> Result<Typed>;

    /// Those to list when a name is unknown.
    fn known(&self) -> Vec<String>;
}

/// Variables, which are numbered in this order.
impl Names for &[&str] {
    fn arity(&self, name: &str) -> Option<usize> {
        self.contains(&name).then_some(0)
    }

    fn meaning(&self, name: &str, _: Vec<Typed>, _: usize) -> Result<Typed> {
        Ok(self
            .iter()
            .position(|known| *known == name)
            .map(Instruction::Variable)
            .into_iter()
            .collect())
    }

    fn known(&self) -> Vec<String> {
        self.iter().map(ToString::to_string).collect()
    }
}

const UNARY: [(&str, Unary); 20] = [
    ("sqrt", Unary::Sqrt),
    ("cbrt", Unary::Cbrt),
    ("exp", Unary::Exp),
    ("ln", Unary::Ln),
    ("log", Unary::Ln),
    ("log10", Unary::Log10),
    ("sin", Unary::Sin),
    ("cos", Unary::Cos),
    ("tan", Unary::Tan),
    ("asin", Unary::Asin),
    ("acos", Unary::Acos),
    ("atan", Unary::Atan),
    ("sinh", Unary::Sinh),
    ("cosh", Unary::Cosh),
    ("tanh", Unary::Tanh),
    ("abs", Unary::Abs),
    ("sign", Unary::Sign),
    ("step", Unary::Step),
    ("floor", Unary::Floor),
    ("ceil", Unary::Ceil),
];
const BINARY: [(&str, Binary); 4] =
    [("min", Binary::Min), ("max", Binary::Max), ("atan2", Binary::Atan2), ("pow", Binary::Power)];

pub fn parse(text: &str, variables: &[&str]) -> Result<Typed> {
    parse_with(text, &variables)
}

pub fn parse_with(text: &str, names: &dyn Names) -> Result<Typed> {
    let read = || {
        require::at_most("its length", text.chars().count(), MAX_LENGTH)?;
        let tokens = tokens(text)?.into_iter().peekable();
        let mut parser = Parser { tokens, names, program: Vec::new(), depth: 0 };
        parser.comparison()?;
        match parser.tokens.next() {
            None => Ok(parser.program),
            surplus => Err(unexpected("an operator or the end", surplus)),
        }
    };
    read().map_err(|cause: Error| {
        Error::parse(format!("in the expression {}: {cause}", quoted(text)))
    })
}

fn unexpected(expected: &str, found: Option<Token>) -> Error {
    let found = match found {
        Some(Token::Number(text) | Token::Name(text)) => quoted(&text),
        Some(Token::Symbol(symbol)) => format!("`{symbol}`"),
        None => "the end".into(),
    };
    Error::parse(format!("expected {expected}, but found {found}"))
}

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token>>,
    names: &'a dyn Names,
    program: Typed,
    depth: usize,
}

impl Parser<'_> {
    fn take(&mut self, symbol: char) -> bool {
        self.tokens.next_if_eq(&Token::Symbol(symbol)).is_some()
    }

    fn expect(&mut self, symbol: char) -> Result<()> {
        if self.take(symbol) {
            Ok(())
        } else {
            Err(unexpected(&format!("`{symbol}`"), self.tokens.next()))
        }
    }

    fn operator(&mut self, choices: &[(char, Binary)]) -> Option<Binary> {
        choices.iter().find(|(symbol, _)| self.take(*symbol)).map(|&(_, operator)| operator)
    }

    /// Comparisons do not chain, since `0 < x < 1` would not mean what it says.
    fn comparison(&mut self) -> Result<()> {
        use Binary::{Greater, GreaterOrEqual, Less, LessOrEqual};
        let comparisons = [('<', Less), ('≤', LessOrEqual), ('>', Greater), ('≥', GreaterOrEqual)];
        self.sum()?;
        if let Some(operator) = self.operator(&comparisons) {
            self.sum()?;
            self.program.push(Instruction::Binary(operator));
        }
        match self.operator(&comparisons) {
            Some(_) => Err(Error::parse("comparisons do not chain; write (a < x) * (x < b)")),
            None => Ok(()),
        }
    }

    fn sum(&mut self) -> Result<()> {
        self.product()?;
        while let Some(operator) = self.operator(&[('+', Binary::Add), ('-', Binary::Subtract)]) {
            self.product()?;
            self.program.push(Instruction::Binary(operator));
        }
        Ok(())
    }

    fn product(&mut self) -> Result<()> {
        self.signed()?;
        let mut last = Binary::Multiply;
        loop {
            // Books write 7√6 without a sign for the product.
            let root = matches!(self.tokens.peek(), Some(Token::Symbol('√')))
                || self.tokens.peek() == Some(&Token::Name("sqrt".into()));
            last = match self.operator(&[('*', Binary::Multiply), ('/', Binary::Divide)]) {
                Some(operator) => operator,
                None if !root => return Ok(()),
                None if last == Binary::Multiply => last,
                None => return Err(Error::parse("a/b√c is ambiguous; add brackets or `*`")),
            };
            self.signed()?;
            self.program.push(Instruction::Binary(last));
        }
    }

    fn signed(&mut self) -> Result<()> {
        // The outermost level is no nesting.
        require::at_most("its depth", self.depth, MAX_DEPTH)?;
        self.depth += 1;
        if self.take('-') {
            self.signed()?;
            self.program.push(Instruction::Unary(Unary::Negate));
        } else if self.take('√') {
            self.signed()?;
            self.program.push(Instruction::Unary(Unary::Sqrt));
        } else if self.take('+') {
            self.signed()?;
        } else {
            self.power()?;
        }
        self.depth -= 1;
        Ok(())
    }

    fn power(&mut self) -> Result<()> {
        self.operand()?;
        if self.take('^') {
            let start = self.program.len();
            self.signed()?;
            let whole = match &self.program[start..] {
                [Instruction::Number(n)] => n.parse::<i16>().ok().map(i32::from),
                [Instruction::Number(n), Instruction::Unary(Unary::Negate)] => {
                    n.parse::<i16>().ok().map(|n| -i32::from(n))
                }
                _ => None,
            };
            self.program.push(Instruction::Binary(Binary::Power));
            if let Some(exponent) = whole {
                self.program.splice(start.., [Instruction::Unary(Unary::Power(exponent))]);
            }
        }
        Ok(())
    }

    fn operand(&mut self) -> Result<()> {
        match self.tokens.next() {
            Some(Token::Number(text)) => self.program.push(Instruction::Number(text)),
            Some(Token::Name(name)) => self.named(&name)?,
            Some(Token::Symbol('(')) => {
                self.comparison()?;
                self.expect(')')?;
            }
            other => return Err(unexpected("a number, a name or `(`", other)),
        }
        Ok(())
    }

    /// Returns where each begins in the program.
    fn arguments(&mut self, count: usize) -> Result<Vec<usize>> {
        let mut starts = Vec::new();
        for index in 0..count {
            self.expect(if index == 0 { '(' } else { ',' })?;
            starts.push(self.program.len());
            self.comparison()?;
        }
        self.expect(')').map(|()| starts)
    }

    fn given_name(&mut self, name: &str, arity: usize) -> Result<()> {
        let starts = if arity > 0 { self.arguments(arity)? } else { Vec::new() };
        let mut arguments: Vec<Typed> =
            starts.into_iter().rev().map(|start| self.program.split_off(start)).collect();
        arguments.reverse();
        self.program.append(&mut self.names.meaning(name, arguments, self.depth)?);
        require::at_most("its length with all names written out", self.program.len(), MAX_EXPANDED)
    }

    fn named(&mut self, name: &str) -> Result<()> {
        if let Some(arity) = self.names.arity(name) {
            return self.given_name(name, arity);
        }
        let is = |known: &str| known.eq_ignore_ascii_case(name);
        let instruction = if is("pi") {
            Instruction::Pi
        } else if name == "e" {
            self.program.push(Instruction::Number("1".into()));
            Instruction::Unary(Unary::Exp)
        } else if is("if") {
            self.arguments(3)?;
            Instruction::Choose
        } else if is("frac") {
            self.arguments(1).and_then(|_| self.arguments(1))?;
            Instruction::Binary(Binary::Divide)
        } else if let Some((_, function)) = UNARY.into_iter().find(|(known, _)| is(known)) {
            self.arguments(1)?;
            Instruction::Unary(function)
        } else if let Some((_, function)) = BINARY.into_iter().find(|(known, _)| is(known)) {
            self.arguments(2)?;
            Instruction::Binary(function)
        } else {
            let functions =
                UNARY.map(|(name, _)| name).into_iter().chain(BINARY.map(|(name, _)| name));
            let built_in = ["pi", "e"].into_iter().chain(functions).chain(["if"]).map(String::from);
            let known = self.names.known().into_iter().chain(built_in).collect();
            let kind = "variable or function".into();
            return Err(Error::UnknownName { kind, name: name.into(), known });
        };
        self.program.push(instruction);
        Ok(())
    }
}
