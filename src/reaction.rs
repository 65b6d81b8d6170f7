//! A pointwise reaction term, which makes a linear equation semilinear.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::{Dual, Real, Result, sparse, vector};
use rkopt_fem::Assembled;
use rkopt_ocp::{Dynamics, Entries};

/// A number with its first and second derivative.
pub(crate) type Jet<T> = Dual<Dual<T>>;
type Function<T> = dyn Fn(&Jet<T>, &[Jet<T>], &Jet<T>) -> Jet<T>;

/// The term `r(t, x, y)` on the left-hand side of an equation.
///
/// It enters as `∫ I_h(r) φᵢ`: r is interpolated at the nodes, which keeps the order of the elements
/// and the pattern of the mass matrix. Write r as a function that is generic in the scalar; it is
/// called on [`Dual`] numbers, which give its derivatives.
///
/// ```
/// use rkopt::prelude::*;
///
/// fn cubic<S: Real>(_t: &S, _x: &[S], y: &S) -> S {
///     y.clone().powi(3)
/// }
///
/// let space = Lagrange::new(Mesh::<f64>::unit_interval(8), 2)?;
/// let problem = MeshProblem::new(&Pde::new(&space).assemble()?, Actuator::Everywhere)?
///     .nonlinearity(cubic)
///     .initial(vec![1.0; space.dim()]);
/// // Without a cost there is no control, and y' = −y³.
/// let solution = problem.solve(&Gauss(3), &TimeGrid::uniform(1.5, 32)?)?;
/// assert!((problem.state(&solution, 32)?[0] - 0.5).abs() < 1e-9);
/// # Ok::<(), rkopt::Error>(())
/// ```
#[derive(Clone)]
pub struct Reaction<T: Real> {
    function: Rc<Function<T>>,
    /// `∫ φᵢ φⱼ`, for the unknowns i and all nodes j.
    weights: Rc<CsMat<T>>,
    pde: Option<Assembled<T>>,
    /// The latest liftings with their times, since each step asks for them many times.
    liftings: RefCell<Vec<(T, Vec<T>)>>,
}

impl<T: Real> Reaction<T> {
    /// The term `M r(t, y)` for an operator without a mesh, to pass to
    /// [`Problem::dynamics`](crate::Problem::dynamics). r gets no coordinates.
    pub fn new(
        mass: &CsMat<T>,
        r: impl Fn(&Jet<T>, &[Jet<T>], &Jet<T>) -> Jet<T> + 'static,
    ) -> Result<Self> {
        sparse::require_shape("the mass matrix M", mass, mass.rows(), mass.rows())?;
        Ok(Self {
            function: Rc::new(r),
            weights: Rc::new(sparse::by_rows(mass.clone())),
            pde: None,
            liftings: RefCell::default(),
        })
    }

    pub(crate) fn on_mesh(
        pde: &Assembled<T>,
        r: impl Fn(&Jet<T>, &[Jet<T>], &Jet<T>) -> Jet<T> + 'static,
    ) -> Result<Self> {
        let nodes: Vec<_> = (0..pde.space().dim()).map(Some).collect();
        let weights =
            sparse::submatrix(pde.space().laplacian()?.mass_matrix(), pde.unknowns(), &nodes);
        Ok(Self {
            function: Rc::new(r),
            weights: Rc::new(weights),
            pde: Some(pde.clone()),
            liftings: RefCell::default(),
        })
    }

    fn unknown(&self, node: usize) -> Option<usize> {
        self.pde.as_ref().map_or(Some(node), |pde| pde.unknowns()[node])
    }

    /// r or one of its derivatives, as `pick` chooses, at each node.
    fn at_nodes(&self, t: &T, y: &[T], pick: fn(&Jet<T>) -> &T) -> Vec<T> {
        const REMEMBERED: usize = 16;
        let mut values = y.to_vec();
        if let Some(pde) = self.pde.as_ref().filter(|pde| pde.space().dim() > y.len()) {
            let mut liftings = self.liftings.borrow_mut();
            let known = liftings.iter().position(|(time, _)| time == t).unwrap_or_else(|| {
                liftings.truncate(REMEMBERED);
                liftings.insert(0, (t.clone(), pde.lifting(t)));
                0
            });
            values = pde.extended(values);
            vector::add(&mut values, &liftings[known].1);
        }
        let constant = |x: &T| Dual::constant(Dual::constant(x.clone()));
        let (t, mut nodes, mut point) =
            (constant(t), self.pde.iter().flat_map(|pde| pde.space().nodes()), Vec::new());
        for value in &mut values {
            point.clear();
            point.extend(nodes.next().into_iter().flatten().map(constant));
            let y = Dual::new(Dual::new(value.clone(), T::one()), Dual::int(1));
            value.assign(pick(&(self.function)(&t, &point, &y)));
        }
        values
    }
}

impl<T: Real> Dynamics<T> for Reaction<T> {
    fn dims(&self) -> (usize, usize) {
        (self.weights.rows(), 0)
    }

    fn slope(&self, t: &T, y: &[T], _: &[T], out: &mut [T]) {
        sparse::multiply(&self.weights, &self.at_nodes(t, y, |r| r.value().value()), out);
        vector::scale(out, &-T::one());
    }

    fn jacobian(&self, t: &T, y: &[T], _: &[T], out: &mut Entries<T>) {
        let slopes = self.at_nodes(t, y, |r| r.slope().value());
        for i in 0..y.len() {
            for (node, weight) in sparse::row(&self.weights, i) {
                self.unknown(node)
                    .into_iter()
                    .for_each(|j| out.add(i, j, -weight.clone() * &slopes[node]));
            }
        }
    }

    fn hessian(&self, t: &T, y: &[T], _: &[T], p: &[T], out: &mut Entries<T>) {
        let mut weighted = vector::zeros(self.weights.cols());
        sparse::multiply_transposed(&self.weights, p, &mut weighted);
        for (node, (bend, p)) in
            self.at_nodes(t, y, |r| r.slope().slope()).into_iter().zip(weighted).enumerate()
        {
            self.unknown(node).into_iter().for_each(|j| out.add(j, j, bend.clone() * &p));
        }
    }
}
