//! Numbers that carry a bound on their error, so that a test for equality needs no fixed tolerance.

use std::iter::Sum;
use std::ops::{Add, Div, Mul, Sub};

use num_traits::{FromPrimitive, NumRef, Signed};
use rkopt_core::Real;

/// What a scheme is judged in: a `Real`, or exact fractions.
pub(crate) trait Field: Clone + NumRef + Signed + PartialOrd + FromPrimitive {
    fn fraction(above: u64, below: u64) -> Self {
        let whole = |n| Self::from_u64(n).expect("every field holds the integers");
        whole(above) / whole(below)
    }
}

impl<F: Clone + NumRef + Signed + PartialOrd + FromPrimitive> Field for F {}

/// All numbers within `radius` of `mid`. The operations do not add their own rounding: the radii
/// of a floating-point tableau are chosen wide enough to cover it.
#[derive(Clone, Debug)]
pub(crate) struct Ball<F> {
    pub mid: F,
    pub radius: F,
}

impl<F: Field> Ball<F> {
    pub fn exact(mid: F) -> Self {
        Self { mid, radius: F::zero() }
    }

    pub fn fraction(above: u64, below: u64) -> Self {
        Self::exact(F::fraction(above, below))
    }

    /// Whether the number cannot be told from zero.
    pub fn may_vanish(&self) -> bool {
        self.mid.abs() <= self.radius
    }

    fn is_zero(&self) -> bool {
        self.mid.is_zero() && self.radius.is_zero()
    }

    /// `Σ xᵢ yᵢ`
    pub fn dot(x: &[Self], y: &[Self]) -> Self {
        x.iter().zip(y).filter(|(x, y)| !x.is_zero() && !y.is_zero()).map(|(x, y)| x * y).sum()
    }

    /// `xᵢ yᵢ` for each i.
    pub fn products(x: &[Self], y: &[Self]) -> Vec<Self> {
        x.iter().zip(y).map(|(x, y)| x * y).collect()
    }
}

impl<T: Real> Ball<T> {
    /// A computed coefficient, with room for its rounding and that of the sums it will enter.
    pub fn computed(mid: T) -> Self {
        let size = if mid.is_zero() { T::zero() } else { mid.clone().abs().max(T::one()) };
        Self { mid, radius: size * T::epsilon() * T::int(16) }
    }

    pub fn widened(mut self, by: T) -> Self {
        self.radius += by;
        self
    }
}

impl<F: Field> Add<&Ball<F>> for Ball<F> {
    type Output = Self;

    fn add(self, other: &Self) -> Self {
        Self { mid: self.mid + &other.mid, radius: self.radius + &other.radius }
    }
}

impl<F: Field> Sub<&Ball<F>> for Ball<F> {
    type Output = Self;

    fn sub(self, other: &Self) -> Self {
        Self { mid: self.mid - &other.mid, radius: self.radius + &other.radius }
    }
}

impl<F: Field> Mul for &Ball<F> {
    type Output = Ball<F>;

    fn mul(self, other: Self) -> Ball<F> {
        let mid = self.mid.clone() * &other.mid;
        if self.radius.is_zero() && other.radius.is_zero() {
            return Ball::exact(mid);
        }
        let radius =
            self.mid.abs() * &other.radius + (other.mid.abs() + &other.radius) * &self.radius;
        Ball { mid, radius }
    }
}

/// The divisor must not [vanish](Ball::may_vanish).
impl<F: Field> Div<&Ball<F>> for Ball<F> {
    type Output = Self;

    fn div(self, other: &Self) -> Self {
        let mid = self.mid / &other.mid;
        let radius = (mid.abs() * &other.radius + self.radius) / (other.mid.abs() - &other.radius);
        Self { mid, radius }
    }
}

impl<F: Field> Sum for Ball<F> {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.reduce(|sum, term| sum + &term).unwrap_or_else(|| Self::exact(F::zero()))
    }
}
