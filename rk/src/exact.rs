//! Recognises rational numbers: in what was typed, and in what was computed.

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{One, Pow, Signed, ToPrimitive, Zero};
use rkopt_core::Real;
use rkopt_core::expression::{Binary, Instruction, Unary};
use rkopt_core::text::digits_and_place;

/// Larger fractions would make exact arithmetic slow, and are judged in floating point.
const MAX_BITS: u64 = 4096;

fn size(x: &BigRational) -> u64 {
    x.numer().bits().max(x.denom().bits())
}

pub(crate) fn decimal(literal: &str) -> Option<BigRational> {
    let (digits, place) = digits_and_place(literal)?;
    let whole = BigRational::from(digits.parse::<BigInt>().unwrap_or_default());
    let value = whole * power(BigRational::from(BigInt::from(10)), place)?;
    Some(if literal.starts_with('-') { -value } else { value })
}

fn power(base: BigRational, exponent: i32) -> Option<BigRational> {
    let fits = size(&base) * u64::from(exponent.unsigned_abs()) <= 2 * MAX_BITS;
    (fits && (exponent >= 0 || !base.is_zero())).then(|| Pow::pow(base, exponent))
}

/// The value of an expression, if arithmetic alone shows it to be rational.
pub(crate) fn evaluate(program: &[Instruction<String>]) -> Option<BigRational> {
    let mut stack: Vec<BigRational> = Vec::new();
    for instruction in program {
        let value = match instruction {
            Instruction::Number(literal) => decimal(literal)?,
            Instruction::Unary(Unary::Negate) => -stack.pop()?,
            Instruction::Unary(Unary::Power(exponent)) => power(stack.pop()?, *exponent)?,
            Instruction::Binary(operator) => match (operator, stack.pop()?, stack.pop()?) {
                (Binary::Add, y, x) => x + y,
                (Binary::Subtract, y, x) => x - y,
                (Binary::Multiply, y, x) => x * y,
                (Binary::Divide, y, x) if !y.is_zero() => x / y,
                (Binary::Power, y, x) if y.is_integer() => power(x, y.to_i32()?)?,
                _ => return None,
            },
            _ => return None,
        };
        stack.push(Some(value).filter(|value| size(value) <= MAX_BITS)?);
    }
    stack.pop()
}

/// The fraction within `radius` of `x`, if its denominator is too short to be a coincidence.
///
/// An irrational number comes that near to a denominator below `ε^(−1/3)` with a chance of about
/// `ε^(1/3)`. The candidates are the convergents of its continued fraction.
pub(crate) fn recognise<T: Real>(x: &T, radius: &T) -> Option<BigRational> {
    let (x, radius) = (decimal(&x.to_decimal())?, decimal(&radius.to_decimal())?);
    let (mut above, mut below) = ([BigInt::zero(), BigInt::one()], [BigInt::one(), BigInt::zero()]);
    let mut rest = x.clone();
    loop {
        let whole = rest.floor();
        for pair in [&mut above, &mut below] {
            pair[0] += whole.numer() * &pair[1];
            pair.swap(0, 1);
        }
        if below[1].bits() > u64::from(T::precision() / 3) {
            return None;
        }
        let convergent = BigRational::new(above[1].clone(), below[1].clone());
        if (&convergent - &x).abs() <= radius {
            return Some(convergent);
        }
        rest = (rest - whole).recip();
    }
}
