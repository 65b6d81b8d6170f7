//! All unknowns of the discrete problem, as Newton's method holds them.

use rkopt_core::{Real, dense};

use super::{Layout, Series};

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
        Self {
            points: Series::at_points(layout, layout.n),
            stages: Series::at_stages(layout, layout.n),
            drive: Series::at_stages(layout, layout.n),
        }
    }

    fn advance(&mut self, length: &T, step: &Self) {
        add_scaled(&mut self.points, length, &step.points);
        add_scaled(&mut self.stages, length, &step.stages);
        add_scaled(&mut self.drive, length, &step.drive);
    }
}

/// An iterate of Newton's method, or a step from one to the next.
#[derive(Clone, Debug)]
pub(crate) struct Trajectory<T> {
    pub state: Path<T>,
    pub adjoint: Path<T>,
    /// What the adjoint gains at each grid point, going backwards. At the last it is all of `p_N`.
    pub jumps: Series<T>,
    pub control: Series<T>,
}

impl<T: Real> Trajectory<T> {
    pub fn zero(layout: Layout) -> Self {
        Self::without_adjoint(layout, Path::zero(layout), Series::at_stages(layout, layout.m))
    }

    pub fn without_adjoint(layout: Layout, state: Path<T>, control: Series<T>) -> Self {
        let jumps = Series::at_points(layout, layout.n);
        Self { state, adjoint: Path::zero(layout), jumps, control }
    }

    /// `self ← self + length · step`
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
