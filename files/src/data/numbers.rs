//! Numbers as a locale writes them: with a decimal comma, groups of thousands or a percent sign.

use rkopt::internal::text::{self, plain_number, quoted};
use rkopt::{Error, Real, Result};

use super::table::Row;

/// What programs write for a value that is missing or has failed.
const MISSING: [&str; 9] = ["NA", "N/A", "n/a", "<NA>", "NULL", "null", "None", "NaT", "missing"];
/// These only ever group thousands.
pub(super) const GROUPING: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DecimalMark(char);

const POINT: DecimalMark = DecimalMark('.');
const COMMA: DecimalMark = DecimalMark(',');

impl DecimalMark {
    /// The mark that some cell needs. Only numbers like `1,500` can be read with both.
    pub fn of(rows: &[Row], given: Option<char>, has_semicolons: bool) -> Result<Self> {
        if let Some(mark) = given {
            return Ok(Self(mark));
        }
        let cells = || rows.iter().flat_map(|row| row.filled().map(|(_, cell)| (row.line, cell)));
        let Some((line, with_comma)) =
            cells().find(|(_, cell)| cell.contains(',') && is_value(cell))
        else {
            return Ok(POINT);
        };
        let needs = |mark: Self, other: Self| {
            cells().find(|(_, cell)| mark.fits(cell) && !other.fits(cell))
        };
        match (needs(POINT, COMMA), needs(COMMA, POINT)) {
            (Some(_), None) => Ok(POINT),
            (None, Some(_)) => Ok(COMMA),
            (None, None) if has_semicolons => Ok(COMMA),
            (None, None) => Err(Error::parse(format!(
                r#"the comma in {} could be a decimal comma or group thousands; say which with `decimal = ","` or `decimal = "."`"#,
                quoted(with_comma)
            ))
            .at_line(line)),
            (Some((_, point)), Some((line, comma))) => Err(Error::parse(format!(
                "{} has a decimal comma, but {} has a decimal point",
                quoted(comma),
                quoted(point)
            ))
            .at_line(line)),
        }
    }

    /// Semicolons suggest a locale in which `1.250` is a whole number.
    pub fn doubt_about_points(self, rows: &[Row]) -> Option<String> {
        let cells = rows.iter().flat_map(Row::filled).map(|(_, cell)| cell);
        let mut with_point = cells.filter(|cell| cell.contains('.') && POINT.fits(cell)).peekable();
        let first = *with_point.peek().filter(|_| self == POINT)?;
        with_point.all(|cell| COMMA.fits(cell)).then(|| {
            format!(
                r#"the point in {} is read as a decimal point; if it groups thousands, say `decimal = ","`"#,
                quoted(first)
            )
        })
    }

    pub fn read<T: Real>(self, cell: &str) -> Result<T> {
        let value: T = text::number(&self.digits(cell)?)?;
        Ok(if cell.ends_with('%') { value / T::int(100) } else { value })
    }

    /// The number as a scalar can parse it.
    pub fn digits(self, cell: &str) -> Result<String> {
        if cell.is_empty() {
            return Err(Error::parse("a cell is empty"));
        }
        text::refuse_error_value(cell)?;
        let plain = self.plain(cell).filter(|_| self.fits(cell));
        plain.ok_or_else(|| Error::parse(format!("{} is not a number", quoted(cell))))
    }

    fn fits(self, cell: &str) -> bool {
        self.plain(cell).is_some_and(|plain| plain_number(&plain).parse::<f64>().is_ok())
    }

    /// The number with a decimal point, and without groups or a percent sign. `None` if its groups
    /// are not of three digits.
    fn plain(self, cell: &str) -> Option<String> {
        let number = cell.strip_suffix('%').unwrap_or(cell).trim_end();
        let is_grouping = |c: char| GROUPING.contains(&c) || c != self.0 && matches!(c, '.' | ',');
        let whole = number.split(self.0).next().unwrap_or(number);
        let mut groups = whole.trim_start_matches(['+', '-', '−']).split(is_grouping);
        let first = groups.next().unwrap_or_default();
        let starts_groups = (1..=3).contains(&first.len()) && !first.starts_with('0');
        let is_well_grouped =
            groups.all(|group| starts_groups && group.len() == 3 && is_whole(group));
        let fraction = number[whole.len()..].replacen(self.0, ".", 1);
        is_well_grouped.then(|| whole.replace(is_grouping, "") + &fraction)
    }
}

/// A `%` that only some cells of a column have may be an empty comment.
pub(super) fn doubt_about_percentages(rows: &[Row]) -> Option<String> {
    let is_percentage = |cell: &str| cell.ends_with('%');
    let (place, cell) = rows.iter().flat_map(Row::filled).find(|(_, cell)| is_percentage(cell))?;
    let is_mixed = rows.iter().any(|row| !is_percentage(row.cell(place)));
    is_mixed.then(|| {
        format!("{} is read as a percentage, unlike other cells of its column", quoted(cell))
    })
}

/// Whether a cell is a number in some locale, or stands in place of one.
pub(super) fn is_value(cell: &str) -> bool {
    let has_failed = || cell.starts_with("Err:") || text::refuse_error_value(cell).is_err();
    POINT.fits(cell) || COMMA.fits(cell) || MISSING.contains(&cell) || has_failed()
}

/// Whether a cell says that nothing was measured.
pub(super) fn is_gap(cell: &str) -> bool {
    cell.chars().all(|c| "-–—?".contains(c))
        || cell.trim_start_matches('-').eq_ignore_ascii_case("nan")
        || MISSING.contains(&cell)
        || cell == "unavailable"
        || text::is_not_available(cell)
}

pub(super) fn is_whole(cell: &str) -> bool {
    let digits = cell.strip_prefix(['+', '-', '−']).unwrap_or(cell);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the cells are 0, 1, 2 … or 1, 2, 3 …
pub(super) fn count_up<'a>(cells: impl Iterator<Item = &'a str> + Clone) -> bool {
    (0..=1).any(|first: usize| cells.clone().zip(first..).all(|(cell, n)| cell.parse() == Ok(n)))
}
