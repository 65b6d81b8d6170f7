//! Derives the many traits behind [`Real`](super::Real) from the few operations that define a scalar.

/// An elementary function of one argument.
#[derive(Clone, Copy, Debug)]
pub(super) enum Function {
    Floor,
    Ceil,
    Round,
    Trunc,
    Sqrt,
    Cbrt,
    Exp,
    ExpM1,
    Ln,
    Ln1p,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
}

impl Function {
    pub fn takes_an_angle(self) -> bool {
        matches!(self, Self::Sin | Self::Cos | Self::Tan)
    }
}

/// Calls a macro with the usual name of each function's method, and its case.
macro_rules! for_each_function {
    ($apply:ident) => {
        $apply! {
            floor Floor, ceil Ceil, round Round, trunc Trunc, sqrt Sqrt, cbrt Cbrt, exp Exp,
            exp_m1 ExpM1, ln Ln, ln_1p Ln1p, sin Sin, cos Cos, tan Tan, asin Asin, acos Acos,
            atan Atan, sinh Sinh, cosh Cosh, tanh Tanh, asinh Asinh, acosh Acosh, atanh Atanh
        }
    };
}

/// What [`derive_field`] needs, beside `Real`, `Neg` and the five assigning operators by reference.
pub(super) trait Primitive: Sized {
    fn from_double(value: f64) -> Self;
    fn half_turn() -> Self;
    fn largest() -> Option<Self>;
    fn finite(&self) -> bool;
    fn sign_bit(&self) -> bool;
    fn vanishes(&self) -> bool;
    fn clear(&mut self);
    fn apply(self, function: Function) -> Self;
    fn power(self, exponent: &Self) -> Self;
    fn integer_power(self, exponent: i32) -> Self;
    /// The angle of the point `(x, self)`.
    fn angle(self, x: &Self) -> Self;
}

/// One binary operator in all its forms, from its assigning form by reference.
macro_rules! derive_operator {
    ([$($generics:tt)*] $scalar:ty, $Op:ident $op:ident $Assign:ident $assign:ident) => {
        impl<$($generics)*> std::ops::$Assign for $scalar {
            #[inline]
            fn $assign(&mut self, other: Self) { std::ops::$Assign::$assign(self, &other) }
        }
        impl<$($generics)*> std::ops::$Op<&$scalar> for $scalar {
            type Output = Self;
            #[inline]
            fn $op(mut self, other: &Self) -> Self {
                std::ops::$Assign::$assign(&mut self, other);
                self
            }
        }
        impl<$($generics)*> std::ops::$Op for $scalar {
            type Output = Self;
            #[inline]
            fn $op(self, other: Self) -> Self { std::ops::$Op::$op(self, &other) }
        }
    };
}

macro_rules! derive_functions {
    ($($method:ident $function:ident),*) => {
        $(fn $method(self) -> Self { self.apply(Function::$function) })*
    };
}

/// Implements the traits of std, num-traits, approx and simba for a [`Primitive`].
macro_rules! derive_field {
    ([$($generics:tt)*] $scalar:ty) => { const _: () = {
        use approx::{AbsDiffEq, RelativeEq, UlpsEq};
        use num_traits::{FromPrimitive, Num, One, Signed, Zero};
        use simba::scalar::{ComplexField, Field, RealField, SubsetOf};
        use $crate::scalar::field::{derive_functions, derive_operator, for_each_function};

        derive_operator!([$($generics)*] $scalar, Add add AddAssign add_assign);
        derive_operator!([$($generics)*] $scalar, Sub sub SubAssign sub_assign);
        derive_operator!([$($generics)*] $scalar, Mul mul MulAssign mul_assign);
        derive_operator!([$($generics)*] $scalar, Div div DivAssign div_assign);
        derive_operator!([$($generics)*] $scalar, Rem rem RemAssign rem_assign);

        impl<$($generics)*> std::iter::Sum for $scalar {
            fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
                terms.fold(Self::zero(), |sum, term| sum + term)
            }
        }

        impl<$($generics)*> Zero for $scalar {
            #[inline]
            fn zero() -> Self { Self::int(0) }
            #[inline]
            fn is_zero(&self) -> bool { self.vanishes() }
            #[inline]
            fn set_zero(&mut self) { self.clear() }
        }

        impl<$($generics)*> One for $scalar {
            fn one() -> Self { Self::int(1) }
        }

        impl<$($generics)*> Num for $scalar {
            type FromStrRadixErr = $crate::Error;
            fn from_str_radix(text: &str, radix: u32) -> $crate::Result<Self> {
                match radix {
                    10 => Self::parse(text),
                    _ => Err($crate::Error::invalid("the radix", radix, 10)),
                }
            }
        }

        impl<$($generics)*> Signed for $scalar {
            fn abs(&self) -> Self { self.clone().modulus() }
            fn abs_sub(&self, other: &Self) -> Self { (self.clone() - other).max(Self::zero()) }
            fn signum(&self) -> Self { Self::one().copysign(self.clone()) }
            fn is_positive(&self) -> bool { !self.sign_bit() }
            fn is_negative(&self) -> bool { self.sign_bit() }
        }

        impl<$($generics)*> FromPrimitive for $scalar {
            fn from_i64(n: i64) -> Option<Self> { Some(Self::int(n)) }
            fn from_u64(n: u64) -> Option<Self> {
                Some(Self::int((n / 2) as i64) * Self::int(2) + Self::int((n % 2) as i64))
            }
            fn from_f64(value: f64) -> Option<Self> { Some(Self::from_double(value)) }
        }

        impl<$($generics)*> AbsDiffEq for $scalar {
            type Epsilon = Self;
            fn default_epsilon() -> Self { Self::epsilon() }
            fn abs_diff_eq(&self, other: &Self, epsilon: Self) -> bool {
                (self.clone() - other).modulus() <= epsilon
            }
        }

        impl<$($generics)*> RelativeEq for $scalar {
            fn default_max_relative() -> Self { Self::epsilon() }
            fn relative_eq(&self, other: &Self, epsilon: Self, max_relative: Self) -> bool {
                let allowed = (Signed::abs(self).max(Signed::abs(other)) * max_relative).max(epsilon);
                self == other || self.finite() && other.finite() && self.abs_diff_eq(other, allowed)
            }
        }

        impl<$($generics)*> UlpsEq for $scalar {
            fn default_max_ulps() -> u32 { 4 }
            fn ulps_eq(&self, other: &Self, epsilon: Self, max_ulps: u32) -> bool {
                self.relative_eq(other, epsilon, Self::epsilon() * Self::int(max_ulps.into()))
            }
        }

        // simba declares two of these methods unsafe; a scalar has one lane, so nothing here is.
        #[allow(unsafe_code)]
        impl<$($generics)*> simba::simd::SimdValue for $scalar {
            const LANES: usize = 1;
            type Element = Self;
            type SimdBool = bool;
            fn splat(value: Self) -> Self { value }
            fn extract(&self, _: usize) -> Self { self.clone() }
            unsafe fn extract_unchecked(&self, _: usize) -> Self { self.clone() }
            fn replace(&mut self, _: usize, value: Self) { *self = value }
            unsafe fn replace_unchecked(&mut self, _: usize, value: Self) { *self = value }
            fn select(self, keep: bool, other: Self) -> Self { if keep { self } else { other } }
        }

        impl<$($generics)*> SubsetOf<Self> for $scalar {
            fn to_superset(&self) -> Self { self.clone() }
            fn from_superset_unchecked(value: &Self) -> Self { value.clone() }
            fn is_in_subset(_: &Self) -> bool { true }
        }

        impl<$($generics)*> SubsetOf<$scalar> for f64 {
            fn to_superset(&self) -> $scalar { Primitive::from_double(*self) }
            fn from_superset_unchecked(value: &$scalar) -> f64 { value.to_f64() }
            fn is_in_subset(_: &$scalar) -> bool { true }
        }

        impl<$($generics)*> SubsetOf<$scalar> for f32 {
            fn to_superset(&self) -> $scalar { Primitive::from_double((*self).into()) }
            fn from_superset_unchecked(value: &$scalar) -> f32 { value.to_f64() as f32 }
            fn is_in_subset(_: &$scalar) -> bool { true }
        }

        impl<$($generics)*> Field for $scalar {}

        impl<$($generics)*> ComplexField for $scalar {
            type RealField = Self;
            for_each_function!(derive_functions);
            fn from_real(value: Self) -> Self { value }
            fn real(self) -> Self { self }
            fn imaginary(self) -> Self { Self::zero() }
            fn conjugate(self) -> Self { self }
            fn modulus(self) -> Self { if self.sign_bit() { -self } else { self } }
            fn modulus_squared(self) -> Self { self.clone() * self }
            fn abs(self) -> Self { self.modulus() }
            fn norm1(self) -> Self { self.modulus() }
            fn argument(self) -> Self { if self.sign_bit() { Self::pi() } else { Self::zero() } }
            fn scale(self, factor: Self) -> Self { self * factor }
            fn unscale(self, factor: Self) -> Self { self / factor }
            fn recip(self) -> Self { Self::one() / self }
            fn fract(self) -> Self { self.clone() - self.trunc() }
            fn mul_add(self, factor: Self, term: Self) -> Self { self * factor + term }
            fn hypot(self, other: Self) -> Self {
                let (a, b) = (self.modulus(), other.modulus());
                let (small, large) = if a < b { (a, b) } else { (b, a) };
                if large.vanishes() || !large.finite() {
                    return large + small;
                }
                // The squares themselves may leave the range.
                ((small / &large).modulus_squared() + Self::one()).sqrt() * large
            }
            fn sin_cos(self) -> (Self, Self) { (self.clone().sin(), self.cos()) }
            fn log(self, base: Self) -> Self { self.ln() / base.ln() }
            fn log2(self) -> Self { self.log(Self::int(2)) }
            fn log10(self) -> Self { self.log(Self::int(10)) }
            fn exp2(self) -> Self { Self::int(2).power(&self) }
            fn powi(self, exponent: i32) -> Self { self.integer_power(exponent) }
            fn powf(self, exponent: Self) -> Self { self.power(&exponent) }
            fn powc(self, exponent: Self) -> Self { self.power(&exponent) }
            fn is_finite(&self) -> bool { self.finite() }
            fn try_sqrt(self) -> Option<Self> { (self >= Self::zero()).then(|| self.sqrt()) }
        }

        impl<$($generics)*> RealField for $scalar {
            fn is_sign_positive(&self) -> bool { !self.sign_bit() }
            fn is_sign_negative(&self) -> bool { self.sign_bit() }
            fn copysign(self, sign: Self) -> Self {
                if self.sign_bit() == sign.sign_bit() { self } else { -self }
            }
            fn max(self, other: Self) -> Self { if other > self { other } else { self } }
            fn min(self, other: Self) -> Self { if other < self { other } else { self } }
            fn clamp(self, low: Self, high: Self) -> Self { self.max(low).min(high) }
            fn atan2(self, x: Self) -> Self { self.angle(&x) }
            fn min_value() -> Option<Self> { Self::largest().map(|value| -value) }
            fn max_value() -> Option<Self> { Self::largest() }
            fn pi() -> Self { Self::half_turn() }
            fn two_pi() -> Self { Self::pi() * Self::int(2) }
            fn frac_pi_2() -> Self { Self::pi() / Self::int(2) }
            fn frac_pi_3() -> Self { Self::pi() / Self::int(3) }
            fn frac_pi_4() -> Self { Self::pi() / Self::int(4) }
            fn frac_pi_6() -> Self { Self::pi() / Self::int(6) }
            fn frac_pi_8() -> Self { Self::pi() / Self::int(8) }
            fn frac_1_pi() -> Self { Self::pi().recip() }
            fn frac_2_pi() -> Self { Self::int(2) / Self::pi() }
            fn frac_2_sqrt_pi() -> Self { Self::int(2) / Self::pi().sqrt() }
            fn e() -> Self { Self::one().exp() }
            fn log2_e() -> Self { Self::ln_2().recip() }
            fn log10_e() -> Self { Self::ln_10().recip() }
            fn ln_2() -> Self { Self::int(2).ln() }
            fn ln_10() -> Self { Self::int(10).ln() }
        }
    }; };
}

/// Implements the formatting traits from `fn scientific(&self, digits: Option<usize>) -> String`.
/// All three print exponent notation, and a precision counts the digits after the point.
macro_rules! derive_formats {
    ([$($generics:tt)*] $scalar:ty) => {
        impl<$($generics)*> std::fmt::LowerExp for $scalar {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let text = self.scientific(f.precision().map(|decimals| decimals + 1));
                f.pad_integral(!text.starts_with('-'), "", text.trim_start_matches('-'))
            }
        }
        impl<$($generics)*> std::fmt::Display for $scalar {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::LowerExp::fmt(self, f)
            }
        }
        impl<$($generics)*> std::fmt::Debug for $scalar {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::LowerExp::fmt(self, f)
            }
        }
    };
}

pub(super) use {
    derive_field, derive_formats, derive_functions, derive_operator, for_each_function,
};
