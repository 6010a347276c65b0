"""Noise: its speed and memory, and its answers to a suite of JSON lines, whose path may be the argument."""

import json
import math
import sys
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from measuring import Row, seconds
from scipy.stats import norm

import dynopt as dy

RUNS = 200_000  # which give a variance to 0.3%
PREDICTED, SIMULATED = 1e-8, 0.02  # the relative errors allowed, without and with runs
WELLS = dy.langevin("x^4/4 - x^2/2", temperature=0.25)
DT = 0.01


def quadratic(hessian: Any, spread: Any = ()) -> dy.Problem:
    """x'Hx/2, whose slope has the noise Sξ."""
    terms = [f"{h}*x{i}*x{j}/2" for (i, j), h in np.ndenumerate(hessian)]
    terms += [f"{s}*x{i}*u{j}" for (i, j), s in np.ndenumerate(spread)]
    return dy.Problem(" + ".join(terms), random={f"u{j}": norm() for j in range(len(spread))})


def system_of(name: str, p: dict[str, Any]) -> dy.System:
    if name == "langevin_covariance":
        return dy.langevin(quadratic(p["H"]), p["T"])
    if name == "underdamped_covariance":
        return dy.langevin(quadratic([[p["h"]]]), p["T"], p["mass"], p["friction"])
    if name == "sgd_covariance":
        return dy.gradient_descent(dy.sampled(quadratic(p["H"], p["S"])), p["step"])
    if name == "momentum_covariance":
        return dy.momentum(dy.sampled(quadratic([[p["h"]]], [[p["sigma"]]])), p["step"], p["beta"])
    if name == "gibbs_well_weight":
        return dy.langevin("(x^2 - 1)^2 + 0.3*x", p["T"])
    if name == "first_passage_to_other_well":
        return dy.langevin("x^4/4 - x^2/2", p["T"])
    curved = dy.sampled(dy.Problem("h*x^2/2", random={"h": norm(p["h"], p["s"])}))
    return dy.momentum(curved, 0.1, p["beta"]) if p["beta"] else dy.gradient_descent(curved, 0.1)


def answers(case: dict[str, Any]) -> Iterator[tuple[str, Any, float]]:
    """Each way to the answer, the answer, and the error that it may have. Runs take the default step."""
    p, quantity = case["params"], case["quantity"]
    system = system_of(case["id"], p)
    origin = np.zeros(system.shape)
    if "covariance" in quantity:
        local = dy.fluctuations(system, origin)
        yield "predicted", local.covariance, PREDICTED
        ends = dy.ensemble(system, np.tile(origin, (RUNS, 1)), math.ceil(10 / local.rate), seed=0)
        yield "simulated", np.cov(ends.states.T), SIMULATED
    elif "largest step" in quantity:
        yield "predicted", dy.fluctuations(system, origin).max_step, PREDICTED
    elif "probability" in quantity:
        ends = dy.ensemble(system, np.zeros(RUNS // 4), 100, seed=0)
        yield "simulated", np.mean(ends["x"] < p["barrier_top"]), SIMULATED
    else:
        ends = dy.ensemble(system, np.full(RUNS // 2, p["start"]), f"x > {p['target']}", seed=0)
        yield "simulated", ends.t.mean(), SIMULATED


def accuracy(cases: list[dict[str, Any]]) -> Iterator[Row]:
    for case in cases:
        for way, found, allowed in answers(case):
            error = np.abs(found - np.array(case["exact"])).max() / np.abs(case["exact"]).max()
            yield Row(f"{case['id']}, {way}: relative error", error, "", most=allowed)


@numba.njit
def by_hand(x: Any, steps: int, rng: np.random.Generator, goal: float) -> int:
    """Euler and Maruyama's loop on the double well. It returns the number of steps that it took."""
    kick, taken = math.sqrt(2 * 0.25 * DT), 0
    for run in range(len(x)):
        place = x[run]
        for _ in range(steps):
            place += DT * (place - place**3) + kick * rng.standard_normal()
            taken += 1
            if place > goal:
                break
        x[run] = place
    return taken


def speed(what: str, runs: int, steps: int, goal: float = math.inf, least: float = -math.inf) -> Row:
    until = steps * DT if goal == math.inf else f"x > {goal}"
    taken = {}

    def ours() -> None:
        ends = dy.ensemble(WELLS, np.full(runs, -1.0), until, dt=DT, seed=0, engine="compiled", threads=1)
        taken["ours"] = ends.t.sum() / DT

    def theirs() -> None:
        taken["theirs"] = by_hand(np.full(runs, -1.0), steps, np.random.default_rng(0), goal)

    ours_each, theirs_each = 1e9 * np.divide(seconds(ours, theirs), [taken["ours"], taken["theirs"]])
    detail = f"{ours_each:.2f} ns a step, against {theirs_each:.2f}"
    return Row(f"{what}: times as fast as a Numba loop", theirs_each / ours_each, detail, least=least)


def memory() -> Row:
    peaks = []
    for steps in (100_000, 10_000_000):
        tracemalloc.start()
        dy.ensemble(WELLS, np.zeros(64), steps * DT, dt=DT, seed=0, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    detail = f"{peaks[1]:.2f} MB against {peaks[0]:.2f}"
    return Row("peak memory for 100 times the steps", peaks[1] / peaks[0], detail, most=1.1)


def rows(paths: list[str]) -> Iterator[Row]:
    for path in paths:
        yield from accuracy([json.loads(line) for line in Path(path).read_text("utf-8").splitlines()])
    yield speed("10,000 runs of 5,000 steps", 10_000, 5000, least=2)
    yield speed("1,000 runs of 20,000 steps", 1000, 20_000, least=2)
    yield speed("100,000 runs of 200 steps", 100_000, 200, least=2)
    yield speed("64 runs of 300,000 steps", 64, 300_000, least=2)
    yield speed("10,000 times of passage", 10_000, 10**7, goal=1)
    yield speed("one run of 10,000,000 steps", 1, 10**7)
    yield memory()


if __name__ == "__main__":
    for row in rows(sys.argv[1:]):
        print(row, flush=True)
