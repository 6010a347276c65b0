"""Every equilibrium in a box, with a proof, beside scipy.optimize.root from random starts.

    python benchmarks/equilibria.py

The peer gets the exact Jacobian, and stops as soon as it has as many roots as dynopt proved, which it could
not know by itself. Both times include deriving the equations, and dynopt's includes classifying each root.
Exits with 1 unless the 121 equilibria of the first case are proved within 2 seconds.
"""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from scipy.optimize import root

import dynopt as dy

TARGET_SECONDS = 2
PEER_SECONDS = 10
REPEATS = 3
WAVY = "0.2*(x-4)^2 + 3 - 2*cos(2*pi*x)"

CASES: dict[str, tuple[Callable[[], Any], tuple[float, float]]] = {
    "cosines, 2-D": (lambda: dy.gradient_flow("x^2 + y^2 - cos(18*x) - cos(18*y)"), (-1, 1)),
    "two coupled points": (lambda: dy.gradient_flow(dy.symmetric(WAVY)), (-2, 10)),
    "six-hump camel": (
        lambda: dy.gradient_flow("(4 - 2.1*x^2 + x^4/3)*x^2 + x*y + 4*(y^2 - 1)*y^2"),
        (-3, 3),
    ),
    "Rosenbrock, 5-D": (
        lambda: dy.gradient_flow("sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2, i, 1, 4)"),
        (-2, 2),
    ),
    "chain of wells, 5-D": (
        lambda: dy.gradient_flow("sum(x[i]^4 - 2*x[i]^2, i, 1, 5) + sum((x[i+1] - x[i])^2, i, 1, 4)/10"),
        (-2, 2),
    ),
}


def proved(make: Callable[[], Any], ends: tuple[float, float]) -> tuple[Any, float]:
    began = time.perf_counter()
    system = make()
    found = dy.equilibria(system, [ends] * len(system.variables))
    assert sum(found.counts.values()) == len(found)
    return found, time.perf_counter() - began


def multistart(system: Any, ends: tuple[float, float], wanted: int, seed: int) -> tuple[int, float]:
    began, rng, roots = time.perf_counter(), np.random.default_rng(seed), np.empty((0, system.size))
    states, rates = sympy.symbols(system.state_names), system.rhs.subs(dict(system.params))
    values, slopes = (
        sympy.lambdify([states], f, "math") for f in (list(rates), rates.jacobian(states).tolist())
    )
    while len(roots) < wanted and time.perf_counter() - began < PEER_SECONDS:
        x = (end := root(values, rng.uniform(*ends, system.size), jac=slopes)).x
        is_root = np.abs(end.fun).max() < 1e-8 and ends[0] <= x.min() and x.max() <= ends[1]
        if is_root and (np.abs(roots - x).max(axis=1) > 1e-6).all():
            roots = np.vstack([roots, x])
    return len(roots), time.perf_counter() - began


def main() -> int:
    first, cold = proved(*next(iter(CASES.values())))
    print(f"First call, with dynopt's imports: {first.message} {first.counts}, {cold:.2f} s\n")
    print(f"{'':22}{'roots':>6}{'proved':>8}{'seconds':>9}{'peer roots':>12}{'seconds':>9}{'ratio':>7}")
    for name, (make, ends) in CASES.items():
        runs = [proved(make, ends) for _ in range(REPEATS)]
        found, ours = runs[0][0], statistics.median(seconds for _, seconds in runs)
        peers = [multistart(found.system, ends, len(found), seed) for seed in range(REPEATS)]
        count, theirs = map(statistics.median, zip(*peers, strict=True))
        peer = f"{count:12}{theirs:9.3f}{theirs / ours:7.1f}"
        print(f"{name:22}{len(found):6}{found.complete!s:>8}{ours:9.3f}{peer}")
    return int(not (first.complete and len(first) == 121 and cold <= TARGET_SECONDS))


if __name__ == "__main__":
    sys.exit(main())
