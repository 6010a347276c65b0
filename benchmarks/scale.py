"""Measurements that each need a process of their own. They print their figures for `speed.py`."""

import time
from pathlib import Path

import numpy as np
from workloads import TWO_BALLS

import dynopt as dy


def rosenbrock(n: int) -> None:
    """The seconds from text to a two-ball run, and then to the leading eigenvalues at the minimum."""
    dy.simulate(TWO_BALLS.system, [0, 10], 1, engine="scipy")  # so that imports are not timed
    began = time.perf_counter()
    problem = dy.Problem(f"sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2, i, 1, {n - 1})")
    system = dy.heavy_ball(dy.symmetric(problem, q=1), mass=1, friction=2)
    dy.simulate(system, np.random.default_rng(0).uniform(-1, 1, (2, n)), until=10)
    ran = time.perf_counter()
    assert dy.stability(system, at=np.ones((2, n))).stable
    print(ran - began, time.perf_counter() - ran)


def starts(count: int) -> None:
    """The seconds for an ensemble, and the peak megabytes of the whole process."""
    system = TWO_BALLS.system
    dy.ensemble(system, TWO_BALLS.starts(16), TWO_BALLS.until)
    began = time.perf_counter()
    dy.ensemble(system, TWO_BALLS.starts(count), TWO_BALLS.until, progress=False)
    # Not getrusage, whose peak a process inherits from its parent.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(time.perf_counter() - began, int(kilobytes) * 1024 / 1e6)
