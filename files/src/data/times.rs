//! Turns a column of numbers, dates or clock times into times from an origin.

use rkopt::internal::require::show;
use rkopt::internal::text::{self, quoted};
use rkopt::{Error, Real, Result};

use super::numbers::DecimalMark;
use super::stamp::{DAY, DateOrder, Stamp};

/// What the user has said of a column of times.
#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct Axis {
    /// Without one, numbers count from 0 and dates from the first.
    pub origin: Option<Origin>,
    pub order: Option<DateOrder>,
}

/// The time that becomes 0.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub enum Origin {
    First,
    Number(String),
    Stamp(Stamp),
}

pub(super) struct TimeCell {
    pub line: usize,
    pub text: String,
}

/// A time in two parts, so that a large stamp loses no digit before the origin is taken from it.
#[derive(Clone, PartialEq, Eq)]
struct Instant {
    whole: i64,
    rest: String,
}

/// The origin, and then the instant of each row.
type Reading = Vec<Instant>;

impl Origin {
    /// `first`, a date, a clock time or plain digits.
    pub fn parse(text: &str) -> Option<Self> {
        match Stamp::parse(text) {
            _ if text == "first" => Some(Self::First),
            _ if text.parse::<f64>().is_ok_and(f64::is_finite) => Some(Self::Number(text.into())),
            stamp => stamp.map(Self::Stamp),
        }
    }
}

impl Instant {
    fn of_number(digits: &str) -> Self {
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let is_plain = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
        match whole.parse() {
            Ok(whole) if is_plain => Self { whole, rest: format!("0.{fraction}0") },
            _ => Self { whole: 0, rest: digits.into() },
        }
    }

    /// A stamp without a zone has the `offset`.
    fn of_stamp(stamp: &Stamp, order: DateOrder, offset: i64) -> Option<Self> {
        let whole = stamp.local_seconds(order)? - stamp.offset.unwrap_or(offset);
        let fraction = stamp.clock.as_ref().map_or("", |clock| &clock.fraction);
        Some(Self { whole, rest: format!("0.{fraction}0") })
    }

    fn since<T: Real>(&self, origin: &Self) -> Result<T> {
        let rest = text::number::<T>(&self.rest)? - text::number::<T>(&origin.rest)?;
        let whole = self.whole.checked_sub(origin.whole);
        Ok(T::int(whole.ok_or_else(|| Error::parse("the time is too far from the origin"))?) + rest)
    }
}

impl Axis {
    /// The times, which do not fall, and what was assumed in reading them.
    pub(super) fn times<T: Real>(
        &self,
        cells: &[TimeCell],
        mark: DecimalMark,
    ) -> Result<(Vec<T>, Option<String>)> {
        let (reading, warning) = self.read(cells, mark)?;
        let mut times: Vec<T> = Vec::new();
        for (at, cell) in cells.iter().enumerate() {
            let time = match &reading {
                Some(instants) => instants[at + 1].since(&instants[0]),
                None => mark.read(&cell.text),
            };
            let time = time.map_err(|error| error.at_line(cell.line))?;
            if times.last().is_some_and(|last| *last > time) {
                return Err(fall(&cells[at - 1], cell));
            }
            times.push(time);
        }
        Ok((times, warning))
    }

    /// Times that are given as numbers, counted from the origin.
    pub fn shifted<T: Real>(&self, times: Vec<T>) -> Result<Vec<T>> {
        let origin = match (&self.origin, times.first()) {
            (None, _) | (_, None) => return Ok(times),
            (Some(Origin::First), Some(first)) => first.clone(),
            (_, Some(first)) => {
                self.origin_of_numbers(&first.to_decimal())?.since(&Instant::of_number("0"))?
            }
        };
        Ok(times.into_iter().map(|time| time - &origin).collect())
    }

    /// There is no reading of numbers without an origin: they stand as they are.
    fn read(
        &self,
        cells: &[TimeCell],
        mark: DecimalMark,
    ) -> Result<(Option<Reading>, Option<String>)> {
        let Some(first) = cells.first() else { return Ok((None, None)) };
        let wants_dates = matches!(self.origin, Some(Origin::First | Origin::Stamp(_)));
        let has_digit_dates =
            wants_dates && cells.iter().all(|cell| Stamp::parse_digits(&cell.text).is_some());
        let parse = if has_digit_dates { Stamp::parse_digits } else { Stamp::parse };
        if parse(&first.text).is_some() {
            let stamp = |cell: &TimeCell| {
                parse(&cell.text).ok_or_else(|| cell.error("is not a date or a time"))
            };
            let stamps: Vec<Stamp> = cells.iter().map(stamp).collect::<Result<_>>()?;
            let (reading, warning) = self.read_stamps(cells, &stamps)?;
            return Ok((Some(reading), warning));
        }
        let digits = |cell: &TimeCell| mark.digits(&cell.text).map_err(|e| e.at_line(cell.line));
        let start = digits(first).map_err(|_| {
            first.error("is neither a number nor a date such as 2024-03-01 08:00:00")
        })?;
        if self.origin.is_none() {
            return Ok((None, None));
        }
        let mut reading = vec![self.origin_of_numbers(&start)?];
        for cell in cells {
            reading.push(Instant::of_number(&digits(cell)?));
        }
        Ok((Some(reading), None))
    }

    /// Beside a date, numbers are Unix stamps. Their size tells seconds from ms, µs and ns.
    fn origin_of_numbers(&self, first: &str) -> Result<Instant> {
        let stamp = match &self.origin {
            Some(Origin::Number(digits)) => return Ok(Instant::of_number(digits)),
            Some(Origin::Stamp(stamp)) => stamp,
            _ => return Ok(Instant::of_number(first)),
        };
        let in_order = |order| Instant::of_stamp(stamp, order, 0);
        let mut instants: Vec<Instant> = self.orders().filter_map(in_order).collect();
        instants.dedup();
        let [Instant { whole, rest }] = &instants[..] else {
            return Err(Error::parse("the origin is not one certain date; write it as 2024-03-01"));
        };
        let first: f64 = text::number(first)?;
        let thousands = ((first / *whole as f64).log10() / 3.0).round();
        if stamp.date.is_none() || *whole <= 0 || !(0.0..=3.0).contains(&thousands) {
            return Err(Error::parse(format!(
                "the origin is a date, but the first time, {}, is no Unix stamp",
                show(&first)
            )));
        }
        let shift = 3 * thousands as usize;
        let fraction = format!("{:0<shift$}", &rest["0.".len()..]);
        Ok(Instant::of_number(&format!("{whole}{}.{}", &fraction[..shift], &fraction[shift..])))
    }

    fn orders(&self) -> impl Iterator<Item = DateOrder> {
        DateOrder::ALL.into_iter().filter(|&order| self.order.is_none_or(|given| given == order))
    }

    /// Tries each order of day and month, and says so if two give different times.
    fn read_stamps(
        &self,
        cells: &[TimeCell],
        stamps: &[Stamp],
    ) -> Result<(Reading, Option<String>)> {
        require_one_form(cells, stamps)?;
        let is_dotted = stamps[0].date.is_some_and(|date| date.is_dotted);
        let mut readings = self.possible_readings(cells, stamps, is_dotted)?;
        if !is_dotted {
            readings.sort_by_key(|(_, reading)| reading[stamps.len()].whole - reading[1].whole);
        }
        let (order, reading) = readings.remove(0);
        if readings.iter().all(|(_, other)| from_origin(other).eq(from_origin(&reading))) {
            return Ok((reading, doubt_about_clock(&cells[0], &stamps[0])));
        }
        let doubt = format!("day and month could be swapped in {}", quoted(&cells[0].text));
        let cure = r#"say which comes first with `date_order = "dmy"` or "mdy""#;
        // The first days of some months look just like some days of January.
        let has_whole_days = stamps.iter().flat_map(|stamp| &stamp.clock).all(|at| at.seconds == 0);
        if has_whole_days && !is_dotted {
            return Err(Error::parse(format!("{doubt}; {cure}")).at_line(cells[0].line));
        }
        Ok((reading, Some(format!("{doubt}. It is read as \"{}\"; {cure}", order.key()))))
    }

    /// At least one, or else the fault of the order that reads furthest.
    fn possible_readings(
        &self,
        cells: &[TimeCell],
        stamps: &[Stamp],
        is_dotted: bool,
    ) -> Result<Vec<(DateOrder, Reading)>> {
        let is_usual = |order: &DateOrder| !is_dotted || *order != DateOrder::YearMonthDay;
        let mut readings = Vec::new();
        let mut faults = Vec::new();
        for order in self.orders().filter(|order| self.order.is_some() || is_usual(order)) {
            match self.in_order(cells, stamps, order) {
                Ok(reading) => readings.push((order, reading)),
                Err(fault) => faults.push(fault),
            }
        }
        match faults.into_iter().rev().max_by_key(|(row, _)| *row) {
            Some((_, error)) if readings.is_empty() => Err(error),
            _ => Ok(readings),
        }
    }

    /// A fault comes with its row.
    fn in_order(
        &self,
        cells: &[TimeCell],
        stamps: &[Stamp],
        order: DateOrder,
    ) -> Result<Reading, (usize, Error)> {
        let mut instants: Reading = Vec::new();
        let mut midnights = 0;
        for (row, (cell, stamp)) in cells.iter().zip(stamps).enumerate() {
            let instant = Instant::of_stamp(stamp, order, 0);
            let mut instant = instant.ok_or_else(|| (row, cell.error("is not in the calendar")))?;
            let last = instants.last().map_or(i64::MIN, |last| last.whole);
            // A clock without a date starts again at midnight.
            if stamp.date.is_none() && instant.whole + midnights * DAY + DAY / 2 <= last {
                midnights += 1;
            }
            instant.whole += midnights * DAY;
            if instant.whole < last {
                return Err((row, fall(&cells[row - 1], cell)));
            }
            instants.push(instant);
        }
        let origin =
            self.origin_of_stamps(&stamps[0], order).map_err(|error| (cells.len(), error))?;
        instants.insert(0, origin.unwrap_or_else(|| instants[0].clone()));
        Ok(instants)
    }

    /// What the origin leaves out, of the date and the zone, is that of the first row.
    fn origin_of_stamps(&self, first: &Stamp, order: DateOrder) -> Result<Option<Instant>> {
        let origin = match &self.origin {
            None | Some(Origin::First) => return Ok(None),
            Some(Origin::Number(digits)) => return Ok(Some(Instant::of_number(digits))),
            Some(Origin::Stamp(origin)) => origin,
        };
        if origin.date.is_some() && first.date.is_none() {
            return Err(Error::parse("the origin has a date, but the times have none"));
        }
        if origin.offset.is_some_and(|offset| offset != 0) && first.offset.is_none() {
            return Err(Error::parse("the origin has a time zone, but the times have none"));
        }
        let origin = Stamp { date: origin.date.or(first.date), ..origin.clone() };
        let instant = Instant::of_stamp(&origin, order, first.offset.unwrap_or(0));
        instant.map(Some).ok_or_else(|| Error::parse("the origin is not in the calendar"))
    }
}

impl TimeCell {
    fn error(&self, fault: &str) -> Error {
        Error::parse(format!("{} {fault}", quoted(&self.text))).at_line(self.line)
    }
}

fn require_one_form(cells: &[TimeCell], stamps: &[Stamp]) -> Result<()> {
    let form = |stamp: &Stamp| (stamp.date.is_some(), stamp.offset.is_some());
    let Some(odd) = stamps.iter().position(|stamp| form(stamp) != form(&stamps[0])) else {
        return Ok(());
    };
    let first = quoted(&cells[0].text);
    Err(cells[odd].error(&format!("and {first} do not both have a date or a zone")))
}

fn from_origin(reading: &Reading) -> impl Iterator<Item = i64> {
    reading.iter().map(|instant| instant.whole.saturating_sub(reading[0].whole))
}

fn fall(from: &TimeCell, to: &TimeCell) -> Error {
    Error::parse(format!("the time falls from {} to {}", from.text, to.text)).at_line(to.line)
}

fn doubt_about_clock(cell: &TimeCell, stamp: &Stamp) -> Option<String> {
    let is_short = stamp.date.is_none() && stamp.clock.as_ref().is_some_and(|clock| clock.is_short);
    is_short.then(|| {
        format!(
            r#"{} is read as hours and minutes; for minutes and seconds, say `time_scale = "1/60"`"#,
            quoted(&cell.text)
        )
    })
}
