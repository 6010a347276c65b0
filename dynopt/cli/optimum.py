"""`dynopt minimize`: a problem from the command line or from a model file, and its optimum."""

import re
import warnings
from typing import Any

import numpy as np

import dynopt
from dynopt.cli.values import EVERY_OTHER
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.io.model_files.building import refuse_case_slips, unused_names
from dynopt.io.model_files.documents import shipped_model
from dynopt.io.model_files.loading import load_model
from dynopt.problems.problem import Problem

_MOST_NAMES_COMPARED = 200  # a formula with more was not typed by hand


def find_optimum(options: dict[str, Any]) -> Any:
    source = options["model"]
    is_model = (
        source == "-" or source.lower().endswith((".toml", ".ode")) or shipped_model(source) is not None
    )
    problem, arguments = _from_model(options) if is_model else (_from_formula(options), {})
    arguments |= {name: options[name] for name in options.keys() & {"method", "tol", "time_limit", "seed"}}
    if "start" in options:
        start = options["start"]
        arguments["start"] = start if isinstance(start, dict) else np.squeeze(start)
    if "problem" in (settings := options.get("option", {})):
        raise InputError("--option takes a setting of the method, and problem is none.")
    return (dynopt.maximize if "maximize" in options else dynopt.minimize)(problem, **(arguments | settings))


def _from_model(options: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    model = load_model(options["model"])
    if model.problem is None:
        raise InputError(f"{options['model']} has no [problem] to minimise.")
    if "bounds" in options or "subject_to" in options:
        raise InputError("--bounds and --subject-to go with a formula. A model has its own, under [problem].")
    return model.problem.with_params(options.get("set")), dict(model.minimize)


def _from_formula(options: dict[str, Any]) -> Problem:
    # Formulas read x[1] as x1.
    bounds = {re.sub(r"\[(\d+)\]$", r"\1", name): ends for name, ends in options.get("bounds", {}).items()}
    others = bounds.pop(EVERY_OTHER, None)
    parts = {"constraints": options.get("subject_to", ()), "params": options.get("set")}
    problem = Problem(options["model"], bounds=bounds, **parts)
    refuse_case_slips(problem)
    _warn_of_products(problem)
    unused = unused_names(problem)
    unbounded = [name for name in problem.variables if name not in bounds]
    for name in unused:
        if name in problem.params:
            hint = suggestion(name, unbounded) or " A method's settings go in --option."
            raise InputError(f"--set names {name!r}, which the formulas do not use.{hint}")
        if unbounded and others is None:
            raise InputError(
                f"--bounds names {name!r}, which the formulas do not use, "
                f"and leaves out {listing(unbounded)}."
            )
    if others is None:
        return problem
    return Problem(options["model"], bounds=dict.fromkeys(unbounded, others) | bounds, **parts)


def _warn_of_products(problem: Problem) -> None:
    """`xy` is one name, and whoever has written `x` and `y` as well has probably meant their product."""
    names = sorted({*problem.variables, *problem.params, "pi"}, key=len, reverse=True)
    if len(names) > _MOST_NAMES_COMPARED:
        return
    for name in problem.variables:
        factor = "|".join(re.escape(other) for other in names if other != name)
        factors = re.findall(factor, name)
        if "".join(factors) == name:
            warnings.warn(
                f"{name} is read as one variable. For a product, write {'*'.join(factors)}.", stacklevel=2
            )
