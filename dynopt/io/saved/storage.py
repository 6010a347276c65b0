"""Results in files: a versioned .npz that holds no code, and CSV for tables."""

from collections.abc import Callable, Mapping
from typing import Any

from dynopt.core.errors import InputError
from dynopt.core.files import as_path, atomic_path
from dynopt.core.report import Exports
from dynopt.core.types import FilePath
from dynopt.io import csv_export
from dynopt.io.saved import archive
from dynopt.io.saved.values import decoded, encoded


def save(result: object, path: FilePath) -> None:
    """Write a result with its system and problem, or one of those alone, to an .npz file.

    The file appears whole or not at all. A black-box objective is left out, since files hold no code.

    Args:
        result: any result, system or Problem.
        path: the file, to which no suffix is added.

    What else is left out:
        A distribution that is neither a `scipy.stats` family nor a table of values is kept only as its
        expectation, so new samples cannot be drawn after loading. SymPy symbols come back without their
        assumptions. A class of your own can be saved once it is declared with `stored`.

    >>> import dynopt as dy
    >>> dy.save(dy.simulate(dy.gradient_flow("x^2"), [1], until=2), "run.npz")
    >>> dy.load("run.npz").status
    'unsettled'
    """
    header, arrays = encoded(result)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        archive.write(file, header, arrays)


def load(path: FilePath, *, objective: Callable[..., float] | None = None) -> Any:
    """Read what `save` wrote, in this release or any earlier one. Nothing in the file is run.

    Args:
        path: the file.
        objective: the function of a black-box problem, which it takes to plot its landscape or to resume.

    Returns:
        The result, system or Problem that was saved.

    >>> import dynopt as dy
    >>> dy.save(dy.Problem("(x - 1)^2"), "problem.npz")
    >>> dy.load("problem.npz").value([3])
    4.0
    """
    source = as_path(path)
    if objective is not None and not callable(objective):
        raise InputError(f"objective must be the problem's Python function, not {objective!r:.60}.")
    try:
        return decoded(*archive.read(source), objective)
    except InputError as error:
        raise InputError(f"Cannot load {source}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # damage can surface in the zip, the arrays, the JSON or any constructor
        cause = f"it is damaged ({type(error).__name__}: {error!s:.200})"
        if isinstance(error, OSError) and error.filename is not None:
            cause = str(error.strerror)
        raise InputError(f"Cannot load {source}: {cause}.") from error


def to_csv(result: Exports | Mapping[str, Any], path: FilePath) -> None:
    """Write a result's table as UTF-8 CSV, with numbers in full precision.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.

    Args:
        result: the result of a run, an analysis or `minimize`.
        path: the file.

    Notes:
        There is one header row. NaN and infinity are written as `nan` and `inf`, and None as an empty cell.
        Text counts as a formula if it begins with `=`, `+`, `-`, `@`, a tab or a line break.

    >>> import dynopt as dy
    >>> from pathlib import Path
    >>> dy.to_csv(dy.simulate(dy.Map({"x": "x/2"}), [1], until=2), "run.csv")
    >>> Path("run.csv").read_text().split()
    ['t,x', '0.0,1.0', '1.0,0.5', '2.0,0.25']
    """
    columns = csv_export.columns_of(result)
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.writelines(csv_export.lines(columns))
