//! Runge-Kutta tableaux, their adjoints and their order in optimal control, for
//! [rkopt](https://docs.rs/rkopt). Depend on `rkopt`, which re-exports this crate.

mod ball;
mod coefficients;
mod families;
mod order;
mod singles;
mod tableau;
mod trees;

pub use families::{Gauss, LobattoIIIA, LobattoIIIB, LobattoIIIC, RadauIA, RadauIIA};
pub use order::{MAX_ORDER, Order, Simplifying};
pub use singles::{Crouzeix3, Crouzeix4, Rk4, Sdirk4, StormerVerlet};
pub use tableau::{MAX_STAGES, Scheme, Tableau};
