//! How large the states are, for judging an error in them.

use rkopt_core::Real;
use rkopt_core::vector::{difference, larger, max_norm, relative, zeros};

use crate::discrete::{Model, Trajectory, magnitudes};

/// A size is how far a value moves, but at least this fraction of the value itself.
pub(super) const LEAST_RANGE: i64 = 10;
/// The rounding of a step, in ε times the largest variable.
const ROUNDING: i64 = 64;

pub(crate) struct Sizes<T> {
    /// A field has one for all.
    pub(super) of_entries: Vec<T>,
    /// That of a field, in the norm of M.
    of_field: Option<T>,
    /// No smaller error in an entry counts.
    noise: T,
}

impl<T: Real> Sizes<T> {
    /// The equations hold up to the relative `residual`.
    pub fn of(model: &Model<T>, along: &Trajectory<T>, residual: &T) -> Self {
        let points = &along.state.points;
        let is_field = !model.problem.is_described();
        let mut of_entries = zeros::<T>(model.layout.n);
        let mut of_field = T::zero();
        for state in points.vectors() {
            let change = difference(state, points.at(0));
            for (size, (change, value)) in of_entries.iter_mut().zip(change.iter().zip(state)) {
                *size = change
                    .clone()
                    .abs()
                    .max(value.clone().abs() / T::int(LEAST_RANGE))
                    .max(size.clone());
            }
            if is_field {
                of_field = of_field
                    .max(norm(model, &change))
                    .max(norm(model, state) / T::int(LEAST_RANGE));
            }
        }
        if is_field {
            let size = model.parts.max_norm(&of_entries);
            of_entries.fill(size);
        }
        let share = larger(residual.clone(), T::epsilon() * T::int(ROUNDING));
        let noise = max_norm(&magnitudes(model.layout, along)) * share;
        Self { of_entries, of_field: is_field.then_some(of_field), noise }
    }

    /// The relative size of an error, and the state of a small model that has it.
    pub fn measure(&self, model: &Model<T>, error: &[T]) -> (T, Option<usize>) {
        if let Some(size) = &self.of_field {
            return (relative(norm(model, error), size.clone()), None);
        }
        let shares = error.iter().zip(&self.of_entries).map(|(error, size)| {
            let error = (error.clone().abs() - &self.noise).max(T::zero());
            relative(error.clone(), size.clone().max(error / T::int(LEAST_RANGE)))
        });
        let worst =
            shares.enumerate().reduce(|worst, next| if next.1 > worst.1 { next } else { worst });
        worst.map_or((T::zero(), None), |(state, share)| (share, Some(state)))
    }
}

fn norm<T: Real>(model: &Model<T>, state: &[T]) -> T {
    model.problem.product(state, state).sqrt()
}
