"""SCIP on a dynopt Problem, for the suites of global minima."""

import math
import operator
from contextlib import suppress
from functools import reduce
from importlib.util import find_spec

import numpy as np

from dynopt.formula import graph

INSTALLED = find_spec("pyscipopt") is not None


def by_scip(problem, tol, seconds):
    """The best point and the lower bound. A formula that SCIP cannot state gives no point and no bound."""
    import pyscipopt as scip

    model, nothing = scip.Model(), np.full(len(problem.variables), np.nan)
    ends = [[end if math.isfinite(end) else None for end in pair] for pair in problem.bounds.values()]
    variables = [model.addVar(lb=low, ub=high) for low, high in ends]
    try:
        objective, *rows = _expressions(scip, problem, variables)
    except KeyError:
        return nothing, -math.inf
    for row, constraint in zip(rows, problem.constraints, strict=True):
        model.addCons(row == 0 if constraint.equality else row <= 0)
    level = model.addVar(lb=None)
    model.addCons(objective <= level)
    model.setObjective(level)
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": tol / 2, "limits/absgap": tol / 2})
    with suppress(Exception):  # its numerical failures are plain Exceptions
        model.optimize()
    x = [model.getVal(variable) for variable in variables] if model.getNSols() else nothing
    bound = model.getDualbound()
    return np.clip(x, problem.lower, problem.upper), -math.inf if model.isInfinity(-bound) else bound


def _expressions(scip, problem, variables):
    """Rows are built from SCIP's polynomials where they can be, so that it sees which are linear."""
    rules = {name: getattr(scip, name) for name in ("exp", "log", "sqrt", "sin", "cos")}
    rules |= {"mul": operator.mul, "div": operator.truediv, "neg": operator.neg, "abs": abs}
    rules["add"] = lambda *terms: reduce(operator.add, terms)
    rules["tan"] = lambda u: scip.sin(u) / scip.cos(u)
    rules["pow"] = lambda u, v: u**v if isinstance(v, float) else scip.exp(v * scip.log(u))
    rules["expm1"] = lambda u: scip.exp(u) - 1
    rules["log1p"] = lambda u: scip.log(1 + u)
    rules["xlogx"] = lambda u: u * scip.log(u)
    rules["sinc"] = lambda u: scip.sin(u) / u
    rules["sigmoid"] = lambda u: 1 / (1 + scip.exp(-u))
    rules["softplus"] = lambda u: scip.log(1 + scip.exp(u))
    formulas = [problem.formula, *(constraint.formula for constraint in problem.constraints)]
    built = dict(zip(problem.symbols, variables, strict=True))
    for node in graph.walk(formulas):
        args = [built[arg] for arg in node.args]
        if node.op in ("mul", "powi") and all(arg.number is None for arg in node.args):
            args = [scip.scip.buildGenExprObj(arg) for arg in args]  # or it would multiply sums out
        if node.number is not None:
            built[node] = node.number
        elif node.op == "powi":
            built[node] = args[0] ** node.value
        elif node.op != "symbol":
            built[node] = rules[node.op](*args)
    return [built[formula] for formula in formulas]
