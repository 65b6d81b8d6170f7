//! The variables of a file's expressions, and where each of them may stand.

use std::cell::RefCell;

use rkopt::internal::expression::{Instruction, Names, Typed};
use rkopt::internal::{Expression, require};
use rkopt::lowering::Variable;
use rkopt::{Error, Real, Result};

use crate::problem::document::{Item, optional};
use crate::problem::field::{warn_if_lacking, warn_of_stairs};
use crate::problem::lexicon::END_TIME;
use crate::problem::sections::{Sections, UnknownKeys, levels};
use crate::problem::time::Time;

/// Each step costs the cube of this.
const MOST_UNKNOWNS: usize = 1000;
const MOST_OUTPUTS: usize = 1000;
const COORDINATES: [(&str, usize); 6] =
    [("x", 0), ("y", 1), ("z", 2), ("x1", 0), ("x2", 1), ("x3", 2)];

/// A variable of an expression is the number of its symbol in the [`Scope`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Symbol {
    Time,
    FreeEnd,
    /// It is 1 during the phase with this number.
    Phase(usize),
    Axis(usize),
    Species(usize),
    /// The derivative of a species along an axis.
    Slope(usize, usize),
    /// One of the scope's [`Name`]s.
    Named(usize),
    /// The value that another symbol has at the start.
    Initial(usize),
    /// What a file cannot name: a variable of the solver, and an input of a layer that was made by hand.
    Solver(Variable),
    Input(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    State,
    Parameter,
    Control,
    Output,
}

pub struct Name<T> {
    pub text: String,
    pub kind: Kind,
    pub is_field: bool,
    /// A control has one only if its rate is bounded, and it is not held.
    has_end_value: bool,
    is_algebraic: bool,
    /// The matrices hold the coefficients for this value.
    pub typical: T,
    /// Those of a control, at the start.
    pub bounds: [Option<T>; 2],
}

/// Where an expression stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// In the equation of a species, or of several.
    Equation(Option<usize>),
    /// The same, where `y` is the state.
    Nonlinearity(usize),
    DirichletValue,
    InitialValue,
    /// In the output that is this [`Name`].
    Output(usize),
    Path,
    Start,
    End,
    /// The value of a species after a jump.
    Jump(usize),
}

pub struct Scope<T> {
    /// The states, the parameters, the controls and the outputs, in this order.
    pub names: Vec<Name<T>>,
    species: Vec<String>,
    pub phases: Vec<String>,
    has_mesh: bool,
    pub start: T,
    /// Its guess.
    pub free_end: Option<T>,
    symbols: RefCell<Vec<Symbol>>,
}

impl<T: Real> Scope<T> {
    pub fn new(sections: &Sections, time: &Time<T>, reserved: &[&str]) -> Result<Self> {
        let species: Vec<&str> = sections.species.iter().map(|(name, _)| *name).collect();
        let mut taken = [reserved, &species].concat();
        let mut names = Vec::new();
        let kinds = [
            (&sections.states, Kind::State),
            (&sections.parameters, Kind::Parameter),
            (&sections.controls, Kind::Control),
        ];
        let unknowns = kinds.into_iter().flat_map(|(all, kind)| {
            all.iter().map(move |(text, item, keys)| (*text, item, Some(keys), kind))
        });
        let outputs =
            sections.outputs.iter().map(|(text, item, _)| (*text, item, None, Kind::Output));
        for (text, item, keys, kind) in unknowns.chain(outputs) {
            item.require_new_name(text, &taken)?;
            item.check(|| match keys {
                Some(_) => {
                    require::at_most("the number of unknowns", names.len() + 1, MOST_UNKNOWNS)
                }
                None => {
                    require::at_most("the number of outputs", sections.outputs.len(), MOST_OUTPUTS)
                }
            })?;
            taken.push(text);
            names.push(Name {
                text: text.into(),
                kind,
                is_field: keys.map_or(Ok(false), UnknownKeys::is_field)?,
                has_end_value: kind != Kind::Control
                    || keys.is_some_and(|keys| keys.rate.is_some() && keys.hold.is_none()),
                is_algebraic: keys.is_some_and(|keys| keys.is_algebraic),
                typical: keys.map_or_else(T::zero, |keys| typical(keys, time)),
                bounds: keys.filter(|_| kind == Kind::Control).map_or([None, None], |keys| {
                    [&keys.lower, &keys.upper].map(|item| at_start(item, time))
                }),
            });
        }
        Ok(Self {
            names,
            species: species.into_iter().map(String::from).collect(),
            has_mesh: sections.has_mesh(),
            start: time.start().clone(),
            free_end: time.is_free().then(|| time.end().clone()),
            phases: time.phases.iter().map(|phase| phase.name.clone()).collect(),
            symbols: RefCell::default(),
        })
    }

    /// Reads each definition once, so that its faults show in its own line.
    pub fn check_definitions(&self, section: &Item) -> Result<()> {
        let context = Context { scope: self, place: Place::Equation(Some(0)) };
        section
            .entries()?
            .into_iter()
            .try_for_each(|(name, item)| item.read::<T>(name, &context).map(drop))
    }

    pub fn symbol(&self, variable: usize) -> Symbol {
        self.symbols.borrow()[variable]
    }

    pub fn symbols(&self, expression: &Expression<T>) -> Vec<Symbol> {
        expression.variables().into_iter().map(|variable| self.symbol(variable)).collect()
    }

    pub fn has_slope(&self, expression: &Expression<T>) -> bool {
        self.symbols(expression).iter().any(|symbol| matches!(symbol, Symbol::Slope(..)))
    }

    pub fn has_species(&self, expression: &Expression<T>) -> bool {
        self.symbols(expression).iter().any(|symbol| matches!(symbol, Symbol::Species(_)))
    }

    pub fn number_of(&self, symbol: Symbol) -> usize {
        let mut symbols = self.symbols.borrow_mut();
        symbols.iter().position(|known| *known == symbol).unwrap_or_else(|| {
            symbols.push(symbol);
            symbols.len() - 1
        })
    }

    pub fn of(&self, symbol: Symbol) -> Expression<T> {
        Expression::variable(self.number_of(symbol))
    }

    /// Whether any expression so far has `initial`.
    pub fn has_initial(&self) -> bool {
        self.symbols.borrow().iter().any(|symbol| matches!(symbol, Symbol::Initial(_)))
    }

    /// The numbers of the names of one kind.
    pub fn all(&self, kind: Kind) -> impl Iterator<Item = usize> {
        (0..self.names.len()).filter(move |&index| self.names[index].kind == kind)
    }

    /// `level` has the last coordinates, which are the same all over the mesh.
    pub fn read(&self, item: &Item, place: Place, level: &[T]) -> Result<Expression<T>> {
        self.read_text(item, &item.formula()?, place, level)
    }

    pub fn read_text(
        &self,
        item: &Item,
        text: &str,
        place: Place,
        level: &[T],
    ) -> Result<Expression<T>> {
        let mut expression = item.read(text, &Context { scope: self, place })?;
        for variable in expression.variables() {
            item.check(|| self.require_in_place(self.symbol(variable), place))?;
            let (Symbol::Axis(axis) | Symbol::Slope(_, axis)) = self.symbol(variable) else {
                continue;
            };
            if let Some(value) = (axis + level.len()).checked_sub(3).map(|index| &level[index]) {
                let is_slope = self.symbol(variable) != Symbol::Axis(axis);
                warn_if_lacking(item, COORDINATES[axis].0, value);
                expression.fix(variable, &if is_slope { T::zero() } else { value.clone() });
            }
        }
        warn_of_stairs(item, &expression, |variable| {
            !matches!(
                self.symbol(variable),
                Symbol::Time | Symbol::FreeEnd | Symbol::Phase(_) | Symbol::Axis(_)
            )
        });
        Ok(expression)
    }

    /// Whether any part of a coefficient has a symbol of some kind.
    pub fn mentions(&self, item: &Item, is_of_kind: fn(&Symbol) -> bool) -> bool {
        let context = Context { scope: self, place: Place::Equation(Some(0)) };
        let parts = item.leaves().into_iter().flat_map(|part| part.expression_in::<T>(&context));
        parts.flat_map(|own| self.symbols(&own)).any(|symbol| is_of_kind(&symbol))
    }

    /// What it is at the start, for typical unknowns and these values of the species. Only the place is left.
    pub fn frozen(&self, expression: &Expression<T>, species: &[T], own: usize) -> Expression<T> {
        let of_species = |index: usize| species.get(index).cloned().unwrap_or_else(T::zero);
        expression.substituted(|variable| {
            Some(Expression::number(match self.symbol(variable) {
                Symbol::Axis(_) => return None,
                Symbol::Time => self.start.clone(),
                Symbol::FreeEnd => self.free_end.clone()?,
                Symbol::Phase(number) => T::int((number == 0).into()),
                Symbol::Species(index) => of_species(index),
                Symbol::Named(index) if self.names[index].kind == Kind::Output => of_species(own),
                Symbol::Named(index) => self.names[index].typical.clone(),
                _ => T::zero(),
            }))
        })
    }

    /// The same, but that its own species is left too.
    pub fn of_own_state(
        &self,
        expression: &Expression<T>,
        species: &[T],
        own: usize,
    ) -> Expression<T> {
        expression.substituted(|variable| {
            (self.symbol(variable) != Symbol::Species(own))
                .then(|| self.frozen(&Expression::variable(variable), species, own))
        })
    }

    /// The axis that a variable is, if it is one.
    pub fn axis(&self, variable: usize) -> Option<usize> {
        if let Symbol::Axis(axis) = self.symbol(variable) { Some(axis) } else { None }
    }

    /// With the axes as its variables, if it has no others.
    pub fn of_place(&self, expression: &Expression<T>) -> Option<Expression<T>> {
        let is_steady =
            expression.variables().into_iter().all(|variable| self.axis(variable).is_some());
        is_steady.then(|| {
            expression.substituted(|variable| self.axis(variable).map(Expression::variable))
        })
    }

    /// An expression of the place alone, as a function.
    pub fn in_space(&self, frozen: &Expression<T>) -> impl Fn(&[T]) -> T + use<T> {
        let formula = self.of_place(frozen).expect("only the place is left");
        move |place| formula.evaluate(place)
    }

    fn require_in_place(&self, symbol: Symbol, place: Place) -> Result<()> {
        let is_number = matches!(place, Place::Path | Place::Start | Place::End);
        let refusal = match symbol {
            Symbol::Initial(of) if matches!(place, Place::Start | Place::End) => {
                return self.require_in_place(self.symbol(of), Place::Start);
            }
            Symbol::Initial(_) => {
                "`initial` may stand only in a terminal cost, or in a constraint at the end".into()
            }
            Symbol::Axis(_) if is_number => {
                "a coordinate has no single value. Make a number of it in [outputs]".into()
            }
            Symbol::Species(index) | Symbol::Slope(index, _) if is_number => {
                as_number(&self.species[index])
            }
            Symbol::Species(index) | Symbol::Slope(index, _)
                if matches!(place, Place::DirichletValue | Place::InitialValue) =>
            {
                format!("this value cannot depend on `{}`", self.species[index])
            }
            Symbol::Named(index) => {
                let Name { text, kind, is_field, has_end_value, is_algebraic, .. } =
                    &self.names[index];
                match (place, kind) {
                    _ if *is_field && is_number => as_number(text),
                    (Place::End | Place::Jump(_), _) if !has_end_value => {
                        format!("the control `{text}` has no value at the end")
                    }
                    (Place::Start, _) if *is_algebraic => {
                        format!(
                            "`{text}` is algebraic, so it has no value of its own at the start. Use the states that determine it"
                        )
                    }
                    (Place::Start, _) if !has_end_value => {
                        format!("the control `{text}` has no value at the start")
                    }
                    (Place::InitialValue, Kind::State | Kind::Control | Kind::Output) => {
                        format!("an initial value may depend on parameters, but not on `{text}`")
                    }
                    (Place::DirichletValue, Kind::Output) => format!(
                        "a Dirichlet value cannot depend on the output `{text}`. Let a state follow that with a short lag"
                    ),
                    (Place::Output(own), Kind::Output) if index >= own => format!(
                        "`{text}` is not defined yet. An output may use only those above it, so that none is circular"
                    ),
                    _ => return Ok(()),
                }
            }
            _ => return Ok(()),
        };
        Err(Error::parse(refusal))
    }
}

fn as_number(field: &str) -> String {
    format!(
        "`{field}` is a field, and so has no single value. Make a number of it in [outputs], such as its mean"
    )
}

fn at_start<T: Real>(item: &Option<Item>, time: &Time<T>) -> Option<T> {
    let read =
        optional(item, |item| item.expression::<T>(&["t", END_TIME, "x", "y", "z"])).ok()??;
    Some(read.evaluate(&[time.start().clone(), time.end().clone()])).filter(T::is_finite)
}

/// The guess, or else the initial value or the middle of the bounds. One that cannot be read is refused later.
fn typical<T: Real>(keys: &UnknownKeys, time: &Time<T>) -> T {
    let at_start = |item: &Option<Item>| at_start(item, time);
    let levels: Vec<T> = optional(&keys.values, levels).ok().flatten().unwrap_or_default();
    let lower = at_start(&keys.lower).or(levels.iter().cloned().reduce(T::min));
    let upper = at_start(&keys.upper).or(levels.into_iter().reduce(T::max));
    let middle = lower.clone().zip(upper.clone()).map(|(lower, upper)| (lower + upper) / T::int(2));
    let value = at_start(&keys.initial).or(at_start(&keys.guess)).or(middle);
    let value = value.or(lower.clone().filter(|lower| !lower.is_zero())).unwrap_or_else(T::one);
    upper.into_iter().fold(lower.into_iter().fold(value, T::max), T::min)
}

/// The names as they are meant in one place.
struct Context<'a, T> {
    scope: &'a Scope<T>,
    place: Place,
}

impl<T: Real> Context<'_, T> {
    /// It fails for `state` where there are several species to choose from.
    fn find(&self, name: &str) -> Option<Result<Symbol>> {
        let Scope { names, species, has_mesh, free_end, .. } = self.scope;
        let own = match self.place {
            Place::Equation(Some(own)) | Place::Nonlinearity(own) | Place::Jump(own) => Ok(own),
            _ if species.len() == 1 => Ok(0),
            _ => Err(Error::parse(format!(
                "`state` could be any species; name one of {}",
                species.join(", ")
            ))),
        };
        if !species.is_empty()
            && (name == "state" || name == "y" && matches!(self.place, Place::Nonlinearity(_)))
        {
            return Some(own.map(Symbol::Species));
        }
        let named = names.iter().position(|known| known.text == name).map(Symbol::Named);
        let of_species = || species.iter().position(|known| known == name).map(Symbol::Species);
        let axis = || {
            COORDINATES
                .iter()
                .find(|(known, _)| *has_mesh && *known == name)
                .map(|(_, axis)| Symbol::Axis(*axis))
        };
        let time = || {
            (name == "t")
                .then_some(Symbol::Time)
                .or((name == END_TIME && free_end.is_some()).then_some(Symbol::FreeEnd))
        };
        let phase = || self.scope.phases.iter().position(|known| known == name).map(Symbol::Phase);
        named.or_else(phase).or_else(of_species).or_else(axis).or_else(time).map(Ok)
    }

    fn slope(&self, arguments: &[Typed]) -> Result<Symbol> {
        let bare = |argument: &Typed| {
            if let [Instruction::Variable(own)] = argument[..] {
                Some(self.scope.symbol(own))
            } else {
                None
            }
        };
        match (bare(&arguments[0]), bare(&arguments[1])) {
            (Some(Symbol::Species(species)), Some(Symbol::Axis(axis))) => {
                Ok(Symbol::Slope(species, axis))
            }
            _ => Err(Error::parse("`diff` takes the state or a species, and then a coordinate")),
        }
    }
}

impl<T: Real> Names for Context<'_, T> {
    fn arity(&self, name: &str) -> Option<usize> {
        match name {
            _ if self.find(name).is_some() => Some(0),
            "initial" => Some(1),
            "diff" if self.scope.has_mesh => Some(2),
            _ => None,
        }
    }

    fn meaning(&self, name: &str, arguments: Vec<Typed>, _: usize) -> Result<Typed> {
        let variable = |symbol| Instruction::Variable(self.scope.number_of(symbol));
        let at_start = |instruction| {
            if let Instruction::Variable(of) = instruction {
                variable(Symbol::Initial(of))
            } else {
                instruction
            }
        };
        Ok(match self.find(name) {
            Some(symbol) => vec![variable(symbol?)],
            None if name == "diff" => vec![variable(self.slope(&arguments)?)],
            None => arguments.concat().into_iter().map(at_start).collect(),
        })
    }

    fn known(&self) -> Vec<String> {
        let Scope { names, species, has_mesh, .. } = self.scope;
        let own = names.iter().map(|name| &*name.text).chain(species.iter().map(String::as_str));
        let axes = COORDINATES[..3].iter().filter(|_| *has_mesh).map(|(name, _)| *name);
        own.chain(axes).chain(["t", END_TIME]).map(String::from).collect()
    }
}
