//! The result of a solve.

mod accuracy;
mod between;
mod check;
mod constrained;
mod decisions;
mod expanded;
mod keep;
mod method;
mod record;
mod restated;
mod rounding;
mod statistics;
mod trend;
mod warm_start;

use std::fmt::Display;

use rkopt_core::nalgebra::DMatrix;
use rkopt_core::{Error, Real, Result, dense, require, vector};

use crate::discrete::{Costs, StagePolynomial, Timeline, Values};
use crate::{Block, Bound, Spreads, TimeGrid};
pub(crate) use accuracy::ErrorEstimate;
pub(crate) use check::{Check, Flaw, Pole};
pub(crate) use constrained::Constrained;
pub(crate) use keep::Keep;
pub use method::Method;
pub(crate) use record::Record;
pub use statistics::Statistics;
pub use warm_start::WarmStart;

/// State, adjoint and control at the grid points and the stages, with how they were found.
///
/// The adjoint has the paper's sign: `M p(T) = α Q (y_D − y(T))` and `ν R u = Bᵀ p`. Grid points,
/// steps and stages count from 0.
#[derive(Clone, Debug)]
pub struct Solution<T> {
    grid: TimeGrid<T>,
    /// The grid before free durations stretched it.
    pub(crate) given: TimeGrid<T>,
    /// The scheme's `c`.
    pub(crate) nodes: Vec<T>,
    /// The order of the scheme's quadrature, which bounds every other order.
    order: usize,
    pub(crate) polynomial: StagePolynomial<T>,
    /// The grid points, in order, beyond which the solution does not go on smoothly.
    corners: Vec<usize>,
    /// Those at which a sample makes the adjoint jump. It has its later value there.
    jumps: Vec<usize>,
    pub(crate) values: Values<T>,
    /// If there is a basis, all values are coefficients in it.
    pub(crate) basis: Option<Vec<Vec<T>>>,
    pub(crate) basis_size: Option<usize>,
    /// A part without controls cannot tell by its values whether they were kept.
    has_stage_controls: bool,
    /// The control at the grid points.
    controls: Vec<Vec<T>>,
    /// With bounds, each slot's active set and multiplier.
    bounds: Option<Vec<Resting<T>>>,
    pub(crate) constrained: Constrained<T>,
    pub(crate) cost: T,
    /// The running cost of each step.
    pub(crate) step_costs: Vec<T>,
    pub(crate) error: Option<ErrorEstimate<T>>,
    mesh_error: Option<ErrorEstimate<T>>,
    pub(crate) check: Option<Check<T>>,
    pub(crate) statistics: Option<Statistics<T>>,
    /// Those over which a model's kinks were smoothed, if they were.
    pub(crate) widths: Vec<T>,
    /// In a refinement, the error that the kinks may leave in each step.
    pub(crate) kink_doubts: Vec<T>,
    residual: T,
    method: Method,
    /// Whether the cost curves downwards in a direction that the constraints allow.
    pub(crate) is_saddle: bool,
    pub(crate) iterations: usize,
    pub(crate) inner_iterations: usize,
    pub(crate) warnings: Vec<String>,
    /// How much the rounding of A may move the cost.
    pub(crate) cost_rounding: T,
    /// If set, each vector is gathered from all ranks when it is asked for.
    spreads: Option<Spreads<T>>,
    is_restated: bool,
    /// The rows of the gain at each grid point, if those were asked for.
    pub(crate) gains: Vec<Vec<Vec<T>>>,
    pub(crate) relaxed_cost: Option<T>,
    /// What a solver has found, if this solution was made of that.
    pub(crate) earlier: Option<Box<Self>>,
}

#[derive(Clone, Debug)]
struct Resting<T> {
    sides: Vec<Option<Bound>>,
    multiplier: Vec<T>,
}

impl<T: Real> Solution<T> {
    fn new(
        time: &Timeline<T>,
        values: Values<T>,
        costs: Costs<T>,
        residual: T,
        method: Method,
    ) -> Self {
        Self {
            grid: time.grid.clone(),
            given: time.grid.clone(),
            nodes: time.tableau.c().iter().cloned().collect(),
            values,
            controls: Vec::new(),
            cost: costs.total(),
            step_costs: costs.of_steps,
            error: None,
            mesh_error: None,
            check: None,
            statistics: None,
            widths: Vec::new(),
            kink_doubts: Vec::new(),
            polynomial: time.polynomial.clone(),
            corners: Vec::new(),
            jumps: Vec::new(),
            residual,
            method,
            order: time.tableau.simplifying().b,
            is_saddle: false,
            has_stage_controls: true,
            basis: None,
            basis_size: None,
            bounds: None,
            constrained: Constrained::default(),
            iterations: 0,
            inner_iterations: 0,
            warnings: Vec::new(),
            cost_rounding: T::zero(),
            spreads: None,
            is_restated: false,
            gains: Vec::new(),
            relaxed_cost: None,
            earlier: None,
        }
    }

    pub(crate) fn counted(self, iterations: usize, inner_iterations: usize) -> Self {
        Self { iterations, inner_iterations, ..self }
    }

    pub(crate) fn with_pairs(self, inner_iterations: usize) -> Self {
        Self { inner_iterations, ..self }
    }

    /// Raises the residual to a method's own measure of the error, which may see more.
    pub(crate) fn doubt(&mut self, error: T) {
        self.residual = vector::larger(error, self.residual.clone());
    }

    /// The discrete cost, whose integrals are sums over the stages with the scheme's weights.
    pub fn cost(&self) -> &T {
        &self.cost
    }

    /// The least cost if controls with a [list of values](crate::Problem::control_values) could take all between them.
    pub fn relaxed_cost(&self) -> Option<&T> {
        self.relaxed_cost.as_ref()
    }

    /// The m × n matrix `Kₖ`, if the solve was asked for [gains](crate::Options::gains).
    pub fn gain(&self, k: usize) -> Result<DMatrix<T>> {
        if self.gains.is_empty() {
            return Err(Error::unsupported("the solution has no gains; see `Options::gains`"));
        }
        require::index("the grid point", k, self.gains.len())?;
        let rows = &self.gains[k];
        Ok(DMatrix::from_fn(rows.len(), rows.first().map_or(0, Vec::len), |i, j| {
            rows[i][j].clone()
        }))
    }

    #[doc(hidden)]
    pub fn gains(&self) -> &[Vec<Vec<T>>] {
        &self.gains
    }

    #[doc(hidden)]
    pub fn gains_mut(&mut self) -> &mut [Vec<Vec<T>>] {
        &mut self.gains
    }

    /// The largest backward error of any equation of the full discrete system: its defect over the
    /// size of its terms.
    pub fn residual(&self) -> &T {
        &self.residual
    }

    /// The method that was used.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The number of iterations on sweeps, or with bounds or nonlinear terms the number of Newton
    /// steps. The direct solver and the projection take none.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The number of pairs of sweeps, most of which are products with the Hessian.
    pub fn inner_iterations(&self) -> usize {
        self.inner_iterations
    }

    /// The number of basis vectors, if the problem was solved on a basis.
    pub fn basis_size(&self) -> Option<usize> {
        self.basis_size
    }

    /// What a reader of the result should know, in plain words.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    #[doc(hidden)]
    pub fn add_warning(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    /// The solution of a shared problem in the numbers of a serial run, but for its active set. All
    /// ranks must then ask for the same vectors in the same order.
    #[doc(hidden)]
    pub fn gathered(self, spreads: Option<Spreads<T>>) -> Self {
        Self { spreads, ..self }
    }

    /// The grid points `t₀ … t_N`.
    pub fn times(&self) -> &[T] {
        self.grid.points()
    }

    /// The grid, for another solve on it.
    pub fn grid(&self) -> &TimeGrid<T> {
        &self.grid
    }

    /// How long each [phase](crate::Problem::phase) lasts. Without phases it is the length of the horizon.
    pub fn durations(&self) -> Vec<T> {
        self.grid.spans().map(|[start, end]| end.clone() - start).collect()
    }

    /// The number of steps N.
    pub fn steps(&self) -> usize {
        self.grid.steps()
    }

    /// The number of stages s.
    pub fn stages(&self) -> usize {
        self.nodes.len()
    }

    /// `yₖ ≈ y(tₖ)`
    pub fn state(&self, k: usize) -> Result<Vec<T>> {
        self.block(Block::State(k)).map(|own| self.whole_state(own))
    }

    /// `pₖ ≈ p(tₖ)`
    pub fn adjoint(&self, k: usize) -> Result<Vec<T>> {
        self.block(Block::Adjoint(k)).map(|own| self.whole_state(own))
    }

    /// `uₖ ≈ u(tₖ)`, recovered from `pₖ` through the control law. It has the full order of the
    /// scheme, which the stage controls lack. Where those show it to be wrong, as with a very cheap
    /// control, and under an active path constraint, it is the value of their polynomial.
    pub fn control(&self, k: usize) -> Result<Vec<T>> {
        require::index("the grid point", k, self.controls.len())?;
        let own = match self.values.layout.m {
            0 => self.block(Block::Adjoint(k)).map(|_| Vec::new()),
            _ => self.expand(&self.controls[k], format_args!("u[{k}]")),
        };
        own.map(|own| self.whole_control(own))
    }

    /// `tₖ + cᵢ τₖ`
    pub fn stage_time(&self, k: usize, i: usize) -> Result<T> {
        require::index("the step", k, self.steps())?;
        require::index("the stage", i, self.stages())?;
        Ok(self.grid.stage_time(k, &self.nodes[i]))
    }

    /// `yₖ;ᵢ`, the state in step k at stage i.
    pub fn stage_state(&self, k: usize, i: usize) -> Result<Vec<T>> {
        self.block(Block::StageState(k, i)).map(|own| self.whole_state(own))
    }

    /// `pₖ;ᵢ`
    pub fn stage_adjoint(&self, k: usize, i: usize) -> Result<Vec<T>> {
        self.block(Block::StageAdjoint(k, i)).map(|own| self.whole_state(own))
    }

    /// `uₖ;ᵢ`
    pub fn stage_control(&self, k: usize, i: usize) -> Result<Vec<T>> {
        self.block(Block::StageControl(k, i)).map(|own| self.whole_control(own))
    }

    /// All `uₖ;ᵢ` in one vector, ordered by step, then stage, then component.
    pub fn stage_controls(&self) -> Result<Vec<T>> {
        let mut all = Vec::new();
        for k in 0..self.steps() {
            for i in 0..self.stages() {
                all.append(&mut self.stage_control(k, i)?);
            }
        }
        Ok(all)
    }

    /// The bound at which each entry of `uₖ;ᵢ` rests, if at any.
    pub fn active_set(&self, k: usize, i: usize) -> Result<Vec<Option<Bound>>> {
        let m = self.block(Block::StageControl(k, i))?.len();
        Ok(self
            .bounds
            .as_ref()
            .map_or(vec![None; m], |all| all[k * self.stages() + i].sides.clone()))
    }

    /// The multiplier `μ = Bᵀ p − ν R u` of the bounds on `uₖ;ᵢ`, with the nonlinear terms if there are
    /// any. It is positive at an upper bound, negative at a lower one, and 0 elsewhere.
    pub fn multiplier(&self, k: usize, i: usize) -> Result<Vec<T>> {
        let m = self.block(Block::StageControl(k, i))?.len();
        let resting = self.bounds.as_ref().map(|all| &all[k * self.stages() + i]);
        Ok(self
            .whole_control(resting.map_or(vector::zeros(m), |resting| resting.multiplier.clone())))
    }

    fn whole_state(&self, own: Vec<T>) -> Vec<T> {
        match &self.spreads {
            Some(spreads) => spreads.states.whole(&own),
            None => own,
        }
    }

    fn whole_control(&self, own: Vec<T>) -> Vec<T> {
        match &self.spreads {
            Some(spreads) => spreads.controls.whole(&own),
            None => own,
        }
    }

    pub(crate) fn block(&self, block: Block) -> Result<Vec<T>> {
        if self.values.layout.index(block).is_none() {
            let range = format!(
                "at a grid point up to {}, or at a stage below {} of an earlier step",
                self.steps(),
                self.stages()
            );
            return Err(Error::invalid("the value asked for", block, range));
        }
        if matches!(block, Block::StageControl(..))
            && self.values.layout.m == 0
            && self.has_stage_controls
        {
            return Ok(Vec::new());
        }
        self.expand(self.values.get(block), block)
    }

    /// Forgets all that is not to be kept.
    pub(crate) fn retain(&mut self, keep: &Keep) {
        let layout = self.values.layout;
        let is_kept = |block: &Block| match *block {
            Block::State(k) | Block::Adjoint(k) => keep.has_point(k, layout.steps),
            Block::StageControl(..) => keep.has_stage_controls,
            _ => false,
        };
        self.values.release(layout.blocks().filter(|block| !is_kept(block)));
        for k in (0..layout.steps).filter(|&k| !keep.has_point(k, layout.steps)) {
            self.controls[k] = Vec::new();
        }
        self.has_stage_controls = keep.has_stage_controls;
    }

    /// Whether the states at the stages were kept.
    #[doc(hidden)]
    pub fn has_stage_states(&self) -> bool {
        !self.values.get(Block::StageState(0, 0)).is_empty()
    }

    fn expand(&self, stored: &[T], name: impl Display) -> Result<Vec<T>> {
        if stored.is_empty() {
            return Err(Error::unsupported(format!("{name} was not kept; see `Options::keep`")));
        }
        let Some(basis) = &self.basis else { return Ok(stored.to_vec()) };
        let mut value = vector::zeros(self.values.layout.n);
        dense::add_combination(&mut value, stored, basis);
        Ok(value)
    }
}
