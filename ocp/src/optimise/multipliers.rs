//! The method of multipliers, for all rows (Nocedal and Wright, *Numerical Optimization*, chapter 17).
//!
//! With an estimate λ̄ of its multiplier, a row g has the force `λ = ρ · excess(g + λ̄/ρ)` and costs
//! `(λ² − λ̄²) / 2ρ`. Each round minimises the cost with those penalties, and takes λ as the next estimate.

use rkopt_core::require::show_rounded;
use rkopt_core::vector::{copy, dot, larger, one_if_zero, relative};
use rkopt_core::{Error, Real, Result};

use super::{Goal, Newton, minimise_within_bounds};
use crate::discrete::{Evaluation, Group, Kind, Model, Series, Trajectory, Typical};
use crate::problem::Parts;

/// A round should lower the error by this factor. Otherwise the penalty grows by the second.
const PROGRESS: i64 = 8;
const GROWTH: i64 = 10;
/// A round is solved to this fraction of the last error.
const FORCING: i64 = 100;
/// The constraints cannot be met if so many rounds in a row change neither violation nor cost by more
/// than that fraction, although their penalty exceeds the cost. Where nothing moves at all, bounds may
/// still be holding against a weak penalty, so it takes the square of that number.
const FUTILE_ROUNDS: usize = 4;

pub(super) struct Penalties<T> {
    estimates: Series<T>,
    /// For each row, its weight within its group, and ρ.
    masses: Series<T>,
    stiffness: Series<T>,
    /// For each group: ρ over the mass, whether it has been violated, and its latest relative error.
    factors: Vec<T>,
    was_violated: Vec<bool>,
    errors: Vec<T>,
    /// A round ends when a free duration stretches its phase by less than its entry here.
    shortest: Vec<T>,
}

/// Where a round has ended.
struct Standing<T> {
    values: Evaluation<T>,
    sizes: Series<T>,
    /// For each group, the integral of its squared violations.
    squares: Vec<T>,
}

impl<T: Real> Standing<T> {
    fn of(newton: &Newton<T>, masses: &Series<T>) -> Result<Self> {
        let model = newton.model;
        let values = Evaluation::of(model, &newton.iterate);
        let expansion = newton
            .linearisation
            .stored()
            .ok_or_else(|| Error::unsupported("rows need a trajectory"))?;
        let sizes = expansion.row_sizes(
            model,
            &Typical::of(model, &newton.iterate).variables,
            &values.rows,
        );
        let excess = |node: usize, row: usize| {
            model.constraints.limits.excess(node, row, &values.rows.at(node)[row])
        };
        let squares = model
            .constraints
            .groups
            .iter()
            .map(|group| integral(model, group, masses, |node, row| excess(node, row).powi(2)));
        Ok(Self { squares: squares.collect(), values, sizes })
    }
}

/// The sum of a number over the rows of a group, with their masses and weights.
fn integral<T: Real>(
    model: &Model<T>,
    group: &Group,
    masses: &Series<T>,
    number: impl Fn(usize, usize) -> T,
) -> T {
    let term = |(node, row): (usize, usize)| {
        number(node, row) * &masses.at(model.constraints.site(node))[row] * model.time.weight(node)
    };
    model.parts.sum(group.places().map(term).sum())
}

impl<T: Real> Penalties<T> {
    /// A first penalty makes a violation as large as the row itself cost several times as much as all else.
    fn new(newton: &mut Newton<T>) -> Result<Self> {
        let model = newton.model;
        let constraints = &model.constraints;
        let mut masses = constraints.for_each_row();
        masses.fill(T::one());
        copy(&mut masses.at_mut(0)[..constraints.states], &model.masses());
        if let Some(misfit) = model.exact_target() {
            copy(
                &mut masses.tail_mut()[constraints.states..],
                &misfit.norm_diagonal(&model.profile.mass_norm),
            );
        }
        let earlier = newton.iterate.multipliers.take();
        newton.linearise()?;
        let Standing { values, sizes, squares } = Standing::of(newton, &masses)?;
        let price = one_if_zero(values.cost().abs()) * T::int(GROWTH);
        let first = |(group, squares): (&Group, T)| {
            let size = group.size(model, &sizes);
            let squares = integral(model, group, &masses, |_, _| size.clone().powi(2)).max(squares);
            Some(price.clone() / squares).filter(T::is_finite).unwrap_or_else(T::zero)
        };
        let factors: Vec<T> = constraints.groups.iter().zip(squares).map(first).collect();
        Ok(Self {
            estimates: earlier.unwrap_or_else(|| constraints.zeros()),
            stiffness: constraints.for_each_row(),
            was_violated: constraints
                .groups
                .iter()
                .zip(&factors)
                .map(|(group, factor)| group.kind != Kind::States && !factor.is_zero())
                .collect(),
            errors: vec![T::one(); factors.len()],
            shortest: Vec::new(),
            masses,
            factors,
        })
    }

    pub fn multipliers(&self, model: &Model<T>, rows: &Series<T>) -> Series<T> {
        let mut multipliers = model.constraints.zeros();
        for node in model.layout.nodes() {
            let stiffness = self.stiffness.at(model.constraints.site(node));
            let own = multipliers.at_mut(node).iter_mut().zip(stiffness).enumerate();
            for (row, (multiplier, rho)) in own.filter(|(_, (_, rho))| !rho.is_zero()) {
                let shifted = self.estimates.at(node)[row].clone() / rho + &rows.at(node)[row];
                *multiplier = model.constraints.limits.excess(node, row, &shifted) * rho;
                if !shifted.is_finite() {
                    *multiplier = shifted;
                }
            }
        }
        multipliers
    }

    /// The second derivative of the cost by each row, where those have these multipliers.
    pub fn stiffness(&self, model: &Model<T>, multipliers: &Series<T>) -> Series<T> {
        let mut stiffness = model.constraints.zeros();
        for (node, row) in model.constraints.groups.iter().flat_map(Group::places) {
            if !multipliers.at(node)[row].is_zero() || model.constraints.limits.is_fixed(node, row)
            {
                stiffness.at_mut(node)[row]
                    .assign(&self.stiffness.at(model.constraints.site(node))[row]);
            }
        }
        stiffness
    }

    pub fn cost(&self, model: &Model<T>, rows: &Series<T>) -> T {
        let multipliers = self.multipliers(model, rows);
        let at_node = |node: usize| {
            let own = multipliers
                .at(node)
                .iter()
                .zip(self.estimates.at(node))
                .zip(self.stiffness.at(model.constraints.site(node)));
            let costs = own.map(|((new, old), rho)| {
                relative((new.clone() - old) * (new.clone() + old), rho.clone())
            });
            costs.sum::<T>() * model.time.weight(node)
        };
        model.parts.sum(model.layout.nodes().map(at_node).sum()) / T::int(2)
    }

    /// Sets ρ from the factors, and returns by how much that of an exact target raises the terminal cost.
    fn stiffen(&mut self, model: &Model<T>) -> T {
        let mut terminal_factor = T::one();
        for (group, factor) in model.constraints.groups.iter().zip(&self.factors) {
            let site = model.constraints.site(group.nodes.start);
            for row in group.rows.clone() {
                self.stiffness.at_mut(site)[row] = self.masses.at(site)[row].clone() * factor;
            }
            if let Some(misfit) = model.exact_target().filter(|_| group.kind == Kind::Target) {
                terminal_factor += factor.clone() / &misfit.weight;
            }
        }
        terminal_factor
    }

    /// Finds the errors, which cover both the violation and the complementarity, and raises the penalties
    /// of the groups that were slow. Returns whether there were any.
    fn judge(
        &mut self,
        model: &Model<T>,
        standing: &Standing<T>,
        multipliers: &Series<T>,
        tolerance: &T,
    ) -> bool {
        let Standing { values, sizes, squares } = standing;
        let mut is_slow = false;
        for (index, group) in model.constraints.groups.iter().enumerate() {
            let error = group.largest(model, |node, row| {
                let change = multipliers.at(node)[row].clone() - &self.estimates.at(node)[row];
                let shift =
                    relative(change, self.stiffness.at(model.constraints.site(node))[row].clone());
                larger(
                    shift.abs(),
                    model.constraints.limits.excess(node, row, &values.rows.at(node)[row]).abs(),
                )
            });
            let error = relative(error, group.size(model, sizes)).min(T::one());
            if !self.was_violated[index] && !squares[index].is_zero() {
                let least = model.nu.clone().max(T::epsilon()) / model.time.grid.duration().powi(2);
                let own = Some(values.cost().abs() / &squares[index]).filter(|own| !own.is_zero());
                self.factors[index] = own.unwrap_or(least).max(self.factors[index].clone());
                self.was_violated[index] = true;
            } else if error > *tolerance && error.clone() * T::int(PROGRESS) > self.errors[index] {
                self.factors[index] *= T::int(GROWTH);
                is_slow = true;
            }
            self.errors[index] = error;
        }
        is_slow
    }

    /// Twice what these squares of the violations cost without multipliers.
    fn price(&self, squares: &[T]) -> T {
        dot(squares, &self.factors)
    }

    /// A weak penalty makes it best to end at once, where no control has any effect left.
    pub fn has_collapsed(&self, model: &Model<T>, iterate: &Trajectory<T>) -> bool {
        let stretch = model.terms.clock.stretch(iterate.parameters());
        stretch.of_phases().iter().zip(&self.shortest).any(|(own, least)| own < least)
    }

    fn error(&self) -> T {
        self.errors.iter().cloned().fold(T::zero(), larger)
    }
}

/// Runs rounds until the constraints hold. It leaves the penalties of the last.
pub(super) fn find_multipliers<T: Real>(newton: &mut Newton<T>) -> Result<()> {
    let goal = newton.counter.goal.clone();
    let result = run_rounds(newton, &goal);
    newton.restart(goal);
    result
}

fn run_rounds<T: Real>(newton: &mut Newton<T>, goal: &Goal<T>) -> Result<()> {
    let model = newton.model;
    let mut penalties = newton.penalties.take().map_or_else(|| Penalties::new(newton), Ok)?;
    let mut earlier: Option<[T; 2]> = None;
    let mut futile = 0;
    for _ in 0..2 * T::precision() {
        let tolerance = (penalties.error() / T::int(FORCING)).max(goal.tolerance.clone());
        let is_accurate = tolerance <= goal.acceptable;
        newton.restart(Goal {
            acceptable: tolerance.clone().max(goal.acceptable.clone()),
            tolerance,
            ..goal.clone()
        });
        newton.solver.expect_terminal_factor(penalties.stiffen(model));
        let start = newton.iterate.clone();
        let stretch = model.terms.clock.stretch(start.parameters());
        penalties.shortest =
            stretch.of_phases().iter().map(|own| own.clone() / T::int(PROGRESS)).collect();
        newton.penalties = Some(penalties);
        newton.insist().and_then(|()| minimise_within_bounds(newton))?;
        penalties = newton.penalties.take().expect("Newton's method keeps its penalties");

        let standing = Standing::of(newton, &penalties.masses)?;
        let multipliers = penalties.multipliers(model, &standing.values.rows);
        let price = penalties.price(&standing.squares);
        if penalties.has_collapsed(model, &newton.iterate) {
            if price > standing.values.cost().abs() {
                penalties.factors.iter_mut().for_each(|factor| *factor *= T::int(GROWTH));
                newton.return_to(start);
            }
            continue;
        }
        let is_slow = penalties.judge(model, &standing, &multipliers, &goal.tolerance);
        let error = penalties.error();
        if is_accurate && error <= goal.acceptable && (is_slow || error <= goal.tolerance) {
            newton.penalties = Some(penalties);
            return Ok(());
        }
        penalties.estimates = multipliers;

        let worst = model.worst_row(&standing.values.rows, &standing.sizes);
        let share =
            model.parts.largest(worst.as_ref().map_or_else(T::zero, |(.., share)| share.clone()));
        let now = [share.clone(), standing.values.cost().abs()];
        let is_alike = |(new, old): (&T, &T)| (new.clone() - old).abs() * T::int(FORCING) <= *new;
        let is_futile =
            price > now[1] && earlier.is_some_and(|earlier| now.iter().zip(&earlier).all(is_alike));
        let has_moved = model.parts.any(*newton.iterate.control != *start.control);
        futile = if is_futile { futile + if has_moved { FUTILE_ROUNDS } else { 1 } } else { 0 };
        if futile >= FUTILE_ROUNDS.pow(2) && share > goal.acceptable {
            let own = worst.filter(|(.., own)| Parts::is_largest(own, &share));
            return Err(own.map_or(Error::FailedElsewhere, |(place, excess, _)| {
                model.infeasible(place, &excess, newton.iterate.parameters())
            }));
        }
        earlier = Some(now);
    }
    Err(Error::NotConverged {
        method: "the method of multipliers".into(),
        iterations: newton.counter.steps,
        residual: show_rounded(&penalties.error()),
        tolerance: show_rounded(&goal.acceptable),
    })
}
