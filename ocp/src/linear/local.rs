//! The local feedback `u = v − σ y` where the control acts, for a cheap control.
//!
//! With S the map from control to state and `σ = √(β/ν)`, the Hessian `ν (I + σ² S*S)` lies within a
//! factor 2 of `ν (I + σS)* (I + σS)` if A is dissipative. So the Hessian in `v = (I + σS) u` is
//! nearly ν on all modes, also those that no small basis holds. The feedback is implicit: the steps
//! run on `A + σ G`, with `G = B R⁻¹ Bᵀ`.

use rkopt_core::sparse;
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add_scaled, scale, zeros};
use rkopt_core::{Real, Result, SparseOperator};

use crate::Entries;
use crate::discrete::Model;
use crate::problem::Misfit;
use crate::step::{Pencil, StepValues};

/// The last step's own feedback takes an LU of its coupled stages, up to this many unknowns.
const MOST_COUPLED_UNKNOWNS: usize = 200_000;

#[derive(Clone)]
pub(super) struct Local<T> {
    sigma: T,
    /// The gain in the very last stage. A stiffly accurate scheme sees a terminal cost as a tracking
    /// cost there.
    last_sigma: T,
    /// What that adds to the last step, as Jacobians. It is empty if the two gains are equal.
    pub last_step: Vec<Entries<T>>,
}

impl<T: Real> Local<T> {
    /// The feedback, if the problem allows it and it acts faster than `covered_rate`.
    pub fn new(model: &Model<T>, covered_rate: &T) -> Option<Self> {
        let reach = reach(model)?;
        let rate = unit_rate(model, reach.as_ref());
        let square_gain = |misfit: &Option<Misfit<T>>| {
            misfit.as_ref().map_or_else(T::zero, |misfit| seen_share(model, misfit, reach.as_ref()))
                / &model.nu
        };
        let pays = |sigma: &T| {
            let rate = sigma.clone() * &rate;
            rate > *covered_rate && model.time.amplification(&rate).is_none()
        };
        let tracking = square_gain(&model.tracking);
        let sigma = Some(tracking.clone().sqrt()).filter(pays).unwrap_or_else(T::zero);
        let mut local = Self { last_sigma: sigma.clone(), sigma, last_step: Vec::new() };

        let terminal = square_gain(&model.terminal) / &model.time.weights[model.layout.slots() - 1];
        let last_sigma = (tracking + terminal).sqrt();
        let matrix = reach.as_ref().or(model.operator.matrices().map(|pair| pair.mass_matrix()));
        if let Some(matrix) = matrix
            && model.time.is_stiffly_accurate()
            && model.layout.stages * model.layout.n <= MOST_COUPLED_UNKNOWNS
            && pays(&last_sigma)
            && last_sigma > local.sigma.clone() * T::int(2)
        {
            let excess = local.sigma.clone() - &last_sigma;
            let mut jacobian = Entries::new();
            for (i, j, entry) in sparse::entries(matrix) {
                jacobian.add(i, j, excess.clone() * entry);
            }
            local.last_step = vec![Entries::new(); model.layout.stages - 1];
            local.last_step.push(jacobian);
            local.last_sigma = last_sigma;
        }
        (!local.last_sigma.is_zero()).then_some(local)
    }

    /// The pair `(M, A + σ G)`.
    pub fn pencil<'p>(&self, model: &Model<'p, T>) -> Result<Pencil<'p, T>> {
        Ok(match (reach(model).flatten(), model.operator.matrices()) {
            _ if self.sigma.is_zero() => Pencil::Plain(model.operator),
            (Some(reach), Some(pair)) => {
                let damped = sparse::shifted_sum(pair.stiffness_matrix(), &self.sigma, &reach);
                let mass = pair.mass_matrix().clone();
                Pencil::Assembled(SparseOperator::with_definite_mass(mass, damped)?)
            }
            _ => Pencil::Damped(model.operator, self.sigma.clone()),
        })
    }

    pub fn gain(&self, model: &Model<T>, slot: usize) -> &T {
        if slot + 1 == model.layout.slots() { &self.last_sigma } else { &self.sigma }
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

    /// Turns a drive of the damped operator into one of A itself.
    pub fn add_to_drive(&self, model: &Model<T>, values: &mut StepValues<T>) -> Result<()> {
        if self.sigma.is_zero() {
            return Ok(());
        }
        let n = model.layout.n;
        let mut feedback = zeros(model.layout.m);
        for (stage, drive) in values.stages.chunks(n).zip(values.drive.chunks_mut(n)) {
            model.actuator.riesz(stage, &mut feedback)?;
            scale(&mut feedback, &-self.sigma.clone());
            model.actuator.add_input(&feedback, drive);
        }
        Ok(())
    }
}

/// G, if the steps can take it into A. It is `Some(None)` for `G = M`.
fn reach<T: Real>(model: &Model<T>) -> Option<Option<CsMat<T>>> {
    let Some((input, _)) = model.actuator.matrices() else { return Some(None) };
    let unknowns = model.actuator.unknowns()?;
    model.operator.matrices()?;
    let moved =
        sparse::entries(input).filter_map(|(i, j, entry)| Some((i, unknowns[j]?, entry.clone())));
    Some(Some(sparse::from_entries((model.layout.n, model.layout.n), moved)))
}

fn mass_diagonal<T: Real>(model: &Model<T>, i: usize) -> Option<T> {
    model.operator.matrices()?.mass_matrix().get(i, i).cloned()
}

/// The misfit's weight, times the least `Qᵢᵢ / Gᵢᵢ` among the controlled unknowns.
fn seen_share<T: Real>(model: &Model<T>, misfit: &Misfit<T>, reach: Option<&CsMat<T>>) -> T {
    let hessian = misfit.hessian();
    if hessian.is_none() && reach.is_none() {
        return misfit.weight.clone();
    }
    let seen = |i: usize| match &hessian {
        Some(hessian) => hessian.get(i, i).cloned(),
        None => mass_diagonal(model, i),
    };
    let Some(reach) = reach.or(model.operator.matrices().map(|pair| pair.mass_matrix())) else {
        return T::zero();
    };
    let ratios = (0..reach.rows()).filter_map(|i| {
        let controlled = reach.get(i, i)?;
        Some(seen(i).unwrap_or_else(T::zero) / controlled)
    });
    ratios.reduce(T::min).unwrap_or_else(T::zero) * &misfit.weight
}

/// The rate at which a unit gain damps the controlled unknowns: the largest `Gᵢᵢ / Mᵢᵢ`.
fn unit_rate<T: Real>(model: &Model<T>, reach: Option<&CsMat<T>>) -> T {
    let Some(reach) = reach else { return T::one() };
    let ratios =
        (0..reach.rows()).filter_map(|i| Some(reach.get(i, i)?.clone() / mass_diagonal(model, i)?));
    ratios.fold(T::zero(), T::max)
}
