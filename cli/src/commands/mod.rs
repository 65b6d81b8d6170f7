//! One module for each command.

pub mod converge;
pub mod paper;
pub mod schemes;
