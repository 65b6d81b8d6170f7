//! One module for each command.

pub mod analyze;
pub mod check;
pub mod conditions;
pub mod converge;
pub mod design;
pub mod paper;
pub mod schemes;
pub mod simulate;
pub mod solve;
