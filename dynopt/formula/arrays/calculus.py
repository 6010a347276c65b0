"""Derivatives of formulas in arrays, again as formulas in arrays.

A gradient runs backward through products and sums, so that it costs about as much as the value. Between two
such operations it runs forward, as for numbers, so a branch that is not taken never reaches the result.
A derivative along a direction runs forward throughout. The two together apply a Hessian without forming it.

In here an elementwise derivative may have a smaller shape than its node, and is then meant to be broadcast.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import repeat

from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.chain_rule import Partials, chained
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import ONE, ZERO, Node, broadcast
from dynopt.formula.table import ARRAY_OPERATIONS, with_order

_STATE = graph.symbol("all the variables")  # stands for the array of which the variables are the entries

Origins = dict[Node | None, tuple[list[int], list[int]]]


def _origins(numbers: Sequence[Node], places: Mapping[Node, int]) -> Origins:
    """For each array, where its entries stand among `numbers`, and which they are. None has the others."""
    indices = list(map(places.get, numbers, repeat(-1)))
    if -1 not in indices:
        return {_STATE: (list(range(len(numbers))), indices)}
    origins: Origins = defaultdict(lambda: ([], []))
    for position, number in enumerate(numbers):
        if number in places:
            source, index = _STATE, places[number]
        elif number.op == "entry":
            source, index = number.args[0], number.value
        else:
            source, index = None, position
        origins[source][0].append(position)
        origins[source][1].append(index)
    return origins


@collector_paused()
def gradient(function: Node, variables: Sequence[Node]) -> Node:
    """The gradient of a number, as a vector."""
    return _Backward(function, variables).gradient()


class _Backward:
    def __init__(self, function: Node, variables: Sequence[Node]) -> None:
        self.places = {variable: place for place, variable in enumerate(variables)}
        self.order = graph.dependents([function], variables)
        self.moving = {*variables, *self.order, _STATE}
        self.seeds: dict[Node, list[Node]] = defaultdict(list)
        self.entry_seeds: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
        self.partials: dict[Node, Partials] = {}
        for node in self.order:
            if node.op not in ARRAY_OPERATIONS:
                found = chained(node, [self.through(arg, node) for arg in node.args], self.partials)
                self.partials[node] = {leaf: slope for leaf, slope in found.items() if slope is not ZERO}
        self.send(function, ONE)

    def through(self, arg: Node, user: Node) -> Partials:
        """Partials reach back over the elementwise operations of one shape."""
        if arg not in self.moving:
            return {}
        return self.partials[arg] if arg in self.partials and arg.shape == user.shape else {arg: ONE}

    def send(self, node: Node, seed: Node) -> None:
        if seed is ZERO or node not in self.moving:
            return
        if node in self.places:
            self.entry_seeds[_STATE].append((self.places[node], seed))
        elif node.op == "entry":
            self.entry_seeds[node.args[0]].append((node.value, seed))
        else:
            self.seeds[node].append(seed)

    def adjoint(self, node: Node, shape: tuple[int, ...]) -> Node:
        terms = self.seeds.pop(node, [])
        if node in self.entry_seeds:
            indices, seeds = zip(*sorted(self.entry_seeds.pop(node), key=lambda item: item[0]), strict=True)
            size = len(self.places) if node is _STATE else nodes.size_of(node)
            terms.append(
                nodes.reshape(nodes.moved(nodes.stack(seeds), range(len(seeds)), indices, size), shape)
            )
        return graph.add(terms)

    def gradient(self) -> Node:
        for node in reversed(self.order):
            if node in self.seeds or node in self.entry_seeds:
                self.pass_on(node, self.adjoint(node, node.shape))
        shape = (len(self.places),)
        return broadcast(self.adjoint(_STATE, shape), shape)

    def pass_on(self, node: Node, seed: Node) -> None:
        if node in self.partials:
            for leaf, slope in self.partials[node].items():
                share = seed * slope
                if leaf.shape != node.shape and share is not ZERO:
                    share = nodes.summed_to(broadcast(share, node.shape), leaf.shape)
                self.send(leaf, share)
            return
        seed = broadcast(seed, node.shape)
        if node.op == "stack":
            self.unstack(node, seed)
        elif adjoint := ARRAY_OPERATIONS[node.op].adjoint:
            for place, arg in enumerate(node.args):
                if arg in self.moving:
                    self.send(arg, adjoint(node, seed, place))

    def unstack(self, node: Node, seed: Node) -> None:
        for source, (positions, indices) in _origins(node.args, self.places).items():
            if source is None:
                for position in positions:
                    if node.args[position] in self.moving:
                        self.send(node.args[position], nodes.entry(seed, position))
            elif source is _STATE:
                self.seeds[source].append(nodes.moved(seed, positions, indices, len(self.places)))
            elif source in self.moving:
                share = nodes.moved(seed, positions, indices, nodes.size_of(source))
                self.send(source, nodes.reshape(share, source.shape))


@collector_paused()
def tangents(formulas: Sequence[Node], variables: Sequence[Node], direction: Node) -> list[Node]:
    """The derivative of each number or array along the vector `direction`, in its own shape."""
    return _Forward(formulas, variables).along(direction)


@collector_paused()
def columns(numbers: Sequence[Node], variables: Sequence[Node]) -> list[tuple[Node, ...]]:
    """The derivatives of the numbers in each variable in turn."""
    forward, size = _Forward(nodes.packed(numbers), variables), len(variables)
    units = (nodes.data([float(k == column) for k in range(size)]) for column in range(size))
    return [nodes.flattened(forward.along(unit)) for unit in units]


class _Forward:
    def __init__(self, formulas: Sequence[Node], variables: Sequence[Node]) -> None:
        self.formulas = formulas
        self.places = {variable: place for place, variable in enumerate(variables)}
        self.order = [node for node in graph.dependents(formulas, variables) if node.op != "entry"]
        self.known: dict[Node, Partials] = {}

    def along(self, direction: Node) -> list[Node]:
        self.known = {_STATE: {0: direction}}
        for node in self.order:
            tangent = self.derived(node)
            self.known[node] = {} if tangent is ZERO else {0: tangent}
        return [broadcast(self.tangent(formula), formula.shape) for formula in self.formulas]

    def tangent(self, node: Node) -> Node:
        if node in self.places:
            return nodes.entry(self.known[_STATE][0], self.places[node])
        if node.op == "entry":
            return nodes.entry(self.whole(node.args[0]), node.value)
        return self.known.get(node, {}).get(0, ZERO)

    def whole(self, node: Node) -> Node:
        """The tangent in the node's own shape, or ZERO."""
        tangent = self.tangent(node)
        return tangent if tangent is ZERO or node is _STATE else broadcast(tangent, node.shape)

    def derived(self, node: Node) -> Node:
        if node.op == "stack":
            return self.stacked(node)
        operation = ARRAY_OPERATIONS.get(node.op)
        args = list(map(self.whole if operation else self.tangent, node.args))
        if all(arg is ZERO for arg in args):
            return ZERO
        if operation is None:
            return chained(node, [{} if arg is ZERO else {0: arg} for arg in args], self.known).get(0, ZERO)
        if operation.tangent:
            return operation.tangent(node, *args)
        return operation.build(*with_order(args, node.value)) if operation.build else ZERO

    def stacked(self, node: Node) -> Node:
        terms = []
        for source, (positions, indices) in _origins(node.args, self.places).items():
            if source is None:
                terms.append(self.of_others(node, positions))
            elif (tangent := self.whole(source)) is not ZERO:
                terms.append(nodes.moved(tangent, indices, positions, len(node.args)))
        return graph.add(terms)

    def of_others(self, node: Node, positions: list[int]) -> Node:
        numbers = [ZERO] * len(node.args)
        for position in positions:
            numbers[position] = self.tangent(node.args[position])
        return ZERO if all(number is ZERO for number in numbers) else nodes.stack(numbers)
