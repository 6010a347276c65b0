"""Random formulas in arrays, against the same text run by NumPy and differentiated by a complex step."""

import numpy as np
import pytest
from scipy import sparse

import dynopt as dy
from dynopt.formula.arrays import writing
from dynopt.formula.interval.enclosure import enclose

RNG = np.random.default_rng(0)
DATA = {
    "A": RNG.normal(size=(2, 3)),
    "Q": RNG.normal(size=(3, 3)),
    "y": RNG.normal(size=2),
    "c": RNG.normal(size=(2, 1)),
    "S": RNG.normal(size=(2, 3)) * (RNG.random((2, 3)) < 0.6),
}
# For each kind (number, 2-vector, 3-vector, 2×3 matrix): its names, and then how it is made of other kinds.
KINDS = {
    "n": (["b", "1.5"], ["sum({m})", "mean({u})", "dot({v}, {v})", "norm({u} + 9)", "logsumexp({m})"]),
    "u": (["y"], ["{m} @ {v}", "{v} @ ({m}).T", "sum({m}, axis=1)", "logsumexp({m}, axis=-1)", "{n}*{u}"]),
    "v": (["w"], ["{u} @ {m}", "Q @ {v}", "mean({m}, axis=0)", "({m}).T @ {u}", "{v} - {n}"]),
    "m": (["X", "A", "S"], ["{m} @ Q", "c*{v}", "{m} + {v}", "{n}*{m}", "{m} @ ({m}).T @ {m}/9"]),
}
ELEMENTWISE = ["tanh(@)", "@*@", "@ - @", "sin(@)", "@/(2 + (@)**2)"]
IN_NUMPY = {
    **{name: getattr(np, name) for name in ("sum", "mean", "dot", "tanh", "sin")},
    "norm": lambda a: np.sqrt(np.sum(a * a)),
    "logsumexp": lambda a, axis=None: np.log(np.sum(np.exp(a), axis=axis)),
}


def random_text(rng, kind, depth):
    names, forms = KINDS[kind]
    if depth == 0:
        return rng.choice(names)
    form = rng.choice(forms) if rng.random() < 0.65 else rng.choice(ELEMENTWISE).replace("@", f"{{{kind}}}")
    head, *parts = form.split("{")
    for part in parts:
        head += f"({random_text(rng, part[0], rng.integers(depth // 2, depth))}){part[2:]}"
    return head


def by_numpy(text, x):
    return eval(text, {**IN_NUMPY, **DATA, "X": x[:6].reshape(2, 3), "w": x[6:9], "b": x[9]})


@pytest.mark.parametrize("seed", range(60))
def test_a_random_formula(seed, monkeypatch):
    monkeypatch.setattr(writing, "SMALL", 0)
    rng = np.random.default_rng(seed)
    text = random_text(rng, "n", 5)
    problem = dy.Problem(
        text, variables="X w b", shapes={"X": (2, 3), "w": 3}, data=DATA | {"S": sparse.csr_array(DATA["S"])}
    )
    points = rng.uniform(-1, 1, (3, 10))
    values = np.array([by_numpy(text, x) for x in points])
    slopes = np.array([[np.imag(by_numpy(text, x + 1e-30j * e)) * 1e30 for e in np.eye(10)] for x in points])
    assert problem.value(points) == pytest.approx(values, rel=1e-9, abs=1e-9), text
    assert problem.gradient(points) == pytest.approx(slopes, rel=1e-8, abs=1e-9), text
    steps = 1e-6 * np.eye(10)
    differences = (problem.gradient(points[0] + steps) - problem.gradient(points[0] - steps)) / 2e-6
    assert problem.hessian(points[0]) == pytest.approx(differences, abs=1e-5 * (1 + abs(differences).max()))
    box = enclose(problem.function.values, points.min(axis=0)[None], points.max(axis=0)[None], np.empty(0))
    assert (box.lower <= problem.value(points)).all() and (problem.value(points) <= box.upper).all()
