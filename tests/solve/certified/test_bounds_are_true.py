"""No lower bound may exceed a value that the formula takes: random formulas against sampling and mpmath.

A good incumbent would hide a faulty test of a box, since the bound never exceeds it. So the proof is
also run blind, with a false incumbent that it must fail to confirm.
"""

import math
import operator
import random

import mpmath
import numpy as np
import pytest

import dynopt as dy
from dynopt.solve.certified.incumbent import Incumbent
from dynopt.solve.certified.interval import tightening
from dynopt.solve.certified.interval.search import IntervalSearch
from dynopt.solve.certified.linear.search import LinearSearch
from dynopt.solve.certified.portfolio import Portfolio
from dynopt.solve.task import Task

mp = mpmath.mp.clone()
mp.prec = 400

SMOOTH = ["({a} + {b})", "({a} - {b})", "({a} * {b})", "({a} + {c}*{b})", "({a} - {c})", "sin({c}*{a})"]
SMOOTH += ["cos({a})", "pow({a}, 2)", "pow({a}, 3)", "exp({a}/4)", "atan({a})", "tanh({a})"]
KINKS = ["abs({a})", "max({a}, {b})", "min({a}, {c})", "pow(max({a}, 0), 2)", "sqrt(abs({a}))"]
KINKS += ["sqrt(max({a}, 0))", "(max({a}, 0) - {a}/2)"]
PARTIAL = ["sqrt({a})", "log({a})", "pow({a}, 0.3)", "asin({a})", "div({a}, {b})", "tan({a})", "pow({a}, -2)"]
PARTIAL += ["({a} * log({a}))", "pow({a}, {a})", "pow({a}, {b})", "(pow({a}, -4) - pow({a}, -2))"]
JUMPS = ["floor({a})", "sign({a})", "where({a} > {c}, {a}, {b})", "where({a} > 0, log({a}), {b})"]
KINDS = {
    "smooth": SMOOTH,
    "kinks": SMOOTH + KINKS,
    "partial": SMOOTH + KINKS[:3] + PARTIAL,
    "jumps": SMOOTH + KINKS[:3] + JUMPS,
    "squares": SMOOTH + KINKS[:1] + PARTIAL[:1],
}


def real(function):
    def guarded(*args):
        if any(not abs(arg) < 1e4 for arg in args[-1:] * (function in (mp.exp, mp.power))):
            raise OverflowError
        try:
            value = mp.nan if any(map(mp.isnan, args)) else function(*args)
        except ZeroDivisionError:
            return mp.nan
        return value if isinstance(value, mp.mpf | int | float) and mp.isfinite(value) else mp.nan

    return guarded


class Comparable:
    """Lets `where` see that its condition has no value."""

    def __init__(self, value):
        self.value = value

    def __gt__(self, other):
        return mp.nan if mp.isnan(self.value) else self.value > other


NAMES = ("sin", "cos", "tan", "exp", "log", "sqrt", "atan", "asin", "tanh", "floor", "sign")
EXACT = {name: real(getattr(mp, name)) for name in NAMES} | {"pow": real(mp.power), "div": real(mp.fdiv)}
EXACT |= {"max": real(max), "min": real(min), "Comparable": Comparable}
EXACT["where"] = lambda test, yes, no: yes if test is True else no if test is False else mp.nan


def formula(rng, forms, names, depth):
    """The same random formula for dynopt and for Python."""
    if depth == 0 or rng.random() < 0.1:
        name = rng.choice(names)
        return name, name
    form, c = rng.choice(forms), rng.choice([0.5, 1, 2, -1, round(rng.uniform(-3, 3), 2)])
    a, b = formula(rng, forms, names, depth - 1), formula(rng, forms, names, depth - 1)
    ours = form.replace("div({a}, {b})", "({a}/{b})").format(a=a[0], b=b[0], c=f"({c})")
    return ours, form.replace("where({a}", "where(Comparable({a})").format(a=a[1], b=b[1], c=f"({c})")


def case(kind, seed, constrained):
    """A random problem, and the exact value at the best feasible one of many points (None without any)."""
    rng = random.Random(f"{kind} {seed} {constrained}")
    names = ["x", "y", "z"][: rng.choice((1, 2, 2, 3))]
    terms = [formula(rng, KINDS[kind], names, rng.randint(1, 3)) for _ in range(rng.randint(1, 3))]
    pattern = "{}"
    if kind == "squares":
        terms, pattern = terms + [formula(rng, SMOOTH, names, 2) for _ in names], "0.5*pow({} - 1, 2)"
    size = rng.choice((1, 1, 1, -1, 1e-9, 1e12, 1e150, 1e-200)) if kind != "squares" else 1
    objective = [f"{size}*({' + '.join(pattern.format(term[i]) for term in terms)})" for i in (0, 1)]
    limits = [formula(rng, KINDS[kind], names, 2) for _ in range(rng.randint(1, 2) * constrained)]
    reach = rng.choice((1, 1, 1, 1, 1, 1e-8, 300))
    lows = [rng.choice((-2, -1, 0, 0.5, rng.uniform(-3, 1))) for _ in names]
    bounds = {
        x: (reach * low, reach * (low + rng.choice((2, 4, 1.3)))) for x, low in zip(names, lows, strict=True)
    }
    # Each limit holds at one random point at least.
    anchor = [rng.uniform(*ends) for ends in bounds.values()]
    tops = [dy.Problem(text, variables=names).value(anchor) for text, _ in limits]
    tops = [top + 0.1 if abs(top) < 1e9 else 0.5 for top in tops]
    constraints = [f"{text} <= {top}" for (text, _), top in zip(limits, tops, strict=True)]
    if constrained and len(names) > 1 and rng.random() < 0.4:
        constraints.append("y == x/2")
    problem = dy.Problem(objective[0], bounds=bounds, constraints=constraints)

    draws = np.random.default_rng(seed)
    shares = np.vstack([draws.random((3000, len(names))), draws.integers(0, 9, (500, len(names))) / 8])
    points = problem.lower + shares * (problem.upper - problem.lower)
    for spread in (0, 1e-2, 1e-4):
        points = points[0] + spread * reach * draws.normal(size=points.shape) if spread else points
        points = points.clip(problem.lower, problem.upper)
        if "y == x/2" in constraints:
            points[:, 1] = points[:, 0] / 2
        values = problem.function.values(points, np.empty(0))[:, 0]
        points = points[np.where(problem.violation(points) == 0, values, np.nan).argsort()]
    for point in points[:3]:
        scope = EXACT | dict(zip(names, map(mp.mpf, point.tolist()), strict=True))
        try:
            value, *levels = (eval(text, scope) for _, text in [objective, *limits])
        except OverflowError:
            continue
        if abs(value) < 1e300 and all(map(operator.le, levels, tops)) and problem.violation(point) == 0:
            return problem, value
    return problem, None


def limit_rounds(monkeypatch, most):
    step = Portfolio.step

    def limited(search, *args):
        if search.rounds >= most:
            raise KeyboardInterrupt
        step(search, *args)

    monkeypatch.setattr(Portfolio, "step", limited)


def blind(monkeypatch):
    """Switch off every search for an incumbent, and let every bound run in every round."""
    monkeypatch.setattr(Incumbent, "offer", lambda *args: False)
    monkeypatch.setattr(tightening, "_WORTHWHILE", 0)


def blind_bound(method, problem, value, rounds):
    """The bound after trying to prove that nothing lies below a level just above `value`."""
    incumbent = Incumbent(problem, Task(None, 1e-8, math.inf, math.inf, np.random.default_rng(0)))
    search = method(incumbent, np.array([problem.lower, problem.upper]), -math.inf)
    cutoff = float(value + 1e-3 * abs(value) + 1e-250)
    for _ in range(rounds):
        if search.open_bound < cutoff:
            search.step(cutoff, 1)
    return search.bound


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_blind_proof_never_discards_a_lower_point(kind, constrained, monkeypatch):
    blind(monkeypatch)
    cases = [found for seed in range(15) if (found := case(kind, seed, constrained))[1] is not None]
    assert len(cases) >= 5
    for problem, value in cases:
        assert blind_bound(IntervalSearch, problem, value, 5) <= value, problem
        assert blind_bound(LinearSearch, problem, value, 3) <= value, problem


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_minimize_gives_true_bounds_and_mostly_proofs(kind, constrained, monkeypatch):
    limit_rounds(monkeypatch, 6)
    results = []
    for seed in range(100, 110):
        problem, value = case(kind, seed, constrained)
        if value is not None:
            results.append(dy.minimize(problem, tol=1e-4))
            assert results[-1].lower_bound <= value, problem
    assert sum(result.certified for result in results) >= len(results) / 3 > 0


def on_a_curve(seed):
    """A random formula with a repeated part, on a random curve y = h(x); and its values along the curve."""
    rng = random.Random(seed)
    forms = KINDS[rng.choice(list(KINDS))]
    outer, inner = formula(rng, forms, ["U"], 3)[0], formula(rng, forms, ["x", "y"], 2)[0]
    objective = f"{outer.replace('U', f'({inner})')} + {formula(rng, forms, ['x'], 1)[0]}"
    curve, x = formula(rng, SMOOTH + KINKS, ["x"], 2)[0], np.linspace(-2, 1.7, 4001)
    problem = dy.Problem(objective, bounds={"x": (-2, 1.7), "y": (-3, 3)}, constraints=f"y == {curve}")
    y = dy.Problem(curve, variables="x").value(x[:, None])
    values = problem.function.values(np.column_stack([x, y])[np.abs(y) < 3], np.empty(0))[:, 0]
    return problem, values[np.abs(values) < 1e6]


def test_both_bounds_hold_on_curves(monkeypatch):
    limit_rounds(monkeypatch, 7)
    cases = [found for seed in range(8) if len((found := on_a_curve(seed))[1])]
    assert len(cases) >= 4
    for problem, values in cases:
        rounding = 1e-9 * (1 + np.abs(values))
        assert (dy.minimize(problem, tol=1e-4).lower_bound <= values + rounding).all(), problem
        assert (dy.maximize(problem, tol=1e-4).upper_bound >= values - rounding).all(), problem
