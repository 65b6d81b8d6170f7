//! Tests of the program as a user runs it.

mod analyze;
mod constrained;
mod meshes;
mod paper;
mod solve;
mod support;
