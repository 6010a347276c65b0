"""The double penalty method on a suite of constrained problems, beside SLSQP and trust-constr.

    python benchmarks/constrained_suite.py SUITE.jsonl [--verbose]

Each line of the suite holds `name`, `objective`, `constraints`, `bounds`, `start` and `best_f`. Every solver
begins at `start`, with exact gradients and its default settings.
"""

import argparse
import json
import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize

import dynopt as dy

VIOLATION, ACCURACY, SECONDS = 1e-6, 1e-5, 10.0


def by_dynopt(method, problem, start):
    return dy.minimize(problem, start, method=method, time_limit=SECONDS).x


def by_scipy(method, problem, start):
    function, params = problem.constraint_function, problem.params.vector
    constraints = [
        {
            "type": "eq" if constraint.equality else "ineq",
            "fun": lambda x, row=row: -function(x[None], params)[0, row],
            "jac": lambda x, row=row: -function.jacobian(x[None], params)[0, row],
        }
        for row, constraint in enumerate(problem.constraints)
    ]
    bounds = optimize.Bounds(problem.lower, problem.upper)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return optimize.minimize(
                problem.value,
                start,
                jac=problem.gradient,
                method=method,
                bounds=bounds,
                constraints=constraints,
            ).x
        except ValueError:
            return start


SOLVERS = {
    **{method: partial(by_dynopt, method) for method in ("double_penalty", "auto")},
    **{method: partial(by_scipy, method) for method in ("SLSQP", "trust-constr")},
}


def measure(solver, case, verbose):
    """Whether the problem was solved, whether the result beats the best known, and the seconds taken."""
    began = time.perf_counter()
    problem = dy.Problem(case["objective"], bounds=case["bounds"], constraints=case["constraints"])
    x = SOLVERS[solver](problem, np.array(case["start"], dtype=float))
    seconds = time.perf_counter() - began
    excess = (problem.value(x) - case["best_f"]) / max(1, abs(case["best_f"]))
    solved = problem.violation(x) <= VIOLATION and excess <= ACCURACY and seconds <= SECONDS
    if verbose or not solved or excess < -ACCURACY:
        print(
            f"  {solver} on {case['name']}: {excess:+.1e} from the best, violation {problem.violation(x):.0e}"
        )
    return solved, solved and excess < -ACCURACY, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", type=Path)
    parser.add_argument("--verbose", action="store_true", help="print every run")
    arguments = parser.parse_args()
    cases = [json.loads(line) for line in arguments.suite.read_text().splitlines() if line.strip()]

    dy.minimize("w^2", bounds=[(0, 1)])  # the imports are not timed
    rows = {name: [measure(name, case, arguments.verbose) for case in cases] for name in SOLVERS}
    print(
        f"\n{len(cases)} problems, violation at most {VIOLATION:g}, at most {ACCURACY:g} above the best known"
    )
    print(f"{'':16}{'solved':>7}{'of them lower':>15}{'median':>11}{'longest':>11}")
    for name, results in rows.items():
        solved, lower, seconds = zip(*results, strict=True)
        print(
            f"{name:16}{sum(solved):7}{sum(lower):15}{statistics.median(seconds):9.3f} s{max(seconds):9.3f} s"
        )


if __name__ == "__main__":
    main()
