//! The discrete optimality system of a few modes, solved exactly by a Riccati recursion:
//!
//! ```text
//! y' = −Λ y + G p + f,      −p' = −Λ p − Q y + h,      p(T) = h_T − Q_T y(T)
//! ```

use rkopt_core::Real;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add, add_combination, clear, copy, zeros};

use crate::discrete::model::Timeline;

/// The r × r matrices of the system.
pub(super) struct Modes<T: Real> {
    pub rates: DMatrix<T>,
    pub reach: DMatrix<T>,
    pub tracking: DMatrix<T>,
    pub terminal: DMatrix<T>,
}

/// The data. `source` and `load` hold f and h slot after slot, or nothing if they are zero.
pub(super) struct Forcing<'a, T> {
    pub initial: &'a [T],
    pub source: &'a [T],
    pub load: &'a [T],
    pub terminal: &'a [T],
}

/// One step of a solution.
pub(super) struct Step<'a, T> {
    pub next_state: &'a [T],
    pub next_adjoint: &'a [T],
    pub stage_states: &'a [T],
    pub stage_adjoints: &'a [T],
}

/// All of the recursion that does not depend on the data. With `pₖ = offsetₖ − gainₖ yₖ`:
pub(super) struct Riccati<T: Real> {
    /// For each step size, the map from `(yₖ, pₖ₊₁, f, h)` to the stages `(Y, P)`.
    stages: Vec<DMatrix<T>>,
    /// The same to the increments `(yₖ₊₁ − yₖ, pₖ − pₖ₊₁)`.
    increments: Vec<DMatrix<T>>,
    /// For each step from the last, the map to `pₖ₊₁` from `(offsetₖ₊₁, the data's part of yₖ₊₁, yₖ)`.
    feedback: Vec<DMatrix<T>>,
    first_gain: DMatrix<T>,
}

impl<T: Real> Riccati<T> {
    /// Returns `None` if a step is singular.
    pub fn new(time: &Timeline<T>, modes: &Modes<T>) -> Option<Self> {
        let r = modes.rates.nrows();
        let maps = time.grid.sizes().iter().map(|tau| step_maps(time, modes, tau));
        let (stages, increments): (Vec<_>, Vec<DMatrix<T>>) = maps.collect::<Option<_>>()?;
        let (mut gain, mut feedback) = (modes.terminal.clone(), Vec::with_capacity(time.steps()));
        for k in (0..time.steps()).rev() {
            let part =
                |i: usize, j: usize| increments[time.grid.class(k)].view((i * r, j * r), (r, r));
            let inverse = (&gain * part(0, 1) + DMatrix::identity(r, r)).lu().try_inverse()?;
            let damped = -(&inverse * gain);
            let slope = &damped * part(0, 0) + &damped;
            gain = -(part(1, 1) * &slope + &slope + part(1, 0));
            feedback.push(DMatrix::from_iterator(
                r,
                3 * r,
                inverse.iter().chain(&damped).chain(&slope).cloned(),
            ));
        }
        Some(Self { stages, increments, feedback, first_gain: gain })
    }

    /// Visits each step in turn, and returns `p₀`.
    pub fn solve(
        &self,
        time: &Timeline<T>,
        forcing: &Forcing<T>,
        visit: &mut dyn FnMut(usize, Step<T>),
    ) -> Vec<T> {
        let (r, width) = (forcing.initial.len(), forcing.initial.len() * time.stages());
        // Adds the image of the inputs from `first` on.
        let apply = |out: &mut [T], map: &DMatrix<T>, first: usize, inputs: &[T]| {
            add_combination(out, inputs, &map.as_slice()[first * out.len()..])
        };
        let from_data = |out: &mut [T], map: &DMatrix<T>, k: usize| {
            clear(out);
            for (first, data) in [(2 * r, forcing.source), (2 * r + width, forcing.load)] {
                apply(out, map, first, data.get(k * width..(k + 1) * width).unwrap_or_default());
            }
        };

        let (mut offset, mut change) = (forcing.terminal.to_vec(), zeros(2 * r));
        let mut adjoints = zeros(time.steps() * r);
        for ((k, p), feedback) in adjoints.chunks_mut(r).enumerate().rev().zip(&self.feedback) {
            let increments = &self.increments[time.grid.class(k)];
            from_data(&mut change, increments, k);
            apply(p, feedback, 0, &offset);
            apply(p, feedback, r, &change[..r]);
            apply(&mut change, increments, r, p);
            copy(&mut offset, p);
            add(&mut offset, &change[r..]);
        }

        let (mut y, mut stages) = (forcing.initial.to_vec(), zeros(2 * width));
        apply(&mut offset, &-&self.first_gain, 0, &y);
        for ((k, p), feedback) in adjoints.chunks_mut(r).enumerate().zip(self.feedback.iter().rev())
        {
            apply(p, feedback, 2 * r, &y);
            for (out, maps) in [(&mut stages, &self.stages), (&mut change, &self.increments)] {
                let map = &maps[time.grid.class(k)];
                from_data(out, map, k);
                apply(out, map, 0, &y);
                apply(out, map, r, p);
            }
            add(&mut y, &change[..r]);
            let (stage_states, stage_adjoints) = stages.split_at(width);
            visit(k, Step { next_state: &y, next_adjoint: p, stage_states, stage_adjoints });
        }
        offset
    }
}

fn step_maps<T: Real>(
    time: &Timeline<T>,
    modes: &Modes<T>,
    tau: &T,
) -> Option<(DMatrix<T>, DMatrix<T>)> {
    let (r, s, a, b) = (modes.rates.nrows(), time.stages(), time.tableau.a(), time.tableau.b());
    // Rows of blocks: the stages of y and of p, then both increments. Each sums slopes of one side.
    let side = |row: usize| if row < 2 * s { row / s } else { row - 2 * s };
    let quadrature = DMatrix::from_fn(2 * s + 2, s, |row, j| match row / s {
        _ if row >= 2 * s => b[j].clone() * tau,
        0 => a[(row, j)].clone() * tau,
        _ => a[(j, row - s)].clone() * &b[j] / &b[row - s] * tau,
    });
    // The slopes are the data less `mixing` times the stages.
    let mixing = [[&modes.rates, &-&modes.reach], [&modes.tracking, &modes.rates]];
    let response = DMatrix::from_fn((2 * s + 2) * r, 2 * s * r, |i, j| {
        quadrature[(i / r, j / r % s)].clone() * &mixing[side(i / r)][j / r / s][(i % r, j % r)]
    });
    let direct = DMatrix::from_fn((2 * s + 2) * r, (2 * s + 2) * r, |i, j| {
        match (i / r, (j / r).checked_sub(2)) {
            (row, None) if i % r == j % r && row < 2 * s && side(row) == j / r => T::one(),
            (row, Some(slot)) if i % r == j % r && side(row) == slot / s => {
                quadrature[(row, slot % s)].clone()
            }
            _ => T::zero(),
        }
    });
    let size = 2 * s * r;
    let stages = (response.rows(0, size) + DMatrix::identity(size, size))
        .lu()
        .solve(&direct.rows(0, size))?;
    let increments = direct.rows(size, 2 * r) - response.rows(size, 2 * r) * &stages;
    Some((stages, increments))
}
