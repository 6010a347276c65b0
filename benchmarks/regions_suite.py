"""The share of the true basin that `region_of_attraction` proves.

The argument is a file of JSON lines with planar flows and the areas of their basins. Our own systems, in two
to four states, follow. Their basins are measured by simulating random starts.
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Row

import dynopt as dy

PLANE, BEYOND = 0.9, 1 / 3  # the shares to reach in two states, and in more
SECONDS_IN_A_PLANE = 10

WELLS = "0.2*(x - 4)^2 + 3 - cos(2*pi*x)"
OWN: dict[str, tuple[dy.System, list[float], list[tuple[float, float]]]] = {
    "ball in a double well": (dy.heavy_ball("(x^2 - 1)^2/4", 1, 0.5), [1, 0], [(-2, 2), (-2, 2)]),
    "descent on a camel": (
        dy.gradient_descent("2*x^2 - 1.05*x^4 + x^6/6 + x*y + y^2", 0.05),
        [0, 0],
        [(-2, 2), (-2, 2)],
    ),
    "competing species": (dy.Flow({"x": "x*(3 - x - 2*y)", "y": "y*(2 - x - y)"}), [3, 0], [(0, 4), (0, 3)]),
    "cubic chain": (dy.Flow({"x": "y", "y": "z", "z": "-x - 3*y - 2*z + x^3"}), [0, 0, 0], [(-2, 2)] * 3),
    "Lorenz at r = 10": (
        dy.Flow({"x": "10*(y - x)", "y": "10*x - y - x*z", "z": "x*y - 8*z/3"}),
        [4.9, 4.9, 9],
        [(-5, 15), (-5, 15), (0, 20)],
    ),
    "coupled oscillators": (
        dy.Flow({"x": "u", "u": "-u - x + x^3 + (y - x)/2", "y": "v", "v": "-v - y + y^3 + (x - y)/2"}),
        [0, 0, 0, 0],
        [(-1.5, 1.5)] * 4,
    ),
    "two balls in a double well": (
        dy.heavy_ball(dy.symmetric("(x^2 - 1)^2/4", 1), 1, 1),
        [1, 1, 0, 0],
        [(-1, 2), (-1, 2), (-1, 1), (-1, 1)],
    ),
}
# Its landscape is no polynomial, so no share is promised.
TWO_BALLS = (
    dy.heavy_ball(dy.symmetric(WELLS, 2.16), 2.16, 2),
    [4, 4, 0, 0],
    [(3, 5), (3, 5), (-2, 2), (-2, 2)],
)


def measured(
    name: str, system: dy.System, at: Any, box: Any, least: float, area: float | None = None
) -> Iterator[Row]:
    began = time.perf_counter()
    region = dy.region_of_attraction(system, at, box)
    elapsed = time.perf_counter() - began
    low, high = np.transpose(box)
    starts = np.random.default_rng(0).uniform(low, high, (40_000, len(low)))
    inside = region.contains(starts)
    kind, duration = (dy.Flow, 400) if system.continuous else (dy.Map, 5000)
    plain = kind(dict(zip(system.symbols, system.rhs, strict=True)), params=system.params)
    ends = dy.ensemble(plain, starts, until=duration).states
    converges = (np.abs(ends - region.state) < 1e-3 * (high - low)).all(axis=1)
    basin = converges.mean() if area is None else area / np.prod(high - low)
    yield Row(f"{name}: share of the basin", inside.mean() / basin, f"{len(low)} states", least=least)
    yield Row(f"{name}: seconds", elapsed, "", most=SECONDS_IN_A_PLANE if len(low) == 2 else np.inf)
    yield Row(f"{name}: proved starts that fail", (inside & ~converges).sum(), "", most=0)


def rows(paths: list[str]) -> Iterator[Row]:
    for line in (line for path in paths for line in Path(path).read_text("utf-8").splitlines()):
        case = json.loads(line)
        flow = dy.Flow(case["equations"])
        yield from measured(case["id"], flow, case["equilibrium"], case["box"], PLANE, case["basin_area"])
    for name, (system, at, box) in OWN.items():
        yield from measured(name, system, at, box, PLANE if len(box) == 2 else BEYOND)
    yield from measured("the two balls", *TWO_BALLS, -np.inf)


if __name__ == "__main__":
    for row in rows(sys.argv[1:]):
        print(row, flush=True)
