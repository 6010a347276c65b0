import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import dynopt as dy

F1 = dy.Problem("10 + x^2 - 10*cos(2*pi*x)", bounds=[(-5, 5)])
F2 = dy.Problem("418.9829 - x*sin(sqrt(x))", bounds=[(5, 500)])
NOISY_QUARTIC = "x^4 - 13*x^2 - 6*x - 14*x^2*theta - 15*x*theta^2"
STOCHASTIC = dy.Problem(NOISY_QUARTIC, bounds={"x": (-4, 4)}, random={"theta": stats.uniform(0, 1)})
VARIANTS = [{}, {"algorithm": 1, "t": 0.3}, {"algorithm": 2, "t": 0.4}]


def waves(seed, n):
    """A random sum of plane waves on an off-centre box, and a fine grid over that box."""
    rng = np.random.default_rng(seed)
    phases = ("+".join(f"({k:.2f})*x{i + 1}" for i, k in enumerate(2 * rng.normal(size=n))) for _ in range(3))
    formula = "+".join(f"({rng.normal():.2f})*sin({phase} + {rng.random():.2f})" for phase in phases)
    bounds = np.sort(rng.uniform(-1, 1, (n, 2))) + np.array([-0.5, 0.5])
    axes = np.meshgrid(*(np.linspace(*pair, 1001 if n == 1 else 41) for pair in bounds))
    return dy.Problem(formula, bounds=bounds.tolist()), np.reshape(axes, (n, -1)).T


@pytest.mark.parametrize(
    ("problem", "minorant", "constant", "paper", "checked"),
    [
        (F1, "paraboloid", 397, (47, 43, 39, 37), (49, 47, 43, 37)),
        (F1, "cone", 72, (1390, 451, 198, 92), (1217, 413, 153, 77)),
        (F2, "paraboloid", 0.41, (29, 24, 23, 19), (26, 23, 20, 17)),
        (F2, "cone", 12, (9264, 3202, 822, 290), (7931, 2327, 763, 257)),
    ],
)
def test_the_papers_counts(problem, minorant, constant, paper, checked):
    runs = [dy.simulate(dy.piyavskii(problem, minorant, constant, tol)) for tol in (1e-4, 1e-3, 1e-2, 1e-1)]
    counts = np.array([run.nfev for run in runs])
    assert all(run.status == "converged" for run in runs)
    assert (counts <= 1.15 * np.array(paper)).all() and counts == pytest.approx(checked, rel=0.01)


def test_algorithm_1_drops_covered_minorants():
    run = dy.simulate(dy.piyavskii(F1, "paraboloid", 397, algorithm=1, t=0.3))
    assert (run.nfev, run.state.minorants) == (139, 62)


@pytest.mark.parametrize(("algorithm", "t"), [(1, 0), (1, 0.3), (2, 0.4)])
@pytest.mark.parametrize(("minorant", "constant"), [("paraboloid", 0.41), ("cone", 12)])
def test_the_envelope_follows_the_papers_recursion(minorant, constant, algorithm, t):
    state = dy.simulate(dy.piyavskii(F2, minorant, constant, algorithm=algorithm, t=t), until=14).state
    x = np.append([sample.x[0] for sample in state.evaluations], np.linspace(5, 500, 500))
    envelope = highest = np.full(len(x), -np.inf)
    for k, y in enumerate(x[:16]):
        value, slope = F2.value(y), F2.gradient(y)[0]
        fall = constant * abs(x - y) if minorant == "cone" else (x - y) * (constant / 2 * (x - y) - slope)
        highest = np.maximum(highest, value - fall)
        if k < 2:
            envelope = highest
            continue
        assert envelope[k] <= envelope.min() + 1e-8
        lowered = np.maximum(envelope, value - fall - t * (value - envelope[k]))
        envelope = lowered if algorithm == 1 else (1 - t) * envelope + t * highest
    np.testing.assert_allclose(state.envelope_at(x[:, None]), envelope, atol=1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("minorant", "tol"), [("paraboloid", 1e-3), ("cone", 0.3)])
@pytest.mark.parametrize(("seed", "n"), [(0, 1), (1, 1), (2, 1), (3, 2), (4, 2)])
def test_the_bound_holds_with_a_derived_constant(seed, n, minorant, tol, variant):
    problem, grid = waves(seed, n)
    run, values = dy.simulate(dy.piyavskii(problem, minorant, tol=tol, **variant)), problem.value(grid)
    assert run.status == "converged" and run.fun - tol <= run.state.lower_bound <= values.min()
    assert (run.state.envelope_at(grid[::7]) <= values[::7] + 1e-12).all()


@pytest.mark.parametrize("minorant", ["paraboloid", "cone"])
@pytest.mark.parametrize("formula", ["x + y", "0.1*x + 0.7*y + 0.3*z", "x/3"])
def test_rounding_does_not_lift_the_bound(formula, minorant):
    problem = dy.Problem(formula, bounds=[(0, 0.7)] * (1 + formula.count("+")))
    assert dy.simulate(dy.piyavskii(problem, minorant, tol=1e-3)).state.lower_bound <= 0


@pytest.mark.parametrize(
    ("problem", "minorant"), [(F1, "cone"), (F1, "paraboloid"), (F2, "cone"), (F2, "paraboloid")]
)
def test_derived_constants_are_valid_and_tight(problem, minorant):
    x = np.linspace(problem.lower, problem.upper, 100_001)
    least = np.abs(problem.gradient(x)).max() if minorant == "cone" else -problem.hessian(x).min()
    assert least <= dy.piyavskii(problem, minorant).init().lipschitz <= 1.01 * least


@pytest.mark.parametrize("variant", VARIANTS)
def test_holder_cones(variant):
    problem = dy.Problem(lambda x: min(abs(x[0] - 0.3) ** 0.5, abs(x[0] - 2) ** 0.5 + 0.1), bounds=[(-1, 3)])
    run = dy.simulate(dy.piyavskii(problem, "cone", 1.5, 0.01, exponent=0.5, **variant))
    assert run.status == "converged" and run.state.lower_bound <= 0 and run.fun <= 0.01


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_finite_set_of_candidates(variant):
    problem, grid = waves(5, 2)
    run = dy.simulate(dy.piyavskii(problem, tol=1e-9, candidates=grid, **variant))
    assert run.status == "converged" and run.nfev < len(grid) / 5
    assert run.x.tolist() == grid[problem.value(grid).argmin()].tolist()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("minorant", "constant"), [("cone", 3), ("paraboloid", 5)])
@pytest.mark.parametrize("problem", [F1, dy.Problem("x^2 + y^2 - 3*cos(7*x)*cos(5*y)", bounds=[(-1, 2)] * 2)])
def test_a_contradicted_constant_claims_no_bound(problem, minorant, constant, variant):
    run = dy.simulate(dy.piyavskii(problem, minorant, constant, **variant))
    assert run.status == "failed" and "contradict" in run.message
    assert run.state.lower_bound == -np.inf and run.fun == problem.value(run.x)


def test_no_pair_of_samples_contradicts_a_run_that_converged(recorded):
    verdicts = set()
    for seed in range(12):
        problem, grid = waves(seed, 2)
        box, constant = recorded(problem.value), 0.85 * np.linalg.norm(problem.gradient(grid), axis=1).max()
        run = dy.simulate(dy.piyavskii(dy.Problem(box, bounds=problem.bounds), "cone", constant, 0.3))
        steepest = (pdist(np.reshape(box.values, (-1, 1))) / pdist(box.points)).max()
        assert run.status == ("failed" if steepest > constant else "converged")
        verdicts.add(run.status)
    assert len(verdicts) == 2


def test_the_stochastic_example():
    assert STOCHASTIC.value(3.291721) == pytest.approx(-135.510992, abs=1e-6)
    run = dy.simulate(dy.piyavskii(STOCHASTIC, samples=2000), seed=0)
    state, theta = run.state, run.state.draws[:, 0]
    mean = np.polynomial.Polynomial([0, -6 - 15 * np.mean(theta**2), -13 - 14 * theta.mean(), 0, 1])
    assert state.bound <= mean(mean.deriv().roots().real).min() <= state.fun <= state.bound + 1e-4
    terms = -14 * run.x**2 * theta - 15 * run.x * theta**2
    assert state.sampling_error == pytest.approx(stats.sem(terms))
    assert abs(state.fun + 135.510992) < 3 * state.sampling_error and run.x == pytest.approx(
        [3.291721], abs=0.03
    )
    assert state.lower_bound == -np.inf and "sampling error" in run.message


def test_a_derived_constant_holds_for_every_draw():
    assert dy.piyavskii(STOCHASTIC, "cone").init(seed=0).lipschitz == pytest.approx(158, rel=2e-3)
    grid = np.reshape(np.meshgrid(np.linspace(0, 1, 11), np.linspace(-4, 4, 81)), (2, -1)).T
    curvatures = dy.Problem(NOISY_QUARTIC, variables="theta x").hessian(grid)[:, 1, 1]
    assert (curvatures.min(), curvatures.max()) == pytest.approx((-54, 166))
    assert dy.piyavskii(STOCHASTIC).init(seed=0).lipschitz == pytest.approx(54, rel=2e-3)


@pytest.mark.parametrize("problem", [F1, F2])
def test_the_order_of_the_gap(problem):
    cones, paraboloids = (dy.piyavskii(problem, minorant, tol=1e-3) for minorant in ("cone", "paraboloid"))
    slow, fast = (dy.stability(system, dy.simulate(system)) for system in (cones, paraboloids))
    assert slow.kind == "algebraic decay" and slow.details["order"] == pytest.approx(2, abs=0.6)
    assert fast.kind == "geometric decay" and fast.measured_rate > 0.2
    assert slow.stable is None and not len(slow.eigenvalues)


def test_a_run_resumes_to_a_smaller_gap():
    rough, fine = (dy.piyavskii(F1, "cone", 72, tol) for tol in (0.1, 0.01))
    assert dy.simulate(fine, dy.simulate(rough)).nfev == 153


def test_a_gap_below_rounding_is_not_claimed():
    run = dy.simulate(dy.piyavskii(dy.Problem("1e6 + sin(3*x)", bounds=[(0, 2)]), tol=1e-14))
    assert run.status == "unsettled" and "raise tol" in run.message


@pytest.mark.parametrize(
    ("objective", "options", "cause"),
    [
        (np.sum, {"minorant": "cone"}, "black box"),
        (np.sum, {"lipschitz": 1}, "black box"),
        ("abs(x - 0.3)", {}, 'minorant="cone"'),
        ("1/(x - 0.3)", {"minorant": "cone"}, "0.3"),
        ("floor(3*x)", {"minorant": "cone"}, "jump"),
        ("x", {"minorant": "cones"}, "Did you mean 'cone'"),
        ("x", {"lipschitz": -1}, "lipschitz"),
        ("x", {"t": 1}, "t is 1"),
        ("x", {"algorithm": 2, "t": 0}, "t is 0"),
        ("x", {"exponent": 0.5}, "exponent"),
        ("x", {"candidates": [[5]]}, "candidates"),
    ],
)
def test_what_it_refuses(objective, options, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.simulate(dy.piyavskii(dy.Problem(objective, bounds=[(0, 1)]), **options))
