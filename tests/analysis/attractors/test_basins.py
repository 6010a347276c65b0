"""Basins against separatrices that are known exactly, and against runs followed to their end."""

import numpy as np
import pytest

import dynopt as dy


def test_four_wells_share_the_plane_along_their_ridges(engine):
    problem = dy.Problem("x^4/4 - x^3/3 - x^2 + (y^2 - 1)^2", bounds=[(-2, 3), (-2, 2)])
    result = dy.basins(dy.gradient_flow(problem), resolution=(7, 6), engine=engine)
    x, y = np.meshgrid(*result.grid, indexing="ij")
    expected = np.stack([np.where(x > 0, 2, -1), np.sign(y)], axis=-1)
    np.testing.assert_allclose(result.attractors[result.labels][:, :, 0], expected, atol=1e-6)
    assert result.values == pytest.approx([-8 / 3, -8 / 3, -5 / 12, -5 / 12])
    assert result.fractions == pytest.approx(np.array([4, 4, 3, 3]) / 14)


def test_capture_changes_no_label(two_balls):
    result = dy.basins(two_balls, resolution=45)
    followed = dy.ensemble(two_balls, result.starts.reshape(-1, 2, 1), 80)
    assert result.counts == {"converged": 45 * 45}
    np.testing.assert_allclose(result.attractors[result.labels.ravel()], followed.points, atol=1e-5)
    assert result.attractors[0] == pytest.approx(np.full((2, 1), 4))


def test_failures_stay_apart():
    """Left of 0 there is no value, up to 2 runs go to 1, and from there they blow up. On y they are slow."""
    flow = dy.Flow({"x": "log(x)*(x - 2)*x^2", "y": "-max(y, 0)/1000 - min(y, 0)"})
    result = dy.basins(flow, {"x": (-0.75, 2.75), "y": (-1, 1)}, (8, 2), until=400)
    assert result.status[:, 0].tolist() == ["left_domain"] * 2 + ["converged"] * 4 + ["diverged"] * 2
    assert result.status[2:6, 1].tolist() == ["unsettled"] * 4
    assert ((result.labels >= 0) == (result.status == "converged")).all()


def test_a_ridge_is_no_attractor():
    result = dy.basins(dy.gradient_flow(dy.Problem("(x^2 - 1)^2")), {"x": (-2, 2)}, 5)
    assert result.labels.tolist() == [0, 0, -1, 1, 1]


def test_any_two_coordinates():
    ball = dy.heavy_ball(dy.Problem("(x^2 - 1)^2 + y^2"), mass=1, friction=1)
    result = dy.basins(ball, {"x": (-2, 2), "v_x": (-5, 5)}, 6, start=[0, 1])
    assert result.axes == ("x", "v_x")
    run = dy.simulate(ball, [result.grid[0][1], 1], velocity=[result.grid[1][4], 0])
    np.testing.assert_allclose(result.attractors[result.labels[1, 4]], run.points, atol=1e-6)


def test_newtons_map_finds_the_three_cube_roots():
    newton = dy.Map({"x": "(2x + (x^2 - y^2)/(x^2 + y^2)^2)/3", "y": "(2y - 2x*y/(x^2 + y^2)^2)/3"})
    result = dy.basins(newton, [(-2, 2), (-1.5, 2)], 50)
    z = result.starts[:, :, 0] @ [1, 1j]
    for _ in range(100):
        z = z - (z**3 - 1) / (3 * z**2)
    np.testing.assert_allclose(result.attractors[result.labels][:, :, 0] @ [1, 1j], z, atol=1e-6)


def test_a_search_has_basins_too():
    result = dy.basins(dy.nelder_mead(dy.Problem("(x^2 - 1)^2", bounds=[(-2, 2)])), resolution=8)
    assert sorted(result.attractors[:, 0, 0]) == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": 10**6}, "limit"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": [[1], 2]}, "resolution"),
        ({"box": {"z": (0, 1)}}, "no state"),
        ({"box": {"x": (1, 0)}}, "reversed"),
    ],
)
def test_bad_arguments_are_named(two_balls, options, words):
    with pytest.raises(dy.InputError, match=words):
        dy.basins(two_balls, **options)


@pytest.mark.parametrize(("text", "count"), [("-x^4 - y^4", 0), ("x^4 + y^4", 1)])
def test_a_neutral_equilibrium_attracts_only_if_a_run_comes_to_it(text, count):
    found = dy.basins(dy.gradient_flow(dy.Problem(text)), [(-1, 1)] * 2, 5)
    assert len(found.attractors) == count


@pytest.mark.parametrize(
    ("system", "box", "resolution"),
    [
        (dy.gradient_flow("(x^2-1)^2+y^2"), [(-2, 2), (-1e5, 1e5)], 20),
        (dy.gradient_flow("(x^2-1)^2+1e6*y^2"), [(-2, 2)] * 2, 21),
        (dy.gradient_flow("x^6-x^4+y^2"), [(-2, 2)] * 2, 21),
        (dy.gradient_flow("x^2+(y^2-1)^2"), [(-2, 2), (-1e3, 1e3)], 21),
        (dy.gradient_flow("abs(abs(x)-1)+y^2"), [(-2, 2)] * 2, 5),
        (dy.nesterov("(x^2-1)^2+y^2", 0.01), [(-2, 2)] * 2, 21),
    ],
)
def test_two_wells_are_two_attractors_and_their_saddle_is_none(system, box, resolution):
    found = dy.basins(system, box, resolution)
    assert len(found.attractors) == 2
    np.testing.assert_allclose(found.attractors[0], -found.attractors[1], atol=1e-4)
    assert found.fractions.min() >= 0.4


def test_an_unstable_cycle_parts_a_point_from_a_cycle():
    """In polar form r′ = −r(r² − 1)(r² − 4)/4, so starts within the unit circle go to the origin."""
    shrink = "(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4"
    found = dy.basins(dy.Flow({"x": f"-y - x*{shrink}", "y": f"x - y*{shrink}"}), [(-2.5, 2.5)] * 2, 40)
    inside = np.linalg.norm(found.starts[:, :, 0], axis=2) < 1
    assert found.kinds == ("cycle", "point")
    np.testing.assert_array_equal(found.labels, inside)
    np.testing.assert_array_equal(found.status == "converged", inside)
    assert found.sets[0].period == pytest.approx(2 * np.pi)


def test_an_invariant_slice_is_named():
    flow = dy.Flow({"x": "x - x^3", "y": "-y", "z": "-sin(z)*(1 + x^2)"})
    box = {"x": (-2, 2), "y": (-1, 1)}
    on, off = (dy.basins(flow, box, 4, start=[0, 0, z]) for z in (2 * np.pi, 1))
    assert on.invariant and "invariant" in repr(on)
    assert off.invariant is False and "invariant" not in repr(off)


def test_a_reset_changes_the_basins():
    """Whatever falls through 1.5 from above is thrown over the ridge."""
    throw = dy.Event("x < 1.5", then={"x": "-0.5"})
    found = dy.basins(dy.Flow({"x": "x - x^3"}, events=[throw]), {"x": (-2, 2)}, 8)
    assert found.attractors.ravel() == pytest.approx([-1, 1])
    assert found.labels.tolist() == [0, 0, 0, 0, 1, 1, 1, 0]


class Halving(dy.System):
    """Neither a flow, a map nor a search: it halves the distance to the nearest whole number."""

    name, problem, variables, shape = "halving", None, ("x",), (1, 1)
    inner = dy.Map({"x": "(x + floor(x + 0.5))/2"})
    params = inner.params

    def with_params(self, params=None, /, **changes):
        return self

    def stepper(self, options):
        return self.inner.stepper(options)


def test_a_system_from_outside_has_basins_and_attractors():
    found = dy.basins(Halving(), {"x": (-0.25, 1.75)}, 6)
    assert found.attractors[found.labels].ravel() == pytest.approx([0, 0, 1, 1, 1, 2], abs=1e-6)
    assert found.starts.ravel() == pytest.approx(found.grid[0])
    sampled = dy.attractors(Halving(), {"x": (0, 2)}, 16, seed=0)
    assert [item.fraction for item in sampled] == [0.5, 0.25, 0.25]
