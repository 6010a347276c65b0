"""Find a model file, and read its TOML in whichever way an editor saved it."""

import json
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from dynopt.core import limits
from dynopt.core.errors import InputError, suggestion

_LONGEST_FILE = 10 * limits.TEXT_LENGTH
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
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
    """The tables of a TOML file. Bytes of a legacy code page are harmless in comments and the description."""
    text = _decoded(path)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError("Its brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(_syntax_message(text, str(error))) from None
    meant = {key: value for key, value in document.items() if key.lower() != "description"}
    if _UNDECODED in text and _UNDECODED in repr(meant):
        lines = enumerate(text.split("\n"), 1)
        number = next(
            (k for k, line in lines if _UNDECODED in re.sub(r"(?i)^\s*description.*|#.*", "", line)), 1
        )
        raise InputError(_encoding_message(number))
    return document


def _decoded(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    limits.enforce("Bytes in a model file", len(data), _LONGEST_FILE)
    # JSON's rule tells UTF-8, 16 and 32 apart, with or without a byte-order mark.
    text = data.decode(json.detect_encoding(data), errors="replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("It is not a text file. A model is written in TOML.")
    text = unicodedata.normalize("NFC", text)  # macOS may store an accent apart from its letter
    text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u2009\u202f]", " ", text))
    text = re.sub(r"\r+\n?", "\n", text).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"(?im)^```(toml)? *$", "", text)  # the fence of a model copied from Markdown


def _syntax_message(text: str, cause: str) -> str:
    place = re.search(r"at line (\d+)", cause)
    number = int(place[1]) if place else text.rstrip().count("\n") + 1
    line = text.split("\n")[number - 1].strip()[:200]
    if _UNDECODED in line.partition("#")[0]:
        return _encoding_message(number)
    hint = next(
        (f"\n{hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line.partition("#")[0])), ""
    )
    shown = "".join(letter if letter.isprintable() else " " for letter in line)
    return f"It is not valid TOML: {cause}\n    {shown}{hint}"


def _encoding_message(line: int) -> str:
    return (
        f"Line {line} is not UTF-8, and its code page cannot be told. Save the file with the encoding UTF-8."
    )


def _files_beside(path: str) -> list[str]:
    try:
        return [str(other) for other in Path(path).parent.glob("*.toml")]
    except (OSError, ValueError):
        return []
