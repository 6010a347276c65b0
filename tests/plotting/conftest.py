import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import dynopt as dy


@pytest.fixture(autouse=True)
def nothing_is_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    monkeypatch.setattr(Figure, "show", pytest.fail)
    yield
    pyplot.close("all")


@pytest.fixture
def panels():
    """Plot a result on axes of our own, and return them."""

    def draw(result, count=1):
        axes = Figure().subplots(1, count, squeeze=False)[0]
        assert dy.plot(result, ax=axes) is axes[0] and not pyplot.get_fignums()
        return axes

    return draw


@pytest.fixture
def drawn(panels):
    """The lines and collections of a result's main panel, by label."""

    def artists(result):
        (ax,) = panels(result)
        return {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}

    return artists


@pytest.fixture
def valley():
    return dy.Problem("x^2/2 + 50*y^2")


@pytest.fixture
def double_well():
    return dy.Problem("x^4/4 - x^2/2 - a*x", params={"a": 0}, bounds={"x": (-2, 2)})
