//! Minimises a quadratic in the control of one grid point, within its bounds.

use rkopt_core::krylov::{System, conjugate_gradients};
use rkopt_core::vector::{add, add_scaled, copy, difference, max_norm, scale, zeros};
use rkopt_core::{Error, Real, Result};

use crate::discrete::Model;
use crate::optimise::convergence::rounding;
use crate::problem::add_product;
use crate::{Bound, Entries};

/// After so many rounds without fewer violations, only one is exchanged at a time.
const PATIENCE: usize = 4;

/// The Hessian is `H = ν R + curvature`, and the bounds are those of grid point k.
pub(super) struct BoxQuadratic<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub k: usize,
    pub nu: &'a T,
    pub curvature: &'a Entries<T>,
    /// The entries that stay as they are. It may be empty.
    pub is_fixed: &'a [bool],
}

impl<T: Real> BoxQuadratic<'_, '_, T> {
    /// Moves u to the minimum, given the gradient at u. Returns false if H proves not to be definite.
    ///
    /// This is the block pivoting of Júdice and Pires, which ends for every definite H.
    pub fn minimise(&self, gradient: &[T], u: &mut [T]) -> Result<bool> {
        let limits = self.model.grid_limits.as_ref();
        let centre = u.to_vec();
        let diagonal = self.diagonal();
        if self
            .model
            .parts
            .any(diagonal.iter().any(|entry| !entry.is_finite() || *entry <= T::zero()))
        {
            return Ok(false);
        }
        let mut active: Vec<Option<Bound>> = (0..u.len())
            .map(|j| limits.filter(|_| !self.stays(j))?.reached(self.k, j, &u[j]))
            .collect();
        let gradient_at = |u: &[T]| {
            let mut moved = zeros(u.len());
            self.apply(&difference(u, &centre), &mut moved);
            add(&mut moved, gradient);
            moved
        };
        let max_iterations = self.model.actuator.exact_stop().max_iterations;
        let mut fewest = usize::MAX;
        let mut idle = 0;
        for _ in 0..max_iterations {
            for (j, side) in active.iter().enumerate() {
                if let (Some(side), Some(limits)) = (side, limits) {
                    u[j].assign(limits.at(*side, self.k, j));
                }
            }
            let mut face = Face { problem: self, active: &active, diagonal: &diagonal };
            if !face.descend(gradient_at(u), u)? {
                return Ok(false);
            }
            let Some(limits) = limits else { return Ok(true) };

            let size = self.model.parts.largest(max_norm(u) + max_norm(&centre));
            let rounding = size * rounding::<T>();
            let gradient = gradient_at(u);
            let change = |j: usize| {
                let pull = -gradient[j].clone() / &diagonal[j];
                let [lower, upper] =
                    [Bound::Lower, Bound::Upper].map(|side| limits.at(side, self.k, j));
                match active[j] {
                    None if u[j].clone() - &rounding > *upper => Some((j, Some(Bound::Upper))),
                    None if u[j].clone() + &rounding < *lower => Some((j, Some(Bound::Lower))),
                    Some(Bound::Upper) if pull < -rounding.clone() && lower < upper => {
                        Some((j, None))
                    }
                    Some(Bound::Lower) if pull > rounding && lower < upper => Some((j, None)),
                    _ => None,
                }
            };
            let changes: Vec<_> =
                (0..u.len()).filter(|&j| !self.stays(j)).filter_map(change).collect();
            let count = self.model.parts.count(changes.len());
            if count == 0 {
                limits.clip(self.k, u);
                return Ok(true);
            }
            idle = if count < fewest { 0 } else { idle + 1 };
            fewest = fewest.min(count);
            for (j, side) in changes.into_iter().take(if idle < PATIENCE { usize::MAX } else { 1 })
            {
                active[j] = side;
            }
        }
        Err(Error::NotConverged {
            method: "the projection onto the bounds".into(),
            iterations: max_iterations,
            residual: format!("{fewest} violations"),
            tolerance: "0".into(),
        })
    }

    fn stays(&self, j: usize) -> bool {
        self.is_fixed.get(j) == Some(&true)
    }

    /// `out ← H x`
    fn apply(&self, x: &[T], out: &mut [T]) {
        self.model.actuator.norm(1, x, out);
        scale(out, self.nu);
        add_product(self.curvature.iter(), x, out);
    }

    fn diagonal(&self) -> Vec<T> {
        let mut diagonal = zeros::<T>(self.model.layout.m);
        add_scaled(&mut diagonal, self.nu, &self.model.actuator.lumped);
        for (j, _, entry) in self.curvature.iter().filter(|(i, j, _)| i == j) {
            diagonal[j] += entry;
        }
        (0..diagonal.len()).filter(|&j| self.stays(j)).for_each(|j| diagonal[j].set_one());
        diagonal
    }
}

/// H among the entries that are free.
struct Face<'a, 'p, T: Real> {
    problem: &'a BoxQuadratic<'a, 'p, T>,
    active: &'a [Option<Bound>],
    diagonal: &'a [T],
}

impl<T: Real> Face<'_, '_, T> {
    /// Moves the free entries of u to their minimum. Returns false if there is none.
    fn descend(&mut self, mut gradient: Vec<T>, u: &mut [T]) -> Result<bool> {
        self.mask(&mut gradient);
        let stop = self.problem.model.actuator.exact_stop();
        let mut step = zeros(u.len());
        let outcome = conjugate_gradients(self, &gradient, &mut step, &stop, true)?;
        if outcome.indefinite {
            return Ok(false);
        }
        add_scaled(u, &-T::one(), &step);
        stop.require("the solve with the control norm R", &outcome).map(|()| true)
    }

    fn mask(&self, x: &mut [T]) {
        for (_, x) in x
            .iter_mut()
            .enumerate()
            .filter(|(j, _)| self.active[*j].is_some() || self.problem.stays(*j))
        {
            x.set_zero();
        }
    }
}

impl<T: Real> System<T> for Face<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.problem.apply(x, out);
        self.mask(out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.problem.model.operator.dot(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        copy(out, residual);
        for (x, diagonal) in out.iter_mut().zip(self.diagonal) {
            *x /= diagonal;
        }
        Ok(true)
    }
}
