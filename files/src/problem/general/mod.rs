//! All that a file states beyond fields with constant matrices: names, outputs, costs and constraints.
//!
//! Each expression is read in the [`scope`]. The [`intake`] keeps those of the fields' equation that vary. The
//! [`layout`] numbers the unknowns, and the [`lowering`] then makes layers. What the [`equation`] has that is linear,
//! and the [`squares`] of the cost, go into the matrices. A model is the case without a [`body`].

pub(super) mod body;
mod capacity;
mod closing;
mod constraints;
mod equation;
mod fit;
mod holds;
pub(super) mod intake;
mod layout;
pub(crate) mod ledger;
mod lowering;
mod named;
mod outputs;
pub(crate) mod report;
pub(crate) mod scope;
mod sparse_control;
mod squares;

use std::cell::RefCell;
use std::rc::Rc;

use rkopt::internal::Expression;
use rkopt::lowering::{Fit, Layer, Variable};
use rkopt::{Constraint, Expressions, OdeProblem, Problem, Real, Result};

use super::document::optional;
use super::lexicon::END_TIME;
use super::sections::{Sections, is_periodic};
use super::time::Time;
use body::Body;
use closing::Fields;
use constraints::Condition;
use equation::{Equation, driven_layers, initial_layers};
use intake::{Piece, Role};
use layout::{Extras, Layout};
use ledger::Ledger;
use lowering::{Lowering, Moment};
use named::Named;
use outputs::{Output, lacking_control};
use report::Report;
use scope::{Kind, Place, Scope, Symbol};
use sparse_control::SparseControl;
use squares::Squares;

/// A file as far as it has been read.
pub(super) struct Stated<'a, T: Real> {
    pub sections: &'a Sections<'a>,
    pub time: &'a Time<T>,
    pub scope: &'a Scope<T>,
    /// Then controls are given, so neither their rates nor their signs need unknowns.
    pub is_simulation: bool,
    /// Whether the scheme steps the stored heat.
    pub can_store: bool,
}

type Joined<T> = (Problem<'static, T>, Report<T>, Option<Ledger<T>>);
type Layers<T> = [Vec<Rc<Layer<T>>>; 2];

impl<T: Real> Stated<'_, T> {
    pub fn model(&self) -> Result<(OdeProblem<'static, T>, Report<T>)> {
        let body = Body::none();
        let lowering = self.lowering(&body, &[], false, false)?;
        let mut named = Named::read(self.sections, &lowering, &[], self.time)?;
        let mut report =
            Report::new(self.sections, &lowering, &mut named, &[], (self.time, T::one()))?;
        let fit = self.fit(&lowering, &[], &mut report)?;
        let slopes = named.states.iter().map(|state| state.slope.clone()).enumerate().collect();
        let (expressions, constraints) = expressions(&lowering, &named, slopes, Layers::default());
        let phases = self.phases(
            &lowering,
            &named,
            &Fields { outputs: &[], layers: &[], mass: (None, T::one()) },
        )?;
        let mut problem =
            OdeProblem::from_expressions(expressions, constraints.len()).with_fit(fit);
        problem =
            named.states.into_iter().fold(problem, |problem, state| problem.state(state.unknown));
        problem = named
            .controls
            .into_iter()
            .fold(problem, |problem, (control, _)| problem.control(control));
        problem = named
            .parameters
            .into_iter()
            .fold(problem, |problem, (parameter, _)| problem.parameter(parameter));
        problem = self.free_end().into_iter().fold(problem, OdeProblem::end_time);
        problem = phases.into_iter().fold(problem, OdeProblem::phase);
        Ok((constraints.into_iter().fold(problem, OdeProblem::constraint), report))
    }

    /// Joins it all to the `linear` problem of the fields.
    pub fn with_fields(&self, linear: &super::Linear<T>, pieces: &[Piece<T>]) -> Result<Joined<T>> {
        let Self { sections, time, .. } = self;
        let super::Linear { problem, body, view, .. } = linear;
        let problem = problem.clone();
        let sparse_control = SparseControl::read(sections, view, self.is_simulation)?;
        let has_matrices = problem.operator_matrices().is_some();
        let lowering = self.lowering(body, pieces, sparse_control.is_split, has_matrices)?;
        let outputs = self.outputs(&lowering)?;
        let mut named = Named::read(sections, &lowering, &outputs, time)?;
        let mut layers = self.inner_layers(&lowering, pieces, &outputs)?;

        // With a typical entry of M, the fields keep their rates and their norms.
        let diagonal = problem
            .operator_matrices()
            .map_or(vec![T::one()], |pair| pair.mass_matrix().diag().data().to_vec());
        let mean = diagonal.iter().cloned().sum::<T>() / T::count(diagonal.len());
        let mass = if mean > T::zero() { mean } else { T::one() };
        let mut report =
            Report::new(sections, &lowering, &mut named, &layers[0], (time, mass.clone()))?;
        let problem = sparse_control.restrict(problem.with_fit(self.fit(
            &lowering,
            &layers[0],
            &mut report,
        )?));
        let problem =
            sections.space.0.check(|| self.with_unknowns(problem, &lowering, &named, &mass))?;
        let problem =
            sparse_control.add_to(problem, &lowering, &mut named.running_cost, &mut layers[0])?;

        let chosen = body
            .mesh
            .as_ref()
            .map(|(_, domain)| domain.chosen(&sections.control.species))
            .transpose()?
            .flatten();
        let controlled = chosen.map_or((0..sections.species.len()).collect(), |one| vec![one]);
        let mut equation = Equation {
            lowering: &lowering,
            outputs: &outputs,
            pieces,
            controlled,
            problem,
            layers: Vec::new(),
            is_for_ledger: false,
        };
        for (state, index) in named.states.iter().zip(lowering.layout.unknowns..) {
            equation.add_slope(
                &format!("the slope of `{}`", state.name),
                index,
                &state.slope,
                &mass,
            )?;
        }
        sections.space.0.check(|| equation.add_pieces())?;
        let mut terms = std::mem::take(&mut equation.layers);
        let ledger =
            self.has_ledger(body).then(|| equation.ledger(&layers[0])).transpose()?.flatten();
        layers[0].append(&mut terms);

        let squares = |moment| Squares { lowering: &lowering, outputs: &outputs, moment };
        let mut problem = squares(Moment::Path).take(&mut named.running_cost, equation.problem)?;
        if !sections.is_terminal_exact()? {
            problem = squares(Moment::End).take(&mut named.terminal_cost, problem)?;
        }
        if !named.controls.is_empty()
            || lowering.layout.negative.is_some()
            || sections.has_free_control()
        {
            problem = problem.unpriced()?.settled(unknowns_of_controls(&lowering))?;
        }
        let of_fields = linear.problem.operator_matrices().map(|pair| pair.mass_matrix());
        let fields = Fields { outputs: &outputs, layers: &layers[1], mass: (of_fields, mass) };
        problem =
            self.phases(&lowering, &named, &fields)?.into_iter().fold(problem, Problem::phase);
        problem = problem.following_grid(super::phases::follow_grid(sections, &time.phases)?);
        let (expressions, constraints) = expressions(&lowering, &named, Vec::new(), layers);
        problem = problem.with_expressions(expressions.pruned(), constraints);
        for (species, name) in sections.periodic_species() {
            let mut own = body.unknowns_of(species).iter().flatten();
            let first = own.clone().min().copied().unwrap_or_default();
            problem = problem.ending_as_begun(
                &format!("{name} - initial({name})"),
                first..own.next_back().map_or(0, |last| last + 1),
            );
        }
        Ok((problem, report, ledger))
    }

    fn has_ledger(&self, body: &Body<T>) -> bool {
        self.is_simulation && body.mesh.is_some()
    }

    /// The `layers` give the outputs. The report gets the data, to draw them.
    fn fit(
        &self,
        lowering: &Lowering<T>,
        layers: &[Rc<Layer<T>>],
        report: &mut Report<T>,
    ) -> Result<Fit<'static, T>> {
        let (data, quantities) = fit::measurements(self.sections, lowering, self.time)?;
        let measured = quantities.iter().map(|own| lowering.lowered(own, Moment::Path)).collect();
        let all = Expressions {
            measured,
            layers: [layers.to_vec(), Vec::new()],
            ..Expressions::none(lowering.layout.numbering)
        };
        report.measurements.clone_from(&data);
        let mut fit = Fit::of_file(data, numbered(lowering, all).pruned());
        fit::add_weights(&mut fit, self.sections, lowering).map(|()| fit)
    }

    fn free_end(&self) -> Option<rkopt::Unknown<'static, T>> {
        self.time.free_end.clone().map(|bounds| named::constant(END_TIME, bounds))
    }

    fn lowering<'b>(
        &'b self,
        body: &'b Body<T>,
        pieces: &[Piece<T>],
        has_negative: bool,
        has_matrices: bool,
    ) -> Result<Lowering<'b, T>> {
        let Self { sections, time, scope, .. } = self;
        let has = |role: Role<T>| pieces.iter().any(|piece| piece.varies && piece.role == role);
        let (free, fixed): (Vec<_>, Vec<_>) =
            time.phases.iter().partition(|phase| phase.length.bounds.is_some());
        let extras = Extras {
            free_times: free.len() + usize::from(time.free_end.is_some()),
            has_rates: !self.is_simulation,
            has_negative,
            has_net: has(Role::Capacity),
            has_initial: has(Role::InitialValue),
            has_ledger: self.has_ledger(body),
        };
        let layout = Layout::new(sections, scope, body, extras)?;
        let (mut starts, mut holds) = (Vec::new(), Vec::new());
        for (name, ((.., keys), spot)) in sections.unknowns().zip(&layout.spots).enumerate() {
            let state = spot
                .carrier
                .or((scope.names[name].kind == Kind::State).then_some(spot.entries.start));
            if let Some((state, item)) =
                state.zip(keys.initial.as_ref()).filter(|_| !is_periodic(&keys.initial))
            {
                starts.push((
                    state,
                    scope
                        .read(item, Place::InitialValue, &[])
                        .and_then(|value| single_value(scope, item, value))?,
                ));
            }
            let hold = optional(&keys.hold.clone().filter(|_| spot.carrier.is_some()), |hold| {
                holds::intervals(hold, time)
            })?;
            holds.extend(hold.map(|intervals| (name, intervals)));
        }
        let end = time.end().clone();
        let fixed_time = match (&time.free_end, free.is_empty()) {
            (Some(_), _) => T::zero(),
            (None, true) => end.clone(),
            (None, false) => {
                fixed.iter().map(|phase| phase.length.value.clone()).sum::<T>() + time.start()
            }
        };
        let mut lowering = Lowering {
            scope,
            layout,
            body,
            starts,
            holds,
            end,
            fixed_time,
            has_controlled_values: false,
            has_matrices,
            inputs: RefCell::default(),
        };
        let mut values = pieces.iter().filter(|piece| piece.role == Role::DirichletValue);
        lowering.has_controlled_values = sections.control.dirichlet.is_some()
            || values.any(|piece| lacking_control(&lowering, &piece.formula, &[]).is_some());
        Ok(lowering)
    }

    fn outputs(&self, lowering: &Lowering<T>) -> Result<Vec<Output<T>>> {
        let mut outputs = Vec::new();
        for (name, (_, section, keys)) in self.scope.all(Kind::Output).zip(&self.sections.outputs) {
            outputs.push(Output::read(lowering, name, (section, keys), &outputs, self.time)?);
        }
        Ok(outputs)
    }

    /// Those that find the driven nodes, the initial values and the outputs.
    fn inner_layers(
        &self,
        lowering: &Lowering<T>,
        pieces: &[Piece<T>],
        outputs: &[Output<T>],
    ) -> Result<Layers<T>> {
        let Lowering { layout, scope, .. } = lowering;
        let mut layers = [
            driven_layers(lowering, pieces, Moment::Path)?,
            driven_layers(lowering, pieces, Moment::End)?,
        ];
        layers[1].append(&mut initial_layers(lowering, pieces)?);
        let ends = self
            .sections
            .constraints
            .iter()
            .flat_map(|(_, keys)| [&keys.start, &keys.end])
            .chain(self.sections.phases.iter().map(|(_, keys)| &keys.jump))
            .chain([&self.sections.cost.terminal]);
        let is_needed = [
            true,
            ends.flatten().count() > 0,
            scope.has_initial()
                || self.sections.constraints.iter().any(|(_, keys)| keys.start.is_some()),
        ];
        for (moment, _) in [Moment::Path, Moment::End, Moment::Start]
            .into_iter()
            .zip(is_needed)
            .filter(|(_, is_needed)| *is_needed)
        {
            let first = if moment == Moment::Start { layout.outputs } else { 0 };
            for ((output, (_, section, _)), index) in
                outputs.iter().zip(&self.sections.outputs).zip(first..)
            {
                if moment == Moment::Path || output.control.is_none() {
                    let layer = section.check(|| {
                        output.layer(
                            lowering,
                            moment,
                            layout.numbering.place(Variable::Inner(index)),
                        )
                    })?;
                    layers[usize::from(moment != Moment::Path)].push(layer.into());
                }
            }
        }
        Ok(layers)
    }

    fn with_unknowns(
        &self,
        problem: Problem<'static, T>,
        lowering: &Lowering<T>,
        named: &Named<T>,
        mass: &T,
    ) -> Result<Problem<'static, T>> {
        let lengths = (0..self.sections.species.len())
            .map(|species| lowering.body.unknowns_of(species).iter().flatten().count());
        let states: Vec<_> = named
            .states
            .iter()
            .map(|state| {
                (
                    state.name.clone(),
                    state.first.clone(),
                    T::int((!state.is_algebraic).into()) * mass,
                )
            })
            .collect();
        let mut problem = problem
            .with_fields(lengths)
            .with_states(&states)?
            .with_controls(named.controls.clone())?;
        for (parameter, norm) in named.parameters.iter().cloned() {
            problem = match norm {
                Some(norm) => problem.field(parameter, norm),
                None => problem.parameter(parameter),
            };
        }
        Ok(self
            .free_end()
            .into_iter()
            .fold(problem, Problem::end_time)
            .with_free_states(lowering.layout.free_states.clone()))
    }
}

/// The initial value of a named state, which has no place and must be a number.
fn single_value<T: Real>(
    scope: &Scope<T>,
    item: &super::Item,
    value: Expression<T>,
) -> Result<Expression<T>> {
    let is_spread = |symbol: &Symbol| {
        matches!(symbol, Symbol::Axis(_))
            || matches!(symbol, Symbol::Named(name) if scope.names[*name].is_field)
    };
    match scope.symbols(&value) {
        symbols if symbols.is_empty() => item.number().map(Expression::number),
        symbols if symbols.iter().any(is_spread) => {
            Err(item.error("the initial value of a state is one number, and cannot vary in space"))
        }
        _ => Ok(value),
    }
}

/// The unknown at which each entry of the control lies, if it is one field that may be a source for the first species.
fn unknowns_of_controls<T: Real>(lowering: &Lowering<T>) -> Vec<Option<usize>> {
    let fields = lowering
        .scope
        .all(Kind::Control)
        .filter_map(|name| lowering.layout.spots[name].field.as_ref());
    fields.flat_map(|field| &field.nodes).map(|&node| lowering.body.unknowns[node]).collect()
}

/// The costs, the constraints and these slopes, in the single numbers that they read.
fn expressions<T: Real>(
    lowering: &Lowering<T>,
    named: &Named<T>,
    slopes: Vec<(usize, Expression<T>)>,
    layers: Layers<T>,
) -> (Expressions<T>, Vec<Constraint<T>>) {
    let Lowering { scope, layout, starts, .. } = lowering;
    let lowered = |expression: &Expression<T>, moment| lowering.lowered(expression, moment);
    let moving = starts.iter().filter(|(_, value)| !value.variables().is_empty());
    let change = |(state, value): &(usize, Expression<T>)| {
        (*state, lowered(value, Moment::Start) - scope.frozen(value, &[], 0))
    };
    let function = |Condition { function, moment, .. }: &Condition<T>| lowered(function, *moment);
    let all = Expressions {
        slopes: slopes
            .into_iter()
            .map(|(state, slope)| (state, lowered(&slope, Moment::Path)))
            .collect(),
        initial_values: moving.map(change).collect(),
        running_cost: lowered(&named.running_cost, Moment::Path),
        terminal_cost: lowered(&named.terminal_cost, Moment::End),
        constraints: named
            .conditions
            .iter()
            .enumerate()
            .filter(|(_, own)| own.closes.is_none())
            .map(|(index, own)| (index, function(own)))
            .collect(),
        layers,
        ..Expressions::none(layout.numbering)
    };
    (
        numbered(lowering, all),
        named.conditions.iter().map(|condition| condition.bounds.clone()).collect(),
    )
}

/// Lists the variables that lowered expressions read, and makes those their inputs.
fn numbered<T: Real>(lowering: &Lowering<T>, mut all: Expressions<T>) -> Expressions<T> {
    let Lowering { scope, layout, .. } = lowering;
    let variable = |number: usize| match scope.symbol(number) {
        Symbol::Solver(variable) => variable,
        _ => unreachable!("no field stands where a number is needed"),
    };
    let is_control = |variable: &Variable| matches!(variable, Variable::Control(_));
    let mut variables: Vec<Variable> =
        all.all_mut().flat_map(|expression| expression.variables()).map(variable).collect();
    variables.retain(|variable| !matches!(variable, Variable::Time | Variable::Phase));
    variables.sort_by_key(|variable| (is_control(variable), layout.numbering.place(*variable)));
    variables.dedup();
    for expression in all.all_mut() {
        expression.renumber(|number| {
            let given = variables.len() + usize::from(variable(number) == Variable::Phase);
            variables.iter().position(|known| *known == variable(number)).unwrap_or(given)
        });
    }
    let controls = variables.iter().filter(|variable| is_control(variable)).count();
    Expressions { variables, controls, ..all }
}
