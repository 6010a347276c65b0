import itertools
import pickle

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq

import dynopt as dy
from dynopt.numerics.roots import krawczyk

COSINES = dy.Problem("x^2 + y^2 - cos(18*x) - cos(18*y)", bounds=[(-1, 1)] * 2)
SQUARE = [(-2, 2)] * 2


def on_a_line(rate, box=(-2, 2)):
    return dy.equilibria(dy.Flow({"x": rate}), [box])


def in_open_region(found, state):
    return ((found.open_regions[..., 0] <= state) & (state <= found.open_regions[..., 1])).all(axis=1).any()


def assert_accounts_for(found, roots, tolerance=1e-7):
    """What is proved is true, each root once, and every other root lies in an open region."""
    near = np.abs(found.states[found.proved][:, None] - roots).max(axis=2) < tolerance
    assert (near.sum(axis=1) == 1).all() and (near.sum(axis=0) <= 1).all()
    assert all(in_open_region(found, root) for root in roots[~near.any(axis=0)])


def cosine_roots():
    grid = np.linspace(-1, 1, 400)
    slope = lambda x: 2 * x + 18 * np.sin(18 * x)  # noqa: E731
    line = [brentq(slope, a, b, xtol=1e-15) for a, b in itertools.pairwise(grid) if slope(a) * slope(b) < 0]
    return np.array(list(itertools.product(line, line)))


def test_the_121_equilibria_are_proved_complete():
    found = dy.equilibria(dy.gradient_flow(COSINES))
    assert found.complete is True and len(found) == 121
    assert found.counts == {"stable node": 25, "unstable node": 36, "saddle": 60}
    np.testing.assert_allclose(found.states, cosine_roots(), atol=1e-14)
    assert min(item.fun for item in found) == -2


@pytest.mark.parametrize(
    "system",
    [
        dy.heavy_ball(COSINES, 1, 1),
        dy.gradient_descent(COSINES, 1e-3),
        dy.momentum(COSINES, 1e-3, 0.5),
        dy.discretize(dy.heavy_ball(COSINES, 1, 1), "rk4", 0.01),
    ],
    ids=lambda system: system.name,
)
def test_other_methods_rest_at_the_same_places(system):
    found = dy.equilibria(system)
    assert found.complete and sum(item.stability.stable for item in found) == 25
    np.testing.assert_allclose(found.points[:, 0], cosine_roots(), atol=1e-11)


def test_the_root_that_sympy_misses():
    found = dy.equilibria(dy.gradient_flow("x^6/6 - x^2/2 + x + y^2"), SQUARE)
    assert found.complete
    np.testing.assert_allclose(found.points, [[[-1.167304, 0]]], atol=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_polynomials_against_exact_root_isolation(seed):
    """Eighths are exact, so roots fall on the box's edges, at its centre, and on each other."""
    rng, x = np.random.default_rng(seed), sympy.Symbol("x")
    factors = sympy.prod(8 * x - int(k) for k in rng.choice([-16, 0, 16, *rng.integers(-20, 20, 4)], 3))
    polynomial = sympy.Poly(factors * sympy.Poly([1, *rng.integers(-5, 6, 3)], x).as_expr(), x)
    exact = [root for root in polynomial.real_roots() if -2 <= root <= 2]
    found = on_a_line(polynomial.as_expr())
    assert_accounts_for(found, np.array(list(set(exact)), dtype=float).reshape(-1, 1))
    assert found.complete == (len(set(exact)) == len(exact))


@pytest.mark.parametrize("seed", range(15))
def test_coupled_systems_against_their_known_roots(seed):
    """Each equation mixes polynomials in skew coordinates, whose roots lie on a known lattice."""
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    skew, mix = (np.eye(n) * 2 + rng.uniform(-0.6, 0.6, (n, n)) for _ in range(2))
    levels, xs = rng.uniform(-4, 4, (n, 3)), sympy.symbols(f"x1:{n + 1}")
    polynomials = [sympy.prod(u - level for level in row) for u, row in zip(skew @ xs, levels, strict=True)]
    roots = np.linalg.solve(skew, np.array(list(itertools.product(*levels))).T).T
    roots = roots[(np.abs(roots) <= 2).all(axis=1)]
    system = dy.Flow(dict(zip(xs, mix @ polynomials, strict=True)))
    found = dy.equilibria(system, [(-2, 2)] * n, max_boxes=3000 if n == 3 else None, time_limit=None)
    assert_accounts_for(found, roots)
    assert found.complete or n == 3


@pytest.mark.parametrize(
    ("rate", "roots"),
    [
        ("1", []),
        ("1/x", []),
        ("exp(-1000*x^2)", []),
        ("x^2 + 1e-20", []),
        ("x^2 - 1e-20", [-1e-10, 1e-10]),
        ("x^3 - 4*x", [-2, 0, 2]),
        ("(x + 0.04)*(x - 1)", [-0.04, 1]),
        ("tan(x)", [0]),
        ("1/x - 1", [1]),
        ("abs(x) - 1", [-1, 1]),
        ("max(x, 2*x)", [0]),
        ("max(x, 1000*x)", [0]),
        ("1/x + x + abs(4*x)", [-(3**-0.5)]),
        ("log(x)", [1]),
        ("1e-200*x", [0]),
        ("sin(100*x)", np.arange(-63, 64) * np.pi / 100),
    ],
)
def test_edges_poles_and_kinks_do_not_spoil_a_proof(rate, roots):
    found = on_a_line(rate)
    assert found.complete and found.proved.all()
    np.testing.assert_allclose(found.states[:, 0], roots, rtol=1e-12, atol=1e-25)


def test_a_proof_on_a_wide_box_is_not_taken_for_the_place_of_the_root():
    found = dy.equilibria(dy.Map({"x": "sqrt(2*x + 2.5) + 1/tan(2*x)"}), [(-2, 2)])
    x = found.states[:, 0]
    assert found.complete and len(x) == 2
    np.testing.assert_allclose(np.sqrt(2 * x + 2.5) + 1 / np.tan(2 * x), x, atol=1e-13)


@pytest.mark.parametrize("rate", ["x^2", "-x^3", "abs(x)", "-sign(x)", "sqrt(x)", "sin(x)/x - 1"])
def test_a_singular_root_is_found_and_not_proved(rate):
    found = on_a_line(rate)
    assert not found.complete and in_open_region(found, [0])
    assert found.states.tolist() == [[0]] and not found[0].proved and found[0].stability.stable is None


@pytest.mark.parametrize("rate", ["x*sqrt(x - 1)", "(x^2 + 1e-3)/x", "x - floor(x) - 2"])
def test_no_root_is_reported_at_a_pole_a_jump_or_outside_the_domain(rate):
    assert 0 not in on_a_line(rate).states


@pytest.mark.parametrize("method", [dy.gradient_flow, lambda f: dy.heavy_ball(f, 1, 1)])
@pytest.mark.parametrize(
    "objective", ["abs(x) + y^2", "-20*exp(-0.2*sqrt((x^2 + y^2)/2)) - exp((cos(2*pi*x) + cos(2*pi*y))/2)"]
)
def test_a_minimum_with_no_slope_is_listed(method, objective):
    found = dy.equilibria(method(objective), [(-0.2, 0.3)] * 2)
    assert not found.complete and found.points.tolist() == [[[0, 0]]]
    assert found[0].stability.kind == "kink"


@pytest.mark.parametrize("objective", ["max(x, -2*x)", "max(-2*x, x)", "abs(x) + x/2", "relu(x) - x/2"])
@pytest.mark.parametrize("box", [(-1, 0), (0, 1)])
def test_a_kink_on_a_face_is_listed(objective, box):
    assert dy.equilibria(dy.gradient_flow(objective), [box]).states.tolist() == [[0]]


def test_the_velocity_of_an_equation_of_second_order_needs_no_range():
    found = dy.equilibria(dy.Flow({"x''": "-sin(x) - x'/2"}), {"x": (-1, 4)})
    assert found.complete
    np.testing.assert_allclose(found.states, [[0, 0], [np.pi, 0]], atol=1e-14)


def test_a_continuum_is_covered_by_open_regions():
    found = dy.equilibria(dy.gradient_flow("(x^2 + y^2 - 1)^2"), SQUARE)
    assert not found.complete and "continuum" in found.message
    assert found.states[found.proved].tolist() == [[0, 0]]
    assert all(in_open_region(found, [np.cos(angle), np.sin(angle)]) for angle in np.linspace(0, 7, 200))
    assert not in_open_region(found, [0.3, 0.3])
    assert found.counts["non-hyperbolic"] == 1


@pytest.mark.parametrize("budget", [{"max_boxes": 1}, {"max_boxes": 100}, {"time_limit": 1e-9}])
def test_a_budget_leaves_the_rest_open(budget):
    found = dy.equilibria(dy.gradient_flow(COSINES), **budget)
    assert not found.complete
    assert_accounts_for(found, cosine_roots())


def test_ctrl_c_leaves_the_rest_open(monkeypatch):
    contract, calls = krawczyk.Tests.contract, itertools.count()

    def interrupted(self, boxes):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return contract(self, boxes)

    monkeypatch.setattr(krawczyk.Tests, "contract", interrupted)
    found = dy.equilibria(dy.gradient_flow(COSINES))
    assert "interrupted" in found.message
    assert_accounts_for(found, cosine_roots())


def test_fixed_points_of_the_henon_map():
    found = dy.equilibria(dy.Map({"x": "1 - a*x^2 + y", "y": "0.3*x"}, {"a": 1}), SQUARE, params={"a": 1.4})
    assert found.complete and found.counts == {"saddle": 2}
    np.testing.assert_allclose(found.states[:, 0], np.sort(np.roots([1.4, 0.7, -1])))


def test_multipliers_need_no_range(example_21):
    found = dy.equilibria(dy.saddle_flow(example_21), SQUARE)
    assert found.complete
    np.testing.assert_allclose(found.points, [[[(7**0.5 - 1) / 2, (7**0.5 + 1) / 4]]])


def test_split_equilibria_vanish_above_the_bound(wavy):
    system = dy.gradient_flow(dy.symmetric(wavy.with_params(c=0.5)))
    below, above = (dy.equilibria(system, params={"q": q}) for q in (4.8, 4.8348))
    assert below.complete and above.complete
    assert np.ptp(below.points, axis=1).max() > 0.01 and np.ptp(above.points, axis=1).max() < 1e-9


def test_results_show_themselves_and_pickle():
    found = dy.equilibria(dy.gradient_flow("x^4 - x^2"), [(-1, 1)])
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert "exactly 3 equilibria" in repr(found) and "stable node" in found._repr_html_()
    assert "unstable node" in repr(found[1]) and len(found[1:]) == 2
    with pytest.raises(ValueError, match="read-only"):
        found.states[0] = 1


@pytest.mark.parametrize(
    ("system", "options", "cause"),
    [
        (dy.gradient_flow("x^2"), {}, "needs a box"),
        (dy.gradient_flow("x^2"), {"box": [(1, 0)]}, "box.*reversed"),
        (dy.gradient_flow(COSINES), {"max_boxes": 0}, "max_boxes"),
        (dy.gradient_flow(COSINES), {"time_limit": -1}, "time_limit"),
        (dy.Flow({"x": "sin(t) - x"}), {"box": [(0, 1)]}, "time"),
        (dy.nelder_mead(COSINES), {}, "is a search"),
        (COSINES, {}, "must be a System"),
    ],
)
def test_bad_input_is_named(system, options, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.equilibria(system, **options)
