//! The elementary functions of [`Dd`] at finite arguments.
//!
//! xprec gives the kernels. Its other formulas cancel or overflow near their ends and zeros, so the
//! other functions follow from identities that do neither.

use num_traits::FloatConst;
use xprec::Df64;

use super::super::field::{Function, Primitive};
use super::{Dd, Real};

/// Beyond this, `1 + x²` is `x²`, and the square may overflow.
const HUGE: f64 = 1e20;
/// Beyond this, `1 + exp(x)` is `exp(x)`.
const SATURATED: f64 = 80.0;
/// Beyond this, `exp(x)` is near the ends of the range.
const NEARLY_OUT_OF_RANGE: f64 = 700.0;
/// π/2 as a sum, so that a reduced angle keeps its digits next to a zero.
const QUARTER_TURN: [f64; 3] =
    [std::f64::consts::FRAC_PI_2, 6.123_233_995_736_766e-17, -1.497_384_904_859_169_8e-33];

impl Dd {
    pub(super) fn evaluate(self, function: Function) -> Self {
        let (one, two) = (Self::int(1), Self::int(2));
        let size = self.magnitude();
        let odd = |value: Self| if self.sign_bit() { -value } else { value };
        match function {
            Function::Floor => self.whole_below(),
            Function::Ceil => -(-self).whole_below(),
            Function::Trunc => odd(size.whole_below()),
            Function::Round => {
                let below = size.whole_below();
                odd(if (size - below) * two < one { below } else { below + one })
            }
            Function::Sqrt => self.square_root(),
            Function::Cbrt => self.cube_root(),
            Function::Exp => self.exponential(),
            Function::ExpM1 => self.exponential_less_one(),
            Function::Ln => self.logarithm(),
            Function::Ln1p => self.logarithm_of_one_plus(),
            Function::Sin => self.sine_after(0),
            Function::Cos => self.sine_after(1),
            Function::Tan => self.sine_after(0) / self.sine_after(1),
            Function::Asin => self.angle(&self.other_leg()),
            Function::Acos => self.other_leg().angle(&self),
            Function::Atan if size > one => odd(Self(Df64::FRAC_PI_2() - (one / size).0.atan())),
            Function::Atan => Self(self.0.atan()),
            Function::Sinh if size.0.hi() > SATURATED => odd(size.half_exponential()),
            Function::Sinh => {
                let growth = size.exponential_less_one();
                odd((growth + growth / (growth + one)) / two)
            }
            Function::Cosh if size.0.hi() > SATURATED => size.half_exponential(),
            Function::Cosh => {
                let growth = size.exponential();
                (growth + one / growth) / two
            }
            Function::Tanh => {
                let decay = -(-size * two).apply(Function::ExpM1);
                odd(decay / (two - decay))
            }
            Function::Asinh if size.0.hi() > HUGE => odd(size.logarithm() + Self(Df64::LN_2())),
            Function::Asinh => {
                let rest = size * size / (one + (one + size * size).square_root());
                odd((size + rest).logarithm_of_one_plus())
            }
            Function::Acosh if self < one => Self::from_double(f64::NAN),
            Function::Acosh if self.0.hi() > HUGE => self.logarithm() + Self(Df64::LN_2()),
            Function::Acosh => {
                let excess = self - one;
                (excess + (excess * (excess + two)).square_root()).logarithm_of_one_plus()
            }
            Function::Atanh => odd((two * size / (one - size)).apply(Function::Ln1p) / two),
        }
    }

    pub(super) fn magnitude(self) -> Self {
        if self.sign_bit() { -self } else { self }
    }

    /// The product with `2^exponent`, in two steps since that power itself may be out of range.
    pub(super) fn scaled(self, exponent: i32) -> Self {
        let [first, second] = [exponent / 2, exponent - exponent / 2].map(|part| 2_f64.powi(part));
        Self::from_double(self.0.hi() * first * second)
            + Self::from_double(self.0.lo() * first * second)
    }

    /// The exponent of the nearest power of two.
    pub(super) fn binary_exponent(self) -> i32 {
        if self.vanishes() { 0 } else { self.0.hi().abs().log2().round() as i32 }
    }

    fn whole_below(self) -> Self {
        let high = self.0.hi().floor();
        let low = if high == self.0.hi() { self.0.lo().floor() } else { 0.0 };
        if low == 0.0 {
            Self::from_double(high)
        } else {
            Self::from_double(high) + Self::from_double(low)
        }
    }

    fn square_root(self) -> Self {
        match self.0.hi() {
            high if high <= 0.0 => Self::from_double(high.sqrt()),
            1e-250..1e250 => Self(self.0.sqrt()),
            _ => {
                let half = self.binary_exponent() / 2;
                Self(self.scaled(-2 * half).0.sqrt()).scaled(half)
            }
        }
    }

    /// Each Newton step from the root in `f64` doubles the digits.
    fn cube_root(self) -> Self {
        let third = self.binary_exponent() / 3;
        let x = self.scaled(-3 * third);
        let step = |root: Self| root + (x / root / root - root) / Self::int(3);
        if self.vanishes() {
            self
        } else {
            step(step(Self::from_double(x.0.hi().cbrt()))).scaled(third)
        }
    }

    /// The sine of this angle and so many quarter turns.
    fn sine_after(self, quarters: i64) -> Self {
        let turns = (self.0.hi() / QUARTER_TURN[0]).round();
        let less =
            |rest: Self, part: f64| rest - Self::from_double(turns) * Self::from_double(part);
        let rest = if turns == 0.0 { self } else { QUARTER_TURN.into_iter().fold(self, less) };
        match (turns as i64 + quarters).rem_euclid(4) {
            0 => Self(rest.0.sin()),
            1 => Self(rest.0.cos()),
            2 => Self(-rest.0.sin()),
            _ => Self(-rest.0.cos()),
        }
    }

    /// `√(1 − x²)`
    fn other_leg(self) -> Self {
        ((Self::int(1) - self) * (Self::int(1) + self)).apply(Function::Sqrt)
    }

    /// xprec has a table at the multiples of `ln 2 / 128`, and panics halfway between two. There the
    /// argument is taken in two parts, of which this is the second.
    fn step_aside(self) -> Option<Self> {
        let place = (self.0.hi() * 128.0 / f64::LN_2()).abs().fract();
        ((place - 0.5).abs() < 1e-6).then(|| Self::from_double(self.0.hi().signum() / 1024.0))
    }

    fn exponential(self) -> Self {
        let size = self.0.hi().abs();
        match self.step_aside() {
            _ if size > 2.0 * NEARLY_OUT_OF_RANGE => Self::from_double(self.0.hi().exp()),
            _ if size > NEARLY_OUT_OF_RANGE => {
                let root = self.scaled(-1).exponential();
                root * root
            }
            Some(step) => Self((self - step).0.exp()) * Self(step.0.exp()),
            None => Self(self.0.exp()),
        }
    }

    fn exponential_less_one(self) -> Self {
        match self.step_aside() {
            _ if self.0.hi().abs() > SATURATED => self.exponential() - Self::int(1),
            Some(step) => {
                let [first, second] = [self - step, step].map(|part| Self(part.0.exp_m1()));
                first + second + first * second
            }
            None => Self(self.0.exp_m1()),
        }
    }

    /// `exp(x) / 2`, which may be finite where `exp(x)` is not.
    fn half_exponential(self) -> Self {
        let root = self.scaled(-1).exponential();
        root * root.scaled(-1)
    }

    fn logarithm(self) -> Self {
        if self.0.hi() <= 0.0 {
            return Self::from_double(self.0.hi().ln());
        }
        let exponent = self.binary_exponent();
        let excess = self.scaled(-exponent) - Self::int(1);
        excess.logarithm_of_one_plus() + Self(Df64::LN_2()) * Self::int(exponent.into())
    }

    /// One step of Halley's method from the value in `f64`.
    fn logarithm_of_one_plus(self) -> Self {
        let two = Self::int(2);
        if self.0.hi().abs() > 0.5 {
            return (Self::int(1) + self).logarithm();
        }
        let coarse = Self::from_double(self.0.hi().ln_1p());
        let reached = coarse.exponential_less_one();
        coarse + two * (self - reached) / (two + self + reached)
    }
}
