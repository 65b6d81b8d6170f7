//! A solution between its grid points, as its scheme has it.

use rkopt::internal::LagrangeBasis;
use rkopt::{Real, Result, Solution, Tableau};

/// A plot has about so many points, and at most so many in one step.
const POINTS: usize = 400;
const MOST_PER_STEP: usize = 8;

/// The polynomials of a step, at the fractions of it that a plot shows.
pub struct Course<'a, T> {
    solution: &'a Solution<T>,
    fractions: Vec<T>,
    /// The stages that the state's polynomial passes, beside both ends.
    inner: Vec<usize>,
    of_states: LagrangeBasis<T>,
}

pub struct Moment<T> {
    pub time: T,
    pub state: Vec<T>,
    pub control: Vec<T>,
}

impl<'a, T: Real> Course<'a, T> {
    /// For a collocation scheme the state is its collocation polynomial. Stages of order 1 lie off the
    /// solution, so then it is a line.
    pub fn new(solution: &'a Solution<T>, tableau: &Tableau<T>) -> Self {
        let nodes = tableau.c();
        let is_new =
            |&i: &usize| (0..i).all(|j| (nodes[i].clone() - &nodes[j]).abs() > T::epsilon().sqrt());
        let mut inner: Vec<usize> = (0..nodes.len()).filter(is_new).collect();
        let is_line =
            tableau.simplifying().c < 2 && inner.len() > 2 || !solution.has_stage_states();
        inner.retain(|&i| nodes[i] > T::zero() && nodes[i] < T::one() && !is_line);
        let places =
            |stages: &[usize]| stages.iter().map(|&i| nodes[i].clone()).collect::<Vec<T>>();
        let parts = (POINTS / solution.steps()).clamp(1, MOST_PER_STEP);
        Self {
            solution,
            fractions: (0..=parts).map(|k| T::count(k) / T::count(parts)).collect(),
            of_states: LagrangeBasis::new(&[vec![T::zero(), T::one()], places(&inner)].concat()),
            inner,
        }
    }

    pub fn end(&self) -> &T {
        &self.solution.times()[self.solution.steps()]
    }

    /// Each step's moments, both ends among them, since a control may jump there.
    pub fn visit(&self, mut visit: impl FnMut(Moment<T>) -> Result<()>) -> Result<()> {
        let solution = self.solution;
        for (k, ends) in solution.times().windows(2).enumerate() {
            let at_stages = self.inner.iter().map(|&i| solution.stage_state(k, i));
            let states: Vec<Vec<T>> = [k, k + 1]
                .map(|k| solution.state(k))
                .into_iter()
                .chain(at_stages)
                .collect::<Result<_>>()?;
            let controls = solution.control_in_step(k, &self.fractions)?;
            for (fraction, control) in self.fractions.iter().zip(controls) {
                visit(Moment {
                    time: (ends[1].clone() - &ends[0]) * fraction + &ends[0],
                    state: combined(&self.of_states.values(fraction), &states),
                    control,
                })?;
            }
        }
        Ok(())
    }
}

fn combined<T: Real>(weights: &[T], vectors: &[Vec<T>]) -> Vec<T> {
    let entry = |j: usize| {
        weights.iter().zip(vectors).map(|(weight, vector)| weight.clone() * &vector[j]).sum()
    };
    (0..vectors[0].len()).map(entry).collect()
}

/// A polynomial through stages at a bound may pass it, which the control does not.
pub fn clipped<T: Real>(value: T, [lower, upper]: [Option<T>; 2]) -> T {
    let raised = lower.into_iter().fold(value, T::max);
    upper.into_iter().fold(raised, T::min)
}
