"""The result of a solve."""

import html
import math
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native, _plot
from ._arrays import Doubles
from ._errors import InputError
from ._report import Record, Report
from ._start import Start

# A float in f64, and a Decimal with every digit above it.
Number: TypeAlias = Any


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """An optimum or a simulation, with the keys of `--json` and the arrays of `--out`.

    There are N steps of s stages, n states and m controls. Above f64, the cost and a model's
    numbers are `Decimal`s. Arrays are always doubles; `out=` writes them with every digit.
    """

    cost: Number
    """None for a simulation without one."""
    relaxed_cost: Number = None
    """If controls with `values` could take all between them."""
    residual: float
    """That of the whole optimality system, relative to the size of its terms."""
    violation: float
    error_estimate: float | None
    """The cost's relative error from the time steps, with an accuracy or `estimate=True`."""
    mesh_error_estimate: float | None = None
    """The same from the mesh, with an accuracy in `space` or `estimate=True`."""
    balance: dict[str, Any] | None = None
    """Of a simulation on a mesh: the heat `stored`, `gained` and `lost`, and its `flows`."""
    verified: bool | None = None
    """Whether it has passed the check against the continuous problem, if one was made."""
    solver: str
    iterations: int
    inner_iterations: int
    basis_size: int | None
    dofs: int
    steps: int
    stages: int
    precision: str
    warnings: list[str]

    times: Doubles
    """N + 1"""
    stage_times: Doubles
    """N × s"""
    state: Doubles
    """(N + 1) × n"""
    adjoint: Doubles
    """(N + 1) × n"""
    control: Doubles
    """N × s × m, at the stages."""
    grid_control: Doubles
    """(N + 1) × m"""
    gains: Doubles | None = None
    """(N + 1) × m × n, with `gains=True`. The best control at a point changes by −K δy."""
    multiplier: Doubles | None = None
    """N × s × m, with bounds on the control."""
    state_multiplier: Doubles | None = None
    """N × s × n, with bounds on the state."""
    nodes: Doubles | None = None
    """On a mesh: the coordinates of each node."""
    control_nodes: NDArray[np.intp] | None = None
    """On a mesh: the node of each control, unless it is an actuator's."""

    states: dict[str, Doubles] = field(default_factory=dict)
    """The columns of `state` for each named state, and for each species on a mesh."""
    controls: dict[str, Doubles] = field(default_factory=dict)
    """The same of `control`, for each named control."""
    outputs: dict[str, Doubles] = field(default_factory=dict)
    """N + 1, for each named output."""
    fields: dict[str, Doubles] = field(default_factory=dict)
    """At all nodes: each parameter that is a field, and N + 1 rows of each such control."""
    end_time: Number
    durations: dict[str, Number] = field(default_factory=dict)
    """Of each phase."""
    parameters: dict[str, Number] = field(default_factory=dict)
    final: dict[str, Number] = field(default_factory=dict)
    """The last value of each named state and output."""
    end_multipliers: dict[str, Number] = field(default_factory=dict)
    constraints: list[Record] = field(default_factory=list)
    """The `expression` and `multiplier` of each."""

    misfit: Number = None
    """With measurements: the mean of the squared scaled residuals."""
    chosen_weight: Number = None
    standard_errors: dict[str, Number] = field(default_factory=dict)
    """None for a parameter that is `on_bound`, or that the data do not determine."""
    correlations: dict[str, dict[str, Number]] = field(default_factory=dict)
    on_bound: list[str] = field(default_factory=list)

    _text: str
    _surface: _plot.Surface | None
    _start: Start = Start()

    def shifted(self, time: float | Decimal) -> Start:
        """What is left of this plan after some time, as the `start` of the next solve."""
        if not isinstance(time, Real | Decimal) or not 0 <= time < math.inf:
            raise InputError(f"a plan is shifted by a time of 0 or more, not by {time!r}")
        return Start(self._start._plan, time if isinstance(time, Decimal) else float(time))

    def plot(self) -> Any:
        """Draws states, outputs and controls with matplotlib, and returns the figure."""
        return _plot.figure(self)

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._text)}</pre>"


def assemble(report: Report, arrays: dict[str, Doubles], plan: _native.Plan) -> Solution:
    keys: dict[str, Any] = {**report, **arrays}
    number = float if report.precision == "f64" else Decimal

    def converted(digits: Any) -> Any:
        if isinstance(digits, dict):
            return {name: converted(own) for name, own in digits.items()}
        return None if digits is None else number(digits)

    single = {"cost", "relaxed_cost", "balance", "misfit", "chosen_weight"}
    by_name = {"parameters", "final", "end_multipliers", "standard_errors", "correlations"}
    by_name |= {"durations"}
    keys |= {key: converted(report[key]) for key in (single | by_name) & set(report)}
    keys["end_time"] = number(report.get("end_time", arrays["times"][-1]))
    for key in ["residual", "violation", "error_estimate", "mesh_error_estimate"]:
        keys[key] = None if report.get(key) is None else float(report[key])
    for constraint in report.get("constraints", []):
        if constraint.multiplier is not None:
            constraint["multiplier"] = number(constraint.multiplier)
    for key in {"control_nodes", "point_nodes", "triangles"} & set(arrays):
        keys[key] = arrays[key].astype(np.intp)

    for kind in ["outputs", "fields"]:
        own = [key for key in arrays if key.startswith(f"{kind}.")]
        keys[kind] = {key.removeprefix(f"{kind}."): keys.pop(key) for key in own}

    names = keys.pop("names")
    at_nodes, named = np.hsplit(arrays["state"], [report.dofs - len(names["states"])])
    keys["states"] = {}
    surface = None
    if species := names["species"]:
        keys["states"] = dict(zip(species, np.hsplit(at_nodes, len(species)), strict=True))
        surface = _plot.Surface(*(keys.pop(key, None) for key in _plot.Surface._fields))
    keys["states"] |= dict(zip(names["states"], named.T, strict=True))
    keys["controls"] = {
        name: _columns(arrays["control"][..., -from_end:], length)
        for name, from_end, length in names["controls"]
    }
    return Solution(**keys, _text=repr(report), _surface=surface, _start=Start(plan))


def _columns(array: Doubles, length: int | None) -> Doubles:
    """The first few for a field, or else the first alone."""
    return array[..., 0] if length is None else array[..., :length]
