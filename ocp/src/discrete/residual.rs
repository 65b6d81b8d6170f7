//! The residual of the full discrete system, which every solution must pass.
//!
//! It is a backward error: the defect of each equation over the size of its terms, with each matrix
//! counted at its norm and each unknown at its largest norm in time. So it does not depend on the
//! units of state, control and cost, and rounding alone leaves it near epsilon however stiff A is.

use std::ops::Range;

use rkopt_core::vector::{copy, larger, max_norm, noise, relative};
use rkopt_core::{Real, dense};
use smallvec::SmallVec;

use super::blocks::{Block, BlockVector, Values};
use super::equations::{Images, Map, Operand};
use super::{Layout, Model, Series, Typical};

use crate::problem::Stretch;

const STATE: usize = 0;
const ADJOINT: usize = 1;
const CONTROL: usize = 2;

/// So many terms of an equation take no allocation.
const USUAL_TERMS: usize = 16;

fn variable(block: Block) -> usize {
    match block {
        Block::State(_) | Block::StageState(..) => STATE,
        Block::Adjoint(_) | Block::StageAdjoint(..) => ADJOINT,
        Block::StageControl(..) => CONTROL,
    }
}

/// One equation's defect, and the size of its terms as a linear function of the variables' sizes.
struct Defect<T> {
    /// The law of the parameters belongs to none.
    block: Option<Block>,
    norm: T,
    per_variable: [T; 3],
    known: T,
}

/// The images of some operands, with their size: that of their matrix, or of the load itself.
struct Batch<T> {
    members: SmallVec<[Operand; 5]>,
    images: BlockVector<T>,
    size: T,
}

impl<T> Batch<T> {
    fn find(&self, operand: Operand) -> Option<(&[T], &T)> {
        let index = self.members.iter().position(|member| *member == operand)?;
        let length = self.images.len() / self.members.len();
        Some((&self.images[index * length..][..length], &self.size))
    }
}

/// The stored value with the largest norm so far. To take the size of each would cost as much as a
/// product, where they are coefficients.
struct Largest<T> {
    norm: T,
    stored: Vec<T>,
}

impl<T: Real> Largest<T> {
    fn offer(&mut self, norm: T, stored: &[T]) {
        if norm > self.norm || !norm.is_finite() {
            self.norm = norm;
            stored.clone_into(&mut self.stored);
        }
    }
}

/// Collects defects step by step, so that a solution need not be held in full.
pub(crate) struct Residual<'m, 'p, T: Real> {
    model: &'m Model<'p, T>,
    space: &'m dyn Images<T>,
    map_norms: [Option<T>; Map::TrackingQ as usize + 1],
    /// For each variable.
    largest: [Largest<T>; 3],
    defects: Vec<Defect<T>>,
    /// Room for the unknowns that one matrix multiplies.
    factors: Vec<T>,
    pub stretch: Stretch<T>,
    /// The defects of the law of the decisions, if bounds or holds may take some of them up.
    pub laws: Option<Series<T>>,
    /// The least size of each variable, and that of the terms of the control law.
    floors: [T; 3],
}

impl<'m, 'p, T: Real> Residual<'m, 'p, T> {
    pub fn new(model: &'m Model<'p, T>, space: &'m dyn Images<T>) -> Self {
        Self {
            model,
            space,
            map_norms: Default::default(),
            largest: [(); 3].map(|()| Largest { norm: T::zero(), stored: Vec::new() }),
            defects: Vec::with_capacity(model.layout.block_count()),
            factors: Vec::new(),
            stretch: model.terms.clock.unstretched(),
            laws: (!model.is_linear_quadratic()).then(|| Series::decisions(model.layout)),
            floors: [(); 3].map(|()| T::zero()),
        }
    }

    /// Evaluates the equations of some blocks, whose terms must all be in `values`.
    pub fn check(&mut self, blocks: impl Iterator<Item = Block>, values: &Values<T>) {
        self.check_with(self.space, blocks, values);
    }

    /// The same, where `space` also knows the nonlinear terms of these equations.
    pub fn check_with(
        &mut self,
        space: &dyn Images<T>,
        blocks: impl Iterator<Item = Block>,
        values: &Values<T>,
    ) {
        let model = self.model;
        let mut equations: Vec<_> =
            blocks.map(|block| (block, model.equation(block, &self.stretch))).collect();
        let mut operands = Vec::new();
        for (_, operand) in equations.iter_mut().flat_map(|(_, terms)| terms) {
            if let Operand::Product(map, _) = operand {
                *map = space.representative(*map);
            }
            if !operands.contains(operand) {
                operands.push(*operand);
            }
        }
        let images = self.evaluate(space, operands, values);

        let mut sum = BlockVector::new();
        for (block, terms) in equations {
            let mut per_variable = [(); 3].map(|()| T::zero());
            let mut known = T::zero();
            let mut summands = SmallVec::<[_; USUAL_TERMS]>::new();
            for (factor, operand) in &terms {
                let found = images.iter().find_map(|batch| batch.find(*operand));
                let (image, size) = found.expect("every operand has been evaluated");
                summands.push((factor, image));
                match *operand {
                    Operand::Known(_) => known += factor.abs() * size,
                    Operand::Product(_, unknown) => {
                        per_variable[variable(unknown)] += factor.abs() * size
                    }
                }
            }
            let length = summands.iter().map(|(_, image)| image.len()).max();
            sum.resize(length.unwrap_or(0), T::zero());
            dense::accumulate(&mut sum, true, summands.iter().copied());
            let stored = values.get(block);
            self.largest[variable(block)].offer(space.norm(stored), stored);
            self.defects.push(Defect {
                block: Some(block),
                norm: space.norm(&sum),
                per_variable,
                known,
            });
            if let (Block::StageControl(k, i), Some(laws)) = (block, &mut self.laws) {
                copy(laws.at_mut(k * model.layout.stages + i), &sum);
            }
        }
    }

    /// All products with one matrix make one batch, so that it is read once.
    fn evaluate(
        &mut self,
        space: &dyn Images<T>,
        mut operands: Vec<Operand>,
        values: &Values<T>,
    ) -> Vec<Batch<T>> {
        let mut batches = Vec::new();
        while let Some(&last) = operands.last() {
            let mut members = SmallVec::new();
            let (images, size) = match last {
                Operand::Known(load) => {
                    members.extend(operands.pop());
                    let image = space.load(load);
                    let size = space.norm(&image) + space.cancelled(load);
                    (image, size)
                }
                Operand::Product(map, _) => {
                    self.factors.clear();
                    operands.retain(|&operand| match operand {
                        Operand::Product(own, unknown) if own == map => {
                            self.factors.extend_from_slice(values.get(unknown));
                            members.push(operand);
                            false
                        }
                        _ => true,
                    });
                    (space.apply_to_each(map, members.len(), &self.factors), self.map_norm(map))
                }
            };
            batches.push(Batch { members, images, size });
        }
        batches
    }

    /// Judges the [`laws`](Self::laws), once they are complete and averaged over the holds. A defect that
    /// pushes a decision against a bound is its multiplier, and counts only as far as the decision could
    /// still yield to it.
    ///
    /// The terms of the parameters' law are `parameter_terms`, and those for each unit of the adjoint.
    pub fn settle(
        &mut self,
        laws: &Series<T>,
        decisions: &Series<T>,
        typical: &Typical<T>,
        parameter_terms: [&[T]; 2],
    ) {
        let model = self.model;
        let Layout { n, m, stages, .. } = model.layout;

        let left = |node: usize, entries: Range<usize>, first: usize| {
            let of_entry = |j: usize| {
                let defect = laws.at(node)[j].clone();
                let Some(limits) = &model.limits else { return defect };
                let (_, gap) = limits.against(node, j, &decisions.at(node)[j], &-defect.clone());
                defect * relative(gap.abs(), typical.variables[first + j].clone()).min(T::one())
            };
            self.space.norm(&entries.map(of_entry).collect::<BlockVector<T>>())
        };
        for defect in &mut self.defects {
            if let Some(Block::StageControl(k, i)) = defect.block {
                defect.norm = left(k * stages + i, 0..m, n);
            }
        }
        for (_, entries) in &model.parameters.groups {
            let [terms, per_adjoint] =
                parameter_terms.map(|sizes| self.space.norm(&sizes[entries.clone()]));
            let floor = typical.force(n + m + entries.start..n + m + entries.end);
            self.defects.push(Defect {
                block: None,
                norm: left(model.layout.end(), entries.clone(), n + m),
                per_variable: [T::zero(), per_adjoint / T::count(n).sqrt(), T::zero()],
                known: terms + floor,
            });
        }
        if !typical.cost.is_zero() {
            let of_adjoint = typical.force(0..n) / &model.profile.mass_norm;
            let of_law = typical.force(n..n + m) / model.time.grid.duration();
            self.floors = [max_norm(&typical.variables[..n]), of_adjoint, of_law];
        }
    }

    /// The largest backward error of any equation.
    pub fn total(&self) -> T {
        let size = |largest: &Largest<T>| match largest.norm.is_zero() {
            true => T::zero(),
            false => self.space.size(&largest.stored),
        };
        let mut sizes = self.largest.each_ref().map(size);
        for variable in [STATE, ADJOINT] {
            sizes[variable] = larger(sizes[variable].clone(), self.floors[variable].clone());
        }

        // Near the optimum, p is driven by a small difference of state and target. The control law
        // can hold only to the rounding of that difference, so there p counts at the size that
        // state and target would each give it.
        let drives =
            self.defects.iter().filter(|defect| matches!(defect.block, Some(Block::Adjoint(_))));
        let drive: T =
            drives.map(|d| d.per_variable[STATE].clone() * &sizes[STATE] + &d.known).sum();
        let mut uncancelled = sizes.clone();
        uncancelled[ADJOINT] += drive / &self.model.profile.mass_norm;

        // A nonlinear control law counts at its largest in time too, since p may end at zero.
        let is_law = |defect: &Defect<T>| defect.block.map(variable) == Some(CONTROL);
        let laws = self.defects.iter().filter(|defect| is_law(defect));
        let forces =
            laws.map(|defect| defect.known.clone()).fold(self.floors[CONTROL].clone(), larger);
        let backward_error = |defect: &Defect<T>| {
            let sizes =
                if is_law(defect) || defect.block.is_none() { &uncancelled } else { &sizes };
            let known = if is_law(defect) { &forces } else { &defect.known };
            let terms = rkopt_core::vector::dot(&defect.per_variable, sizes) + known;
            // An overflow in the sizes must not pass for a small quotient.
            if terms.is_finite() { relative(defect.norm.clone(), terms) } else { terms }
        };
        self.defects.iter().map(backward_error).fold(T::zero(), larger)
    }

    /// `|map x| / |x|` for noise x.
    fn map_norm(&mut self, map: Map) -> T {
        let (model, layout) = (self.model, self.model.layout);
        let estimate = || {
            let x = noise(if matches!(map, Map::B | Map::R) { layout.m } else { layout.n }, 4);
            relative(model.norm(&model.apply(map, &x)), model.norm(&x))
        };
        self.map_norms[map as usize].get_or_insert_with(estimate).clone()
    }
}
