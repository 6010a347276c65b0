import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from PIL import Image

import dynopt as dy


def test_a_flow_is_drawn_truly_between_its_steps(panels):
    run = dy.simulate(dy.Flow({"x": "y", "y": "-x"}), [1, 0], until=12)
    plane, history = panels(run, 2)
    t, x = history.lines[0].get_data()
    assert len(t) > 5 * len(run.t)
    np.testing.assert_allclose(x, np.cos(t), atol=1e-3)
    np.testing.assert_allclose(np.hypot(*plane.lines[0].get_data()), 1, atol=1e-3)


def test_two_balls_are_drawn_beside_their_landscape(panels, two_balls):
    history, profile = panels(dy.simulate(two_balls, [0, 10], until=10), 2)
    ends = [line.get_ydata()[[0, -1]] for line in history.lines]
    np.testing.assert_allclose(ends, [[0, 5.94224511], [10, 4.95210882]], atol=1e-5)
    heights, x = profile.lines[0].get_data()
    np.testing.assert_allclose(heights, 0.2 * (x - 4) ** 2 + 3 - 2 * np.cos(2 * np.pi * x))
    assert history.get_ylim() == profile.get_ylim()


def test_a_map_is_drawn_at_its_iterates(panels, valley):
    plane, history = panels(dy.simulate(dy.gradient_descent(valley, 0.015), [1, 1], until=6), 2)
    np.testing.assert_allclose(plane.lines[0].get_xydata(), np.array([0.985, -0.5]) ** np.c_[0:7])
    assert history.get_xlabel() == "step"


def test_many_variables_are_drawn_as_the_objective_against_time(panels):
    run = dy.simulate(dy.gradient_flow(dy.Problem("sum(x[i]^2, i, 1, 300)")), np.ones(300), until=3)
    descent, history = panels(run, 2)
    t, values = descent.lines[0].get_data()
    np.testing.assert_allclose(values, 300 * np.exp(-4 * t), rtol=1e-2)
    assert descent.get_yscale() == "log" and 100 <= len(history.lines) <= 200


def test_a_run_that_diverges_is_shown_near_its_start(panels):
    (history,) = panels(dy.simulate(dy.gradient_flow(dy.Problem("-x^3/3")), [1]))
    assert history.get_ylim()[1] < 20 and "diverged" in history.get_title()


def test_constraints_are_drawn_where_they_hold(panels, example_21):
    (ax,) = panels(example_21)
    contours = [item for item in ax.collections if isinstance(item, ContourSet)]
    line, ellipse = (item.get_paths()[0].vertices for item in contours if list(item.levels) == [0])
    np.testing.assert_allclose(line @ [1, -2], -1, atol=1e-9)
    np.testing.assert_allclose(ellipse**2 @ [0.25, 1], 1, atol=1e-3)


def test_what_is_infeasible_is_shaded(panels):
    (ax,) = panels(dy.Problem("x^2", bounds=[(-2, 2)], constraints=["x >= 0.5"]))
    assert ax.patches[0].get_bbox().intervalx == pytest.approx([-2, 0.5], abs=0.01)


def test_a_pole_does_not_flatten_the_curve(panels):
    (ax,) = panels(dy.Problem("1/x^2", bounds=[(-1, 1.1)]))
    assert ax.get_ylim()[1] < 0.01 * np.nanmax(ax.lines[0].get_ydata())


def test_a_black_box_is_asked_only_inside_its_bounds_and_may_fail(panels):
    def box(x):
        asked.append(x[0])
        return 1 / float(x[0] < 0.5)

    asked = []
    x, heights = panels(dy.Problem(box, bounds=[(0, 1)]))[0].lines[0].get_data()
    assert min(asked) >= 0 and max(asked) <= 1
    np.testing.assert_array_equal(np.isnan(heights), x >= 0.5)


def test_an_empty_plot_says_why(panels):
    assert "no value" in panels(dy.Problem("sqrt(-1 - x^2) + y"))[0].texts[0].get_text()


@pytest.mark.parametrize("start", [[[0], [10]], [[1, 1]]])
def test_animate_writes_a_gif_that_ends_with_the_run(tmp_path, two_balls, valley, start):
    run = dy.simulate(two_balls if len(start) == 2 else dy.heavy_ball(valley, 1, 2), start, until=5)
    ax = Figure(figsize=(3, 2)).subplots()
    dy.animate(run, tmp_path / "é run.gif", ax=ax, frames=4, fps=10)
    with Image.open(tmp_path / "é run.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (4, 100)
    assert [ball.get_xdata()[0] for ball in ax.lines[-len(start) :]] == pytest.approx(run.points[:, 0])
    assert len(list(tmp_path.iterdir())) == 1


def test_animate_refuses_bad_input(tmp_path, two_balls):
    run = dy.simulate(two_balls, [0, 10], until=1)
    for arguments, cause in [
        ({"run": two_balls}, "takes a run"),
        ({"run": run, "path": tmp_path / "run.mp4"}, "must end in .gif"),
        ({"run": run, "frames": 10**6}, "over the limit"),
        ({"run": run, "fps": 0}, "fps"),
    ]:
        with pytest.raises(dy.InputError, match=cause):
            dy.animate(**arguments)
