//! Walks through a TOML file. Every error names its file and line, and numbers keep their digits.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rkopt::internal::Expression;
use rkopt::internal::expression::Names;
use rkopt::internal::require::{self, show};
use rkopt::internal::text::{line_at, quoted};
use rkopt::{Error, Real, Result};
use toml::de::{DeTable, DeValue};

use super::given::Given;
use super::lexicon::{Lexicon, Word};

pub struct Document<'a> {
    path: &'a Path,
    text: &'a str,
    root: DeValue<'a>,
    given: &'a [Given],
    on_warning: &'a dyn Fn(&str),
    warnings: RefCell<Vec<String>>,
    lexicon: RefCell<Lexicon>,
    /// This file, and all that were read for it.
    inputs: RefCell<Vec<PathBuf>>,
}

/// A value with its place in the file.
#[derive(Clone)]
pub struct Item<'a> {
    document: &'a Document<'a>,
    /// The dotted key.
    name: String,
    span: Range<usize>,
    pub value: &'a DeValue<'a>,
}

/// The tables of a problem file.
pub fn problem_table<'a>(path: &Path, text: &'a str) -> Result<DeValue<'a>> {
    let root = DeTable::parse(text).map_err(|cause| {
        let span = cause.span().unwrap_or_default();
        let line = line_at(text.as_bytes(), span.start);
        let content = text.lines().nth(line - 1).unwrap_or_default();
        Error::parse(format!("{} in {}", cause.message(), quoted(content)))
            .at_line(line)
            .in_file(path)
    })?;
    Ok(DeValue::Table(root.into_inner()))
}

impl<'a> Document<'a> {
    pub fn parse(path: &'a Path, text: &'a str, on_warning: &'a dyn Fn(&str)) -> Result<Self> {
        Ok(Self {
            path,
            text,
            root: problem_table(path, text)?,
            given: &[],
            on_warning,
            warnings: RefCell::default(),
            lexicon: RefCell::default(),
            inputs: RefCell::new(vec![path.into()]),
        })
    }

    pub fn with_given(self, given: &'a [Given]) -> Self {
        Self { given, ..self }
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.borrow().clone()
    }

    pub fn inputs(&self) -> Vec<PathBuf> {
        self.inputs.borrow().clone()
    }

    pub fn root(&'a self) -> Item<'a> {
        Item { document: self, name: String::new(), span: 0..0, value: &self.root }
    }
}

impl<'a> Item<'a> {
    /// `cause` with this item's key, line and file, unless it names a file of its own or is no fault
    /// of the input.
    pub fn blame(&self, cause: Error) -> Error {
        let error = match cause {
            Error::Parse { file: Some(_), .. }
            | Error::InnerSolveFailed { .. }
            | Error::FailedElsewhere => return cause,
            _ if self.name.is_empty() => return cause.in_file(self.document.path),
            _ => Error::parse(format!("{}: {cause}", self.name)),
        };
        error
            .at_line(line_at(self.document.text.as_bytes(), self.span.start))
            .in_file(self.document.path)
    }

    pub fn error(&self, cause: impl ToString) -> Error {
        self.blame(Error::parse(cause))
    }

    /// Notes a warning, unless it is known.
    pub fn warn(&self, warning: impl ToString) {
        let warning = warning.to_string();
        if !self.document.warnings.borrow().contains(&warning) {
            (self.document.on_warning)(&warning);
            self.document.warnings.borrow_mut().push(warning);
        }
    }

    /// The dotted key.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The value in memory that this item stands for, if it does.
    pub fn given(&self) -> Option<&'a Given> {
        let index = self.value.get(Given::KEY)?.get_ref().as_integer()?;
        self.document.given.get(index.as_str().parse::<usize>().ok()?)
    }

    /// The value as it was typed, on one line and without the quotes of a string.
    pub fn source(&self) -> String {
        const LONGEST: usize = 200;
        if let Some(given) = self.given() {
            return given.label();
        }
        let text = match (self.value, self.entries()) {
            (DeValue::String(text), _) => text.to_string(),
            // A table with a header of its own has no single place in the text.
            (_, Ok(entries)) => {
                let entries: Vec<String> = entries
                    .iter()
                    .map(|(key, item)| format!("{key} = {}", item.source()))
                    .collect();
                format!("{{ {} }}", entries.join(", "))
            }
            _ => self.document.text[self.span.clone()].into(),
        };
        let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
        match line.char_indices().nth(LONGEST) {
            Some((end, _)) => format!("{}…", &line[..end]),
            None => line,
        }
    }

    /// Runs `action`, and blames its error on this item.
    pub fn check<V>(&self, action: impl FnOnce() -> Result<V>) -> Result<V> {
        action().map_err(|cause| self.blame(cause))
    }

    pub fn expected(&self, kind: &str) -> Error {
        let typed = || quoted(&self.document.text[self.span.clone()]);
        let found = self.given().map_or_else(typed, Given::label);
        self.error(format!("expected {kind}, but found {found}"))
    }

    /// The keys of a table with their values, in the order of the file.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>> {
        let table = self.value.as_table().filter(|_| self.given().is_none());
        let table = table.ok_or_else(|| self.expected("a table"))?;
        let entry = |(key, value): (
            &'a toml::Spanned<toml::de::DeString>,
            &'a toml::Spanned<DeValue<'a>>,
        )| {
            let name = format!(
                "{}{}{}",
                self.name,
                if self.name.is_empty() { "" } else { "." },
                key.get_ref()
            );
            (
                &**key.get_ref(),
                Self { name, span: value.span(), value: value.get_ref(), ..self.clone() },
            )
        };
        let mut entries: Vec<_> = table.iter().map(entry).collect();
        entries.sort_by_key(|(_, item)| item.span.start);
        Ok(entries)
    }

    /// The values of a table that may have these keys and no others.
    pub fn keys<const N: usize>(&self, known: [&str; N]) -> Result<[Option<Self>; N]> {
        let mut found = [const { None }; N];
        for (key, item) in self.entries()? {
            let Some(index) = known.iter().position(|known| *known == key) else {
                let nearest = known
                    .iter()
                    .min_by_key(|known| strsim::damerau_levenshtein(known, &key.to_lowercase()));
                let nearest = nearest.unwrap_or(&"");
                return Err(item.error(format!(
                    "unknown key; did you mean `{nearest}`? The keys here are {}",
                    known.join(", ")
                )));
            };
            found[index] = Some(item);
        }
        Ok(found)
    }

    /// A value that this table must have.
    pub fn require<'v>(&self, key: &str, value: &'v Option<Self>) -> Result<&'v Self> {
        value.as_ref().ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    /// A list, or a single value as a list of one.
    pub fn one_or_list(&self) -> Result<Vec<Self>> {
        if self.value.is_array() { self.list() } else { Ok(vec![self.clone()]) }
    }

    /// All numbers and strings in its lists and its tables by region.
    pub fn leaves(&self) -> Vec<Self> {
        let entries = || self.entries().map(|all| all.into_iter().map(|(_, part)| part).collect());
        match self.value {
            DeValue::Table(_) if self.value.get("file").is_some() => Vec::new(),
            DeValue::Table(_) | DeValue::Array(_) => self
                .list()
                .or_else(|_| entries())
                .unwrap_or_default()
                .iter()
                .flat_map(Self::leaves)
                .collect(),
            _ => vec![self.clone()],
        }
    }

    /// The name or the number of a region or a boundary.
    pub fn group_name(&self) -> Result<String> {
        if self.value.is_integer() {
            self.count().map(|tag| tag.to_string())
        } else {
            self.string().map(String::from)
        }
    }

    pub fn list(&self) -> Result<Vec<Self>> {
        let array = self.value.as_array().ok_or_else(|| self.expected("a list"))?;
        Ok(array
            .iter()
            .map(|value| Self { span: value.span(), value: value.get_ref(), ..self.clone() })
            .collect())
    }

    pub fn string(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.expected("a string"))
    }

    pub fn count(&self) -> Result<usize> {
        let count =
            self.value.as_integer().and_then(|n| usize::from_str_radix(n.as_str(), n.radix()).ok());
        count.ok_or_else(|| self.expected("a whole number that is not negative"))
    }

    /// A number or a string, as the text of an expression.
    pub fn formula(&self) -> Result<String> {
        match self.value {
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Float(number) if number.as_str().ends_with(['f', 'n']) => {
                Err(self.expected("a finite number"))
            }
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().into()),
            _ => Err(self.expected("a number or an expression")),
        }
    }

    /// An expression in these variables and the file's own words.
    pub fn expression<T: Real>(&self, variables: &[&str]) -> Result<Expression<T>> {
        self.expression_in(&variables)
    }

    pub fn expression_in<T: Real>(&self, variables: &dyn Names) -> Result<Expression<T>> {
        self.read(&self.formula()?, variables)
    }

    /// Reads a text that this item stands for.
    pub fn read<T: Real>(&self, text: &str, variables: &dyn Names) -> Result<Expression<T>> {
        self.check(|| {
            let program = self.document.lexicon.borrow().read(text, variables)?;
            Expression::from_program(&program, |_, digits| T::parse(digits))
        })
    }

    /// Makes a name known to all later expressions.
    pub fn define(&self, name: &str, word: Word) {
        self.document.lexicon.borrow_mut().add(name, word);
    }

    pub fn define_end_time<T: Real>(&self, end: &T) {
        self.document.lexicon.borrow_mut().end_time = Some(end.to_decimal());
    }

    /// Whether any value of the file is a function in memory.
    pub fn has_functions(&self) -> bool {
        self.document.given.iter().any(|given| matches!(given, Given::Function(_)))
    }

    pub fn flag(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// The value of a key, if this is a table that has it.
    pub fn get(&self, key: &str) -> Option<Self> {
        self.entries().ok()?.into_iter().find(|(own, _)| *own == key).map(|(_, item)| item)
    }

    pub fn number<T: Real>(&self) -> Result<T> {
        let value = self.expression::<T>(&[])?.evaluate(&[]);
        if value.is_finite() {
            return Ok(value);
        }
        Err(self.blame(Error::invalid(quoted(&self.formula()?), show(&value), "finite")))
    }

    pub fn numbers<T: Real>(&self) -> Result<Vec<T>> {
        self.list()?.iter().map(Self::number).collect()
    }

    /// Makes the entries of this table known to all later expressions.
    pub fn define_constants<T: Real>(&self, variables: &[&str]) -> Result<()> {
        const MOST: usize = 10_000;
        let entries = self.entries()?;
        self.check(|| require::at_most("the number of constants", entries.len(), MOST))?;
        for (name, item) in entries {
            item.require_new_name(name, variables)?;
            item.define(name, Word::Constant(item.number::<T>()?.to_decimal()));
        }
        Ok(())
    }

    /// Refuses a name that an expression could not use, or that a constant or a variable has.
    pub fn require_new_name(&self, name: &str, variables: &[&str]) -> Result<()> {
        let is_word = name.starts_with(char::is_alphabetic)
            && Expression::<f64>::parse(name, &[name]).is_ok_and(|word| word.uses(0));
        if !is_word {
            return Err(self
                .error("a name must start with a letter, and go on with letters, digits and `_`"));
        }
        if variables.contains(&name) || self.document.lexicon.borrow().has(name) {
            let meaning = match name {
                "t" => "the time",
                "T" => "the end time",
                _ => "something else",
            };
            return Err(
                self.error(format!("`{name}` already names {meaning}; choose another name"))
            );
        }
        Ok(())
    }

    /// A number that passes a check, which calls it `name`.
    pub fn number_that<T: Real>(&self, check: fn(&str, &T) -> Result<()>, name: &str) -> Result<T> {
        let number = self.number()?;
        self.check(|| check(name, &number)).map(|()| number)
    }

    /// The folder of the problem file, from which its paths start.
    pub fn folder(&self) -> &'a Path {
        self.document.path.parent().unwrap_or("".as_ref())
    }

    /// The path of a file to read.
    pub fn input_path(&self) -> Result<PathBuf> {
        let path = self.folder().join(self.string()?);
        self.note_input(path.clone());
        Ok(path)
    }

    /// Records a file that no result may overwrite.
    pub fn note_input(&self, path: PathBuf) {
        self.document.inputs.borrow_mut().push(path);
    }
}

/// Refuses more than one of these keys.
pub fn at_most_one(items: &[&Option<Item>]) -> Result<()> {
    let mut given = items.iter().copied().flatten();
    match (given.next(), given.next()) {
        (Some(first), Some(second)) => {
            Err(second.error(format!("it cannot be given together with `{}`", first.name)))
        }
        _ => Ok(()),
    }
}

/// Refuses each of these keys.
pub fn forbid(items: &[&Option<Item>], reason: &str) -> Result<()> {
    items.iter().copied().flatten().next().map_or(Ok(()), |item| Err(item.error(reason)))
}

/// Reads a value if it is there.
pub fn optional<'a, V>(
    item: &Option<Item<'a>>,
    read: impl FnOnce(&Item<'a>) -> Result<V>,
) -> Result<Option<V>> {
    item.as_ref().map(read).transpose()
}
