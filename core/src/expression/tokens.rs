//! Cuts an expression into tokens, and maps the ways of typing a symbol to one.

use crate::literal::{plain, plain_number, quoted};
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    /// A literal in the form that `Real::parse` reads.
    Number(String),
    Name(String),
    Symbol(char),
}

pub(super) fn tokens(text: &str) -> Result<Vec<Token>> {
    let spelt_out =
        [("**", "^"), ("<=", "≤"), (">=", "≥"), ("π", " pi "), ("²", "^2 "), ("³", "^3 ")];
    let text = spelt_out.iter().fold(text.to_string(), |text, (from, to)| text.replace(from, to));
    let chars: Vec<char> = text.chars().map(plain).collect();
    let run = |from: usize, belongs: fn(&char) -> bool| {
        from + chars[from..].iter().take_while(|c| belongs(c)).count()
    };
    let (mut tokens, mut at) = (Vec::new(), 0);
    while let Some(&first) = chars.get(at) {
        let start = at;
        at += 1;
        if first.is_ascii_digit() || first == '.' {
            at = run(at, |c| c.is_ascii_digit() || *c == '.');
            match chars[at..] {
                ['e' | 'E' | 'd' | 'D', '0'..='9', ..]
                | ['e' | 'E' | 'd' | 'D', '+' | '-', '0'..='9', ..] => {
                    at = run(at + 2, char::is_ascii_digit);
                }
                _ => {}
            }
            let number = plain_number(&String::from_iter(&chars[start..at]));
            <f64 as crate::Real>::parse(&number)?;
            tokens.push(Token::Number(number));
        } else if first.is_alphabetic() || first == '\\' {
            at = run(at, |c| c.is_alphanumeric() || *c == '_');
            tokens.push(Token::Name(
                String::from_iter(&chars[start..at]).trim_start_matches('\\').into(),
            ));
        } else if "+-*/^(),√<>≤≥".contains(first) {
            tokens.push(Token::Symbol(first));
        } else if !first.is_whitespace() {
            return Err(Error::parse(format!(
                "the character {} has no meaning",
                quoted(&first.to_string())
            )));
        }
    }
    Ok(tokens)
}
