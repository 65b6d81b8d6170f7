from datetime import datetime

import numpy as np
import pytest
from reference import CONTROL, COST, JACOBIAN, A, residuals, sections
from scipy.optimize import minimize
from scipy.sparse import coo_array

import rkopt

ROD = dict(space=dict(cells=10), time=dict(steps=4), control=dict(weight=0.1))
ROD |= dict(terminal=dict(target=0.5), tracking=dict(target=0.2))
COLD_END = dict(boundary=[dict(on="left", dirichlet="t")])
KINDS = [
    {},
    COLD_END,
    COLD_END | dict(tracking=dict(region="x < 0.5"), terminal=dict(region="x < 0.7")),
    dict(control=dict(weight=0.1, dirichlet="left")),
    dict(control=dict(weight=0.1, upper=0.3, hold=0.5)),
    dict(state=dict(nonlinearity="y^3")),
    dict(state=dict(upper=1.05)),
    dict(space=dict(cells=10, capacity="1 + state^2", norms="l2")),
    dict(time=dict(accuracy=1e-3)),
]


def test_cost_and_derivatives_are_those_of_the_dense_problem():
    problem = rkopt.Problem(**sections())
    control, direction = np.random.default_rng(0).normal(size=(2, *problem.control_shape))
    terms = residuals(control)
    assert problem.cost(control) == pytest.approx(terms @ terms / 2, rel=1e-13)
    np.testing.assert_allclose(problem.gradient(control).ravel(), terms @ JACOBIAN, atol=1e-13)
    product = JACOBIAN.T @ JACOBIAN @ direction.ravel()
    np.testing.assert_allclose(
        problem.hessian_product(control, direction).ravel(), product, atol=1e-13
    )


def test_scipy_finds_the_optimum():
    problem = rkopt.Problem(**sections())
    start = np.zeros(CONTROL.size)
    found = minimize(
        problem.cost, start, jac=problem.gradient, hessp=problem.hessian_product, method="trust-ncg"
    )
    assert found.fun == pytest.approx(COST, rel=1e-6)


def test_the_control_of_a_solution_has_its_cost():
    problem = rkopt.Problem(**ROD | COLD_END | dict(state=dict(nonlinearity="y^3")))
    solution = problem.solve()
    assert problem.cost(solution.control) == pytest.approx(solution.cost, rel=1e-11)
    assert abs(problem.gradient(solution.control)).max() < 1e-10


@pytest.mark.parametrize("kind", KINDS)
def test_an_update_equals_a_fresh_problem(kind):
    stated = ROD | kind
    problem = rkopt.Problem(**stated)
    problem.solve()
    x = problem.nodes[:, 0]
    changes = dict(
        state=dict(initial=x**2), terminal=dict(target=1 - x), tracking=dict(target=lambda t: t * x)
    )
    problem.update(**changes)
    fresh = {name: stated.get(name, {}) | keys for name, keys in changes.items()}
    expected, solution = rkopt.solve(**stated | fresh), problem.solve()
    assert solution.cost == pytest.approx(expected.cost, rel=1e-8)
    np.testing.assert_allclose(solution.state, expected.state, atol=1e-6)


def test_a_failed_update_changes_nothing():
    problem = rkopt.Problem(**sections())
    with pytest.raises(rkopt.InputError, match="tracking.target"):
        problem.update(state=dict(initial=np.zeros(3)), tracking=dict(target=np.zeros(7)))
    assert problem.solve().cost == pytest.approx(COST, rel=1e-12)


def test_keywords_go_beside_any_file_that_solves_alone(tmp_path):
    file = tmp_path / "rod.toml"
    file.write_text(
        "constants = { b = 2, a = 'b / 4' }\ntime.steps = 0xA\ncontrol.weight = 'a'\n"
        "space = {\n  cells = 4, # TOML 1.1\n}\nterminal = { target = +1_0.0e-1, }"
    )
    assert rkopt.solve(file).cost == pytest.approx(1 / 6)
    assert rkopt.solve(file, terminal=dict(target=2)).cost == pytest.approx(4 / 6)


def test_duplicates_in_a_boolean_matrix_are_true():
    mass = coo_array(([True] * 4, ([0, 0, 1, 2], [0, 0, 1, 2])))
    costs = [
        rkopt.solve(**sections(space=dict(mass=m, stiffness=A))).cost for m in [mass, np.eye(3)]
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "end", "integral"),
    [({}, 7200, 81000), (dict(origin=datetime(2017, 9, 1, 1), time_scale="1/3600"), 1, 11.5)],
)
def test_a_series_may_have_dates(keys, end, integral):
    times = np.datetime64("2017-09-01") + np.arange(3) * np.timedelta64(1, "h")
    solution = rkopt.solve(
        series=dict(s=dict(time=times, column=[10, 12, 11], **keys)),
        states=dict(x=dict(slope="s", initial=0)),
        cost=dict(terminal="x"),
        time=dict(end=end),
    )
    assert solution.cost == pytest.approx(integral)
