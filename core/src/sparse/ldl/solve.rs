//! The triangular solves. They allocate nothing, and run the branches of the tree side by side.

use rayon::prelude::*;

use super::Ldl;
use super::analysis::Part;
use crate::Number;
use crate::vector::{add, clear, copy};

/// A part with its factors and its workspace.
struct Task<'a, E> {
    part: &'a Part,
    panels: &'a [E],
    x: &'a mut [E],
    front: &'a mut [E],
}

impl<E: Number> Ldl<E> {
    /// `x ← K⁻¹ x`
    pub(in crate::sparse) fn solve(&mut self, x: &mut [E]) {
        let mut rest = &mut self.work[..];
        let parts = self.analysis.parts.iter().zip(&self.panels).zip(&mut self.fronts);
        let mut tasks: Vec<Task<E>> = parts
            .map(|((part, panels), front)| {
                let x = rest.split_off_mut(..part.stretch.len()).unwrap_or_default();
                Task { part, panels, x, front }
            })
            .collect();
        let Some((trunk, branches)) = tasks.split_last_mut() else { return };

        branches.par_iter_mut().for_each(|branch| {
            branch.load(x);
            branch.forward();
        });
        trunk.load(x);
        branches.iter_mut().for_each(|branch| add(trunk.x, branch.shared()));
        trunk.forward();
        trunk.backward();
        branches.par_iter_mut().for_each(|branch| {
            copy(branch.shared(), trunk.x);
            branch.backward();
        });
        for (x, &at) in x.iter_mut().zip(&self.analysis.position) {
            x.assign(&self.work[at as usize]);
        }
    }
}

impl<E: Number> Task<'_, E> {
    /// The part's copy of the trunk's unknowns.
    fn shared(&mut self) -> &mut [E] {
        &mut self.x[self.part.originals.len()..]
    }

    fn load(&mut self, rhs: &[E]) {
        self.x.iter_mut().zip(&self.part.originals).for_each(|(x, &i)| x.assign(&rhs[i as usize]));
        clear(self.shared());
    }

    /// `x ← D⁻¹ L⁻¹ x`
    fn forward(&mut self) {
        for node in &self.part.supernodes {
            let (height, rows) = (node.height(), &self.part.rows[node.rows.clone()]);
            let (own, front) = (&mut self.x[node.first..][..node.width], &mut self.front[..height]);
            copy(front, own);
            clear(&mut front[node.width..]);
            for (j, (own, column)) in
                own.iter_mut().zip(self.panels[node.panel..].chunks(height)).enumerate()
            {
                let (known, later) = front[j..].split_at_mut(1);
                later
                    .iter_mut()
                    .zip(&column[j + 1..])
                    .for_each(|(x, l)| x.sub_product(l, &known[0]));
                own.set_zero();
                own.add_product(&known[0], &column[j]);
            }
            rows.iter().zip(&front[node.width..]).for_each(|(&i, term)| self.x[i as usize] += term);
        }
    }

    /// `x ← L⁻ᵀ x`
    fn backward(&mut self) {
        for node in self.part.supernodes.iter().rev() {
            let (height, rows) = (node.height(), &self.part.rows[node.rows.clone()]);
            let front = &mut self.front[..height];
            front[node.width..]
                .iter_mut()
                .zip(rows)
                .for_each(|(x, &i)| x.assign(&self.x[i as usize]));
            let own = &mut self.x[node.first..][..node.width];
            let panel = &self.panels[node.panel..][..height * node.width];
            for (j, (own, column)) in own.iter_mut().zip(panel.chunks(height)).enumerate().rev() {
                front[j + 1..]
                    .iter()
                    .zip(&column[j + 1..])
                    .for_each(|(x, l)| own.sub_product(l, x));
                front[j].assign(own);
            }
        }
    }
}
