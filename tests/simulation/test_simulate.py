"""The options of `simulate` and `ensemble`, and the coefficients of the schemes."""

import math

import numpy as np
import pytest

import dynopt as dy
from dynopt.engines.steppers import numpy_lanes
from dynopt.engines.steppers.segment import Scheme

METHODS = ["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_of_solve_ivp(method):
    run = dy.simulate(dy.Flow({"x": "x*(1 - x)"}), [0.1], 3, method=method)
    assert (run.engine, run.x[0]) == ("scipy", pytest.approx(1 / (1 + 9 * math.exp(-3)), abs=1e-6))
    for text, status in {"x^1.5": "converged", "abs(x)": "converged", "sqrt(x)": "left_domain"}.items():
        run = dy.simulate(dy.gradient_flow(dy.Problem(text)), [1], 10, method=method, rtol=1e-6)
        assert (run.status, run.x[0]) == (status, pytest.approx(0, abs=1e-6))


def test_an_implicit_method_gets_the_exact_jacobian():
    from scipy.integrate import Radau

    seen = []

    class Spy(Radau):
        def __init__(self, *args, jac, **options):
            seen.append(jac(0, np.array([2.0, 3.0])))
            super().__init__(*args, jac=jac, **options)

    dy.simulate(dy.Flow({"x": "-x*y", "y": "x^2"}), [1, 1], 0.1, method=Spy)
    np.testing.assert_array_equal(seen[0], [[-3, -2], [4, 0]])


@pytest.mark.parametrize(("scheme", "order", "h"), [(Scheme.EXPLICIT, 8, 0.4), (Scheme.STIFF, 5, 0.05)])
def test_order_of_the_schemes(scheme, order, h):
    """One step on x′ = −x², y′ = xy, whose solution from (1, 1) is (1/(1 + t), 1 + t)."""
    function, params = dy.Flow({"x": "-x^2", "y": "x*y"}).function, np.empty(0)
    steps, y = np.array([h, h / 2]) / (1 + 2 * (order == 8)), np.ones((2, 2))
    new = numpy_lanes._ATTEMPTS[scheme](function, params, y, function.kernel.batch(y, params), steps, (y, y))[
        0
    ]
    errors = np.abs(new - [1 / (1 + steps), 1 + steps]).max(axis=0)
    assert math.log2(errors[0] / errors[1]) > order + 0.4


def test_a_large_stiff_system_uses_sparse_matrices():
    n = 450
    flow = dy.gradient_flow(
        dy.Problem(f"1e6*sum((x[i+1] - x[i])^2, i, 1, {n - 1}) + sum((x[i] - i)^2, i, 1, {n})")
    )
    run = dy.simulate(flow, np.zeros(n), rtol=1e-6)
    problem = flow.problem
    assert run.status == "converged"
    np.testing.assert_allclose(
        run.x, np.linalg.solve(problem.hessian(run.x), -problem.gradient(np.zeros(n))), rtol=1e-5
    )


def test_a_flow_that_leaves_its_bounds_says_so():
    run = dy.simulate(dy.gradient_flow(dy.Problem("(x - 5)^2", bounds={"x": (0, 1)})), [0.5])
    assert (run.status, run.violation) == ("converged", pytest.approx(4))
    assert "outside the bounds" in run.message


def test_progress_goes_to_standard_error(two_balls, capsys):
    dy.ensemble(two_balls, np.zeros((3, 2, 1)), 1, progress=True)
    captured = capsys.readouterr()
    assert (captured.out, "runs" in captured.err) == ("", True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": [1, 2, 3]}, r"start must have the shape \(2, 1\)"),
        ({"start": None}, "needs start"),
        ({"start": [[math.nan], [1]]}, "start"),
        ({"until": 0}, "until"),
        ({"until": "soon"}, "until"),
        ({"until": "z < 0"}, "until.* uses z"),
        ({"max_step": 0.1}, "max_dt"),
        ({"max_dt": 0}, "max_dt"),
        ({"t0": math.inf}, "t0"),
        ({"max_steps": 0}, "max_steps"),
        ({"rtol": 0}, "rtol"),
        ({"engine": "numpi"}, "'numpy'"),
        ({"method": "Euler"}, "method"),
        ({"method": "BDF", "engine": "numpy"}, "method"),
        ({"params": {"mas": 1}}, "'mass'"),
        ({"params": {"mass": -1}}, "mass"),
        ({"velocity": [1, 2, 3]}, "velocity"),
        ({"t_eval": [2, 1]}, "t_eval"),
    ],
)
def test_bad_arguments_are_named(two_balls, options, words):
    with pytest.raises(dy.InputError, match=words):
        dy.simulate(two_balls, **{"start": [[0], [10]]} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": np.zeros((4, 3))}, "starts"),
        ({"threads": 0}, "threads"),
        ({"executor": "cluster"}, "executor"),
    ],
)
def test_bad_arguments_of_an_ensemble_are_named(two_balls, options, words):
    with pytest.raises(dy.InputError, match=words):
        dy.ensemble(two_balls, **{"starts": np.zeros((4, 2, 1))} | options)


@pytest.mark.parametrize("method", [dy.gradient_flow, dy.nelder_mead])
def test_a_time_limit_may_be_infinite(method):
    assert dy.simulate(method(dy.Problem("x^2")), [1], time_limit=np.inf).status == "converged"
