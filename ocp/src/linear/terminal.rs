//! The iteration for a terminal cost alone, with `B = R = Q = M` and a symmetric A.
//!
//! The shortfall `e = α (y_D − y_N)` determines `p_N` and so everything else. It has the size of
//! one state, and its equation is a function of `M⁻¹ A`, which a rational function preconditions
//! for every ν.

use rkopt_core::krylov::{Outcome, Stop, System, conjugate_gradients};

use rkopt_core::vector::{add_scaled, copy, difference, scale, zeros};
use rkopt_core::{Complex, Real, Result, Transpose};

use super::{Data, Feedback, Form, Ignore, Quadratic, Report, Sweeps, Visitor};
use crate::discrete::{Model, Timeline};
use crate::step::Shifts;

pub(crate) fn applies<T: Real>(model: &Model<T>) -> bool {
    model.tracking.is_none()
        && model.terminal.as_ref().is_some_and(|misfit| misfit.is_mass())
        && model.is_all_mass()
        && model.profile.symmetric
        && model.time.tableau.has_positive_weights()
}

/// The equation `e + α y_N(e) = α (y_D − y_N(0))`.
pub(crate) struct Equation<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub sweeps: &'a mut Sweeps<'p, T>,
    pub preconditioner: &'a mut Rational<'p, T>,
    pub report: Report<'a, T>,
}

impl<T: Real> Equation<'_, '_, T> {
    /// Improves a shortfall.
    pub fn solve(&mut self, shortfall: &mut [T], stop: &Stop<T>) -> Result<Outcome<T>> {
        let mut no_control = zeros(self.model.layout.controls());
        let rhs = self.shortfall_under(&mut no_control, Data::Model, &mut Ignore)?;
        conjugate_gradients(self, &rhs, shortfall, stop, true)
    }

    /// Runs both sweeps of the solution that belongs to a shortfall.
    pub fn visit(&mut self, shortfall: &[T], visitor: &mut dyn Visitor<T>) -> Result<()> {
        let mut control = self.control(shortfall)?;
        self.shortfall_under(&mut control, Data::Model, visitor)?;
        let problem = Quadratic::of(self.model, Form::Riesz);
        self.sweeps.backward(
            &problem,
            Feedback::NONE,
            Data::Model,
            shortfall,
            &mut control,
            visitor,
        )
    }

    /// `u = p / ν`, for the adjoint that ends at the shortfall.
    fn control(&mut self, shortfall: &[T]) -> Result<Vec<T>> {
        let problem = Quadratic::of(self.model, Form::Riesz);
        let mut control = zeros(self.model.layout.controls());
        self.sweeps.backward(
            &problem,
            Feedback::NONE,
            Data::Zero,
            shortfall,
            &mut control,
            &mut Ignore,
        )?;
        scale(&mut control, &-self.model.nu.clone().recip());
        Ok(control)
    }

    fn shortfall_under(
        &mut self,
        control: &mut [T],
        data: Data<T>,
        visitor: &mut dyn Visitor<T>,
    ) -> Result<Vec<T>> {
        let problem = Quadratic::of(self.model, Form::Riesz);
        let last_state = self.sweeps.forward(&problem, Feedback::NONE, data, control, visitor)?;
        Ok(Sweeps::terminal_shortfall(self.model, &last_state, data))
    }
}

impl<T: Real> System<T> for Equation<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        let mut control = self.control(x)?;
        let left = self.shortfall_under(&mut control, Data::Zero, &mut Ignore)?;
        copy(out, &difference(x, &left));
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.model.actuator.dot(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        self.preconditioner.apply(self.model, residual, out).map(|()| true)
    }

    fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        self.report.report(iteration, residual)
    }
}

/// On a mode λ, the terminal iteration multiplies by `1 + κ w(λ)`, with `κ = α/ν` and the discrete
/// Gramian w. This inverts the model `w ≈ 1 / q(λ)` with `q = (2λ + 1/T)(1 + tail · λ)`, whose
/// second factor stands for the stiff modes that the scheme controls less well than the equation.
///
/// The inverse is `1 − κ / (q + κ)`: one solve for each root of `q + κ`.
pub(crate) struct Rational<'p, T: Real> {
    shifts: Shifts<'p, T>,
    /// `κ / (q + κ) = gain · Π 1 / (1 + z λ)`. A complex z stands for a conjugate pair.
    gain: T,
    poles: Vec<Complex<T>>,
}

impl<'p, T: Real> Rational<'p, T> {
    /// Returns `None` unless the model at least halves the condition number.
    pub fn new(model: &Model<'p, T>) -> Option<Self> {
        let kappa = model.terminal.as_ref()?.weight.clone() / &model.nu;
        let rate = model.time.grid.duration().recip();
        // The spectrum, from 0 to beyond the typical stiffness, in steps of a factor 2.
        let stiffest = model.typical_rate() * T::int(8);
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
        Some(Self { shifts: Shifts::of(model.operator), gain: kappa / constant, poles })
    }

    fn apply(&mut self, model: &Model<T>, residual: &[T], out: &mut [T]) -> Result<()> {
        let mut smoothed = residual.to_vec();
        for z in &self.poles {
            model.operator.mass(&smoothed, out);
            if z.im.is_zero() {
                self.shifts.solve(z.re.clone(), Transpose::No, out)?;
                copy(&mut smoothed, out);
            } else {
                // 1 / |1 + z λ|² = Im(z / (1 + z λ)) / Im z
                let mut x: Vec<Complex<T>> = out.iter().cloned().map(Complex::from).collect();
                let index = self.shifts.index(z.clone());
                self.shifts.solver(index)?.solve(&mut x, Transpose::No)?;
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
    let Timeline { tableau, grid, .. } = &model.time;
    let of_step = |tau: &T| {
        let (stages, decay) = model.time.decay(Transpose::Yes, lambda.clone() * tau)?;
        Some((stages.component_mul(&stages).dot(tableau.b()) * tau, decay.powi(2)))
    };
    let steps: Vec<(T, T)> = grid.sizes().iter().map(of_step).collect::<Option<_>>()?;
    let sum = (0..grid.steps())
        .map(|k| &steps[grid.class(k)])
        .fold(T::zero(), |sum, (own, decay)| sum * decay + own);
    sum.is_finite().then_some(sum)
}
