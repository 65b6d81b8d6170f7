"""The opponent for a ceiling on the state: the map from two actuators to the states, and DAQP.

With equal steps, one impulse response for each actuator and stage gives that whole map. The cost
is then a dense quadratic, and each round takes in the worst violated node of each stage.
"""

import time
from typing import Any

import casadi
import numpy as np
import skfem
from baseline import NODES, RADAU, WEIGHTS, Array, Discrete, Result, Stepper, times
from workloads import Workload


def heater(discrete: Discrete, centre: float) -> Array:
    def load(v: Any, at: Any) -> Any:
        return v * np.exp(-30 * ((at.x[0] - 0.6) ** 2 + (at.x[1] - centre) ** 2))

    basis = skfem.Basis(discrete.mesh, discrete.mesh.elem(), intorder=4)
    return np.asarray(skfem.LinearForm(load).assemble(basis))


def response(stepper: Stepper, start: Array, impulse: Array | None, steps: int) -> Array:
    """The stages of all steps, after a forcing in the first."""
    y, states = start, []
    for k in range(steps):
        y, stages = stepper.step(y, impulse if k == 0 else None)
        states.append(stages)
    return np.array(states)


def solve(workload: Workload, height: float, tolerance: float = 1e-8) -> Result:
    """The ceiling is `height + exp(−40 t)`. The time counts from the factorisations on."""
    d, steps = Discrete(workload), workload.steps
    x, loads = d.mesh.p[0], [heater(d, centre) for centre in [0.4, 0.7]]
    start = time.perf_counter()
    stepper = Stepper(RADAU, d, [])
    free = response(stepper, d.initial, None, steps)
    impulses = [np.outer(stage, load) for stage in np.eye(3) for load in loads]
    # By lag, stage, impulse and node.
    pulses = np.stack([response(stepper, 0 * x, impulse, steps) for impulse in impulses], axis=2)

    weighted = times(d.m, pulses.reshape(-1, len(x))).reshape(pulses.shape)
    hessian = np.diag(np.tile(np.repeat(workload.nu * d.tau * WEIGHTS, 2), steps))
    gradient, constant = np.zeros(6 * steps), 0.0
    for stage in range(3):
        flat = weighted[:, stage].reshape(6 * steps, -1)
        gram = flat @ pulses[:, stage].reshape(6 * steps, -1).T
        misfits = free[:, stage] - d.target
        pulls, squares = misfits @ flat.T, np.einsum("ij,ij->i", misfits, times(d.m, misfits))
        for k in range(steps):
            weight = d.tau * WEIGHTS[stage] + (k == steps - 1 and stage == 2)
            lags = (6 * np.arange(k, -1, -1)[:, None] + np.arange(6)).ravel()
            hessian[: len(lags), : len(lags)] += weight * gram[np.ix_(lags, lags)]
            gradient[: len(lags)] += weight * pulls[k, lags]
            constant += weight * squares[k] / 2

    ceilings = height + np.exp(-40 * d.tau * (np.arange(steps)[:, None] + NODES))
    rows: list[Array] = []
    room: list[float] = []
    u, rounds = np.linalg.solve(hessian, -gradient), 0
    while True:
        lagged = np.zeros((steps, 6 * steps))
        for k in range(steps):
            lagged[k, : 6 * (k + 1)] = u.reshape(steps, 6)[k::-1].ravel()
        known = len(rows)
        for stage in range(3):
            states = free[:, stage] + lagged @ pulses[:, stage].reshape(6 * steps, -1)
            for k, node in enumerate(states.argmax(axis=1)):
                if states[k, node] > ceilings[k, stage] + tolerance:
                    row = pulses[k::-1, stage, :, node].ravel()
                    rows.append(np.pad(row, (0, 6 * steps - len(row))))
                    room.append(ceilings[k, stage] - free[k, stage, node])
        if len(rows) == known:
            cost = constant + u @ (gradient + hessian @ u / 2)
            return Result(float(cost), rounds, time.perf_counter() - start)
        h, a = casadi.DM(hessian), casadi.DM(np.array(rows))
        options = {"daqp": {"primal_tol": tolerance / 10}}
        program = casadi.conic("rows", "daqp", {"h": h.sparsity(), "a": a.sparsity()}, options)
        u, rounds = program(h=h, g=gradient, a=a, uba=room)["x"].full().ravel(), rounds + 1
