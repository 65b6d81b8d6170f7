//! The numeric phase, by the multifrontal method.

use std::sync::Arc;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};
use rayon::prelude::*;
use sprs::CsMat;

use super::Ldl;
use super::analysis::{Analysis, Part, Supernode};
use crate::Number;
use crate::native::native;
use crate::sparse::row;
use crate::vector::zeros;

/// Panels up to this width are eliminated column by column; wider ones are halved.
const NARROW: usize = 8;

/// What eliminating a subtree adds to the rows that remain: a dense lower triangle.
struct Update<E> {
    rows: Vec<u32>,
    values: Vec<E>,
}

impl<E: Number> Ldl<E> {
    /// Factorises a symmetric matrix whose pattern lies within the analysed one. A zero pivot
    /// leaves entries that are not finite, which the caller's check finds.
    pub(in crate::sparse) fn new(analysis: Arc<Analysis>, matrix: &CsMat<E>) -> Self {
        let (trunk, branches) = analysis.parts.split_last().expect("there is always a trunk");
        let factor = |part, updates| factor_part(&analysis, part, matrix, updates);
        let (mut panels, updates): (Vec<_>, Vec<_>) =
            branches.par_iter().map(|part| factor(part, Vec::new())).unzip();
        panels.push(factor(trunk, updates.into_iter().flatten().collect()).0);

        let tallest =
            |part: &Part| part.supernodes.iter().map(Supernode::height).max().unwrap_or(0);
        let fronts = analysis.parts.iter().map(|part| zeros(tallest(part))).collect();
        Self { work: zeros(trunk.stretch.end), analysis, panels, fronts }
    }
}

/// Returns the panels of a part, and the updates that it hands to the trunk.
fn factor_part<E: Number>(
    analysis: &Analysis,
    part: &Part,
    matrix: &CsMat<E>,
    incoming: Vec<Update<E>>,
) -> (Vec<E>, Vec<Update<E>>) {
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

    let mut panels = zeros(part.entries);
    let mut in_front = vec![0; part.stretch.len()];
    for (s, node) in part.supernodes.iter().enumerate() {
        let (width, height, rows) = (node.width, node.height(), &part.rows[node.rows.clone()]);
        let columns = node.first..node.first + width;
        let front_rows = columns.clone().chain(rows.iter().map(|&i| i as usize));
        front_rows.enumerate().for_each(|(index, i)| in_front[i] = index);

        let panel: &mut [E] = &mut panels[node.panel..][..height * width];
        for (j, column) in columns.zip(panel.chunks_mut(height)) {
            for (i, value) in row(matrix, part.originals[j] as usize) {
                if let Some(i) = local(i).filter(|&i| i >= j) {
                    column[in_front[i]].assign(value);
                }
            }
        }
        let mut update = Update { rows: rows.to_vec(), values: zeros(rows.len().pow(2)) };
        for child in std::mem::take(&mut waiting[s]) {
            extend_add(child, &in_front, node, panel, &mut update.values);
        }
        eliminate(node, panel, &mut update.values);
        if !rows.is_empty() {
            waiting[slot(&update)].push(update);
        }
    }
    let mut outgoing = waiting.pop().unwrap_or_default();
    outgoing.iter_mut().flat_map(|update| &mut update.rows).for_each(|i| *i -= own as u32);
    (panels, outgoing)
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
            Some(j) => (&mut update[j * node.rows.len()..], node.width),
        };
        for (&i, value) in child.rows[k..].iter().zip(&values[k..]) {
            column[i as usize - skipped] += value;
        }
    }
}

/// Turns an assembled panel into its columns of L, and subtracts `L₂₁ D L₂₁ᵀ` from the update.
fn eliminate<E: Number>(node: &Supernode, panel: &mut [E], update: &mut [E]) {
    let (width, height, below) = (node.width, node.height(), node.rows.len());
    // `scaled` keeps L D, the columns as they were before their division by the pivot.
    let mut scaled = zeros(panel.len());
    eliminate_columns(panel, &mut scaled, height, 0);
    let below_diagonal =
        |all| MatRef::from_column_major_slice(all, height, width).subrows(width, below);
    let update = MatMut::from_column_major_slice_mut(update, below, below);
    subtract_lower(update, below_diagonal(panel), below_diagonal(&scaled));
}

/// Eliminates adjacent columns of a panel, the first of which has its pivot in row `first`.
fn eliminate_columns<E: Number>(columns: &mut [E], scaled: &mut [E], height: usize, first: usize) {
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
fn subtract_lower<E: Number>(mut c: MatMut<E>, a: MatRef<E>, b: MatRef<E>) {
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
