//! The preconditioner for a terminal cost with `B = R = Q = M`.

use rkopt_core::nalgebra::{DMatrix, DVector};
use rkopt_core::vector::{add_scaled, copy};
use rkopt_core::{Complex, Real, Result, Transpose};

use crate::discrete::model::Model;
use crate::sweep::Shifts;

/// On a mode λ, the terminal iteration multiplies by `1 + κ w(λ)`, with `κ = α/ν` and the discrete
/// Gramian w. This inverts the model `w ≈ 1 / q(λ)` with `q = (2λ + 1/T)(1 + tail · λ)`, whose
/// second factor stands for the stiff modes that the scheme controls less well than the equation.
///
/// The inverse is `1 − κ / (q + κ)`: one solve for each root of `q + κ`.
pub(crate) struct Terminal<'p, T: Real> {
    shifts: Shifts<'p, T>,
    /// `κ / (q + κ) = gain · Π 1 / (1 + z λ)`. A complex z stands for a conjugate pair.
    gain: T,
    poles: Vec<Complex<T>>,
}

impl<'p, T: Real> Terminal<'p, T> {
    /// Returns `None` unless the model at least halves the condition number.
    pub fn new(model: &Model<'p, T>, kappa: T) -> Option<Self> {
        let rate = model.time.grid.duration().recip();
        // The spectrum, from 0 to beyond the typical stiffness, in steps of a factor 2.
        let stiffest = model.profile.stiffness_norm.clone() / &model.profile.mass_norm * T::int(8);
        let doubling = std::iter::successors(Some(rate.clone() / T::int(4)), |lambda| {
            Some(lambda.clone() * T::int(2))
        });
        let spectrum = [T::zero()]
            .into_iter()
            .chain(doubling.take(64).take_while(|lambda| *lambda < stiffest));
        let samples: Vec<(T, T)> = spectrum
            .map(|lambda| Some((gramian(model, &lambda)? * &kappa + T::one(), lambda)))
            .collect::<Option<_>>()?;
        let condition = |inverse: &dyn Fn(&T) -> T| {
            let products = || samples.iter().map(|(value, lambda)| inverse(lambda) * value);
            products().fold(T::zero(), T::max) / products().reduce(T::min).unwrap_or_else(T::one)
        };
        let q = |tail: &T, lambda: &T| {
            (lambda.clone() * T::int(2) + &rate) * (tail.clone() * lambda + T::one())
        };
        let tails = [T::zero()]
            .into_iter()
            .chain(samples.iter().skip(1).map(|(_, lambda)| lambda.clone().recip()));
        let fitted = tails.map(|tail| {
            (condition(&|lambda| q(&tail, lambda) / (q(&tail, lambda) + &kappa)), tail)
        });
        let (best, tail) = fitted.reduce(|best, next| if next.0 < best.0 { next } else { best })?;
        // The cancellation in 1 − κ / (q + κ) must leave half of the digits.
        let constant = rate.clone() + &kappa;
        if best * T::int(2) > condition(&|_| T::one())
            || rate < constant.clone() * T::epsilon().sqrt()
        {
            return None;
        }
        // q + κ = constant · (1 + sum · λ + product · λ²)
        let (half_sum, product) = (
            (tail.clone() * rate / T::int(2) + T::one()) / &constant,
            tail * T::int(2) / &constant,
        );
        let poles = match half_sum.clone().powi(2) - &product {
            square if square < T::zero() => vec![Complex::new(half_sum, (-square).sqrt())],
            square => {
                let larger = half_sum + square.sqrt();
                [product / &larger, larger]
                    .into_iter()
                    .filter(|z| !z.is_zero())
                    .map(Complex::from)
                    .collect()
            }
        };
        Some(Self { shifts: Shifts::new(model.operator), gain: kappa / constant, poles })
    }

    pub fn apply(&mut self, model: &Model<T>, residual: &[T], out: &mut [T]) -> Result<()> {
        let mut smoothed = residual.to_vec();
        for z in &self.poles {
            model.operator.mass(&smoothed, out);
            if z.im.is_zero() {
                self.shifts.solve(z.re.clone(), out)?;
                copy(&mut smoothed, out);
            } else {
                // 1 / |1 + z λ|² = Im(z / (1 + z λ)) / Im z
                let mut x: Vec<Complex<T>> = out.iter().cloned().map(Complex::from).collect();
                let index = self.shifts.prepare(z.clone())?;
                self.shifts.solver(index).solve(&mut x, Transpose::No)?;
                smoothed = x.into_iter().map(|x| (x * z).im / &z.im).collect();
            }
        }
        copy(out, residual);
        add_scaled(out, &-self.gain.clone(), &smoothed);
        Ok(())
    }
}

/// `w(λ) = Σ τₖ bᵢ pₖ;ᵢ²` for the adjoint of `y' + λ y = u` that ends at 1.
fn gramian<T: Real>(model: &Model<T>, lambda: &T) -> Option<T> {
    let (s, tableau, grid) = (model.layout.stages, &model.time.tableau, &model.time.grid);
    let of_step = |tau: &T| {
        let z = lambda.clone() * tau;
        // bᵢ pₖ;ᵢ for pₖ₊₁ = 1
        let weighted: DVector<T> = (tableau.a().transpose() * z.clone() + DMatrix::identity(s, s))
            .lu()
            .solve(tableau.b())?;
        Some((
            weighted.component_div(tableau.b()).dot(&weighted) * tau,
            (T::one() - weighted.sum() * z).powi(2),
        ))
    };
    let steps: Vec<(T, T)> = grid.sizes().iter().map(of_step).collect::<Option<_>>()?;
    let sum = (0..grid.steps())
        .map(|k| &steps[grid.class(k)])
        .fold(T::zero(), |sum, (own, decay)| sum * decay + own);
    sum.is_finite().then_some(sum)
}
