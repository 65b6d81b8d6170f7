//! Fields: vectors that a problem file gives by a number, an expression, a list or a file.

use std::rc::Rc;

use rkopt::internal::Expression;
use rkopt::internal::require;
use rkopt::{Dual, Real, Result, Signal};
use toml::de::DeValue;

use super::document::Item;
use super::files;

/// The variables of an expression. Without a mesh there is only the first.
pub const VARIABLES: [&str; 4] = ["t", "x", "y", "z"];

/// Where the entries of a field lie.
#[derive(Clone)]
pub enum Places<T> {
    /// So many entries without coordinates.
    Abstract(usize),
    /// Points, as the coordinates of one after the other, and their dimension.
    Points(Rc<[T]>, usize),
}

impl<T> Places<T> {
    pub fn len(&self) -> usize {
        match self {
            Self::Abstract(count) => *count,
            Self::Points(coordinates, dim) => coordinates.len() / dim,
        }
    }
}

/// An expression in time and space. Coordinates that a point lacks are 0.
pub fn evaluate<T: Real>(expression: &Expression<T>, time: &T, point: &[T]) -> T {
    let coordinate = |axis: usize| point.get(axis).cloned().unwrap_or_else(T::zero);
    expression.evaluate(&[time.clone(), coordinate(0), coordinate(1), coordinate(2)])
}

pub fn expression<T: Real>(item: &Item, variables: &[&str]) -> Result<Expression<T>> {
    item.check(|| Expression::parse(&item.formula()?, variables))
}

pub fn field<T: Real>(item: &Item, places: &Places<T>) -> Result<Signal<'static, T>> {
    let variables = &VARIABLES[..if matches!(places, Places::Abstract(_)) { 1 } else { 4 }];
    let expressions = match item.value {
        DeValue::Table(_) => return files::vector(item, places.len()).map(Signal::from),
        DeValue::Array(list) => {
            item.check(|| require::size("the length of the list", list.len(), places.len()))?;
            item.list()?.iter().map(|item| expression(item, variables)).collect::<Result<_>>()?
        }
        _ => vec![expression(item, variables)?],
    };
    let (varies, places) =
        (expressions.iter().any(|expression| expression.uses(0)), places.clone());
    let at = move |time: &T| -> Vec<T> {
        let expressions = expressions.iter().cycle();
        match &places {
            Places::Abstract(count) => {
                expressions.take(*count).map(|e| evaluate(e, time, &[])).collect()
            }
            Places::Points(coordinates, dim) => expressions
                .zip(coordinates.chunks(*dim))
                .map(|(e, point)| evaluate(e, time, point))
                .collect(),
        }
    };
    if varies {
        return Ok(Signal::varying(at));
    }
    let values = at(&T::zero());
    item.check(|| require::finite("the field", &values)).map(|()| values.into())
}

/// A bound of the control. TOML's `inf` and `-inf` stand for none, in a list too.
pub fn bound<T: Real>(item: &Item, places: &Places<T>) -> Result<Signal<'static, T>> {
    let infinite = |item: &Item| {
        item.value
            .as_float()
            .and_then(|number| T::parse(number.as_str()).ok())
            .filter(|x| !x.is_finite())
    };
    let entries = item.one_or_list()?;
    if !entries.iter().any(|entry| infinite(entry).is_some()) {
        return field(item, places);
    }
    entries
        .iter()
        .map(|entry| infinite(entry).map_or_else(|| entry.number(), Ok))
        .collect::<Result<Vec<T>>>()
        .map(Signal::from)
}

type Jet<T> = Dual<Dual<T>>;
type Pointwise<S> = dyn Fn(&S, &[S], &S) -> S;

/// An expression in the state `y` and the time. Since `y` is taken, the coordinates are `x1`, `x2`
/// and `x3`; `x` and `z` work too.
pub fn nonlinearity<T: Real>(item: &Item, on_mesh: bool) -> Result<Box<Pointwise<Jet<T>>>> {
    let variables = ["y", "t", "x", "z", "x1", "x2", "x3"];
    let formula = expression::<Jet<T>>(item, &variables[..if on_mesh { 7 } else { 2 }])?;
    Ok(Box::new(move |t: &Jet<T>, x: &[Jet<T>], y: &Jet<T>| {
        let at = |axis: usize| x.get(axis).cloned().unwrap_or_else(|| Real::int(0));
        formula.evaluate(&[y.clone(), t.clone(), at(0), at(2), at(0), at(1), at(2)])
    }))
}
