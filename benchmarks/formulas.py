"""Processor time to build formulas and to evaluate their gradients: python benchmarks/formulas.py

Run it on two versions of dynopt to compare them. Each figure is the least of several runs.
"""

import time
from collections.abc import Callable

import numpy as np

import dynopt as dy

TERMS = {
    "polynomial": "100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2",
    "waves": "x[i]^2/3 - cos(2*x[i])*exp(-x[i+1]^2)/(1 + x[i]^2)",
    "sigmoids": "log(1 + exp(-x[i]*x[i+1])) + 1/(1 + exp(-x[i]))",
    "tanh": "x[i]*tanh(x[i] - x[i+1])",
    "rates": "x[i+1]*(x[i] + 4)/(1 - exp(-(x[i] + 4)/2))",
}


def least_time(work: Callable[[int], object], repeats: int) -> float:
    times = []
    for attempt in range(repeats):
        before = time.process_time()
        work(attempt)
        times.append(time.process_time() - before)
    return min(times)


def measure(term: str) -> tuple[float, float, float]:
    """Milliseconds to build 500 terms, and for a gradient at 20,000 points; microseconds for one at one."""

    def build(attempt: int) -> None:
        text = f"sum({term}, i, 1, 500)".replace("x[", f"x{'abc'[attempt]}[")  # new names miss the caches
        dy.Problem(text).gradient(np.ones(501))

    kernel = dy.Problem(f"sum({term}, i, 1, 3)").function.slopes.kernel
    points, none = np.random.default_rng(0).normal(size=(4, 20_000)), np.empty(0)
    at_point, point = kernel.bound(none), points[:, 0]
    return (
        1e3 * least_time(build, 3),
        1e3 * least_time(lambda _: kernel.batch(points, none), 20),
        1e3 * least_time(lambda _: [at_point(point) for _ in range(1000)], 10),
    )


if __name__ == "__main__":
    print(f"{'':12}{'build, ms':>12}{'batch, ms':>12}{'point, µs':>12}")
    for name, term in TERMS.items():
        print(f"{name:12}" + "".join(f"{figure:12.2f}" for figure in measure(term)))
