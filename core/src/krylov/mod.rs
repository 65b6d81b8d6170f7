//! Krylov methods for any linear map, in any inner product, on real or complex vectors.

mod cg;
mod gmres;

use crate::require::show_rounded;
use crate::{Error, Number, Real, Result, vector};
pub use cg::{ConjugateGradients, conjugate_gradients};
pub use gmres::gmres;

/// A linear map `K`, with the inner product in which to iterate.
pub trait System<E: Number> {
    /// `out ← K x`
    fn apply(&mut self, x: &[E], out: &mut [E]) -> Result<()>;

    /// The inner product, conjugate in `x`. Residuals are measured in its norm.
    fn dot(&mut self, x: &[E], y: &[E]) -> E;

    /// The form in which `K` is symmetric, where that is not the inner product.
    fn pairing(&mut self, x: &[E], y: &[E]) -> E {
        self.dot(x, y)
    }

    /// Sets `out ≈ K⁻¹ residual` and returns true, if there is a preconditioner.
    fn precondition(&mut self, _residual: &[E], _out: &mut [E]) -> Result<bool> {
        Ok(false)
    }

    /// Hears of each iteration and its relative residual. An error ends the iteration.
    fn report(&mut self, _iteration: usize, _residual: &E::RealField) -> Result<()> {
        Ok(())
    }
}

/// When to stop.
#[derive(Clone, Debug)]
pub struct Stop<T> {
    /// The residual to reach, relative to the right-hand side.
    pub tolerance: T,
    pub max_iterations: usize,
}

/// How an iteration ended.
#[derive(Clone, Debug)]
#[must_use]
pub struct Outcome<T> {
    pub iterations: usize,
    /// The method's own estimate, relative to the right-hand side.
    pub residual: T,
    /// Whether conjugate gradients stopped at a direction of negative curvature.
    pub indefinite: bool,
}

impl<T: Real> Stop<T> {
    pub fn is_met(&self, outcome: &Outcome<T>) -> bool {
        outcome.residual <= self.tolerance
    }

    /// An error that names `method`, unless the tolerance was met.
    pub fn require(&self, method: &str, outcome: &Outcome<T>) -> Result<()> {
        if self.is_met(outcome) { Ok(()) } else { Err(self.failure(method, outcome)) }
    }

    pub fn failure(&self, method: &str, outcome: &Outcome<T>) -> Error {
        Error::NotConverged {
            method: method.into(),
            iterations: outcome.iterations,
            residual: show_rounded(&outcome.residual),
            tolerance: show_rounded(&self.tolerance),
        }
    }

    fn ends(&self, outcome: &Outcome<T>) -> bool {
        self.is_met(outcome)
            || outcome.iterations >= self.max_iterations
            || !outcome.residual.is_finite()
    }
}

fn norm<T: Real, E: Number<RealField = T>>(system: &mut dyn System<E>, x: &[E]) -> T {
    system.dot(x, x).real().abs().sqrt()
}

/// Where an iteration starts: the size of `b`, and the residual `b − K x`.
fn start<T: Real, E: Number<RealField = T>>(
    system: &mut dyn System<E>,
    b: &[E],
    x: &mut [E],
) -> Result<(T, Vec<E>)> {
    let size = norm(system, b);
    if size.is_zero() || norm(system, x).is_zero() {
        vector::clear(x);
        return Ok((size, b.to_vec()));
    }
    let mut image = vector::zeros(b.len());
    system.apply(x, &mut image)?;
    Ok((size, vector::difference(b, &image)))
}
