//! Restarted GMRES, preconditioned from the right.

use super::{Outcome, Stop, System, norm, start};
use crate::vector::{add, add_scaled, relative, scale, zeros};
use crate::{Number, Real, Result};

/// Improves `x` towards `K⁻¹ b` for any regular `K`, keeping at most `restart` vectors.
pub fn gmres<T: Real, E: Number<RealField = T>>(
    system: &mut dyn System<E>,
    b: &[E],
    x: &mut [E],
    stop: &Stop<T>,
    restart: usize,
) -> Result<Outcome<T>> {
    let mut outcome = Outcome { iterations: 0, residual: T::one(), indefinite: false };
    let mut work = zeros(b.len());
    while !stop.ends(&outcome) {
        let (size, mut next) = start(system, b, x)?;
        let mut length = norm(system, &next);
        outcome.residual = relative(length.clone(), size.clone());
        let mut basis: Vec<Vec<E>> = Vec::new();
        let mut fit = LeastSquares::new(length.clone());
        while basis.len() < restart && !stop.ends(&outcome) {
            scale(&mut next, &E::from_real(length.recip()));
            let newest = std::mem::replace(&mut next, zeros(b.len()));
            let preconditioned = system.precondition(&newest, &mut work)?;
            system.apply(if preconditioned { &work } else { &newest }, &mut next)?;
            basis.push(newest);

            let column = orthogonalise(system, &mut next, &basis);
            length = norm(system, &next);
            outcome.iterations += 1;
            outcome.residual = fit.extend(column, length.clone()) / &size;
            system.report(outcome.iterations, &outcome.residual)?;
        }
        let mut update = zeros(b.len());
        basis.iter().zip(fit.solve()).for_each(|(v, weight)| add_scaled(&mut update, &weight, v));
        add(x, if system.precondition(&update, &mut work)? { &work } else { &update });
    }
    Ok(outcome)
}

/// Removes the span of `basis` from `v`, and returns the coefficients. Without the second pass
/// the residual would stall before it reaches rounding level.
fn orthogonalise<E: Number>(system: &mut dyn System<E>, v: &mut [E], basis: &[Vec<E>]) -> Vec<E> {
    let mut coefficients = zeros(basis.len());
    for _ in 0..2 {
        for (coefficient, known) in coefficients.iter_mut().zip(basis) {
            let overlap = system.dot(known, v);
            *coefficient += &overlap;
            add_scaled(v, &-overlap, known);
        }
    }
    coefficients
}

/// `min |β e₁ − H y|` for a growing Hessenberg matrix, kept triangular by Givens rotations.
struct LeastSquares<E> {
    columns: Vec<Vec<E>>,
    rotations: Vec<(E, E)>,
    rhs: Vec<E>,
}

impl<T: Real, E: Number<RealField = T>> LeastSquares<E> {
    fn new(beta: T) -> Self {
        Self { columns: Vec::new(), rotations: Vec::new(), rhs: vec![E::from_real(beta)] }
    }

    /// Appends a column with `below` under its diagonal, and returns the new minimum.
    fn extend(&mut self, mut column: Vec<E>, below: T) -> T {
        let k = self.columns.len();
        column.push(E::from_real(below.clone()));
        for (i, rotation) in self.rotations.iter().enumerate() {
            Self::rotate(rotation, &mut column[i..]);
        }
        let radius = column[k].clone().modulus().hypot(below.clone());
        let rotation = (column[k].clone().unscale(radius.clone()), E::from_real(below / radius));
        self.rhs.push(E::zero());
        Self::rotate(&rotation, &mut column[k..]);
        Self::rotate(&rotation, &mut self.rhs[k..]);
        self.rotations.push(rotation);
        self.columns.push(column);
        self.rhs[k + 1].clone().modulus()
    }

    fn rotate((cosine, sine): &(E, E), pair: &mut [E]) {
        let upper = cosine.clone().conjugate() * &pair[0] + sine.clone() * &pair[1];
        pair[1] = cosine.clone() * &pair[1] - sine.clone() * &pair[0];
        pair[0] = upper;
    }

    fn solve(mut self) -> Vec<E> {
        for (k, column) in self.columns.iter().enumerate().rev() {
            self.rhs[k] /= &column[k];
            let known = -self.rhs[k].clone();
            add_scaled(&mut self.rhs[..k], &known, column);
        }
        self.rhs
    }
}
