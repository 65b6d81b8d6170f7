"""Tries each documented limit just past its edge, with 1 GB of memory and a second of time.

Usage: limits.py RKOPT, where RKOPT is the program.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BANNER = "%%MatrixMarket matrix coordinate real general\n"
MESH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n"
ON_MATRIX, ON_MESH = "stiffness = 'data'", "mesh = 'data'"


def problem(space: str = "cells = 2", steps: int = 1, initial: str = "0") -> str:
    rest = f"[state]\ninitial = '{initial}'\n[control]\nweight = 1\n[terminal]\ntarget = 1"
    return f"[space]\n{space}\n[time]\nsteps = {steps}\n{rest}"


def listed(section: str, value: str, count: int) -> str:
    return f"\n[{section}]" + "".join(f"\na{index} = {value}" for index in range(count))


TABLE = "\n[tables]\ng = { file = 'data', argument = 1, column = 2 }"
MEASURED = "\n[[measurement]]\nof = 't'\ntimes = [1]\nvalues = [1]"
ROWS = "".join(f"{row},1\n" for row in range(100_001))

# The name, the command, the problem file, the file `data` or its size, and a part of the message.
CASES: list[tuple[str, str, str, str | int, str]] = [
    ("stages", "analyze gauss-65", "", "", "64"),
    ("stages in a file", "analyze data", "", ("1 " * 65 + "\n") * 66, "64"),
    ("order", "conditions --order 13", "", "", "12"),
    ("order of an analysis", "analyze rk4 --max-order 13", "", "", "12"),
    ("steps", "solve p", problem(steps=10_000_001), "", "10000000"),
    ("expression length", "solve p", problem(initial="1+" * 2048 + "1"), "", "4096"),
    ("expression depth", "solve p", problem(initial="(" * 65 + "1" + ")" * 65), "", "64"),
    ("definitions", "solve p", problem() + listed("define", "'1'", 1001), "", "1000"),
    ("outputs", "solve p", problem() + listed("outputs", "{ at = 0 }", 1001), "", "1000"),
    ("controls", "solve p", problem() + listed("controls", "{}", 1001), "", "1000"),
    ("misfits", "solve p", problem() + "\n[[tracking]]" * 65, "", "64"),
    ("measurements", "solve p", problem() + MEASURED * 1001, "", "1000"),
    ("values of a table", "solve p", problem() + TABLE, ROWS, "100000"),
    ("tableau file", "analyze data", "", 2**20 + 1, "1048576"),
    ("problem file", "solve data", "", 2**24 + 1, "16777216"),
    ("matrix file", "solve p", problem(ON_MATRIX), 2**32 + 1, "4294967296"),
    ("mesh file", "solve p", problem(ON_MESH), 2**32 + 1, "4294967296"),
    ("endless file", "solve p", problem("stiffness = '/dev/zero'"), "", "67108864"),
    ("rows", "solve p", problem(ON_MATRIX), BANNER + "100000001 1 1\n1 1 1", "100000000"),
    ("empty rows", "solve p", problem(ON_MATRIX), BANNER + "1000001 1000001 1\n1 1 1", "entries"),
    ("degree in 1D", "solve p", problem("cells = 2\ndegree = 65"), "", "64"),
    ("degree in 2D", "solve p", problem("cells = [2, 2]\ndegree = 17"), "", "16"),
    ("degree in 3D", "solve p", problem("cells = [2, 2, 2]\ndegree = 9"), "", "8"),
    ("refinements", "solve p", problem("cells = 2\nrefine = 13"), "", "12"),
    ("points of a box", "solve p", problem("cells = 2147483647"), "", "2147483647"),
    ("points of a file", "solve p", problem(ON_MESH), MESH + "2147483648\n1 0 0 0", "data"),
    ("memory of a mesh", "solve p", problem("cells = [9000, 9000]"), "", "memory"),
    ("memory of refining", "solve p", problem("cells = [9, 9]\nrefine = 12"), "", "memory"),
    (
        "memory of a solve",
        "solve p --solver iterative",
        problem("cells = 9999", 99999),
        "",
        "memory",
    ),
]


def cap_memory() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))


def refused(name: str, arguments: str, text: str, data: str | int, expected: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p").write_text(text)
        with Path(folder, "data").open("w") as file:
            file.truncate(data) if isinstance(data, int) else file.write(data)
        command, start = [str(Path(sys.argv[1]).resolve()), *arguments.split()], time.perf_counter()
        run = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, preexec_fn=cap_memory, timeout=20
        )
    seconds = time.perf_counter() - start
    good = run.returncode == 2 and expected in run.stderr and seconds < 1
    print(f"{'ok' if good else 'FAILED'} {name}, {seconds:.2f} s: {run.stderr.strip()[:160]}")
    return good


if __name__ == "__main__":
    sys.exit(not all([refused(*case) for case in CASES]))
