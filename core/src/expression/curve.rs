//! A function of one variable that is given by a table.

use crate::{Real, Result};

/// Values at places that never fall. A place that comes twice is a jump. Beyond its ends the curve is
/// constant.
#[derive(Clone, Debug, PartialEq)]
pub struct Curve<T> {
    pub places: Vec<T>,
    pub values: Vec<T>,
    /// Whether each value lasts until the next place. Otherwise lines join them, or the `cubics`.
    pub is_held: bool,
    /// That of a table, whose range its argument should keep.
    pub name: Option<String>,
    /// After each place, the coefficients of the distance from it, of its square and of its cube.
    cubics: Vec<[T; 3]>,
}

impl<T> Curve<T> {
    pub fn lines(places: Vec<T>, values: Vec<T>) -> Self {
        Self { places, values, is_held: false, name: None, cubics: Vec::new() }
    }

    /// The curve with each number converted.
    pub fn try_map<S>(&self, convert: impl Fn(&T) -> Result<S>) -> Result<Curve<S>> {
        let all = |numbers: &[T]| numbers.iter().map(&convert).collect::<Result<_>>();
        let cubic = |[a, b, c]: &[T; 3]| Ok([convert(a)?, convert(b)?, convert(c)?]);
        Ok(Curve {
            places: all(&self.places)?,
            values: all(&self.values)?,
            is_held: self.is_held,
            name: self.name.clone(),
            cubics: self.cubics.iter().map(cubic).collect::<Result<_>>()?,
        })
    }
}

impl<T: Real> Curve<T> {
    /// The cubics with these values and slopes, at places that rise.
    pub fn hermite(places: Vec<T>, values: Vec<T>, slopes: &[T]) -> Self {
        let lines = Self::lines(places, values);
        let cubic = |row: usize| {
            let width = lines.places[row + 1].clone() - &lines.places[row];
            let [first, last] = [row, row + 1].map(|end| slopes[end].clone() - lines.secant(row));
            let sum = first.clone() + last;
            [slopes[row].clone(), -(first + &sum) / &width, sum / &width / width]
        };
        Self { cubics: (0..lines.places.len() - 1).map(cubic).collect(), ..lines }
    }

    /// The slopes with which the cubics are monotone wherever the values are, after Fritsch and Butland,
    /// *A method for constructing local monotone piecewise cubic interpolants*.
    pub fn monotone_slopes(&self) -> Vec<T> {
        let last = self.places.len() - 1;
        let width = |row: usize| self.places[row + 1].clone() - &self.places[row];
        let at_end = |own: usize, next: usize| {
            let secant = self.secant(own);
            let share = width(own) / (width(own) + width(next));
            let of_parabola = (secant.clone() - self.secant(next)) * share + &secant;
            let steepest = secant * T::int(3);
            of_parabola.clamp(steepest.clone().min(T::zero()), steepest.max(T::zero()))
        };
        let within = |row: usize| {
            let [before, after] = [row - 1, row].map(|row| self.secant(row));
            let span = width(row - 1) + width(row);
            match before.clone() * &after > T::zero() {
                true => {
                    span.clone() * T::int(3)
                        / ((span.clone() + width(row)) / before + (span + width(row - 1)) / after)
                }
                false => T::zero(),
            }
        };
        let slope = |row: usize| match row {
            _ if last < 2 => self.secant(0),
            0 => at_end(0, 1),
            _ if row == last => at_end(last - 1, last - 2),
            _ => within(row),
        };
        (0..=last).map(slope).collect()
    }

    /// At a jump it has the earlier value, which is that of a step that ends there.
    pub fn at(&self, place: &T) -> T {
        let after = self.places.partition_point(|known| known < place);
        let row = after.saturating_sub(1);
        if self.is_held || after == 0 || after == self.places.len() {
            return self.values[row].clone();
        }
        let distance = place.clone() - &self.places[row];
        let slope = match self.cubics.get(row) {
            Some([a, b, c]) => (c.clone() * &distance + b) * &distance + a,
            None => self.secant(row),
        };
        distance * slope + &self.values[row]
    }

    /// `None` if it is 0 everywhere. The first place comes twice, since there the slope jumps from 0.
    pub(super) fn derivative(&self) -> Option<Self> {
        let slope =
            |row: usize| self.cubics.get(row).map_or_else(|| self.secant(row), |[a, ..]| a.clone());
        let values = [T::zero()].into_iter().chain((0..self.places.len()).map(slope));
        let places = self.places[..1].iter().chain(&self.places).cloned();
        let lower = |[_, b, c]: &[T; 3]| [b.clone() * T::int(2), c.clone() * T::int(3), T::zero()];
        (!self.is_held).then(|| Self {
            name: None,
            places: places.collect(),
            values: values.collect(),
            is_held: self.cubics.is_empty(),
            cubics: self.cubics.first().into_iter().chain(&self.cubics).map(lower).collect(),
        })
    }

    fn secant(&self, row: usize) -> T {
        match self.places.get(row + 1).filter(|next| **next > self.places[row]) {
            Some(next) => {
                (self.values[row + 1].clone() - &self.values[row])
                    / (next.clone() - &self.places[row])
            }
            None => T::zero(),
        }
    }
}
