//! Fields: vectors that a problem file gives by a number, an expression, a list or a file.

use rkopt::internal::Expression;
use rkopt::internal::expression::{Binary, Instruction, Unary};
use rkopt::internal::pointwise::{Function, Jet, constant};
use rkopt::internal::require;
use rkopt::internal::text::quoted;
use rkopt::{Real, Result, Signal};
use toml::de::DeValue;

use super::document::Item;
use super::files;
use super::given::Given;
use super::places::Places;

/// The variables of an expression. Without a mesh there is only the first.
pub const VARIABLES: [&str; 4] = ["t", "x", "y", "z"];

/// The value of an expression from [`in_time_and_space`].
pub fn evaluate<T: Real>(expression: &Expression<T>, time: &T, point: &[T]) -> T {
    let coordinate = |axis: usize| point.get(axis).cloned().unwrap_or_else(T::zero);
    expression.evaluate(&[time.clone(), coordinate(0), coordinate(1), coordinate(2)])
}

/// An expression in the [`VARIABLES`]. `level` has the last coordinates, which are the same all over
/// the mesh. Without a mesh there is none.
pub fn in_time_and_space<T: Real>(item: &Item, level: Option<&[T]>) -> Result<Expression<T>> {
    let Some(level) = level else { return item.expression(&VARIABLES[..1]) };
    Ok(on_level(item, item.expression(&VARIABLES)?, level))
}

pub fn on_level<T: Real>(item: &Item, mut formula: Expression<T>, level: &[T]) -> Expression<T> {
    for (variable, value) in (VARIABLES.len() - level.len()..).zip(level) {
        if formula.uses(variable) {
            warn_if_lacking(item, VARIABLES[variable], value);
            formula.fix(variable, value);
        }
    }
    formula
}

/// A mesh that lies at z = 5 has that coordinate. One that lies at 0 most often has none.
pub fn warn_if_lacking<T: Real>(item: &Item, coordinate: &str, value: &T) {
    let hint = match coordinate {
        "y" => ". Here `y` is a coordinate: the state is `state`",
        _ => "",
    };
    if value.is_zero() {
        item.warn(format!(
            "{}: the mesh has no coordinate `{coordinate}`, so it is 0{hint}",
            item.name()
        ));
    }
}

pub fn field<T: Real>(item: &Item, places: &Places<T>) -> Result<Signal<'static, T>> {
    if let Some(function @ Given::Function(_)) = item.given() {
        return function.signal(places.len());
    }
    let read = |item: &Item| in_time_and_space(item, places.level());
    let expressions = match item.value {
        DeValue::Table(_) => return files::vector(item, places).map(Signal::from),
        DeValue::Array(list) => {
            item.check(|| require::size("the length of the list", list.len(), places.len()))?;
            item.list()?.iter().map(read).collect::<Result<_>>()?
        }
        _ => vec![read(item)?],
    };
    let varies = expressions.iter().any(|expression| expression.uses(0));
    let places = places.clone();
    let at = move |time: &T| -> Vec<T> {
        if let [uniform] = &expressions[..]
            && !(1..VARIABLES.len()).any(|coordinate| uniform.uses(coordinate))
        {
            return vec![evaluate(uniform, time, &[]); places.len()];
        }
        let entries = (0..places.len()).zip(expressions.iter().cycle());
        entries.map(|(entry, expression)| evaluate(expression, time, places.point(entry))).collect()
    };
    if varies {
        return Ok(Signal::varying(at));
    }
    let values = at(&T::zero());
    item.check(|| require::finite("the field", &values)).map(|()| values.into())
}

/// TOML's `inf` or `-inf`.
pub fn infinite<T: Real>(item: &Item) -> Option<T> {
    item.value
        .as_float()
        .and_then(|number| T::parse(number.as_str()).ok())
        .filter(|x| !x.is_finite())
}

/// A bound that is a number, or infinite.
pub fn limit<T: Real>(item: &Item) -> Result<T> {
    infinite(item).map_or_else(|| item.number(), Ok)
}

/// A bound of the control. TOML's `inf` and `-inf` stand for none, in a list too.
pub fn bound<T: Real>(item: &Item, places: &Places<T>) -> Result<Signal<'static, T>> {
    if let Some(given) = item.given() {
        return item.check(|| given.signal(places.len()));
    }
    let entries = item.one_or_list()?;
    if !entries.iter().any(|entry| infinite::<T>(entry).is_some()) {
        return field(item, places);
    }
    entries.iter().map(limit).collect::<Result<Vec<T>>>().map(Signal::from)
}

/// The comparisons, `step` and `sign`.
pub fn jumps<T>() -> Vec<Instruction<T>> {
    let comparisons = [Binary::Less, Binary::LessOrEqual, Binary::Greater, Binary::GreaterOrEqual];
    comparisons
        .map(Instruction::Binary)
        .into_iter()
        .chain([Unary::Step, Unary::Sign].map(Instruction::Unary))
        .collect()
}

pub fn warn_of_stairs<T: Real>(
    item: &Item,
    formula: &Expression<T>,
    is_unknown: impl Fn(usize) -> bool,
) {
    if formula.applies(&[Unary::Floor, Unary::Ceil].map(Instruction::Unary), is_unknown) {
        item.warn(format!(
            "{} has `floor` or `ceil` of an unknown, and the optimum misses that their jumps move. Write each \
             stair as a comparison, such as (x > 1) + (x > 2)",
            quoted(&item.source())
        ));
    }
}

/// A name that a formula of the state may use.
#[derive(Clone, Copy)]
enum Symbol {
    Time,
    Axis(usize),
    Species(usize),
}

/// A formula of the time, the place and the species.
struct Pointwise<T> {
    formula: Expression<Jet<T>>,
    symbols: Vec<Symbol>,
}

/// An expression in the time and the state, which is `state` or `y`. Since `y` is taken, the
/// coordinates are `x1`, `x2` and `x3`; `x` and `z` work too.
pub fn nonlinearity<T: Real>(
    item: &Item,
    level: Option<&[T]>,
    species: &[String],
    own: usize,
) -> Result<Box<Function<'static, T>>> {
    Pointwise::read(item, level, species, [Symbol::Species(own); 2]).map(Pointwise::into_function)
}

/// A coefficient or a load, if it depends on `state` or on a species. Here `y` is a coordinate.
pub fn of_state<T: Real>(
    item: &Item,
    level: Option<&[T]>,
    species: &[String],
    own: usize,
) -> Result<Option<Box<Function<'static, T>>>> {
    let read = Pointwise::read(item, level, species, [Symbol::Species(own), Symbol::Axis(1)])?;
    let is_state =
        |(variable, symbol)| matches!(symbol, &Symbol::Species(_)) && read.formula.uses(variable);
    Ok(read.symbols.iter().enumerate().any(is_state).then(|| read.into_function()))
}

impl<T: Real> Pointwise<T> {
    /// `meanings` are those of `state` and of `y`.
    fn read(
        item: &Item,
        level: Option<&[T]>,
        species: &[String],
        meanings: [Symbol; 2],
    ) -> Result<Self> {
        const COORDINATES: [(&str, usize); 5] =
            [("x", 0), ("z", 2), ("x1", 0), ("x2", 1), ("x3", 2)];
        let mut known = vec![("y", meanings[1]), ("state", meanings[0]), ("t", Symbol::Time)];
        known.extend(
            level
                .into_iter()
                .flat_map(|_| COORDINATES.map(|(name, axis)| (name, Symbol::Axis(axis)))),
        );
        let named = species.iter().enumerate().filter(|(_, name)| *name != "state");
        known.extend(named.map(|(index, name)| (name.as_str(), Symbol::Species(index))));
        let (names, symbols): (Vec<&str>, Vec<Symbol>) = known.into_iter().unzip();

        let mut formula = item.expression::<Jet<T>>(&names)?;
        let is_state = |variable: usize| matches!(symbols[variable], Symbol::Species(_));
        warn_of_stairs(item, &formula, is_state);
        if formula.applies(&jumps(), is_state) {
            item.warn(format!(
                "{} compares a state. If its value jumps there, the optimum misses that the jump moves. \
                 Write it with tanh, such as (1 + tanh((state - 100) / 2)) / 2 for state > 100",
                quoted(&item.source())
            ));
        }
        let level = level.unwrap_or_default();
        for (variable, symbol) in symbols.iter().enumerate() {
            if let Symbol::Axis(axis) = symbol
                && let Some(place) = (axis + level.len()).checked_sub(3)
                && formula.uses(variable)
            {
                warn_if_lacking(item, names[variable], &level[place]);
                formula.fix(variable, &constant(&level[place]));
            }
        }
        Ok(Self { formula, symbols })
    }

    fn into_function(self) -> Box<Function<'static, T>> {
        Box::new(move |time, place, states| {
            self.formula.evaluate_with(&|variable| match self.symbols[variable] {
                Symbol::Time => time.clone(),
                Symbol::Axis(axis) => place[axis].clone(),
                Symbol::Species(index) => states[index].clone(),
            })
        })
    }
}
