"""A change of units or origin, in one state, in time or in the objective, changes no conclusion."""

import re
from typing import NamedTuple

import numpy as np
import pytest

import dynopt as dy


class Change(NamedTuple):
    """The new states are factor·x + shift, and the new time and objective are multiples of the old."""

    factor: np.ndarray
    shift: np.ndarray
    time: float = 1.0
    objective: float = 1.0
    level: float = 0.0

    def formula(self, text):
        old = {
            name: f"(({name} - {b})/{a})" for name, a, b in zip("xy", self.factor, self.shift, strict=True)
        }
        return re.sub(r"\b[xy]\b", lambda match: old[match[0]], text)

    def flow(self, *rates):
        new = [f"{a / self.time}*({self.formula(rate)})" for a, rate in zip(self.factor, rates, strict=True)]
        return dy.Flow(dict(zip("xy", new, strict=True)))

    def states(self, old):
        return np.multiply(old, self.factor) + self.shift

    def box(self, low, high):
        return self.states([[low, low], [high, high]]).T


def changes(count):
    rng, same = np.random.default_rng(12), Change(np.ones(2), np.zeros(2))
    sizes = [1e-6, 1e6, *10 ** rng.uniform(-6, 6, count)]
    for size in sizes:
        one = np.arange(2) == rng.integers(2)
        yield same._replace(factor=np.where(one, size, 1))
        yield same._replace(shift=np.where(one, size, 0))
        yield same._replace(time=size)


CHANGES = list(changes(1))
SHRINK = "(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4"
POINT_AND_CYCLE = f"-y - x*{SHRINK}", f"x - y*{SHRINK}"


@pytest.mark.parametrize("change", CHANGES)
def test_basins_of_points(change):
    found = dy.basins(change.flow("x - x^3", "x - y"), change.box(-2, 2), 5)
    # Rounding may move the middle starts off the ridge, to either side.
    assert (found.labels[[0, 1, 3, 4]].T == [0, 0, 1, 1]).all()
    np.testing.assert_allclose(
        (found.attractors[:, 0] - change.shift) / change.factor, [[-1, -1], [1, 1]], atol=1e-6
    )


@pytest.mark.parametrize(("factor", "level"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-3, -1e3)])
def test_the_order_of_basins_by_their_objective(factor, level):
    descent = dy.gradient_descent(f"{factor}*((x^2 - 1)^2 - x/100) + {level}", 0.02 / factor)
    assert dy.basins(descent, {"x": (-2, 2)}, 4).labels.tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("change", CHANGES)
def test_attractors(change):
    found = dy.attractors(change.flow(*POINT_AND_CYCLE), change.box(-1.5, 1.5), 32, seed=0)
    inside = np.linalg.norm((found.starts - change.shift) / change.factor, axis=1) < 1
    assert [item.kind for item in found] == ["cycle", "point"]
    np.testing.assert_array_equal(found.labels, inside)
    assert found[0].period == pytest.approx(2 * np.pi * change.time, rel=1e-5)
    assert found[0].exponents * change.time == pytest.approx([0, -6], abs=1e-2)


@pytest.mark.parametrize("change", CHANGES)
def test_a_periodic_run_and_its_exponents(change):
    flow, start = change.flow(*POINT_AND_CYCLE), change.states([1.5, 0])
    assert dy.simulate(flow, start).period == pytest.approx(2 * np.pi * change.time, rel=1e-5)
    found = dy.lyapunov(flow, start, 60 * change.time)
    assert found.exponents * change.time == pytest.approx([0, -6], abs=0.05)
    assert found.dimension == 1
