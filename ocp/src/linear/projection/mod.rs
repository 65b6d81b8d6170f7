//! The projection, for `B = R = Q = M`, a symmetric A, and data that span few directions.
//!
//! The discrete solution is then a function of `M⁻¹A` applied to the data. A Krylov basis of the
//! data reduces it to scalar problems, for one real factorisation and one solve per basis vector.

mod mode;
mod sketch;

use rkopt_core::matrix::{self, Columns};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{difference, dot, larger, relative, zeros};
use rkopt_core::{Real, Result, Transpose, dense, memory, parallel};

use super::Report;
use super::lanczos::{Lanczos, Ritz};
use crate::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::discrete::{Costs, Model, Residual, Values};
use crate::problem::{Misfit, Samples};
use crate::step::Shifts;
use mode::{Forcing, Mode};
use sketch::Sketch;

/// Below this many unknowns there is nothing to gain.
const FEWEST_UNKNOWNS: usize = 16;
/// Each direction of the data costs about as much as a few iterations on sweeps.
const MOST_DIRECTIONS: usize = 8;
/// The basis stops at so many vectors for each bit of the scalar.
const VECTORS_PER_BIT: usize = 12;
/// A rate comes from `1/θ − 1 = γ λ` with an error of `ε / γ`. So γ is at least the horizon over this.
const MOST_SHIFTS_PER_HORIZON: i64 = 4096;

/// A solution as coefficients in a basis.
pub(crate) struct Projected<T> {
    pub basis: Vec<Vec<T>>,
    pub values: Values<T>,
    pub costs: Costs<T>,
    pub residual: T,
}

pub(crate) fn applies<T: Real>(model: &Model<T>) -> bool {
    model.has_entries()
        && model.profile.symmetric
        && model.layout.n >= FEWEST_UNKNOWNS
        && model.is_all_mass()
}

/// The data as coefficients of the first basis vectors. The source is `M⁻¹ f`.
struct Data<T> {
    initial: Vec<T>,
    source: Samples<T>,
    terminal: Target<T>,
    tracking: Target<T>,
}

/// The state that comes nearest to a target, and the cost that even this state has.
struct Target<T> {
    nearest: Samples<T>,
    least_cost: Vec<T>,
}

/// Returns `None` if the data span too many directions, or the basis grows too large to pay.
///
/// It aims at `tolerance`, or at up to `acceptable` where the solves are too noisy for that.
pub(crate) fn solve<T: Real>(
    model: &Model<T>,
    shifts: &mut Shifts<T>,
    tolerance: &T,
    acceptable: &T,
    report: Report<T>,
) -> Result<Option<Projected<T>>> {
    let tolerance = attainable(model, &shift(model), tolerance, acceptable);
    let mut lanczos = Lanczos::new(model.operator, shift(model));
    let Some(data) = Data::span(model, shifts, &mut lanczos)? else { return Ok(None) };
    let directions = lanczos.len().max(1);
    let mut size = 4 * directions;
    let mut previous = None;
    while size <= VECTORS_PER_BIT * T::precision() as usize {
        let entries =
            (size - lanczos.expanded()) * model.layout.n + 3 * size * model.layout.block_count();
        memory::require("the projection", memory::scalars::<T>(entries))?;
        lanczos.grow(shifts, Transpose::No, size)?;
        let Some(ritz) = lanczos.ritz() else { break };
        let Some(modes) = data.solve(model, &ritz) else { break };
        let estimate = estimate(model, &ritz, &modes, lanczos.shift());
        report.report(lanczos.expanded(), &estimate)?;
        if estimate <= tolerance {
            return Ok(Some(data.solution(model, lanczos, &ritz, &modes)));
        }
        if !estimate.is_finite() {
            break;
        }
        // Aim at where the rate of convergence so far would meet the tolerance.
        let digits = (estimate / &tolerance).ln().to_f64();
        let needed = previous.replace((size, digits)).filter(|&(_, before)| before > digits);
        let needed = needed.map_or(size, |(then, before)| {
            (digits * (size - then) as f64 / (before - digits)) as usize
        });
        size += (needed + directions).min(size);
    }
    Ok(None)
}

/// The solves leave noise of ε times their condition number, which a larger basis would only chase.
pub(super) fn attainable<T: Real>(model: &Model<T>, gamma: &T, tolerance: &T, acceptable: &T) -> T {
    let noise = model.typical_rate() * gamma * T::epsilon();
    noise.min(acceptable.clone()).max(tolerance.clone())
}

/// The γ of `M + γ A`. It must resolve the slowest and the fastest scale of the grid.
pub(super) fn shift<T: Real>(model: &Model<T>) -> T {
    let grid = &model.time.grid;
    let balanced = (grid.sizes()[0].clone() * grid.longest()).sqrt() / T::int(4);
    balanced.max(grid.duration() / T::int(MOST_SHIFTS_PER_HORIZON))
}

/// What the Lanczos relation leaves unexplained in one step, relative to state and adjoint. Unlike
/// a residual it is smoothed by `(M + γ A)⁻¹`, so it does not flatter errors in the slow modes.
fn estimate<T: Real>(model: &Model<T>, ritz: &Ritz<T>, modes: &DMatrix<T>, gamma: &T) -> T {
    let layout = model.layout;
    let defects = matrix::product(&ritz.defect, modes);
    let norm = |columns: &DMatrix<T>, j| {
        let column = Columns::from(columns).column(j);
        dot(column, column).sqrt()
    };
    let relative_defect = |name: fn(usize, usize) -> Block| {
        let mut defect = T::zero();
        let mut size = T::zero();
        for k in 0..layout.steps {
            for index in layout.stages_of(k, name).filter_map(|block| layout.index(block)) {
                defect = larger(defect, norm(&defects, index) * model.time.grid.tau(k));
                size = larger(size, norm(modes, index));
            }
        }
        relative(defect, size * gamma)
    };
    larger(relative_defect(StageState), relative_defect(StageAdjoint))
}

impl<T: Real> Data<T> {
    /// Starts the basis with the data.
    fn span(
        model: &Model<T>,
        shifts: &mut Shifts<T>,
        lanczos: &mut Lanczos<T>,
    ) -> Result<Option<Self>> {
        let initial = lanczos.include(model.initial.clone());
        let mut source = Vec::new();
        for sample in model.source.iter().flat_map(|samples| &samples.0) {
            let mut values = sample.clone();
            shifts.solve_mass(&mut values)?;
            source.push(lanczos.include(values));
            if lanczos.len() > MOST_DIRECTIONS {
                return Ok(None);
            }
        }
        let terminal = Target::span(model, model.terminal.as_ref(), shifts, lanczos)?;
        let tracking = Target::span(model, model.tracking.as_ref(), shifts, lanczos)?;
        Ok(terminal.zip(tracking).map(|(terminal, tracking)| Self {
            initial,
            source: Samples(source),
            terminal,
            tracking,
        }))
    }

    /// The value of each block (columns) in each mode (rows).
    fn solve(&self, model: &Model<T>, ritz: &Ritz<T>) -> Option<DMatrix<T>> {
        let layout = model.layout;
        let weight = |misfit: &Option<Misfit<T>>| {
            misfit.as_ref().map_or_else(T::zero, |misfit| misfit.weight.clone())
        };
        let alpha = weight(&model.terminal);
        let beta = weight(&model.tracking);
        let reach = model.nu.clone().recip();
        let time = &model.time;
        let mode = |j: usize| {
            let vector = Columns::from(&ritz.vectors).column(j);
            let along = |coefficients: &Vec<T>| dot(coefficients, &vector[..coefficients.len()]);
            let series = |samples: &Samples<T>, weight: &T, length: usize| -> Vec<T> {
                let distinct: Vec<T> =
                    samples.0.iter().map(|sample| along(sample) * weight).collect();
                distinct.into_iter().cycle().take(length).collect()
            };
            let forcing = Forcing {
                initial: along(&self.initial),
                source: series(&self.source, &T::one(), layout.slots()),
                load: series(&self.tracking.nearest, &beta, layout.slots()),
                terminal: series(&self.terminal.nearest, &alpha, 1).pop().unwrap_or_else(T::zero),
            };
            let mode =
                Mode { rate: &ritz.values[j], reach: &reach, tracking: &beta, terminal: &alpha };
            let mut values = zeros::<T>(layout.block_count());
            mode.solve(time, &forcing, &mut |block, value| {
                if let Some(index) = layout.index(block) {
                    values[index].assign(value);
                }
            })?;
            Some(values)
        };
        let mut rows = vec![None; ritz.values.len()];
        parallel::split(&mut rows, ritz.values.len() * layout.block_count(), |first, rows| {
            for (j, row) in (first..).zip(rows) {
                *row = mode(j);
            }
        });
        let rows: Vec<Vec<T>> = rows.into_iter().collect::<Option<_>>()?;
        Some(DMatrix::from_row_iterator(
            rows.len(),
            layout.block_count(),
            rows.into_iter().flatten(),
        ))
    }

    fn solution(
        &self,
        model: &Model<T>,
        lanczos: Lanczos<T>,
        ritz: &Ritz<T>,
        modes: &DMatrix<T>,
    ) -> Projected<T> {
        let (layout, basis) = (model.layout, lanczos.into_basis());
        let vectors: Vec<_> = ritz.vectors.as_slice().chunks(basis.len()).collect();
        let (mut values, mut coefficients) = (Values::new(layout), zeros(basis.len()));
        for (block, column) in layout.blocks().zip(modes.as_slice().chunks(vectors.len())) {
            dense::accumulate(&mut coefficients, true, column.iter().zip(vectors.iter().copied()));
            values.set(block, &coefficients);
        }
        let sketch = Sketch::new(model, &basis);
        let mut residual = Residual::new(model, &sketch);
        let terminal = self.terminal.cost(&model.terminal, 0, values.get(State(layout.steps)));
        let mut costs = Costs { of_steps: zeros(layout.steps), terminal };
        residual.check([State(0), Adjoint(layout.steps)].into_iter(), &values);
        for k in 0..layout.steps {
            residual.check(layout.state_equations(k).chain(layout.adjoint_equations(k)), &values);
            for (slot, i) in (k * layout.stages..).zip(0..layout.stages) {
                let (y, u) = (values.get(StageState(k, i)), values.get(StageControl(k, i)));
                let running = self.tracking.cost(&model.tracking, slot, y)
                    + dot(u, u) * &model.nu / T::int(2);
                costs.of_steps[k] += running * &model.time.weights[slot];
            }
        }
        let residual = residual.total();
        Projected { basis, values, costs, residual }
    }
}

impl<T: Real> Target<T> {
    fn span(
        model: &Model<T>,
        misfit: Option<&Misfit<T>>,
        shifts: &mut Shifts<T>,
        lanczos: &mut Lanczos<T>,
    ) -> Result<Option<Self>> {
        let mut target = Self { nearest: Samples(Vec::new()), least_cost: Vec::new() };
        let Some(misfit) = misfit else { return Ok(Some(target)) };
        for (slot, sample) in misfit.target.0.iter().enumerate() {
            let (mut nearest, mut least_cost) = (sample.clone(), T::zero());
            if !misfit.is_mass() {
                nearest = zeros(model.layout.n);
                misfit.load(sample, &mut nearest);
                shifts.solve_mass(&mut nearest)?;
                least_cost = misfit.cost(&nearest, slot);
            }
            target.nearest.0.push(lanczos.include(nearest));
            target.least_cost.push(least_cost);
            if lanczos.len() > MOST_DIRECTIONS {
                return Ok(None);
            }
        }
        Ok(Some(target))
    }

    /// The basis is orthonormal in M, so the misfit is the distance of the coefficients.
    fn cost(&self, misfit: &Option<Misfit<T>>, slot: usize, state: &[T]) -> T {
        let Some(misfit) = misfit else { return T::zero() };
        let mut nearest = self.nearest.at(slot).to_vec();
        nearest.resize(state.len(), T::zero());
        let gap = difference(state, &nearest);
        dot(&gap, &gap) * &misfit.weight / T::int(2)
            + &self.least_cost[slot.min(self.least_cost.len() - 1)]
    }
}
