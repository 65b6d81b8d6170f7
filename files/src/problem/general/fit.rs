//! The sections `[[measurement]]`, and the priors of the parameters.

use rkopt::internal::require::{self, show};
use rkopt::internal::{Curve, Expression, sparse};
use rkopt::lowering::Fit;
use rkopt::sprs::CsMat;
use rkopt::{Measurement, Real, Result};

use super::body::Rule;
use super::layout::Support;
use super::lowering::Lowering;
use super::scope::{Kind, Place};
use crate::problem::coefficient::guess_at;
use crate::problem::document::{Item, at_most_one, forbid, optional};
use crate::problem::sections::{MeasurementKeys, PriorKeys, Sections, is_open};
use crate::problem::series::{LogKeys, numbers};
use crate::problem::time::Time;

const MOST_MEASUREMENTS: usize = 1000;

/// The data of each, and what they measure.
pub type Measured<T> = (Vec<Measurement<T>>, Vec<Expression<T>>);

pub fn measurements<T: Real>(
    sections: &Sections,
    lowering: &Lowering<T>,
    time: &Time<T>,
) -> Result<Measured<T>> {
    let read = |((section, keys), count): (&(Item, MeasurementKeys), usize)| {
        section
            .check(|| require::at_most("the number of measurements", count, MOST_MEASUREMENTS))?;
        let of = section.require("of", &keys.of)?;
        let quantity = lowering.scope.read(of, Place::Path, &[])?;
        let data = data(section, keys, of.source())?;
        section.check(|| data.require_valid(&time.grid)).map(|()| (data, quantity))
    };
    sections.measurements.iter().zip(1..).map(read).collect()
}

fn data<T: Real>(section: &Item, keys: &MeasurementKeys, name: String) -> Result<Measurement<T>> {
    let MeasurementKeys {
        file,
        time,
        column,
        times,
        values,
        sigma,
        scale,
        decimal,
        origin,
        time_scale,
        date_order,
        ..
    } = keys.clone();
    at_most_one(&[&time, &times])?;
    at_most_one(&[&column, &values])?;
    let values = column.or(values);
    let log = LogKeys {
        file,
        times: time.or(times),
        scale,
        decimal,
        start: origin,
        time_scale,
        order: date_order,
    };
    let curve: Curve<T> = log.read(section, section.require("column", &values)?)?;
    let sigmas = match &sigma {
        None => Vec::new(),
        Some(item) if item.given().is_some() || item.value.is_array() => numbers(item)?,
        Some(item) => match item.number() {
            Err(_) if log.file.is_some() => {
                at_times(item, &log.read(section, item)?, &curve.places)?
            }
            number => vec![number?],
        },
    };
    Ok(Measurement::new(name, curve.places, curve.values).sigmas(sigmas))
}

/// The sigma of each row that has a value.
fn at_times<T: Real>(item: &Item, sigmas: &Curve<T>, times: &[T]) -> Result<Vec<T>> {
    let mut rows = sigmas.places.iter().zip(&sigmas.values);
    let of_row = |time: &T| {
        let found = rows.find(|(own, _)| *own == time).map(|(_, sigma)| sigma.clone());
        found.ok_or_else(|| item.error(format!("the value at t = {} has no sigma", show(time))))
    };
    times.iter().map(of_row).collect()
}

/// Adds the priors, and says which weight is open.
pub fn add_weights<T: Real>(
    fit: &mut Fit<T>,
    sections: &Sections,
    lowering: &Lowering<T>,
) -> Result<()> {
    let mut open = Vec::new();
    if is_open(&sections.control.weight) {
        if !sections.controls.is_empty() || sections.control.sparsity.is_some() {
            forbid(
                &[&sections.control.weight],
                "it cannot be chosen beside [controls] or a `sparsity`",
            )?;
        }
        open.push(sections.control.weight.clone());
        fit.open_control_weight();
    }
    for (index, (name, _, keys)) in lowering.scope.all(Kind::Parameter).zip(&sections.parameters) {
        let Some(section) = &keys.prior else { continue };
        let keys = PriorKeys::read(Some(section))?;
        let weight = section.require("weight", &keys.weight)?;
        let weight = (!is_open(&keys.weight))
            .then(|| weight.number_that(require::non_negative, "the weight"))
            .transpose()?;
        open.extend(weight.is_none().then(|| keys.weight.clone()));
        let (mean, precision) = match &lowering.layout.spots[index].field {
            Some(field) => of_field(&keys, field, lowering)?,
            None => {
                forbid(&[&keys.length], "it needs `field = true`")?;
                (
                    vec![optional(&keys.mean, Item::number)?.unwrap_or_else(T::zero)],
                    sparse::identity(1),
                )
            }
        };
        fit.add_prior(name, mean, precision, weight);
    }
    match &open[..] {
        [_, second, ..] => forbid(&[second], "only one weight can be chosen"),
        [only] if sections.measurements.is_empty() => forbid(&[only], "it needs a [[measurement]]"),
        _ => Ok(()),
    }
}

/// The mean at the nodes, and the matrix of `∫ d² + length² |∇d|²`.
fn of_field<T: Real>(
    keys: &PriorKeys,
    field: &Support<T>,
    lowering: &Lowering<T>,
) -> Result<(Vec<T>, CsMat<T>)> {
    let Lowering { body, scope, .. } = lowering;
    let domain = body.domain();
    let mean = optional(&keys.mean, |item| guess_at(item, domain, &field.nodes))?;
    let mean = mean.map_or(vec![T::zero()], |mean| mean.at(&scope.start));
    let mean = mean.iter().cycle().take(field.nodes.len()).cloned().collect();
    let mut precision = field.norm.clone();
    let Some(item) = &keys.length else { return Ok((mean, precision)) };
    if field.zone.is_boundary {
        return Err(item.error("a field on a boundary cannot have one"));
    }
    let square = item.number_that::<T>(require::non_negative, "the length")?.powi(2);
    let patch = item.check(|| {
        body.quadrature(Rule { zone: field.zone.clone(), is_fine: false, with_slopes: true })
    })?;
    let own: Vec<_> = (0..body.nodes).map(|node| field.nodes.binary_search(&node).ok()).collect();
    for axis in 1..patch.basis.len() {
        let bending = sparse::product(&sparse::transposed(&patch.basis[axis]), &patch.tests(axis));
        precision =
            sparse::shifted_sum(&precision, &square, &sparse::submatrix(&bending, &own, &own));
    }
    Ok((mean, precision))
}
