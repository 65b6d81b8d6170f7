"""The whole side-by-side benchmark, as Markdown. It takes an hour and an idle machine.

Usage: run.py RKOPT [SECTION...], where RKOPT is a release build with the feature `mp`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import baseline
import collocation
import impulses
import matplotlib.pyplot as plt
import models as transcriptions
import numpy as np
import package
import peer
import skfem
from skfem.models.poisson import laplace, mass
from tables import header, require_same_cost, row
from workloads import B_SOLID, C_MOVING, TAPED, A, B, C, command, measured, rkopt, solved

SCHEMES = ["gauss-1", "gauss-3", "radau-iia-3"]


def built(kind: str, name: str) -> str:
    """The path of a release build of an example or a benchmark."""
    cargo = ["cargo", "build", "-q", "--release", "--features=mp", "--message-format=json"]
    lines = subprocess.check_output([*cargo, f"--{kind}", name], text=True).splitlines()
    return str([path for line in lines if (path := json.loads(line).get("executable"))][-1])


def scipy() -> None:
    header("workload", "SciPy, s", "iterations", "rkopt, s", "with", "ratio")
    cases = {"A": A, "B": B, "C": C, "C, moving target": C_MOVING, "B in 3D": B_SOLID}
    for name, workload in cases.items():
        repeats = 5 if workload in [A, B, C] else 1
        theirs, ours = baseline.solve(workload), rkopt(workload, 1e-8, repeats=repeats)
        require_same_cost(ours.report["cost"], theirs.cost)
        ratio = theirs.seconds / ours.seconds
        row(name, theirs.seconds, theirs.iterations, ours.seconds, ours.work, ratio)
        if workload == B:
            bounded = replace(B, bounds="lower = -3\nupper = 3")
            harder = {"B, −3 ≤ u ≤ 3": bounded, "the same with y³": replace(bounded, cubic=True)}
            for name, case in harder.items():
                ours = rkopt(case, 1e-8, repeats=3)
                row(name, "as for B", "", ours.seconds, ours.work, theirs.seconds / ours.seconds)


def variants() -> None:
    header("B with", "unknowns", "s", "with", "sweeps alone, s")
    plate = Path("examples/plate/plate.msh").resolve()
    cases = {
        "control on x > 1/2": B,
        "control on one side": replace(B, half=False, boundary=True),
        "two actuators": replace(B, half=False, actuators=True),
        "convection": replace(B, convection=True),
        "an unstructured mesh": replace(B, mesh=f"mesh = '{plate}'\nrefine = 3"),
    }
    for name, workload in cases.items():
        run, sweeps = (rkopt(workload, 1e-8, solver, 3) for solver in ["auto", "iterative"])
        require_same_cost(run.report["cost"], float(sweeps.report["cost"]))
        row(name, f"{run.report['dofs']:,}", run.seconds, run.work, sweeps.seconds)


def fastest(
    solve: Callable[[str, int], tuple[float, float]], schemes: list[str], exact: float, error: float
) -> tuple[float, str]:
    """Doubles the steps until one of the schemes has the error. Only that run counts."""
    for steps in [2**power for power in range(3, 11)]:
        runs = [(*solve(scheme, steps), scheme) for scheme in schemes]
        good = [(seconds, name) for cost, seconds, name in runs if abs(cost / exact - 1) <= error]
        if good:
            seconds, scheme = min(good)
            return seconds, f"{steps} steps of {scheme}"
    raise RuntimeError(f"no grid has the error {error}")


def ngsolve() -> None:
    header("error", "NGSolve", "s", "rkopt", "s", "ratio", "rkopt with `accuracy`, s")
    workload = replace(B, cells=64)
    adaptive = f"{workload.without_time()}\n[solver]\ntolerance = {{}}\n[time]\naccuracy = {{}}"
    exact = float(solved(adaptive.format(1e-8, 1e-6)).report["cost"])
    same_grid = rkopt(replace(workload, scheme="radau-iia-1"))
    require_same_cost(same_grid.report["cost"], peer.solve(workload, 1).cost, 1e-6)

    def of_peer(scheme: str, steps: int) -> tuple[float, float]:
        result = peer.solve(replace(workload, steps=steps), peer.THETAS[scheme])
        return result.cost, result.seconds

    def of_rkopt(scheme: str, steps: int) -> tuple[float, float]:
        run = rkopt(replace(workload, steps=steps, scheme=scheme), peer.TOLERANCE, repeats=3)
        return float(run.report["cost"]), run.seconds

    for error in [1e-3, 1e-5]:
        theirs, their_grid = fastest(of_peer, list(peer.THETAS), exact, error)
        ours, our_grid = fastest(of_rkopt, SCHEMES, exact, error)
        unaided = solved(adaptive.format(min(error, peer.TOLERANCE), error))
        require_same_cost(unaided.report["cost"], exact, error)
        row(error, their_grid, theirs, our_grid, ours, theirs / ours, unaided.seconds)


def dolfin_adjoint() -> None:
    """DOLFIN_PYTHON is a command that starts a Python which has it."""
    header("problem", "dolfin-adjoint", "s", "rkopt", "s", "ratio")
    peer_command = [*os.environ["DOLFIN_PYTHON"].split(), "benches/compare/taped.py"]
    cells, error = 32, 1e-3

    def of_peer(name: str, _: str, steps: int) -> tuple[float, float]:
        output = subprocess.check_output([*peer_command, name, str(cells), str(steps)])
        report = json.loads(output.splitlines()[-1])
        return report["cost"], report["seconds"]

    def of_rkopt(name: str, tolerance: float, scheme: str, steps: int) -> tuple[float, float]:
        grids = f"space.cells = {[cells] * 2}\ntime = {{ steps = {steps}, scheme = '{scheme}' }}\n"
        run = solved(f"{grids}solver.tolerance = {tolerance}\n{TAPED[name]}", repeats=3)
        return float(run.report["cost"]), run.seconds

    for name in TAPED:
        exact, _ = of_rkopt(name, 1e-8, "radau-iia-3", 64)
        theirs, their_grid = fastest(partial(of_peer, name), ["implicit midpoint"], exact, error)
        ours, our_grid = fastest(partial(of_rkopt, name, peer.TOLERANCE), SCHEMES, exact, error)
        row(name, their_grid, theirs, our_grid, ours, theirs / ours)


def pardiso() -> None:
    header("mesh of", "PARDISO's solve, ms", "rkopt's whole step, ms")
    for name, workload in {"B": B, "B in 3D": B_SOLID}.items():
        row(
            name, 1e3 * package.pardiso_solve(workload), 1e3 * package.implicit_euler_step(workload)
        )


def python() -> None:
    header("B as a program, s", "as a call from Python, s", "ratio")
    runs = [(rkopt(B, 1e-8).seconds, package.call(B, 1e-8)) for _ in range(9)]
    program, call = map(median, zip(*runs, strict=True))
    row(program, call, call / program)


def sharing() -> None:
    """Two processes at once."""

    def both(solver: str, threads: int) -> float:
        os.environ["RAYON_NUM_THREADS"] = str(threads)
        with ThreadPoolExecutor() as pool:
            return max(run.seconds for run in pool.map(lambda _: rkopt(B, 1e-8, solver), range(2)))

    header("B by", "one thread each, s", "two threads each, s", "ratio")
    for solver in ["auto", "iterative"]:
        runs = [(both(solver, 1), both(solver, 2)) for _ in range(5)]
        alone, crowded = map(median, zip(*runs, strict=True))
        row(solver, alone, crowded, crowded / alone)
    del os.environ["RAYON_NUM_THREADS"]


def ipopt() -> None:
    header("problem", "IPOPT, s", "rkopt, s", "ratio")
    small = replace(A, cells=8)
    theirs, ours = collocation.heat(small), rkopt(small, repeats=5)
    require_same_cost(ours.report["cost"], baseline.solve(small).cost)
    # IPOPT's tolerance is absolute, and this cost is small.
    require_same_cost(ours.report["cost"], theirs.cost, 1e-6)
    row("A on 9 × 9 nodes", theirs.seconds, ours.seconds, theirs.seconds / ours.seconds)

    program, pairs = built("example", "rayleigh"), []
    for _ in range(9):
        theirs = collocation.rayleigh(1000)
        output = subprocess.check_output([program], text=True).split()
        require_same_cost(output[1], theirs.cost)
        pairs.append((theirs.seconds, float(output[-1])))
    their_seconds, seconds = map(median, zip(*pairs, strict=True))
    row("Rayleigh", their_seconds, seconds, their_seconds / seconds)


def models() -> None:
    """A peer counts where it finds the same minimum."""
    header("model", "cost", "Newton steps", "rkopt, ms", "IPOPT's ratio", "FATROP's ratio")
    ratios: dict[str, list[float]] = {"ipopt": [], "fatrop": []}
    for path in sorted(Path("examples/models").glob("*.toml")):
        program = transcriptions.Model(path).program()
        ours = sorted((command("solve", str(path)) for _ in range(5)), key=lambda r: r.seconds)[2]
        cost = float(ours.report["cost"])
        cells: list[object] = []
        for solver, known in ratios.items():
            theirs = transcriptions.solve(program, solver)
            if theirs is None:
                cells.append("fails")
            elif abs(theirs.cost / cost - 1) > 1e-5:
                cells.append(f"finds {theirs.cost:.6g}")
            else:
                known.append(theirs.seconds / ours.seconds)
                cells.append(known[-1])
        row(f"`{path.stem}`", f"{cost:.10g}", ours.report["iterations"], 1e3 * ours.seconds, *cells)
    row("geometric mean", "", "", "", *map(geometric_mean, ratios.values()))


def suite() -> None:
    """The public problems at the default accuracy, and what the check adds to a solve."""
    header("examples", "with the check over without: geometric mean", "largest")
    for folder in ["models", "hard"]:
        files = [str(file) for file in sorted(Path("examples", folder).glob("*.toml"))]
        pairs = [(command("solve", file), command("solve", file, "--no-verify")) for file in files]
        checked = [pair for pair in pairs if pair[0].report["verified"] is not None]
        ratios = [checking.seconds / plain.seconds for checking, plain in checked]
        row(f"`{folder}`", geometric_mean(ratios), max(ratios))

    header("problem", "cost", "error", "verified", "s")
    for file in sorted(Path("benches/suite").glob("*.toml")):
        reference = float(file.read_text(encoding="utf-8").split("# reference = ")[1].split()[0])
        start = time.perf_counter()
        limited = ["timeout", "60", sys.argv[1], "solve", str(file), "--json"]
        report = json.loads(subprocess.run(limited, capture_output=True, check=False).stdout)
        seconds = time.perf_counter() - start
        cost = float(report.get("cost", "nan"))
        error = abs(cost - reference) / (abs(reference) or 1)
        row(f"`{file.stem}`", cost, error, str(report.get("verified")), seconds)


def words() -> None:
    """One problem with `[control]`, and with a control that has a name."""
    header("control", "`[control]`, s", "named, s", "ratio")
    common = (
        "space.cells = [96, 96]\ntime.steps = 32\nsolver.tolerance = 1e-8\n"
        "tracking.target = 't * sin(pi*x) * y * (1 - y) * 4'\n"
    )
    left, right = "exp(-40 * ((x - 0.3)^2 + y^2))", "exp(-40 * ((x - 0.7)^2 + y^2))"
    actuators = f"control.actuators = ['{left}', '{right}']\n"
    named = f"state.source = 'a * {left} + b * {right}'\ndefine.work = 'a^2 + b^2'\n"
    field = "state.source = 'f'\noutputs.work.integral = 'f^2'\ncontrols.f.field = true\n"
    cases = {
        "two actuators": (actuators, named + "controls = { a = {}, b = {} }"),
        "the same with bounds": (
            actuators + "control.upper = 9",
            named + "controls = { a.upper = 9, b.upper = 9 }",
        ),
        "a field": ("", field),
        "a field with bounds": ("control.upper = 3", field + "controls.f.upper = 3"),
    }
    for name, (plain, by_name) in cases.items():
        first = solved(f"{common}control.weight = 1e-3\n{plain}", repeats=3)
        second = solved(f"{common}cost.running = '5e-4 * work'\n{by_name}", repeats=3)
        require_same_cost(second.report["cost"], float(first.report["cost"]))
        row(name, first.seconds, second.seconds, second.seconds / first.seconds)


def field_fit() -> None:
    """A conductivity from 25 sensors, whose log comes from a mesh of 64 × 64 cells."""
    header("unknowns", "pairs of sweeps", "fit, s", "over a simulation", "over a plain one")
    truth = "1 + 0.8 * exp(-20 * ((x - 0.6)^2 + (y - 0.4)^2))"
    places = [f"[{x / 10}, {y / 10}]" for x in range(1, 10, 2) for y in range(1, 10, 2)]
    common = (
        "time = { end = 0.5, steps = 10 }\nboundary = { on = 'all', dirichlet = 0 }\n"
        "state.source = '20 * (1 + sin(6*x + 10*t) * cos(4*y))'\n"
    ) + "".join(f"outputs.s{index}.at = {place}\n" for index, place in enumerate(places))
    prior = "prior = { mean = 1, weight = 100, length = 0.1 }"
    unknown = f"parameters.k = {{ field = true, lower = 0.1, {prior} }}\n" + "".join(
        f"[[measurement]]\nof = 's{index}'\ncolumn = 's{index}'\n"
        "file = 'solution.csv'\nsigma = 0.005\n"
        for index in range(len(places))
    )
    with tempfile.TemporaryDirectory() as folder:

        def file(cells: int, diffusion: str, more: str = "") -> str:
            path = Path(folder, f"{cells}-{bool(more)}.toml")
            space = f"space = {{ cells = [{cells}, {cells}], diffusion = '{diffusion}' }}\n"
            path.write_text(space + common + more)
            return str(path)

        command("simulate", file(64, truth), "--out", folder)
        for cells in [32, 64, 128]:
            fit = command("solve", file(cells, "k", unknown))
            runs = [
                command("simulate", own) for own in [file(cells, "k", unknown), file(cells, truth)]
            ]
            ratios = [fit.seconds / run.seconds for run in runs]
            row((cells + 1) ** 2, fit.report["inner_iterations"], fit.seconds, *ratios)


def state_bounds() -> None:
    header("B with two actuators and", "script, s", "rkopt, s", "with", "ratio")
    actuators = replace(B, half=False, actuators=True)
    ceiling = replace(actuators, ceiling="0.22 + exp(-40*t)")
    cubic = replace(actuators, bounds="lower = -3\nupper = 3", cubic=True)
    theirs = impulses.solve(ceiling, 0.22)
    for name, workload in {"a ceiling": ceiling, "−3 ≤ u ≤ 3 and y³": cubic}.items():
        ours = solved(workload.problem_file(1e-8), "--no-verify", repeats=3)
        if workload == ceiling:
            require_same_cost(ours.report["cost"], theirs.cost)
        row(name, theirs.seconds, ours.seconds, ours.work, theirs.seconds / ours.seconds)

    header("control on x > 1/2: −3 ≤ u ≤ 3, s", "y bounded, s", "ratio")
    of_control = rkopt(replace(B, bounds="lower = -3\nupper = 3"), 1e-6)
    of_state = rkopt(replace(B, ceiling="0.4 + exp(-40*t)"), 1e-6)
    row(of_control.seconds, of_state.seconds, of_state.seconds / of_control.seconds)


def control() -> None:
    header("unknowns", "solve, s", "with gains, s", "ratio")
    text = replace(B, cells=316, half=False, actuators=True).problem_file(1e-8)
    with tempfile.TemporaryDirectory() as folder:
        plain, with_gains = (solved(text, "--out", folder, *flags) for flags in [[], ["--gains"]])
    ratio = with_gains.seconds / plain.seconds
    row(f"{plain.report['dofs']:,}", plain.seconds, with_gains.seconds, ratio)

    header("the state is off by", "cold steps", "warm steps", "warm time over cold")
    for noise in [0, 1e-4, 3e-3]:
        row(noise, *map(median, zip(*package.predictive_rounds(noise), strict=True)))


def pairs() -> None:
    """Pairs of sweeps at the tolerance 1e-8, without the projection."""
    header("workload", "16, 32, 64, 128 cells", "16, 64, 256 steps", "ν = 1e-1, 1e-3 … 1e-9")
    bounded = replace(B, bounds="lower = -3\nupper = 3")
    cases = {
        "A": A,
        "B": B,
        "C": C,
        "B with gauss-3": replace(B, scheme="gauss-3"),
        "B, unstable": replace(B, reaction=-30),
        "B with −3 ≤ u ≤ 3": bounded,
    }
    for name, workload in cases.items():
        small = replace(workload, cells=32)
        meshes = [replace(workload, cells=cells) for cells in [16, 32, 64, 128]]
        grids = [replace(small, steps=steps) for steps in [16, 64, 256]]
        weights = [replace(small, nu=10.0**-k) for k in range(1, 10, 2)]
        counts = [
            [rkopt(case, 1e-8, "iterative").report["inner_iterations"] for case in series]
            for series in [meshes, grids, weights]
        ]
        row(name, *(", ".join(map(str, series)) for series in counts))


def hard() -> None:
    header("problem", "cost", "Newton steps", "pairs", "s")
    for path in sorted(Path("examples/hard").glob("*.toml")):
        run = command("solve", str(path))
        is_newton = run.report["solver"] in ["newton", "active-set"]
        steps = run.report["iterations"] if is_newton else ""
        cost = f"{float(run.report['cost']):.10g}"
        row(f"`{path.stem}`", cost, steps, run.report["inner_iterations"], run.seconds)


def scaling() -> None:
    header("workload", "ten times the", "time grows by", "memory grows by")
    for name, workload in {"A": A, "B": replace(B, cells=64)}.items():
        first, finer = rkopt(workload, repeats=3), round((workload.cells + 1) * 10**0.5) - 1
        larger = {"steps": replace(workload, steps=320), "unknowns": replace(workload, cells=finer)}
        for what, case in larger.items():
            run = rkopt(case)
            row(name, what, run.seconds / first.seconds, run.gigabytes / first.gigabytes)


def large() -> None:
    header("problem", "s", "GB")
    heat = "converge --problem heat --scheme gauss-3 --steps 1024 --precision 256"
    runs = {
        "A, 1,002,001 unknowns": rkopt(replace(A, cells=1000), 1e-8),
        "B, unstable, 100,489 unknowns": rkopt(replace(B, cells=316, reaction=-30), 1e-8),
        "B, 1,002,001 unknowns": rkopt(replace(B, cells=1000), 1e-8),
        "B in 3D, 250,047 unknowns": rkopt(replace(B_SOLID, cells=62), 1e-8),
        "the paper's heat example, 256 bits, 1,024 steps and cells": command(*heat.split()),
    }
    for name, run in runs.items():
        row(name, run.seconds, run.gigabytes)


def assembly() -> None:
    header("degree", "unknowns", "scikit-fem, s", "rkopt, s", "ratio", "rkopt, GB")
    program = built("bench", "assembly")
    for degree, element in [(1, skfem.ElementTriP1()), (2, skfem.ElementTriP2())]:
        for cells in [500 // degree, 1000 // degree]:
            theirs = []
            for _ in range(3):
                mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
                start = time.perf_counter()
                basis = skfem.Basis(mesh, element)
                mass.assemble(basis), laplace.assemble(basis)
                theirs.append(time.perf_counter() - start)
            runs = [measured(program, str(cells), str(degree)) for _ in range(3)]
            ours = float(np.median([run.report["seconds"] for run in runs]))
            seconds = float(np.median(theirs))
            row(degree, f"{basis.N:,}", seconds, ours, seconds / ours, runs[0].gigabytes)


def bandwidth() -> None:
    header("memory, GB/s", "sweeps, GB/s", "share")
    rates = measured(built("bench", "bandwidth")).report
    row(rates["memory"], rates["sweeps"], rates["sweeps"] / rates["memory"])


def orders() -> None:
    """Draws docs/error-against-time.png."""
    schemes = ["stormer-verlet", "radau-iia-2", "gauss-2", "radau-iia-3", "gauss-3"]
    for order, scheme in enumerate(schemes, 2):
        study = ["converge", "--problem=heat", f"--scheme={scheme}", "--precision=dd"]
        runs = [command(*study, f"--steps={2**power}") for power in range(3, 10)]
        errors = [float(run.report["rows"][0]["state_error"]) for run in runs]
        plt.loglog([run.seconds for run in runs], errors, "o-", label=f"{scheme}, order {order}")
    plt.gca().set(xlabel="seconds", ylabel="error of the state")
    plt.legend()
    plt.savefig("docs/error-against-time.png", dpi=100, bbox_inches="tight")


def adaptive() -> None:
    """Draws docs/adaptive-grids.png."""
    rod = "space.cells = 250\nstate.initial = 'x < 0.301'\nterminal.target = 'x > 0.501'\n"
    rod += "control.weight = 1e-3\n"
    exact = 0.01087711232464972
    grids = {
        "uniform": [f"steps = {2**power}" for power in range(4, 15)],
        "graded, exponent 4": [f"steps = {2**power}\ngrading = 4" for power in range(4, 11)],
        "adaptive": [f"accuracy = 1e-{digits}" for digits in range(1, 11)],
    }
    plt.figure()
    for name, keys in grids.items():
        runs = [solved(f"{rod}[time]\n{key}", repeats=3) for key in keys]
        errors = [abs(float(run.report["cost"]) / exact - 1) for run in runs]
        plt.loglog([run.seconds for run in runs], errors, "o-", label=name)
    plt.gca().set(xlabel="seconds", ylabel="relative error of the cost")
    plt.legend()
    plt.savefig("docs/adaptive-grids.png", dpi=100, bbox_inches="tight")

    header("problem", "accuracy", "steps", "s", "against a plain solve on that grid")
    model = Path("examples/models/hypersensitive.toml").read_text().split("[time]")[0]
    cases = {
        "rod": (rod, "", 1e-8),
        "rod, control at one end": (rod + "control.boundary = 'left'\n", "", 1e-8),
        "`hypersensitive`": (model, "end = 10000", 1e-10),
        "B, 4,225 unknowns": (replace(B, cells=64).without_time(), "", 1e-6),
    }
    for name, (problem, end, accuracy) in cases.items():
        text = f"{problem}\n[time]\n{end}\naccuracy = {accuracy}"
        run = solved(text, repeats=3)
        with tempfile.TemporaryDirectory() as folder:
            solved(text, "--out", folder)
            grid = np.load(Path(folder, "times.npy")).tolist()
        plain = solved(f"{problem}\n[time]\ngrid = {grid}", repeats=3)
        row(name, accuracy, run.report["steps"], run.seconds, run.seconds / plain.seconds)


SECTIONS: list[Callable[[], None]] = [
    *[scipy, variants, ngsolve, ipopt, models, suite, words, state_bounds, pairs, hard, scaling],
    *[control, field_fit, large, pardiso, bandwidth, sharing, python, assembly, orders, adaptive],
]

if __name__ == "__main__":
    named = {section.__name__: section for section in [*SECTIONS, dolfin_adjoint]}
    for name in sys.argv[2:] or [section.__name__ for section in SECTIONS]:
        named[name]()
