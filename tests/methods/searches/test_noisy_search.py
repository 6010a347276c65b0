import numpy as np
import pytest
from scipy import stats

import dynopt as dy


def noisy(mean, sigma, bounds):
    return dy.Problem(lambda x, rng: mean(x) + sigma * rng.normal(), bounds=bounds, noisy=True)


def test_the_count_of_replications_is_rounded_up():
    assert dy.replications_needed(1, 0.05, 0.95) == 1537


def test_the_last_mean_takes_about_that_many(recorded):
    box = recorded(lambda x, rng: 20 * x[0] ** 2 + rng.normal())
    run = dy.simulate(dy.noisy_search(dy.Problem(box, bounds=[(-1, 2)], noisy=True), 0.1, 0.95), seed=0)
    count = run.state.result.replications
    assert count == pytest.approx(1537, rel=0.12) and run.nfev == len(box.values)
    assert (np.array(box.points[-count:]) == run.x).all()
    assert run.fun == pytest.approx(np.mean(box.values[-count:]))
    peer = stats.ttest_1samp(box.values[-count:], 0).confidence_interval(0.95)
    assert run.state.interval == pytest.approx(tuple(peer))


def test_coverage_over_many_seeds():
    """Skewed noise that grows with x. The interval should miss in about a fifth of the runs."""
    problem = dy.Problem(
        lambda x, rng: 8 * (x[0] - 0.3) ** 2 + (1 + x[0] / 2) * (rng.exponential() - 1),
        bounds=[(-1, 1)],
        noisy=True,
    )
    system = dy.noisy_search(problem, delta=0.25, confidence=0.8, radius=0.2, basins=1)
    runs = [dy.simulate(system, seed=seed) for seed in range(200)]
    truth = np.array([8 * (run.x[0] - 0.3) ** 2 for run in runs])
    low, high = np.transpose([run.state.interval for run in runs])
    assert all(run.status == "converged" for run in runs) and (high - low <= 0.25).all()
    assert ((low <= truth) & (truth <= high)).mean() == pytest.approx(0.8, abs=0.085)
    assert (truth <= 0.25).mean() >= 0.95
    assert abs(np.mean([run.fun for run in runs] - truth)) < 0.025  # the lowest of many means would be biased


@pytest.mark.parametrize(
    ("mean", "bounds"),
    [
        pytest.param(
            lambda x: 0.2 * (x[0] - 4) ** 2 + 2 - 2 * np.cos(2 * np.pi * x[0]), [(-2, 10)], id="wells"
        ),
        pytest.param(
            lambda x: 20 * np.square(np.diff(x)).sum() + (x[-1] - 1) ** 2, [(-3, 3)] * 3, id="valley"
        ),
        pytest.param(lambda x: x[0] + (x[1] - 0.3) ** 2, [(0, 2)] * 2, id="bound"),
        pytest.param(lambda x: np.square(x - 3).sum(), [(-100, 100)] * 2, id="wide"),
    ],
)
def test_it_ends_within_delta_of_the_minimum(mean, bounds):
    system = dy.noisy_search(noisy(mean, 0.2, bounds), 0.1, 0.95)
    assert max(mean(dy.simulate(system, seed=seed).x) for seed in range(2)) <= 0.1


def test_the_stages_follow_the_paper_when_given_a_radius():
    problem = dy.Problem("(x - 0.3)^2 + (y + 0.4)^2", bounds=[(-1, 1)] * 2)
    run = dy.simulate(dy.noisy_search(problem, 1e-8, 0.95, radius=0.1, basins=1), seed=0)
    record = min(run.state.draws, key=lambda draw: draw[1])[0]
    assert len(run.state.draws) == 380 and np.linalg.norm(run.path[380:] - record, axis=2).max() <= 0.1
    assert run.x == pytest.approx([0.3, -0.4], abs=2e-4)
    assert np.abs(dy.stability(run.system, run).eigenvalues).max() == pytest.approx(1)


def test_a_formula_with_random_names():
    problem = dy.Problem("(x - w)^2", bounds={"x": (-2, 5)}, random={"w": stats.norm(1, 0.5)})
    run = dy.simulate(dy.noisy_search(problem, 0.05, 0.95), seed=0)
    assert run.status == "converged" and run.fun == pytest.approx(0.25, abs=0.05)


def test_an_inequality_is_kept():
    problem = dy.Problem(
        lambda x, rng: x.sum() + 0.1 * rng.normal(),
        bounds=[(-2, 2)] * 2,
        constraints="x^2 + y^2 <= 2",
        noisy=True,
    )
    run = dy.simulate(dy.noisy_search(problem, 0.05, 0.95), seed=0)
    assert run.violation == 0 and run.x.sum() < -1.95


def test_a_hopeless_delta_is_reported_at_once():
    run = dy.simulate(dy.noisy_search(noisy(np.sum, 1, [(0, 1)]), 1e-6, 0.95), seed=0)
    assert run.status == "failed" and "raise delta" in run.message and run.nfev < 100


@pytest.mark.parametrize("options", [{"delta": 0}, {"confidence": 95}, {"pilot": 1}, {"basins": 0}])
def test_bad_settings_are_named(options):
    with pytest.raises(dy.InputError, match=next(iter(options))):
        dy.noisy_search(noisy(np.sum, 1, [(0, 1)]), **{"delta": 0.1} | options)


def test_a_run_is_not_resumed_under_another_table_of_values():
    def search(values):
        law = stats.rv_discrete(values=(values, [0.5, 0.5]))()
        return dy.noisy_search(dy.Problem("(x - d)^2", bounds=[(0, 9)], random={"d": law}), delta=0.1)

    state = search([1, 2]).init([3], seed=0)
    assert search([1, 2]).continues(state) and not search([1, 8]).continues(state)
