"""The default method: a proof where there can be one, and a search where there cannot."""

import dataclasses
import math
from contextlib import suppress

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.precise import limit_at
from dynopt.formula.parse.reading import Constraint
from dynopt.problems.problem import Problem
from dynopt.solve.certified.convexity import is_convex, tangent_bound
from dynopt.solve.certified.enclosures import row_limits, value_program
from dynopt.solve.certified.proof import Proof, implied_box
from dynopt.solve.heuristic.open_search import by_open_search
from dynopt.solve.heuristic.searches import for_black_box
from dynopt.solve.local.in_arrays import by_descents, for_a_proof
from dynopt.solve.restate import formulas_of, in_numbers, restated
from dynopt.solve.task import Solution, Task

_ROUNDING = 64 * ia.EPSILON  # how far, relative to its size, rounding alone can put a point off a constraint


def by_automatic(problem: Problem, start: Array | None, task: Task) -> Solution:
    """The global minimum by the route that suits the problem."""
    if problem.is_black_box:
        return for_black_box(problem, start, task)
    has_box = np.isfinite([problem.lower, problem.upper]).all()
    if problem.formula.holds_arrays and has_box and not problem.constraints:
        return _by_descents_first(problem, start, task)
    plain = for_a_proof(in_numbers(problem))
    return by_descents(problem, start, task) if plain is None else _by_proof(problem, plain, start, task)


def _by_descents_first(problem: Problem, start: Array | None, task: Task) -> Solution:
    """On arrays, descents end long before a proof is set up. For a convex objective they are all it needs."""
    numeric, first = in_numbers(problem), by_descents(problem, start, task)
    if first.stopped_early:
        return first
    if problem.expectation[1] and is_convex(numeric.formula):
        first = dataclasses.replace(first, lower_bound=tangent_bound(numeric, first.x))
        if _is_proof(first, task):
            return first
    try:
        with halting_at(task.deadline):
            if (plain := for_a_proof(numeric)) is None:
                return first
            plain.value(first.x)  # a proof compiles this whatever the time
    except Halt as stop:
        return dataclasses.replace(first, ending=stop.ending)
    solution = _by_proof(problem, plain, first.x, task)
    return dataclasses.replace(solution, nfev=first.nfev + solution.nfev)


def _by_proof(problem: Problem, plain: Problem, start: Array | None, task: Task) -> Solution:
    """`plain` is the problem in numbers, with no arrays."""
    solution = _solved(plain, start, task)
    if _is_proof(solution, task) and _leans_on_tolerance(plain, solution.x, task):
        solution = _solved_loosely(plain, solution, task)
    if _is_proof(solution, task):
        solution = _audited(plain, solution, task)
    if problem.expectation[1]:
        return solution
    ending = solution.ending
    if _is_proof(solution, task) and solution.lower_bound < math.inf:
        ending = Ending(Reason.STOPPING_RULE, "Found the global optimum of a quadrature rule.")
    ending = ending.noting("The rule's error is not bounded, so nothing is proved of the expectation.")
    return dataclasses.replace(solution, ending=ending, lower_bound=-math.inf)


def _solved(problem: Problem, start: Array | None, task: Task) -> Solution:
    with suppress(Halt), halting_at(task.deadline):
        problem = implied_box(problem)
    if start is not None:
        start = np.clip(start, problem.lower, problem.upper)
    if np.isfinite([problem.lower, problem.upper]).all():
        return Proof(problem, start, task).run()
    return by_open_search(problem, start, task)


def _is_proof(solution: Solution, task: Task) -> bool:
    return math.isfinite(solution.fun) and solution.fun - solution.lower_bound <= task.allowed_gap(
        solution.fun
    )


def _leans_on_tolerance(problem: Problem, x: Array, task: Task) -> bool:
    """Whether `x` passes as feasible although it breaks a constraint by more than rounding explains."""
    if not 0 < problem.violation(x) <= task.feasibility_tol:
        return False
    reach = _ROUNDING * np.maximum(np.abs(x), np.minimum(problem.upper / 2 - problem.lower / 2, 1))
    levels = value_program(problem.symbols, formulas_of(problem))(ia.pair(x - reach, x + reach)[:, :, None])
    (low, high), (least, most) = levels[0][:, 1:, 0], row_limits(problem, math.inf)[:, 1:]
    return not ((low <= most) & (high >= least)).all()


def _solved_loosely(problem: Problem, first: Solution, task: Task) -> Solution:
    """Prove again, against every point that is as feasible as the first result.

    Constraints that contradict each other by less than the tolerance leave no exactly feasible point to
    compare with, so the first proof would hold for any local minimum.
    """
    violation = problem.violation(first.x)
    slack = min(2 * violation, (violation + task.feasibility_tol) / 2)
    loose = []
    for constraint in problem.constraints:
        loose.append(Constraint(constraint.formula - slack, False, constraint.text))
        if constraint.equality:
            loose.append(Constraint(-constraint.formula - slack, False, constraint.text))
    strict = dataclasses.replace(task, feasibility_tol=(task.feasibility_tol - slack) / 2)
    second = _solved(restated(problem, constraints=tuple(loose)), first.x, strict)
    return dataclasses.replace(second, nfev=first.nfev + second.nfev, nit=first.nit + second.nit)


def _audited(problem: Problem, solution: Solution, task: Task) -> Solution:
    """Withdraw a proof that rests on a value which is low only through rounding."""
    x, gap = solution.x, task.allowed_gap(solution.fun)
    enclosure = value_program(problem.symbols, formulas_of(problem))(np.array([x, x])[:, :, None])[0]
    if not enclosure[1, 0, 0] > solution.fun + gap:
        return solution
    exact = limit_at(problem.formula, problem.symbols, x.tolist(), 0)
    if not exact > solution.fun + gap:
        return solution
    message = "Rounding swamps the formula at x, so fun is its value in more digits."
    ending = Ending(Reason.INCONCLUSIVE, message, "rewrite or rescale it")
    return dataclasses.replace(solution, fun=exact, ending=ending)
