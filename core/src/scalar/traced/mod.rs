//! Numbers that carry their sparse first and second derivatives.

mod trace;

use std::cmp::Ordering;
use std::ops::{AddAssign, DivAssign, MulAssign, Neg, RemAssign, SubAssign};

use nalgebra::ComplexField;
use num_traits::Zero;

use super::field::{Function, Primitive, derive_field, derive_formats};
use super::{Dual, Number, Real};
use crate::Result;
use trace::Trace;

/// A number that knows its first and second derivatives by the unknowns that it depends on.
///
/// Formulas compute with it as with any [`Real`], and pay only for the unknowns that each result has
/// touched. So a stencil gets its sparse Jacobian and Hessian in one pass. The left operand of
/// `+ - * /` may be a reference too, and the right one a plain T, which keeps all its digits.
/// Comparisons and printing see the value alone.
///
/// ```
/// # use rkopt_core::{Real, Traced};
/// fn burgers<T: Real>([left, own, right]: [&Traced<T>; 3], spacing: &T) -> Traced<T> {
///     (left - right) * own / spacing / T::int(2)
/// }
/// let y = [1.0, 2.0, 4.0].map(Traced::constant);
/// assert_eq!(*burgers(y.each_ref(), &0.5).value(), -6.0);
/// ```
#[derive(Clone)]
pub struct Traced<T> {
    value: T,
    /// A constant has none.
    trace: Option<Box<Trace<T>>>,
}

impl<T: Real> Traced<T> {
    /// A value that depends on no unknown.
    #[inline]
    pub fn constant(value: T) -> Self {
        Self { value, trace: None }
    }

    /// The value.
    pub fn value(&self) -> &T {
        &self.value
    }

    /// A value with one slope. Second derivatives are kept only if it `bends`.
    #[doc(hidden)]
    pub fn varying(value: T, unknown: usize, slope: T, bends: bool) -> Self {
        Self { value, trace: Some(Trace::new(unknown, slope, bends).into()) }
    }

    /// The gradient. Repeated entries add up.
    #[doc(hidden)]
    pub fn slopes(&self) -> impl Iterator<Item = (usize, &T)> {
        self.trace.iter().flat_map(|trace| trace.slopes())
    }

    /// The entries of a matrix that makes the Hessian together with its transpose.
    #[doc(hidden)]
    pub fn bends(&self) -> impl Iterator<Item = (usize, usize, &T)> {
        self.trace.iter().flat_map(|trace| trace.bends())
    }

    /// Whether the Hessian had too many entries to be kept.
    #[doc(hidden)]
    pub fn is_too_dense(&self) -> bool {
        self.trace.as_ref().is_some_and(|trace| trace.is_too_dense)
    }

    /// The chain rule, with the derivatives that dual numbers find.
    #[inline(never)]
    fn chain(self, function: &dyn Fn(Dual<Dual<T>>) -> Dual<Dual<T>>) -> Self {
        let Self { value, mut trace } = self;
        let seed = T::int(trace.is_some().into());
        let image = function(Dual::new(Dual::new(value, seed.clone()), Dual::constant(seed)));
        if let Some(trace) = &mut trace {
            trace.compose(image.value().slope(), image.slope().slope());
        }
        Self { value: image.value().value().clone(), trace }
    }

    /// Adds a multiple of the derivatives of another number.
    fn add_trace(&mut self, factor: &T, other: &Self) {
        let Some(other) = &other.trace else { return };
        match &mut self.trace {
            Some(own) => own.add_scaled(factor, other),
            none => none.insert(other.clone()).scale(factor),
        }
    }

    fn scientific(&self, digits: Option<usize>) -> String {
        Dual::constant(self.value.clone()).scientific(digits)
    }
}

impl<T: Real> Number for Traced<T> {}

impl<T: Real> Real for Traced<T> {
    const PRECISION: u32 = T::PRECISION;

    fn precision() -> u32 {
        T::precision()
    }

    #[inline]
    fn int(n: i64) -> Self {
        Self::constant(T::int(n))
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

impl<T: Real> Primitive for Traced<T> {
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

    fn vanishes(&self) -> bool {
        self.value.is_zero() && self.trace.is_none()
    }

    fn clear(&mut self) {
        *self = Self::zero();
    }

    fn apply(self, function: Function) -> Self {
        self.chain(&|x| x.apply(function))
    }

    fn power(self, exponent: &Self) -> Self {
        if exponent.trace.is_none() {
            return self.chain(&|x| x.powf(Dual::constant(Dual::constant(exponent.value.clone()))));
        }
        let value = self.value.clone().powf(exponent.value.clone());
        Self { value, ..(self.ln() * exponent).exp() }
    }

    fn integer_power(self, exponent: i32) -> Self {
        self.chain(&|x| x.powi(exponent))
    }

    /// Up to a constant it is the arc tangent of whichever quotient is the smaller.
    fn angle(self, x: &Self) -> Self {
        let value = self.value.clone().atan2(x.value.clone());
        let is_flat = self.value.clone().abs() <= x.value.clone().abs();
        let angle = if is_flat { (self / x).atan() } else { -(x / self).atan() };
        Self { value, ..angle }
    }
}

impl<T: Real> AddAssign<&Self> for Traced<T> {
    fn add_assign(&mut self, other: &Self) {
        self.value += &other.value;
        self.add_trace(&T::one(), other);
    }
}

impl<T: Real> SubAssign<&Self> for Traced<T> {
    fn sub_assign(&mut self, other: &Self) {
        self.value -= &other.value;
        self.add_trace(&-T::one(), other);
    }
}

impl<T: Real> MulAssign<&Self> for Traced<T> {
    fn mul_assign(&mut self, other: &Self) {
        if let Some(own) = &mut self.trace {
            own.multiply(&other.value, other.trace.as_deref());
        }
        self.add_trace(&self.value.clone(), other);
        self.value *= &other.value;
    }
}

impl<T: Real> DivAssign<&Self> for Traced<T> {
    fn div_assign(&mut self, other: &Self) {
        let quotient = self.value.clone() / &other.value;
        match (&mut self.trace, &other.trace) {
            (None, None) => {}
            (Some(own), None) => own.scale(&other.value.clone().recip()),
            _ => *self *= other.clone().chain(&Dual::recip),
        }
        self.value = quotient;
    }
}

impl<T: Real> RemAssign<&Self> for Traced<T> {
    fn rem_assign(&mut self, other: &Self) {
        self.add_trace(&-(self.value.clone() / &other.value).trunc(), other);
        self.value %= &other.value;
    }
}

impl<T: Real> Neg for Traced<T> {
    type Output = Self;

    fn neg(self) -> Self {
        self * Self::int(-1)
    }
}

impl<T: Real> Neg for &Traced<T> {
    type Output = Traced<T>;

    fn neg(self) -> Traced<T> {
        -self.clone()
    }
}

impl<T: Real> PartialEq for Traced<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl<T: Real> PartialOrd for Traced<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.value.partial_cmp(&other.value)
    }
}

/// The forms of an operator that let a formula do without clones and conversions.
macro_rules! derive_mixed {
    ($($Op:ident $op:ident),*) => {$(
        derive_mixed!($Op $op: Traced<T>, T, |x, y| (x, Traced::constant(y)));
        derive_mixed!($Op $op: Traced<T>, &T, |x, y| (x, Traced::constant(y.clone())));
        derive_mixed!($Op $op: &Traced<T>, T, |x, y| (x.clone(), Traced::constant(y)));
        derive_mixed!($Op $op: &Traced<T>, &T, |x, y| (x.clone(), Traced::constant(y.clone())));
        derive_mixed!($Op $op: &Traced<T>, Traced<T>, |x, y| (x.clone(), y));
        derive_mixed!($Op $op: &Traced<T>, &Traced<T>, |x, y| (x.clone(), y));
    )*};
    ($Op:ident $op:ident: $Left:ty, $Right:ty, |$x:ident, $y:ident| $operands:expr) => {
        impl<T: Real> std::ops::$Op<$Right> for $Left {
            type Output = Traced<T>;

            fn $op(self, $y: $Right) -> Traced<T> {
                let $x = self;
                let (left, right) = $operands;
                std::ops::$Op::$op(left, right)
            }
        }
    };
}

derive_mixed!(Add add, Sub sub, Mul mul, Div div);
derive_field!([T: Real] Traced<T>);
derive_formats!([T: Real] Traced<T>);

#[cfg(test)]
mod tests {
    use super::*;

    fn formulas<S: Real>(z: &[S]) -> Vec<S> {
        let [x, y, w] = [0, 1, 2].map(|i| z[i].clone());
        let long_sum: S = (1..60).map(|k| z[k % z.len()].clone() * S::count(k)).sum();
        vec![
            x.clone() * &y * &x - w.clone() / &y,
            (x.clone() * &y).sin().exp() / (w.clone() + &x).sqrt(),
            x.clone().powf(y.clone()) + w.clone().powf(S::ratio(3, 2)) + y.clone().powi(-3),
            x.clone().atan2(-y.clone()) * w.clone().atan2(x.clone()),
            -(x.clone() - &w).abs().max(y.clone() * &y) % x,
            long_sum.clone().ln() * long_sum,
        ]
    }

    #[test]
    fn derivatives_are_those_of_dual_numbers() {
        let z: Vec<f64> = (0..12).map(|k| 0.3 + 0.37 * f64::from(k)).collect();
        let traced: Vec<_> = (0..z.len()).map(|i| Traced::varying(z[i], i, 1.0, true)).collect();
        let results = formulas(&traced);
        for (i, j) in (0..z.len()).flat_map(|i| (0..z.len()).map(move |j| (i, j))) {
            let seeded = |k: usize| {
                Dual::new(Dual::new(z[k], f64::from(k == i)), Dual::constant(f64::from(k == j)))
            };
            let duals = formulas(&(0..z.len()).map(seeded).collect::<Vec<_>>());
            for (result, dual) in results.iter().zip(duals) {
                let slope: f64 = result.slopes().filter(|(k, _)| *k == i).map(|(_, x)| x).sum();
                let half = |place| {
                    result.bends().filter(|&(k, l, _)| (k, l) == place).map(|x| x.2).sum::<f64>()
                };
                let found = [*result.value(), slope, half((i, j)) + half((j, i))];
                let wanted = [dual.value().value(), dual.value().slope(), dual.slope().slope()];
                for (found, wanted) in found.into_iter().zip(wanted) {
                    assert!((found - wanted).abs() <= 1e-12 * (1.0 + wanted.abs()), "{i} {j}");
                }
            }
        }
    }

    #[test]
    fn repeated_sums_stay_short() {
        let mut sum: Traced<f64> = (0..100).map(|i| Traced::varying(1.0, i, 1.0, true)).sum();
        for _ in 0..40 {
            sum = &sum + &sum;
        }
        assert!(sum.slopes().count() <= 400);
        assert_eq!(sum.slopes().map(|(_, slope)| slope).sum::<f64>(), 100.0 * 2_f64.powi(40));
    }
}
