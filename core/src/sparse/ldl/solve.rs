//! The triangular solves. They run the branches of the tree side by side, in place.
//!
//! They are bound by memory, so L is stored just as they read it. A supernode is cut into strips of
//! `LANES` columns. With the diagonal block `L₁₁` and the rows `L₂₁` below it, a strip holds
//! `[L₁₁⁻¹ − I; −L₂₁ L₁₁⁻¹]`, so that eliminating it is one product with no dependence between its
//! columns. It is stored in packs of `LANES` rows: for each column the real parts, then the
//! imaginary ones. `LANES` is 4 for doubles and 1 for all other scalars.

use super::analysis::{Part, Supernode};
use super::lanes::{Lanes, Portable};
use super::{Entry, Factor, Ldl};
use crate::sparse::native::native;
use crate::vector::{add, clear, copy};
use crate::{Number, parallel};

pub(crate) const NATIVE_LANES: usize = 4;

pub(super) fn lanes<E: Entry>() -> usize {
    if native::<E>().is_some() { NATIVE_LANES } else { 1 }
}

/// A part with its factors and its stretch of the right-hand side.
pub(crate) struct Task<'a, E: Entry> {
    part: &'a Part,
    factor: &'a mut Factor<E>,
    x: &'a mut [E],
}

impl<E: Entry> Ldl<E> {
    /// `x ← K⁻¹ x`
    pub(in crate::sparse) fn solve(&mut self, x: &mut [E]) {
        let portable: [fn(&mut Task<E>); 2] =
            [|task| forward::<E, 1>(Portable, task), |task| backward::<E, 1>(Portable, task)];
        let [forward, backward] = native::<E>().map_or(portable, |native| native.substitutions);
        let (count, Self { analysis, parts, work }) = (self.parts.len() - 1, self);
        let (branch_work, trunk_work) = work.split_at_mut(analysis.parts[count].stretch.start);
        let (branch_factors, [factor]) = parts.split_at_mut(count) else { return };
        let mut trunk = Task { part: &analysis.parts[count], factor, x: trunk_work };

        parallel::for_each(tasks(&analysis.parts, branch_factors, branch_work), |mut branch| {
            branch.load(x);
            forward(&mut branch);
        });
        trunk.load(x);
        tasks(&analysis.parts, branch_factors, branch_work)
            .for_each(|mut branch| add(trunk.x, branch.shared()));
        forward(&mut trunk);
        backward(&mut trunk);
        parallel::for_each(tasks(&analysis.parts, branch_factors, branch_work), |mut branch| {
            copy(branch.shared(), trunk.x);
            backward(&mut branch);
        });
        parallel::split(x, x.len(), |start, x| {
            x.iter_mut()
                .zip(&analysis.position[start..])
                .for_each(|(x, &at)| x.assign(&work[at as usize]));
        });
    }
}

fn tasks<'a, E: Entry>(
    parts: &'a [Part],
    factors: &'a mut [Factor<E>],
    mut work: &'a mut [E],
) -> impl Iterator<Item = Task<'a, E>> {
    parts.iter().zip(factors).map(move |(part, factor)| Task {
        part,
        factor,
        x: work.split_off_mut(..part.stretch.len()).unwrap_or_default(),
    })
}

impl<E: Entry> Task<'_, E> {
    /// The part's copy of the trunk's unknowns.
    fn shared(&mut self) -> &mut [E] {
        &mut self.x[self.part.originals.len()..]
    }

    fn load(&mut self, rhs: &[E]) {
        self.x.iter_mut().zip(&self.part.originals).for_each(|(x, &i)| x.assign(&rhs[i as usize]));
        clear(self.shared());
    }
}

/// The first column, the number of columns and the number of packs of each strip of a supernode.
#[inline(always)]
pub(super) fn strips(
    node: &Supernode,
    lanes: usize,
) -> impl DoubleEndedIterator<Item = (usize, usize, usize)> {
    let (width, packs) = (node.width, node.height().div_ceil(lanes));
    (0..width.div_ceil(lanes))
        .map(move |strip| (strip * lanes, lanes.min(width - strip * lanes), packs - strip))
}

/// `sum ← sum + a b`, where each is a pack of real parts and, if there are two parts, one of
/// imaginary parts.
#[inline(always)]
fn add_products<T: Number, const LANES: usize>(
    lanes: impl Lanes<T, LANES>,
    sum: &mut [[T; LANES]],
    a: &[[T; LANES]],
    b: &[[T; LANES]],
    parts: usize,
) {
    lanes.add_products(&mut sum[0], &a[0], &b[0]);
    if parts == 2 {
        lanes.sub_products(&mut sum[0], &a[1], &b[1]);
        lanes.add_products(&mut sum[1], &a[0], &b[1]);
        lanes.add_products(&mut sum[1], &a[1], &b[0]);
    }
}

/// Two packs for each column of a strip. For doubles they stay in registers.
type Registers<T, const LANES: usize> = [[[T; LANES]; 2]; LANES];

#[inline(always)]
fn registers<T: Number, const LANES: usize>() -> Registers<T, LANES> {
    std::array::from_fn(|_| std::array::from_fn(|_| std::array::from_fn(|_| T::zero())))
}

/// A strip, with its own unknowns and with the front from its first row on.
struct Strip<'a, E: Entry, const LANES: usize> {
    packs: &'a [[E::RealField; LANES]],
    own: &'a mut [E],
    front: &'a mut [[E::RealField; LANES]],
}

/// Calls a method with the number of columns as a constant, so that its loops unroll.
macro_rules! unrolled {
    ($strip:ident.$method:ident($lanes:expr, $registers:expr, $columns:expr)) => {
        match $columns {
            1 => $strip.$method($lanes, $registers, 1),
            2 if LANES > 2 => $strip.$method($lanes, $registers, 2),
            3 if LANES > 3 => $strip.$method($lanes, $registers, 3),
            _ => $strip.$method($lanes, $registers, LANES),
        }
    };
}

/// `x ← D⁻¹ L⁻¹ x`
#[inline(always)]
pub(crate) fn forward<E: Entry, const LANES: usize>(
    lanes: impl Lanes<E::RealField, LANES>,
    task: &mut Task<E>,
) {
    let (Task { part, factor, x }, mut known) = (task, registers());
    let (front, mut rest) =
        (factor.front.as_chunks_mut::<LANES>().0, factor.strips.as_chunks::<LANES>().0);
    for node in &part.supernodes {
        // The front gathers the changes to the node's rows.
        let front = &mut front[..node.height().div_ceil(LANES) * E::PARTS];
        clear(front.as_flattened_mut());
        for (first, columns, packs) in strips(node, LANES) {
            let packs = rest.split_off(..packs * columns * E::PARTS).unwrap_or_default();
            let strip = Strip {
                packs,
                own: &mut x[node.first + first..],
                front: &mut front[first / LANES * E::PARTS..],
            };
            unrolled!(strip.forward(lanes, &mut known, columns));
        }
        for (at, &i) in part.rows[node.rows.clone()].iter().enumerate() {
            for p in 0..E::PARTS {
                *x[i as usize].part_mut(p) += &front[at / LANES * E::PARTS + p][at % LANES];
            }
        }
    }
    let mut value = E::zero();
    for (x, inverse) in x.iter_mut().zip(&factor.inverse_pivots) {
        std::mem::swap(x, &mut value);
        x.set_zero();
        x.add_product(&value, inverse);
    }
}

/// `x ← L⁻ᵀ x`
#[inline(always)]
pub(crate) fn backward<E: Entry, const LANES: usize>(
    lanes: impl Lanes<E::RealField, LANES>,
    task: &mut Task<E>,
) {
    let (Task { part, factor, x }, mut sums) = (task, registers());
    let (front, mut rest) =
        (factor.front.as_chunks_mut::<LANES>().0, factor.strips.as_chunks::<LANES>().0);
    for node in part.supernodes.iter().rev() {
        // The front holds the values of the node's rows.
        let front = &mut front[..node.height().div_ceil(LANES) * E::PARTS];
        let last = front.len() - E::PARTS;
        clear(front[last..].as_flattened_mut());
        for (at, &i) in part.rows[node.rows.clone()].iter().enumerate() {
            for p in 0..E::PARTS {
                front[at / LANES * E::PARTS + p][at % LANES].assign(x[i as usize].part(p));
            }
        }
        for (first, columns, packs) in strips(node, LANES).rev() {
            let packs =
                rest.split_off(rest.len() - packs * columns * E::PARTS..).unwrap_or_default();
            let strip = Strip {
                packs,
                own: &mut x[node.first + first..],
                front: &mut front[first / LANES * E::PARTS..],
            };
            unrolled!(strip.backward(lanes, &mut sums, columns));
        }
    }
}

#[expect(clippy::needless_range_loop, reason = "plain counted loops are what the compiler unrolls")]
impl<E: Entry, const LANES: usize> Strip<'_, E, LANES> {
    #[inline(always)]
    fn forward(
        self,
        lanes: impl Lanes<E::RealField, LANES>,
        known: &mut Registers<E::RealField, LANES>,
        columns: usize,
    ) {
        for j in 0..columns {
            for p in 0..E::PARTS {
                for lane in &mut known[j][p] {
                    lane.assign(self.own[j].part(p));
                    *lane += &self.front[p][j];
                }
            }
        }
        for (sum, packs) in
            self.front.chunks_exact_mut(E::PARTS).zip(self.packs.chunks_exact(columns * E::PARTS))
        {
            for j in 0..columns {
                add_products(lanes, sum, &packs[j * E::PARTS..], &known[j], E::PARTS);
            }
        }
    }

    #[inline(always)]
    fn backward(
        self,
        lanes: impl Lanes<E::RealField, LANES>,
        sums: &mut Registers<E::RealField, LANES>,
        columns: usize,
    ) {
        for j in 0..columns {
            clear(sums[j][..E::PARTS].as_flattened_mut());
        }
        let rows =
            self.front.rchunks_exact(E::PARTS).zip(self.packs.rchunks_exact(columns * E::PARTS));
        for (values, packs) in rows {
            for j in 0..columns {
                add_products(lanes, &mut sums[j], &packs[j * E::PARTS..], values, E::PARTS);
            }
        }
        for j in 0..columns {
            for p in 0..E::PARTS {
                for term in &sums[j][p] {
                    *self.own[j].part_mut(p) += term;
                }
                self.front[p][j].assign(self.own[j].part(p));
            }
        }
    }
}
