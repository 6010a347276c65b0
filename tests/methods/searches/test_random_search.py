import numpy as np
import pytest

import dynopt as dy

SQUARE = [(-1, 1), (-1, 1)]
BOWL = dy.Problem("(x - 0.3)^2 + (y + 0.4)^2", bounds=SQUARE)


def test_the_counts_are_rounded_up():
    assert dy.hit_probability(SQUARE, 0.1) == pytest.approx(np.pi / 400)
    assert dy.mean_wait(BOWL, 0.1) == pytest.approx(400 / np.pi)
    assert dy.draws_needed(SQUARE, 0.1, 0.95) == 380


@pytest.mark.parametrize(("n", "ball"), [(1, 2), (3, 4 * np.pi / 3), (4, np.pi**2 / 2)])
def test_the_hit_probability_in_other_dimensions(n, ball):
    assert dy.hit_probability([(0, 2)] * n, 0.5) == pytest.approx(ball / 4**n)


def test_it_hits_as_often_as_promised():
    runs = dy.ensemble(dy.random_search(BOWL, radius=0.3, confidence=0.7), 400, seed=0)
    assert (runs.status == "converged").all() and (runs.nfev == 17).all()
    hits = np.linalg.norm(runs.points[:, 0] - [0.3, -0.4], axis=1) <= 0.3
    assert hits.mean() == pytest.approx(1 - (1 - np.pi * 0.09 / 4) ** 17, abs=0.07)


def test_the_chain_has_the_eigenvalues_1_and_1_minus_p():
    system = dy.random_search(BOWL, radius=0.1)
    found = dy.stability(system, dy.simulate(system, seed=0))
    np.testing.assert_allclose(np.sort(found.eigenvalues.real), [1 - np.pi / 400, 1])
    assert found.rate == pytest.approx(-np.log1p(-np.pi / 400))


def test_an_infeasible_draw_is_not_evaluated(recorded):
    box = recorded(np.sum)
    problem = dy.Problem(box, bounds={"x": (-1, 1), "y": (-1, 1)}, constraints="x^2 + y^2 <= 0.5")
    run = dy.simulate(dy.random_search(problem), until=200, seed=0)
    assert 50 < run.nfev < 110 and (np.square(box.points).sum(axis=1) <= 0.5).all()


def test_no_feasible_draw_is_no_success():
    problem = dy.Problem("x", bounds=[(0, 1)], constraints="x >= 2")
    run = dy.simulate(dy.random_search(problem, radius=0.1), seed=0)
    assert run.status == "failed" and "No feasible point" in run.message


@pytest.mark.parametrize("options", [{"radius": 0}, {"radius": 3}, {"confidence": 1}])
def test_bad_settings_are_named(options):
    with pytest.raises(dy.InputError, match=next(iter(options))):
        dy.random_search(BOWL, **options)
