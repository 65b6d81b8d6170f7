//! The keys of a problem file. Reading them all first reports a misspelt key before any work.

use rkopt::Result;
use rkopt::internal::require;

use super::document::{Item, forbid, optional};

/// Declares a section whose fields are its keys.
macro_rules! section {
    ($Name:ident: $($key:ident)*) => {
        #[derive(Clone)]
        pub struct $Name<'a> {
            $(pub $key: Option<Item<'a>>,)*
        }

        impl<'a> $Name<'a> {
            fn read(section: Option<&Item<'a>>) -> Result<Self> {
                let known = [$(stringify!($key)),*];
                let [$($key),*] = section.map_or(Ok(known.map(|_| None)), |section| section.keys(known))?;
                Ok(Self { $($key),* })
            }
        }
    };
}

section!(Root: constants series space species boundary time state control terminal tracking solver);
section!(SpaceKeys: mesh cells mass stiffness operator degree shape size refine capacity diffusion convection reaction norms);
section!(SpeciesKeys: capacity diffusion convection reaction initial source nonlinearity guess lower upper);
section!(BoundaryKeys: on dirichlet robin flux periodic species);
section!(TimeKeys: end steps grid accuracy scheme grading towards);
section!(StateKeys: initial source nonlinearity guess lower upper);
section!(ControlKeys: weight region boundary dirichlet actuators matrix mass lower upper hold species);
section!(GoalKeys: target weight region points output norm exact species);
section!(SolverKeys: tolerance max_iterations);

section!(ModelRoot: constants series states controls parameters cost constraint time solver);
section!(CostKeys: running terminal);
section!(ConstraintKeys: path end integral lower upper equals);

/// The keys of a state, a control or a parameter. Each kind allows only some.
#[derive(Default)]
pub struct UnknownKeys<'a> {
    pub slope: Option<Item<'a>>,
    pub initial: Option<Item<'a>>,
    pub last: Option<Item<'a>>,
    pub lower: Option<Item<'a>>,
    pub upper: Option<Item<'a>>,
    pub guess: Option<Item<'a>>,
    pub hold: Option<Item<'a>>,
}

impl<'a> UnknownKeys<'a> {
    fn of_state(item: &Item<'a>) -> Result<Self> {
        let [slope, initial, last, lower, upper, guess] =
            item.keys(["slope", "initial", "final", "lower", "upper", "guess"])?;
        Ok(Self { slope, initial, last, lower, upper, guess, hold: None })
    }

    fn of_control(item: &Item<'a>) -> Result<Self> {
        let [lower, upper, guess, hold] = item.keys(["lower", "upper", "guess", "hold"])?;
        Ok(Self { lower, upper, guess, hold, ..Self::default() })
    }

    pub fn of_parameter(item: &Item<'a>) -> Result<Self> {
        let [lower, upper, guess] = item.keys(["lower", "upper", "guess"])?;
        Ok(Self { lower, upper, guess, ..Self::default() })
    }
}

type Unknowns<'a> = Vec<(&'a str, Item<'a>, UnknownKeys<'a>)>;

/// The sections of a file with `[states]`.
pub struct ModelSections<'a> {
    pub constants: Option<Item<'a>>,
    pub series: Option<Item<'a>>,
    pub states: Unknowns<'a>,
    pub controls: Unknowns<'a>,
    pub parameters: Unknowns<'a>,
    pub cost: CostKeys<'a>,
    pub constraints: Vec<(Item<'a>, ConstraintKeys<'a>)>,
    pub time: (Item<'a>, TimeKeys<'a>),
    pub solver: SolverKeys<'a>,
}

impl<'a> ModelSections<'a> {
    pub fn read(root: &Item<'a>) -> Result<Self> {
        let ModelRoot {
            states,
            controls,
            parameters,
            cost,
            constraint,
            time,
            solver,
            constants,
            series,
        } = ModelRoot::read(Some(root))?;
        let unknowns = |section: &Option<Item<'a>>,
                        keys: fn(&Item<'a>) -> Result<UnknownKeys<'a>>| {
            let entries = optional(section, Item::entries)?.unwrap_or_default().into_iter();
            entries
                .map(|(name, item)| keys(&item).map(|keys| (name, item, keys)))
                .collect::<Result<Unknowns>>()
        };
        let constraints = optional(&constraint, Item::one_or_list)?.unwrap_or_default().into_iter();
        let constraints =
            constraints.map(|item| ConstraintKeys::read(Some(&item)).map(|keys| (item, keys)));
        let time = root.require("[time]", &time)?;
        Ok(Self {
            constants,
            series,
            states: unknowns(&states, UnknownKeys::of_state)?,
            controls: unknowns(&controls, UnknownKeys::of_control)?,
            parameters: unknowns(&parameters, UnknownKeys::of_parameter)?,
            cost: CostKeys::read(cost.as_ref())?,
            constraints: constraints.collect::<Result<_>>()?,
            time: (time.clone(), TimeKeys::read(Some(time))?),
            solver: SolverKeys::read(solver.as_ref())?,
        })
    }
}

impl<'a> SpeciesKeys<'a> {
    /// What `[space]` and `[state]` say of every species.
    fn common(space: &SpaceKeys<'a>, state: StateKeys<'a>) -> Self {
        let SpaceKeys { capacity, diffusion, convection, reaction, .. } = space.clone();
        let StateKeys { initial, source, nonlinearity, guess, lower, upper } = state;
        Self {
            capacity,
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

    fn or(self, common: &Self) -> Self {
        let common = common.clone();
        Self {
            capacity: self.capacity.or(common.capacity),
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

/// Sections that can be blamed as a whole come with their item.
pub struct Sections<'a> {
    pub constants: Option<Item<'a>>,
    pub series: Option<Item<'a>>,
    pub space: (Item<'a>, SpaceKeys<'a>),
    pub boundaries: Vec<(Item<'a>, BoundaryKeys<'a>)>,
    pub time: (Item<'a>, TimeKeys<'a>),
    /// Without `[species]` there is one, named `state`.
    pub species: Vec<(&'a str, SpeciesKeys<'a>)>,
    pub species_section: Option<Item<'a>>,
    pub control: ControlKeys<'a>,
    pub terminal: Option<GoalKeys<'a>>,
    pub tracking: Option<GoalKeys<'a>>,
    pub solver: SolverKeys<'a>,
}

impl<'a> Sections<'a> {
    pub fn read(root: &Item<'a>) -> Result<Self> {
        let Root {
            space,
            boundary,
            time,
            state,
            control,
            terminal,
            tracking,
            solver,
            constants,
            series,
            species,
        } = Root::read(Some(root))?;
        let (space, time) = (root.require("[space]", &space)?, root.require("[time]", &time)?);
        let boundaries = optional(&boundary, Item::one_or_list)?.unwrap_or_default().into_iter();
        let boundaries =
            boundaries.map(|item| BoundaryKeys::read(Some(&item)).map(|keys| (item, keys)));
        let space_keys = SpaceKeys::read(Some(space))?;
        let common = SpeciesKeys::common(&space_keys, StateKeys::read(state.as_ref())?);
        let sections = Self {
            constants,
            series,
            space: (space.clone(), space_keys),
            boundaries: boundaries.collect::<Result<_>>()?,
            time: (time.clone(), TimeKeys::read(Some(time))?),
            species: common.for_each_of(&species)?,
            species_section: species,
            control: ControlKeys::read(control.as_ref())?,
            terminal: optional(&terminal, |item| GoalKeys::read(Some(item)))?,
            tracking: optional(&tracking, |item| GoalKeys::read(Some(item)))?,
            solver: SolverKeys::read(solver.as_ref())?,
        };
        if let Some(tracking) = &sections.tracking {
            forbid(&[&tracking.exact], "only the [terminal] target can be exact")?;
        }
        Ok(sections)
    }

    pub fn has_mesh(&self) -> bool {
        self.space.1.mesh.is_some() || self.space.1.cells.is_some()
    }

    pub fn has_state_bounds(&self) -> bool {
        self.species.iter().any(|(_, keys)| keys.lower.is_some() || keys.upper.is_some())
    }

    pub fn is_terminal_exact(&self) -> Result<bool> {
        let exact = self.terminal.as_ref().and_then(|keys| keys.exact.as_ref());
        exact.map_or(Ok(false), |item| {
            item.value.as_bool().ok_or_else(|| item.expected("true or false"))
        })
    }

    pub fn is_bounded(&self) -> bool {
        self.control.lower.is_some() || self.control.upper.is_some()
    }

    pub fn goals(&self) -> impl Iterator<Item = &GoalKeys<'a>> + use<'_, 'a> {
        self.terminal.iter().chain(&self.tracking)
    }
}
