"""The benchmark's problems, and a timed run of the rkopt program on one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

INDICATOR = "(x > 0.4) * (x < 0.8) * (y > 0.2) * (y < 0.8)"
MOVING = "(abs(x - 0.2 - 0.6*t) < 0.2) * (y > 0.2) * (y < 0.8)"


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

    def problem_file(self, tolerance: float | None) -> str:
        lines = [
            f"[space]\ncells = {[self.cells] * self.dim}",
            f"[time]\nsteps = {self.steps}\nscheme = '{self.scheme}'",
            "[state]\ninitial = 'exp(-30*((x - 0.3)^2 + (y - 0.4)^2))'",
            f"[control]\nweight = {self.nu}\n{self.bounds}",
            "region = 'x > 0.5'" * self.half,
            f"[terminal]\ntarget = '{INDICATOR}'" * self.terminal,
            f"[tracking]\ntarget = '{MOVING if self.moving else INDICATOR}'" * self.tracking,
            f"[solver]\ntolerance = {tolerance}" if tolerance else "",
        ]
        return "\n".join(lines)


A = Workload(1e-3, terminal=True, tracking=False)
B = Workload(1e-3, terminal=True, tracking=True, half=True)
C = Workload(1e-5, terminal=False, tracking=True)
C_MOVING = replace(C, moving=True)
B_SOLID = replace(B, dim=3, cells=24)


@dataclass
class Run:
    report: dict[str, Any]
    seconds: float
    gigabytes: float

    @property
    def work(self) -> str:
        size = self.report.get("basis_size")
        return f"{size} basis vectors" if size else f"{self.report['iterations']} iterations"


def command(*arguments: str) -> Run:
    """The whole process, from its start to its exit. The program is the script's first argument."""
    start = time.perf_counter()
    with subprocess.Popen([sys.argv[1], *arguments, "--json"], stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise RuntimeError(f"rkopt {' '.join(arguments)} failed")
    return Run(json.loads(output), time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9)


def rkopt(
    workload: Workload, tolerance: float | None = None, solver: str = "auto", repeats: int = 1
) -> Run:
    """The run with the median time."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.toml")
        path.write_text(workload.problem_file(tolerance))
        runs = [command("solve", str(path), "--solver", solver) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]
