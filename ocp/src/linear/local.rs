//! The local feedback `u = v − σ y` where the control acts, for a cheap control.
//!
//! With S the map from control to state and `σ = √(β/ν)`, the Hessian `ν (I + σ² S*S)` lies within a
//! factor 2 of `ν (I + σS)* (I + σS)` if A is dissipative. So the Hessian in `v = (I + σS) u` is
//! nearly ν on all modes, also those that no small basis holds. The feedback is implicit: the steps
//! run on `A + σ G`, with `G = B R⁻¹ Bᵀ`.
//!
//! A terminal cost asks for a σ that grows like `1 / (T − t)`. A nonlinear problem gets that, since
//! its steps differ anyway. A linear one keeps its shared factors, and gets only the last stage's.

use std::borrow::Cow;

use rkopt_core::sparse;
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add_scaled, max_norm, pieces_mut, scale, subtract, zeros};
use rkopt_core::{Real, Result, SparseOperator};

use crate::Entries;
use crate::discrete::{Expansion, Images, Map, Model};
use crate::problem::{Misfit, add_product};
use crate::step::{Pencil, StepValues};

/// The last step's own feedback takes an LU of its coupled stages, which is dear. So its gain must
/// exceed the basis's rates by this factor,
const LAST_STAGE_MARGIN: i64 = 16;
/// and the stages may have so many unknowns: the fewer if a row has more entries than in the plane.
const MOST_COUPLED_UNKNOWNS: [usize; 2] = [200_000, 16_000];
const PLANAR_ROW: usize = 9;
/// Unknowns with less than this fraction of the largest mass say nothing of the growth.
const MASS_RANGE: i64 = 1000;

pub(super) struct Local<T> {
    /// The gain that the operator takes in.
    sigma: T,
    /// The gains of the last steps' slots, which differ from it, and their Jacobians with the
    /// difference.
    last_gains: Vec<T>,
    last_jacobians: Vec<Entries<T>>,
}

/// What the gains derive from.
struct Facts<'a, 'p, T: Real> {
    model: &'a Model<'p, T>,
    /// G, unless it is the mass of an operator without matrices.
    reach: Option<Cow<'a, CsMat<T>>>,
    /// The rate of the fastest mode that the basis holds.
    covered_rate: &'a T,
    /// By which a penalty on an exact target raises the terminal cost.
    terminal_factor: &'a T,
}

impl<T: Real> Local<T> {
    /// The feedback of a linear problem, if it acts faster than the basis's modes.
    pub fn constant(model: &Model<T>, covered_rate: &T, terminal_factor: &T) -> Option<Self> {
        let facts = Facts::of(model, covered_rate, terminal_factor)?;
        let sigma = Some(facts.tracking_gain()).filter(|sigma| facts.pays(sigma));
        let mut local = Self::uniform(sigma.clone().unwrap_or_else(T::zero));
        let last = facts.last_gain();
        let has_last_stage = model.time.tableau.is_stiffly_accurate()
            && facts.affords_coupled_lu()
            && facts.pays(&last)
            && facts.pays(&(last.clone() / T::int(LAST_STAGE_MARGIN)))
            && last > local.sigma.clone() * T::int(2);
        let Some(reach) = facts.reach.as_ref().filter(|_| has_last_stage) else {
            return sigma.map(|_| local);
        };
        for _ in 1..model.layout.stages {
            local.push(local.sigma.clone(), Entries::new(), reach);
        }
        local.push(last, Entries::new(), reach);
        Some(local)
    }

    /// The feedback of a Newton step: a rough solution of the scalar Riccati equation with
    /// `σ(T) = α/ν`, for the fastest growth of any one unknown.
    pub fn varying(
        model: &Model<T>,
        expansion: &Expansion<T>,
        covered_rate: &T,
        terminal_factor: &T,
    ) -> Option<Self> {
        let facts = Facts::of(model, covered_rate, terminal_factor)?;
        let reach = facts.reach.as_ref()?;
        let tracking = facts.tracking_gain() + facts.growth(expansion) / facts.unit_rate();
        let terminal = (facts.seen_weight(&model.terminal) * terminal_factor / &model.nu)
            .min(facts.last_gain());
        let gain = |t: &T| {
            let left = (model.time.grid.end().clone() - t).abs() * facts.unit_rate();
            terminal.clone() / (left * &terminal + T::one()) + &tracking
        };
        // The very last stage alone is not worth slower steps everywhere.
        let late = model.layout.slots() - model.layout.stages;
        if !facts.pays(&gain(&model.time.times[late])) {
            return None;
        }
        let mut local = Self::uniform(T::zero());
        for (t, jacobian) in
            model.time.times.iter().zip(expansion.jacobians(0..model.layout.slots()))
        {
            local.push(gain(t), jacobian.clone(), reach);
        }
        Some(local)
    }

    fn uniform(sigma: T) -> Self {
        Self { sigma, last_gains: Vec::new(), last_jacobians: Vec::new() }
    }

    fn push(&mut self, gain: T, mut jacobian: Entries<T>, reach: &CsMat<T>) {
        let excess = self.sigma.clone() - &gain;
        for (i, j, entry) in sparse::entries(reach) {
            jacobian.add(i, j, excess.clone() * entry);
        }
        self.last_gains.push(gain);
        self.last_jacobians.push(jacobian);
    }

    /// The pair `(M, A + σ G)`.
    pub fn pencil<'p>(&self, model: &Model<'p, T>) -> Result<Pencil<'p, T>> {
        Ok(match (restricted_reach(model), model.operator.matrices()) {
            _ if self.sigma.is_zero() => Pencil::Plain(model.operator),
            (Some(reach), Some(pair)) => {
                let damped = sparse::shifted_sum(pair.stiffness_matrix(), &self.sigma, &reach);
                let mass = pair.mass_matrix().clone();
                Pencil::Assembled(SparseOperator::with_sound_mass(mass, damped)?)
            }
            _ => Pencil::Damped(model.operator, self.sigma.clone()),
        })
    }

    pub fn gain(&self, model: &Model<T>, slot: usize) -> &T {
        let first = model.layout.slots() - self.last_gains.len();
        slot.checked_sub(first).map_or(&self.sigma, |index| &self.last_gains[index])
    }

    /// What step k must add to the damped operator.
    pub fn jacobians(&self, model: &Model<T>, k: usize) -> &[Entries<T>] {
        let first = model.layout.slots() - self.last_gains.len();
        let slots = model.layout.slots_of(k);
        match slots.start.checked_sub(first) {
            Some(index) => &self.last_jacobians[index..index + slots.len()],
            None => &[],
        }
    }

    /// `u ← u − σ y` at the stages of step k.
    pub fn add_feedback(
        &self,
        model: &Model<T>,
        k: usize,
        stages: &[T],
        controls: &mut [T],
    ) -> Result<()> {
        let layout = model.layout;
        let mut seen = zeros(layout.m);
        let stages = stages.chunks(layout.n).zip(controls.chunks_mut(layout.m));
        for (slot, (y, u)) in layout.slots_of(k).zip(stages) {
            model.actuator.riesz(y, &mut seen)?;
            add_scaled(u, &-self.gain(model, slot).clone(), &seen);
        }
        Ok(())
    }

    /// Adds `σ B · gradient` to the adjoint's drive at the stages of step k.
    pub fn add_adjoint_feedback(
        &self,
        model: &Model<T>,
        k: usize,
        mut gradients: Vec<T>,
        drive: &mut [T],
    ) {
        let layout = model.layout;
        for (slot, gradient) in layout.slots_of(k).zip(pieces_mut(&mut gradients, layout.stages)) {
            scale(gradient, self.gain(model, slot));
        }
        model.actuator.add_input(&gradients, drive);
    }

    /// Turns a drive of the damped operator into one of A itself.
    pub fn add_to_drive(&self, model: &Model<T>, values: &mut StepValues<T>) -> Result<()> {
        if self.sigma.is_zero() {
            return Ok(());
        }
        let mut feedback = zeros(model.layout.stages * model.layout.m);
        model.actuator.riesz(&values.stages, &mut feedback)?;
        scale(&mut feedback, &-self.sigma.clone());
        model.actuator.add_input(&feedback, &mut values.drive);
        Ok(())
    }
}

impl<'a, 'p, T: Real> Facts<'a, 'p, T> {
    /// `None` unless the steps can take G into A, and the control can follow the state.
    fn of(model: &'a Model<'p, T>, covered_rate: &'a T, terminal_factor: &'a T) -> Option<Self> {
        // A segment is taken again from its controls, and so without feedback.
        if !model.holds.is_empty()
            || model.storage.checkpoints.is_some()
            || model.algebraic.is_some()
        {
            return None;
        }
        let mass = model.operator.matrices().map(|pair| Cow::Borrowed(pair.mass_matrix()));
        let reach = match model.actuator.is_mass() {
            true => mass,
            false => Some(Cow::Owned(mass.and(restricted_reach(model))?)),
        };
        Some(Self { model, reach, covered_rate, terminal_factor })
    }

    fn tracking_gain(&self) -> T {
        (self.seen_weight(&self.model.tracking) / &self.model.nu).sqrt()
    }

    /// The largest rate at which the linearised equation makes a constant grow, at any place and time.
    fn growth(&self, expansion: &Expansion<T>) -> T {
        let ones = vec![T::one(); self.model.layout.n];
        let masses = self.model.apply(Map::M, &ones);
        let decay = self.model.apply(Map::A, &ones);
        // Elements of higher degree have nodes without mass.
        let least_mass = max_norm(&masses) / T::int(MASS_RANGE);
        let mut growth = T::zero();
        for jacobian in expansion.jacobians(0..self.model.layout.slots()) {
            let mut slopes = zeros(ones.len());
            add_product(jacobian.iter(), &ones, &mut slopes);
            subtract(&mut slopes, &decay);
            for (slope, mass) in
                slopes.into_iter().zip(&masses).filter(|(_, mass)| **mass > least_mass)
            {
                growth = growth.max(slope / mass);
            }
        }
        growth
    }

    /// A stiffly accurate scheme sees the terminal cost as a tracking cost at its very last stage.
    fn last_gain(&self) -> T {
        let model = self.model;
        let terminal = self.seen_weight(&model.terminal) * self.terminal_factor
            / &model.time.weights[model.layout.slots() - 1];
        ((self.seen_weight(&model.tracking) + terminal) / &model.nu).sqrt()
    }

    fn affords_coupled_lu(&self) -> bool {
        let layout = self.model.layout;
        self.model.operator.matrices().is_some_and(|pair| {
            let is_solid =
                pair.mass_matrix().nnz().max(pair.stiffness_matrix().nnz()) > PLANAR_ROW * layout.n;
            layout.stages * layout.n <= MOST_COUPLED_UNKNOWNS[usize::from(is_solid)]
        })
    }

    /// Whether a gain acts beyond the basis, and the scheme can bear it.
    fn pays(&self, gain: &T) -> bool {
        let rate = self.unit_rate() * gain;
        rate > *self.covered_rate && self.model.time.amplification(&rate).is_none()
    }

    /// The rate at which a unit gain damps the controlled unknowns: the largest `Gᵢᵢ / Mᵢᵢ`.
    fn unit_rate(&self) -> T {
        let (Some(Cow::Owned(reach)), Some(pair)) = (&self.reach, self.model.operator.matrices())
        else {
            return T::one();
        };
        diagonal_ratios(pair.mass_matrix(), reach).map(T::recip).fold(T::zero(), T::max)
    }

    /// A misfit's weight, times the least `Qᵢᵢ / Gᵢᵢ` among the controlled unknowns.
    fn seen_weight(&self, misfit: &Option<Misfit<T>>) -> T {
        let Some(misfit) = misfit else { return T::zero() };
        let hessian = misfit.hessian();
        let mass = self.model.operator.matrices().map(|pair| pair.mass_matrix());
        let seen = hessian.as_ref().or(mass.filter(|_| misfit.is_mass()));
        let share = match (seen, &self.reach) {
            (Some(seen), Some(reach)) => diagonal_ratios(seen, reach).reduce(T::min),
            _ => misfit.acts_as_mass().then(T::one),
        };
        share.unwrap_or_else(T::zero) * &misfit.weight
    }
}

/// G, for a control that is restricted to some unknowns.
fn restricted_reach<T: Real>(model: &Model<T>) -> Option<CsMat<T>> {
    let (input, _) = model.actuator.matrices()?;
    let unknowns = model.actuator.unknowns()?;
    let moved =
        sparse::entries(input).filter_map(|(i, j, entry)| Some((i, unknowns[j]?, entry.clone())));
    Some(sparse::from_entries((model.layout.n, model.layout.n), moved))
}

/// `matrixᵢᵢ / Gᵢᵢ` for the controlled unknowns.
fn diagonal_ratios<T: Real>(matrix: &CsMat<T>, reach: &CsMat<T>) -> impl Iterator<Item = T> {
    (0..reach.rows()).filter_map(|i| {
        let controlled = reach.get(i, i)?;
        Some(matrix.get(i, i).cloned().unwrap_or_else(T::zero) / controlled)
    })
}
