"""Any value of a result as JSON, with its large arrays, formulas and records in tables of their own."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.endings import Reason, Status, ending_from_words
from dynopt.core.errors import InputError
from dynopt.core.records import RECORDS, field_names, from_fields, record_name
from dynopt.formula.graph import Node
from dynopt.io.saved.archive import HEADER
from dynopt.io.saved.definitions import problem_from
from dynopt.io.saved.formulas import FormulaTable, formulas_from
from dynopt.io.saved.schema import CodedReasons, record_named
from dynopt.systems.search.log import Log

_LONGEST_INLINE = 64  # a search logs thousands of short vectors, too many for a member each


def encoded(result: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. The last record is the result, whose arrays go under their own names."""
    if (kind := record_name(result)) is None:
        raise InputError(
            f"save takes a result, a system or a Problem, and then a path, not a {type(result).__name__}."
        )
    writer = _Writer()
    writer.record(kind, result, named=True)
    return {"formulas": writer.formulas.rows, "records": writer.records}, writer.arrays


def decoded(header: Mapping[str, Any], arrays: Mapping[str, Any], objective: Any = None) -> Any:
    reader = _Reader(formulas_from(header["formulas"], arrays), arrays)
    for kind, stored in header["records"]:
        fields = {name: reader.value(value) for name, value in stored.items()}
        known = record_named(kind)
        if known is None:
            raise InputError(
                f"it holds a {kind!r:.40}, which is not known here.",
                advice="Upgrade dynopt or, if that is a class of your own, define it first.",
            )
        if known.join is from_fields and fields.keys() - field_names(known.cls):
            raise InputError(
                f"it holds a {kind!r:.40} in a form that this release lacks.", advice="Upgrade dynopt."
            )
        reader.records.append(
            problem_from(fields, objective) if kind == "problem" else known.join(known.cls, fields)
        )
    return reader.records[-1]


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.formulas = FormulaTable(self.arrays)
        self.records: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id from being reused

    def record(self, kind: str, item: Any, *, named: bool = False) -> int:
        if id(item) not in self._seen:
            fields = RECORDS[kind].split(item)
            stored = {name: self.value(value, name if named else "") for name, value in fields.items()}
            self._seen[id(item)] = len(self.records), item
            self.records.append([kind, stored])
        return self._seen[id(item)][0]

    def value(self, item: Any, name: str = "") -> Any:
        item = item.item() if isinstance(item, np.generic) else item
        if isinstance(item, float):
            return item if math.isfinite(item) else {"float": repr(item)}
        if kind := record_name(item):
            return {"record": self.record(kind, item)}
        if isinstance(item, Status):
            return {"status": item.value}
        if item is None or isinstance(item, int | str):
            return item
        if isinstance(item, complex):
            return {"complex": [self.value(item.real), self.value(item.imag)]}
        if isinstance(item, np.ndarray):
            return self._array(item, name)
        if isinstance(item, Node):
            return {"formula": self.formulas.place(item)}
        if type(item) is tuple:
            return [self.value(part, name and f"{name}.{index}") for index, part in enumerate(item)]
        if isinstance(item, list | Log):
            return {"list" if isinstance(item, list) else "log": [self.value(part) for part in item]}
        if isinstance(item, Mapping):
            return {"mapping": [[self.value(key), self.value(part)] for key, part in item.items()]}
        raise InputError(
            f"A file cannot hold a {type(item).__name__}.",
            advice="If it is a class of your own, declare it with dynopt.stored.",
        )

    def _array(self, array: Any, name: str) -> Any:
        if not name and array.dtype == float and array.ndim == 1 and len(array) <= _LONGEST_INLINE:
            return {"vector": [self.value(entry) for entry in array.tolist()]}
        name = name if name and name != HEADER else f"parts/{len(self.arrays)}"
        if array.dtype.kind in "biufcSU":
            self.arrays[name] = array
            return {"array": name}
        kinds = set(map(type, set(array.flat)))
        if kinds == {Reason}:
            return self.value(CodedReasons(_codes(array, Reason), tuple(reason.value for reason in Reason)))
        if not kinds <= {Status}:
            raise InputError("A file cannot hold an array of Python objects.")
        self.arrays[name] = _codes(array, Status)
        return {"statuses": [name, [status.value for status in Status]]}


def _codes(array: Any, words: type[StrEnum]) -> Any:
    codes = np.zeros(array.shape, dtype=np.int8)
    for code, word in enumerate(words):
        codes[array == word] = code
    return codes


class _Reader:
    def __init__(self, formulas: list[Node], arrays: Mapping[str, Any]) -> None:
        self._formulas, self._arrays = formulas, arrays
        self.records: list[Any] = []

    def value(self, stored: Any) -> Any:
        if isinstance(stored, list):
            items = tuple(map(self.value, stored))
            is_ending_of_version_1 = tuple(map(type, items)) == (Status, str)
            return ending_from_words(*items) if is_ending_of_version_1 else items
        if not isinstance(stored, dict):
            return stored
        ((tag, content),) = stored.items()
        match tag:
            case "record":
                return self.records[content]
            case "vector":
                return checks.frozen(np.array(self.value(content), dtype=float))
            case "array":
                return checks.frozen(self._arrays[content])
            case "statuses":
                return np.array([Status(word) for word in content[1]], dtype=object)[self._arrays[content[0]]]
            case "formula":
                return self._formulas[content]
            case "status":
                return Status(content)
            case "float":
                return float(content)
            case "complex":
                return complex(*self.value(content))
            case "list":
                return list(self.value(content))
            case "log":
                return Log(self.value(content))
            case "mapping":
                return dict(self.value(content))
        raise ValueError(f"there is no value of the type {tag!r:.30}")
