"""A priority queue of tuples that never changes, so that a search's states can share it.

A heap is None, or `(least, left, right)`. It is a Braun tree, whose two sides differ in size by at most
one, so each operation builds O(log size) new nodes.
"""

from typing import Any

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
