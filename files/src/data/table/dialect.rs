//! What separates the cells of a table.

use rkopt::internal::text::quoted;
use rkopt::{Error, Result};

use super::cells::{self, Row, SPACE};
use super::comments;
use crate::data::numbers::{GROUPING, count_up, is_value, is_whole};
use crate::data::stamp::Stamp;

/// So many lines with a digit decide on the separator.
const SAMPLE: usize = 1000;

pub(super) struct Dialect {
    pub separator: char,
    /// The decimal mark, if it was given or follows from the separator.
    pub decimal: Option<char>,
    pub warning: Option<String>,
}

/// A line with its number from 1.
struct Line<'a> {
    number: usize,
    text: &'a str,
}

impl Dialect {
    pub fn of(text: &str, decimal: Option<char>, row_lengths: &[usize]) -> Result<Self> {
        let separated_by = |separator| Ok(Self { separator, decimal, warning: None });
        let mut lines = text.lines().map(str::trim_start);
        let first = lines.find(|line| !line.is_empty() && !line.starts_with(['#', '%']));
        if let Some(separator) = first.and_then(declared) {
            return separated_by(separator);
        }
        let text = sample(text);
        let candidates = [',', '|', '\t', ';'].into_iter().filter(|&mark| text.contains(mark));
        let candidates = candidates.filter(|&mark| mark != '\t' || !text.contains(",\t"));
        let scores = candidates.filter_map(|mark| Some((mark, score(&rows(text, mark))?)));
        match scores.max_by_key(|&(_, score)| score).map_or(SPACE, |(mark, _)| mark) {
            ',' => {}
            separator => return separated_by(separator),
        }
        let rows = rows(text, ',');
        let line = |row: &Row| Line { number: row.line, text: text[row.span.clone()].trim() };
        let mut data: Vec<Line> = rows.iter().map(line).collect();
        let headings: Vec<Line> = data.drain(..count_headings(&data)).collect();
        match decimal {
            Some(',') => separated_by(SPACE),
            None if !data.is_empty()
                && data.iter().all(|line| may_have_decimal_commas(line.text)) =>
            {
                Self::for_commas_between_digits(headings.last(), &data, row_lengths)
            }
            _ => separated_by(','),
        }
    }

    /// Each comma stands between digits, as in `1,5`, so it may separate two whole numbers or not.
    fn for_commas_between_digits(
        heading: Option<&Line>,
        data: &[Line],
        row_lengths: &[usize],
    ) -> Result<Self> {
        let separating = Self { separator: ',', decimal: None, warning: None };
        let decimal = Self { separator: SPACE, decimal: None, warning: None };
        let pairs: Option<Vec<(&str, &str)>> = data
            .iter()
            .map(|line| line.text.split_once(',').filter(|_| !line.text.contains(' ')))
            .collect();
        let names_two = |line: &Line| {
            outside_quotes(line.text).any(|text| text.replace(", ", "").contains(','))
        };
        // Other cells are separated by spaces, or a row lacks its comma.
        let Some(pairs) = pairs else {
            let has_one_comma = |line: &Line| line.text.matches(',').count() == 1;
            let has_labels = heading.is_some_and(names_two) && data.iter().all(has_one_comma);
            return Ok(if has_labels { separating } else { decimal });
        };
        let has_leading_zero =
            |(_, digits): &(&str, &str)| digits.len() > 1 && digits.starts_with('0');
        if pairs.iter().any(has_leading_zero) {
            return Ok(decimal);
        }
        if row_lengths.is_empty() || heading.is_some_and(names_two) {
            return Ok(separating);
        }
        if data.len() == 1 {
            return Ok(if row_lengths.contains(&2) { separating } else { decimal });
        }
        let doubt = format!(
            "the comma in {} could be a decimal comma or separate two columns",
            quoted(data[0].text)
        );
        let cure = r#"say which with `decimal = ","` or `decimal = "."`"#;
        match (heading, count_up(pairs.iter().map(|(whole, _)| *whole))) {
            (Some(_), false) => Ok(decimal),
            (None, true) => Err(Error::parse(format!("{doubt}; {cure}")).at_line(data[0].number)),
            _ => Ok(Self {
                warning: Some(format!("{doubt}. It is read as a decimal comma; {cure}")),
                ..decimal
            }),
        }
    }
}

/// The start of the text, with enough rows.
fn sample(text: &str) -> &str {
    let mut rows = 0;
    let lines = text.split_inclusive('\n').take_while(|line| {
        rows += usize::from(!line.starts_with(['#', '%']) && line.contains(char::is_numeric));
        rows <= SAMPLE
    });
    &text[..lines.map(str::len).sum()]
}

fn rows(text: &str, separator: char) -> Vec<Row> {
    let mut rows = cells::split(text, separator);
    comments::set_aside(text, &mut rows, &mut Vec::new());
    rows
}

/// The rows that a separator splits into cells with a number or a date, and the count of those cells.
/// It has no score if it fails on most rows after its first, since it then stands in a title or a remark.
fn score(rows: &[Row]) -> Option<(usize, usize)> {
    let is_datum = |cell: &&String| is_value(cell) || Stamp::parse(cell).is_some();
    let data =
        |row: &Row| if row.width > 1 { row.cells.iter().filter(is_datum).count() } else { 0 };
    let is_one_number =
        |row: &&Row| row.width == 1 && is_value(row.cell(0)) && !row.cell(0).contains(SPACE);
    let rows = rows.iter().filter(|row| !is_one_number(row));
    let counts: Vec<usize> = rows.map(data).skip_while(|&count| count == 0).collect();
    let split = counts.iter().filter(|&&count| count > 0).count();
    (split > 0 && 2 * split >= counts.len()).then(|| (split, counts.iter().sum()))
}

/// The separator in Excel's first line `sep=;`.
fn declared(line: &str) -> Option<char> {
    match line.trim_start_matches('"').to_ascii_lowercase().strip_prefix("sep=")?.as_bytes() {
        [separator, ..] if b",;\t| :".contains(separator) => Some(char::from(*separator)),
        _ => None,
    }
}

/// The leading lines with more words than the last one has. Data may have labels or dates.
fn count_headings(lines: &[Line]) -> usize {
    let words = |line: &Line| {
        let parts = line.text.split(|c: char| c.is_whitespace() || ",;|\"%".contains(c));
        parts.filter(|part| !part.is_empty() && !is_value(part)).count()
    };
    let in_data = lines.last().map_or(0, words);
    let has_no_digit = |line: &Line| !line.text.contains(|c: char| c.is_ascii_digit());
    lines
        .iter()
        .take_while(|line| words(line) > in_data || words(line) > 0 && has_no_digit(line))
        .count()
}

fn outside_quotes(line: &str) -> impl Iterator<Item = &str> {
    line.split('"').step_by(2)
}

/// Whether every word with a comma looks like `-1,5`, `1,5e-3`, `1.234,5` or `12,5%`.
fn may_have_decimal_commas(line: &str) -> bool {
    let is_decimal = |word: &str| {
        let Some((whole, rest)) = word.split_once(',') else { return true };
        let digits = rest.trim_end_matches('%').split(['e', 'E', 'd', 'D']).next().unwrap_or(rest);
        let is_grouped =
            whole.split('.').skip(1).all(|group| group.len() == 3) && !whole.starts_with("0.");
        is_grouped
            && is_whole(&whole.replace('.', "").replace(GROUPING, ""))
            && digits.starts_with(|c: char| c.is_ascii_digit())
            && is_whole(digits)
            && !rest.contains(',')
    };
    !line.contains('"') && line.split_ascii_whitespace().all(is_decimal)
}
