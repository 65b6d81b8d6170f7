//! Tests of the program as a user runs it.

mod analyze;
mod meshes;
mod paper;
mod solve;
mod support;
