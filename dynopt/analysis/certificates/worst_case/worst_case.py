"""`worst_case`: a rate that holds for every smooth, strongly convex objective, with its proof."""

import math
from dataclasses import dataclass
from functools import cached_property
from string import ascii_lowercase
from typing import Any

import numpy as np

from dynopt.analysis.certificates.worst_case import quadratics
from dynopt.analysis.certificates.worst_case.conditions import Setting
from dynopt.analysis.certificates.worst_case.linear_form import as_printed, linear_form, parameter_values
from dynopt.analysis.certificates.worst_case.quadratics import Cycle
from dynopt.analysis.certificates.worst_case.search import Certificate, RateSearch, tractable
from dynopt.analysis.certificates.worst_case.springs import springs_of
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics, with_equations

_NARROWEST = 1e-9  # the least L/mu − 1. A narrower class is proved as part of one so wide.
_TIGHT = 1e-4  # a rate within this share of the quadratic one has nothing to gain from a longer history
_MOST_POINTS_WITH_HISTORY = 2  # gradients in one step. The unknowns grow as the square of all the points.


@stored("worst case")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WorstCase(Result):
    """How fast a method converges on every L-smooth, mu-strongly convex objective, in any dimension.

    Attributes:
        system, mu, L: as given.
        rate: the distance from the minimiser falls at least as exp(−rate·t). None if nothing was proved.
        quadratic_rate: the rate on the worst quadratic of the class, which no bound can beat.
        curvatures, quadratic_rates: the rate on quadratics from mu to L.
        cycle: where there is no rate, `points` that the method may visit for ever, with the `gradients`
            that an objective of the class has there. None if no such cycle was found.
        message: what was established, or why nothing was.

    >>> import dynopt as dy
    >>> polyak = dy.momentum("x^2", step=1 / 9, beta=4 / 9)
    >>> found = dy.worst_case(polyak, mu=1, L=25)
    >>> found.proved, round(found.quadratic_rate, 4), len(found.cycle.points)
    (False, 0.4055, 3)
    """

    system: Dynamics
    mu: float
    L: float
    rate: float | None
    quadratic_rate: float
    curvatures: Array
    quadratic_rates: Array
    cycle: Cycle | None
    message: str
    formula: Node | None

    @property
    def proved(self) -> bool:
        """Whether `rate` has a certificate that was verified in rational arithmetic."""
        return self.rate is not None

    @property
    def spectral_radius(self) -> float | None:
        """For a map, the factor by which the distance shrinks in a step."""
        return None if self.rate is None or self.system.continuous else math.exp(-self.rate)

    @cached_property
    def function(self) -> Any:
        """The Lyapunov function in SymPy, which falls at twice the rate. None if nothing was proved.

        It is in the notation of `method`, with the minimiser and the least value of f moved to zero.
        A product of two vectors is their inner product.
        """
        from dynopt.formula.symbolic.to_sympy import to_sympy

        return None if self.formula is None else to_sympy([self.formula])[0]

    def summary(self) -> dict[str, Any]:
        names = ("proved", "rate", "spectral_radius", "quadratic_rate", "message")
        return {name: getattr(self, name) for name in names}

    def table(self) -> dict[str, Any]:
        proved = np.full(len(self.curvatures), np.nan if self.rate is None else self.rate)
        return {"curvature": self.curvatures, "quadratic_rate": self.quadratic_rates, "rate": proved}


def worst_case(system: System, mu: float, L: float, *, params: ParameterValues | None = None) -> WorstCase:
    """Prove a rate of convergence for every L-smooth, mu-strongly convex objective, in any dimension.

    The system's own objective plays no part. On a coupled landscape, mu and L belong to the objective of
    which the landscape holds copies.

    Args:
        system: a flow or map that is linear in its states and gradients, with constant coefficients.
        mu: the least curvature, which must be positive.
        L: the greatest curvature.
        params: parameter values for this analysis.

    Returns:
        The best rate that was proved, with its Lyapunov function. Or no rate, and what is known of why.

    Which systems:
        The method must rest at every minimiser. It may be built in, your own, or a discretised flow, and a
        flow may hold `hess(x) @ x'`. The landscape is the objective itself, or copies of it on springs. If
        the springs are matrices, or a step takes more than eight gradients, the landscape is taken as one
        function with bounds on its curvature. That is sound, but may give a slower rate.

    How it is proved:
        Clarabel searches for a quadratic form in the state and the gradients, plus multiples of the
        objective's values, that falls on the whole class (Taylor, Van Scoy and Lessard, "Lyapunov functions
        for first-order methods"). The solver's status is never trusted. Each certificate is checked in
        rational arithmetic, with the parameters as the decimals that they print as. A coefficient such as
        `sqrt(step)` enters as its floating-point value.

        In the result's `function` the minimiser and the least value are at zero, and a product of two vectors
        is their inner product. Where there is no rate, cycles are sought on regular polygons of up to 200
        corners, for maps that take one gradient a step. They are checked in floating point.

    >>> import dynopt as dy
    >>> found = dy.worst_case(dy.gradient_descent("x^2", step=0.1), mu=1, L=10)
    >>> found.proved, round(found.spectral_radius, 5)
    (True, 0.9)
    """
    system = with_equations(as_system(system, params), "worst_case")
    mu, L = checked_class(mu, L)
    setting = setting_of(system, mu, L)
    form, springs = setting.form, setting.springs
    quadratic_rate, curvature = quadratics.worst_quadratic(form, springs, mu, L)
    rate = cycle = formula = None
    if quadratic_rate <= 0:
        message = (
            f"There is no rate: the method does not converge on the quadratic of curvature {curvature:.7g}."
        )
    elif proof := _best_certificate(tractable(setting), quadratic_rate):
        search, certificate = proof
        rate, formula = certificate.rate, _formula(system, search, certificate)
        message = "Proved by a Lyapunov function, which was verified in rational arithmetic."
        if search.setting.springs is not springs:
            message += " The landscape was taken as one function, which is the f in that function."
    elif cycle := quadratics.find_cycle(form, springs, mu, L):
        message = f"There is no rate: one objective of the class gives a cycle of period {len(cycle.points)}."
    else:
        message = (
            "No certificate was found, and no cycle. The method may converge on the whole class, or not."
        )
    curvatures = quadratics.sampled_curvatures(mu, L)
    return WorstCase(
        system=system,
        mu=mu,
        L=L,
        rate=rate,
        quadratic_rate=quadratic_rate,
        curvatures=curvatures,
        quadratic_rates=quadratics.quadratic_rates(form, springs, curvatures),
        cycle=cycle,
        message=message,
        formula=formula,
    )


def checked_class(mu: object, L: object) -> tuple[float, float]:
    least, most = checks.positive("mu", mu), checks.positive("L", L)
    if least > most:
        raise InputError(
            f"mu is the least curvature and L the greatest, but mu = {least:g} is above L = {most:g}."
        )
    return least, most


def setting_of(system: Dynamics, mu: float, L: float) -> Setting:
    values = parameter_values(system)
    form = linear_form(system, values)
    if system.landscape is None:
        raise InputError(f"worst_case needs a method on a landscape, and {system.name} has none.")
    springs = springs_of(system.landscape, values)
    return Setting(form, springs, as_printed(mu), as_printed(max(L, mu * (1 + _NARROWEST))))


def _best_certificate(setting: Setting, quadratic_rate: float) -> tuple[RateSearch, Certificate] | None:
    """One more step of history helps coupled points. For one point it is a last resort."""
    search = RateSearch(setting, quadratic_rate)
    found, copies = search.proved(), len(setting.springs.stiffness)
    may_gain = found is None or (copies > 1 and found.rate < (1 - _TIGHT) * quadratic_rate)
    if may_gain and not setting.form.continuous and copies * len(setting.form.C) <= _MOST_POINTS_WITH_HISTORY:
        longer = RateSearch(setting._replace(history=2), quadratic_rate)
        better = longer.proved()
        if better is not None and (found is None or better.rate > found.rate):
            return longer, better
    return None if found is None else (search, found)


def _formula(system: Dynamics, search: RateSearch, found: Certificate) -> Node:
    """V in the method's own states, and in f and grad where the conditions have h and u."""
    conditions, setting = search.conditions, search.setting
    mu, gap = float(setting.mu), float(setting.L - setting.mu)
    (matrix,), (weights,) = conditions.function(found.unknowns[None])
    points = conditions.points[: conditions.values]
    gradients = mu * points + gap * conditions.slopes[: conditions.values]
    form = conditions.arguments.T @ matrix @ conditions.arguments
    form -= mu / (2 * gap) * (points.T * weights) @ points  # since h = (f − mu·|y|²/2)/gap

    # The new basis is the method's own states, which hold the first step's slopes of F, and the gradients.
    copies = len(setting.springs.stiffness)
    curved = np.kron(setting.form.curved.astype(float), np.eye(copies))
    stiffness = np.kron(np.eye(len(setting.form.C)), setting.springs.stiffness.astype(float))
    first = float(setting.springs.weight) * gradients[: len(stiffness)] + stiffness @ points[: len(stiffness)]
    new_basis = np.vstack([conditions.first_state + curved @ first, gradients])
    size = len(new_basis)
    change = np.linalg.inv(new_basis[:, :size])
    form, points = change.T @ form[:size, :size] @ change, points[:, :size] @ change

    suffixes = [f"_{letter}" for letter in ascii_lowercase[:copies]] if copies > 1 else [""]
    local_names = system.recipe.names if system.recipe else ()
    vectors = list(graph.symbols(name + suffix for name in local_names for suffix in suffixes))
    terms, scale = [], np.abs(form).max()
    for point, weight in zip(points, weights, strict=True):
        # Fourteen digits show the 1 that was meant, and not the rounding of the change of basis.
        noise = 1e-14 * np.abs(point).max()
        place = graph.add(
            float(f"{c:.14g}") * v for c, v in zip(point, vectors, strict=False) if abs(c) > noise
        )
        vectors.append(graph.unspecified("grad", (place,)))
        terms.append(weight / gap / scale * graph.unspecified("f", (place,)))
    for i, j in zip(*np.triu_indices(size), strict=True):
        terms.append((1 if i == j else 2) * form[i, j] / scale * (vectors[i] * vectors[j]))
    return graph.add(terms)
