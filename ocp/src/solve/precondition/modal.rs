//! The preconditioner for any B, R and Q: the exact solution of the problem on the slowest modes.
//!
//! The Hessian is ν plus a part that fades with the modes' rates. Taking out the slow ones leaves a
//! condition number that depends neither on the mesh nor on the steps.

use rkopt_core::nalgebra::{DMatrix, DMatrixView, DMatrixViewMut};
use rkopt_core::vector::{copy, noise, scale, zeros};
use rkopt_core::{Real, dense, memory};

use crate::discrete::equations::Map;
use crate::discrete::model::Model;
use crate::discrete::residual::Images;
use crate::problem::observation::Misfit;
use crate::solve::lanczos::Lanczos;
use crate::solve::riccati::{Forcing, Modes, Riccati};
use crate::sweep::Shifts;

const FEWEST_MODES: usize = 12;
const MOST_MODES: usize = 128;

pub(crate) struct Modal<T: Real> {
    /// `Vᵀ B`, for the modes V.
    input: DMatrix<T>,
    /// `R⁻¹ Bᵀ V`
    riesz: DMatrix<T>,
    riccati: Riccati<T>,
}

impl<T: Real> Modal<T> {
    /// Returns `None` if the problem does not qualify, or is so small that the modes would cost more
    /// than a few iterations.
    pub fn new(model: &Model<T>) -> Option<Self> {
        let (layout, grid) = (model.layout, &model.time.grid);
        let sweeps = 1000 * model.time.slots() * layout.n;
        let setup = |r: usize| {
            r.pow(3) * (grid.sizes().len() * (2 * layout.stages).pow(3) + 2 * layout.steps)
                + 8 * r * r * layout.n
        };
        // Shorter steps let the control reach faster modes.
        let wanted = (12 * layout.steps.isqrt()).clamp(48, MOST_MODES);
        let r = (FEWEST_MODES..=wanted).rev().find(|&r| setup(r) <= sweeps && 8 * r <= layout.n)?;
        let room = memory::require(
            "",
            memory::scalars::<T>(r * (3 * layout.n + 2 * layout.m + 3 * r * layout.steps)) * 2,
        )
        .is_ok();
        (model.operator.matrices().is_some() && model.profile.symmetric && room).then_some(())?;

        let (rates, modes) = slowest_modes(model, r)?;
        let rows = |vectors: Vec<Vec<T>>| {
            DMatrix::from_row_iterator(r, vectors[0].len(), vectors.into_iter().flatten())
        };
        let input =
            rows(modes.iter().map(|v| model.apply(Map::BTransposed, v).into_vec()).collect());
        let mut riesz = DMatrix::zeros(layout.m, r);
        modes
            .iter()
            .zip(riesz.as_mut_slice().chunks_mut(layout.m))
            .try_for_each(|(v, out)| model.actuator.riesz(v, out))
            .ok()?;
        let hessian = |misfit: &Option<Misfit<T>>, map| match misfit {
            Some(misfit) if misfit.is_mass() => DMatrix::identity(r, r) * misfit.weight.clone(),
            Some(misfit) => {
                rows(modes.iter().map(|v| dense::dots(&modes, &model.apply(map, v))).collect())
                    * misfit.weight.clone()
            }
            None => DMatrix::zeros(r, r),
        };
        let modes = Modes {
            rates: DMatrix::from_diagonal(&rates.into()),
            reach: &input * &riesz / model.nu.clone(),
            tracking: hessian(&model.tracking, Map::TrackingQ),
            terminal: hessian(&model.terminal, Map::TerminalQ),
        };
        Some(Self { input, riesz, riccati: Riccati::new(&model.time, &modes)? })
    }

    /// `ν z = residual + R⁻¹ Bᵀ V p`, where p is the adjoint of the modes under the control z.
    pub fn apply(&self, model: &Model<T>, residual: &[T], out: &mut [T]) {
        let (r, m, slots) = (self.input.nrows(), model.layout.m, model.time.slots());
        let source = &self.input * DMatrixView::from_slice(residual, m, slots) / model.nu.clone();
        let (mut adjoints, none) = (DMatrix::zeros(r, slots), zeros(r));
        let forcing =
            Forcing { initial: &none, source: source.as_slice(), load: &[], terminal: &none };
        self.riccati.solve(&model.time, &forcing, &mut |k, step| {
            copy(
                &mut adjoints.as_mut_slice()[k * step.stage_adjoints.len()..],
                step.stage_adjoints,
            );
        });
        copy(out, residual);
        DMatrixViewMut::from_slice(out, m, slots).gemm(T::one(), &self.riesz, &adjoints, T::one());
        scale(out, &model.nu.clone().recip());
    }
}

/// The r lowest Ritz pairs of a Krylov space of twice that size.
fn slowest_modes<T: Real>(model: &Model<T>, r: usize) -> Option<(Vec<T>, Vec<Vec<T>>)> {
    let mut lanczos = Lanczos::new(model.operator, model.time.grid.duration() / T::int(256));
    // Two vectors find both modes of the pairs that symmetric domains have.
    for seed in [8, 9] {
        lanczos.include(noise(model.layout.n, seed));
    }
    lanczos.grow(&mut Shifts::new(model.operator), 2 * r).ok()?;
    let (ritz, basis) = (lanczos.ritz()?, lanczos.into_basis());
    let mut pairs: Vec<_> =
        ritz.values.iter().zip(ritz.vectors.as_slice().chunks(basis.len())).collect();
    pairs.sort_by(|a, b| a.0.to_f64().total_cmp(&b.0.to_f64()));
    let expand = |&(rate, coefficients): &(&T, &[T])| {
        let mut mode = zeros(model.layout.n);
        dense::add_combination(&mut mode, coefficients, &basis);
        (rate.clone(), mode)
    };
    Some(pairs.get(..r)?.iter().map(expand).unzip())
}
