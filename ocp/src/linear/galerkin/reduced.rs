//! The discrete optimality system on a basis, solved exactly. Backwards in time, the adjoint equation
//! has the form of the state's:
//!
//! ```text
//!  x' = −Vᵀ A V x  + Vᵀ B R⁻¹ Bᵀ V q / ν + Vᵀ f,         x(0) = initial
//! −q' = −Vᵀ Aᵀ V q − β Vᵀ Q V x          + β Vᵀ Q y_d,    q(T) = terminal_load − terminal · x(T)
//! ```
//!
//! With the control eliminated, a step of the recursion costs `4 r³` for any number of stages.

use std::ops::Range;

use rkopt_core::matrix::{self, Columns, Lu, columns_mut};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add, add_scaled, dot, larger, subtract};
use rkopt_core::{Real, Transpose};

use super::super::condense::add_block;
use crate::discrete::Timeline;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    State,
    Adjoint,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::State, Self::Adjoint];

    pub fn other(self) -> Self {
        if self == Self::State { Self::Adjoint } else { Self::State }
    }

    pub fn transpose(self) -> Transpose {
        if self == Self::State { Transpose::No } else { Transpose::Yes }
    }
}

/// `slope = coupling · other − stiffness · own + load`
pub(super) struct Equation<T: Real> {
    pub stiffness: DMatrix<T>,
    pub coupling: DMatrix<T>,
    /// One column for each slot, or one for all.
    pub loads: DMatrix<T>,
}

impl<T: Real> Equation<T> {
    /// The right-hand side at each slot.
    pub fn slopes(&self, own: &DMatrix<T>, other: &DMatrix<T>) -> DMatrix<T> {
        let mut slopes = matrix::product(&self.coupling, other);
        subtract(slopes.as_mut_slice(), matrix::product(&self.stiffness, own).as_slice());
        for (slot, slope) in columns_mut(&mut slopes).enumerate() {
            add(slope, at_slot(&self.loads, slot));
        }
        slopes
    }
}

pub(super) fn at_slot<T: Real>(loads: &DMatrix<T>, slot: usize) -> &[T] {
    Columns::from(loads).column(slot.min(loads.ncols() - 1))
}

pub(super) struct Reduced<T: Real> {
    /// For each [`Side`].
    pub equations: [Equation<T>; 2],
    pub initial: Vec<T>,
    pub terminal: DMatrix<T>,
    pub terminal_load: Vec<T>,
}

pub(super) struct Coefficients<T: Real> {
    /// For each step: the stages of x, those of q, and then `xₖ₊₁` and `qₖ₊₁`.
    columns: DMatrix<T>,
    stages: usize,
    pub first_adjoint: Vec<T>,
}

/// The terms of one equation, with a column for each slot.
pub(super) struct Stages<T: Real> {
    pub side: Side,
    pub own: DMatrix<T>,
    pub other: DMatrix<T>,
    pub slopes: DMatrix<T>,
}

impl<T: Real> Coefficients<T> {
    pub fn of_steps(&self, steps: Range<usize>) -> Columns<'_, T> {
        let width = 2 * self.stages + 2;
        Columns::from(&self.columns).part(steps.start * width, steps.len() * width)
    }

    pub fn last(&self, side: Side) -> &[T] {
        Columns::from(&self.columns).column(self.columns.ncols() - 2 + side as usize)
    }

    /// The largest norm at any stage.
    pub fn size(&self, side: Side) -> T {
        let stages = self.at_stages(side);
        Columns::from(&stages).iter().map(|x| dot(x, x)).fold(T::zero(), larger).sqrt()
    }

    fn at_stages(&self, side: Side) -> DMatrix<T> {
        let s = self.stages;
        let is_own = |column: &usize| {
            (side as usize * s..(side as usize + 1) * s).contains(&(column % (2 * s + 2)))
        };
        Columns::from(&self.columns).select((0..self.columns.ncols()).filter(is_own))
    }
}

/// The steps of one size, as affine maps from `(xₖ, qₖ₊₁)`. The first `2r` columns are their linear
/// part, and then comes the constant one of each step.
struct StepMaps<T: Real> {
    /// To the stages of x and of q.
    stages: DMatrix<T>,
    /// To `xₖ₊₁`, and to `qₖ`.
    ends: [DMatrix<T>; 2],
}

impl<T: Real> Reduced<T> {
    /// `None` if a step is singular.
    pub fn solve(&self, time: &Timeline<T>) -> Option<Coefficients<T>> {
        let r = self.initial.len();
        let grid = &time.grid;
        let mut members = vec![Vec::new(); grid.sizes().len()];
        let mut constants = Vec::with_capacity(time.steps());
        for k in 0..time.steps() {
            constants.push(2 * r + members[grid.class(k)].len());
            members[grid.class(k)].push(k);
        }
        let maps =
            grid.sizes().iter().zip(&members).map(|(tau, steps)| self.step_maps(time, tau, steps));
        let maps: Vec<StepMaps<T>> = maps.collect::<Option<_>>()?;

        // Backwards, with `qₖ = law · (xₖ, 1)`. It leaves each `qₖ₊₁` as such a function of `xₖ`.
        let mut law = DMatrix::from_iterator(
            r,
            r + 1,
            self.terminal
                .iter()
                .map(|entry| -entry.clone())
                .chain(self.terminal_load.iter().cloned()),
        );
        let mut next_adjoints = Vec::with_capacity(time.steps());
        for k in (0..time.steps()).rev() {
            let [to_state, to_adjoint] = maps[grid.class(k)].ends.each_ref().map(Columns::from);
            let gain = Columns::from(&law).part(0, r);
            let mut next = matrix::product(gain, &to_state.select((0..r).chain([constants[k]])));
            add(&mut next.as_mut_slice()[r * r..], Columns::from(&law).column(r));
            let loop_gain = matrix::product(gain, to_state.part(r, r));
            Lu::new(matrix::identity(r) - loop_gain)?.solve(next.as_mut_slice());
            law = to_adjoint.select((0..r).chain([constants[k]]));
            matrix::add_product(law.as_mut_slice(), to_adjoint.part(r, r), (&next).into());
            next_adjoints.push(next);
        }

        let at = |law: &DMatrix<T>, x: &[T]| affine(law, x, r);
        let mut x = self.initial.clone();
        let mut columns = Vec::new();
        for (k, next) in next_adjoints.iter().rev().enumerate() {
            let maps = &maps[grid.class(k)];
            let q = at(next, &x);
            let given = [&x[..], &q].concat();
            x = affine(&maps.ends[Side::State as usize], &given, constants[k]);
            columns.extend([affine(&maps.stages, &given, constants[k]), x.clone(), q].concat());
        }
        Some(Coefficients {
            columns: DMatrix::from_vec(r, columns.len() / r, columns),
            stages: time.stages(),
            first_adjoint: at(&law, &self.initial),
        })
    }

    pub fn stages(&self, side: Side, coefficients: &Coefficients<T>) -> Stages<T> {
        let own = coefficients.at_stages(side);
        let other = coefficients.at_stages(side.other());
        let slopes = self.equations[side as usize].slopes(&own, &other);
        Stages { side, own, other, slopes }
    }

    fn step_maps(&self, time: &Timeline<T>, tau: &T, steps: &[usize]) -> Option<StepMaps<T>> {
        let (r, s) = (self.initial.len(), time.stages());

        let place = |side: Side, i: usize| (side as usize * s + i) * r;
        let width = 2 * r + steps.len();
        let identity = matrix::identity(r);

        // A stage or an end is its side's given value, plus a weighted sum of slopes. Of these, `known`
        // gets the loads and `response` the terms in the stages.
        let sum = |side: Side,
                   weights: &[T],
                   row: usize,
                   [known, response]: [&mut DMatrix<T>; 2]| {
            let equation = &self.equations[side as usize];
            add_block(known, (row, side as usize * r), &T::one(), (&identity).into());
            for (j, weight) in weights.iter().enumerate() {
                let weight = weight.clone() * tau;
                add_block(
                    response,
                    (row, place(side, j)),
                    &-weight.clone(),
                    (&equation.stiffness).into(),
                );
                add_block(
                    response,
                    (row, place(side.other(), j)),
                    &weight,
                    (&equation.coupling).into(),
                );
                for (column, k) in columns_mut(known).skip(2 * r).zip(steps) {
                    add_scaled(&mut column[row..], &weight, at_slot(&equation.loads, k * s + j));
                }
            }
        };

        let mut stages = matrix::zeros(2 * s * r, width);
        let mut response = matrix::zeros(2 * s * r, 2 * s * r);
        for side in Side::BOTH {
            for i in 0..s {
                let weights: Vec<T> =
                    time.coefficients(side.transpose()).row(i).iter().cloned().collect();
                sum(side, &weights, place(side, i), [&mut stages, &mut response]);
            }
        }
        Lu::new(matrix::identity(2 * s * r) - response)?.solve(stages.as_mut_slice());

        let ends = Side::BOTH.map(|side| {
            let mut end = matrix::zeros(r, width);
            let mut response = matrix::zeros(r, 2 * s * r);
            sum(side, time.tableau.b().as_slice(), 0, [&mut end, &mut response]);
            matrix::add_product(end.as_mut_slice(), (&response).into(), (&stages).into());
            end
        });
        Some(StepMaps { stages, ends })
    }
}

/// The first columns of a map times x, plus one of its later columns.
fn affine<T: Real>(map: &DMatrix<T>, x: &[T], constant: usize) -> Vec<T> {
    let map = Columns::from(map);
    let mut image = map.column(constant).to_vec();
    matrix::add_product(&mut image, map.part(0, x.len()), Columns::single(x));
    image
}
