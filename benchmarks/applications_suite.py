"""`minimize` on constrained problems from applications, such as GLOBALLib's, beside SCIP.

    python benchmarks/applications_suite.py SUITE.jsonl [--no-peer] [--only NAME ...] [--seconds S]

Each line of the suite holds `name`, `objective`, `constraints`, `bounds` and `best_f`. A time includes
reading the formulas.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import scip_peer

import dynopt as dy

TOL = 1e-4
VIOLATION = {"dynopt": 1e-8, "scip": 1e-5}  # SCIP's own tolerance of 1e-6 applies to its presolved rows
ACCURACY = 1e-6  # of `best_f`, which may come from a point that breaks the constraints by about as much


def by_dynopt(problem, tol, seconds):
    result = dy.minimize(problem, tol=tol, time_limit=seconds)
    return result.x, result.lower_bound


SOLVERS = {"dynopt": by_dynopt, "scip": scip_peer.by_scip}


def measure(solver, case, seconds, verbose):
    """Whether the minimum was found, proved, or falsely bounded, and the seconds taken."""
    began = time.perf_counter()
    problem = dy.Problem(
        case["objective"],
        bounds=case["bounds"],
        constraints=case["constraints"],
        variables=list(case["bounds"]),
    )
    x, bound = SOLVERS[solver](problem, TOL, seconds)
    taken = time.perf_counter() - began
    value, best = problem.value(x), case["best_f"]
    feasible = problem.violation(x) <= VIOLATION[solver]
    found = feasible and value <= best + TOL * max(1, abs(best))
    false = bound > best + ACCURACY * max(1, abs(best))
    proved = feasible and not false and value - bound <= TOL * max(1, abs(value))
    if verbose or not (found and proved):
        print(f"  {solver} on {case['name']}: {value:.9g}, bound {bound:.9g}, best {best:.9g}, {taken:.2f} s")
    return found, proved, false, taken


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", type=Path)
    parser.add_argument("--no-peer", action="store_true", help="leave SCIP out")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run just these problems")
    parser.add_argument("--seconds", type=float, default=5.0, help="the time limit for each problem")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    arguments = parser.parse_args()
    cases = [json.loads(line) for line in arguments.suite.read_text().splitlines() if line.strip()]
    if arguments.only:
        if unknown := set(arguments.only) - {case["name"] for case in cases}:
            parser.error(f"the suite has no {', '.join(sorted(unknown))}")
        cases = [case for case in cases if case["name"] in arguments.only]
    solvers = ["dynopt"] if arguments.no_peer or not scip_peer.INSTALLED else list(SOLVERS)

    dy.minimize("u*w", bounds=[(0, 2)] * 2, constraints="u + w^2 == 2")  # the imports are not timed
    rows = {
        name: [measure(name, case, arguments.seconds, arguments.verbose) for case in cases]
        for name in solvers
    }
    print(f"\n{len(cases)} problems, tol {TOL:g}, {arguments.seconds:g} s each")
    print(f"{'':10}{'found':>6}{'proved':>8}{'false bounds':>14}{'median':>11}{'in all':>10}")
    for name, results in rows.items():
        found, proved, false, seconds = zip(*results, strict=True)
        counts = f"{sum(found):6}{sum(proved):8}{sum(false):14}"
        print(f"{name:10}{counts}{statistics.median(seconds):9.3f} s{sum(seconds):8.1f} s")


if __name__ == "__main__":
    main()
