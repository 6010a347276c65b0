"""Newton's method and the scales of states, against closed forms and under changes of units."""

import numpy as np
import pytest
from scipy.sparse import diags

from dynopt.numerics.newton import newton, newton_batch
from dynopt.numerics.scales import own_scales


def arctan_slope(x):
    return np.diag(1 / (1 + x**2))


def test_damping_reaches_a_root_that_full_steps_overshoot():
    assert not newton(np.arctan, arctan_slope, [10.0], damped=False).converged
    found = newton(np.arctan, arctan_slope, [10.0])
    assert found.converged and abs(found.x[0]) < 1e-13
    assert not newton(np.arctan, arctan_slope, [10.0], reach=5).converged


def test_a_step_out_of_the_domain_is_shortened():
    found = newton(np.log, lambda x: np.diag(1 / x), [50.0])
    assert found.converged and found.x == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("start", [0.0, 1e-9, 0.3, 40.0])
def test_the_foot_of_a_valley_is_no_root(start):
    assert not newton(lambda x: x**2 + 1e-6, lambda x: np.diag(2 * x), [start]).converged


def test_a_triple_root_and_a_continuum():
    found = newton(lambda x: (x - 2) ** 3, lambda x: np.diag(3 * (x - 2) ** 2), [3.0])
    assert found.converged and found.x == pytest.approx(2, abs=1e-11)
    matrix = np.array([[0.1, 0.3], [0.7, 2.1]])
    found = newton(lambda x: matrix @ x - [1, 7], lambda x: matrix, [0.0, 0.0])
    assert found.converged and found.x == pytest.approx([1, 3])
    assert not newton(lambda x: matrix @ x - [1, 8], lambda x: matrix, [0.0, 0.0]).converged


@pytest.mark.parametrize("seed", range(10))
def test_the_iterates_convert_with_units_and_origin(seed):
    units, weights, origin = 10 ** np.random.default_rng(seed).uniform(-6, 6, (3, 2))
    origin = origin * units

    def solved(units, weights, origin):
        def residual(z):
            x, y = (z - origin) / units
            return weights * np.array([x**2 + y**2 - 4, np.exp(x) + y - 1])

        def jacobian(z):
            x, y = (z - origin) / units
            return weights[:, None] * np.array([[2 * x, 2 * y], [np.exp(x), 1]]) / units

        found = newton(residual, jacobian, origin + units * [3, -0.5], units)
        assert found.converged
        return (found.x - origin) / units

    assert solved(units, weights, origin) == pytest.approx(solved(np.ones(2), np.ones(2), 0), abs=1e-8)


def test_each_start_of_a_batch_has_its_own_ending():
    targets = np.array([[4.0], [-1.0], [9.0], [1.0]])
    starts = np.array([[1.0], [1.0], [-1.0], [np.nan]])
    found = newton_batch(lambda x, rows: x**2 - targets[rows], lambda x, _: 2 * x[:, :, None], starts)
    assert found.converged.tolist() == [True, False, True, False]
    assert found.x[found.converged, 0] == pytest.approx([2, -3], rel=1e-15)


def test_bratus_problem_with_a_sparse_jacobian():
    n = 1999
    laplacian = diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    found = newton(lambda u: laplacian @ u + np.exp(u), lambda u: laplacian + diags(np.exp(u)), np.zeros(n))
    assert found.converged and found.x.max() == pytest.approx(0.1405392144, abs=1e-7)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6), (1e-6, 1)])
def test_the_scales_of_a_pendulum_convert_with_its_angle(unit, origin):
    def jacobian(states):
        matrices = np.tile([[0, unit], [0, -0.0]], (len(states), 1, 1))
        matrices[:, 1, 0] = -9 * np.cos((states[:, 0] - origin) / unit) / unit
        return matrices

    # The cosine has halved at π/3, and the velocity that matches it is three times as large.
    scales = own_scales(jacobian, np.array([origin, 0.0]))
    assert scales == pytest.approx([unit * np.pi / 3, np.pi], rel=0.01)
    assert own_scales(jacobian, np.array([origin, 0.0]), [2 * unit, 0]) == pytest.approx([2 * unit, 6])
