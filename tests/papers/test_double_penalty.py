"""The examples of "The double penalty method in optimisation problems", checked apart from this project."""

import math

import numpy as np
import pytest
import sympy

import dynopt as dy


def penalised_minimum(mu):
    return np.array([8 * mu + 10, 15 - 2 * mu]) / (6 * mu + 5)


@pytest.mark.parametrize("form", ["value", "gradient"])
@pytest.mark.parametrize("mu", [0.1, 10, 1000])
def test_both_points_reach_the_penalised_minimum(example_8, engine, mu, form):
    flow = dy.gradient_flow(dy.double_penalty(example_8, mu, form=form))
    run = dy.simulate(flow, [[0, 0], [3, 3]], engine=engine)
    assert run.status == "converged"
    np.testing.assert_allclose(run.points, [penalised_minimum(mu)] * 2, atol=1e-6)
    assert "infeasible" in run.message
    assert run.violation == pytest.approx(20 / (6 * mu + 5), rel=1e-4)


@pytest.mark.parametrize(
    ("form", "mean", "difference"),
    [
        ("value", [-1.097502, -5.102498], [-3.097502, -7.102498]),
        ("gradient", [-4.818039, -104.141961], [-6.818039, -106.141961]),
    ],
)
def test_eigenvalues_by_mode(example_8, form, mean, difference):
    flow = dy.gradient_flow(dy.double_penalty(example_8, 0.1, form=form))
    result = dy.stability(flow, [penalised_minimum(0.1)] * 2)
    for mode, expected in {"mean": mean, "difference": difference}.items():
        np.testing.assert_allclose(result.eigenvalues[np.array(result.modes) == mode], expected, atol=1e-6)


def test_eigenvalues_of_four_points(example_8):
    flow = dy.gradient_flow(dy.parallel_space(dy.penalize(example_8, 0.1)))
    expected = np.sort(np.add.outer([-2.195003, -10.204997], [0, -4, -4, -8]).ravel())[::-1]
    np.testing.assert_allclose(
        dy.stability(flow, [penalised_minimum(0.1)] * 4).eigenvalues, expected, atol=1e-6
    )


def test_matrix_14_and_its_equation(example_8):
    k, q1, q2, mu = sympy.symbols("k q1 q2 mu")
    flow = dy.gradient_flow(dy.double_penalty(example_8, mu, q=[q1, q2]), gain=k)
    printed = -k * sympy.Matrix([[2 * q1 + 5 + mu, mu], [mu, 2 * q2 + 1 + mu]])
    assert (dy.mode_matrices(flow).difference - printed).expand().is_zero_matrix

    polynomial = dy.characteristic_polynomial(flow)
    equation = (polynomial.gen * sympy.eye(2) - printed).det()
    assert sympy.rem(polynomial.as_expr(), equation, polynomial.gen).expand() == 0
    conditions = dy.stability_conditions(flow)
    assert conditions.subs({k: 1, q1: 1, q2: 1, mu: 0.1}) == sympy.true
    assert conditions.subs({k: 1, q1: 1, q2: -1, mu: 0.1}) == sympy.false


def test_iteration_6_is_the_euler_map_of_the_flow(example_8, engine):
    landscape, start = dy.double_penalty(example_8, 0.1), [[0, 0], [3, 3]]
    direct = dy.simulate(dy.gradient_descent(landscape, 0.1), start, 20, engine=engine)
    euler = dy.discretize(dy.gradient_flow(landscape), "euler", 0.1)
    np.testing.assert_allclose(dy.simulate(euler, start, 20, engine=engine).states, direct.states, atol=1e-13)
    assert dy.stability(euler, [penalised_minimum(0.1)] * 2).max_step == pytest.approx(2 / 7.102498)


def test_example_21_under_a_barrier(example_21, engine):
    flow = dy.gradient_flow(dy.double_penalty(example_21, 5, barrier=0.2))
    run = dy.simulate(flow, [[0, 0], [-1, 0.5]], engine=engine)
    np.testing.assert_allclose(run.points, [[0.708387, 0.769383]] * 2, atol=1e-6)


def test_the_start_of_table_1_is_outside_the_barrier(example_21):
    flow = dy.gradient_flow(dy.double_penalty(example_21, 5, barrier=0.2))
    with pytest.raises(dy.InputError, match=r"x1\^2/4 \+ x2\^2 <= 1"):
        dy.simulate(flow, [[0, 0], [1.9, 0.7]])


@pytest.mark.parametrize("weight", [0.5, 10])
def test_the_saddle_flow_is_exact_at_a_finite_weight(example_8, example_21, engine, weight):
    run = dy.simulate(dy.saddle_flow(example_21, weight), [2, 2], engine=engine)
    assert run.x == pytest.approx([(math.sqrt(7) - 1) / 2, (math.sqrt(7) + 1) / 4], abs=1e-6)
    assert run.fun == pytest.approx(1.393465, abs=1e-6)
    assert dy.stability(run.system, run.points).stable

    run = dy.simulate(dy.saddle_flow(example_8, weight), [0, 0], engine=engine)
    assert run.states[-1] == pytest.approx([4 / 3, -1 / 3, 20 / 3], abs=1e-5)


@pytest.mark.parametrize(("start", "kind"), [(0.1, "a maximum"), (1.2, "a minimum")])
def test_the_gradient_form_says_what_it_reached(start, kind):
    flow = dy.gradient_flow(dy.double_penalty(dy.Problem("(x^2 - 1)^2"), 1, form="gradient"))
    run = dy.simulate(flow, [[start], [start + 0.05]])
    assert kind in run.message
    assert dy.stability(run).stable
    assert dy.stability(run).reached.startswith(kind)
