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

/// `M y' + A y + cubic · y³ = B u + t² source`
#[derive(Clone, Debug)]
pub struct Dense<T: Real> {
    pub m: DMatrix<T>,
    pub a: DMatrix<T>,
    pub b: DMatrix<T>,
    pub r: DMatrix<T>,
    pub nu: T,
    pub cubic: DVector<T>,
    pub initial: DVector<T>,
    pub source: DVector<T>,
    pub terminal: Option<Term<T>>,
    pub tracking: Option<Term<T>>,
}

pub fn list<T: Real>(vector: &DVector<T>) -> Vec<T> {
    vector.as_slice().to_vec()
}

impl<T: Real> Term<T> {
    pub fn at(&self, time: &T) -> DVector<T> {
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
            cubic: DVector::zeros(n),
            initial: matrix(n, 1).column(0).into(),
            source: matrix(n, 1).column(0).into(),
            terminal,
            tracking,
        }
    }

    /// The linear part for rkopt, on the operator's matrices or on a stand-in for them.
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
            let forcing = DMatrix::from_fn(n, s, |row, i| {
                (self.b.row(row) * u.column(i))[0].clone() + time(i).powi(2) * &self.source[row]
            });
            let increments = self.increments(scheme, &tau, &y, &forcing);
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

    /// τ times the slopes of a step, by Newton's method.
    fn increments(
        &self,
        scheme: &Tableau<T>,
        tau: &T,
        y: &DVector<T>,
        forcing: &DMatrix<T>,
    ) -> DMatrix<T> {
        let (n, s) = forcing.shape();
        let mut increments = DMatrix::zeros(n, s);
        for _ in 0..200 {
            let mut defects = forcing * tau.clone() - &self.m * &increments;
            let mut matrix = DMatrix::<T>::identity(s, s).kronecker(&self.m);
            for i in 0..s {
                let stage = y + &increments * scheme.a().row(i).transpose();
                let squares = stage.component_mul(&stage).component_mul(&self.cubic);
                let decay = (&self.a * &stage + squares.component_mul(&stage)) * tau.clone();
                defects.set_column(i, &(defects.column(i) - decay));
                let jacobian =
                    (&self.a + DMatrix::from_diagonal(&squares) * T::int(3)) * tau.clone();
                let mut rows = matrix.rows_mut(i * n, n);
                rows += scheme.a().row(i).kronecker(&jacobian);
            }
            let change =
                matrix.lu().solve(&DVector::from_column_slice(defects.as_slice())).unwrap();
            increments += DMatrix::from_column_slice(n, s, change.as_slice());
            let is_linear = self.cubic.iter().all(T::is_zero);
            if is_linear || change.norm() <= increments.norm() * T::epsilon().cbrt().powi(2) {
                return increments;
            }
        }
        panic!("the oracle found no stages")
    }

    /// The cost at the minimum within the bounds that Newton's method reaches from `control`. All
    /// derivatives are differences, so the scalar must have many digits to spare.
    pub fn least_cost(
        &self,
        scheme: &Tableau<T>,
        grid: &TimeGrid<T>,
        limits: &[Vec<T>; 2],
        mut control: Vec<T>,
    ) -> T {
        let size = control.len();
        let h = T::epsilon().cbrt();
        let cost = |control: &[T], moves: &[(usize, i64)]| {
            let mut control = control.to_vec();
            for &(index, by) in moves {
                control[index] += T::int(by) * &h;
            }
            self.run(scheme, grid, &control).0
        };
        let here = cost(&control, &[]);
        let ahead: Vec<T> = (0..size).map(|i| cost(&control, &[(i, 1)])).collect();
        let mut hessian = DMatrix::zeros(size, size);
        for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            let second = cost(&control, &[(i, 1), (j, 1)]) - &ahead[i] - &ahead[j] + &here;
            hessian[(i, j)] = second / &h / &h;
        }
        hessian.fill_upper_triangle_with_lower_triangle();
        for _ in 0..3 {
            let slope =
                |i| (cost(&control, &[(i, 1)]) - cost(&control, &[(i, -1)])) / &h / T::int(2);
            let gradient = DVector::from_fn(size, |i, _| slope(i));
            let room = |side: usize| {
                DVector::from_fn(size, |i, _| {
                    limits[side][i % limits[side].len()].clone() - &control[i]
                })
            };
            let step = minimise_in_box(&hessian, &gradient, &room(0), &room(1));
            control = list(&(DVector::from(control) + step));
        }
        cost(&control, &[])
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

impl Dense<f64> {
    pub fn map<T: Real>(&self, convert: fn(f64) -> T) -> Dense<T> {
        let term = |term: &Term<f64>| Term {
            weight: convert(term.weight),
            output: term.output.map(convert),
            norm: term.norm.map(convert),
            target: term.target.map(convert),
            drift: term.drift.map(convert),
        };
        Dense {
            m: self.m.map(convert),
            a: self.a.map(convert),
            b: self.b.map(convert),
            r: self.r.map(convert),
            nu: convert(self.nu),
            cubic: self.cubic.map(convert),
            initial: self.initial.map(convert),
            source: self.source.map(convert),
            terminal: self.terminal.as_ref().map(term),
            tracking: self.tracking.as_ref().map(term),
        }
    }
}

/// The minimum of `gradientᵀ x + ½ xᵀ hessian x` in a box around 0, by the primal active set method.
fn minimise_in_box<T: Real>(
    hessian: &DMatrix<T>,
    gradient: &DVector<T>,
    lower: &DVector<T>,
    upper: &DVector<T>,
) -> DVector<T> {
    let size = gradient.len();
    let mut x =
        DVector::from_fn(size, |i, _| T::zero().max(lower[i].clone()).min(upper[i].clone()));
    let mut held: Vec<bool> = (0..size).map(|i| x[i] == lower[i] || x[i] == upper[i]).collect();
    for _ in 0..1000 {
        let free: Vec<usize> = (0..size).filter(|&i| !held[i]).collect();
        let face = hessian.select_rows(&free).select_columns(&free).cholesky().expect("a minimum");
        let step = -face.solve(&(hessian * &x + gradient).select_rows(&free));
        let bound = |i: usize, change: &T| if *change > T::zero() { &upper[i] } else { &lower[i] };
        let reach = free.iter().zip(&step).filter(|(_, change)| !change.is_zero());
        let reach = reach
            .map(|(&i, change)| ((bound(i, change).clone() - &x[i]) / change, i, bound(i, change)));
        let blocking =
            reach.filter(|reach| reach.0 < T::one()).min_by(|a, b| a.0.partial_cmp(&b.0).unwrap());
        for (&i, change) in free.iter().zip(&step) {
            x[i] += blocking.as_ref().map_or_else(T::one, |blocking| blocking.0.clone()) * change;
        }
        if let Some((_, i, bound)) = blocking {
            x[i] = bound.clone();
            held[i] = true;
            continue;
        }
        let slope = hessian * &x + gradient;
        match (0..size).find(|&i| held[i] && (slope[i] > T::zero()) == (x[i] == upper[i])) {
            Some(i) => held[i] = false,
            None => return x,
        }
    }
    panic!("the oracle found no minimum")
}

/// A fixed sequence in [−1, 1].
pub fn sequence<T: Real>() -> impl FnMut() -> T {
    let mut state = 1;
    move || {
        state = state * 48_271 % 2_147_483_647;
        T::ratio(state % 2001 - 1000, 1000)
    }
}
