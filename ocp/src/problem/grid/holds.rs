//! The intervals of a grid over which controls are held. They begin anew with each phase.

use std::ops::Range;

use rkopt_core::require::{self, show};
use rkopt_core::{Error, Real, Result, sorting};

use super::{TimeGrid, require_steps};

impl<T: Real> TimeGrid<T> {
    /// This grid if it has the ends of all intervals of these lengths, and otherwise the grid of those.
    #[doc(hidden)]
    pub fn holding(&self, lengths: &[T]) -> Result<Self> {
        match lengths.iter().all(|length| self.intervals(length, "").is_ok()) {
            true => Ok(self.clone()),
            false => Ok(Self::new(self.ends_of_holds(lengths)?)?.in_phases_of(self)),
        }
    }

    /// The ends of the grid and of its phases, and those of all intervals of these lengths.
    pub(crate) fn ends_of_holds(&self, lengths: &[T]) -> Result<Vec<T>> {
        let mut all = vec![self.points[0].clone()];
        for [start, end] in self.spans() {
            let duration = end.clone() - start;
            let mut ends = Vec::new();
            for length in lengths {
                require::positive("the time for which a control is held", length)?;
                let count = (duration.clone() / length - typed_rounding::<T>()).ceil();
                let count = count.to_f64() as usize;
                require_steps::<T>(count.max(1))?;
                ends.extend((1..count).map(|k| T::count(k) * length + start));
            }
            sorting::sort_by(&mut ends, |a, b| {
                a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal)
            });
            let slack = lengths.iter().cloned().fold(duration, T::min) * typed_rounding::<T>();
            ends.dedup_by(|later, earlier| later.clone() - &*earlier <= slack);
            all.extend(ends.into_iter().chain([end.clone()]));
        }
        Ok(all)
    }

    /// The steps of each interval over which `control` is held. The last of a phase may be shorter.
    pub(crate) fn intervals(&self, length: &T, control: &str) -> Result<Vec<Range<usize>>> {
        require::positive(&format!("the time for which {control} is held"), length)?;
        let slack = typed_rounding::<T>() * length;
        let mut intervals = Vec::new();
        let mut first = 0;
        let (mut origin, mut count) = (&self.points[0], 1);
        for k in 0..self.steps() {
            let due = T::count(count) * length + origin;
            let excess = self.points[k + 1].clone() - &due;
            if excess > slack {
                return Err(Error::unsupported(format!(
                    "{control} is held for {}, but the time grid has no point at t = {}",
                    show(length),
                    show(&due)
                )));
            }
            let ends_phase = k + 1 == self.steps() || self.opens_phase(k + 1);
            if ends_phase || excess >= -slack.clone() && !self.is_instant(k + 1) {
                intervals.push(first..k + 1);
                (first, count) = (k + 1, count + 1);
            }
            if ends_phase {
                (origin, count) = (&self.points[k + 1], 1);
            }
        }
        Ok(intervals)
    }
}

/// Times may have been typed as decimals, with the digits of a double.
fn typed_rounding<T: Real>() -> T {
    T::ratio(1, 2).powi(f64::PRECISION as i32 * 2 / 3)
}
