"""The shapes of arrays, and NumPy's rules for combining them."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from dynopt.core.errors import FormulaError

Shape: TypeAlias = tuple[int, ...]


class ShapeError(FormulaError):
    """Arrays that do not fit each other. A reader adds the position."""


def common_shape(shapes: Iterable[Shape]) -> Shape:
    """The shape of an elementwise result."""
    common: Shape = ()
    for shape in shapes:
        if not common:
            common = shape
        elif shape and shape != common:
            try:
                common = np.broadcast_shapes(common, shape)
            except ValueError:
                hint = "; for a matrix product write '@'" if common[-1] == shape[0] else ""
                raise ShapeError(f"The shapes {common} and {shape} do not broadcast together{hint}") from None
    return common


def squeezed(shape: Shape) -> Shape:
    """Without its axes of length 1, so that a vector and SymPy's column are alike."""
    return tuple(length for length in shape if length > 1)


def product_shape(left: Shape, right: Shape) -> Shape:
    """The shape of `left @ right`."""
    if not (0 < len(left) <= 2 and 0 < len(right) <= 2):
        raise ShapeError(f"'@' takes vectors and matrices, not the shapes {left} and {right}")
    if left[-1] != right[0]:
        hint = "; a '.T' may be missing" if left[0] == right[0] or left[-1] == right[-1] else ""
        raise ShapeError(
            f"The shapes {left} and {right} cannot be multiplied, since {left[-1]} is not {right[0]}{hint}"
        )
    return left[:-1] + right[1:]


def reduced_shape(shape: Shape, axes: Shape) -> Shape:
    """What remains when `axes` are summed over."""
    if not axes or sorted(set(axes)) != list(axes) or axes[0] < 0 or axes[-1] >= len(shape):
        raise ShapeError(f"The shape {shape} has no axis {', '.join(map(str, axes))}")
    return tuple(length for axis, length in enumerate(shape) if axis not in axes)
