//! Tables of numbers as spreadsheets, loggers, pandas and people write them.

mod aligned;
mod cells;
mod comments;
mod dialect;
mod headings;
mod series;
mod vector;

use std::ops::Range;

use rkopt::internal::memory;
use rkopt::{Error, Real, Result};

use super::numbers::{self, DecimalMark, is_value};
use super::stamp::Stamp;
pub(super) use cells::Row;
use cells::SPACE;
use dialect::Dialect;
pub use series::{SERIES_FILE, Series, parse_series};
pub use vector::parse_columns;

/// The memory that a cell takes beside its text.
const BYTES_PER_CELL: usize = 128;
/// `Fri Sep 1 08:00:00 CEST 2017` has so many words.
const MOST_STAMP_CELLS: usize = 6;

/// A column by its heading, or by its place from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Column {
    Name(String),
    Number(usize),
}

/// What the user has said of a table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct Selection {
    pub column: Option<Column>,
    /// The decimal mark: a point or a comma.
    pub decimal: Option<char>,
}

/// Rows of cells under their headings.
#[derive(Debug)]
pub struct Table {
    /// The title, the names and the units, as far as there are any.
    headings: Vec<Row>,
    /// There is at least one.
    rows: Vec<Row>,
    /// The most cells of a row.
    width: usize,
    is_spaced: bool,
    mark: DecimalMark,
    warnings: Vec<String>,
}

impl Table {
    /// `row_lengths` are the numbers of values that a single row may have. If there are none, the
    /// caller expects several columns.
    pub fn parse(text: &str, decimal: Option<char>, row_lengths: &[usize]) -> Result<Self> {
        let cells = text.bytes().filter(|byte| b"\n\t,;".contains(byte)).count();
        memory::require("the table", cells.saturating_mul(BYTES_PER_CELL))?;
        let Dialect { separator, decimal, warning } = Dialect::of(text, decimal, row_lengths)?;
        let mut warnings: Vec<String> = warning.into_iter().collect();
        let mut rows = cells::split(text, separator);
        let comments = comments::set_aside(text, &mut rows, &mut warnings);
        let mut headings: Vec<Row> = rows.drain(..headings::count(&rows)).collect();
        let Some(first) = rows.first() else {
            return Err(Error::parse("the file holds no numbers"));
        };
        if headings.is_empty() {
            headings.extend(comments::heading(text, comments, first));
        }
        warnings.extend(doubt_about_quotes(text, &rows, separator));
        if separator == SPACE {
            let names = headings::of_names(&headings, width(&rows)).map(|at| &mut headings[at]);
            warnings.extend(aligned::align(text, names, &mut rows)?);
        }
        let mark = DecimalMark::of(&rows, decimal, separator == ';')?;
        if separator == ';' && decimal.is_none() {
            warnings.extend(mark.doubt_about_points(&rows));
        }
        warnings.extend(numbers::doubt_about_percentages(&rows));
        let is_spaced = separator == SPACE;
        let mut table = Self { headings, width: width(&rows), rows, is_spaced, mark, warnings };
        table.pad_headings();
        Ok(table)
    }

    /// The numbers of a column. Every row must have one.
    pub fn column<T: Real>(&self, column: &Column) -> Result<Vec<T>> {
        self.numbers_at(self.place(column)?)
    }

    fn place(&self, column: &Column) -> Result<usize> {
        match *column {
            Column::Number(number) if (1..=self.width).contains(&number) => Ok(number - 1),
            Column::Number(number) => {
                Err(Error::invalid("the column", number, format!("from 1 to {}", self.width)))
            }
            Column::Name(ref name) => self.place_of(name),
        }
    }

    fn numbers_at<T: Real>(&self, place: usize) -> Result<Vec<T>> {
        self.refuse_long_rows()?;
        let number = |row: &Row| self.mark.read(row.cell(place)).map_err(|e| e.at_line(row.line));
        self.rows.iter().map(number).collect()
    }

    /// A separator inside a cell shifts the numbers after it. Words beyond the columns are a remark.
    fn refuse_long_rows(&self) -> Result<()> {
        let width = self.rows[0].width.max(self.names().map_or(0, |names| names.width));
        let is_long = |row: &&Row| row.cells.iter().skip(width).any(|cell| is_value(cell));
        let Some(row) = self.rows.iter().find(is_long) else { return Ok(()) };
        let cause =
            format!("the row has {} cells, but the table has {width} columns", row.cells.len());
        Err(Error::parse(cause).at_line(row.line))
    }

    fn cells(&self, place: usize) -> impl Iterator<Item = &str> + Clone {
        self.rows.iter().map(move |row| row.cell(place))
    }

    fn holds_values(&self, place: usize) -> bool {
        self.cells(place).any(is_value)
    }

    /// The columns from `place` on that together hold dates or clock times, if any do.
    fn stamp_cells(&self, place: usize) -> Option<Range<usize>> {
        let row = self.rows.iter().find(|row| !numbers::is_gap(row.cell(place)))?;
        let is_stamp = |end: &usize| Stamp::parse(&row.cells[place..*end].join(" ")).is_some();
        let most = row.cells.len().min(place + MOST_STAMP_CELLS);
        let mut ends = (place + 1..=most).filter(is_stamp);
        let shortest = ends.next()?;
        let starts_with_numbers = is_value(row.cell(place)) && is_value(row.cell(place + 1));
        if shortest > place + 1 && (starts_with_numbers || !self.is_spaced) {
            return None;
        }
        // A number after a whole stamp is a value, unless it is written like the offset of a zone.
        let is_part = |cell: &str| {
            !is_value(cell) && !numbers::is_gap(cell)
                || self.is_spaced && (cell.starts_with('+') || cell.starts_with("-0"))
        };
        let longest = ends.rfind(|&end| is_part(row.cell(end - 1)));
        Some(place..longest.unwrap_or(shortest))
    }
}

fn width(rows: &[Row]) -> usize {
    rows.iter().map(|row| row.cells.len()).max().unwrap_or(0)
}

/// Two stray quotes make one cell of all the rows between them.
fn doubt_about_quotes(text: &str, rows: &[Row], separator: char) -> Option<String> {
    let is_like_row = |line: &str| line.contains(separator) && line.split(separator).any(is_value);
    let hides_row = |row: &&Row| text[row.span.clone()].lines().skip(1).any(is_like_row);
    let row = rows.iter().find(hides_row)?;
    Some(format!("the quotes that open in line {} enclose what looks like another row", row.line))
}
