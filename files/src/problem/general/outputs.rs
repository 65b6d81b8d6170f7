//! The section `[outputs]`: numbers that are made from the fields.

use std::rc::Rc;

use rkopt::internal::expression::Dependence;
use rkopt::internal::{Expression, Memo, require, sparse};
use rkopt::lowering::{Layer, Variable};
use rkopt::sprs::CsMat;
use rkopt::{Real, Result};

use super::body::{Patch, Rule, scaled_rows};
use super::intake::NO_SLOPE;
use super::layout::zone;
use super::lowering::{Lowering, Moment, linear};
use super::scope::{Kind, Place, Symbol};
use crate::problem::document::{Item, at_most_one, forbid};
use crate::problem::files;
use crate::problem::places::Places;
use crate::problem::sections::OutputKeys;
use crate::problem::time::Time;

/// The sum of a formula over some points, with their weights.
pub struct Output<T> {
    pub name: String,
    pub patch: Rc<Patch<T>>,
    pub weights: Vec<T>,
    pub formula: Expression<T>,
    /// The name of a control that it depends on, and that has no value at the end.
    pub control: Option<String>,
}

impl<T: Real> Output<T> {
    /// `name` is its number in the scope, and `earlier` has those above it.
    pub fn read(
        lowering: &Lowering<T>,
        name: usize,
        (section, keys): (&Item, &OutputKeys),
        earlier: &[Self],
        time: &Time<T>,
    ) -> Result<Self> {
        let Lowering { scope, body, .. } = lowering;
        at_most_one(&[&keys.at, &keys.mean, &keys.integral, &keys.row, &keys.entry])?;
        let read = |item: &Item| scope.read(item, Place::Output(name), body.level());
        let (patch, formula) = match keys.mean.as_ref().or(keys.integral.as_ref()) {
            Some(item) => {
                forbid(&[&keys.of], "the expression is the value of `mean` or `integral` itself")?;
                let formula = read(item)?;
                let rule = Rule {
                    zone: zone(&keys.region, &keys.boundary)?,
                    is_fine: false,
                    with_slopes: scope.has_slope(&formula),
                };
                (item.check(|| body.quadrature(rule))?, formula)
            }
            None => {
                forbid(&[&keys.region, &keys.boundary], "it goes with `mean` or `integral`")?;
                let formula = keys.of.as_ref().map_or_else(
                    || scope.read_text(section, "state", Place::Output(name), &[]),
                    read,
                )?;
                let (patch, coordinates) = point(lowering, section, keys, time)?;
                let on_path = |variable| {
                    if let Symbol::Axis(axis) = scope.symbol(variable) {
                        coordinates.get(axis).cloned()
                    } else {
                        None
                    }
                };
                (patch.into(), formula.substituted(on_path))
            }
        };
        if scope.has_slope(&formula) && patch.basis.len() == 1 {
            return Err(section.error(NO_SLOPE));
        }
        let measure: T =
            if keys.mean.is_some() { patch.weights.iter().cloned().sum() } else { T::one() };
        let weights = patch.weights.iter().map(|weight| weight.clone() / &measure).collect();
        let control = lacking_control(lowering, &formula, earlier);
        Ok(Self {
            name: format!("the output `{}`", scope.names[name].text),
            patch,
            weights,
            formula,
            control,
        })
    }

    /// The layer that puts it at a place of x, or of some other targets.
    pub fn layer(&self, lowering: &Lowering<T>, moment: Moment, target: usize) -> Result<Layer<T>> {
        let ones = sparse::selection(
            vec![Some(target); self.weights.len()],
            lowering.layout.numbering.width(),
        );
        let tests = scaled_rows(&ones, &self.weights);
        let formula = lowering.lowered(&self.formula, moment);
        if self.patch.path.is_none() || moment != Moment::Start {
            return lowering.layer(&self.name, &self.patch, moment, vec![(formula, tests)], None);
        }
        let first = Patch::of_rows(self.patch.places.to_vec(), self.patch.basis[0].clone());
        lowering.layer(&self.name, &first, moment, vec![(formula, tests)], None)
    }

    pub fn is_affine(&self, lowering: &Lowering<T>, moment: Moment) -> bool {
        let formula = lowering.lowered(&self.formula, moment);
        self.patch.path.is_none()
            && formula.dependence(&|variable| lowering.dependence(variable)) <= Dependence::Affine
    }

    /// One that is affine, as an input at a single point.
    pub fn as_input(&self, lowering: &Lowering<T>, moment: Moment) -> Result<Expression<T>> {
        let shape = (1, lowering.layout.numbering.width());
        let (rows, offset) =
            self.layer(lowering, moment, 0)?.affine_parts(shape, &lowering.scope.start)?;
        Ok(lowering.input(linear(rows, Some(offset)), Dependence::Affine))
    }
}

/// A control without a value at the end that an expression uses, by itself or through one of the outputs.
pub fn lacking_control<T: Real>(
    lowering: &Lowering<T>,
    formula: &Expression<T>,
    outputs: &[Output<T>],
) -> Option<String> {
    let Lowering { scope, layout, holds, .. } = lowering;
    scope.symbols(formula).into_iter().find_map(|symbol| {
        let symbol = if let Symbol::Initial(of) = symbol { scope.symbol(of) } else { symbol };
        let Symbol::Named(name) = symbol else { return None };
        let is_carried =
            layout.spots[name].carrier.is_some() && holds.iter().all(|(held, _)| *held != name);
        match scope.names[name].kind {
            Kind::Control if !is_carried => Some(scope.names[name].text.clone()),
            Kind::Output => outputs[layout.spots[name].entries.start].control.clone(),
            _ => None,
        }
    })
}

/// The output with this number, if a variable of a lowered expression is one.
pub fn output_of<T: Real>(lowering: &Lowering<T>, variable: usize) -> Option<usize> {
    match lowering.scope.symbol(variable) {
        Symbol::Solver(Variable::Inner(output)) if output < lowering.layout.outputs => Some(output),
        _ => None,
    }
}

/// The one point of `at`, `row` or `entry`, with its coordinates if those move.
fn point<T: Real>(
    lowering: &Lowering<T>,
    section: &Item,
    keys: &OutputKeys,
    time: &Time<T>,
) -> Result<(Patch<T>, Vec<Expression<T>>)> {
    let body = lowering.body;
    if body.mesh.is_some() {
        forbid(
            &[&keys.row, &keys.entry],
            "it goes with matrices. On a mesh, use `at`, `mean` or `integral`",
        )?;
    }
    let row: CsMat<T> = match (&keys.at, &keys.row, &keys.entry) {
        (Some(item), ..) => return on_mesh(lowering, item, time),
        (_, Some(item), _) => {
            let values =
                files::vector(item, &Places::unplaced(body.nodes))?.into_iter().enumerate();
            sparse::from_entries(
                (1, body.nodes),
                values
                    .filter(|(_, value): &(_, T)| !value.is_zero())
                    .map(|(j, value)| (0, j, value)),
            )
        }
        (.., Some(item)) => {
            let number = item.count()?;
            item.check(|| {
                require::at_least("the entry", number, 1).and(require::at_most(
                    "the entry",
                    number,
                    body.nodes,
                ))
            })?;
            sparse::selection([Some(number - 1)], body.nodes)
        }
        _ => {
            return Err(
                section.error("one of `at`, `mean`, `integral`, `row` and `entry` is needed")
            );
        }
    };
    Ok((Patch::of_rows(vec![Vec::new()], row), Vec::new()))
}

fn on_mesh<T: Real>(
    lowering: &Lowering<T>,
    item: &Item,
    time: &Time<T>,
) -> Result<(Patch<T>, Vec<Expression<T>>)> {
    let space = item.check(|| lowering.body.space())?.clone();
    let coordinates: Vec<Expression<T>> =
        item.one_or_list()?.iter().map(|own| own.expression(&["t"])).collect::<Result<_>>()?;
    let moves = coordinates.iter().any(|coordinate| coordinate.uses(0));
    let in_scope = coordinates
        .iter()
        .map(|own| own.substituted(|_| Some(lowering.scope.of(Symbol::Time))))
        .collect();
    let place = move |time: &T| {
        coordinates.iter().map(|own| own.evaluate(std::slice::from_ref(time))).collect::<Vec<T>>()
    };
    let first = place(time.start());
    let basis = item.check(|| space.sampling(std::slice::from_ref(&first)))?;
    if !moves {
        return Ok((Patch::of_rows(vec![first], basis), in_scope));
    }
    if time.is_free() {
        return Err(item.error("a point can move only if the end time is fixed"));
    }
    let known = Memo::default();
    let path = move |time: &T| {
        let sampled = known.at(time, || vec![space.sampling(&[place(time)])]);
        sampled[0].clone()
    };
    time.grid.points().iter().try_for_each(|time| item.check(|| path(time)).map(drop))?;
    Ok((Patch { path: Some(Rc::new(path)), ..Patch::of_rows(vec![Vec::new()], basis) }, in_scope))
}
