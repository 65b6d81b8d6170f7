//! The discrete optimality system of the paper, one function for each of its lines.
//!
//! An equation is a list of terms that sum to zero. The assembler expands the terms into a matrix,
//! and the residual check evaluates them, so every solver answers to these same lines.

use rkopt_core::{Real, Transpose};
use smallvec::smallvec;

use super::blocks::Block::{self, Adjoint, StageAdjoint, StageControl, StageState, State};
use super::blocks::{BlockVector, Layout, Values};
use super::model::Model;
use crate::problem::{Stretch, blockwise, masses};

/// A matrix of the problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Map {
    M,
    A,
    ATransposed,
    B,
    BTransposed,
    R,
    /// `Cᵀ Q C` of the terminal cost.
    TerminalQ,
    /// `Cᵀ Q C` of the tracking cost.
    TrackingQ,
}

/// A vector that is not linear in the unknowns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Load {
    /// `M v`, with what the terms make of v.
    Initial,
    /// f at a slot.
    Source(usize),
    /// `Cᵀ Q y_D`
    TerminalTarget,
    /// `Cᵀ Q y_d` at a slot.
    TrackingTarget(usize),
    /// The slope of the terms at a slot.
    Slope(usize),
    /// The derivative of what terms and rows add to the Lagrangian at a node, by y.
    StateForce(usize),
    /// The same by u.
    ControlForce(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operand {
    Product(Map, Block),
    Known(Load),
}

pub(crate) type Terms<T> = Vec<(T, Operand)>;

use Operand::{Known, Product};

impl<T: Real> Model<'_, T> {
    /// The equation that determines a block. A free duration multiplies each rate by a stretch.
    pub fn equation(&self, block: Block, stretch: &Stretch<T>) -> Terms<T> {
        let mut terms = match block {
            State(0) => self.initial_condition(),
            State(k) => self.state_step(k - 1),
            StageState(k, i) => self.state_stage(k, i),
            Adjoint(k) if k == self.layout.steps && self.spills() => Vec::new(),
            Adjoint(k) if k == self.layout.steps => self.terminal_condition(),
            Adjoint(k) if k + 1 == self.layout.steps && self.spills() => self.spilling_step(k),
            Adjoint(k) => self.adjoint_step(k),
            StageAdjoint(k, i) => self.adjoint_stage(k, i),
            StageControl(k, i) => self.control_law(k, i),
        };
        terms.retain(|(factor, operand)| match operand {
            _ if factor.is_zero() => false,
            Product(Map::A | Map::ATransposed, _) => self.has_stiffness(),
            Product(Map::B | Map::BTransposed, _) => self.actuator.acts,
            _ => true,
        });
        let step = match block {
            State(k) => k.saturating_sub(1),
            StageState(k, _) | Adjoint(k) | StageAdjoint(k, _) | StageControl(k, _) => k,
        };
        let slot = step * self.layout.stages;
        for (factor, operand) in &mut terms {
            match operand {
                Known(Load::Slope(_)) => *factor *= stretch.of_terms(slot),
                Known(Load::Source(_) | Load::TrackingTarget(_)) => *factor *= stretch.linear(slot),
                // The forces have their stretch already.
                Known(_) | Product(Map::M | Map::TerminalQ, _) => {}
                Product(..) => *factor *= stretch.linear(slot),
            }
        }
        terms
    }

    /// `M yₖ₊₁ = M yₖ + τₖ Σ bᵢ (B uₖ;ᵢ + fₖ;ᵢ − A yₖ;ᵢ)`
    fn state_step(&self, k: usize) -> Terms<T> {
        self.advance(State(k + 1), State(k), k, self.time.tableau.b(), Self::state_slope)
    }

    /// `M yₖ;ᵢ = M yₖ + τₖ Σ aᵢⱼ (B uₖ;ⱼ + fₖ;ⱼ − A yₖ;ⱼ)`
    fn state_stage(&self, k: usize, i: usize) -> Terms<T> {
        self.advance(
            StageState(k, i),
            State(k),
            k,
            self.time.forwards(Transpose::No, k).row(i),
            Self::state_slope,
        )
    }

    /// `M pₖ₊₁ = M pₖ + τₖ Σ b̂ᵢ (Aᵀ pₖ;ᵢ + β Q (yₖ;ᵢ − y_d))`
    fn adjoint_step(&self, k: usize) -> Terms<T> {
        self.advance(Adjoint(k + 1), Adjoint(k), k, self.time.adjoint.b(), Self::adjoint_slope)
    }

    /// The last step of the adjoint, with the terminal load in place of `M p_N`.
    fn spilling_step(&self, k: usize) -> Terms<T> {
        let of_end =
            self.terminal_condition().into_iter().map(|(factor, operand)| (-factor, operand));
        self.adjoint_step(k).into_iter().chain(of_end).collect()
    }

    /// What `M p_N` lacks.
    pub fn terminal_lack(&self, images: &dyn Images<T>, values: &Values<T>) -> Vec<T> {
        let mut lack = vec![T::zero(); self.layout.n];
        for (factor, operand) in
            self.terminal_condition().into_iter().filter(|(factor, _)| !factor.is_zero())
        {
            let image = match operand {
                Product(map, block) => images.apply(map, values.get(block)),
                Known(load) => images.load(load),
            };
            rkopt_core::vector::add_scaled(&mut lack, &-factor, &image);
        }
        lack
    }

    /// `M pₖ;ᵢ = M pₖ + τₖ Σ âᵢⱼ (Aᵀ pₖ;ⱼ + β Q (yₖ;ⱼ − y_d))`
    fn adjoint_stage(&self, k: usize, i: usize) -> Terms<T> {
        self.advance(
            StageAdjoint(k, i),
            Adjoint(k),
            k,
            self.time.forwards(Transpose::Yes, k).row(i),
            Self::adjoint_slope,
        )
    }

    /// `ν R uₖ;ᵢ = Bᵀ pₖ;ᵢ`
    fn control_law(&self, k: usize, i: usize) -> Terms<T> {
        vec![
            (self.nu.clone(), Product(Map::R, StageControl(k, i))),
            (-T::one(), Product(Map::BTransposed, StageAdjoint(k, i))),
            self.nonlinear(Load::ControlForce(k * self.layout.stages + i)),
        ]
    }

    /// `M y₀ = M v`
    fn initial_condition(&self) -> Terms<T> {
        vec![(T::one(), Product(Map::M, State(0))), (-T::one(), Known(Load::Initial))]
    }

    /// `M p_N = α Q (y_D − y_N)`
    fn terminal_condition(&self) -> Terms<T> {
        let alpha = self.terminal.as_ref().map_or_else(T::zero, |misfit| misfit.weight.clone());
        vec![
            (T::one(), Product(Map::M, Adjoint(self.layout.steps))),
            (alpha.clone(), Product(Map::TerminalQ, State(self.layout.steps))),
            (-alpha, Known(Load::TerminalTarget)),
            self.nonlinear(Load::StateForce(self.layout.end())),
        ]
    }

    /// `M y' = B u + f − A y` at a stage.
    fn state_slope(&self, k: usize, j: usize) -> [(T, Operand); 4] {
        [
            (T::one(), Product(Map::B, StageControl(k, j))),
            (T::int(self.source.is_some().into()), Known(Load::Source(k * self.layout.stages + j))),
            (-T::one(), Product(Map::A, StageState(k, j))),
            (
                T::int((!self.terms.is_empty()).into()),
                Known(Load::Slope(k * self.layout.stages + j)),
            ),
        ]
    }

    /// `M p' = Aᵀ p + β Q (y − y_d)` at a stage. The paper misprints the sign of `A p`.
    fn adjoint_slope(&self, k: usize, j: usize) -> [(T, Operand); 4] {
        let beta = self.tracking.as_ref().map_or_else(T::zero, |misfit| misfit.weight.clone());
        let slot = k * self.layout.stages + j;
        // The stages share the load of a constant target.
        let varies = self.tracking.as_ref().is_some_and(|misfit| !misfit.target.is_constant());
        [
            (T::one(), Product(Map::ATransposed, StageAdjoint(k, j))),
            (beta.clone(), Product(Map::TrackingQ, StageState(k, j))),
            (-beta, Known(Load::TrackingTarget(if varies { slot } else { 0 }))),
            self.nonlinear(Load::StateForce(slot)),
        ]
    }

    /// The force that terms and rows add to a line, if there are any.
    fn nonlinear(&self, load: Load) -> (T, Operand) {
        (T::int(self.is_expanded().into()), Known(load))
    }

    /// `M to = M from + τₖ Σ weightⱼ slopeⱼ`
    fn advance<'w>(
        &self,
        to: Block,
        from: Block,
        k: usize,
        weights: impl IntoIterator<Item = &'w T>,
        slope: fn(&Self, usize, usize) -> [(T, Operand); 4],
    ) -> Terms<T> {
        let mut terms = Vec::with_capacity(2 + 4 * self.layout.stages);
        terms.extend([(T::one(), Product(Map::M, to)), (-T::one(), Product(Map::M, from))]);
        for (j, weight) in weights.into_iter().enumerate() {
            let factor = -weight.clone() * self.time.grid.tau(k);
            terms.extend(slope(self, k, j).map(|(sign, operand)| (sign * &factor, operand)));
        }
        terms
    }
}

impl<T: Real> Model<'_, T> {
    /// `out ← map · x`, for so many vectors. Without its misfit, a Q leaves `out` as it is.
    pub fn multiply(&self, map: Map, count: usize, x: &[T], out: &mut [T]) {
        let operator = self.operator;
        match map {
            Map::M => masses(operator, x, out),
            Map::A => blockwise(operator, x, out, |x, out| operator.stiffness(x, out)),
            Map::ATransposed => {
                blockwise(operator, x, out, |x, out| operator.stiffness_transposed(x, out));
            }
            Map::B => self.actuator.input(x, out),
            Map::BTransposed => self.actuator.input_transposed(x, out),
            Map::R => self.actuator.norm(count, x, out),
            Map::TerminalQ => self.terminal.iter().for_each(|misfit| misfit.curve(x, out)),
            Map::TrackingQ => self.tracking.iter().for_each(|misfit| misfit.curve(x, out)),
        }
    }
}

/// The vectors that the terms of the equations stand for.
pub(crate) trait Images<T: Real> {
    /// `map · x`, for the stored values x of so many blocks.
    fn apply_to_each(&self, map: Map, count: usize, x: &[T]) -> BlockVector<T>;

    /// The same for one block.
    fn apply(&self, map: Map, x: &[T]) -> BlockVector<T> {
        self.apply_to_each(map, 1, x)
    }

    /// The first of all maps that are known to equal this one, so that they share their products.
    fn representative(&self, map: Map) -> Map {
        map
    }

    fn load(&self, load: Load) -> BlockVector<T>;

    fn norm(&self, image: &[T]) -> T;

    /// The size of the terms that may have cancelled within a load.
    fn cancelled(&self, _load: Load) -> T {
        T::zero()
    }

    /// The norm of a block, from its stored value.
    fn size(&self, x: &[T]) -> T {
        self.norm(x)
    }
}

impl<T: Real> Images<T> for Model<'_, T> {
    fn norm(&self, image: &[T]) -> T {
        self.operator.dot(image, image).sqrt()
    }

    fn apply_to_each(&self, map: Map, count: usize, x: &[T]) -> BlockVector<T> {
        let Layout { n, m, .. } = self.layout;
        let length = if matches!(map, Map::BTransposed | Map::R) { m } else { n };
        let mut out = smallvec![T::zero(); count * length];
        self.multiply(map, count, x, &mut out);
        out
    }

    fn load(&self, load: Load) -> BlockVector<T> {
        let mut out = smallvec![T::zero(); self.layout.n];
        match (load, &self.source, &self.terminal, &self.tracking) {
            (Load::Initial, ..) => self.operator.mass(&self.initial, &mut out),
            (Load::Source(slot), Some(source), ..) => out.clone_from_slice(source.at(slot)),
            (Load::TerminalTarget, _, Some(misfit), _) => {
                misfit.load(misfit.target.at(0), &mut out)
            }
            (Load::TrackingTarget(slot), .., Some(misfit)) => {
                misfit.load(misfit.target.at(slot), &mut out)
            }
            _ => {}
        }
        out
    }
}
