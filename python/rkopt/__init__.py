"""Optimal control of evolution equations with implicit Runge-Kutta schemes.

The keywords of `solve` are the sections of a problem file:

>>> import rkopt
>>> solution = rkopt.solve(
...     space=dict(cells=8), time=dict(steps=4), control=dict(weight=0.5), terminal=dict(target=1)
... )
>>> round(solution.cost, 6)
0.166667
"""

from . import _native
from ._errors import InputError, SolverError
from ._operator import Finding, Operator, check_operator
from ._problem import Problem, solve
from ._report import Report
from ._simulation import simulate
from ._solution import Solution
from ._start import Start
from ._studies import analyze, converge

__version__ = _native.VERSION

__all__ = [
    "Finding",
    "InputError",
    "Operator",
    "Problem",
    "Report",
    "Solution",
    "SolverError",
    "Start",
    "analyze",
    "check_operator",
    "converge",
    "simulate",
    "solve",
]
