import numpy as np
import pytest
from matplotlib.colors import to_rgb

import dynopt as dy
from dynopt.plotting import style


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_spectrum_keeps_the_modes_apart(drawn, two_balls):
    lines = drawn(dy.stability(two_balls, [4, 4]))
    for label, frequency in (("mean mode", 3.621468), ("difference mode", 3.712371)):
        expected = [[-1 / 3, frequency], [-1 / 3, -frequency]]
        np.testing.assert_allclose(lines[label].get_xydata(), expected, atol=1e-6)


def test_a_maps_spectrum_has_the_unit_circle(panels, valley):
    (ax,) = panels(dy.stability(dy.gradient_descent(valley, 0.015), [0, 0]))
    assert ax.patches[0].radius == 1 and ax.lines[0].get_xdata() == pytest.approx([0.985, -0.5])


def test_a_spectrum_without_eigenvalues_gives_the_reason(panels, wavy):
    (ax,) = panels(dy.stability(dy.simulate(dy.piyavskii(wavy))))
    assert "Jacobian" in ax.texts[0].get_text() and not ax.lines


def test_a_basin_map_lies_the_right_way_round(panels):
    """x parts the two attractors, and whatever starts above y = 1 escapes."""
    flow = dy.Flow({"x": "x - x^3", "y": "y^2 - y"})
    (ax,) = panels(dy.basins(flow, {"x": (-2, 2), "y": (-0.5, 1.5)}, (4, 3)))
    image = ax.images[0]
    assert image.origin == "lower" and image.get_extent() == pytest.approx([-8 / 3, 8 / 3, -1, 2])
    left, right, black = to_rgb(style.COLOURS[0]), to_rgb(style.COLOURS[1]), (0, 0, 0)
    np.testing.assert_allclose(image.get_array(), [[left, left, right, right]] * 2 + [[black] * 4])
    assert legend_of(ax) == ["at (−1, 0): 33.3%", "at (1, 0): 33.3%", "diverged: 33.3%"]


@pytest.mark.parametrize(
    ("system", "axis", "expected"),
    [
        (dy.heavy_ball("(x^2 - 1)^2", mass=1, friction=1), "v_x", [[-1, 0], [1, 0]]),
        (
            dy.method("lag", flow={"x": "y - x - grad(x)", "y": "x - y"})("(x^2 - 1)^2"),
            "y_x",
            [[-1, -1], [1, 1]],
        ),
    ],
)
def test_basins_mark_the_points_on_an_axis_that_is_no_position(panels, system, axis, expected):
    (ax,) = panels(dy.basins(system, {"x": (-2, 2), axis: (-2, 2)}, 4))
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), expected, atol=1e-6)


def test_among_many_basins_the_lowest_stands_out(panels, wavy):
    result = dy.basins(dy.gradient_flow(wavy), resolution=60)
    pixels = panels(result)[0].images[0].get_array()[0]
    orange = np.isclose(pixels, to_rgb(style.LOWEST)).all(axis=1)
    np.testing.assert_array_equal(orange, np.abs(result.grid[0] - 4) < 0.5)


def test_an_ensemble_shows_each_end_against_its_start(drawn, double_well):
    starts = np.array([-2, -0.1, 0.1, 2])
    dots = drawn(dy.ensemble(dy.gradient_flow(double_well), starts[:, None, None]))["converged: 4"]
    np.testing.assert_allclose(dots.get_xydata(), np.c_[starts, np.sign(starts)], atol=1e-5)


def test_equilibria_are_marked_by_kind(drawn, double_well):
    lines = drawn(dy.equilibria(dy.gradient_flow(double_well)))
    np.testing.assert_allclose(lines["stable: 2"].get_xydata(), [[-1, -0.25], [1, -0.25]])
    np.testing.assert_allclose(lines["unstable: 1"].get_xydata(), [[0, 0]], atol=1e-12)


def test_equilibria_that_are_not_proved_say_so(panels):
    (ax,) = panels(dy.equilibria(dy.Flow({"x": "x^2"}), {"x": (-1, 1)}))
    assert "not proved" in ax.get_title() and "left open" in legend_of(ax)


def test_a_sweep_marks_the_masses_that_work(drawn, two_balls):
    artists = drawn(dy.sweep(two_balls, [0, 10], {"mass": np.linspace(5, 6.5, 16)}))
    masses = [segment[0, 0] for segment in artists["lowest objective (1)"].get_segments()]
    assert masses == pytest.approx([5.6, 5.7, 5.8, 5.9])


def test_a_sweep_ranks_no_objectives_of_different_problems(drawn, double_well):
    artists = drawn(dy.sweep(dy.gradient_flow(double_well), [2], {"a": [0, 1, 6]}))
    a, x = next(iter(artists.values())).get_data()
    np.testing.assert_allclose(x**3 - x, a, atol=1e-5)
    assert len(a) == 3 and not any("lowest" in label for label in artists)


def test_a_sweep_does_not_magnify_rounding(panels, double_well):
    (ax,) = panels(dy.sweep(dy.gradient_flow(double_well), [2], {"gain": [1, 2, 3]}))
    assert np.ptp(ax.get_ylim()) > 0.1


def test_a_sweep_over_a_period_doubling_shows_both_phases(drawn):
    swept = dy.sweep(dy.Map({"x": "r*x*(1 - x)"}, {"r": 3}), [0.3], {"r": [2.8, 3.2]}, until=500)
    lines = [line for line in drawn(swept).values() if hasattr(line, "get_xydata")]
    marks = {tuple(mark) for line in lines for mark in line.get_xydata().round(3).tolist()}
    assert {(2.8, 0.643), (3.2, 0.513), (3.2, 0.799)} <= marks


def test_a_comparison_keeps_time_and_steps_apart(panels, valley):
    systems = [dy.gradient_descent(valley, 0.01), dy.gradient_flow(valley), dy.momentum(valley, 0.01, 0.5)]
    axes = panels(dy.compare(systems, [1, 1], until=20), 2)
    assert [(ax.get_xlabel(), len(ax.lines)) for ax in axes] == [("step", 2), ("time", 1)]


def test_a_sweep_in_two_parameters_is_a_map(panels):
    system = dy.Map({"x": "a*b*x"}, params={"a": 1, "b": 1})
    rates = panels(dy.sweep(system, [1], {"a": [0.8, 0.2, 0.4], "b": [1, 2]}), 3)[2]
    shaded, diverged = (mesh.get_array() for mesh in rates.collections)
    products = np.outer([1, 2], [0.2, 0.4, 0.8])
    np.testing.assert_allclose(shaded.filled(np.nan), np.where(products < 1, -np.log(products), np.nan))
    np.testing.assert_array_equal(~diverged.mask, products > 1)
    assert (rates.get_xlabel(), rates.get_ylabel(), legend_of(rates)) == ("a", "b", ["diverged"])


def test_tuning_is_drawn_with_its_best(drawn, valley):
    scan, best = drawn(dy.tune(dy.heavy_ball(valley, 1, 1), [0, 0], {"friction": (0.1, 10)})).values()
    friction, rate = scan.get_data()
    np.testing.assert_allclose(rate, friction / 2 - np.sqrt((friction**2 / 4 - 1).clip(0)), atol=1e-6)
    np.testing.assert_allclose(best.get_xydata(), [[2, 1]], atol=1e-4)
    tuned = dy.tune(dy.momentum(valley, 0.01, 0.5), [0, 0], {"step": (0.001, 0.05), "beta": (0, 0.99)})
    np.testing.assert_allclose(drawn(tuned)["best"].get_xydata(), [[4 / 121, (9 / 11) ** 2]], rtol=1e-3)


def test_a_branch_is_dashed_between_its_folds(panels, double_well):
    (ax,) = panels(dy.continuation(dy.gradient_flow(double_well), [1], {"a": (-1, 1)}))
    folds = sorted(line.get_xdata()[0] for line in ax.lines if line.get_label() == "fold")
    assert folds == pytest.approx([-2 / 27**0.5, 2 / 27**0.5])
    a, x = next(line for line in ax.lines if line.get_linestyle() == "--").get_data()
    np.testing.assert_allclose(x**3 - x, a, atol=1e-8)
    assert np.abs(x).max() == pytest.approx(3**-0.5, abs=0.05)


def test_lyapunov_estimates_level_off_at_the_exponent(panels):
    (ax,) = panels(dy.lyapunov(dy.Map({"x": "4*x*(1 - x)"}), [0.3], until=3000))
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(np.log(2), abs=0.01)
    assert legend_of(ax)[0].startswith("0.69")


def test_an_optimum_that_was_not_found_says_so(panels):
    (ax,) = panels(dy.minimize("x^2", bounds=[(0, 5)], constraints=["x >= 7"]))
    assert ax.get_title().startswith("failed") and "certified optimum" not in legend_of(ax)


def test_a_comparison_falls_at_each_rate(panels):
    problem = dy.Problem("x^2/2")
    (ax,) = panels(dy.compare({str(step): dy.gradient_descent(problem, step) for step in (0.1, 0.5)}, [1]))
    for line, step in zip(ax.lines, (0.1, 0.5), strict=True):
        k, gap = line.get_xydata()[:10].T
        np.testing.assert_allclose(gap, (1 - step) ** (2 * k) / 2, rtol=1e-5)


@pytest.mark.parametrize(("find", "side", "sign"), [("minimize", "lower", -1), ("maximize", "upper", 1)])
def test_an_optimum_is_drawn_with_its_bound(panels, find, side, sign):
    (ax,) = panels(getattr(dy, find)("sin(x)", bounds=[(-3, 3)]))
    curve, best, bound = ax.lines
    np.testing.assert_allclose(curve.get_ydata(), np.sin(curve.get_xdata()))
    np.testing.assert_allclose(best.get_xydata(), [[sign * np.pi / 2, sign]], atol=1e-6)
    assert bound.get_ydata()[0] == pytest.approx(sign, abs=1e-5)
    assert legend_of(ax) == ["certified optimum", f"{side} bound"]
