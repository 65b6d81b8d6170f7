"""The timings that need rkopt's Python package."""

import time
import tomllib
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import numpy as np
import pypardiso
from baseline import Discrete
from scipy.sparse import triu
from tables import require_same_cost
from workloads import Workload

import rkopt

POSITIVE_DEFINITE = 2
SOLVE_PHASE = 33


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return median(once() for _ in range(repeats))


def call(workload: Workload, tolerance: float) -> float:
    sections = tomllib.loads(workload.problem_file(tolerance))
    return seconds(lambda: rkopt.solve(**sections), repeats=1)


def implicit_euler_step(workload: Workload) -> float:
    """The time of a gradient over the number of its solves."""
    sections = tomllib.loads(replace(workload, scheme="radau-iia-1").problem_file(None))
    problem = rkopt.Problem(**sections)
    control = np.ones(problem.control_shape)
    return seconds(lambda: problem.gradient(control)) / (2 * workload.steps)


def pardiso_solve(workload: Workload) -> float:
    discrete = Discrete(workload)
    upper = triu(discrete.m + discrete.tau * discrete.a, format="csr")
    solver = pypardiso.PyPardisoSolver(mtype=POSITIVE_DEFINITE)
    solver.factorize(upper)
    solver.set_phase(SOLVE_PHASE)
    # The public call would compare the whole matrix with its stored copy each time.
    return seconds(lambda: solver._call_pardiso(upper, discrete.initial), repeats=65)


def predictive_rounds(noise: float) -> list[tuple[int, int, float]]:
    """The furnace, anew after each held interval: steps without a start and with one, and the
    ratio of their times. The measured state is off the plan by up to a relative `noise`."""
    problem = rkopt.Problem("examples/furnace/problem.toml")
    plan, rounds = problem.solve(), []
    for count in range(1, 7):
        measured = plan.state[2] * (1 + noise * np.sin(7 * count))
        problem.update(
            state={"initial": measured}, time={"start": plan.times[2], "steps": len(plan.times) - 3}
        )
        begun = time.perf_counter()
        cold = problem.solve()
        between = time.perf_counter()
        plan = problem.solve(start=plan.shifted(plan.times[2] - plan.times[0]))
        ratio = (time.perf_counter() - between) / (between - begun)
        require_same_cost(plan.cost, cold.cost)
        rounds.append((cold.iterations, plan.iterations, ratio))
    return rounds
