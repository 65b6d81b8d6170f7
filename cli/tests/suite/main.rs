//! Tests of the program as a user runs it.

mod accuracy;
mod analyze;
mod check;
mod constrained;
mod design;
#[cfg(unix)]
mod endings;
mod hard;
mod jobs;
mod memory;
mod meshes;
mod models;
mod paper;
mod simulate;
mod solve;
mod state_constraints;
mod stored;
mod support;
mod trust;
