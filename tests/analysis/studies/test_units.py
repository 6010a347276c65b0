"""No conclusion depends on the unit or origin of a state, of time, or of the objective."""

from typing import NamedTuple

import numpy as np
import pytest

import dynopt as dy

SEEDS = range(12)


class Change(NamedTuple):
    """New states origin + unit·old, the time clock·old, and the objective level + height·old."""

    unit: np.ndarray
    origin: np.ndarray
    clock: float = 1.0
    height: float = 1.0
    level: float = 0.0

    def text(self, formula):
        old = [f"(({name} - {o:.17g})/{u:.17g})" for name, u, o in zip("xy", *self[:2], strict=True)]
        return formula.replace("X", old[0]).replace("Y", old[1])

    def flow(self, rates, **params):
        pairs = zip("xy", self.unit / self.clock, rates, strict=True)
        return dy.Flow({name: f"{factor:.17g}*({self.text(rate)})" for name, factor, rate in pairs}, params)

    def problem(self, formula, box=None):
        text = f"{self.level:.17g} + {self.height:.17g}*({self.text(formula)})"
        return dy.Problem(text, bounds=None if box is None else self.box(box))

    def new(self, point):
        return self.origin + self.unit * np.asarray(point)

    def old(self, point):
        return (point - self.origin) / self.unit

    def box(self, box):
        return self.new(np.transpose(box)).T.tolist()


SAME = Change(np.ones(2), np.zeros(2))


def change(seed):
    """One thing changes, by an extreme factor or by a random one."""
    rng = np.random.default_rng(seed)
    factor = [1e6, 1e-6, 10 ** rng.uniform(-6, 6)][seed // 4 % 3]
    chosen = np.arange(2) == rng.integers(2)
    kind = seed % 4
    if kind == 0:
        return SAME._replace(unit=np.where(chosen, factor, 1.0))
    if kind == 1:
        return SAME._replace(origin=chosen * rng.choice([-1, 1]) * max(factor, 1 / factor))
    if kind == 2:
        return SAME._replace(clock=factor)
    return SAME._replace(height=factor, level=factor * rng.choice([-1e6, 1e6]))


DUFFING = ("Y", "X - X^3 - c*Y")
VALLEY = ("2*(1 - X) + 400*X*(Y - X^2)", "200*(X^2 - Y)")
CASES = [
    (DUFFING, [1, 0], "stable focus"),
    (DUFFING, [1.0004, 0.0002], "stable focus"),
    (DUFFING, [0, 0], "saddle"),
    (DUFFING, [1.2, 0], "not an equilibrium"),
    (DUFFING, [1, 0.3], "not an equilibrium"),
    (VALLEY, [1.0005, 1], "stable node"),
    (VALLEY, [1.05, 1.1], "not an equilibrium"),
    (("Y", "-sin(X)"), [0, 0], "center"),
    (("Y", "-X - 2*Y"), [0, 0], "stable node"),
    (("X - Y", "X - Y"), [0, 0], "non-hyperbolic"),
    (("-sin(X)^2", "-Y"), [np.pi, 0], "non-hyperbolic"),
    (("-X + 0.001*sign(X)", "-1000*Y"), [0, 0], "kink"),
    (("-X + 0.001*sign(X)", "-1000*Y"), [0.001, 0], "stable node"),
    (("-X + Y", "abs(X)/2 - Y"), [0, 0], "kink"),
    (("2 + X^2*Y - 7*X", "6*X - X^2*Y"), [2, 3], "unstable focus"),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_stability(seed):
    units = change(seed)
    for rates, at, kind in CASES:
        found = dy.stability(units.flow(rates, c=0.5), units.new(at))
        plain = dy.stability(SAME.flow(rates, c=0.5), at)
        assert (found.kind, plain.kind, found.stable) == (kind, kind, plain.stable), (rates, at)
        if found.stable is not None:
            assert found.rate * units.clock == pytest.approx(plain.rate, rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "rates",
    [DUFFING, ("X^2*(X - 1.1)", "X - Y"), ("-sign(X - 0.3)", "-Y"), ("(X - 1)*(X - 1.001)", "sin(2*Y)")],
)
def test_equilibria(rates, seed):
    units, box = change(seed), [(-2, 2), (-2, 2.5)]
    found = dy.equilibria(units.flow(rates, c=0.5), units.box(box))
    plain = dy.equilibria(SAME.flow(rates, c=0.5), box)
    assert (found.complete, found.counts) == (plain.complete, plain.counts)
    np.testing.assert_allclose(units.old(found.states), plain.states, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_sweep(seed):
    def swept(units, until):
        flow, atol = units.flow(DUFFING, c=1), 1e-10 * units.unit.min()
        over = {"c": [-0.5, 0.05, 0.7, 3]}
        return dy.sweep(flow, units.new([1.5, 0]), over, until * units.clock, atol=atol, rtol=1e-12)

    units = change(seed)
    for until in (1, 16):
        found, plain = swept(units, until), swept(SAME, until)
        np.testing.assert_allclose(found.rate * units.clock, plain.rate, rtol=1e-6)
        np.testing.assert_allclose(found.settling_time / units.clock, plain.settling_time, rtol=0.1)
    assert np.isfinite(plain.settling_time).tolist() == [False, False, True, True]


@pytest.mark.parametrize("seed", SEEDS)
def test_tuning_the_rate(seed):
    units = change(seed)
    flow = units.flow(("Y", "a - X^3 - c*Y"), a=1, c=1)
    tuned = dy.tune(flow, units.new([1.01, 0]), {"c": (0.1, 20)}, params={"a": 1})
    assert (tuned.params["c"], tuned.rate * units.clock) == pytest.approx((12**0.5, 3**0.5), rel=1e-4)


def descent(units, formula, step, box=None):
    """Descent is covariant only if both states change their unit, and its step converts with that."""
    units = units._replace(unit=np.full(2, units.unit.prod()))
    factor = units.unit[0] ** 2 / units.height
    return units, factor, dy.gradient_descent(units.problem(formula, box), step * factor)


@pytest.mark.parametrize("seed", SEEDS)
def test_tuning_the_share(seed):
    def tuned(units):
        units, factor, system = descent(units, "(X^2 - 1)^2 + 0.01*X + Y^2", 0.01, [(-1.5, 2), (-1, 1)])
        starts = units.new(np.column_stack([np.linspace(-1.5, 2, 12), np.ones(12)]))
        over = {"step": (0.01 * factor, 0.05 * factor)}
        found = dy.tune(system, starts, over, goal="share", samples=8, until=1500)
        return found.scores.tolist(), units.old(found.stability.points[0]).round(3).tolist()

    assert tuned(change(seed)) == ([5 / 12] * 8, [-1.001, 0])


@pytest.mark.parametrize("seed", SEEDS)
def test_compare_and_max_step(seed):
    units, factor, system = descent(change(seed), "cosh(X) + 2*Y^2", 0.1)
    methods = [system, dy.momentum(system.problem, 0.1 * factor, 0.81)]
    compared = dy.compare(methods, units.new([1, 1]), until=400)
    assert compared.rates == pytest.approx([-np.log(0.9)] * 2)
    assert compared.measured_rates == pytest.approx(compared.rates, rel=0.05)
    assert dy.stability(compared["gradient_descent"]).max_step == pytest.approx(0.5 * factor)
