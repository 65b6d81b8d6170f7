//! Kernels with vector instructions, most of them faer's, which the factorisations pick up when
//! their numbers are real or complex doubles.

use std::any::Any;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::LuError;
use faer::sparse::linalg::lu::{LuRef, NumericLu, SymbolicLu, factorize_symbolic_lu};
use faer::traits::ComplexField;
use faer::{Accum, Conj, MatMut, MatRef, Par};
use num_complex::Complex;
use sprs::CsMat;

use crate::sparse::Entry;
use crate::sparse::ldl::lanes::Portable;
use crate::sparse::ldl::solve::{self, NATIVE_LANES, Task};
use crate::sparse::lu::{Substitution, pattern, too_large};
use crate::{Result, Transpose};

type MaybeLu<E> = Option<Box<dyn Substitution<E>>>;

/// The kernels for one number type. As plain functions they are compiled once, in this crate.
pub(crate) struct Native<E: Entry> {
    /// The forward and the backward substitution of LDLᵀ.
    pub substitutions: [fn(&mut Task<E>); 2],
    /// `C ← C − A B`, on the lower triangle alone if the flag is set.
    pub subtract_product: fn(MatMut<E>, MatRef<E>, MatRef<E>, bool),
    /// Factorises the matrix whose columns are the given rows.
    pub sparse_lu: fn(&CsMat<E>) -> Result<MaybeLu<E>>,
}

pub(crate) fn native<E: Entry>() -> Option<&'static Native<E>> {
    static REAL: Native<f64> =
        Native { substitutions: [forward, backward], subtract_product, sparse_lu };
    static COMPLEX: Native<Complex<f64>> =
        Native { substitutions: [forward, backward], subtract_product, sparse_lu };
    (&REAL as &dyn Any).downcast_ref().or((&COMPLEX as &dyn Any).downcast_ref())
}

/// Defines a substitution that chooses its instructions at run time.
macro_rules! substitution {
    ($name:ident) => {
        fn $name<E: Entry<RealField = f64>>(task: &mut Task<E>) {
            #[cfg(target_arch = "x86_64")]
            if let Some(avx2) = pulp::x86::V3::try_new() {
                return avx2.vectorize(
                    #[inline(always)]
                    || solve::$name::<E, NATIVE_LANES>(avx2, task),
                );
            }
            solve::$name::<E, NATIVE_LANES>(Portable, task);
        }
    };
}

substitution!(forward);
substitution!(backward);

fn subtract_product<E: ComplexField>(c: MatMut<E>, a: MatRef<E>, b: MatRef<E>, lower: bool) {
    let full = BlockStructure::Rectangular;
    let part = if lower { BlockStructure::TriangularLower } else { full };
    matmul(c, part, Accum::Add, a, full, b, full, -E::one_impl(), Par::Seq);
}

struct FaerLu<E> {
    symbolic: SymbolicLu<usize>,
    numeric: NumericLu<usize, E>,
    memory: MemBuffer,
}

fn sparse_lu<E: ComplexField + 'static>(columns: &CsMat<E>) -> Result<MaybeLu<E>> {
    let symbolic =
        factorize_symbolic_lu(pattern(columns), Default::default()).map_err(too_large)?;
    let scratch = symbolic.factorize_numeric_lu_scratch::<E>(Par::Seq, Default::default());
    let mut memory = MemBuffer::try_new(scratch).map_err(too_large)?;
    let (matrix, mut numeric) =
        (SparseColMatRef::new(pattern(columns), columns.data()), NumericLu::new());
    let stack = MemStack::new(&mut memory);
    match symbolic.factorize_numeric_lu(&mut numeric, matrix, Par::Seq, stack, Default::default()) {
        Ok(_) => {}
        Err(LuError::SymbolicSingular { .. }) => return Ok(None),
        Err(cause) => return Err(too_large(cause)),
    }
    let scratch = symbolic.solve_in_place_scratch::<E>(1, Par::Seq);
    let memory =
        MemBuffer::new(scratch.or(symbolic.solve_transpose_in_place_scratch::<E>(1, Par::Seq)));
    Ok(Some(Box::new(FaerLu { symbolic, numeric, memory })))
}

impl<E: ComplexField> Substitution<E> for FaerLu<E> {
    fn solve(&mut self, x: &mut [E], transpose: Transpose) {
        let lu = LuRef::new_unchecked(&self.symbolic, &self.numeric);
        let (n, stack) = (x.len(), MemStack::new(&mut self.memory));
        let x = MatMut::from_column_major_slice_mut(x, n, 1);
        match transpose {
            Transpose::No => lu.solve_in_place_with_conj(Conj::No, x, Par::Seq, stack),
            Transpose::Yes => lu.solve_transpose_in_place_with_conj(Conj::No, x, Par::Seq, stack),
        }
    }
}
