from itertools import combinations

import numpy as np
import pytest
from scipy import optimize

import dynopt as dy

RATES = (1 + np.sqrt(33)) / 8, (1 - np.sqrt(33)) / 8
MCKINNON = dy.Problem("piecewise(360*x^2, x <= 0, 6*x^2) + y + y^2")
MCKINNON_START = [[0, 0], [1, 1], RATES]
ROSENBROCK = dy.Problem(optimize.rosen, variables="x y z")


def quadratic(n, seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(n, n)), 1.5 * rng.normal(size=n)
    return lambda x: np.square(root @ (x - centre)).sum() + 0.1 * np.square(x - centre).sum()


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_the_start_simplex_is_regular(n):
    points = dy.nelder_mead(dy.Problem(f"sum(x[i]^2, i, 1, {n})"), size=0.7).init(np.ones(n)).points
    np.testing.assert_allclose([np.linalg.norm(a - b) for a, b in combinations(points, 2)], 0.7)


def test_the_moves_agree_with_scipy():
    start = np.random.default_rng(0).normal(size=(4, 3))
    run = dy.simulate(dy.nelder_mead(ROSENBROCK), start, until=60)
    options = {"initial_simplex": start, "maxiter": 61}
    peer = optimize.minimize(optimize.rosen, start[0], method="Nelder-Mead", options=options)
    np.testing.assert_allclose(run.points, peer.final_simplex[0], rtol=1e-9)
    assert run.nfev == peer.nfev


def test_each_move_is_its_matrix():
    rugged = dy.Problem("x^2 + y^2 + sin(30*x)*cos(20*y)")
    system = dy.nelder_mead(rugged, reflection=1.1, expansion=1.8, contraction=0.4, shrink=0.6)
    names = set()
    for start in ([3, 2], [-5, 1], [1, 7]):
        run = dy.simulate(system, start, until=30)
        for move, before, after in zip(run.state.moves, run.path[:-1], run.path[1:], strict=True):
            np.testing.assert_allclose(move.matrix() @ before, after, atol=1e-12)
            names.add(move.name)
    assert names == {"reflect", "expand", "contract outside", "contract inside", "shrink"}


@pytest.mark.parametrize("until", [30, None])
def test_mckinnons_simplex_collapses(until):
    system = dy.nelder_mead(MCKINNON)
    run = dy.simulate(system, MCKINNON_START, until)
    assert {move.name for move in run.state.moves} == {"contract inside"}
    assert run.x.tolist() == [0, 0] and run.status == ("unsettled" if until else "failed")
    found = dy.stability(system, run)
    np.testing.assert_allclose(np.sort(found.eigenvalues.real), [RATES[1], RATES[0], 1])
    assert found.kind == "collapsing simplex" and found.stable is not True


def test_a_restart_frees_mckinnons_simplex():
    run = dy.simulate(dy.nelder_mead(MCKINNON, restart=True), MCKINNON_START)
    assert run.status == "converged" and run.x == pytest.approx([0, -0.5], abs=1e-6)


def test_the_rates_of_a_healthy_run_match_its_shrinking():
    system = dy.nelder_mead(ROSENBROCK)
    run = dy.simulate(system, [-1.2, 1, 0.5])
    found = dy.stability(system, run)
    moves, sizes = found.details["moves"], np.ptp(run.path, axis=1).max(axis=1)
    assert run.x == pytest.approx([1, 1, 1], abs=1e-6) and found.stable and len(found.eigenvalues) == 4
    np.testing.assert_allclose(found.details["product"] @ run.path[-1 - moves], run.points, atol=1e-12)
    assert found.rate == pytest.approx(np.log(sizes[-1 - moves] / sizes[-1]) / moves, rel=0.3)


def test_a_simplex_that_has_not_moved_has_no_eigenvalues():
    found = dy.stability(dy.nelder_mead(MCKINNON), MCKINNON_START)
    assert found.stable is None and not len(found.eigenvalues)


@pytest.mark.parametrize(
    ("formula", "bounds", "start", "minimiser"),
    [
        ("(x - 0.05)^2", (0, None), 1, 0.05),
        ("(x - 0.05)^2", (0, None), [[1], [2]], 0.05),
        ("(x + 0.05)^2", (0, None), 1, 0),
        ("(x - 1)^2", None, 1e-8, 1),
        ("(x - 1)^2", None, [[0], [2]], 1),  # the values agree from the first
        ("1e-14*(x - 1)^2", None, 5, 1),
        ("(x/1e8 - 1)^2", None, 0, 1e8),
        ("(x*1e9 - 1)^2", (0, 5e-9), 4e-9, 1e-9),
        ("x - log(x)", None, 30, 1),
    ],
)
def test_hard_starts_and_scales(formula, bounds, start, minimiser):
    run = dy.simulate(dy.nelder_mead(dy.Problem(formula, bounds=[bounds])), start)
    assert run.status == "converged" and run.x[0] == pytest.approx(minimiser, rel=1e-6, abs=0)


@pytest.mark.parametrize(("n", "seed"), [(2, 0), (3, 1), (4, 2), (10, 3)])
def test_a_minimum_on_the_bounds(n, seed):
    function, bounds = quadratic(n, seed), [(-1, 1)] * n
    run = dy.simulate(dy.nelder_mead(dy.Problem(function, bounds=bounds)))
    peer = optimize.minimize(function, np.zeros(n), bounds=bounds, tol=1e-14)
    assert run.status == "converged" and run.fun == pytest.approx(peer.fun, abs=1e-7)


@pytest.mark.parametrize(("n", "seed"), [(2, 5), (3, 3), (4, 2)])
def test_a_minimum_on_a_curved_wall(n, seed, recorded):
    box, ball = recorded(quadratic(n, seed)), f"sum(x[i]^2, i, 1, {n}) <= 1"
    system = dy.nelder_mead(dy.Problem(box, bounds=[None] * n, constraints=ball))
    run = dy.simulate(system, np.zeros(n))
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    peer = optimize.minimize(box.function, np.zeros(n), constraints=inside, tol=1e-13)
    assert run.status == "converged" and run.fun == pytest.approx(peer.fun, abs=1e-7)
    assert 1 - 1e-9 < np.linalg.norm(box.points, axis=1).max() <= 1 + 1e-15
    assert dy.stability(system, run).kind == "against a wall"


def test_the_ball_barrier(recorded):
    box = recorded(lambda x: (x[0] - 5) ** 2 + x[1] ** 2)
    run = dy.simulate(dy.nelder_mead(dy.Problem(box, variables="x y"), radius=1), [0, 0])
    assert np.linalg.norm(box.points, axis=1).max() <= 1
    assert run.x == pytest.approx([1, 0], abs=0.01) and "ball barrier" in run.message


def test_an_unbounded_objective_diverges():
    assert dy.simulate(dy.nelder_mead(dy.Problem("x + y^2")), [0, 0]).status == "diverged"


def test_noise_is_no_convergence():
    problem = dy.Problem(lambda x, rng: x @ x + rng.normal(), variables="x y", noisy=True)
    run = dy.simulate(dy.nelder_mead(problem), [1, 1], seed=0)
    assert run.status == "failed" and "noisy_search" in run.message


@pytest.mark.parametrize(
    "options", [{"reflection": 0}, {"expansion": 1}, {"contraction": 1}, {"size": -1}, {"restart": "yes"}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(dy.InputError, match=next(iter(options))):
        dy.nelder_mead(MCKINNON, **options)


def test_a_flat_start_is_refused():
    with pytest.raises(dy.InputError, match="flat"):
        dy.simulate(dy.nelder_mead(MCKINNON), [[0, 0], [1, 1], [2, 2]])
