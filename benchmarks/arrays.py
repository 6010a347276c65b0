"""Objectives on arrays, beside hand-written NumPy in the same run.

    python benchmarks/arrays.py [--clock cpu] [CASE ...]

Each measurement has a process of its own, so that its peak memory is its own. Imports and the making of the
data are not timed. Everything else is, from the text of the formula to the result.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import numpy as np
from scipy import sparse, special
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, eigsh

import dynopt as dy

LOGISTIC = "mean(softplus(-y*(A @ w))) + c*dot(w, w)/2"
RIDGE = "norm(A @ w - b)^2/2 + c*dot(w, w)/2"
CHAIN = "sum((x[i+1] - x[i])^2/2 + (x[i]^2 - 1)^2/4, i, 1, {last})"


def momentum(slope, size, step, beta, steps):
    x, v = np.zeros((2, size))
    for _ in range(steps):
        v = beta * v - step * slope(x)
        x = x + v
    return x


def regression(rows):
    """500 momentum steps on a logistic regression with 80 features."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, 80))
    y = np.sign(A @ rng.standard_normal(80) + rng.standard_normal(rows))

    def ours():
        problem = dy.Problem(LOGISTIC, shapes={"w": 80}, data={"A": A, "y": y}, params={"c": 0.001})
        return dy.simulate(dy.momentum(problem, step=0.1, beta=0.9), np.zeros(80), until=500).x

    def by_hand():
        return momentum(
            lambda w: A.T @ (-y * special.expit(-y * (A @ w))) / rows + 0.001 * w, 80, 0.1, 0.9, 500
        )

    return ours, by_hand


def sparse_ridge(size):
    """Set-up, 50 momentum steps and the rate, with five scattered entries in each row."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(size), 5), rng.integers(size, size=5 * size)
    A = sparse.csr_array((rng.standard_normal(5 * size) / 5, places), shape=(size, size))
    A += sparse.diags_array(rng.uniform(1, 2, size))
    b = rng.standard_normal(size)

    def ours():
        problem = dy.Problem(RIDGE, shapes={"w": size}, data={"A": A, "b": b}, params={"c": 0.1})
        run = dy.simulate(dy.momentum(problem, step=0.1, beta=0.5), np.zeros(size), until=50)
        return np.append(run.x, dy.stability(run).rate)

    def by_hand():
        x = momentum(lambda w: A.T @ (A @ w - b) + 0.1 * w, size, 0.1, 0.5, 50)
        hessian = LinearOperator((size, size), lambda v: A.T @ (A @ v) + 0.1 * v, dtype=float)
        ends = eigsh(hessian, 2, which="BE", tol=1e-6, return_eigenvectors=False)
        return np.append(x, -np.log(max(np.abs(np.roots([1, 0.1 * end - 1.5, 0.5])).max() for end in ends)))

    return ours, by_hand


def chain(size):
    """Two heavy balls on a chain of double wells, up to t = 10."""
    start = np.random.default_rng(0).uniform(-1, 1, (2, size))

    def ours():
        problem = dy.Problem(CHAIN.format(last=size - 1))
        return dy.simulate(dy.heavy_ball(dy.symmetric(problem), 1, 1), start, until=10).points.ravel()

    def rates(_, state):
        x, v = state.reshape(2, 2, size)
        slope, gaps = x * (x * x - 1), np.diff(x)
        slope[:, -1] = 0
        slope[:, 1:] += gaps
        slope[:, :-1] -= gaps
        return np.append(v, -v - slope / 2 - (x - x[::-1]))

    def by_hand():
        first = np.append(start, np.zeros(2 * size))
        return solve_ivp(rates, (0, 10), first, "DOP853", rtol=1e-8, atol=1e-10).y[: 2 * size, -1]

    return ours, by_hand


# The maker of each case, the size at which it has a target, and that target.
CASES = {
    "regression": (regression, 20_000, "at most 1.5 times NumPy's time"),
    "sparse": (sparse_ridge, 200_000, "under 15 s and 1,000 MB"),
    "chain": (chain, 10_000, "under 2 s"),
}


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(name, size, clock):
    dy.stability(dy.simulate(dy.heavy_ball("x^2", 1, 1), [1], until=1, engine="scipy"))  # the imports
    before = megabytes()
    ours, by_hand = CASES[name][0](size)
    began = clock()
    found = ours()
    seconds, peak = clock() - began, megabytes()
    began = clock()
    expected = by_hand()
    numpy = clock() - began
    return {
        "seconds": seconds,
        "numpy": numpy,
        "peak": peak,
        "added": peak - before,
        "error": np.abs(found - expected).max(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--size", type=int, help="measure one case at this size, and print JSON")
    options = parser.parse_args()
    if options.size:
        clock = time.perf_counter if options.clock == "wall" else time.process_time
        print(json.dumps(measure(options.cases[0], options.size, clock)))
        return
    print(f"{'case':12}{'size':>9}{'dynopt s':>10}{'NumPy s':>9}{'ratio':>7}{'peak MB':>9}{'difference':>12}")
    for name in options.cases:
        _, size, target = CASES[name]
        rows = []
        for each in (size // 10, size):
            command = [sys.executable, __file__, name, "--size", str(each), "--clock", options.clock]
            rows.append(row := json.loads(subprocess.run(command, capture_output=True, check=True).stdout))
            times = f"{row['seconds']:10.2f}{row['numpy']:9.2f}{row['seconds'] / row['numpy']:7.2f}"
            print(f"{name:12}{each:9,}{times}{row['peak']:9.0f}{row['error']:12.1e}")
        time_growth, memory_growth = (rows[1][key] / max(rows[0][key], 1e-9) for key in ("seconds", "added"))
        print(f"  target: {target}")
        print(f"  ten times the size: {time_growth:.1f} times the time, {memory_growth:.1f} times the memory")


if __name__ == "__main__":
    main()
