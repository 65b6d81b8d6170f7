//! One Runge-Kutta step of `M y' + A y = forcing + G y`, forwards for the state or backwards for the
//! adjoint. G may differ from stage to stage.

mod coupled;
mod decoupled;
mod reconcile;
mod shifts;
mod similarity;
mod simulate;

use rkopt_core::krylov::{Stop, System, gmres};
use rkopt_core::vector::{add, clear, copy, scale, zeros};
use rkopt_core::{Operator, Real, Result, Transpose};

use crate::Entries;
use crate::discrete::{Layout, Timeline};
use coupled::{Coupled, DENSE_UNKNOWNS};
use decoupled::Decoupled;
pub(crate) use reconcile::reconcile;
pub(crate) use shifts::{Pencil, Shifts};
pub(crate) use simulate::simulate;

/// If GMRES gains less than a bit in an iteration, factorising the coupled stages is cheaper.
const ITERATIONS_PER_BIT: usize = 1;
/// Without matrices there is no such way out.
const ITERATIONS_PER_BIT_WITHOUT_MATRICES: usize = 10;
const RESTART: usize = 160;

/// Which step to take.
pub(crate) struct Step<'a, T: Real> {
    pub time: &'a Timeline<T>,
    pub k: usize,
    pub side: Transpose,
    /// G at each stage, as the leading columns of a Jacobian. It is empty for `G = 0`.
    pub jacobians: &'a [Entries<T>],
    /// The relative accuracy that suffices, where the step is iterative.
    pub accuracy: &'a T,
}

impl<T: Real> Clone for Step<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Real> Copy for Step<'_, T> {}

impl<'a, T: Real> Step<'a, T> {
    fn tau(self) -> &'a T {
        self.time.grid.tau(self.k)
    }

    /// 0 for the state and 1 for the adjoint.
    fn direction(self) -> usize {
        usize::from(self.side == Transpose::Yes)
    }

    /// The place of a matrix's entry, which the adjoint sees transposed.
    #[inline]
    fn orient(self, row: usize, column: usize) -> (usize, usize) {
        if self.side == Transpose::No { (row, column) } else { (column, row) }
    }

    /// `out ← out + Gᵢ x`, or the same with `Gᵢᵀ`.
    #[inline]
    fn add_coupling(self, i: usize, x: &[T], out: &mut [T]) {
        match self.side {
            Transpose::No => self.jacobians[i].add_product(x, out),
            Transpose::Yes => self.jacobians[i].add_transposed_product(x, out),
        }
    }

    /// `Gᵢ Yᵢ` for all stages.
    fn coupling(self, stages: &[T], out: &mut [T]) {
        let n = stages.len() / self.jacobians.len();
        clear(out);
        for (i, (stage, out)) in stages.chunks(n).zip(out.chunks_mut(n)).enumerate() {
            self.add_coupling(i, stage, out);
        }
    }
}

/// What a step takes and gives. The vectors of the stages lie one after another.
#[derive(Clone)]
pub(crate) struct StepValues<T> {
    /// Where the step starts, and afterwards where it ends.
    pub value: Vec<T>,
    /// The forcing, and afterwards `forcing + G y`.
    pub drive: Vec<T>,
    pub stages: Vec<T>,
}

impl<T: Real> StepValues<T> {
    pub fn new(layout: Layout) -> Self {
        let length = layout.stages * layout.n;
        Self { value: zeros(layout.n), drive: zeros(length), stages: zeros(length) }
    }
}

/// Takes steps, and keeps their factors.
pub(crate) struct Stepper<'p, T: Real> {
    decoupled: Decoupled<'p, T>,
    /// Once it exists, it takes all steps that have a G.
    coupled: Option<Coupled<T>>,
    /// Those of [`Addition`], once they are needed.
    weights: Vec<T>,
}

impl<'p, T: Real> Stepper<'p, T> {
    pub fn new(pencil: Pencil<'p, T>, time: &Timeline<T>) -> Result<Self> {
        Ok(Self { decoupled: Decoupled::new(pencil, time)?, coupled: None, weights: Vec::new() })
    }

    pub fn shifts(&mut self) -> &mut Shifts<'p, T> {
        &mut self.decoupled.shifts
    }

    /// From now on factorises the steps that have a G, as a stiff G calls for.
    pub fn expect_stiff_coupling(&mut self, time: &Timeline<T>) {
        self.coupled = Some(Coupled::new(&self.decoupled.shifts.pencil, time));
    }

    /// Must be called when G changes in step k.
    pub fn forget(&mut self, k: usize) {
        if let Some(coupled) = &mut self.coupled {
            coupled.forget(k);
        }
    }

    /// Keeps nothing of any G, so that what follows does not depend on what came before.
    pub fn reset(&mut self) {
        self.coupled = None;
    }

    pub fn take(&mut self, step: Step<T>, values: &mut StepValues<T>) -> Result<()> {
        if step.jacobians.is_empty() {
            return self.decoupled.take(step, values);
        }
        if let Some(coupled) = &mut self.coupled {
            return coupled.take(step, values);
        }
        let is_small = values.stages.len() <= DENSE_UNKNOWNS;
        if !is_small && self.iterate_on_drive(step, values)? {
            return self.decoupled.take(step, values);
        }
        self.expect_stiff_coupling(step.time);
        self.take(step, values)
    }

    /// Adds `G y` to the forcing by GMRES, and returns false if factorising would be better.
    ///
    /// Let S take a forcing to the stages of the step with A alone. The addition c solves
    /// `(I − G S) c = G Y₀`, where `Y₀` are the stages without G. So the factors of A do the stiff
    /// work, and what is left is near the identity unless G is stiff too.
    fn iterate_on_drive(&mut self, step: Step<T>, values: &mut StepValues<T>) -> Result<bool> {
        let mut trial = values.clone();
        self.decoupled.take(step, &mut trial)?;
        let mut rhs = zeros(trial.drive.len());
        step.coupling(&trial.stages, &mut rhs);

        let can_factorise = self.shifts().pencil.operator().matrices().is_some();
        let per_bit =
            if can_factorise { ITERATIONS_PER_BIT } else { ITERATIONS_PER_BIT_WITHOUT_MATRICES };
        let tolerance = step.accuracy.clone().max(T::epsilon() * T::int(4));
        let bits = (-tolerance.clone().log2().to_f64()) as usize + step.time.stages();
        let stop = Stop { tolerance, max_iterations: per_bit * bits };
        let mut addition = zeros(rhs.len());
        if self.weights.is_empty() {
            self.weights = reciprocal_masses(self.decoupled.shifts.pencil.operator());
        }
        let mut system =
            Addition { decoupled: &mut self.decoupled, step, trial, weights: &self.weights };
        let outcome = gmres(&mut system, &rhs, &mut addition, &stop, RESTART)?;
        if outcome.residual.is_finite() && !stop.is_met(&outcome) {
            if can_factorise {
                return Ok(false);
            }
            stop.require("the Krylov solve of a stage equation", &outcome)?;
        }
        add(&mut values.drive, &addition);
        Ok(true)
    }
}

/// `1 / Mᵢᵢ`, or 1 for an operator without matrices.
fn reciprocal_masses<T: Real>(operator: &dyn Operator<T>) -> Vec<T> {
    let mass = |i: usize| operator.matrices()?.mass_matrix().get(i, i).cloned();
    (0..operator.dim()).map(|i| mass(i).map_or_else(T::one, T::recip)).collect()
}

/// `I − G S`
struct Addition<'a, 'p, T: Real> {
    decoupled: &'a mut Decoupled<'p, T>,
    step: Step<'a, T>,
    trial: StepValues<T>,
    /// `1 / Mᵢᵢ`, so that the norm of a drive does not depend on the units of the states.
    weights: &'a [T],
}

impl<T: Real> System<T> for Addition<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        clear(&mut self.trial.value);
        copy(&mut self.trial.drive, x);
        self.decoupled.take(self.step, &mut self.trial)?;
        self.step.coupling(&self.trial.stages, out);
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
        sum
    }
}
