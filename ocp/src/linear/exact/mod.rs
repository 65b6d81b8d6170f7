//! A small problem, solved exactly by the Riccati recursion on all its states.
//!
//! Whatever couples times is a state here: an integral is one that starts at 0, and a parameter or a
//! held control is one that does not move. A *release* before a step gives those their values.

mod mass;
mod places;
mod response;
mod solve;

use std::rc::Rc;

use rkopt_core::matrix::{self, Columns, columns_mut};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add_scaled, clear, copy, zeros};
use rkopt_core::{Level, Real, Result};

use super::Quadratic;
use super::condense::{Condensed, Stage, StageEquations, StepMaps};
use super::riccati::Riccati;
use crate::Entries;
use crate::discrete::{Images, Layout, Map, Model, Order};
use mass::Mass;
use places::{Event, Places};
pub(crate) use response::Response;

pub(crate) struct Exact<T: Real> {
    places: Places,
    linear: Linear<T>,
    /// For each slot, or for those of one step if all steps are alike.
    stages: Vec<Stage<T>>,
    steps: Vec<Rc<(StageEquations<T>, StepMaps<T>)>>,
    /// A stage with nothing but its relaxation.
    blank: Stage<T>,
    riccati: Option<Riccati<T>>,
    /// That of the problem which has been factorised.
    signature: Option<Vec<T>>,
}

/// The entries of the model's linear part.
struct Linear<T: Real> {
    /// Unless it is the identity.
    mass: Option<Mass<T>>,
    stiffness: Entries<T>,
    input: Entries<T>,
    norm: Entries<T>,
    /// `Cᵀ Q C` with its weight, at a slot and at the end.
    misfits: [Entries<T>; 2],
    /// C of an exact target.
    outputs: Entries<T>,
}

impl<T: Real> Linear<T> {
    fn of(model: &Model<T>) -> Result<Self> {
        let Layout { n, m, .. } = model.layout;
        let listed = |images: &[T], columns: usize, factor: &T| {
            let mut entries = Entries::new();
            for (j, column) in Columns::new(images, columns).iter().enumerate() {
                column
                    .iter()
                    .enumerate()
                    .for_each(|(i, entry)| entries.add(i, j, entry.clone() * factor));
            }
            entries
        };
        let images = |map, columns: usize| {
            model.apply_to_each(map, columns, matrix::identity(columns).as_slice())
        };
        let entries = |map, columns: usize, factor: &T| match columns {
            0 => Entries::new(),
            _ => listed(&images(map, columns), columns, factor),
        };
        let misfits = [(&model.tracking, Map::TrackingQ), (&model.terminal, Map::TerminalQ)];
        let mut outputs = zeros(model.constraints.outputs * n);
        model
            .exact_target()
            .inspect(|misfit| misfit.observe(matrix::identity(n).as_slice(), &mut outputs));
        let mut norm = entries(Map::R, m, &T::one());
        model.actuator.idle.iter().for_each(|&j| norm.add(j, j, model.actuator.lumped[j].clone()));
        Ok(Self {
            mass: Mass::of(model)?,
            stiffness: entries(Map::A, n, &T::one()),
            input: entries(Map::B, m, &T::one()),
            norm,
            misfits: misfits.map(|(misfit, map)| {
                misfit.as_ref().map_or_else(Entries::new, |own| entries(map, n, &own.weight))
            }),
            outputs: listed(&outputs, n, &T::one()),
        })
    }
}

impl<T: Real> Exact<T> {
    /// How many numbers it holds, with so many inputs beside the controls.
    pub fn scalars(model: &Model<T>, others: usize) -> usize {
        let Layout { steps, stages, .. } = model.layout;
        let Places { moving, states, width, .. } = Places::new(model);
        let size = states + stages * (width - states + others);
        let of_step = stages * (stages * moving * moving + 2 * states * size + 2 * width * width)
            + 2 * size * size;
        let of_steps =
            if model.is_linear_quadratic() { model.time.grid.sizes().len() } else { steps };
        steps.saturating_mul(size * size).saturating_add(of_steps.saturating_mul(of_step))
    }

    /// With `prices`, each stage may also miss its equations by d, at the cost `½ price d²`.
    pub fn new(model: &Model<T>, prices: &[T]) -> Result<Self> {
        model.require_memory(
            "the exact steps of a small problem",
            Self::scalars(model, prices.len()),
            None,
        )?;
        let places = Places::new(model);
        let Places { moving, states, width, .. } = places;
        let inputs = width - states + prices.len();
        let mut blank = Stage {
            rates: matrix::zeros(moving, states),
            input: matrix::zeros(moving, inputs),
            state_weight: matrix::zeros(states, states),
            cross_weight: Some(matrix::zeros(inputs, states)),
            control_weight: matrix::zeros(inputs, inputs),
        };
        for (state, (input, price)) in (width - states..).zip(prices).enumerate() {
            blank.input[(state, input)] = T::one();
            blank.control_weight[(input, input)] = price.clone();
        }
        let linear = Linear::of(model)?;
        Ok(Self {
            places,
            linear,
            stages: Vec::new(),
            steps: Vec::new(),
            blank,
            riccati: None,
            signature: None,
        })
    }

    /// Takes the Jacobians. Fails with the step whose stage equations are singular.
    pub fn linearise(&mut self, problem: &Quadratic<T>) -> Result<(), usize> {
        let Model { layout, time, terms, constraints, .. } = problem.model;
        let count = if problem.has_constant_steps() { layout.stages } else { layout.slots() };
        let is_linear = !terms.has_slope && !terms.clock.is_free() && constraints.integrals == 0;
        if is_linear && self.stages.len() == count {
            return Ok(());
        }
        let place = &self.places.of_variables;
        let is_fixed = |level: &Level<T>| {
            let expansion = problem.expansion_at(0, Order::First);
            expansion.is_some_and(|own| {
                own.jacobians(0..layout.slots()).iter().any(|own| own.depends_on(&level.unknowns))
            })
        };
        let mut linear = self.blank.clone();
        for Level { unknowns, pin } in
            problem.model.levels().iter().filter(|level| !terms.has_slope || !is_fixed(level))
        {
            linear.add_slope(unknowns[0], unknowns[0], &-pin.clone());
        }
        self.stages.resize(count, self.blank.clone());
        for (slot, stage) in self.stages.iter_mut().enumerate() {
            copy(stage.rates.as_mut_slice(), linear.rates.as_slice());
            copy(stage.input.as_mut_slice(), linear.input.as_slice());
            let stretch = problem.stretch.linear(slot);
            for (i, j, entry) in self.linear.stiffness.iter() {
                stage.rates[(i, j)].add_product(entry, stretch);
            }
            for (i, j, entry) in self.linear.input.iter() {
                stage.add_slope(i, place[layout.n + j], &(entry.clone() * stretch));
            }
            let Some(expansion) = problem.expansion_at(slot, Order::First) else { continue };
            expansion
                .jacobian(slot)
                .iter()
                .for_each(|(i, j, entry)| stage.add_slope(i, place[j], entry));
            for (function, j, entry) in
                expansion.functions(slot).iter().filter(|entry| entry.0 >= constraints.paths)
            {
                stage.add_slope(layout.n + function - constraints.paths, place[j], entry);
            }
        }
        let mass = self.linear.mass.as_ref().map(|mass| &mass.matrix);
        let mut classes = vec![None; if is_linear { time.grid.sizes().len() } else { 0 }];
        self.steps.clear();
        for k in 0..layout.steps {
            let mut own = None;
            let known = classes.get_mut(time.grid.class(k)).unwrap_or(&mut own);
            if known.is_none() {
                let stages = &self.stages[layout.slots_of(k).start % count..][..layout.stages];
                let capacities = problem.capacities(k, |entries| {
                    let mut dense = matrix::zeros::<T>(layout.n, layout.n);
                    entries.iter().for_each(|(i, j, entry)| dense[(i, j)] += entry);
                    dense
                });
                let stored = problem
                    .model
                    .storing
                    .as_ref()
                    .map(|storing| (&storing.inverse, &capacities[..]));
                let equations = StageEquations::new(time, k, stages, mass, stored).ok_or(k)?;
                let maps = StepMaps::new(time, k, stages, &equations);
                *known = Some(Rc::new((equations, maps)));
            }
            self.steps.extend(known.clone());
        }
        Ok(())
    }

    /// Takes the Hessians, and returns whether the problem is strictly convex. A `damping` of each
    /// variable adds to them once at the end, and once spread over the horizon.
    pub fn factorise(&mut self, problem: &Quadratic<T>, damping: &[T]) -> bool {
        let Model { layout, time, .. } = problem.model;
        let signature = problem.signature().map(|numbers| [&numbers, damping].concat());
        if signature.is_some() && signature == self.signature {
            return self.riccati.is_some();
        }
        self.signature = signature;
        let Places { states, width, .. } = self.places;
        let mut rows = Vec::new();
        let mut hessian = zeros(width * width);
        let mut linear = Vec::new();
        for slot in 0..self.stages.len() {
            if slot == 0 || problem.stretch.linear(slot) != problem.stretch.linear(slot - 1) {
                linear = self.quadratic_part(problem, slot, damping, &time.grid.duration().recip());
            }
            copy(&mut hessian, &linear);
            self.add_curvature(problem, slot, &mut rows, &mut hessian);
            self.stages[slot].set_weights(Columns::new(&hessian, width));
        }
        // A load on the algebraic unknowns needs a stage to spill onto.
        let mut damping = damping.to_vec();
        if !damping.is_empty() && !problem.model.spills() {
            problem.model.clear_massless(&mut damping);
        }
        let mut at_end = self.quadratic_part(problem, layout.end(), &damping, &T::one());
        self.add_curvature(problem, layout.end(), &mut rows, &mut at_end);
        let terminal = DMatrix::from_fn(states, states, |i, j| at_end[j * width + i].clone());

        let is_constant = problem.has_constant_steps();
        let mut classes = vec![None; if is_constant { time.grid.sizes().len() } else { 0 }];
        self.riccati = Riccati::with_adjoints(terminal, self.places.events.len(), |index| {
            let event = &self.places.events[index];
            let condensed = match *event {
                Event::Release(k, ref variables) => self.release(problem, k, variables),
                Event::Step(k) => {
                    let condense =
                        || self.steps[k].1.condensed(time, k, self.stages_of(*layout, k));
                    let known = classes.get_mut(time.grid.class(k));
                    known.map_or_else(condense, |known| known.get_or_insert_with(condense).clone())
                }
            };
            Some(condensed.without(&self.places.active_inputs(problem, event)))
        });
        self.riccati.is_some()
    }

    pub fn is_factorised(&self) -> bool {
        self.riccati.is_some()
    }

    fn stages_of(&self, layout: Layout, k: usize) -> &[Stage<T>] {
        &self.stages[layout.slots_of(k).start % self.stages.len()..][..layout.stages]
    }

    /// What the model's own costs and the damping give the Hessian of a node.
    fn quadratic_part(
        &self,
        problem: &Quadratic<T>,
        node: usize,
        damping: &[T],
        share: &T,
    ) -> Vec<T> {
        let Places { of_variables: place, width, .. } = &self.places;
        let (n, site) = (problem.model.layout.n, problem.model.constraints.site(node));
        let mut hessian = zeros::<T>(width * width);
        for (i, j, entry) in self.linear.misfits[site].iter() {
            hessian[j * width + i].add_product(entry, &problem.cost_factor(node));
        }
        let nu = problem.nu.clone() * problem.stretch.linear(node);
        for (i, j, entry) in self.linear.norm.iter().filter(|_| site == 0) {
            hessian[place[n + j] * width + place[n + i]].add_product(entry, &nu);
        }
        for (place, entry) in place.iter().zip(damping) {
            hessian[place * (width + 1)].add_product(entry, share);
        }
        hessian
    }

    /// Adds what the terms, the diagonal and the rows give it. `rows` is room for their gradients.
    fn add_curvature(
        &self,
        problem: &Quadratic<T>,
        node: usize,
        rows: &mut Vec<T>,
        hessian: &mut [T],
    ) {
        let Model { layout, constraints, .. } = problem.model;
        let Places { of_variables: place, width, .. } = &self.places;
        let is_end = node == layout.end();
        let decisions = &place[layout.n + if is_end { layout.m } else { 0 }..];
        for (place, entry) in
            decisions.iter().zip(problem.diagonal.map_or(&[][..], |all| all.at(node)))
        {
            hessian[place * (width + 1)] += entry;
        }
        let Some(expansion) = problem.expansion_at(node, Order::Second) else { return };
        expansion
            .hessian(node)
            .visit_all(|i, j, entry| hessian[place[j] * width + place[i]] += entry);
        let Some(stiffness) = problem.stiffness else { return };
        let (of_states, of_others) = stiffness.at(node).split_at(constraints.states);
        for (state, entry) in of_states.iter().enumerate() {
            hessian[state * (width + 1)] += entry;
        }
        clear(rows);
        rows.resize_with(of_others.len() * width, T::zero);
        for (function, j, entry) in expansion.functions(node).iter() {
            if let (owner, row) = constraints.row_of(node, function)
                && owner == node
            {
                rows[(row - constraints.states) * width + place[j]] += entry;
            }
        }
        if is_end {
            self.linear
                .outputs
                .iter()
                .for_each(|(output, j, entry)| rows[output * width + j] += entry);
            for (integral, row) in constraints.integral_rows().enumerate() {
                rows[(row - constraints.states) * width + layout.n + integral].set_one();
            }
        }
        for (gradient, stiffness) in rows.chunks(*width).zip(of_others) {
            for (column, slope) in hessian.chunks_mut(*width).zip(gradient) {
                add_scaled(column, &(slope.clone() * stiffness), gradient);
            }
        }
    }

    /// Forgets some states, and takes new values for them as its controls. The parameters also move
    /// the initial value.
    fn release(&self, problem: &Quadratic<T>, k: usize, variables: &[usize]) -> Condensed<T> {
        let Places { of_variables: place, states, .. } = &self.places;
        let size = states + variables.len();
        let mut transition = matrix::zeros::<T>(*states, size);
        columns_mut(&mut transition)
            .take(*states)
            .enumerate()
            .for_each(|(j, column)| column[j].set_one());
        for (column, &variable) in (*states..).zip(variables) {
            transition[(place[variable], place[variable])].set_zero();
            transition[(place[variable], column)].set_one();
        }
        let end = problem.model.layout.end();
        if let Some(expansion) = problem.expansion_at(end, Order::First).filter(|_| k == 0) {
            // The parameters are the last of the variables, and of those that are released.
            for (i, j, entry) in expansion.jacobian(end).iter() {
                transition[(i, size + j - place.len())] += entry;
            }
        }
        Condensed { transition: transition.into(), cost: matrix::zeros(size, size) }
    }
}
