"""A problem that is run forwards."""

import json
import os
import tempfile

import numpy as np

from . import _native, _sections, _solution
from ._errors import InputError, warn_of
from ._report import Report
from ._sections import Path, Section
from ._solution import Solution


def simulate(
    file: Path | None = None,
    /,
    *,
    control: Solution | Path | Section = None,
    applying: Solution | Path | None = None,
    precision: str | int = "f64",
    out: Path | None = None,
    **sections: Section,
) -> Solution:
    """Runs a problem forwards, as `rkopt simulate` does. It takes the sections of `solve`.

    `control` is a `Solution`, the folder of a solve, or a table with the time and a column for
    each control. Without it the guesses count. As a dict it is the section `[control]`, and
    `applying` then takes its place.
    """
    if isinstance(control, Solution | str | os.PathLike) and applying is None:
        applying = control
    elif isinstance(control, dict):
        sections["control"] = control
    elif control is not None:
        raise InputError("`control` must be a section, or without `applying` a Solution or a path")
    _sections.require_problem(file, sections)
    if isinstance(applying, Solution):
        with tempfile.TemporaryDirectory() as folder:
            _store(applying, folder)
            return _run(file, folder, str(precision), out, sections)
    return _run(file, applying, str(precision), out, sections)


def _run(
    file: Path | None,
    control: Path | None,
    precision: str,
    out: Path | None,
    sections: dict[str, Section],
) -> Solution:
    source = _sections.stated(file, _sections.tree(sections))
    warnings: list[str] = []
    try:
        printed, arrays, plan, failure = _native.simulate(source, precision, control, out, warnings)
    finally:
        warn_of(warnings)
    result = _solution.assemble(Report._parse(printed), arrays, plan)
    warn_of([warning for warning in result.warnings if warning not in warnings])
    if failure is not None:
        failure.best = result
        raise failure
    return result


def _store(solution: Solution, folder: str) -> None:
    """Writes what a simulation reads of a solve."""
    arrays = {key: getattr(solution, key) for key in ["times", "stage_times", "control", "state"]}
    for name, array in (arrays | solution.fields).items():
        np.save(os.path.join(folder, name), np.ascontiguousarray(array))
    named = {"parameters": solution.parameters, "durations": solution.durations}
    with open(os.path.join(folder, "summary.json"), "w", encoding="utf-8") as summary:
        json.dump({key: {n: str(v) for n, v in own.items()} for key, own in named.items()}, summary)
