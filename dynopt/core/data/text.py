"""Read a text file in whichever way an editor or a spreadsheet saved it."""

import json
import re
import sys
import unicodedata
from pathlib import Path

from dynopt.core import limits
from dynopt.core.errors import InputError

STANDARD_INPUT = Path("-")
UNDECODED = "\N{REPLACEMENT CHARACTER}"  # stands for each byte of a legacy code page


def read_text(path: Path, most_bytes: int) -> str:
    """The text with plain line ends, spaces and minus signs. The path `-` is standard input."""
    try:
        if path == STANDARD_INPUT:
            data = sys.stdin.buffer.read(most_bytes + 1)
        else:
            with path.open("rb") as file:
                data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    limits.enforce("Bytes in the file", len(data), most_bytes)
    # JSON's rule tells UTF-8, 16 and 32 apart, with or without a byte-order mark.
    text = data.decode(json.detect_encoding(data), errors="replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("It is not a text file.")
    text = unicodedata.normalize("NFC", text)  # macOS may store an accent apart from its letter
    text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u2009\u202f]", " ", text))
    return re.sub(r"\r+\n?", "\n", text).replace("\N{MINUS SIGN}", "-")


def encoding_message(line: int) -> str:
    return (
        f"Line {line} is not UTF-8, and its code page cannot be told. Save the file with the encoding UTF-8."
    )
