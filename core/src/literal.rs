//! Pieces of input as they are typed, before any scalar reads them.

/// A piece of input as a message quotes it: short, and without control characters.
pub fn quoted(text: &str) -> String {
    const LONGEST: usize = 60;
    let visible = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    let start: String = text.trim().chars().take(LONGEST).map(visible).collect();
    format!("`{start}{}`", if text.trim().chars().nth(LONGEST).is_some() { "…" } else { "" })
}

/// A decimal literal as its digits without leading zeros, and the power of ten of the last one.
pub fn digits_and_place(literal: &str) -> Option<(String, i32)> {
    let (mantissa, exponent) = literal.split_once(['e', 'E']).unwrap_or((literal, "0"));
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let place = i32::from(exponent.parse::<i16>().ok()?) - decimals.len() as i32;
    Some(([whole, decimals].concat().trim_start_matches(['-', '+', '0']).into(), place))
}

/// A number with a Unicode minus or Fortran's exponent letter, as `Real::parse` reads it.
pub fn plain_number(text: &str) -> String {
    text.chars().map(|c| if matches!(c, 'd' | 'D' | 'E') { 'e' } else { plain(c) }).collect()
}

/// The ASCII sign that a typographic one stands for.
pub(crate) fn plain(symbol: char) -> char {
    match symbol {
        '−' | '–' | '‐' | '‑' | '—' => '-',
        '×' | '·' | '⋅' | '∗' => '*',
        '÷' | '⁄' | '∕' => '/',
        '{' => '(',
        '}' => ')',
        other => other,
    }
}
