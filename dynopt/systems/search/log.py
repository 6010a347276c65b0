"""A growing sequence that never changes, so that a search's states share it and a step copies nothing."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")


class Log(Sequence[Item]):
    """A sequence that grows at its end in constant time. Logs of one run share one list."""

    __slots__ = ("_items", "_length")

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._items = list(items)
        self._length = len(self._items)

    def plus(self, item: Item) -> "Log[Item]":
        if len(self._items) == self._length:
            self._items.append(item)
        if self._items[self._length] is not item:  # another branch of the run took that place
            return Log([*self, item])
        longer = object.__new__(Log)
        longer._items, longer._length = self._items, self._length + 1
        return longer

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Item]:
        return islice(self._items, self._length)

    def __getitem__(self, index: Any) -> Any:
        places = range(self._length)[index]
        return [self._items[place] for place in places] if isinstance(index, slice) else self._items[places]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __hash__(self) -> int:
        return self._length

    def __reduce__(self) -> tuple[Any, ...]:
        return Log, (list(self),)

    def __repr__(self) -> str:
        return repr(list(self))
