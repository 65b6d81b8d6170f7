//! What the tests share.

use rkopt::nalgebra::DMatrix;
use rkopt::prelude::*;
use rkopt::sprs::{CsMat, TriMat};

pub type Fine = Mp<256>;

pub fn num<T: Real>(text: &str) -> T {
    T::parse(text).unwrap()
}

/// The paper's 14 schemes, then the other built-in ones.
pub fn all_schemes<T: Real>() -> Vec<(&'static str, Tableau<T>)> {
    let schemes = [
        ("stormer-verlet", StormerVerlet.tableau()),
        ("sdirk4", Sdirk4.tableau()),
        ("radau-ia-2", RadauIA(2).tableau()),
        ("radau-iia-2", RadauIIA(2).tableau()),
        ("gauss-2", Gauss(2).tableau()),
        ("lobatto-iiia-3", LobattoIIIA(3).tableau()),
        ("lobatto-iiib-3", LobattoIIIB(3).tableau()),
        ("lobatto-iiic-3", LobattoIIIC(3).tableau()),
        ("radau-ia-3", RadauIA(3).tableau()),
        ("radau-iia-3", RadauIIA(3).tableau()),
        ("gauss-3", Gauss(3).tableau()),
        ("lobatto-iiia-4", LobattoIIIA(4).tableau()),
        ("lobatto-iiib-4", LobattoIIIB(4).tableau()),
        ("lobatto-iiic-4", LobattoIIIC(4).tableau()),
        ("crouzeix3", Crouzeix3.tableau()),
        ("crouzeix4", Crouzeix4.tableau()),
        ("rk4", Rk4.tableau()),
        ("gauss-1", Gauss(1).tableau()),
        ("radau-ia-1", RadauIA(1).tableau()),
        ("lobatto-iiib-2", LobattoIIIB(2).tableau()),
        ("gauss-6", Gauss(6).tableau()),
    ];
    schemes.map(|(name, tableau)| (name, tableau.unwrap())).into()
}

pub fn scheme<T: Real>(name: &str) -> Tableau<T> {
    all_schemes().into_iter().find(|(known, _)| *known == name).unwrap().1
}

pub fn distance<T: Real>(x: &[T], y: &[T]) -> T {
    assert_eq!(x.len(), y.len());
    let gaps = x.iter().zip(y).map(|(x, y)| (x.clone() - y).abs());
    gaps.inspect(|gap| assert!(gap.is_finite())).fold(T::zero(), T::max)
}

/// The largest difference in anything that two solutions hold.
pub fn solution_distance<T: Real>(x: &Solution<T>, y: &Solution<T>) -> T {
    let everything = |solution: &Solution<T>| {
        let mut all = vec![solution.cost().clone()];
        for k in 0..=solution.steps() {
            let at_point = [solution.state(k), solution.adjoint(k), solution.control(k)];
            all.extend(at_point.into_iter().flat_map(Result::unwrap));
        }
        for (k, i) in
            (0..solution.steps()).flat_map(|k| (0..solution.stages()).map(move |i| (k, i)))
        {
            let at_stage = [
                solution.stage_state(k, i),
                solution.stage_adjoint(k, i),
                solution.stage_control(k, i),
            ];
            all.extend(at_stage.into_iter().flat_map(Result::unwrap));
        }
        all
    };
    distance(&everything(x), &everything(y))
}

pub fn sparse<T: Real>(matrix: &DMatrix<T>) -> CsMat<T> {
    let mut triplets = TriMat::new(matrix.shape());
    for (index, value) in matrix.iter().enumerate().filter(|(_, value)| !value.is_zero()) {
        triplets.add_triplet(index % matrix.nrows(), index / matrix.nrows(), value.clone());
    }
    triplets.to_csc()
}

pub fn matrix<const COLUMNS: usize>(rows: &[[f64; COLUMNS]]) -> CsMat<f64> {
    sparse(&DMatrix::from_row_slice(rows.len(), COLUMNS, rows.as_flattened()))
}

pub fn dense<T: Real>(matrix: &CsMat<T>) -> DMatrix<T> {
    DMatrix::from_fn(matrix.rows(), matrix.cols(), |i, j| {
        matrix.get(i, j).cloned().unwrap_or_else(T::zero)
    })
}

pub fn solve_with<T: Real>(
    solver: Solver,
    problem: &Problem<T>,
    scheme: &Tableau<T>,
    grid: &TimeGrid<T>,
) -> Solution<T> {
    problem.discretise(scheme, grid).unwrap().solve(Options::new().solver(solver)).unwrap()
}

pub const MANY_MODES: usize = 300;

/// Decaying modes that start at 1: too many for the Riccati recursion to take them all.
pub fn many_modes() -> Problem<'static, f64> {
    let operator = DiagonalOperator::new((0..MANY_MODES).map(|rate| rate as f64).collect());
    Problem::new(operator.unwrap()).initial(vec![1.0; MANY_MODES]).control_weight(1e-2)
}

/// A grid on [0, 1] whose steps all differ.
pub fn uneven_grid<T: Real>() -> TimeGrid<T> {
    TimeGrid::new([0, 1, 4, 6, 13, 17].map(|k| T::ratio(k, 17)).into()).unwrap()
}

/// The message of an error that must occur.
pub fn message<V>(result: rkopt::Result<V>) -> String {
    result.err().expect("this must fail").to_string()
}

/// The same cases in every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2013);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
