//! The discrete problem for one scalar mode `y' + λ y = u + f`, solved by a Riccati recursion.

use rkopt_core::Real;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add_scaled, dot, zeros};

use crate::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::discrete::model::Model;
use crate::problem::observation::Misfit;

/// A series has a value for each slot, one for all, or none if it is zero.
pub(super) struct ModeData<T> {
    pub initial: T,
    pub source: Vec<T>,
    pub terminal: Vec<T>,
    pub tracking: Vec<T>,
}

fn at<T: Real>(series: &[T], slot: usize) -> T {
    series.get(slot).or(series.first()).cloned().unwrap_or_else(T::zero)
}

/// One step as a linear map from what enters it, `(yₖ, pₖ₊₁, f, β y_d)`, to its stages `(Y, P)` and
/// to the increments `yₖ₊₁ − yₖ` and `pₖ − pₖ₊₁`.
fn step_map<T: Real>(model: &Model<T>, lambda: &T, beta: &T, tau: &T) -> Option<DMatrix<T>> {
    let (s, a, b) = (model.layout.stages, model.time.tableau.a(), model.time.tableau.b());
    // The slopes are `data − mixing · stages`, and `quadrature` sums them up.
    let mixing = DMatrix::from_row_slice(
        2,
        2,
        &[lambda.clone(), -model.nu.clone().recip(), beta.clone(), lambda.clone()],
    )
    .kronecker(&DMatrix::identity(s, s));
    let quadrature =
        DMatrix::from_fn(2 * s + 2, 2 * s, |i, j| match (i / s, j / s, i % s, j % s) {
            _ if i == 2 * s + j / s => b[j % s].clone() * tau,
            (0, 0, i, j) => a[(i, j)].clone() * tau,
            (1, 1, i, j) => a[(j, i)].clone() * &b[j] / &b[i] * tau,
            _ => T::zero(),
        });
    let mut map = DMatrix::from_fn(2 * s + 2, 2 * s + 2, |i, j| match j.checked_sub(2) {
        Some(j) => quadrature[(i, j)].clone(),
        None => T::int((i < 2 * s && i / s == j).into()),
    });
    let response = quadrature * mixing;
    let stages = (response.rows(0, 2 * s) + DMatrix::identity(2 * s, 2 * s))
        .lu()
        .solve(&map.rows(0, 2 * s))?;
    let increments = map.rows(2 * s, 2) - response.rows(2 * s, 2) * &stages;
    map.rows_mut(0, 2 * s).copy_from(&stages);
    map.rows_mut(2 * s, 2).copy_from(&increments);
    Some(map)
}

/// Hands every block of the solution to `store`. Returns `None` if a step is singular.
pub(super) fn solve_mode<T: Real>(
    model: &Model<T>,
    lambda: &T,
    data: &ModeData<T>,
    store: &mut dyn FnMut(Block, T),
) -> Option<()> {
    let (steps, s, grid) = (model.layout.steps, model.layout.stages, &model.time.grid);
    let weight = |misfit: &Option<Misfit<T>>| {
        misfit.as_ref().map_or_else(T::zero, |misfit| misfit.weight.clone())
    };
    let (alpha, beta) = (weight(&model.terminal), weight(&model.tracking));
    let maps: Vec<_> = grid
        .sizes()
        .iter()
        .map(|tau| step_map(model, lambda, &beta, tau))
        .collect::<Option<_>>()?;
    let apply = |k: usize, y: T, p: T| {
        let slots = k * s..(k + 1) * s;
        let known = slots
            .clone()
            .map(|slot| at(&data.source, slot))
            .chain(slots.map(|slot| at(&data.tracking, slot) * &beta));
        let mut out = zeros(2 * s + 2);
        for (input, column) in
            [y, p].into_iter().chain(known).zip(maps[grid.class(k)].as_slice().chunks(2 * s + 2))
        {
            add_scaled(&mut out, &input, column);
        }
        out
    };

    // Backwards: pₖ = offsetₖ − gainₖ yₖ, and with it pₖ₊₁ as a function of yₖ.
    let (mut gain, mut offset) = (alpha.clone(), alpha * at(&data.terminal, 0));
    let mut next_adjoint = Vec::with_capacity(steps);
    for k in (0..steps).rev() {
        let (map, free) = (&maps[grid.class(k)], apply(k, T::zero(), T::zero()));
        let [[yy, yp], [py, pp]] = [2 * s, 2 * s + 1].map(|row| [&map[(row, 0)], &map[(row, 1)]]);
        let pivot = gain.clone() * yp + T::one();
        let constant = (offset - gain.clone() * &free[2 * s]) / &pivot;
        let slope = (gain.clone() * yy + gain) / pivot;
        gain = slope.clone() * pp - py + &slope;
        offset = constant.clone() * pp + &free[2 * s + 1] + &constant;
        next_adjoint.push([constant, -slope]);
    }

    let mut y = data.initial.clone();
    store(Adjoint(0), offset - gain * &y);
    store(State(0), y.clone());
    for (k, affine) in next_adjoint.into_iter().rev().enumerate() {
        let p = dot(&affine, &[T::one(), y.clone()]);
        let out = apply(k, y.clone(), p.clone());
        y += &out[2 * s];
        store(State(k + 1), y.clone());
        store(Adjoint(k + 1), p);
        for i in 0..s {
            store(StageState(k, i), out[i].clone());
            store(StageAdjoint(k, i), out[s + i].clone());
            store(StageControl(k, i), out[s + i].clone() / &model.nu);
        }
    }
    Some(())
}
