"""Interval enclosures, contraction and planes against mpmath."""

import math
import random
from functools import lru_cache

import mpmath
import numpy as np
import pytest

import dynopt as dy
from dynopt.formula import graph, table
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.contraction import Contractor
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval.planes import PlaneProgram

X, Y = graph.symbols("xy")
ENDS = [
    0.0,
    1.0,
    0.5,
    2.0,
    3.0,
    math.pi,
    math.pi / 2,
    5e-324,
    1e-310,
    1e-170,
    1e-9,
    710.0,
    1e22,
    1e200,
    1.7e308,
]
mp = mpmath.mp.clone()
mp.prec = 2200  # enough to add any two doubles exactly


EXPONENTIAL = ("exp", "sinh", "cosh", "pow", "erf")
ELEMENTARY = "abs sign floor sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"


class OutOfReach(Exception):
    pass


def operation(node, args):
    if node.op == "select":
        return None if args[0] is None else args[1] if args[0] > 0 else args[2]
    if None in args or node is graph.NAN:
        return None
    if node.op in ("const", "pi"):
        return +mp.pi if node.op == "pi" else mp.mpf(node.value)
    reach = 1e4 if node.op in EXPONENTIAL else mp.mpf(10) ** 400
    if node.op not in ("add", "sub", "neg", "mul", "div", "powi") and abs(args[-1]) > reach:
        raise OutOfReach
    return table.OPERATIONS[node.op].in_mpmath(mp, *table.with_order(args, node.value))


def exact(formula, point):
    known = {X: mp.mpf(point[0]), Y: mp.mpf(point[1])}
    for node in graph.walk([formula]):
        if node not in known:
            try:
                value = operation(node, [known[arg] for arg in node.args])
            except ZeroDivisionError:
                value = None
            known[node] = value if isinstance(value, mp.mpf) and mp.isfinite(value) else None
    return known[formula]


def check(formula, rng, boxes, extreme):
    def side():
        if rng.random() < extreme:
            return sorted(rng.choice(ENDS) * rng.choice((-1, 1)) for _ in range(2))
        low = rng.uniform(-4, 4)
        return [low, low + rng.choice((0, 1e-12, 0.01, 1, 5))]

    sides = np.array([[side(), side()] for _ in range(boxes)])
    found = enclose(VectorFunction((X, Y), (), (formula,)), sides[..., 0], sides[..., 1], np.empty(0))
    for row, box in enumerate(sides.tolist()):
        for _ in range(4):
            point = [min(max(rng.choice((a, b, 0, round(a), a / 2 + b / 2)), a), b) for a, b in box]
            try:
                value = exact(formula, point)
            except OutOfReach:
                continue
            if value is None:
                assert not found.continuous[row, 0], (box, point)
            else:
                assert float(found.lower[row, 0]) <= value <= float(found.upper[row, 0]), (box, point)
                check_contraction(formula, box, point, value)
                check_planes(formula, box, point, value)


@lru_cache(maxsize=2)
def program(kind, formula):
    return kind((X, Y), (formula,))


def check_contraction(formula, box, point, value):
    """The tightest limits around a value must keep the point that takes it."""
    limits = np.nextafter(np.clip(float(value), -1.7e308, 1.7e308), [-np.inf, np.inf])
    limits = np.where(np.abs(limits) > 1.6e308, [-np.inf, np.inf], limits)
    smaller, _, alive = program(Contractor, formula).contract(np.array(box).T[:, :, None], limits[:, None])
    assert alive[0] and (smaller[0, :, 0] <= point).all() and (point <= smaller[1, :, 0]).all(), (box, point)


@np.errstate(all="ignore")
def check_planes(formula, box, point, value):
    ends = np.array(box).T[:, :, None]
    centre = ia.midpoint(ends)
    radius = ia.magnitude(ia.outward(ends - centre))
    (low, high), terms, error = (
        a[..., 0, 0] for a in program(PlaneProgram, formula).planes(ends, centre, radius)
    )
    assert float(low) <= value <= float(high), (box, point)
    if np.isfinite(error):
        z = [
            (mp.mpf(x) - c) / (r or 1)
            for x, c, r in zip(point, *np.hstack([centre, radius]).T.tolist(), strict=True)
        ]
        assert abs(value - mp.fdot(terms.tolist(), [1, *z])) <= float(error), (box, point)


OPERATIONS = {
    **{name: lambda a, b, name=name: graph.call(name, a) for name in ELEMENTARY.split()},
    **{name: lambda a, b, name=name: graph.make(name, (a, b)) for name in ("add", "mul", "div", "pow")},
    **{name: lambda a, b, name=name: graph.call(name, a, b) for name in ("min", "max")},
    **{f"power {k}": lambda a, b, k=k: a**k for k in (2, 3, 6, -1, -2, 1.5, -0.3)},
    **{f"sinc {k}": lambda a, b, k=k: graph.make("sinc", (a,), k) for k in range(3)},
    "sub": lambda a, b: a - b,
    "pi": lambda a, b: graph.PI * a,
    "guard": graph.guard,
    "select": lambda a, b: graph.select(a, b, -a),
    "partial": lambda a, b: graph.select(a, b, graph.NAN),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_encloses_its_exact_values(name):
    check(OPERATIONS[name](X, Y), random.Random(name), 15 if "sinc" in name else 80, extreme=0.6)


def test_u_log_u():
    check(graph.make("xlogx", (X,)), random.Random(0), 200, extreme=0.6)


def test_random_formulas_are_enclosed():
    rng = random.Random(1)
    builders = [build for name, build in OPERATIONS.items() if "sinc" not in name]
    for _ in range(60):
        nodes = [X, Y, X - 0.1, X * Y]
        for _ in range(4):
            nodes.append(rng.choice(builders)(rng.choice(nodes[-2:]), rng.choice(nodes)))
        check(nodes[-1], rng, 6, extreme=0.2)


def over(text, low, high, **params):
    problem = dy.Problem(text, params=params)
    return enclose(problem.function.values, np.array([[low]]), np.array([[high]]), problem.params.vector)


@pytest.mark.parametrize(
    ("text", "box", "expected", "continuous"),
    [
        ("x^2", (-1, 2), (0, 4), True),
        ("sin(x)", (0, 2), (0, 1), True),
        ("cos(x)", (-math.inf, 0), (-1, 1), True),
        ("sqrt(3*x)", (0, 3), (0, 3), True),
        ("sqrt(x)", (-1, 4), (0, 2), False),
        ("1/x", (0, 2), (0.5, math.inf), False),
        ("tan(x)", (1, 2), (-math.inf, math.inf), False),
        ("abs(x)", (-1, 2), (0, 2), True),
        ("floor(x)", (0.5, 1), (0, 1), False),
        ("floor(x)", (1, 1.5), (1, 1), True),
        ("x^(p - 1)", (-2, 1), (-8, 1), True),
        ("sin(x)/x", (0, 0), (1, 1), True),
        ("where(x > 0, log(x), 7)", (-2, 0), (7, 7), True),
    ],
)
def test_enclosures_are_tight(text, box, expected, continuous):
    found = over(text, *box, p=4)
    assert (found.lower.item(), found.upper.item()) == pytest.approx(expected, abs=1e-12)
    assert found.continuous.item() == continuous


@pytest.mark.parametrize("text", ["log(x)", "1 + sqrt(x - 1)", "asin(x - 2)", "(x - 1)^0.3", "1/max(x, 0)"])
def test_a_formula_undefined_on_the_box_is_empty(text):
    found = over(text, -1, 0)
    assert found.empty.item()
    assert not found.continuous.item()


def test_pi_is_exact_and_not_its_double():
    found = over("pi - x", math.pi, math.pi)
    assert found.lower.item() <= 1.2246467991473532e-16 <= found.upper.item() < 1e-15


def test_many_boxes_with_a_parameter_for_each():
    problem = dy.Problem("c*x^2", params={"c": 1})
    x = np.linspace(1, 2, 200_000)[:, None]
    found = enclose(problem.function.slopes, x, x, 3 * x)
    assert np.allclose(found.lower, 6 * x**2, rtol=1e-14)
    assert (found.lower < found.upper).all()


def test_contraction_carries_a_limit_back_to_the_variables():
    contractor = Contractor((X, Y), (graph.call("exp", X**2) + graph.call("sqrt", Y),))
    smaller, _, alive = contractor.contract(
        np.array([[[-9], [-9]], [[9.0], [9]]]), np.array([[-np.inf], [3]])
    )
    reach = math.sqrt(math.log(3))
    assert alive[0] and smaller.ravel() == pytest.approx([-reach, 0, reach, 4])


def test_planes_see_what_cancels_and_close_in_with_the_square_of_the_box():
    formula = graph.call("exp", X - Y) - X + Y
    radii = np.array([[1e-2, 1e-3]] * 2)
    with np.errstate(all="ignore"):
        _, terms, error = PlaneProgram((X, Y), (formula,)).planes(np.array([-radii, radii]), 0 * radii, radii)
    assert np.abs(terms[1:]).max() < 1e-15
    assert error[0] == pytest.approx([1e-4, 1e-6], rel=0.03)


@pytest.mark.parametrize("name", ["xlogx", "lgamma"])
def test_contraction_keeps_to_the_domain(name):
    contractor = Contractor((X,), (graph.call(name, X),))
    smaller, _, _ = contractor.contract(np.array([[[-9.0]], [[9.0]]]), np.array([[-np.inf], [np.inf]]))
    assert smaller.ravel().tolist() == [0, 9]
