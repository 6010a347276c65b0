"""`minimize` on a suite of box-constrained functions, beside SciPy's global optimisers and SCIP.

    python benchmarks/global_suite.py SUITE.jsonl [--shift SEED] [--peers NAME ...] [--verbose]

Each line of the suite holds `name`, `objective`, `bounds`, `best_x` and `best_f`. A time for dynopt or SCIP
includes reading the formula. SciPy is handed a compiled function, and runs at its defaults.
"""

import argparse
import json
import math
import statistics
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import scip_peer
from scipy import optimize

import dynopt as dy

TOL, SECONDS = 1e-4, 5.0
RASTRIGIN = "1000 + sum(x[i]^2 - 10*cos(2*pi*x[i]), i, 1, 100)"


def by_dynopt(case):
    result = dy.minimize(dy.Problem(case["objective"], bounds=case["bounds"]), tol=TOL, time_limit=SECONDS)
    return result.x, result.lower_bound


def by_scipy(name, case):
    problem, deadline = case["problem"], time.monotonic() + SECONDS
    point, best = problem.function.values.kernel.point, [problem.lower, math.inf]

    def objective(x):
        if time.monotonic() > deadline:
            raise TimeoutError
        (value,) = point(x.tolist(), [])
        if value < best[1]:
            best[:] = x.copy(), value
        return math.inf if math.isnan(value) else value

    seeded = {"seed": 0} if name in ("dual_annealing", "differential_evolution") else {}
    with warnings.catch_warnings(), suppress(TimeoutError, ValueError):
        warnings.simplefilter("ignore")
        if (
            name != "shgo" or len(problem.variables) <= 10
        ):  # beyond that its first triangulation takes minutes
            getattr(optimize, name)(objective, list(problem.bounds.values()), **seeded)
    return best[0], -math.inf


def by_scip(case):
    return scip_peer.by_scip(dy.Problem(case["objective"], bounds=case["bounds"]), TOL, SECONDS)


SOLVERS = {
    "dynopt": by_dynopt,
    **{
        name: partial(by_scipy, name)
        for name in ("dual_annealing", "differential_evolution", "direct", "shgo")
    },
    **({"scip": by_scip} if scip_peer.INSTALLED else {}),
}


def shifted(case, rng):
    """A part of the box that keeps the best point and moves it off the centre."""
    bounds = {
        name: (x - (x - low) * rng.uniform(0.5, 1), x + (high - x) * rng.uniform(0.5, 1))
        for (name, (low, high)), x in zip(case["bounds"].items(), case["best_x"], strict=True)
    }
    return case | {"bounds": bounds}


def measure(solver, case, verbose):
    """Whether the minimum was found, proved, or falsely bounded, and the seconds taken."""
    began = time.perf_counter()
    x, bound = SOLVERS[solver](case)
    seconds = time.perf_counter() - began
    value, best = case["problem"].value(x), case["best_f"]
    found = value <= best + TOL * max(1, abs(best))
    false = bound > best + (1e-12 if solver == "dynopt" else 1e-6) * max(1, abs(best))  # SCIP's tolerance
    proved = not false and value - bound <= TOL * max(1, abs(value))
    if verbose or (solver == "dynopt" and not (found and proved)):
        print(
            f"  {solver} on {case['name']}: {value:.9g}, bound {bound:.9g}, best {best:.9g}, {seconds:.3f} s"
        )
    return found, proved, false, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", type=Path)
    parser.add_argument("--shift", type=int, metavar="SEED", help="move the sides of each box at random")
    parser.add_argument("--peers", nargs="*", choices=list(SOLVERS)[1:], default=list(SOLVERS)[1:])
    parser.add_argument("--verbose", action="store_true", help="print every run")
    arguments = parser.parse_args()
    cases = [json.loads(line) for line in arguments.suite.read_text().splitlines() if line.strip()]
    if arguments.shift is not None:
        rng = np.random.default_rng(arguments.shift)
        cases = [shifted(case, rng) for case in cases]
    cases = [case | {"problem": dy.Problem(case["objective"], bounds=case["bounds"])} for case in cases]

    dy.minimize("w^2", bounds=[(0, 1)])  # the imports are not timed
    rows = {
        name: [measure(name, case, arguments.verbose) for case in cases]
        for name in ("dynopt", *arguments.peers)
    }
    ours = statistics.median(row[3] for row in rows["dynopt"])
    print(f"\n{len(cases)} problems, tol {TOL:g}, {SECONDS:g} s each")
    print(f"{'':24}{'found':>6}{'proved':>8}{'false bounds':>14}{'median':>11}{'against dynopt':>16}")
    for name, results in rows.items():
        found, proved, false, seconds = zip(*results, strict=True)
        median = statistics.median(seconds)
        print(f"{name:24}{sum(found):6}{sum(proved):8}{sum(false):14}{median:9.3f} s{median / ours:15.1f}×")

    began = time.perf_counter()
    sides = [(-4 - k / 100, 6 + k / 70) for k in range(100)]  # all different, so no work is shared
    result = dy.minimize(RASTRIGIN, bounds=sides, tol=TOL, time_limit=SECONDS)
    seconds = time.perf_counter() - began
    print(f"\nRastrigin, 100 variables, off centre: certified {result.certified}, {seconds:.2f} s")


if __name__ == "__main__":
    main()
