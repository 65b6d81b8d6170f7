//! The coarse grid of a round. Steps are only ever halved, so their sizes repeat exactly.

use rkopt_core::{Real, Result};

use crate::TimeGrid;
use crate::problem::{Joint, SHORTEST_STEP};

/// A point that moves by no more than so many roundings leaves its steps their sizes.
const UNNOTICED_MOVE: i64 = 16;

#[derive(Clone)]
pub(super) struct Partition<T> {
    points: Vec<T>,
    sizes: Vec<T>,
    /// The steps are those that take time, and these bring back the instants.
    joints: Vec<Joint<T>>,
}

/// No step that touches this span may be longer than `size`.
pub(super) struct Demand<T> {
    pub from: T,
    pub to: T,
    pub size: T,
}

impl<T: Real> Partition<T> {
    pub fn of(grid: &TimeGrid<T>) -> Self {
        let (points, sizes) = grid.without_instants();
        Self { points, sizes, joints: grid.joints().to_vec() }
    }

    pub fn steps(&self) -> usize {
        self.sizes.len()
    }

    /// The grid, with some more points that belong to this round alone.
    pub fn grid_with(&self, knots: &[T]) -> Result<TimeGrid<T>> {
        let mut extended = self.clone();
        for knot in knots {
            if extended.point_near(knot).is_none() {
                extended.cut_at(knot);
            }
        }
        Ok(TimeGrid::with_sizes(extended.points, &extended.sizes)?.joined_at(&self.joints))
    }

    /// Puts a point at this very time, unless that is an end of the grid or of a phase.
    pub fn fix(&mut self, time: &T) {
        let Some(k) = self.point_near(time) else { return self.cut_at(time) };
        if k == 0
            || k == self.steps()
            || self.joints.iter().any(|joint| joint.time == self.points[k])
        {
            return;
        }
        let distance = (self.points[k].clone() - time).abs();
        self.points[k].assign(time);
        if distance > rounding(time) * T::int(UNNOTICED_MOVE) {
            self.measure(k - 1);
            self.measure(k);
        }
    }

    /// Halves steps until all demands are met, as far as rounding allows.
    pub fn meet(&mut self, demands: &[Demand<T>]) {
        loop {
            let mut is_marked = vec![false; self.steps()];
            for Demand { from, to, size } in demands {
                let first = self.points[1..].partition_point(|end| end <= from);
                let touched = (first..self.steps()).take_while(|&k| self.points[k] < *to);
                for k in touched.filter(|&k| self.sizes[k] > *size && self.can_halve(k)) {
                    is_marked[k] = true;
                }
            }
            if !is_marked.contains(&true) {
                return;
            }
            self.halve(&is_marked);
        }
    }

    pub fn halve_all(&mut self) {
        let is_marked: Vec<bool> = (0..self.steps()).map(|k| self.can_halve(k)).collect();
        self.halve(&is_marked);
    }

    fn halve(&mut self, is_marked: &[bool]) {
        let mut points = vec![self.points[0].clone()];
        let mut sizes = Vec::new();
        for (k, size) in self.sizes.iter().enumerate() {
            if is_marked[k] {
                let half = size.clone() / T::int(2);
                points.push(half.clone() + &self.points[k]);
                sizes.extend([half.clone(), half]);
            } else {
                sizes.push(size.clone());
            }
            points.push(self.points[k + 1].clone());
        }
        (self.points, self.sizes) = (points, sizes);
    }

    fn can_halve(&self, k: usize) -> bool {
        let coarsest_rounding = rounding(&self.points[k]).max(rounding(&self.points[k + 1]));
        self.sizes[k] > coarsest_rounding * T::int(2 * SHORTEST_STEP)
    }

    /// The point that is too near to a time for a step between them.
    fn point_near(&self, time: &T) -> Option<usize> {
        let after = self.points.partition_point(|point| point < time).clamp(1, self.steps());
        let is_near = |&k: &usize| {
            let sliver = T::epsilon().cbrt().powi(2) * &self.sizes[after - 1];
            (self.points[k].clone() - time).abs()
                <= sliver.max(rounding(time) * T::int(SHORTEST_STEP))
        };
        [after - 1, after].into_iter().find(is_near)
    }

    fn cut_at(&mut self, time: &T) {
        let after = self.points.partition_point(|point| point < time);
        if (1..=self.steps()).contains(&after) {
            self.points.insert(after, time.clone());
            self.sizes.insert(after, T::zero());
            self.measure(after - 1);
            self.measure(after);
        }
    }

    fn measure(&mut self, k: usize) {
        self.sizes[k] = self.points[k + 1].clone() - &self.points[k];
    }
}

fn rounding<T: Real>(time: &T) -> T {
    time.clone().abs() * T::epsilon()
}
