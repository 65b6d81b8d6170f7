//! Where the unknowns of a file lie among the variables of the solver.
//!
//! ```text
//! states       fields │ named │ controls with a rate │ soft integrals
//! controls     u │ named, or their rates │ the negative part of a sparse u
//! parameters   named │ a free end time, or free durations
//! inner        outputs │ those at the start │ the price of a sparse u │ driven nodes │ net loads │ initial values │ ledger
//! ```

use std::ops::Range;

use rkopt::internal::{sparse, text::quoted};
use rkopt::lowering::{Numbering, Variable};
use rkopt::sprs::CsMat;
use rkopt::{Real, Result, Zone};

use super::body::Body;
use super::scope::{Kind, Scope};
use crate::problem::document::{Item, at_most_one, optional};
use crate::problem::sections::{Sections, UnknownKeys, is_periodic};

/// A field has a file of its name among the results, so it cannot have that of another.
const ARRAYS: [&str; 13] = [
    "gains",
    "times",
    "stage_times",
    "state",
    "adjoint",
    "control",
    "multiplier",
    "state_multiplier",
    "grid_control",
    "nodes",
    "control_nodes",
    "solution",
    "stages",
];

/// Where one of the scope's names lies.
pub struct Spot<T> {
    /// Among the variables of its kind.
    pub entries: Range<usize>,
    pub field: Option<Support<T>>,
    /// The state that is the value of a control with a rate.
    pub carrier: Option<usize>,
}

pub struct Support<T> {
    pub zone: Zone,
    pub nodes: Vec<usize>,
    pub norm: CsMat<T>,
}

pub struct Layout<T> {
    pub numbering: Numbering,
    pub spots: Vec<Spot<T>>,
    /// The numbers of the fields' unknowns, and of the entries of u.
    pub unknowns: usize,
    pub own_controls: usize,
    /// Where the states of soft integrals begin.
    pub first_integral: usize,
    /// Where the negative part of u begins, if it has one.
    pub negative: Option<usize>,
    /// A free end time, or the free durations.
    pub free_times: Range<usize>,
    pub free_states: Vec<usize>,
    pub outputs: usize,
    /// Where these inner variables begin.
    pub price: usize,
    pub driven: usize,
    pub net: usize,
    pub initial: usize,
    pub ledger: usize,
}

/// What is asked of a layout beside the named unknowns.
pub struct Extras {
    pub free_times: usize,
    pub has_rates: bool,
    pub has_negative: bool,
    pub has_net: bool,
    pub has_initial: bool,
    pub has_ledger: bool,
}

impl<T: Real> Layout<T> {
    pub fn new(
        sections: &Sections,
        scope: &Scope<T>,
        body: &Body<T>,
        extras: Extras,
    ) -> Result<Self> {
        let unknowns = body.unknowns.iter().flatten().count();
        let mut free_states = Vec::new();
        for (species, _) in sections.periodic_species() {
            free_states.extend(body.unknowns_of(species).iter().flatten());
        }
        let [mut states, mut parameters, mut controls] = [unknowns, 0, body.controls];
        let mut spots = Vec::new();
        for (name, (text, item, keys)) in scope.names.iter().zip(sections.unknowns()) {
            let field = name.is_field.then(|| support(text, item, keys, body)).transpose()?;
            let length = field.as_ref().map_or(1, |field| field.nodes.len());
            let count = match name.kind {
                Kind::State => &mut states,
                Kind::Parameter => &mut parameters,
                _ => &mut controls,
            };
            let entries = take(count, length);
            let carrier =
                (extras.has_rates && keys.rate.is_some()).then(|| take(&mut states, 1).start);
            let state = carrier.or((name.kind == Kind::State).then_some(entries.start));
            free_states.extend(state.filter(|_| {
                keys.initial.is_none() && !keys.is_algebraic || is_periodic(&keys.initial)
            }));
            spots.push(Spot { entries, field, carrier });
        }
        let outputs = sections.outputs.len();
        spots.extend((0..outputs).map(|output| Spot {
            entries: output..output + 1,
            field: None,
            carrier: None,
        }));

        let soft_integrals = sections.constraints.iter().filter(|(_, keys)| keys.has_state());
        let first_integral = take(&mut states, soft_integrals.count()).start;
        let negative = extras.has_negative.then(|| take(&mut controls, body.controls).start);
        let free_times = take(&mut parameters, extras.free_times);
        let mut inner = 2 * outputs;
        let lengths = [
            1,
            body.driven().len(),
            unknowns * usize::from(extras.has_net),
            unknowns * usize::from(extras.has_initial),
            body.unknowns.len() * usize::from(extras.has_ledger),
        ];
        let [price, driven, net, initial, ledger] =
            lengths.map(|length| take(&mut inner, length).start);
        Ok(Self {
            numbering: Numbering {
                states,
                controls,
                parameters,
                initials: free_states.len(),
                inner,
            },
            spots,
            unknowns,
            own_controls: body.controls,
            first_integral,
            negative,
            free_times,
            free_states,
            outputs,
            price,
            driven,
            net,
            initial,
            ledger,
        })
    }

    /// The matrix whose rows pick these variables from x.
    pub fn picking(&self, variables: impl IntoIterator<Item = Option<Variable>>) -> CsMat<T> {
        let places = variables.into_iter().map(|variable| Some(self.numbering.place(variable?)));
        sparse::selection(places, self.numbering.width())
    }

    /// The matrix that takes x to u.
    pub fn own_control(&self) -> CsMat<T> {
        let from = |first: usize| {
            self.picking((first..first + self.own_controls).map(|j| Some(Variable::Control(j))))
        };
        self.negative.map_or_else(
            || from(0),
            |first| sparse::shifted_sum(&from(0), &-T::one(), &from(first)),
        )
    }

    /// The initial value of a state, if that is free.
    pub fn free_start(&self, state: usize) -> Option<Variable> {
        self.free_states.binary_search(&state).ok().map(Variable::Initial)
    }
}

fn take(count: &mut usize, length: usize) -> Range<usize> {
    *count += length;
    *count - length..*count
}

fn support<T: Real>(
    name: &str,
    item: &Item,
    keys: &UnknownKeys,
    body: &Body<T>,
) -> Result<Support<T>> {
    if ARRAYS.contains(&&*name.to_lowercase()) {
        return Err(item.error(format!(
            "a result already has the name {}; give the field another",
            quoted(name)
        )));
    }
    let zone = zone(&keys.region, &keys.boundary)?;
    let (nodes, norm) = item.check(|| body.norm(&zone))?;
    Ok(Support { zone, nodes, norm })
}

/// The whole domain, unless one of these keys is given.
pub fn zone(region: &Option<Item>, boundary: &Option<Item>) -> Result<Zone> {
    at_most_one(&[region, boundary])?;
    let region = optional(region, Item::group_name)?.map(Zone::region);
    Ok(region
        .or(optional(boundary, Item::group_name)?.map(Zone::boundary))
        .unwrap_or(Zone::EVERYWHERE))
}
