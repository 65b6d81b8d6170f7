//! Meshes, Lagrange elements and spectral bases for [rkopt](https://docs.rs/rkopt). Depend on
//! `rkopt`, which re-exports this crate.

mod lagrange;
mod mesh;
mod spectral;

pub use lagrange::Lagrange;
pub use mesh::Mesh;
pub use spectral::Spectral;
