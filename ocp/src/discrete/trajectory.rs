//! All unknowns of the discrete problem, as both outer methods hold them.

use std::ops::Range;

use rkopt_core::{Real, dense};

use super::{Layout, SavedIterate, Series};

/// A state or an adjoint.
///
/// It always solves the scheme for the linear equation `M y' + A y = drive`, or for the adjoint
/// `−M p' + Aᵀ p = drive`. So all that it lacks of solving the problem's equation is the difference
/// between that equation's right-hand side and the drive, and a sweep can take this as a source.
#[derive(Clone, Debug)]
pub(crate) struct Path<T> {
    pub points: Series<T>,
    pub stages: Series<T>,
    pub drive: Series<T>,
}

impl<T: Real> Path<T> {
    pub fn zero(layout: Layout) -> Self {
        Self::in_steps(layout, &(0..layout.steps))
    }

    pub fn in_steps(layout: Layout, steps: &Range<usize>) -> Self {
        Self {
            points: Series::at_points(Layout { steps: steps.len(), ..layout }, layout.n)
                .starting_at(steps.start),
            stages: Series::in_steps(layout, steps, layout.n),
            drive: Series::in_steps(layout, steps, layout.n),
        }
    }

    /// The value at a slot, or at the end after the last slot.
    #[inline]
    pub fn at(&self, node: usize) -> &[T] {
        if node < self.stages.indices().end {
            self.stages.at(node)
        } else {
            self.points.at(self.steps().end)
        }
    }

    /// The steps that it has.
    pub fn steps(&self) -> Range<usize> {
        let points = self.points.indices();
        points.start..points.end - 1
    }

    /// Replaces its last steps by those of a path that has no others.
    pub fn take_over(&mut self, later: &Self) {
        for (own, later) in [
            (&mut self.points, &later.points),
            (&mut self.stages, &later.stages),
            (&mut self.drive, &later.drive),
        ] {
            let first = own.len() - later.len();
            own[first..].clone_from_slice(later);
        }
    }

    pub fn advance(&mut self, length: &T, step: &Self) {
        add_scaled(&mut self.points, length, &step.points);
        add_scaled(&mut self.stages, length, &step.stages);
        add_scaled(&mut self.drive, length, &step.drive);
    }
}

/// An iterate, a step from one to the next, or one segment of an iterate.
#[derive(Clone, Debug)]
pub(crate) struct Trajectory<T> {
    pub state: Path<T>,
    pub adjoint: Path<T>,
    /// What the adjoint gains at each grid point, going backwards. At a solution it is nothing.
    pub jumps: Series<T>,
    /// The decisions: the control at each slot, and the parameters as the tail.
    pub control: Series<T>,
    /// Those of the rows of the constraints, per unit of time. They are positive at an upper bound.
    pub multipliers: Option<Series<T>>,
}

impl<T: Real> Trajectory<T> {
    pub fn zero(layout: Layout) -> Self {
        Self::without_adjoint(layout, Path::zero(layout), Series::decisions(layout))
    }

    pub fn without_adjoint(layout: Layout, state: Path<T>, control: Series<T>) -> Self {
        let jumps = Series::at_points(layout, layout.n);
        Self { state, adjoint: Path::zero(layout), jumps, control, multipliers: None }
    }

    /// With checkpoints an iterate is its control alone, and its other vectors are empty.
    pub fn of_control(layout: Layout, control: Series<T>) -> Self {
        Self { control, ..Self::zero(Layout { n: 0, m: 0, q: 0, ..layout }) }
    }

    pub fn parameters(&self) -> &[T] {
        self.control.tail()
    }

    /// `z = (y, u, q)` at a node.
    #[inline]
    pub fn variables(&self, node: usize) -> [&[T]; 3] {
        let u = if node < self.control.indices().end { self.control.at(node) } else { &[] };
        [self.state.at(node), u, self.parameters()]
    }

    pub fn saved(&self) -> SavedIterate<&[T]> {
        let has_states = self.state.points.width() > 0;
        let [states, adjoints] = [&self.state, &self.adjoint]
            .map(|path| path.points.vectors().filter(|_| has_states).collect());
        SavedIterate {
            controls: SavedIterate::list(&self.control),
            states,
            adjoints,
            basis: Vec::new(),
        }
    }

    /// The state and the decisions after a part of a step, with an empty adjoint.
    pub fn primal_moved(&self, layout: Layout, length: &T, step: &Self) -> Self {
        let mut moved =
            Self { state: self.state.clone(), ..Self::of_control(layout, self.control.clone()) };
        moved.state.advance(length, &step.state);
        add_scaled(&mut moved.control, length, &step.control);
        moved
    }

    /// `self ← self + length · step`, but for the multipliers.
    pub fn advance(&mut self, length: &T, step: &Self) {
        self.state.advance(length, &step.state);
        self.adjoint.advance(length, &step.adjoint);
        add_scaled(&mut self.jumps, length, &step.jumps);
        add_scaled(&mut self.control, length, &step.control);
    }
}

/// `y ← y + α x`, on all threads.
fn add_scaled<T: Real>(y: &mut [T], alpha: &T, x: &[T]) {
    dense::accumulate(y, false, [(alpha, x)].into_iter());
}
