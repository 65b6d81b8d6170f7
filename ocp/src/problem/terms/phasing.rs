//! What phases do to the terms. A constraint counts only during its own, and an instant has only what closes its phase.

use std::rc::Rc;

use rkopt_core::vector::{add_scaled, clear, scale, zeros};
use rkopt_core::{Real, Result};

use super::formulas::{Formulas, Selection};
use super::{Derivatives, Nodes, Shape, Term, Wanted};
use crate::Problem;

pub(super) struct Phasing<'p, T> {
    /// For each function of a slot, the phase to which it is confined.
    phases: Vec<Option<usize>>,
    /// For each phase, the terms of its jump and of the constraints at its end.
    closings: Vec<Vec<Box<dyn Term<T> + 'p>>>,
}

impl<'p, T: Real> Phasing<'p, T> {
    pub fn new(problem: &'p Problem<T>, shape: Shape) -> Option<Self> {
        let mut phases = vec![None; shape.functions[0]];
        for (constraint, first) in problem.constraints.iter().zip(problem.first_functions()) {
            if constraint.phase.is_some() {
                phases[first..][..constraint.count].fill(constraint.phase);
            }
        }
        let closing = |number: usize| {
            let formulas = Formulas::new(problem, Selection::Closing(number));
            let mut terms: Vec<Box<dyn Term<T>>> = vec![Box::new(formulas)];
            if let Some(expressions) = &problem.phases[number].closing {
                terms.push(Box::new(Rc::new(expressions.compiled(problem, shape))));
            }
            terms
        };
        let closings: Vec<_> = (0..problem.phases.len()).map(closing).collect();
        (!closings.is_empty()).then_some(Self { phases, closings })
    }

    /// The outputs of the other terms, or their weights, with 0 for those that do not count.
    pub fn confined(&self, at: Nodes<T>, outputs: &[T]) -> Vec<T> {
        let mut outputs = outputs.to_vec();
        self.confine(at, &mut outputs);
        outputs
    }

    fn confine(&self, at: Nodes<T>, outputs: &mut [T]) {
        for (i, outputs) in outputs.chunks_mut(at.outputs()).enumerate().filter(|_| !at.is_end) {
            let stint = at.stint(i);
            if stint.is_instant {
                clear(outputs);
            }
            for (function, value) in outputs[at.shape.states + 1..].iter_mut().enumerate() {
                if !self.counts(function, stint.phase) {
                    value.set_zero();
                }
            }
        }
    }

    fn counts(&self, function: usize, phase: usize) -> bool {
        self.phases[function].is_none_or(|own| own == phase)
    }

    /// Each node that closes a phase, with its terms, and the factor that makes their values rates.
    fn closing_nodes(
        &self,
        at: Nodes<T>,
    ) -> impl Iterator<Item = (usize, &[Box<dyn Term<T> + 'p>], T)> {
        (0..at.len()).filter(move |&i| at.stint(i).closes).map(move |i| {
            let phase = at.stint(i).phase;
            (i, &self.closings[phase][..], at.clock.instant(phase).clone().recip())
        })
    }

    pub fn amend_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        self.confine(at, outputs);
        for (i, terms, rate) in self.closing_nodes(at) {
            let own = &mut outputs[i * at.outputs()..][..at.outputs()];
            terms.iter().for_each(|term| term.add_values(at.single(i), own));
            scale(own, &rate);
        }
    }

    /// The Hessians of the other terms have been taken with confined weights.
    pub fn amend_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        for i in (0..at.len()).filter(|_| wanted.first && !at.is_end) {
            let stint = at.stint(i);
            out.functions[i]
                .retain_rows(|function| !stint.is_instant && self.counts(function, stint.phase));
            if stint.is_instant {
                out.slopes[i].clear();
                clear(out.cost_mut(i));
            }
        }
        for (i, terms, rate) in self.closing_nodes(at) {
            let mut weights = zeros(at.outputs());
            wanted.weights.inspect(|all| add_scaled(&mut weights, &rate, &all[i * at.outputs()..]));
            let wanted = Wanted { weights: wanted.weights.map(|_| &weights[..]), ..wanted };
            let mut own = Derivatives::new(at.shape, 1);
            terms
                .iter()
                .try_for_each(|term| term.add_derivatives(at.single(i), wanted, &mut own))?;
            for (all, own) in
                [(&mut out.slopes, &mut own.slopes), (&mut out.functions, &mut own.functions)]
            {
                own[0].scale_since(0, &rate);
                all[i].append(&mut own[0]);
            }
            out.hessians[i].append(&mut own.hessians[0]);
        }
        Ok(())
    }
}
