"""Machine code that finds all the Taylor coefficients of one flow, up to any order."""

from collections.abc import Sequence
from functools import cache

from dynopt.engines.steppers.compiled.code import Code, Integer, Packs, machine_code, registers
from dynopt.engines.steppers.compiled.elementary import apply
from dynopt.engines.steppers.compiled.packs import Module, Pack, as_pack
from dynopt.engines.steppers.compiled.series import INVERSE_ORDER, ORDER, Series
from dynopt.formula import graph
from dynopt.formula.graph import Node

_FEW_SUMS = 6  # so few cannot keep the processor busy, unless their packs are two vectors wide
_FEWEST_LANES = 4
_SHARE_FOR_SUMS = 0.7  # of the registers. The others hold the terms.


class Expansion:
    """The routine at `address` takes the blocks, the series' values, the unit of time, and the order.

    There is a block of rows for each order from 1 on: the states, the kept coefficients, and the swing. The
    caller fills in the first block's states. The last block gets only states, and only the first two a swing.
    """

    def __init__(self, series: Series) -> None:
        self.series = series
        self._value_rows = {symbol: row for row, symbol in enumerate(series.values)}
        doubles, count = registers()
        self.lanes = max(doubles, _FEWEST_LANES) * (2 if len(series.convolutions) <= _FEW_SUMS else 1)
        self._most_sums = int(_SHARE_FOR_SUMS * count * doubles / self.lanes)
        module = Module(self.lanes)
        self._write(Code(module, "expand", memories=3, integers=1))
        self._code = machine_code(module)
        self.address: int = self._code.get_function_address("expand")

    def _write(self, code: Code) -> None:
        series, width = self.series, len(self.series.states)
        (blocks, values, unit), (order,) = code.memories, code.integers
        with code.variables(code.pack(1.0), *(blocks[i] for i in range(width))) as (inverse, *states):
            for k in code.range(1, order):
                known = {ORDER: k.as_pack(), INVERSE_ORDER: inverse.now}
                known |= {symbol: state.now for symbol, state in zip(series.states, states, strict=True)}
                known |= zip(series.convolutions, self._convolutions(code, blocks, k), strict=True)
                present, inverse.now = blocks + (k - 1) * self.series.rows, (k + 1).inverse()
                for row, node in enumerate(series.kept, width):
                    present[row] = self._evaluate(node, known, values)
                stretch = unit[0] * inverse.now
                for row, (state, rate) in enumerate(zip(states, series.rates, strict=True), self.series.rows):
                    present[row] = state.now = stretch * self._evaluate(rate, known, values)
                with code.when(k < 3):
                    present[self.series.rows - 1] = self._evaluate(series.swing, known, values)
        code.finish()

    def _evaluate(self, formula: Node, known: dict[Node, Pack], values: Packs) -> Pack:
        for node in graph.walk([formula]):
            if node in known:
                continue
            if node in self._value_rows:
                known[node] = values[self._value_rows[node]]
            elif node.number is not None:
                known[node] = as_pack(values.builder, node.number)
            else:
                known[node] = apply(node.op, [known[arg] for arg in node.args])
        return known[formula]

    def _convolutions(self, code: Code, blocks: Packs, k: Integer) -> list[Pack]:
        pairs = list(self.series.convolutions.values())
        loops = -(-len(pairs) // self._most_sums)
        parts = [pairs[len(pairs) * n // loops : len(pairs) * (n + 1) // loops] for n in range(loops)]
        return [total for part in parts for total in self._sums(code, blocks, k, part)]

    def _sums(self, code: Code, blocks: Packs, k: Integer, pairs: Sequence[tuple[int, int]]) -> list[Pack]:
        """From the middle outwards, so that the latest coefficients, which may not be ready, come last."""
        half = k.halved()
        with code.variables(*[code.pack()] * len(pairs)) as totals:
            with code.when((half * 2).equals(k)):
                middle = cache((blocks + (half - 1) * self.series.rows).__getitem__)
                for total, (a, b) in zip(totals, pairs, strict=True):
                    total.now = middle(a) * middle(b) * (0.5 if a == b else 1.0)
            for j in code.range(half + 1, k):
                late = cache((blocks + (j - 1) * self.series.rows).__getitem__)
                early = cache((blocks + (k - j - 1) * self.series.rows).__getitem__)
                for total, (a, b) in zip(totals, pairs, strict=True):
                    total.now += late(a) * early(b)
                    if a != b:
                        total.now += early(a) * late(b)
        return [total.now * 2.0 if a == b else total.now for total, (a, b) in zip(totals, pairs, strict=True)]
