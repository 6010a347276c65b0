"""What is concluded from a linear program must be sharp, and true in exact arithmetic for any multipliers."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from dynopt.numerics.linear_program import LinearProgram, Pattern, closed, combined, narrowed


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def dense(m, n):
    return Pattern(np.repeat(np.arange(m), n), np.tile(np.arange(n), m), n)


def loaded(matrix, low, high, box):
    matrix = np.array(matrix, dtype=float)
    program = LinearProgram(dense(*matrix.shape))
    program.load(matrix.ravel(), np.array([low, high], dtype=float), box)
    return program


def hull(program, box):
    sides = [(end, column) for end in (0, 1) for column in range(box.shape[1])]
    proofs = {(end, column): program.minimize(column, 1 - 2 * end).inequality for end, column in sides}
    return narrowed(closed(box, proofs), list(proofs.values()))


@pytest.mark.parametrize("seed", range(6))
def test_the_hull_of_a_polytope_is_scipys_in_any_units(seed):
    rng = np.random.default_rng(seed)
    matrix, high = rng.normal(size=(12, 4)), rng.uniform(0.5, 2, 12)
    units, sizes = 10.0 ** rng.integers(-6, 4, 4), 10.0 ** rng.integers(-6, 7, 12)
    box = np.array([[-9.0], [9.0]]) * units
    found = hull(loaded(matrix / units * sizes[:, None], [-np.inf] * 12, high * sizes, box), box)
    for end, sign in enumerate((1, -1)):
        ends = [sign * linprog(sign * axis, matrix, high, bounds=(-9, 9)).fun for axis in np.eye(4)]
        assert found[end] / units == pytest.approx(ends, abs=1e-8)


def test_a_bound_is_on_the_safe_side_of_a_value_that_no_double_holds():
    box = np.array([[0.0, 0.0], [1.0, 1.0]])
    low, high = hull(loaded([[3, 0], [1, -7]], [1, 0], [1, 0], box), box)
    for column, exact in enumerate((Fraction(1, 3), Fraction(1, 21))):
        assert Fraction(low[column]) < exact < Fraction(high[column]) < low[column] + 1e-13


def test_an_empty_polytope_is_proved_empty_and_a_single_point_is_not():
    box = np.array([[-5.0] * 3, [5.0] * 3])
    cycle = [[1, -1, 0], [0, 1, -1], [-1, 0, 1]]
    for last, empty in ((-1 + 1e-6, True), (-1, False)):
        vertex = loaded(cycle, [0.5, 0.5, last], [np.inf] * 3, box).minimize(0)
        assert (narrowed(box, [vertex.inequality]) is None) == empty


def test_open_sides_close_only_where_the_polytope_is_bounded():
    box = np.array([[-np.inf] * 3, [np.inf] * 3])
    rows = [[0.1, 0.3, 0], [0.1, -0.3, 0], [1, 0, -1]]  # a diamond in x and y, and z >= x
    low, high = hull(loaded(rows, [-1, -1, -np.inf], [1, 1, 0], box), box)
    assert low == pytest.approx([-10, -10 / 3, -10]) and high == pytest.approx([10, 10 / 3, np.inf])


def test_a_ray_that_is_within_the_solvers_tolerance_keeps_its_side_open():
    box = np.array([[0.0, 0.0], [np.inf, np.inf]])
    assert (hull(loaded([[1, -1e-14]], [-np.inf], [1], box), box)[1] == np.inf).all()


@pytest.mark.parametrize("seed", range(40))
def test_no_multipliers_cut_off_a_feasible_point(seed):
    """The point is on the edge of every row, and the terms cancel over many orders of magnitude."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(5, 4)) * 10.0 ** rng.integers(-8, 9, (5, 4))
    point = rng.normal(size=4) * 10.0 ** rng.integers(-8, 9, 4)
    exact = [sum(Fraction(a) * Fraction(x) for a, x in zip(row, point, strict=True)) for row in matrix]
    low = [near if (near := float(value)) <= value else np.nextafter(near, -np.inf) for value in exact]
    limits = np.array([low, np.nextafter(low, np.inf)])
    box = np.array([point, point])
    box[:, seed % 4] = -np.inf, np.inf
    multipliers = rng.normal(size=(20, 5)) * 10.0 ** rng.integers(-8, 9, (20, 5))
    found = narrowed(box, [combined(dense(5, 4), matrix.ravel(), limits, y) for y in multipliers])
    assert np.isfinite(found).all() and (found[0] <= point).all() and (point <= found[1]).all()


def test_the_sum_of_the_rows_encloses_the_exact_sum():
    rng = np.random.default_rng(0)
    matrix, low, multipliers = rng.normal(size=(30, 20)), rng.normal(size=30), rng.uniform(0, 1, 30)
    slopes, level = combined(dense(30, 20), matrix.ravel(), np.array([low, low + 1]), multipliers)

    def exact(column):
        return sum(Fraction(a) * Fraction(y) for a, y in zip(column, multipliers, strict=True))

    assert Fraction(level) <= exact(low) < level + 1e-12
    for least, most, column in zip(*slopes, matrix.T, strict=True):
        assert Fraction(least) <= exact(column) <= Fraction(most) < least + 1e-12
