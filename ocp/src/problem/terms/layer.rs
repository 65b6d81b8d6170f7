//! Expressions at many points, whose inputs are linear in the variables and whose results are summed:
//!
//! ```text
//! Wᵀ g(S x + c)
//! ```
//!
//! A term of a weak form has basis functions in S, and weighted test functions in W. An integral has the
//! weights alone in W. The Jacobian is `Wᵀ g′ S`, and the Hessian with weights w is `Sᵀ (W w · g″) S`.
#![allow(missing_docs, reason = "only the reader of files sees it")]

use std::rc::Rc;

use rkopt_core::require::show;
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::zeros;
use rkopt_core::{Error, Expression, Real, Result, sparse};

use super::kernel::{Kernel, Local};
use super::sandwich::{self, Pair, Side, Triplets};
use super::sums::Sums;
use crate::Signal;

/// One input at all points: its rows of S, and its entries of c. One entry may stand for all.
#[derive(Clone)]
pub struct Input<T> {
    pub rows: Option<Rows<T>>,
    pub offset: Option<Signal<'static, T>>,
}

type InTime<T> = dyn Fn(&T) -> Result<Rc<CsMat<T>>>;

#[derive(Clone)]
pub enum Rows<T> {
    Fixed(Rc<CsMat<T>>),
    /// They depend on a time that is known, and read no inner variables.
    Moving(Rc<InTime<T>>),
}

/// What a [`Layer`] is made of. Variable i of an expression is input i.
pub struct Stencil<T> {
    /// What messages call it.
    pub name: String,
    /// The coordinates of each point, which may be none.
    pub places: Rc<[Vec<T>]>,
    /// Those with rows come first.
    pub inputs: Vec<Input<T>>,
    /// The input that is the number of the phase.
    pub phase: Option<usize>,
    /// Each with its part of W. A column is a state, for its slope or at the end its initial value, or an
    /// inner variable.
    pub outputs: Vec<(Expression<T>, Rc<CsMat<T>>)>,
    /// A coefficient that must not be negative.
    pub coefficient: Option<Expression<T>>,
}

pub struct Layer<T> {
    pub(super) stencil: Stencil<T>,
    pub(super) kernel: Kernel<T>,
    /// W, and S unless it moves.
    tests: Side<T>,
    rows: Option<Rc<Side<T>>>,
}

/// A layer with its inputs at one node.
pub(super) struct Loaded<'a, T> {
    pub layer: &'a Layer<T>,
    rows: Rc<Side<T>>,
    pub inputs: Vec<T>,
}

impl<T: Real> Layer<T> {
    #[inline(never)]
    pub fn new(stencil: Stencil<T>) -> Self {
        let outputs = stencil.outputs.iter().map(|(expression, _)| expression);
        let expressions: Vec<_> = outputs.chain(&stencil.coefficient).collect();
        let varying = stencil.inputs.iter().filter(|input| input.rows.is_some()).count();
        let kernel = Kernel::new(&expressions, stencil.inputs.len().max(1), varying);
        let tests = Side::new(stencil.outputs.iter().map(|(_, tests)| tests.clone()).collect());
        let fixed = stencil.inputs.iter().flat_map(|input| &input.rows).map(|rows| match rows {
            Rows::Fixed(rows) => Some(rows.clone()),
            Rows::Moving(_) => None,
        });
        let rows = fixed.collect::<Option<_>>().map(|rows| Side::new(rows).into());
        Self { stencil, kernel, tests, rows }
    }

    /// The matrix and the offset of an affine layer that reads no inner variable, with so many targets and places in x.
    #[inline(never)]
    pub fn affine_parts(
        self,
        shape: (usize, usize),
        start: &T,
    ) -> Result<(CsMat<T>, Signal<'static, T>)> {
        let origin = zeros::<T>(shape.1);
        let loaded = self.load((start, 0), &origin)?;
        let entries = loaded.jacobian(&loaded.derivatives(&[], None), &mut Sums::new(shape.1));
        let is_steady =
            self.stencil.inputs.iter().flat_map(|input| &input.offset).all(Signal::is_constant);
        let offset = move |time: &T| {
            let mut sums = zeros::<T>(shape.0);
            let add = |target: usize, a: &T, b: &T| sums[target].add_product(a, b);
            self.load((time, 0), &origin)?.evaluate(time, &[], add).map(|()| sums)
        };
        let offset = match is_steady {
            true => offset(start)?.into(),
            false => Signal::varying(move |time| {
                offset(time).unwrap_or_else(|_| vec![T::zero() / T::zero(); shape.0])
            }),
        };
        Ok((sparse::from_entries(shape, entries), offset))
    }

    pub(super) fn points(&self) -> usize {
        self.stencil.places.len()
    }

    pub(super) fn moves(&self) -> bool {
        self.rows.is_none()
    }

    /// The places in x that it reads, unless its rows move.
    pub(super) fn reads(&self) -> impl Iterator<Item = usize> {
        let fixed = self.stencil.inputs.iter().filter_map(|input| match &input.rows {
            Some(Rows::Fixed(rows)) => Some(rows),
            _ => None,
        });
        fixed.flat_map(|rows| rows.indices().iter().copied())
    }

    /// Whether it writes to the slopes or the initial value, and not to inner variables.
    pub fn adds_to_states(&self, numbering: super::Numbering) -> bool {
        self.writes().any(|target| target < numbering.states)
    }

    pub(super) fn writes(&self) -> impl Iterator<Item = usize> {
        self.stencil.outputs.iter().flat_map(|(_, tests)| tests.indices().iter().copied())
    }

    fn rows_at(&self, time: &T) -> Result<Rc<Side<T>>> {
        if let Some(fixed) = &self.rows {
            return Ok(fixed.clone());
        }
        let all = self.stencil.inputs.iter().flat_map(|input| &input.rows).map(|rows| match rows {
            Rows::Fixed(rows) => Ok(rows.clone()),
            Rows::Moving(at) => at(time),
        });
        Ok(Side::new(all.collect::<Result<_>>()?).into())
    }

    pub(super) fn load(&self, (time, phase): (&T, usize), x: &[T]) -> Result<Loaded<'_, T>> {
        let width = self.stencil.inputs.len().max(1);
        let mut loaded =
            Loaded { layer: self, rows: self.rows_at(time)?, inputs: zeros(self.points() * width) };
        for (port, Input { rows, offset }) in self.stencil.inputs.iter().enumerate() {
            if self.stencil.phase == Some(port) {
                loaded.inputs[port..]
                    .iter_mut()
                    .step_by(width)
                    .for_each(|input| *input = T::count(phase));
            }
            if let Some(offset) = offset {
                let offset = offset.at(time);
                let own = loaded.inputs[port..].iter_mut().step_by(width);
                own.zip(offset.iter().cycle()).for_each(|(input, offset)| input.assign(offset));
            }
            if rows.is_some() {
                for (point, input) in loaded.inputs[port..].iter_mut().step_by(width).enumerate() {
                    let (places, factors) = loaded.rows.row(port, point);
                    places
                        .iter()
                        .zip(factors)
                        .for_each(|(&j, factor)| input.add_product(factor, &x[j]));
                }
            }
        }
        Ok(loaded)
    }
}

impl<T: Real> Loaded<'_, T> {
    /// Gives `add` each share of a target, or names a point at which the layer has no value.
    pub fn evaluate(
        &self,
        time: &T,
        widths: &[T],
        mut add: impl FnMut(usize, &T, &T),
    ) -> Result<()> {
        let Layer { stencil, kernel, .. } = self.layer;
        let values = kernel.values(&self.inputs, widths);
        for (point, values) in values.chunks(kernel.outputs).enumerate() {
            let negative = values.get(stencil.outputs.len()).filter(|value| **value < T::zero());
            let faults = [
                (values.iter().rfind(|value| !value.is_finite()), "finite"),
                (negative, "0 or more"),
            ];
            if let Some((value, rule)) =
                faults.into_iter().find_map(|(value, rule)| Some((value?, rule)))
            {
                return Err(Error::invalid(self.whereabouts(point, time), show(value), rule));
            }
            for ((_, tests), value) in stencil.outputs.iter().zip(values) {
                sparse::row(tests, point).for_each(|(target, factor)| add(target, factor, value));
            }
        }
        Ok(())
    }

    fn whereabouts(&self, point: usize, time: &T) -> String {
        let Stencil { name, places, .. } = &self.layer.stencil;
        let place: Vec<String> = places[point].iter().map(show).collect();
        match place.is_empty() {
            true => format!("{name} at t = {}", show(time)),
            false => format!("{name} at ({}) and t = {}", place.join(", "), show(time)),
        }
    }

    /// `weights` has one for each place in x, if second derivatives are wanted.
    pub fn derivatives(&self, widths: &[T], weights: Option<&[T]>) -> Local<'_, T> {
        let Layer { stencil, kernel, .. } = self.layer;
        let mut at_points = zeros::<T>(self.layer.points() * kernel.outputs);
        for (point, own) in at_points.chunks_mut(kernel.outputs).enumerate() {
            let Some(weights) = weights else { break };
            for ((_, tests), own) in stencil.outputs.iter().zip(own) {
                sparse::row(tests, point)
                    .for_each(|(target, factor)| own.add_product(factor, &weights[target]));
            }
        }
        kernel.derivatives(&self.inputs, widths, &at_points).without_poles()
    }

    /// Its rows are targets, and its columns places in x.
    pub fn jacobian(&self, local: &Local<T>, sums: &mut Sums<T>) -> Triplets<T> {
        let of_outputs = local
            .slope_places()
            .filter(|((output, _), _)| *output < self.layer.stencil.outputs.len());
        let pairs = of_outputs.map(|((left, right), factor)| Pair { left, right, factor });
        sandwich::product([&self.layer.tests, &self.rows], pairs.collect(), local.by_points(), sums)
    }

    /// Both triangles.
    pub fn hessian(&self, local: &Local<T>, sums: &mut Sums<T>) -> Triplets<T> {
        let mut pairs = Vec::new();
        for ((left, right), factor) in local.bend_places() {
            pairs.push(Pair { left, right, factor });
            pairs.extend((left != right).then_some(Pair { left: right, right: left, factor }));
        }
        sandwich::product([&self.rows, &self.rows], pairs, local.by_points(), sums)
    }
}
