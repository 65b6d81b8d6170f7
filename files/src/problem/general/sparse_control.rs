//! The price `μ ∫ |u|` of the control u.
//!
//! The solver has `u = u⁺ − u⁻` with both parts at least 0, and the cost `ν/2 (|u⁺|² + |u⁻|²) + μ ∫ u⁺ + u⁻`. No optimum
//! has both at once, and where u is 0 both rest on a bound, so it is exactly 0.

use std::rc::Rc;

use rkopt::internal::expression::{Binary, Dependence};
use rkopt::internal::{Expression, require, sparse};
use rkopt::lowering::{Layer, Variable};
use rkopt::{Problem, Real, Result, Signal, Unknown};

use super::body::{Patch, scaled_rows};
use super::lowering::{Lowering, Moment, linear};
use crate::problem::View;
use crate::problem::document::optional;
use crate::problem::sections::Sections;

pub struct SparseControl<T> {
    price: Option<T>,
    weight: T,
    hold: Option<T>,
    bounds: [Option<Signal<'static, T>>; 2],
    /// A control that is given, or that cannot be negative, needs no second part.
    pub is_split: bool,
    is_simulation: bool,
}

impl<T: Real> SparseControl<T> {
    pub fn read(sections: &Sections, view: &View<T>, is_simulation: bool) -> Result<Self> {
        let keys = &sections.control;
        let price = optional(&keys.sparsity, |item| {
            item.number_that::<T>(require::non_negative, "the price")
        })?;
        let price = price.filter(|price| !price.is_zero());
        let is_floor = |lower: &Signal<T>| {
            lower.is_constant() && lower.at(&T::zero()).iter().all(|own| *own >= T::zero())
        };
        Ok(Self {
            is_split: price.is_some()
                && !is_simulation
                && !view.bounds[0].as_ref().is_some_and(is_floor),
            price,
            weight: sections.control_weight()?,
            hold: optional(&keys.hold, |item| item.number())?,
            bounds: view.bounds.clone(),
            is_simulation,
        })
    }

    /// The bounds of u⁺, for the problem of the fields alone.
    pub fn restrict(&self, problem: Problem<'static, T>) -> Problem<'static, T> {
        let [lower, upper] = self.part(1);
        let problem =
            lower.into_iter().filter(|_| self.is_split).fold(problem, Problem::lower_bound);
        upper.into_iter().filter(|_| self.is_split).fold(problem, Problem::upper_bound)
    }

    /// Those of the part of u with this sign.
    fn part(&self, sign: i64) -> [Option<Signal<'static, T>>; 2] {
        let size = move |bounds: Vec<T>| {
            bounds.into_iter().map(|bound| (bound * T::int(sign)).max(T::zero())).collect()
        };
        let [near, far] = if sign > 0 { [0, 1] } else { [1, 0] }
            .map(|side| self.bounds[side].clone().map(|bound| bound.map(size)));
        [near.or(Some(vec![T::zero()].into())), far]
    }

    pub fn add_to(
        &self,
        mut problem: Problem<'static, T>,
        lowering: &Lowering<T>,
        cost: &mut Expression<T>,
        layers: &mut Vec<Rc<Layer<T>>>,
    ) -> Result<Problem<'static, T>> {
        let Some(price) = &self.price else { return Ok(problem) };
        let layout = &lowering.layout;
        let (count, numbering) = (layout.own_controls, layout.numbering);
        let [input, norm] = problem.control_matrices()?;
        let own: Vec<_> = (0..norm.rows()).map(|j| (j < count).then_some(j)).collect();
        let norm = sparse::submatrix(&norm, &own, &own);
        let part = |first: usize| {
            let rows = layout.picking((first..first + count).map(|j| Some(Variable::Control(j))));
            lowering.input(linear(rows, None), Dependence::Affine)
        };
        let mut size = part(0);
        if let Some(first) = layout.negative {
            let unknown = Unknown::named("u⁻").with_signals(self.part(-1), None);
            let unknown = self.hold.iter().cloned().fold(unknown, Unknown::hold);
            let rows: Vec<_> = (0..input.rows()).map(Some).collect();
            let opposite = sparse::submatrix(&input, &rows, &own).map(|entry| -entry.clone());
            let jacobian = sparse::placed(
                &opposite,
                (0, numbering.states + first),
                (numbering.states, numbering.width()),
            );
            let square = sparse::placed(
                &norm.map(|entry| entry.clone() * &self.weight),
                (first, first),
                (numbering.controls, numbering.controls),
            );
            problem =
                problem.with_controls(vec![(unknown, Some(norm.clone()))])?.with_price(&square)?;
            problem = problem.with_affine_slope(&jacobian, vec![T::zero()].into())?;
            size = size + part(first);
        } else if self.is_simulation {
            size = size.clone().joined(Binary::Max, -size);
        }
        let weights = sparse::image(&norm, &vec![price.clone(); count]);
        let tests = scaled_rows(
            &layout.picking(vec![Some(Variable::Inner(layout.price)); count]),
            &weights,
        );
        layers.push(
            lowering
                .layer(
                    "the price of the control",
                    &Patch::unplaced(count),
                    Moment::Path,
                    vec![(size, tests)],
                    None,
                )?
                .into(),
        );
        *cost = cost.clone() + lowering.of(Variable::Inner(layout.price));
        Ok(problem)
    }
}
