//! Expands the equations into one sparse matrix.

use std::ops::Range;

use rkopt_core::krylov::{Outcome, Stop};
use rkopt_core::sparse::{self, Factors};
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add, add_scaled, difference, max_norm, relative, zeros};
use rkopt_core::{Error, Real, Result, Transpose, memory};

use super::blocks::{Block, Layout};
use super::equations::{Images, Map, Operand};
use super::model::Model;
use crate::problem::Misfit;

/// The paper's all-at-once system `K x = F`, for every state, adjoint and control at once.
///
/// The unknowns are ordered `y₀ … y_N`, `p₀ … p_N`, then the stages of y, of p and of u. The rows
/// of a [`Block`] hold the equation that determines it: the initial condition for `y₀`, step k for
/// `yₖ₊₁` and for `pₖ`, the terminal condition for `p_N`.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Block, Problem, TimeGrid};
/// # use rkopt_rk::Gauss;
/// let problem = Problem::new(DiagonalOperator::scalar(0.0_f64)?).terminal_target(vec![1.0]);
/// let system = problem.discretise(&Gauss(1), &TimeGrid::uniform(1.0, 2)?)?.assemble()?;
/// assert_eq!(system.matrix().shape(), (12, 12));
/// let last_state = system.solve()?[system.range(Block::State(2)).unwrap()][0];
/// assert!((last_state - 0.5).abs() < 1e-15);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct AllAtOnce<T> {
    matrix: CsMat<T>,
    rhs: Vec<T>,
    layout: Layout,
}

impl<T: Real> AllAtOnce<T> {
    pub(crate) fn new(model: &Model<T>) -> Result<Self> {
        if !model.is_linear_quadratic() || model.algebraic.is_some() {
            return Err(Error::unsupported(
                "a problem with a singular mass, bounds or nonlinear terms has no all-at-once matrix",
            ));
        }
        let Some(operator) = model.operator.matrices().filter(|_| model.has_entries()) else {
            return Err(Error::unsupported(
                "the all-at-once system needs an operator with matrices, and the entries of B, R, C and Q",
            ));
        };
        let (m, a) = (operator.mass_matrix(), operator.stiffness_matrix());
        let (b, r) = model.actuator.matrices().unwrap_or((m, m));
        let (a_transposed, b_transposed) = (sparse::transposed(a), sparse::transposed(b));
        let [terminal, tracking] = [&model.terminal, &model.tracking]
            .map(|misfit| misfit.as_ref().and_then(Misfit::hessian));
        let matrix_of = |map| match map {
            Map::M => m,
            Map::A => a,
            Map::ATransposed => &a_transposed,
            Map::B => b,
            Map::BTransposed => &b_transposed,
            Map::R => r,
            Map::TerminalQ => terminal.as_ref().unwrap_or(m),
            Map::TrackingQ => tracking.as_ref().unwrap_or(m),
        };

        let layout = model.layout;
        let size = |block| {
            model.equation(block, &model.terms.clock.unstretched()).into_iter().map(
                |(_, operand)| match operand {
                    Operand::Product(map, _) => matrix_of(map).nnz(),
                    Operand::Known(_) => 0,
                },
            )
        };
        let per_step: usize =
            layout.state_equations(0).chain(layout.adjoint_equations(0)).flat_map(size).sum();
        // Each entry is held three times on its way, with its indices.
        let count = per_step.saturating_mul(3 * layout.steps);
        let indices = count.saturating_mul(2 * size_of::<usize>()) / memory::scalars::<T>(1);
        model.require_memory(
            "the all-at-once system",
            count.saturating_add(indices),
            model.storage.limit,
        )?;

        let start = |block| layout.range(block).map_or(0, |range| range.start);
        let (mut entries, mut rhs) = (Vec::new(), zeros(layout.len()));
        for block in layout.blocks() {
            let row = start(block);
            for (factor, operand) in model.equation(block, &model.terms.clock.unstretched()) {
                match operand {
                    Operand::Known(load) => {
                        add_scaled(&mut rhs[row..], &-factor, &model.load(load))
                    }
                    Operand::Product(map, unknown) => {
                        let column = start(unknown);
                        let placed = |(i, j, value): (usize, usize, &T)| {
                            (row + i, column + j, factor.clone() * value)
                        };
                        entries.extend(sparse::entries(matrix_of(map)).map(placed));
                    }
                }
            }
        }
        Ok(Self { matrix: sparse::from_entries((rhs.len(), rhs.len()), entries), rhs, layout })
    }

    /// K, stored by rows.
    pub fn matrix(&self) -> &CsMat<T> {
        &self.matrix
    }

    /// F.
    pub fn rhs(&self) -> &[T] {
        &self.rhs
    }

    /// All blocks, in the order of the unknowns.
    pub fn blocks(&self) -> impl Iterator<Item = Block> + use<T> {
        self.layout.blocks()
    }

    /// The rows and columns of a block, if the system has it.
    pub fn range(&self, block: Block) -> Option<Range<usize>> {
        self.layout.range(block)
    }

    /// `x = K⁻¹ F`, by a pivoted sparse LU with iterative refinement. It fails if the system is
    /// so ill-conditioned that the refinement confirms less than a quarter of the digits.
    pub fn solve(&self) -> Result<Vec<T>> {
        const MAX_REFINEMENTS: usize = 8;
        let mut factors = Factors::new("the all-at-once system", &self.matrix, None)?;
        let (mut x, mut image) = (zeros(self.rhs.len()), zeros(self.rhs.len()));
        let mut last_change: Option<T> = None;
        for _ in 0..=MAX_REFINEMENTS {
            sparse::multiply(&self.matrix, &x, &mut image);
            let mut correction = difference(&self.rhs, &image);
            factors.solve(&mut correction, Transpose::No)?;
            add(&mut x, &correction);
            let change = max_norm(&correction);
            if last_change.replace(change.clone()).is_some_and(|last| change * T::int(2) >= last) {
                break;
            }
        }
        let outcome = Outcome {
            iterations: 0,
            residual: relative(last_change.unwrap_or_else(T::zero), max_norm(&x)),
            indefinite: false,
        };
        let stop = Stop { tolerance: T::epsilon().sqrt().sqrt(), max_iterations: MAX_REFINEMENTS };
        stop.require(
            "the all-at-once system is too ill-conditioned for this precision: its refinement",
            &outcome,
        )?;
        Ok(x)
    }
}
