//! How the control enters the equation and the cost: the matrices B and R.

use rkopt_core::sprs::CsMat;
use rkopt_core::{Real, sparse};

/// The input matrix B of `M y' + A y = B u`, with the matrix R of the control's norm `uᵀ R u`.
#[derive(Clone, Debug)]
pub struct Control<T>(pub(super) Kind<T>);

#[derive(Clone, Debug)]
pub(super) enum Kind<T> {
    None,
    Everywhere,
    Restricted { unknowns: Vec<Option<usize>>, norm: CsMat<T> },
    Matrix { input: CsMat<T>, norm: CsMat<T> },
}

impl<T: Real> Control<T> {
    /// No control at all, as where only parameters or the initial value are sought.
    pub fn none() -> Self {
        Self(Kind::None)
    }

    /// `B = R = M`: the control lives where the state does, and `u = p / ν`.
    pub fn everywhere() -> Self {
        Self(Kind::Everywhere)
    }

    /// A control on some of the state's unknowns, such as those of a region or a boundary, with R
    /// their mass matrix. B is R with its rows moved to those unknowns, so `u = p / ν` there and no
    /// solve with R is needed.
    ///
    /// An entry may have `None` as its unknown, if it lies where the state is prescribed.
    pub fn restricted(
        unknowns: impl IntoIterator<Item = impl Into<Option<usize>>>,
        norm: CsMat<T>,
    ) -> Self {
        let unknowns = unknowns.into_iter().map(Into::into).collect();
        Self(Kind::Restricted { unknowns, norm: sparse::by_rows(norm) })
    }

    /// Any n × m matrix B, with `R = I`.
    pub fn matrix(input: CsMat<T>) -> Self {
        let identity = sparse::identity(input.cols());
        Self::matrix_with_norm(input, identity)
    }

    /// Any n × m matrix B, with a symmetric positive definite m × m matrix R.
    pub fn matrix_with_norm(input: CsMat<T>, norm: CsMat<T>) -> Self {
        Self(Kind::Matrix { input: sparse::by_rows(input), norm: sparse::by_rows(norm) })
    }
}
