//! The misfit of a fit, and the errors of its parameters.
//!
//! With the single parameters s and all other unknowns o, their precision is `Hₛₛ − Hₛₒ Hₒₒ⁻¹ Hₒₛ` of the Gauss-Newton
//! Hessian. So an unknown field or control widens the errors as it should.

use rkopt_core::krylov::{Stop, System, conjugate_gradients};
use rkopt_core::require::show_rounded;
use rkopt_core::vector::{add_scaled, copy, dot, scale, subtract, zeros};
use rkopt_core::{Real, Result};

use super::{Discretisation, Options};
use crate::discrete::{Curvature, Expansion, Model, Trajectory};
use crate::linear::Data;
use crate::{Solution, Statistics, verify};

/// A misfit is far above the sigmas if it is this many times what chance explains.
const FAR_ABOVE: i64 = 2;
/// A parameter is hardly determined if the others raise its error by this factor.
const INFLATED: i64 = 1000;
/// It belongs to a combination if its share is above the inverse of this.
const NOTICED: i64 = 100;
const MOST_ITERATIONS: usize = 400;

impl<T: Real> Discretisation<'_, T> {
    pub(super) fn add_statistics(&mut self, solution: &mut Solution<T>, options: &Options<T>) {
        if self.model.problem.fit.measurements.is_empty() {
            return;
        }
        let result = verify::trajectory(&self.model, solution).and_then(
            |Trajectory { state, control, .. }| {
                let along = Trajectory::without_adjoint(self.model.layout, state, control);
                let mut statistics = of_misfit(&self.model, &along);
                let is_estimate = !options.is_simulation;
                solution
                    .warnings
                    .extend(far_above_sigmas(&self.model, &statistics).filter(|_| is_estimate));
                let result = is_estimate
                    .then(|| self.add_errors(&along, &mut statistics, &mut solution.warnings));
                solution.statistics = Some(statistics);
                result.unwrap_or(Ok(()))
            },
        );
        if let Err(failure) = result {
            solution.add_warning(format!("the parameters have no standard errors: {failure}"));
        }
    }

    fn add_errors(
        &mut self,
        along: &Trajectory<T>,
        statistics: &mut Statistics<T>,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let model = &self.model;
        let mut is_free = free_decisions(model, along);
        let stated = model.problem.parameters.iter().zip(&model.parameters.groups);
        let (names, places): (Vec<String>, Vec<usize>) = stated
            .filter(|(parameter, _)| parameter.norm.is_none())
            .map(|(parameter, (_, entries))| {
                (parameter.unknown.name.clone(), model.layout.controls() + entries.start)
            })
            .unzip();
        statistics.on_bound =
            places.iter().map(|&place| !std::mem::take(&mut is_free[place])).collect();
        statistics.standard_errors = vec![None; names.len()];
        statistics.correlations = vec![vec![None; names.len()]; names.len()];
        statistics.names = names;
        let open: Vec<usize> = (0..places.len()).filter(|&own| !statistics.on_bound[own]).collect();
        if open.is_empty() {
            return Ok(());
        }
        if !model.problem.constraints.is_empty()
            || model.problem.states.iter().any(|state| state.last.is_some())
        {
            warnings.push("the standard errors take no account of the constraints".into());
        }

        model.take_curvature(Curvature::GaussNewton);
        let expansion = Expansion::along(model, along);
        model.take_curvature(Curvature::Full);
        // The factors of the steps may be those of an earlier iterate.
        Self::solver(model, &mut self.solver)?.plain.stepper.reset();
        let mut hessian = Hessian { expansion: expansion?, discrete: self, is_free };
        let chosen: Vec<usize> = open.iter().map(|&own| places[own]).collect();
        let precision =
            chosen.iter().map(|&place| hessian.condensed(place, &chosen)).collect::<Result<_>>()?;
        let Model { parameters, layout, .. } = &self.model;
        // A value near 0 may be well known, so only a guess gives a parameter its size.
        let size = |&place: &usize| match parameters.guess[place - layout.controls()].clone().abs()
        {
            guess if guess.is_zero() => guess,
            guess => guess.max(along.control[place].clone().abs()),
        };
        let values: Vec<T> = chosen.iter().map(size).collect();
        let Covariance { matrix, is_known, combinations } = Covariance::of(precision, &values);

        for i in (0..open.len()).filter(|&i| is_known[i]) {
            statistics.standard_errors[open[i]] = Some(matrix[i][i].clone().sqrt());
            for j in (0..open.len()).filter(|&j| is_known[j]) {
                let correlation =
                    matrix[i][j].clone() / (matrix[i][i].clone() * &matrix[j][j]).sqrt();
                statistics.correlations[open[i]][open[j]] = Some(correlation);
            }
        }
        for members in combinations {
            let names: Vec<String> =
                members.iter().map(|&i| format!("`{}`", statistics.names[open[i]])).collect();
            warnings.push(match &names[..] {
                [name] => format!("the data do not determine {name}. Fix it, or give it a prior"),
                _ => format!("the data do not determine {} apart, but only a combination. Fix one, or give it a prior", names.join(" and ")),
            });
        }
        Ok(())
    }
}

/// Whether the misfit is far above the sigmas, so that another start may do better.
pub(super) fn misses_data<T: Real>(model: &Model<T>, solution: &Solution<T>) -> bool {
    let measurements = &model.problem.fit.measurements;
    let has_sigmas =
        !measurements.is_empty() && measurements.iter().all(|own| !own.sigmas.is_empty());
    has_sigmas
        && model.problem.fit.priors.is_empty()
        && verify::trajectory(model, solution)
            .is_ok_and(|along| far_above_sigmas(model, &of_misfit(model, &along)).is_some())
}

fn of_misfit<T: Real>(model: &Model<T>, along: &Trajectory<T>) -> Statistics<T> {
    let of_step = |k: usize| model.samples.as_ref()?.quantities(model.slots_of(along), k);
    let courses: Vec<_> = (0..model.layout.steps).filter_map(of_step).collect();
    let (mut fitted, mut squares) = (Vec::new(), Vec::new());
    for (index, measurement) in model.problem.fit.measurements.iter().enumerate() {
        let fit_at = |(time, value, sigma): (&T, &T, T)| {
            let (k, weights) = model.time.locate(time);
            let fit = dot(&weights, &courses[k][index]);
            squares.push(((fit.clone() - value) / sigma).powi(2));
            fit
        };
        fitted.push(measurement.rows().map(fit_at).collect());
    }
    Statistics {
        misfit: squares.iter().cloned().sum::<T>() / T::count(squares.len()),
        fitted,
        names: Vec::new(),
        on_bound: Vec::new(),
        standard_errors: Vec::new(),
        correlations: Vec::new(),
        chosen_weight: None,
    }
}

/// The mean of n squares has the standard deviation `√(2/n)`. Chance explains three of those.
fn far_above_sigmas<T: Real>(model: &Model<T>, statistics: &Statistics<T>) -> Option<String> {
    let count: usize = statistics.fitted.iter().map(Vec::len).sum();
    let by_chance = T::one() + (T::int(2) / T::count(count)).sqrt() * T::int(3);
    let has_sigmas = model.problem.fit.measurements.iter().all(|own| !own.sigmas.is_empty());
    (statistics.misfit > by_chance * T::int(FAR_ABOVE)).then(|| {
        format!(
            "the misfit is {} times the sigmas{}, so the standard errors are too small. The model may lack something, or this may be a local minimum",
            show_rounded(&statistics.misfit.clone().sqrt()),
            if has_sigmas { "" } else { ", which are 1 unless they are given" }
        )
    })
}

fn free_decisions<T: Real>(model: &Model<T>, along: &Trajectory<T>) -> Vec<bool> {
    let is_free = |(index, value): (usize, &T)| {
        let (node, entry) = along.control.place(index);
        model.limits.as_ref().is_none_or(|limits| limits.touched(node, entry, value).is_none())
    };
    along.control.iter().enumerate().map(is_free).collect()
}

/// As a system it is `Hₒₒ`.
struct Hessian<'a, 'p, T: Real> {
    discrete: &'a mut Discretisation<'p, T>,
    expansion: Expansion<T>,
    /// Which decisions belong to o.
    is_free: Vec<bool>,
}

impl<T: Real> Hessian<'_, '_, T> {
    fn product(&mut self, direction: &[T]) -> Result<Vec<T>> {
        let mut product = self.discrete.sweep(Some(&self.expansion), Data::Zero, direction)?;
        let Model { layout, time, .. } = &self.discrete.model;
        self.discrete.model.hold(&mut product);
        (0..layout.slots()).for_each(|slot| {
            scale(&mut product[slot * layout.m..][..layout.m], &time.weights[slot])
        });
        Ok(product)
    }

    fn restricted(&self, vector: &mut [T]) {
        vector
            .iter_mut()
            .zip(&self.is_free)
            .filter(|(_, is_free)| !**is_free)
            .for_each(|(entry, _)| entry.set_zero());
    }

    /// Some entries of a column of the precision.
    fn condensed(&mut self, place: usize, rows: &[usize]) -> Result<Vec<T>> {
        let mut unit = zeros::<T>(self.is_free.len());
        unit[place].set_one();
        let mut column = self.product(&unit)?;
        if self.is_free.contains(&true) {
            let stop = Stop { tolerance: T::epsilon().sqrt(), max_iterations: MOST_ITERATIONS };
            let (mut coupling, mut response) = (column.clone(), zeros(unit.len()));
            self.restricted(&mut coupling);
            let outcome = conjugate_gradients(self, &coupling, &mut response, &stop, true)?;
            Stop { tolerance: stop.tolerance.sqrt(), ..stop }
                .require("the solve for the other unknowns", &outcome)?;
            subtract(&mut column, &self.product(&response)?);
        }
        Ok(rows.iter().map(|&row| column[row].clone()).collect())
    }
}

impl<T: Real> System<T> for Hessian<'_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        copy(out, &self.product(x)?);
        self.restricted(out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        dot(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        let model = &self.discrete.model;
        let weights =
            (0..model.layout.controls()).map(|entry| &model.time.weights[entry / model.layout.m]);
        for ((out, entry), weight) in
            out.iter_mut().zip(residual).zip(weights.chain(&model.parameters.diagonal))
        {
            *out = entry.clone() / weight;
        }
        Ok(true)
    }
}

/// The inverse of a precision, as far as it has one.
struct Covariance<T> {
    matrix: Vec<Vec<T>>,
    is_known: Vec<bool>,
    /// The members of each combination that is not determined.
    combinations: Vec<Vec<usize>>,
}

impl<T: Real> Covariance<T> {
    /// By Gauss-Jordan elimination. A pivot that has vanished leaves its combination in its column.
    fn of(mut matrix: Vec<Vec<T>>, values: &[T]) -> Self {
        let count = matrix.len();
        let sizes: Vec<T> =
            (0..count).map(|i| matrix[i][i].clone().max(T::zero()).sqrt()).collect();
        let (mut is_known, mut combinations) = (vec![false; count], Vec::new());
        for i in 0..count {
            let pivot = matrix[i][i].clone();
            let has_no_effect = sizes[i].is_zero()
                || !values[i].is_zero()
                    && sizes[i].clone() * &values[i] < T::epsilon().powf(T::ratio(3, 4));
            if has_no_effect || pivot.clone() * T::int(INFLATED).powi(2) <= sizes[i].clone().powi(2)
            {
                let is_member = |&j: &usize| {
                    !has_no_effect
                        && is_known[j]
                        && matrix[j][i].clone().abs() * &sizes[j] * T::int(NOTICED) > sizes[i]
                };
                combinations.push((0..i).filter(is_member).chain([i]).collect::<Vec<_>>());
                continue;
            }
            matrix[i][i].set_one();
            scale(&mut matrix[i], &pivot.recip());
            let row = matrix[i].clone();
            for other in (0..count).filter(|&other| other != i) {
                let factor = std::mem::replace(&mut matrix[other][i], T::zero());
                add_scaled(&mut matrix[other], &-factor, &row);
            }
            is_known[i] = true;
        }
        combinations.iter().flatten().for_each(|&member| is_known[member] = false);
        Self { matrix, is_known, combinations }
    }
}
