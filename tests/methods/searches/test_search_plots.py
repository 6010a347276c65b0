import numpy as np
import pytest
from matplotlib.figure import Figure

import dynopt as dy

WELLS = dy.Problem("0.2*(x - 4)^2 + 3 - 2*cos(2*pi*x)", bounds=[(-2, 10)])
SEARCHES = [
    dy.random_search,
    dy.nelder_mead,
    dy.tunneling,
    lambda problem: dy.noisy_search(problem, 0.1),
    lambda problem: dy.piyavskii(problem, "cone", 50),
]


def drawn(run):
    """The artists of the run's main panel, by label."""
    ax = Figure().subplots()
    dy.plot(run, ax=ax)
    return {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}


def test_the_envelope_lies_under_the_function():
    run = dy.simulate(dy.piyavskii(WELLS), until=12)
    x, heights = drawn(run)["envelope"].get_data()
    clearance = WELLS.value(x[:, None]) - heights
    assert clearance.min() == pytest.approx(0, abs=1e-9) and clearance.max() > 1


def test_the_chain_is_drawn_with_its_surfaces():
    run = dy.simulate(dy.tunneling(WELLS, optimum=1), [10], seed=0)
    artists = drawn(run)
    assert artists["minima"].get_xdata().round().tolist() == [10, 9, 8, 7, 6, 5, 4]
    np.testing.assert_allclose(artists["R"].get_ydata(), 1, atol=2e-6)


def test_each_simplex_is_drawn():
    run = dy.simulate(dy.nelder_mead(dy.Problem("x^2 + 3*y^2")), [1, 1], until=9)
    starts = np.array(drawn(run)["simplex"].get_segments())[:, 0]
    np.testing.assert_array_equal(starts, run.path.reshape(-1, 2))


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("search", SEARCHES)
def test_a_run_that_found_nothing_is_drawn_too(search, n):
    run = dy.simulate(search(dy.Problem(lambda x: np.nan, bounds=[(0, 1)] * n)))
    axes = Figure().subplots(1, 2)
    dy.plot(run, ax=axes)
    axes[0].figure.draw_without_rendering()
    assert "failed" in axes[0].get_title() and "1 evaluation" in axes[1].get_title()
