//! The values of inner and other variables, for the results.
#![allow(missing_docs, reason = "only the reader of files sees it")]

use std::rc::Rc;

use rkopt_core::Real;

use super::chain::{self, Chain};
use super::{Layer, Nodes, Numbering, Shape, Variable};
use crate::problem::Clock;

pub struct Readout<T> {
    numbering: Numbering,
    layers: Vec<Rc<Layer<T>>>,
    wanted: Vec<Variable>,
}

impl<T: Real> Readout<T> {
    pub fn new(numbering: Numbering, layers: &[Rc<Layer<T>>], wanted: Vec<Variable>) -> Self {
        Self {
            layers: chain::needed(layers, numbering, wanted.iter().copied(), false),
            numbering,
            wanted,
        }
    }

    /// Where a layer has no value, they are no numbers.
    #[inline(never)]
    pub fn at(
        &self,
        (time, phase): (&T, usize),
        [states, controls, parameters]: [&[T]; 3],
    ) -> Vec<T> {
        let shape = Shape {
            states: states.len(),
            controls: controls.len(),
            parameters: parameters.len(),
            functions: [0; 2],
        };
        let clock = &Clock::fixed(T::zero(), T::one());
        let times = std::slice::from_ref(time);
        let at = Nodes {
            shape,
            clock,
            initial: &[],
            first: 0,
            is_end: false,
            within: Some(phase),
            times,
            states,
            controls,
            parameters,
        };
        let layers = self.layers.iter().map(|layer| (&**layer, &[][..]));
        let chain = Chain::forwards(at, 0, self.numbering, layers, None);
        let value = |&variable: &Variable| match (variable, &chain) {
            (Variable::Inner(k), Ok(chain)) => chain.inner()[k].clone(),
            (Variable::Inner(_), Err(_)) => T::zero() / T::zero(),
            _ => at.value(0, variable, self.numbering.initials),
        };
        self.wanted.iter().map(value).collect()
    }
}
