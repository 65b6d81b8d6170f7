//! Layers at one node, of which each may read the inner variables of those before it.
//!
//! Weights go backwards through them, and gradients forwards. With the gradients G of all variables, the
//! Hessian by z is `Gᵀ H G`. There an integral gives an outer product, which stays in its factors.

use std::collections::BTreeMap;
use std::rc::Rc;

use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result};

use super::layer::{Layer, Loaded};
use super::sums::Sums;
use super::{Derivatives, Nodes, Numbering, Variable, Wanted};
use crate::Entries;

/// Entries with their rows and columns.
type Triplets<T> = Vec<(usize, usize, T)>;

/// The most entries that a field's dependence on an integral may fill, at all nodes together.
const MOST_FILLED: usize = 1 << 26;

pub(super) struct Chain<'a, T> {
    at: Nodes<'a, T>,
    node: usize,
    numbering: Numbering,
    loaded: Vec<Loaded<'a, T>>,
    x: Vec<T>,
}

/// The derivatives by x of what follows the last layer.
pub(super) struct Seed<'a, T> {
    /// Places beyond x stand for these, and then for the time.
    pub variables: &'a [Variable],
    /// The rows are outputs of the node.
    pub jacobian: Triplets<T>,
    pub hessian: Triplets<T>,
}

impl<'a, T: Real> Chain<'a, T> {
    /// Finds the inner variables at a node, and adds to its `slopes` if those are wanted.
    pub fn forwards(
        at: Nodes<'a, T>,
        node: usize,
        numbering: Numbering,
        layers: impl Iterator<Item = (&'a Layer<T>, &'a [T])>,
        mut slopes: Option<&mut [T]>,
    ) -> Result<Self> {
        let time = at.time(node);
        let mut x = Vec::with_capacity(numbering.width());
        x.extend_from_slice(at.state(node));
        let others = x.len()..numbering.place(Variable::Inner(0));
        x.extend(others.map(|place| at.value(node, numbering.variable(place), numbering.initials)));
        x.resize_with(numbering.width(), T::zero);
        let mut loaded = Vec::new();
        for (layer, widths) in layers {
            let own = layer.load((&time, at.stint(node).phase), &x, widths)?;
            match (layer.writes().next(), slopes.as_deref_mut()) {
                (Some(target), _) if target >= numbering.states => own.add_values(&time, &mut x)?,
                (_, Some(slopes)) => own.add_values(&time, slopes)?,
                _ => {}
            }
            loaded.push(own);
        }
        Ok(Self { at, node, numbering, loaded, x })
    }

    pub fn inner(&self) -> &[T] {
        &self.x[self.numbering.place(Variable::Inner(0))..]
    }

    /// Those of each layer's kinks, by layer and then by point.
    pub fn arguments(&self) -> impl Iterator<Item = T> {
        self.loaded.iter().flat_map(|own| own.layer.kernel.arguments(&own.inputs))
    }

    pub fn beyond_table(&self) -> Option<String> {
        self.loaded.iter().find_map(|own| own.layer.kernel.beyond_table(&own.inputs))
    }

    /// `wanted` has the weights of this node alone.
    pub fn add_derivatives(
        &self,
        seed: Seed<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let sums = Sums::new(self.x.len().max(self.at.shape.variables()));
        let Seed { variables, jacobian, mut hessian } = seed;
        let mut weights = wanted.weights.map(|of_outputs| {
            let mut weights = zeros(self.x.len());
            weights[..self.numbering.states].clone_from_slice(&of_outputs[..self.numbering.states]);
            self.pass_back(&jacobian, |output, _| of_outputs[output].clone(), &mut weights);
            weights
        });
        let mut jacobians = Vec::new();
        for own in self.loaded.iter().rev() {
            let local = own.derivatives(weights.as_deref());
            if own.layer.is_among_states(self.numbering) {
                if wanted.first {
                    own.add_jacobian(&local, &mut out.slopes[self.node]);
                }
                if weights.is_some() {
                    own.add_hessian(&local, &mut out.hessians[self.node]);
                }
                continue;
            }
            let is_needed = wanted.first || self.numbering.inner > 0;
            let jacobian =
                if is_needed { listed(|out| own.add_jacobian(&local, out)) } else { Vec::new() };
            if let Some(weights) = &mut weights {
                hessian.append(&mut listed(|out| own.add_hessian(&local, out)));
                self.pass_back(&jacobian, |target, weights| weights[target].clone(), weights);
            }
            jacobians.push((own.layer, jacobian));
        }

        let mut gradients = Gradients {
            chain: self,
            variables,
            of_inner: vec![Vec::new(); self.numbering.inner],
            sums,
        };
        for (layer, jacobian) in jacobians.into_iter().rev() {
            self.require_sparse(layer, &jacobian, &gradients)?;
            for row in jacobian.chunk_by(|first, second| first.0 == second.0) {
                match self.numbering.variable(row[0].0) {
                    Variable::Inner(k) => gradients.add_to_inner(k, row),
                    _ if wanted.first => gradients.add_to_output(row, out),
                    _ => {}
                }
            }
        }
        for row in jacobian.chunk_by(|first, second| first.0 == second.0).filter(|_| wanted.first) {
            gradients.add_to_output(row, out);
        }
        gradients.add_hessian(hessian, out);
        Ok(())
    }

    /// Gives the inner variables the weights that the rows of a Jacobian hand on to them.
    fn pass_back(
        &self,
        jacobian: &Triplets<T>,
        of_row: impl Fn(usize, &[T]) -> T,
        weights: &mut [T],
    ) {
        let inner = self.numbering.place(Variable::Inner(0))..self.x.len();
        for (row, variable, slope) in jacobian.iter().filter(|entry| inner.contains(&entry.1)) {
            let weight = of_row(*row, weights);
            weights[*variable].add_product(slope, &weight);
        }
    }

    fn require_sparse(
        &self,
        layer: &Layer<T>,
        jacobian: &Triplets<T>,
        gradients: &Gradients<T>,
    ) -> Result<()> {
        let filled: usize =
            jacobian.iter().map(|(_, variable, _)| gradients.length(*variable)).sum();
        let is_dense = filled > self.x.len() * self.x.len().isqrt() && filled > 8 * jacobian.len();
        if is_dense && filled.saturating_mul(self.at.len()) > MOST_FILLED {
            return Err(Error::unsupported(format!(
                "{} ties many nodes to an output of many nodes, which would fill a whole matrix. Let a \
                 state follow that output with a short lag, and use the state there",
                layer.stencil.name
            )));
        }
        Ok(())
    }
}

fn listed<T: Real>(fill: impl FnOnce(&mut Entries<T>)) -> Triplets<T> {
    let mut entries = Entries::new();
    fill(&mut entries);
    entries.iter().map(|(i, j, entry)| (i, j, entry.clone())).collect()
}

/// Those of the variables by z.
struct Gradients<'a, T> {
    chain: &'a Chain<'a, T>,
    variables: &'a [Variable],
    of_inner: Vec<Vec<(usize, T)>>,
    sums: Sums<T>,
}

impl<T: Real> Gradients<'_, T> {
    fn length(&self, place: usize) -> usize {
        self.inner(place).map_or(1, |k| self.of_inner[k].len())
    }

    fn inner(&self, place: usize) -> Option<usize> {
        place
            .checked_sub(self.chain.numbering.place(Variable::Inner(0)))
            .filter(|&k| k < self.of_inner.len())
    }

    /// A variable that is not inner, with its node.
    fn given(&self, place: usize) -> (usize, Variable) {
        let Chain { node, numbering, .. } = self.chain;
        let variable = match place.checked_sub(numbering.width()) {
            Some(own) => self.variables.get(own).copied().unwrap_or(Variable::Time),
            None => numbering.variable(place),
        };
        (*node, variable)
    }

    fn add_multiple(&mut self, factor: &T, place: usize) {
        let Chain { at, numbering, .. } = self.chain;
        match self.inner(place) {
            Some(k) => self.of_inner[k]
                .iter()
                .for_each(|(j, slope)| self.sums.add_product(*j, factor, slope)),
            None => at.chain(self.given(place), numbering.initials, &T::one(), |j, slope| {
                self.sums.add_product(j, factor, &slope)
            }),
        }
    }

    fn add_to_inner(&mut self, k: usize, row: &[(usize, usize, T)]) {
        self.add_multiple(&T::one(), row[0].0);
        row.iter().for_each(|(_, place, slope)| self.add_multiple(slope, *place));
        self.of_inner[k] = self.sums.take();
    }

    fn add_to_output(&mut self, row: &[(usize, usize, T)], out: &mut Derivatives<T>) {
        let node = &self.chain.node;
        row.iter().for_each(|(_, place, slope)| self.add_multiple(slope, *place));
        self.sums.drain(|j, slope| out.add(*node, row[0].0, j, slope));
    }

    /// The entries with an inner variable k amount to `aₖ Gₖᵀ + Gₖ aₖᵀ`.
    fn add_hessian(&mut self, hessian: Triplets<T>, out: &mut Derivatives<T>) {
        let Chain { at, node, numbering, .. } = self.chain;
        let out = &mut out.hessians[*node];
        let mut partners: BTreeMap<usize, Vec<(usize, T)>> = BTreeMap::new();
        for (row, column, bend) in hessian.into_iter().filter(|entry| entry.2.is_finite()) {
            match (self.inner(row), self.inner(column)) {
                (Some(_), Some(k)) => partners.entry(k).or_default().push((row, bend / T::int(2))),
                (None, Some(k)) => partners.entry(k).or_default().push((row, bend)),
                (Some(_), None) => {}
                (None, None) => at.chain(self.given(row), numbering.initials, &bend, |i, bend| {
                    at.chain(self.given(column), numbering.initials, &bend, |j, bend| {
                        out.add(i, j, bend)
                    });
                }),
            }
        }
        for (k, partners) in partners {
            partners.iter().for_each(|(place, bend)| self.add_multiple(bend, *place));
            out.add_outer([self.sums.take(), self.of_inner[k].clone()]);
        }
    }
}

/// The layers that add to the slopes if those count, and all that they or some `variables` need.
pub(super) fn needed<T: Real>(
    layers: &[Rc<Layer<T>>],
    numbering: Numbering,
    variables: impl Iterator<Item = Variable>,
    with_slopes: bool,
) -> Vec<Rc<Layer<T>>> {
    let mut is_read = vec![false; numbering.width()];
    for variable in variables.filter(|variable| matches!(variable, Variable::Inner(_))) {
        is_read[numbering.place(variable)] = true;
    }
    let mut needed = Vec::new();
    for layer in layers.iter().rev() {
        if layer
            .writes()
            .any(|target| if target < numbering.states { with_slopes } else { is_read[target] })
        {
            layer.reads().for_each(|place| is_read[place] = true);
            needed.insert(0, layer.clone());
        }
    }
    needed
}
