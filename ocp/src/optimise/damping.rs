//! Makes the problem of a Newton step convex, and the step shorter.

use rkopt_core::Real;
use rkopt_core::vector::{clear, zeros};

use crate::Entries;
use crate::discrete::{Expansion, Layout, Model, Trajectory, magnitudes};
use crate::linear::Defects;

/// The first levels add these fractions of what would make each stage's Hessian convex by itself.
const CONVEX_SHARES: [i64; 3] = [16, 4, 1];
/// The later ones also hold the decisions back: first with this fraction of their curvature,
const FIRST_FRACTION: i64 = 4096;
/// and then by this factor more with each level.
const FACTOR: i64 = 8;
const LAST_LEVEL: usize = 24;

/// A ladder of ever stronger changes to the Hessian. At level 0 it is exact.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Damping {
    level: usize,
}

impl Damping {
    pub const NONE: Self = Self { level: 0 };

    /// Returns false at the top of the ladder.
    pub fn raise(&mut self) -> bool {
        self.level += 1;
        self.level <= LAST_LEVEL
    }

    /// Goes to where the step itself is damped, which convexity alone need not do.
    pub fn shorten_steps(&mut self) -> bool {
        self.level = self.level.max(CONVEX_SHARES.len()) + 1;
        self.raise()
    }

    /// The multiple of their own curvature by which the decisions are held back, if they are.
    pub fn strength<T: Real>(&self) -> Option<T> {
        let level = self.level.checked_sub(CONVEX_SHARES.len() + 1)?;
        Some(T::int(FACTOR).powi(level as i32) / T::int(FIRST_FRACTION))
    }

    pub fn lower(&mut self) {
        self.level = self.level.saturating_sub(1);
    }

    /// Adds to the diagonals of the expansion's Hessians.
    pub fn convexify<T: Real>(
        &self,
        model: &Model<T>,
        iterate: &Trajectory<T>,
        expansion: &mut Expansion<T>,
    ) {
        let Some(level) = self.level.checked_sub(1) else { return };
        let share = T::ratio(1, CONVEX_SHARES[level.min(CONVEX_SHARES.len() - 1)]);
        let Layout { n, m, .. } = model.layout;
        let mut sizes = magnitudes(model.layout, iterate);
        sizes.iter_mut().filter(|size| size.is_zero()).for_each(T::set_one);
        sizes.drain(n + model.terms.shape.controls..n + m);
        sizes.extend(model.terms.halo.fetch(&sizes[..n], &sizes[n..]));
        let mut work = zeros(sizes.len());
        for hessian in expansion.along.hessians.iter_mut().chain(&mut expansion.at_end.hessians) {
            add_dominance(hessian, &sizes, &share, &mut work);
        }
    }

    /// What to add to ν.
    pub fn control_weight<T: Real>(
        &self,
        model: &Model<T>,
        iterate: &Trajectory<T>,
        expansion: Option<&Expansion<T>>,
        defects: &Defects<T>,
    ) -> T {
        let Some(strength) = self.strength::<T>() else { return T::zero() };
        let n = model.layout.n;
        let hessians = expansion.into_iter().flat_map(|expansion| &expansion.along.hessians);
        let own = hessians
            .flat_map(Entries::iter)
            .filter(|&(i, j, _)| i == j && j < n + model.terms.shape.controls)
            .filter_map(|(_, j, entry)| {
                Some(entry.clone() / &model.actuator.lumped[j.checked_sub(n)?])
            });
        let curvature = model.parts.largest(own.fold(T::zero(), T::max)) + &model.nu;
        // A cost that is linear in the control gets the curvature that would cancel its gradient.
        let secant = || {
            let [slope, size] = [&defects.control, &iterate.control]
                .map(|all| model.parts.max_norm(&all[..model.layout.controls()]));
            slope / size / model.parts.max_norm(&model.actuator.lumped)
        };
        let is_usable = |value: &T| value.is_finite() && *value > T::zero();
        let curvature =
            Some(curvature).filter(is_usable).or_else(|| Some(secant()).filter(is_usable));
        curvature.unwrap_or_else(T::one) * strength
    }
}

/// Adds a share of what the diagonal lacks of dominating its row, with each unknown measured by its
/// size. By Gershgorin's theorem the whole of it makes the matrix semidefinite.
fn add_dominance<T: Real>(hessian: &mut Entries<T>, sizes: &[T], share: &T, lacks: &mut [T]) {
    clear(lacks);
    for (i, j, entry) in hessian.iter() {
        lacks[i] += if i == j { -entry.clone() } else { entry.abs() * &sizes[j] / &sizes[i] };
    }
    for (i, lack) in lacks.iter().enumerate().filter(|(_, lack)| **lack > T::zero()) {
        hessian.add(i, i, lack.clone() * share);
    }
}
