"""The checks of `lyapunov` and `attractors` for `dynamics_suite.py`."""

from typing import Any

import numpy as np

import dynopt as dy

Case = dict[str, Any]

ON_THE_SET = 0.05  # of an attractor's size: how near its states must come to the case's point on it


def check_lyapunov(system: dy.System, case: Case) -> tuple[bool, str]:
    found = dy.lyapunov(system, case["start"])
    right = bool((np.abs(found.exponents - case["spectrum"]) <= case["tol"]).all())
    return right, ", ".join(f"{x:.4f} ± {e:.4f}" for x, e in zip(found.exponents, found.errors, strict=True))


def check_attractors(system: dy.System, case: Case) -> tuple[bool, str]:
    found = dy.attractors(system, case["box"], start=case["start"], seed=0)
    right = len(found) == len(case["attractors"])
    right &= all(
        abs(getattr(found, name) - case[name]) <= case["tol"] for name in ("diverged", "unclassified")
    )
    width = max(high - low for low, high in case["box"].values())
    left = list(found)
    for expected in case["attractors"]:
        distances = [np.abs(item.states - expected["point"]).max(axis=1).min() for item in left]
        if not distances:
            break
        item = left.pop(int(np.argmin(distances)))
        right &= min(distances) <= ON_THE_SET * max(np.ptp(item.states, axis=0).max(), ON_THE_SET * width)
        right &= item.kind == expected["type"] and abs(item.fraction - expected["fraction"]) <= case["tol"]
    shares = [f"{item.kind} {item.fraction:.3f}" for item in found]
    return bool(right), ", ".join([*shares, f"unclassified {found.unclassified:.3f}"])
