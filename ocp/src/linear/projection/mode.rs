//! The discrete optimality system of one mode, solved exactly:
//!
//! ```text
//! y' = −λ y + p / ν + f,      −p' = −λ p − β y + h,      p(T) = h_T − α y(T)
//! ```
//!
//! It eliminates the control, where the general Riccati recursion eliminates the adjoint. That
//! gives both to rounding for every ν, which a result needs and a preconditioner does not.

use rkopt_core::matrix::{self, Columns};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add_combination, clear, zeros};
use rkopt_core::{Real, Transpose};

use crate::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::discrete::Timeline;

/// λ, `1/ν`, β and α.
pub(super) struct Mode<'a, T> {
    pub rate: &'a T,
    pub reach: &'a T,
    pub tracking: &'a T,
    pub terminal: &'a T,
}

/// The data. `source` and `load` hold f and h slot after slot, or nothing if they are zero.
pub(super) struct Forcing<T> {
    pub initial: T,
    pub source: Vec<T>,
    pub load: Vec<T>,
    pub terminal: T,
}

/// A step of one size, as linear maps from `(yₖ, pₖ₊₁, f, h)`.
struct StepMaps<T: Real> {
    /// To the stages of y and of p.
    stages: DMatrix<T>,
    /// To `(yₖ₊₁ − yₖ, pₖ − pₖ₊₁)`.
    increments: DMatrix<T>,
}

impl<T: Real> Mode<'_, T> {
    /// Hands each block's value to `store`. Returns `None` if a step is singular.
    pub fn solve(
        &self,
        time: &Timeline<T>,
        forcing: &Forcing<T>,
        store: &mut dyn FnMut(Block, &T),
    ) -> Option<()> {
        let s = time.stages();
        let maps = time.grid.sizes().iter().map(|tau| self.step_maps(time, tau));
        let maps: Vec<StepMaps<T>> = maps.collect::<Option<_>>()?;

        // Backwards, with pₖ = offset − gain · yₖ. It leaves each pₖ₊₁ as a function of yₖ.
        let mut offset = forcing.terminal.clone();
        let mut gain = self.terminal.clone();
        let mut change = zeros(2);
        let mut next_adjoints = Vec::with_capacity(time.steps());
        for k in (0..time.steps()).rev() {
            let map = &maps[time.grid.class(k)].increments;
            forcing.image(map, k, &mut change);
            let inverse =
                Some((gain.clone() * &map[(0, 1)] + T::one()).recip()).filter(T::is_finite)?;
            let damped = -gain * &inverse;
            let slope = damped.clone() * &map[(0, 0)] + &damped;
            let constant = offset * inverse + damped * &change[0];
            offset = constant.clone() * &map[(1, 1)] + &change[1] + &constant;
            gain = -(slope.clone() * &map[(1, 1)] + &slope + &map[(1, 0)]);
            next_adjoints.push((constant, slope));
        }

        let mut y = forcing.initial.clone();
        let mut stages = zeros(2 * s);
        store(State(0), &y);
        store(Adjoint(0), &(offset - gain * &y));
        for (k, (mut p, slope)) in next_adjoints.into_iter().rev().enumerate() {
            p.add_product(&slope, &y);
            let maps = &maps[time.grid.class(k)];
            for (out, map) in [(&mut stages, &maps.stages), (&mut change, &maps.increments)] {
                forcing.image(map, k, out);
                add_combination(out, [&y, &p], map.as_slice());
            }
            y += &change[0];
            store(State(k + 1), &y);
            store(Adjoint(k + 1), &p);
            for i in 0..s {
                store(StageState(k, i), &stages[i]);
                store(StageAdjoint(k, i), &stages[s + i]);
                stages[s + i] *= self.reach;
                store(StageControl(k, i), &stages[s + i]);
            }
        }
        Some(())
    }

    fn step_maps(&self, time: &Timeline<T>, tau: &T) -> Option<StepMaps<T>> {
        let s = time.stages();

        // The rows are the stages of y and of p, then both increments. Each sums slopes of one side.
        let side = |row: usize| if row < 2 * s { row / s } else { row - 2 * s };
        let quadrature = DMatrix::from_fn(2 * s + 2, s, |row, j| match row / s {
            _ if row >= 2 * s => time.tableau.b()[j].clone() * tau,
            0 => time.coefficients(Transpose::No)[(row, j)].clone() * tau,
            _ => time.coefficients(Transpose::Yes)[(row - s, j)].clone() * tau,
        });
        // The slopes are the data less `mixing` times the stages.
        let mixing = [[self.rate, &-self.reach.clone()], [self.tracking, self.rate]];
        let response = DMatrix::from_fn(2 * s + 2, 2 * s, |row, j| {
            quadrature[(row, j % s)].clone() * mixing[side(row)][j / s]
        });
        let direct = DMatrix::from_fn(2 * s + 2, 2 * s + 2, |row, j| match j.checked_sub(2) {
            None if row < 2 * s && side(row) == j => T::one(),
            Some(slot) if side(row) == slot / s => quadrature[(row, slot % s)].clone(),
            _ => T::zero(),
        });
        let coupling = response.rows(0, 2 * s) + DMatrix::identity(2 * s, 2 * s);
        let mut stages = direct.rows(0, 2 * s).into_owned();
        matrix::Lu::new(coupling)?.solve(stages.as_mut_slice());
        let increments = direct.rows(2 * s, 2) - response.rows(2 * s, 2) * &stages;
        Some(StepMaps { stages, increments })
    }
}

impl<T: Real> Forcing<T> {
    /// What a step's map makes of the data of step k.
    fn image(&self, map: &DMatrix<T>, k: usize, out: &mut [T]) {
        let s = (map.ncols() - 2) / 2;
        clear(out);
        for (first, data) in [(2, &self.source), (2 + s, &self.load)] {
            if let Some(data) = data.get(k * s..(k + 1) * s) {
                matrix::add_product(out, Columns::from(map).part(first, s), Columns::single(data));
            }
        }
    }
}
