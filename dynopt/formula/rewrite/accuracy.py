"""Restate a formula, as it was typed, in operations that neither overflow nor cancel.

Each rule is an identity, so the formula keeps its values and gains only its removable singularities.
"""

from collections.abc import Sequence

from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import ONE, ZERO, Node, call, make
from dynopt.formula.rewrite.products import (
    PRODUCTS,
    Exponential,
    Factors,
    constant_plus,
    constant_times,
    exponent_of,
    exponentials,
    factors_of,
    multiply,
    product_of,
    regroup_exponentials,
    two_exponentials,
)
from dynopt.formula.rewrite.removable import VANISHING, cancel_zeros

# Every named form holds an operation of the first set. A product can hold one only by a factor of the second.
_TRANSCENDENTAL = VANISHING | {"exp", "pow", "cos", "cosh", "erf", "erfc", "sigmoid"}
_KEY_FACTORS = VANISHING | {"add", "sigmoid", "cosh"}


def accurate(formula: Node, parts: Sequence[Node]) -> Node:
    """The same function in its most accurate form. Its `parts` show at a glance which rules can apply."""
    present = {node.op for node in parts if node.number is None}
    if "sqrt" in present and any(map(_is_power_of_norm, parts)):
        (formula,) = graph.rewrite([formula], _without_root)
    return formula if present.isdisjoint(_TRANSCENDENTAL) else _with_named_forms(formula)


def _is_power_of_norm(node: Node) -> bool:
    """Whether it is ‖x‖ᵖ with p > 1."""
    if node.op not in ("pow", "powi") or node.args[0].op != "sqrt":
        return False
    return nodes.is_sum_of_squares(node.args[0].args[0]) and (_exponent(node).number or 0) > 1


def _without_root(node: Node, args: tuple[Node, ...]) -> Node:
    """‖x‖ᵖ as a power of the sum of squares, whose slope at 0 is not 0/0."""
    node = graph.with_arguments(node, args)
    return node.args[0].args[0] ** (_exponent(node) / 2) if _is_power_of_norm(node) else node


def _exponent(power: Node) -> Node:
    return graph.const(power.value) if power.op == "powi" else power.args[1]


def _with_named_forms(formula: Node) -> Node:
    """Its sigmoids, their logarithms and its removable singularities become operations of their own."""
    moving = [node for node in graph.walk([formula], into_variables=False) if node.number is None]
    # Only what lies above such a function is looked at, and a product only if it may hold a pattern.
    new: dict[Node, Node] = {}
    dividing: set[Node] = set()
    promising: set[Node] = set()
    for node in moving:
        if _divides(node, dividing):
            dividing.add(node)
        if node.op not in _TRANSCENDENTAL and new.keys().isdisjoint(node.args):
            continue
        if node.op in _KEY_FACTORS or (node.op in PRODUCTS and not promising.isdisjoint(node.args)):
            promising.add(node)
        restated = graph.with_arguments(node, tuple([new.get(arg, arg) for arg in node.args]))
        if node.op == "add":
            restated = _complement(restated)
        elif node.op in ("log", "log1p"):
            restated = _logarithm(restated)
        elif node.op in PRODUCTS and node in promising:
            has_sigmoid = any(arg.op == "sigmoid" for arg in restated.args)
            if node in dividing or has_sigmoid:
                restated = _quotient(restated)
        new[node] = graph.broadcast(restated, node.shape)
    return new.get(formula, formula)


def _divides(node: Node, dividing: set[Node]) -> bool:
    if node.op == "div" and node.args[1].number is None:
        return True
    if node.op == "powi" and node.value < 0:
        return True
    return node.op in PRODUCTS and not dividing.isdisjoint(node.args)


def _complement(total: Node) -> Node:
    """1 - sigmoid(u), 1 ± tanh(u) and 1 ± erf(u), and their multiples, which cancel in one tail."""
    split = constant_plus(total)
    if split is None:
        return total
    constant, term = split
    scale, function = constant_times(term)
    ratio = (scale / constant).number
    if function.op == "sigmoid" and ratio == -1:
        return constant * call("sigmoid", -function.args[0])
    if function.op == "erfc" and ratio == -0.5:
        return -scale * call("erfc", -function.args[0])
    if function.op in ("tanh", "erf") and ratio in (1, -1):
        u = function.args[0] if ratio == 1 else -function.args[0]
        return constant * (call("tanh1p", u) if function.op == "tanh" else call("erfc", -u))
    return total


def _logarithm(node: Node) -> Node:
    inner = node.args[0] if node.op == "log" else 1 + node.args[0]
    scale, rest = constant_times(inner)
    logarithm = _logarithm_of(rest) if (scale.number or 0) > 0 else None
    return node if logarithm is None else _log(scale) + logarithm


def _logarithm_of(node: Node) -> Node | None:
    if node.op == "sigmoid":
        return -call("softplus", -node.args[0])
    if node.op == "tanh1p":
        return _log(graph.const(2)) - call("softplus", -2 * node.args[0])
    if node.op == "cosh":
        return call("log_cosh", *node.args)
    if node.op == "erfc":
        return make("log_erfc", node.args, 0)
    if node.op in ("total", "mean") and node.args[0].op == "exp":
        count = nodes.terms_in(node) if node.op == "mean" else 1
        return nodes.reduce("logsumexp", node.args[0].args[0], node.value) - _log(graph.const(count))
    terms = exponentials(node)
    if len(terms) < 2 or not all((term.coefficient.number or 0) > 0 for term in terms):
        return None
    (a, p), *others = terms
    if p is ZERO:
        return _log(a) + call("softplus", _log_of_sum([q + _log(b / a) for b, q in others]))
    return _log_of_sum([q + _log(b) for b, q in terms])


def _log_of_sum(exponents: Sequence[Node]) -> Node:
    return graph.balanced(lambda p, q: call("logaddexp", p, q), exponents)


def _log(constant: Node) -> Node:
    return ZERO if constant is ONE else call("log", constant)


def _quotient(node: Node) -> Node:
    exponents = factors_of(node)
    changed = cancel_zeros(exponents)
    for factor in list(exponents):
        if exponents[factor] < 0 and (pair := two_exponentials(factor)):
            changed |= _invert_sum(exponents, factor, *pair)
        elif exponents[factor] < 0 and factor.op == "expm1" and factor.number is None:
            changed |= _invert_sum(exponents, factor, Exponential(-ONE, ZERO), Exponential(ONE, *factor.args))
        elif exponents[factor] < 0 and factor.op == "cosh" and factor.number is None:
            exponents[call("sech", *factor.args)] -= exponents.pop(factor)
            changed = True
    for factor in list(exponents):
        if factor.op in ("sigmoid", "logistic", "bernoulli"):
            changed |= _absorb_growth(exponents, factor)
    return product_of(exponents) if changed else node


def _logistic(a: Node, b: Node, w: Node) -> Node:
    """1/(a + b·exp(w))."""
    return call("sigmoid", -w) / a if a is b else make("logistic", (a, b, w))


def _invert_sum(exponents: Factors, total: Node, first: Exponential, second: Exponential) -> bool:
    """1/(a·exp(p) + b·exp(q)) is exp(-p)/(a + b·exp(q - p)), if exp(p) is 1 or the numerator holds it."""
    (a, p), (b, q) = first, second
    has_pole = (a.number or 0) * (b.number or 0) < 0
    before = exponents[total]
    for exponent in (p, q):
        regroup_exponentials(exponents, exponent)
    for factor in list(exponents):
        # The share of a sum is a sum of shares, whose poles would have to cancel.
        share = None if has_pole and factor.op == "add" else _share(factor, first, second)
        while share and exponents[factor] > 0 > exponents[total]:
            exponents.update({factor: -1, total: 1})
            multiply(exponents, share, 1)
    if p is ZERO:
        multiply(exponents, _logistic(a, b, q), -exponents.pop(total))
    return exponents[total] != before


def _share(factor: Node, first: Exponential, second: Exponential) -> Node | None:
    """factor/(first + second), where the factor is made of the same exponentials."""
    (a, p), (b, q) = first, second
    shares = {p: _logistic(a, b, q - p), q: _logistic(b, a, p - q)}
    if exponent := exponent_of(factor):
        return shares.get(exponent)
    pair = two_exponentials(factor)
    if pair is None or {term.exponent for term in pair} != {p, q}:
        return None
    weights = {term.exponent: term.coefficient for term in pair}
    if a is b and weights[p] is -weights[q]:
        return weights[q] / a * call("tanh", (q - p) / 2)
    return weights[p] * shares[p] + weights[q] * shares[q]


def _absorb_growth(exponents: Factors, factor: Node) -> bool:
    """exp(w) times a factor that decays as exp(-w) is its mirror image, with no infinity times 0."""
    if factor.op == "bernoulli":
        w = factor.args[0]
        mirrored = make("bernoulli", (-w,), 0)
    else:
        a, b, w = (ONE, ONE, -factor.args[0]) if factor.op == "sigmoid" else factor.args
        mirrored = _logistic(b, a, -w)
    regroup_exponentials(exponents, w)
    growth = call("exp", w)
    count = min(exponents[growth], exponents[factor])
    if count <= 0:
        return False
    exponents.subtract({growth: count, factor: count})
    multiply(exponents, mirrored, count)
    return True
