"""The types of the arguments that many public functions share."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class Symbolic(Protocol):
    """A SymPy expression, symbol, relation or matrix. SymPy itself declares no types."""

    @property
    def free_symbols(self) -> set[Any]: ...


class Cluster(Protocol):
    """A Dask client."""

    get_executor: Callable[..., Executor]


Formula: TypeAlias = str | float | Symbolic
Name: TypeAlias = str | Symbolic
# The keys are names. A Mapping's key type is invariant, so `Name` there would refuse a plain dict[str, ...].
ParameterValues: TypeAlias = Mapping[Any, float]
Positions: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
Range: TypeAlias = tuple[float, float] | Sequence[float]
Box: TypeAlias = Mapping[Any, Range] | ArrayLike
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
Pool: TypeAlias = Executor | Cluster
FilePath: TypeAlias = str | PathLike[str]
