//! One entry of a written tableau, and how far its typed digits can be trusted.

use num_bigint::BigUint;
use rkopt_core::expression::{Binary, Instruction, Unary, parse};
use rkopt_core::text::digits_and_place;
use rkopt_core::text::quoted;
use rkopt_core::{Error, Expression, Real, Result};

use super::rounding::DOUBLE_DIGITS;
use crate::ball::Ball;
use crate::exact;

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub text: String,
    pub program: Vec<Instruction<String>>,
}

/// The longest decimals of a tableau, to which all its decimals are taken to be rounded. So 0.5
/// among 16-digit entries stands for 0.5000000000000000.
#[derive(Clone, Copy, Debug)]
pub(super) struct Digits {
    pub significant: usize,
    /// The power of ten of the lowest digit.
    lowest_place: i32,
    /// Whether each decimal is an `f64` printed in full, whose last digits carry no information.
    pub from_doubles: bool,
    /// By how many units the last digit may be wrong, beyond its rounding.
    pub units_off: usize,
}

impl Entry {
    pub fn new(text: &str) -> Result<Self> {
        let entry = Self { text: text.into(), program: parse(text, &[])? };
        if entry.value::<f64>()?.is_finite() {
            return Ok(entry);
        }
        Err(Error::parse(format!("the entry {} is not a finite number", quoted(text))))
    }

    pub fn value<T: Real>(&self) -> Result<T> {
        Ok(Expression::from_program(&self.program, |_, literal| T::parse(literal))?.evaluate(&[]))
    }

    /// The value, give or take what each decimal in the entry can change it by.
    pub fn ball<T: Real>(&self, digits: Option<Digits>) -> Result<Ball<T>> {
        let mut ball = Ball::computed(self.value::<T>()?);
        let Some(digits) = digits else { return Ok(ball) };
        for (moved, literal) in self.decimals() {
            let shift =
                |place| if place == moved { digits.uncertainty(literal) } else { Ok(T::zero()) };
            let shifted = Expression::from_program(&self.program, |place, literal| {
                Ok(T::parse(literal)? + shift(place)?)
            })?;
            let change = (shifted.evaluate(&[]) - &ball.mid).abs();
            ball = if change.is_finite() { ball.widened(change) } else { ball };
        }
        Ok(ball)
    }

    pub fn has_decimals(&self) -> bool {
        self.decimals().next().is_some()
    }

    /// The denominator, if the entry is one whole number over another.
    pub fn denominator(&self) -> Option<BigUint> {
        let is_sign =
            |instruction: &&Instruction<String>| **instruction == Instruction::Unary(Unary::Negate);
        let parts: Vec<_> =
            self.program.iter().filter(|instruction| !is_sign(instruction)).collect();
        let [Instruction::Number(_), Instruction::Number(_), Instruction::Binary(Binary::Divide)] =
            parts[..]
        else {
            return None;
        };
        let value = exact::evaluate(&self.program).filter(|_| !self.has_decimals())?;
        Some(value.denom().magnitude().clone())
    }

    /// The nonzero literals with a decimal point, and their places in the program.
    fn decimals(&self) -> impl Iterator<Item = (usize, &str)> {
        self.program.iter().enumerate().filter_map(|(place, instruction)| match instruction {
            Instruction::Number(literal) if literal.contains('.') => digits_and_place(literal)
                .filter(|(digits, _)| !digits.is_empty())
                .map(|_| (place, literal.as_str())),
            _ => None,
        })
    }
}

impl Digits {
    /// `None` if no decimal has more than two digits, as those are taken to be exact.
    pub fn of<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Option<Self> {
        let mut found =
            Self { significant: 0, lowest_place: i32::MAX, from_doubles: true, units_off: 0 };
        for (_, literal) in entries.into_iter().flat_map(Entry::decimals) {
            let (digits, place) = digits_and_place(literal)?;
            let printed = format!("{:.*e}", digits.len() - 1, literal.parse::<f64>().ok()?);
            found.significant = found.significant.max(digits.len());
            found.lowest_place = found.lowest_place.min(place);
            found.from_doubles &= digits_and_place(&printed) == Some((digits, place));
        }
        (found.significant > 2).then_some(found)
    }

    /// 0.9 units of the last place, which lets digits pass that were cut off and not rounded. Tables
    /// fix either the significant digits or the decimal places, so the coarser of the two counts.
    fn uncertainty<T: Real>(&self, literal: &str) -> Result<T> {
        let (digits, place) = digits_and_place(literal).unwrap_or_default();
        let last = (place + digits.len() as i32 - self.significant as i32).max(self.lowest_place);
        let unit = T::parse(&format!("1e{last}"))?;
        let mut rounding = unit * T::ratio(9, 10);
        if self.from_doubles {
            rounding =
                rounding.max(T::parse(literal)? * T::ratio(1, 2).powi(f64::PRECISION as i32 - 2));
        }
        // Programs print doubles to different lengths, and each is off in its own last digit.
        let own = if DOUBLE_DIGITS.contains(&digits.len()) { place.max(last) } else { last };
        Ok(rounding + T::parse(&format!("1e{own}"))? * T::count(self.units_off))
    }
}
