//! Sets aside those parts of a field's equation that its constant matrices and its load cannot hold.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt::internal::Expression;
use rkopt::sprs::CsMat;
use rkopt::{Real, Result, Survey, Zone};

use super::scope::{Place, Scope, Symbol};
use crate::problem::document::Item;

/// What an expression is in the equation.
#[derive(Clone, PartialEq)]
pub enum Role<T> {
    Capacity,
    Diffusion,
    /// Of the tensor, with its row and its column.
    DiffusionEntry(usize, usize),
    Convection(usize),
    /// In cells, or as the coefficient of a Robin condition.
    Reaction,
    /// That of a contact.
    Resistance,
    /// The scale of a part of A.
    Stiffness(Rc<CsMat<T>>),
    /// A source or a flux.
    Load,
    /// That of the actuator with this number.
    Shape(usize),
    Nonlinearity,
    DirichletValue,
    InitialValue,
}

/// An expression of the equation. The matrices, or the initial value, hold its `frozen` form.
pub struct Piece<T> {
    /// What messages call it.
    pub name: String,
    pub role: Role<T>,
    pub species: usize,
    pub zone: Zone,
    /// Without a mesh, the entries of the vector that it is the scale of.
    pub entries: Option<Vec<(usize, T)>>,
    pub formula: Expression<T>,
    pub frozen: Expression<T>,
    /// Of a capacity, the parts that do not vary are kept too.
    pub varies: bool,
    /// Of a capacity, the function of the own state whose heat is stepped.
    pub stored: Option<Expression<T>>,
    /// Of a load, the rules that it needs.
    pub survey: Option<Survey<T>>,
}

#[derive(Clone)]
pub struct Intake<T> {
    pub scope: Rc<Scope<T>>,
    pub pieces: Rc<RefCell<Vec<Piece<T>>>>,
    /// The mean initial value of each species.
    pub means: Vec<T>,
    /// A time, and the side of the bounds at which the unknowns lie, if any.
    pub scenario: Option<(T, Option<usize>)>,
}

impl<T> Role<T> {
    pub fn is_load(&self) -> bool {
        matches!(self, Self::Load | Self::Shape(_))
    }

    fn is_coefficient(&self) -> bool {
        !matches!(
            self,
            Self::Load
                | Self::Shape(_)
                | Self::Nonlinearity
                | Self::DirichletValue
                | Self::InitialValue
        )
    }

    fn name(&self, zone: &Zone) -> String {
        match self {
            Self::Capacity => "the capacity",
            Self::Diffusion | Self::DiffusionEntry(..) => "the diffusion",
            Self::Convection(_) => "the convection",
            Self::Reaction if zone.is_boundary => "the Robin coefficient",
            Self::Reaction => "the reaction",
            Self::Resistance => "the resistance",
            Self::Stiffness(_) => "the scale of the stiffness",
            Self::Load if zone.is_boundary => "the flux",
            Self::Load => "the source",
            Self::Shape(index) => return format!("the shape of actuator {}", index + 1),
            Self::Nonlinearity => "the nonlinearity",
            Self::DirichletValue => "the Dirichlet value",
            Self::InitialValue => "the initial value",
        }
        .into()
    }
}

impl<T: Real> Intake<T> {
    pub fn new(scope: Rc<Scope<T>>) -> Self {
        Self { scope, pieces: Rc::default(), means: Vec::new(), scenario: None }
    }

    /// Keeps an expression unless it is plain data, and then returns what is to stand in its place.
    pub fn take(
        &self,
        item: &Item,
        reading @ (role, zone): &(Role<T>, Zone),
        species: usize,
        level: &[T],
    ) -> Result<Option<Expression<T>>> {
        let scope = &self.scope;
        let place = match role {
            Role::Nonlinearity => Place::Nonlinearity(species),
            Role::DirichletValue => Place::DirichletValue,
            Role::InitialValue => Place::InitialValue,
            Role::Shape(_) => Place::Equation(None),
            _ => Place::Equation(Some(species)),
        };
        let formula = scope.read(item, place, level)?;
        let symbols = scope.symbols(&formula);
        if (zone.is_boundary || matches!(role, Role::Capacity | Role::Nonlinearity))
            && scope.has_slope(&formula)
        {
            return Err(item.error(NO_SLOPE));
        }
        let is_field = |symbol: &Symbol| match symbol {
            Symbol::Named(name) => scope.names[*name].is_field,
            _ => matches!(symbol, Symbol::Species(_)),
        };
        if *role == Role::Resistance && symbols.iter().any(is_field) {
            return Err(
                item.error("a resistance cannot depend on a field, which has two values there")
            );
        }
        let may_be_timed = match role {
            Role::Load | Role::DirichletValue => scope.free_end.is_none(),
            _ => *role == Role::InitialValue,
        };
        let is_data = |symbol: &Symbol| {
            matches!(symbol, Symbol::Axis(_)) || *symbol == Symbol::Time && may_be_timed
        };
        let varies = !symbols.iter().all(is_data) || *role == Role::Nonlinearity;
        let frozen = (varies || *role == Role::Capacity)
            .then(|| self.keep(formula, reading, species, varies));
        Ok(frozen.filter(|_| varies))
    }

    /// What an expression is in the scenario. Only the place is left.
    pub fn in_scenario(&self, item: &Item, species: usize, level: &[T]) -> Result<Expression<T>> {
        let scope = &self.scope;
        let formula =
            scope.read(item, Place::Equation(Some(species)), level)?.substituted(|variable| {
                let (time, side) = self.scenario.clone()?;
                Some(Expression::number(match scope.symbol(variable) {
                    Symbol::Time => time,
                    Symbol::Named(name) => scope.names[name].bounds[side?].clone()?,
                    _ => return None,
                }))
            });
        Ok(scope.frozen(&formula, &self.means, species))
    }

    /// Keeps the scale of a matrix or a vector, which is one number for all entries.
    pub fn take_scale(&self, item: &Item, role: Role<T>) -> Result<Option<Expression<T>>> {
        let is_initial = role == Role::InitialValue;
        let formula = self.scope.read(
            item,
            if is_initial { Place::InitialValue } else { Place::Path },
            &[],
        )?;
        let is_number = formula.variables().is_empty();
        Ok((!is_number).then(|| self.keep(formula, &(role, Zone::EVERYWHERE), 0, true)))
    }

    fn keep(
        &self,
        formula: Expression<T>,
        (role, zone): &(Role<T>, Zone),
        species: usize,
        varies: bool,
    ) -> Expression<T> {
        let frozen = match role.is_coefficient() || *role == Role::InitialValue {
            true => self.scope.frozen(&formula, &self.means, species),
            false => Expression::number(T::zero()),
        };
        let (name, role, zone) = (role.name(zone), role.clone(), zone.clone());
        self.pieces.borrow_mut().push(Piece {
            name,
            role,
            species,
            zone,
            entries: None,
            formula,
            frozen: frozen.clone(),
            varies,
            stored: None,
            survey: None,
        });
        frozen
    }

    pub fn len(&self) -> usize {
        self.pieces.borrow().len()
    }

    /// Says which vector the last piece is the scale of.
    pub fn scales(&self, entries: Vec<(usize, T)>) {
        if let Some(last) = self.pieces.borrow_mut().last_mut() {
            last.entries = Some(entries);
        }
    }
}

pub const NO_SLOPE: &str = "`diff` has a value only within the cells, and so not at a node, a point or a boundary. Take a mean \
                            over a region, or for a flux the expression of the boundary condition";
