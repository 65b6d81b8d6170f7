//! Spaces whose functions may jump across facets within the mesh.

use std::collections::BTreeMap;
use std::sync::Arc;

use rkopt_core::vector::{difference, max_norm};
use rkopt_core::{Error, Real, Result};
use rustc_hash::FxHashMap;

use super::Lagrange;
use super::periodic::{Unjoined, leader};
use crate::mesh::Part;
use crate::mesh::elements::{Elements, facet_key};
use crate::mesh::numbering::Numbering;
use crate::mesh::sides::{Side, Sides};

/// A copy of a node lies so many units of rounding towards its own side, so that a formula which jumps there can tell.
const NUDGE: i64 = 8;

impl<T: Real> Lagrange<T> {
    /// The functions that may jump across some inner boundaries, whose nodes get a copy for each side. Nothing flows
    /// through them but by a [contact](crate::Pde::contact).
    #[inline(never)]
    pub fn cut(&self, interfaces: &[&str]) -> Result<Self> {
        if !self.cuts.is_empty() {
            return Err(Error::unsupported("a space must be cut along all its interfaces at once"));
        }
        let mut cut = Self { numbering: self.numbering_cut(interfaces)?.into(), ..self.clone() };
        cut.cuts = interfaces.iter().map(|&name| name.into()).collect();
        if let Some(unjoined) = &self.unjoined {
            let space = unjoined.space.cut(interfaces)?;
            let mut numbers = vec![0; space.dim()];
            for (&own, &joined) in
                space.numbering.cells.nodes.iter().zip(&cut.numbering.cells.nodes)
            {
                numbers[own as usize] = joined as usize;
            }
            cut.unjoined = Some(Arc::new(Unjoined { space, numbers }));
        }
        Ok(cut)
    }

    pub(crate) fn nodes_on_boundary(&self, name: &str) -> Result<Vec<usize>> {
        let facets = self.members_of(Part::Boundary, name)?;
        Ok(self.nodes_of(Part::Boundary, &facets))
    }

    /// The facets of a boundary, which must lie off the cut, or those of an interface, which must lie on it.
    pub(crate) fn members_of(&self, part: Part, name: &str) -> Result<Vec<usize>> {
        let members = self.mesh.members(part, name)?;
        let is_cut = |&facet: &usize| {
            !self.cuts.is_empty() && !self.numbering.across.get(facet).1.is_empty()
        };
        match part {
            Part::Boundary if members.iter().any(is_cut) => Err(Error::unsupported(format!(
                "`{name}` lies on an interface, which has two sides, and so cannot serve as a boundary"
            ))),
            Part::Interface if !members.iter().all(is_cut) => Err(Error::unsupported(format!(
                "a contact needs a space that is cut along `{name}`"
            ))),
            _ => Ok(members),
        }
    }

    fn numbering_cut(&self, interfaces: &[&str]) -> Result<Numbering<T>> {
        let Numbering { cells, facets, .. } = &*self.numbering;
        let vertices = facets.vertices();
        let key = |facet: usize| facet_key(vertices(facet).into_iter());
        let mut names = FxHashMap::default();
        let mut is_on_cut = vec![false; self.dim()];
        for name in interfaces {
            for facet in self.mesh.members(Part::Boundary, name)? {
                names.insert(key(facet), name);
                facets.get(facet).1.iter().for_each(|&node| is_on_cut[node as usize] = true);
            }
        }

        // Each node of the cut has a copy in each of its cells. Those that meet in another facet are the same.
        let mut copies = BTreeMap::new();
        for (cell, (_, nodes)) in cells.iter().enumerate() {
            copies.extend(
                nodes
                    .iter()
                    .filter(|&&node| is_on_cut[node as usize])
                    .map(|&node| ((node, cell), 0)),
            );
        }
        copies.values_mut().zip(0..).for_each(|(copy, number)| *copy = number);
        let mut leaders: Vec<usize> = (0..copies.len()).collect();
        let sides = Sides::of(cells);
        let key_of = |side: Side| facet_key(sides.vertices(side));
        let mut owners = FxHashMap::default();
        let lone = sides.pair(|pair| {
            for node in sides.nodes(pair[0]).filter(|&node| is_on_cut[node as usize]) {
                owners.insert(key_of(pair[0]), pair.map(|side| side.cell));
                if !names.contains_key(&key_of(pair[0])) {
                    let [a, b] = pair.map(|side| leader(&leaders, copies[&(node, side.cell)]));
                    leaders[a.max(b)] = a.min(b);
                }
            }
        });
        for side in lone {
            if let Some(name) = names.get(&key_of(side)) {
                return Err(Error::unsupported(format!(
                    "the interface `{name}` must have cells on both sides"
                )));
            }
            owners.insert(key_of(side), [side.cell; 2]);
        }

        let mut points = Vec::new();
        let mut add = |place: Vec<T>| {
            points.extend(place);
            (points.len() / self.mesh.axes - 1) as u32
        };
        let mut numbers = vec![0; self.dim()];
        let mut of_copies = vec![0; copies.len()];
        for (node, place) in (0..).zip(self.nodes()) {
            if !is_on_cut[node as usize] {
                numbers[node as usize] = add(place.to_vec());
            }
            for (&(_, cell), &copy) in copies.range((node, 0)..(node + 1, 0)) {
                let first = leader(&leaders, copy);
                of_copies[copy] =
                    if first == copy { add(self.nudged(place, cell)) } else { of_copies[first] };
            }
        }
        let number = |node: u32, cell: usize| {
            copies.get(&(node, cell)).map_or(numbers[node as usize], |&copy| of_copies[copy])
        };
        let [mut new_cells, mut new_facets, mut across] = [(); 3].map(|()| Elements::default());
        for (cell, (kind, nodes)) in cells.iter().enumerate() {
            new_cells.push(cells.kinds[kind], nodes.iter().map(|&node| number(node, cell)));
        }
        for (facet, (kind, nodes)) in facets.iter().enumerate() {
            let both = owners.get(&key(facet)).copied().unwrap_or_default();
            let seen_from = |cell: usize| nodes.iter().map(move |&node| number(node, cell));
            new_facets.push(facets.kinds[kind], seen_from(both[0]));
            across.push(
                facets.kinds[kind],
                both.into_iter().filter(|_| names.contains_key(&key(facet))).flat_map(seen_from),
            );
        }
        Ok(Numbering { points, cells: new_cells, facets: new_facets, across })
    }

    fn nudged(&self, place: &[T], cell: usize) -> Vec<T> {
        let inwards = difference(&self.mesh.centre(self.mesh.cells.get(cell).1), place);
        let length = (max_norm(place) + max_norm(&inwards)) * T::epsilon() * T::int(NUDGE);
        place.iter().zip(inwards).map(|(x, towards)| length.clone().copysign(towards) + x).collect()
    }
}
