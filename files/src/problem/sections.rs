//! The keys of a problem file. Reading them all first reports a misspelt key before any work.

use rkopt::internal::require;
use rkopt::{Real, Result};

use super::document::{Item, at_most_one, forbid, optional};

/// Declares a section whose fields are its keys.
macro_rules! section {
    ($Name:ident: $($key:ident)*) => {
        #[derive(Clone)]
        pub struct $Name<'a> {
            $(pub $key: Option<Item<'a>>,)*
        }

        impl<'a> $Name<'a> {
            pub fn read(section: Option<&Item<'a>>) -> Result<Self> {
                let known = [$(stringify!($key)),*];
                let [$($key),*] = section.map_or(Ok(known.map(|_| None)), |section| section.keys(known))?;
                Ok(Self { $($key),* })
            }
        }
    };
}

section!(Root: constants series tables define space species boundary interface time state control terminal tracking solver
    states algebraic controls parameters outputs cost constraint measurement snapshot phase);
section!(PhaseKeys: name duration jump);
section!(SpaceKeys: mesh cells mass stiffness operator degree shape size refine capacity diffusion convection reaction norms
    latent accuracy integrate axisymmetric stabilise);
section!(LatentKeys: heat from to);
section!(InterfaceKeys: on resistance species);
section!(SpeciesKeys: capacity latent diffusion convection reaction initial source nonlinearity guess lower upper);
section!(BoundaryKeys: on dirichlet robin flux periodic species);
section!(TimeKeys: start end steps grid accuracy scheme grading towards);
section!(StateKeys: initial source nonlinearity guess lower upper);
section!(ControlKeys: weight region boundary dirichlet actuators matrix mass lower upper hold species sparsity values);
section!(GoalKeys: target weight region points output norm exact species time);
section!(SolverKeys: tolerance max_iterations);

section!(CostKeys: running terminal);
section!(ConstraintKeys: path start end integral lower upper equals soft during);
section!(MeasurementKeys: of file time column times values sigma scale decimal origin time_scale date_order);
section!(PriorKeys: mean weight length);
section!(OutputKeys: at of mean integral row entry region boundary);

/// The keys of a state, a control or a parameter. Each kind allows only some.
#[derive(Default)]
pub struct UnknownKeys<'a> {
    /// That of an algebraic unknown is its equation.
    pub slope: Option<Item<'a>>,
    pub is_algebraic: bool,
    pub initial: Option<Item<'a>>,
    pub last: Option<Item<'a>>,
    pub lower: Option<Item<'a>>,
    pub upper: Option<Item<'a>>,
    pub guess: Option<Item<'a>>,
    pub hold: Option<Item<'a>>,
    pub values: Option<Item<'a>>,
    pub rate: Option<Item<'a>>,
    pub field: Option<Item<'a>>,
    pub region: Option<Item<'a>>,
    pub boundary: Option<Item<'a>>,
    pub prior: Option<Item<'a>>,
}

impl<'a> UnknownKeys<'a> {
    fn of_state(item: &Item<'a>) -> Result<Self> {
        let [slope, initial, last, lower, upper, guess] =
            item.keys(["slope", "initial", "final", "lower", "upper", "guess"])?;
        Ok(Self { slope, initial, last, lower, upper, guess, ..Self::default() })
    }

    fn of_algebraic(item: &Item<'a>) -> Result<Self> {
        let [slope, lower, upper, guess] = item.keys(["equation", "lower", "upper", "guess"])?;
        item.require("equation", &slope)?;
        Ok(Self { slope, is_algebraic: true, lower, upper, guess, ..Self::default() })
    }

    fn of_control(item: &Item<'a>) -> Result<Self> {
        let [lower, upper, guess, hold, values, rate, initial, last, field, region, boundary] =
            item.keys([
                "lower", "upper", "guess", "hold", "values", "rate", "initial", "final", "field",
                "region", "boundary",
            ])?;
        at_most_one(&[&values, &rate])?;
        if rate.is_none() {
            forbid(
                &[&initial, &last],
                "only a control with a `rate` has a value at the start or the end",
            )?;
        }
        Ok(Self {
            lower,
            upper,
            guess,
            hold,
            values,
            rate,
            initial,
            last,
            field,
            region,
            boundary,
            ..Self::default()
        })
    }

    fn of_parameter(item: &Item<'a>) -> Result<Self> {
        let [lower, upper, guess, field, region, boundary, prior] =
            item.keys(["lower", "upper", "guess", "field", "region", "boundary", "prior"])?;
        // The mean of a prior is the default guess.
        let guess = guess.or(PriorKeys::read(prior.as_ref())?.mean);
        Ok(Self { lower, upper, guess, field, region, boundary, prior, ..Self::default() })
    }

    pub fn is_field(&self) -> Result<bool> {
        let is_field = optional(&self.field, Item::flag)?.unwrap_or(false);
        match is_field {
            true => forbid(&[&self.rate], "a field cannot have one")?,
            false => forbid(&[&self.region, &self.boundary], "it needs `field = true`")?,
        }
        Ok(is_field)
    }
}

/// The entries of a section, each with its name, its place and its keys.
pub type Named<'a, Keys> = Vec<(&'a str, Item<'a>, Keys)>;

fn named<'a, Keys>(
    section: &Option<Item<'a>>,
    keys: fn(&Item<'a>) -> Result<Keys>,
) -> Result<Named<'a, Keys>> {
    let entries = optional(section, Item::entries)?.unwrap_or_default().into_iter();
    entries.map(|(name, item)| keys(&item).map(|keys| (name, item, keys))).collect()
}

/// The entries of a section that may be repeated.
fn repeated<'a, Keys>(
    section: &Option<Item<'a>>,
    keys: fn(Option<&Item<'a>>) -> Result<Keys>,
) -> Result<Vec<(Item<'a>, Keys)>> {
    let entries = optional(section, Item::one_or_list)?.unwrap_or_default().into_iter();
    entries.map(|item| keys(Some(&item)).map(|keys| (item, keys))).collect()
}

impl<'a> SpeciesKeys<'a> {
    /// What `[space]` and `[state]` say of every species.
    fn common(space: &SpaceKeys<'a>, state: StateKeys<'a>) -> Self {
        let SpaceKeys { capacity, latent, diffusion, convection, reaction, .. } = space.clone();
        let StateKeys { initial, source, nonlinearity, guess, lower, upper } = state;
        Self {
            capacity,
            latent,
            diffusion,
            convection,
            reaction,
            initial,
            source,
            nonlinearity,
            guess,
            lower,
            upper,
        }
    }

    fn for_each_of(self, section: &Option<Item<'a>>) -> Result<Vec<(&'a str, Self)>> {
        /// A second derivative has the square of this many blocks.
        const MOST: usize = 64;
        let Some(section) = section else { return Ok(vec![("state", self)]) };
        let entries = section.entries()?;
        section.check(|| require::at_least("the number of species", entries.len(), 1))?;
        section.check(|| require::at_most("the number of species", entries.len(), MOST))?;
        entries
            .into_iter()
            .map(|(name, item)| Ok((name, Self::read(Some(&item))?.or(&self))))
            .collect()
    }

    /// Those that are given.
    pub fn all(&self) -> impl Iterator<Item = &Item<'a>> {
        self.coefficients().chain(
            [
                &self.nonlinearity,
                &self.latent,
                &self.initial,
                &self.guess,
                &self.lower,
                &self.upper,
            ]
            .into_iter()
            .flatten(),
        )
    }

    pub fn coefficients(&self) -> impl Iterator<Item = &Item<'a>> {
        [&self.capacity, &self.diffusion, &self.convection, &self.reaction, &self.source]
            .into_iter()
            .flatten()
    }

    fn or(self, common: &Self) -> Self {
        let common = common.clone();
        Self {
            capacity: self.capacity.or(common.capacity),
            latent: self.latent.or(common.latent),
            diffusion: self.diffusion.or(common.diffusion),
            convection: self.convection.or(common.convection),
            reaction: self.reaction.or(common.reaction),
            initial: self.initial.or(common.initial),
            source: self.source.or(common.source),
            nonlinearity: self.nonlinearity.or(common.nonlinearity),
            guess: self.guess.or(common.guess),
            lower: self.lower.or(common.lower),
            upper: self.upper.or(common.upper),
        }
    }
}

/// Sections that can be blamed as a whole come with their item, or else with that of the file.
pub struct Sections<'a> {
    pub constants: Option<Item<'a>>,
    pub series: Option<Item<'a>>,
    pub tables: Option<Item<'a>>,
    pub definitions: Option<Item<'a>>,
    pub time: (Item<'a>, TimeKeys<'a>),
    pub phases: Vec<(Item<'a>, PhaseKeys<'a>)>,
    pub solver: SolverKeys<'a>,
    /// A model has none.
    pub has_space: bool,
    pub space: (Item<'a>, SpaceKeys<'a>),
    pub boundaries: Vec<(Item<'a>, BoundaryKeys<'a>)>,
    pub interfaces: Vec<(Item<'a>, InterfaceKeys<'a>)>,
    /// Without `[species]` there is one, named `state`.
    pub species: Vec<(&'a str, SpeciesKeys<'a>)>,
    pub species_section: Option<Item<'a>>,
    /// Whether there is the control u of `[control]`. That is the default, unless others or parameters are named.
    pub has_control: bool,
    pub control: ControlKeys<'a>,
    pub terminal: Vec<GoalKeys<'a>>,
    pub tracking: Vec<GoalKeys<'a>>,
    pub snapshots: Vec<(Item<'a>, GoalKeys<'a>)>,
    pub measurements: Vec<(Item<'a>, MeasurementKeys<'a>)>,
    pub states: Named<'a, UnknownKeys<'a>>,
    pub controls: Named<'a, UnknownKeys<'a>>,
    pub parameters: Named<'a, UnknownKeys<'a>>,
    pub outputs: Named<'a, OutputKeys<'a>>,
    pub cost: CostKeys<'a>,
    pub constraints: Vec<(Item<'a>, ConstraintKeys<'a>)>,
}

impl<'a> Sections<'a> {
    pub fn read(file: &Item<'a>) -> Result<Self> {
        const MOST_MISFITS: usize = 64;
        let root = Root::read(Some(file))?;
        if root.space.is_none() {
            file.require("[space]", &root.states)?;
            let Root {
                species,
                boundary,
                interface,
                state,
                control,
                terminal,
                tracking,
                outputs,
                snapshot,
                ..
            } = &root;
            forbid(
                &[
                    species, boundary, interface, state, control, terminal, tracking, outputs,
                    snapshot,
                ],
                "it needs a section [space]",
            )?;
        }
        let goals = |section: &Option<Item<'a>>| -> Result<Vec<GoalKeys>> {
            let all = repeated(section, GoalKeys::read)?;
            let name = "the number of misfits";
            section
                .as_ref()
                .unwrap_or(file)
                .check(|| require::at_most(name, all.len(), MOST_MISFITS))?;
            Ok(all.into_iter().map(|(_, keys)| keys).collect())
        };
        let space = SpaceKeys::read(root.space.as_ref())?;
        let mut species = SpeciesKeys::common(&space, StateKeys::read(root.state.as_ref())?)
            .for_each_of(&root.species)?;
        species.retain(|_| root.space.is_some());
        let phases = repeated(&root.phase, PhaseKeys::read)?;
        let mut durations = phases.iter().flat_map(|(_, keys)| &keys.duration);
        let has_other_decisions = root.controls.is_some()
            || root.parameters.is_some()
            || durations.any(|duration| duration.value.is_table());
        let sections = Self {
            time: (root.time.as_ref().unwrap_or(file).clone(), TimeKeys::read(root.time.as_ref())?),
            phases,
            solver: SolverKeys::read(root.solver.as_ref())?,
            has_space: root.space.is_some(),
            space: (root.space.as_ref().unwrap_or(file).clone(), space),
            boundaries: repeated(&root.boundary, BoundaryKeys::read)?,
            interfaces: repeated(&root.interface, InterfaceKeys::read)?,
            species,
            has_control: root.control.is_some() || root.space.is_some() && !has_other_decisions,
            control: ControlKeys::read(root.control.as_ref())?,
            terminal: goals(&root.terminal)?,
            tracking: goals(&root.tracking)?,
            snapshots: goals(&root.snapshot).and(repeated(&root.snapshot, GoalKeys::read))?,
            measurements: repeated(&root.measurement, MeasurementKeys::read)?,
            states: named(&root.states, UnknownKeys::of_state)?
                .into_iter()
                .chain(named(&root.algebraic, UnknownKeys::of_algebraic)?)
                .collect(),
            controls: named(&root.controls, UnknownKeys::of_control)?,
            parameters: named(&root.parameters, UnknownKeys::of_parameter)?,
            outputs: named(&root.outputs, |item| OutputKeys::read(Some(item)))?,
            cost: CostKeys::read(root.cost.as_ref())?,
            constraints: repeated(&root.constraint, ConstraintKeys::read)?,
            constants: root.constants,
            series: root.series,
            tables: root.tables,
            definitions: root.define,
            species_section: root.species,
        };
        for keys in sections.tracking.iter().chain(sections.snapshots.iter().map(|(_, keys)| keys))
        {
            forbid(&[&keys.exact], "only the [terminal] target can be exact")?;
        }
        for keys in sections.terminal.iter().chain(&sections.tracking) {
            forbid(&[&keys.time], "only a [[snapshot]] has a time")?;
        }
        at_most_one(&[&sections.control.values, &sections.control.sparsity])?;
        if !sections.has_mesh() {
            let SpaceKeys { latent, accuracy, integrate, axisymmetric, stabilise, .. } =
                &sections.space.1;
            forbid(
                &[latent, accuracy, integrate, axisymmetric, stabilise, &root.interface],
                "it needs a mesh",
            )?;
        }
        Ok(sections)
    }

    /// The named states, controls and parameters.
    pub fn unknowns(&self) -> impl Iterator<Item = &(&'a str, Item<'a>, UnknownKeys<'a>)> {
        self.states.iter().chain(&self.parameters).chain(&self.controls)
    }

    pub fn has_several_misfits(&self) -> bool {
        self.terminal.len().max(self.tracking.len()) > 1
    }

    pub fn has_cost(&self) -> bool {
        self.goals().count() > 0
            || self.is_fit()
            || self.cost.running.is_some()
            || self.cost.terminal.is_some()
    }

    pub fn is_fit(&self) -> bool {
        self.measurements.len() + self.snapshots.len() > 0
            || self.parameters.iter().any(|(.., keys)| keys.prior.is_some())
    }

    /// Whether it states more than fields with their control u and their misfits.
    pub fn is_general(&self) -> bool {
        let has_free_end = self.time.1.end.as_ref().is_some_and(|end| end.value.is_table());
        !self.has_control
            || self.unknowns().count() + self.outputs.len() + self.constraints.len() > 0
            || [&self.cost.running, &self.cost.terminal, &self.control.sparsity]
                .iter()
                .any(|key| key.is_some())
            || self.species.iter().any(|(_, keys)| is_periodic(&keys.initial))
            || has_free_end
            || !self.phases.is_empty()
            || self.is_fit()
            || is_open(&self.control.weight)
            || self.has_free_control()
    }

    /// Whether u has the weight 0.
    pub fn has_free_control(&self) -> bool {
        self.control.weight.as_ref().is_some_and(|weight| weight.number() == Ok(0.0))
    }

    /// ν
    pub fn control_weight<T: Real>(&self) -> Result<T> {
        let nu = optional(
            &self.control.weight.clone().filter(|_| !is_open(&self.control.weight)),
            |item| item.number_that(require::non_negative, "the weight nu"),
        )?;
        Ok(nu.unwrap_or_else(|| T::ratio(1, 1000)))
    }

    /// The number and the name of each species that ends as it began.
    pub fn periodic_species(&self) -> impl Iterator<Item = (usize, &'a str)> {
        let all = self.species.iter().enumerate();
        all.filter(|(_, (_, keys))| is_periodic(&keys.initial))
            .map(|(index, (name, _))| (index, *name))
    }

    pub fn has_mesh(&self) -> bool {
        self.space.1.mesh.is_some() || self.space.1.cells.is_some()
    }

    pub fn has_state_bounds(&self) -> bool {
        self.species.iter().any(|(_, keys)| keys.lower.is_some() || keys.upper.is_some())
    }

    pub fn is_terminal_exact(&self) -> Result<bool> {
        let each =
            self.terminal.iter().map(|keys| Ok(optional(&keys.exact, Item::flag)? == Some(true)));
        let each: Vec<bool> = each.collect::<Result<_>>()?;
        if each.contains(&true) && each.contains(&false) {
            let keys: Vec<_> = self.terminal.iter().map(|keys| &keys.exact).collect();
            forbid(&keys, "of several [[terminal]] targets, all must be exact or none")?;
        }
        Ok(each.contains(&true))
    }

    pub fn is_bounded(&self) -> bool {
        [&self.control.lower, &self.control.upper, &self.control.values]
            .iter()
            .any(|key| key.is_some())
    }

    pub fn goals(&self) -> impl Iterator<Item = &GoalKeys<'a>> + use<'_, 'a> {
        self.terminal
            .iter()
            .chain(&self.tracking)
            .chain(self.snapshots.iter().map(|(_, keys)| keys))
    }
}

impl ConstraintKeys<'_> {
    /// Whether a state keeps its value until the end, where its price is paid.
    pub fn has_state(&self) -> bool {
        self.soft.is_some()
            && (self.integral.is_some() || self.end.is_some() && self.during.is_some())
    }
}

/// The `values` of a control.
pub fn levels<T: Real>(item: &Item) -> Result<Vec<T>> {
    const MOST: usize = 1000;
    let levels: Vec<T> = item.numbers()?;
    item.check(|| require::at_least("the number of values", levels.len(), 1))?;
    item.check(|| require::at_most("the number of values", levels.len(), MOST)).map(|()| levels)
}

pub fn is_set(flag: &Option<Item>) -> Result<bool> {
    Ok(optional(flag, Item::flag)? == Some(true))
}

pub fn is_periodic(initial: &Option<Item>) -> bool {
    initial.as_ref().is_some_and(|item| item.value.as_str() == Some("periodic"))
}

/// Whether the discrepancy principle is to choose a weight.
pub fn is_open(weight: &Option<Item>) -> bool {
    weight.as_ref().is_some_and(|item| item.value.as_str() == Some("discrepancy"))
}
