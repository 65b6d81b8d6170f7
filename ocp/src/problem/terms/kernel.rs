//! Some expressions in compiled form, as they are and with their kinks smoothed.

use std::sync::Arc;

use rkopt_core::expression::{Compiled, Curve, Kink, Smoothed, Sparsity};
use rkopt_core::require::{show, show_rounded};
use rkopt_core::{Expression, Real};

/// An argument may pass the end of a table by this fraction of its range.
const MARGIN: i64 = 100;

pub(super) struct Kernel<T> {
    exact: Compiled<T>,
    smoothed: Option<Smoothed<T>>,
    /// Each table with its argument.
    pub tables: Vec<(Arc<Curve<T>>, Expression<T>)>,
}

/// A column for each input, with an entry for each point or one for all.
pub(super) struct Inputs<T> {
    pub columns: Vec<Vec<T>>,
    pub points: usize,
}

impl<T> Inputs<T> {
    fn followed_by<'a>(&'a self, widths: &'a [T]) -> Vec<&'a [T]> {
        self.columns.iter().map(Vec::as_slice).chain(widths.chunks(1)).collect()
    }
}

/// A column for each entry of the Jacobian, and of the Hessian if that was asked for.
pub(super) struct Local<'a, T> {
    pub sparsity: &'a Sparsity,
    entries: Vec<T>,
    points: usize,
}

/// Without `widths` nothing is smoothed.
impl<T: Real> Kernel<T> {
    /// They are differentiated by the first `varying` inputs.
    pub fn new(expressions: &[&Expression<T>], inputs: usize, varying: usize) -> Self {
        let all = || expressions.iter().copied();
        let smoothed = Smoothed::new(all(), inputs, varying);
        let mut tables: Vec<(Arc<Curve<T>>, _)> = Vec::new();
        for (curve, argument) in all().flat_map(|own| own.lookups(|input| input < varying)) {
            if !tables.iter().any(|(known, of)| known.places == curve.places && *of == argument) {
                tables.push((curve, argument));
            }
        }
        Self { tables, exact: Compiled::new(all(), inputs, varying), smoothed }
    }

    /// Each with its expression.
    pub fn kinks(&self) -> &[(Kink, usize)] {
        self.smoothed.as_ref().map_or(&[], |smoothed| &smoothed.kinks)
    }

    /// Those of its kinks at one point after the other, with none of them smoothed.
    pub fn arguments(&self, inputs: &Inputs<T>) -> Vec<T> {
        let Some(smoothed) = &self.smoothed else { return Vec::new() };
        let widths = vec![T::epsilon().powi(2); smoothed.kinks.len()];
        let columns = smoothed.arguments(&inputs.followed_by(&widths), inputs.points);
        let at_point = |point: usize| columns[point..].iter().step_by(inputs.points).cloned();
        (0..inputs.points).flat_map(at_point).collect()
    }

    /// Names a table whose argument is beyond its range.
    pub fn beyond_table(&self, inputs: &Inputs<T>) -> Option<String> {
        self.tables.iter().find_map(|(curve, argument)| {
            let [first, last] = [curve.places.first()?, curve.places.last()?];
            let margin = (last.clone() - first) / T::int(MARGIN);
            let range = first.clone() - &margin..=margin + last;
            let values = argument.at_points(&inputs.columns, inputs.points);
            let value = show_rounded(values.iter().find(|value| !range.contains(value))?);
            let (name, first, last) = (curve.name.as_ref()?, show(first), show(last));
            Some(format!("the table `{name}` covers {first} to {last}, but is read at {value}. Beyond its ends it is constant"))
        })
    }

    /// A column for each output.
    pub fn values(&self, inputs: &Inputs<T>, widths: &[T]) -> Vec<T> {
        self.with(widths).values(&inputs.followed_by(widths), inputs.points)
    }

    /// The Hessian is that of the outputs' sum with a column of `weights` for each, unless there are none.
    pub fn derivatives(
        &self,
        inputs: &Inputs<T>,
        widths: &[T],
        weights: &[Vec<T>],
    ) -> Local<'_, T> {
        let (compiled, points) = (self.with(widths), inputs.points);
        let weights: Vec<&[T]> = weights.iter().map(Vec::as_slice).collect();
        let entries = compiled.derivatives(&inputs.followed_by(widths), &weights, points);
        Local { sparsity: &compiled.sparsity, entries, points }
    }

    fn with(&self, widths: &[T]) -> &Compiled<T> {
        let smoothed = self.smoothed.as_ref().filter(|_| !widths.is_empty());
        smoothed.map_or(&self.exact, |smoothed| &smoothed.compiled)
    }
}

impl<T: Real> Local<'_, T> {
    /// Each with its output and its input.
    pub fn slopes(&self) -> impl Iterator<Item = (&(usize, usize), &[T])> {
        self.sparsity.jacobian.iter().zip(self.columns())
    }

    /// Each with its two inputs, of which the first is not the smaller.
    pub fn bends(&self) -> impl Iterator<Item = (&(usize, usize), &[T])> {
        self.sparsity.hessian.iter().zip(self.columns().skip(self.sparsity.jacobian.len()))
    }

    /// The slopes, and then the bends.
    pub fn columns(&self) -> std::slice::Chunks<'_, T> {
        self.entries.chunks(self.points.max(1))
    }

    /// An infinite curvature holds at one point, and says nothing of a step.
    pub fn without_poles(mut self) -> Self {
        let bends = &mut self.entries[self.sparsity.jacobian.len() * self.points..];
        bends.iter_mut().filter(|bend| !bend.is_finite()).for_each(T::set_zero);
        self
    }
}
