//! The choice between a matrix and its transpose.

/// Whether to use a matrix or its transpose. Complex entries are never conjugated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transpose {
    /// `M + z A`, for the state.
    No,
    /// `M + z Aᵀ`, for the adjoint.
    Yes,
}
