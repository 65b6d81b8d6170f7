//! Time grids, and which of their steps are equal.

mod holds;
mod phases;

use rkopt_core::require::{self, show};
use rkopt_core::sorting;
use rkopt_core::{Error, Real, Result, memory};

pub(crate) use phases::Joint;

const MAX_STEPS: usize = 10_000_000;
/// A step must span so many roundings of its time, or its stages could not be told apart.
pub(crate) const SHORTEST_STEP: i64 = 1024;
/// A time this many roundings after the point of a jump has the later data.
const PAST_JUMP: i64 = 8;

/// Rising times `t₀ < … < t_N`. Steps of equal size share their factorisations.
///
/// ```
/// # use rkopt_ocp::{Grading, TimeGrid};
/// let grid = TimeGrid::graded(1.0, 4, 2.0, Grading::Start)?;
/// assert_eq!(grid.points(), [0.0, 0.0625, 0.25, 0.5625, 1.0]);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct TimeGrid<T> {
    points: Vec<T>,
    /// The distinct step sizes, and which of them each step has.
    sizes: Vec<T>,
    classes: Vec<usize>,
    /// Whether a point may be the last time before a jump of the data.
    has_jumps: bool,
    /// The end of each phase, if it has phases.
    joints: Vec<Joint<T>>,
}

/// Where a graded grid has its small steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Grading {
    /// At the start, for a rough initial value.
    Start,
    /// At the end, for a rough terminal target.
    End,
    /// At both ends.
    Both,
}

impl<T: Real> TimeGrid<T> {
    /// `[0, end]` in equal steps.
    pub fn uniform(end: T, steps: usize) -> Result<Self> {
        let points = Self::mapped(&end, steps, |fraction| fraction)?;
        Ok(Self {
            points,
            sizes: vec![end / T::count(steps)],
            classes: vec![0; steps],
            has_jumps: false,
            joints: Vec::new(),
        })
    }

    /// `[0, end]` with points that crowd like `(k / steps)^exponent` towards one end or both.
    pub fn graded(end: T, steps: usize, exponent: T, towards: Grading) -> Result<Self> {
        require::positive("the exponent of the grading", &exponent)?;
        let (power, two) = (|x: T| x.powf(exponent.clone()), T::int(2));
        Self::new(Self::mapped(&end, steps, |x| match towards {
            Grading::Start => power(x),
            Grading::End => T::one() - power(T::one() - x),
            Grading::Both if x <= T::ratio(1, 2) => power(x * &two) / &two,
            Grading::Both => T::one() - power((T::one() - x) * &two) / &two,
        })?)
    }

    /// The grid with the given points. The initial value belongs to the first.
    pub fn new(points: Vec<T>) -> Result<Self> {
        require_steps::<T>(points.len().saturating_sub(1))?;
        require::finite("the time grid", &points)?;
        require_rising(&points)?;
        let size = |k: usize| points[k + 1].clone() - &points[k];
        let mut steps: Vec<(T, usize)> = (0..points.len() - 1).map(|k| (size(k), k)).collect();
        sorting::sort_by(&mut steps, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));

        // Sizes that differ by no more than the rounding of the points count as equal.
        let extent = rkopt_core::vector::max_norm(&points);
        let (rounding, alike) =
            (extent * T::epsilon() * T::int(2), T::epsilon() * T::count(4 * steps.len()));
        let (mut sizes, mut classes) = (Vec::<T>::new(), vec![0; steps.len()]);
        for (size, k) in steps {
            let slack = rounding.clone().min(size.clone() * &alike);
            if sizes.last().is_none_or(|last| size.clone() - last > slack) {
                sizes.push(size);
            }
            classes[k] = sizes.len() - 1;
        }
        Ok(Self { points, sizes, classes, has_jumps: false, joints: Vec::new() })
    }

    /// The grid with each step cut into `parts` equal ones.
    pub fn refined(&self, parts: usize) -> Result<Self> {
        require_steps::<T>(self.steps().saturating_mul(parts))?;
        let sizes: Vec<T> = self.sizes.iter().map(|size| size.clone() / T::count(parts)).collect();
        let classes: Vec<usize> =
            self.classes.iter().flat_map(|&class| vec![class; parts]).collect();
        let point = |(k, &class): (usize, &usize)| match self.is_instant(k / parts) {
            true => self.points[k / parts].clone(),
            false => T::count(k % parts) * &sizes[class] + &self.points[k / parts],
        };
        let points: Vec<T> =
            classes.iter().enumerate().map(point).chain([self.end().clone()]).collect();
        require_rising_unless(&points, |k| self.is_instant(k / parts))?;
        Ok(Self { points, sizes, classes, has_jumps: self.has_jumps, joints: self.joints.clone() })
    }

    /// A grid whose points may lie on jumps. Its sizes are given, so that rounding cannot part equal ones.
    pub(crate) fn with_sizes(points: Vec<T>, of_steps: &[T]) -> Result<Self> {
        require_steps::<T>(of_steps.len())?;
        require_rising(&points)?;
        Ok(Self::listed(points, of_steps))
    }

    fn listed(points: Vec<T>, of_steps: &[T]) -> Self {
        let mut sizes = of_steps.to_vec();
        sorting::sort_by(&mut sizes, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        sizes.dedup();
        let classes =
            of_steps.iter().map(|size| sizes.partition_point(|known| known < size)).collect();
        Self { points, sizes, classes, has_jumps: true, joints: Vec::new() }
    }

    /// The grid whose halves this is, if there is one. Any other stays.
    pub(crate) fn coarsened(&self) -> Self {
        let is_halved = |k: usize| {
            k + 1 < self.steps()
                && self.classes[k] == self.classes[k + 1]
                && self.phase_of(k) == self.phase_of(k + 1)
                && self.is_instant(k) == self.is_instant(k + 1)
        };
        if !(0..self.steps()).step_by(2).all(is_halved) {
            return self.clone();
        }
        Self {
            points: self.points.iter().step_by(2).cloned().collect(),
            sizes: self.sizes.iter().map(|size| size.clone() * T::int(2)).collect(),
            classes: self.classes.iter().step_by(2).copied().collect(),
            has_jumps: self.has_jumps,
            joints: self.joints.clone(),
        }
    }

    /// The point that is nearest to a time.
    pub(crate) fn nearest(&self, time: &T) -> usize {
        let after = self.points.partition_point(|point| point < time).clamp(1, self.steps());
        let middle = (self.points[after - 1].clone() + &self.points[after]) / T::int(2);
        if *time < middle { after - 1 } else { after }
    }

    /// The number of steps N.
    pub fn steps(&self) -> usize {
        self.classes.len()
    }

    /// The N + 1 times. Only the time of a [jump](crate::Phase::jump) comes more than once.
    pub fn points(&self) -> &[T] {
        &self.points
    }

    pub(crate) fn end(&self) -> &T {
        &self.points[self.steps()]
    }

    pub(crate) fn duration(&self) -> T {
        self.end().clone() - &self.points[0]
    }

    /// `τₖ`
    pub(crate) fn tau(&self, k: usize) -> &T {
        &self.sizes[self.classes[k]]
    }

    /// The distinct step sizes, rising.
    pub(crate) fn sizes(&self) -> &[T] {
        &self.sizes
    }

    pub(crate) fn longest(&self) -> &T {
        &self.sizes[self.sizes.len() - 1]
    }

    /// Which of the [`sizes`](Self::sizes) step k has.
    pub(crate) fn class(&self, k: usize) -> usize {
        self.classes[k]
    }

    /// `tₖ + c τₖ`, which is exactly a grid point for c = 0 and c = 1, or just after one that may be a jump.
    pub(crate) fn stage_time(&self, k: usize, c: &T) -> T {
        if c.is_one() || self.is_instant(k) {
            self.points[k + 1].clone()
        } else if c.is_zero() && self.has_jumps {
            let size = self.points[k].clone().abs().max(self.tau(k).clone());
            size * T::epsilon() * T::int(PAST_JUMP) + &self.points[k]
        } else {
            c.clone() * self.tau(k) + &self.points[k]
        }
    }

    fn mapped(end: &T, steps: usize, map: impl Fn(T) -> T) -> Result<Vec<T>> {
        require::positive("the end time", end)?;
        require_steps::<T>(steps)?;
        let points: Vec<T> =
            (0..=steps).map(|k| map(T::count(k) / T::count(steps)) * end).collect();
        require_rising(&points)?;
        Ok(points)
    }
}

fn require_steps<T: Real>(steps: usize) -> Result<()> {
    if steps == 0 {
        return Err(Error::NoSteps);
    }
    require::at_most("the number of steps", steps, MAX_STEPS)?;
    memory::require("the time grid", memory::scalars::<T>(4 * steps))
}

fn require_rising<T: Real>(points: &[T]) -> Result<()> {
    require_rising_unless(points, |_| false)
}

fn require_rising_unless<T: Real>(points: &[T], is_instant: impl Fn(usize) -> bool) -> Result<()> {
    match (0..points.len() - 1).find(|&k| points[k] >= points[k + 1] && !is_instant(k)) {
        Some(k) => Err(Error::GridNotIncreasing {
            index: k + 1,
            time: show(&points[k + 1]),
            previous: show(&points[k]),
        }),
        None => Ok(()),
    }
}
