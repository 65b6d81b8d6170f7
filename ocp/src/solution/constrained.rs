//! What a solution holds of constraints and parameters.

use rkopt_core::vector::{add_scaled, difference, larger, relative, zeros};
use rkopt_core::{Real, Result, require};

use super::Solution;
use super::expanded::Expanded;
use crate::Block;
use crate::discrete::{Group, Kind, Model, Series, Typical};
use crate::problem::{Lifted, Reach};

/// Empty where the problem has no such constraint. Multipliers are positive at an upper bound.
#[derive(Clone, Debug)]
pub(crate) struct Constrained<T> {
    /// All of q, of which the first so many are the problem's own parameters.
    pub q: Vec<T>,
    stated: usize,
    violation: T,
    /// How much the violations may have lowered the cost.
    pub gain: T,
    /// The largest relative violation, or lack of complementarity.
    pub(super) error: T,
    /// At each slot, the multipliers of its rows and the values of the path functions. Those come last.
    pub(super) on_slots: Vec<Vec<T>>,
    pub(super) paths: Vec<Vec<T>>,
    /// Those of all rows at the end, and of the conditions on the last state among them.
    pub(super) at_end: Vec<T>,
    on_end: Vec<T>,
    on_constraints: Vec<Vec<T>>,
    /// The size of each group's rows, and whether those depend on the controls.
    pub groups: Vec<(T, bool)>,
    /// At each grid point.
    pub carried: Vec<Carried<T>>,
}

/// What couples the times as a state does: integrals, parameters and held controls.
#[derive(Clone, Debug)]
pub(crate) struct Carried<T> {
    pub states: Vec<T>,
    pub adjoints: Vec<T>,
}

impl<T: Real> Default for Constrained<T> {
    fn default() -> Self {
        Self {
            q: Vec::new(),
            stated: 0,
            violation: T::zero(),
            gain: T::zero(),
            error: T::zero(),
            on_slots: Vec::new(),
            paths: Vec::new(),
            at_end: Vec::new(),
            on_end: Vec::new(),
            on_constraints: Vec::new(),
            groups: Vec::new(),
            carried: Vec::new(),
        }
    }
}

impl<T: Real> Solution<T> {
    /// The parameters in the order in which they were stated, with all entries of each field. A free end
    /// time is among them.
    pub fn parameters(&self) -> &[T] {
        &self.constrained.q[..self.constrained.stated]
    }

    /// The most by which any bound, end condition or constraint is violated, in its own units.
    pub fn violation(&self) -> &T {
        &self.constrained.violation
    }

    /// The multiplier η of the bounds on `yₖ;ᵢ`, per unit of time: `−M p' = … − η`. It is positive at
    /// an upper bound and negative at a lower one. Where the adjoint jumps, it grows as steps shrink.
    pub fn state_multiplier(&self, k: usize, i: usize) -> Result<Vec<T>> {
        let n = self.block(Block::StageState(k, i))?.len();
        let own = self.constrained.on_states(k * self.stages() + i);
        Ok(self.whole_state(if own.is_empty() { zeros(n) } else { own.to_vec() }))
    }

    /// The multiplier of each condition on the last state. Raising the required value lowers the cost
    /// at this rate.
    pub fn end_multiplier(&self) -> &[T] {
        &self.constrained.on_end
    }

    /// The multipliers of a constraint's functions, with the sign of [`end_multiplier`](Self::end_multiplier).
    /// A path constraint has them for each stage, per unit of time and ordered by step.
    pub fn constraint_multiplier(&self, index: usize) -> Result<&[T]> {
        require::index("the constraint", index, self.constrained.on_constraints.len())?;
        Ok(&self.constrained.on_constraints[index])
    }

    /// The multipliers of all rows of a model, per unit of its given time. Each slot has those of the one that `source` names.
    pub(crate) fn multipliers_for(
        &self,
        model: &Model<T>,
        q: &[T],
        source: impl Fn(usize) -> usize,
    ) -> Series<T> {
        let stretch = model.terms.clock.stretch(q);
        let mut all = model.constraints.zeros();
        for slot in 0..model.layout.slots() {
            let own = self.constrained.on_slots.get(source(slot));
            own.inspect(|own| add_scaled(all.at_mut(slot), stretch.linear(slot), own));
        }
        rkopt_core::vector::copy(all.tail_mut(), &self.constrained.at_end);
        all
    }

    pub(crate) fn has_multipliers(&self) -> bool {
        self.bounds.is_some() || !self.constrained.on_slots.is_empty()
    }

    /// All that may be bounded at a stage, and its multipliers.
    pub(crate) fn bounded(&self, k: usize, i: usize) -> Result<(Vec<T>, Vec<T>)> {
        let slot = k * self.stages() + i;
        let mut values = self.stage_control(k, i)?;
        let mut multipliers = self.multiplier(k, i)?;
        if let Some(on_rows) = self.constrained.on_slots.get(slot) {
            values.extend_from_slice(
                &self.stage_state(k, i)?[..self.constrained.on_states(slot).len()],
            );
            values.extend_from_slice(&self.constrained.paths[slot]);
            multipliers.extend_from_slice(on_rows);
        }
        Ok((values, multipliers))
    }
}

impl<T: Real> Constrained<T> {
    /// `unheld` is what holding the controls takes out of their law.
    pub(super) fn of(expanded: &Expanded<T>, typical: &Typical<T>, unheld: &Series<T>) -> Self {
        let Expanded { model, along, values, expansion } = *expanded;
        let Model { constraints, problem, layout, .. } = model;
        let mut all = Self {
            q: along.parameters().to_vec(),
            stated: layout.q - problem.free_states.len(),
            ..Self::default()
        };
        let mut multipliers = along.multipliers.clone().unwrap_or_else(|| constraints.zeros());
        all.carried = carried(expanded, &multipliers, unheld);
        if constraints.is_empty() {
            return all;
        }

        let sizes = expansion.row_sizes(model, &typical.variables, &values.rows);
        for group in &constraints.groups {
            let size = group.size(model, &sizes);
            all.judge(expanded, group, &size, typical, &mut multipliers);
            let is_steered = |(function, variable, _): (usize, usize, &T)| {
                group.rows.contains(&(constraints.states + function))
                    && (layout.n..model.terms.shape.first_parameter()).contains(&variable)
            };
            let has_controls = group.kind == Kind::Function(Reach::Path)
                && group.nodes.clone().any(|node| expansion.functions(node).iter().any(is_steered));
            all.groups.push((size, has_controls));
        }
        let of_group = |group: &Group| {
            group.places().map(|(node, row)| multipliers.at(node)[row].clone()).collect()
        };
        all.on_constraints =
            constraints.groups[..problem.constraints.len()].iter().map(of_group).collect();
        let first = if problem.is_described() { 0 } else { constraints.states };
        all.at_end = multipliers.tail().to_vec();
        all.on_end = multipliers.tail()[first..constraints.integral_rows().start].to_vec();
        if model.parts.any(constraints.width() > 0) {
            all.on_slots = multipliers.vectors().map(<[T]>::to_vec).collect();
            all.paths =
                values.rows.vectors().map(|rows| rows[constraints.states..].to_vec()).collect();
        }
        all
    }

    pub fn note_violation(&mut self, violation: T) {
        self.violation = larger(violation, self.violation.clone());
    }

    pub(super) fn drop_last(&mut self, Lifted { controls, parameters, .. }: Lifted) {
        self.q.drain(self.stated - parameters..self.stated);
        self.stated -= parameters;
        self.on_constraints
            .truncate(self.on_constraints.len().saturating_sub(2 * (controls + parameters)));
        for rows in self.on_slots.iter_mut().chain(&mut self.paths) {
            rows.truncate(rows.len() - 2 * controls);
        }
    }

    pub(super) fn on_states(&self, slot: usize) -> &[T] {
        self.on_slots.get(slot).map_or(&[], |all| &all[..all.len() - self.paths[slot].len()])
    }

    /// Checks the rows of a group. It clears the multipliers of those that are not active, and makes the
    /// others count for the true time.
    fn judge(
        &mut self,
        expanded: &Expanded<T>,
        group: &Group,
        size: &T,
        typical: &Typical<T>,
        multipliers: &mut Series<T>,
    ) {
        let Expanded { model, values, expansion, .. } = *expanded;
        let limits = &model.constraints.limits;
        let is_along = group.nodes.start == 0;
        let span = if is_along { model.time.grid.duration() } else { T::one() };
        let mut violation = T::zero();
        let mut sums = [(); 3].map(|()| T::zero());
        for (node, row) in group.places() {
            let value = &values.rows.at(node)[row];
            let excess = limits.excess(node, row, value).abs();
            violation = larger(excess.clone(), violation);
            let multiplier = &mut multipliers.at_mut(node)[row];
            if multiplier.is_zero() {
                continue;
            }
            let force = multiplier.clone().abs() * model.time.weight(node);
            let gap = limits.against(node, row, value, multiplier).1.abs();
            for (sum, length) in sums.iter_mut().zip([&excess, &gap, size]) {
                sum.add_product(&force, length);
            }
            let is_active = limits.is_fixed(node, row)
                || typical.is_closed(&gap, multiplier.clone() * &span, size);
            if !is_active {
                multiplier.set_zero();
            } else if is_along {
                *multiplier /= expansion.stretch.of_terms(node);
            }
        }
        model.parts.add_up(&mut sums);
        let [gain, gap, reach] = sums;
        let violation = model.parts.largest(violation);
        let errors = [
            relative(violation.clone(), size.clone()),
            relative(gap, values.cost().abs() + &typical.cost + reach),
        ];
        self.error = errors.into_iter().fold(self.error.clone(), larger);
        self.note_violation(violation);
        self.gain += gain;
    }
}

/// Each has the adjoint that the forces on it have built up since the start.
fn carried<T: Real>(
    expanded: &Expanded<T>,
    multipliers: &Series<T>,
    unheld: &Series<T>,
) -> Vec<Carried<T>> {
    let Expanded { model, along, values, expansion } = *expanded;
    let Model { constraints, layout, time, holds, .. } = model;
    let held = if holds.is_empty() { 0 } else { layout.m };
    if constraints.integrals + layout.q == 0 && holds.is_empty() {
        return Vec::new();
    }
    let mut states = [&zeros(constraints.integrals + held), along.parameters()].concat();
    let mut adjoints =
        difference(&zeros(constraints.integrals), &multipliers.tail()[constraints.integral_rows()]);
    adjoints.resize_with(states.len(), T::zero);
    let mut all = vec![Carried { states: states.clone(), adjoints: adjoints.clone() }];
    for k in 0..layout.steps {
        for slot in layout.slots_of(k) {
            let integrands =
                &values.outputs.at(slot)[values.outputs.width() - constraints.integrals..];
            add_scaled(
                &mut states,
                &(expansion.stretch.of_terms(slot).clone() * time.weight(slot)),
                integrands,
            );
            states[constraints.integrals..][..held]
                .clone_from_slice(&along.control.at(slot)[..held]);
            add_scaled(
                &mut adjoints[constraints.integrals..][..held],
                time.weight(slot),
                unheld.at(slot),
            );
        }
        add_scaled(
            &mut adjoints[constraints.integrals + held..],
            &T::one(),
            &expanded.parameter_force(layout.slots_of(k)),
        );
        all.push(Carried { states: states.clone(), adjoints: adjoints.clone() });
    }
    all
}
