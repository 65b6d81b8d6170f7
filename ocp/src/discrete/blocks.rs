//! The names of the discrete unknowns, and where they lie in one long vector.

use std::fmt;
use std::ops::Range;

use rkopt_core::vector::pieces;

/// A block of unknowns of the discrete optimality system. Steps and stages count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Block {
    /// `yₖ`, for k = 0 … N.
    State(usize),
    /// `pₖ`, for k = 0 … N.
    Adjoint(usize),
    /// `yₖ;ᵢ`, the state in step k at stage i.
    StageState(usize, usize),
    /// `pₖ;ᵢ`
    StageAdjoint(usize, usize),
    /// `uₖ;ᵢ`
    StageControl(usize, usize),
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::State(k) => write!(f, "y[{k}]"),
            Self::Adjoint(k) => write!(f, "p[{k}]"),
            Self::StageState(k, i) => write!(f, "y[{k};{i}]"),
            Self::StageAdjoint(k, i) => write!(f, "p[{k};{i}]"),
            Self::StageControl(k, i) => write!(f, "u[{k};{i}]"),
        }
    }
}

/// The sizes of a discrete problem, with n states, m controls and q parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub steps: usize,
    pub stages: usize,
    pub n: usize,
    pub m: usize,
    pub q: usize,
}

impl Layout {
    /// All blocks, in the paper's order.
    pub fn blocks(self) -> impl Iterator<Item = Block> {
        let at_points = [Block::State, Block::Adjoint]
            .into_iter()
            .flat_map(move |name| (0..=self.steps).map(name));
        let at_stages = [Block::StageState, Block::StageAdjoint, Block::StageControl].into_iter();
        at_points.chain(
            at_stages
                .flat_map(move |name| (0..self.steps).flat_map(move |k| self.stages_of(k, name))),
        )
    }

    pub fn stages_of(
        self,
        k: usize,
        name: fn(usize, usize) -> Block,
    ) -> impl Iterator<Item = Block> {
        (0..self.stages).map(move |i| name(k, i))
    }

    /// The blocks whose equations carry the state across step k.
    pub fn state_equations(self, k: usize) -> impl Iterator<Item = Block> {
        self.stages_of(k, Block::StageState).chain([Block::State(k + 1)])
    }

    /// The blocks whose equations carry the adjoint across step k, and set the control there.
    pub fn adjoint_equations(self, k: usize) -> impl Iterator<Item = Block> {
        let stages =
            self.stages_of(k, Block::StageAdjoint).chain(self.stages_of(k, Block::StageControl));
        stages.chain([Block::Adjoint(k)])
    }

    pub fn slots(self) -> usize {
        self.steps * self.stages
    }

    /// The node after the last slot. It has the last state and the parameters.
    pub fn end(self) -> usize {
        self.slots()
    }

    pub fn nodes(self) -> Range<usize> {
        0..self.end() + 1
    }

    /// The slots of step k.
    pub fn slots_of(self, k: usize) -> Range<usize> {
        k * self.stages..(k + 1) * self.stages
    }

    /// The entries of step k in a control at all stages.
    pub fn controls_of(self, k: usize) -> Range<usize> {
        k * self.stages * self.m..(k + 1) * self.stages * self.m
    }

    pub fn block_count(self) -> usize {
        2 * (self.steps + 1) + 3 * self.steps * self.stages
    }

    /// The place of a block among [`blocks`](Self::blocks), if it exists.
    pub fn index(self, block: Block) -> Option<usize> {
        let (points, slots) = (self.steps + 1, self.steps * self.stages);
        let stage = |group: usize, k: usize, i: usize| {
            (k < self.steps && i < self.stages)
                .then(|| 2 * points + group * slots + k * self.stages + i)
        };
        match block {
            Block::State(k) => (k < points).then_some(k),
            Block::Adjoint(k) => (k < points).then(|| points + k),
            Block::StageState(k, i) => stage(0, k, i),
            Block::StageAdjoint(k, i) => stage(1, k, i),
            Block::StageControl(k, i) => stage(2, k, i),
        }
    }

    pub fn range(self, block: Block) -> Option<Range<usize>> {
        self.index(block).map(|index| self.start(index)..self.start(index + 1))
    }

    /// The number of unknowns.
    pub fn len(self) -> usize {
        self.start(self.block_count())
    }

    /// The number of entries of a control at all stages.
    pub fn controls(self) -> usize {
        self.steps * self.stages * self.m
    }

    /// The *decisions* are those, and then the parameters.
    pub fn decisions(self) -> usize {
        self.controls() + self.q
    }

    fn start(self, index: usize) -> usize {
        let before_controls = index.min(self.block_count() - self.steps * self.stages);
        before_controls * self.n + (index - before_controls) * self.m
    }
}

/// The value of one block, or its image under a map. That of a small ODE needs no allocation.
pub(crate) type BlockVector<T> = smallvec::SmallVec<[T; 4]>;

/// The values of some or all blocks.
#[derive(Clone, Debug)]
pub(crate) struct Values<T> {
    pub layout: Layout,
    blocks: Vec<BlockVector<T>>,
}

impl<T: Clone> Values<T> {
    pub fn new(layout: Layout) -> Self {
        Self { layout, blocks: vec![BlockVector::new(); layout.block_count()] }
    }

    /// The value of a block, which is empty if it does not exist or is not stored.
    pub fn get(&self, block: Block) -> &[T] {
        self.layout.index(block).map_or(&[], |index| &self.blocks[index])
    }

    pub fn set(&mut self, block: Block, value: &[T]) {
        if let Some(index) = self.layout.index(block) {
            self.blocks[index] = value.into();
        }
    }

    /// Frees some blocks.
    pub fn release(&mut self, blocks: impl IntoIterator<Item = Block>) {
        for block in blocks {
            self.set(block, &[]);
        }
    }

    /// Stores all stages of step k, which lie one after another in `values`.
    pub fn set_stages(&mut self, k: usize, name: fn(usize, usize) -> Block, values: &[T]) {
        let stages = pieces(values, self.layout.stages);
        for (block, value) in self.layout.stages_of(k, name).zip(stages) {
            self.set(block, value);
        }
    }
}
