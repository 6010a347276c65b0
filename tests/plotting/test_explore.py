import gc
import weakref

import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent

import dynopt as dy

BOWL = dy.Problem("(x - c)^2/2 + 2*y^2", params={"c": 0}, bounds=[(-2, 2)] * 2)


def mouse(figure, ax, place, kind="button_press_event"):
    MouseEvent(kind, figure.canvas, *ax.transData.transform(place), button=1)._process()


def pixels(view):
    return np.array(view.figure.canvas.buffer_rgba())


def test_a_slider_moves_the_path_and_the_eigenvalues():
    view = dy.explore(dy.heavy_ball(BOWL, 1, 1), [1, 1], over={"friction": (0, 2), "c": (-1, 1)})
    view.figure.canvas.draw()
    view.sliders["friction"].set_val(1.5)
    view.sliders["c"].set_val(0.5)
    expected = np.concatenate([np.roots([1, 1.5, h]) for h in (1, 4)])
    drawn = view.figure.axes[1].lines[0].get_xydata() @ [1, 1j]
    np.testing.assert_allclose(np.sort(drawn.imag), np.sort(expected.imag))
    assert view.run.x == pytest.approx([0.5, 0], abs=1e-6)


def test_the_quick_redraw_shows_what_a_whole_one_does():
    view = dy.explore(dy.heavy_ball(BOWL, 1, 1), [1, 1], over={"friction": (0, 2)}, until=10)
    view.figure.canvas.draw()
    before = pixels(view)
    view.sliders["friction"].set_val(1.2)
    quick = pixels(view)
    view.figure.canvas.draw()
    assert (quick != before).any() and (quick == pixels(view)).all()


def test_a_click_moves_the_nearest_start(two_balls):
    view = dy.explore(two_balls, [0, 10], until=5)
    view.figure.canvas.draw()
    mouse(view.figure, view.figure.axes[0], (2, 8))
    assert view.run.path[0].ravel() == pytest.approx([0, 8], abs=0.1)


def test_the_figure_keeps_working_when_nobody_holds_the_explorer():
    view = dy.explore(dy.nelder_mead(BOWL), [1, 1])
    figure, held = view.figure, weakref.ref(view)
    del view
    gc.collect()
    mouse(figure, figure.axes[0], (-1, 0.5))
    assert held().run.path[0, 0] == pytest.approx([-1, 0.5], abs=0.3)


def test_a_value_that_the_system_refuses_is_named_and_the_last_run_stays():
    view = dy.explore(dy.heavy_ball(BOWL, 1, 1), [1, 1], over={"mass": (0, 2)})
    view.sliders["mass"].set_val(0)
    assert "mass must be positive" in view.figure.axes[0].texts[-1].get_text()
    assert view.run.system.params["mass"] == 1


def test_a_diverging_map_has_no_eigenvalues():
    view = dy.explore(dy.gradient_descent(BOWL, 0.1), [1, 1], over={"step": (0.01, 1)})
    view.sliders["step"].set_val(0.9)
    assert view.run.status == "diverged" and view.stability is None


@pytest.mark.parametrize(
    ("over", "cause"), [({"mas": (1, 2)}, "Did you mean 'mass'"), ({"mass": (2, 1)}, "reversed")]
)
def test_bad_ranges_are_named(over, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.explore(dy.heavy_ball(BOWL, 1, 1), [1, 1], over)
