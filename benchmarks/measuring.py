"""Timing, errors, and the rows that the speed benchmarks print."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Row:
    """A measured `figure`, and the bounds that the project sets for it."""

    what: str
    figure: float
    detail: str
    least: float = -np.inf
    most: float = np.inf

    def __str__(self) -> str:
        target = f">= {self.least:g}" if self.least > -np.inf else f"<= {self.most:g}" * (self.most < np.inf)
        verdict = "" if not target else "met" if self.least <= self.figure <= self.most else "MISSED"
        return f"{self.what:<62}{self.figure:>9.4g}  {target:<8}{verdict:<8}{self.detail}"


def seconds(*contenders: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The least time of each. They take turns, so that a noisy moment cannot favour one."""
    best = [np.inf] * len(contenders)
    for _ in range(rounds):
        for k, contender in enumerate(contenders):
            began = time.perf_counter()
            contender()
            best[k] = min(best[k], time.perf_counter() - began)
    return best


def error(states: Any, reference: Any) -> float:
    """The median over runs, since the few that graze a ridge have an error that no tolerance controls."""
    count = min(len(states), len(reference))
    return float(np.median(np.abs(states[:count] - reference[:count]).max(axis=1)))


def in_new_process(code: str) -> list[float]:
    """The numbers that `code` prints, when it runs beside the benchmarks in a fresh interpreter."""
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": paths},
        stdout=subprocess.PIPE,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]
