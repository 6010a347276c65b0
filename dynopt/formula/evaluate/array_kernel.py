"""Numeric evaluation of a graph that holds arrays, and of its derivative along any direction."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.arrays import calculus, nodes
from dynopt.formula.evaluate.array_program import ArrayProgram, Registers
from dynopt.formula.graph import Node

_PARAMS, _POINT, _DIRECTION = 1, 2, 3  # the stages of a program
_WORKSPACE_ENTRIES = 1 << 20  # of the largest array of a batch: wide enough for BLAS, and 8 MB
_FEW_COLUMNS = 200  # so many directions are one quick batch, whatever the pattern
_SPARSE_ROW = 64  # the mean number of entries in a row, above which a Jacobian does not count as sparse
_MOST_ASSEMBLED = 20_000_000  # entries of a sparse Jacobian: 240 MB
_LARGEST_FORMED = 1000  # variables, whose dense Jacobian is factored in a fraction of a second


class ArrayKernel:
    """Stands in for a Kernel. Products go to BLAS or to the sparse routines."""

    is_wide = True

    def __init__(self, variables: Sequence[Node], params: Sequence[Node], outputs: Sequence[Node]) -> None:
        self._inputs = params, variables
        self._blocks = nodes.packed(outputs)
        self.size = sum(map(nodes.size_of, self._blocks))
        self._latest: dict[ArrayProgram, tuple[bytes, Registers]] = {}

    @cached_property
    def _values(self) -> ArrayProgram:
        return ArrayProgram(self._inputs, self._blocks)

    @cached_property
    def _tangents(self) -> ArrayProgram:
        variables = self._inputs[1]
        direction = nodes.direction(len(variables))
        return ArrayProgram((*self._inputs, direction), calculus.tangents(self._blocks, variables, direction))

    @cached_property
    def is_affine(self) -> bool:
        """Whether the Jacobian is the same at every point, as that of linear constraints is."""
        return not any(_POINT in step.args for steps in self._tangents.steps for step in steps)

    @cached_property
    def _is_sparse(self) -> bool:
        return self.sparse_jacobian(*self._anywhere()) is not None

    def _anywhere(self) -> tuple[Array, Array]:
        """A point and parameters with nothing special about them, which show the Jacobian's pattern."""
        params, point = (np.random.default_rng(0).uniform(0.5, 1, len(given)) for given in self._inputs)
        return point, params

    @property
    def cost(self) -> int:
        """The operations for one point."""
        return self._values.cost

    def batch(self, variables: Array, params: Array, *, quick: bool = False) -> Array:
        """Outputs `(outputs, N)` from variables `(variables, N)` and params `(params,)` or `(params, N)`."""
        program = self._values
        if params.ndim == 1:
            return self._columns(program, self._with_params(program, params), _POINT, variables)
        result = np.empty((self.size, variables.shape[1]))
        params = np.broadcast_to(params, (len(params), variables.shape[1]))
        for part in _parts(program, variables.shape[1]):
            registers = program.fed(program.constants, _PARAMS, params[:, part])
            result[:, part] = program.fed(registers, _POINT, variables[:, part])[program.result]
        return result

    def bound(self, params: Array) -> Callable[[Array], Any]:
        """The function from one point's array to its outputs."""
        return lambda point: self.batch(point[:, None], params)[:, 0]

    def point(self, variables: Sequence[float], params: Sequence[float]) -> list[float]:
        column = np.array(variables, dtype=float)[:, None]
        values: list[float] = self.batch(column, np.array(params, dtype=float))[:, 0].tolist()
        return values

    def linearized(self, point: Array, params: Array) -> Callable[[Array], Array]:
        """The Jacobian at one point, as the function that multiplies directions `(variables, K)`."""
        program, registers = self.at(point, params)
        return lambda directions: self._columns(program, registers, _DIRECTION, directions)

    def fill_jacobians(self, matrices: Array, points: Array, params: Array) -> None:
        """Write the Jacobian at each point, with its row of `params`. The batch is whichever are more."""
        size = points.shape[1]
        if len(points) <= size or size > _FEW_COLUMNS:
            for matrix, point, own in zip(matrices, points, params, strict=True):
                self._fill_jacobian(matrix, point, own)
            return
        program = self._tangents
        for part in _parts(program, len(points)):
            registers = program.fed(program.constants, _PARAMS, np.ascontiguousarray(params[part].T))
            registers = program.fed(registers, _POINT, np.ascontiguousarray(points[part].T))
            for column, unit in enumerate(np.eye(size)):
                matrices[part, :, column] = program.fed(registers, _DIRECTION, unit[:, None])[
                    program.result
                ].T

    def _fill_jacobian(self, matrix: Array, point: Array, params: Array) -> None:
        size = matrix.shape[1]
        assembled = self.sparse_jacobian(point, params) if size > _FEW_COLUMNS and self._is_sparse else None
        if assembled is not None:
            matrix[:] = assembled.toarray()
            return
        program, registers = self.at(point, params)
        for part in _parts(program, size):
            units = np.eye(size, len(range(size)[part]), -part.start)
            matrix[:, part] = program.fed(registers, _DIRECTION, units)[program.result]

    def sparse_jacobian(self, point: Array, params: Array) -> Any:
        """The Jacobian at one point as a SciPy sparse matrix, or None if it has too many entries."""
        from dynopt.formula.evaluate.assembly import assembled

        most = min(_SPARSE_ROW * max(self.size, len(point)), _MOST_ASSEMBLED)
        return assembled(*self.at(point, params), len(point), most)

    def is_factorable(self) -> bool:
        """Whether the Jacobian is small, or else sparse with factors that stay so."""
        from dynopt.formula.evaluate.assembly import elimination_work

        if len(self._inputs[1]) <= _LARGEST_FORMED:
            return True
        matrix = self.sparse_jacobian(*self._anywhere())
        return matrix is not None and elimination_work(matrix) <= _LARGEST_FORMED**3

    def at(self, point: Array, params: Array) -> tuple[ArrayProgram, Registers]:
        """The program of the derivative, with all done that does not depend on the direction."""
        program = self._tangents
        return program, program.fed(self._with_params(program, params), _POINT, point.reshape(-1, 1).copy())

    def _with_params(self, program: ArrayProgram, params: Array) -> Registers:
        """A run asks with the same parameters at every step."""
        key, latest = params.tobytes(), self._latest.get(program)
        if latest is None or latest[0] != key:
            column = np.array(params, dtype=float).reshape(-1, 1)
            latest = self._latest[program] = key, program.fed(program.constants, _PARAMS, column)
        return latest[1]

    def _columns(self, program: ArrayProgram, registers: Registers, stage: int, values: Array) -> Array:
        if values.shape[1] == 1:
            column: Array = program.fed(registers, stage, values)[program.result]
            # A result that an earlier stage computed is kept for the next call, so the caller gets a copy.
            return column.copy() if column is registers[program.result] else column
        result = np.empty((self.size, values.shape[1]))
        for part in _parts(program, values.shape[1]):
            after = program.fed(registers, stage, np.ascontiguousarray(values[:, part]))
            result[:, part] = after[program.result]
        return result


def _parts(program: ArrayProgram, total: int) -> list[slice]:
    width = max(1, _WORKSPACE_ENTRIES // program.largest)
    return [slice(first, first + width) for first in range(0, total, width)]
