"""The systems on which speed is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import dynopt as dy


@dataclass(frozen=True)
class Workload:
    """`build(c)` makes the system from text. Another `c` gives a formula that nothing has seen before."""

    name: str
    build: Callable[[float], Any]
    until: float
    box: tuple[float, float]
    runs: int = 10_000

    @cached_property
    def system(self) -> Any:
        return self.build(0)

    def starts(self, count: int | None = None) -> Any:
        return np.random.default_rng(0).uniform(*self.box, (count or self.runs, *self.system.shape))


def _two_balls(c: float) -> Any:
    problem = dy.Problem(f"{0.2 + c}*(x-4)^2 + 3 - c*cos(2*pi*x)", params={"c": 2}, bounds={"x": (-2, 10)})
    return dy.heavy_ball(dy.symmetric(problem, q=1), mass=3, friction=2)


def _ripples(c: float) -> Any:
    text = f"(x^2 + y^2)/{20 + c} + log(1 + x^2*y^2)/4 - 2*exp(-(x - 1)^2 - y^2) + sin(2x)*sin(3y)"
    return dy.heavy_ball(dy.Problem(text), mass=1, friction=0.5)


def _stiff(c: float) -> Any:
    # One constraint only, so that a slow drift along the ellipse follows the quick fall onto it.
    problem = dy.Problem(f"(x - {2 + c})^2 + (y - 1)^2", constraints=["x^2/4 + y^2 == 1"])
    return dy.gradient_flow(dy.double_penalty(problem, weight=1e4))


def _chain(c: float) -> Any:
    text = f"sum(x[i]^2/{5 + c} - cos(3*x[i]), i, 1, 50) + sum((x[i+1] - x[i])^2/4, i, 1, 49)"
    return dy.heavy_ball(dy.symmetric(dy.Problem(text), q=1), mass=2, friction=2)


TWO_BALLS = Workload("two balls", _two_balls, 40, (-2, 10))
RIPPLES = Workload("exp, log and sines", _ripples, 30, (-4, 4))
STIFF = Workload("stiff double penalty", _stiff, 5, (-2, 2))
CHAIN = Workload("200 states", _chain, 5, (-3, 3), runs=2_048)
NON_STIFF = (TWO_BALLS, RIPPLES, CHAIN)
