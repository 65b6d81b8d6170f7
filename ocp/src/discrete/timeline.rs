//! A scheme and its adjoint on a grid.

use rkopt_core::nalgebra::{DMatrix, DVector};
use rkopt_core::{Real, Result};
use rkopt_rk::Tableau;

use crate::TimeGrid;

/// A *slot* `k s + i` names stage i of step k.
#[derive(Clone, Debug)]
pub(crate) struct Timeline<T: Real> {
    pub grid: TimeGrid<T>,
    pub tableau: Tableau<T>,
    pub adjoint: Tableau<T>,
    /// `tₖ + cᵢ τₖ` for each slot.
    pub times: Vec<T>,
    /// `τₖ bᵢ`, the weight of each slot in the scheme's quadrature.
    pub weights: Vec<T>,
}

impl<T: Real> Timeline<T> {
    pub fn new(tableau: Tableau<T>, grid: &TimeGrid<T>) -> Result<Self> {
        let adjoint = tableau.adjoint()?;
        let mut times = Vec::new();
        let mut weights = Vec::new();
        for k in 0..grid.steps() {
            times.extend(tableau.c().iter().map(|c| grid.stage_time(k, c)));
            weights.extend(tableau.b().iter().map(|b| grid.tau(k).clone() * b));
        }
        Ok(Self { grid: grid.clone(), tableau, adjoint, times, weights })
    }

    pub fn steps(&self) -> usize {
        self.grid.steps()
    }

    pub fn stages(&self) -> usize {
        self.tableau.stages()
    }

    /// The factor by which the longest step multiplies a mode that decays at this rate, if it
    /// exceeds 1 by more than rounding.
    pub fn amplification(&self, rate: &T) -> Option<T> {
        let s = self.stages();
        let z = self.grid.longest().clone() * rate;
        let matrix = self.tableau.a() * z.clone() + DMatrix::identity(s, s);
        let stages = matrix.lu().solve(&DVector::repeat(s, T::one()))?;
        let factor = (T::one() - self.tableau.b().dot(&stages) * &z).abs();
        (factor > T::one() + T::epsilon().sqrt() * z).then_some(factor)
    }

    /// Whether the last stage is the step's result.
    pub fn is_stiffly_accurate(&self) -> bool {
        let last_row = self.tableau.a().row(self.stages() - 1).transpose();
        (last_row - self.tableau.b()).norm() <= T::epsilon().sqrt()
    }
}
