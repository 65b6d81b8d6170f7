//! Cuts a line of a tableau into its entries.

use rkopt_core::text::quoted;
use rkopt_core::{Error, Result};

/// Separators that allow spaces inside an entry.
pub(super) const SEPARATORS: [char; 3] = [',', ';', '&'];

/// Splits at the chosen characters, except inside brackets.
fn split_outside_brackets(text: &str, separates: impl Fn(char) -> bool) -> Vec<&str> {
    let mut depth = 0;
    text.split(|c| {
        depth += i32::from(matches!(c, '(' | '{')) - i32::from(matches!(c, ')' | '}'));
        depth <= 0 && separates(c)
    })
    .collect()
}

/// The entries of a row, which may be empty where separators follow each other.
pub(super) fn cells(text: &str) -> Vec<String> {
    let separated = split_outside_brackets(text, |c| SEPARATORS.contains(&c));
    if separated.len() > 1 {
        return separated.into_iter().map(|cell| cell.trim().into()).collect();
    }
    text.split('\t').flat_map(words).collect()
}

/// Splits at white space, but keeps `1/4 - x` together, unlike `1/4 -x`.
fn words(text: &str) -> Vec<String> {
    let is_operator = |c: char| "+-−–*/^×·".contains(c);
    let mut cells: Vec<String> = Vec::new();
    for word in split_outside_brackets(text, char::is_whitespace)
        .into_iter()
        .filter(|word| !word.is_empty())
    {
        let continues = word.chars().all(is_operator) || word.starts_with(['*', '/', '^']);
        match cells.last_mut() {
            Some(last) if continues || last.ends_with(|c| is_operator(c) || c == '√') => {
                *last += &format!(" {word}")
            }
            _ => cells.push(word.into()),
        }
    }
    cells
}

/// Rewrites decimal commas as points, if the file shows that they are no separators.
///
/// That is so if each comma sits inside a word like `-0,25` and something else separates the
/// entries. With white space alone, `0,5` could be one entry or two.
pub(super) fn settle_commas(lines: &mut [(usize, String)]) -> Result<()> {
    let is_decimal = |word: &str| {
        let digits = |part: &str| !part.is_empty() && part.chars().all(|c| c.is_ascii_digit());
        let mantissa = word
            .trim_start_matches(['+', '-', '−'])
            .split(['e', 'E', 'd', 'D'])
            .next()
            .unwrap_or(word);
        word.matches(',').count() == 1
            && mantissa.split_once(',').is_some_and(|(whole, rest)| digits(whole) && digits(rest))
    };
    let mut with_comma = lines.iter().flat_map(|(line, text)| {
        let words = text.split(|c: char| c.is_whitespace() || "|;&".contains(c));
        words.filter(|word| word.contains(',')).map(move |word| (*line, word))
    });
    let Some((line, word)) = with_comma.next() else { return Ok(()) };
    let separated =
        |separators: &[char]| lines.iter().any(|(_, text)| text.trim().contains(separators));
    if !is_decimal(word) || !with_comma.all(|(_, word)| is_decimal(word)) {
        return Ok(());
    }
    if !separated(&[';', '&', '\t']) {
        let cause = format!(
            "the comma in {} could be a decimal comma or separate two entries; write a decimal point, \
             or separate the entries by semicolons",
            quoted(word)
        );
        return Err(Error::parse(cause).at_line(line));
    }
    lines.iter_mut().for_each(|(_, text)| *text = text.replace(',', "."));
    Ok(())
}
