"""The operations with kinks and jumps, and those that restrict a domain."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, ZERO, Node, call, guard, select
from dynopt.formula.interval_arithmetic import Enclosed
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import either_sign, everywhere
from dynopt.formula.table import NOT_NEGATIVE, UNIT, Operation


def _always(result: float, *args: float) -> bool:
    return True


def _sign(x: float) -> float:
    return math.copysign(1, x) if x else 0.0


def _enclose_steps(function: Callable[[Array], Array], a: Array) -> Enclosed:
    result = function(a)
    return result, result[0] != result[1]


def _select(switch: float, above: float, otherwise: float) -> float:
    if math.isnan(switch):
        return math.nan
    return above if switch > 0 else otherwise


def _select_arrays(switch: Array, above: Array, otherwise: Array, out: Array) -> None:
    is_above = switch > 0
    if is_above.all():  # as where a branch only mends one point
        out[...] = above
        return
    out[...] = np.where(is_above, above, otherwise)
    undefined = np.isnan(switch)
    if undefined.any():
        np.copyto(out, np.nan, where=undefined)


def _select_in_sympy(sp: Any, switch: Any, above: Any, otherwise: Any) -> Any:
    if switch.is_number and not (switch.is_real and switch.is_finite):
        return sp.nan
    return sp.Piecewise((above, sp.Gt(switch, 0)), (otherwise, True))


def _enclose_select(switch: Array, above: Array, otherwise: Array) -> Enclosed:
    values = ia.hull(np.where(switch[1] > 0, above, np.nan), np.where(switch[0] <= 0, otherwise, np.nan))
    return values, ~((switch[0] > 0) | (switch[1] <= 0))


def _guard_arrays(margin: Array, inside: Array, out: Array) -> None:
    out[...] = np.where(margin > 0, inside, np.nan)


declare(
    Operation(
        name="abs",
        spellings=("abs", "fabs"),
        value=abs,
        array=np.abs,
        compiled=lambda x: x.call("fabs"),
        precise=lambda mp, u: abs(u),
        sympy=lambda sp, u: sp.Abs(u, evaluate=u.is_number),  # evaluating would assume complex symbols
        is_exact=_always,
        slopes=lambda f, u: (call("sign", u),),
        image=NOT_NEGATIVE,
        kink=lambda u: u,
        enclosure=everywhere(ia.absolute),
        inverses=(either_sign,),
    ),
    Operation(
        name="sign",
        spellings=("sign", "sgn"),
        value=_sign,
        source="1.0 if {0} > 0 else -1.0 if {0} < 0 else {0}",
        array=np.sign,
        compiled=lambda x: x.like(1).where(x.compare(">", 0), x.like(-1).where(x.compare("<", 0), x)),
        is_exact=_always,
        slopes=lambda f, u: (ZERO,),
        image=UNIT,
        monotone=1,
        kink=lambda u: u,
        jumps=True,
        enclosure=partial(_enclose_steps, np.sign),
    ),
    Operation(
        name="floor",
        spellings=("floor",),
        value=lambda x: float(math.floor(x)),
        array=np.floor,
        compiled=lambda x: x.call("floor"),
        is_exact=_always,
        slopes=lambda f, u: (ZERO,),
        monotone=1,
        kink=lambda u: u - call("floor", u + 0.5),
        jumps=True,
        enclosure=partial(_enclose_steps, np.floor),
    ),
    Operation(
        name="min",
        arity=2,
        value=min,
        source="{0} if {0} < {1} else {1} if {0} >= {1} else nan",
        array=np.minimum,
        compiled=lambda a, b: a.where(a.compare("<", b), b.where(a.compare(">=", b), math.nan)),
        precise=lambda mp, a, b: min(a, b),
        sympy=lambda sp, a, b: sp.Min(a, b),
        is_exact=_always,
        branch=lambda f, da, db: select(f.args[0] - f.args[1], db, da),
        kink=lambda a, b: a - b,
        enclosure=everywhere(np.minimum),
        inverses=(lambda z, a, b: ia.pair(z[0], np.inf),) * 2,
    ),
    Operation(
        name="max",
        arity=2,
        value=max,
        source="{0} if {0} > {1} else {1} if {0} <= {1} else nan",
        array=np.maximum,
        compiled=lambda a, b: a.where(a.compare(">", b), b.where(a.compare("<=", b), math.nan)),
        precise=lambda mp, a, b: max(a, b),
        sympy=lambda sp, a, b: sp.Max(a, b),
        is_exact=_always,
        branch=lambda f, da, db: select(f.args[0] - f.args[1], da, db),
        kink=lambda a, b: a - b,
        enclosure=everywhere(np.maximum),
        inverses=(lambda z, a, b: ia.pair(-np.inf, z[1]),) * 2,
    ),
    Operation(
        name="select",  # see `graph.select`
        arity=3,
        value=_select,
        source="{1} if {0} > 0.0 else {2} if {0} <= 0.0 else nan",
        array=_select_arrays,
        compiled=lambda s, a, b: a.where(s.compare(">", 0), b.where(s.compare("<=", 0), math.nan)),
        precise=lambda mp, switch, above, otherwise: above if switch > 0 else otherwise,
        sympy=_select_in_sympy,
        branch=lambda f, _, above, otherwise: select(f.args[0], above, otherwise),
        kink=lambda switch, above, otherwise: switch,
        jumps=True,
        enclosure=_enclose_select,
    ),
    Operation(
        name="guard",  # see `graph.guard`
        arity=2,
        value=lambda margin, inside: inside if margin > 0 else math.nan,
        source="{1} if {0} > 0 else nan",
        array=_guard_arrays,
        compiled=lambda margin, inside: inside.where(margin.compare(">", 0), math.nan),
        precise=lambda mp, margin, inside: inside if margin > 0 else mp.nan,
        sympy=lambda sp, margin, inside: inside,
        is_exact=_always,
        branch=lambda f, _, inside: ZERO if inside is ZERO else guard(f.args[0], inside),
        partial=True,
        enclosure=lambda margin, inside: (np.where(margin[1] > 0, inside, np.nan), ~(margin[0] > 0)),
    ),
    Operation(
        name="zero",  # see `graph.zero_on_domain`
        value=lambda u: 0.0 * u,
        source="0.0 * {0}",
        array=partial(np.multiply, 0.0),
        compiled=lambda x: x * 0.0,
        precise=lambda mp, u: mp.zero,
        sympy=lambda sp, u: sp.S.Zero,
        is_exact=_always,
        branch=lambda f, _: f,
        enclosure=everywhere(lambda a: np.where(np.isnan(a), np.nan, 0.0)),
    ),
)


def _extreme(name: str, *args: Node) -> Node:
    return graph.balanced(partial(call, name), args)


def _heaviside(u: Node, at_zero: Node | None = None) -> Node:
    return select(u, ONE, select(-u, ZERO, at_zero or graph.const(0.5)))


shorthand("min", "minimum", build=partial(_extreme, "min"), least=2, most=math.inf)
shorthand("max", "maximum", build=partial(_extreme, "max"), least=2, most=math.inf)
shorthand("ceil", "ceiling", build=lambda u: -call("floor", -u))
shorthand("heaviside", build=_heaviside, most=2)
shorthand("mod", build=lambda u, v: u - v * call("floor", u / v), least=2, most=2)
shorthand("relu", build=lambda u: call("max", u, ZERO))
