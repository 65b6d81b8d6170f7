//! Why a command ended badly, and the exit status that says so.

use rkopt::Error;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Library(#[from] Error),
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    FellShort(String),
}

impl Failure {
    pub fn exit_status(&self) -> u8 {
        if self.is_bad_input() { 2 } else { 1 }
    }

    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Library(
                Error::NotConverged { .. }
                | Error::InnerSolveFailed { .. }
                | Error::FailedElsewhere
                | Error::Singular { .. }
                | Error::StageNotConverged { .. }
                | Error::BlowUp { .. }
                | Error::LineSearchFailed { .. }
                | Error::Infeasible { .. }
                | Error::Unbounded { .. }
                | Error::AccuracyNotReached { .. }
                | Error::NotVerified { .. }
                | Error::Cancelled { .. }
                | Error::NotWritten { .. },
            )
            | Self::FellShort(_) => false,
            Self::Library(_) | Self::BadInput(_) => true,
        }
    }
}
