//! The step with a G, by iteration on the step without it.
//!
//! Let S take a forcing to the stages of the step with A alone, and let `Y₀` be the stages without G.
//! What G adds to the forcing solves `(I − G S) c = G Y₀`. So the factors of A do the stiff work, and
//! what is left is near the identity unless G is stiff too.

use rkopt_core::krylov::{Stop, System, gmres};
use rkopt_core::vector::{add, clear, copy, max_norm, one_if_zero, scale, subtract, zeros};
use rkopt_core::{Operator, Real, Result};

use super::decoupled::Decoupled;
use super::{Step, StepValues};
use crate::discrete::Timeline;

/// While each term of the series `Σ (G S)ʲ` is so many times smaller than the last, it beats GMRES:
/// it needs no orthogonal basis, and no last solve to form the stages.
const FAST_DECAY: i64 = 16;
/// If GMRES gains less than a bit in an iteration, factorising the coupled stages is cheaper.
const ITERATIONS_PER_BIT: usize = 1;
/// Without matrices there is no such way out.
const ITERATIONS_PER_BIT_WITHOUT_MATRICES: usize = 10;
const RESTART: usize = 160;

pub(super) struct Perturbed<T> {
    /// `1 / Mᵢᵢ`, so that the norm of a forcing does not depend on the units of the states. It is 1
    /// where the diagonal is not known.
    weights: Vec<T>,
    /// For each step, whether the series has ever been too slow there.
    needs_gmres: Vec<bool>,
}

impl<T: Real> Perturbed<T> {
    pub fn new(operator: &dyn Operator<T>, time: &Timeline<T>) -> Self {
        let masses = operator.mass_diagonal().unwrap_or_else(|| vec![T::one(); operator.dim()]);
        let largest = one_if_zero(max_norm(&masses));
        let weight = |mass: T| if mass.is_zero() { largest.clone() } else { mass }.recip();
        Self {
            weights: masses.into_iter().map(weight).collect(),
            needs_gmres: vec![false; time.steps()],
        }
    }

    /// Returns false, and leaves the values as they are, if factorising would be better.
    pub fn take(
        &mut self,
        decoupled: &mut Decoupled<T>,
        step: Step<T>,
        values: &mut StepValues<T>,
    ) -> Result<bool> {
        let mut guess = zeros(values.drive.len());
        let at_rest = vec![&values.value[..]; step.time.stages()].concat();
        step.coupling(Some(&values.value), &at_rest, &mut guess);
        let mut plain = values.clone();
        add(&mut plain.drive, &guess);
        decoupled.take(step, &mut plain)?;
        let mut rhs = zeros(plain.drive.len());
        step.coupling(Some(&values.value), &plain.stages, &mut rhs);
        let tolerance = step.accuracy.clone().max(T::epsilon() * T::int(4));
        let mut system = Addition { decoupled, step, trial: plain.clone(), weights: &self.weights };

        let negligible = system.dot(&rhs, &rhs).sqrt() * &tolerance;
        subtract(&mut rhs, &guess);
        if !self.needs_gmres[step.k] && system.add_series(&rhs, &negligible, &mut plain)? {
            *values = plain;
            return Ok(true);
        }
        self.needs_gmres[step.k] = true;
        let tolerance = tolerance.max(negligible / system.dot(&rhs, &rhs).sqrt());
        let Some(addition) = system.solve(&rhs, tolerance)? else { return Ok(false) };
        add(&mut values.drive, &guess);
        add(&mut values.drive, &addition);
        decoupled.take(step, values).map(|()| true)
    }
}

/// `I − G S`
struct Addition<'a, 'p, T: Real> {
    decoupled: &'a mut Decoupled<'p, T>,
    step: Step<'a, T>,
    trial: StepValues<T>,
    weights: &'a [T],
}

impl<T: Real> Addition<'_, '_, T> {
    /// Adds the step of each term to `sum`. Returns false as soon as the terms fall too slowly.
    fn add_series(&mut self, rhs: &[T], negligible: &T, sum: &mut StepValues<T>) -> Result<bool> {
        let mut term = rhs.to_vec();
        let mut size = self.dot(rhs, rhs).sqrt();
        while size > *negligible {
            self.respond(&term)?;
            add(&mut sum.drive, &term);
            add(&mut sum.stages, &self.trial.stages);
            add(&mut sum.value, &self.trial.value);

            self.step.coupling(None, &self.trial.stages, &mut term);
            let limit = size / T::int(FAST_DECAY);
            size = self.dot(&term, &term).sqrt();
            if !size.is_finite() || size > limit {
                return Ok(false);
            }
        }
        Ok(size.is_finite())
    }

    /// `None` if GMRES is slow, and the coupled stages can be factorised.
    fn solve(&mut self, rhs: &[T], tolerance: T) -> Result<Option<Vec<T>>> {
        let can_factorise = self.decoupled.shifts.pencil.operator().matrices().is_some()
            && !self.step.parts.is_distributed();
        let per_bit =
            if can_factorise { ITERATIONS_PER_BIT } else { ITERATIONS_PER_BIT_WITHOUT_MATRICES };
        let bits = (-tolerance.clone().log2().to_f64()) as usize + self.step.time.stages();
        let stop = Stop { tolerance, max_iterations: per_bit * bits };
        let mut addition = zeros(rhs.len());
        let outcome = gmres(self, rhs, &mut addition, &stop, RESTART)?;
        if outcome.residual.is_finite() && !stop.is_met(&outcome) {
            if can_factorise {
                return Ok(None);
            }
            stop.require("the Krylov solve of a stage equation", &outcome)?;
        }
        Ok(Some(addition))
    }

    /// Leaves in `trial` the step from zero with this forcing.
    fn respond(&mut self, forcing: &[T]) -> Result<()> {
        clear(&mut self.trial.value);
        copy(&mut self.trial.drive, forcing);
        self.decoupled.take(self.step, &mut self.trial)
    }
}

impl<T: Real> System<T> for Addition<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.respond(x)?;
        self.step.coupling(None, &self.trial.stages, out);
        scale(out, &-T::one());
        add(out, x);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        let mut sum = T::zero();
        for (x, y) in x.chunks(self.weights.len()).zip(y.chunks(self.weights.len())) {
            for ((x, y), weight) in x.iter().zip(y).zip(self.weights) {
                sum.add_product(&(x.clone() * weight), y);
            }
        }
        self.step.parts.sum(sum)
    }
}
