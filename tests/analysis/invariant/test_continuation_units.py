"""No bifurcation depends on the units or the origin of a state, of the time or of the parameter."""

import re

import numpy as np
import pytest

import dynopt as dy

FOLD = 2 / 27**0.5
BRUSSELATOR = {"x": "2 + x^2*y - (a + 1)*x", "y": "a*x - x^2*y"}
LORENZ = {"x": "10*(y - x)", "y": "x*(a - z) - y", "z": "x*y - 8/3*z"}
BRATU = {"x": "-2*x + y + a*exp(x)", "y": "x - 2*y + a*exp(y)"}
CASES = {
    "cusp": (dy.Flow, {"x": "v", "v": "a + x - x^3 - v"}, [1, 0], 0, (-1, 1), {"fold": [-FOLD, FOLD]}),
    "brusselator": (dy.Flow, BRUSSELATOR, [2, 0.5], 1, (0.5, 8), {"hopf": [5]}),
    "origin": (dy.Flow, LORENZ, [0, 0, 0], 0.5, (0, 30), {"branch point": [1]}),
    "pitchfork": (dy.Flow, LORENZ, [4, 4, 6], 7, (0, 30), {"branch point": [1], "hopf": [470 / 19] * 2}),
    "bratu": (
        dy.Flow,
        BRATU,
        [1 / 2, 1 / 2],
        np.exp(-1 / 2) / 2,
        (0.05, 0.5),
        {"branch point": [3 * np.exp(-3)], "fold": [np.exp(-1)]},
    ),
    "delayed": (
        dy.Map,
        {"x": "a*x*(1 - y)", "y": "x"},
        [1 / 3, 1 / 3],
        1.5,
        (0.5, 2.5),
        {"branch point": [1], "hopf": [2]},
    ),
}


def found(branch, factor=1, shift=0):
    kinds = {}
    for point in sorted(branch.bifurcations, key=lambda point: point.value):
        kinds.setdefault(point.kind, []).append((point.value - shift) / factor)
    return kinds


def close_to(expected, tolerance=1e-7):
    return {kind: pytest.approx(values, abs=tolerance) for kind, values in expected.items()}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", CASES)
def test_a_change_of_units_or_origin_changes_no_bifurcation(name, seed):
    kind, equations, start, value, ends, expected = CASES[name]
    rng = np.random.default_rng([seed, len(name)])
    target = ["a", "time" if kind is dy.Flow else "a", *equations][seed]
    size = float(10 ** (rng.choice([-1, 1]) * rng.uniform(3, 6)))
    factor, shift = (1, max(size, 1 / size)) if target != "time" and rng.random() < 0.4 else (size, 0)
    old = f"(({target} - {shift})/{factor})"
    equations = {state: re.sub(rf"\b{target}\b", old, formula) for state, formula in equations.items()}
    start = dict(zip(equations, start, strict=True))
    for state in equations if target == "time" else equations.keys() & {target}:
        equations[state] = f"{factor}*({equations[state]}) + {shift if kind is dy.Map else 0}"
    if target in start:
        start[target] = factor * start[target] + shift
    if target != "a":
        factor, shift = 1, 0
    system = kind(equations, {"a": factor * value + shift})
    branch = dy.continuation(system, list(start.values()), {"a": factor * np.array(ends) + shift}, step=0.03)
    assert found(branch, factor, shift) == close_to(expected)
    assert {point.criticality for point in branch.bifurcations if point.kind == "hopf"} <= {
        "subcritical" if name == "pitchfork" else "supercritical"
    }


@pytest.mark.parametrize(
    ("equations", "at", "value", "ends", "expected"),
    [
        (
            {"x": "2 + 1e6*x^2*y - (a + 1)*x", "y": "1e-6*a*x - x^2*y"},
            [2, 5e-7],
            1,
            (0.5, 8),
            {"hopf": [5]},
        ),
        ({"x": "a*x - y", "y": "x + a*y", "z": "-2e6*z"}, [0, 0, 0], -1, (-1, 1), {"hopf": [0]}),
        ({"x": "a*(x - 1000) - (x - 1000)^3"}, [1001], 1, (-1, 1.5), {"branch point": [0]}),
        ({"x": "1 - a^2 - (1e6*x)^2"}, [1e-6], 0, (-2, 2), {"fold": [-1, 1]}),
        ({"x": "a*x - x^2 + 1e-6"}, [1e-6], -1, (-1, 1), {}),
        ({"x": "a*(x - a) - (x - a)^2 + 1e-9"}, [-1], -1, (-1, 1), {}),
        ({"x": "a*x - x^3 + 1e-9"}, [0], -1, (-1, 1), {}),
        ({"x": "a*x - x^2 - 1e-8"}, [0], -1, (-1, 1), {"fold": [-2e-4]}),
        ({"x": "-a*x", "y": "(0.05 - a)*y"}, [0, 0], 1, (0, 12), {"branch point": [0.05]}),
        ({"x": "a*x", "y": "a*y"}, [0, 0], -1, (-1, 1), {"branch point": [0]}),
        ({"x": "(1e-8 - a^2)*x - y", "y": "x"}, [0, 0], -1, (-1, 1), {"hopf": [-1e-4, 1e-4]}),
        ({"x": "y", "y": "-a*sin(x)"}, [0, 0], 1, (0.1, 5), {}),
    ],
)
def test_bifurcations_that_are_small_close_or_only_nearly_there(equations, at, value, ends, expected):
    branch = dy.continuation(dy.Flow(equations, {"a": value}), at, {"a": ends})
    assert found(branch) == close_to(expected, 1e-9)
    assert "closed" in branch.message or branch.message.count("end of the range") == 2


def test_a_rough_guess_of_a_hodgkin_huxley_equilibrium_is_enough(hodgkin_huxley):
    branch = dy.continuation(hodgkin_huxley, [0.004, 0.057, 0.6, 0.3217], {"I": (0, 200)})
    assert found(branch) == close_to({"hopf": [9.779638, 154.526634]}, 1e-6)  # Rinzel and Miller
    assert [point.criticality for point in branch.bifurcations] == ["subcritical", "supercritical"]


@pytest.mark.parametrize("seed", range(8))
def test_criticality_agrees_with_the_planar_formula(seed):
    """That of Guckenheimer and Holmes, for x′ = −y + f and y′ = x + g."""
    b, c, d, e, f, g, h = np.random.default_rng(seed).normal(size=7)
    flow = dy.Flow(
        {"x": f"a*x - y + {b}*x^2 + {c}*x*y + {d}*y^2 + {h}*x^3/4", "y": f"x + {e}*x^2 + {f}*x*y + {g}*y^2"},
        {"a": -0.1},
    )
    coefficient = 1.5 * h + 2 * c * (b + d) - 2 * f * (e + g) - 4 * b * e + 4 * d * g
    (point,) = dy.continuation(flow, [0, 0], {"a": (-0.1, 0.1)}, step=0.2).bifurcations
    assert point.criticality == ("subcritical" if coefficient > 0 else "supercritical")


def test_a_degenerate_hopf_point_has_no_criticality():
    van_der_pol = dy.Flow({"x": "y", "y": "a*(1 - x^2)*y - x"}, {"a": -1})
    (point,) = dy.continuation(van_der_pol, [0, 0], {"a": (-1, 1)}).bifurcations
    assert (point.kind, point.criticality) == ("hopf", None)
