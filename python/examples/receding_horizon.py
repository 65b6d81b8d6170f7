"""Model predictive control of a rod that heats itself, with two coolers of limited power.

Each round plans for half a second from the measured state, and applies the first interval. The
plant is not the model: it heats faster, the more so the hotter it is, and its coolers are weaker.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import rkopt

INTERVAL = 0.05
INTERVALS_AHEAD = 10
POWER = 30
COOLERS = ["abs(x - 0.3) < 0.1", "abs(x - 0.7) < 0.1"]
ROD: dict[str, Any] = dict(
    space=dict(cells=100, reaction=-15), boundary=[dict(on="all", dirichlet=0)]
)


def plant(state: NDArray[np.float64], powers: NDArray[np.float64]) -> NDArray[np.float64]:
    """The state after one interval."""
    cooling = " + ".join(
        f"0.9 * ({power}) * ({cooler})" for power, cooler in zip(powers, COOLERS, strict=True)
    )
    run = rkopt.simulate(
        **ROD,
        state=dict(initial=state, source=cooling, nonlinearity="-0.5 * (y + y^3)"),
        time=dict(end=INTERVAL, steps=4),
    )
    return np.asarray(run.state[-1])


def run(rounds: int, noise: float) -> NDArray[np.float64]:
    """The highest temperature after each round. Without control it would grow like exp(5 t)."""
    model = rkopt.Problem(
        **ROD,
        time=dict(end=INTERVAL * INTERVALS_AHEAD, steps=INTERVALS_AHEAD),
        control=dict(weight=1e-4, actuators=COOLERS, lower=-POWER, upper=POWER, hold=INTERVAL),
        tracking=dict(target=0),
    )
    assert model.nodes is not None
    x = model.nodes[:, 0]
    random = np.random.default_rng(1)
    state = np.sin(np.pi * x)
    start = None
    peaks = []
    for _ in range(rounds):
        measured = state + noise * random.standard_normal() * x * (1 - x)
        model.update(state=dict(initial=measured))
        plan = model.solve(start=start)
        state = plant(state, plan.control[0, 0])
        start = plan.shifted(INTERVAL)
        peaks.append(abs(state).max())
    return np.array(peaks)


if __name__ == "__main__":
    for count, peak in enumerate(run(rounds=20, noise=0.02), 1):
        print(f"t = {count * INTERVAL:.2f}: the peak is {peak:.4f}")
