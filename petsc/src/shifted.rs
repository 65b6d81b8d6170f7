//! Solves with `M + z A`, where PETSc's scalars are real.
//!
//! For `z = α + iβ`, with `W = M + α A` and `T = β A`, the real and imaginary parts solve
//!
//! ```text
//! [W  −T] [x]   [f]                                [W    −T  ]
//! [T   W] [y] = [g],   which is preconditioned by  [T  W + 2T].
//! ```
//!
//! That takes two solves with `W + T`, each by one cycle of multigrid. For a symmetric positive A and
//! exact solves the eigenvalues lie in [1/2, 1] (Axelsson, Neytcheva and Ahmad, *A comparison of
//! iterative methods to solve complex valued linear algebraic systems*).

use std::rc::Rc;

use rkopt::internal::vector::{add, add_scaled, scale, subtract};
use rkopt::{Complex, Error, Result, ShiftedSolver, Transpose};

use crate::Matrix;
use crate::ffi::{Ending, FunctionKrylov, Krylov};
use crate::world::dot;

/// The options of a real solve, where the user sets no others.
const DEFAULTS: [(&str, &str); 13] = [
    ("-ksp_max_it", "1000"),
    ("-ksp_gmres_restart", "60"),
    (concat!("-", env!("PETSC_REFINEMENT_OPTION")), "refine_ifneeded"),
    ("-pc_type", "hypre"),
    ("-pc_factor_mat_solver_type", "mumps"),
    // Sparse coarse levels, without which a cycle in a solid takes twice as long.
    ("-pc_hypre_boomeramg_coarsen_type", "HMIS"),
    ("-pc_hypre_boomeramg_interp_type", "ext+i"),
    ("-pc_hypre_boomeramg_P_max", "4"),
    ("-pc_hypre_boomeramg_agg_nl", "1"),
    ("-pc_hypre_boomeramg_agg_num_paths", "2"),
    // Unlike plain Gauss-Seidel on each rank, these converge for every definite matrix.
    ("-pc_hypre_boomeramg_relax_type_down", "l1-Gauss-Seidel"),
    ("-pc_hypre_boomeramg_relax_type_up", "backward-l1-Gauss-Seidel"),
    ("-pc_hypre_boomeramg_no_CF", "true"),
];

const TOLERANCE: f64 = 1e-13;
const ROUGH_TOLERANCE: f64 = 1e-3;
/// PETSc measures the preconditioned residual. Where that meets the tolerance, the backward error may
/// be this many times as large.
const SLACK: f64 = 1024.0;
/// The matrix with its multigrid levels takes about so many bytes for each of its entries.
const BYTES_PER_ENTRY: usize = 60;

#[derive(Clone)]
pub struct Pencil {
    pub mass: Rc<Matrix>,
    pub stiffness: Rc<Matrix>,
    pub is_symmetric: bool,
}

pub struct Shifted {
    z: Complex<f64>,
    /// For A, and for `Aᵀ` if that differs. Each solver is made when it is first needed.
    sides: Vec<(Pencil, Option<Solver>)>,
}

struct Solver {
    z: Complex<f64>,
    pencil: Pencil,
    /// `W + T`
    sum: Matrix,
    size: f64,
    real: Krylov,
    uses_cg: bool,
    /// For the two parts together, if z is complex.
    pair: Option<FunctionKrylov>,
}

impl Shifted {
    pub fn new(z: Complex<f64>, pencil: Pencil, transposed: Option<Pencil>) -> Self {
        Self {
            z,
            sides: [pencil].into_iter().chain(transposed).map(|pencil| (pencil, None)).collect(),
        }
    }

    fn side(&mut self, side: Transpose) -> Result<&mut Solver> {
        let index = if side == Transpose::No { 0 } else { self.sides.len() - 1 };
        match &mut self.sides[index] {
            (_, Some(solver)) => Ok(solver),
            (pencil, empty) => Ok(empty.insert(Solver::new(self.z, pencil.clone())?)),
        }
    }
}

impl ShiftedSolver<f64> for Shifted {
    fn solve(&mut self, x: &mut [Complex<f64>], transpose: Transpose) -> Result<()> {
        let solver = self.side(transpose)?;
        let mut parts: Vec<f64> = x.iter().map(|x| x.re).chain(x.iter().map(|x| x.im)).collect();
        match solver.pair {
            Some(_) => solver.solve(&mut parts)?,
            None => parts.chunks_mut(x.len()).try_for_each(|part| solver.solve(part))?,
        }
        let (re, im) = parts.split_at(x.len());
        for (x, (&re, &im)) in x.iter_mut().zip(re.iter().zip(im)) {
            *x = Complex::new(re, im);
        }
        Ok(())
    }

    fn solve_real(&mut self, x: &mut [f64], transpose: Transpose) -> Result<()> {
        self.side(transpose)?.solve(x)
    }

    fn estimate_real(&mut self, x: &mut [f64], transpose: Transpose) -> Result<()> {
        let solver = self.side(transpose)?;
        let (tolerance, _) = solver.real.limits()?;
        solver.real.set_tolerance(tolerance.max(ROUGH_TOLERANCE))?;
        let result = solver.solve(x);
        solver.real.set_tolerance(tolerance).and(result)
    }

    fn bytes(&self) -> usize {
        let made = self.sides.iter().filter_map(|(_, solver)| solver.as_ref());
        made.map(|solver| solver.sum.own_entries().unwrap_or(0) * BYTES_PER_ENTRY).sum()
    }
}

fn real_options(method: &str) -> Vec<(&str, &str)> {
    DEFAULTS.into_iter().chain([("-ksp_type", method)]).collect()
}

impl Solver {
    fn new(z: Complex<f64>, pencil: Pencil) -> Result<Self> {
        let sum = pencil.mass.plus(z.re + z.im.abs(), &pencil.stiffness)?;
        let uses_cg = pencil.is_symmetric && z.im == 0.0;
        let real =
            Krylov::new(&sum, TOLERANCE, &real_options(if uses_cg { "cg" } else { "gmres" }))?;
        let (tolerance, iterations) = real.limits()?;
        let of_pair = [
            ("-pair_ksp_max_it", &*iterations.to_string()),
            ("-pair_ksp_gmres_restart", "60"),
            (concat!("-pair_", env!("PETSC_REFINEMENT_OPTION")), "refine_ifneeded"),
            ("-pair_pc_type", "none"),
        ];
        let pair = (z.im != 0.0)
            .then(|| FunctionKrylov::new(2 * sum.own_shape().0, c"pair_", tolerance, &of_pair));
        Ok(Self {
            z,
            pencil,
            size: sum.max_row_sum()?,
            sum,
            real,
            uses_cg,
            pair: pair.transpose()?,
        })
    }

    /// For a real vector, or for the two parts of a complex one, one after the other.
    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        let size = dot(x, x).sqrt();
        if size == 0.0 || !size.is_finite() {
            // What has overflowed stays so, as it would in a direct solve.
            scale(x, &size);
            return Ok(());
        }
        // PETSc also has an absolute tolerance.
        let rhs: Vec<f64> = x.iter().map(|entry| entry / size).collect();
        let mut ending = self.iterate(&rhs, x)?;
        if !ending.has_converged && self.uses_cg {
            // A growing mode makes the matrix indefinite.
            self.uses_cg = false;
            self.real.configure(&real_options("gmres"))?;
            ending = self.iterate(&rhs, x)?;
        }
        self.require_solution(&rhs, x, &ending)?;
        scale(x, &size);
        Ok(())
    }

    fn iterate(&self, rhs: &[f64], x: &mut [f64]) -> Result<Ending> {
        let Some(pair) = &self.pair else { return self.real.solve(rhs, x) };
        let mut image = vec![0.0; rhs.len()];
        let mut preconditioned = image.clone();
        self.precondition(rhs, &mut preconditioned)?;
        let mut product = |x: &[f64], out: &mut [f64]| {
            self.multiply(x, &mut image)?;
            self.precondition(&image, out)
        };
        pair.solve(&mut product, &preconditioned, x)
    }

    fn require_solution(&self, rhs: &[f64], x: &[f64], ending: &Ending) -> Result<()> {
        let mut residual = vec![0.0; rhs.len()];
        self.multiply(x, &mut residual)?;
        subtract(&mut residual, rhs);
        let error = dot(&residual, &residual).sqrt() / (self.size * dot(x, x).sqrt() + 1.0);
        let (tolerance, _) = self.real.limits()?;
        let slack = if ending.has_converged { SLACK } else { 1.0 };
        if error <= slack * tolerance.max(f64::EPSILON) {
            return Ok(());
        }
        Err(Error::InnerSolveFailed {
            system: format!("M + z A for z = {:.3e} + {:.3e} i", self.z.re, self.z.im),
            evidence: format!(
                "PETSc's residual is {error:.2e} after {} iterations, and its tolerance is {tolerance:.2e}. \
                 Check PETSC_OPTIONS, or set them to `-pc_type lu` for MUMPS",
                ending.iterations
            ),
        })
    }

    /// `out ← (M + z A) x`
    fn multiply(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        if self.pair.is_none() {
            return self.sum.multiply(Transpose::No, x, out);
        }
        let (re, im) = x.split_at(x.len() / 2);
        let (out_re, out_im) = out.split_at_mut(re.len());
        self.pencil.mass.multiply(Transpose::No, re, out_re)?;
        self.pencil.mass.multiply(Transpose::No, im, out_im)?;
        for (part, factor) in [(re, self.z), (im, self.z * Complex::i())] {
            let image = self.stiffness(part)?;
            add_scaled(out_re, &factor.re, &image);
            add_scaled(out_im, &factor.im, &image);
        }
        Ok(())
    }

    /// The sum of the two rows gives `h = x + y`, and the second then y. A negative β conjugates.
    fn precondition(&self, rhs: &[f64], out: &mut [f64]) -> Result<()> {
        let sign = self.z.im.signum();
        let (f, g) = rhs.split_at(rhs.len() / 2);
        let (x, y) = out.split_at_mut(f.len());
        let mut second: Vec<f64> = g.iter().map(|g| g * sign).collect();
        let mut both = f.to_vec();
        add(&mut both, &second);
        self.real.precondition(&both, x)?;
        add_scaled(&mut second, &-self.z.im.abs(), &self.stiffness(x)?);
        self.real.precondition(&second, y)?;
        subtract(x, y);
        scale(y, &sign);
        Ok(())
    }

    fn stiffness(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut image = vec![0.0; x.len()];
        self.pencil.stiffness.multiply(Transpose::No, x, &mut image).map(|()| image)
    }
}
