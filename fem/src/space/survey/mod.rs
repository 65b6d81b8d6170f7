//! Finds what the cells cannot see of a formula, and the quadrature rules that do see it.
//!
//! Samples miss a thin feature, but bounds by interval arithmetic do not. The part with the largest error is divided
//! next, and each part is cut where the formula jumps.
#![allow(missing_docs, reason = "only the reader of files sees it")]

mod cutting;
mod part;

use std::collections::{BTreeMap, BinaryHeap};

use rkopt_core::vector::relative;
use rkopt_core::{Expression, Real, Result};

use super::assembly::Points;
use super::{Lagrange, Zone};
use part::{Integrator, Piece, View};

/// A formula that varies in no cell by this fraction of its range, and has no switch in any, is resolved.
const RESOLVED: i64 = 4;
const LOOKS: usize = 512;
const LONGEST_RUN: usize = 16;
/// Dividing may add this many points, over the bits of the scalar.
const BUDGET: usize = 1 << 21;

#[doc(hidden)]
pub struct Survey<T> {
    pub(super) rules: BTreeMap<usize, Points<T>>,
    /// By how much the usual rule misses the integral, relative to that of the size.
    pub error: T,
    /// How far the means over the cells get towards the formula's extremes, from 0 to 1.
    pub fill: T,
}

impl<T: Real> Survey<T> {
    /// Whether the usual rule is all that it needs.
    pub fn is_plain(&self) -> bool {
        self.rules.is_empty()
    }
}

impl<T: Real> Lagrange<T> {
    /// Whether the [`fill`](Survey::fill) of its survey is below a fraction. Bounds alone can often deny that.
    #[doc(hidden)]
    #[inline(never)]
    pub fn is_narrow(
        &self,
        zone: &Zone,
        formula: &Expression<T>,
        [fill, tolerance]: [&T; 2],
    ) -> Result<bool> {
        if formula.variables().is_empty() || zone.is_boundary && self.mesh.dim == 1 {
            return Ok(false);
        }
        let integrator = Integrator::new(self, zone.part(), formula);
        let views: Vec<_> = runs(&self.members(zone)?).map(|run| integrator.view(run)).collect();
        let [[lowest, highest_floor], [lowest_ceiling, highest]] =
            [0, 1].map(|side| extremes(views.iter().map(|view| view.bounds[side].clone())));
        let is_wide = highest_floor - lowest_ceiling >= (highest - lowest) * fill;
        Ok(!is_wide && self.survey(zone, formula, tolerance)?.fill < *fill)
    }

    /// The variables of the formula are the coordinates. The tolerance is that of the integral.
    #[doc(hidden)]
    #[inline(never)]
    pub fn survey(&self, zone: &Zone, formula: &Expression<T>, tolerance: &T) -> Result<Survey<T>> {
        let mut survey = Survey { rules: BTreeMap::new(), error: T::zero(), fill: T::one() };
        if formula.variables().is_empty() || zone.is_boundary && self.mesh.dim == 1 {
            return Ok(survey);
        }
        let members = self.members(zone)?;
        let integrator = Integrator::new(self, zone.part(), formula);
        if is_resolved(&integrator, &members) {
            return Ok(survey);
        }
        let views: Vec<_> = members.iter().map(|&member| integrator.view(&[member])).collect();

        // The usual rule stands until a member has the largest error, which its bounds limit.
        let mut plain = vec![[T::zero(), T::zero()]; members.len()];
        let whole = Self { share: None, ..self.clone() };
        whole.for_each_point(zone.part(), &members, false, |at| {
            let [integral, volume] =
                &mut plain[members.partition_point(|&member| member < at.member)];
            integral.add_product(&formula.evaluate(at.place), &at.weight);
            *volume += at.weight;
        });
        let unseen =
            |index: usize| Piece::unseen(index, members[index], &plain[index], &views[index]);
        let pieces = divided(&integrator, (0..members.len()).map(unseen).collect(), tolerance);

        let mut integrals = vec![T::zero(); members.len()];
        let size: T = pieces.iter().map(|piece| piece.size.clone()).sum();
        let range = extremes(pieces.iter().flat_map(|piece| piece.samples.clone()));
        for piece in pieces {
            integrals[piece.index] += piece.integral;
            if let Some((points, weights)) = piece.points {
                let rule = survey.rules.entry(members[piece.index]).or_default();
                rule.0.extend(points);
                rule.1.extend(weights);
            }
        }
        let missed: T =
            integrals.iter().zip(&plain).map(|(own, [usual, _])| own.clone() - usual).sum();
        survey.error = relative(missed.abs(), size);
        let [least, most] = extremes(
            integrals.into_iter().zip(&plain).map(|(integral, [_, volume])| integral / volume),
        );
        let [low, high] = range;
        if high > low {
            survey.fill = (most - &low).min(high.clone() - least) / (high - low);
        }
        Ok(survey)
    }
}

/// On a fine mesh, one look settles a run of neighbours.
fn runs(members: &[usize]) -> std::slice::Chunks<'_, usize> {
    members.chunks((members.len() / LOOKS).clamp(1, LONGEST_RUN))
}

fn is_resolved<T: Real>(integrator: &Integrator<T>, members: &[usize]) -> bool {
    let runs = runs(members);
    let views: Vec<_> = runs.clone().map(|run| integrator.view(run)).collect();
    let range = spread(views.iter().flat_map(|view| view.bounds.clone()).filter(T::is_finite));
    let is_calm = |view: &View<T>| !view.has_switch && view.width() * T::int(RESOLVED) <= range;
    runs.zip(&views).all(|(run, view)| {
        is_calm(view) || run.iter().all(|&member| is_calm(&integrator.view(&[member])))
    })
}

fn divided<T: Real>(
    integrator: &Integrator<T>,
    pieces: Vec<Piece<T>>,
    tolerance: &T,
) -> Vec<Piece<T>> {
    let mut error: T = pieces.iter().map(|piece| piece.error.clone()).sum();
    let mut size: T = pieces.iter().map(|piece| piece.size.clone()).sum();
    let mut queue = BinaryHeap::from(pieces);
    let mut budget = BUDGET / T::precision() as usize;
    let mut settled = Vec::new();
    while let Some(worst) = queue.pop() {
        let is_wanted = error > size.clone() * tolerance && worst.error > T::zero();
        if !(worst.must_be_seen || is_wanted && (budget > 0 || worst.points.is_none())) {
            settled.push(worst);
            continue;
        }
        error -= &worst.error;
        size -= &worst.size;
        let parts = integrator.improved(&worst);
        if worst.points.is_some() {
            let added = parts.iter().map(Piece::len).sum::<usize>().saturating_sub(worst.len());
            budget = budget.saturating_sub(added.max(1));
        }
        for part in parts {
            error += &part.error;
            size += &part.size;
            queue.push(part);
        }
    }
    settled
}

fn extremes<T: Real>(mut values: impl Iterator<Item = T>) -> [T; 2] {
    let first = values.next().unwrap_or_else(T::zero);
    values.fold([first.clone(), first], |[low, high], value| {
        [low.min(value.clone()), high.max(value)]
    })
}

fn spread<T: Real>(values: impl Iterator<Item = T>) -> T {
    let [low, high] = extremes(values);
    high - low
}
