"""Read SymPy's matrix expressions. There a vector is a matrix of one column, and indices count from 0."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy.matrices import expressions as matrices
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction
from sympy.matrices.expressions.matexpr import MatrixElement

from dynopt.core import limits
from dynopt.core.errors import FormulaError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.array_program import constant_values
from dynopt.formula.graph import Node
from dynopt.formula.parse import vocabulary
from dynopt.formula.parse.from_sympy import Indices, SympyReader
from dynopt.formula.parse.scope import Scope
from dynopt.formula.shapes import ShapeError, squeezed


class MatrixReader(SympyReader):
    def __init__(self, source: Any, scope: Scope, arguments: Mapping[str, Node]) -> None:
        is_matrix = isinstance(source, sympy.MatrixBase)
        super().__init__(sympy.S.Zero if is_matrix else source, scope, arguments)
        if is_matrix:
            self.root = sympy.ImmutableMatrix(source)
        self.root = self.root.xreplace(scope.lengths)

    def expression(self) -> Node:
        return _plain(super().expression())

    def equation(self) -> tuple[Node, Node]:
        left, right = super().equation()
        return _plain(left), _plain(right)

    def convert(self, expr: Any, indices: Indices, depth: int) -> Node:
        def read(part: Any) -> Node:
            return self.value(part, indices, depth)

        if isinstance(expr, MatrixElement):
            return self.element(expr, indices, depth)
        if isinstance(expr, matrices.Trace):
            matrix = read(expr.arg)
            return graph.add(nodes.entry(matrix, k * (matrix.shape[0] + 1)) for k in range(matrix.shape[0]))
        if isinstance(expr, matrices.DotProduct):
            left, right = (nodes.reshape(side, (nodes.size_of(side),)) for side in map(read, expr.args))
            return nodes.matmul(left, right)
        if isinstance(expr, matrices.Determinant):
            return read(self.explicit(expr.arg).det())
        if not getattr(expr, "is_Matrix", False):
            return super().convert(expr, indices, depth)
        if not all(sympy.sympify(length).is_Integer for length in expr.shape):
            raise FormulaError(f"The shape of {expr} must be whole numbers, not {expr.shape}.")
        return graph.broadcast(self.matrix(expr, indices, depth), tuple(map(int, expr.shape)))

    def matrix(self, expr: Any, indices: Indices, depth: int) -> Node:
        shape = tuple(map(int, expr.shape))
        if isinstance(expr, sympy.MatrixSymbol):
            array = self.named(expr.name)
            if squeezed(array.shape) != squeezed(shape):
                raise ShapeError(
                    f"{expr.name} has the shape {shape} in SymPy, but is given as {array.shape}."
                )
            return nodes.reshape(array, shape)
        if isinstance(expr, sympy.MatrixBase):
            return nodes.stack([self.value(entry, indices, depth) for entry in expr], shape)
        if isinstance(expr, matrices.ZeroMatrix | matrices.OneMatrix):
            return graph.const(isinstance(expr, matrices.OneMatrix))
        if isinstance(expr, matrices.Identity):
            from scipy.sparse import identity

            return nodes.data(identity(shape[0]))
        if isinstance(expr, ElementwiseApplyFunction):
            (variable,) = expr.function.variables
            matrix = self.value(expr.expr, indices, depth)
            return self.value(expr.function.expr, indices | {variable: matrix}, depth)
        if isinstance(expr, matrices.DiagMatrix):
            diagonal = nodes.reshape(self.value(expr.args[0], indices, depth), shape[:1])
            return diagonal * self.value(matrices.Identity(shape[0]), indices, depth)
        if isinstance(expr, matrices.Inverse) and math.prod(shape) > limits.SYMBOLIC_STATES:
            return _inverse(expr, self.value(expr.arg, indices, depth))
        is_power = isinstance(expr, matrices.MatPow) and expr.exp.is_Integer and expr.exp > 0
        if type(expr) not in _OPERATIONS and not is_power:
            return self.value(self.explicit(expr), indices, depth)
        args = [self.value(arg, indices, depth) for arg in expr.args]
        if is_power:
            limits.enforce("The power of a matrix", int(expr.exp), limits.NESTING)
            return reduce(nodes.matmul, args[:1] * int(expr.exp))
        return _OPERATIONS[type(expr)](*args)

    def explicit(self, expr: Any) -> Any:
        """What has no form in arrays, such as an inverse, SymPy may still write out if it is small."""
        refusal = f"SymPy's {type(expr).__name__} of the shape {expr.shape} cannot be part of a formula."
        if np.prod(expr.shape) > (limits.SYMBOLIC_STATES if expr.is_square else limits.SYMBOLIC_TERMS):
            raise FormulaError(refusal)
        if isinstance(expr, matrices.Inverse):
            return sympy.ImmutableMatrix(expr.arg.as_explicit().inv())
        written = expr.as_explicit()
        if any(element.parent == expr and not expr.is_symbol for element in written.atoms(MatrixElement)):
            raise FormulaError(refusal)
        return written

    def element(self, expr: Any, indices: Indices, depth: int) -> Node:
        matrix = self.value(expr.parent, indices, depth)
        row, column = (self.whole_number(index, indices, depth) for index in (expr.i, expr.j))
        if not (0 <= row < matrix.shape[0] and 0 <= column < matrix.shape[1]):
            raise FormulaError(f"{expr.parent} has the shape {matrix.shape}, and no entry [{row}, {column}].")
        return nodes.entry(matrix, row * matrix.shape[1] + column)


def _plain(node: Node) -> Node:
    """A matrix of one column as a vector, and one of a single entry as a number."""
    if len(node.shape) == 2 and node.shape[1] == 1:
        return nodes.reshape(node, node.shape[:1] if node.shape[0] > 1 else ())
    return node


def _inverse(expr: Any, matrix: Node) -> Node:
    """A matrix that is too large for SymPy to invert must be a constant."""
    if graph.free_names([matrix]):
        raise FormulaError(
            f"{expr} has the shape {matrix.shape}, and so large an inverse must be of data alone."
        )
    try:
        return nodes.data(np.linalg.inv(constant_values([matrix]).reshape(matrix.shape)))
    except np.linalg.LinAlgError:
        raise FormulaError(f"{expr} does not exist, since the matrix is singular.") from None


def _product(*factors: Node) -> Node:
    """From the right, so that a chain which ends in a vector forms no matrix."""
    arrays = [factor for factor in factors if factor.shape]
    result = reduce(lambda right, left: nodes.matmul(left, right), reversed(arrays))
    return graph.product([factor for factor in factors if not factor.shape]) * result


_OPERATIONS: dict[type, Callable[..., Node]] = {
    matrices.MatAdd: lambda *terms: graph.add(terms),
    matrices.MatMul: _product,
    matrices.Transpose: nodes.transpose,
    matrices.Adjoint: nodes.transpose,
    matrices.HadamardProduct: lambda *factors: graph.product(factors),
    matrices.HadamardPower: vocabulary.raised,
}
