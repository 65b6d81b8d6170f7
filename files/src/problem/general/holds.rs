//! The held intervals of a control with a rate.

use rkopt::internal::{Curve, require};
use rkopt::{Real, Result, Scheme};

use crate::problem::document::Item;
use crate::problem::time::Time;

/// A time may miss the end of a held interval by so many roundings.
const ROUNDINGS: i64 = 16;

/// The share of the horizon by which the times of a grid may be off.
pub fn rounding<T: Real>(time: &Time<T>) -> T {
    let size = time.start().clone().abs() + time.end().clone().abs();
    size / (time.end().clone() - time.start()) * T::epsilon() * T::int(ROUNDINGS)
}

/// For each share of the horizon, that at which its held interval has begun. An interval includes its end.
pub fn intervals<T: Real>(hold: &Item, time: &Time<T>) -> Result<Curve<T>> {
    const MOST: usize = 1 << 20;
    if time.scheme.tableau::<T>()?.c().iter().any(T::is_zero) {
        return Err(hold.error("with a `rate` it needs a scheme without a stage at the start of its step, such as the default"));
    }
    if !time.phases.is_empty() {
        return Err(hold.error("with a `rate` it cannot be given in a problem with phases"));
    }
    let length = hold.number_that::<T>(require::positive, "the length")?
        / (time.end().clone() - time.start());
    let begins = (0..=MOST)
        .map(|count| T::count(count) * &length)
        .take_while(|begin| *begin < T::one() - T::epsilon().sqrt());
    let begins: Vec<T> = begins.collect();
    hold.check(|| require::at_most("the number of held intervals", begins.len(), MOST))?;
    let mut curve =
        Curve::lines(begins.iter().map(|begin| rounding(time) + begin).collect(), begins);
    curve.is_held = true;
    Ok(curve)
}
