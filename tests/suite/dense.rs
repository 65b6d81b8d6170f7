//! An oracle that knows no adjoint: the discrete cost by dense forward steps, and its stationary
//! point from differences, which are exact for a quadratic.

use rkopt::nalgebra::{DMatrix, DVector};
use rkopt::prelude::*;

use crate::support::sparse;

/// `weight/2 · |output y − (target + t drift)|²_norm`
#[derive(Clone, Debug)]
pub struct Term<T: Real> {
    pub weight: T,
    pub output: DMatrix<T>,
    pub norm: DMatrix<T>,
    pub target: DVector<T>,
    pub drift: DVector<T>,
}

/// `M y' + A y = B u + t² source`
#[derive(Clone, Debug)]
pub struct Dense<T: Real> {
    pub m: DMatrix<T>,
    pub a: DMatrix<T>,
    pub b: DMatrix<T>,
    pub r: DMatrix<T>,
    pub nu: T,
    pub initial: DVector<T>,
    pub source: DVector<T>,
    pub terminal: Option<Term<T>>,
    pub tracking: Option<Term<T>>,
}

pub fn list<T: Real>(vector: &DVector<T>) -> Vec<T> {
    vector.as_slice().to_vec()
}

impl<T: Real> Term<T> {
    fn at(&self, time: &T) -> DVector<T> {
        &self.target + &self.drift * time.clone()
    }

    fn cost(&self, y: &DVector<T>, time: &T) -> T {
        let misfit = &self.output * y - self.at(time);
        misfit.dot(&(&self.norm * &misfit)) * &self.weight / T::int(2)
    }

    fn observation(&self) -> Observation<T> {
        Observation::output_with_norm(sparse(&self.output), sparse(&self.norm))
    }
}

impl<T: Real> Dense<T> {
    /// A problem with entries drawn from `next`, which gives numbers in [−1, 1].
    pub fn random(n: usize, m: usize, terms: (bool, bool), next: &mut dyn FnMut() -> T) -> Self {
        let mut matrix = |rows, cols| DMatrix::from_fn(rows, cols, |_, _| next());
        let definite =
            |root: DMatrix<T>| root.tr_mul(&root) + DMatrix::identity(root.nrows(), root.nrows());
        let mut term = |outputs: usize| Term {
            weight: matrix(1, 1)[0].clone() + T::int(2),
            output: matrix(outputs, n),
            norm: definite(matrix(outputs, outputs)),
            target: matrix(outputs, 1).column(0).into(),
            drift: matrix(outputs, 1).column(0).into(),
        };
        let (terminal, tracking) =
            (terms.0.then(|| term(n + 1)), terms.1.then(|| term(n.div_ceil(2))));
        Self {
            m: definite(matrix(n, n)),
            a: matrix(n, n) / T::int(2),
            b: matrix(n, m),
            r: definite(matrix(m, m)),
            nu: T::ratio(1, 5),
            initial: matrix(n, 1).column(0).into(),
            source: matrix(n, 1).column(0).into(),
            terminal,
            tracking,
        }
    }

    /// The same problem for rkopt, on the operator's matrices or on a stand-in for them.
    pub fn problem_on<'a>(&'a self, operator: impl Operator<T> + 'a, end: &T) -> Problem<'a, T> {
        let mut problem = Problem::new(operator)
            .initial(list(&self.initial))
            .source(Signal::varying(|t: &T| list(&(&self.source * t.clone().powi(2)))))
            .control(Control::matrix_with_norm(sparse(&self.b), sparse(&self.r)))
            .control_weight(self.nu.clone());
        if let Some(term) = &self.terminal {
            let target = list(&term.at(end));
            problem = problem.terminal_target(target).terminal_weight(term.weight.clone());
            problem = problem.terminal_observation(term.observation());
        }
        if let Some(term) = &self.tracking {
            let target = Signal::varying(|t: &T| list(&term.at(t)));
            problem = problem.tracking_target(target).tracking_weight(term.weight.clone());
            problem = problem.tracking_observation(term.observation());
        }
        problem
    }

    pub fn problem(&self, end: &T) -> Problem<'_, T> {
        self.problem_on(SparseOperator::new(sparse(&self.m), sparse(&self.a)).unwrap(), end)
    }

    /// The discrete cost and the last state, for stage controls ordered by step and stage.
    pub fn run(&self, scheme: &Tableau<T>, grid: &TimeGrid<T>, control: &[T]) -> (T, Vec<T>) {
        let (n, m, s) = (self.m.nrows(), self.r.nrows(), scheme.stages());
        let (mut y, mut cost) = (self.initial.clone(), T::zero());
        for (ends, control) in grid.points().windows(2).zip(control.chunks(s * m)) {
            let tau = ends[1].clone() - &ends[0];
            let time = |i: usize| scheme.c()[i].clone() * &tau + &ends[0];
            let u = DMatrix::from_column_slice(m, s, control);
            let rhs =
                |i: usize| &self.b * u.column(i) + &self.source * time(i).powi(2) - &self.a * &y;
            let rhs = DVector::from_iterator(n * s, (0..s).flat_map(|i| list(&rhs(i))));
            let matrix = DMatrix::<T>::identity(s, s).kronecker(&self.m)
                + scheme.a().kronecker(&self.a) * tau.clone();
            let increments =
                DMatrix::from_column_slice(n, s, matrix.lu().solve(&rhs).unwrap().as_slice())
                    * tau.clone();
            for i in 0..s {
                let stage = &y + &increments * scheme.a().row(i).transpose();
                let effort = u.column(i).dot(&(&self.r * u.column(i))) * &self.nu / T::int(2);
                let misfit =
                    self.tracking.as_ref().map_or(T::zero(), |term| term.cost(&stage, &time(i)));
                cost += (effort + misfit) * &tau * &scheme.b()[i];
            }
            y += increments * scheme.b();
        }
        let end = &grid.points()[grid.steps()];
        (cost + self.terminal.as_ref().map_or(T::zero(), |term| term.cost(&y, end)), list(&y))
    }

    /// The derivative of the cost by central differences of width 1.
    pub fn gradient(&self, scheme: &Tableau<T>, grid: &TimeGrid<T>, control: &[T]) -> Vec<T> {
        let moved = |index: usize, by: i64| {
            let mut control = control.to_vec();
            control[index] += T::int(by);
            self.run(scheme, grid, &control).0
        };
        (0..control.len()).map(|index| (moved(index, 1) - moved(index, -1)) / T::int(2)).collect()
    }
}

/// A fixed sequence in [−1, 1].
pub fn sequence<T: Real>() -> impl FnMut() -> T {
    let mut state = 1;
    move || {
        state = state * 48_271 % 2_147_483_647;
        T::ratio(state % 2001 - 1000, 1000)
    }
}
