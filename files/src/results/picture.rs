//! A picture of a solution on its mesh, for a look without ParaView.

use rkopt::{MeshProblem, Real, Result, Signal, Solution};

use super::named::at_nodes;
use crate::plot::{Curve, Panel, Scale, Scene, Stroke, figure};
use crate::problem::View;
use crate::problem::general::report::Report;
use crate::problem::general::scope::Kind;

/// The values of a field as they are drawn, each with the label of its time.
type Snapshots = Vec<(String, Vec<f64>)>;

/// A line shows so many intervals of time, each in a colour.
const INTERVALS: usize = 4;

struct Painter<'a, T: Real> {
    problem: &'a MeshProblem<'static, T>,
    solution: &'a Solution<T>,
    has_control: bool,
    report: Option<&'a Report<T>>,
    /// The nodes as they are drawn, and where each finds its value.
    points: Vec<Vec<f64>>,
    numbers: Vec<usize>,
}

pub fn picture<T: Real>(
    problem: &MeshProblem<'static, T>,
    solution: &Solution<T>,
    view: &View<T>,
    report: Option<&Report<T>>,
) -> Result<String> {
    let (space, numbers) = problem.pde().space().unjoined();
    let points = space.nodes().map(|place| place.iter().map(T::to_f64).collect()).collect();
    let painter =
        Painter { problem, solution, has_control: view.own_controls > 0, report, points, numbers };
    match space.mesh().dim() {
        1 => painter.lines(&view.bounds),
        _ => Scene::new(&painter.points, &space.surface_triangles()).figure(&painter.fields()?),
    }
}

impl<T: Real> Painter<'_, T> {
    fn species(&self) -> impl Iterator<Item = (usize, &String)> {
        self.problem.pde().species().iter().enumerate()
    }

    /// The first grid point at or after a part of the horizon, with a label for its time.
    fn moment(&self, part: usize, parts: usize) -> (usize, String) {
        let times = self.solution.times();
        let (start, end) = (times[0].to_f64(), times[times.len() - 1].to_f64());
        let wanted = start + (end - start) * (part as f64 / parts as f64 - f64::EPSILON.sqrt());
        let k = times.partition_point(|time| time.to_f64() < wanted).min(times.len() - 1);
        let k = if part == parts { times.len() - 1 } else { k };
        let rounded: f64 = format!("{:.3e}", times[k]).parse().unwrap_or(f64::NAN);
        (k, format!("t = {rounded}"))
    }

    fn drawn(&self, values: &[T], species: usize) -> Vec<f64> {
        let own = &values[species * self.problem.pde().space().dim()..];
        self.numbers.iter().map(|&node| own[node].to_f64()).collect()
    }

    fn target(&self, species: usize, k: usize) -> Option<Vec<f64>> {
        let target = self.problem.nodal_target(
            species,
            &self.solution.times()[k],
            k == self.solution.steps(),
        );
        target.map(|values| self.drawn(&values, 0))
    }

    /// The species in which the control is not zero throughout, or else the first.
    fn controlled(&self, controls: &[Vec<T>]) -> Vec<(usize, String)> {
        let acts = |(species, _): &(usize, &String)| {
            controls.iter().any(|values| self.drawn(values, *species).iter().any(|&u| u != 0.0))
        };
        let title = |name: &str| {
            if name == "state" { "control".into() } else { format!("control of {name}") }
        };
        let acting: Vec<_> =
            self.species().filter(acts).map(|(species, name)| (species, title(name))).collect();
        if acting.is_empty() && self.has_control { vec![(0, "control".into())] } else { acting }
    }

    /// Each named field, with its values at some moments. A parameter has them once, and without a label.
    fn named(&self, moments: &[(usize, String)]) -> Result<Vec<(&str, Snapshots)>> {
        let nodes = self.problem.pde().space().dim();
        let mut all = Vec::new();
        for field in self.report.iter().flat_map(|report| report.fields()) {
            let at = |(k, time): &(usize, String)| {
                Ok((time.clone(), self.drawn(&at_nodes(field, self.solution, *k, nodes)?, 0)))
            };
            let own = if field.0.kind == Kind::Control { moments } else { &[(0, String::new())] };
            all.push((&*field.0.name, own.iter().map(at).collect::<Result<_>>()?));
        }
        Ok(all)
    }

    /// Two to a row: each state early and midway, at the end beside its target, and then the control.
    fn fields(&self) -> Result<Vec<(String, Vec<f64>)>> {
        let mut fields = Vec::new();
        for (species, name) in self.species() {
            let target = self.target(species, self.solution.steps());
            for part in usize::from(target.is_none())..=2 {
                let (k, time) = self.moment(part, 2);
                fields.push((
                    format!("{name} at {time}"),
                    self.drawn(&self.problem.state(self.solution, k)?, species),
                ));
            }
            fields.extend(
                target.map(|values| (format!("target at {}", self.moment(1, 1).1), values)),
            );
        }
        let moments = [1, 3].map(|part| self.moment(part, 4));
        let controls: Vec<_> = moments
            .iter()
            .map(|(k, _)| self.problem.control(self.solution, *k))
            .collect::<Result<_>>()?;
        for (species, title) in self.controlled(&controls) {
            for ((_, time), values) in moments.iter().zip(&controls) {
                fields.push((format!("{title} at {time}"), self.drawn(values, species)));
            }
        }
        for (name, snapshots) in self.named(&moments)? {
            let title = |time: String| {
                if time.is_empty() { name.into() } else { format!("{name} at {time}") }
            };
            fields.extend(snapshots.into_iter().map(|(time, values)| (title(time), values)));
        }
        Ok(fields)
    }

    fn lines(&self, bounds: &[Option<Signal<T>>; 2]) -> Result<String> {
        let mut moments: Vec<_> =
            (0..=INTERVALS).map(|part| self.moment(part, INTERVALS)).collect();
        moments.dedup();
        let at_moments = |quantity: &dyn Fn(usize) -> Result<Vec<T>>| {
            moments.iter().map(|(k, _)| quantity(*k)).collect::<Result<Vec<_>>>()
        };
        let states = at_moments(&|k| self.problem.state(self.solution, k))?;
        let controls = at_moments(&|k| self.problem.control(self.solution, k))?;
        let snapshots = |values: &[Vec<T>], species: usize| -> Vec<Curve> {
            let curve = |(colour, (values, (_, time))): (usize, (&Vec<T>, &(usize, String)))| {
                Curve::new(time, self.graph(self.drawn(values, species)), colour, Stroke::Plain)
            };
            values.iter().zip(&moments).enumerate().map(curve).collect()
        };

        let mut panels = Vec::new();
        for (species, name) in self.species() {
            let mut curves = snapshots(&states, species);
            for (colour, (k, _)) in moments.iter().enumerate() {
                let label = if *k == self.solution.steps() { "target" } else { "" };
                curves
                    .extend(self.target(species, *k).map(|values| {
                        Curve::new(label, self.graph(values), colour, Stroke::Guide)
                    }));
            }
            panels.push(self.panel(name.clone(), curves));
        }
        for (species, title) in self.controlled(&controls) {
            let mut curves = snapshots(&controls, species);
            for (colour, (k, _)) in moments.iter().enumerate() {
                let limits = bounds.iter().flatten().filter_map(|bound| {
                    self.at_control_nodes(&bound.at(&self.solution.times()[*k]))
                });
                curves.extend(limits.map(|values| {
                    Curve::new("", self.graph(self.drawn(&values, species)), colour, Stroke::Guide)
                }));
            }
            panels.push(self.panel(title, curves));
        }
        for (name, snapshots) in self.named(&moments)? {
            let curve = |(colour, (time, values)): (usize, (String, _))| {
                Curve::new(&time, self.graph(values), colour, Stroke::Plain)
            };
            panels.push(
                self.panel(name.into(), snapshots.into_iter().enumerate().map(curve).collect()),
            );
        }
        figure(&panels)
    }

    /// A bound at all nodes. Where the control does not act it is no number.
    fn at_control_nodes(&self, bound: &[T]) -> Option<Vec<T>> {
        let mut values = vec![T::zero() / T::zero(); self.problem.pde().unknowns().len()];
        for (node, limit) in self.problem.control_nodes()?.into_iter().zip(bound.iter().cycle()) {
            values[node] = limit.clone();
        }
        Some(values)
    }

    /// The axis along which a curve in space extends most.
    fn axis(&self) -> usize {
        let extent = |axis: usize| {
            self.points
                .iter()
                .map(|point| (point[axis] - self.points[0][axis]).abs())
                .fold(0.0, f64::max)
        };
        (0..self.points[0].len()).max_by(|&a, &b| extent(a).total_cmp(&extent(b))).unwrap_or(0)
    }

    fn graph(&self, values: Vec<f64>) -> Vec<(f64, f64)> {
        let axis = self.axis();
        let mut graph: Vec<(f64, f64)> =
            self.points.iter().map(|point| point[axis]).zip(values).collect();
        graph.retain(|(_, value)| value.is_finite());
        graph.sort_by(|a, b| a.0.total_cmp(&b.0));
        graph
    }

    fn panel(&self, title: String, curves: Vec<Curve>) -> Panel {
        let x = (["x", "y", "z"][self.axis()].into(), Scale::Linear);
        Panel { title, x, y: (String::new(), Scale::Linear), curves }
    }
}
