//! A large problem as a small one, for the states `y + V (x − x̄)` around those of an iterate.
//!
//! With the coordinates `x̄ = Vᵀ M y`, and the part π of the adjoint that the basis lacks, it is
//!
//! ```text
//! min  cost − ∫ πᵀ r dt,      x' = Vᵀ r,      r = B u + f + F − A (y + V (x − x̄))
//! ```
//!
//! At x̄ its values and its gradient are those of the large problem.

use rkopt_core::matrix::{self, Columns};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add, clear, difference, dot, scale, subtract, zeros};
use rkopt_core::{Real, Result, SparseOperator, sparse};

use super::lifted::Lifted;
use super::stored::StoredOnBasis;
use crate::discrete::{Images, Layout, Limits, Map, Model, Path, Series, Storing, Trajectory};
use crate::linear::Basis;
use crate::problem::{Reach, Samples, unbounded};
use crate::{Bound, Constraint, Control, Observation, Phase, Problem};

pub(super) struct Projection<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub basis: &'a Basis<T>,
    pub around: &'a Trajectory<T>,
    /// `M V`
    pub weighted: DMatrix<T>,
    /// The coordinates of that trajectory.
    pub start: Trajectory<T>,
    /// π at each slot, and `M π₀` as the tail.
    pub remainder: Series<T>,
    /// What the linear part of the model leaves at each slot, beside the small model's own: a source, and
    /// a cost by its value at x̄ and its gradients by x and u.
    pub sources: Series<T>,
    pub costs: Vec<T>,
    pub gradients: Series<T>,
}

impl<'a, 'p, T: Real> Projection<'a, 'p, T> {
    pub fn around(model: &'a Model<'p, T>, basis: &'a Basis<T>, around: &'a Trajectory<T>) -> Self {
        let layout @ Layout { n, m, .. } = model.layout;
        let r = basis.len();
        let weighted = DMatrix::from_vec(
            n,
            r,
            model.apply_to_each(Map::M, r, basis.vectors.as_slice()).into_vec(),
        );
        let coordinates = |vectors: &[T]| restricted(&weighted, vectors);
        let path = |path: &Path<T>, map: Map| {
            let mut inertia = path.drive.to_vec();
            model.add_decay(map, &-T::one(), &path.stages, &mut inertia);
            let stages = coordinates(&path.stages);
            let mut drive = restricted(&basis.vectors, &inertia);
            add(&mut drive, &decay(basis, map, &stages));
            let [stages, drive] = [stages, drive].map(|all| Series::from_stages(layout, all));
            Path { points: Series::from_points(layout, coordinates(&path.points)), stages, drive }
        };
        let start = Trajectory {
            state: path(&around.state, Map::A),
            adjoint: path(&around.adjoint, Map::ATransposed),
            jumps: Series::from_points(layout, coordinates(&around.jumps)),
            control: around.control.clone(),
            multipliers: None,
        };
        let first = first_remainder(model, basis, &weighted, [around, &start]);
        let mut remainder = Vec::with_capacity(around.adjoint.stages.len() + n);
        remainder.extend_from_slice(&around.adjoint.stages);
        add_expanded(&-&basis.vectors, &start.adjoint.stages, &mut remainder);
        let remainder = Series::from_stages(layout, remainder).with_tail(&first);

        let [mut free, mut by_state] = [(); 2].map(|()| Series::at_stages(layout, n));
        model.add_decay(Map::A, &-T::one(), &around.state.stages, &mut free);
        model.add_decay(Map::ATransposed, &T::one(), &remainder[..free.len()], &mut by_state);
        let mut costs = zeros(layout.slots());
        for (slot, cost) in costs.iter_mut().enumerate() {
            let y = around.state.stages.at(slot);
            model.source.iter().for_each(|source| add(free.at_mut(slot), source.at(slot)));
            *cost = -dot(remainder.at(slot), free.at(slot));
            if let Some(misfit) = &model.tracking {
                *cost += misfit.cost(y, slot);
                misfit.add_gradient(y, slot, &T::one(), by_state.at_mut(slot));
            }
        }
        let mut sources = restricted(&basis.vectors, &free);
        add(&mut sources, &decay(basis, Map::A, &start.state.stages));
        let mut by_control =
            model.apply_to_each(Map::BTransposed, layout.slots(), &remainder[..free.len()]);
        scale(&mut by_control, &-T::one());
        let mut by_state = restricted(&basis.vectors, &by_state);
        for slot in (0..layout.slots()).filter(|&slot| model.terms.clock.stint(slot).is_instant) {
            clear(&mut sources[slot * r..][..r]);
            clear(&mut by_state[slot * r..][..r]);
            clear(&mut by_control[slot * m..][..m]);
            costs[slot].set_zero();
        }
        let gradients = (0..layout.slots())
            .flat_map(|slot| by_state[slot * r..][..r].iter().chain(&by_control[slot * m..][..m]));
        let [sources, gradients] =
            [sources, gradients.cloned().collect()].map(|all| Series::from_stages(layout, all));
        Self { model, basis, around, weighted, start, remainder, sources, costs, gradients }
    }

    /// The small problem's linear part, with room for the watched rows.
    pub fn problem(&self, watched: &[Vec<usize>]) -> Result<Problem<'p, T>> {
        let Self { model, basis, .. } = self;
        let mut problem = linear_part(model, basis)?;
        let whole = model.problem;
        let rows = Constraint { count: width(watched), ..Constraint::path("a watched row") };
        let outputs = Constraint {
            count: model.constraints.outputs,
            ..Constraint::end("the terminal target")
        };
        let others = whole.constraints.iter().filter(|constraint| constraint.reach != Reach::Path);
        problem.constraints = [rows, outputs]
            .into_iter()
            .chain(others.cloned())
            .filter(|own| own.count > 0)
            .collect();
        Ok(problem)
    }

    /// That problem on the same grid, with all that the large one adds.
    pub fn model<'s>(
        &'s self,
        problem: &'s Problem<'p, T>,
        watched: &'s [Vec<usize>],
    ) -> Result<Model<'s, T>> {
        let whole @ Model { layout, time, constraints, .. } = self.model;
        let mut model = Model::new(problem, time.tableau.clone(), &time.grid)?;
        model.nu.assign(&whole.nu);
        if let Some(misfit) = &mut model.tracking {
            misfit.target = Samples(self.start.state.stages.vectors().map(<[T]>::to_vec).collect());
        }
        model.terms.ignore_phases();
        model.terms.add(Lifted { projection: self, watched });
        if let Some(large) = &whole.storing {
            let stored = StoredOnBasis { projection: self, large };
            model.terms.add(stored.clone());
            model.storing =
                Some(Storing { quantity: Box::new(stored), inverse: large.inverse.clone() });
        }
        (model.terms.has_slope, model.terms.has_controls) = (whole.terms.has_slope, true);
        model.terms.couples_states = whole.terms.couples_states;
        let mut along = [0, 1].map(|side| {
            Samples(vec![vec![unbounded(side); width(watched).max(1)]; layout.slots()])
        });
        let mut at_end = Vec::new();
        for (node, row, own) in self.places(watched) {
            let bounds = [Bound::Lower, Bound::Upper]
                .map(|side| constraints.limits.at(side, node, own).clone());
            match node < layout.end() {
                true => along
                    .iter_mut()
                    .zip(bounds)
                    .for_each(|(samples, bound)| samples.0[node][row] = bound),
                false => at_end.push(bounds),
            }
        }
        model.constraints.limits = Limits::listed(along, layout.end()).ending_with(at_end);
        Ok(model)
    }

    /// For each row of the small model: its node, its place there, and its place in the large one.
    pub fn places<'s>(
        &'s self,
        watched: &'s [Vec<usize>],
    ) -> impl Iterator<Item = (usize, usize, usize)> + 's {
        let constraints = &self.model.constraints;
        let integrals = constraints.integral_rows();
        let ends = integrals.end..integrals.end + self.model.terms.shape.functions[1];
        let at_end = integrals.clone().chain(constraints.states..integrals.start).chain(ends);
        let along = watched.iter().enumerate().flat_map(|(slot, rows)| {
            rows.iter().enumerate().map(move |(row, own)| (slot, row, *own))
        });
        along.chain(at_end.enumerate().map(|(row, own)| (watched.len(), row, own)))
    }

    /// Of a number for each row of the large model, those for the small one.
    pub fn of_watched(
        &self,
        small: &Model<T>,
        watched: &[Vec<usize>],
        numbers: &Series<T>,
    ) -> Series<T> {
        let mut own = small.constraints.zeros();
        self.places(watched)
            .for_each(|(node, row, whole)| own.at_mut(node)[row].assign(&numbers.at(node)[whole]));
        own
    }

    /// The large states that some coordinates stand for, at the nodes from the `first` on.
    pub fn states(&self, first: usize, coordinates: &[T]) -> Vec<T> {
        let nodes = first..first + coordinates.len() / self.basis.len();
        let start: Vec<T> =
            nodes.clone().flat_map(|node| self.start.state.at(node)).cloned().collect();
        let mut states = expanded(&self.basis.vectors, &difference(coordinates, &start));
        nodes
            .zip(states.chunks_mut(self.model.layout.n))
            .for_each(|(node, state)| add(state, self.around.state.at(node)));
        states
    }

    /// All rows of the slots, for a trajectory of the small model.
    pub fn rows(&self, small: &Trajectory<T>) -> Series<T> {
        let Model { layout, terms, constraints, .. } = self.model;
        let states = self.states(0, &small.state.stages);
        if constraints.paths == 0 {
            return Series::from_stages(*layout, states);
        }
        let at = self.model.nodes(0..layout.slots(), [&states, &small.control, small.parameters()]);
        let outputs = terms.values(at);
        let of_slot = |slot: usize| {
            at.state(slot)[..constraints.states]
                .iter()
                .chain(&outputs[slot * at.outputs() + layout.n + 1..][..constraints.paths])
        };
        Series::from_stages(*layout, (0..layout.slots()).flat_map(of_slot).cloned().collect())
    }

    /// The large trajectory that one of the small model stands for.
    pub fn lifted(&self, small: &Trajectory<T>) -> Trajectory<T> {
        let Self { model, basis, start, .. } = self;
        let mut large =
            Trajectory { control: small.control.clone(), multipliers: None, ..self.around.clone() };
        let sides = [
            (&mut large.state, &small.state, &start.state, Map::A),
            (&mut large.adjoint, &small.adjoint, &start.adjoint, Map::ATransposed),
        ];
        for (large, small, start, map) in sides {
            let stages = difference(&small.stages, &start.stages);
            let mut slopes = difference(&small.drive, &start.drive);
            subtract(&mut slopes, &decay(basis, map, &stages));
            add_expanded(
                &basis.vectors,
                &difference(&small.points, &start.points),
                &mut large.points,
            );
            add_expanded(&basis.vectors, &stages, &mut large.stages);
            add_expanded(&self.weighted, &slopes, &mut large.drive);
            let mut images = matrix::zeros(model.layout.n, basis.len());
            model.add_decay(map, &T::one(), basis.vectors.as_slice(), images.as_mut_slice());
            add_expanded(&images, &stages, &mut large.drive);
        }
        add_expanded(&basis.vectors, &difference(&small.jumps, &start.jumps), &mut large.jumps);
        large
    }
}

/// The equation on a basis, with the running misfit and all that limits the decisions.
fn linear_part<'p, T: Real>(model: &Model<'p, T>, basis: &Basis<T>) -> Result<Problem<'p, T>> {
    let (m, r) = (model.layout.m, basis.len());
    let operator =
        SparseOperator::with_sound_mass(sparse::identity(r), compressed(&basis.stiffness))?;
    let norm = DMatrix::from_vec(
        m,
        m,
        model.apply_to_each(Map::R, m, matrix::identity(m).as_slice()).into_vec(),
    );
    let mut problem = Problem::new(operator).control(match m {
        0 => Control::none(),
        _ => Control::matrix_with_norm(
            compressed(&basis.forces.transpose()),
            compressed(&symmetric(&norm)),
        ),
    });
    if model.tracking.is_some() {
        problem = problem
            .tracking_observation(Observation::norm(compressed(&symmetric(&basis.tracking))));
    }
    let whole = model.problem;
    problem.bounds.clone_from(&whole.bounds);
    problem.holds.clone_from(&whole.holds);
    problem.parameters.clone_from(&whole.parameters);
    problem.end_time = whole.end_time;
    problem.phases = whole.phases.iter().map(Phase::bare).collect();
    problem.bounds_follow_grid = true;
    Ok(problem)
}

/// The same with all costs of a model that has no terms, but without their targets.
pub(super) fn whole_linear_part<'p, T: Real>(
    model: &Model<'p, T>,
    basis: &Basis<T>,
) -> Result<Problem<'p, T>> {
    let terminal = Observation::norm(compressed(&symmetric(&basis.terminal)));
    Ok(linear_part(model, basis)?.terminal_observation(terminal).control_weight(model.nu.clone()))
}

/// What the multiplier of the initial value has beyond that of the small model.
fn first_remainder<T: Real>(
    model: &Model<T>,
    basis: &Basis<T>,
    weighted: &DMatrix<T>,
    [large, small]: [&Trajectory<T>; 2],
) -> Vec<T> {
    let mut own = small.adjoint.points.at(0).to_vec();
    let capacities = model.capacities(0, [large.state.points.at(0), &[]]);
    for (storing, capacity) in model.storing.iter().zip(&capacities) {
        add(
            &mut own,
            &restricted(
                &basis.project(model, capacity),
                &storing.carried(&model.time, 0, &small.adjoint),
            ),
        );
    }
    difference(&model.first_multiplier(large), &expanded(weighted, &own))
}

pub(super) fn width(watched: &[Vec<usize>]) -> usize {
    watched.iter().map(Vec::len).max().unwrap_or(0)
}

/// `Vᵀ x` and `V x`, for vectors that lie one after another.
pub(super) fn restricted<T: Real>(basis: &DMatrix<T>, vectors: &[T]) -> Vec<T> {
    matrix::transposed_product(basis, Columns::with_rows(vectors, basis.nrows())).data.into()
}

pub(super) fn expanded<T: Real>(basis: &DMatrix<T>, coordinates: &[T]) -> Vec<T> {
    matrix::product(basis, Columns::with_rows(coordinates, basis.ncols())).data.into()
}

fn add_expanded<T: Real>(basis: &DMatrix<T>, coordinates: &[T], out: &mut [T]) {
    matrix::add_product(out, basis.into(), Columns::with_rows(coordinates, basis.ncols()));
}

/// The product with `Vᵀ A V`, or with its transpose.
fn decay<T: Real>(basis: &Basis<T>, map: Map, coordinates: &[T]) -> Vec<T> {
    if map == Map::A {
        expanded(&basis.stiffness, coordinates)
    } else {
        restricted(&basis.stiffness, coordinates)
    }
}

fn symmetric<T: Real>(matrix: &DMatrix<T>) -> DMatrix<T> {
    (matrix + matrix.transpose()) / T::int(2)
}

fn compressed<T: Real>(matrix: &DMatrix<T>) -> CsMat<T> {
    sparse::from_entries(matrix.shape(), listed(matrix))
}

pub(super) fn listed<T: Real>(matrix: &DMatrix<T>) -> impl Iterator<Item = (usize, usize, T)> {
    let columns = Columns::from(matrix).iter().enumerate();
    columns.flat_map(|(j, column)| {
        column.iter().enumerate().map(move |(i, entry)| (i, j, entry.clone()))
    })
}
