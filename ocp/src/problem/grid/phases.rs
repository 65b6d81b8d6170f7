//! A grid that is divided into phases.
//!
//! A phase may end with an *instant*: a step that takes no time, and whose stages all equal the state before it. A jump
//! is then a slope, and a condition at the end of a phase an integral, so solvers need no other kind of node. The size of an
//! instant is only its weight. Refining a grid divides an instant like any step, and then the last part does its work.

use rkopt_core::{Real, Result, require};

use super::{TimeGrid, require_rising, require_steps};

/// The end of a phase.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Joint<T> {
    pub time: T,
    pub has_instant: bool,
}

impl<T: Real> TimeGrid<T> {
    /// A copy of this grid for each phase, stretched to its duration.
    #[doc(hidden)]
    pub fn repeated(&self, durations: &[T]) -> Result<Self> {
        require_steps::<T>(self.steps().saturating_mul(durations.len()))?;
        let first = &self.points[0];
        let mut points = vec![first.clone()];
        let (mut sizes, mut joints) = (Vec::new(), Vec::new());
        for duration in durations {
            require::positive("the duration of a phase", duration)?;
            let stretch = duration.clone() / self.duration();
            let start = points[points.len() - 1].clone();
            let inner = &self.points[1..self.steps()];
            points.extend(inner.iter().map(|point| (point.clone() - first) * &stretch + &start));
            sizes.extend((0..self.steps()).map(|k| self.tau(k).clone() * &stretch));
            let time = start + duration;
            points.push(time.clone());
            joints.push(Joint { time, has_instant: false });
        }
        require_rising(&points)?;
        Ok(Self { joints, ..Self::listed(points, &sizes) })
    }

    /// The same steps in the phases of another grid.
    #[doc(hidden)]
    pub fn in_phases_of(&self, other: &Self) -> Self {
        self.joined_at(&other.joints)
    }

    /// The same steps in phases that end at the points which are nearest to these joints.
    pub(crate) fn joined_at(&self, joints: &[Joint<T>]) -> Self {
        if joints.is_empty() {
            return self.clone();
        }
        let (mut points, mut sizes) = self.without_instants();
        let mut joints = joints.to_vec();
        for joint in &mut joints {
            joint.time = self.points[self.nearest(&joint.time)].clone();
            let k = points.partition_point(|point| *point < joint.time).max(1);
            if joint.has_instant {
                points.insert(k, joint.time.clone());
                sizes.insert(k, sizes[k - 1].clone());
            }
        }
        Self { joints, ..Self::listed(points, &sizes) }
    }

    /// The points and the sizes of the steps that take time.
    pub(crate) fn without_instants(&self) -> (Vec<T>, Vec<T>) {
        let steps = (0..self.steps()).filter(|&k| !self.is_instant(k));
        let starts = steps.clone().map(|k| self.points[k].clone());
        (starts.chain([self.end().clone()]).collect(), steps.map(|k| self.tau(k).clone()).collect())
    }

    /// The grid at other times, whose steps are longer by the stretch of their phase.
    pub(crate) fn stretched(&self, time: impl Fn(&T) -> T, stretch: impl Fn(usize) -> T) -> Self {
        let sizes: Vec<T> =
            (0..self.steps()).map(|k| stretch(self.phase_of(k)) * self.tau(k)).collect();
        let moved = |joint: &Joint<T>| Joint { time: time(&joint.time), ..joint.clone() };
        Self {
            has_jumps: self.has_jumps,
            joints: self.joints.iter().map(moved).collect(),
            ..Self::listed(self.points.iter().map(&time).collect(), &sizes)
        }
    }

    /// Its points, once its phases are stretched to have these ends.
    pub(crate) fn times_ending_at(&self, ends: &[T]) -> Vec<T> {
        let spans: Vec<_> = self.spans().collect();
        let time = |k: usize| {
            let phase = self.phase_of(k.saturating_sub(1)).min(ends.len() - 1);
            let [first, last] = spans[phase];
            let start = phase.checked_sub(1).map_or(first, |before| &ends[before]);
            if first == start && *last == ends[phase] {
                return self.points[k].clone();
            }
            let fraction = (self.points[k].clone() - first) / (last.clone() - first);
            (T::one() - &fraction) * start + fraction * &ends[phase]
        };
        (0..=self.steps()).map(time).collect()
    }

    /// The same grid for data that may jump at its points.
    pub(crate) fn with_jumps(&self) -> Self {
        Self { has_jumps: true, ..self.clone() }
    }

    pub(crate) fn joints(&self) -> &[Joint<T>] {
        &self.joints
    }

    /// The start and the end of each phase. A grid without phases has one.
    #[doc(hidden)]
    pub fn spans(&self) -> impl Iterator<Item = [&T; 2]> {
        let inner = self.joints[..self.joints.len().saturating_sub(1)].iter().map(|own| &own.time);
        let starts = [&self.points[0]].into_iter().chain(inner.clone());
        starts.zip(inner.chain([self.end()])).map(Into::into)
    }

    /// The phase of step k, or of the last step if there is no such.
    #[doc(hidden)]
    pub fn phase_of(&self, k: usize) -> usize {
        let end = &self.points[self.steps().min(k + 1)];
        self.joints.partition_point(|joint| joint.time < *end)
    }

    /// Whether step k is the first of a phase, and follows another.
    pub(crate) fn opens_phase(&self, k: usize) -> bool {
        k > 0 && self.phase_of(k) != self.phase_of(k - 1)
    }

    #[inline]
    pub(crate) fn is_instant(&self, k: usize) -> bool {
        !self.joints.is_empty() && k < self.steps() && self.points[k] == self.points[k + 1]
    }

    /// Whether point k has the state after a jump.
    pub(crate) fn is_after_jump(&self, k: usize) -> bool {
        k > 0 && self.is_instant(k - 1) && !self.is_instant(k)
    }

    /// The point that stands for point k of another grid, on the same side of a jump.
    pub(crate) fn counterpart(&self, other: &Self, k: usize) -> usize {
        let first = self.nearest(&other.points[k]);
        first + (first..).take_while(|&own| other.is_after_jump(k) && self.is_instant(own)).count()
    }

    /// The time of a point, within the phase that follows it.
    pub(crate) fn opening_time(&self, k: usize) -> T {
        if self.opens_phase(k) { self.stage_time(k, &T::zero()) } else { self.points[k].clone() }
    }
}
