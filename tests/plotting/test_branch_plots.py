import numpy as np
import pytest

import dynopt as dy

GROWTH = "(a + b*(x^2 + y^2) - (x^2 + y^2)^2)"
BAUTIN = dy.Flow({"x": f"{GROWTH}*x - y", "y": f"{GROWTH}*y + x"}, {"a": 0.5, "b": 2})


@pytest.fixture(scope="module")
def diagram():
    return dy.bifurcation_diagram(BAUTIN, [0, 0], {"a": (-2, 1)}, step=0.1)


def drawn(ax, style):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_linestyle() == style])


def marked(ax, label):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_label() == label])


def test_a_diagram_is_solid_where_stable_and_dashed_elsewhere(panels, diagram):
    (ax,) = panels(diagram)
    a, x = drawn(ax, "-").T
    assert np.where(x == 0, a < 1e-6, np.abs(x) > 0.999).all() and x.min() < -1.5 < 1.5 < x.max()
    a, x = drawn(ax, "--").T
    assert np.where(x == 0, a > -1e-6, np.abs(x) < 1.001).all()
    np.testing.assert_allclose(marked(ax, "fold"), [[-1, -1], [-1, 1]], atol=1e-3)
    np.testing.assert_allclose(marked(ax, "subcritical Hopf"), [[0, 0]], atol=1e-9)


def test_a_family_shows_its_periods(panels, diagram):
    _, ax = panels(diagram.branches[1], 2)
    np.testing.assert_allclose(drawn(ax, "-")[:, 1], 2 * np.pi)


def test_a_curve_lies_in_the_plane_of_its_parameters(panels, diagram):
    (ax,) = panels(dy.continuation(BAUTIN, diagram.bifurcations[1], {"b": (-1, 3), "a": (-1, 1)}, step=0.1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    np.testing.assert_allclose(marked(ax, "generalized Hopf"), [[0, 0]], atol=1e-7)


def test_a_map_shows_every_point_of_its_cycles(panels):
    logistic = dy.Map({"x": "r*x*(1 - x)"}, {"r": 2.5})
    (ax,) = panels(dy.bifurcation_diagram(logistic, [0.6], {"r": (2.5, 3.5)}, step=0.1))
    r, x = drawn(ax, "-").T
    assert sorted(x[r == 3.5]) == pytest.approx([0.382820, 0.500884, 0.826941, 0.874997], abs=1e-6)


def test_an_unstable_orbit_is_dashed_and_a_far_multiplier_is_named(panels):
    shape, _, multipliers = panels(dy.periodic_orbit(BAUTIN, [0.7, 0], 6.3, params={"a": -0.75}), 3)
    np.testing.assert_allclose(np.hypot(*drawn(shape, "--").T), 0.5**0.5)
    assert "535.5" in multipliers.texts[0].get_text()  # exp(2π)
