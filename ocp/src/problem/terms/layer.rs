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
use rkopt_core::vector::zeros;
use rkopt_core::{Error, Expression, Real, Result, sparse};

use super::kernel::{Kernel, Local};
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
    /// Each with its part of W. A column is a state, for its slope or at the end its initial value, or an
    /// inner variable.
    pub outputs: Vec<(Expression<T>, Rc<CsMat<T>>)>,
    /// A coefficient that must not be negative.
    pub coefficient: Option<Expression<T>>,
}

pub struct Layer<T> {
    pub(super) stencil: Stencil<T>,
    pub(super) kernel: Kernel<T>,
    /// W, and S unless it moves, by their columns.
    by_target: OnceCell<Vec<Link<T>>>,
    by_variable: OnceCell<Vec<Link<T>>>,
}

/// An entry of S or W.
struct Link<T> {
    column: u32,
    point: u32,
    /// The input or the output.
    port: u32,
    factor: T,
}

/// A layer with its inputs at one node.
pub(super) struct Loaded<'a, T> {
    pub layer: &'a Layer<T>,
    rows: Vec<Rc<CsMat<T>>>,
    pub inputs: Vec<T>,
}

impl<T: Real> Layer<T> {
    #[inline(never)]
    pub fn new(stencil: Stencil<T>) -> Self {
        let outputs = stencil.outputs.iter().map(|(expression, _)| expression);
        let expressions: Vec<_> = outputs.chain(&stencil.coefficient).collect();
        let varying = stencil.inputs.iter().filter(|input| input.rows.is_some()).count();
        let kernel = Kernel::new(&expressions, stencil.inputs.len().max(1), varying);
        Self { stencil, kernel, by_target: OnceCell::new(), by_variable: OnceCell::new() }
    }

    /// The matrix and the offset of an affine layer that reads no inner variable, with so many targets and places in x.
    #[inline(never)]
    pub fn affine_parts(
        self,
        shape: (usize, usize),
        start: &T,
    ) -> Result<(CsMat<T>, Signal<'static, T>)> {
        let origin = zeros::<T>(shape.1);
        let loaded = self.load(start, &origin)?;
        let mut entries = Vec::new();
        let local = loaded.derivatives(&[], None);
        loaded.jacobian(&local, &mut Sums::new(shape.1), |target, variable, slope| {
            entries.push((target, variable, slope))
        });
        let is_steady =
            self.stencil.inputs.iter().flat_map(|input| &input.offset).all(Signal::is_constant);
        let offset = move |time: &T| {
            let mut sums = zeros::<T>(shape.0);
            let add = |target: usize, a: &T, b: &T| sums[target].add_product(a, b);
            self.load(time, &origin)?.evaluate(time, &[], add).map(|()| sums)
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

    /// The places in x that it reads, unless its rows move.
    pub(super) fn reads(&self) -> impl Iterator<Item = usize> {
        let fixed = self.stencil.inputs.iter().filter_map(|input| match &input.rows {
            Some(Rows::Fixed(rows)) => Some(rows),
            _ => None,
        });
        fixed.flat_map(|rows| rows.indices().iter().copied())
    }

    pub(super) fn writes(&self) -> impl Iterator<Item = usize> {
        self.stencil.outputs.iter().flat_map(|(_, tests)| tests.indices().iter().copied())
    }

    pub(super) fn moves(&self) -> bool {
        self.stencil.inputs.iter().any(|input| matches!(input.rows, Some(Rows::Moving(_))))
    }

    pub(super) fn load(&self, time: &T, x: &[T]) -> Result<Loaded<'_, T>> {
        let width = self.stencil.inputs.len().max(1);
        let mut loaded =
            Loaded { layer: self, rows: Vec::new(), inputs: zeros(self.points() * width) };
        for (port, Input { rows, offset }) in self.stencil.inputs.iter().enumerate() {
            if let Some(offset) = offset {
                let offset = offset.at(time);
                let own = loaded.inputs[port..].iter_mut().step_by(width);
                own.zip(offset.iter().cycle()).for_each(|(input, offset)| input.assign(offset));
            }
            let rows = match rows {
                Some(Rows::Fixed(rows)) => rows.clone(),
                Some(Rows::Moving(at)) => at(time)?,
                None => continue,
            };
            for (point, input) in loaded.inputs[port..].iter_mut().step_by(width).enumerate() {
                sparse::row(&rows, point).for_each(|(j, factor)| input.add_product(factor, &x[j]));
            }
            loaded.rows.push(rows);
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
        kernel.derivatives(&self.inputs, widths, &at_points)
    }

    /// Gives `add` each entry of the Jacobian once, with its target and its variable.
    pub fn jacobian(&self, local: &Local<T>, sums: &mut Sums<T>, add: impl FnMut(usize, usize, T)) {
        let Layer { stencil, by_target, .. } = self.layer;
        let links =
            by_target.get_or_init(|| by_columns(stencil.outputs.iter().map(|(_, tests)| &**tests)));
        let spread = |link: &Link<T>, sums: &mut Sums<T>| {
            for (&(output, input), slope) in local.slopes(link.point as usize) {
                if output == link.port as usize {
                    self.add_row(link, input, slope, sums);
                }
            }
        };
        for_each_column(links, sums, spread, add);
    }

    /// The same for both triangles of the Hessian.
    pub fn hessian(&self, local: &Local<T>, sums: &mut Sums<T>, add: impl FnMut(usize, usize, T)) {
        if local.is_linear() {
            return;
        }
        let list = || by_columns(self.rows.iter().map(|rows| &**rows));
        let own = self.layer.moves().then(list);
        let links = own.as_ref().unwrap_or_else(|| self.layer.by_variable.get_or_init(list));
        let spread = |link: &Link<T>, sums: &mut Sums<T>| {
            let port = link.port as usize;
            for (&(first, second), bend) in local.bends(link.point as usize) {
                // An infinite curvature holds at one point, and says nothing of a step.
                if (first == port || second == port) && bend.is_finite() {
                    self.add_row(link, first + second - port, bend, sums);
                }
            }
        };
        for_each_column(links, sums, spread, add);
    }

    #[inline]
    fn add_row(&self, link: &Link<T>, input: usize, derivative: &T, sums: &mut Sums<T>) {
        if derivative.is_zero() {
            return;
        }
        let factor = link.factor.clone() * derivative;
        for (variable, entry) in sparse::row(&self.rows[input], link.point as usize) {
            sums.add_product(variable, &factor, entry);
        }
    }
}

/// Sums what `spread` makes of the links of each column, and gives that to `add`.
fn for_each_column<T: Real>(
    links: &[Link<T>],
    sums: &mut Sums<T>,
    spread: impl Fn(&Link<T>, &mut Sums<T>),
    mut add: impl FnMut(usize, usize, T),
) {
    for links in links.chunk_by(|first, second| first.column == second.column) {
        links.iter().for_each(|link| spread(link, sums));
        sums.drain(|variable, sum| add(links[0].column as usize, variable, sum));
    }
}

fn by_columns<'a, T: Real>(matrices: impl Iterator<Item = &'a CsMat<T>>) -> Vec<Link<T>> {
    let mut links = Vec::new();
    for (matrix, port) in matrices.zip(0..) {
        let link = |(point, column, factor): (usize, usize, &T)| Link {
            column: column as u32,
            point: point as u32,
            port,
            factor: factor.clone(),
        };
        links.extend(sparse::entries(matrix).map(link));
    }
    links.sort_by_key(|link| link.column);
    links
}
