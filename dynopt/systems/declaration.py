"""A method is declared once, on its constructor. `minimize`, SciPy's `method=` and model files read that."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Literal, ParamSpec, Protocol, TypeAlias, TypeVar

import dynopt
from dynopt.core.checks import Array
from dynopt.problems.problem import Problem
from dynopt.systems.base import System

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")
Constructor: TypeAlias = Callable[..., System]
Takes: TypeAlias = Literal["landscape", "problem", "flow"]

_ALWAYS_FROM_SCIPY = {"args", "jac", "hess", "hessp", "callback"}  # the keywords that it gives every method


class Situation(Protocol):
    """What `minimize` can tell a default. The curvature and the pilot are measured only when asked for."""

    @property
    def problem(self) -> Problem:
        """What is being minimised."""

    @property
    def tol(self) -> float | None:
        """The tolerance, if the user gave one."""

    @property
    def curvature(self) -> float:
        """A bound on the Hessian's eigenvalues near the start."""

    @property
    def pilot(self) -> Array:
        """Some observations of a noisy black box at one point."""


Default: TypeAlias = float | Callable[[Situation], float]


@dataclass(frozen=True)
class Declaration:
    """The traits of a method. A constructor carries them as its attribute `declaration`.

    Attributes:
        takes: its first argument. A flow or map takes a "landscape", a search takes a "problem", and a
            method that transforms a "flow" is not one for `minimize`.
        keeps_constraints: whether a flow or map honours them itself. If not, `minimize` adds penalties.
        defaults: what `minimize` gives each setting that the user left out.
    """

    takes: Takes = "landscape"
    keeps_constraints: bool = False
    defaults: Mapping[str, Default] = field(default_factory=dict)


def declared(
    takes: Takes = "landscape", *, keeps_constraints: bool = False, **defaults: Default
) -> Callable[[Callable[Arguments, Made]], Callable[Arguments, Made]]:
    """A decorator that gives a constructor its Declaration, and lets it serve as SciPy's `method`."""

    def declare(constructor: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
        method = also_for_scipy(constructor)
        vars(method)["declaration"] = Declaration(takes, keeps_constraints, defaults)
        return method

    return declare


def also_for_scipy(function: Callable[Arguments, Made], name: str = "") -> Callable[Arguments, Made]:
    """`function`, except that a call from `scipy.optimize.minimize` runs it, or the method `name`."""

    @wraps(function)
    def either(*args: Any, **options: Any) -> Any:
        if options.keys() >= _ALWAYS_FROM_SCIPY:
            return dynopt.scipy_method(name or either)(*args, **options)
        return function(*args, **options)

    return either


def declaration_of(constructor: object) -> Declaration | None:
    """None for a user's constructor that declares nothing."""
    found = getattr(constructor, "declaration", None)
    return found if isinstance(found, Declaration) else None


def built_in_methods(*takes: Takes) -> dict[str, Constructor]:
    """The package's declared methods by public name: all, or those whose first argument is among `takes`."""
    homes: Mapping[str, str] = vars(dynopt)["_HOMES"]
    methods = {}
    for name, home in sorted(homes.items()):
        if home.startswith("dynopt.methods."):
            declaration = declaration_of(getattr(dynopt, name))
            if declaration and (not takes or declaration.takes in takes):
                methods[name] = getattr(dynopt, name)
    return methods


def stable_step(situation: Situation) -> float:
    """A default step: a quarter of the longest with which gradient descent is stable near the start."""
    return 0.5 / situation.curvature


def light_friction(situation: Situation) -> float:
    """A default friction for a unit mass: an eighth of the one that damps the stiffest mode critically."""
    return math.sqrt(situation.curvature) / 4
