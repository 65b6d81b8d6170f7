//! Tests of problem files and result files, as a Rust program uses them.

mod fits;
mod folders;
mod heat;
mod language;
mod logs;
mod meshes;
mod projection;
mod series;
mod shapes;
mod support;
mod tables;
mod vectors;
