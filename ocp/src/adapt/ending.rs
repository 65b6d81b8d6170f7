//! Why a refinement has ended.

use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real};

use crate::Solution;

pub(super) enum Ending {
    Reached,
    Rounding,
    Stalled,
    TooManySteps(usize),
    Failed(Error),
}

impl Ending {
    pub fn into_error<T: Real>(self, accuracy: &T, best: Option<&Solution<T>>) -> Error {
        let reached = best.and_then(Solution::error_estimate);
        let reason = match self {
            Self::Failed(error @ (Error::Cancelled { .. } | Error::NotVerified { .. })) => return error,
            Self::Failed(error) if best.is_none() => return error,
            Self::Failed(error) => format!("on the next grid, {error}"),
            Self::Rounding | Self::Reached => {
                "what is left is as small as the rounding of the steps, so use a finer scalar".into()
            }
            _ if reached.is_some_and(|reached| *reached >= T::one()) => {
                "the cost does not settle. The problem may have no minimum, as when a control without \
                 a bound or a price tends to an impulse"
                    .into()
            }
            Self::Stalled => "finer grids no longer lower the error".into(),
            Self::TooManySteps(limit) => {
                format!("at the order that the errors show, it needs more than {limit} steps")
            }
        };
        Error::AccuracyNotReached {
            accuracy: show_rounded(accuracy),
            reached: reached.map_or_else(|| "none".into(), show_rounded),
            reason,
        }
    }
}
