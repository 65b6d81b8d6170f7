"""Two problems as a user of dolfin-adjoint would script them: the midpoint rule and L-BFGS-B.

It runs in an environment of its own. Usage: taped.py control|fit CELLS STEPS

It prints the cost and the seconds. The imports and the compilation of the forms are not timed.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import dolfin
import dolfin_adjoint as taped
import numpy as np
import ufl
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from scipy.optimize import Bounds, minimize
from workloads import COOLING_LOG, NU, SIGMA, WAVE

# L-BFGS-B ends when a step gains less than this share of the cost.
LEAST_GAIN = 1e-5


class Recording(NamedTuple):
    cost: Any
    unknowns: list[Any]
    bounds: tuple[float, float]
    unit: float
    """A change of each entry that changes the cost by about 1. L-BFGS-B knows no other norm."""


def wave(space: Any) -> Any:
    formula = WAVE.replace("*x", "*x[0]").replace("*y", "*x[1]")
    return taped.interpolate(taped.Expression(formula, degree=1), space)


def control(space: Any, steps: int) -> Recording:
    test, tau, shape = dolfin.TestFunction(space), taped.Constant(1 / steps), wave(space)
    controls = [taped.Function(space) for _ in range(steps)]
    y, before = taped.Function(space), taped.Function(space)
    middle, cost = (y + before) / 2, 0
    for k, u in enumerate(controls):
        diffusion = ufl.inner(ufl.grad(middle), ufl.grad(test))
        taped.solve((((y - before) / tau + middle**3 - u) * test + diffusion) * ufl.dx == 0, y)
        misfit = middle - taped.Constant((k + 0.5) / steps) * shape
        cost += taped.assemble(tau / 2 * (misfit**2 + NU * u**2) * ufl.dx)
        before.assign(y)
    return Recording(cost, controls, (-10, 10), (space.dim() * steps / NU) ** 0.5)


def fit(space: Any, steps: int) -> Recording:
    test, tau = dolfin.TestFunction(space), taped.Constant(1 / steps)
    x = ufl.SpatialCoordinate(space.mesh())
    a, b = taped.Constant(0.05), taped.Constant(0.0)
    y, before = wave(space), wave(space)
    middle, cost = (y + before) / 2, 0
    for k in range(1, steps + 1):
        diffusion = (a + b * middle) * ufl.inner(ufl.grad(middle), ufl.grad(test))
        taped.solve(((y - before) / tau * test + diffusion) * ufl.dx == 0, y)
        before.assign(y)
        for corner, values in enumerate(COOLING_LOG):
            sample, rest = divmod(k * len(values), steps)
            if rest == 0:
                mean = taped.assemble(25 * ((x[0] - 1 + corner) * (x[1] - 1)) ** 4 * y * ufl.dx)
                cost += ((mean - values[sample - 1]) / SIGMA) ** 2 / 2
    return Recording(cost, [a, b], (0, 0.2), SIGMA / 10)


def solve(record: Callable[[Any, int], Recording], cells: int, steps: int) -> float:
    taped.set_working_tape(taped.Tape())
    space = dolfin.FunctionSpace(taped.UnitSquareMesh(cells, cells), "P", 1)
    cost, unknowns, (lower, upper), unit = record(space, steps)
    reduced = ReducedFunctionalNumPy(cost, [taped.Control(own) for own in unknowns])
    # In these units the cost starts from 1.
    first = float(cost)
    unit *= first**0.5

    def evaluate(scaled: Any) -> tuple[float, Any]:
        return reduced(unit * scaled) / first, unit * reduced.derivative() / first

    start = np.asarray(reduced.get_controls()) / unit
    bounds = Bounds(lower / unit, upper / unit)
    options = {"ftol": LEAST_GAIN, "gtol": 0}
    found = minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return float(found.fun * first)


if __name__ == "__main__":
    dolfin.set_log_level(dolfin.LogLevel.ERROR)
    problem = {"control": control, "fit": fit}[sys.argv[1]]
    solve(problem, 2, 4)
    begun = time.perf_counter()
    least = solve(problem, int(sys.argv[2]), int(sys.argv[3]))
    print(json.dumps({"cost": least, "seconds": time.perf_counter() - begun}))
