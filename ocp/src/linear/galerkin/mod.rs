//! The projection for any control, cost and A: a basis that grows from the residual.
//!
//! Each round solves the [`reduced`] problem on the basis exactly. The residuals of the state and the
//! adjoint equation at a few stages, smoothed by `(M + γ A)⁻¹`, estimate its error and enlarge the
//! [`space`]. That takes one real factorisation, and one solve for each basis vector. Compare Bünger,
//! Simoncini and Stoll, *A low-rank matrix equation method for solving PDE-constrained optimization
//! problems*.

mod reduced;
mod space;

use std::ops::Range;

use rkopt_core::matrix::{self, Columns, columns_mut};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add_scaled, dot, scale, subtract};
use rkopt_core::{Real, Result};

use super::effort::largest_projection;
use super::projection::{attainable, shift};
use super::{Data, Report, Sweeps, last_adjoint};
use crate::SavedIterate;
use crate::discrete::Model;
use crate::step::Shifts;
use reduced::{Coefficients, Side};
use space::Space;

/// A benign problem needs about so many basis vectors for each bit of accuracy.
const VECTORS_PER_BIT: usize = 4;
/// Each direction of the data brings about so many more.
const VECTORS_PER_DIRECTION: usize = 12;
/// A round adds this fraction of the basis, within these limits. More at once would be chosen worse.
const GROWTH: usize = 6;
const ADDED: [usize; 2] = [4, 48];
/// Near the expected end a round adds fewer, down to this many, since the last one only measures.
const ADDED_AT_END: usize = 12;
/// From this size on, the pace so far tells whether the basis will stay affordable.
const TELLING_SIZE: usize = 24;
/// γ is so many times that of the Krylov projection, which makes it the step of a uniform grid.
const SHIFT_FACTOR: i64 = 4;

/// A solution as coefficients in a basis.
pub(crate) struct Galerkin<T: Real> {
    basis: DMatrix<T>,
    coefficients: Coefficients<T>,
}

impl<T: Real> Galerkin<T> {
    pub fn basis_size(&self) -> usize {
        self.basis.ncols()
    }

    pub fn vectors(&self) -> Columns<'_, T> {
        (&self.basis).into()
    }

    pub fn first_adjoint(&self) -> DMatrix<T> {
        matrix::product(&self.basis, Columns::single(&self.coefficients.first_adjoint))
    }

    /// For each of these steps: the stages of y, those of p, and then `yₖ₊₁` and `pₖ₊₁`.
    pub fn expand(&self, steps: Range<usize>) -> DMatrix<T> {
        matrix::product(&self.basis, self.coefficients.of_steps(steps))
    }
}

/// Whether the problem is large enough for it, at half of the scalar's digits.
pub(crate) fn applies<T: Real>(model: &Model<T>) -> bool {
    let bits = T::precision() as usize / 2;
    largest_projection(model, bits) >= VECTORS_PER_BIT * bits
}

/// Returns `None` as soon as it foresees that sweeps would be faster.
///
/// It aims at `tolerance`, or at up to `acceptable` where the solves are too noisy for that. The basis
/// starts with the `saved` vectors.
pub(crate) fn solve<T: Real>(
    model: &Model<T>,
    shifts: &mut Shifts<T>,
    tolerance: &T,
    acceptable: &T,
    saved: Vec<Vec<T>>,
    report: Report<T>,
) -> Result<Option<Galerkin<T>>> {
    let gamma = shift(model) * T::int(SHIFT_FACTOR);
    let tolerance = attainable(model, &gamma, tolerance, acceptable);
    let bits_of = |error: &T| (error.clone() / &tolerance).log2().to_f64();
    let bits = bits_of(&T::one()) as usize;
    let largest = largest_projection(model, bits);
    let Some(spare) = largest.checked_sub(VECTORS_PER_BIT * bits) else { return Ok(None) };
    let Some(mut space) = Space::new(model, spare / VECTORS_PER_DIRECTION)? else {
        return Ok(None);
    };

    let mut saved = saved.into_iter();
    while saved.len() > 0 {
        let block: Vec<_> = saved.by_ref().take(ADDED[1]).collect();
        space.extend(block.concat(), &T::zero())?;
    }
    let mut pace = Pace::default();
    loop {
        let size = space.len();
        let Some(coefficients) = space.reduced.solve(&model.time) else { return Ok(None) };
        let errors = errors(model, shifts, &gamma, &space, &coefficients, pace.wanted(size))?;
        // A state or an adjoint that is still zero gives its error no scale.
        let has_scales = Side::BOTH.iter().all(|&side| !coefficients.size(side).is_zero());
        let negligible = if has_scales { tolerance.clone() } else { T::zero() };
        let error = space.extend(errors, &negligible)?;
        let basis = space.basis().iter().collect();
        report.offer(&SavedIterate { basis, ..SavedIterate::default() })?;
        report.report(size, &error)?;
        if has_scales && error <= tolerance {
            return Ok(Some(Galerkin { basis: space.into_basis(), coefficients }));
        }
        pace.note(size, bits_of(&error));
        if space.len() == size || pace.final_size().unwrap_or(size) > largest {
            return Ok(None);
        }
    }
}

/// The sizes of the basis so far, each with the bits that it lacked.
#[derive(Default)]
struct Pace(Vec<(usize, f64)>);

impl Pace {
    fn note(&mut self, size: usize, lacking: f64) {
        self.0.push((size, lacking));
    }

    /// The size at which no bits would lack, at the pace since the basis had half of its last size.
    fn final_size(&self) -> Option<usize> {
        let &(size, lacking) = self.0.last().filter(|(size, _)| *size >= TELLING_SIZE)?;
        let &(earlier, lacked) = self.0.iter().rfind(|(earlier, _)| 2 * earlier <= size)?;
        let more = lacking * (size - earlier) as f64 / (lacked - lacking);
        Some(if lacked > lacking { size.saturating_add(more as usize) } else { usize::MAX })
    }

    /// How many vectors to add to a basis of this size.
    fn wanted(&self, size: usize) -> usize {
        let usual = (size / GROWTH).clamp(ADDED[0], ADDED[1]);
        let left = self.final_size().map_or(usual, |expected| expected.saturating_sub(size));
        usual.min(left.max(ADDED_AT_END))
    }
}

/// The errors that so many of the worst residuals bring about, relative to the state or the adjoint.
fn errors<T: Real>(
    model: &Model<T>,
    shifts: &mut Shifts<T>,
    gamma: &T,
    space: &Space<T>,
    coefficients: &Coefficients<T>,
    count: usize,
) -> Result<Vec<T>> {
    let slots = model.layout.slots();
    let weights = Side::BOTH.map(|side| {
        Some(coefficients.size(side).recip()).filter(T::is_finite).unwrap_or_else(T::one)
    });
    let stages = Side::BOTH.map(|side| space.reduced.stages(side, coefficients));
    let mut folded = Vec::new();
    for (stages, weight) in stages.iter().zip(&weights) {
        folded.extend(space.folded_residuals(stages).iter().map(|entry| entry.clone() * weight));
    }

    let worst = leading_columns(folded, 2 * slots, count);

    let mut errors = Vec::new();
    for (index, (stages, weight)) in stages.iter().zip(&weights).enumerate() {
        let own = worst.iter().filter(|&column| column / slots == index);
        let own: Vec<usize> = own.map(|column| column % slots).collect();
        for residual in columns_mut(&mut space.residuals(stages, &own)?) {
            scale(residual, &(weight.clone() * gamma));
            shifts.estimate(gamma.clone(), stages.side.transpose(), residual)?;
            errors.extend_from_slice(residual);
        }
    }
    if model.terminal.is_some() {
        let [y, p] = Side::BOTH.map(|side| space.expand(coefficients.last(side)));
        let shortfall = Sweeps::terminal_shortfall(model, &y, Data::Model);
        let mut error = last_adjoint(model, shifts, &shortfall, &[])?;
        subtract(&mut error, &p);
        scale(&mut error, &weights[Side::Adjoint as usize]);
        errors.append(&mut error);
    }
    Ok(errors)
}

/// Up to `wanted` of the columns, each the furthest from the span of those before it.
fn leading_columns<T: Real>(mut entries: Vec<T>, columns: usize, wanted: usize) -> Vec<usize> {
    let rows = entries.len() / columns;
    let mut leading = Vec::new();
    let mut negligible = T::zero();
    while leading.len() < wanted {
        let squares = entries.chunks(rows).map(|column| dot(column, column)).enumerate();
        let longest = squares.reduce(|best, next| if next.1 > best.1 { next } else { best });
        let Some((index, square)) = longest.filter(|(_, square)| *square > negligible) else {
            break;
        };
        negligible = negligible.max(square.clone() * T::epsilon().sqrt());
        let pivot = entries[index * rows..(index + 1) * rows].to_vec();
        for column in entries.chunks_mut(rows) {
            let share = -dot(column, &pivot) / &square;
            add_scaled(column, &share, &pivot);
        }
        leading.push(index);
    }
    leading
}
