//! Makes the paths of a trajectory solve the scheme for their drives again.
//!
//! A sum of steps does so only to the rounding of its largest term, and no defect shows that.

use rkopt_core::vector::{add, add_scaled, copy, difference, scale, subtract, zeros};
use rkopt_core::{Real, Result, Transpose};

use super::{Step, StepValues, Stepper};
use crate::discrete::{Model, Trajectory};

/// The values at the grid points stay, so that no growing mode comes into play. Each step is taken
/// anew, and a ramp closes its gap to the next value.
pub(crate) fn reconcile<'p, T: Real>(
    model: &Model<'p, T>,
    stepper: &mut Stepper<'p, T>,
    trajectory: &mut Trajectory<T>,
) -> Result<()> {
    // The drives do not determine the algebraic unknowns.
    if model.algebraic.is_some() {
        return Ok(());
    }
    let layout = model.layout;
    stepper.stretch(model, &model.terms.clock.unstretched())?;
    let mut values = StepValues::new(layout);
    let mut inertia = zeros(layout.n);
    let mut decay = zeros(layout.n);
    let accuracy = T::epsilon();
    let total_weight = model.time.tableau.b().sum();
    for k in (0..layout.steps).filter(|&k| !model.time.grid.is_instant(k)) {
        for side in [Transpose::No, Transpose::Yes] {
            let (path, from, to) = match side {
                Transpose::No => (&mut trajectory.state, k, k + 1),
                Transpose::Yes => (&mut trajectory.adjoint, k + 1, k),
            };
            copy(&mut values.value, path.points.at(from));
            copy(&mut values.drive, path.drive.step(k));
            let step = Step::new(model, k, side, &[], &accuracy);
            stepper.take(step, &mut values)?;
            copy(path.stages.step_mut(k), &values.stages);

            let mut ramp = difference(path.points.at(to), &values.value);
            if side == Transpose::Yes {
                subtract(&mut ramp, trajectory.jumps.at(k));
            }
            scale(&mut ramp, &total_weight.clone().recip());
            model.operator.mass(&ramp, &mut inertia);
            scale(&mut inertia, &step.tau().clone().recip());
            stepper.shifts().pencil.stiffness(side, &ramp, &mut decay);
            for (i, slot) in layout.slots_of(k).enumerate() {
                let part = match side {
                    Transpose::No => model.time.tableau.c()[i].clone(),
                    Transpose::Yes => total_weight.clone() - &model.time.adjoint.c()[i],
                };
                add_scaled(path.stages.at_mut(slot), &part, &ramp);
                add_scaled(path.drive.at_mut(slot), &part, &decay);
                add(path.drive.at_mut(slot), &inertia);
            }
        }
    }

    Ok(())
}
