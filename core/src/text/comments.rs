//! Comments in files of numbers, and what spreadsheets write that only looks like one.

use super::quoted;
use crate::{Error, Result};

/// A spreadsheet's error value for "not available", in several languages.
const NOT_AVAILABLE: [&str; 8] = ["N/A", "NV", "N/D", "N/B", "I/T", "Н/Д", "YOK", "HIÁNYZIK"];
/// The errors that are also recognised alone on a line, where `#TODO!` is a comment.
const MARKED_ERRORS: [&str; 24] = [
    "DIV/0", "VALUE", "REF", "NAME", "NUM", "NULL", "SPILL", "CALC", "ERROR", "WERT", "BEZUG",
    "ZAHL", "VALEUR", "NOM", "NOMBRE", "VALOR", "VALORE", "RIF", "NOME", "WAARDE", "DEEL/0",
    "GETAL", "ДЕЛ/0", "ЗНАЧ",
];

/// A line up to its comment. An error value such as `#DIV/0!` is refused.
pub fn uncommented(line: &str) -> Result<&str> {
    let mut is_quoted = false;
    for (at, symbol) in line.char_indices() {
        let (before, rest) = line.split_at(at);
        is_quoted ^= symbol == '"';
        if let Some(cell) = error_value(before, rest) {
            refuse_error_value(cell)?;
        }
        if !is_quoted && starts_comment(before, rest) {
            return Ok(before);
        }
    }
    Ok(line)
}

/// Whether the `rest` of a line starts with a comment's `#` or `%`. A `%` after a number is a percent
/// sign, unless words follow it.
pub fn starts_comment(before: &str, rest: &str) -> bool {
    match rest.strip_prefix('%') {
        Some(after) => percent_starts_comment(before, after),
        None => rest.starts_with('#') && error_value(before, rest).is_none(),
    }
}

fn percent_starts_comment(before: &str, after: &str) -> bool {
    let follows_number = before.trim_end().ends_with(|c: char| c.is_ascii_digit());
    let next = after.trim_start_matches(' ').chars().next();
    let ends_cell = next.is_none_or(|c| ",;\t&|#".contains(c));
    let is_attached = !before.ends_with(char::is_whitespace);
    let next_is_number = next.is_some_and(|c| c.is_ascii_digit() || "+-−.".contains(c));
    // The unit of a heading, as in `humidity (%)`.
    let is_unit = before.ends_with(['(', '[']) || ends_cell && next.is_some();
    !(follows_number && (ends_cell || is_attached && next_is_number) || is_unit)
        || before.trim().is_empty()
}

/// The error value at the start of the `rest` of a line.
fn error_value<'a>(before: &str, rest: &'a str) -> Option<&'a str> {
    let ends_cell = |c: char| c.is_whitespace() || ",;\"&|".contains(c);
    let cell = rest.starts_with('#').then(|| rest.split(ends_cell).next())??;
    let is_in_row = before.ends_with([',', ';', '\t']) && !before.trim().is_empty();
    is_error_value(cell, is_in_row).then_some(cell)
}

fn is_error_value(cell: &str, is_in_row: bool) -> bool {
    let Some(name) = cell.strip_prefix('#') else { return false };
    match name.trim_start_matches(['#', '¡', '¿']).strip_suffix(['!', '?']) {
        Some(word) => MARKED_ERRORS.contains(&word) || is_in_row && word == word.to_uppercase(),
        None => is_not_available(cell) || name == "GETTING_DATA",
    }
}

/// Whether a cell is a spreadsheet's `#N/A`.
pub fn is_not_available(cell: &str) -> bool {
    cell.strip_prefix('#').is_some_and(|name| NOT_AVAILABLE.contains(&name))
}

/// Refuses a cell such as `#DIV/0!`.
pub fn refuse_error_value(cell: &str) -> Result<()> {
    if !is_error_value(cell, true) {
        return Ok(());
    }
    Err(Error::parse(format!("{} is a spreadsheet's error value; mend that cell", quoted(cell))))
}
