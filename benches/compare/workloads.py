"""The benchmark's problems, and a timed run of the rkopt program on one."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

INDICATOR = "(x > 0.4) * (x < 0.8) * (y > 0.2) * (y < 0.8)"
MOVING = "(abs(x - 0.2 - 0.6*t) < 0.2) * (y > 0.2) * (y < 0.8)"
ACTUATORS = [f"exp(-30*((x - 0.6)^2 + (y - {y})^2))" for y in [0.4, 0.7]]
LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss)
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Workload:
    nu: float
    terminal: bool
    tracking: bool
    half: bool = False
    moving: bool = False
    cells: int = 128
    dim: int = 2
    steps: int = 32
    scheme: str = "radau-iia-3"
    bounds: str = ""
    ceiling: str = ""
    actuators: bool = False
    cubic: bool = False
    reaction: float = 0
    boundary: bool = False
    convection: bool = False
    mesh: str = ""

    def problem_file(self, tolerance: float | None) -> str:
        time = f"[time]\nsteps = {self.steps}\nscheme = '{self.scheme}'"
        solver = f"[solver]\ntolerance = {tolerance}" if tolerance else ""
        return "\n".join([self.without_time(), time, solver])

    def without_time(self) -> str:
        lines = [
            "[space]",
            self.mesh or f"cells = {[self.cells] * self.dim}",
            "convection = [5, 2]" * self.convection,
            f"reaction = {self.reaction}" if self.reaction else "",
            "[state]\ninitial = 'exp(-30*((x - 0.3)^2 + (y - 0.4)^2))'",
            f"upper = '{self.ceiling}'" if self.ceiling else "",
            "nonlinearity = 'y^3'" * self.cubic,
            f"[control]\nweight = {self.nu}\n{self.bounds}",
            "region = 'x > 0.5'" * self.half,
            "boundary = 'right'" * self.boundary,
            f"actuators = {ACTUATORS}" * self.actuators,
            f"[terminal]\ntarget = '{INDICATOR}'" * self.terminal,
            f"[tracking]\ntarget = '{MOVING if self.moving else INDICATOR}'" * self.tracking,
        ]
        return "\n".join(lines)


A = Workload(1e-3, terminal=True, tracking=False)
B = Workload(1e-3, terminal=True, tracking=True, half=True)
C = Workload(1e-5, terminal=False, tracking=True)
C_MOVING = replace(C, moving=True)
B_SOLID = replace(B, dim=3, cells=24)

# The problems of taped.py, without their grids.
WAVE = "cos(pi*x) * cos(pi*y)"
NU = 1e-3
SIGMA = 0.01
# Weighted means near the corners (0, 0) and (1, 0), at four times.
COOLING_LOG = [[0.41, 0.29, 0.18, 0.13], [-0.45, -0.3, -0.22, -0.13]]
TAPED = {
    "control": f"space.reaction = 'state^2'\ntracking.target = 't * {WAVE}'\n"
    f"control = {{ weight = {NU}, lower = -10, upper = 10 }}\n",
    "fit": f"space.diffusion = 'a + b * state'\nstate.initial = '{WAVE}'\n"
    "parameters.a = { guess = 0.05, lower = 0, upper = 0.2 }\n"
    "parameters.b = { guess = 0, lower = 0, upper = 0.2 }\n"
    + "".join(
        f"[outputs.s{x}]\nintegral = '25 * ((x - {1 - x}) * (y - 1))^4 * state'\n"
        f"[[measurement]]\nof = 's{x}'\nsigma = {SIGMA}\n"
        f"times = [0.25, 0.5, 0.75, 1]\nvalues = {values}\n"
        for x, values in enumerate(COOLING_LOG)
    ),
}


@dataclass
class Run:
    report: dict[str, Any]
    seconds: float
    gigabytes: float

    @property
    def work(self) -> str:
        size = self.report.get("basis_size")
        return f"{size} basis vectors" if size else f"{self.report['iterations']} iterations"


def measured(*arguments: str) -> Run:
    """A whole process that prints JSON, from its start to its exit."""
    # A child inherits its parent's peak memory, so a small interpreter starts it.
    launcher = [sys.executable, "-S", "-c", LAUNCHER, *arguments]
    output, _, usage = subprocess.check_output(launcher).rstrip().rpartition(b"\n")
    seconds, kibibytes = map(float, usage.split())
    return Run(json.loads(output), seconds, kibibytes * 1024 / 1e9)


def command(*arguments: str) -> Run:
    """A run of rkopt, whose path is the script's first argument."""
    return measured(sys.argv[1], *arguments, "--json")


def rkopt(
    workload: Workload, tolerance: float | None = None, solver: str = "auto", repeats: int = 1
) -> Run:
    return solved(workload.problem_file(tolerance), "--solver", solver, repeats=repeats)


def solved(problem: str, *flags: str, repeats: int = 1) -> Run:
    """The run with the median time."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.toml")
        path.write_text(problem)
        runs = [command("solve", str(path), *flags) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]
