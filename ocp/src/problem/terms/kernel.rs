//! Some expressions in compiled form, as they are and with their kinks smoothed.

use std::sync::Arc;

use rkopt_core::expression::{Compiled, Curve, Kink, Smoothed};
use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::zeros;
use rkopt_core::{Expression, Real};

/// An argument may pass the end of a table by this fraction of its range.
const MARGIN: i64 = 100;

pub(super) struct Kernel<T> {
    exact: Compiled<T>,
    smoothed: Option<Smoothed<T>>,
    /// Each table with its argument.
    pub tables: Vec<(Arc<Curve<T>>, Expression<T>)>,
    inputs: usize,
    pub outputs: usize,
}

/// The entries of the Jacobian and of the Hessian at each point.
pub(super) struct Local<'a, T> {
    compiled: &'a Compiled<T>,
    entries: Vec<T>,
}

/// Each method takes the inputs of one point after the other. Without `widths` nothing is smoothed.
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
        Self {
            tables,
            exact: Compiled::new(all(), inputs, varying),
            smoothed,
            inputs,
            outputs: expressions.len(),
        }
    }

    /// Each with its expression.
    pub fn kinks(&self) -> &[(Kink, usize)] {
        self.smoothed.as_ref().map_or(&[], |smoothed| &smoothed.kinks)
    }

    /// Those of its kinks, with none of them smoothed.
    pub fn arguments(&self, inputs: &[T]) -> Vec<T> {
        let Some(smoothed) = &self.smoothed else { return Vec::new() };
        let widths = vec![T::epsilon().powi(2); smoothed.kinks.len()];
        let mut arguments = zeros(inputs.len() / self.inputs * widths.len());
        smoothed.arguments(&self.followed_by(inputs, &widths, &[]), &mut arguments);
        arguments
    }

    /// Names a table whose argument is beyond its range.
    pub fn beyond_table(&self, inputs: &[T]) -> Option<String> {
        self.tables.iter().find_map(|(curve, argument)| {
            let [first, last] = [curve.places.first()?, curve.places.last()?];
            let margin = (last.clone() - first) / T::int(MARGIN);
            let range = first.clone() - &margin..=margin + last;
            let mut values = inputs.chunks(self.inputs).map(|point| argument.evaluate(point));
            let value = show_rounded(&values.find(|value| !range.contains(value))?);
            let (name, first, last) = (curve.name.as_ref()?, show(first), show(last));
            Some(format!("the table `{name}` covers {first} to {last}, but is read at {value}. Beyond its ends it is constant"))
        })
    }

    pub fn values(&self, inputs: &[T], widths: &[T]) -> Vec<T> {
        let mut values = zeros(inputs.len() / self.inputs * self.outputs);
        match widths {
            [] => self.exact.values(inputs, &mut values),
            _ => self.with(widths).values(&self.followed_by(inputs, widths, &[]), &mut values),
        }
        values
    }

    /// The Hessian is that of the outputs' sum with the `weights` of each point.
    pub fn derivatives(&self, inputs: &[T], widths: &[T], weights: &[T]) -> Local<'_, T> {
        let compiled = self.with(widths);
        let count = compiled.sparsity.jacobian.len() + compiled.sparsity.hessian.len();
        let mut entries = zeros(inputs.len() / self.inputs * count);
        compiled.derivatives(&self.followed_by(inputs, widths, weights), &mut entries);
        Local { compiled, entries }
    }

    fn with(&self, widths: &[T]) -> &Compiled<T> {
        let smoothed = self.smoothed.as_ref().filter(|_| !widths.is_empty());
        smoothed.map_or(&self.exact, |smoothed| &smoothed.compiled)
    }

    fn followed_by(&self, inputs: &[T], widths: &[T], weights: &[T]) -> Vec<T> {
        let mut all = Vec::with_capacity(
            inputs.len() / self.inputs * (self.inputs + widths.len()) + weights.len(),
        );
        let mut weights = weights.chunks(self.outputs);
        for point in inputs.chunks(self.inputs) {
            all.extend_from_slice(point);
            all.extend_from_slice(widths);
            all.extend_from_slice(weights.next().unwrap_or_default());
        }
        all
    }
}

impl<T: Real> Local<'_, T> {
    /// Each with its output and its input.
    #[inline]
    pub fn slopes(&self, point: usize) -> impl Iterator<Item = (&(usize, usize), &T)> {
        self.compiled.sparsity.jacobian.iter().zip(self.at(point))
    }

    /// Each with its two inputs, of which the first is not the smaller.
    #[inline]
    pub fn bends(&self, point: usize) -> impl Iterator<Item = (&(usize, usize), &T)> {
        let sparsity = &self.compiled.sparsity;
        sparsity.hessian.iter().zip(&self.at(point)[sparsity.jacobian.len()..])
    }

    /// The output and the input of each slope, with its place among the entries of a point.
    pub fn slope_places(&self) -> impl Iterator<Item = ((usize, usize), usize)> {
        self.compiled.sparsity.jacobian.iter().copied().zip(0..)
    }

    pub fn bend_places(&self) -> impl Iterator<Item = ((usize, usize), usize)> {
        let sparsity = &self.compiled.sparsity;
        sparsity.hessian.iter().copied().zip(sparsity.jacobian.len()..)
    }

    pub fn by_points(&self) -> std::slice::Chunks<'_, T> {
        self.entries.chunks(self.count().max(1))
    }

    /// An infinite curvature holds at one point, and says nothing of a step.
    pub fn without_poles(mut self) -> Self {
        let (count, slopes) = (self.count().max(1), self.compiled.sparsity.jacobian.len());
        let bends = self.entries.chunks_mut(count).flat_map(|own| &mut own[slopes..]);
        bends.filter(|bend| !bend.is_finite()).for_each(T::set_zero);
        self
    }

    fn count(&self) -> usize {
        self.compiled.sparsity.jacobian.len() + self.compiled.sparsity.hessian.len()
    }

    #[inline]
    fn at(&self, point: usize) -> &[T] {
        &self.entries[point * self.count()..]
    }
}
