"""The hyperbolic functions and their inverses."""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, call
from dynopt.formula.interval_arithmetic import LIBRARY_ULPS
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import everywhere, through
from dynopt.formula.table import UNIT, Operation, Span


def _enclose_cosh(a: Array) -> Array:
    return np.maximum(ia.outward(np.cosh(ia.absolute(a)), LIBRARY_ULPS), 1)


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
shorthand("sech", build=lambda u: ONE / call("cosh", u))
