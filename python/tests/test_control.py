import pickle

import numpy as np
import pytest
from scipy import linalg, sparse

import rkopt


def test_the_gains_on_a_basis_are_those_of_a_dense_riccati_solve():
    n, weight = 400, 1e-2
    x = np.linspace(0, 1, n + 2)[1:-1]
    A = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 / 10
    B = np.column_stack([np.exp(-40 * (x - centre) ** 2) for centre in [0.3, 0.8]])
    solution = rkopt.solve(
        space=dict(stiffness=A),
        time=dict(end=12, steps=240, grading=3, towards="start"),
        control=dict(weight=weight * n, matrix=B),
        tracking=dict(target=0),
        gains=True,
    )
    riccati = linalg.solve_continuous_are(-A.toarray(), B, np.eye(n), weight * n * np.eye(2))
    steady = B.T @ riccati / (weight * n)
    assert solution.gains.shape == (241, 2, n)
    assert abs(solution.gains[0] - steady).max() < 1e-7 * abs(steady).max()


def test_the_gains_have_a_column_for_each_node():
    solution = rkopt.solve(
        space=dict(cells=40, degree=4, size=["pi"], reaction=-2),
        boundary=[dict(on="all", dirichlet=0)],
        time=dict(steps=40),
        control=dict(weight=1),
        tracking=dict(target=0),
        gains=True,
    )
    for wave, gain in [(1, 1.68949839159), (2, 0.23322293463)]:
        mode = np.sin(wave * solution.nodes[:, 0])
        assert solution.gains[0] @ mode == pytest.approx(gain * mode, abs=1e-8)


def test_a_solve_starts_from_an_earlier_plan(examples):
    problem = rkopt.Problem(examples / "models/fishing.toml")
    plan = problem.solve()
    again = problem.solve(start=plan.shifted(0))
    assert again.cost == pytest.approx(plan.cost, rel=1e-10)
    assert 4 * again.iterations < plan.iterations
    anew = problem.solve(start=pickle.loads(pickle.dumps(plan.shifted(0))))
    assert anew.iterations == plan.iterations
    with pytest.raises(rkopt.InputError, match="shifted"):
        plan.shifted(-1)
    with pytest.raises(rkopt.InputError, match="shifted"):
        problem.solve(start=plan)


def test_a_plan_with_phases_can_be_simulated(examples):
    plan = rkopt.solve(examples / "control/rocket.toml")
    assert plan.durations == pytest.approx({"booster": 70, "upper": 50})
    run = rkopt.simulate(examples / "control/rocket.toml", control=plan)
    assert run.final["mass"] == pytest.approx(1000)


def test_a_pump_is_on_or_off(examples):
    plan = rkopt.solve(examples / "control/reservoir.toml")
    assert set(plan.control.ravel()) == {0, 0.5}
    assert plan.relaxed_cost < plan.cost
    assert 1 <= plan.states["level"].min() < plan.states["level"].max() <= 5
