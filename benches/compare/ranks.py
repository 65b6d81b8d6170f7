"""The figures of rkopt-mpi and of checkpoints, as Markdown. It takes 20 minutes on an idle machine.

Usage: ranks.py RKOPT RKOPT_MPI [SECTION...], where both are release builds. It needs Open MPI.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tables import header, require_same_cost, row
from workloads import B_SOLID, Workload, solved

# Runs one rank, and leaves its peak memory in a file.
LAUNCHER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
open(f"memory.{os.environ['OMPI_COMM_WORLD_RANK']}", "w").write(str(usage.ru_maxrss))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Job:
    report: dict[str, Any]
    seconds: float
    gigabytes: list[float]


def job(problem: str, ranks: int) -> Job:
    options = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    options["OMPI_MCA_btl"] = "self,vader"
    launcher = ["mpirun", "--oversubscribe", "-n", str(ranks), sys.executable, "-S", "-c", LAUNCHER]
    program = [str(Path(sys.argv[2]).resolve()), "solve", "problem.toml", "--json"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "problem.toml").write_text(problem)
        start = time.perf_counter()
        output = subprocess.check_output(launcher + program, cwd=folder, env=os.environ | options)
        seconds = time.perf_counter() - start
        memory = [int(path.read_text()) * 1024 / 1e9 for path in sorted(folder.glob("memory.*"))]
    return Job(json.loads(output), seconds, memory)


def million() -> None:
    header("ranks", "s", "GB of each rank", "basis vectors", "residual")
    problem = replace(B_SOLID, cells=99).problem_file(1e-8)
    costs = []
    for ranks in [2, 1, 4]:
        run = job(problem, ranks)
        costs.append(float(run.report["cost"]))
        require_same_cost(costs[-1], costs[0], 1e-9)
        memory = ", ".join(f"{size:.1f}" for size in run.gigabytes)
        row(ranks, run.seconds, memory, run.report["basis_size"], float(run.report["residual"]))


def checkpoints() -> None:
    header("--memory", "s", "GB", "time over the first's", "Newton steps")
    workload = Workload(1e-3, terminal=True, tracking=True, actuators=True, cubic=True)
    problem = replace(workload, cells=32, steps=2000).problem_file(None)
    whole = solved(problem)
    row("none", whole.seconds, whole.gigabytes, 1, whole.report["iterations"])
    tenth = f"{int(whole.gigabytes * 1e9 / 10) >> 20}M"
    run = solved(problem, "--memory", tenth)
    require_same_cost(run.report["cost"], float(whole.report["cost"]), 1e-12)
    row(tenth, run.seconds, run.gigabytes, run.seconds / whole.seconds, run.report["iterations"])


SECTIONS: list[Callable[[], None]] = [million, checkpoints]

if __name__ == "__main__":
    named = {section.__name__: section for section in SECTIONS}
    for name in sys.argv[3:] or named:
        named[name]()
