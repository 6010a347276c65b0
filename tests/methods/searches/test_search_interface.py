"""What every search does alike: counting, seeding, stepping, resuming and failing."""

import pickle

import numpy as np
import pytest

import dynopt as dy

BOUNDS = [(-1, 2), (-1.5, 1)]
FORMULA = "(x - 0.3)^2 + 2*(y + 0.4)^2 - cos(5*x)"
SEARCHES = {
    "random_search": dy.random_search,
    "nelder_mead": lambda problem: dy.nelder_mead(problem, xtol=1e-300, tol=1e-300),
    "noisy_search": lambda problem: dy.noisy_search(problem, 1e-6, 0.95),
    "tunneling": dy.tunneling,
    "piyavskii": lambda problem: dy.piyavskii(problem, "cone", 15, tol=1e-9),
}


def objective(x):
    return (x[0] - 0.3) ** 2 + 2 * (x[1] + 0.4) ** 2 - np.cos(5 * x[0])


@pytest.fixture(params=SEARCHES)
def search(request):
    return SEARCHES[request.param]


def test_counts_every_call_and_stays_inside(search, recorded):
    box = recorded(objective)
    run = dy.simulate(search(dy.Problem(box, bounds=BOUNDS)), [2, 1], until=12, seed=0)
    lower, upper = np.transpose(BOUNDS)
    assert run.nfev == len(box.values)
    assert (lower <= box.points).all() and (box.points <= upper).all()
    assert run.fun == min(box.values) == objective(run.x)
    assert all(value == min(box.values[:count]) for count, value in run.state.records)


def test_stepping_by_hand_and_resuming_repeat_the_run(search):
    system = search(dy.Problem(FORMULA, bounds=BOUNDS))
    whole = dy.simulate(system, until=14, seed=3)
    state = system.init(seed=3)
    for _ in range(14):
        system.step(state)  # a state can be stepped twice
        state = system.step(state)
    resumed = dy.simulate(system, pickle.loads(pickle.dumps(dy.simulate(system, until=6, seed=3))), until=8)
    for other in (state, resumed):
        assert (other.nfev, other.fun) == (whole.nfev, whole.fun)
        np.testing.assert_array_equal(other.points, whole.points)
    assert resumed.t[-1] == 14


def test_another_seed_gives_other_draws():
    system = dy.random_search(dy.Problem(FORMULA, bounds=BOUNDS))
    assert dy.simulate(system, until=20, seed=1).fun != dy.simulate(system, until=20, seed=2).fun


def test_the_budget_of_evaluations_is_exact(search, recorded):
    box = recorded(objective)
    run = dy.simulate(search(dy.Problem(box, bounds=BOUNDS)), seed=0, max_nfev=37)
    assert (run.status, run.nfev, len(box.values)) == ("unsettled", 37, 37)
    assert run.fun == min(box.values)


@pytest.mark.parametrize(("fault", "cause"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: np.nan, "NaN")])
def test_a_fault_at_evaluation_500_keeps_the_best_point(search, fault, cause):
    values = []

    def failing(x):
        if len(values) == 499:
            return fault()
        values.append(((x - 0.3) ** 2).sum() + np.cos(5 * x).sum() / 9)
        return values[-1]

    run = dy.simulate(search(dy.Problem(failing, bounds=[(-1, 2)] * 6)), seed=0)
    assert (run.status, run.nfev, run.fun) == ("failed", 500, min(values))
    assert cause in run.message and "500" in run.message


def test_a_black_box_that_changes_its_argument_does_no_harm(search):
    def careless(x):
        value = objective(x)
        x[:] = 99
        return value

    run = dy.simulate(search(dy.Problem(careless, bounds=BOUNDS)), until=10, seed=0)
    assert run.fun == objective(run.x)


def test_a_variable_that_its_bounds_fix(search):
    run = dy.simulate(search(dy.Problem("(x - y)^2", bounds=[(-1, 1), (0.25, 0.25)])), until=300, seed=0)
    np.testing.assert_allclose(run.x, [0.25, 0.25], atol=0.02)


def test_an_ensemble_gives_each_run_its_own_draws():
    system = dy.random_search(dy.Problem(FORMULA, bounds=BOUNDS))
    runs = dy.ensemble(system, np.zeros((5, 1, 2)) + 1, until=30, seed=0)
    assert len(np.unique(runs.points[:, 0, 0])) == 5


def test_parameters_change_without_a_new_system():
    system = dy.nelder_mead(dy.Problem("(x - a)^2", params={"a": 1}))
    assert dy.simulate(system, {"x": 0}, params={"a": 3}).x == pytest.approx([3])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"until": 0}, "until"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"start": [0, 0, 0]}, "start"),
        ({"start": [5, 0]}, "x = 5"),
        ({"start": {"x": 0}}, "start"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(search, options, named):
    with pytest.raises(dy.InputError, match=named):
        dy.simulate(search(dy.Problem(FORMULA, bounds=BOUNDS)), **options)


def test_problems_that_a_search_cannot_take(search):
    with pytest.raises(dy.InputError, match="must be a Problem"):
        search("x^2")
    with pytest.raises(dy.InputError, match="x \\+ y == 1"):
        search(dy.Problem(FORMULA, bounds=BOUNDS, constraints="x + y == 1"))
    with pytest.raises(dy.InputError, match="finite bounds"):
        dy.simulate(search(dy.Problem(FORMULA)))
    with pytest.raises(dy.InputError, match="between"):
        dy.random_search(dy.Problem("x", bounds=[(-1e308, 1e308)]))
    with pytest.raises(dy.InputError, match="one number"):
        dy.simulate(search(dy.Problem(lambda x: x, bounds=BOUNDS)))


def test_a_start_may_give_whole_arrays_by_name(search):
    problem = dy.Problem("sum((X - 0.3)^2)", shapes={"X": (2, 2)}, bounds={"X": (-1, 1)})
    start = np.array([[0.1, 0.2], [0.4, 0.5]])
    for given in ({"X": start}, start):
        assert search(problem).seeded(given, seed=0).x.tolist() == start.ravel().tolist()


def test_a_whole_simplex_may_be_given_by_name():
    state = dy.nelder_mead(dy.Problem("x^2 + 2*y^2")).init({"x": [0, 1, 0], "y": [0, 0, 1]})
    assert state.points.tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize("source", [FORMULA, objective])
def test_an_empty_batch_costs_nothing(source):
    class NoneFeasible(dy.Search):
        def advance(self, state, evaluator):
            assert evaluator.values(np.empty((0, 2))).shape == (0,)
            return state

    assert dy.simulate(NoneFeasible(dy.Problem(source, bounds=BOUNDS, variables="x y")), until=3).nfev == 1
