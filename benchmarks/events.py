"""Events beside those of solve_ivp, at the same tolerances: python benchmarks/events.py"""

import time
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import dynopt as dy

OPTIONS = {"method": "DOP853", "rtol": 1e-8, "atol": 1e-10}
BALL = dy.Flow({"x": "v", "v": "-9.81 - v/50"}, events=[dy.Event("x < 0", then={"v": "-v"})])
ROSSLER = dy.Flow({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - 2.5)"})
HEIGHTS = np.linspace(1, 2, 100)


def floor(_: float, state: np.ndarray) -> float:
    return state[0]


floor.terminal = True
floor.direction = -1


def scipy_bounces(height: float, until: float) -> list[float]:
    times, state = [0.0], [height, 0.0]
    while True:
        run = solve_ivp(
            lambda _, u: [u[1], -9.81 - u[1] / 50], (times[-1], until), state, events=floor, **OPTIONS
        )
        if run.status != 1:
            return times[1:]
        times.append(run.t[-1])
        state = [0.0, -run.y[1, -1]]


def scipy_section() -> np.ndarray:
    def rates(_: float, u: np.ndarray) -> list[float]:
        return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 2.5)]

    return solve_ivp(rates, (0, 500), [1, 1, 0], events=lambda _, u: u[1], **OPTIONS).t_events[0]


def timed(work: Callable[[], object]) -> tuple[float, np.ndarray]:
    began = time.process_time()
    times = np.asarray(work())
    return time.process_time() - began, times


CASES = {
    "one ball": (lambda: dy.simulate(BALL, [1, 0], 40).events[0].t, lambda: scipy_bounces(1, 40)),
    "100 balls": (
        lambda: dy.ensemble(BALL, np.column_stack([HEIGHTS, 0 * HEIGHTS]), 10, threads=1).events[0].t,
        lambda: np.concatenate([scipy_bounces(height, 10) for height in HEIGHTS]),
    ),
    "a section": (lambda: dy.simulate(ROSSLER, [1, 1, 0], 500, events="y == 0").events[0].t, scipy_section),
}

if __name__ == "__main__":
    for name, (ours, theirs) in CASES.items():
        ours()  # compiles
        (our_seconds, found), (their_seconds, expected) = timed(ours), timed(theirs)
        difference = np.abs(found - expected).max()
        ratio = their_seconds / our_seconds
        print(f"{name}: {len(found)} events within {difference:.0e}, {ratio:.2g} times as fast")
