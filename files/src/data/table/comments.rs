//! Lines that start with `#` or `%`, and may yet be a heading or a row.

use rkopt::internal::text::quoted;

use super::cells::Row;
use crate::data::numbers::is_value;
use crate::data::stamp::Stamp;

/// Takes the comments out of the rows. In a column of labels, `#2` is one more label.
pub(super) fn set_aside(text: &str, rows: &mut Vec<Row>, warnings: &mut Vec<String>) -> Vec<Row> {
    let is_last = |row: &&Row| !row.is_comment && row.has_value();
    let last = rows.iter().rfind(is_last).cloned();
    let is_label = |cell: &str| !cell.is_empty() && !is_value(cell) && Stamp::parse(cell).is_none();
    let is_like_data = |row: &Row| match &last {
        Some(last) => {
            let mut values = last.filled().filter(|(_, cell)| is_value(cell));
            is_label(last.cell(0))
                && row.width == last.width
                && values.any(|(place, _)| is_value(row.cell(place)))
        }
        None => row.cells.iter().skip(1).any(|cell| is_value(cell)),
    };
    let mut doubt = None;
    for row in rows.iter_mut().filter(|row| row.is_comment && is_like_data(row)) {
        let source = &text[row.span.start - 1..row.span.end];
        if source.strip_prefix('#').is_some_and(|label| label.starts_with(char::is_numeric)) {
            row.cells[0].insert(0, '#');
            row.is_comment = false;
        } else if last.is_some() && doubt.is_none() {
            doubt = Some(format!(
                "line {} is taken as a comment; if {} is a row, put its label in quotes",
                row.line,
                quoted(source)
            ));
        }
    }
    warnings.extend(doubt);
    rows.extract_if(.., |row| row.is_comment).collect()
}

/// NumPy writes its heading as a comment just above the data.
pub(super) fn heading(text: &str, comments: Vec<Row>, first: &Row) -> Option<Row> {
    let mut row = comments.into_iter().find(|row| row.line + 1 == first.line)?;
    if row.cell(0).is_empty() {
        row.cells[0] = text[row.span.start - 1..row.span.start].into();
    }
    (row.cells.len() == first.cells.len() || row.width == first.width).then_some(row)
}
