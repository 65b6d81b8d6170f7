//! One of B, R, C and Q, given by its entries or by its products.

use std::borrow::Cow;
use std::rc::Rc;

use rkopt_core::require::{self, show_rounded};
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{self, noise, pieces, pieces_mut, relative, zeros};
use rkopt_core::{Error, LinearMap, Operator, Profile, Real, Result, Transpose, sparse};

/// How a user has stated a control or an observation.
#[derive(Clone)]
pub(crate) enum Stated<'a, M, T> {
    Matrices(M),
    Products(Products<'a, T>),
}

/// B and R, or C and Q.
#[derive(Clone)]
pub(crate) struct Products<'a, T> {
    pub map: Rc<dyn LinearMap<T> + 'a>,
    pub norm: Rc<dyn LinearMap<T> + 'a>,
    /// The unknown of each control, if B is R with its rows moved there.
    pub unknowns: Option<Vec<Option<usize>>>,
}

impl<'a, M, T: Real> Stated<'a, M, T> {
    pub fn products(map: impl LinearMap<T> + 'a, norm: impl LinearMap<T> + 'a) -> Self {
        Self::Products(Products { map: Rc::new(map), norm: Rc::new(norm), unknowns: None })
    }
}

pub(super) enum Matrix<'p, T: Real> {
    Sparse(Cow<'p, CsMat<T>>),
    Products(&'p dyn LinearMap<T>, Transpose),
}

impl<'p, T: Real> Matrix<'p, T> {
    pub fn of_products(map: &'p dyn LinearMap<T>) -> Self {
        Self::Products(map, Transpose::No)
    }

    pub fn sparse(&self) -> Option<&CsMat<T>> {
        if let Self::Sparse(matrix) = self { Some(matrix) } else { None }
    }

    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Sparse(matrix) => (matrix.rows(), matrix.cols()),
            Self::Products(map, Transpose::No) => map.shape(),
            Self::Products(map, Transpose::Yes) => (map.shape().1, map.shape().0),
        }
    }

    pub fn diagonal(&self) -> Option<Vec<T>> {
        match self {
            Self::Sparse(matrix) => LinearMap::diagonal(&**matrix),
            Self::Products(map, _) => map.diagonal(),
        }
    }

    pub fn transposed(&self) -> Self {
        match self {
            Self::Sparse(matrix) => Self::Sparse(Cow::Owned(sparse::transposed(matrix))),
            Self::Products(map, Transpose::No) => Self::Products(*map, Transpose::Yes),
            Self::Products(map, Transpose::Yes) => Self::Products(*map, Transpose::No),
        }
    }

    /// `out ← K x`, for so many vectors.
    #[inline]
    pub fn multiply(&self, count: usize, x: &[T], out: &mut [T]) {
        match self {
            Self::Sparse(matrix) if matrix.nnz() == 0 => vector::clear(out),
            Self::Sparse(matrix) => sparse::multiply(matrix, x, out),
            Self::Products(map, side) => {
                for (x, out) in pieces(x, count).zip(pieces_mut(out, count)) {
                    match side {
                        Transpose::No => map.apply(x, out),
                        Transpose::Yes => map.apply_transposed(x, out),
                    }
                }
            }
        }
    }

    /// `out ← Kᵀ x`, likewise.
    pub fn multiply_transposed(&self, count: usize, x: &[T], out: &mut [T]) {
        let Self::Sparse(matrix) = self else { return self.transposed().multiply(count, x, out) };
        vector::clear(out);
        for (x, out) in pieces(x, count).zip(pieces_mut(out, count)) {
            super::add_product(sparse::entries(matrix).map(|(i, j, entry)| (j, i, entry)), x, out);
        }
    }

    pub fn image(&self, x: &[T]) -> Vec<T> {
        let mut image = zeros(self.shape().0);
        self.multiply(1, x, &mut image);
        image
    }

    /// `|K x| / |x|` for noise x.
    pub fn typical_size(&self, operator: &dyn Operator<T>) -> T {
        let x = noise(self.shape().1, 1);
        let image = self.image(&x);
        (operator.dot(&image, &image) / operator.dot(&x, &x)).sqrt()
    }

    pub fn require_shape(&self, name: &str, rows: usize, columns: usize) -> Result<()> {
        if let Some(matrix) = self.sparse() {
            return sparse::require_shape(name, matrix, rows, columns);
        }
        require::size(&format!("the number of rows of {name}"), self.shape().0, rows)?;
        require::size(&format!("the number of columns of {name}"), self.shape().1, columns)?;
        let diagonal = (rows == columns).then(|| self.diagonal()).flatten();
        diagonal.map_or(Ok(()), |diagonal| {
            require::vector(&format!("the diagonal of {name}"), &diagonal, rows)
        })
    }

    /// Tests `⟨K x, y⟩ = ⟨x, transposed y⟩` on noise. A symmetric matrix is its own `transposed`.
    pub fn require_transpose(
        &self,
        name: &str,
        transposed: &Self,
        operator: &dyn Operator<T>,
    ) -> Result<()> {
        let (rows, columns) = self.shape();
        let (x, y) = (noise(columns, 1), noise(rows, 2));
        let (of_x, of_y) = (self.image(&x), transposed.image(&y));
        let norm = |v: &[T]| operator.dot(v, v).sqrt();
        let gap = (operator.dot(&of_x, &y) - operator.dot(&x, &of_y)).abs();
        let defect = relative(gap, norm(&of_x) * norm(&y) + norm(&x) * norm(&of_y));
        if defect <= Profile::rounding() {
            return Ok(());
        }
        let evidence =
            format!("⟨K x, y⟩ differs from ⟨x, Kᵀ y⟩ (relative defect {})", show_rounded(&defect));
        Err(Error::NotSymmetric { name: name.into(), evidence })
    }

    /// Probes whether a square matrix is symmetric, and definite once its diagonal is raised by `nudge`.
    pub fn require_definite(
        &self,
        name: &str,
        nudge: &T,
        operator: &dyn Operator<T>,
    ) -> Result<()> {
        self.require_transpose(name, self, operator)?;
        Profile::require_definite(name, operator, self.shape().0, &|x, out| {
            self.multiply(1, x, out);
            vector::add_scaled(out, nudge, x);
        })
    }
}
