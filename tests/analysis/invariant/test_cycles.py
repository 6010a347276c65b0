"""Families of cycles, curves in two parameters, and whole diagrams."""

import numpy as np
import pytest

import dynopt as dy

LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, {"r": 3.2})
LORENZ = dy.Flow({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}, {"r": 0.5})


def circular(growth, more=None, **params):
    """The flow whose squared radius s grows at the rate 2·s·growth, and which turns at the rate 1."""
    growth = growth.replace("s", "(x^2 + y^2)")
    return dy.Flow({"x": f"({growth})*x - y", "y": f"({growth})*y + x"} | (more or {}), params)


def assert_found(result, *expected, tolerance=1e-6):
    found = sorted(result.bifurcations, key=lambda point: point.value)
    assert [point.kind for point in found] == [kind for kind, _ in expected]
    values = [point.value for point in found]
    np.testing.assert_allclose(values, [value for _, value in expected], atol=tolerance, rtol=0)


def family(system, start, period, **over):
    return dy.continuation(system, dy.periodic_orbit(system, start, period), over, step=0.04)


def test_cycles_turn_at_a_fold_and_end_on_a_hopf_point():
    branch = family(circular("a + 2*s - s^2", a=0), [1.4, 0], None, a=(-2, 1))
    assert_found(branch, ("fold", -1))
    assert branch.bifurcations[0].period == pytest.approx(2 * np.pi) and "Hopf point" in branch.message
    s = (branch.states**2).sum(axis=1)
    np.testing.assert_allclose(branch.values, s**2 - 2 * s, atol=1e-7)
    np.testing.assert_allclose(branch.rate, 4 * s * (s - 1), atol=1e-6)
    np.testing.assert_allclose(branch.highest[:, 0], s**0.5, atol=1e-4)
    np.testing.assert_array_equal(branch.stable, s > 1.0001)


def test_an_isolated_family_closes():
    branch = family(circular("1 - a^2 - (s - 2)^2", a=0), [1.7, 0], None, a=(-2, 2))
    assert_found(branch, ("fold", -1), ("fold", 1))
    assert "closed" in branch.message


@pytest.mark.parametrize(
    ("more", "kind"),
    [
        ({"u": "a*u - 0.3*v", "v": "0.3*u + a*v"}, "torus"),
        ({"u": "a*u - u^3", "v": "-v"}, "branch point"),
        # Offsets that turn half a turn in each period, as on a Möbius band.
        ({"u": "(a - 1)*u + x*u + y*v - v/2", "v": "(a - 1)*v + y*u - x*v + u/2"}, "period doubling"),
    ],
)
def test_each_way_in_which_a_cycle_loses_stability(more, kind):
    branch = family(circular("1 - s", more, a=-0.3), [1, 0, 0, 0], 6.3, a=(-0.5, 0.5))
    assert_found(branch, (kind, 0))
    assert branch.bifurcations[0].orbit.stable is not True
    np.testing.assert_array_equal(branch.stable, branch.values < -1e-5)


@pytest.mark.parametrize(("factor", "shift", "pace"), [(1e-6, 0, 1e6), (1e6, 0, 1e-6), (1, 1e6, 1)])
def test_no_bifurcation_of_cycles_depends_on_units_or_origin(factor, shift, pace):
    x = f"((x - {shift})/{factor})"
    growth = f"{pace}*(a + 2*({x}^2 + y^2) - ({x}^2 + y^2)^2)"
    flow = dy.Flow({"x": f"{factor}*({growth}*{x} - {pace}*y)", "y": f"{growth}*y + {pace}*{x}"}, {"a": 0.5})
    diagram = dy.bifurcation_diagram(flow, [shift, 0], {"a": (-2, 1)}, step=0.05)
    assert_found(diagram, ("fold", -1), ("hopf", 0))
    assert diagram.complete and diagram.bifurcations[1].criticality == "subcritical"


def test_a_resonance_curve_in_the_frequency_of_the_force():
    branch = family(dy.Flow({"x": "v", "v": "cos(w*t) - x - v/5"}, {"w": 2}), [0, 0], None, w=(0.5, 2))
    w = branch.values
    np.testing.assert_allclose(branch.periods, 2 * np.pi / w)
    np.testing.assert_allclose(branch.highest[:, 0], 1 / np.abs(1 - w**2 + 0.2j * w), rtol=1e-4)


def test_the_window_of_period_three():
    branch = family(LOGISTIC.with_params(r=3.835), [0.5], None, r=(3.8, 3.9))
    assert_found(branch, ("fold", 1 + 8**0.5), ("period doubling", 3.8414990075), tolerance=1e-9)
    assert [point.period for point in branch.bifurcations] == [3, 3]


def test_an_orbit_is_first_brought_into_the_range():
    assert_found(family(LOGISTIC, [0.5], None, r=(3.4, 3.5)), ("period doubling", 1 + 6**0.5))
    with pytest.raises(dy.InputError, match="does not reach"):
        family(LOGISTIC, [0.5], None, r=(2, 2.5))


def test_a_cascade_is_followed_both_ways_and_says_where_it_stops():
    orbit = dy.periodic_orbit(LOGISTIC.with_params(r=3.5), [0.5])
    diagram = dy.bifurcation_diagram(orbit.system, orbit, {"r": (2.5, 3.6)}, max_doublings=2, step=0.05)
    values = [3, 1 + 6**0.5, 3.5440903596, 3.5644072661, 3.5687594195]
    assert_found(diagram, *(("period doubling", value) for value in values), tolerance=1e-9)
    assert [point.period for point in diagram.bifurcations] == [1, 2, 4, 8, 16] and len(diagram.branches) == 5
    assert not diagram.complete and "max_doublings" in diagram.message


def test_the_diagram_of_the_lorenz_system():
    diagram = dy.bifurcation_diagram(LORENZ, [0, 0, 0], {"r": (0, 30)}, step=0.05)
    assert_found(diagram, ("branch point", 1), ("hopf", 470 / 19), ("hopf", 470 / 19))
    assert [branch.subject for branch in diagram.branches] == ["equilibria"] * 2 + ["cycles"] * 2
    for cycles in diagram.branches[2:]:
        assert cycles.values.min() == pytest.approx(13.926557, abs=1e-5) and "homoclinic" in cycles.message
        assert not cycles.stable.any()


def test_cycles_that_join_two_hopf_points_are_followed_once():
    flow = circular("1 - a^2 - s", a=0)
    for start in ([0, 0], dy.periodic_orbit(flow, [1, 0])):
        diagram = dy.bifurcation_diagram(flow, start, {"a": (-2, 2)}, step=0.05)
        assert_found(diagram, ("hopf", -1), ("hopf", 1))
        assert len(diagram.branches) == 2 and diagram.complete


def test_a_canard_explosion_has_no_false_fold():
    flow = dy.Flow({"x": "(y + x - x^3/3)/0.01", "y": "a - x"}, {"a": 1.1})
    diagram = dy.bifurcation_diagram(flow, [1.1, -0.656], {"a": (0.8, 1.2)}, step=0.05)
    assert_found(diagram, ("hopf", 1))
    cycles = diagram.branches[1]
    middling = cycles.values[np.abs(cycles.lowest[:, 0] + 0.5) < 0.5]
    assert middling == pytest.approx(1 - 0.01 / 8 - 3e-4 / 32, abs=3e-7)  # Zvonkin and Shubin
    assert diagram.complete


def test_budgets_are_kept_and_named():
    system = LOGISTIC.with_params(r=2.5)
    for budget in ({"max_branches": 2}, {"max_steps": 3}, {"time_limit": 1e-9}):
        diagram = dy.bifurcation_diagram(system, [0.6], {"r": (2, 3.5)}, step=0.1, **budget)
        assert not diagram.complete and next(iter(budget)) in diagram.message


def test_a_fold_curve_passes_its_cusp():
    flow = dy.Flow({"x": "a + b*x - x^3"}, {"a": 0, "b": 1})
    fold = dy.continuation(flow, [1], {"a": (-1, 1)}, step=0.05).bifurcations[0]
    curve = dy.continuation(flow, fold, {"b": (-1, 2), "a": (-1, 1)}, step=0.05)
    b, a = curve.values.T
    np.testing.assert_allclose(27 * a**2, 4 * b**3, atol=1e-9)
    assert_found(curve, ("cusp", (0, 0)))
    assert list(curve.table())[:3] == ["b", "a", "x"] and curve.names == ("b", "a")


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_fold_and_hopf_curves_meet_at_a_bogdanov_takens_point(unit):
    flow = dy.Flow({"x": f"y/{unit}", "y": f"{unit}*(a + b*x + x^2) - x*y"}, {"a": -0.5, "b": -1})
    hopf, fold = sorted(
        dy.continuation(flow, [-0.366, 0], {"a": (-1, 1)}, step=0.05).bifurcations, key=lambda b: b.value
    )
    for point, rule in ((hopf, lambda b: 0 * b), (fold, lambda b: b**2 / 4)):
        curve = dy.continuation(flow, point, {"a": (-1, 1), "b": (-1.5, 1)}, step=0.05)
        np.testing.assert_allclose(curve.values[:, 0], rule(curve.values[:, 1]), atol=1e-9)
        assert_found(curve, ("bogdanov-takens", (0, 0)))


def test_a_hopf_curve_changes_its_criticality():
    # In the Gray-Scott model both points are known exactly or to many digits.
    flow = dy.Flow({"u": "F*(1 - u) - u*v^2", "v": "u*v^2 - (F + k)*v"}, {"F": 0.03, "k": 0.05})
    points = dy.continuation(flow, [0.31, 0.26], {"k": (0.04, 0.07)}, step=0.05).bifurcations
    hopf = next(point for point in points if point.kind == "hopf")
    curve = dy.continuation(flow, hopf, {"k": (0.01, 0.07), "F": (0.001, 0.1)}, step=0.05)
    assert_found(curve, ("generalized hopf", (9 / 256, 3 / 256)), ("bogdanov-takens", (1 / 16, 1 / 16)))


def test_curves_of_the_henon_map():
    henon = dy.Map({"x": "1 - a*x^2 + y", "y": "b*x"}, {"a": 0.2, "b": 0.3})
    for point in dy.continuation(henon, [1.1, 0.33], {"a": (0.1, 1)}, step=0.05).bifurcations:
        a, b = dy.continuation(henon, point, {"a": (0.1, 1), "b": (0, 0.5)}, step=0.05).values.T
        np.testing.assert_allclose(a, 3 * (1 - b) ** 2 / 4)
    delayed = dy.Map({"x": "r*x*(1 - y) + c", "y": "x"}, {"r": 1.5, "c": 0})
    (point,) = dy.continuation(delayed, [1 / 3, 1 / 3], {"r": (1.2, 3)}, step=0.05).bifurcations
    curve = dy.continuation(delayed, point, {"r": (0.5, 3), "c": (-0.5, 0.2)}, step=0.05)
    np.testing.assert_allclose(curve.values[:, 0] * curve.states[:, 0], 1)  # the determinant
    assert_found(curve, ("bogdanov-takens", (3, -1 / 3)))


def test_results_print_tabulate_and_save(tmp_path):
    flow = circular("a + b*s - s^2", a=0.5, b=2)
    diagram = dy.bifurcation_diagram(flow, [0, 0], {"a": (-2, 1)}, step=0.1)
    curve = dy.continuation(flow, diagram.bifurcations[1], {"a": (-1, 1), "b": (-1, 3)}, step=0.1)
    assert_found(curve, ("generalized hopf", (0, 0)))
    for result in (diagram, diagram.branches[1], diagram.bifurcations[0], curve, curve.bifurcations[0]):
        dy.save(result, tmp_path / "result.npz")
        loaded = dy.load(tmp_path / "result.npz")
        assert repr(loaded) == repr(result)
        assert len({len(column) for column in loaded.table().values()}) == 1
    again = dy.continuation(flow, diagram.bifurcations[0], {"a": (-2, -0.5)}, step=0.1)
    assert_found(again, ("fold", -1))
    with pytest.raises(dy.InputError, match="of a cycle"):
        dy.continuation(flow, diagram.bifurcations[0], {"a": (-2, 1), "b": (1, 3)})
    with pytest.raises(dy.InputError, match="range of b"):
        dy.continuation(flow, diagram.bifurcations[1], {"a": (-2, 1), "b": (3, 4)})
    with pytest.raises(dy.InputError, match="no hopf point"):
        dy.continuation(
            circular("a + 0.5 + b*s", a=0, b=2), diagram.bifurcations[1], {"a": (-2, 1), "b": (1, 4)}
        )


def test_what_cannot_be_followed_is_refused():
    ball = dy.Flow({"x": "v", "v": "-g"}, {"g": 1}, events=[dy.Event("x < 0", then={"v": "-v"})])
    with pytest.raises(dy.InputError, match="events"):
        dy.periodic_orbit(ball, [1, 0])
    for analysis in (dy.continuation, dy.bifurcation_diagram):
        with pytest.raises(dy.InputError, match="events"):
            analysis(ball, [0, 0], {"g": (0, 1)})
    with pytest.raises(dy.InputError, match="continuum"):
        family(dy.Flow({"x": "v", "v": "-g*sin(x)"}, {"g": 1}), [1, 0], None, g=(0.5, 2))


def test_a_periodic_run_or_an_attractor_stands_for_its_cycle():
    (attractor,) = dy.attractors(LOGISTIC, [(0.1, 0.9)], 20, seed=0)
    for at in (attractor, dy.simulate(LOGISTIC, [0.3])):
        assert dy.periodic_orbit(LOGISTIC, at).period == 2
        branch = dy.continuation(LOGISTIC, at, {"r": (3.1, 3.5)}, step=0.1)
        assert_found(branch, ("period doubling", 1 + 6**0.5))
