//! One rank's share of a problem that is stated in the numbers of a serial run.
#![allow(missing_docs, reason = "only the sibling crates see it")]

use std::rc::Rc;

use rkopt_core::ranks::Spread;
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{copy, noise, zeros};
use rkopt_core::{Error, LinearMap, Real, Result, sparse};

use super::actuator::moved_rows;
use super::control::Kind;
use super::matrix::Products;
use super::{Control, Dynamics, Entries, Goal, Observation, Problem, Signal, Stated, Stored};

/// Who owns what. Each rank's own rows of the matrices and of f must be right, and its others need not.
///
/// What is `None` follows from the matrices, which must then be whole on every rank.
#[doc(hidden)]
pub struct Sharing<T> {
    pub states: Spread<T>,
    pub controls: Option<Spread<T>>,
    pub terminal_outputs: Option<Spread<T>>,
    pub tracking_outputs: Option<Spread<T>>,
    /// The entries of `z = (y, u)` on which the own rows of f depend.
    pub reach: Option<Vec<usize>>,
}

impl<T> Sharing<T> {
    pub fn of(states: Spread<T>) -> Self {
        Self { states, controls: None, terminal_outputs: None, tracking_outputs: None, reach: None }
    }
}

/// The owners of a shared problem's unknowns.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Spreads<T> {
    pub states: Spread<T>,
    pub controls: Spread<T>,
}

#[doc(hidden)]
impl<'a, T: Real> Problem<'a, T> {
    /// This rank's share. The problem must be given by matrices, and by one model without cost.
    #[inline(never)]
    pub fn shared(self, sharing: Sharing<T>) -> Result<Self> {
        let Sharing { states, controls, terminal_outputs, tracking_outputs, reach } = sharing;
        if !self.formulas.is_empty()
            || self.expressions.is_some()
            || self.price.is_some()
            || self.is_described()
            || self.holds.len() > 1
        {
            return Err(Error::unsupported("formulas and small models cannot be shared out"));
        }
        let pair = self.operator.matrices().ok_or_else(lacks_entries)?;
        let lacks_mass =
            states.own().iter().any(|&i| sparse::lacks_diagonal(pair.mass_matrix(), i));
        let operator = states.operator(pair)?;
        if super::Parts::of(&*operator).any(lacks_mass) {
            return Err(Error::unsupported(super::SHARED_ALGEBRAIC));
        }
        let (control, controls) = shared_control(self.control, &states, controls)?;
        let reach = reach.unwrap_or_else(|| {
            states
                .own()
                .iter()
                .flat_map(|&i| sparse::row(pair.mass_matrix(), i))
                .map(|(j, _)| j)
                .collect()
        });
        let spreads = Spreads { states, controls };
        let share = |whole| {
            Ok(Rc::new(SharedDynamics::new(whole, &spreads, reach.clone())?) as Rc<dyn Dynamics<T>>)
        };
        let dynamics = self.dynamics.into_iter().map(share).collect::<Result<_>>()?;
        let stored = match self.stored {
            Some(Stored { quantity, depends_on_time, instead }) => Some(Stored {
                quantity: share(quantity)?,
                instead: instead.map(|(model, count)| Ok((share(model)?, count))).transpose()?,
                depends_on_time,
            }),
            None => None,
        };
        let Spreads { states, controls } = &spreads;
        let goal = |goal: Option<_>, outputs| {
            goal.map(|goal| shared_goal(goal, states, outputs)).transpose()
        };
        Ok(Self {
            operator: operator.into(),
            initial: self.initial.map(|initial| states.part(&initial)),
            source: self.source.map(|source| source.shared(states)),
            control,
            terminal: goal(self.terminal, terminal_outputs)?,
            tracking: goal(self.tracking, tracking_outputs)?,
            bounds: self.bounds.map(|bound| Some(bound?.shared(controls))),
            dynamics,
            stored,
            state_bounds: self.state_bounds.map(|bound| Some(bound?.shared(states))),
            spreads: Some(spreads),
            ..self
        })
    }

    pub fn spreads(&self) -> Option<&Spreads<T>> {
        self.spreads.as_ref()
    }
}

impl<T: Real> Signal<'_, T> {
    /// This rank's entries. One entry that stands for all stays, and so does a wrong length.
    #[doc(hidden)]
    pub fn shared(self, spread: &Spread<T>) -> Self {
        let spread = spread.clone();
        let part = move |whole: Vec<T>| {
            if whole.len() == spread.total() { spread.part(&whole) } else { whole }
        };
        match self.is_constant() {
            true => part(self.at(&T::zero())).into(),
            false => Self::varying(move |time| part(self.at(time))),
        }
    }
}

fn lacks_entries() -> Error {
    Error::unsupported("only a problem that is given by matrices can be shared out")
}

/// Each row on the rank of its first column.
fn beside_columns<T: Real>(matrix: &CsMat<T>, columns: &Spread<T>) -> Spread<T> {
    columns.following((0..matrix.rows()).map(|i| sparse::row(matrix, i).map(|(j, _)| j).next()))
}

type StatedControl<'a, T> = Stated<'a, Control<T>, T>;

fn shared_control<'a, T: Real>(
    control: StatedControl<T>,
    states: &Spread<T>,
    controls: Option<Spread<T>>,
) -> Result<(StatedControl<'a, T>, Spread<T>)> {
    let Stated::Matrices(Control(kind)) = control else { return Err(lacks_entries()) };
    let (input, norm, unknowns) = match kind {
        Kind::None => {
            return Err(Error::unsupported("a problem without control cannot be shared out"));
        }
        Kind::Everywhere => return Ok((Stated::Matrices(Control::everywhere()), states.clone())),
        Kind::Restricted { unknowns, norm } => {
            (moved_rows(&norm, &unknowns, states.total()), norm, Some(unknowns))
        }
        Kind::Matrix { input, norm } => (input, norm, None),
    };
    let controls = controls.unwrap_or_else(|| beside_columns(&sparse::transposed(&input), states));
    let own_unknowns = |all: Vec<Option<usize>>| {
        controls.own().iter().map(|&j| states.own_place(all[j]?)).collect()
    };
    let products = Products {
        map: states.matrix(&input, &controls)?.into(),
        norm: controls.matrix(&norm, &controls)?.into(),
        unknowns: unknowns.map(own_unknowns),
    };
    Ok((Stated::Products(products), controls))
}

fn shared_goal<'a, T: Real>(
    goal: Goal<'a, T>,
    states: &Spread<T>,
    outputs: Option<Spread<T>>,
) -> Result<Goal<'a, T>> {
    let Stated::Matrices(Observation(matrices)) = &goal.observation else {
        return Err(lacks_entries());
    };
    let Some(matrices) = matrices else {
        return Ok(Goal { target: goal.target.map(|target| target.shared(states)), ..goal });
    };
    let outputs = outputs.unwrap_or_else(|| beside_columns(&matrices.output, states));
    let products = Products {
        map: outputs.matrix(&matrices.output, states)?.into(),
        norm: outputs.matrix(&matrices.norm, &outputs)?.into(),
        unknowns: None,
    };
    Ok(Goal {
        target: goal.target.map(|target| target.shared(&outputs)),
        observation: Stated::Products(products),
        weight: goal.weight,
    })
}

/// The own rows of a model. It is evaluated on whole vectors, which are zero beyond the ghosts.
struct SharedDynamics<'a, T> {
    whole: Rc<dyn Dynamics<T> + 'a>,
    states: Spread<T>,
    own_controls: usize,
    /// The whole model's index of each own entry of z and then of each ghost, and the inverse.
    entries: Vec<usize>,
    places: Vec<Option<u32>>,
    halo: Box<dyn LinearMap<T>>,
}

impl<'a, T: Real> SharedDynamics<'a, T> {
    fn new(
        whole: Rc<dyn Dynamics<T> + 'a>,
        spreads: &Spreads<T>,
        mut ghosts: Vec<usize>,
    ) -> Result<Self> {
        let states = spreads.states.clone();
        let [y, u] = [whole.dims().0, whole.dims().1].map(|length| noise(length, 1));
        if !whole.running_cost(&T::one(), &y, &u).is_zero() || !whole.terminal_cost(&y).is_zero() {
            return Err(Error::unsupported("the costs of a model cannot be shared out"));
        }
        let z = if whole.dims().1 > 0 { states.joined(&spreads.controls) } else { states.clone() };
        ghosts.retain(|&entry| entry < z.total() && z.own_place(entry).is_none());
        ghosts.sort_unstable();
        ghosts.dedup();
        let entries = [z.own(), &ghosts].concat();
        let mut places = vec![None; z.total()];
        for (place, &entry) in (0..).zip(&entries) {
            places[entry] = Some(place);
        }
        let own_controls = z.own().len() - states.own().len();
        Ok(Self { halo: z.selection(&ghosts)?, whole, states, own_controls, entries, places })
    }

    /// The whole state and the whole control.
    fn point(&self, y: &[T], u: &[T]) -> (Vec<T>, Vec<T>) {
        let own = [y, u].concat();
        let mut ghosts = zeros(self.entries.len() - own.len());
        self.halo.apply(&own, &mut ghosts);
        let mut z = self.scattered(own.into_iter().chain(ghosts), self.places.len());
        let u = z.split_off(self.states.total());
        (z, u)
    }

    fn scattered(&self, values: impl Iterator<Item = T>, length: usize) -> Vec<T> {
        let mut whole = zeros(length);
        for (value, &entry) in values.zip(&self.entries) {
            whole[entry] = value;
        }
        whole
    }

    /// Adds the entries whose indices are known here, and whose rows lie below a limit.
    fn renumber(&self, whole: &Entries<T>, rows: usize, out: &mut Entries<T>) {
        for (i, j, value) in whole.iter() {
            if let (Some(i), Some(j)) = (self.places[i], self.places[j])
                && (i as usize) < rows
            {
                out.add(i as usize, j as usize, value.clone());
            }
        }
    }
}

impl<T: Real> Dynamics<T> for SharedDynamics<'_, T> {
    fn dims(&self) -> (usize, usize) {
        (self.states.own().len(), self.own_controls)
    }

    fn slope(&self, t: &T, y: &[T], u: &[T], out: &mut [T]) {
        let (y, u) = self.point(y, u);
        let mut slope = zeros(y.len());
        self.whole.slope(t, &y, &u, &mut slope);
        copy(out, &self.states.part(&slope));
    }

    fn jacobian(&self, t: &T, y: &[T], u: &[T], out: &mut Entries<T>) {
        let (y, u) = self.point(y, u);
        let mut jacobian = Entries::new();
        self.whole.jacobian(t, &y, &u, &mut jacobian);
        self.renumber(&jacobian, self.dims().0, out);
    }

    /// This rank's share is that of its own entries of p.
    fn hessian(&self, t: &T, y: &[T], u: &[T], p: &[T], out: &mut Entries<T>) {
        let (y, u) = self.point(y, u);
        let p = self.scattered(p.iter().cloned(), y.len());
        let mut hessian = Entries::new();
        self.whole.hessian(t, &y, &u, &p, &mut hessian);
        self.renumber(&hessian, self.entries.len(), out);
    }

    fn take_obstacle(&self) -> Option<Error> {
        self.whole.take_obstacle()
    }

    fn halo(&self) -> Option<&dyn LinearMap<T>> {
        Some(&*self.halo)
    }
}
