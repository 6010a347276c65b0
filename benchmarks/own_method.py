"""A user's own method beside the built-in one and a NumPy loop: `python benchmarks/own_method.py`."""

import time
from collections.abc import Callable

import numpy as np

import dynopt as dy

STEP, BETA = 2e-4, 0.9
RUNS, STEPS = 2000, 1000
VARIABLES = 2000
REPEATS = 3

OWN = dy.method(
    "own",
    map={"x": "x + new", "v": "new"},
    define={"new": "beta*v - step*grad(x)"},
    params={"step": None, "beta": None},
)


def best_time(work: Callable[[], object]) -> float:
    """The least of a few timings, after one call that compiles."""
    work()
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def numpy_loop(starts: np.ndarray) -> np.ndarray:
    x, y = starts.T.copy()
    u, v = np.zeros_like(x), np.zeros_like(y)
    for _ in range(STEPS):
        gap = y - x * x
        u = BETA * u - STEP * (2 * (x - 1) - 400 * x * gap)
        v = BETA * v - STEP * 200 * gap
        x, y = x + u, y + v
    return np.column_stack([x, y])


def main() -> None:
    valley = dy.Problem("(1 - x)^2 + 100*(y - x^2)^2")
    chain = dy.Problem(f"sum((x[i + 1] - x[i]^2)^2 + (1 - x[i])^2, i, 1, {VARIABLES - 1})")
    starts = np.random.default_rng(0).uniform(-1, 1, (RUNS, 2))
    own, built_in = OWN(valley, STEP, BETA), dy.momentum(valley, STEP, BETA)
    np.testing.assert_allclose(dy.ensemble(own, starts, STEPS).points[:, 0], numpy_loop(starts), atol=1e-6)

    running = best_time(lambda: dy.ensemble(own, starts, STEPS))
    building = best_time(lambda: OWN(chain, STEP, BETA))
    rows = {
        "ensemble, against the built-in": (running, best_time(lambda: dy.ensemble(built_in, starts, STEPS))),
        "ensemble, against a NumPy loop": (running, best_time(lambda: numpy_loop(starts))),
        "set-up, against the built-in": (building, best_time(lambda: dy.momentum(chain, STEP, BETA))),
    }
    for name, (ours, theirs) in rows.items():
        print(f"{name:32} {ours:8.4f} s {theirs:8.4f} s   ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
