//! Distributed operators for [rkopt](https://docs.rs/rkopt), on PETSc's matrices and solvers. They
//! are f64 only.
//!
//! Every rank runs the same program on its own rows. PETSc's options come from `PETSC_OPTIONS`.
//!
//! ```
//! use rkopt::prelude::*;
//! use rkopt::sprs::TriMat;
//! use rkopt_petsc::{Matrix, Petsc, PetscOperator};
//!
//! let petsc = Petsc::start()?;
//! // y' = u in one unknown on each rank.
//! let row = |entry: f64| {
//!     let mut row = TriMat::new((1, petsc.ranks()));
//!     row.add_triplet(0, petsc.rank(), entry);
//!     Matrix::from_rows(&row.to_csr(), 1)
//! };
//! let problem = Problem::new(PetscOperator::new(row(1.0)?, row(0.0)?)?).terminal_target(vec![1.0]);
//! let solution = problem.solve(&Gauss(2), &TimeGrid::uniform(1.0, 4)?)?;
//! assert!((solution.control(2)?[0] - 0.5).abs() < 1e-12);
//! petsc.finish()?;
//! # Ok::<(), rkopt::Error>(())
//! ```

mod ffi;
mod operator;
mod shifted;
mod world;

pub use ffi::Matrix;
pub use operator::PetscOperator;
pub use world::Petsc;
#[doc(hidden)]
pub use {ffi::abort, ffi::silence_abort_notice, world::World};
