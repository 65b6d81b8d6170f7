//! A user's operator at each depth, with a user's scheme, through every solver; and the checker.

use std::cell::Cell;

use rkopt::nalgebra::{DMatrix, DVector};
use rkopt::prelude::*;
use rkopt::{Complex, Error, Fault, Method, Result, ShiftedSolver, Transpose, check_operator};

use crate::dense::{Dense, sequence};
use crate::support::*;

/// Qin and Zhang's symplectic DIRK scheme.
struct QinZhang;

impl Scheme for QinZhang {
    fn tableau<T: Real>(&self) -> Result<Tableau<T>> {
        Tableau::new(
            vec![vec![T::ratio(1, 4)], vec![T::ratio(1, 2), T::ratio(1, 4)]],
            vec![T::ratio(1, 2); 2],
        )
    }
}

/// Products alone. Its Aᵀ and its offset may be wrong on purpose.
#[derive(Clone)]
struct Products<T: Real> {
    m: DMatrix<T>,
    a: DMatrix<T>,
    transposed: DMatrix<T>,
    offset: T,
}

impl<T: Real> Products<T> {
    fn new(m: &DMatrix<T>, a: &DMatrix<T>) -> Self {
        Self { m: m.clone(), a: a.clone(), transposed: a.transpose(), offset: T::zero() }
    }
}

fn multiply<T: Real>(matrix: &DMatrix<T>, x: &[T], out: &mut [T]) {
    out.clone_from_slice((matrix * DVector::from_column_slice(x)).as_slice());
}

impl<T: Real> Operator<T> for Products<T> {
    fn dim(&self) -> usize {
        self.m.nrows()
    }
    fn mass(&self, x: &[T], out: &mut [T]) {
        multiply(&self.m, x, out);
    }
    fn stiffness(&self, x: &[T], out: &mut [T]) {
        multiply(&self.a, x, out);
        out[0] += &self.offset;
    }
    fn stiffness_transposed(&self, x: &[T], out: &mut [T]) {
        multiply(&self.transposed, x, out);
    }
}

/// Products, with a solver of its own that is off by a factor, and perhaps with matrices.
struct Tuned {
    products: Products<f64>,
    factor: f64,
    matrices: Option<SparseOperator<f64>>,
    factorisations: Cell<usize>,
}

impl Tuned {
    fn new(products: &Products<f64>) -> Self {
        Self {
            products: products.clone(),
            factor: 1.0,
            matrices: None,
            factorisations: Cell::new(0),
        }
    }
}

impl Operator<f64> for Tuned {
    fn dim(&self) -> usize {
        self.products.dim()
    }
    fn mass(&self, x: &[f64], out: &mut [f64]) {
        self.products.mass(x, out);
    }
    fn stiffness(&self, x: &[f64], out: &mut [f64]) {
        self.products.stiffness(x, out);
    }
    fn stiffness_transposed(&self, x: &[f64], out: &mut [f64]) {
        self.products.stiffness_transposed(x, out);
    }
    fn matrices(&self) -> Option<&SparseOperator<f64>> {
        self.matrices.as_ref()
    }
    fn shifted(&self, z: &Complex<f64>) -> Result<Box<dyn ShiftedSolver<f64> + '_>> {
        self.factorisations.set(self.factorisations.get() + 1);
        let inverse = self
            .products
            .m
            .zip_map(&self.products.a, |m, a| (m + z * a) * self.factor)
            .lu()
            .try_inverse()
            .unwrap();
        Ok(Box::new(move |x: &mut [Complex<f64>], transpose| {
            let b = DVector::from_column_slice(x);
            x.copy_from_slice(
                if transpose == Transpose::Yes { inverse.tr_mul(&b) } else { &inverse * b }
                    .as_slice(),
            );
            Ok(())
        }))
    }
}

#[test]
fn every_depth_gives_the_same_solution() {
    let mut dense = Dense::<f64>::random(6, 2, (true, true), &mut sequence());
    for symmetric in [false, true] {
        if symmetric {
            dense.a = &dense.a + dense.a.transpose();
        }
        let products = Products::new(&dense.m, &dense.a);
        let matrices = SparseOperator::new(sparse(&dense.m), sparse(&dense.a)).ok();
        let (tuned, full) = (Tuned::new(&products), Tuned { matrices, ..Tuned::new(&products) });
        let operators: [&dyn Operator<f64>; 3] = [&products, &tuned, &full];
        for scheme in [QinZhang.tableau().unwrap(), scheme("lobatto-iiia-3"), scheme("sdirk4")] {
            let expected =
                solve_with(Solver::Direct, &dense.problem_on(&full, &1.0), &scheme, &uneven_grid());
            let (control, zero) =
                (expected.stage_controls().unwrap(), vec![0.0; 10 * scheme.stages()]);
            assert!(distance(&dense.gradient(&scheme, &uneven_grid(), &control), &zero) < 1e-11);
            for (operator, solver) in
                operators.into_iter().flat_map(|o| [(o, Solver::Auto), (o, Solver::Iterative)])
            {
                assert_eq!(check_operator(&operator), []);
                let solution =
                    solve_with(solver, &dense.problem_on(operator, &1.0), &scheme, &uneven_grid());
                assert!(
                    solution.method() == Method::Iterative
                        && solution_distance(&solution, &expected) < 1e-8
                );
            }
        }
        let without_matrices = dense.problem_on(&tuned, &1.0);
        assert!(
            message(without_matrices.discretise(&QinZhang, &uneven_grid()).unwrap().assemble())
                .contains("matrices")
        );
    }
}

#[test]
fn products_alone_reach_256_bits() {
    let dense = Dense::<Fine>::random(3, 2, (true, true), &mut sequence());
    let (one, gauss, grid) = (Fine::int(1), scheme("gauss-3"), uneven_grid());
    let solution = solve_with(
        Solver::Auto,
        &dense.problem_on(Products::new(&dense.m, &dense.a), &one),
        &gauss,
        &grid,
    );
    assert!(
        solution_distance(
            &solution,
            &solve_with(Solver::Direct, &dense.problem(&one), &gauss, &grid)
        ) < num("1e-60")
    );
}

#[test]
fn factors_serve_equal_steps_and_new_data() {
    let dense = Dense::<f64>::random(4, 2, (false, false), &mut sequence());
    let tuned = Tuned::new(&Products::new(&dense.m, &dense.a));
    let problem = |initial: f64, terminal: f64, tracking: f64| {
        Problem::new(&tuned)
            .initial(vec![initial; 4])
            .terminal_target(vec![terminal; 4])
            .tracking_target(vec![tracking; 4])
    };
    // Steps of 0.1 and 0.3, up to the rounding of their ends.
    let grid = TimeGrid::new(vec![0.0, 0.1, 0.2, 0.3, 0.6, 0.9, 1.0]).unwrap();
    let first = problem(0.0, 1.0, 0.0);
    let mut discrete = first.discretise(&RadauIIA(3), &grid).unwrap();
    discrete.solve(Options::new()).unwrap();
    discrete.set_initial(vec![1.0; 4]).unwrap();
    discrete.set_terminal_target(vec![2.0; 4]).unwrap();
    discrete.set_tracking_target(vec![3.0; 4]).unwrap();
    let reused = discrete.solve(Options::new()).unwrap();
    assert_eq!(tuned.factorisations.get(), 4);
    assert_eq!(
        solution_distance(&reused, &problem(1.0, 2.0, 3.0).solve(&RadauIIA(3), &grid).unwrap()),
        0.0
    );
}

#[test]
fn the_checker_names_each_fault_and_no_solve_hides_one() {
    let dense = Dense::<f64>::random(5, 2, (true, true), &mut sequence());
    let sound = Products::new(&dense.m, &dense.a);
    let with = |products: Products<f64>| Tuned::new(&products);
    let diagonal =
        |last: f64| DMatrix::from_diagonal(&DVector::from(vec![1.0, 2.0, 3.0, 4.0, last]));
    let other = SparseOperator::new(sparse(&dense.m), sparse(&(&dense.a * 2.0))).ok();
    for (operator, fault) in [
        (with(Products { offset: 1e-6, ..sound.clone() }), Fault::NotLinear),
        (with(Products { transposed: dense.a.clone(), ..sound.clone() }), Fault::FalseSymmetry),
        (
            with(Products { transposed: dense.a.transpose() * 1.000_001, ..sound.clone() }),
            Fault::WrongTranspose,
        ),
        (
            with(Products { m: &dense.m + &dense.a * 1e-6, ..sound.clone() }),
            Fault::MassNotSymmetric,
        ),
        (with(Products { m: diagonal(-1e-3), ..sound.clone() }), Fault::MassNotDefinite),
        (with(Products { m: diagonal(0.0), ..sound.clone() }), Fault::MassNotDefinite),
        (Tuned { factor: 1.000_001, ..with(sound.clone()) }, Fault::InexactSolve),
        (Tuned { matrices: other, ..with(sound.clone()) }, Fault::MatricesDiffer),
    ] {
        assert_eq!(check_operator(&operator)[0].fault, fault);
        let problem = dense.problem_on(&operator, &1.0);
        let solver = if fault == Fault::MatricesDiffer { Solver::Direct } else { Solver::Auto };
        let result = problem
            .discretise(&Gauss(2), &uneven_grid())
            .and_then(|mut d| d.solve(Options::new().solver(solver)));
        assert!(
            matches!(
                result,
                Err(Error::NotSymmetric { .. }
                    | Error::NotPositiveDefinite { .. }
                    | Error::NotConverged { .. })
            ),
            "{fault:?}"
        );
    }
}
