//! Coefficients and data of an equation on a mesh: by number, expression, file or region.

use std::rc::Rc;

use rkopt::internal::{Expression, require};
use rkopt::lowering::unbounded;
use rkopt::{Error, Field, Lagrange, Real, Result, Signal, Zone};
use toml::de::DeValue;

use super::document::{Item, optional};
use super::field::{VARIABLES, bound, evaluate, field, in_time_and_space, of_state};
use super::general::intake::{Intake, Role};
use super::general::scope::{Place, Scope, Symbol};
use super::given::Given;
use super::places::Places;
use super::{capacity, files};

/// The space of a problem on a mesh, with its nodes as the places of fields.
#[derive(Clone)]
pub struct Domain<T: Real> {
    pub space: Lagrange<T>,
    pub nodes: Places<T>,
    pub species: Vec<String>,
    /// The species that `state` names.
    pub own: usize,
    /// Set if what varies is to become layers.
    pub intake: Option<Intake<T>>,
    /// What the value that is being read is in the equation, and where.
    pub reading: Option<(Role<T>, Zone)>,
    pub scope: Rc<Scope<T>>,
    /// Some times all over the horizon.
    pub times: Rc<[T]>,
    /// Whether data are integrated in place of sampled.
    pub integrates: bool,
    /// Whether the scheme steps the stored heat.
    pub can_store: bool,
}

impl<T: Real> Domain<T> {
    pub fn reading(&self, role: Role<T>, zone: Zone) -> Self {
        Self { reading: Some((role, zone)), ..self.clone() }
    }

    pub fn in_cells(&self, role: Role<T>) -> Self {
        self.reading(role, Zone::EVERYWHERE)
    }

    /// The same for one entry of a table by region, which yields to the later ones.
    fn within(&self, region: &str, later: &[(&str, Item)]) -> Self {
        let zone = Zone {
            except: later.iter().map(|(name, _)| name.to_string()).collect(),
            ..Zone::region(region)
        };
        // A boundary has no regions, which the assembly reports.
        let role = self.reading.clone().filter(|(_, zone)| !zone.is_boundary);
        Self { reading: role.map(|(role, _)| (role, zone)), ..self.clone() }
    }

    /// What stands in place of an expression, if the intake keeps that.
    pub fn taken(&self, item: &Item) -> Result<Option<Field<T>>> {
        let Some((intake, reading)) = self.intake.as_ref().zip(self.reading.as_ref()) else {
            return Ok(None);
        };
        let Some(frozen) = intake.take(item, reading, self.own, self.space.mesh().level())? else {
            return Ok(None);
        };
        let mut pieces = intake.pieces.borrow_mut();
        let piece = pieces.last_mut().expect("it was kept");
        if piece.role.is_load() {
            piece.survey = self.rules_of_load(item, &reading.1, true)?;
        }
        let of_state = self.scope.of_own_state(&piece.formula, &intake.means, self.own);
        if piece.role == Role::Capacity
            && self.can_store
            && self.scope.of_place(&of_state).is_none()
        {
            let field = capacity::field(&self.scope, &of_state, self.own);
            piece.stored = Some(of_state);
            return Ok(Some(field));
        }
        Ok(Some(self.steady(&frozen)))
    }

    /// An expression of the place alone.
    pub fn steady(&self, frozen: &Expression<T>) -> Field<T> {
        match frozen.variables().is_empty() {
            true => frozen.evaluate(&[]).into(),
            false => Field::steady(self.scope.in_space(frozen)),
        }
    }

    /// A number or an expression.
    fn field(&self, item: &Item) -> Result<Field<T>> {
        if let Some(steady) = self.taken(item)? {
            return Ok(steady);
        }
        match &self.reading {
            Some((Role::Capacity, _)) => {
                let formula = self.scope.read(
                    item,
                    Place::Equation(Some(self.own)),
                    self.space.mesh().level(),
                )?;
                let symbols = self.scope.symbols(&formula);
                let has = |test: fn(&Symbol) -> bool| symbols.iter().any(test);
                match has(|own| matches!(own, Symbol::Species(_)))
                    && !has(|own| matches!(own, Symbol::Slope(..)))
                {
                    true => Ok(capacity::field(&self.scope, &formula, self.own)),
                    false => self.function(item),
                }
            }
            Some((role, zone)) if role.is_load() => {
                self.integrated(item, zone, self.function(item)?)
            }
            _ => self.function(item),
        }
    }

    fn function(&self, item: &Item) -> Result<Field<T>> {
        if let Some(function) = of_state(item, self.nodes.level(), &self.species, self.own)? {
            return Ok(Field::nonlinear(function));
        }
        let formula = in_time_and_space(item, self.nodes.level())?;
        Ok(if formula.uses(0) {
            Field::unsteady(move |time, x| evaluate(&formula, time, x))
        } else if (1..VARIABLES.len()).any(|variable| formula.uses(variable)) {
            Field::steady(move |x| evaluate(&formula, &T::zero(), x))
        } else {
            let value = formula.evaluate(&[]);
            item.check(|| require::finite("the value", std::slice::from_ref(&value)))?;
            value.into()
        })
    }

    /// The species that a section's key `species` names, if it has that key.
    pub fn chosen(&self, key: &Option<Item>) -> Result<Option<usize>> {
        optional(key, |item| {
            let name = item.string()?;
            self.species.iter().position(|known| known == name).ok_or_else(|| {
                item.blame(Error::UnknownName {
                    kind: "species".into(),
                    name: name.into(),
                    known: self.species.clone(),
                })
            })
        })
    }

    /// Whether a section with this key `species` applies to the own one.
    pub fn applies(&self, key: &Option<Item>) -> Result<bool> {
        Ok(self.chosen(key)?.is_none_or(|chosen| chosen == self.own))
    }
}

/// Whether a value is a table of regions, not `{ file = … }` or a value in memory.
pub fn is_by_region(item: &Item) -> bool {
    item.value.is_table() && item.value.get("file").is_none() && item.given().is_none()
}

/// A source, a flux, a boundary value or a shape. Unlike a coefficient, it may be given at the nodes.
pub fn data<T: Real>(item: &Item, domain: &Domain<T>) -> Result<Field<T>> {
    let Some(function @ Given::Function(_)) = item.given() else { return scalar(item, domain) };
    let values = function.signal(domain.nodes.len())?;
    Ok(Field::nodal_in_time(move |time| values.at(time)))
}

pub fn scalar<T: Real>(item: &Item, domain: &Domain<T>) -> Result<Field<T>> {
    component(item, domain, &[])
}

pub fn vector<T: Real>(item: &Item, domain: &Domain<T>) -> Result<Vec<Field<T>>> {
    (0..domain.space.mesh().axes())
        .map(|i| component(item, &domain.in_cells(Role::Convection(i)), &[i]))
        .collect()
}

/// The rows of a tensor, unless it is a scalar everywhere.
pub fn tensor<T: Real>(item: &Item, domain: &Domain<T>) -> Result<Option<Vec<Vec<Field<T>>>>> {
    let is_list = |item: &Item| item.value.is_array();
    if !(is_list(item)
        || is_by_region(item) && item.entries()?.iter().any(|(_, item)| is_list(item)))
    {
        return Ok(None);
    }
    let axes = || 0..domain.space.mesh().axes();
    axes()
        .map(|i| {
            axes()
                .map(|j| component(item, &domain.in_cells(Role::DiffusionEntry(i, j)), &[i, j]))
                .collect()
        })
        .collect::<Result<_>>()
        .map(Some)
}

/// One entry of a scalar, vector or tensor. A number or a flat list stands for a diagonal tensor.
fn component<T: Real>(item: &Item, domain: &Domain<T>, index: &[usize]) -> Result<Field<T>> {
    let dim = domain.space.mesh().axes();
    match (item.value, index) {
        _ if is_by_region(item) => {
            let entries = item.entries()?;
            let region = |(place, (name, item)): (usize, &(&str, Item))| {
                item.check(|| domain.space.mesh().region_size(name))?;
                Ok((
                    name.to_string(),
                    component(item, &domain.within(name, &entries[place + 1..]), index)?,
                ))
            };
            Ok(Field::by_region(
                entries.iter().enumerate().map(region).collect::<Result<Vec<_>>>()?,
            ))
        }
        (DeValue::Array(list), [i, rest @ ..]) => {
            item.check(|| require::size("the length of the list", list.len(), dim))?;
            let entry = &item.list()?[*i];
            component(
                entry,
                domain,
                if entry.value.is_array() || rest.is_empty() { rest } else { index },
            )
        }
        (_, [i, j]) if i != j => Ok(T::zero().into()),
        (_, [_]) if dim > 1 => Err(item.expected(&format!("a list of {dim} components"))),
        (DeValue::Table(_), _) => match item.given() {
            Some(function @ Given::Function(_)) => {
                let number = function.number_in_time()?;
                Ok(Field::unsteady(move |time, _| number(time)))
            }
            _ => files::vector(item, &domain.nodes).map(Field::nodal),
        },
        _ => match (&domain.intake, &domain.reading) {
            (Some(intake), Some((Role::Convection(_), _))) if intake.scenario.is_some() => {
                Ok(domain.steady(&intake.in_scenario(
                    item,
                    domain.own,
                    domain.space.mesh().level(),
                )?))
            }
            _ => domain.field(item),
        },
    }
}

/// A field at the nodes, which may be given by region.
pub fn nodal<T: Real>(item: &Item, domain: &Domain<T>) -> Result<Signal<'static, T>> {
    if !is_by_region(item) {
        return field(item, &domain.nodes);
    }
    let pieces = scalar(item, domain)?;
    let space = domain.space.clone();
    let first = item.check(|| space.interpolate_field(&pieces, &T::zero()))?;
    if pieces.is_steady() {
        return Ok(first.into());
    }
    Ok(Signal::varying(move |time| space.interpolate_field(&pieces, time).unwrap_or_default()))
}

/// The lower or the upper bound at some nodes. A region that a table leaves out has none, and where regions meet the
/// tighter one counts.
pub fn bound_at<T: Real>(
    item: &Item,
    domain: Option<&Domain<T>>,
    nodes: &[usize],
    side: usize,
) -> Result<Signal<'static, T>> {
    let Some(domain) = domain else { return bound(item, &Places::unplaced(nodes.len())) };
    if !is_by_region(item) {
        return bound(item, &domain.nodes.subset(nodes));
    }
    let mut parts = Vec::new();
    for (name, item) in item.entries()? {
        let inside = item.check(|| domain.space.nodes_in(&Zone::region(name)))?;
        let entries: Vec<usize> =
            (0..nodes.len()).filter(|&entry| inside.binary_search(&nodes[entry]).is_ok()).collect();
        let places =
            domain.nodes.subset(&entries.iter().map(|&entry| nodes[entry]).collect::<Vec<_>>());
        parts.push((entries, bound(&item, &places)?));
    }
    let none = vec![unbounded::<T>(side); nodes.len()];
    let tighter = if side == 0 { T::max } else { T::min };
    Ok(Signal::new(parts.iter().all(|(_, part)| part.is_constant()), move |time| {
        let mut all = none.clone();
        for (entries, part) in &parts {
            for (&entry, own) in entries.iter().zip(part.at(time).iter().cycle()) {
                all[entry] = tighter(all[entry].clone(), own.clone());
            }
        }
        all
    }))
}

/// A field at some of the nodes.
pub fn guess_at<T: Real>(
    item: &Item,
    domain: Option<&Domain<T>>,
    nodes: &[usize],
) -> Result<Signal<'static, T>> {
    let own = nodes.to_vec();
    match domain {
        Some(domain) if is_by_region(item) => Ok(nodal(item, domain)?
            .map(move |all| own.iter().map(|&node| all[node].clone()).collect())),
        Some(domain) => field(item, &domain.nodes.subset(nodes)),
        None => field(item, &Places::unplaced(nodes.len())),
    }
}
