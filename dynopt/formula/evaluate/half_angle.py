"""Sines and cosines of arrays by way of the tangent, to a few ulp and never beyond 1 in size.

With AVX-512, NumPy has a vector routine for the tangent of doubles, but takes their sines one at a time.
"""

import numpy as np
from numpy.lib.introspect import opt_func_info

from dynopt.core.checks import Array

_WORTH_THE_CALLS = 512  # entries, below which the further calls of NumPy cost more than they save


def pays_off() -> bool:
    """Whether NumPy's tangent runs on AVX-512 here, which newer releases call X86_V4."""
    loops = opt_func_info("^tan$", "float64").get("tan", {})
    return any(loop["current"].startswith(("AVX512", "X86_V4")) for loop in loops.values())


def sin(x: Array, out: Array) -> None:
    if x.size < _WORTH_THE_CALLS:
        np.sin(x, out=out)
        return
    half = np.tan(0.5 * x)
    np.divide(half + half, 1 + half * half, out=out)


def cos(x: Array, out: Array) -> None:
    if x.size < _WORTH_THE_CALLS:
        np.cos(x, out=out)
        return
    # The half angle gives only the sign: (1 - t^2)/(1 + t^2) would cancel near the cosine's zeros.
    whole = np.tan(x)
    np.copysign(1 / np.sqrt(1 + whole * whole), whole * np.tan(0.5 * x), out=out)
