"""The linear relaxations: rows against mpmath, bounds against known points, and what they prove."""

import itertools
import math
import random

import mpmath
import numpy as np
import pytest

import dynopt as dy
from dynopt.solve.certified.incumbent import Incumbent
from dynopt.solve.certified.linear.envelopes import Envelopes
from dynopt.solve.certified.linear.propagation import LinearRows
from dynopt.solve.certified.linear.reformulation import Reformulation
from dynopt.solve.certified.linear.search import LinearSearch
from dynopt.solve.task import Task

mp = mpmath.mp.clone()
mp.prec = 300

CURVES = {
    **{
        f"{name}(x)": getattr(mp, name)
        for name in ("exp", "log", "sqrt", "sin", "tan", "atan", "acos", "tanh")
    },
    **{f"{name}(x)": getattr(mp, name) for name in ("erf", "cosh", "floor", "sign", "log1p")},
    **{f"x^({power})": lambda x, power=power: x**power for power in (2, 3, 6, -1, -2, 0.3, 1.7, -0.6)},
    "abs(x)": abs,
    "x*log(x)": lambda x: x * mp.log(x),
    "2^x": lambda x: 2**x,
    "softplus(x)": lambda x: mp.log1p(mp.exp(x)),
}
SIDES = [(0, 1), (-1, 0), (-2, 3), (0.5, 40), (-7, -0.1), (1, 1 + 1e-9), (1e-12, 1e-3), (2, 2), (0, 1e-305)]
SIDES += [(0, math.inf), (0.7, math.inf), (-math.inf, -1), (-math.inf, math.inf)]


@pytest.mark.parametrize("text", CURVES)
def test_every_line_of_an_envelope_holds_exactly(text):
    form = Reformulation(dy.Problem(text))
    envelopes, rng = Envelopes(form, LinearRows(form)), np.random.default_rng(0)
    boxes = np.tile(np.array([-np.inf, np.inf])[:, None, None], (1, len(form.formulas), len(SIDES)))
    boxes[:, 0] = np.transpose(SIDES)
    hints = rng.uniform(-1, 2, boxes.shape)
    with np.errstate(all="ignore"):
        entries, limits = envelopes(boxes, hints)
    pattern, finite = envelopes.pattern, 0
    starts = pattern.starts[pattern.columns[pattern.starts] == form.objective]
    for index, (low, high) in enumerate(SIDES):
        first, last = max(low, -1e3), min(high, 1e3)
        points = [
            *np.linspace(first, last, 5),
            *rng.uniform(first, last, 3),
            *hints[:, 0, index],
            0,
            1e-310,
            1e5,
        ]
        for x in (mp.mpf(float(x)) for x in points if low <= x <= high):
            try:
                value = CURVES[text](x)
            except ZeroDivisionError:
                continue
            for start in starts if isinstance(value, mp.mpf) and mp.isfinite(value) else ():
                least, most = limits[index, :, pattern.rows[start]].tolist()
                assert least <= value + float(entries[index, start + 1]) * x <= most, (low, high, x)
                finite += math.isfinite(least) or math.isfinite(most)
    assert finite > 30


TERMS = [
    "{a}",
    "{a}",
    "{a}*{b}",
    "{a}*{b}",
    "{a}^2",
    "{a}*{b}*{c}",
    "{a}/{b}",
    "1/{a}",
    "1/{a}^2",
    "{a}/({b}*{c})",
]
TERMS += [
    "{a}*({b} + {c})",
    "({a} - {b})^2",
    "({a}^2 + {a}*{b} + {b}^2)",
    "{a}*log({a}/({a} + {b}))",
    "{a}^0.6",
]
TERMS += ["(1 - {a})*({b} + 2*{a})", "exp(-{a})", "max({a}, {b})", "{a}^2*{b}", "pi*{a}", "{a}^{b}"]


def planted(seed):
    """A random network of products and quotients, and a point that meets it. Some sides are open."""
    rng = random.Random(seed)
    names = [f"x{index}" for index in range(rng.randint(3, 6))]
    point = [rng.uniform(0.2, 3) for _ in names]

    def row(terms):
        chosen = (
            rng.choice(terms).format(**dict(zip("abc", rng.sample(names, 3), strict=True))) for _ in range(3)
        )
        return " + ".join(
            f"({rng.choice([1, -1, 0.1, round(rng.uniform(-9, 9), 2)])})*{term}" for term in chosen
        )

    constraints = []
    for _ in range(rng.randint(2, len(names) + 1)):
        text = row(rng.choice([TERMS, TERMS[:5], TERMS[:1]]))
        level = dy.Problem(text, variables=names).value(point)
        constraints.append(f"{text} <= {level + 1e-11}")
        if rng.random() < 0.5:
            constraints.append(f"{text} >= {level - 1e-11}")
    # Multiples of 1/64 add up without rounding, so these equations hold exactly.
    names += ["p", "q"]
    point += [0.75, 1.25]
    constraints += ["p + q == 2", "p*q + p == 1.6875"][: rng.randint(1, 2)]
    bounds = {
        name: (rng.choice([0, 0, x / 2, x, -1, None]), rng.choice([4, 4, 4, x, 50, None]))
        for name, x in zip(names, point, strict=True)
    }
    objective = f"{row(TERMS)} + {row(TERMS)}"
    return dy.Problem(objective, bounds=bounds, constraints=constraints, variables=names), np.array(point)


def blind_search(problem, cutoff, steps):
    incumbent = Incumbent(problem, Task(None, 1e-8, math.inf, math.inf, np.random.default_rng(0)))
    search = LinearSearch(incumbent, np.array([problem.lower, problem.upper]), -math.inf)
    for _ in range(steps):
        if search.open_bound < cutoff:
            search.step(cutoff, 1)
    return search


@pytest.mark.parametrize("seed", range(30))
def test_no_tightening_loses_a_feasible_point_below_the_cutoff(seed):
    problem, point = planted(seed)
    value = problem.value(point)
    search, n = blind_search(problem, value + 1e-9, 4), len(point)
    assert search.bound <= value + 1e-11
    assert (search.root[0] <= point).all() and (point <= search.root[1]).all()
    boxes = [box.ends[:, :n] for box in search._heap]
    assert search.floor <= value + 1e-11 or any(
        ((low <= point) & (point <= high)).all() for low, high in boxes
    )


def test_a_concave_quadratic_has_its_minimum_at_the_best_vertex():
    rng = np.random.default_rng(1)
    n, weights, prices = 16, rng.integers(1, 30, 16), rng.integers(30, 50, 16)
    objective = " + ".join(f"{price}*x{i} - 50*x{i}^2" for i, price in enumerate(prices))
    budget = " + ".join(f"{weight}*x{i}" for i, weight in enumerate(weights)) + " <= 100.5"
    # At a vertex, all variables but one are 0 or 1.
    corners = np.array(list(itertools.product((0, 1), repeat=n)))
    corners = corners[corners @ weights <= 100.5]
    shares = np.minimum((100.5 - corners @ weights)[:, None] / weights, 1) * (1 - corners)
    least = (corners @ (prices - 50) + np.minimum(prices * shares - 50 * shares**2, 0).min(axis=1)).min()
    result = dy.minimize(objective, bounds=[(0, 1)] * n, constraints=budget, time_limit=60)
    assert result.certified and result.lower_bound <= least == pytest.approx(result.fun)


def test_haverlys_pooling_problem_with_no_upper_bounds_on_the_flows():
    constraints = ["px + py == a + b", "p*(px + py) == 3*a + b", "px + cx <= 100", "py + cy <= 200"]
    constraints += ["p*px + 2*cx <= 2.5*(px + cx)", "p*py + 2*cy <= 1.5*(py + cy)"]
    bounds = dict.fromkeys(["a", "b", "cx", "cy", "px", "py"], (0, None)) | {"p": (1, 3)}
    profit = "9*(px + cx) + 15*(py + cy) - 6*a - 16*b - 10*(cx + cy)"
    result = dy.maximize(profit, bounds=bounds, constraints=constraints, time_limit=60)
    assert result.certified and result.upper_bound >= 400 == pytest.approx(result.fun)


@pytest.mark.parametrize(
    ("objective", "settings", "least"),
    [
        # the objective's own variable, closed by the incumbent
        ("t", {"bounds": {"x": (-2, 2)}, "constraints": ["x^3 - x - 1 <= t", "1 + x - x^3 <= t"]}, 0),
        # a polytope that no single row bounds
        ("-x^2 - y^2", {"constraints": ["x + y <= 1", "x - y <= 1", "y - 3*x <= 3", "-3*x - y <= 3"]}, -2.5),
        ("x^2 + x*y + y^2 - 3*x", {}, -3),
        ("x^2 + y^2", {"constraints": "x + y == 2"}, 2),
        ("(x - 1000)^2 + abs(y + 3) + 1", {}, 1),
        ("x^2 + 4*y^2", {"constraints": "x*y >= 1"}, 4),
        ("x*log(x) + y*log(y) + z*log(z)", {"constraints": "x + y + z == 1"}, -math.log(3)),
        ("sin(exp(x))", {}, -1),
        ("cos(x^3) + sin(exp(exp(y)))", {}, -2),
    ],
)
def test_open_sides_do_not_prevent_a_proof(objective, settings, least):
    result = dy.minimize(objective, time_limit=60, **settings)
    assert result.certified and result.reason == "proved"
    assert result.lower_bound <= least == pytest.approx(result.fun, abs=1e-7)


def test_infeasibility_that_only_a_sum_of_rows_shows():
    result = dy.minimize("x*y*z", bounds=[(-1e3, 1e3)] * 3, constraints=["x >= y + 1e-3", "y >= z", "z >= x"])
    assert (result.reason, result.lower_bound) == ("infeasible", math.inf)


def test_a_coefficient_beyond_the_doubles_leaves_the_proof_to_intervals():
    result = dy.minimize("(1e200*x)^2 + (y - 1)^2", bounds=[(1e-200, 3e-200), (0, 3)], constraints="y^2 >= 4")
    assert result.certified and result.fun == pytest.approx(2)


@pytest.mark.parametrize(
    ("objective", "constraint", "point"),
    [("y", "y/x <= 1", [-1, 2]), ("x", "log(x*y) >= 0", [-1, -1]), ("x", "y/x + 1/x^2 <= -0.5", [-1, 2])],
)
def test_no_identity_takes_a_negative_column_for_a_positive_one(objective, constraint, point):
    problem = dy.Problem(objective, bounds=[(-1, 1), (point[1], 3)], constraints=constraint)
    assert blind_search(problem, 10, 3).bound <= problem.value(point)
