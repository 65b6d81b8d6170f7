//! The one error type of rkopt.

/// The result of anything in rkopt that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

const NOT_SMOOTH: &str = "the cost may not be smooth there, or a derivative that was written by \
                          hand may be wrong. Try shorter steps or another guess";

/// What went wrong, with the values at fault.
///
/// Real values are held as decimal text, so that one error type serves every scalar. Fields that
/// index something count from 0, and lines of a file from 1.
#[derive(Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A parameter lies outside its range.
    #[error("{name} is {value}, but must be {requirement}")]
    InvalidValue {
        /// The parameter.
        name: String,
        /// What was given.
        value: String,
        /// What is allowed.
        requirement: String,
    },

    /// A vector or matrix holds NaN or an infinity.
    #[error("{name} holds {value} at index {index}, but must be finite")]
    NotFinite {
        /// The vector or matrix.
        name: String,
        /// The entry of a vector, or the row of a matrix.
        index: usize,
        /// What was found.
        value: String,
    },

    /// Two sizes that must agree do not.
    #[error("{name} is {found}, but must be {expected}")]
    SizeMismatch {
        /// The size at fault.
        name: String,
        /// What the rest of the problem calls for.
        expected: usize,
        /// What was given.
        found: usize,
    },

    /// A request is beyond a stated limit.
    #[error("{name} is {value}, above the limit of {limit}")]
    LimitExceeded {
        /// What was counted.
        name: String,
        /// What was asked for.
        value: usize,
        /// The most that is allowed.
        limit: usize,
    },

    /// The work would need more memory than the system has left.
    #[error("{name} would need about {} of memory, but only {} is available", amount(.needed), amount(.available))]
    OutOfMemory {
        /// What was to be built.
        name: String,
        /// An estimate in bytes.
        needed: usize,
        /// The bytes that are left.
        available: usize,
    },

    /// A cell of a mesh is flat or folds over itself.
    #[error("cell {cell}, at ({near}), is degenerate: it is flat or folds over itself")]
    DegenerateCell {
        /// Its index, or its tag in a Gmsh file.
        cell: usize,
        /// The coordinates of one of its vertices.
        near: String,
    },

    /// A name matches nothing.
    #[error("there is no {kind} named `{name}`; {}", choices(.known))]
    UnknownName {
        /// What was looked for, such as a scheme or a boundary.
        kind: String,
        /// The name that was given.
        name: String,
        /// The names that exist.
        known: Vec<String>,
    },

    /// A time grid has no step.
    #[error("the time grid has 0 steps, but needs at least 1")]
    NoSteps,

    /// A point of a time grid does not lie after the one before it.
    #[error("the time grid must increase, but t[{index}] = {time} follows {previous}")]
    GridNotIncreasing {
        /// The point at fault.
        index: usize,
        /// Its time.
        time: String,
        /// The time before it.
        previous: String,
    },

    /// A scheme has a zero weight, by which the adjoint scheme would divide.
    #[error("the weight b_{} is 0, so the scheme has no adjoint and cannot be used for control", .stage + 1)]
    ZeroWeight {
        /// The stage at fault.
        stage: usize,
    },

    /// A matrix that defines a norm, such as the mass matrix, is singular or indefinite.
    #[error("{name} is singular or indefinite, but must be positive definite: {evidence}")]
    NotPositiveDefinite {
        /// The matrix.
        name: String,
        /// The pivot or product that shows it.
        evidence: String,
    },

    /// A matrix or operator is not symmetric where it must be, or where it claims to be.
    #[error("{name} is not symmetric: {evidence}")]
    NotSymmetric {
        /// The matrix or operator.
        name: String,
        /// The entries or products that show it.
        evidence: String,
    },

    /// A linear system has no unique solution in the working precision.
    #[error("{name} is singular")]
    Singular {
        /// The system.
        name: String,
    },

    /// An iteration ended short of its tolerance, or its result failed the residual check.
    #[error(
        "{method} did not converge: the residual is {residual} after {iterations} iterations, and \
         the tolerance is {tolerance}"
    )]
    NotConverged {
        /// The iteration.
        method: String,
        /// How many iterations it took.
        iterations: usize,
        /// The relative residual that it reached.
        residual: String,
        /// The relative residual that it had to reach.
        tolerance: String,
    },

    /// An operator's own solver has fallen short.
    #[error("the solve with {system} did not converge: {evidence}")]
    InnerSolveFailed {
        /// The matrix.
        system: String,
        /// What the solver reached, and what to try.
        evidence: String,
    },

    /// A lower bound lies above its upper bound.
    #[error(
        "the bounds cross: for component {component} at t = {time}, the lower is {lower} and the upper {upper}"
    )]
    CrossedBounds {
        /// The entry of the control.
        component: usize,
        /// The time.
        time: String,
        /// The lower bound there.
        lower: String,
        /// The upper bound there.
        upper: String,
    },

    /// Newton's method found no stages for a step of a nonlinear equation.
    #[error(
        "the stage equation of step {step} did not converge, at t = {time} with a state of size \
         {size}; the step may be too long, or the solution may blow up or leave the model's domain. \
         Try shorter steps, another guess or wider bounds"
    )]
    StageNotConverged {
        /// The step.
        step: usize,
        /// The time at which it starts.
        time: String,
        /// The largest entry of the state there.
        size: String,
    },

    /// The state of a nonlinear equation grows beyond all bounds.
    #[error(
        "the state blows up in step {step}, at t = {time}, where its size is already {size}. Try \
         another guess, wider bounds or a shorter horizon"
    )]
    BlowUp {
        /// The step.
        step: usize,
        /// The time at which it starts.
        time: String,
        /// The largest entry of the state there.
        size: String,
    },

    /// No step along the gradient lowers a nonlinear cost.
    #[error(
        "the line search failed after {iterations} iterations, at a residual of {residual}: {}",
        .obstacle.as_ref().map_or(NOT_SMOOTH.into(), ToString::to_string)
    )]
    LineSearchFailed {
        /// How many Newton steps were taken.
        iterations: usize,
        /// The relative size of the gradient.
        residual: String,
        /// Why a trial step could not be evaluated, if one could not.
        obstacle: Option<Box<Error>>,
    },

    /// No way was found to meet all constraints. For a nonlinear problem that is a local finding.
    #[error(
        "the problem is infeasible: at best, {constraint} is still violated by {violation} at t = \
         {time}. Loosen it, or the bounds and constraints that work against it; if the model is \
         nonlinear, another guess may also help"
    )]
    Infeasible {
        /// The constraint that is violated most.
        constraint: String,
        /// By how much.
        violation: String,
        /// The time at which it is.
        time: String,
    },

    /// The cost has no minimum.
    #[error(
        "the problem is unbounded: the cost has fallen to {cost} while {unknown} grew to {size}. Bound it, or give it a cost"
    )]
    Unbounded {
        /// The unknown that grew most.
        unknown: String,
        /// Its size.
        size: String,
        /// The last cost.
        cost: String,
    },

    /// No grid gave the cost the accuracy that was asked for.
    #[error("the result has not reached the accuracy {accuracy}, but only {reached}: {reason}")]
    AccuracyNotReached {
        /// What was asked for.
        accuracy: String,
        /// The least estimate of any grid.
        reached: String,
        /// Why the refinement ended.
        reason: String,
    },

    /// The discrete problem has a solution, but that is none of the differential equation.
    #[error("the result is an artefact of the time steps: {finding}. {cure}")]
    NotVerified {
        /// What the check has found, and where.
        finding: String,
        /// What to try.
        cure: String,
    },

    /// An observer asked to stop.
    #[error("cancelled after {iterations} iterations")]
    Cancelled {
        /// How many iterations were done.
        iterations: usize,
    },

    /// Another part of a distributed problem has failed, and has the error that tells why.
    #[error("another process of the same solve has failed")]
    FailedElsewhere,

    /// The parts of a request do not go together.
    #[error("{reason}")]
    Unsupported {
        /// Why not, and what to do instead.
        reason: String,
    },

    /// Text or a file could not be understood.
    #[error("{}{cause}", place(.file, .line))]
    Parse {
        /// The file, if the text came from one.
        file: Option<String>,
        /// The line, if one is at fault.
        line: Option<usize>,
        /// What is wrong.
        cause: String,
    },

    /// A result could not be written.
    #[error("cannot write {file}: {cause}")]
    NotWritten {
        /// The file.
        file: String,
        /// What the system reported.
        cause: String,
    },

    /// A file could not be read.
    #[error("{file}: {cause}")]
    Io {
        /// The file.
        file: String,
        /// What the system reported.
        cause: String,
    },
}

/// Shorthands for the sibling crates.
#[doc(hidden)]
impl Error {
    pub fn invalid(name: impl ToString, value: impl ToString, requirement: impl ToString) -> Self {
        let (name, value) = (name.to_string(), value.to_string());
        Self::InvalidValue { name, value, requirement: requirement.to_string() }
    }

    pub fn unsupported(reason: impl ToString) -> Self {
        Self::Unsupported { reason: reason.to_string() }
    }

    pub fn parse(cause: impl ToString) -> Self {
        Self::Parse { file: None, line: None, cause: cause.to_string() }
    }

    pub fn io(file: &std::path::Path, cause: impl ToString) -> Self {
        Self::Io { file: file.display().to_string(), cause: cause.to_string() }
    }

    /// The same cause, placed at a line unless it has one.
    pub fn at_line(self, number: usize) -> Self {
        match self {
            Self::Parse { file, line, cause } => {
                Self::Parse { file, line: line.or(Some(number)), cause }
            }
            other => Self::parse(other).at_line(number),
        }
    }

    /// The same cause, placed in a file unless it has one.
    pub fn in_file(self, path: &std::path::Path) -> Self {
        match self {
            Self::Parse { file: None, line, cause } => {
                Self::Parse { file: Some(path.display().to_string()), line, cause }
            }
            Self::Parse { .. }
            | Self::Io { .. }
            | Self::InnerSolveFailed { .. }
            | Self::FailedElsewhere => self,
            other => Self::parse(other).in_file(path),
        }
    }
}

fn amount(bytes: &usize) -> String {
    match *bytes as f64 {
        bytes if bytes < 1e9 => format!("{:.1} MB", bytes / 1e6),
        bytes => format!("{:.2} GB", bytes / 1e9),
    }
}

fn choices(known: &[String]) -> String {
    match known {
        [] => "none is defined".into(),
        _ => format!("there are: {}", known.join(", ")),
    }
}

fn place(file: &Option<String>, line: &Option<usize>) -> String {
    match (file, line) {
        (Some(file), Some(line)) => format!("{file}, line {line}: "),
        (Some(file), None) => format!("{file}: "),
        (None, Some(line)) => format!("line {line}: "),
        (None, None) => String::new(),
    }
}

/// The message, since this is what `unwrap` and a `main` that returns an error print.
impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
