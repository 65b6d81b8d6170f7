//! The names that a file gives to numbers, data and expressions. They mean the same in all of its expressions.

use rkopt::internal::expression::{Binary, Instruction, Names, Typed, parse_with};
use rkopt::internal::{Curve, require};
use rkopt::{Error, Result};

use super::document::Item;

/// Numbers keep every digit as text, since expressions are read in several scalars.
pub enum Word {
    Constant(String),
    Series(Curve<String>),
    /// A sum of products, which have one curve for each argument.
    Table(Vec<Vec<Curve<String>>>),
    /// The text of an expression, which is read where it is used.
    Definition(String),
    /// The text in t that stands for it, wherever it is no variable.
    Phase(String),
}

#[derive(Default)]
pub struct Lexicon {
    words: Vec<(String, Word)>,
    /// A fixed end time, which is `T` unless the file gives that name to something else.
    pub end_time: Option<String>,
}

/// The words of a file beside the variables of one place in it.
struct Reading<'a> {
    lexicon: &'a Lexicon,
    variables: &'a dyn Names,
    /// A definition may use only those before it.
    visible: usize,
    /// How deep the text lies within those that use it.
    depth: usize,
}

pub const END_TIME: &str = "T";
const DEEPEST: usize = 192;

impl Lexicon {
    pub fn add(&mut self, name: &str, word: Word) {
        self.words.push((name.into(), word));
    }

    pub fn has(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    pub fn read(&self, text: &str, variables: &dyn Names) -> Result<Typed> {
        parse_with(text, &Reading { lexicon: self, variables, visible: self.words.len(), depth: 0 })
    }

    fn find(&self, name: &str) -> Option<(usize, &Word)> {
        let place = self.words.iter().position(|(known, _)| known == name)?;
        Some((place, &self.words[place].1))
    }
}

impl Names for Reading<'_> {
    fn arity(&self, name: &str) -> Option<usize> {
        match self.lexicon.find(name) {
            Some((_, Word::Table(products))) => Some(products[0].len()),
            Some(_) => Some(0),
            None => self
                .variables
                .arity(name)
                .or((name == END_TIME && self.lexicon.end_time.is_some()).then_some(0)),
        }
    }

    fn meaning(&self, name: &str, arguments: Vec<Typed>, depth: usize) -> Result<Typed> {
        let Some((place, word)) = self.lexicon.find(name) else {
            return match self.variables.arity(name) {
                Some(_) => self.variables.meaning(name, arguments, depth),
                None => {
                    Ok(self.lexicon.end_time.iter().cloned().map(Instruction::Number).collect())
                }
            };
        };
        let through = |(curve, argument): (&Curve<String>, &Typed)| {
            [&argument[..], &[Instruction::Curve(curve.clone().into())]].concat()
        };
        match word {
            Word::Constant(digits) => Ok(vec![Instruction::Number(digits.clone())]),
            Word::Series(curve) if self.variables.arity("t").is_some() => {
                Ok(through((curve, &self.variables.meaning("t", Vec::new(), depth)?)))
            }
            Word::Series(_) => {
                Err(Error::parse(format!("the series `{name}` varies in time, but this cannot")))
            }
            Word::Phase(_) if self.variables.arity(name).is_some() => {
                self.variables.meaning(name, arguments, depth)
            }
            Word::Phase(text) if self.variables.arity("t").is_some() => {
                parse_with(text, self.variables)
            }
            Word::Phase(_) => Err(Error::parse(format!(
                "the phase `{name}` begins and ends, but this cannot vary in time"
            ))),
            Word::Table(products) => {
                let product = |curves: &Vec<_>| {
                    joined(curves.iter().zip(&arguments).map(through), Binary::Multiply)
                };
                Ok(joined(products.iter().map(product), Binary::Add))
            }
            Word::Definition(_) if place >= self.visible => Err(Error::parse(format!(
                "`{name}` is not defined yet. A definition may use only those above it, so that none is circular"
            ))),
            Word::Definition(text) => {
                require::at_most(
                    "its depth with all definitions written out",
                    self.depth + depth,
                    DEEPEST,
                )?;
                parse_with(text, &Self { visible: place, depth: self.depth + depth, ..*self })
            }
        }
    }

    fn known(&self) -> Vec<String> {
        self.variables
            .known()
            .into_iter()
            .chain(self.lexicon.words.iter().map(|(name, _)| name.clone()))
            .collect()
    }
}

/// Makes the entries of `[define]` known to all later expressions. No name may be one of the `variables`.
pub fn define(section: &Item, variables: &[&str]) -> Result<()> {
    const MOST: usize = 1000;
    let entries = section.entries()?;
    section.check(|| require::at_most("the number of definitions", entries.len(), MOST))?;
    for (name, item) in entries {
        item.require_new_name(name, variables)?;
        item.define(name, Word::Definition(item.formula()?));
    }
    Ok(())
}

fn joined(parts: impl Iterator<Item = Typed>, function: Binary) -> Typed {
    parts
        .reduce(|all, next| [all, next, vec![Instruction::Binary(function)]].concat())
        .unwrap_or_default()
}
