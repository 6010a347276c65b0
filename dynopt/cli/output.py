"""Print a result as text or strict JSON, and write the files that were asked for."""

import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import dynopt
from dynopt.analysis.local.stability import Stability
from dynopt.cli.json_form import NO_DATA, names_of, to_json
from dynopt.core.endings import Reason
from dynopt.core.errors import InputError, within
from dynopt.core.files import as_path, atomic_path
from dynopt.core.report import Result, text_block, text_table
from dynopt.systems.results import Trajectory

STANDARD_OUTPUT = "-"
_FILES = ("save", "csv", "plot", "output")
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_TABLES = {"runs", "equilibria"}  # the rows of a summary that hold its whole table
_TABLE_ROWS = 200
_VARIABLES_IN_A_LINE = 6


class _Rehearsal(Exception):
    """Ends a write before it replaces anything."""


def check_files(options: Mapping[str, Any]) -> None:
    """Refuse an output that could not be written, before the work is done."""
    models = [options["model"], *options.get("others", [])]
    owners = {os.path.realpath(os.path.expanduser(model)): "the model" for model in models}
    if "data" in options:
        owners[os.path.realpath(os.path.expanduser(options["data"]))] = "the data"
    if "json" in options:
        owners[STANDARD_OUTPUT] = "--json"
    for name in (name for name in _FILES if name in options):
        with within(f"--{name}"):
            is_piped = options[name] == STANDARD_OUTPUT
            path = as_path(options[name])
            owner = owners.setdefault(STANDARD_OUTPUT if is_piped else os.path.realpath(path), f"--{name}")
            if owner != f"--{name}":
                raise InputError(f"{'Standard output' if is_piped else path} is also the file of {owner}.")
            if is_piped:
                continue
            formats = (*_PICTURES, ".gif") if options["command"] == "run" else _PICTURES
            if name == "plot" and path.suffix.lower() not in formats:
                raise InputError(f"The name {path.name!r:.60} must end in one of {', '.join(formats)}.")
            with suppress(_Rehearsal), atomic_path(options[name]):
                raise _Rehearsal


def deliver(result: Any, options: Mapping[str, Any], **more: Any) -> None:
    """Print `result` and any `more` results by name. The files are written even if the reader has gone."""
    try:
        if "json" in options:
            run = next(iter(getattr(result, "runs", ())), None)  # a comparison has no one system
            system = getattr(result, "system", None) or getattr(run, "system", None)
            names = {} if system is None else names_of(system)
            print(json.dumps(to_json(names) | to_json(result) | to_json(more), allow_nan=False), flush=True)
        else:
            is_taken = any(options.get(name) == STANDARD_OUTPUT for name in _FILES)
            texts = [_text(result, **more), *(_text(part) for part in more.values() if part is not None)]
            print(*texts, sep="\n", file=sys.stderr if is_taken else sys.stdout, flush=True)
    finally:
        for name in ("save", "csv", "plot"):
            if name in options:
                with destination(options[name]) as path:
                    _write(name, result, path)


@contextmanager
def destination(name: str) -> Iterator[Path]:
    """A file to write. It appears under `name` once it is whole, or on standard output if that is `-`."""
    if name != STANDARD_OUTPUT:
        with atomic_path(name) as path:
            yield path
        return
    with TemporaryDirectory() as folder:
        yield (path := Path(folder, "output.png"))  # only a plot minds the suffix
        sys.stdout.flush()
        sys.stdout.buffer.write(path.read_bytes())
        sys.stdout.buffer.flush()


def _as_asked(run: Trajectory, stability: Stability | None) -> dict[str, str]:
    """The status and message of a run that did all that was asked, which "unsettled" would make a failure."""
    when = f"t = {run.t[-1]:.6g}" if run.system.continuous else f"step {run.t[-1]:,.0f}"
    outlook = "It is still moving; --until settled runs on."
    if stability is not None and stability.stable and stability.points is not None:
        distance = np.abs(run.points - stability.points).max()
        outlook = f"It is {distance:.2g} from a {stability.kind}; --until settled runs on."
    sentences = run.ending.notes if run.system.is_noisy else (outlook, *run.ending.notes)
    return {"status": f"ran to {when}, as asked", "message": " ".join(sentences)}


def _text(result: Any, stability: Stability | None = None) -> str:
    if isinstance(result, Result):
        rows = result.summary()
        if isinstance(result, Trajectory) and result.reason == Reason.UNTIL:
            rows |= _as_asked(result, stability)
        # A repr shows a table's first rows. Here the table is the answer, and may fill the screen.
        rows |= {name: _long_table(result) for name in rows.keys() & _TABLES}
        return text_block(type(result).__name__, rows)
    rows = {"status": result.status, "message": result.message, "x": result.x}
    if len(result.x) > _VARIABLES_IN_A_LINE:
        rows["x"] = text_table({"variable": result.variables, "value": result.x}, _TABLE_ROWS)
    elif len(result.x) > 1:
        rows["x"] = dict(zip(result.variables, result.x, strict=True))
    hidden = (*rows, *NO_DATA, "success", "variables", "reason")
    rows |= {name: value for name, value in result.items() if name not in hidden}
    return text_block("Maximum" if "upper_bound" in result else "Minimum", rows)


def _long_table(result: Result) -> str:
    columns = result.table()
    text, rows = text_table(columns, _TABLE_ROWS), len(next(iter(columns.values())))
    return f"{text}; --csv FILE writes them all" if rows > _TABLE_ROWS else text


def _write(option: str, result: Any, path: Path) -> None:
    if option == "save":
        dynopt.save(result, path)
    elif option == "csv":
        dynopt.to_csv(result, path)
    elif path.suffix.lower() == ".gif":
        dynopt.animate(result, path)
    else:
        _write_plot(result, path)


def _write_plot(result: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")  # a file needs no display
    from matplotlib import pyplot

    dynopt.plot(result)
    try:
        pyplot.savefig(path, dpi=150)
    finally:
        pyplot.close()
