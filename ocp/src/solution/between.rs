//! A solution between its grid points.

use rkopt_core::quadrature::LagrangeBasis;
use rkopt_core::require::show;
use rkopt_core::vector::add_scaled;
use rkopt_core::{Error, Real, Result};

use super::Solution;

/// Interpolation may magnify the errors at the grid points by at most this factor.
const MAX_GAIN: i64 = 16;

impl<T: Real> Solution<T> {
    /// The state at any time of the grid's span.
    ///
    /// It interpolates the q nearest grid values, where q is the order of the scheme's quadrature,
    /// so a smooth solution keeps the full order of the scheme. Fewer values are used, and the order
    /// is their number, where the grid has fewer points or is so uneven that q values would magnify
    /// errors more than 16-fold. It takes none from beyond a jump of a held control, a sample time, or a time at
    /// which a bound starts or ceases to be active. In the step of such a time it is linear. At the end of a phase it is the state before any jump.
    pub fn state_at(&self, time: &T) -> Result<Vec<T>> {
        self.interpolate(time, Self::state, &[])
    }

    /// The adjoint at any time, with the order of [`state_at`](Self::state_at).
    pub fn adjoint_at(&self, time: &T) -> Result<Vec<T>> {
        self.interpolate(time, Self::adjoint, &self.jumps)
    }

    /// The control at any time, with the order of [`state_at`](Self::state_at).
    pub fn control_at(&self, time: &T) -> Result<Vec<T>> {
        self.interpolate(time, Self::control, &self.jumps)
    }

    /// The polynomial through the stage controls of step k, at a fraction of it.
    #[doc(hidden)]
    pub fn control_in_step(&self, k: usize, fractions: &[T]) -> Result<Vec<Vec<T>>> {
        let at_stages =
            (0..self.stages()).map(|i| self.stage_control(k, i)).collect::<Result<Vec<_>>>()?;
        let at = |fraction| {
            let mut control = at_stages[0].clone();
            self.polynomial.combine(
                &self.polynomial.weights(fraction),
                |i| &at_stages[i],
                &mut control,
            );
            control
        };
        Ok(fractions.iter().map(at).collect())
    }

    fn interpolate(
        &self,
        time: &T,
        value: fn(&Self, usize) -> Result<Vec<T>>,
        jumps: &[usize],
    ) -> Result<Vec<T>> {
        let times = self.times();
        if !(&times[0]..=self.grid.end()).contains(&time) {
            let span = format!("between {} and {}", show(&times[0]), show(self.grid.end()));
            return Err(Error::invalid("the time", show(time), span));
        }
        let (first, weights) = self.interpolation_before(times, time, jumps);
        let mut sum = Vec::new();
        for (k, weight) in (first..).zip(weights) {
            let term = value(self, k)?;
            sum.resize_with(term.len(), T::zero);
            add_scaled(&mut sum, &weight, &term);
        }
        Ok(sum)
    }

    /// The step and the stage that is nearest to a time of the given grid, within its phase. Of two it is the earlier.
    pub(crate) fn nearest_stage(&self, time: &T) -> (usize, usize) {
        let grid = &self.given;
        let is_before = |point: &T| point < time && point < grid.end();
        let own = grid.points()[1..].partition_point(is_before);
        let steps = own.saturating_sub(1)..self.steps().min(own + 2);
        let steps =
            steps.filter(|&k| grid.phase_of(k) == grid.phase_of(own) && !grid.is_instant(k));
        let stages = steps.flat_map(|k| (0..self.stages()).map(move |i| (k, i)));
        let distance = |(k, i): (usize, usize)| (grid.stage_time(k, &self.nodes[i]) - time).abs();
        stages
            .reduce(|best, next| if distance(next) < distance(best) { next } else { best })
            .unwrap_or_default()
    }

    /// The first grid point whose value counts at a time of the given grid, and the weights from there on.
    pub(crate) fn interpolation(&self, time: &T) -> (usize, Vec<T>) {
        self.interpolation_before(self.given.points(), time, &[])
    }

    /// The same for a function whose values at the `jumps` belong to the times after them.
    fn interpolation_before(&self, times: &[T], time: &T, jumps: &[usize]) -> (usize, Vec<T>) {
        let after = times.partition_point(|point| point < time).min(self.steps());
        if times[after] == *time {
            return (after, vec![T::one()]);
        }
        let piece = self.corners.partition_point(|&corner| corner < after);
        let from = piece.checked_sub(1).map_or(0, |before| self.corners[before]);
        let to = self.corners.get(piece).copied().unwrap_or(self.steps());
        let to = to - usize::from(jumps.binary_search(&to).is_ok());
        let mut count = self.order.max(2).min(to + 1 - from);
        loop {
            let first = after.saturating_sub(count / 2).clamp(from, to + 1 - count);
            let weights = LagrangeBasis::new(&times[first..first + count]).values(time);
            if count <= 2 || weights.iter().map(|w| w.abs()).sum::<T>() <= T::int(MAX_GAIN) {
                return (first, weights);
            }
            count -= 1;
        }
    }
}
