"""`minimize(method="double_penalty")` against the paper's examples and Hock and Schittkowski's solutions."""

import math

import numpy as np
import pytest

import dynopt as dy
from dynopt.solve.local import settling


def solved(objective, start, constraints, **settings):
    return dy.minimize(objective, start, constraints=constraints, method="double_penalty", **settings)


def test_example_8():
    result = solved("5x^2 + y^2 - 20x - 6y + 27", [0, 0], "x + y == 1")
    assert result.success and not result.certified and result.kkt_residual < 1e-12
    assert [*result.x, *result.multipliers] == pytest.approx([4 / 3, -1 / 3, 20 / 3], abs=1e-10)


@pytest.mark.parametrize("barrier", [0.1, None])
@pytest.mark.parametrize("start", [[0, 0.5], [1.9, 0.7], [-40, 100], None])
def test_example_21_from_inside_and_outside(start, barrier):
    result = solved("(x-2)^2 + (y-1)^2", start, ["x - 2y + 1 == 0", "x^2/4 + y^2 <= 1"], barrier=barrier)
    assert result.success and result.violation <= 1e-8
    assert result.x == pytest.approx([(math.sqrt(7) - 1) / 2, (math.sqrt(7) + 1) / 4], abs=1e-9)


@pytest.mark.parametrize(
    ("objective", "start", "constraints", "bounds", "least"),
    [
        ("(1 - x)^2", [-1.2, 1], "10*(y - x^2) == 0", None, 0),
        ("-x*y*z", [1, 1, 1], "x^2 + 2y^2 + 4z^2 <= 48", None, -16 * math.sqrt(2)),
        (
            "-x",
            [0, 1.05, 2.9],
            ["y >= exp(x)", "z >= exp(y)"],
            [(0, 100), (0, 100), (0, 10)],
            -math.log(math.log(10)),
        ),
        (
            "5x + 50000/x + 20y + 72000/y + 10z + 144000/z",
            [1, 1, 1],
            "4/x + 32/y + 120/z <= 1",
            [(1e-5, None)] * 3,
            6299.842428,
        ),
        ("100*(y - x^2)^2 + (1 - x)^2", [-2, 1], (), {"y": (-1.5, None)}, 0),
        ("x^2 + y^2", [3, 0], ["x + y == 2", "2x + 2y == 4"], None, 2),
        ("x^2 + y^2", [3, 0], ["x + y <= 2", "x + y >= 2"], None, 2),
        ("x*log(x) + y^2", [5, 5], (), [(0, 1), (2, 2)], 4 - 1 / math.e),
    ],
)
def test_known_minima(objective, start, constraints, bounds, least):
    result = solved(objective, start, constraints, bounds=bounds)
    assert result.success and result.violation <= 1e-8
    assert result.fun == pytest.approx(least, rel=1e-8, abs=1e-10)


def test_multipliers_balance_the_gradient():
    result = solved("(x - 3)^2 + (y - 3)^2 + z", [0, 0, 5], ["x + 2y <= 4", "y <= 9"], bounds={"z": (1, 7)})
    assert result.x == pytest.approx([2, 1, 1])
    assert result.multipliers == pytest.approx([2, 0]) and result.bound_multipliers == pytest.approx(
        [0, 0, -1]
    )


def test_names_that_the_method_uses_are_free():
    result = solved("(weight - q)^2 + barrier^2 + size^2", None, "weight + size <= 1", params={"q": 3})
    assert dict(zip(result.variables, result.x, strict=True)) == pytest.approx(
        {"barrier": 0, "size": -1, "weight": 2}
    )


def test_many_variables():
    result = solved("sum((x[i] - i/120)^2, i, 1, 120)", None, "sum(x[i], i, 1, 120) == 0")
    assert result.x == pytest.approx((np.arange(1, 121) - 60.5) / 120, abs=1e-7)


def test_it_says_so_when_no_point_is_feasible():
    result = solved("x + y", [0, 0], ["x^2 + y^2 <= 1", "x + y >= 2"])
    assert result.status == "failed" and "No feasible point" in result.message and result.violation > 0.1


def test_an_unbounded_problem_diverges():
    assert solved("x + y", [0, 0], "x <= y").status == "diverged"


def test_a_start_outside_the_domain_is_refused():
    with pytest.raises(dy.InputError, match="start"):
        solved("log(x) + y", [-1, 0], "y >= 0")


def test_variables_of_very_different_sizes():
    result = dy.minimize(
        "-exp(-((x - 1e8)/5e8)^2 - (y - 1)^2 - (z - 1)^2)",
        [5e7, 0, 0],
        constraints="y + z <= 1",
        method="double_penalty",
    )
    assert result.success and result.x == pytest.approx([1e8, 0.5, 0.5], rel=1e-6)


@pytest.mark.parametrize("limits", [["_MOST_DERIVED"], ["_MOST_DENSE"], ["_MOST_DENSE", "_MOST_FACTORED"]])
def test_the_descents_for_many_variables_find_the_gibbs_distribution(limits, monkeypatch):
    for limit in limits:
        monkeypatch.setattr(settling, limit, 0)
    result = dy.minimize(
        "sum(x[i]*log(x[i]) + i*x[i], i, 1, 6)",
        bounds=[(0, 4)] * 6,
        constraints="sum(x[i], i, 1, 6) == 1",
        method="double_penalty",
    )
    weights = np.exp(-np.arange(6))
    assert result.success and result.x == pytest.approx(weights / weights.sum(), abs=1e-7)
