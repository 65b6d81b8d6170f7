//! One Runge-Kutta step of `M y' + A y = forcing + G y`, forwards for the state or backwards for the
//! adjoint. G may differ from stage to stage.

mod coupled;
mod decoupled;
mod perturbed;
mod reconcile;
mod shifts;
mod similarity;
mod simulate;
mod steady;
mod stepper;

use rkopt_core::vector::{clear, subtract, zeros};
use rkopt_core::{Level, Real, Transpose};

use crate::Entries;
use crate::discrete::{Layout, Model, Storing, Timeline};
use crate::problem::{Halo, Parts};
pub(crate) use reconcile::reconcile;
pub(crate) use shifts::{Pencil, Shifts};
pub(crate) use simulate::{HALVINGS, StageSolver, simulate, simulate_steps};
pub(crate) use stepper::{Stepper, repeats};

/// Which step to take.
pub(crate) struct Step<'a, T: Real> {
    time: &'a Timeline<T>,
    parts: Parts<'a, T>,
    halo: Halo<'a, T>,
    k: usize,
    side: Transpose,
    /// G at each stage, as the leading columns of a Jacobian. It is empty for `G = 0`.
    jacobians: &'a [Entries<T>],
    stored: Option<Capacities<'a, T>>,
    levels: &'a [Level<T>],
    is_algebraic: bool,
    /// The relative accuracy that suffices, where the step is iterative.
    accuracy: &'a T,
    /// Whether there is room to keep the factors of every step.
    keeps_factors: bool,
    has_parameters: bool,
}

impl<T: Real> Clone for Step<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Real> Copy for Step<'_, T> {}

impl<'a, T: Real> Step<'a, T> {
    pub fn new(
        model: &'a Model<T>,
        k: usize,
        side: Transpose,
        jacobians: &'a [Entries<T>],
        accuracy: &'a T,
    ) -> Self {
        let keeps_factors = model.storage.checkpoints.is_none();
        Self {
            keeps_factors,
            has_parameters: model.layout.q > 0,
            time: &model.time,
            parts: model.parts,
            halo: model.terms.halo,
            k,
            side,
            jacobians,
            stored: None,
            levels: model.levels(),
            is_algebraic: model.algebraic.is_some(),
            accuracy,
        }
    }

    /// With `∂S/∂y` at its start and at its stages, if there is an S. Backwards it needs what the later step has
    /// `carried`, which is empty for the last.
    pub fn storing(
        self,
        model: &'a Model<T>,
        matrices: &'a [Entries<T>],
        carried: &'a [T],
    ) -> Self {
        let storing = model.storing.as_ref().filter(|_| !matrices.is_empty());
        Self { stored: storing.map(|storing| Capacities { storing, matrices, carried }), ..self }
    }

    /// Those that G leaves free.
    fn free_levels(self) -> impl Iterator<Item = &'a Level<T>> {
        self.levels
            .iter()
            .filter(move |level| !self.jacobians.iter().any(|own| own.depends_on(&level.unknowns)))
    }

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
        self.halo.add_product(
            &self.jacobians[i],
            self.side,
            [x, &[], &[]],
            [out, &mut [], &mut []],
        );
    }

    /// `Gᵢ Yᵢ` for all stages, with what S adds. `start` is `None` for the response to a forcing alone.
    fn coupling(self, start: Option<&[T]>, stages: &[T], out: &mut [T]) {
        clear(out);
        self.halo.add_products(self.jacobians, self.side, stages, out);
        self.add_stored(start, stages, out);
    }

    /// The linearised rates of S, or their transposes, with a minus.
    fn add_stored(self, start: Option<&[T]>, stages: &[T], out: &mut [T]) {
        let Some(Capacities { storing, matrices, carried }) = self.stored else { return };
        let n = stages.len() / self.jacobians.len();
        let image = |matrix: &Entries<T>, x: &[T]| {
            let mut image = zeros(n);
            self.halo.add_product(matrix, self.side, [x, &[], &[]], [&mut image, &mut [], &mut []]);
            image
        };
        if self.side == Transpose::No {
            let states = [start.unwrap_or_default()].into_iter().chain(stages.chunks(n));
            let values: Vec<_> =
                matrices.iter().zip(states).map(|(matrix, y)| image(matrix, y)).collect();
            return storing.subtract_rates(self.time, self.k, &values, out);
        }
        let carried = start.map_or(&[][..], |_| carried);
        for (l, out) in out.chunks_mut(n).enumerate() {
            subtract(
                out,
                &image(&matrices[l + 1], &storing.weight(self.time, (self.k, l), stages, carried)),
            );
        }
    }
}

struct Capacities<'a, T> {
    storing: &'a Storing<'a, T>,
    matrices: &'a [Entries<T>],
    carried: &'a [T],
}

impl<T> Clone for Capacities<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Capacities<'_, T> {}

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
