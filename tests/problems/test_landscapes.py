"""Each landscape against its definition, written out in NumPy."""

import itertools

import numpy as np
import pytest
import sympy

import dynopt as dy

PROBLEM = dy.Problem("sin(x)*y + y^4")
MATRIX = np.array([[2, 0.5], [0.5, 1]])
POINTS = np.random.default_rng(0).normal(size=(16, 2))


def f(points):
    return (np.sin(points[:, 0]) * points[:, 1] + points[:, 1] ** 4).sum()


def spring(i, j, q):
    gap = POINTS[i] - POINTS[j]
    return gap @ (q if np.ndim(q) == 2 else np.eye(2) * q) @ gap


@pytest.mark.parametrize("q", [3, [1, 4], MATRIX, MATRIX.tolist()])
def test_symmetric(q):
    assert dy.symmetric(PROBLEM, q).value(POINTS[:2]) == pytest.approx((spring(0, 1, q) + f(POINTS[:2])) / 2)


def test_parallel_space():
    springs = spring(0, 1, 2) + spring(2, 3, [1, 3]) + spring(0, 2, MATRIX) + spring(1, 3, 5)
    assert dy.parallel_space(PROBLEM, 2, [1, 3], MATRIX, 5).value(POINTS[:4]) == pytest.approx(
        springs + f(POINTS[:4])
    )


@pytest.mark.parametrize(
    "edges", [[(0, 1), (1, 2, 3), (0, 4, MATRIX)], {(0, 1): 1, (1, 2): 3, (0, 4): MATRIX}]
)
def test_any_graph(edges):
    springs = spring(0, 1, 1) + spring(1, 2, 3) + spring(0, 4, MATRIX)
    assert dy.coupled(PROBLEM, edges).value(POINTS[:5]) == pytest.approx((springs + f(POINTS[:5])) / 2)


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_composing_symmetric_gives_a_hypercube(depth):
    landscape, count = PROBLEM, 2**depth
    for _ in range(depth):
        landscape = dy.symmetric(landscape)
    edges = [(i, j) for i, j in itertools.combinations(range(count), 2) if (i ^ j).bit_count() == 1]
    expected = (f(POINTS[:count]) + sum(spring(i, j, i ^ j) for i, j in edges)) / count
    assert landscape.shape == (count, 2)
    assert landscape.value(POINTS[:count]) == pytest.approx(expected)


@pytest.mark.parametrize("power", [0.5, 1, 2, 3])
def test_exterior_penalty(power):
    problem = dy.Problem("x + y", constraints=["x == 2*y", "x*y <= 1", "y >= -9"], bounds={"x": (None, 1)})
    expected = 7 + 5 * (5**power + 11**power + 2**power)
    assert dy.penalize(problem, 5, power).value([3, 4]) == pytest.approx(expected)
    assert dy.penalize(problem, 5, power).gradient([0, 0]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("kind", "wall"), [("inverse", lambda margin: 1 / margin), ("log", lambda m: -np.log(m))]
)
def test_mixed_barrier(kind, wall):
    problem = dy.Problem("x + y", constraints=["x == y", "x*y <= 1"], bounds={"x": (0, None)})
    landscape = dy.penalize(problem, 5, barrier=0.1, barrier_kind=kind)
    assert landscape.value([0.5, 1]) == pytest.approx(1.5 + 5 * 0.25 + 0.1 * 2 * wall(0.5))
    assert np.isnan(landscape.value([2, 2]))


def test_generated_names_never_meet_the_users():
    names = ["y", "z", "a", "q", "t", "mass", "y_a", "v_y_a"]
    problem = dy.Problem(" + ".join(f"({name} - {k})^2" for k, name in enumerate(names)), variables=names)
    system = dy.heavy_ball(dy.symmetric(problem, q=2), mass=1, friction=2)
    assert len({*system.state_names, *system.params}) == 32 + 3
    assert system.core.autonomous
    assert dy.simulate(system, np.zeros((2, 8)), params={"mass": 0.5}).x == pytest.approx(range(8), abs=1e-6)


def test_coefficients_can_be_named():
    landscape = dy.symmetric(dy.Problem("c*x^2", params={"c": 3}), q="c")
    assert landscape.expr.free_symbols == set(sympy.symbols("c x_a x_b"))
    assert dy.gradient_flow(landscape, gain={"k": 2}).params == {"c": 3, "k": 2}
    with pytest.raises(dy.InputError, match="No value for k"):
        dy.simulate(dy.gradient_flow(landscape, gain="k"), [0, 1])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: dy.symmetric(PROBLEM, [[1, 2], [2, 1]]), "q must be positive definite"),
        (lambda: dy.symmetric(PROBLEM, [1, -1]), "q must be positive definite"),
        (lambda: dy.symmetric(PROBLEM, 0), "q must be positive definite"),
        (lambda: dy.symmetric(PROBLEM, MATRIX).with_params(q1_2=9), "q must be positive definite"),
        (lambda: dy.symmetric(PROBLEM, [[1, 0], [0.5, 1]]), "q must be symmetric"),
        (lambda: dy.symmetric(PROBLEM, [1, 2, 3]), "q must be a number, a diagonal"),
        (lambda: dy.symmetric(PROBLEM, [[1, 2], [3]]), "q must be a number"),
        (lambda: dy.coupled(PROBLEM, [(0, 0)]), "itself"),
        (lambda: dy.coupled(PROBLEM, [(0, 10**9)]), "limit"),
        (lambda: dy.coupled(PROBLEM, 3), "edges"),
        (lambda: dy.penalize(PROBLEM, -1), "weight"),
        (lambda: dy.penalize(PROBLEM, 1, barrier=0), "barrier"),
        (lambda: dy.double_penalty(PROBLEM, 1, form="gradent"), "'gradient'"),
        (lambda: dy.heavy_ball(PROBLEM, -1, 1), "mass"),
    ],
)
def test_bad_arguments_are_named(build, words):
    with pytest.raises(dy.InputError, match=words):
        build()


@pytest.mark.parametrize("params", [0, np.ones(2)])
def test_new_parameters_must_be_a_mapping(params):
    with pytest.raises(dy.InputError, match="must map names"):
        dy.symmetric("x^2").with_params(params)


def test_parameters_given_in_two_ways_are_checked_together():
    landscape = dy.symmetric("x^2 + y^2", q=[[2, 1], [1, 2]])
    for owner in (landscape, dy.gradient_flow(landscape)):
        assert owner.with_params({"q1_2": 3}, q1_1=10).params["q1_2"] == 3
