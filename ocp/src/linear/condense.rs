//! One Runge-Kutta step on a basis, with its stages eliminated.

use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::matrix::{self, Columns, columns_mut};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add_scaled, scale};

use crate::discrete::Timeline;

/// `x' = −rates · x + input · w` at one stage, with the running cost
/// `½ xᵀ state_weight x + wᵀ cross_weight x + ½ wᵀ control_weight w`.
pub(super) struct Stage<T: Real> {
    pub rates: DMatrix<T>,
    pub input: DMatrix<T>,
    pub state_weight: DMatrix<T>,
    pub cross_weight: Option<DMatrix<T>>,
    pub control_weight: DMatrix<T>,
}

/// With z the state at the start of a step followed by the controls of its stages, the step ends at
/// `transition · z` and costs `½ zᵀ cost z`.
#[derive(Clone)]
pub(super) struct Condensed<T: Real> {
    pub transition: Rc<DMatrix<T>>,
    pub cost: DMatrix<T>,
}

/// The equations `Kᵢ + ratesᵢ (x + τ Σ aᵢⱼ Kⱼ) = inputᵢ wᵢ` for the slopes, as far as they depend on
/// the rates alone.
pub(super) struct StageEquations<T: Real> {
    factors: matrix::Lu<T>,
    /// The map from x to the slopes.
    free_slopes: DMatrix<T>,
}

impl<T: Real> StageEquations<T> {
    /// `None` if they are singular.
    pub fn new(time: &Timeline<T>, k: usize, stages: &[Stage<T>]) -> Option<Self> {
        let r = stages[0].rates.nrows();
        let size = stages.len() * r;
        let mut coupling = matrix::identity(size);
        let mut free_slopes = matrix::zeros(size, r);
        for (i, stage) in stages.iter().enumerate() {
            for j in 0..stages.len() {
                let factor = time.tableau.a()[(i, j)].clone() * time.grid.tau(k);
                add_block(&mut coupling, (i * r, j * r), &factor, &stage.rates);
            }
            add_block(&mut free_slopes, (i * r, 0), &-T::one(), &stage.rates);
        }
        let factors = matrix::Lu::new(coupling)?;
        factors.solve(free_slopes.as_mut_slice());
        Some(Self { factors, free_slopes })
    }

    /// The map from z to the slopes.
    fn slopes(&self, stages: &[Stage<T>]) -> DMatrix<T> {
        let (size, r) = self.free_slopes.shape();
        let controls: usize = stages.iter().map(|stage| stage.input.ncols()).sum();
        let mut slopes = matrix::zeros(size, r + controls);
        add_block(&mut slopes, (0, 0), &T::one(), &self.free_slopes);
        let mut first = r;
        for (i, stage) in stages.iter().enumerate() {
            add_block(&mut slopes, (i * r, first), &T::one(), &stage.input);
            first += stage.input.ncols();
        }
        self.factors.solve(&mut slopes.as_mut_slice()[size * r..]);
        slopes
    }
}

pub(super) fn condense<T: Real>(
    time: &Timeline<T>,
    k: usize,
    stages: &[Stage<T>],
    equations: &StageEquations<T>,
) -> Condensed<T> {
    let tau = time.grid.tau(k);
    let r = stages[0].rates.nrows();
    let slopes = equations.slopes(stages);
    // x + τ Σ weightⱼ Kⱼ, as a map from z.
    let advanced = |weight: &dyn Fn(usize) -> T| {
        let mut map = matrix::zeros::<T>(r, slopes.ncols());
        for (column, (out, slopes)) in
            columns_mut(&mut map).zip(Columns::from(&slopes).iter()).enumerate()
        {
            for (j, slope) in slopes.chunks(r).enumerate() {
                add_scaled(out, &(weight(j) * tau), slope);
            }
            if column < r {
                out[column] += T::one();
            }
        }
        map
    };

    let mut cost = matrix::zeros::<T>(slopes.ncols(), slopes.ncols());
    let mut first = r;
    for (i, stage) in stages.iter().enumerate() {
        let weight = &time.weights[k * stages.len() + i];
        let state = advanced(&|j| time.tableau.a()[(i, j)].clone());
        if stage.state_weight.as_slice().iter().any(|entry| !entry.is_zero()) {
            let mut weighted = matrix::product(&stage.state_weight, &state);
            scale(weighted.as_mut_slice(), weight);
            matrix::add_transposed_product(
                cost.as_mut_slice(),
                (&state).into(),
                (&weighted).into(),
            );
        }
        if let Some(cross_weight) = &stage.cross_weight {
            let cross = matrix::product(cross_weight, &state);
            for (column, entries) in Columns::from(&cross).iter().enumerate() {
                for (row, entry) in (first..).zip(entries) {
                    cost[(row, column)].add_product(weight, entry);
                    cost[(column, row)].add_product(weight, entry);
                }
            }
        }
        add_block(&mut cost, (first, first), weight, &stage.control_weight);
        first += stage.input.ncols();
    }
    Condensed { transition: advanced(&|j| time.tableau.b()[j].clone()).into(), cost }
}

/// Adds `factor · block` to the part of a matrix that starts at `corner`.
fn add_block<T: Real>(
    out: &mut DMatrix<T>,
    corner: (usize, usize),
    factor: &T,
    block: &DMatrix<T>,
) {
    let rows = out.nrows();
    for (j, column) in (corner.1..).zip(Columns::from(block).iter()) {
        add_scaled(&mut out.as_mut_slice()[j * rows + corner.0..], factor, column);
    }
}
