"""Checks each kind of term of a problem file against a transcription for IPOPT.

All problems lie on four linear elements, with four steps of the two-stage Radau scheme. Their
terms are polynomials, so the rules of quadrature cannot differ.

Usage: language.py RKOPT, where RKOPT is the program.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import skfem

from examples import at_points, cost, radau

STEPS = 4
BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 5)), skfem.ElementLineP1(), intorder=7)
VALUES, SLOPES = at_points(BASIS, lambda f: f), at_points(BASIS, lambda f: f.grad[0])
X, DX = casadi.DM(np.ravel(BASIS.global_coordinates())), casadi.DM(BASIS.dx.ravel())
NODES = casadi.DM(BASIS.doflocs[0])
MASS = VALUES.T @ casadi.diag(DX) @ VALUES
LEFT, RIGHT = casadi.DM.eye(5)[:, 0], casadi.DM.eye(5)[:, 4]


def load(density: Any) -> Any:
    return VALUES.T @ (DX * density)


def conduction(y: Any, conductivity: Any = 1) -> Any:
    return -SLOPES.T @ (DX * conductivity * (SLOPES @ y))


def integral(density: Any) -> Any:
    return casadi.dot(DX, density)


@dataclass
class Stage:
    time: Any
    weight: Any
    state: Any
    rate: Any


class Transcription(casadi.Opti):  # type: ignore[misc]
    """A case takes each stage in turn, and states there what `rate` is."""

    def bounded_variable(self, lower: float, upper: float, count: int = 1) -> Any:
        values = self.variable(count)
        self.subject_to(self.bounded(lower, values, upper))
        self.set_initial(values, (lower + upper) / 2)
        return values

    def stages(self, initial: Any, end: Any = 1) -> Iterator[Stage]:
        nodes, a = radau(2)
        tau, count = end / STEPS, initial.shape[0]
        for k in range(STEPS):
            rates = self.variable(count, 2)
            for i, node in enumerate(nodes):
                state = initial + tau * rates @ a[i]
                yield Stage(tau * (k + node), tau * a[-1, i], state, rates[:, i])
            initial = state


def coefficients(p: Transcription) -> Any:
    total, k = 0, p.bounded_variable(0.5, 2)
    for s in p.stages(k * NODES):
        u, y = p.bounded_variable(0, 3), VALUES @ s.state
        inside = conduction(s.state, k + u * y**2) - load(u * (SLOPES @ s.state) + k * y)
        p.subject_to(MASS @ s.rate == inside + RIGHT * u * (2 - s.state[4]))
        total += s.weight * (u**2 / 10 + integral((y - 1) ** 2))
    return total + integral((SLOPES @ s.state) ** 2)


def lag_with_rate_and_budget(p: Transcription) -> Any:
    total, spent = 0, 0
    for s in p.stages(casadi.DM.zeros(7)):
        y, heater, u = s.state[:5], s.state[5], s.state[6]
        p.subject_to(MASS @ s.rate[:5] == conduction(y) + LEFT * (heater - y[0]))
        p.subject_to(s.rate[5] == 4 * (u - heater) - integral(VALUES @ y) ** 2)
        p.subject_to(p.bounded(-6, s.rate[6], 6))
        p.subject_to(y[0] <= 0.6)
        total, spent = total + s.weight * (y[4] - 1) ** 2, spent + s.weight * u**2
    p.subject_to(spent <= 2)
    return total


def free_time_and_dirichlet(p: Transcription) -> Any:
    end, total = p.bounded_variable(0.1, 2), 0
    for s in p.stages(casadi.DM.zeros(5), end):
        u = p.bounded_variable(0, 9)
        p.subject_to(s.rate[0] == u - s.state[0])
        # In M, a driven node changes as its neighbour does.
        rate = casadi.vertcat(s.rate[1], s.rate[1:])
        p.subject_to((MASS @ rate - conduction(s.state) - load(s.time * X))[1:] == 0)
        total += s.weight * u**2 / 20
    p.subject_to(s.state[4] >= 1)
    return total + end


def periodic_with_moving_point(p: Transcription) -> Any:
    total, first = 0, p.variable(5)
    for s in p.stages(first):
        u, excess = p.variable(), p.bounded_variable(0, 9)
        p.subject_to(MASS @ s.rate == conduction(s.state) + load(u * X - VALUES @ s.state))
        p.subject_to(s.state[4] - 0.5 <= excess)
        probe = casadi.DM(BASIS.probes(np.array([[s.time]])).toarray()) @ s.state
        total += s.weight * ((probe - s.time) ** 2 + u**2 / 100 + excess / 5)
    p.subject_to(s.state == first)
    return total


def fields(p: Transcription) -> Any:
    total, k = 0, VALUES @ p.bounded_variable(0.1, 2, 5)
    for s in p.stages(NODES):
        r, y = VALUES @ p.bounded_variable(-1, 1, 5), VALUES @ s.state
        p.subject_to(MASS @ s.rate == conduction(s.state, k) + load(r * y))
        total += s.weight * integral(r**2 / 10 + (y - 2 * X) ** 2)
    return total + integral((k - 1) ** 2) / 10


def sparse_with_misfits(p: Transcription) -> Any:
    total = 0
    for s in p.stages(casadi.DM.zeros(5)):
        up, down, y = p.bounded_variable(0, 9, 2), p.bounded_variable(0, 9, 2), VALUES @ s.state
        u = up - down
        p.subject_to(MASS @ s.rate == conduction(s.state) + load(u[0] * X + u[1] * (1 - X)))
        misfits = integral((X < 0.5) * (y - 1) ** 2) + 2 * (s.state[4] + 1) ** 2
        total += s.weight * ((misfits + casadi.sumsqr(u) / 100) / 2 + casadi.sum1(up + down) / 20)
    return total


CASES: dict[Callable[[Transcription], Any], str] = {
    coefficients: """
        space.diffusion = 'k + u * state^2'
        space.convection = ['u']
        space.reaction = 'k'
        state.initial = 'k * x'
        boundary = { on = 'right', robin = 'u', flux = '2 * u' }
        controls.u = { lower = 0, upper = 3 }
        parameters.k = { lower = 0.5, upper = 2 }
        outputs = { miss.integral = '(state - 1)^2', bent.integral = 'diff(state, x)^2' }
        cost = { running = 'u^2 / 10 + miss', terminal = 'bent' }""",
    lag_with_rate_and_budget: """
        boundary = { on = 'left', flux = 'heater - state' }
        states.heater = { initial = 0, slope = '4 * (u - heater) - m^2' }
        controls.u = { initial = 0, rate = 6 }
        outputs = { m.mean = 'state', near.at = 0, far.at = 1 }
        constraint = [{ path = 'near', upper = 0.6 }, { integral = 'u^2', upper = 2 }]
        cost.running = '(far - 1)^2'""",
    free_time_and_dirichlet: """
        time.end = { guess = 1, lower = 0.1, upper = 2 }
        boundary = { on = 'left', dirichlet = 'w' }
        state.source = 't * x'
        states.w = { initial = 0, slope = 'u - w' }
        controls.u = { lower = 0, upper = 9 }
        outputs.far.at = 1
        constraint = { end = 'far', lower = 1 }
        cost = { running = 'u^2 / 20', terminal = 'T' }""",
    periodic_with_moving_point: """
        state = { initial = 'periodic', source = 'u * x - state' }
        controls.u = {}
        outputs = { probe.at = 't', far.at = 1 }
        constraint = { path = 'far', upper = 0.5, soft = 0.2 }
        cost.running = '(probe - t)^2 + u^2 / 100'""",
    fields: """
        space.diffusion = 'k'
        state = { initial = 'x', source = 'r * state' }
        controls.r = { field = true, lower = -1, upper = 1 }
        parameters.k = { field = true, lower = 0.1, upper = 2 }
        outputs = { all.integral = 'r^2 / 10 + (state - 2 * x)^2', odd.integral = '(k - 1)^2' }
        cost = { running = 'all', terminal = 'odd / 10' }""",
    sparse_with_misfits: """
        control = { actuators = ['x', '1 - x'], weight = 0.01, sparsity = 0.05 }
        tracking = [{ region = 'x < 0.5', target = 1 }, { points = [[1]], target = -1, weight = 2 }]
        """,
}


def main() -> int:
    head = f"space.cells = 4\ntime.steps = {STEPS}\ntime.scheme = 'radau-iia-2'"
    gaps = []
    for case, text in CASES.items():
        program = Transcription()
        total = case(program)
        program.minimize(total)
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
        program.solver("ipopt", {"print_time": False}, settings)
        theirs = float(program.solve().value(total))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "p.toml").write_text(head + text)
            ours = cost(Path(folder, "p.toml"))
        gaps.append(abs(ours / theirs - 1))
        print(f"{case.__name__:28}{ours:.12g}  IPOPT {theirs:.12g}  {gaps[-1]:.0e}")
    return int(not all(gap < 1e-8 for gap in gaps))


if __name__ == "__main__":
    sys.exit(main())
