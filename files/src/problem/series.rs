//! The section `[series]`: measured data as functions of time.

use rkopt::internal::Curve;
use rkopt::internal::require::{self, show};
use rkopt::{Error, Real, Result};

use super::document::{Item, forbid, optional};
use super::files::{column, decimal_mark, vector};
use super::lexicon::Word;
use super::places::Places;
use super::time::Time;
use crate::data::{Axis, DateOrder, Origin, SERIES_FILE, Series};

/// Makes each series known to all later expressions. No name may be one of the `variables`.
pub fn define<T: Real>(section: &Item, time: &Time<T>, variables: &[&str]) -> Result<()> {
    for (name, item) in section.entries()? {
        item.require_new_name(name, variables)?;
        let curve = read(&item)?;
        item.check(|| require_cover(&curve.places, time))?;
        item.define(name, Word::Series(curve.try_map(|number| Ok(number.to_decimal()))?));
    }
    Ok(())
}

fn read<T: Real>(item: &Item) -> Result<Curve<T>> {
    let [file, times, values, between, scale, decimal, start, time_scale, order] = item.keys([
        "file",
        "time",
        "column",
        "between",
        "scale",
        "decimal",
        "origin",
        "time_scale",
        "date_order",
    ])?;
    let keys = LogKeys { file, times, scale, decimal, start, time_scale, order };
    let mut curve = keys.read(item, item.require("column", &values)?)?;
    curve.is_held = optional(&between, is_held)?.unwrap_or(false);
    Ok(curve)
}

/// What a series and a measurement say of their file and its times.
pub struct LogKeys<'a> {
    pub file: Option<Item<'a>>,
    pub times: Option<Item<'a>>,
    pub scale: Option<Item<'a>>,
    pub decimal: Option<Item<'a>>,
    pub start: Option<Item<'a>>,
    pub time_scale: Option<Item<'a>>,
    pub order: Option<Item<'a>>,
}

impl LogKeys<'_> {
    /// One column over the times. Without a file, both are arrays or lists.
    pub fn read<T: Real>(&self, item: &Item, values: &Item) -> Result<Curve<T>> {
        let Self { file, times, scale, decimal, start, time_scale, order } = self;
        let axis =
            Axis { origin: optional(start, origin::<T>)?, order: optional(order, date_order)? };
        let mut curve = if file.is_none() && (values.given().is_some() || values.value.is_array()) {
            forbid(&[order], "it applies only to a table of text")?;
            from_arrays(item.require("time", times)?, values, &axis)?
        } else {
            let series = Series {
                times: optional(times, column)?,
                values: column(values)?,
                decimal: optional(decimal, decimal_mark)?,
                axis,
            };
            from_file(item, item.require("file", file)?, &series)?
        };
        if let Some(scale) = optional(scale, Item::number::<T>)? {
            curve.values.iter_mut().for_each(|value| *value *= &scale);
        }
        if let Some(scale) = time_scale {
            let scale: T = scale.number_that(require::positive, "the factor")?;
            curve.places.iter_mut().for_each(|time| *time *= &scale);
            item.check(|| require::finite("the scaled times", &curve.places))?;
        }
        Ok(curve)
    }
}

/// Those of an array or a list.
pub fn numbers<T: Real>(item: &Item) -> Result<Vec<T>> {
    match item.given() {
        Some(array) => item.check(|| array.vector()),
        None => item.numbers(),
    }
}

fn from_file<T: Real>(item: &Item, file: &Item, series: &Series) -> Result<Curve<T>> {
    let path = file.input_path()?;
    let (curve, warnings) = item.check(|| SERIES_FILE.read(&path, |bytes| series.parse(bytes)))?;
    for warning in warnings {
        item.warn(format!("{}: {warning}", path.display()));
    }
    Ok(curve)
}

fn from_arrays<T: Real>(times: &Item, values: &Item, axis: &Axis) -> Result<Curve<T>> {
    let places: Vec<T> = numbers(times)?;
    times.check(|| require::at_least("the number of times", places.len(), 1))?;
    times.check(|| require::finite("the array", &places))?;
    if !places.is_sorted() {
        return Err(times.error("the times must not fall"));
    }
    let places = times.check(|| axis.shifted(places))?;
    let values = match values.given() {
        Some(_) => vector(values, &Places::unplaced(places.len()))?,
        None => numbers(values).and_then(|all| {
            values.check(|| require::vector("the list", &all, places.len())).map(|()| all)
        })?,
    };
    Ok(Curve::lines(places, values))
}

fn origin<T: Real>(item: &Item) -> Result<Origin> {
    let text = item.source();
    if let Some(origin) = Origin::parse(&text) {
        return Ok(origin);
    }
    let refusal = || item.expected(r#"a date such as "2024-03-01 08:00", a number or "first""#);
    // A date that is mistyped must not pass as a difference or a quotient.
    let is_like_date =
        text.split(['-', '/']).filter(|part| part.parse::<u32>().is_ok()).count() > 2;
    let number = item.number::<T>().ok().filter(|_| !is_like_date).ok_or_else(refusal)?;
    Ok(Origin::Number(number.to_decimal()))
}

fn date_order(item: &Item) -> Result<DateOrder> {
    let name = item.string()?;
    let order = DateOrder::ALL.into_iter().find(|order| order.key() == name);
    order.ok_or_else(|| item.expected(r#""dmy", "mdy" or "ymd""#))
}

fn is_held(item: &Item) -> Result<bool> {
    match item.string()? {
        "linear" => Ok(false),
        "hold" => Ok(true),
        _ => Err(item.expected(r#""linear" or "hold""#)),
    }
}

fn require_cover<T: Real>(times: &[T], time: &Time<T>) -> Result<()> {
    let end = &time.latest().ok_or_else(|| {
        Error::parse("a free end time needs an upper bound that the series covers")
    })?;
    require_span(times, time.start(), end)
}

/// How far the times of a table may be off, since they may have been summed up in doubles.
pub(super) fn time_slack<T: Real>(start: &T, end: &T) -> T {
    (end.clone() - start) * T::ratio(1, 2).powi(f64::PRECISION as i32 * 2 / 3)
}

pub(super) fn require_span<T: Real>(times: &[T], start: &T, end: &T) -> Result<()> {
    let (first, last) = (&times[0], &times[times.len() - 1]);
    let slack = time_slack(start, end);
    if first.clone() - start <= slack && end.clone() - last <= slack {
        return Ok(());
    }
    let is_far = first > end;
    let cure = r#"; to count from its first row, say `origin = "first"`, and give a `time_scale` for another unit"#;
    let cure = if is_far { cure } else { "" };
    let [first, last, start, end] = [first, last, start, end].map(show);
    Err(Error::parse(format!(
        "the series runs from {first} to {last}, and does not cover the horizon from {start} to {end}{cure}"
    )))
}
