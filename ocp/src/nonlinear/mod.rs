//! Nonlinear dynamics and costs.

mod check;
mod dynamics;
pub(crate) mod linearised;
pub(crate) mod minimise;
mod ode;
pub(crate) mod pointwise;
mod small;
mod stages;

pub use check::{Derivative, DerivativeFault, check_derivatives};
pub use dynamics::{Dynamics, Entries};
pub use ode::Ode;
