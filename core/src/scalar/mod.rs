//! The scalar traits, and their implementation for `f64`.

mod dd;
mod dual;
mod field;
#[cfg(feature = "mp")]
mod mp;
pub mod raised;
mod traced;

use std::fmt::LowerExp;
use std::iter::Sum;

use nalgebra::{ComplexField, RealField};
use num_complex::Complex;
use num_traits::{NumAssignRef, NumRef};

use crate::{Error, Result};
pub use dd::Dd;
pub use dual::Dual;
#[cfg(feature = "mp")]
pub use mp::Mp;
pub use traced::Traced;

/// A real or complex number, with the in-place arithmetic that keeps allocation out of inner loops.
///
/// The defaults are right for any type. A scalar that lives on the heap overrides them.
pub trait Number: ComplexField + NumRef + NumAssignRef {
    /// `self ← self + a b`
    #[inline]
    fn add_product(&mut self, a: &Self, b: &Self) {
        *self += a.clone() * b;
    }

    /// `self ← self − a b`
    #[inline]
    fn sub_product(&mut self, a: &Self, b: &Self) {
        *self -= a.clone() * b;
    }

    /// `self ← self + Σ aᵢ bᵢ`, which a scalar on the heap may do much faster than term by term.
    #[doc(hidden)]
    #[inline]
    fn add_products<'a>(&mut self, terms: impl Iterator<Item = (&'a Self, &'a Self)> + Clone) {
        terms.for_each(|(a, b)| self.add_product(a, b));
    }

    /// `self ← value`
    #[inline]
    fn assign(&mut self, value: &Self) {
        self.clone_from(value);
    }
}

/// The scalar that everything in rkopt is generic over.
///
/// This one bound brings arithmetic, the elementary functions and nalgebra's decompositions. A
/// scalar is `Clone` but need not be `Copy`: the right operand of `+ - * /` may be a reference.
/// Write constants with [`int`](Real::int), [`ratio`](Real::ratio) or [`parse`](Real::parse), since
/// an `f64` literal would carry its rounding error into a finer scalar.
///
/// ```
/// # use rkopt_core::Real;
/// fn golden_ratio<T: Real>() -> T {
///     T::ratio(1, 2) + T::int(5).sqrt() / T::int(2)
/// }
/// assert_eq!(golden_ratio::<f64>().to_decimal(), "1.618033988749895e0");
/// ```
pub trait Real: Number<RealField = Self> + RealField + Sum + LowerExp {
    /// The number of bits in the significand.
    const PRECISION: u32;

    /// The bits that are in use. rkopt's own code asks for these, since its program may raise them.
    #[doc(hidden)]
    #[inline]
    fn precision() -> u32 {
        Self::PRECISION
    }

    /// The integer `n`.
    fn int(n: i64) -> Self;

    /// Reads a decimal number such as `-1.25e-3`, rounded once to the working precision.
    fn parse(text: &str) -> Result<Self>;

    /// The number in exponent notation, with enough digits for [`parse`](Real::parse) to restore it.
    fn to_decimal(&self) -> String;

    /// The nearest `f64`, for plots and reports.
    fn to_f64(&self) -> f64;

    /// The distance from 1 to the next number, `2^(1 − PRECISION)`. Every tolerance derives from it.
    fn epsilon() -> Self {
        Self::ratio(1, 2).powi(Self::precision() as i32 - 1)
    }

    /// The quotient of two integers.
    fn ratio(numerator: i64, denominator: i64) -> Self {
        Self::int(numerator) / Self::int(denominator)
    }

    /// A count or an index as a scalar.
    fn count(n: usize) -> Self {
        Self::int(i64::try_from(n).unwrap_or(i64::MAX))
    }
}

/// Whether a number owns memory. Its arithmetic is then so slow that the order of access does not
/// matter, and kernels form whole sums with [`Number::add_products`].
pub(crate) const fn is_on_heap<E>() -> bool {
    std::mem::needs_drop::<E>()
}

impl Number for f64 {}

impl Real for f64 {
    const PRECISION: u32 = f64::MANTISSA_DIGITS;

    #[inline]
    fn int(n: i64) -> Self {
        n as f64
    }

    fn parse(text: &str) -> Result<Self> {
        text.trim().parse().map_err(|_| not_a_number(text))
    }

    fn to_decimal(&self) -> String {
        format!("{self:e}")
    }

    #[inline]
    fn to_f64(&self) -> f64 {
        *self
    }

    #[inline]
    fn epsilon() -> Self {
        f64::EPSILON
    }
}

impl<T: Real> Number for Complex<T> {
    #[inline]
    fn add_product(&mut self, a: &Self, b: &Self) {
        self.re.add_product(&a.re, &b.re);
        self.im.add_product(&a.im, &b.re);
        self.re.sub_product(&a.im, &b.im);
        self.im.add_product(&a.re, &b.im);
    }

    #[inline]
    fn sub_product(&mut self, a: &Self, b: &Self) {
        self.re.sub_product(&a.re, &b.re);
        self.im.sub_product(&a.im, &b.re);
        self.re.add_product(&a.im, &b.im);
        self.im.sub_product(&a.re, &b.im);
    }

    #[inline]
    fn assign(&mut self, value: &Self) {
        self.re.assign(&value.re);
        self.im.assign(&value.im);
    }
}

fn not_a_number(text: &str) -> Error {
    Error::parse(format!("{} is not a number", crate::literal::quoted(text)))
}

/// The digits with a point after the first, as `{:e}` prints an `f64`.
fn exponent_notation(negative: bool, digits: &str, exponent: i32) -> String {
    let (sign, (first, rest)) = (if negative { "-" } else { "" }, digits.split_at(1));
    let point = if rest.is_empty() { "" } else { "." };
    format!("{sign}{first}{point}{rest}e{exponent}")
}
