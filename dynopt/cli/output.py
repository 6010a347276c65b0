"""Print a result as text or strict JSON, and write the files that were asked for."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import dynopt
from dynopt.core.errors import InputError
from dynopt.core.files import as_path, atomic_path
from dynopt.core.report import Result, text_block, text_table
from dynopt.io.model_files.tables import within
from dynopt.systems.search.state import SearchState

_FILES = ("save", "csv", "plot")
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_NO_DATA = ("system", "problem")
_TABLES = {"runs", "equilibria"}
_TABLE_ROWS = 200
_VARIABLES_IN_A_LINE = 6
_BULKY = ("starts", "path")  # properties that only repeat the fields


class _Rehearsal(Exception):
    """Ends a write before it replaces anything."""


def check_files(options: Mapping[str, Any]) -> None:
    """Refuse an output that could not be written, before the work is done."""
    seen = {os.path.realpath(os.path.expanduser(options["model"])): "the model"}
    for name in (name for name in _FILES if name in options):
        with within(f"--{name}"):
            path = as_path(options[name])
            formats = (*_PICTURES, *[".gif"] * (options["command"] == "run"))
            if name == "plot" and path.suffix.lower() not in formats:
                raise InputError(f"The name {path.name!r:.60} must end in one of {', '.join(formats)}.")
            if (owner := seen.setdefault(os.path.realpath(path), f"--{name}")) != f"--{name}":
                raise InputError(f"{path} is also the file of {owner}.")
            with suppress(_Rehearsal), atomic_path(options[name]):
                raise _Rehearsal


def deliver(result: Any, options: Mapping[str, Any], **more: Any) -> None:
    """Print `result` and any `more` results by name. The files are written even if the reader has gone."""
    try:
        if "json" in options:
            print(json.dumps(to_json(result) | to_json(more), allow_nan=False), flush=True)
        else:
            parts = (result, *more.values())
            print(*(_text(part) for part in parts if part is not None), sep="\n", flush=True)
    finally:
        if "save" in options:
            dynopt.save(result, options["save"])
        if "csv" in options:
            dynopt.to_csv(result, options["csv"])
        if "plot" in options:
            _write_plot(result, as_path(options["plot"]))


def to_json(value: Any) -> Any:
    """Plain data. A complex number becomes [real, imaginary], and one that is not finite becomes null."""
    if isinstance(value, SearchState):
        return to_json(value.summary())
    if dataclasses.is_dataclass(value):
        derived = [
            name for name, item in vars(type(value)).items() if isinstance(item, property | cached_property)
        ]
        names = [*(field.name for field in dataclasses.fields(value)), *derived]
        data = {
            name: getattr(value, name) for name in names if name not in _NO_DATA + _BULKY and name[0] != "_"
        }
        return to_json(
            data | ({type(value).__name__.lower(): list(value)} if isinstance(value, Sequence) else {})
        )
    if isinstance(value, Mapping):
        return {
            str(key): to_json(item) for key, item in value.items() if key != "problem" or np.isscalar(item)
        }
    if isinstance(value, np.ndarray | np.generic):
        ready = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if ready else to_json(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, complex):
        return to_json([value.real, value.imag])
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


def _text(result: Any) -> str:
    if isinstance(result, Result):
        rows = result.summary()
        # A repr shows a table's first rows. Here the table is the answer, and may fill the screen.
        rows |= {name: _long_table(result) for name in rows.keys() & _TABLES}
        return text_block(type(result).__name__, rows)
    rows = {"status": result.status, "message": result.message, "x": result.x}
    if len(result.x) > _VARIABLES_IN_A_LINE:
        rows["x"] = text_table({"variable": result.variables, "value": result.x}, _TABLE_ROWS)
    elif len(result.x) > 1:
        rows["x"] = dict(zip(result.variables, result.x, strict=True))
    hidden = (*rows, *_NO_DATA, "success", "variables")
    rows |= {name: value for name, value in result.items() if name not in hidden}
    return text_block("Maximum" if "upper_bound" in result else "Minimum", rows)


def _long_table(result: Result) -> str:
    columns = result.table()
    is_cut = len(next(iter(columns.values()))) > _TABLE_ROWS
    return text_table(columns, _TABLE_ROWS) + "; --csv FILE writes them all" * is_cut


def _write_plot(result: Any, path: Path) -> None:
    if path.suffix.lower() == ".gif":
        dynopt.animate(result, path)
        return
    import matplotlib

    matplotlib.use("agg")  # a file needs no display
    from matplotlib import pyplot

    dynopt.plot(result)
    try:
        with atomic_path(path) as temporary:
            pyplot.savefig(temporary, dpi=150)
    finally:
        pyplot.close()
