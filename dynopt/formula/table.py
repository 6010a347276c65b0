"""The table of operations: all that any part of dynopt knows about one. `operations/` fills it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from dynopt.core.checks import Array
    from dynopt.formula.graph import Node
    from dynopt.formula.interval_arithmetic import Enclosed
    from dynopt.formula.shapes import Shape


class Span(NamedTuple):
    """The numbers between `low` and `high`, with the finite ends if it is `closed`."""

    low: float = -math.inf
    high: float = math.inf
    closed: bool = True


REALS = Span()
POSITIVE = Span(0, closed=False)
NOT_NEGATIVE = Span(0)
UNIT = Span(-1, 1)
DERIVATIVE_ORDERS = range(21)


@dataclass(frozen=True, kw_only=True)
class Operation:
    """One operation. Each function takes the arguments, and after them the order if there are `orders`.

    Attributes:
        name: the `op` of its nodes. Saved files hold it, so it never changes.
        arity: the number of arguments, or None for any number.
        orders: the whole numbers that a node may hold as its `value`: an exponent, or a derivative's order.
        spellings: the name that calls it in a formula, and then its aliases, SymPy's among them.

        value: on floats. It may raise where it is undefined or overflows.
        source: the same as a Python expression in {0}, {1}, ..., where that beats a call.
        array: on arrays, into `out=`.
        compiled: on the compiled engine's packs. By default, the C library's function of this name.
        lowering: the graph that numeric code runs in its place. It stands in for the four above.
        precise: `precise(context, ...)` in mpmath. By default, the context's function of this name.
        sympy: `sympy(module, ...)` in SymPy. By default, the module's function of this name.
        is_exact: `is_exact(result, ...)` says that no rounding took place, so that constants may fold.

        slopes: `slopes(node, *arguments)` gives the partial derivative in each argument.
        branch: in place of `slopes`, `branch(node, *derivatives of the arguments)` gives the derivative.
        slope_margin: positive where the operation is defined, if its slope's formula holds beyond that.

        domain: where a function of one argument is defined.
        partial: it is undefined somewhere, in a way that `domain` cannot say.
        image: holds all its values.
        monotone: 1 if it never falls on its domain, -1 if it never rises, and otherwise 0.
        kink: a formula in the arguments, away from whose zeros it is smooth.
        jumps: the value may jump there, and not only a derivative.

        enclosure: on intervals; see `operations.enclosures`. By default it follows from `monotone`.
        definition: in place of `enclosure`, the graph that interval code encloses.
        inverses: for each argument, `inverse(result, ...)` encloses what the result implies for it. NaN
            implies nothing. By default the argument is narrowed to the `domain`.
    """

    name: str
    arity: int | None = 1
    orders: range | None = None
    spellings: tuple[str, ...] = ()

    value: Callable[..., float | None] | None = None
    source: str | None = None
    array: Callable[..., Any] | None = None
    compiled: Callable[..., Any] | None = None
    lowering: Callable[..., Node] | None = None
    precise: Callable[..., Any] | None = None
    sympy: Callable[..., Any] | None = None
    is_exact: Callable[..., bool] | None = None

    slopes: Callable[..., tuple[Node, ...]] | None = None
    branch: Callable[..., Node] | None = None
    slope_margin: Callable[..., Node] | None = None

    domain: Span = REALS
    partial: bool = False
    image: Span = REALS
    monotone: int = 0
    kink: Callable[..., Node] | None = None
    jumps: bool = False

    enclosure: Callable[..., Enclosed] | None = None
    definition: Callable[..., Node] | None = None
    inverses: tuple[Callable[..., Array], ...] = ()

    @property
    def is_total(self) -> bool:
        """Whether it has a value wherever its arguments do."""
        return self.domain == REALS and not self.partial

    @property
    def is_positive(self) -> bool:
        """Whether it is never 0 or less, although floating point may round it to 0."""
        return self.image.low > 0 or (self.image.low == 0 and not self.image.closed)

    def in_mpmath(self, context: Any, *args: Any) -> Any:
        return self.precise(context, *args) if self.precise else getattr(context, self.name)(*args)

    def in_sympy(self, module: Any, *args: Any) -> Any:
        return self.sympy(module, *args) if self.sympy else getattr(module, self.name)(*args)


@dataclass(frozen=True, kw_only=True)
class ArrayOperation(Operation):
    """An operation that is not elementwise. It has no form for numbers: code that needs one writes it out.

    Attributes:
        shape: `shape(value, *shapes of the arguments)`. It raises a ShapeError where they do not fit.
        build: `build(*arguments)`, and after them any value: the node, simplified.
        on_batch: `on_batch(node)` is the function of the arguments' numbers. Each array has a last axis for
            the batch, of length 1 where all its members agree. A sparse matrix comes as it is.
        on_intervals: `on_intervals(node, function)` encloses it, given the function that `on_batch` made.
            See `operations.array_enclosures`.
        rearranges: it only moves or repeats entries. So it rounds nothing, and needs no `on_intervals`.
        reduces: it combines the entries along the axes that are the node's `value`.
        written: `written(node, *arguments)`, from and to NumPy arrays of nodes that are numbers.
        work: `work(node)` is the number of operations that writing it out takes. By default, its size.
        tangent: `tangent(node, *tangents)`. By default the operation is linear, and its own tangent.
        adjoint: `adjoint(node, seed, place)` carries the adjoint of the node to one of its arguments.
    """

    shape: Callable[..., Shape]
    build: Callable[..., Node] | None = None
    on_batch: Callable[[Node], Callable[..., Array]] | None = None
    on_intervals: Callable[[Node, Callable[..., Array]], Callable[..., Any]] | None = None
    rearranges: bool = False
    reduces: bool = False
    written: Callable[..., Any] | None = None
    work: Callable[[Node], float] | None = None
    tangent: Callable[..., Node] | None = None
    adjoint: Callable[[Node, Node, int], Node] | None = None


@dataclass(frozen=True)
class Builtin:
    """A function that a formula may call, with `least` to `most` arguments."""

    build: Callable[..., Node]
    least: int = 1
    most: float = 1


OPERATIONS: dict[str, Operation] = {}
ARRAY_OPERATIONS: dict[str, ArrayOperation] = {}  # these are among the OPERATIONS too
FUNCTIONS: dict[str, Builtin] = {}
ALIASES: dict[str, str] = {}


def with_order(args: Any, order: object) -> tuple[Any, ...]:
    """The arguments as the functions of a record take them."""
    return tuple(args) if order is None else (*args, order)
