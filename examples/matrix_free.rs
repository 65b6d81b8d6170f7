//! An operator from its products alone: `−y''` by finite differences, with cold ends.
//!
//! The target is an eigenvector, so the exact series gives the cost to compare with.

use rkopt::prelude::*;

struct Rod {
    points: usize,
}

impl<T: Real> Operator<T> for Rod {
    fn dim(&self) -> usize {
        self.points
    }

    fn mass(&self, x: &[T], out: &mut [T]) {
        out.clone_from_slice(x);
    }

    fn stiffness(&self, x: &[T], out: &mut [T]) {
        let at = |i: usize| x.get(i).cloned().unwrap_or_else(T::zero);
        for (i, out) in out.iter_mut().enumerate() {
            let difference = T::int(2) * at(i) - at(i.wrapping_sub(1)) - at(i + 1);
            *out = difference * T::count(self.points + 1).powi(2);
        }
    }
}

fn main() -> rkopt::Result<()> {
    let (rod, angle) = (Rod { points: 49 }, std::f64::consts::PI / 50.0);
    assert_eq!(rkopt::check_operator::<f64>(&rod), []);

    let target = (1..50).map(|i| (angle * f64::from(i)).sin() / 5.0).collect();
    let problem = Problem::new(rod).terminal_target(target).control_weight(1e-2);
    let solution = problem.solve(&RadauIIA(3), &TimeGrid::uniform(1.0, 64)?)?;

    let exact = EigenSeries::new(&[5000.0 * (1.0 - angle.cos())], &[0.0], &[1.0], 1e-2, 1.0)?;
    println!("cost {:.8}, exact {:.8}", solution.cost(), exact.cost());
    Ok(())
}
