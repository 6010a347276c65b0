"""Output files appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dynopt.core.errors import InputError


def as_path(path: Any) -> Path:
    """A file name as a Path, with `~` expanded."""
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"path must be the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(name))


@contextmanager
def atomic_path(path: Any) -> Iterator[Path]:
    """A temporary sibling of `path`, with the same suffix. It replaces `path` only if the block succeeds."""
    given = as_path(path)
    try:
        if given.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"Cannot write {given}: it names a folder, and not a file.")
        if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
            yield given
            return
        target = Path(os.path.realpath(given))  # so that a link stays a link
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {given}: the folder {target.parent} does not exist.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {given}: the file is read-only.")
        temporary = target.with_name(f".dynopt-{secrets.token_hex(8)}{given.suffix}")
        temporary.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {given}: {error.strerror or error}.") from error
