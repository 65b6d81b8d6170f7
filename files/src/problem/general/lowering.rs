//! Turns expressions in a file's names into those in the solver's variables, and into layers.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt::internal::expression::{Binary, Dependence};
use rkopt::internal::vector::{add, zeros};
use rkopt::internal::{Curve, Expression, sparse};
use rkopt::lowering::{Input, Layer, Rows, Stencil, Variable};
use rkopt::sprs::CsMat;
use rkopt::{Error, Real, Result, Signal};

use super::body::{Body, Patch, scaled_rows};
use super::layout::{Layout, Support};
use super::scope::{Kind, Scope, Symbol};

/// When an expression is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Path,
    End,
    Start,
}

/// The values of each species at its nodes, as `rows x + offset`.
struct Nodal<T> {
    rows: CsMat<T>,
    offset: Option<Signal<'static, T>>,
}

pub struct Lowering<'a, T: Real> {
    pub scope: &'a Scope<T>,
    pub layout: Layout<T>,
    pub body: &'a Body<T>,
    /// The initial value of each named state that has one.
    pub starts: Vec<(usize, Expression<T>)>,
    /// For each held control with a rate, by its name, the share of the horizon at which its interval has begun.
    pub holds: Vec<(usize, Curve<T>)>,
    /// The end time, if that is fixed.
    pub end: T,
    /// What the parameters of a free end time, or of free durations, leave of it.
    pub fixed_time: T,
    /// Whether a control sets Dirichlet values, which then have none at the end.
    pub has_controlled_values: bool,
    /// Whether the entries of A are known, so that it can take what is linear in the state.
    pub has_matrices: bool,
    pub inputs: RefCell<Vec<(Input<T>, Dependence)>>,
}

/// What a layer is to compute: expressions, each with its weights for the targets.
pub type Outputs<T> = Vec<(Expression<T>, CsMat<T>)>;

impl<T: Real> Lowering<'_, T> {
    pub fn of(&self, variable: Variable) -> Expression<T> {
        self.scope.of(Symbol::Solver(variable))
    }

    /// A variable for an input that no name has.
    pub fn input(&self, input: Input<T>, dependence: Dependence) -> Expression<T> {
        self.inputs.borrow_mut().push((input, dependence));
        self.scope.of(Symbol::Input(self.inputs.borrow().len() - 1))
    }

    pub fn data(&self, at_points: Vec<T>) -> Expression<T> {
        self.input(Input { rows: None, offset: Some(at_points.into()) }, Dependence::Steady)
    }

    /// The same expression, in which all single numbers are variables of the solver.
    pub fn lowered(&self, expression: &Expression<T>, moment: Moment) -> Expression<T> {
        expression.substituted(|variable| {
            Some(match self.scope.symbol(variable) {
                Symbol::Time if moment == Moment::Start => {
                    Expression::number(self.scope.start.clone())
                }
                Symbol::Time => self.of(Variable::Time),
                Symbol::FreeEnd => self.end_time(),
                Symbol::Phase(number) if moment == Moment::Start => {
                    Expression::number(T::int((number == 0).into()))
                }
                Symbol::Phase(number) => self.is_during(number),
                Symbol::Initial(of) => self.lowered(&Expression::variable(of), Moment::Start),
                Symbol::Named(name) if !self.scope.names[name].is_field => {
                    self.single(name, moment)
                }
                _ => return None,
            })
        })
    }

    fn end_time(&self) -> Expression<T> {
        let free = self.layout.free_times.clone().map(|place| self.of(Variable::Parameter(place)));
        free.fold(Expression::number(self.fixed_time.clone()), |sum, free| sum + free)
    }

    pub fn is_during(&self, phase: usize) -> Expression<T> {
        let compared = |relation| {
            self.of(Variable::Phase).joined(relation, Expression::number(T::count(phase)))
        };
        compared(Binary::GreaterOrEqual) * compared(Binary::LessOrEqual)
    }

    fn single(&self, name: usize, moment: Moment) -> Expression<T> {
        let spot = &self.layout.spots[name];
        let own = spot.entries.start;
        match (self.scope.names[name].kind, spot.carrier) {
            (Kind::State, _) => self.state(own, moment),
            (Kind::Parameter, _) => self.of(Variable::Parameter(own)),
            (Kind::Output, _) => self.of(Variable::Inner(
                own + self.layout.outputs * usize::from(moment == Moment::Start),
            )),
            (Kind::Control, None) => self.of(Variable::Control(own)),
            (Kind::Control, Some(carrier)) => {
                match self.holds.iter().find(|(held, _)| *held == name && moment == Moment::Path) {
                    // The carrier runs straight from this interval's value to that of the next.
                    Some((_, begun)) => {
                        self.state(carrier, moment)
                            - self.of(Variable::Control(own)) * self.age(begun)
                    }
                    None => self.state(carrier, moment),
                }
            }
        }
    }

    /// The time since a held interval has begun.
    fn age(&self, begun: &Curve<T>) -> Expression<T> {
        let start = Expression::number(self.scope.start.clone());
        let [passed, duration] =
            [self.of(Variable::Time), self.end_time()].map(|time| time - start.clone());
        passed.clone() - (passed / duration.clone()).through(begun.clone()) * duration
    }

    pub fn state(&self, state: usize, moment: Moment) -> Expression<T> {
        let given = self.starts.iter().find(|(own, _)| *own == state);
        match (moment, self.layout.free_start(state), given) {
            (Moment::Start, Some(free), _) => self.of(free),
            (Moment::Start, _, Some((_, value))) => self.lowered(value, moment),
            _ => self.of(Variable::State(state)),
        }
    }

    /// How a variable of a lowered expression depends on the states and the controls.
    pub fn dependence(&self, variable: usize) -> Dependence {
        let affine_if =
            |is_affine| if is_affine { Dependence::Affine } else { Dependence::Nonlinear };
        match self.scope.symbol(variable) {
            Symbol::Axis(_) => Dependence::Steady,
            Symbol::Solver(Variable::Time) if self.layout.free_times.is_empty() => {
                Dependence::Unsteady
            }
            Symbol::Solver(Variable::State(_) | Variable::Control(_)) => Dependence::Affine,
            Symbol::Species(_) | Symbol::Slope(..) => {
                affine_if(self.has_matrices && self.body.driven().is_empty())
            }
            Symbol::Named(field) => affine_if(self.scope.names[field].kind == Kind::Control),
            Symbol::Input(index) => self.inputs.borrow()[index].1,
            _ => Dependence::Nonlinear,
        }
    }

    /// The value at each point of an expression that is steady.
    pub fn steady_values(&self, expression: &Expression<T>, patch: &Patch<T>) -> Vec<T> {
        let symbols: Vec<(usize, Symbol)> =
            expression.variables().into_iter().zip(self.scope.symbols(expression)).collect();
        let column = |(_, symbol): &(usize, Symbol)| match *symbol {
            Symbol::Axis(axis) => patch.places.iter().map(|place| place[axis].clone()).collect(),
            Symbol::Input(index) => self.inputs.borrow()[index]
                .0
                .offset
                .iter()
                .flat_map(|data| data.at(&T::zero()))
                .collect(),
            _ => Vec::new(),
        };
        let columns: Vec<Vec<T>> = symbols.iter().map(column).collect();
        let mut formula = expression.clone();
        formula.renumber(|variable| symbols.partition_point(|(known, _)| *known < variable));
        formula.at_points(&columns, patch.len())
    }

    /// A `coefficient` must not be negative.
    pub fn layer(
        &self,
        name: &str,
        patch: &Patch<T>,
        moment: Moment,
        outputs: Outputs<T>,
        coefficient: Option<&Expression<T>>,
    ) -> Result<Layer<T>> {
        let prepared = |expression: &Expression<T>| {
            let as_data = |steady: Expression<T>| {
                self.data(self.steady_values(&steady, patch)).variables()[0]
            };
            self.lowered(expression, moment).hoisted(&|variable| self.dependence(variable), as_data)
        };
        let mut outputs: Vec<_> = outputs
            .into_iter()
            .map(|(expression, tests)| (prepared(&expression), Rc::new(tests)))
            .collect();
        let mut coefficient = coefficient.map(prepared);
        let mut expressions: Vec<_> =
            outputs.iter_mut().map(|(expression, _)| expression).chain(&mut coefficient).collect();

        let mut inputs: Vec<(usize, Input<T>)> = Vec::new();
        for variable in expressions.iter().flat_map(|expression| expression.variables()) {
            if inputs.iter().all(|(known, _)| *known != variable) {
                inputs.push((variable, self.input_at(self.scope.symbol(variable), patch, moment)?));
            }
        }
        if patch.path.is_some() && !self.body.driven().is_empty() {
            // A point that moves may come to read any driven node.
            let all = self.layout.picking(
                (0..self.body.driven().len())
                    .map(|node| Some(Variable::Inner(self.layout.driven + node))),
            );
            let row = sparse::from_entries(
                (1, all.cols()),
                sparse::entries(&all).map(|(_, j, one)| (0, j, one.clone())),
            );
            inputs.push((usize::MAX, linear(row, None)));
        }
        inputs.sort_by_key(|(_, input)| input.rows.is_none());
        for expression in &mut expressions {
            expression.renumber(|variable| {
                inputs.iter().position(|(known, _)| *known == variable).unwrap_or_default()
            });
        }
        let number = self.scope.number_of(Symbol::Solver(Variable::Phase));
        let phase = inputs.iter().position(|(known, _)| *known == number);
        let inputs = inputs.into_iter().map(|(_, input)| input).collect();
        Ok(Layer::new(Stencil {
            name: name.into(),
            places: patch.places.clone(),
            inputs,
            phase,
            outputs,
            coefficient,
        }))
    }

    fn input_at(&self, symbol: Symbol, patch: &Patch<T>, moment: Moment) -> Result<Input<T>> {
        Ok(match symbol {
            Symbol::Solver(Variable::Time) if self.layout.free_times.is_empty() => {
                Input { rows: None, offset: Some(Signal::varying(|time: &T| vec![time.clone()])) }
            }
            Symbol::Solver(Variable::Phase) => Input { rows: None, offset: None },
            Symbol::Solver(variable) => {
                linear(self.layout.picking(vec![Some(variable); patch.len()]), None)
            }
            Symbol::Species(species) => self.nodal(species, moment)?.at(patch, &patch.basis[0]),
            Symbol::Slope(species, axis) => {
                self.nodal(species, moment)?.at(patch, &patch.basis[1 + axis])
            }
            Symbol::Named(name) => self.field_at(name, patch)?,
            Symbol::Input(index) => self.inputs.borrow()[index].0.clone(),
            _ => unreachable!("the expression is lowered, and its steady parts are data"),
        })
    }

    /// A field is 0 outside its zone, even in the cells that share its nodes.
    fn field_at(&self, name: usize, patch: &Patch<T>) -> Result<Input<T>> {
        let spot = &self.layout.spots[name];
        let Some(Support { zone, nodes, .. }) = &spot.field else {
            unreachable!("single numbers are lowered")
        };
        let kind = if self.scope.names[name].kind == Kind::Control {
            Variable::Control
        } else {
            Variable::Parameter
        };
        let at_nodes = (0..self.body.nodes)
            .map(|node| Some(kind(spot.entries.start + nodes.binary_search(&node).ok()?)));
        let nodal = Nodal { rows: self.layout.picking(at_nodes), offset: None };
        match &patch.members {
            Some((false, _)) if zone.is_boundary => Err(Error::parse(format!(
                "`{}` has values only on its boundary",
                self.scope.names[name].text
            ))),
            Some((is_boundary, members))
                if *is_boundary == zone.is_boundary && zone.name.is_some() =>
            {
                let own = self.body.space()?.members(zone)?;
                let inside: Vec<T> = members
                    .iter()
                    .map(|member| T::int(own.binary_search(member).is_ok().into()))
                    .collect();
                Ok(nodal.at(patch, &scaled_rows(&patch.basis[0], &inside)))
            }
            _ => Ok(nodal.at(patch, &patch.basis[0])),
        }
    }

    fn nodal(&self, species: usize, moment: Moment) -> Result<Nodal<T>> {
        let Self { layout, body, .. } = self;
        let of_unknown = |unknown: usize| match moment {
            Moment::Start => layout.free_start(unknown).or((layout.initial < layout.ledger)
                .then_some(Variable::Inner(layout.initial + unknown))),
            _ => Some(Variable::State(unknown)),
        };
        let mut variables: Vec<_> =
            body.unknowns.iter().map(|unknown| of_unknown((*unknown)?)).collect();
        let given_start = |unknown: &Option<usize>| match unknown
            .filter(|&own| layout.free_start(own).is_none())
        {
            Some(own) => body.initial[own].clone(),
            None => T::zero(),
        };
        let mut offset = (moment == Moment::Start)
            .then(|| Signal::from(body.unknowns.iter().map(given_start).collect::<Vec<T>>()));
        let Some((mesh, _)) = &body.mesh else {
            return Ok(Nodal { rows: layout.picking(variables), offset });
        };

        if body.unknowns.contains(&None) {
            let pde = mesh.pde().clone();
            offset = Some(match offset {
                Some(start) => {
                    let mut values = pde.lifting(&self.scope.start);
                    add(&mut values, &start.at(&self.scope.start));
                    values.into()
                }
                None => Signal::new(pde.has_steady_lifting(), move |time| pde.lifting(time)),
            });
        }
        for (&node, index) in body.driven().iter().zip(layout.driven..) {
            variables[node] = Some(Variable::Inner(index));
        }
        let mut rows = layout.picking(variables);
        if !mesh.prescribed_nodes().is_empty() {
            let nodes = sparse::selection(
                mesh.prescribed_nodes().iter().copied().map(Some),
                body.unknowns.len(),
            );
            rows = sparse::shifted_sum(
                &rows,
                &T::one(),
                &sparse::product(&sparse::transposed(&nodes), &layout.own_control()),
            );
        }
        let lacks_values =
            moment == Moment::Start || moment == Moment::End && self.has_controlled_values;
        if let Some(completion) = lacks_values.then(|| mesh.completion()).transpose()?.flatten() {
            rows = sparse::product(&completion, &rows);
            offset =
                offset.map(|offset| offset.map(move |values| sparse::image(&completion, &values)));
        }
        let own = species * body.nodes..(species + 1) * body.nodes;
        let rows =
            sparse::product(&sparse::selection(own.clone().map(Some), body.unknowns.len()), &rows);
        Ok(Nodal {
            rows,
            offset: offset.map(|offset| offset.map(move |values| values[own.clone()].to_vec())),
        })
    }
}

impl<T: Real> Nodal<T> {
    fn at(self, patch: &Patch<T>, basis: &CsMat<T>) -> Input<T> {
        let Some(path) = patch.path.clone() else {
            let rows = sparse::product(basis, &self.rows);
            let basis = basis.clone();
            return linear(
                rows,
                self.offset.map(|offset| offset.map(move |values| sparse::image(&basis, &values))),
            );
        };
        let Self { rows, offset } = self;
        let offset = offset.zip(Some(path.clone())).map(|(offset, path)| {
            Signal::varying(move |time| {
                path(time)
                    .map_or_else(|_| zeros(1), |basis| sparse::image(&basis, &offset.at(time)))
            })
        });
        let rows = move |time: &T| Ok(Rc::new(sparse::product(&path(time)?, &rows)));
        Input { rows: Some(Rows::Moving(Rc::new(rows))), offset }
    }
}

pub fn linear<T: Real>(rows: CsMat<T>, offset: Option<Signal<'static, T>>) -> Input<T> {
    let is_zero =
        |offset: &Signal<T>| offset.is_constant() && offset.at(&T::zero()).iter().all(T::is_zero);
    Input { rows: Some(Rows::Fixed(rows.into())), offset: offset.filter(|offset| !is_zero(offset)) }
}
