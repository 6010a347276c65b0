import io
import runpy
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image
from scipy.optimize import OptimizeResult

import dynopt as dy

WELLS = dy.Problem("(x^2 - 1)^2 + a*y^2", params={"a": 1}, bounds=[(-2, 2)] * 2)
BALL = dy.heavy_ball(WELLS, mass=1, friction=3)
RESULTS = {
    "problem": lambda: WELLS,
    "flow": lambda: dy.simulate(BALL, [2, 1], until=5),
    "simplex": lambda: dy.simulate(dy.nelder_mead(WELLS), [2, 1], until=9),
    "envelope": lambda: dy.simulate(dy.piyavskii(dy.Problem("sin(x)", bounds=[(0, 9)]))),
    "chain": lambda: dy.simulate(dy.tunneling(WELLS, optimum=0), [2, 1], seed=0),
    "stability": lambda: dy.stability(BALL, [1, 0]),
    "ensemble": lambda: dy.ensemble(BALL, [[[2, 1]], [[-1, 1]]]),
    "basins": lambda: dy.basins(BALL, resolution=4),
    "equilibria": lambda: dy.equilibria(BALL),
    "equilibrium": lambda: dy.equilibria(BALL)[0],
    "sweep": lambda: dy.sweep(BALL, [2, 1], {"mass": [1, 2]}),
    "tune": lambda: dy.tune(BALL, [1, 0], {"friction": (1, 2)}, samples=8),
    "continuation": lambda: dy.continuation(BALL, [1, 0], {"a": (0.5, 2)}),
    "lyapunov": lambda: dy.lyapunov(BALL, [2, 1], until=5),
    "compare": lambda: dy.compare([BALL, dy.gradient_flow(WELLS)], [2, 1]),
    "minimize": lambda: dy.minimize(WELLS),
}


def content(ax):
    arrays = [line.get_xydata() for line in ax.lines] + [image.get_array() for image in ax.images]
    return ax.get_title(), len(ax.collections), [np.asarray(array) for array in arrays]


@pytest.mark.parametrize("kind", RESULTS)
def test_a_loaded_result_is_drawn_as_the_original(panels, tmp_path, kind):
    dy.save(result := RESULTS[kind](), tmp_path / "result.npz")
    (original,), (loaded,) = panels(result), panels(dy.load(tmp_path / "result.npz"))
    assert original.has_data()
    np.testing.assert_equal(content(loaded), content(original))


def test_one_axes_takes_the_main_panel_and_a_new_figure_takes_all():
    run, settings = RESULTS["flow"](), dict(matplotlib.rcParams)
    figure, (mine, other) = pyplot.subplots(1, 2)
    assert dy.plot(run, ax=mine) is mine and not other.has_data() and len(figure.axes) == 2
    made = dy.plot(run).figure
    assert made is not figure and [ax.has_data() for ax in made.axes] == [True, True]
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("x^2",), "plot takes"), ((WELLS, "left"), "ax must be"), ((OptimizeResult(x=[0]),), "no problem")],
)
def test_plot_refuses_bad_input(arguments, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.plot(*arguments)


def rendered_texts(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.BytesIO(), format="svg")
    return {(node.text or "").strip() for node in ElementTree.fromstring(file.getvalue()).iter()}


@pytest.mark.parametrize("settings", [{}, {"text.parse_math": False}])
def test_awkward_names_stay_text(panels, settings):
    names = [r"$a$ \frac{", r"_β \$ & 5%"]
    with matplotlib.rc_context(settings):
        problem = dy.Problem(lambda x: x @ x, variables=names, bounds=[(-1, 1)] * 2)
        assert set(names) <= rendered_texts(panels(problem)[0])
        texts = rendered_texts(panels(dy.compare(dict.fromkeys(names, BALL), [2, 1]))[0])
        assert set(names) <= {text.partition(", rate")[0] for text in texts}


def test_the_demo_prints_the_model_and_draws_its_basins(tmp_path, capsys, monkeypatch):
    if find_spec("llvmlite") is None:
        pytest.skip("needs the extra `fast`")
    monkeypatch.setattr("sys.argv", ["two_balls_demo.py", str(tmp_path / "demo.png")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "two_balls_demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    for part in ("v_x_a' = ", "4.000025 and 3.999961", "-0.175439 +2.632555i", "on the compiled engine"):
        assert part in printed
    (basins,) = (image for ax in pyplot.gcf().axes for image in ax.images)
    assert basins.get_array().shape == (300, 300, 3)
    with Image.open(tmp_path / "demo.png") as picture:
        assert picture.width > 1000
