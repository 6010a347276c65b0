"""`worst_case` against reference rates. The suite is a file of JSON lines, whose path is the argument."""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from measuring import Row, seconds

import dynopt as dy

TOLERANCE = 2e-5  # the references have six digits

LOOK_AHEAD = dy.method(
    "look_ahead",
    map={"x": "x + v'", "v": "beta*v - step*grad(x + gamma*v)"},
    params={"step": None, "beta": None, "gamma": None},
)
HIGH_RESOLUTION = dy.method(
    "high_resolution", flow={"x''": "-a*x' - b*hess(x) @ x' - c*grad(x)"}, params=dict.fromkeys("abc")
)
METHODS: dict[str, Callable[..., dy.System]] = {  # by how a case's equations begin
    "x+ = x - step*g(x)": dy.gradient_descent,
    "v+ = beta*v - step*g(x);": dy.momentum,
    "v+ = beta*v - step*g(x + beta*v)": dy.nesterov,
    "v+ = beta*v - step*g(x + gamma*v)": LOOK_AHEAD,
    "x' = -g(x)": dy.gradient_flow,
    "mass*x''": dy.heavy_ball,
    "x'' + a*x'": HIGH_RESOLUTION,
}


def row_of(case: dict[str, Any]) -> tuple[Row, bool]:
    params = dict(case["params"])
    landscape = dy.symmetric("x^2", params.pop("q")) if "q" in params else "x^2"
    (method,) = (method for opening, method in METHODS.items() if case["equations"].startswith(opening))
    system = method(landscape, **params)
    found = dy.worst_case(system, case["mu"], case["L"])
    (elapsed,) = seconds(lambda: dy.worst_case(system, case["mu"], case["L"]), rounds=3)
    if case["rate"] is None or found.rate is None:
        right, ours = found.rate is case["rate"], found.message
    else:
        ours = found.rate if system.continuous else math.exp(-found.rate)
        low, high = sorted([case["rate"], case["attained_rate"]])
        right = low - TOLERANCE <= ours <= high + TOLERANCE
    detail = f"{'right' if right else 'WRONG'}: {ours!s:.70}, reference {case['rate']}"
    return Row(
        f"{case['id']}: seconds", elapsed, detail, most=math.inf if "q" in case["params"] else 0.1
    ), right


def main() -> None:
    cases = [json.loads(line) for line in Path(sys.argv[1]).read_text("utf-8").splitlines()]
    total = 0
    for row, right in map(row_of, cases):
        print(row, flush=True)
        total += right
    print(Row("rates that are right", total, "", least=len(cases)))


if __name__ == "__main__":
    main()
