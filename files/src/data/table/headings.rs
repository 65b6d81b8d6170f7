//! Tells a table's headings from its data, and finds a column by its name.

use rkopt::internal::text::quoted;
use rkopt::{Error, Result};

use super::Table;
use super::cells::Row;
use crate::data::numbers::{count_up, is_value, is_whole};
use crate::data::stamp::Stamp;

/// A message lists so many columns.
const LISTED: usize = 12;
/// A date without a heading of its own is sought in so many columns.
const FIRST_COLUMNS: usize = 16;
/// What pandas, R and loggers call a column that numbers the rows, in lower case.
const INDEX_NAMES: [&str; 14] = [
    "index", "level_0", "...1", "#", "n", "no", "no.", "nr", "nr.", "id", "row", "sample", "scan",
    "record",
];

/// Rows are headings as long as they have a word where the data have a number, or no number at all.
pub(super) fn count(rows: &[Row]) -> usize {
    let Some(last) = rows.iter().rfind(|row| row.has_value()) else { return rows.len() };
    let values: Vec<bool> = last.cells.iter().map(|cell| is_value(cell)).collect();
    let first_value = values.iter().position(|&is_value| is_value).unwrap_or(0);
    let is_like_data = |row: &Row| is_value(row.cell(first_value)) && row.width == last.width;
    let is_heading = |row: &&Row| {
        // Beside several columns, a word beyond them is a remark.
        let is_misfit = |place: usize| values.get(place).copied().unwrap_or(values.len() == 1);
        let mut words = row.filled().filter(|(_, cell)| !is_value(cell));
        !row.has_value() || !is_like_data(row) && words.any(|(place, _)| is_misfit(place))
    };
    // A title may have numbers anywhere, but the names come after it.
    let before_data = &rows[..rows.iter().position(is_like_data).unwrap_or(0)];
    let has_only_names = |row: &Row| {
        row.width == last.width
            && row.cells.iter().all(|cell| cell.starts_with(char::is_alphabetic))
    };
    let names = before_data.iter().position(|row| has_only_names(row) && !row.has_value());
    let start = names.unwrap_or(0);
    let count = start + rows[start..].iter().take_while(is_heading).count();
    let is_dated = |row: &&Row| {
        let has_stamp = |row: &Row, place| Stamp::parse(row.cell(place)).is_some();
        let is_full = row.width == last.width || row.width > 1 && count > 1;
        is_full && row.filled().any(|(place, _)| has_stamp(row, place) && has_stamp(last, place))
    };
    let count = count - rows[..count].iter().rev().take_while(is_dated).count();
    count + usize::from(is_default_heading(&rows[count..]))
}

/// Whether the first row is what pandas writes for columns without names: 0, 1, 2 and so on, after
/// an empty cell for the index or above numbers that are no integers.
fn is_default_heading(rows: &[Row]) -> bool {
    let [first, second, ..] = rows else { return false };
    let has_index = first.cell(0).is_empty() && !second.cell(0).is_empty();
    let names = &first.cells[usize::from(has_index)..];
    let is_numbered = names.iter().enumerate().all(|(place, name)| *name == place.to_string());
    is_numbered && (has_index || names.len() > 1 && rows.len() == 2 && !is_whole(second.cell(0)))
}

/// The first heading with the most cells filled. A title has fewer, or more than the data, and units
/// come later.
pub(super) fn of_names(headings: &[Row], width: usize) -> Option<usize> {
    let merit = |row: &Row| (row.cells.len() <= width, row.filled().count());
    let has_fit = headings.iter().any(|row| row.cells.len() == width && width > 1);
    (0..headings.len()).rev().max_by_key(|&at| {
        let (fits, filled) = merit(&headings[at]);
        (fits && has_fit, filled)
    })
}

/// A name without its unit in brackets or its comment.
pub(super) fn bare(name: &str) -> &str {
    name.split(['(', '[', '#', '%', '\n']).next().unwrap_or(name).trim()
}

impl Table {
    pub(super) fn names(&self) -> Option<&Row> {
        of_names(&self.headings, self.width).map(|at| &self.headings[at])
    }

    pub(super) fn name(&self, place: usize) -> Option<&str> {
        self.names().map(|names| names.cell(place))
    }

    /// Gives an empty heading to the columns that have none: R's row names, pandas' printed index,
    /// and the clock after a date between spaces.
    pub(super) fn pad_headings(&mut self) {
        let is_full = self.rows.iter().all(|row| row.width >= self.width);
        if !is_full || self.headings.iter().all(|heading| heading.width >= self.width) {
            return;
        }
        let stamp = (0..self.width.min(FIRST_COLUMNS)).find_map(|place| self.stamp_cells(place));
        let has_row_names = self.counts_up(0) || !self.holds_values(0);
        for heading in &mut self.headings {
            let lacking = self.width.saturating_sub(heading.width);
            let place = match &stamp {
                _ if lacking == 0 => continue,
                Some(cells) if cells.len() == lacking + 1 => cells.start + 1,
                Some(cells) if *cells == (0..lacking) => 0,
                _ if lacking == 1 && has_row_names => 0,
                _ => continue,
            };
            let place = place.min(heading.cells.len());
            heading.cells.splice(place..place, vec![String::new(); lacking]);
            heading.width += lacking;
        }
    }

    /// A name matches exactly, or else without its unit in brackets, or else whatever its case. It
    /// may run over two lines.
    pub(super) fn place_of(&self, name: &str) -> Result<usize> {
        let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        let tests: [&dyn Fn(&str) -> bool; 3] =
            [&|cell| words(cell) == words(name), &|cell| bare(cell) == name, &|cell| {
                bare(cell).eq_ignore_ascii_case(name)
            }];
        let joined: Vec<Row> = self.headings.windows(2).map(joined).collect();
        let headings = || self.names().into_iter().chain(&self.headings).chain(&joined);
        let needed =
            (0..self.width).rfind(|&place| self.holds_values(place)).map_or(0, |at| at + 1);
        let mut doubtful = None;
        for test in tests {
            for heading in headings() {
                let found: Vec<usize> = heading
                    .filled()
                    .filter(|(_, cell)| test(cell))
                    .map(|(place, _)| place)
                    .collect();
                let has_spare_words = self.is_spaced && heading.width > self.width;
                match found[..] {
                    [] => {}
                    [0] if has_spare_words => return Ok(0),
                    [place] if heading.width >= needed && !has_spare_words => return Ok(place),
                    _ => doubtful = doubtful.or(Some(heading.line)),
                }
            }
            if let Some(line) = doubtful {
                let cause =
                    format!("{} does not head exactly one column; give its number", quoted(name));
                return Err(Error::parse(cause).at_line(line));
            }
        }
        Err(Error::UnknownName {
            kind: "column".into(),
            name: name.into(),
            known: self.listed_names(),
        })
    }

    pub(super) fn listed_names(&self) -> Vec<String> {
        let names = self.names().into_iter().flat_map(Row::filled);
        names.map(|(_, name)| quoted(&name.replace('\n', " "))).take(LISTED).collect()
    }

    /// Whether the heading is what pandas or R leave above an index.
    pub(super) fn is_unnamed(&self, place: usize) -> bool {
        self.name(place).is_some_and(|name| name.is_empty() || name.starts_with("Unnamed: "))
    }

    /// Whether a column only numbers the rows, by its heading and its whole numbers.
    pub(super) fn is_index(&self, place: usize) -> bool {
        let name = self.name(place).unwrap_or_default();
        let is_named_so = INDEX_NAMES.contains(&name.to_lowercase().as_str());
        // R calls its row names X when it reads them back.
        let is_from_r = name == "X" && self.counts_up(place);
        (self.is_unnamed(place) || is_named_so || is_from_r) && self.cells(place).all(is_whole)
    }

    pub(super) fn counts_up(&self, place: usize) -> bool {
        count_up(self.cells(place))
    }
}

/// Two headings as one, cell by cell.
fn joined(pair: &[Row]) -> Row {
    let join = |place| format!("{} {}", pair[0].cell(place), pair[1].cell(place)).trim().into();
    let mut row = pair[0].clone();
    row.set_cells((0..pair[0].width.min(pair[1].width)).map(join).collect());
    row
}
