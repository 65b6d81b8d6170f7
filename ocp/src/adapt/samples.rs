//! Puts grid points onto the times of measurements and snapshots.

use rkopt_core::{Real, Result};
use rkopt_rk::Tableau;

use super::partition::Partition;
use crate::{Problem, TimeGrid};

/// A short step is this many times shorter than the one that it is cut from, or more.
const SHORTER: i64 = 4;

impl<T: Real> Problem<'_, T> {
    /// The grid in its phases, with a point at each of a few sample times.
    ///
    /// A sample there is the last stage of a stiffly accurate scheme. With any other, and at the start, the stages give it
    /// with only half the scheme's order. So it gets a short step, of the square of the others' share of the horizon.
    #[doc(hidden)]
    #[inline(never)]
    pub fn grid_through_samples(
        &self,
        tableau: &Tableau<T>,
        grid: &TimeGrid<T>,
    ) -> Result<TimeGrid<T>> {
        let grid = &self.in_phases(grid)?;
        let times = self.fit.own_points(grid.steps());
        if times.is_empty() {
            return Ok(grid.clone());
        }
        let mut partition = Partition::of(grid);
        times.iter().for_each(|time| partition.fix(time));
        let fixed = partition.grid_with(&[])?;
        let short = fixed.longest().clone().powi(2) / fixed.duration() / T::int(SHORTER);
        let ends_on_stage = tableau.is_stiffly_accurate();
        for k in times.iter().map(|time| fixed.nearest(time)).filter(|&k| k == 0 || !ends_on_stage)
        {
            if *fixed.tau(k.saturating_sub(1)) > short.clone() * T::int(SHORTER) {
                partition.fix(
                    &(if k == 0 { short.clone() } else { -short.clone() } + &fixed.points()[k]),
                );
            }
        }
        partition.grid_with(&[])
    }
}
