//! The heat that a body has stored, and where that came from.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rkopt_core::vector::{add, add_scaled, difference, max_norm, subtract, zeros};
use rkopt_core::{Error, Real, Result, sparse};
use rkopt_fem::{Assembled, Ratio};
use rkopt_ocp::Solution;
use rkopt_rk::Scheme;

use super::MeshProblem;
use super::dynamics::Terms;

/// The balance of one species over the whole horizon. `stored` is `gained − lost` but for what the steps have not conserved.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Balance<T> {
    /// How much more the body holds at the end than at the start.
    pub stored: T,
    /// The sum of all flows in the steps in which they bring heat.
    pub gained: T,
    /// The same for those in which they take it.
    pub lost: T,
    /// What has come in by each: `source` with the reactions, `control`, `convection`, and the boundaries by name.
    pub flows: BTreeMap<String, T>,
}

/// A further term at all nodes, for a time, a state and a control of the solution. One without a name only moves heat.
#[doc(hidden)]
pub type Entry<'a, T> = (Option<String>, Box<dyn Fn((usize, &T), &[T], &[T]) -> Vec<T> + 'a>);

/// The stages of a step, each with its weight.
struct Stage<T> {
    weight: T,
    time: T,
    unknowns: Vec<T>,
    control: Vec<T>,
    nodal: Vec<T>,
}

impl<T: Real> MeshProblem<'_, T> {
    /// The balance of each species, for a solution by this scheme that has kept its stages.
    ///
    /// It fails if a capacity may depend on the time or on another species, since there is then no stored heat.
    pub fn balance(&self, scheme: &impl Scheme, solution: &Solution<T>) -> Result<Vec<Balance<T>>> {
        self.balance_with(scheme.tableau::<T>()?.b().as_slice(), solution, &[])
    }

    #[doc(hidden)]
    #[inline(never)]
    pub fn balance_with(
        &self,
        weights: &[T],
        solution: &Solution<T>,
        others: &[Entry<T>],
    ) -> Result<Vec<Balance<T>>> {
        let pde = &self.pde;
        if pde.varying().has(Ratio::Rest) {
            return Err(Error::unsupported(
                "a capacity that may depend on the time or on another species stores no definite heat",
            ));
        }
        let accounts = pde.accounts()?;
        let dirichlet = pde.dirichlet_names()?;
        let terms = Rc::new(Terms::new(pde, self.reactions()?, &self.actuator));
        let nodes = pde.space().dim();
        let nothing = Balance {
            stored: T::zero(),
            gained: T::zero(),
            lost: T::zero(),
            flows: BTreeMap::new(),
        };
        let mut balances = vec![nothing; pde.species().len()];
        self.book_start(solution, &dirichlet, &mut balances)?;
        let heat_at = |k: usize| self.heat(&solution.times()[k], &self.state(solution, k)?);
        let mut before = heat_at(0)?;
        for k in 0..solution.steps() {
            let stages = self.stages(weights, solution, k)?;
            let mut flows = Vec::new();
            for (name, part) in &accounts {
                flows.push((Some(name.as_str()), inflow(part, &stages)?));
            }
            let first_unlisted = flows.len();
            if let Some(reactions) = &terms.reactions {
                let of_reactions = |at: &Stage<T>, out: &mut Vec<T>| {
                    reactions.add_values(&at.time, &at.nodal, out);
                    Ok(())
                };
                flows.push((Some(Assembled::<T>::SOURCE), summed(&stages, of_reactions)?));
            }
            if self.actuator.is_rate
                || self.actuator.input.is_some() && self.prescribed_nodes().is_empty()
            {
                flows.push((
                    Some(Self::CONTROL),
                    summed(&stages, |at, out| self.add_input(&terms, at, out))?,
                ));
            }
            for (name, term) in others {
                let of_term = |at: &Stage<T>, out: &mut Vec<T>| {
                    add(out, &term((k, &at.time), &at.unknowns, &at.control));
                    Ok(())
                };
                flows.push((name.as_deref(), summed(&stages, of_term)?));
            }

            // What the equation of a Dirichlet node lacks has come through its boundary.
            let after = heat_at(k + 1)?;
            let gain = difference(&after, &before);
            if solution.times()[k] == solution.times()[k + 1] {
                flows.push((Some("jump"), gain.clone()));
            }
            let mut lack = difference(&gain, &inflow(pde, &stages)?);
            flows[first_unlisted..].iter().for_each(|(_, flow)| subtract(&mut lack, flow));
            for (first, balance) in (0..).step_by(nodes).zip(&mut balances) {
                let own = first..first + nodes;
                let named = flows.iter().filter_map(|(name, flow)| {
                    Some(((*name)?, flow[own.clone()].iter().cloned().sum()))
                });
                let held =
                    own.clone().filter_map(|node| Some((dirichlet[node]?, lack[node].clone())));
                balance.add_step(gain[own.clone()].iter().cloned().sum(), named.chain(held));
            }
            before = after;
        }
        Ok(balances)
    }

    #[doc(hidden)]
    pub const CONTROL: &'static str = "control";

    /// Where the initial value and a Dirichlet value differ, the heat between them comes through that boundary at once.
    fn book_start(
        &self,
        solution: &Solution<T>,
        dirichlet: &[Option<&str>],
        balances: &mut [Balance<T>],
    ) -> Result<()> {
        let (time, first) = (&solution.times()[0], self.state(solution, 0)?);
        let mut y = self.initial.clone().unwrap_or_else(|| zeros(first.len()));
        // An initial value that was an unknown has no other at those nodes.
        let change = self.pde.free_part(difference(&first, &y));
        if max_norm(&change) > max_norm(&first) * T::epsilon().sqrt() {
            return Ok(());
        }
        for name in dirichlet.iter().flatten().copied().collect::<BTreeSet<_>>() {
            let before = self.heat(time, &y)?;
            for node in (0..y.len()).filter(|&node| dirichlet[node] == Some(name)) {
                y[node].assign(&first[node]);
            }
            let gains = difference(&self.heat(time, &y)?, &before);
            for (own, balance) in gains.chunks(self.pde.space().dim()).zip(&mut *balances) {
                let gain: T = own.iter().cloned().sum();
                balance.add_step(gain.clone(), [(name, gain)].into_iter());
            }
        }
        Ok(())
    }

    /// `M y + S` at all nodes.
    fn heat(&self, time: &T, y: &[T]) -> Result<Vec<T>> {
        let mut heat = sparse::image(self.pde.full_operator().mass_matrix(), y);
        self.pde.varying().add_stored(time, y, &mut heat).map(|()| heat)
    }

    fn stages(&self, weights: &[T], solution: &Solution<T>, k: usize) -> Result<Vec<Stage<T>>> {
        let stage = |(i, weight): (usize, &T)| {
            let time = solution.stage_time(k, i)?;
            let unknowns = solution.stage_state(k, i)?;
            let control = solution.stage_control(k, i)?;
            let nodal = self.state_from(unknowns.clone(), &control, &time)?;
            Ok(Stage {
                weight: weight.clone() * (solution.times()[k + 1].clone() - &solution.times()[k]),
                time,
                unknowns,
                control,
                nodal,
            })
        };
        weights.iter().enumerate().map(stage).collect()
    }

    fn add_input(&self, terms: &Rc<Terms<T>>, at: &Stage<T>, out: &mut [T]) -> Result<()> {
        let control = &at.control[..self.input().cols()];
        let mut input = sparse::image(self.input(), control);
        terms.add_moving_input(&at.time, control, &mut input)?;
        if let Some(rate) = self.scaled_rate(terms) {
            let excess = rate.value(&at.time, &at.unknowns[..input.len()], control)?;
            add(&mut input, &excess);
        }
        add(out, &self.pde.extended(input));
        Ok(())
    }
}

impl<T: Real> Balance<T> {
    fn add_step<'n>(&mut self, stored: T, parts: impl Iterator<Item = (&'n str, T)>) {
        let mut flows = BTreeMap::new();
        parts.for_each(|(name, part)| *flows.entry(name).or_insert_with(T::zero) += part);
        self.stored += stored;
        for (name, flow) in flows.into_iter().filter(|(_, flow)| !flow.is_zero()) {
            *if flow > T::zero() { &mut self.gained } else { &mut self.lost } += flow.clone().abs();
            *self.flows.entry(name.into()).or_insert_with(T::zero) += flow;
        }
    }
}

/// The integral over a step of what `add` adds to a vector of all nodes.
fn summed<T: Real>(
    stages: &[Stage<T>],
    add: impl Fn(&Stage<T>, &mut Vec<T>) -> Result<()>,
) -> Result<Vec<T>> {
    let mut sum = zeros(stages[0].nodal.len());
    for stage in stages {
        let mut rate = zeros(sum.len());
        add(stage, &mut rate)?;
        add_scaled(&mut sum, &stage.weight, &rate);
    }
    Ok(sum)
}

/// That of an equation's right-hand side.
fn inflow<T: Real>(pde: &Assembled<T>, stages: &[Stage<T>]) -> Result<Vec<T>> {
    let mut sum = summed(stages, |at, out| {
        *out = pde.nodal_load(&at.time);
        pde.varying().add_values(&at.time, &at.nodal, out)
    })?;
    let mut mean = zeros(sum.len());
    stages.iter().for_each(|at| add_scaled(&mut mean, &at.weight, &at.nodal));
    subtract(&mut sum, &sparse::image(pde.full_operator().stiffness_matrix(), &mean));
    Ok(sum)
}
