//! The names of the methods.

use std::fmt;

/// The method that produced a solution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// A sparse LU of the all-at-once system.
    Direct,
    /// Conjugate gradients on sweeps with a Riccati recursion, or GMRES where the scheme has a
    /// negative weight.
    Iterative,
    /// A projection onto a small basis, which grows from the data or from the residual. It needs data
    /// that span few directions.
    Projection,
    /// Newton's method with an active set for the bounds, and a barrier where that does not settle.
    ActiveSet,
    /// Newton's method with a line search for a nonlinear problem, with or without bounds.
    Newton,
    /// A primal-dual interior point method, for a small model or a problem with constraints or
    /// parameters. A large problem takes it on a basis.
    InteriorPoint,
    /// None: the state was run forwards under given controls. The adjoint and all multipliers are 0.
    Simulation,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Direct => "direct",
            Self::Iterative => "iterative",
            Self::Projection => "projection",
            Self::ActiveSet => "active-set",
            Self::Newton => "newton",
            Self::InteriorPoint => "interior-point",
            Self::Simulation => "simulation",
        })
    }
}
