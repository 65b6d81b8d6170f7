import json
import math
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from matplotlib import pyplot
from reference import CONTROL, COST, INITIAL, NU, STEPS, A, B, M, sections
from scipy import sparse

import rkopt

LAYOUTS = [
    lambda array: array.astype(np.int8),
    lambda array: array.astype(np.float32),
    lambda array: array.astype(">f8"),
    lambda array: array.astype(np.longdouble),
    lambda array: np.asfortranarray(array, float),
    lambda array: np.repeat(array, 2, axis=0)[::2],
    lambda array: array.tolist(),
]


def test_the_optimum_is_that_of_a_dense_solve():
    solution = rkopt.solve(**sections())
    assert solution.cost == pytest.approx(COST, rel=1e-12)
    np.testing.assert_allclose(solution.control, CONTROL, rtol=1e-9)
    np.testing.assert_allclose(solution.times, np.linspace(0, 1, STEPS + 1))
    np.testing.assert_allclose(solution.state[0], INITIAL)
    np.testing.assert_allclose(solution.adjoint @ B / NU, solution.grid_control)


@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_sparse_format(name, kind):
    convert = getattr(sparse, f"{name}_{kind}")
    space = dict(mass=convert(M), stiffness=convert(A))
    solution = rkopt.solve(**sections(space=space, control=dict(weight=NU, matrix=convert(B))))
    assert solution.cost == pytest.approx(COST, rel=1e-12)


@pytest.mark.parametrize("convert", LAYOUTS)
def test_every_real_type_and_layout(convert):
    space = dict(mass=convert(M), stiffness=convert(A))
    solution = rkopt.solve(**sections(space=space, state=dict(initial=convert(INITIAL))))
    assert solution.cost == pytest.approx(COST, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (dict(state=dict(initial=INITIAL + 1j)), "real numbers"),
        (dict(state=dict(initial=np.ones(4))), "state.initial"),
        (dict(state=dict(initial=np.array([1, np.nan, 2]))), "state.initial"),
        (dict(state=dict(initial=np.ma.array([1, 2, 3], mask=[0, 1, 0]))), "masked"),
        (dict(state=dict(initial=M)), "must be a vector"),
        (dict(state=dict(initail=INITIAL)), "initail"),
        (dict(space=dict(mass=-M, stiffness=A)), "positive definite"),
        (dict(space=dict(mass=M, stiffness=B)), "columns"),
        (dict(space=dict(stiffness=sparse.coo_array((10**12, 10**12)))), "only 0 entries"),
        (dict(tracking=dict(target=lambda t: [t, t])), "2 entries"),
        (dict(tracking=dict(target=lambda t: None)), "tracking.target"),
        (dict(control=dict(weight=-1)), "weight"),
        (dict(precision="f16"), "f16"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(rkopt.InputError, match=cause):
        rkopt.solve(**sections(**changes))


def test_a_series_may_be_two_arrays():
    series = dict(ramp=dict(time=[0, 2], column=np.array([0, 2])))
    solution = rkopt.solve(**sections(tracking=dict(target=["2*ramp", 0, "ramp"])), series=series)
    assert solution.cost == pytest.approx(COST, rel=1e-12)


def test_a_finer_precision_keeps_its_digits():
    space, control = dict(cells=2), dict(weight=Fraction(1, 3))
    problem = dict(space=space, time=dict(steps=2), control=control, terminal=dict(target=1))
    assert abs(rkopt.solve(**problem, precision="dd").cost - Decimal("0.125")) < Decimal("1e-28")


def test_a_model_has_its_names(examples):
    solution = rkopt.solve(examples / "models/brachistochrone.toml")
    assert solution.end_time == pytest.approx(math.sqrt(2 * math.pi / 9.81), rel=1e-8)

    wall = rkopt.solve(
        states=dict(
            x=dict(slope="v", initial=0, final=0, upper="1/9"),
            v=dict(slope="u", initial=1, final=-1),
        ),
        controls=dict(u={}),
        cost=dict(running="u^2 / 2"),
        time=dict(steps=90),
    )
    assert wall.cost == pytest.approx(4, rel=1e-6)
    assert wall.states["x"].max() == pytest.approx(1 / 9, rel=1e-6)
    assert wall.controls["u"].shape == wall.stage_times.shape
    assert [axes.get_title() for axes in wall.plot().axes] == ["x", "v", "u"]
    pyplot.close("all")


def test_keywords_replace_the_keys_of_a_file(examples):
    file = examples / "models/bryson-denham.toml"
    assert rkopt.solve(file, states=dict(x=dict(upper=None))).cost == pytest.approx(2, rel=1e-9)


def test_a_failed_solve_keeps_its_best_result():
    with pytest.raises(rkopt.SolverError) as caught:
        rkopt.solve(
            space=dict(cells=8),
            time=dict(steps=4),
            state=dict(initial=3, nonlinearity="y^3"),
            control=dict(weight=0.1),
            terminal=dict(target=1),
            solver=dict(max_iterations=1),
        )
    assert caught.value.best.residual > 1e-8


def test_warnings_name_the_callers_line():
    with pytest.warns(UserWarning, match="weight") as caught:
        rkopt.solve(**sections(control=dict(matrix=B)))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("cells", [[6], [3, 3], [2, 2, 2]])
def test_a_solution_prints_and_plots(cells):
    solution = rkopt.solve(
        space=dict(cells=cells), time=dict(steps=2), control=dict(weight=1), terminal=dict(target=1)
    )
    assert "cost" in repr(solution)
    assert solution._repr_html_().startswith("<pre>")
    figure = solution.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title().startswith("state")
    pyplot.close(figure)


def test_the_program_and_the_call_write_the_same(examples, tmp_path):
    file = examples / "hard/pendulum.toml"
    command = [sys.executable, "-m", "rkopt", "solve", file, "--json", "--out", tmp_path / "a"]
    report = json.loads(subprocess.check_output(command))
    solution = rkopt.solve(file, out=tmp_path / "b")
    assert solution.cost == pytest.approx(float(report["cost"]), rel=1e-14)
    for name in ["times", "state", "adjoint", "control", "grid_control"]:
        for folder in "ab":
            np.testing.assert_allclose(
                np.load(tmp_path / folder / f"{name}.npy"), getattr(solution, name), atol=1e-13
            )


def test_names_beside_a_mesh():
    """An insulated rod stays level, so its mean follows the heater, which follows u = 1."""
    solution = rkopt.solve(
        space=dict(cells=4),
        state=dict(source="gain(heater) * q"),
        tables=dict(gain=dict(arguments=np.array([0, 2]), values=np.array([0, 4]))),
        states=dict(heater=dict(initial=0, slope="u")),
        controls=dict(u=dict(lower=0, upper=1)),
        parameters=dict(q=dict(field=True, lower=0, upper=3)),
        outputs=dict(level=dict(mean="state"), tip=dict(at=np.array([1]))),
        cost=dict(terminal="-level - heater"),
        time=dict(steps=4),
    )
    np.testing.assert_allclose(solution.outputs["tip"], 3 * solution.times**2, atol=1e-8)
    np.testing.assert_allclose(solution.states["heater"], solution.times, atol=1e-8)
    np.testing.assert_allclose(solution.controls["u"][0], 1, rtol=1e-8)
    np.testing.assert_allclose(solution.fields["q"], np.full(5, 3), rtol=1e-8)
    assert solution.final["level"] == pytest.approx(3)
    assert {axes.get_title() for axes in solution.plot().axes} >= {"heater", "level", "u"}
    pyplot.close()


def test_a_fit_to_arrays_is_the_regression_line():
    times = np.linspace(0, 2, 1001)
    values = 1 + 3 * times + np.random.default_rng(1).normal(0, 0.1, times.size)
    solution = rkopt.solve(
        states=dict(x=dict(initial="a", slope="b")),
        parameters=dict(a={}, b={}),
        measurement=[dict(of="x", times=times, values=values, sigma=np.full(times.size, 0.1))],
        time=dict(end=2, steps=50),
    )
    (b, a), covariance = np.polyfit(times, values, 1, w=np.full(times.size, 10), cov="unscaled")
    assert solution.parameters == pytest.approx(dict(a=a, b=b), rel=1e-9)
    assert solution.standard_errors["b"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-4)
    assert solution.correlations["a"]["b"] == pytest.approx(-(0.75**0.5), rel=1e-3)
