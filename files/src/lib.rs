//! Problem files in and result files out, for [rkopt](https://docs.rs/rkopt). The `rkopt` program
//! reads and writes through this crate, and `docs/formats.md` in the source describes the files.
//!
//! ```
//! use rkopt_files::ProblemFile;
//!
//! let text = "space.cells = 8\ntime.steps = 4\ncontrol.weight = 0.5\nterminal.target = 1";
//! let file = ProblemFile::<f64>::parse(text, "rod.toml")?;
//! # let scratch = tempfile::tempdir().unwrap();
//! # let results = scratch.path().join("results");
//! let mut folder = file.reserve(&results)?;
//! let solution = file.solve(file.options())?;
//! assert!((solution.cost() - 1.0 / 6.0).abs() < 1e-12);
//!
//! file.write_results(&mut folder, &solution)?;
//! let warnings = folder.commit()?;
//! assert!(results.join("state.npy").exists() && warnings.is_empty());
//! # Ok::<(), rkopt::Error>(())
//! ```

mod data;
mod folder;
mod iterate;
mod prepared;
mod problem;
mod results;

// What the front ends share with this crate. It may change in any release.
#[doc(hidden)]
pub mod plot;
#[doc(hidden)]
pub mod scheme;

#[doc(hidden)]
pub use data::{
    Axis, Column, Origin, Selection, Series, Table, parse_columns, parse_series, parse_vector,
};
pub use folder::ResultFolder;
#[doc(hidden)]
pub use folder::{Command, Record, remove_unfinished};
#[doc(hidden)]
pub use iterate::read_iterate;
#[doc(hidden)]
pub use prepared::Prepared;
pub use problem::{Description, ProblemFile};
#[doc(hidden)]
pub use problem::{Given, Source, parse_summary, problem_table, problem_text};
#[doc(hidden)]
pub use results::Array;
#[doc(hidden)]
pub use toml;
