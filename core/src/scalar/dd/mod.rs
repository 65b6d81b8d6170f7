//! The double-double scalar, in pure Rust on xprec.

mod functions;

use std::ops::{AddAssign, DivAssign, MulAssign, Neg, RemAssign, SubAssign};

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{FloatConst, Signed, ToPrimitive, pow};
use xprec::Df64;

use super::field::{Function, Primitive, derive_field, derive_formats, for_each_function};
use super::{Number, Real, exponent_notation, not_a_number};
use crate::Result;

/// The unevaluated sum of two `f64`: 31 digits with the range of `f64`, and no C library.
///
/// It is `Copy` and several times as fast as multiprecision. Its operations are accurate to a few
/// units of [`epsilon`](Real::epsilon) but not correctly rounded, and below 1e-292 its digits
/// dwindle to those of `f64`.
///
/// ```
/// # use rkopt_core::{Dd, Real, nalgebra::RealField};
/// assert_eq!(format!("{:.30e}", Dd::pi()), "3.141592653589793238462643383280e0");
/// assert_eq!(Dd::parse(&Dd::pi().to_decimal()), Ok(Dd::pi()));
/// ```
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Dd(Df64);

/// No sum of two doubles has more significant decimal digits.
const MAX_DIGITS: usize = 1400;

impl Dd {
    /// The error terms of an infinite operand or result are NaN, so there `f64` decides.
    #[inline]
    fn finite_or(value: Df64, coarse: impl FnOnce() -> f64) -> Self {
        Self(if value.hi().is_finite() { value } else { Df64::new(coarse()) })
    }

    fn nearest(value: &BigRational) -> Option<Self> {
        let high = value.to_f64()?;
        let low = (value - BigRational::from_float(high)?).to_f64()?;
        Some(Self::from_double(high) + Self::from_double(low))
    }

    fn exact(&self) -> Option<BigRational> {
        Some(BigRational::from_float(self.0.hi())? + BigRational::from_float(self.0.lo())?)
    }

    /// Exponent notation with the given number of significant digits, or with enough to restore it.
    fn scientific(&self, digits: Option<usize>) -> String {
        let Some(size) = self.exact().filter(|_| !self.vanishes()).map(|value| value.abs()) else {
            return format!("{:.*e}", digits.map_or(0, |digits| digits - 1), self.0.hi());
        };
        let rounded = |digits: usize| {
            // The logarithm may be one too high or low next to a power of ten.
            let lowest = self.0.hi().abs().log10().floor() as i32 - 1;
            let at = |exponent: i32| (&size * power_of_ten(digits as i32 - 1 - exponent)).round();
            let mut texts = (lowest..).map(|exponent| (at(exponent).numer().to_string(), exponent));
            texts.find(|(text, _)| text.len() <= digits).unwrap_or_default()
        };
        if let Some((text, exponent)) = digits.map(rounded) {
            return exponent_notation(self.sign_bit(), &text, exponent);
        }
        // The two parts may lie far apart, so no fixed number of digits restores every value.
        let written = |(text, exponent): (String, i32)| {
            exponent_notation(self.sign_bit(), text.trim_end_matches('0'), exponent)
        };
        let mut candidates = [30, 34, 36, 40, 80, MAX_DIGITS].into_iter().map(rounded).map(written);
        candidates
            .find(|text| Self::parse(text) == Ok(*self))
            .unwrap_or_else(|| written(rounded(34)))
    }
}

fn power_of_ten(exponent: i32) -> BigRational {
    BigRational::from_integer(10.into()).pow(exponent)
}

/// The magnitude of a decimal that `f64` has read as finite and not zero.
fn decimal_size(text: &str) -> Option<BigRational> {
    let (digits, place) = crate::literal::digits_and_place(text)?;
    let (kept, dropped) = digits.split_at(digits.len().min(MAX_DIGITS));
    Some(power_of_ten(place + dropped.len() as i32) * kept.parse::<BigInt>().ok()?)
}

fn in_doubles(function: Function, x: f64) -> f64 {
    macro_rules! cases {
        ($($method:ident $case:ident),*) => { match function { $(Function::$case => x.$method()),* } };
    }
    for_each_function!(cases)
}

impl Number for Dd {}

impl Real for Dd {
    // The format has 106 bits, but a product or a quotient is off by several units of the last.
    const PRECISION: u32 = 104;

    fn int(n: i64) -> Self {
        let high = n as f64;
        Self(Df64::new_full(high, (i128::from(n) - high as i128) as f64))
    }

    fn parse(text: &str) -> Result<Self> {
        let high = f64::parse(text)?;
        if high == 0.0 || !high.is_finite() {
            return Ok(Self::from_double(high));
        }
        let size = decimal_size(text.trim()).as_ref().and_then(Self::nearest);
        size.map(|size| if high < 0.0 { -size } else { size }).ok_or_else(|| not_a_number(text))
    }

    fn to_decimal(&self) -> String {
        self.scientific(None)
    }

    #[inline]
    fn to_f64(&self) -> f64 {
        self.0.hi()
    }

    #[inline]
    fn epsilon() -> Self {
        Self::from_double(2.0 * f64::EPSILON * f64::EPSILON)
    }
}

impl Primitive for Dd {
    #[inline]
    fn from_double(value: f64) -> Self {
        Self(Df64::new(value))
    }

    fn half_turn() -> Self {
        Self(Df64::PI())
    }

    fn largest() -> Option<Self> {
        Some(Self::from_double(f64::MAX))
    }

    #[inline]
    fn finite(&self) -> bool {
        self.0.hi().is_finite()
    }

    #[inline]
    fn sign_bit(&self) -> bool {
        self.0.hi().is_sign_negative()
    }

    #[inline]
    fn vanishes(&self) -> bool {
        self.0.hi() == 0.0
    }

    #[inline]
    fn clear(&mut self) {
        *self = Self::from_double(0.0);
    }

    fn apply(self, function: Function) -> Self {
        let high = self.0.hi();
        // The reduction of a larger angle would lose a third of the digits unnoticed.
        if function.takes_an_angle() && high.abs() > f64::from(1 << 30) {
            return Self::from_double(f64::NAN);
        }
        match function {
            _ if self.finite() => self.evaluate(function),
            Function::Atan => self.angle(&Self::int(1)),
            _ => Self::from_double(in_doubles(function, high)),
        }
    }

    fn power(self, exponent: &Self) -> Self {
        let whole = exponent.0.hi() as i32;
        let is_whole = |x: Self| x.apply(Function::Floor) == x;
        if *exponent == Self::int(whole.into()) {
            return self.integer_power(whole);
        }
        if self.vanishes()
            || !self.finite()
            || self.magnitude() == Self::int(1) && !exponent.finite()
        {
            return Self::from_double(self.0.hi().powf(exponent.0.hi()));
        }
        let size = (self.magnitude().apply(Function::Ln) * exponent).apply(Function::Exp);
        match self.sign_bit() {
            true if !is_whole(*exponent) => Self::from_double(f64::NAN),
            true if !is_whole(exponent.scaled(-1)) => -size,
            _ => size,
        }
    }

    fn integer_power(self, exponent: i32) -> Self {
        let base = if exponent < 0 { Self::int(1) / self } else { self };
        pow(base, exponent.unsigned_abs() as usize)
    }

    fn angle(self, x: &Self) -> Self {
        let coarse = self.0.hi().atan2(x.0.hi());
        if [self, *x].iter().all(|leg| leg.finite() && !leg.vanishes()) {
            // The quotient may overflow, which xprec's own `atan2` does not survive.
            let turn = if x.sign_bit() {
                Self::int(if self.sign_bit() { -1 } else { 1 })
            } else {
                Self::int(0)
            };
            return (self / x).apply(Function::Atan) + turn * Self::half_turn();
        }
        // On an axis or at infinity, the angle is a multiple of π/4.
        Self::from_double((coarse / f64::FRAC_PI_4()).round() / 4.0) * Self::half_turn()
    }
}

macro_rules! forward_to_xprec {
    ($($Assign:ident $assign:ident $op:tt),*) => {$(
        impl $Assign<&Self> for Dd {
            #[inline]
            fn $assign(&mut self, other: &Self) {
                *self = Self::finite_or(self.0 $op other.0, || self.0.hi() $op other.0.hi());
            }
        }
    )*};
}

forward_to_xprec!(AddAssign add_assign +, SubAssign sub_assign -, MulAssign mul_assign *);

impl DivAssign<&Self> for Dd {
    #[inline(never)]
    fn div_assign(&mut self, divisor: &Self) {
        let coarse = || self.0.hi() / divisor.0.hi();
        *self = match divisor.0.hi().abs() {
            1e-250..1e250 => Self::finite_or(self.0 / divisor.0, coarse),
            _ if !coarse().is_normal() => Self::from_double(coarse()),
            // xprec multiplies by the reciprocal, which would leave the range.
            _ => {
                let shift = -divisor.binary_exponent();
                Self::finite_or(self.scaled(shift).0 / divisor.scaled(shift).0, coarse)
            }
        };
    }
}

impl RemAssign<&Self> for Dd {
    /// It is exact, since a rounded quotient can be off by more than the whole remainder.
    fn rem_assign(&mut self, divisor: &Self) {
        let exact = self.exact().zip(divisor.exact().filter(|_| !divisor.vanishes()));
        let rest = exact.and_then(|(dividend, divisor)| Self::nearest(&(dividend % divisor)));
        *self = match rest {
            None if self.finite() && divisor.0.hi().is_infinite() => *self,
            _ => rest.unwrap_or(Self::from_double(f64::NAN)),
        };
    }
}

impl Neg for Dd {
    type Output = Self;

    #[inline]
    fn neg(self) -> Self {
        Self(-self.0)
    }
}

derive_field!([] Dd);
derive_formats!([] Dd);
