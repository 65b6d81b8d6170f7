//! Reads files, and decodes text however an editor or a spreadsheet has saved it.

mod comments;
mod file;
mod formats;

use std::borrow::Cow;
use std::str::SplitWhitespace;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub use crate::literal::{digits_and_place, plain_number, quoted};
use crate::{Error, Real, Result};
pub use comments::{is_not_available, refuse_error_value, starts_comment, uncommented};
pub use file::FileKind;
pub use formats::Format;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and anything else as Windows-1252.
/// Numbers and keywords are ASCII, so another code page can change only names and comments.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(match bytes {
        [1..=255, 0, _, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, _, ..] => Some(UTF_16BE),
        _ => None,
    });
    let text = match (encoding, std::str::from_utf8(bytes)) {
        (None, Ok(text)) => Cow::Borrowed(text),
        (encoding, _) => encoding.unwrap_or(WINDOWS_1252).decode(bytes).0,
    };
    if text.contains(['\r', '\u{feff}', '\u{1a}']) {
        return Cow::Owned(tidy(&text));
    }
    text
}

/// Makes every line end a line feed, and removes byte-order marks and DOS's end-of-file mark.
pub fn tidy(text: &str) -> String {
    text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(['\u{feff}', '\u{1a}'], "")
}

/// The line, counting from 1, in which the byte at `offset` lies.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// What a line holds before its comment, unless that is nothing.
pub fn before_comment(line: &str, marker: char) -> Option<&str> {
    line.split(marker).next().map(str::trim).filter(|content| !content.is_empty())
}

/// A finite number, which may have a Unicode minus or Fortran's exponent letter.
pub fn number<T: Real>(word: &str) -> Result<T> {
    let value = T::parse(word).or_else(|error| T::parse(&plain_number(word)).map_err(|_| error));
    match value {
        Ok(value) if !value.is_finite() => {
            Err(Error::parse(format!("{} is not a finite number", quoted(word))))
        }
        Err(error) if word.contains(',') => {
            Err(Error::parse(format!("{error}; a decimal comma must be a point")))
        }
        value => value,
    }
}

/// The words of a line, read one by one under the names that errors give them.
pub struct Words<'a>(SplitWhitespace<'a>);

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line.split_whitespace())
    }

    pub fn word(&mut self, name: &str) -> Result<&'a str> {
        self.0.next().ok_or_else(|| Error::parse(format!("the line ends before {name}")))
    }

    pub fn count(&mut self, name: &str) -> Result<usize> {
        let word = self.word(name)?;
        word.parse()
            .map_err(|_| Error::invalid(name, quoted(word), "a whole number that is not negative"))
    }

    pub fn real<T: Real>(&mut self, name: &str) -> Result<T> {
        number(self.word(name)?)
    }

    pub fn end(mut self) -> Result<()> {
        self.0.next().map_or(Ok(()), |word| {
            Err(Error::parse(format!("{} is one word too many", quoted(word))))
        })
    }
}
