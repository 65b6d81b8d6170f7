//! Small models, whose states and controls each have a name, bounds and a unit of their own.

use rkopt_core::sprs::CsMat;
use rkopt_core::{Real, Result, SparseOperator, memory, require, sparse};

use super::{Control, Dynamics, Problem, Signal, Unknown};

impl<'a, T: Real> Problem<'a, T> {
    /// The model `y' = 0` without cost, to which [`slope`](Self::slope) and its siblings add. A state
    /// without an initial value starts freely.
    ///
    /// ```
    /// # use rkopt_ocp::{Problem, TimeGrid, Unknown};
    /// # use rkopt_rk::RadauIIA;
    /// let states = vec![Unknown::named("level").initial(0.0).last(6.0)];
    /// let pumps = vec![Unknown::named("pump").upper(1.0); 3];
    /// let fastest = Problem::model(states, pumps)?
    ///     .slope(|at, out| out[0] = at.u.iter().cloned().sum())
    ///     .end_time(Unknown::named("T"))
    ///     .terminal_cost(|at| at.t.clone());
    /// let solution = fastest.solve(&RadauIIA(2), &TimeGrid::uniform(1.0, 4)?)?;
    /// assert!((solution.cost() - 2.0_f64).abs() < 1e-10);
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn model(states: Vec<Unknown<'a, T>>, controls: Vec<Unknown<'a, T>>) -> Result<Self> {
        let masses = states.iter().map(|state| T::int((!state.is_algebraic).into())).collect();
        Self::inert(states.len(), controls.len(), || masses)?.describe(states, controls)
    }

    /// The same for `M y' = 0`, with a symmetric positive semidefinite M.
    pub fn model_with_mass(
        mass: CsMat<T>,
        states: Vec<Unknown<'a, T>>,
        controls: Vec<Unknown<'a, T>>,
    ) -> Result<Self> {
        let n = states.len();
        let model = Self::model(states, controls)?;
        sparse::require_shape("the mass matrix M", &mass, n, n)?;
        Ok(Self {
            operator: std::rc::Rc::new(SparseOperator::new(mass, CsMat::zero((n, n)))?),
            ..model
        })
    }

    /// The nonlinear problem `min φ(y(T)) + ∫ ℓ dt` with `y' = f(t, y, u)`, all from a model.
    ///
    /// For a mass matrix or a stiff linear part, start from [`new`](Self::new) and add the model
    /// with [`dynamics`](Self::dynamics).
    pub fn nonlinear(model: impl Dynamics<T> + 'a) -> Result<Self> {
        let (n, m) = model.dims();
        Ok(Self::inert(n, m, || vec![T::one(); n])?.dynamics(model))
    }

    /// Whether its unknowns are described one by one.
    pub(crate) fn is_described(&self) -> bool {
        !self.states.is_empty()
    }

    fn inert(n: usize, m: usize, masses: impl FnOnce() -> Vec<T>) -> Result<Self> {
        require::at_least("the number of states", n, 1)?;
        memory::require("the model", memory::scalars::<T>(n.saturating_add(m).saturating_mul(8)))?;
        let operator =
            SparseOperator::with_sound_mass(sparse::diagonal(masses()), CsMat::zero((n, n)))?;
        let control = if m == 0 { Control::none() } else { Control::matrix(CsMat::zero((n, m))) };
        Ok(Self::new(operator).control(control).control_weight(T::zero()))
    }

    pub(super) fn describe(
        mut self,
        mut states: Vec<Unknown<'a, T>>,
        controls: Vec<Unknown<'a, T>>,
    ) -> Result<Self> {
        for state in states.iter_mut().filter(|state| state.is_algebraic) {
            let guess = state.guess.take().and_then(|guess| guess.number_at(&T::zero()));
            state.initial.get_or_insert(guess.unwrap_or_else(T::zero));
        }
        states.iter().try_for_each(Unknown::require_state)?;
        controls.iter().try_for_each(Unknown::require_control)?;
        self.initial = Some(
            states.iter().map(|state| state.initial.clone().unwrap_or_else(T::zero)).collect(),
        );
        self.free_states =
            (0..states.len()).filter(|&state| states[state].initial.is_none()).collect();
        self.state_bounds = [0, 1].map(|side| gathered(&states, side));
        self.bounds = [0, 1].map(|side| gathered(&controls, side));
        self.holds = controls.iter().map(|control| control.hold.clone()).collect();
        self.levels = controls.iter().map(|control| control.levels.clone()).collect();
        Ok(Self { states, controls, ..self })
    }
}

/// The lower or the upper bounds of some unknowns as one signal, if any has one.
fn gathered<'a, T: Real>(unknowns: &[Unknown<'a, T>], side: usize) -> Option<Signal<'a, T>> {
    let each = unknowns.iter().map(|unknown| (unknown.bounds[side].clone(), 1));
    Signal::joined(each.collect(), super::unbounded(side))
}
