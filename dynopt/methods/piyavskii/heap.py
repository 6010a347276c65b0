"""A priority queue of tuples that never changes, so that a search's states can share it.

A heap is None, or `(least, left, right)`. It is a Braun tree, whose two sides differ in size by at most
one, so each operation builds O(log size) new nodes.
"""

from functools import reduce
from typing import Any

from dynopt.core.records import Fields, fields_of

Heap = Any


def pushed(heap: Heap, item: Any) -> Heap:
    if heap is None:
        return item, None, None
    least, left, right = heap
    if item < least:
        least, item = item, least
    return least, pushed(right, item), left


def replaced(heap: Heap, item: Any) -> Heap:
    """The heap with `item` in place of its least item."""
    _, left, right = heap
    if right is not None and right[0] < left[0]:
        if right[0] < item:
            return right[0], left, replaced(right, item)
    elif left is not None and left[0] < item:
        return left[0], replaced(left, item), right
    return item, left, right


def with_sorted_heap(envelope: Any) -> Fields:
    """An envelope's fields for a file, which holds its heap's items in rising order, and not the shape."""
    items, trees = [], [envelope.heap]
    while trees:
        if tree := trees.pop():
            items.append(tree[0])
            trees += tree[1:]
    return fields_of(envelope) | {"heap": tuple(sorted(items))}


def with_rebuilt_heap(cls: type, fields: Fields) -> Any:
    return cls(**fields | {"heap": reduce(pushed, fields["heap"], None)})
