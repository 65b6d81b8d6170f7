"""A problem that is stated once and solved often."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import ArrayLike

from . import _arrays, _native, _sections, _solution
from ._arrays import Doubles
from ._callbacks import Callback
from ._errors import InputError, warn_of
from ._native import Given
from ._report import Report
from ._sections import Path, Section, Tree
from ._solution import Solution
from ._start import Start


def solve(
    file: Path | None = None,
    /,
    *,
    precision: str | int = "f64",
    solver: str | Section = None,
    estimate: bool = False,
    verify: bool = True,
    gains: bool = False,
    out: Path | None = None,
    start: Start | None = None,
    **sections: Section,
) -> Solution:
    """Solves a problem file, or the problem whose sections are the keywords.

    With both, the keywords replace keys of the file. Where a file names a matrix or a vector, give
    a SciPy matrix or a NumPy array. Data that vary may be functions of the time.

    `precision`, `estimate`, `verify`, `gains` and `out` are the flags of `rkopt solve`. `solver` is
    that flag if it is a string, and otherwise the section. `start` is `earlier.shifted(dt)`.
    Raises `InputError` or `SolverError`.
    """
    kind, section = (solver, None) if isinstance(solver, str) else ("auto", solver)
    if section is not None:
        sections["solver"] = section
    problem = Problem(file, precision=precision, **sections)
    return problem.solve(
        solver=kind, estimate=estimate, verify=verify, gains=gains, out=out, start=start
    )


class Problem:
    """A problem that keeps its factors from call to call. It takes the arguments of `solve`.

    A copy, or a pickled problem, is independent of it: that reads its files and factors anew.
    """

    def __init__(
        self, file: Path | None = None, /, *, precision: str | int = "f64", **sections: Section
    ) -> None:
        _sections.require_problem(file, sections)
        self._file = file
        self._precision = str(precision)
        self._keywords = _sections.tree(sections)
        self._lock = threading.Lock()
        self._warned: set[str] = set()
        self._open(self._keywords)

    def __getstate__(self) -> dict[str, Any]:
        # No tree is ever changed in place, so copies can share one.
        state = vars(self) | {"_opened": None, "_warned": set(self._warned)}
        del state["_lock"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def solve(
        self,
        *,
        solver: str = "auto",
        estimate: bool = False,
        verify: bool = True,
        gains: bool = False,
        out: Path | None = None,
        start: Start | None = None,
    ) -> Solution:
        """Finds the optimum. The arguments are those of `rkopt.solve`."""
        if not isinstance(start, Start | None):
            raise InputError("`start` must come from `Solution.shifted`")
        earlier = None if start is None or start._plan is None else (start._plan, str(start.passed))
        flags = [bool(estimate), bool(verify), bool(gains)]
        # Other grids and the pictures start from the data as they were read.
        with self._session(as_read=estimate or out is not None) as session:
            printed, arrays, plan, failure = session.solve(solver, flags, out, earlier)
        solution = _solution.assemble(Report._parse(printed), arrays, plan)
        self._warn_of(solution.warnings)
        if failure is not None:
            failure.best = solution
            raise failure
        return solution

    def update(self, **sections: Section) -> None:
        """Replaces some keys, and removes those that are None. If it fails, nothing has changed.

        The factors stay if `state.initial`, `terminal.target` or `tracking.target` get arrays or
        functions, on a fixed grid and for one species. Any other change reads the problem anew.
        """
        changes = _sections.tree(sections)
        with self._session() as session:
            keywords = _sections.merged(self._keywords, changes)
            if _changed_in_place(session, changes):
                self._is_as_read = False
            else:
                self._open(keywords)
            self._keywords = keywords

    def check(self) -> Report:
        """What the problem means, as `rkopt check` tells it."""
        with self._session(as_read=True) as session:
            return Report._parse(session.describe())

    @property
    def nodes(self) -> Doubles | None:
        """On a mesh, the coordinates of each node, in the order that arrays must have."""
        with self._session() as session:
            return session.nodes()

    @property
    def control_shape(self) -> tuple[int, int, int]:
        """The steps, stages and components of a control."""
        with self._session() as session:
            steps, stages, components = session.control_shape()
        return steps, stages, components

    def cost(self, control: ArrayLike) -> float:
        """The cost of a control that has the `control_shape`, or is that array made flat.

        Bounds, holds and other constraints play no part here, nor in the derivatives.
        """
        values = self._control(control, "the control")
        with self._session() as session:
            return session.cost(Given.vector(values.ravel()))

    def gradient(self, control: ArrayLike) -> Doubles:
        """The cost's derivative by each entry of the control, in the control's shape."""
        values = self._control(control, "the control")
        with self._session() as session:
            return session.derivative(Given.vector(values.ravel()), None).reshape(values.shape)

    def hessian_product(self, control: ArrayLike, direction: ArrayLike) -> Doubles:
        """The gradient's derivative along a direction, in the direction's shape."""
        at = Given.vector(self._control(control, "the control").ravel())
        along = self._control(direction, "the direction")
        with self._session() as session:
            return session.derivative(at, Given.vector(along.ravel())).reshape(along.shape)

    def _control(self, value: ArrayLike, name: str) -> Doubles:
        values = _arrays.numbers(value, name)
        if values.ndim != 1 and values.shape != (shape := self.control_shape):
            raise InputError(f"{name} has the shape {values.shape}, but must be flat or {shape}")
        return values

    def _open(self, keywords: Tree) -> _native.Problem:
        warnings: list[str] = []
        try:
            opened = _native.Problem(
                _sections.stated(self._file, keywords), self._precision, warnings
            )
        finally:
            self._warn_of(warnings)
        self._opened: _native.Problem | None = opened
        self._process = os.getpid()
        self._is_as_read = True
        return opened

    @contextmanager
    def _session(self, as_read: bool = False) -> Iterator[_native.Problem]:
        """The open problem. After an exception or a fork it is opened again."""
        if not self._lock.acquire(blocking=False):
            raise InputError("this Problem is busy with another call. Give each thread its own")
        try:
            session = self._opened if self._process == os.getpid() else None
            if session is None or (as_read and not self._is_as_read):
                session = self._open(self._keywords)
            yield session
        except BaseException:
            self._opened = None
            raise
        finally:
            self._lock.release()

    def _warn_of(self, warnings: list[str]) -> None:
        new = [warning for warning in warnings if warning not in self._warned]
        self._warned.update(new)
        warn_of(new)


def _set(session: _native.Problem, key: str, value: object) -> bool:
    given = value.given() if isinstance(value, Callback) else value
    return isinstance(given, Given) and session.set(key, given)


def _changed_in_place(session: _native.Problem, changes: Tree) -> bool:
    try:
        return all(
            isinstance(section, dict)
            and all(_set(session, f"{name}.{key}", value) for key, value in section.items())
            for name, section in changes.items()
        )
    except InputError:
        # The reader decides, since it may take more, and names the key if it does not.
        return False
