"""Differences against closed forms, and the descent from one start against SciPy's Rosenbrock function."""

import numpy as np
import pytest
from scipy import optimize

from dynopt.numerics.descent import Objective, descend_from
from dynopt.numerics.differences import central_differences, forward_differences


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_jacobian_in_any_units(unit):
    def function(points):
        return np.column_stack([np.sin(points[:, 0] / unit) * points[:, 1], np.exp(points[:, 1])])

    x, lengths = np.array([0.5 * unit, 2]), np.array([unit, 1])
    exact = np.array([[2 * np.cos(0.5), np.sin(0.5)], [0, np.exp(2)]])
    assert forward_differences(function, x, function(x[None])[0], lengths) * lengths == pytest.approx(exact)
    assert central_differences(function, x, lengths) * lengths == pytest.approx(exact, rel=1e-9)


def test_steps_keep_to_the_box_and_turn_back_from_a_wall():
    box, x = (np.array([0.0, 0, 1]), np.array([1.0, 9, 1])), np.ones(3)

    def function(points):
        assert ((box[0] <= points) & (points <= box[1])).all()
        return np.where(points[:, 1] > 1, np.inf, (points**2).sum(axis=1))

    assert forward_differences(function, x, 3.0, np.ones(3), box) == pytest.approx([2, 2, 0])
    assert central_differences(function, x / [1, 2, 1], np.ones(3), box) == pytest.approx([2, 1, 0])


def test_one_descent_ends_on_a_bound():
    objective = Objective(
        optimize.rosen, lambda x, _: optimize.rosen_der(x), np.full(2, -2.0), np.array([0.5, 2])
    )
    start = np.array([-1.2, 1])
    x, _, at_rest = descend_from(objective, start, optimize.rosen(start), 500)
    assert at_rest and x == pytest.approx([0.5, 0.25])
