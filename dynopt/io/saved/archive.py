"""The container: an .npz file of plain arrays, one of which is a JSON header."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dynopt.core import limits
from dynopt.core.errors import InputError, LimitError

VERSION = 1
HEADER = "dynopt"
_LARGEST_CONTENT = 4 * 8 * limits.ARRAY_ENTRIES


def write(file: IO[bytes], header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"version": VERSION, **header}, allow_nan=False, separators=(",", ":"))
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in {HEADER: np.array(text.encode()), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. An InputError says why the file is not for this release of dynopt."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError("it is not a file that dynopt.save wrote.")
        with zipfile.ZipFile(file) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if HEADER not in members:
                raise InputError("it is an archive, but not one that dynopt.save wrote.")
            if (size := sum(member.file_size for member in members.values())) > _LARGEST_CONTENT:
                raise LimitError(f"it unpacks to {size:,} bytes, over the limit of {_LARGEST_CONTENT:,}.")
            header = json.loads(_array(archive, members.pop(HEADER)).item())
            if type(version := header["version"]) is not int or version < 1:
                raise ValueError("its version is no whole number")
            if version > VERSION:
                raise InputError(
                    f"it has format version {version}, and this release stops at {VERSION}. Upgrade dynopt."
                )
            return header, {name: _array(archive, member) for name, member in members.items()}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """The shape is checked against the bytes that are there, before any memory is set aside for it."""
    with archive.open(member) as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
        if dtype.kind not in "biufcSU":
            raise ValueError(f"{member.filename} is no plain array")
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(f"{member.filename} has the wrong length")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
