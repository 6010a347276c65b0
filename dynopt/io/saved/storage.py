"""Results in files: a versioned .npz that holds no code, and CSV for tables."""

from collections.abc import Callable
from typing import Any

from dynopt.core.errors import InputError
from dynopt.core.files import as_path, atomic_path
from dynopt.io import csv_export
from dynopt.io.saved import archive
from dynopt.io.saved.values import decoded, encoded


def save(result: Any, path: Any) -> None:
    """Write a result with its system and problem, or one of those alone, to an .npz file at exactly `path`.

    The file appears whole or not at all. A black-box objective is left out, since files hold no code.
    """
    header, arrays = encoded(result)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        archive.write(file, header, arrays)


def load(path: Any, *, objective: Callable[..., Any] | None = None) -> Any:
    """Read what `save` wrote, in this release or any earlier one. Nothing in the file is run.

    Args:
        objective: the function of a black-box problem, which it takes to plot its landscape or to resume.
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


def to_csv(result: Any, path: Any) -> None:
    """Write a result's table as UTF-8 CSV, with numbers in full precision.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    columns = csv_export.columns_of(result)
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.writelines(csv_export.lines(columns))
