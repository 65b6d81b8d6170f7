//! Tables whose cells are separated by spaces, where a blank cell leaves no trace but its position.

use std::ops::Range;

use rkopt::{Error, Result};

use super::cells::{Row, most_frequent};
use crate::data::numbers::is_value;

/// Puts the words of rows with too few or too many into their columns. The result is a warning.
pub(super) fn align(
    text: &str,
    names: Option<&mut Row>,
    rows: &mut [Row],
) -> Result<Option<String>> {
    let usual = most_frequent(rows.iter().map(|row| row.width)).unwrap_or(0);
    let Some(odd) = rows.iter().position(|row| row.width != usual) else { return Ok(None) };
    let (line, width) = (rows[odd].line, rows[odd].width);
    let fault = format!("has {width} cells where others have {usual}");
    if join_notes(rows) || split_at_each_space(text, rows) {
        return Ok(None);
    }
    if place_by_position(text, names, rows) {
        return Ok(Some(format!("line {line} {fault}, so cells count by where they stand")));
    }
    if odd + 1 == rows.len() && width < usual {
        return Ok(Some(format!("line {line} {fault}, and is taken to be cut off")));
    }
    let cure = "write NaN in a blank cell, or separate the cells by commas";
    Err(Error::parse(format!("the row {fault}, and the columns are not aligned; {cure}"))
        .at_line(line))
}

/// Rows that differ only in a remark at their end get it as one cell.
fn join_notes(rows: &mut [Row]) -> bool {
    let Some(shortest) = rows.iter().min_by_key(|row| row.width) else { return false };
    let length = shortest.cells.iter().rposition(|cell| is_value(cell)).map_or(0, |last| last + 1);
    let kinds = |row: &Row| (0..=length).map(|place| is_value(row.cell(place))).collect::<Vec<_>>();
    let expected = kinds(shortest);
    if length == 0 || rows.iter().any(|row| kinds(row) != expected) {
        return false;
    }
    for row in rows {
        let note = row.cells.split_off(length).join(" ");
        row.set_cells([&row.cells[..], &[note]].concat());
    }
    true
}

/// pandas writes one space between cells, so two enclose an empty one.
fn split_at_each_space(text: &str, rows: &mut [Row]) -> bool {
    let cells = |row: &Row| text[row.span.clone()].split(' ');
    let width = rows.iter().map(|row| row.width).max().unwrap_or(0);
    if rows.iter().any(|row| cells(row).count() != width) {
        return false;
    }
    for row in rows {
        row.set_cells(cells(row).map(String::from).collect());
    }
    true
}

/// A column is a run of positions that some row occupies. No two numbers of a row may share one.
fn place_by_position(text: &str, names: Option<&mut Row>, rows: &mut [Row]) -> bool {
    let is_padded = rows.iter().any(|row| text[row.span.clone()].trim().contains("  "));
    let all = || rows.iter().chain(names.as_deref());
    let columns = runs(all().flat_map(|row| positions(text, row)).collect());
    // One long line among many short ones is no aligned table, and would fill the memory.
    if !is_padded || columns.len().saturating_mul(rows.len()) > 2 * text.len() {
        return false;
    }
    let placed: Option<Vec<_>> = all().map(|row| in_columns(text, row, &columns)).collect();
    let Some(placed) = placed else { return false };
    for (row, cells) in rows.iter_mut().chain(names).zip(placed) {
        row.set_cells(cells);
    }
    true
}

/// The characters of its line that each cell takes.
fn positions(text: &str, row: &Row) -> Vec<Range<usize>> {
    let (mut byte, mut character) = (text[..row.span.start].rfind('\n').map_or(0, |at| at + 1), 0);
    let mut advance = |to: usize| {
        character += text[byte..to].chars().count();
        byte = to;
        character
    };
    row.spans.iter().map(|span| advance(span.start)..advance(span.end)).collect()
}

fn runs(mut ranges: Vec<Range<usize>>) -> Vec<Range<usize>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, run| {
        let overlaps = next.start < run.end;
        if overlaps {
            run.end = run.end.max(next.end);
        }
        overlaps
    });
    ranges
}

fn in_columns(text: &str, row: &Row, columns: &[Range<usize>]) -> Option<Vec<String>> {
    let mut cells = vec![String::new(); columns.len()];
    for (word, position) in row.cells.iter().zip(positions(text, row)) {
        let cell = &mut cells[columns.partition_point(|column| column.end <= position.start)];
        if is_value(cell) {
            return None;
        }
        *cell = format!("{cell} {word}").trim_start().into();
    }
    Some(cells)
}
