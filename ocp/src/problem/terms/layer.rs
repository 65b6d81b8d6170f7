//! Expressions at many points, whose inputs are linear in the variables and whose results are summed:
//!
//! ```text
//! Wᵀ g(S x + c)
//! ```
//!
//! A term of a weak form has basis functions in S, and weighted test functions in W. An integral has the
//! weights alone in W. The Jacobian is `Wᵀ g′ S`, and the Hessian with weights w is `Sᵀ (W w · g″) S`.
#![allow(missing_docs, reason = "only the reader of files sees it")]

use std::cell::OnceCell;
use std::rc::Rc;

use rkopt_core::require::show;
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add, are_finite, pieces, zeros};
use rkopt_core::{Error, Expression, Real, Result, sparse};

use super::kernel::{Inputs, Kernel, Local};
use super::sandwich::{Pair, Sandwich, Sides};
use crate::{Entries, Signal};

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
    /// W
    tests: Vec<Rc<CsMat<T>>>,
    jacobians: Sandwiches,
    hessians: Sandwiches,
    /// The last place in x that it reads or writes, unless S moves.
    last_place: usize,
}

/// With exact kinks and with smoothed ones. A layer whose S moves keeps none.
type Sandwiches = [OnceCell<Sandwich>; 2];

/// A layer with its inputs at one node.
pub(super) struct Loaded<'a, T> {
    pub layer: &'a Layer<T>,
    /// S
    rows: Vec<Rc<CsMat<T>>>,
    pub inputs: Inputs<T>,
    /// Those of its kinks, if these are smoothed.
    widths: &'a [T],
}

impl<T: Real> Layer<T> {
    #[inline(never)]
    pub fn new(stencil: Stencil<T>) -> Self {
        let outputs = stencil.outputs.iter().map(|(expression, _)| expression);
        let expressions: Vec<_> = outputs.chain(&stencil.coefficient).collect();
        let varying = stencil.inputs.iter().filter(|input| input.rows.is_some()).count();
        let kernel = Kernel::new(&expressions, stencil.inputs.len().max(1), varying);
        let tests = stencil.outputs.iter().map(|(_, tests)| tests.clone()).collect();
        let (jacobians, hessians) = Default::default();
        let layer = Self { stencil, kernel, tests, jacobians, hessians, last_place: 0 };
        Self { last_place: layer.reads().chain(layer.writes()).max().unwrap_or(0), ..layer }
    }

    /// The matrix and the offset of an affine layer that reads no inner variable, with so many targets and places in x.
    #[inline(never)]
    pub fn affine_parts(
        self,
        shape: (usize, usize),
        start: &T,
    ) -> Result<(CsMat<T>, Signal<'static, T>)> {
        let origin = zeros::<T>(shape.1);
        let loaded = self.load((start, 0), &origin, &[])?;
        let mut jacobian = Entries::new();
        loaded.add_jacobian(&loaded.derivatives(None), &mut jacobian);
        let entries = jacobian.iter().map(|(i, j, entry)| (i, j, entry.clone()));
        let is_steady =
            self.stencil.inputs.iter().flat_map(|input| &input.offset).all(Signal::is_constant);
        let offset = move |time: &T| {
            let mut sums = zeros::<T>(shape.0);
            self.load((time, 0), &origin, &[])?.add_values(time, &mut sums).map(|()| sums)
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
        self.stencil.inputs.iter().any(|input| matches!(input.rows, Some(Rows::Moving(_))))
    }

    /// Whether it reads and writes states alone, whose places in x are those in z.
    pub(super) fn is_among_states(&self, numbering: super::Numbering) -> bool {
        self.last_place < numbering.states && !self.moves()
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

    pub(super) fn load<'a>(
        &'a self,
        (time, phase): (&T, usize),
        x: &[T],
        widths: &'a [T],
    ) -> Result<Loaded<'a, T>> {
        let all = self.stencil.inputs.iter().flat_map(|input| &input.rows).map(|rows| match rows {
            Rows::Fixed(rows) => Ok(rows.clone()),
            Rows::Moving(at) => at(time),
        });
        let rows = all.collect::<Result<Vec<_>>>()?;
        let column = |(port, input): (usize, &Input<T>)| {
            let offset = match &input.offset {
                Some(offset) => offset.at(time),
                None if self.stencil.phase == Some(port) => vec![T::count(phase)],
                None => vec![T::zero()],
            };
            let Some(rows) = rows.get(port) else { return offset };
            let mut column = sparse::image(rows, x);
            match &offset[..] {
                [common] => column.iter_mut().for_each(|entry| *entry += common),
                each => add(&mut column, each),
            }
            column
        };
        let columns = self.stencil.inputs.iter().enumerate().map(column).collect();
        Ok(Loaded { layer: self, rows, inputs: Inputs { columns, points: self.points() }, widths })
    }
}

impl<T: Real> Loaded<'_, T> {
    /// Adds to its targets, or names a point at which the layer has no value.
    pub fn add_values(&self, time: &T, targets: &mut [T]) -> Result<()> {
        let Layer { kernel, tests, .. } = self.layer;
        let points = self.layer.points();
        let values = kernel.values(&self.inputs, self.widths);
        let (outputs, coefficient) = values.split_at(tests.len() * points);
        let fault = |place: usize, rule| {
            Err(Error::invalid(self.whereabouts(place % points, time), show(&values[place]), rule))
        };
        if !are_finite(&values) {
            return fault(
                values.iter().rposition(|value| !value.is_finite()).unwrap_or(0),
                "finite",
            );
        }
        if let Some(point) = coefficient.iter().position(|value| *value < T::zero()) {
            return fault(outputs.len() + point, "0 or more");
        }
        for (tests, output) in tests.iter().zip(pieces(outputs, tests.len())) {
            sparse::add_transposed_product(tests, output, targets);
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
    pub fn derivatives(&self, weights: Option<&[T]>) -> Local<'_, T> {
        let Layer { stencil, kernel, tests, .. } = self.layer;
        let mut at_points = Vec::new();
        if let Some(weights) = weights {
            at_points.extend(tests.iter().map(|tests| sparse::image(tests, weights)));
            at_points.extend(stencil.coefficient.iter().map(|_| vec![T::zero()]));
        }
        kernel.derivatives(&self.inputs, self.widths, &at_points).without_poles()
    }

    /// Its rows are targets, and its columns places in x.
    pub fn add_jacobian(&self, local: &Local<T>, out: &mut Entries<T>) {
        let tests = &self.layer.tests;
        let slopes = local.sparsity.jacobian.iter().zip(0..);
        let pairs = slopes.map(|(&(left, right), factor)| Pair { left, right, factor });
        let pairs = pairs.filter(|pair| pair.left < tests.len()).collect();
        self.add_product(&self.layer.jacobians, [tests, &self.rows], pairs, local, out);
    }

    /// Both triangles.
    pub fn add_hessian(&self, local: &Local<T>, out: &mut Entries<T>) {
        let mut pairs = Vec::new();
        for (&(left, right), factor) in
            local.sparsity.hessian.iter().zip(local.sparsity.jacobian.len()..)
        {
            pairs.push(Pair { left, right, factor });
            pairs.extend((left != right).then_some(Pair { left: right, right: left, factor }));
        }
        self.add_product(&self.layer.hessians, [&self.rows, &self.rows], pairs, local, out);
    }

    fn add_product(
        &self,
        known: &Sandwiches,
        sides: Sides<T>,
        pairs: Vec<Pair>,
        local: &Local<T>,
        out: &mut Entries<T>,
    ) {
        let passing = OnceCell::new();
        let sandwich = if self.layer.moves() {
            &passing
        } else {
            &known[usize::from(!self.widths.is_empty())]
        };
        let factors: Vec<&[T]> = local.columns().collect();
        sandwich.get_or_init(|| Sandwich::new(sides, pairs)).product(sides, &factors, out);
    }
}
