"""Equations of motion as people write them, of any order, reduced to one formula for each state.

While they are read, x′ and x″ are names like any other: "x'" and "x''". In a map, x′ is the next value.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from dynopt.core import limits
from dynopt.core.errors import InputError, listing
from dynopt.core.parameters import fresh_name
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.arrays.writing import written_out_if_small
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.formula.parse.declared_arrays import all_entries, define_array, read_data, read_shapes
from dynopt.formula.parse.definitions import defined_names, read_definitions, sources_in
from dynopt.formula.parse.implicit import solved_for
from dynopt.formula.parse.reading import blaming, finished, reader_for
from dynopt.formula.parse.scope import Definition, Scope, is_undefined_function, substituted, sympy_parts
from dynopt.formula.parse.tokens import tokenize
from dynopt.formula.shapes import Shape, ShapeError, common_shape, squeezed

_FORM = (
    'equations must map the name of each state to a formula, as in {"x": "-x"}, or be a list of equations.'
)


class FirstOrder(NamedTuple):
    """The states, with any derivatives after all the others, and the rate or next value of each."""

    states: tuple[str, ...]
    outputs: tuple[Node, ...]
    time: str
    shapes: dict[str, Shape]


@collector_paused()
def read_equations(
    equations: Any,
    define: Mapping[Any, Any] | None,
    scope: Scope,
    velocity: str | None = None,
    shapes: object = None,
    data: object = None,
) -> FirstOrder:
    """Read a dictionary or a list of equations. The scope gains their states and their definitions.

    The derivative of a state x is the state v_x, or for the first state, `velocity` if that is given.
    A state that is in `shapes` becomes one for each of its entries.
    """
    keys, sources = _keys_and_sources(equations)
    scope.meet([*keys, *sources, *sources_in(define)])
    read_data(data, [*sources, *sources_in(define)], scope)
    defined = [*defined_names(define, scope), *scope.definitions]
    arrays = read_shapes(shapes, [*keys, *sources], defined, scope)
    time = _independent_variable(keys or sources, defined, scope)
    orders = _orders_of_keys(keys, scope) if keys else _orders_of_list(sources, time, defined, scope)
    _check_states(orders, scope)
    if not arrays:
        _check_count(orders, len(sources))
    lefts = [name + "'" * order for name, order in orders.items()] if keys else None
    taken = {*scope.declared, *defined, *orders}
    entries = all_entries(arrays, taken - arrays.keys())
    whole_orders, orders = orders, _orders_of_entries(orders, entries)
    scope.declared |= orders.keys()
    taken |= orders.keys()
    if time in scope.declared:
        raise InputError(f"{time!r} cannot be both the time and a state or parameter.")
    scope.time = time or fresh_name("t", taken)
    rates = _reduced(orders, {*taken, scope.time}, scope, velocity)
    scope.states = rates.keys()
    scope.declared |= rates.keys()
    highest = [name + "'" * order for name, order in orders.items()]
    scope.declared.update(highest)
    for name, shape in arrays.items():
        _define_derivatives(name, shape, entries[name], whole_orders[name], scope)
    read_definitions(define, scope)
    for name, definition in scope.definitions.items():
        scope.refuse_unknown(definition.names, f"The definition of {name}")
    sides, used = _sides(lefts, sources, scope)
    _check_count(orders, len(sides))
    scope.declared.difference_update(highest)

    explicit = solved_for(graph.symbols(highest), sides, is_coupled=not used.isdisjoint(highest))
    scope.definitions = substituted(scope.definitions, explicit) if scope.definitions else {}
    outputs = written_out_if_small([explicit.get(rate, rate) for rate in rates.values()])
    return FirstOrder(tuple(rates), outputs, scope.time, arrays)


def _orders_of_entries(orders: dict[str, int], entries: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The arrays take the places of their equations, in the order of `shapes`."""
    if unknown := [name for name in entries if name not in orders]:
        raise InputError(
            f"shapes names {listing(unknown)}, which has no equation.",
            advice="A constant array belongs in data.",
        )
    arrays = iter(entries)
    names = [next(arrays) if name in entries else name for name in orders]
    return {entry: orders[name] for name in names for entry in entries.get(name, (name,))}


def _define_derivatives(name: str, shape: Shape, entries: Sequence[str], order: int, scope: Scope) -> None:
    """The array x, and x′ and so on up to its order. Below that, x′ is called v_x too."""
    define_array(name, shape, entries, scope)
    for lower in range(1, order):
        states = [scope.name(entry + "'" * lower) for entry in entries]
        define_array(name + "'" * lower, shape, states, scope)
        if "v_" * lower + name not in scope:
            define_array("v_" * lower + name, shape, states, scope)
    define_array(name + "'" * order, shape, [entry + "'" * order for entry in entries], scope)


def _keys_and_sources(equations: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(equations, Mapping):
        pairs = [pair for key, source in equations.items() for pair in _pairs(key, source)]
        keys, sources = [key for key, _ in pairs], [source for _, source in pairs]
    elif isinstance(equations, Iterable) and not isinstance(equations, str):
        keys, sources = [], list(equations)
    else:
        keys, sources = [], [equations]
    if not sources or not (keys or all(isinstance(s, str) or hasattr(s, "free_symbols") for s in sources)):
        raise InputError(_FORM)
    if not keys:
        sources = [row for source in sources for row in _rows(source)]
    limits.enforce("Variables", len(sources), limits.VARIABLES)
    return keys, sources


def _pairs(key: Any, source: Any) -> Iterable[tuple[Any, Any]]:
    """A SymPy matrix of states, with the matrix of their rates, is a pair for each entry."""
    if not (getattr(key, "is_Matrix", False) and hasattr(key, "tolist")):
        return [(key, source)]
    rates: Any = source.as_explicit() if getattr(source, "is_MatrixExpr", False) else source
    if not getattr(rates, "is_Matrix", False) or len(rates) != len(key):
        raise ShapeError(f"The states {key} need a SymPy matrix with a formula for each.")
    return zip(key, rates, strict=True)


def _rows(equation: Any) -> list[Any]:
    """An equation between SymPy's matrices is one for each entry."""
    if not getattr(getattr(equation, "lhs", None), "is_Matrix", False):
        return [equation]
    left, right = (side.doit().as_explicit() for side in equation.args)
    return [equation.func(a, b, evaluate=False) for a, b in zip(left, right, strict=True)]


def _advanced(part: Any, scope: Scope) -> tuple[str, Any, int] | None:
    """For SymPy's nth derivative of x(t) in a flow, or x(t + n) in a map: the name x, the symbol t, and n."""
    call = part.expr if part.is_Derivative else part
    if not is_undefined_function(call) or len(call.args) != 1:
        return None
    shift, time = call.args[0].as_coeff_Add()
    if type(time).__name__ != "Symbol" and not (time.is_Dummy and time in part.free_symbols):
        return None
    if part.is_Derivative:
        return call.name, time, int(part.derivative_count)
    if not scope.continuous and shift.is_Integer and shift > 0:
        return call.name, time, int(shift)
    return None


def _advanced_in(source: Any, defined: Collection[str], scope: Scope) -> list[tuple[str, Any, int]]:
    """All of those in an equation, from the left, but for functions that are defined or of a bound symbol."""
    found = (_advanced(part, scope) for part in sympy_parts([source]))
    return [item for item in found if item and item[0] not in defined and item[1] in source.free_symbols]


def _independent_variable(sources: Sequence[Any], defined: Collection[str], scope: Scope) -> str | None:
    """The name of the symbol that SymPy's states are functions of, if there are any."""
    times = set()
    for source in sources:
        if not isinstance(source, str):
            times |= {time for _, time, _ in _advanced_in(source, defined, scope)}
            if getattr(source, "is_Function", False):
                times |= source.free_symbols
    if len(times) > 1:
        raise InputError(
            f"The states must be functions of one time, not of {listing(sorted(map(str, times)))}."
        )
    return scope.name(times.pop()) if times else None


def _orders_of_keys(keys: Sequence[Any], scope: Scope) -> dict[str, int]:
    orders: dict[str, int] = {}
    for key in keys:
        name = scope.name(key)
        state = name.rstrip("'")
        if state in orders:
            raise InputError(f"equations names the state {state} twice.")
        orders[state] = max(1, len(name) - len(state))
    return orders


def _orders_of_list(
    sources: Sequence[Any], time: str | None, defined: Collection[str], scope: Scope
) -> dict[str, int]:
    """The highest derivative of each state. Each equation brings in the first state that is new in it."""
    orders: dict[str, int] = {}
    leading: dict[str, None] = {}
    for source in sources:
        if isinstance(source, str):
            words = [token.text for token in tokenize(source) if token.text.endswith("'")]
            found = [(word.rstrip("'"), word.count("'")) for word in words]
            found = [(name, order) for name, order in found if name not in defined]
        else:
            found = [(name, order) for name, _, order in _advanced_in(source, defined, scope)]
        for name, order in found:
            orders[name] = max(order, orders.get(name, 0))
        new = [name for name, _ in found if name not in leading]
        leading |= dict.fromkeys(new[:1])
    return {name: orders[name] for name in (*leading, *orders)}


def _check_states(orders: Mapping[str, int], scope: Scope) -> None:
    if not orders:
        missing = "a derivative" if scope.continuous else "a next value, such as x(t + 1)"
        raise InputError(f"{_FORM} None of these holds {missing}.")
    for name, order in orders.items():
        if name in scope.declared:
            raise InputError(f"{name!r} cannot be both a variable and a parameter.")
        if order > 1 and not scope.continuous:
            raise InputError(f"A map looks one step ahead, and not {order}: give {name}'s past a state.")
        limits.enforce("The order of an equation", order, limits.NESTING)


def _check_count(orders: Mapping[str, int], count: int) -> None:
    if len(orders) != count:
        raise InputError(
            f"Each of the states {listing(orders)} needs one equation, but there are {count} in all.",
            advice="A quantity that follows from the states belongs in define.",
        )


def _reduced(
    orders: Mapping[str, int], taken: set[str], scope: Scope, velocity: str | None
) -> dict[str, Node]:
    """The symbol for the rate of each state: the next state, or else the highest derivative."""
    rates: dict[str, Node] = {}
    holders = {name: name for name in orders}  # the state that holds each one's derivative of this order
    for order in range(1, max(orders.values()) + 1):
        for name, holder in list(holders.items()):
            derivative = name + "'" * order
            if order == orders[name]:
                rates[holder] = graph.symbol(derivative)
                del holders[name]
                continue
            is_first = holder == next(iter(orders))
            holders[name] = fresh_name(velocity if velocity and is_first else f"v_{holder}", taken)
            taken.add(holders[name])
            rates[holder] = graph.symbol(holders[name])
            scope.definitions[derivative] = Definition(rates[holder], (), (holders[name],))
    return rates


def _sides(
    lefts: Sequence[str] | None, sources: Sequence[Any], scope: Scope
) -> tuple[list[tuple[Node, Node]], set[str]]:
    """The two sides of each equation, and names among which are all that the right sides use."""
    sides: list[tuple[Node, Node]] = []
    used: set[str] = set()
    for place, source in enumerate(sources):
        subject = f"Equation {place + 1}" if lefts is None else "The equation of " + lefts[place].rstrip("'")
        with blaming(subject):
            reader = reader_for(source, scope)
            if lefts is None:
                left, right = reader.equation()
                used |= graph.free_names([right])
            else:
                left, right = scope.value(lefts[place], set()), reader.expression()
                used |= reader.names
            sides += _by_entry(left, finished(right), is_explicit=lefts is not None)
        scope.refuse_unknown(reader.names, subject)
    return sides, used


def _by_entry(left: Node, right: Node, *, is_explicit: bool) -> Iterable[tuple[Node, Node]]:
    if not (left.shape or right.shape):
        return [(left, right)]
    if squeezed(left.shape) == squeezed(right.shape):
        right = nodes.reshape(right, left.shape)
    fits = all(k in (1, own) for k, own in zip(right.shape[::-1], left.shape[::-1], strict=False))
    if is_explicit and not (fits and len(right.shape) <= len(left.shape)):
        raise ShapeError(f"The formula has the shape {right.shape}, and the state has {left.shape}.")
    shape = common_shape((left.shape, right.shape))
    return zip(*(nodes.entries(graph.broadcast(side, shape)) for side in (left, right)), strict=True)
