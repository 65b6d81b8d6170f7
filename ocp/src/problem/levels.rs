//! Controls that take only a few values, their *levels*, and the problems that stand in for one with such.

use rkopt_core::{Real, Result, require, sorting};

use super::{Problem, Signal, unbounded};

pub(super) fn rising<T: Real>(mut values: Vec<T>) -> Vec<T> {
    sorting::sort_by(&mut values, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    values.dedup();
    values
}

impl<'a, T: Real> Problem<'a, T> {
    /// Lets each entry of the control take only these values, and one of them for each held interval, or else for each step.
    ///
    /// The problem is solved with all values between them, and that control is rounded and improved. So the result is good, but
    /// not proved to be the best: no other costs less than the [`relaxed_cost`](crate::Solution::relaxed_cost). A warning names
    /// each constraint that the rounding has broken.
    ///
    /// ```
    /// # use rkopt_core::DiagonalOperator;
    /// # use rkopt_ocp::{Problem, TimeGrid};
    /// # use rkopt_rk::RadauIIA;
    /// let heater = Problem::new(DiagonalOperator::scalar(1.0)?)
    ///     .tracking_target(vec![0.4])
    ///     .control_weight(1e-6)
    ///     .control_values(vec![0.0, 1.0]);
    /// let solution = heater.solve(&RadauIIA(2), &TimeGrid::uniform(4.0, 40)?)?;
    /// assert!(solution.stage_controls()?.iter().all(|u| [0.0, 1.0].contains(u)));
    /// assert!(solution.relaxed_cost() < Some(solution.cost()));
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn control_values(mut self, values: Vec<T>) -> Self {
        self.levels = vec![rising(values)];
        self
    }

    pub(crate) fn has_levels(&self) -> bool {
        self.levels.iter().any(|own| !own.is_empty())
    }

    pub(crate) fn levels_of(&self, entry: usize) -> &[T] {
        self.levels.get(entry).or(self.levels.first()).map_or(&[], Vec::as_slice)
    }

    /// The controls may take all values between their levels.
    pub(crate) fn relaxed(&self) -> Result<Self> {
        self.levels.iter().try_for_each(|own| require::finite("the values of a control", own))?;
        let bound = |side: usize| {
            let outermost = |own: &Vec<T>| {
                [own.first(), own.last()][side].cloned().unwrap_or_else(|| unbounded(side))
            };
            let outermost: Vec<T> = self.levels.iter().map(outermost).collect();
            let tighter = [T::max, T::min][side];
            Some(self.bound(side).map(move |stated| {
                let pairs = stated.iter().cycle().zip(outermost.iter().cycle());
                let pairs = pairs.take(stated.len().max(outermost.len()));
                pairs.map(|(own, level)| tighter(own.clone(), level.clone())).collect()
            }))
        };
        Ok(Self { bounds: [0, 1].map(bound), levels: Vec::new(), ..self.clone() })
    }

    /// Each of m controls has both bounds at the value that `pins` has for it at a time of the given grid, if it has one.
    pub(crate) fn pinned(&self, pins: impl Fn(&T) -> Vec<Option<T>> + Clone + 'a) -> Self {
        let bound = |side: usize| {
            let (stated, pins) = (self.bound(side), pins.clone());
            Some(Signal::varying(move |time| {
                let stated = stated.at(time);
                let pairs = pins(time).into_iter().zip(stated.iter().cycle());
                pairs.map(|(pin, stated)| pin.unwrap_or_else(|| stated.clone())).collect()
            }))
        };
        Self { bounds: [0, 1].map(bound), bounds_follow_grid: true, ..self.clone() }
    }

    /// Only the bounds on the controls and the parameters are left.
    pub(crate) fn unconstrained(mut self) -> Self {
        self.constraints.iter_mut().for_each(|constraint| constraint.bounds = [None, None]);
        for state in &mut self.states {
            (state.last, state.bounds) = (None, [None, None]);
        }
        Self { state_bounds: [None, None], is_terminal_exact: false, ..self }
    }

    fn bound(&self, side: usize) -> Signal<'a, T> {
        self.bounds[side].clone().unwrap_or_else(|| vec![unbounded(side)].into())
    }
}
