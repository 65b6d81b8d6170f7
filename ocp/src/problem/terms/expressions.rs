//! The expressions of a problem file as a term.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use rkopt_core::expression::Kink;
use rkopt_core::vector::pieces;
use rkopt_core::{Error, Expression, Real, Result};

use super::chain::{self, Chain, Seed};
use super::kernel::{Inputs, Kernel};
use super::{Derivatives, Layer, Nodes, Numbering, Shape, Term, Variable, Wanted};
use crate::Problem;

/// The inputs that follow the variables of some expressions.
const GIVEN: [Variable; 2] = [Variable::Time, Variable::Phase];
pub(crate) const GIVEN_INPUTS: usize = GIVEN.len();

/// What a problem file states beyond matrices. The inputs of an expression are the `variables`, t and the phase.
#[derive(Clone)]
#[doc(hidden)]
pub struct Expressions<T> {
    pub numbering: Numbering,
    /// So many of the last are controls, and no other is.
    pub variables: Vec<Variable>,
    pub controls: usize,
    /// Each with the state that it adds to.
    pub slopes: Vec<(usize, Expression<T>)>,
    pub initial_values: Vec<(usize, Expression<T>)>,
    pub running_cost: Expression<T>,
    pub terminal_cost: Expression<T>,
    /// Each with the number of its constraint.
    pub constraints: Vec<(usize, Expression<T>)>,
    /// The quantities of measurements. They are path functions, in place of any constraints.
    pub measured: Vec<Expression<T>>,
    /// Those of the slots, and those of the end.
    pub layers: [Vec<Rc<Layer<T>>>; 2],
}

pub(crate) struct Program<T> {
    /// For the slots and for the end.
    sites: [Site<T>; 2],
    numbering: Numbering,
    variables: Vec<Variable>,
    /// Those of all [kinks](Self::kinks) while these are smoothed, and otherwise none.
    pub widths: RefCell<Vec<T>>,
    /// Why a layer has last had no value.
    pub obstacle: RefCell<Option<Error>>,
}

struct Site<T> {
    kernel: Kernel<T>,
    /// The output of each expression.
    places: Vec<usize>,
    layers: Vec<Rc<Layer<T>>>,
}

/// What has a kink.
#[derive(Clone, Copy)]
pub(crate) enum Owner<'a> {
    Output { output: usize, is_end: bool },
    Layer(&'a str),
}

impl<T: Real> Site<T> {
    /// Each with its number of points.
    fn kernels(&self) -> impl Iterator<Item = (&Kernel<T>, usize)> {
        [(&self.kernel, 1)]
            .into_iter()
            .chain(self.layers.iter().map(|layer| (&layer.kernel, layer.points())))
    }
}

#[doc(hidden)]
impl<T: Real> Expressions<T> {
    pub fn none(numbering: Numbering) -> Self {
        Self {
            numbering,
            variables: Vec::new(),
            controls: 0,
            slopes: Vec::new(),
            initial_values: Vec::new(),
            running_cost: Expression::number(T::zero()),
            terminal_cost: Expression::number(T::zero()),
            constraints: Vec::new(),
            measured: Vec::new(),
            layers: Default::default(),
        }
    }

    pub(crate) fn has_slope(&self) -> bool {
        !self.slopes.is_empty()
            || self.layers[0].iter().any(|layer| layer.adds_to_states(self.numbering))
    }

    /// Whether the slope may depend on more than the decisions.
    pub(crate) fn couples_states(&self) -> bool {
        let is_decision = |place| {
            matches!(self.numbering.variable(place), Variable::Control(_) | Variable::Parameter(_))
        };
        let mut of_slope =
            self.layers[0].iter().filter(|layer| layer.adds_to_states(self.numbering));
        !self.slopes.is_empty()
            || of_slope.any(|layer| layer.moves() || !layer.reads().all(is_decision))
    }

    /// Whether the controls, or a running cost, take part.
    pub(crate) fn has_controls(&self) -> bool {
        let is_control = |place| matches!(self.numbering.variable(place), Variable::Control(_));
        let mut layers = self.layers[0].iter();
        !self.slopes.is_empty()
            || !self.running_cost.is_zero()
            || layers.any(|layer| layer.reads().any(is_control))
    }

    pub(crate) fn moves_start_of(&self, state: usize) -> bool {
        self.initial_values.iter().any(|(own, _)| *own == state)
            || self.layers[1].iter().any(|layer| layer.writes().any(|target| target == state))
    }

    /// Whether a slope belongs to one of these states.
    pub(crate) fn moves_any(&self, states: Range<usize>) -> bool {
        let of_layers = self.layers[0].iter().flat_map(|layer| layer.writes());
        self.slopes
            .iter()
            .map(|(state, _)| *state)
            .chain(of_layers)
            .any(|state| states.contains(&state))
    }

    /// It keeps only the layers that count, and is `None` if nothing is left.
    pub fn pruned(mut self) -> Option<Self> {
        let read: Vec<usize> =
            self.all_mut().flat_map(|expression| expression.variables()).collect();
        let read = || read.iter().filter_map(|&input| self.variables.get(input).copied());
        self.layers = self
            .layers
            .each_ref()
            .map(|layers| chain::needed(layers, self.numbering, read(), true));
        let is_empty = self.layers.iter().all(Vec::is_empty)
            && [&self.slopes, &self.initial_values, &self.constraints]
                .iter()
                .all(|all| all.is_empty())
            && self.measured.is_empty()
            && self.running_cost.is_zero()
            && self.terminal_cost.is_zero();
        (!is_empty).then_some(self)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Expression<T>> {
        let numbered =
            self.slopes.iter_mut().chain(&mut self.initial_values).chain(&mut self.constraints);
        numbered
            .map(|(_, expression)| expression)
            .chain(&mut self.measured)
            .chain([&mut self.running_cost, &mut self.terminal_cost])
    }

    pub(super) fn compiled(&self, problem: &Problem<T>, shape: Shape) -> Program<T> {
        let n = shape.states;
        let mut sites =
            [(&self.slopes, &self.running_cost), (&self.initial_values, &self.terminal_cost)].map(
                |(own, cost)| {
                    own.iter()
                        .map(|(state, own)| (*state, own))
                        .chain([(n, cost)])
                        .collect::<Vec<_>>()
                },
            );
        sites[0].extend((n + 1..).zip(&self.measured));
        let firsts = problem.first_functions();
        for (index, expression) in &self.constraints {
            let is_end = problem.constraints[*index].reach.is_at_end();
            sites[usize::from(is_end)].push((n + 1 + firsts[*index], expression));
        }
        let varying = self.variables.len() + usize::from(problem.has_free_time());
        let sites = [0, 1].map(|site| {
            let (places, expressions): (Vec<_>, Vec<_>) = sites[site].iter().copied().unzip();
            let read = expressions.iter().flat_map(|expression| expression.variables());
            let read = read.filter_map(|input| self.variables.get(input).copied());
            let layers = chain::needed(&self.layers[site], self.numbering, read, true);
            Site {
                kernel: Kernel::new(&expressions, self.variables.len() + GIVEN_INPUTS, varying),
                places,
                layers,
            }
        });
        Program {
            sites,
            numbering: self.numbering,
            variables: self.variables.clone(),
            widths: RefCell::default(),
            obstacle: RefCell::default(),
        }
    }
}

impl<T: Real> Program<T> {
    pub fn kinks(&self) -> impl Iterator<Item = (Kink, Owner<'_>)> {
        self.sites.iter().zip([false, true]).flat_map(|(site, is_end)| {
            let own = site.kernel.kinks().iter();
            let own = own.map(move |&(kink, index)| {
                (kink, Owner::Output { output: site.places[index], is_end })
            });
            own.chain(site.layers.iter().flat_map(|layer| {
                layer
                    .kernel
                    .kinks()
                    .iter()
                    .map(|&(kink, _)| (kink, Owner::Layer(&layer.stencil.name)))
            }))
        })
    }

    /// The number of the kink for each of a node's [`arguments`](Self::arguments). A layer has some at each point.
    pub fn tracks(&self, is_end: bool) -> Vec<usize> {
        let kernels = self.sites[usize::from(is_end)].kernels().zip(self.kinks_of(is_end));
        kernels
            .flat_map(|((_, points), kinks)| std::iter::repeat_n(kinks, points).flatten())
            .collect()
    }

    /// Those of one node after the other, with no kink smoothed.
    pub fn arguments(&self, at: Nodes<T>) -> Vec<T> {
        let site = &self.sites[usize::from(at.is_end)];
        let mut arguments = Vec::new();
        for i in 0..at.len() {
            let Ok(chain) = self.chain(at, i, &[], None) else {
                arguments.extend(self.tracks(at.is_end).iter().map(|_| T::zero()));
                continue;
            };
            arguments.append(&mut site.kernel.arguments(&self.inputs(at, i..i + 1, chain.inner())));
            arguments.extend(chain.arguments());
        }
        arguments
    }

    pub fn has_tables(&self) -> bool {
        self.sites.iter().flat_map(Site::kernels).any(|(kernel, _)| !kernel.tables.is_empty())
    }

    /// Names a table whose argument leaves its range at one of the nodes.
    pub fn beyond_table(&self, at: Nodes<T>) -> Option<String> {
        let kernel = &self.sites[usize::from(at.is_end)].kernel;
        (0..at.len()).find_map(|i| {
            let chain = self.chain(at, i, &[], None).ok()?;
            kernel
                .beyond_table(&self.inputs(at, i..i + 1, chain.inner()))
                .or_else(|| chain.beyond_table())
        })
    }

    /// The numbers of the kinks of each kernel of a site.
    fn kinks_of(&self, is_end: bool) -> impl Iterator<Item = Range<usize>> {
        let counts =
            |site: usize| self.sites[site].kernels().map(|(kernel, _)| kernel.kinks().len());
        let mut next = if is_end { counts(0).sum() } else { 0 };
        counts(is_end.into()).map(move |count| {
            next += count;
            next - count..next
        })
    }

    fn own_widths<'w>(&self, is_end: bool, widths: &'w [T]) -> &'w [T] {
        self.kinks_of(is_end).next().and_then(|kinks| widths.get(kinks)).unwrap_or_default()
    }

    fn chain<'a>(
        &'a self,
        at: Nodes<'a, T>,
        i: usize,
        widths: &'a [T],
        slopes: Option<&mut [T]>,
    ) -> Result<Chain<'a, T>> {
        let layers =
            self.sites[usize::from(at.is_end)].layers.iter().zip(self.kinks_of(at.is_end).skip(1));
        let layers = layers.map(|(layer, kinks)| (&**layer, widths.get(kinks).unwrap_or_default()));
        Chain::forwards(at, i, self.numbering, layers, slopes)
    }

    /// Those of the expressions at some nodes, whose `inner` variables lie one after another.
    fn inputs(&self, at: Nodes<T>, nodes: Range<usize>, inner: &[T]) -> Inputs<T> {
        let value = |i: usize, variable: Variable| match variable {
            Variable::Inner(k) if !inner.is_empty() => {
                inner[(i - nodes.start) * self.numbering.inner + k].clone()
            }
            _ => at.value(i, variable, self.numbering.initials),
        };
        let column = |&variable: &Variable| nodes.clone().map(|i| value(i, variable)).collect();
        let columns = self.variables.iter().chain(&GIVEN).map(column).collect();
        Inputs { columns, points: nodes.len() }
    }

    /// A column for each expression. The layers add to the slopes among the `outputs`.
    fn evaluate(&self, at: Nodes<T>, outputs: &mut [T]) -> Vec<T> {
        let site = &self.sites[usize::from(at.is_end)];
        let widths = self.widths.borrow();
        let mut inner = Vec::new();
        for (i, outputs) in
            outputs.chunks_mut(at.outputs()).enumerate().filter(|_| !site.layers.is_empty())
        {
            match self.chain(at, i, &widths, Some(outputs)) {
                Ok(chain) => inner.extend_from_slice(chain.inner()),
                Err(obstacle) => {
                    // A state that is itself no number only follows from an earlier fault.
                    if at.state(i).iter().all(T::is_finite) {
                        self.obstacle.replace(Some(obstacle));
                    }
                    let slopes = if at.is_end { 0 } else { at.shape.states };
                    outputs[..slopes].fill(T::zero() / T::zero());
                    inner.resize(inner.len() + self.numbering.inner, T::zero() / T::zero());
                }
            }
        }
        let inputs = self.inputs(at, 0..at.len(), &inner);
        site.kernel.values(&inputs, self.own_widths(at.is_end, &widths))
    }

    /// Gives `visit` the derivatives of the expressions at some nodes, by their inputs.
    fn differentiate(
        &self,
        at: Nodes<T>,
        (nodes, inner): (Range<usize>, &[T]),
        wanted: Wanted<T>,
        mut visit: impl FnMut(usize, Entry, &T),
    ) {
        let Site { kernel, places, .. } = &self.sites[usize::from(at.is_end)];
        let mut weights = Vec::new();
        if let Some(all) = wanted.weights {
            let column = |&output: &usize| {
                nodes.clone().map(|i| all[i * at.outputs() + output].clone()).collect()
            };
            weights.extend(places.iter().map(column));
        }
        let widths = self.widths.borrow();
        let inputs = self.inputs(at, nodes.clone(), inner);
        let local = kernel.derivatives(&inputs, self.own_widths(at.is_end, &widths), &weights);
        for (&(index, input), slopes) in local.slopes() {
            for (i, slope) in nodes.clone().zip(slopes) {
                visit(i, Entry::Slope(places[index], input), slope);
            }
        }
        for (&(first, second), bends) in local.bends() {
            for (i, bend) in nodes.clone().zip(bends) {
                visit(i, Entry::Bend(first, second), bend);
                if first != second {
                    visit(i, Entry::Bend(second, first), bend);
                }
            }
        }
    }

    /// Without layers, all nodes go through the kernel at once.
    fn add_own_derivatives(&self, at: Nodes<T>, wanted: Wanted<T>, out: &mut Derivatives<T>) {
        let initials = self.numbering.initials;
        let variable = |input: usize| self.variables.get(input).copied().unwrap_or(Variable::Time);
        self.differentiate(at, (0..at.len(), &[]), wanted, |i, entry, value| match entry {
            Entry::Slope(output, input) if wanted.first => {
                at.chain((i, variable(input)), initials, value, |j, slope| {
                    out.add(i, output, j, slope)
                });
            }
            Entry::Slope(..) => {}
            Entry::Bend(first, second) => {
                at.chain((i, variable(first)), initials, value, |row, bend| {
                    at.chain((i, variable(second)), initials, &bend, |column, bend| {
                        out.hessians[i].add(row, column, bend)
                    });
                })
            }
        });
    }

    fn add_chained_derivatives(
        &self,
        at: Nodes<T>,
        i: usize,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let widths = self.widths.borrow();
        // Where a layer has no value, its derivatives are not used.
        let Ok(chain) = self.chain(at, i, &widths, None) else { return Ok(()) };
        let mut seed =
            Seed { variables: &self.variables, jacobian: Vec::new(), hessian: Vec::new() };
        let place = |input: usize| match self.variables.get(input) {
            Some(&inner @ Variable::Inner(_)) => self.numbering.place(inner),
            _ => self.numbering.width() + input,
        };
        self.differentiate(at, (i..i + 1, chain.inner()), wanted, |_, entry, value| match entry {
            Entry::Slope(output, input) => {
                seed.jacobian.push((output, place(input), value.clone()))
            }
            Entry::Bend(first, second) => {
                seed.hessian.push((place(first), place(second), value.clone()))
            }
        });
        let weights = wanted.weights.map(|all| &all[i * at.outputs()..]);
        chain.add_derivatives(seed, Wanted { weights, ..wanted }, out)
    }
}

/// One of the Jacobian with its output and its input, or one of the Hessian with its two inputs.
enum Entry {
    Slope(usize, usize),
    Bend(usize, usize),
}

impl<T: Real> Term<T> for Rc<Program<T>> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        let places = &self.sites[usize::from(at.is_end)].places;
        let values = self.evaluate(at, outputs);
        for (&output, values) in places.iter().zip(pieces(&values, places.len())) {
            for (outputs, value) in outputs.chunks_mut(at.outputs()).zip(values) {
                outputs[output] += value;
            }
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        if self.sites[usize::from(at.is_end)].layers.is_empty() {
            self.add_own_derivatives(at, wanted, out);
            return Ok(());
        }
        (0..at.len()).try_for_each(|i| self.add_chained_derivatives(at, i, wanted, out))
    }
}
