import math

import pytest

import rkopt

LAG = dict(states=dict(x=dict(slope="u - x", initial=0)), time=dict(end=1))


def test_a_model_runs_under_its_guesses_without_a_cost():
    run = rkopt.simulate(**LAG, controls=dict(u=dict(guess=2)))
    assert run.cost is None and run.verified
    assert run.final["x"] == pytest.approx(2 - 2 / math.e, rel=1e-6)


def test_a_solution_can_be_applied():
    problem = dict(LAG, controls=dict(u={}), cost=dict(running="u^2 + (x - 1)^4"))
    solution = rkopt.solve(**problem)
    assert solution.verified and rkopt.solve(**problem, verify=False).verified is None
    assert rkopt.simulate(**problem, control=solution).cost == pytest.approx(solution.cost, 1e-6)
    with pytest.raises(rkopt.InputError, match="must be a section"):
        rkopt.simulate(**problem, control=3)
