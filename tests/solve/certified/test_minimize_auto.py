"""`minimize` with its default method, against closed forms."""

import json
import math
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import Bounds, OptimizeResult, brentq

import dynopt as dy
from dynopt.solve.certified.interval import frontier
from dynopt.solve.certified.interval.search import IntervalSearch
from dynopt.solve.certified.portfolio import Portfolio

SQUARE = [(-3, 4)] * 2
ROOT7 = math.sqrt(7)
# Six points that repel each other: far too many equal minima for a proof.
CROWD = "sum(sum(1/(0.1 + (x[i] - x[j])^2 + (y[i] - y[j])^2), j, 1, 6), i, 1, 6)"


@pytest.mark.parametrize(
    ("objective", "bounds", "least"),
    [
        ("0.2*(x-4)^2 + 3 - 2*cos(2*pi*x)", [(-2, 10)], 1),
        ("x^2 + y^2 - cos(18*x) - cos(18*y)", [(-1, 0.7)] * 2, -2),
        ("100*(y - x^2)^2 + (1 - x)^2", SQUARE, 0),
        ("x^2 - 1.9*x*y + y^2 + x", [(-50, 70)] * 2, -1 / 0.39),
        ("1 - sin(x)/x * sin(y)/y", [(-1, 8)] * 2, 0),
        ("abs(x - y - 1) + abs(x + y) + x/4", SQUARE, 0.125),
        ("sqrt(abs(x*y - 1)) + (x - 2)^2", SQUARE, 0),
        ("max(x, 0) - x/2", [(-1, 1)], 0),
        ("x - sqrt(x) + y^2", SQUARE, -0.25),
        ("sqrt(x + y^2 - 1) + z", [(-3, 4)] * 3, -3),
        ("x*log(x)", [(0, 1)], -1 / math.e),
        ("x^x", [(0, 2)], math.exp(-1 / math.e)),
        ("1/x^12 - 2/x^6", [(0, 3)], -1),
        ("1/x + x", [(0, 5)], 2),
        ("exp(-1/(x^2 + y^2))", SQUARE, 0),
        ("where(x > 1, (x - 2)^2 - 1, x^2)", [(-3, 4)], -1),
        ("floor(abs(x)) + (y - 1)^2", SQUARE, 0),
        ("(x - 1)^2 + (x - 1)*y + y^2", [(-1e300, 1e300), (-1, 2)], 0),
        ("1e30*(x - 1e-12)^2 + 1", [(0, 1e-10)], 1),
        ("x^2 + y", [(1, 1), (2, 2)], 3),
        ("3", {"x": (0, 1)}, 3),
    ],
)
def test_known_minima_are_found_and_proved(objective, bounds, least):
    result = dy.minimize(objective, bounds=bounds)
    assert result.certified and result.success and result.status == "converged"
    assert result.fun == pytest.approx(least, abs=1e-7)
    assert least - 1e-6 * max(1, abs(least)) <= result.lower_bound <= least


def test_the_minimiser_is_polished_to_full_precision():
    result = dy.minimize("x^4 - 20*x^2 - 11*x", bounds=[(-4, 4)], tol=0.1)
    assert result.x[0] == pytest.approx(brentq(lambda x: 4 * x**3 - 40 * x - 11, 3, 4, xtol=1e-15), abs=1e-14)


def test_a_needle_that_sampling_misses_is_found():
    result = dy.minimize("(x^2 + x*y + y^2)/100 - exp(-1e8*((x - 2.34)^2 + (y + 1.23)^2))", bounds=SQUARE)
    assert result.certified
    assert result.x == pytest.approx([2.34, -1.23], abs=1e-6)


def test_a_least_squares_fit_with_residuals_is_proved():
    t = np.linspace(0, 2, 12)
    design = np.column_stack([t**0, t, t**2])
    data = design @ [1, -2, 0.5] + np.random.default_rng(0).normal(0, 0.3, len(t))
    text = " + ".join(f"(a^3 + b*{u} + sinh(c)*{u * u} - ({v}))^2" for u, v in zip(t, data, strict=True))
    result, least = dy.minimize(text, bounds=[(-3, 3)] * 3), np.linalg.lstsq(design, data)[1].item()
    assert result.certified and result.lower_bound <= least
    assert result.fun == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize("outer", ["{}", "sqrt({} + 1)", "-exp(-({})/50)", "(2 + w^2)*({} + 50)"])
def test_many_independent_variables_under_a_monotone_function(outer):
    inner = "sum((x[i] - i/40)^2 + 10 - 10*cos(2*pi*(x[i] - i/40)) + sin(x[i] - i/40)^3, i, 1, 30)"
    bounds = {"w": (-1, 2)} | {f"x{i}": (-4, 6.3) for i in range(1, 31)}
    result = dy.minimize(outer.format(inner), bounds=bounds)
    assert result.certified
    assert result.x[1:] == pytest.approx(np.arange(1, 31) / 40, abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "least"),
    [
        ("{0}^2 - 3*{0} + w", -5.25),
        ("1/{0}^6 - 2/{0}^3 + w^2", -1),
        ("{0}*(sin({0}) + 2) - 7*sqrt({0}) + w^2", None),
    ],
)
def test_a_whole_surface_of_minima_is_proved(objective, least):
    r = np.linspace(0, 30, 3_000_001)
    least = least or (r * (np.sin(r) + 2) - 7 * np.sqrt(r)).min()
    result = dy.minimize(objective.format("sum((x[i] - y[i])^2, i, 1, 3)"), bounds=[(-3, 4)] * 7)
    assert result.certified and result.lower_bound <= least == pytest.approx(result.fun)


def test_a_constrained_minimum_and_its_multipliers():
    constraints = ["x - 2*y + 1 == 0", "x^2/4 + y^2 <= 1"]
    result = dy.minimize("(x-2)^2 + (y-1)^2", bounds=SQUARE, constraints=constraints)
    x, y = (ROOT7 - 1) / 2, (ROOT7 + 1) / 4
    assert result.certified and result.violation <= 1e-8 and "1e-08" in result.message
    assert result.x == pytest.approx([x, y], abs=1e-10)
    assert result.lower_bound <= (x - 2) ** 2 + (y - 1) ** 2
    assert result.multipliers == pytest.approx(
        np.linalg.solve([[1, x / 2], [-2, 2 * y]], [4 - 2 * x, 2 - 2 * y])
    )


def test_constraints_can_stand_in_for_bounds():
    result = dy.minimize("x + y", constraints="x^2 + y^2 <= 1")
    assert result.certified and result.lower_bound <= -math.sqrt(2) == pytest.approx(result.fun)


def test_the_better_of_two_separate_feasible_regions_wins():
    result = dy.minimize("(x - 0.1)^2 + y^2", [-2, 0], bounds=SQUARE, constraints="x^2 >= 1 + y^2")
    assert result.certified and result.x == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize("bounds", [SQUARE, None])
def test_infeasibility_is_proved(bounds):
    result = dy.minimize("x + y", bounds=bounds, constraints=["x^2 + y^2 <= 1", "x + y >= 2"])
    assert (result.status, result.certified, result.lower_bound) == ("failed", False, math.inf)


@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": [(-30, 40)] * 2, "constraints": ["y == x/100", "y == x/100 + 1e-9"]},
        {"bounds": {"x": (-30, 40)}, "constraints": "y^2 <= -1e-10"},
    ],
)
def test_constraints_that_clash_within_the_tolerance_certify_no_local_minimum(settings):
    result = dy.minimize("sin(5*x) + x/50 + y^4", [3, 0], **settings)
    x = np.linspace(-30, 40, 700_001)
    least = (np.sin(5 * x) + x / 50 + (x / 100) ** 4 * isinstance(settings["constraints"], list)).min()
    assert result.certified and result.violation <= 1e-8
    assert result.lower_bound <= least == pytest.approx(result.fun, abs=1e-6)


def test_a_value_that_is_low_only_through_rounding_is_not_certified():
    result = dy.minimize("abs(1 - sqrt(1 - x^2))/x^2", bounds=[(1e-10, 1e-9)])
    assert not result.certified and "Rounding" in result.message
    assert result.lower_bound <= result.fun == pytest.approx(0.5)


def test_the_result_carries_the_problem_as_it_was_posed():
    problem = dy.Problem("x^2", bounds=[(-1, 2)])
    for result in (dy.minimize(problem), dy.maximize(problem)):
        assert result.problem is problem and "problem" not in result
        assert pickle.loads(pickle.dumps(result)).problem.value([2]) == 4


def test_a_start_by_name_and_scipys_bounds():
    result = dy.minimize("(x^2 - 1)^2 + y", {"y": 0, "x": -1}, bounds=Bounds([-2, 0], [2, 1]))
    assert result.certified and result.x == pytest.approx([-1, 0])


def test_a_ctrl_c_that_python_drops_still_ends_the_search(monkeypatch):
    step = Portfolio.step

    class Interrupting:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def dropping(*args):
        monkeypatch.undo()
        Interrupting()
        step(*args)

    monkeypatch.setattr(Portfolio, "step", dropping)
    result = dy.minimize(CROWD, bounds=[(0, 1)] * 12)
    assert result.message == "Interrupted."


def test_a_formula_with_no_value_in_the_box_fails():
    result = dy.minimize("sqrt(x)", bounds=[(-2, -1)])
    assert result.status == "failed" and not result.certified


def test_maximize():
    result = dy.maximize("x*y*z", bounds=[(0, 3)] * 3, constraints="x + y + z == 3")
    assert result.certified and "lower_bound" not in result
    assert result.fun == pytest.approx(1) and 1 <= result.upper_bound <= 1 + 1e-6


def test_parameters():
    problem = dy.Problem("a*log(x) + (x - b)^2", params={"a": 0, "b": -1}, bounds=[(-2, 3)])
    assert dy.minimize(problem).fun == pytest.approx(1, abs=1e-6)  # log(x) still has its domain
    assert dy.minimize(problem, params={"b": 2}).x == pytest.approx([2])


def test_an_exact_expectation_is_proved():
    result = dy.minimize(
        "x^4 - 13x^2 - 6x - 14x^2*t - 15x*t^2", bounds=[(-4, 4)], random={"t": stats.uniform()}
    )
    assert result.certified and result.fun == pytest.approx(-135.510992, abs=1e-6)


def test_an_expectation_by_quadrature_is_not_proved():
    result = dy.minimize("-exp(-(x - t)^2)", bounds=[(-4, 4)], random={"t": stats.norm(1, 1)})
    assert result.success and not result.certified and result.lower_bound == -math.inf
    assert (result.x[0], result.fun) == pytest.approx((1, -1 / math.sqrt(3)), abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "settings", "best"),
    [
        ("x^2 - 10*cos(2*pi*x) + y^2 - 10*cos(2*pi*y)", {"start": [3, 3]}, [0, 0]),
        ("(x - 1000)^2 + abs(y + 3)", {}, [1000, -3]),
        ("x - log(x) + y^2", {"bounds": {"y": (1, None)}}, [1, 1]),
        ("x^2 + y^2", {"constraints": "x + y == 2"}, [1, 1]),
    ],
)
def test_without_bounds_it_finds_the_minimum_and_claims_nothing_false(objective, settings, best):
    result = dy.minimize(objective, **settings)
    assert result.success and result.lower_bound <= result.problem.value(best)
    assert result.x == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "settings"),
    [
        *((text, {"bounds": [(-1, 2)]}) for text in ("1/x", "log(x)", "tan(x)", "-exp(1000*x)")),
        ("1/(x - y)", {"bounds": SQUARE}),
        *((text, {}) for text in ("x", "x^3", "-log(x)")),
        ("x + y", {"constraints": "x <= y"}),
    ],
)
def test_an_unbounded_objective_diverges(objective, settings):
    result = dy.minimize(objective, **settings)
    assert (result.status, result.certified, result.lower_bound) == ("diverged", False, -math.inf)


def test_a_box_that_stays_open_gives_no_proof():
    result = dy.minimize("x^4 + y^2 - x*y")
    assert (result.reason, result.certified, result.lower_bound) == ("stopping_rule", False, -math.inf)
    assert result.fun == pytest.approx(-1 / 64)


@pytest.mark.parametrize(("objective", "reason"), [("x*sin(x)", "unbounded"), ("1/(1 + x^2)", "escaped")])
def test_a_point_that_runs_away_is_no_minimum(objective, reason):
    result = dy.minimize(objective)
    assert (result.reason, result.success) == (reason, False)


@pytest.mark.parametrize("unit", [1e16, 1e-9])
def test_a_badly_scaled_fit_does_not_stop_on_a_slope(unit):
    counts = [7300, 6900, 6400, 6000, 5700, 5600, 5600, 5400]
    text = " + ".join(f"(c + A*exp(-{unit}*s*{i}/8) - {count})^2" for i, count in enumerate(counts))
    result = dy.minimize(text, {"s": 2.5 / unit, "A": 1900, "c": 5400}, time_limit=60)
    assert result.success and result.fun == pytest.approx(42132.288, abs=1e-3)
    assert result.certified or (result.lower_bound >= 0 and "gap" in result.message)


def test_a_zero_factor_keeps_its_partners_domain():
    result = dy.minimize("x + c*sqrt(x)", params={"c": 0}, bounds=[(-1, 1)])
    assert result.certified and result.fun == 0


def test_rounding_noise_does_not_become_the_incumbent():
    result = dy.minimize("(exp(x) - 1 - x)/x^2", bounds=[(-1, 1)])
    assert result.fun == pytest.approx(1 / math.e) and result.lower_bound <= result.fun
    assert "time" not in result.message


def test_a_tolerance_below_rounding_ends_unproved():
    result = dy.minimize("sin(x) + sin(3*x)", bounds=[(0, 9)], tol=1e-18)
    assert not result.certified and "rounding" in result.message
    assert result.lower_bound == pytest.approx(-8 / math.sqrt(27), abs=1e-12)


@pytest.mark.parametrize("seconds", [1e-9, 0.2])
def test_the_time_limit_keeps_the_point_and_the_bound(seconds):
    problem = dy.Problem(CROWD, bounds=[(0, 1)] * 12)
    result = dy.minimize(problem, time_limit=seconds)
    assert (result.status, result.certified, result.success) == ("unsettled", False, False)
    assert 0 < result.lower_bound < result.fun == problem.value(result.x)


def test_ctrl_c_in_the_middle_of_a_step_keeps_a_true_bound(monkeypatch):
    tested = IntervalSearch._tested

    def interrupted(search, *args):
        if search._rounds == 3:
            raise KeyboardInterrupt
        return tested(search, *args)

    monkeypatch.setattr(IntervalSearch, "_tested", interrupted)
    result = dy.minimize(CROWD, bounds=[(0, 1)] * 12)
    assert result.message == "Interrupted." and not result.certified
    assert 0 < result.lower_bound < result.fun < math.inf


def test_a_full_frontier_stays_small_and_claims_no_false_proof(monkeypatch):
    monkeypatch.setattr(frontier, "MOST_ENTRIES", 200 * 11)
    held, deal = [], frontier.Frontier._deal

    def counted(queue, *args):
        deal(queue, *args)
        held.append(sum(boxes.size for _, boxes in queue._due + queue._waiting))

    monkeypatch.setattr(frontier.Frontier, "_deal", counted)
    result = dy.minimize("sin(x*y*z) + sin(2*x*y*z)", bounds=[(-3, 4)] * 3)
    assert max(held) == 200 and not result.certified and "memory" in result.message
    assert result.lower_bound < -1.7601726 < result.fun


def test_a_seed_fixes_the_result():
    first, second = (dy.minimize("sin(x*y) + cos(x + y)", bounds=SQUARE, seed=7) for _ in range(2))
    assert (first.x == second.x).all() and first.nfev == second.nfev


def test_the_result_is_plain():
    result = dy.minimize("x^2 + y", bounds=SQUARE, constraints="x + y >= 1")
    assert isinstance(result, OptimizeResult) and "certified" in repr(result)
    assert json.loads(json.dumps(result, default=np.ndarray.tolist))["status"] == "converged"
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


@pytest.mark.parametrize("optimise", [dy.minimize, dy.maximize])
def test_the_result_has_the_methods_of_the_others(optimise, tmp_path):
    result = optimise("x^2 + y", bounds=SQUARE)
    result.save(tmp_path / "best.npz")
    dy.load(tmp_path / "best.npz").to_csv(tmp_path / "best.csv")
    assert (tmp_path / "best.csv").read_text().splitlines()[0].split(",") == list(result.table())
    assert result.table()["fun"] == [result.fun] and result.plot().get_xlabel() == "x"


def test_the_default_method_imports_nothing_heavy():
    script = (
        "import sys, dynopt; dynopt.minimize('x*y + sin(x)', bounds=[(0, 5)]*2, constraints='x + y >= 3');"
        "sys.exit(bool({'llvmlite', 'sympy', 'matplotlib'} & set(sys.modules)))"
    )
    root = dy.__path__[0].rpartition("dynopt")[0]
    assert subprocess.run([sys.executable, "-c", script], cwd=root).returncode == 0


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"tol": 0}, "tol"),
        ({"time_limit": 0}, "time_limit"),
        ({"feasibility_tol": -1}, "feasibility_tol"),
        ({"seed": -1}, "seed"),
        ({"start": [1, 2, 3]}, "start"),
        ({"method": "tuneling"}, "tunneling"),
        ({"timelimit": 3}, "time_limit"),
        ({"method": "heavy_ball", "mas": 3}, "mass"),
        ({"constraints": "x <= 1"}, "constraints"),
    ],
)
def test_bad_arguments_are_named(settings, named):
    with pytest.raises(dy.InputError, match=named):
        dy.minimize(dy.Problem("x^2 + y^2", bounds=SQUARE), **settings)
