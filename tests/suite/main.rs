//! Tests of the public API. They form one program, so that each scalar is compiled once.

mod bad_input;
mod dense;
mod paper;
mod scalars;
mod schemes;
mod solvers;
mod spaces;
mod support;
