import numpy as np
import pytest
from scipy import stats

import dynopt as dy


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_an_ensemble_has_bands_and_its_law(panels):
    ends = dy.ensemble(dy.Flow({"x": "1 - x"}, noise={"x": "sqrt(max(x, 0)/2)"}), [3] * 2000, 8, seed=0)
    bands, histogram = panels(ends, 2)
    assert len(bands.collections) == 2 and bands.lines[0].get_ydata()[0] == 3
    places, density = curve(histogram, "stationary law")
    np.testing.assert_allclose(density, stats.gamma(4, scale=1 / 4).pdf(places), atol=2e-3)


def test_a_mass_has_the_gibbs_law_and_a_map_the_normal_one(panels):
    run = dy.simulate(dy.langevin("2*x^2", 1, mass=3, friction=2), [0], 500, seed=0)
    places, density = curve(panels(run, 3)[2], "stationary law")
    np.testing.assert_allclose(density, stats.norm(0, 0.5).pdf(places), atol=1e-3)
    ends = dy.ensemble(dy.Map({"x": "0.6*x + u"}, random={"u": stats.norm(2)}), [0] * 500, 30, seed=0)
    places, density = curve(panels(ends, 2)[1], "from the linearisation")
    np.testing.assert_allclose(density, stats.norm(5, 1.25).pdf(places))


def test_what_has_no_stationary_law_gets_no_curve(panels):
    assert not panels(dy.ensemble(dy.Flow({"x": "0"}, noise={"x": 1}), [0] * 300, 1, seed=0), 2)[1].lines


def test_times_of_passage_are_counted(panels):
    ends = dy.ensemble(dy.Flow({"x": "1"}, noise={"x": 1}), [0] * 300, "x > 1", seed=0)
    (ax,) = panels(ends)
    assert "300 of 300" in ax.get_title() and ax.lines[0].get_xdata()[0] == ends.t.mean()


def test_fluctuations_are_ellipses_and_a_decay(panels):
    law, decay = panels(dy.fluctuations(dy.langevin("2*x^2 + y^2/2", 1), [0, 0]), 2)
    assert law.patches[1].get_xy().max(axis=0) == pytest.approx([0.5, 1], abs=1e-3)
    times, sizes = curve(decay, "rate 1")
    assert sizes == pytest.approx(np.exp(-times))
    assert "no verdict" in panels(dy.fluctuations(dy.langevin("x^4", 1), [0]))[0].get_title()
