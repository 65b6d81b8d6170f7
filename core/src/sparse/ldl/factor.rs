//! The numeric phase, by the multifrontal method.

use std::sync::Arc;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};
use num_traits::Zero;
use sprs::CsMat;

use super::analysis::{Analysis, Part, Supernode};
use super::solve::{lanes, strips};
use super::{Entry, Factor, Ldl};
use crate::Number;
use crate::parallel;
use crate::sparse::native::native;
use crate::sparse::row;
use crate::vector::{self, zeros};

/// Panels up to this width are eliminated column by column; wider ones are halved.
const NARROW: usize = 8;

/// What eliminating a subtree adds to the rows that remain: a dense lower triangle.
struct Update<E> {
    rows: Vec<u32>,
    values: Vec<E>,
}

impl<E: Entry> Ldl<E> {
    /// Factorises a symmetric matrix whose pattern lies within the analysed one. A zero pivot
    /// leaves entries that are not finite, which the caller's check finds.
    pub(in crate::sparse) fn new(analysis: Arc<Analysis>, matrix: &CsMat<E>) -> Self {
        let (trunk, branches) = analysis.parts.split_last().expect("there is always a trunk");
        let factor = |part, updates| factor_part(&analysis, part, matrix, updates);
        let mut of_branches: Vec<_> = branches.iter().map(|_| None).collect();
        parallel::for_each(branches.iter().zip(&mut of_branches), |(part, result)| {
            *result = Some(factor(part, Vec::new()));
        });
        let (mut parts, updates): (Vec<_>, Vec<_>) = of_branches.into_iter().flatten().unzip();
        parts.push(factor(trunk, updates.into_iter().flatten().collect()).0);

        Self { work: zeros(trunk.stretch.end), analysis, parts }
    }
}

/// Returns the factor of a part, and the updates that it hands to the trunk.
fn factor_part<E: Entry>(
    analysis: &Analysis,
    part: &Part,
    matrix: &CsMat<E>,
    incoming: Vec<Update<E>>,
) -> (Factor<E>, Vec<Update<E>>) {
    let own = part.originals.len();
    let trunk_start = analysis.parts[analysis.parts.len() - 1].stretch.start;
    let local = |i: usize| match analysis.position[i] as usize {
        at if part.stretch.contains(&at) => Some(at - part.stretch.start),
        at => at.checked_sub(trunk_start).map(|index| own + index),
    };
    // An update waits at the supernode of its first row, or in the last slot for the trunk.
    let mut waiting: Vec<Vec<Update<E>>> =
        (0..=part.supernodes.len()).map(|_| Vec::new()).collect();
    let slot = |update: &Update<E>| {
        part.supernodes.partition_point(|node| node.first + node.width <= update.rows[0] as usize)
    };
    incoming.into_iter().for_each(|update| waiting[slot(&update)].push(update));

    let (mut factor, mut panel, mut scaled) = (Factor::with_room_for(part), Vec::new(), Vec::new());
    let mut in_front = vec![0; part.stretch.len()];
    for (s, node) in part.supernodes.iter().enumerate() {
        let (width, height, rows) = (node.width, node.height(), &part.rows[node.rows.clone()]);
        rows.iter().enumerate().for_each(|(index, &i)| in_front[i as usize] = index);
        let (columns, rows) = (node.first..node.first + width, &rows[width..]);

        for work in [&mut panel, &mut scaled] {
            work.clear();
            work.resize_with(height * width, E::zero);
        }
        for (j, column) in columns.zip(panel.chunks_mut(height)) {
            for (i, value) in row(matrix, part.originals[j] as usize) {
                if let Some(i) = local(i).filter(|&i| i >= j) {
                    column[in_front[i]].assign(value);
                }
            }
        }
        let mut update = Update { rows: rows.to_vec(), values: zeros(rows.len().pow(2)) };
        for child in std::mem::take(&mut waiting[s]) {
            extend_add(child, &in_front, node, &mut panel, &mut update.values);
        }
        eliminate(node, &mut panel, &mut scaled, &mut update.values);
        factor.append(node, &mut panel);
        if !rows.is_empty() {
            waiting[slot(&update)].push(update);
        }
    }
    let mut outgoing = waiting.pop().unwrap_or_default();
    outgoing.iter_mut().flat_map(|update| &mut update.rows).for_each(|i| *i -= own as u32);
    (factor, outgoing)
}

impl<E: Entry> Factor<E> {
    fn with_room_for(part: &Part) -> Self {
        let lanes = lanes::<E>();
        let packs: usize = part
            .supernodes
            .iter()
            .flat_map(|node| strips(node, lanes))
            .map(|(_, columns, packs)| columns * packs)
            .sum();
        let tallest = part.supernodes.iter().map(Supernode::height).max().unwrap_or(0);
        Self {
            strips: Vec::with_capacity(packs * lanes * E::PARTS),
            inverse_pivots: Vec::with_capacity(part.originals.len()),
            front: zeros(tallest.next_multiple_of(lanes) * E::PARTS),
        }
    }

    /// Stores an eliminated panel, which has `1 / D` on its diagonal, as the solves read it.
    fn append(&mut self, node: &Supernode, panel: &mut [E]) {
        let (lanes, height) = (lanes::<E>(), node.height());
        for (first, columns, packs) in strips(node, lanes) {
            // With L = I + N, the strip S = −N L₁₁⁻¹ satisfies S = −N − S N₁₁.
            let strip = &mut panel[first * height..][..columns * height];
            for j in (0..columns).rev() {
                let (column, later) = strip[j * height..].split_at_mut(height);
                self.inverse_pivots.push(std::mem::replace(&mut column[first + j], E::zero()));
                vector::clear(&mut column[first..first + j]);
                let couplings = column[first + j + 1..first + columns].to_vec();
                for (coupling, later) in couplings.iter().zip(later.chunks(height)) {
                    vector::add_scaled(&mut column[first..], coupling, &later[first..]);
                }
                vector::scale(&mut column[first..], &-E::one());
            }
            let known = self.inverse_pivots.len() - columns;
            self.inverse_pivots[known..].reverse();
            for (pack, column) in
                (0..packs).flat_map(|pack| strip.chunks(height).map(move |column| (pack, column)))
            {
                for part in 0..E::PARTS {
                    let entry = |lane: usize| {
                        column
                            .get(first + pack * lanes + lane)
                            .map_or_else(Zero::zero, |entry: &E| entry.part(part).clone())
                    };
                    self.strips.extend((0..lanes).map(entry));
                }
            }
        }
    }
}

/// Adds a child's update to the front of `node`, which is its panel beside its own update.
fn extend_add<E: Number>(
    mut child: Update<E>,
    in_front: &[usize],
    node: &Supernode,
    panel: &mut [E],
    update: &mut [E],
) {
    child.rows.iter_mut().for_each(|i| *i = in_front[*i as usize] as u32);
    for (k, values) in child.values.chunks(child.rows.len()).enumerate() {
        let j = child.rows[k] as usize;
        let (column, skipped) = match j.checked_sub(node.width) {
            None => (&mut panel[j * node.height()..], 0),
            Some(j) => (&mut update[j * (node.height() - node.width)..], node.width),
        };
        for (&i, value) in child.rows[k..].iter().zip(&values[k..]) {
            column[i as usize - skipped] += value;
        }
    }
}

/// Turns an assembled panel into its columns of L, and subtracts `L₂₁ D L₂₁ᵀ` from the update.
fn eliminate<E: Entry>(node: &Supernode, panel: &mut [E], scaled: &mut [E], update: &mut [E]) {
    let (width, height, below) = (node.width, node.height(), node.height() - node.width);
    // `scaled` keeps L D, the columns as they were before their division by the pivot.
    eliminate_columns(panel, scaled, height, 0);
    let below_diagonal =
        |all| MatRef::from_column_major_slice(all, height, width).subrows(width, below);
    let update = MatMut::from_column_major_slice_mut(update, below, below);
    subtract_lower(update, below_diagonal(panel), below_diagonal(scaled));
}

/// Eliminates adjacent columns of a panel, the first of which has its pivot in row `first`.
fn eliminate_columns<E: Entry>(columns: &mut [E], scaled: &mut [E], height: usize, first: usize) {
    let width = columns.len() / height;
    if width <= NARROW {
        for (j, scaled) in scaled.chunks_mut(height).enumerate() {
            let (column, later) = columns[j * height..].split_at_mut(height);
            let pivot = first + j;
            let inverse = column[pivot].clone().recip();
            for (l, ld) in column[pivot + 1..].iter_mut().zip(&mut scaled[pivot + 1..]) {
                std::mem::swap(l, ld);
                l.add_product(ld, &inverse);
            }
            column[pivot] = inverse;
            for (k, target) in (pivot + 1..).zip(later.chunks_mut(height)) {
                let pairs = target[k..].iter_mut().zip(&column[k..]);
                pairs.for_each(|(target, l)| target.sub_product(l, &scaled[k]));
            }
        }
        return;
    }
    let (half, middle) = (width / 2, first + width / 2);
    let (left, right) = columns.split_at_mut(half * height);
    let (left_scaled, right_scaled) = scaled.split_at_mut(half * height);
    eliminate_columns(left, left_scaled, height, first);
    let view =
        |all| MatRef::from_column_major_slice(all, height, half).subrows(middle, height - middle);
    let target = MatMut::from_column_major_slice_mut(right, height, width - half);
    let target = target.subrows_mut(middle, height - middle);
    subtract_lower(target, view(left), view(left_scaled).subrows(0, width - half));
    eliminate_columns(right, right_scaled, height, middle);
}

/// `C ← C − A Bᵀ` on and below the diagonal of C, which is at least as tall as it is wide.
fn subtract_lower<E: Entry>(mut c: MatMut<E>, a: MatRef<E>, b: MatRef<E>) {
    const SMALL: usize = 600;
    const WORTH_A_THREAD: usize = 4_000_000;
    let (rows, cols) = c.shape();
    let products = rows * cols * a.ncols();
    match native::<E>().filter(|_| products > SMALL) {
        Some(_) if products > WORTH_A_THREAD && cols >= 256 => {
            let half = cols / 2;
            let (left, right) = c.split_at_col_mut(half);
            let (right, a_right) =
                (right.subrows_mut(half, rows - half), a.subrows(half, rows - half));
            let (b_left, b_right) = b.split_at_row(half);
            rayon::join(
                || subtract_lower(left, a, b_left),
                || subtract_lower(right, a_right, b_right),
            );
        }
        Some(native) => {
            let ((square, rest), (a_square, a_rest)) =
                (c.split_at_row_mut(cols), a.split_at_row(cols));
            (native.subtract_product)(square, a_square, b.transpose(), true);
            (native.subtract_product)(rest, a_rest, b.transpose(), false);
        }
        None => {
            for (j, k) in (0..cols).flat_map(|j| (0..a.ncols()).map(move |k| (j, k))) {
                let pairs = c.rb_mut().col_mut(j).iter_mut().zip(a.rb().col(k).iter()).skip(j);
                pairs.for_each(|(c, a)| c.sub_product(a, &b[(j, k)]));
            }
        }
    }
}
