"""`dynopt fit`: an equation or a model, a file of measurements, and the fit of one to the other."""

import os
from collections.abc import Mapping
from typing import Any

import dynopt
from dynopt.cli.values import EVERY_OTHER
from dynopt.core.errors import InputError
from dynopt.io.model_files.loading import load_model
from dynopt.io.model_files.tables import keywords


def find_fit(options: dict[str, Any]) -> "dynopt.Fit":
    source = options["model"]
    is_equation = "=" in source and not os.path.exists(source)
    arguments = {"model": source} if is_equation else _from_model(source)
    given = {name: options[name] for name in keywords(dynopt.fit)[1:] if name in options}
    for name, value in (given | {"params": options.get("set")}).items():
        earlier = arguments.get(name)
        both_by_name = isinstance(earlier, Mapping) and isinstance(value, Mapping)
        if value is not None:
            arguments[name] = {**arguments[name], **value} if both_by_name else value
    if EVERY_OTHER in (bounds := arguments.get("bounds", {})):
        arguments["bounds"] = dict.fromkeys(arguments.get("guess", ()), bounds.pop(EVERY_OTHER)) | bounds
    if "data" not in arguments:
        raise InputError("fit needs a file of measurements, as in `dynopt fit MODEL data.csv`.")
    return dynopt.fit(**arguments)


def _from_model(source: str) -> dict[str, Any]:
    """The table [fit]. The model's method is what is fitted, unless that table has an equation."""
    model = load_model(source)
    if "model" in model.fit:
        return dict(model.fit)
    if model.system is None:
        raise InputError(f"{source} has no [method] to fit, and no equation as `model` under [fit].")
    from_run = {name: model.run[name] for name in ("start", "t0") if name in model.run}
    if "start" in from_run:
        from_run.setdefault("t0", 0)  # the time at which [run] has that start
    return {"model": model.system, **from_run, **model.fit}
