//! How large a basis pays, and which factors do, from counts of multiplications.
//!
//! The counts use only sizes that all parts of a distributed operator share, so all decide alike.

use rkopt_core::Real;

use super::Exact;
use crate::discrete::{Layout, Model};

/// For each stage, a pair of sweeps takes about so many multiplications for each unknown, or for each
/// entry of a factor where those are many, as in a solid.
const SWEEP_WORK: u128 = 300;
const FACTOR_WORK: u128 = 7;
/// The steps of a nonlinear model iterate, and take this many times as long.
const NONLINEAR_SWEEPS: u128 = 4;
/// To factorise all steps takes as long as a pair for so many entries in each row of a factor. With s
/// coupled stages it takes about s² times the time and the memory.
const ROW_ENTRIES_PER_PAIR: u128 = 2;
/// A step with factors of its own also holds so many vectors, its matrices among them.
const STEP_VECTORS: u128 = 64;
/// Dense kernels on doubles are this many times as fast as sparse ones.
const DENSE_SPEED: u128 = 8;

/// A pair of sweeps typically gains so many bits.
const BITS_PER_PAIR: usize = 2;
/// A projection onto r vectors takes so many r³ for each step, and so many n r² for its basis. All its
/// rounds together cost so many times the last.
const PROJECTED_RECURSION: u128 = 4;
const BASIS_PRODUCTS: u128 = 6;
const ALL_ROUNDS: u128 = 3;

/// Up to this many unknowns the steps are always exact.
const ALWAYS_EXACT: usize = 24;
const FEWEST_MODES: usize = 12;
/// The first basis has this many modes for the root of each step, within these limits: shorter
/// steps let the control reach faster modes.
const MODES_PER_ROOT_STEP: usize = 12;
const WANTED_MODES: [usize; 2] = [48, 128];

/// What a Riccati recursion may cost, in pairs of sweeps.
struct Budget {
    whole_space: u128,
    first_basis: u128,
    grown_basis: u128,
}

/// For a recursion that is set up once, and for one that each Newton step sets up anew.
const ONCE: Budget = Budget { whole_space: 60, first_basis: 4, grown_basis: 400 };
const EACH_STEP: Budget = Budget { whole_space: 20, first_basis: 3, grown_basis: 10 };

/// A step of the interior point method on a basis may cost so many pairs, since the method of multipliers
/// takes thousands in all.
const INTERIOR_STEP: u128 = 200;
/// On a basis, that method starts with so many vectors for each control and parameter.
const VECTORS_PER_INPUT: usize = 16;

/// Whether Newton's method, or the solve of a linear-quadratic problem, takes exact steps.
pub(super) fn affords_exact<T: Real>(model: &Model<T>) -> bool {
    let effort = Effort(model);
    effort.affords_exact(effort.budget().whole_space)
}

/// Whether the interior point method can take all states.
pub(crate) fn affords_interior<T: Real>(model: &Model<T>) -> bool {
    match model.constraints.is_empty() {
        true => affords_exact(model),
        false => Effort(model).affords_exact(ONCE.whole_space),
    }
}

/// The first and the largest size of a basis for the interior point method, if it can have one.
pub(crate) fn reduced_sizes<T: Real>(model: &Model<T>) -> Option<[usize; 2]> {
    let Layout { n, m, q, .. } = model.layout;
    let effort =
        Some(Effort(model)).filter(|effort| effort.is_serial() && model.algebraic.is_none())?;
    let first = VECTORS_PER_INPUT * (m + q) + 2 * model.problem.single_states().count();
    let largest =
        largest_with(n / 2, |size| effort.affords(size + effort.carried(), m, INTERIOR_STEP));
    let conditions = model.constraints.outputs + model.terms.shape.functions[1];
    (conditions + 1..=largest).contains(&first).then_some([first, largest])
}

/// Whether a basis for what its controls and parameters can change is likely to be far smaller than the model.
pub(crate) fn has_few_inputs<T: Real>(model: &Model<T>) -> bool {
    /// For states and adjoints, to full accuracy.
    const GROWTH: usize = 8;
    let Layout { n, m, q, .. } = model.layout;
    model.algebraic.is_none() && GROWTH * VECTORS_PER_INPUT * (m + q) <= n
}

/// How many slow modes the sweeps start with. More vectors come if the iteration is slow.
pub(super) fn first_modes<T: Real>(model: &Model<T>) -> usize {
    let effort = Effort(model);
    let wanted = (MODES_PER_ROOT_STEP.pow(2) * model.layout.steps).isqrt();
    let wanted = wanted.clamp(WANTED_MODES[0], WANTED_MODES[1]);
    effort
        .largest(wanted, effort.budget().first_basis)
        .max(FEWEST_MODES)
        .min(model.profile.total_dim)
}

/// The size up to which a basis may grow. The recursion may always cost as much as the iterations of
/// the last Newton step did.
pub(super) fn largest_basis<T: Real>(model: &Model<T>, last_iterations: usize) -> usize {
    let effort = Effort(model);
    let budget = effort.budget().grown_basis.max(last_iterations as u128);
    effort.largest(model.profile.total_dim, budget)
}

/// Whether the factors of so many steps with decoupled and with coupled stages take less than so many
/// pairs, and those of all steps would fit the memory.
pub(super) fn affords_factors<T: Real>(
    model: &Model<T>,
    [decoupled, coupled]: [usize; 2],
    pairs: usize,
) -> bool {
    let effort = Effort(model);
    let is_plain = effort.is_serial() && model.algebraic.is_none();
    let Some(entries) = effort.factor_entries().filter(|_| is_plain) else { return false };
    let Layout { n, steps, stages, .. } = model.layout;
    let [n, steps, s, entries, decoupled, coupled, pairs] =
        [n, steps, stages, entries, decoupled, coupled, pairs].map(|size| size as u128);
    let work = (decoupled + s * s * coupled) * entries;
    let scalars = steps * (s.pow(3) * entries + STEP_VECTORS * n);
    work <= ROW_ENTRIES_PER_PAIR * pairs * steps * n
        && effort.fits(scalars, model.storage.for_basis)
}

/// The size beyond which a projection takes longer than sweeps would for so many bits.
pub(super) fn largest_projection<T: Real>(model: &Model<T>, bits: usize) -> usize {
    let pairs = (bits / BITS_PER_PAIR) as u128;
    largest_with(model.profile.total_dim, |size| Effort(model).affords_projection(size, pairs))
}

struct Effort<'a, 'p, T: Real>(&'a Model<'p, T>);

impl<T: Real> Effort<'_, '_, T> {
    fn budget(&self) -> Budget {
        if self.0.is_linear_quadratic() { ONCE } else { EACH_STEP }
    }

    fn is_serial(&self) -> bool {
        !self.0.parts.is_distributed() && self.0.terms.halo.ghosts() == 0
    }

    /// The states that an exact step has beside the model's own.
    fn carried(&self) -> usize {
        let model = self.0;
        model.layout.q
            + model.constraints.integrals
            + model.holds.is_held.iter().filter(|is_held| **is_held).count()
    }

    fn affords_exact(&self, budget: u128) -> bool {
        let Layout { n, m, q, .. } = self.0.layout;
        let model = self.0;
        let fits =
            || model.require_memory("", Exact::scalars(model, 0), model.storage.for_basis).is_ok();
        self.is_serial()
            && (n.max(m).max(q) <= ALWAYS_EXACT
                || self.affords(n + self.carried(), m, budget) && fits())
    }

    /// The largest basis of at most `limit` vectors within the budget.
    fn largest(&self, limit: usize, budget: u128) -> usize {
        let controls = self.0.actuator.total_dim;
        largest_with(limit, |size| self.affords(size, size.min(controls), budget))
    }

    /// Those of one triangular factor, where they are known beforehand.
    fn factor_entries(&self) -> Option<usize> {
        self.0.operator.matrices().filter(|_| !self.0.parts.is_distributed())?.factor_entries()
    }

    /// The work of one pair of sweeps, in multiplications of dense kernels.
    fn pair(&self) -> u128 {
        let model = self.0;
        let entries = self.factor_entries().unwrap_or(0);
        let of_unknowns = SWEEP_WORK * model.profile.total_dim as u128;
        let mut work =
            model.layout.slots() as u128 * of_unknowns.max(FACTOR_WORK * entries as u128);
        if model.terms.couples_states {
            work *= NONLINEAR_SWEEPS;
        }
        if T::precision() == f64::MANTISSA_DIGITS {
            work *= DENSE_SPEED;
        }
        work
    }

    /// Whether the projection onto so many vectors takes less than so many pairs, and fits the memory.
    fn affords_projection(&self, size: usize, pairs: u128) -> bool {
        let model = self.0;
        let [n, steps, s, r, sizes] = [
            model.profile.total_dim,
            model.layout.steps,
            model.layout.stages,
            size,
            model.time.grid.sizes().len(),
        ]
        .map(|size| size as u128);
        let step_maps = (2 * s).pow(3) / 3 + 2 * (2 * s).pow(2);
        let last_round = (sizes * step_maps + PROJECTED_RECURSION * steps) * r.pow(3);
        let basis = r * self.pair() / (steps * s) + BASIS_PRODUCTS * r * r * n;
        let scalars = r * model.layout.n as u128 + (steps + (sizes + s) * 8 * s) * r * r;
        ALL_ROUNDS * last_round + basis <= pairs * self.pair()
            && self.fits(scalars, model.storage.limit)
    }

    /// Whether the recursion on so many states and controls fits the budget and the memory.
    fn affords(&self, states: usize, controls: usize, budget: u128) -> bool {
        let model = self.0;
        let [n, steps, s, r] =
            [model.profile.total_dim, model.layout.steps, model.layout.stages, states]
                .map(|size| size as u128);
        let inputs = s * controls as u128;
        let size = r + inputs;
        let varies = model.terms.act_along_path() || model.constraints.width() > 0;
        let (distinct_steps, projections) = match varies || model.limits.is_some() {
            false => (model.time.grid.sizes().len() as u128, 8),
            true => (steps, steps * s * if varies { 3 } else { 1 }),
        };
        let recursion = steps * size * (r * size + inputs * inputs / 2);
        let condensing = distinct_steps * s * r * size * (s * r + size);
        let work = recursion + condensing + projections * r * r * n;

        let scalars = basis_scalars(model, states, controls);
        work <= budget * self.pair() && self.fits(scalars, model.storage.for_basis)
    }

    /// Whether so many numbers take at most half of the memory, on all parts.
    fn fits(&self, scalars: u128, limit: Option<usize>) -> bool {
        self.0.require_memory("", usize::try_from(2 * scalars).unwrap_or(usize::MAX), limit).is_ok()
    }
}

/// What a basis and its recursion hold.
fn basis_scalars<T: Real>(model: &Model<T>, states: usize, controls: usize) -> u128 {
    let size = (states + model.layout.stages * controls) as u128;
    let of_terms = if model.terms.is_empty() { 0 } else { 2 * (states as u128).pow(2) };
    model.layout.steps as u128 * (size * size + of_terms)
        + 6 * states as u128 * model.layout.n as u128
}

/// What the smallest basis holds, which sweeps take whatever the memory.
pub(crate) fn least_basis_scalars<T: Real>(model: &Model<T>) -> usize {
    let n = model.profile.total_dim;
    let states = if n <= ALWAYS_EXACT { n } else { FEWEST_MODES };
    basis_scalars(model, states, states.min(model.actuator.total_dim)) as usize
}

/// The largest size up to `limit` that is affordable, by bisection.
fn largest_with(limit: usize, is_affordable: impl Fn(usize) -> bool) -> usize {
    let (mut affordable, mut excessive) = (0, limit + 1);
    while excessive - affordable > 1 {
        let size = affordable.midpoint(excessive);
        match is_affordable(size) {
            true => affordable = size,
            false => excessive = size,
        }
    }
    affordable
}
