"""Find a model file, and read it as tables."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from dynopt.core import limits
from dynopt.core.data.text import STANDARD_INPUT, UNDECODED, encoding_message, read_text
from dynopt.core.errors import InputError, suggestion

_LONGEST_FILE = 10 * limits.TEXT_LENGTH
_ODE_EQUATION = re.compile(r"(?im)^ *[\w\[\].]+('|/dt|\(t\+1\)) *=")  # no line of TOML begins so
_HINTS = {
    r"[“”„‘’«»]": 'Use straight quotes (") in place of the curly ones.',
    r"=\s*-?\d+,\d": "Write decimals with a point, as in 5.7.",
    r"(?<![\w.])\.\d|\d\.(?![\w.])": "A decimal point needs a digit on each side, as in 0.5.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"\b(None|null)\b": "TOML has no empty value: leave the key out, or write inf for a missing bound.",
    r"^\s*\w+\s*=\s*\(": "Lists take square brackets, and a formula goes in quotes.",
    r"^[^\"']*[^\W\d_a-zA-Z]": 'A name with letters outside ASCII goes in quotes, as in "α" = 1.',
    r"^\s*\w+\s*=[^\"'\[{]*[A-Za-z*/^][^\"']*$": 'Text and formulas go in quotes, as in kind = "momentum".',
    r"^\s*\w+\s*:": "Write key = value, with an equals sign.",
}


def shipped_models() -> dict[str, Path]:
    """The file of each shipped model, by name."""
    package = Path(__file__).resolve().parents[2]
    # A wheel has them inside the package. A checkout, and so an editable install, has them beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def shipped_model(name: str) -> Path | None:
    """The file of a shipped model, whose name may be in any letter case and have underscores for hyphens."""
    return shipped_models().get(name.strip().lower().replace("_", "-"))


def locate(source: Any) -> Path:
    """The user's own file of this name, or else the shipped model."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A model is a path or the name of a shipped model, not {source!r:.60}.")
    name = os.fsdecode(source)
    path = os.path.expanduser(name)
    if name == str(STANDARD_INPUT):
        return STANDARD_INPUT
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path)
    if shipped := shipped_model(name):
        return shipped
    if os.path.isdir(path):
        raise InputError(f"{name!r} is a folder, not a model file.")
    hint = suggestion(name, [*shipped_models(), *_files_beside(path)])
    raise InputError(
        f"There is no file or shipped model named {name!r:.200}.{hint} `dynopt models` lists the latter."
    )


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, or those into which an .ode file translates."""
    text = read_text(path, _LONGEST_FILE)
    text = re.sub(r"(?im)^```\w* *$", "", text)  # the fence of a model copied from Markdown
    if not _is_ode(path, text):
        return _toml_tables(text)
    from dynopt.io.xpp.translation import document_of  # `dynopt models` has no need of NumPy

    return document_of(text)


def _is_ode(path: Path, text: str) -> bool:
    if path.suffix.lower() in (".ode", ".toml"):
        return path.suffix.lower() == ".ode"
    return bool(_ODE_EQUATION.search(text))


def _toml_tables(text: str) -> dict[str, Any]:
    """Bytes of a legacy code page are harmless in comments and the description."""
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError("Its brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(_syntax_message(text, str(error))) from None
    meant = {key: value for key, value in document.items() if key.lower() != "description"}
    if UNDECODED in text and UNDECODED in repr(meant):
        lines = enumerate(text.split("\n"), 1)
        number = next(
            (k for k, line in lines if UNDECODED in re.sub(r"(?i)^\s*description.*|#.*", "", line)), 1
        )
        raise InputError(encoding_message(number))
    return document


def _syntax_message(text: str, cause: str) -> str:
    place = re.search(r"at line (\d+)", cause)
    number = int(place[1]) if place else text.rstrip().count("\n") + 1
    line = text.split("\n")[number - 1].strip()[:200]
    if UNDECODED in line.partition("#")[0]:
        return encoding_message(number)
    hint = next(
        (f"\n{hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line.partition("#")[0])), ""
    )
    shown = "".join(letter if letter.isprintable() else " " for letter in line)
    return f"It is not valid TOML: {cause}\n    {shown}{hint}"


def _files_beside(path: str) -> list[str]:
    try:
        return [str(other) for pattern in ("*.toml", "*.ode") for other in Path(path).parent.glob(pattern)]
    except (OSError, ValueError):
        return []
