//! Splits text into rows of cells, around quotes and comments.

use std::ops::Range;

use rkopt::internal::text::starts_comment;

use crate::data::numbers::is_value;

/// Stands for any run of white space.
pub(super) const SPACE: char = ' ';

#[derive(Clone, Debug, Default)]
pub struct Row {
    pub line: usize,
    /// The cells, without the empty ones at the end.
    pub cells: Vec<String>,
    /// The number of cells, with those.
    pub width: usize,
    /// The bytes of the text that each cell takes.
    pub spans: Vec<Range<usize>>,
    /// The bytes of the whole row, without its comment.
    pub span: Range<usize>,
    /// The whole line is a comment, and the cells are what follows its mark.
    pub is_comment: bool,
    has_comment: bool,
}

impl Row {
    pub fn cell(&self, place: usize) -> &str {
        self.cells.get(place).map_or("", String::as_str)
    }

    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells.iter().map(String::as_str).enumerate().filter(|(_, cell)| !cell.is_empty())
    }

    pub fn has_value(&self) -> bool {
        self.cells.iter().any(|cell| is_value(cell))
    }

    pub fn set_cells(&mut self, cells: Vec<String>) {
        self.width = cells.len();
        self.cells = cells;
        while self.cells.pop_if(|cell| cell.is_empty()).is_some() {}
    }
}

/// The rows that are not empty. A `#` or `%` is text where the row needs the cells after it.
pub(super) fn split(text: &str, separator: char) -> Vec<Row> {
    let rows = Splitter { text, separator, width: 0 }.rows();
    if !rows.iter().any(|row| row.has_comment && !row.is_comment) {
        return rows;
    }
    let plain = rows.iter().filter(|row| !row.has_comment && !row.is_comment);
    let width = most_frequent(plain.map(|row| row.width)).unwrap_or_else(|| {
        let last = text.trim_end().lines().next_back().unwrap_or_default();
        let cells: Vec<&str> = last.split(separator).map(str::trim).collect();
        let ends_in_value = cells.last().is_some_and(|cell| is_value(cell));
        if separator != SPACE && ends_in_value { cells.len() } else { 0 }
    });
    drop(rows);
    Splitter { text, separator, width }.rows()
}

/// Of equally frequent numbers, the largest.
pub(super) fn most_frequent(numbers: impl Iterator<Item = usize>) -> Option<usize> {
    let mut numbers: Vec<usize> = numbers.collect();
    numbers.sort_unstable();
    numbers.chunk_by(|a, b| a == b).max_by_key(|equal| equal.len()).map(|equal| equal[0])
}

struct Splitter<'a> {
    text: &'a str,
    separator: char,
    /// The cells that a row should have, or 0 if that is not known.
    width: usize,
}

impl Splitter<'_> {
    fn rows(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        let (mut start, mut line) = (0, 1);
        while start < self.text.len() {
            let row = Row { line, ..self.row(start) };
            let next = self.line_end(row.span.end) + 1;
            line += 1 + self.text[row.span.clone()].matches('\n').count();
            start = next;
            if !row.cells.is_empty() {
                rows.push(row);
            }
        }
        rows
    }

    fn row(&self, start: usize) -> Row {
        let line = &self.text[start..self.line_end(start)];
        let content = line.trim_start();
        if !starts_comment("", content) {
            return self.cells_from(start, start + line.len());
        }
        let end = start + line.len();
        let within_line = Splitter { text: &self.text[..end], ..*self };
        Row { is_comment: true, ..within_line.cells_from(end - content.len() + 1, end) }
    }

    fn cells_from(&self, start: usize, mut line_end: usize) -> Row {
        let mut row = Row::default();
        let mut cells: Vec<String> = Vec::new();
        let mut at = start;
        loop {
            let is_padding = |c: char| self.separator == SPACE || c != self.separator;
            let rest = &self.text[at..line_end];
            at = line_end
                - rest.trim_start_matches(|c: char| c.is_whitespace() && is_padding(c)).len();
            let after_quotes = self.closing_quote(at).unwrap_or(at);
            if after_quotes > line_end {
                line_end = self.line_end(after_quotes);
            }
            let end = self.cell_end(start, at..line_end, after_quotes, cells.len());
            let cell = unquoted(self.text[at..end].trim_end());
            match (cells.last_mut(), row.spans.last_mut()) {
                (Some(last), Some(span)) if self.is_unit_of(last, &cell) => {
                    *last = format!("{last} {cell}");
                    span.end = end;
                }
                _ if self.separator == SPACE && at == end => {}
                _ => {
                    cells.push(cell);
                    row.spans.extend((self.separator == SPACE).then_some(at..end));
                }
            }
            match self.text[end..line_end].chars().next() {
                Some(next) if self.separates(next) => at = end + next.len_utf8(),
                next => {
                    row.has_comment = next.is_some();
                    row.span = start..end;
                    row.set_cells(cells);
                    return row;
                }
            }
        }
    }

    /// Where the cell at the start of `rest` meets a separator, a comment or the end of its line.
    fn cell_end(&self, row: usize, rest: Range<usize>, after_quotes: usize, place: usize) -> usize {
        let ends_cell = |&(at, symbol): &(usize, char)| {
            let (cell, after) = (&self.text[rest.start..at], &self.text[at..rest.end]);
            self.separates(symbol)
                || starts_comment(&self.text[row..at], after) && !self.is_text(cell, after, place)
        };
        let symbols = self.text[after_quotes..rest.end].char_indices();
        let mut symbols = symbols.map(|(offset, symbol)| (after_quotes + offset, symbol));
        symbols.find(ends_cell).map_or(rest.end, |(at, _)| at)
    }

    /// Whether the mark at the start of `after` belongs to its cell, as in `Run #2` or `50% load`.
    fn is_text(&self, cell: &str, after: &str, place: usize) -> bool {
        let Some(needed) = self.width.checked_sub(place + 1) else { return false };
        let follows_value = is_value(cell.trim_end());
        if self.separator == SPACE {
            let words: Vec<&str> = after.split_ascii_whitespace().take(needed + 2).collect();
            return !follows_value && words[0].len() > 1 && needed > 0 && words.len() == needed + 1;
        }
        let has_more = |count: usize| after.matches(self.separator).nth(count).is_some();
        match needed {
            0 => !follows_value && !cell.is_empty() && !has_more(0),
            _ => {
                has_more(needed - 1)
                    && (!follows_value || after.starts_with('%') && !cell.ends_with(' '))
            }
        }
    }

    /// Between spaces, `50 %` and `T [K]` are one cell each.
    fn is_unit_of(&self, cell: &str, word: &str) -> bool {
        let is_bracketed = |word: &str| word.starts_with(['[', '(']) && word.ends_with([']', ')']);
        let is_name = cell.starts_with(char::is_alphabetic) && !cell.ends_with([']', ')']);
        self.separator == SPACE && (word == "%" || is_name && is_bracketed(word))
    }

    /// The place after the quote that closes the one at `start`. On a later line, it must end a cell.
    fn closing_quote(&self, start: usize) -> Option<usize> {
        let inside = self.text[start..].strip_prefix('"')?;
        let mut length = inside.find('"')?;
        while inside[length..].starts_with("\"\"") {
            length += 2 + inside[length + 2..].find('"')?;
        }
        let next = inside[length + 1..].chars().next();
        let ends_cell = next.is_none_or(|next| next == '\n' || self.separates(next));
        (ends_cell || !inside[..length].contains('\n')).then_some(start + length + 2)
    }

    fn separates(&self, symbol: char) -> bool {
        symbol == self.separator || self.separator == SPACE && symbol.is_ascii_whitespace()
    }

    fn line_end(&self, at: usize) -> usize {
        self.text[at..].find('\n').map_or(self.text.len(), |length| at + length)
    }
}

fn unquoted(cell: &str) -> String {
    match cell.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')) {
        Some(inside) => inside.replace("\"\"", "\"").trim().trim_matches('"').into(),
        None => cell.into(),
    }
}
