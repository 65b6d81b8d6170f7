//! The multiprecision scalar, on MPFR through rug.

mod sum;

use std::cell::RefCell;
use std::ops::{AddAssign, DivAssign, MulAssign, Neg, RemAssign, SubAssign};

use rug::float::{Constant, Special};
use rug::ops::Pow;
use rug::{Assign, Float};

use super::field::{Function, Primitive, derive_field, derive_formats, for_each_function};
use super::{Number, Real, exponent_notation, not_a_number, raised};
use crate::Result;
use sum::WideSum;

/// A floating-point number with a significand of `BITS` bits, correctly rounded by MPFR.
///
/// The precision is part of the type, so numbers of two precisions cannot mix by accident.
///
/// ```
/// # use rkopt_core::{Mp, Real, nalgebra::RealField};
/// let pi = Mp::<256>::pi();
/// assert_eq!(format!("{pi:.30e}"), "3.141592653589793238462643383280e0");
/// assert_eq!(Mp::<256>::parse(&pi.to_decimal()), Ok(pi));
/// ```
#[derive(PartialEq, PartialOrd)]
pub struct Mp<const BITS: u32>(Float);

impl<const BITS: u32> Mp<BITS> {
    #[inline(never)]
    fn new<V>(value: V) -> Self
    where
        Float: Assign<V>,
    {
        const { assert!(BITS >= 53, "Mp needs at least the 53 bits of f64") };
        let mut float = Float::new(Self::precision());
        float.assign(value);
        Self(float)
    }

    /// Lends a number to work in, which takes no allocation.
    #[inline]
    fn with_scratch(work: impl FnOnce(&mut Float)) {
        thread_local!(static SCRATCH: RefCell<Float> = RefCell::new(Float::new(53)));
        SCRATCH.with_borrow_mut(|scratch| {
            if scratch.prec() != Self::precision() {
                scratch.set_prec(Self::precision());
            }
            work(scratch);
        });
    }

    /// Forms `a b` apart, which is faster than a fused operation.
    #[inline]
    fn with_product(a: &Self, b: &Self, apply: impl FnOnce(&Float)) {
        Self::with_scratch(|product| {
            product.assign(&a.0 * &b.0);
            apply(product);
        });
    }

    /// Exponent notation with the given number of significant digits, or with all of them.
    #[inline(never)]
    fn scientific(&self, digits: Option<usize>) -> String {
        match self.0.to_sign_string_exp(10, digits) {
            (negative, digits, Some(exponent)) => {
                exponent_notation(negative, &digits, exponent - 1)
            }
            _ => format!("{:.*e}", digits.map_or(0, |digits| digits - 1), self.0.to_f64()),
        }
    }
}

impl<const BITS: u32> Clone for Mp<BITS> {
    #[inline(never)]
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }

    #[inline]
    fn clone_from(&mut self, source: &Self) {
        self.0.assign(&source.0);
    }
}

impl<const BITS: u32> Number for Mp<BITS> {
    #[inline(never)]
    fn add_product(&mut self, a: &Self, b: &Self) {
        Self::with_product(a, b, |product| self.0 += product);
    }

    #[inline(never)]
    fn sub_product(&mut self, a: &Self, b: &Self) {
        Self::with_product(a, b, |product| self.0 -= product);
    }

    #[inline(never)]
    fn add_products<'a>(&mut self, terms: impl Iterator<Item = (&'a Self, &'a Self)> + Clone) {
        let floats = terms.clone().map(|(a, b)| (&a.0, &b.0));
        let is_raised = Self::precision() > BITS;
        match if is_raised { None } else { WideSum::<BITS>::of(floats) } {
            Some(sum) if self.0.is_zero() => sum.round_into(&mut self.0),
            Some(sum) => Self::with_scratch(|rounded| {
                sum.round_into(rounded);
                self.0 += &*rounded;
            }),
            None => terms.for_each(|(a, b)| self.add_product(a, b)),
        }
    }
}

impl<const BITS: u32> Real for Mp<BITS> {
    const PRECISION: u32 = BITS;

    #[inline]
    fn precision() -> u32 {
        BITS.max(raised::bits())
    }

    fn int(n: i64) -> Self {
        Self::new(n)
    }

    #[inline(never)]
    fn parse(text: &str) -> Result<Self> {
        // rug alone would also take `1 2` and `1_2`; every scalar reads the same language.
        f64::parse(text)?;
        Float::parse(text).map(Self::new).map_err(|_| not_a_number(text))
    }

    fn to_decimal(&self) -> String {
        self.scientific(None)
    }

    fn to_f64(&self) -> f64 {
        self.0.to_f64()
    }

    #[inline(never)]
    fn epsilon() -> Self {
        Self(Self::int(1).0 >> (Self::precision() - 1))
    }
}

impl<const BITS: u32> Primitive for Mp<BITS> {
    fn from_double(value: f64) -> Self {
        Self::new(value)
    }

    fn half_turn() -> Self {
        Self::new(Constant::Pi)
    }

    fn largest() -> Option<Self> {
        let mut value = Self::new(Special::Infinity);
        value.0.next_down();
        Some(value)
    }

    fn finite(&self) -> bool {
        self.0.is_finite()
    }

    fn sign_bit(&self) -> bool {
        self.0.is_sign_negative()
    }

    fn vanishes(&self) -> bool {
        self.0.is_zero()
    }

    fn clear(&mut self) {
        self.0.assign(Special::Zero);
    }

    #[inline(never)]
    fn apply(self, function: Function) -> Self {
        let x = self.0;
        // Reducing an angle takes time in proportion to its exponent, and past 2^precision it has no
        // correct digit.
        let is_huge = x.get_exp().is_some_and(|exponent| exponent > x.prec() as i32);
        if function.takes_an_angle() && is_huge {
            return Self::new(Special::Nan);
        }
        macro_rules! cases {
            ($($method:ident $case:ident),*) => { match function { $(Function::$case => x.$method()),* } };
        }
        Self(for_each_function!(cases))
    }

    fn power(self, exponent: &Self) -> Self {
        Self(self.0.pow(&exponent.0))
    }

    #[inline(never)]
    fn integer_power(self, exponent: i32) -> Self {
        Self(self.0.pow(exponent))
    }

    fn angle(self, x: &Self) -> Self {
        Self(self.0.atan2(&x.0))
    }
}

macro_rules! forward_to_rug {
    ($($Assign:ident $assign:ident),*) => {$(
        impl<const BITS: u32> $Assign<&Self> for Mp<BITS> {
            #[inline]
            fn $assign(&mut self, other: &Self) {
                self.0.$assign(&other.0);
            }
        }
    )*};
}

forward_to_rug!(
    AddAssign add_assign, SubAssign sub_assign, MulAssign mul_assign, DivAssign div_assign,
    RemAssign rem_assign
);

impl<const BITS: u32> Neg for Mp<BITS> {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

derive_field!([const BITS: u32] Mp<BITS>);
derive_formats!([const BITS: u32] Mp<BITS>);
