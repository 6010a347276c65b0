"""The entry point: it runs a command, and turns whatever ends it into a message and an exit status."""

import codecs
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from dynopt.cli import arguments
from dynopt.core.errors import InputError

RESULT, WENT_WRONG, BAD_INPUT = 0, 1, 2
INTERRUPTED, CLOSED_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE

_ADVICE: dict[str | None, str] = {  # for an argument that is missing
    "box": "Pass --box {subject}=LOW:HIGH.",
    "guess": "Pass --guess NAME=VALUE or --bounds NAME=LOW:HIGH.",
}
_IN_ASCII = {"×": "x", "−": "-", "≤": "<=", "≥": ">=", "±": "+/-", "·": "*", "…": "...", "∞": "inf"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = sys.argv[1:] if argv is None else list(argv)
    codecs.register_error("dynopt", _spell_in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dynopt")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return _run(words)
            finally:
                print(end="", flush=True)
    except InputError as error:
        if advice := _ADVICE.get(error.missing):
            return _complain(f"{error.cause} {advice.format(subject=error.subject)}", BAD_INPUT)
        return _complain(str(error), BAD_INPUT)
    except KeyboardInterrupt:
        return _complain("Interrupted.", INTERRUPTED)
    except BrokenPipeError:
        _abandon_output()
        return CLOSED_PIPE
    except MemoryError:
        return _complain("Out of memory. Try a smaller grid or model.", WENT_WRONG)
    except OSError as error:
        _abandon_output()
        return _complain(f"{error}.", WENT_WRONG)
    except Exception as error:
        if os.environ.get("DYNOPT_DEBUG"):
            raise
        return _complain(f"Internal error: {error!r:.300}. Set DYNOPT_DEBUG=1 to see where.", WENT_WRONG)


def _run(words: Sequence[str]) -> int:
    if not words:
        arguments.parser().print_help(sys.stderr)
        return BAD_INPUT
    try:
        given = arguments.parse(words)
    except SystemExit:  # argparse has printed the help or the version
        return RESULT
    if given["command"] == "models":
        from dynopt.cli.catalogue import show_models

        show_models(given.get("model"), as_json="json" in given)
        return RESULT
    from dynopt.cli.commands import execute

    return RESULT if execute(given) else WENT_WRONG


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Stand in for a character that the terminal's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    return _IN_ASCII.get(letter) or ascii(letter)[1:-1], error.start + 1


def _complain(message: str, status: int) -> int:
    with suppress(OSError):
        print(f"dynopt: {message}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    _complain(f"warning: {message}", RESULT)


def _abandon_output() -> None:
    """Python flushes standard output again as it exits, and would print that failure."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
