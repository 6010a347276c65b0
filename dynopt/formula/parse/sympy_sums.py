"""Keep a long Sum or Product from SymPy as one array of its terms."""

from contextlib import suppress
from functools import partial
from typing import Any

import sympy
from sympy.matrices.expressions.matexpr import MatrixElement

from dynopt.core.errors import FormulaError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node
from dynopt.formula.parse.from_matrices import MatrixReader
from dynopt.formula.parse.from_sympy import Indices, SympyReader
from dynopt.formula.parse.scope import is_undefined_function
from dynopt.formula.parse.terms import IrregularError, Terms, applied_to_each, is_long, parts_at, variables_at
from dynopt.formula.parse.vocabulary import times


class SympySumReader(SympyReader):
    def series(self, expr: Any, ranges: Any, indices: Indices, depth: int) -> Node:
        if self.scope.keeps_sums and ranges and not indices:
            with suppress(FormulaError):  # written out, the sum is either read after all or gets its message
                first, last = (self.whole_number(end, indices, depth) for end in ranges[-1][1:])
                if is_long(last - first + 1, self.count_terms(expr, indices, depth)):
                    return _TermReader(self, Terms()).series(expr, ranges, indices, depth)
        return super().series(expr, ranges, indices, depth)

    def count_terms(self, expr: Any, indices: Indices, depth: int) -> int:
        """About as many as its innermost sums have, judged by the middle term of each."""
        if not isinstance(expr, sympy.Sum | sympy.Product):
            return max((self.count_terms(arg, indices, depth) for arg in expr.args), default=1)
        count = 1
        for index, *ends in reversed(expr.limits):
            first, last = (self.whole_number(end, indices, depth) for end in ends)
            count *= max(0, last - first + 1)
            indices = indices | {index: graph.const((first + last) // 2)}
        return count * self.count_terms(expr.function, indices, depth)


class MatrixSumReader(SympySumReader, MatrixReader):
    """The same, where there are matrices."""


class _TermReader(SympyReader):
    """Reads all the `terms` at once. What uses none of their indices is left to the `plain` reader."""

    def __init__(self, plain: SympyReader, terms: Terms) -> None:
        vars(self).update(vars(plain))
        self.plain, self.terms = plain, terms

    def value(self, expr: Any, indices: Indices, depth: int) -> Node:
        if not expr.has(*indices):
            return self.plain.value(expr, {}, depth)
        if isinstance(expr, sympy.Indexed | MatrixElement):
            return self.picked(expr, indices, depth)
        if is_undefined_function(expr):
            args = [self.value(arg, indices, depth) for arg in expr.args]
            return applied_to_each(self.scope.definitions.get(expr.name), args, self.names)
        if isinstance(expr, sympy.Piecewise) and expr.has(sympy.Sum):
            raise IrregularError  # a slope runs backward through a sum, even where its branch is not taken
        if isinstance(expr, sympy.Derivative | sympy.Subs) or getattr(expr, "is_Matrix", False):
            raise IrregularError
        return super().value(expr, indices, depth)

    def picked(self, expr: Any, indices: Indices, depth: int) -> Node:
        whole, *subscripts = expr.args
        if whole.has(*indices):
            raise IrregularError
        places = [self.terms.whole_numbers(self.value(each, indices, depth)) for each in subscripts]
        if isinstance(expr, sympy.Indexed):
            return variables_at(places, partial(self.indexed, whole))
        return parts_at(self.plain.value(whole, {}, depth), places)

    def series(self, expr: Any, ranges: Any, indices: Indices, depth: int) -> Node:
        if not ranges:
            return self.value(expr.function, indices, depth)
        is_sum = isinstance(expr, sympy.Sum)
        if self.terms.indices and not is_sum:
            raise IrregularError
        index, *ends = ranges[-1]
        inner = self.terms.inner(index, *(self.value(end, indices, depth) for end in ends))
        vectors = {name: nodes.data(values) for name, values in inner.indices.items()}
        values = _TermReader(self.plain, inner).series(expr, ranges[:-1], vectors, depth)
        if is_sum:
            return self.terms.sums(inner, values)
        return nodes.pairwise(times, inner.checked(values))
