//! The terms of the fields' equation that vary, and the slopes of the states beside it.

use std::rc::Rc;

use rkopt::internal::expression::Dependence;
use rkopt::internal::{Expression, sparse};
use rkopt::lowering::{Layer, Variable};
use rkopt::sprs::CsMat;
use rkopt::{Problem, Real, Result, Zone};

use super::body::{Patch, Rule};
use super::intake::{Piece, Role};
use super::lowering::{Lowering, Moment, Outputs, linear};
use super::outputs::{Output, output_of};
use super::scope::Symbol;

/// Adds what is linear to the problem's matrices, and keeps the rest as layers.
pub struct Equation<'a, T: Real> {
    pub lowering: &'a Lowering<'a, T>,
    pub outputs: &'a [Output<T>],
    pub pieces: &'a [Piece<T>],
    /// The species that u acts on.
    pub controlled: Vec<usize>,
    pub problem: Problem<'static, T>,
    pub layers: Vec<Rc<Layer<T>>>,
    /// Then all terms become layers, which write to the ledger at all nodes.
    pub is_for_ledger: bool,
}

impl<T: Real> Equation<'_, T> {
    pub fn add_pieces(&mut self) -> Result<()> {
        for piece in self.pieces.iter().filter(|piece| piece.varies) {
            self.add_piece(piece)?;
        }
        for (piece, nodes) in driven_parts(self.lowering, self.pieces)? {
            self.add_driven(piece, &nodes)?;
        }
        for species in 0..self.species() {
            self.add_division(species)?;
            self.add_rate(species)?;
        }
        Ok(())
    }

    pub fn add_piece(&mut self, piece: &Piece<T>) -> Result<()> {
        match piece.role {
            Role::Capacity | Role::DirichletValue | Role::InitialValue => Ok(()),
            Role::Load => self.add_load(piece, piece.formula.clone(), piece.species),
            Role::Shape(index) => self.add_shape(piece, index),
            Role::Nonlinearity => {
                let (nodes, mass) = self.lowering.body.norm(&Zone::EVERYWHERE)?;
                let tests = sparse::product(&mass, &self.targets(piece.species));
                self.add(
                    &piece.name,
                    &self.lowering.body.at_nodes(&nodes),
                    -piece.formula.clone(),
                    tests,
                    piece.species,
                )
            }
            _ => self.add_coefficient(piece),
        }
    }

    /// The slope of a named state, whose row of M has this `mass`.
    pub fn add_slope(
        &mut self,
        name: &str,
        state: usize,
        slope: &Expression<T>,
        mass: &T,
    ) -> Result<()> {
        let lowering = self.lowering;
        let is_affine = |output: usize| self.outputs[output].is_affine(lowering, Moment::Path);
        let kinds = |variable| match output_of(lowering, variable) {
            Some(output) if is_affine(output) => Dependence::Affine,
            _ => lowering.dependence(variable),
        };
        let tests =
            lowering.layout.picking([Some(Variable::State(state))]).map(|one| one.clone() * mass);
        let [affine, others] = by_linearity(lowering.lowered(slope, Moment::Path), &kinds);
        let affine = affine
            .map(|affine| inlined(lowering, self.outputs, &affine, Moment::Path))
            .transpose()?;
        self.add_parts(name, &Patch::single(), [affine, others], tests)
    }

    pub fn species(&self) -> usize {
        self.lowering.body.unknowns.len() / self.lowering.body.nodes
    }

    /// The matrix that takes the nodes of a species to their slopes, or to the loads that its capacity is to divide.
    pub fn targets(&self, species: usize) -> CsMat<T> {
        let Lowering { layout, body, .. } = self.lowering;
        if self.is_for_ledger {
            let first = layout.ledger + species * body.nodes;
            return layout
                .picking((first..first + body.nodes).map(|place| Some(Variable::Inner(place))));
        }
        let is_net = self.is_divided(species);
        let target = |unknown: usize| {
            if is_net { Variable::Inner(layout.net + unknown) } else { Variable::State(unknown) }
        };
        layout.picking(body.unknowns_of(species).iter().map(|unknown| unknown.map(target)))
    }

    fn add(
        &mut self,
        name: &str,
        patch: &Patch<T>,
        formula: Expression<T>,
        tests: CsMat<T>,
        species: usize,
    ) -> Result<()> {
        let formula = self.lowering.lowered(&formula, Moment::Path);
        let parts = match self.is_for_ledger || self.is_divided(species) {
            true => [None, Some(formula)],
            false => by_linearity(formula, &|variable| self.lowering.dependence(variable)),
        };
        self.add_parts(name, patch, parts, tests)
    }

    fn add_parts(
        &mut self,
        name: &str,
        patch: &Patch<T>,
        [affine, others]: [Option<Expression<T>>; 2],
        tests: CsMat<T>,
    ) -> Result<()> {
        let Lowering { layout, scope, .. } = self.lowering;
        let layer = |formula| {
            self.lowering.layer(name, patch, Moment::Path, vec![(formula, tests.clone())], None)
        };
        if let Some(affine) = affine {
            let shape = (layout.numbering.states, layout.numbering.width());
            let (jacobian, load) = layer(affine)?.affine_parts(shape, &scope.start)?;
            self.problem = self.problem.clone().with_affine_slope(&jacobian, load)?;
        }
        self.layers.extend(others.map(layer).transpose()?.map(Rc::new));
        Ok(())
    }

    fn add_load(&mut self, piece: &Piece<T>, formula: Expression<T>, species: usize) -> Result<()> {
        let Lowering { body, scope, .. } = self.lowering;
        let with_slopes = scope.has_slope(&formula);
        let is_fine = with_slopes || scope.has_species(&formula);
        let rule = Rule { zone: piece.zone.clone(), is_fine, with_slopes };
        let patch = match (&piece.entries, &piece.survey) {
            (Some(entries), _) => scaled_nodes(self.lowering, entries).into(),
            (_, Some(survey)) => body.surveyed(&rule, Some(survey))?.into(),
            _ => body.quadrature(rule)?,
        };
        let tests = sparse::product(&patch.tests(0), &self.targets(species));
        self.add(&piece.name, &patch, formula, tests, species)
    }

    fn add_shape(&mut self, piece: &Piece<T>, index: usize) -> Result<()> {
        let layout = &self.lowering.layout;
        for (place, species) in self.controlled.clone().into_iter().enumerate() {
            let own = place * layout.own_controls / self.controlled.len() + index;
            let part = |first: usize| self.lowering.of(Variable::Control(first + own));
            let amplitude = layout.negative.map_or_else(|| part(0), |first| part(0) - part(first));
            self.add_load(piece, amplitude * piece.formula.clone(), species)?;
        }
        Ok(())
    }

    /// What a coefficient g has beyond the g₀ of the matrices, as in `−∫ (g − g₀) ∇y · ∇φ`.
    fn add_coefficient(&mut self, piece: &Piece<T>) -> Result<()> {
        let Lowering { body, scope, layout, .. } = self.lowering;
        let [held, whole] = [&piece.frozen, &piece.formula].map(|own| match piece.role {
            Role::Resistance => Expression::number(T::one()) / own.clone(),
            _ => own.clone(),
        });
        let lack = held - whole;
        let targets = self.targets(piece.species);
        if let Role::Stiffness(matrix) = &piece.role {
            let rows = sparse::placed(matrix, (0, 0), (body.nodes, layout.numbering.width()));
            let outputs =
                vec![(lack * self.lowering.input(linear(rows, None), Dependence::Affine), targets)];
            return self.keep(&piece.name, &Patch::unplaced(body.nodes), outputs, None);
        }
        let has_slope = scope.has_slope(&piece.formula);
        let with_slopes = has_slope || !matches!(piece.role, Role::Reaction | Role::Resistance);
        let patch =
            body.quadrature(Rule { zone: piece.zone.clone(), is_fine: true, with_slopes })?;
        // Each pair is the derivative of the test function and that of the state, where 0 is none.
        let (pairs, is_positive) = match piece.role {
            Role::Diffusion => ((1..patch.basis.len()).map(|axis| (axis, axis)).collect(), true),
            Role::DiffusionEntry(row, column) => (vec![(row + 1, column + 1)], row == column),
            Role::Convection(axis) => (vec![(0, axis + 1)], false),
            _ => (vec![(0, 0)], piece.role == Role::Resistance),
        };
        let term = |(of_test, of_state): (usize, usize)| {
            let factor = of_state
                .checked_sub(1)
                .map_or(Symbol::Species(piece.species), |axis| Symbol::Slope(piece.species, axis));
            (lack.clone() * scope.of(factor), sparse::product(&patch.tests(of_test), &targets))
        };
        self.keep(
            &piece.name,
            &patch,
            pairs.into_iter().map(term).collect(),
            is_positive.then_some(&piece.formula),
        )
    }

    pub fn keep(
        &mut self,
        name: &str,
        patch: &Patch<T>,
        outputs: Outputs<T>,
        coefficient: Option<&Expression<T>>,
    ) -> Result<()> {
        self.layers
            .push(self.lowering.layer(name, patch, Moment::Path, outputs, coefficient)?.into());
        Ok(())
    }

    /// What A makes of the values at some driven nodes.
    fn add_driven(&mut self, piece: &Piece<T>, nodes: &[usize]) -> Result<()> {
        let body = self.lowering.body;
        let Some((mesh, _)) = &body.mesh else { return Ok(()) };
        let first = piece.species * body.nodes;
        let [own, all] = [nodes.to_vec(), (0..body.nodes).collect()].map(|nodes| {
            sparse::selection(nodes.into_iter().map(|node| Some(first + node)), body.unknowns.len())
        });
        let columns = sparse::product(
            &sparse::product(&all, mesh.pde().full_operator().stiffness_matrix()),
            &sparse::transposed(&own),
        );
        let tests = sparse::product(&sparse::transposed(&columns), &self.targets(piece.species));
        self.add(&piece.name, &body.at_nodes(nodes), -piece.formula.clone(), tests, piece.species)
    }
}

/// The affine terms of a lowered expression, and the others.
fn by_linearity<T: Real>(
    formula: Expression<T>,
    kinds: &dyn Fn(usize) -> Dependence,
) -> [Option<Expression<T>>; 2] {
    let (affine, others): (Vec<_>, Vec<_>) = formula
        .terms(kinds)
        .into_iter()
        .partition(|term| term.dependence(kinds) <= Dependence::Affine);
    match affine.is_empty() {
        true => [None, Some(formula)],
        false => [affine, others].map(|terms| (!terms.is_empty()).then(|| terms.into_iter().sum())),
    }
}

/// An affine expression of outputs as one of the states and the controls.
pub fn inlined<T: Real>(
    lowering: &Lowering<T>,
    outputs: &[Output<T>],
    formula: &Expression<T>,
    moment: Moment,
) -> Result<Expression<T>> {
    let mut inputs = Vec::new();
    for variable in formula.variables() {
        if let Some(output) = output_of(lowering, variable) {
            inputs.push((variable, outputs[output].as_input(lowering, moment)?));
        }
    }
    Ok(formula.substituted(|variable| {
        inputs.iter().find(|(own, _)| *own == variable).map(|(_, input)| input.clone())
    }))
}

/// The rows of some entries of a vector, with those as their weights.
fn scaled_nodes<T: Real>(lowering: &Lowering<T>, entries: &[(usize, T)]) -> Patch<T> {
    let (nodes, weights): (Vec<usize>, Vec<T>) = entries.iter().cloned().unzip();
    Patch { weights, ..lowering.body.at_nodes(&nodes) }
}

/// Each Dirichlet value that varies, with its driven nodes. Where two meet, the later one counts.
fn driven_parts<'p, T: Real>(
    lowering: &Lowering<T>,
    pieces: &'p [Piece<T>],
) -> Result<Vec<(&'p Piece<T>, Vec<usize>)>> {
    let body = lowering.body;
    let mut open = body.driven().to_vec();
    let mut parts = Vec::new();
    for piece in pieces.iter().rev().filter(|piece| piece.role == Role::DirichletValue) {
        let first = piece.species * body.nodes;
        let mut nodes = body.space()?.nodes_in(&piece.zone)?;
        nodes.retain(|node| open.binary_search(&(first + node)).is_ok());
        open.retain(|node| {
            node.checked_sub(first).is_none_or(|own| nodes.binary_search(&own).is_err())
        });
        parts.push((piece, nodes));
    }
    Ok(parts)
}

/// The layers that give the driven nodes their values.
pub fn driven_layers<T: Real>(
    lowering: &Lowering<T>,
    pieces: &[Piece<T>],
    moment: Moment,
) -> Result<Vec<Rc<Layer<T>>>> {
    let Lowering { body, layout, .. } = lowering;
    let layer = |(piece, nodes): (&Piece<T>, Vec<usize>)| {
        let place =
            |node: &usize| body.driven().binary_search(&(piece.species * body.nodes + node)).ok();
        let tests = layout
            .picking(nodes.iter().map(|node| Some(Variable::Inner(layout.driven + place(node)?))));
        lowering
            .layer(
                &piece.name,
                &body.at_nodes(&nodes),
                moment,
                vec![(piece.formula.clone(), tests)],
                None,
            )
            .map(Rc::new)
    };
    driven_parts(lowering, pieces)?.into_iter().map(layer).collect()
}

/// The layers that add what parameters change in the fields' initial values: to those, and to their inner copies.
pub fn initial_layers<T: Real>(
    lowering: &Lowering<T>,
    pieces: &[Piece<T>],
) -> Result<Vec<Rc<Layer<T>>>> {
    let Lowering { body, layout, .. } = lowering;
    let mut layers = Vec::new();
    for piece in pieces.iter().filter(|piece| piece.role == Role::InitialValue) {
        let everywhere = || body.at_nodes(&(0..body.nodes).collect::<Vec<_>>());
        let patch = piece
            .entries
            .as_ref()
            .map_or_else(everywhere, |entries| scaled_nodes(lowering, entries));
        for first in [Variable::State(0), Variable::Inner(layout.initial)]
            .map(|first| layout.numbering.place(first))
        {
            let places =
                body.unknowns_of(piece.species).iter().map(|unknown| Some(first + (*unknown)?));
            let tests = sparse::product(
                &patch.tests(0),
                &sparse::selection(places, layout.numbering.width()),
            );
            let outputs = vec![(piece.formula.clone() - piece.frozen.clone(), tests)];
            layers.push(lowering.layer(&piece.name, &patch, Moment::Start, outputs, None)?.into());
        }
    }
    Ok(layers)
}
