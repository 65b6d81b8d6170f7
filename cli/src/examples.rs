//! The paper's two examples: `y_D = v`, T = 1, and one mode with λ = π².

use rkopt::prelude::*;
use rkopt::{ErrorNorms, Order, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Example {
    /// `y' + π² y = u` with v = 1.
    Ode,
    /// `y' − Δy = u` on (0, 1) with `v = √2 cos(πx)`, on as many cells as steps.
    Heat { degree: usize },
}

impl Example {
    /// The heat example with the paper's elements for a scheme of this classical order.
    pub fn heat_for(order: Order) -> Self {
        Self::Heat { degree: order.value().max(2) - 1 }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Ode { "ode" } else { "heat" }
    }

    pub fn degree(self) -> Option<usize> {
        match self {
            Self::Ode => None,
            Self::Heat { degree } => Some(degree),
        }
    }

    /// The errors of one run, and its warnings.
    pub fn run<T: Real>(
        self,
        scheme: &Tableau<T>,
        steps: usize,
        nu: &T,
    ) -> Result<(ErrorNorms<T>, Vec<String>)> {
        let (grid, lambda) = (TimeGrid::uniform(T::one(), steps)?, T::pi().powi(2));
        let (problem, mode) = match self {
            Self::Ode => (Problem::new(DiagonalOperator::scalar(lambda.clone())?), vec![T::one()]),
            Self::Heat { degree } => {
                let space = Lagrange::new(Mesh::unit_interval(steps), degree)?;
                let wave = space.interpolate(|x: &[T]| T::int(2).sqrt() * (T::pi() * &x[0]).cos());
                (Problem::new(space.laplacian()?), wave)
            }
        };
        let problem =
            problem.initial(mode.clone()).terminal_target(mode.clone()).control_weight(nu.clone());
        let exact = EigenSeries::new(&[lambda], &[T::one()], &[T::one()], nu.clone(), T::one())?;
        let solution = problem.solve(scheme, &grid)?;
        Ok((
            problem.errors(&solution, &exact.expanded_in(vec![mode])?)?,
            solution.warnings().to_vec(),
        ))
    }
}
