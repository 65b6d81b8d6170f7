"""Copies of a problem, its end, and the end of the interpreter."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
from reference import COST, A, M, sections
from test_operator import WithSolver

import rkopt

ROD = dict(space=dict(cells=4), time=dict(steps=4), control=dict(weight=0.5))


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))]
)
def test_a_copy_is_independent(duplicate):
    original = rkopt.Problem(**ROD, terminal=dict(target=np.zeros(5)))
    original.update(terminal=dict(target=np.ones(5)))
    other = duplicate(original)
    assert other.solve().cost == pytest.approx(1 / 6)
    other.update(terminal=dict(target=np.full(5, 2.0)))
    assert original.solve().cost == pytest.approx(1 / 6)
    assert other.solve().cost == pytest.approx(4 / 6)
    for space in [dict(mass=M, stiffness=A), dict(operator=WithSolver())]:
        problem = rkopt.Problem(**ROD | dict(space=space, terminal=dict(target=np.arange(3))))
        assert duplicate(problem).solve().cost == pytest.approx(problem.solve().cost)


class Controller:
    level = 1.0

    def __init__(self):
        self.problem = rkopt.Problem(**ROD, terminal=dict(target=self.target))

    def target(self, _time):
        return self.level


class Plant(WithSolver):
    def __init__(self):
        super().__init__()
        self.problem = rkopt.Problem(**sections(space=dict(operator=self)))

    def shifted(self, z):
        solve = super().shifted(z)
        return lambda x, transpose: self and solve(x, transpose)


@pytest.mark.parametrize(("kind", "cost"), [(Controller, 1 / 6), (Plant, COST)])
def test_an_owner_of_its_own_callback_is_freed(kind, cost):
    owner = kind()
    gc.collect()
    assert owner.problem.solve().cost == pytest.approx(cost)
    alive = weakref.ref(owner)
    del owner
    gc.collect()
    assert alive() is None


def test_a_deep_copy_of_an_owner_calls_the_copy():
    other = copy.deepcopy(Controller())
    other.level = 2.0
    assert other.problem.solve().cost == pytest.approx(4 / 6)


AT_EXIT = """
import os, signal, threading, time
import rkopt

class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(0.3)

slow = SlowExit()
entered = threading.Event()

# The function must not keep this module's names alive, or nothing would delay the end.
names = dict(entered=entered, time=time)
exec("def wait(t):\\n  entered.set()\\n  while True: time.sleep(0.01)", names)
stated = dict(space=dict(cells=4), time=dict(steps=4), control=dict(weight=1))
stated["tracking"] = dict(target=names["wait"])
"""
IN_A_DAEMON = """
threading.Thread(target=rkopt.solve, kwargs=stated, daemon=True).start()
entered.wait()
"""
INTERRUPTED = """
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=lambda: entered.wait() and os.kill(os.getpid(), signal.SIGINT)).start()
try:
    rkopt.solve(**stated)
except KeyboardInterrupt:
    pass
"""


@pytest.mark.parametrize("ending", [IN_A_DAEMON, INTERRUPTED])
def test_the_interpreter_ends_quietly_during_a_callback(ending):
    run = subprocess.run([sys.executable, "-c", AT_EXIT + ending], capture_output=True, timeout=60)
    assert (run.returncode, run.stderr) == (0, b"")
