//! The balance of heat in the summary of a simulation.

use rkopt::{Balance, MeshProblem, Real, Scheme, Solution};
use serde_json::{Value, json};

use crate::ProblemFile;

impl<T: Real> ProblemFile<T> {
    /// That of the one species, or of each by its name. It is `None` if there is no definite stored heat.
    pub(super) fn balance(&self, mesh: &MeshProblem<T>, solution: &Solution<T>) -> Option<Value> {
        let entries = self.ledger.as_ref()?.entries(solution);
        let tableau = self.scheme().tableau::<T>().ok()?;
        let mut balances = mesh
            .balance_with(tableau.b().as_slice(), solution, &entries)
            .ok()?
            .into_iter()
            .map(listed);
        match mesh.pde().species() {
            [_] => balances.next(),
            names => Some(names.iter().cloned().zip(balances).collect()),
        }
    }
}

fn listed<T: Real>(Balance { stored, gained, lost, flows, .. }: Balance<T>) -> Value {
    json!({
        "stored": stored.to_decimal(),
        "gained": gained.to_decimal(),
        "lost": lost.to_decimal(),
        "defect": (stored - gained + lost).to_decimal(),
        "flows": flows.into_iter().map(|(name, flow)| (name, flow.to_decimal())).collect::<Value>(),
    })
}
