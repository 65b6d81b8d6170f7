"""A first picture of a solution."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._arrays import Doubles

if TYPE_CHECKING:
    from ._solution import Solution

# More components than this are drawn as their range and mean.
MOST_LINES = 8
COLUMNS = 3
PANEL_INCHES = (4.2, 3.2)


class Surface(NamedTuple):
    """What can be seen of a mesh. Two points of a periodic one may share a node."""

    points: Doubles
    point_nodes: NDArray[np.intp]
    triangles: NDArray[np.intp] | None


def figure(solution: "Solution") -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as cause:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from cause
    states = solution.states or {"state": solution.state}
    controls = solution.controls or ({"control": solution.control} if solution.control.size else {})
    states = states | solution.outputs
    count = len(states) + len(controls)
    columns = min(count, COLUMNS)
    rows = -(-count // columns)
    width, height = PANEL_INCHES
    drawing = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    places = iter(drawing.add_gridspec(rows, columns))

    for name, values in states.items():
        if solution._surface is None or values.ndim == 1:
            _history(drawing.add_subplot(next(places)), name, solution.times, values)
        else:
            _field(drawing, next(places), name, solution._surface, solution.times, values)
    for name, values in controls.items():
        _history(drawing.add_subplot(next(places)), name, solution.stage_times, values)
    return drawing


def _history(axes: Any, name: str, times: Doubles, values: Doubles) -> None:
    order = np.argsort(times, axis=None, kind="stable")
    values = values.reshape(times.size, -1)[order]
    times = times.ravel()[order]
    if values.shape[1] <= MOST_LINES:
        axes.plot(times, values)
    else:
        axes.fill_between(times, values.min(axis=1), values.max(axis=1), alpha=0.3, label="range")
        axes.plot(times, values.mean(axis=1), label="mean")
        axes.legend()
    axes.set(xlabel="t", title=name)


def _field(
    drawing: Any, place: Any, name: str, surface: Surface, times: Doubles, values: Doubles
) -> None:
    """A curve at all times, or a surface at the last."""
    values = values[:, surface.point_nodes]
    spanned = np.ptp(surface.points, axis=0) > 0
    coordinates = surface.points[:, spanned].T
    if surface.triangles is None:
        axes = drawing.add_subplot(place, title=name, ylabel="t")
        order = np.argsort(coordinates[0])
        colours = axes.pcolormesh(coordinates[0, order], times, values[:, order], shading="gouraud")
    elif len(coordinates) == 2:
        axes = drawing.add_subplot(place, title=f"{name} at the end", aspect="equal")
        colours = axes.tripcolor(*coordinates, surface.triangles, values[-1], shading="gouraud")
    else:
        axes = drawing.add_subplot(place, title=f"{name} at the end", projection="3d")
        colours = axes.plot_trisurf(*coordinates, triangles=surface.triangles, cmap="viridis")
        colours.set_array(values[-1][surface.triangles].mean(axis=1))
        colours.autoscale()
        axes.set_aspect("equal")
    drawing.colorbar(colours, ax=axes)
