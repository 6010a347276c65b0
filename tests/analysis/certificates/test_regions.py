"""Regions of attraction against basins in closed form, and attempts to break their proofs with SciPy."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import dynopt as dy
from dynopt.analysis.certificates.regions.ellipsoid import contracting_ellipsoid
from dynopt.analysis.certificates.regions.motion import ScaledMotion
from dynopt.analysis.certificates.regions.polynomials import Polynomial
from dynopt.analysis.certificates.regions.proof import Proof

# Its basin is the unit disc.
DISC = dy.Flow({"x": "-y - x*(1 - x^2 - y^2)", "y": "x - y*(1 - x^2 - y^2)"})
SQUARE = [(-1.5, 1.5)] * 2


@pytest.fixture(scope="module")
def disc():
    return dy.region_of_attraction(DISC, [0, 0], SQUARE)


def uniform(box, count=20_000):
    return np.random.default_rng(0).uniform(*np.transpose(box), (count, len(box)))


def edge_of(region, count):
    """Starts that the region holds, each within a millionth of the box of one that it does not."""
    starts = uniform(region.box, 4000)
    held = region.contains(starts)
    outer = starts[~held][:count]
    inner = np.resize(np.vstack([starts[held], region.state]), outer.shape)
    for _ in range(20):
        middle = (inner + outer) / 2
        held = region.contains(middle)[:, None]
        inner, outer = np.where(held, middle, inner), np.where(held, outer, middle)
    return inner


def assert_all_converge(region, starts):
    fun, _ = region.system.lambdify()
    states = starts.T
    if region.system.continuous:

        def together(t, flat):
            return np.ravel([fun(t, state) for state in flat.reshape(starts.shape)])

        states = solve_ivp(together, (0, 80), starts.ravel(), rtol=1e-8).y[:, -1].reshape(starts.shape).T
    else:
        for step in range(400):
            states = np.transpose([fun(step, state) for state in states.T])
    assert np.abs(states.T - region.state).max() < 1e-3


def test_a_basin_that_is_a_disc(disc):
    starts = uniform(SQUARE)
    held, inside = disc.contains(starts), np.hypot(*starts.T) < 1
    assert not (held & ~inside).any()
    assert held.sum() > 0.9 * inside.sum()
    assert disc.share == pytest.approx(held.sum() / inside.sum(), abs=0.03)
    assert not disc.contains([1.0, 0.0])


def test_the_printed_function_is_the_proved_one(disc):
    x, y = DISC.symbols
    change = disc.function.diff(x) * DISC.rhs[0] + disc.function.diff(y) * DISC.rhs[1]
    starts = uniform(SQUARE, 3000)
    heights, changes = sympy.lambdify([x, y], [disc.function, change])(*starts.T)
    in_domain = ((disc.domain[:, 0] <= starts) & (starts <= disc.domain[:, 1])).all(axis=1)
    held = disc.contains(starts)
    assert (held == (in_domain & (heights <= disc.level))).all()
    assert (changes[held & (np.hypot(*starts.T) > 0.2)] < 0).all()


@pytest.mark.parametrize("step", [0.1, 0.45])
def test_descent_keeps_to_the_basin_of_its_well(step):
    # x⁺ = x·(1 − step·(1 + x²)) shrinks |x| exactly while step·(1 + x²) < 2.
    edge = np.sqrt(2 / step - 1)
    region = dy.region_of_attraction(dy.gradient_descent("x^2/2 + x^4/4", step), [0], [(-6, 6)])
    assert region.contains([[-0.95 * edge], [0.95 * edge], [-edge], [edge]]).tolist() == [1, 1, 0, 0]


def random_terms(generator, names, scale):
    products = [f"{a}*{b}" for a in names for b in names] + [f"sin({a})*{b}^2" for a in names for b in names]
    return " + ".join(f"({generator.normal(0, scale):.2f})*{term}" for term in generator.choice(products, 3))


@pytest.mark.parametrize(
    ("kind", "size", "seed"), [*((k, 2, s) for k in "FM" for s in range(3)), ("F", 3, 0)]
)
def test_runs_from_the_edge_of_a_region_converge(kind, size, seed):
    generator, names = np.random.default_rng(seed), "xyz"[:size]
    turned = names[1:] + names[0]
    signs = [1, -1, 1]
    moves = {
        name: f"-{name} + ({sign})*{other}/2 + {random_terms(generator, names, 0.6)}"
        for name, other, sign in zip(names, turned, signs, strict=False)
    }
    system = dy.Flow(moves) if kind == "F" else dy.Map({a: f"{a} + 0.3*({b})" for a, b in moves.items()})
    region = dy.region_of_attraction(system, [0] * size, [(-4, 4)] * size, time_limit=1.5)
    assert region.proved
    assert_all_converge(region, edge_of(region, 25))


@pytest.mark.parametrize("seed", range(4))
def test_a_proof_stops_below_the_first_counterexample(seed):
    """Whatever function it is offered: here a random quadratic, at a level that reaches beyond the disc."""
    factor = np.eye(2) + np.random.default_rng(seed).normal(0, 0.2, (2, 2))
    function = Polynomial.quadratic(factor.T @ factor)
    motion = ScaledMotion(DISC, np.zeros(2), np.ones(2))
    with np.errstate(all="ignore"):
        proof = Proof(motion, contracting_ellipsoid(motion), np.transpose(SQUARE), function, 9.0)
        proof.advance(20_000, np.inf)
    assert 0 < proof.level < np.linalg.eigvalsh(factor.T @ factor)[0]


@pytest.mark.parametrize(
    "bump", ["2*exp(-((x - 1)/1e-6)^2)", "2*(floor((x + 9)/10 + 1e-7) - floor((x + 9)/10 - 1e-7))"]
)
def test_a_trap_too_small_for_any_sample_is_left_out(bump):
    region = dy.region_of_attraction(dy.Flow({"x": f"-x + {bump}"}), [0], [(-2, 2)])
    assert region.contains([[0.9], [1.0], [1.5]]).tolist() == [True, False, False]


@pytest.mark.parametrize(("unit", "origin", "pace"), [(1e-6, 0, 1), (1e5, 3e6, 1e-4), (1, -40, 1e6)])
def test_units_and_origin_do_not_matter(unit, origin, pace):
    define = {"x": f"(u - ({origin}))/{unit}", "r": "1 - x^2 - y^2"}
    flow = dy.Flow({"u": f"{pace * unit}*(-y - x*r)", "y": f"{pace}*(x - y*r)"}, define=define)
    region = dy.region_of_attraction(flow, [origin, 0], [origin + unit * np.array(SQUARE[0]), SQUARE[1]])
    starts = uniform(SQUARE, 4000)
    held, inside = region.contains(starts * [unit, 1] + [origin, 0]), np.hypot(*starts.T) < 1
    assert not (held & ~inside).any() and held.sum() > 0.9 * inside.sum()


def test_many_states_get_a_quadratic():
    system = dy.Flow({f"x{i}": f"x{i} - x{i}^3" for i in range(10)})
    region = dy.region_of_attraction(system, np.ones(10), [(-2, 2)] * 10)
    assert sympy.Poly(region.function).total_degree() == 2
    assert region.contains([np.full(10, 1.01), np.append(-0.01, np.ones(9))]).tolist() == [True, False]


BOWL = "sum(x[i]^4/4 + x[i]^2/2, i, 1, 9) + sum((x[i] - x[i+1])^2, i, 1, 8)"
WELLS = "sum((x[i]^2 - 1)^2/4, i, 1, 9) + sum((x[i] - x[i+1])^2, i, 1, 8)/20"


def test_a_ball_in_a_convex_bowl_converges_from_the_whole_box():
    region = dy.region_of_attraction(dy.heavy_ball(BOWL, mass=3, friction=1), np.zeros(9), [(-2, 2)] * 18)
    assert region.share == 1 and region.contains(np.tile([2, -2], 9))


@pytest.mark.parametrize(
    ("system", "bottom", "reach"),
    [
        (dy.gradient_descent(BOWL, 0.1), 0, 0.8),
        (dy.gradient_flow(WELLS), 1, 0.4),
        (dy.heavy_ball(WELLS, mass=0.5, friction=0.3), 1, 0.4),
    ],
)
def test_the_energy_serves_in_many_states(system, bottom, reach, tmp_path):
    dy.save(dy.region_of_attraction(system, np.full(9, bottom), [(-2, 2)] * system.size), tmp_path / "r.npz")
    region = dy.load(tmp_path / "r.npz")
    start = region.state - reach * np.eye(system.size)[4]
    assert region.contains(start)
    edge = edge_of(region, 10)
    heights = sympy.lambdify(system.symbols, region.function)(*edge.T)
    assert (heights <= region.level).all() and heights.max() == pytest.approx(region.level, rel=1e-4)
    assert_all_converge(region, edge)


@pytest.mark.parametrize(("rate", "words"), [("x - x^3", "unstable"), ("-x^3", "linearisation")])
def test_without_a_proof_it_says_why(rate, words):
    region = dy.region_of_attraction(dy.Flow({"x": rate}), [0], [(-1, 1)])
    assert not region.proved and words in region.note
    assert region.function is None and not region.contains([0.0])


@pytest.mark.parametrize(
    ("system", "box", "words"),
    [
        (dy.Flow({"x": "-x*(2 + sin(t))"}), [(-1, 1)], "time"),
        (dy.Flow({"x": "-x"}, events=[dy.Event("x > 0.5", then={"x": "2"})]), [(-1, 1)], "events"),
        (dy.Flow({"x": "-x + sign(x - 0.5)/4"}), [(-1, 1)], "jump"),
        (dy.Flow({"x": "-x"}), [(1, 2)], "outside"),
        (dy.heavy_ball("x^2", 1, 1), {"x": (-1, 1)}, "v_x"),
    ],
)
def test_what_cannot_be_proved_is_refused(system, box, words):
    with pytest.raises(dy.InputError, match=words):
        dy.region_of_attraction(system, [0], box)


def test_a_region_is_saved_and_plotted(disc, tmp_path):
    dy.save(disc, tmp_path / "region.npz")
    loaded, starts = dy.load(tmp_path / "region.npz"), uniform(SQUARE, 500)
    assert (loaded.contains(starts) == disc.contains(starts)).all()
    assert loaded.function == disc.function and str(loaded) == str(disc)
    assert dy.plot(loaded).get_xlim() == SQUARE[0]
