//! Tests of problem files and result files, as a Rust program uses them.

mod algebraic;
mod conservation;
mod convection;
mod feedback;
mod fits;
mod folders;
mod heat;
mod language;
mod logs;
mod mesh_error;
mod meshes;
mod phases;
mod projection;
mod series;
mod shapes;
mod support;
mod switching;
mod tables;
mod thin_data;
mod vectors;
