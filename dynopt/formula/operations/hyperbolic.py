"""The hyperbolic functions and their inverses."""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, Node, call, const, select
from dynopt.formula.interval_arithmetic import LIBRARY_ULPS
from dynopt.formula.lowering import Expansion
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import either_sign, enclosed, everywhere, peaked, through
from dynopt.formula.table import NOT_NEGATIVE, POSITIVE, UNIT, Operation, Span


def _enclose_cosh(a: Array) -> Array:
    return np.maximum(ia.outward(np.cosh(ia.absolute(a)), LIBRARY_ULPS), 1)


@Expansion
def _log_cosh(u: Node) -> Node:
    size = call("abs", u)
    large = size + call("log1p", call("exp", -2 * size)) - math.log(2)
    small = call("log1p", 2 * call("sinh", call("min", size, const(1)) / 2) ** 2)
    return select(size - 1, large, small)


def _before_log_cosh(z: Array, a: Array) -> Array:
    return either_sign(enclosed("acosh", enclosed("exp", z)[0])[0], a)


declare(
    Operation(
        name="sinh",
        spellings=("sinh",),
        value=math.sinh,
        array=np.sinh,
        slopes=lambda f, u: (call("cosh", u),),
        monotone=1,
        inverses=through("asinh"),
    ),
    Operation(
        name="cosh",
        spellings=("cosh",),
        value=math.cosh,
        array=np.cosh,
        slopes=lambda f, u: (call("sinh", u),),
        image=Span(1),
        enclosure=everywhere(_enclose_cosh),
    ),
    Operation(
        name="sech",
        spellings=("sech",),
        lowering=lambda u: ONE / call("cosh", u),
        sympy=lambda sp, u: 1 / sp.cosh(u),
        slopes=lambda f, u: (-f * call("tanh", u),),
        image=POSITIVE,
        enclosure=lambda a: peaked(lambda x: 1 / np.cosh(x), 1, LIBRARY_ULPS, a),
    ),
    Operation(
        name="log_cosh",
        lowering=_log_cosh,
        precise=lambda mp, u: mp.log1p(2 * mp.sinh(u / 2) ** 2),
        sympy=lambda sp, u: sp.log(sp.cosh(u)),
        slopes=lambda f, u: (call("tanh", u),),
        image=NOT_NEGATIVE,
        enclosure=everywhere(lambda a: ia.positive(_log_cosh.values(ia.absolute(a)), 2 * LIBRARY_ULPS)),
        inverses=(_before_log_cosh,),
    ),
    Operation(
        name="tanh",
        spellings=("tanh",),
        value=math.tanh,
        array=np.tanh,
        slopes=lambda f, u: (call("tanh_slope", u),),
        image=UNIT,
        monotone=1,
        inverses=through("atanh"),
    ),
    Operation(
        name="asinh",
        spellings=("asinh", "arcsinh"),
        value=math.asinh,
        array=np.arcsinh,
        slopes=lambda f, u: (ONE / call("sqrt", u**2 + 1),),
        monotone=1,
        inverses=through("sinh"),
    ),
    Operation(
        name="acosh",
        spellings=("acosh", "arccosh"),
        value=math.acosh,
        array=np.arccosh,
        slopes=lambda f, u: (ONE / call("sqrt", u**2 - 1),),
        slope_margin=lambda u: u,
        domain=Span(1),
        monotone=1,
        inverses=through("cosh"),
    ),
    Operation(
        name="atanh",
        spellings=("atanh", "arctanh"),
        value=math.atanh,
        array=np.arctanh,
        slopes=lambda f, u: (ONE / (1 - u**2),),
        slope_margin=lambda u: 1 - u**2,
        domain=Span(-1, 1, closed=False),
        monotone=1,
        inverses=through("tanh"),
    ),
)
shorthand("coth", build=lambda u: ONE / call("tanh", u))
