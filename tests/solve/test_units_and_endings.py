"""The local methods in any units; Ctrl-C, time limits and threads; and SciPy's conventions."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import dynopt as dy
from dynopt.solve.local.kkt import is_stationary
from dynopt.solve.units import natural_lengths

ROOT_7 = np.sqrt(7)
CASES = {
    "valley": ("(X - 1)^2 + 10*(Y - X^2)^2", [], [-1, 1], [1, 1]),
    "quartic": ("(X - 1)^4 + (Y - X)^2", [], [3, 0], [1, 1]),
    "steep": ("exp(X) - X + (Y - 2)^2", [], [30, 0], [0, 2]),
    "linear": ("X + Y", ["X^2 + Y^2 <= 2"], [0.5, 0], [-1, -1]),
    "ellipse": (
        "(X - 2)^2 + (Y - 1)^2",
        ["X - 2*Y + 1 == 0", "X^2/4 + Y^2 <= 1"],
        [1.9, 0.7],
        [(ROOT_7 - 1) / 2, (ROOT_7 + 1) / 4],
    ),
}
# The objective's factor and offset, and the unit and origin of x.
CHANGES = [(1e-8, 0, 1, 0), (1e8, 0, 1, 0), (1, 1e6, 1, 0), (1, 0, 1e-6, 0), (1, 0, 1e6, 0), (1, 0, 1, 1e6)]


def converted(case, factor, offset, unit, origin):
    objective, constraints, start, best = CASES[case]

    def written(text):
        return text.replace("X", f"((x - {origin})/{unit})").replace("Y", "y")

    problem = dy.Problem(
        f"{factor}*({written(objective)}) + {offset}", constraints=[*map(written, constraints)]
    )
    return problem, [start[0] * unit + origin, start[1]], lambda x: [(x[0] - origin) / unit, x[1]], best


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("case", CASES)
def test_the_double_penalty_in_any_units(case, change):
    problem, start, back, best = converted(case, *change)
    result = dy.minimize(problem, start, method="double_penalty", time_limit=np.inf)
    assert result.success and back(result.x) == pytest.approx(best, abs=1e-4 if case == "quartic" else 1e-6)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("method", ["gradient_flow", "momentum", "newton_flow"])
def test_a_flow_under_constraints_in_any_units_of_the_objective(method, factor):
    problem, start, back, best = converted("ellipse", factor, 0, 1, 0)
    result = dy.minimize(problem, start, method=method, time_limit=np.inf)
    assert result.success and back(result.x) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("change", CHANGES)
def test_a_simplex_in_any_units(change):
    problem, start, back, best = converted("valley", *change)
    result = dy.minimize(problem, start, method="nelder_mead")
    assert result.success and back(result.x) == pytest.approx(best, abs=1e-3)


def test_a_decay_rate_of_1e_minus_16_is_fitted():
    counts = [7300, 6900, 6400, 6000, 5700, 5600, 5600, 5400]
    squares = " + ".join(f"(c + A*exp(-1e16*s*{i}/8) - {y})^2" for i, y in enumerate(counts))
    result = dy.minimize(squares, {"s": 2.5e-16, "A": 1900, "c": 5400}, method="double_penalty")
    assert result.success and result.fun == pytest.approx(42132.288, abs=1e-3)


@pytest.mark.parametrize(
    ("objective", "x"),
    [("1e-30*x + y^2", [0, 0]), ("exp(-x) + y^2", [80, 0]), ("(x - y)^2 + 1e-9*(x + y - 10)^2", [3, 3])],
)
def test_a_gentle_slope_is_not_stationary(objective, x):
    assert not is_stationary(dy.Problem(objective), np.array(x, dtype=float), np.ones(2), 1e-6)


def test_a_minimum_that_is_never_reached_is_no_success():
    assert not dy.minimize("1/x", [1], bounds=[(0.5, None)], method="double_penalty").success


def test_a_circle_of_minima_is_stationary():
    result = dy.minimize("(x^2 + y^2 - 2)^2", [3, 1], method="double_penalty")
    assert result.success and result.x @ result.x == pytest.approx(2)


def test_natural_lengths_follow_the_units_and_not_the_origin():
    def lengths(*change):
        problem, start, _, _ = converted("valley", *change)
        return natural_lengths(problem, np.array(start, dtype=float))

    plain, scaled, shifted = lengths(1, 0, 1, 0), lengths(1e-5, 0, 4.0**-10, 0), lengths(1, 7, 1, 1e6)
    assert (scaled == plain * [4.0**-10, 1]).all() and (shifted == plain).all()


def test_the_multipliers_survive_an_nnls_that_raises(monkeypatch):
    def singular(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(optimize, "nnls", singular)
    for method in ("double_penalty", "nelder_mead"):
        result = dy.minimize("x^2 + y^2", [3, 0], constraints="x + y >= 2", method=method)
        assert result.success and [*result.x, *result.multipliers] == pytest.approx([1, 1, 2], abs=1e-4)


def test_threads_leave_the_warning_filters_alone():
    def solve(shift):
        return dy.minimize(lambda x: x @ x + shift, [3, 0], constraints="x1 + x2 >= 2").fun

    solve(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(4))) == pytest.approx([2, 3, 4, 5])
    assert warnings.filters == before


class Interrupted:
    """A bowl, until Ctrl-C arrives inside one call."""

    def __init__(self, call):
        self.call, self.values = call, []

    def __call__(self, x):
        if len(self.values) == self.call:
            self.call = None
            raise KeyboardInterrupt
        self.values.append(float(x @ x))
        return self.values[-1]


@pytest.mark.parametrize("search", [dy.nelder_mead, dy.random_search, dy.tunneling])
@pytest.mark.parametrize("call", [1, 40])
def test_ctrl_c_inside_a_black_box_keeps_the_run(search, call):
    objective = Interrupted(call)
    system = search(dy.Problem(objective, bounds=[(-1, 2)] * 2))
    run = dy.simulate(system, [1, 1], seed=0)
    assert run.reason == "interrupted" and run.fun == min(objective.values) and len(objective.values) == call
    assert dy.simulate(system, run, 50).fun <= run.fun


def test_ctrl_c_reaches_a_loop_of_ones_own():
    with pytest.raises(KeyboardInterrupt):
        dy.nelder_mead(dy.Problem(Interrupted(1), bounds=[(-1, 2)] * 2)).init()


def test_ctrl_c_stops_an_ensemble_and_keeps_its_runs():
    objective = Interrupted(25)
    runs = dy.ensemble(dy.random_search(dy.Problem(objective, bounds=[(-1, 2)])), 5, until=9, seed=0)
    assert runs.reason.tolist() == ["until"] * 2 + ["interrupted"] * 3 and len(objective.values) == 25
    assert np.isfinite(runs.points[:, 0, 0]).tolist() == [True] * 3 + [False] * 2


def test_the_time_limit_of_an_ensemble_is_for_all_its_runs():
    runs = dy.ensemble(dy.random_search(dy.Problem("x^2", bounds=[(-1, 2)])), 4, time_limit=0.05)
    assert (runs.reason == "time_limit").all() and runs.nfev[1:].tolist() == [1, 1, 1]


@pytest.mark.parametrize("method", ["nelder_mead", "auto"])
def test_scipy_passes_on_the_exception_of_a_callback(method):
    def callback(x):
        raise OSError("disk")

    with pytest.raises(OSError, match="disk"):
        optimize.minimize(optimize.rosen, [3, 3], method=dy.scipy_method(method), callback=callback)


def test_a_stopped_callback_ends_as_in_scipy():
    def callback(x):
        raise StopIteration

    ours, theirs = (
        optimize.minimize(optimize.rosen, [3, 3], method=method, callback=callback)
        for method in (dy.nelder_mead, "Nelder-Mead")
    )
    assert (ours.success, ours.status, ours.message) == (theirs.success, theirs.status, theirs.message)


def test_scipys_tol_sets_the_size_of_the_simplex():
    ours, theirs = (
        optimize.minimize(optimize.rosen, [3, 3], method=method, tol=1e-3)
        for method in (dy.nelder_mead, "Nelder-Mead")
    )
    tight = optimize.minimize(
        optimize.rosen, [3, 3], method=dy.nelder_mead, tol=1e-3, options={"xatol": 1e-8}
    )
    assert ours.nfev < 0.8 * tight.nfev and ours.x == pytest.approx(theirs.x, abs=1e-2)


def test_one_pair_of_bounds_serves_every_variable():
    result = optimize.minimize(optimize.rosen, [9, 9, 9], method=dy.nelder_mead, bounds=[(2, 5)])
    assert result.x.min() == 2 and result.x.max() <= 5


def test_keep_feasible_is_kept_or_refused():
    line, seen = optimize.LinearConstraint([1, 1], 2, np.inf, keep_feasible=True), []

    def bowl(x):
        seen.append(x.sum())
        return x @ x

    assert optimize.minimize(bowl, [3, 3], method=dy.nelder_mead, constraints=line).success and min(seen) >= 2
    with pytest.raises(dy.InputError, match="keep_feasible"):
        optimize.minimize(bowl, [3, 3], method=dy.minimize, constraints=line)


@pytest.mark.parametrize("method", ["double_penalty", "momentum", "piyavskii"])
def test_set_up_stops_at_the_time_limit_with_a_point(method):
    result = dy.minimize("(x - 1)^2 + y^2", [3, 2], bounds=[(-5, 5)] * 2, method=method, time_limit=1e-9)
    assert (result.reason, result.x.tolist(), result.fun) == ("time_limit", [3, 2], 8)
