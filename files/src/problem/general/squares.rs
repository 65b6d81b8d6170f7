//! Finds the squares in a cost, and makes them misfits and prices of the problem.

use rkopt::internal::expression::Dependence;
use rkopt::internal::vector::dot;
use rkopt::internal::{Expression, sparse};
use rkopt::sprs::CsMat;
use rkopt::{Observation, Problem, Real, Result, Signal};

use super::body::{Patch, scaled_rows};
use super::equation::inlined;
use super::lowering::{Lowering, Moment};
use super::outputs::{Output, output_of};

/// `1/2 Σ weights (rows x + offset)²`, where the rows read only states, or only controls.
struct Square<T> {
    rows: CsMat<T>,
    offset: Signal<'static, T>,
    weights: Vec<T>,
    is_price: bool,
}

pub struct Squares<'a, T: Real> {
    pub lowering: &'a Lowering<'a, T>,
    pub outputs: &'a [Output<T>],
    /// That of the running or of the terminal cost.
    pub moment: Moment,
}

impl<T: Real> Squares<'_, T> {
    /// Moves the squares of a cost into the problem, and leaves the rest.
    pub fn take(
        &self,
        cost: &mut Expression<T>,
        mut problem: Problem<'static, T>,
    ) -> Result<Problem<'static, T>> {
        let mut others = Vec::new();
        for term in
            self.lowering.lowered(cost, self.moment).terms(&|variable| self.of_single(variable))
        {
            let Some(squares) = self.of_term(&term)? else {
                others.push(term);
                continue;
            };
            problem = squares
                .into_iter()
                .try_fold(problem, |problem, square| self.add(square, problem))?;
        }
        *cost = others.into_iter().sum();
        Ok(problem)
    }

    fn of_single(&self, variable: usize) -> Dependence {
        match output_of(self.lowering, variable) {
            Some(output) if self.outputs[output].is_affine(self.lowering, self.moment) => {
                Dependence::Affine
            }
            _ => self.lowering.dependence(variable),
        }
    }

    /// `None` unless it is a square, or an output that is a sum of squares.
    fn of_term(&self, term: &Expression<T>) -> Result<Option<Vec<Square<T>>>> {
        let lowering = self.lowering;
        let kinds = |variable| self.of_single(variable);
        let (factor, rest) = term.factored(&kinds);
        if let Some(root) = rest.root().filter(|root| root.dependence(&kinds) == Dependence::Affine)
        {
            let root = inlined(lowering, self.outputs, &root, self.moment)?;
            return Ok(self
                .square(&Patch::single(), &factor, root, &[T::one()])?
                .map(|square| vec![square]));
        }
        let output = rest.as_variable().and_then(|variable| output_of(lowering, variable));
        let Some(output) =
            output.map(|output| &self.outputs[output]).filter(|output| output.patch.path.is_none())
        else {
            return Ok(None);
        };
        let kinds = |variable| lowering.dependence(variable);
        let integrand = factor * lowering.lowered(&output.formula, self.moment);
        let square = |term: Expression<T>| {
            let (factor, rest) = term.factored(&kinds);
            let root = rest.root().filter(|root| root.dependence(&kinds) == Dependence::Affine);
            root.map_or(Ok(None), |root| self.square(&output.patch, &factor, root, &output.weights))
        };
        integrand.terms(&kinds).into_iter().map(square).collect()
    }

    fn square(
        &self,
        patch: &Patch<T>,
        factor: &Expression<T>,
        root: Expression<T>,
        weights: &[T],
    ) -> Result<Option<Square<T>>> {
        let Lowering { layout, scope, .. } = self.lowering;
        let factors = self.lowering.steady_values(factor, patch);
        let weights: Vec<T> = factors
            .into_iter()
            .zip(weights)
            .map(|(factor, weight)| factor * weight * T::int(2))
            .collect();
        if !weights.iter().all(|weight| *weight >= T::zero() && weight.is_finite()) {
            return Ok(None);
        }
        let layer = self.lowering.layer(
            "the cost",
            patch,
            self.moment,
            vec![(root, sparse::identity(patch.len()))],
            None,
        )?;
        let (rows, offset) =
            layer.affine_parts((patch.len(), layout.numbering.width()), &scope.start)?;
        let reads_states = rows.indices().iter().map(|&column| column < layout.numbering.states);
        let is_misfit = reads_states.clone().all(|is_state| is_state);
        let has_offset = !offset.is_constant() || !offset.at(&scope.start).iter().all(T::is_zero);
        let is_price = !{ reads_states }.any(|is_state| is_state)
            && !has_offset
            && self.moment == Moment::Path;
        Ok((is_misfit != is_price).then_some(Square { rows, offset, weights, is_price }))
    }

    fn add(
        &self,
        Square { rows, offset, weights, is_price }: Square<T>,
        problem: Problem<'static, T>,
    ) -> Result<Problem<'static, T>> {
        let Lowering { layout, end, .. } = self.lowering;
        let (n, m) = (layout.numbering.states, layout.numbering.controls);
        if is_price {
            let own = sparse::from_entries(
                (rows.rows(), m),
                sparse::entries(&rows).map(|(i, j, entry)| (i, j - n, entry.clone())),
            );
            return problem.with_price(&sparse::product(
                &sparse::transposed(&own),
                &scaled_rows(&own, &weights),
            ));
        }
        let output = sparse::placed(&rows, (0, 0), (rows.rows(), n));
        let is_end = self.moment == Moment::End;
        let target = if is_end { offset.at(end).into() } else { offset };
        let target = target.map(|offset: Vec<T>| offset.into_iter().map(|entry| -entry).collect());
        let weight = share_of_mass(&output, &weights, &problem);
        let norm = sparse::diagonal(weights.into_iter().map(|own| own / &weight).collect());
        problem.with_misfit(is_end, Observation::output_with_norm(output, norm), target, weight)
    }
}

/// The β with which a misfit has the Hessian `β M`, if it has such a one. Faster methods then see that.
fn share_of_mass<T: Real>(output: &CsMat<T>, weights: &[T], problem: &Problem<T>) -> T {
    let ones = vec![T::one(); output.cols()];
    let squares: Vec<T> = sparse::image(output, &ones).into_iter().map(|sum| sum.powi(2)).collect();
    let mass = problem
        .operator_matrices()
        .map(|pair| pair.mass_matrix().data().iter().cloned().sum::<T>());
    let share =
        mass.filter(|_| output.rows() >= output.cols()).map(|mass| dot(&squares, weights) / mass);
    share.filter(|share| *share > T::zero()).unwrap_or_else(T::one)
}
