"""A graph with arrays as a list of NumPy calls on registers.

Every register has a last axis for the batch, whose length is 1 where all members agree. So data is never
repeated, and its product with a whole batch is one call of BLAS. Like operations on numbers are gathered
into vectors, as on a Tape.

The inputs come in stages, such as the parameters, then a point, then a direction. Each step belongs to the
last stage on which it depends, so what earlier stages decide is computed once.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.arrays.data import check_density, dense
from dynopt.formula.collector import collector_paused
from dynopt.formula.evaluate.tape import Rows, as_rows
from dynopt.formula.graph import Node
from dynopt.formula.lowering import lower_elementwise
from dynopt.formula.operations.linear_algebra import product_work
from dynopt.formula.table import ARRAY_OPERATIONS, OPERATIONS

Registers = list[Any]
Part = tuple[Rows, Rows]  # where some rows go, and which rows of their register they are


class Step(NamedTuple):
    """`registers[out] = function(*registers[args])`. `node` is what it computes, or None if it gathers."""

    function: Callable[..., Any]
    args: tuple[int, ...]
    out: int
    node: Node | None
    spent: list[int]  # the registers that nothing reads afterwards


class ArrayProgram:
    """Computes the entries of `outputs`, numbers or arrays, in one column for each member of a batch.

    Attributes:
        steps: for each stage. Stage 0 holds what is constant, and stage k + 1 is that of `inputs[k]`.
        constants: the registers after stage 0.
        largest: the most entries of any register that depends on an input.
        cost: the entries of all those together, and of the data that they multiply.
    """

    @collector_paused()
    def __init__(self, inputs: Sequence[Sequence[Node] | Node], outputs: Sequence[Node]) -> None:
        self.steps: list[list[Step]] = [[] for _ in range(len(inputs) + 1)]
        self.largest = self.cost = 1
        self.constants: Registers = [None] * (len(inputs) + 1)  # register k is the input of stage k
        self._stages = list(range(len(self.constants)))
        self._addresses: dict[Node, tuple[int, int]] = {}  # a register, and the first row in it
        self._gathered: dict[tuple[Node, ...] | Node, int] = {}
        self._inputs = [(given,) if isinstance(given, Node) else tuple(given) for given in inputs]
        outputs = self._lowered(outputs)
        self._plan(graph.walk(outputs, into_variables=False))
        self.result = self._gather(outputs, fresh=True)
        self._mark_spent()
        del self._addresses, self._gathered, self._inputs
        self._run(self.constants, 0)

    def fed(self, registers: Registers, stage: int, values: Array) -> Registers:
        """The registers after one more stage, whose input is `(entries, N)` or `(entries, 1)`."""
        registers = registers.copy()
        registers[stage] = values
        self._run(registers, stage)
        return registers

    def _run(self, registers: Registers, stage: int) -> None:
        read = registers.__getitem__
        with np.errstate(all="ignore"):
            for function, args, out, _, spent in self.steps[stage]:
                registers[out] = function(*map(read, args))
                for register in spent:
                    registers[register] = None

    # Interval code has its own versions of these four.

    def _lowered(self, outputs: Sequence[Node]) -> Sequence[Node]:
        return lower_elementwise(outputs)

    def _is_constant(self, node: Node) -> bool:
        return node.number is not None

    def _constants(self, numbers: list[Node]) -> Array:
        return np.array([node.number for node in numbers], dtype=float).reshape(-1, 1)

    def _function(self, node: Node) -> Callable[..., Any]:
        operation = ARRAY_OPERATIONS.get(node.op)
        return operation.on_batch(node) if operation and operation.on_batch else _elementwise(node.op)

    def _plan(self, order: list[Node]) -> None:
        """Make a step for each array, and one for all the numbers that share an operation and a depth."""
        numbers = list(filter(self._is_constant, order))
        self.constants[0] = self._constants(numbers)
        self._addresses.update({node: (0, row) for row, node in enumerate(numbers)})
        stages, depths = dict.fromkeys(numbers, 0), dict.fromkeys(numbers, 0)
        levels: dict[tuple[int, Any], list[Node]] = defaultdict(list)
        for node in order:
            if node.is_variable:
                self._addresses[node] = self._variable(node.args), 0
            if node.is_variable or node.op in ("symbol", "direction"):
                stages[node], depths[node] = self._stages[self._address(node)[0]], 0
            elif node not in stages:
                stages[node] = stage = max(map(stages.__getitem__, node.args), default=0)
                depths[node] = depth = 1 + max(map(depths.__getitem__, node.args), default=0)
                is_alone = node.shape or node.op in ARRAY_OPERATIONS
                if node.op != "entry":
                    levels[depth, node if is_alone else (stage, node.op, node.value)].append(node)
        for (_, key), members in sorted(levels.items(), key=lambda item: item[0][0]):
            register = self._array(key) if isinstance(key, Node) else self._like_numbers(members)
            self._addresses.update({node: (register, row) for row, node in enumerate(members)})

    def _array(self, node: Node) -> int:
        if node.op == "data":
            values = node.value.values
            return self._step(lambda: values if node.value.is_sparse else values[..., None], (), node, 0)
        if node.op == "stack":
            return self._gather(node.args)
        stays_sparse = nodes.is_sparse(node) or node.op in ("matmul", "rows")
        args = [self._operand(arg, stays_sparse and place == 0) for place, arg in enumerate(node.args)]
        size = 0 if nodes.is_sparse(node) else nodes.size_of(node)
        register = self._step(self._function(node), args, node, size)
        if node.op == "matmul" and self._stages[register]:
            self.cost += int(product_work(node))
        return register

    def _operand(self, node: Node, stays_sparse: bool) -> int:
        """A register that holds this node alone. Sparse data is filled in, unless it `stays_sparse`."""
        if node.shape and (stays_sparse or not nodes.is_sparse(node)):
            return self._addresses[node][0]
        if node not in self._gathered:
            register, row = self._address(node)
            if node.shape:
                check_density(node.shape)
            function = _densified if node.shape else partial(_row, row)
            self._gathered[node] = self._step(function, [register], None, nodes.size_of(node))
        return self._gathered[node]

    def _like_numbers(self, members: list[Node]) -> int:
        args = [self._gather(column) for column in zip(*(node.args for node in members), strict=True)]
        return self._step(self._function(members[0]), args, members[0], len(members))

    def _address(self, node: Node) -> tuple[int, int]:
        if node.op == "entry":
            return self._addresses[node.args[0]][0], node.value
        if node not in self._addresses:
            # A table of a million inputs is made only if one of them is asked for by itself.
            for stage, members in enumerate(self._inputs, 1):
                if node in members:
                    self._addresses.update({member: (stage, row) for row, member in enumerate(members)})
                    break
            else:
                raise KeyError(f"{node.value} is not among the inputs")
        return self._addresses[node]

    def _variable(self, symbols: tuple[Node, ...]) -> int:
        """The register of a stack of symbols, which is mostly a run of the inputs."""
        for stage, members in enumerate(self._inputs, 1):
            if symbols[0] not in self._addresses and symbols[0] in members:
                first = members.index(symbols[0])
                if members[first : (end := first + len(symbols))] == symbols:
                    return self._step(partial(_row, slice(first, end)), [stage], None, len(symbols))
        return self._gather(symbols)

    def _gather(self, blocks: Sequence[Node], *, fresh: bool = False) -> int:
        """The register that holds these numbers and arrays, one after another."""
        key = tuple(blocks)
        if key in self._gathered and not fresh:
            return self._gathered[key]
        numbers: dict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        sources: list[int] = []
        parts: list[Part] = []
        size = 0
        for block in blocks:
            if block.shape:
                sources.append(self._operand(block, False))
                end = size + nodes.size_of(block)
                parts.append((slice(size, end), slice(None)))
                size = end
            else:
                register, row = self._address(block)
                places, rows = numbers[register]
                places.append(size)
                rows.append(row)
                size += 1
        sources += numbers
        parts += [(_rows(places), _rows(rows)) for places, rows in numbers.values()]
        function = partial(_joined, size, parts) if fresh or len(parts) > 1 else partial(_row, parts[0][1])
        self._gathered[key] = self._step(function, sources, None, size)
        return self._gathered[key]

    def _step(self, function: Callable[..., Any], args: Sequence[int], node: Node | None, size: int) -> int:
        limits.enforce("Entries of an array in the formula", size, limits.ARRAY_ENTRIES)
        stage, out = max((self._stages[arg] for arg in args), default=0), len(self._stages)
        self._stages.append(stage)
        self.constants.append(None)
        self.steps[stage].append(Step(function, tuple(args), out, node, []))
        if stage:
            self.largest = max(self.largest, size)
            self.cost += size
        return out

    def _mark_spent(self) -> None:
        """A register is dropped after its last use, unless a later stage may need it again and again."""
        last = {
            arg: (stage, step)
            for stage, steps in enumerate(self.steps)
            for step in steps
            for arg in step.args
        }
        for register, (stage, step) in last.items():
            if self._stages[register] == stage:
                step.spent.append(register)


def constant_values(blocks: Sequence[Node]) -> Array:
    """The entries of arrays that hold no symbol, one after another."""
    program = ArrayProgram((), blocks)
    return np.asarray(program.constants[program.result][:, 0])


def _rows(indices: list[int]) -> Rows:
    """As `as_rows`, but a repeated row is repeated, since a register must have its full size."""
    rows = np.array(indices, dtype=np.intp)
    return rows if len(rows) > 1 and rows[0] == rows[1] else as_rows(rows)


def _row(rows: Rows | int, array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])[rows]


def _joined(size: int, parts: list[Part], *arrays: Array) -> Array:
    result = np.empty((size, max([array.shape[-1] for array in arrays])))
    for (places, rows), array in zip(parts, arrays, strict=True):
        result[places] = array.reshape(-1, array.shape[-1])[rows]
    return result


def _densified(matrix: Any) -> Array:
    return dense(matrix)[..., None]


def _elementwise(op: str) -> Callable[..., Any]:
    function = OPERATIONS[op].array
    if function is None:
        raise KeyError(f"{op} has no form for arrays")
    if isinstance(function, np.ufunc):
        return function

    def into_new(*args: Array) -> Array:
        out = np.empty(np.broadcast(*args).shape)
        function(*args, out=out)
        return out

    return into_new
