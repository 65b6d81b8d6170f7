//! Matrices and vectors that are sums of parts, whose scales may be unknown.

use rkopt::internal::vector::{add_scaled, zeros};
use rkopt::internal::{require, sparse};
use rkopt::sprs::CsMat;
use rkopt::{Real, Result, Signal, Zone};

use super::document::Item;
use super::field::field;
use super::files;
use super::general::intake::{Intake, Role};
use super::places::Places;

const MOST_PARTS: usize = 256;

/// Without an intake, each scale is a number.
pub struct Scaled<'a, T>(pub Option<&'a Intake<T>>);

impl<T: Real> Scaled<'_, T> {
    pub fn mass(&self, item: &Item) -> Result<CsMat<T>> {
        self.matrix(item, None, |_| Role::Capacity)
    }

    /// `states` are those of M, if that is given.
    pub fn stiffness(&self, item: &Item, mut states: Option<Places<T>>) -> Result<CsMat<T>> {
        let mut sum: Option<CsMat<T>> = None;
        for part in parts(item)? {
            let own = self
                .matrix(&part, states.as_ref(), |matrix| Role::Stiffness(matrix.clone().into()))?;
            if sum.as_ref().is_some_and(|sum| sum.shape() != own.shape()) {
                return Err(
                    part.error("the parts of the stiffness must be square, and have one size")
                );
            }
            states = states.or_else(|| Some(Places::unplaced(own.rows())));
            sum = Some(
                sum.map_or_else(|| own.clone(), |sum| sparse::shifted_sum(&sum, &T::one(), &own)),
            );
        }
        Ok(sum.expect("there is a part"))
    }

    /// A source or an initial value.
    pub fn vector(
        &self,
        item: &Item,
        states: &Places<T>,
        role: Role<T>,
    ) -> Result<Signal<'static, T>> {
        let entries = item.one_or_list()?;
        if item.given().is_none()
            && !entries.is_empty()
            && entries.iter().all(|entry| entry.value.is_table())
        {
            let mut sum = zeros(states.len());
            for part in parts(item)? {
                let own = files::vector_as(&part, states, false)?;
                add_scaled(&mut sum, &self.scale(&part, role.clone(), Some(&own))?, &own);
            }
            return Ok(sum.into());
        }
        let Some(intake) = self.0.filter(|_| item.given().is_none()) else {
            return field(item, states);
        };
        if item.value.is_array() {
            item.check(|| require::size("the length of the list", entries.len(), states.len()))?;
        }
        let length = states.len() / entries.len();
        let mut signals = Vec::new();
        for (place, entry) in entries.iter().enumerate() {
            let signal = match intake.take(entry, &(role.clone(), Zone::EVERYWHERE), 0, &[])? {
                Some(frozen) => {
                    intake.scales(
                        (place * length..).take(length).map(|row| (row, T::one())).collect(),
                    );
                    vec![frozen.evaluate(&[])].into()
                }
                None => field(entry, &Places::unplaced(1))?,
            };
            signals.push((Some(signal), length));
        }
        Ok(Signal::joined(signals, T::zero()).expect("there is an entry"))
    }

    fn matrix(
        &self,
        item: &Item,
        states: Option<&Places<T>>,
        role: impl Fn(&CsMat<T>) -> Role<T>,
    ) -> Result<CsMat<T>> {
        let matrix = files::matrix_as(item, [states; 2], false)?;
        let scale = self.scale(item, role(&matrix), None)?;
        Ok(matrix.map(|entry| entry.clone() * &scale))
    }

    /// The scale of a reference, or what stands in its place if the intake keeps it.
    fn scale(&self, reference: &Item, role: Role<T>, vector: Option<&[T]>) -> Result<T> {
        let Some(item) = reference.get("scale") else { return Ok(T::one()) };
        let Some(intake) = self.0 else { return item.number() };
        let Some(frozen) = intake.take_scale(&item, role)? else { return item.number() };
        if let Some(vector) = vector {
            intake.scales(
                vector.iter().cloned().enumerate().filter(|(_, entry)| !entry.is_zero()).collect(),
            );
        }
        Ok(frozen.evaluate(&[]))
    }
}

fn parts<'a>(item: &Item<'a>) -> Result<Vec<Item<'a>>> {
    let parts = item.one_or_list()?;
    let name = "the number of parts";
    item.check(|| {
        require::at_least(name, parts.len(), 1).and(require::at_most(name, parts.len(), MOST_PARTS))
    })?;
    Ok(parts)
}
