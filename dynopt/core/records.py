"""Which classes a saved file may hold. Each class says so itself, with `stored`.

A record's name and the names of its fields are the file format, and files that users have stored depend on
them. A class may move or be renamed freely. A field that is added needs a default. If one is renamed or
changes its meaning, give the record a `join` that translates the old fields.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from dynopt.core.errors import InputError

Fields = dict[str, Any]
Class = TypeVar("Class", bound=type)


class Record(NamedTuple):
    """`split` takes an object of the class apart into fields, and `join` puts it together again."""

    cls: type
    split: Callable[[Any], Fields]
    join: Callable[[Any, Fields], Any]


RECORDS: dict[str, Record] = {}
_NAMES: dict[type, str] = {}


def field_names(cls: type) -> tuple[str, ...]:
    """Those of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return tuple(getattr(cls, "_fields", ()))


def fields_of(item: object) -> Fields:
    return {name: getattr(item, name) for name in field_names(type(item))}


def from_fields(cls: Callable[..., Any], fields: Fields) -> Any:
    return cls(**fields)


def stored(
    name: str,
    *,
    split: Callable[[Any], Fields] = fields_of,
    join: Callable[[Any, Fields], Any] = from_fields,
) -> Callable[[Class], Class]:
    """A decorator that lets `save` write a dataclass or a named tuple, and `load` read it.

    A file holds the name and the fields, and no code. So `load` can only rebuild a class that the running
    program has declared.

    Args:
        name: what files call the class. It must never change.
        split: gives the fields of an object, by name. By default they are those of the class.
        join: makes the object from its class and those fields.

    Returns:
        The decorator, which leaves the class as it is.

    >>> import dynopt as dy
    >>> from dataclasses import dataclass
    >>> @dy.stored("example.reading")
    ... @dataclass
    ... class Reading:
    ...     level: float
    >>> dy.save(Reading(2.5), "reading.npz")
    >>> dy.load("reading.npz").level
    2.5
    """

    def declare(cls: Class) -> Class:
        earlier = RECORDS.get(name)
        # A notebook declares the same class anew whenever its cell is run.
        if earlier and earlier.cls.__qualname__ != cls.__qualname__:
            raise InputError(f"The name {name!r} already stands for {earlier.cls.__qualname__} in files.")
        RECORDS[name] = Record(cls, split, join)
        _NAMES[cls] = name
        return cls

    return declare


def record_name(item: object) -> str | None:
    """None for an object that is no record. A subclass may behave otherwise, so it is none."""
    return _NAMES.get(type(item))
