//! Checks of input, each giving the error that names the value at fault.

use crate::{Error, Real, Result};

/// A value as messages show it: short, and in exponent form only where that helps.
pub fn show<T: Real>(value: &T) -> String {
    let rounded = value.to_f64();
    let out_of_range = value.is_finite() && !value.is_zero() && !rounded.is_normal();
    match format!("{rounded:?}") {
        _ if out_of_range => value.to_decimal(),
        text => text.trim_end_matches(".0").into(),
    }
}

/// A residual or tolerance as messages show it, to three digits.
pub fn show_rounded<T: Real>(value: &T) -> String {
    format!("{value:.2e}")
}

pub fn positive<T: Real>(name: &str, value: &T) -> Result<()> {
    if value.is_finite() && *value > T::zero() {
        return Ok(());
    }
    Err(Error::invalid(name, show(value), "positive and finite"))
}

pub fn non_negative<T: Real>(name: &str, value: &T) -> Result<()> {
    if value.is_finite() && *value >= T::zero() {
        return Ok(());
    }
    Err(Error::invalid(name, show(value), "finite and not negative"))
}

pub fn finite<T: Real>(name: &str, values: &[T]) -> Result<()> {
    match values.iter().position(|value| !value.is_finite()) {
        Some(index) => {
            Err(Error::NotFinite { name: name.into(), index, value: show(&values[index]) })
        }
        None => Ok(()),
    }
}

pub fn size(name: &str, found: usize, expected: usize) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    Err(Error::SizeMismatch { name: name.into(), expected, found })
}

/// A vector of the given length, with finite entries.
pub fn vector<T: Real>(name: &str, values: &[T], length: usize) -> Result<()> {
    if values.len() != length {
        return size(&format!("the length of {name}"), values.len(), length);
    }
    finite(name, values)
}

pub fn at_least(name: &str, value: usize, least: usize) -> Result<()> {
    if value >= least {
        return Ok(());
    }
    Err(Error::invalid(name, value, format!("at least {least}")))
}

pub fn at_most(name: &str, value: usize, limit: usize) -> Result<()> {
    if value <= limit {
        return Ok(());
    }
    Err(Error::LimitExceeded { name: name.into(), value, limit })
}

pub fn index(name: &str, value: usize, count: usize) -> Result<()> {
    if value < count {
        return Ok(());
    }
    Err(Error::invalid(name, value, format!("less than {count}")))
}
