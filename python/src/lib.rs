//! The module `rkopt._native`. The Python code beside it is the package that users see.

mod callback;
mod errors;
mod given;
mod operator;
mod problem;
mod session;
mod studies;
mod tree;
mod worker;

#[pyo3::pymodule(name = "_native")]
mod native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::given::{Given, Source};
    #[pymodule_export]
    use crate::problem::Problem;
    #[pymodule_export]
    use crate::session::Plan;
    #[pymodule_export]
    use crate::studies::{analyze, analyze_written, check_operator, converge, simulate};
    #[pymodule_export]
    use crate::tree::problem_tree;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const GIVEN_KEY: &str = rkopt_files::Given::KEY;

    /// The `rkopt` program, which takes over the process.
    #[pyfunction]
    fn run(command_line: Vec<OsString>) -> u8 {
        rkopt_cli::run(&command_line)
    }
}
