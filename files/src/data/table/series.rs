//! Two columns of a table as a function of time.

use std::ops::Range;

use rkopt::internal::Curve;
use rkopt::internal::text::{self, FileKind, quoted};
use rkopt::{Error, Real, Result};

use super::cells::Row;
use super::headings::bare;
use super::{Column, Table};
use crate::data::numbers::is_gap;
use crate::data::times::{Axis, TimeCell};

pub const SERIES_FILE: FileKind =
    FileKind { name: "a time series in CSV", limit: 1 << 28, formats: &[] };

/// The words that mark a heading as that of the time, in lower case.
const TIME_WORDS: [&str; 20] = [
    "time",
    "times",
    "timestamp",
    "datetime",
    "date",
    "elapsed",
    "epoch",
    "unix",
    "sec",
    "secs",
    "seconds",
    "minutes",
    "hour",
    "hours",
    "day",
    "days",
    "year",
    "zeit",
    "temps",
    "tiempo",
];

/// What the user has said of a series.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Series {
    pub times: Option<Column>,
    pub values: Column,
    pub decimal: Option<char>,
    pub axis: Axis,
}

impl Series {
    /// The values over the times, with what was assumed in reading them.
    pub fn parse<T: Real>(&self, bytes: &[u8]) -> Result<(Curve<T>, Vec<String>)> {
        let mut table = Table::parse(&text::decode(bytes), self.decimal, &[])?;
        let place = table.place(&self.values)?;
        let cells = table.time_cells(self.times.as_ref(), place)?;
        let (times, warning) = self.axis.times::<T>(&cells, table.mark)?;
        let mut curve = Curve::lines(Vec::new(), Vec::new());
        let mut times = cells.iter().zip(times).peekable();
        let mut gaps = Vec::new();
        for row in &table.rows {
            match times.next_if(|(cell, _)| cell.line == row.line) {
                Some((_, time)) if !is_gap(row.cell(place)) => {
                    let value = table.mark.read(row.cell(place));
                    curve.values.push(value.map_err(|error| error.at_line(row.line))?);
                    curve.places.push(time);
                }
                _ => gaps.push(row.line),
            }
        }
        if curve.places.is_empty() {
            return Err(Error::parse("no row has both a time and a value"));
        }
        table.warnings.extend(warning);
        table.warnings.extend(about_gaps(&gaps, &self.values));
        Ok((curve, table.warnings))
    }
}

/// The values of the second column over the times of the first.
pub fn parse_series<T: Real>(
    bytes: &[u8],
    [times, values]: &[Column; 2],
    decimal: Option<char>,
) -> Result<(Curve<T>, Vec<String>)> {
    let (times, values) = (Some(times.clone()), values.clone());
    Series { times, values, decimal, axis: Axis::default() }.parse(bytes)
}

fn about_gaps(lines: &[usize], column: &Column) -> Option<String> {
    let column = match column {
        Column::Name(name) => quoted(name),
        Column::Number(number) => format!("column {number}"),
    };
    let rows = match lines {
        [] => return None,
        [line] => format!("line {line} has an empty or missing cell"),
        [first, .., last] => {
            format!(
                "{} rows from line {first} to line {last} have empty or missing cells",
                lines.len()
            )
        }
    };
    Some(format!("{rows}; the series of {column} passes over such gaps"))
}

impl Table {
    /// The time of each row that has one.
    fn time_cells(&mut self, times: Option<&Column>, values: usize) -> Result<Vec<TimeCell>> {
        self.refuse_long_rows()?;
        let place = match times {
            Some(column) => self.place(column)?,
            None => self.default_time(values),
        };
        let columns = self.whole_stamp(place);
        let timed = self.rows.iter().filter(|row| !columns.clone().any(|at| is_gap(row.cell(at))));
        let cell =
            |row: &Row| TimeCell { line: row.line, text: row.cells[columns.clone()].join(" ") };
        Ok(timed.map(cell).collect())
    }

    /// A date and a clock in columns of their own count together, whichever of them is chosen.
    fn whole_stamp(&self, place: usize) -> Range<usize> {
        let from_before = place.checked_sub(1).and_then(|before| self.stamp_cells(before));
        let from_before = from_before.filter(|cells| cells.contains(&place));
        from_before.or_else(|| self.stamp_cells(place)).unwrap_or(place..place + 1)
    }

    /// The first column, unless it numbers or labels the rows, or another is plainly the time.
    fn default_time(&mut self, values: usize) -> usize {
        let is_time = |place: usize| self.stamp_cells(place).is_some() || self.is_named_time(place);
        if is_time(0) {
            return 0;
        }
        let others = || (1..self.width).filter(|&place| place != values);
        let is_label = !self.holds_values(0);
        let is_counter = self.is_unnamed(0) && self.counts_up(0);
        let named = others().find(|&place| is_time(place));
        let rising = || others().find(|&place| !self.is_index(place) && self.rises(place));
        let place = match named {
            Some(place) if values == 0 || self.is_index(0) || !self.rises(0) => return place,
            None if is_label || is_counter => rising().unwrap_or(0),
            None => return 0,
            Some(_) => 0,
        };
        let number = place + 1;
        self.warnings
            .push(format!("the time is taken from column {number}; say which with `time`"));
        place
    }

    fn is_named_time(&self, place: usize) -> bool {
        let name = bare(self.name(place).unwrap_or_default());
        let mut words = name.split(|c: char| !c.is_alphabetic());
        words.clone().next() == Some("t")
            || words.any(|word| TIME_WORDS.contains(&word.to_lowercase().as_str()))
    }

    fn rises(&self, place: usize) -> bool {
        let cells = self.cells(place).filter(|cell| !is_gap(cell));
        let numbers: Result<Vec<f64>> = cells.map(|cell| self.mark.read(cell)).collect();
        numbers.is_ok_and(|numbers| numbers.is_sorted() && numbers.first() < numbers.last())
    }
}
