"""Check every case of a suite of flows and maps at the defaults, and time it.

    python benchmarks/dynamics_suite.py path/to/dynamics.jsonl [--task cycle] [--units]

With --units, each case of the task "bifurcations" is also solved with each state, the time and the parameter
scaled or shifted, and must give the same answer.
"""

import argparse
import json
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attractor_cases
import numpy as np

import dynopt as dy

Case = dict[str, Any]
Verdict = tuple[bool, str]

KINDS = {"branch": "branch point", "flip": "period doubling", "neimark_sacker": "hopf"}
FACTORS = (1e-6, 1e-3, 1e3, 1e6)


def system_of(case: Case) -> dy.System:
    return (dy.Flow if case["kind"] == "flow" else dy.Map)(case["equations"], case["params"])


def check_stiff(system: dy.System, case: Case) -> Verdict:
    run = dy.simulate(system, case["start"], case["until"], rtol=case["rtol"], atol=case["atol"])
    error = np.max(np.abs(run.states[-1] - case["end"]) / (np.abs(case["end"]) + 100 * case["atol"]))
    return bool(error <= case["tol"]), f"error {error:.1e}"


def check_cycle(system: dy.System, case: Case) -> Verdict:
    orbit = dy.periodic_orbit(system, case["guess"]["state"], case["guess"]["period"])
    errors = [off(orbit.period, case["period"]), off(orbit.multipliers[0], complex(*case["multiplier"]))]
    right = max(errors) <= case["tol"] and orbit.stable == case["stable"]
    return right, f"period off by {errors[0]:.1e}, multiplier by {errors[1]:.1e}"


def check_bifurcations(system: dy.System, case: Case) -> Verdict:
    branch = dy.continuation(system, case["start"], {case["parameter"]: case["range"]})
    return same_points(branch.bifurcations, case)


def check_cycle_bifurcations(system: dy.System, case: Case) -> Verdict:
    orbit = dy.periodic_orbit(system, case["guess"]["state"], case["guess"]["period"])
    diagram = dy.bifurcation_diagram(system, orbit, {case["parameter"]: case["range"]})
    # A case lists the bifurcations of its cascade up to some period, and the diagram may go further.
    longest = 1.5 * max(point["period"] for point in case["points"])
    return same_points([point for point in diagram.bifurcations if point.period < longest], case)


def off(found: complex, right: complex) -> float:
    return abs(found - right) / max(1, abs(right))


def same_points(found: Any, case: Case) -> Verdict:
    factor, shift = case.get("conversion", (1, 0))
    found = sorted(found, key=lambda point: point.value)
    wanted = sorted(case["points"], key=lambda point: point["value"])
    if len(found) != len(wanted):
        return False, "found " + ", ".join(f"{point.kind} at {point.value:.7g}" for point in found)
    errors = [0.0]
    for point, right in zip(found, wanted, strict=True):
        kinds = {KINDS.get(right["type"], right["type"])}
        if right["type"] == "neimark_sacker":
            kinds.add("torus")
        if point.kind not in kinds or not (point.criticality or "").startswith(right.get("criticality", "")):
            return False, f"{point.kind} ({point.criticality}) in place of {right}"
        errors.append(off((point.value - shift) / factor, right["value"]))
        if "period" in right:
            errors.append(off(point.period, right["period"]))
    return max(errors) <= case["tol"], f"{len(found)} points, off by {max(errors):.1e}"


def in_other_units(case: Case) -> Iterator[tuple[str, Case]]:
    """The case with one state or the parameter replaced by factor·old + shift, or with another time."""
    for name in (*case["equations"], case["parameter"]):
        for factor, shift in [*((factor, 0) for factor in FACTORS), (1, 1e3), (1, -1e6)]:
            yield f"{name} -> {factor:g}*{name} + {shift:g}", converted(case, name, factor, shift)
    for factor in FACTORS if case["kind"] == "flow" else ():
        equations = {name: f"{factor}*({formula})" for name, formula in case["equations"].items()}
        yield f"t -> t/{factor:g}", case | {"equations": equations}


def converted(case: Case, name: str, factor: float, shift: float) -> Case:
    old = f"(({name} - ({shift}))/{factor})"
    equations = {state: re.sub(rf"\b{name}\b", old, formula) for state, formula in case["equations"].items()}
    if name not in equations:
        params = case["params"] | {name: factor * case["params"][name] + shift}
        ends = [factor * end + shift for end in case["range"]]
        return case | {"equations": equations, "params": params, "range": ends, "conversion": (factor, shift)}
    equations[name] = f"{factor}*({equations[name]}) + ({shift if case['kind'] == 'map' else 0})"
    pairs = zip(equations, case["start"], strict=True)
    start = [factor * value + shift if state == name else value for state, value in pairs]
    return case | {"equations": equations, "start": start}


def checker(task: str) -> Callable[[dy.System, Case], Verdict]:
    return (globals() | vars(attractor_cases))[f"check_{task}"]


def judged(case: Case) -> tuple[bool, str, float]:
    check, began = checker(case["task"]), time.perf_counter()
    try:
        right, detail = check(system_of(case), case)
    except dy.InputError as error:
        right, detail = False, f"refused: {error}"
    return right, detail, time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path)
    parser.add_argument("--task", action="append", help="only this task; may be repeated")
    parser.add_argument("--units", action="store_true", help="repeat the bifurcations in other units")
    arguments = parser.parse_args()
    cases = [json.loads(line) for line in arguments.suite.read_text().splitlines() if line.strip()]
    dy.simulate(dy.gradient_flow("x^2"), [1])  # so that no case pays for loading the engine
    results: dict[str, list[tuple[bool, float]]] = {}
    for case in cases:
        if arguments.task and case["task"] not in arguments.task:
            continue
        right, detail, seconds = judged(case)
        results.setdefault(case["task"], []).append((right, seconds))
        word = "right" if right else "WRONG"
        print(f"{case['task']:<20}{case['name'][:36]:<38}{word:<7}{seconds:7.2f} s  {detail}", flush=True)
        for change, other in (
            in_other_units(case) if arguments.units and case["task"] == "bifurcations" else ()
        ):
            right, detail, seconds = judged(other)
            results.setdefault("in other units", []).append((right, seconds))
            if not right:
                print(f"{'':<20}{change:<38}WRONG  {seconds:7.2f} s  {detail}", flush=True)
    print()
    for task, rows in results.items():
        rights, times = zip(*rows, strict=True)
        spent = f"median {statistics.median(times):.2f} s, longest {max(times):.2f} s"
        print(f"{task:<20}{sum(rights)} of {len(rows)} right; {spent}")
    return 0 if all(right for rows in results.values() for right, _ in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
