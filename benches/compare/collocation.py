"""Direct collocation with CasADi and IPOPT. Only IPOPT's own solve is timed."""

import time
from typing import Any

import casadi
import numpy as np
from baseline import RADAU, WEIGHTS, Discrete, Result
from workloads import Workload

ROOT_15 = np.sqrt(15)
GAUSS = np.array(
    [
        [5 / 36, 2 / 9 - ROOT_15 / 15, 5 / 36 - ROOT_15 / 30],
        [5 / 36 + ROOT_15 / 24, 2 / 9, 5 / 36 - ROOT_15 / 24],
        [5 / 36 + ROOT_15 / 30, 2 / 9 + ROOT_15 / 15, 5 / 36],
    ]
)
GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18


def minimise(unknowns: list[Any], cost: Any, equations: list[Any], **options: str) -> Result:
    problem = {"x": casadi.veccat(*unknowns), "f": cost, "g": casadi.veccat(*equations)}
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-9, **options}
    solver = casadi.nlpsol("solver", "ipopt", problem, {"ipopt": ipopt, "print_time": False})
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = solver(x0=0, lbg=0, ubg=0)
        seconds.append(time.perf_counter() - start)
    assert solver.stats()["success"]
    return Result(float(result["f"]), solver.stats()["iter_count"], sorted(seconds)[1])


def rayleigh(steps: int) -> Result:
    tau, y, cost = 2.5 / steps, casadi.DM([-5, -5]), 0
    unknowns, equations = [], []
    for _ in range(steps):
        x, u, end = casadi.SX.sym("x", 2, 3), casadi.SX.sym("u", 1, 3), casadi.SX.sym("y", 2)
        slopes = casadi.vertcat(x[1, :], -x[0, :] + (1.4 - 0.14 * x[1, :] ** 2) * x[1, :] + 4 * u)
        equations += [x - casadi.repmat(y, 1, 3) - tau * slopes @ GAUSS.T]
        equations += [end - y - tau * slopes @ GAUSS_WEIGHTS]
        cost += tau * (x[0, :] ** 2 + u**2) @ GAUSS_WEIGHTS
        unknowns += [x, u, end]
        y = end
    return minimise(unknowns, cost, equations)


def heat(workload: Workload) -> Result:
    """A workload with control everywhere and a terminal cost, declared to IPOPT as a QP."""
    discrete = Discrete(workload)
    m, a = casadi.DM(discrete.m.tocsc()), casadi.DM(discrete.a.tocsc())
    y, cost, n = casadi.DM(discrete.initial), 0, len(discrete.initial)
    unknowns, equations = [], []
    for _ in range(workload.steps):
        x, u = casadi.SX.sym("x", n, 3), casadi.SX.sym("u", n, 3)
        slopes = m @ u - a @ x
        equations += [m @ (x - casadi.repmat(y, 1, 3)) - discrete.tau * slopes @ RADAU.T]
        cost += workload.nu * discrete.tau * casadi.sum1(u * (m @ u)) @ WEIGHTS
        unknowns += [x, u]
        y = x[:, 2]
    cost += casadi.bilin(m, y - discrete.target, y - discrete.target)
    return minimise(unknowns, cost / 2, equations, hessian_constant="yes", jac_c_constant="yes")
