//! Dual numbers, for automatic differentiation in any scalar.

use std::cmp::Ordering;
use std::ops::{AddAssign, DivAssign, MulAssign, Neg, RemAssign, SubAssign};

use super::field::{Function, Primitive, derive_field, derive_formats};
use super::{Number, Real};
use crate::Result;

/// A value with its derivative in one direction. It is a [`Real`] itself, so generic code carries
/// the derivative along, and `Dual<Dual<T>>` carries second derivatives.
///
/// Comparisons and printing see the value alone.
///
/// ```
/// # use rkopt_core::{Dual, Real};
/// fn cube<T: Real>(x: T) -> T {
///     x.powi(3)
/// }
/// assert_eq!(*cube(Dual::new(2.0, 1.0)).slope(), 12.0);
/// ```
#[derive(Clone)]
pub struct Dual<T> {
    value: T,
    slope: T,
}

impl<T: Real> Dual<T> {
    /// A value and its derivative.
    #[inline]
    pub fn new(value: T, slope: T) -> Self {
        Self { value, slope }
    }

    /// A value whose derivative is 0.
    #[inline]
    pub fn constant(value: T) -> Self {
        Self::new(value, T::zero())
    }

    /// The value.
    pub fn value(&self) -> &T {
        &self.value
    }

    /// The derivative.
    pub fn slope(&self) -> &T {
        &self.slope
    }

    /// The chain rule. A constant stays one even where the derivative is infinite, as that of √0.
    #[inline]
    fn chain(self, value: T, derivative: impl FnOnce(T, &T) -> T) -> Self {
        let slope = if self.slope.is_zero() {
            self.slope
        } else {
            derivative(self.value, &value) * self.slope
        };
        Self { value, slope }
    }

    #[inline]
    fn has_finite_parts(&self) -> bool {
        self.value.is_finite() && self.slope.is_finite()
    }

    pub(super) fn scientific(&self, digits: Option<usize>) -> String {
        digits.map_or_else(
            || self.value.to_decimal(),
            |digits| format!("{:.*e}", digits - 1, self.value),
        )
    }
}

impl<T: Real> Number for Dual<T> {}

impl<T: Real> Real for Dual<T> {
    const PRECISION: u32 = T::PRECISION;

    fn precision() -> u32 {
        T::precision()
    }

    #[inline]
    fn int(n: i64) -> Self {
        Self::constant(T::int(n))
    }

    #[inline]
    fn ratio(numerator: i64, denominator: i64) -> Self {
        Self::constant(T::ratio(numerator, denominator))
    }

    fn parse(text: &str) -> Result<Self> {
        T::parse(text).map(Self::constant)
    }

    fn to_decimal(&self) -> String {
        self.value.to_decimal()
    }

    fn to_f64(&self) -> f64 {
        self.value.to_f64()
    }
}

impl<T: Real> Primitive for Dual<T> {
    fn from_double(value: f64) -> Self {
        Self::constant(nalgebra::convert(value))
    }

    fn half_turn() -> Self {
        Self::constant(T::pi())
    }

    fn largest() -> Option<Self> {
        T::max_value().map(Self::constant)
    }

    fn finite(&self) -> bool {
        self.value.is_finite()
    }

    fn sign_bit(&self) -> bool {
        self.value.is_sign_negative()
    }

    /// Kernels skip terms that vanish, which they may only if the derivative does too.
    #[inline]
    fn vanishes(&self) -> bool {
        self.value.is_zero() && self.slope.is_zero()
    }

    fn clear(&mut self) {
        self.value.set_zero();
        self.slope.set_zero();
    }

    fn apply(self, function: Function) -> Self {
        type Rule<T> = (fn(T) -> T, fn(T, &T) -> T);
        // Each derivative in terms of the argument x and the value f.
        let (value, derivative): Rule<T> = match function {
            Function::Floor => (T::floor, |_, _| T::zero()),
            Function::Ceil => (T::ceil, |_, _| T::zero()),
            Function::Round => (T::round, |_, _| T::zero()),
            Function::Trunc => (T::trunc, |_, _| T::zero()),
            Function::Sqrt => (T::sqrt, |_, f| T::ratio(1, 2) / f),
            Function::Cbrt => (T::cbrt, |_, f| T::ratio(1, 3) / f / f),
            Function::Exp => (T::exp, |_, f| f.clone()),
            Function::ExpM1 => (T::exp_m1, |x, _| x.exp()),
            Function::Ln => (T::ln, |x, _| x.recip()),
            Function::Ln1p => (T::ln_1p, |x, _| (x + T::one()).recip()),
            Function::Sin => (T::sin, |x, _| x.cos()),
            Function::Cos => (T::cos, |x, _| -x.sin()),
            Function::Tan => (T::tan, |_, f| f.clone() * f + T::one()),
            Function::Asin => (T::asin, |x, _| (T::one() - x.powi(2)).sqrt().recip()),
            Function::Acos => (T::acos, |x, _| -(T::one() - x.powi(2)).sqrt().recip()),
            Function::Atan => (T::atan, |x, _| (T::one() + x.powi(2)).recip()),
            Function::Sinh => (T::sinh, |x, _| x.cosh()),
            Function::Cosh => (T::cosh, |x, _| x.sinh()),
            Function::Tanh => (T::tanh, |_, f| T::one() - f.clone() * f),
            Function::Asinh => (T::asinh, |x, _| (x.powi(2) + T::one()).sqrt().recip()),
            Function::Acosh => (T::acosh, |x, _| (x.powi(2) - T::one()).sqrt().recip()),
            Function::Atanh => (T::atanh, |x, _| (T::one() - x.powi(2)).recip()),
        };
        let value = value(self.value.clone());
        self.chain(value, derivative)
    }

    fn power(self, exponent: &Self) -> Self {
        let (base, n) = (self.value.clone(), exponent.value.clone());
        let mut power =
            self.chain(base.clone().powf(n.clone()), |x, _| x.powf(n.clone() - T::one()) * &n);
        if !exponent.slope.is_zero() {
            power.slope += base.ln() * &power.value * &exponent.slope;
        }
        power
    }

    #[inline]
    fn integer_power(self, n: i32) -> Self {
        match n {
            0 => Self::int(1),
            1 => self,
            2 => self.clone() * self,
            _ => {
                let value = self.value.clone().powi(n);
                self.chain(value, |x, _| x.powi(n.saturating_sub(1)) * T::int(n.into()))
            }
        }
    }

    fn angle(self, x: &Self) -> Self {
        let square = self.value.clone().powi(2) + x.value.clone().powi(2);
        let slope = (self.slope * &x.value - x.slope.clone() * &self.value) / square;
        Self::new(self.value.atan2(x.value.clone()), slope)
    }
}

impl<T: Real> AddAssign<&Self> for Dual<T> {
    #[inline]
    fn add_assign(&mut self, other: &Self) {
        self.value += &other.value;
        self.slope += &other.slope;
    }
}

impl<T: Real> SubAssign<&Self> for Dual<T> {
    #[inline]
    fn sub_assign(&mut self, other: &Self) {
        self.value -= &other.value;
        self.slope -= &other.slope;
    }
}

impl<T: Real> MulAssign<&Self> for Dual<T> {
    #[inline]
    fn mul_assign(&mut self, other: &Self) {
        if self.has_finite_parts() && other.has_finite_parts() {
            self.slope *= &other.value;
            self.slope.add_product(&self.value, &other.slope);
        } else {
            self.slope = term(&self.slope, &other.value) + term(&self.value, &other.slope);
        }
        self.value *= &other.value;
    }
}

/// A term of a derivative. With a factor of 0 it vanishes even if the other is infinite, as in that of
/// `x √|x|` at 0.
#[cold]
fn term<T: Real>(a: &T, b: &T) -> T {
    if a.is_zero() || b.is_zero() { T::zero() } else { a.clone() * b }
}

impl<T: Real> DivAssign<&Self> for Dual<T> {
    #[inline]
    fn div_assign(&mut self, other: &Self) {
        self.value /= &other.value;
        // A divisor that has overflowed takes the derivative with it.
        if !other.value.is_finite() && self.value == T::zero() {
            return self.clear();
        }
        self.slope.sub_product(&self.value, &other.slope);
        self.slope /= &other.value;
    }
}

impl<T: Real> RemAssign<&Self> for Dual<T> {
    fn rem_assign(&mut self, other: &Self) {
        self.slope.sub_product(&(self.value.clone() / &other.value).trunc(), &other.slope);
        self.value %= &other.value;
    }
}

impl<T: Real> Neg for Dual<T> {
    type Output = Self;

    #[inline]
    fn neg(self) -> Self {
        Self::new(-self.value, -self.slope)
    }
}

impl<T: Real> PartialEq for Dual<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl<T: Real> PartialOrd for Dual<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.value.partial_cmp(&other.value)
    }
}

derive_field!([T: Real] Dual<T>);
derive_formats!([T: Real] Dual<T>);
