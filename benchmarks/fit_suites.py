"""`fit` on NIST's regressions and on published ODE fits, beside SciPy. The suites are files of JSON lines."""

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Row, seconds
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, least_squares

import dynopt as dy

Case = dict[str, Any]


def has_digits(found: Any, certified: Any, digits: int = 4) -> bool:
    return bool((np.abs(np.subtract(found, certified)) <= 10.0**-digits * np.abs(certified)).all())


def in_other_units(case: Case, rng: np.random.Generator) -> tuple[str, Case, Any]:
    """The same regression with each column and each unknown in a random unit, and the unknowns' factors."""
    units = {name: 10.0 ** rng.integers(-6, 7) for name in [*case["parameters"], *case["data"]]}
    units["y"] = units["y"] if case["response"] == "y" else 1.0
    right = dy.Problem(case["model"]).expr
    right = right.xreplace({symbol: symbol / units[symbol.name] for symbol in right.free_symbols})
    data = {name: np.multiply(column, units[name]) for name, column in case["data"].items()}
    return (
        f"{case['response']} = {units['y']:g}*({right})",
        data,
        np.array([units[b] for b in case["parameters"]]),
    )


def by_curve_fit(case: Case, start: list[float]) -> bool:
    inputs = [name for name in case["data"] if name != "y"]
    model = dy.Problem(case["model"], variables=[*inputs, *case["parameters"]])
    columns = np.array([case["data"][name] for name in inputs]).T
    measured = np.log(case["data"]["y"]) if case["response"] != "y" else case["data"]["y"]
    try:
        found = curve_fit(
            lambda x, *b: model.value(np.hstack([x, np.tile(b, (len(x), 1))])), columns, measured, start
        )
    except RuntimeError:
        return False
    return has_digits(found[0], case["certified"])


def nist_rows(cases: list[Case], seed: int) -> Iterator[Row]:
    rng = np.random.default_rng(seed)
    for start in ("start1", "start2"):
        for converts in (False, True):
            missed = []
            for case in cases:
                plain = f"{case['response']} = {case['model']}", case["data"], 1.0
                model, data, units = in_other_units(case, rng) if converts else plain
                guess = dict(zip(case["parameters"], np.multiply(case[start], units), strict=True))
                found = dy.fit(model, data, guess)
                values, errors = (np.array([*part.values()]) / units for part in (found.params, found.errors))
                # Where the residuals are rounding error, as for Lanczos1, so are the deviations.
                digits = 3 if case["certified_rss"] > 1e-20 else 1
                right = has_digits(values, case["certified"]) and has_digits(
                    errors, case["certified_sd"], digits
                )
                missed += [] if right and found.success else [case["name"]]
            peer = (
                "" if converts else f"curve_fit: {sum(by_curve_fit(case, case[start]) for case in cases)}; "
            )
            what = f"NIST from {start}{', in random units' * converts}: right"
            yield Row(what, len(cases) - len(missed), f"{peer}missed: {missed}", least=len(cases))
    missed, times = [], []
    for case in cases:
        began = time.perf_counter()
        found = dy.fit(f"{case['response']} = {case['model']}", case["data"], bounds=case["box"], seed=seed)
        times.append(time.perf_counter() - began)
        missed += [] if found.rss <= case["certified_rss"] * (1 + 1e-6) + 1e-20 else [case["name"]]
    detail = f"median {np.median(times):.2f} s, longest {max(times):.2f} s; missed: {missed}"
    yield Row("NIST from the box alone: right", len(cases) - len(missed), detail, least=len(cases))


def ode_rows(case: Case, seed: int) -> Iterator[Row]:
    first = [name for name in case["initial"].values() if isinstance(name, str)]
    rates = [name for name in case["bounds"] if name not in first]
    flow = dy.Flow(case["equations"], params=dict.fromkeys(rates))
    data, guess = (
        {"t": case["times"], **case["observed"]},
        dict(zip(case["bounds"], case["start"], strict=True)),
    )
    options = {"start": case["initial"], "t0": case["t0"]}
    began = time.perf_counter()
    found = dy.fit(flow, data, bounds=case["bounds"], seed=seed, **options)
    elapsed = time.perf_counter() - began
    right = found.success and found.rss <= case["best_rss"] * (1 + 1e-6)
    yield Row(
        f"{case['name']} from bounds: seconds", elapsed if right else np.inf, f"rss {found.rss:.8g}", most=5
    )

    import sympy

    states = sympy.symbols(flow.state_names)
    rates_of_change = sympy.lambdify([states, sympy.symbols(rates)], list(flow.rhs))
    rows = [flow.state_names.index(name) for name in case["observed"]]

    def residuals(x: Any) -> Any:
        values = dict(zip(guess, x, strict=True))
        state = [values.get(value, value) for value in case["initial"].values()]
        given = [values[name] for name in rates]
        span = case["t0"], case["times"][-1]
        run = solve_ivp(
            lambda _, y: rates_of_change(y, given), span, state, "LSODA", case["times"], rtol=1e-8, atol=1e-10
        )
        return (run.y[rows] - list(case["observed"].values())).ravel()

    ours, theirs = seconds(
        lambda: dy.fit(flow, data, guess, **options),
        lambda: least_squares(residuals, case["start"], x_scale=np.abs(case["start"])),
        rounds=3,
    )
    detail = f"{ours * 1e3:.1f} ms against {theirs * 1e3:.0f} ms"
    yield Row(f"{case['name']} from a guess: times as fast as SciPy", theirs / ours, detail, least=10)


def read(path: str | None) -> list[Case]:
    return [json.loads(line) for line in Path(path).read_text("utf-8").splitlines()] if path else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", metavar="FILE")
    parser.add_argument("--odes", metavar="FILE")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for row in nist_rows(read(arguments.nist), arguments.seed) if arguments.nist else ():
        print(row, flush=True)
    dy.ensemble(dy.Flow({"x": "-x"}), [1, 2], 1)  # loads the compiled engine
    for case in read(arguments.odes):
        for row in ode_rows(case, arguments.seed):
            print(row, flush=True)


if __name__ == "__main__":
    main()
