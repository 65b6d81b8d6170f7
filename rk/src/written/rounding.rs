//! Decides whether the entries of a written tableau are exact or rounded, and by how much.
//!
//! The literal reading comes first. A looser one is taken only if it shows a higher order.

use rkopt_core::{Real, Result};

use super::entry::{Digits, Entry};
use super::{Row, WrittenTableau};
use crate::ball::{Ball, Field};
use crate::coefficients::Coefficients;
use crate::tableau::Accuracy;
use crate::trees::Kind;
use crate::{MAX_ORDER, Tableau, exact};

/// From this many digits on, decimals are taken as rounded whenever that decides the order.
const LONG_DECIMAL: usize = 6;
/// Decimals with so many digits come from a calculation in doubles, and may be off by a few units.
pub(super) const DOUBLE_DIGITS: std::ops::RangeInclusive<usize> = 14..=17;
const UNITS_OFF: usize = 5;
/// A double printed in full shows the error of that calculation, which is up to this many ε.
const EPSILONS_OFF: i64 = 8;
/// A denominator of fewer bits is meant exactly.
const SHORT_DENOMINATOR: u64 = 7;
/// Below this many bits, fractions come from a command like MATLAB's `rat`, which stops at 1e-6.
const LONG_DENOMINATOR: u64 = 20;
/// A convergent p/q is within 1/q² of its number. Published ones miss by up to this many times that.
const CONVERGENT_SLACK: i64 = 64;
/// Rounding breaks the conditions of low order first, so readings are compared up to this one.
const COMPARED_ORDER: usize = 5;
/// A rounding below `2^−SHARP_BITS` cannot hide the error constant of a scheme.
const SHARP_BITS: i32 = 40;

/// How far the entries may be from the numbers that they stand for.
#[derive(Clone, Copy)]
pub(super) struct Rounding {
    digits: Option<Digits>,
    /// The bits of the longest denominator, if fractions are taken as rounded.
    denominator: Option<u64>,
    /// Whether the entries were computed in doubles, with their last digits off.
    in_doubles: bool,
}

impl Rounding {
    /// Decimals are right to their last digit, and fractions are exact.
    pub fn typed<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Self {
        Self { digits: Digits::of(entries), denominator: None, in_doubles: false }
    }

    /// The widest that any reading allows.
    pub fn loosest<'a>(entries: impl IntoIterator<Item = &'a Entry> + Clone) -> Self {
        let mut digits = Digits::of(entries.clone());
        let denominators: Vec<_> = entries.into_iter().filter_map(Entry::denominator).collect();
        let longest =
            denominators.iter().map(|q| q.bits()).max().filter(|&bits| bits >= SHORT_DENOMINATOR);
        let in_doubles = match &mut digits {
            Some(digits) if DOUBLE_DIGITS.contains(&digits.significant) => {
                digits.units_off = UNITS_OFF;
                true
            }
            Some(digits) => digits.from_doubles && digits.significant > *DOUBLE_DIGITS.end(),
            // A double gives a denominator that is shorter than its digits, or a power of two.
            None => {
                longest >= Some(LONG_DENOMINATOR)
                    && denominators
                        .iter()
                        .all(|q| q.bits() < u64::from(f64::PRECISION) || q.count_ones() == 1)
            }
        };
        Self { digits, denominator: longest, in_doubles }
    }

    pub fn ball<T: Real>(&self, entry: &Entry) -> Result<Ball<T>> {
        let ball = entry.ball::<T>(self.digits)?;
        let size = ball.mid.clone().abs();
        let power = |bits: i32| T::ratio(1, 2).powi(bits);
        let epsilon = if self.in_doubles { power(f64::PRECISION as i32 - 1) } else { T::zero() };
        let is_in_full =
            self.digits.is_some_and(|digits| digits.significant >= *DOUBLE_DIGITS.end());
        let more = match (entry.denominator().map(|q| q.bits()), self.denominator) {
            // Fractions far shorter than the longest are the exact ones, such as a diagonal of 1/4.
            (Some(bits), Some(longest)) if bits >= SHORT_DENOMINATOR && 3 * bits >= 2 * longest => {
                let convergent = power(2 * (bits as i32 - 1));
                if longest < LONG_DENOMINATOR {
                    convergent.min(power(LONG_DENOMINATOR as i32 - 1) * size.max(T::one()))
                } else {
                    convergent * T::int(CONVERGENT_SLACK) + epsilon * size * T::int(EPSILONS_OFF)
                }
            }
            _ if is_in_full && entry.has_decimals() => {
                epsilon * size.max(T::one()) * T::int(EPSILONS_OFF)
            }
            _ => T::zero(),
        };
        Ok(ball.widened(more))
    }

    pub fn sum(&self, row: &Row) -> Result<Ball<f64>> {
        row.entries.iter().map(|entry| self.ball(entry)).sum()
    }
}

impl WrittenTableau {
    /// The reading in which the tableau's orders are judged.
    pub(super) fn accuracy<T: Real>(&self, tableau: &Tableau<T>) -> Accuracy<T> {
        let mut chosen = self.typed_accuracy(tableau);
        let loosest = Rounding::loosest(self.entries());
        let of_fractions = loosest.denominator.map(|_| Rounding {
            denominator: loosest.denominator,
            ..Rounding::typed(self.entries())
        });
        for rounding in of_fractions.into_iter().chain(loosest.in_doubles.then_some(loosest)) {
            let Some(bounds) = self.bounds(tableau.stages(), rounding) else { continue };
            let before = match &chosen {
                Accuracy::Rational(exact) => low_orders(exact),
                Accuracy::Rounded { bounds, .. } => low_orders(bounds),
                Accuracy::Computed => low_orders(&Coefficients::from(tableau)),
            };
            if is_better(&bounds, before) {
                let digits = rounding.digits.map(|digits| digits.significant);
                chosen = Accuracy::Rounded { digits, bounds };
            }
        }
        chosen
    }

    /// Short decimals such as 0.125 may be exact or rounded. They count as exact unless the rounded
    /// reading shows a higher order.
    fn typed_accuracy<T: Real>(&self, tableau: &Tableau<T>) -> Accuracy<T> {
        let stages = tableau.stages();
        let exact =
            self.coefficients(stages, |entry| exact::evaluate(&entry.program).map(Ball::exact));
        let rounding = Rounding::typed(self.entries());
        if let Some(Digits { significant, .. }) = rounding.digits
            && let Some(bounds) = self.bounds::<T>(stages, rounding)
        {
            let order = bounds.classical_order(MAX_ORDER, 1).order;
            let literal_order = || match &exact {
                Some(exact) => exact.classical_order(order.value(), 1).order,
                None => tableau.classical_order(),
            };
            if significant >= LONG_DECIMAL && order.is_exact()
                || literal_order().value() < order.value()
            {
                return Accuracy::Rounded { digits: Some(significant), bounds };
            }
        }
        exact.map_or(Accuracy::Computed, Accuracy::Rational)
    }

    /// A note if the decimals are too short to show the order of the scheme that they stand for.
    pub(super) fn note_on_short_decimals<T: Real>(&self, tableau: &Tableau<T>) -> Option<String> {
        let rounding = Rounding::typed(self.entries());
        let digits = rounding.digits?.significant;
        let ball = |entry: &Entry| match entry.has_decimals() {
            true => rounding.ball(entry).ok(),
            false => entry.value().ok().map(Ball::exact),
        };
        let bounds: Coefficients<f64> = self.coefficients(tableau.stages(), ball)?;
        if digits > 2 * LONG_DECIMAL || bounds.classical_order(MAX_ORDER, 1).order.is_exact() {
            return None;
        }
        let order = bounds.nearby_order(Kind::Rooted);
        (order > tableau.classical_order().value()).then(|| {
            format!(
                "within the rounding of its digits the scheme has order {order}, and control \
                 order {}. As typed it loses them on short steps, so give more digits or fractions",
                bounds.nearby_order(Kind::Free)
            )
        })
    }

    /// A note if long decimals are less accurate than they look, like some that were published.
    pub(super) fn note_on_near_miss<T: Real>(&self, tableau: &Tableau<T>) -> Option<String> {
        /// The powers of ten that are tried as the error of each entry.
        const ERRORS: std::ops::RangeInclusive<i32> = -13..=-7;
        Rounding::typed(self.entries())
            .digits
            .filter(|digits| digits.significant >= LONG_DECIMAL)?;
        let found = Coefficients::from(tableau).classical_order(COMPARED_ORDER, 1).order.value();
        ERRORS.filter(|_| found <= 1).find_map(|exponent| {
            let ball = |entry: &Entry| {
                let error = if entry.has_decimals() { 10_f64.powi(exponent) } else { 0.0 };
                entry.value().ok().map(|value| Ball::computed(value).widened(error))
            };
            let order = self.coefficients(tableau.stages(), ball)?.classical_order(MAX_ORDER, 1).order;
            (order.value() >= found + 2).then(|| {
                format!("if the entries are right only to 1e{exponent}, the scheme that they stand for has order {order}")
            })
        })
    }

    fn bounds<T: Real>(&self, stages: usize, rounding: Rounding) -> Option<Coefficients<T>> {
        self.coefficients(stages, |entry| rounding.ball(entry).ok())
    }
}

/// The classical and the control order, as far as readings are compared.
fn low_orders<F: Field>(scheme: &Coefficients<F>) -> [usize; 2] {
    let control = scheme.control_order(COMPARED_ORDER, 1).map_or(0, |search| search.order.value());
    [scheme.classical_order(COMPARED_ORDER, 1).order.value(), control]
}

/// Whether a looser reading shows orders that can be believed. One order more within wide bounds may
/// only be a small error constant, unless the scheme was hardly consistent before.
fn is_better<T: Real>(bounds: &Coefficients<T>, before: [usize; 2]) -> bool {
    let after = low_orders(bounds);
    let is_sharp = bounds.widest() < T::ratio(1, 2).powi(SHARP_BITS);
    after > before && (is_sharp || before[0] <= 1 || after[0] >= before[0] + 2)
}
