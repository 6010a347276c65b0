"""The order of each scheme. Expectations are taken by quadrature over the draws, so no sampling blurs it."""

import itertools

import numpy as np
import pytest
import sympy
from numpy.polynomial.hermite_e import hermegauss, hermevander2d
from scipy.special import factorial

import dynopt as dy
from dynopt.engines.noise.step import step_of


def normal_grid(*counts):
    nodes, weights = zip(*map(hermegauss, counts), strict=True)
    weights = np.prod(list(itertools.product(*weights)), axis=1)
    return np.array(list(itertools.product(*nodes))), weights / weights.sum()


def advanced(system, inputs, dt):
    step = step_of(system.core, system.noise, ())
    return step.function(inputs, np.append(system.params.vector, [dt, 0]))


def stationary_square(system, dt, spreads, degree=14):
    """E x² under the law that a step on two numbers keeps, by Galerkin's method in Hermite polynomials."""
    grid, weights = normal_grid(30, 30, 12)
    norms = np.sqrt(np.outer(*[factorial(np.arange(degree + 1))] * 2)).ravel()
    after = advanced(system, grid * [*spreads, 1], dt)[:, :2] / spreads
    old, new = (hermevander2d(*points.T[:2], [degree] * 2) / norms for points in (grid, after))
    changes = (new - old).T * weights @ old
    density = old @ np.append(1, np.linalg.solve(changes[1:, 1:], -changes[1:, 0]))
    return weights * density @ (spreads[0] * grid[:, 0]) ** 2


WAVY = "x^2/2 - 0.3*cos(x)"
PLACES = np.linspace(-12, 12, 2001)
GIBBS = np.average(PLACES**2, weights=np.exp(-(PLACES**2) / 2 + 0.3 * np.cos(PLACES)))
THERMAL = {"Leimkuhler-Matthews": (None, [1, 3**-0.5]), "BAOAB": (1, [1, 1])}


@pytest.mark.parametrize("scheme", THERMAL)
def test_the_stationary_law_has_the_order_two(scheme):
    mass, spreads = THERMAL[scheme]
    system = dy.langevin(WAVY, 1, mass)
    assert dy.simulate(system, [0], 1).scheme == scheme
    coarse, fine = (stationary_square(system, dt, spreads) - GIBBS for dt in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", THERMAL)
def test_on_a_quadratic_the_positions_are_exact_at_a_long_step(scheme):
    mass, spreads = THERMAL[scheme]
    assert stationary_square(dy.langevin("x^2/2", 1, mass), 0.9, spreads, 4) == pytest.approx(1, rel=1e-10)


x, y, t = sympy.symbols("x y t")
ITO = {
    "additive": ({x: y - x**3, y: sympy.sin(x)}, {x: {"W": 1}, y: {"V": 0.5}}),
    "multiplicative": ({x: -x * y, y: x}, {x: {"W": sympy.cos(x)}, y: {"V": y / 2}}),
    "not commuting": ({x: -x, y: x * y}, {x: {"W": y, "V": sympy.sin(x)}, y: {"W": x**2, "V": 1 + x}}),
    "forced": ({x: sympy.sin(t + 1) * y, y: -x}, {y: {"W": sympy.exp(t) * x}}),
}


@pytest.mark.parametrize("case", ITO)
def test_platens_scheme_has_the_weak_order_two(case):
    """So one step agrees with the series in the generator up to dt³."""
    drift, noise = ITO[case]
    columns = [[noise.get(state, {}).get(name, 0) for state in (x, y)] for name in "WV"]
    diffusion = sympy.Matrix(columns).T * sympy.Matrix(columns)

    def generator(f):
        curved = (diffusion * sympy.hessian(f, (x, y))).trace() / 2
        return f.diff(t) + drift[x] * f.diff(x) + drift[y] * f.diff(y) + curved

    observable = sympy.sin(x + 2 * y) + x**2 * y
    series = [observable, generator(observable), generator(generator(observable)) / 2]
    series = [float(term.subs({x: 0.4, y: 0.7, t: 0})) for term in series]
    system = dy.Flow(drift, noise=noise)
    step = step_of(system.core, system.noise, ())
    grid, weights = normal_grid(*[10] * len(step.kinds))
    inputs = np.hstack([np.tile([0.4, 0.7, 0][: step.carried], (len(grid), 1)), grid])

    def error(dt):
        values = sympy.lambdify((x, y), observable)(*advanced(system, inputs, dt).T[:2])
        return weights @ values - np.polyval(series[::-1], dt)

    assert np.log2(error(0.002) / error(0.001)) == pytest.approx(3, abs=0.1)


def test_a_discretised_flow_is_euler_and_maruyamas_scheme():
    stepped = dy.discretize(dy.langevin("2*x^2", 0.5), "euler", 0.1)
    assert dy.fluctuations(stepped, [0]).covariance[0, 0] == pytest.approx(2 * 0.5 * 0.1 / (1 - 0.6**2))
    with pytest.raises(dy.InputError, match="Itô"):
        dy.discretize(dy.Flow({"x": "-x"}, noise={"x": "x"}), "rk4", 0.1)


@pytest.mark.parametrize("rate", [1e-6, 1, 1e5])
def test_the_default_step_keeps_a_variance_within_a_per_cent_in_any_units(rate):
    flow = dy.Flow({"x": "-k*(x - 1000)"}, params={"k": rate}, noise={"x": "sqrt(2*k)/1000"})
    dt = dy.simulate(flow, [1000], 100 / rate).dt * rate
    kept, kick = 1 - dt + dt**2 / 2, 1 - dt / 2  # Heun's step on this equation
    assert 0.002 < abs(2 * dt * kick**2 / (1 - kept**2) - 1) < 0.0125
