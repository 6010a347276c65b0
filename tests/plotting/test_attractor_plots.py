"""Portraits, sections and the plots of attractors; and runs, which are drawn only where they went."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import dynopt as dy

CIRCLE = dy.Flow({"x": "y", "y": "-x"})
LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, {"r": 3.2}, bounds=[(0, 1)])


def lines(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label().startswith(label)]


def in_space(result):
    return dy.plot(result, ax=Figure().add_subplot(projection="3d"))


def test_a_few_samples_of_a_circle_are_joined_by_the_circle(panels):
    (ax,) = panels(dy.simulate(CIRCLE, [1, 0], t_eval=np.linspace(0, 20, 7)))
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(np.hypot(x, y), 1, atol=1e-3)
    assert np.hypot(np.diff(x), np.diff(y)).max() < 0.2


@pytest.mark.parametrize("force", [0.2, 0.5])
def test_samples_once_a_period_are_not_joined(panels, force):
    duffing = dy.Flow({"x": "v", "v": f"x - x^3 - 0.3*v + {force}*cos(1.2*t)"})
    run = dy.simulate(duffing, [1, 0], t_eval=np.arange(60) * 2 * np.pi / 1.2)
    (ax,) = panels(run)
    assert ax.lines[0].get_linestyle() == "None"
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), run.states)


def test_no_line_crosses_a_reset(panels):
    run = dy.simulate(dy.Flow({"x": "1"}), [0], 3.5, events=[dy.Event("x > 1", then={"x": 0})])
    t, x = panels(run)[0].lines[0].get_data()
    assert np.isnan(x).sum() == 3
    np.testing.assert_allclose(np.nan_to_num(np.diff(x) - np.diff(t)), 0, atol=1e-6)
    assert np.nanmax(x) == pytest.approx(1)


def test_a_backward_run_is_drawn_truly(panels):
    t, x = panels(dy.simulate(CIRCLE, [1, 0], until=-9), 2)[1].lines[0].get_data()
    np.testing.assert_allclose(x, np.cos(t), atol=1e-3)
    assert t[-1] == -9 and np.abs(np.diff(t)).max() < 0.2


def test_a_long_run_is_drawn_as_its_extremes_and_its_end(panels):
    _, history, end = panels(dy.simulate(CIRCLE, [1, 0], until=1000), 3)
    (dots,) = (line for line in history.lines if line.get_label() == "x")
    assert dots.get_linestyle() == "None"
    np.testing.assert_allclose(np.abs(dots.get_ydata()), 1, atol=1e-2)
    assert 900 < end.lines[0].get_xdata()[0] < 980


def test_a_section_shows_the_states_that_the_event_leaves_free(panels):
    flow = dy.Flow({"x": "y", "y": "-x", "u": "w", "w": "-2*u"})
    run = dy.simulate(flow, [1, 0, 1, 0], 100, events=["x < 0"])
    for ax in (panels(run.events[0])[0], panels(run, 3)[2]):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "w")
        np.testing.assert_array_equal(ax.lines[0].get_xydata(), run.events[0].states[:, 2:])


def test_a_portrait_has_the_equilibria_and_the_manifolds_of_the_saddle(panels):
    (ax,) = panels(dy.Flow({"x": "x - x^3", "y": "x^3 - x - 2*y"}))
    np.testing.assert_allclose(sorted(lines(ax, "stable")[-1][:, 0]), [-1, 1])
    np.testing.assert_allclose(lines(ax, "saddle")[0], 0, atol=1e-12)
    assert all(np.abs(curve[:, 0]).max() < 1e-6 for curve in lines(ax, "stable manifold"))
    assert sorted(curve[-1, 0] for curve in lines(ax, "unstable manifold")) == pytest.approx(
        [-1, 1], abs=1e-3
    )
    assert lines(ax, "x′ = 0") and lines(ax, "y′ = 0")


def test_a_portrait_has_the_cycles_that_attract_and_repel():
    shrink = "(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4"
    ax = Figure().subplots()
    ax.set(xlim=(-3, 3), ylim=(-2.5, 2.5))
    dy.plot(dy.Flow({"x": f"-y - x*{shrink}", "y": f"x - y*{shrink}"}), ax=ax)
    for label, radius in (("cycle", 2), ("unstable cycle", 1)):
        np.testing.assert_allclose(np.linalg.norm(lines(ax, label)[0], axis=1), radius, atol=1e-2)
    assert ax.get_ylim() == (-2.5, 2.5)


def test_a_cobweb_goes_between_the_graph_and_the_diagonal(panels):
    (web,) = lines(panels(LOGISTIC)[0], "run to: cycle of period 2")
    np.testing.assert_array_equal(web[::2, 0], web[::2, 1])
    np.testing.assert_allclose(web[1::2, 1], 3.2 * web[1::2, 0] * (1 - web[1::2, 0]))


def test_a_search_has_no_portrait():
    with pytest.raises(dy.InputError, match="no equations"):
        dy.plot(dy.nelder_mead(dy.Problem("x^2")))


def test_attractors_and_orbit_diagrams_are_drawn_at_their_points(panels):
    found = dy.attractors(LOGISTIC, seed=0)
    np.testing.assert_array_equal(lines(panels(found, 2)[0], "cycle")[0][:, 0], found[0].states[:, 0])
    assert "period 2" in panels(found[0])[0].get_title()
    diagram = dy.orbit_diagram(LOGISTIC, [0.3], {"r": [2.5, 3.2, 3.9]})
    (ax,) = panels(diagram)
    assert lines(ax, "at rest or periodic")[0][:, 0].tolist() == [2.5, 3.2, 3.2]
    np.testing.assert_array_equal(lines(ax, "no period")[0][:, 1], diagram.points[2])


def test_3d_axes_get_a_surface_with_the_run_on_it(valley):
    assert len(in_space(valley).collections) == 1
    x, y, height = in_space(dy.simulate(dy.heavy_ball(valley, 1, 2), [1, 1], 2)).lines[0].get_data_3d()
    np.testing.assert_allclose(height, x**2 / 2 + 50 * y**2)
    x, y, z = (
        in_space(dy.simulate(dy.Flow({"x": "y", "y": "-x", "z": "1"}), [1, 0, 0], 5)).lines[0].get_data_3d()
    )
    np.testing.assert_allclose(x, np.cos(z), atol=1e-3)
