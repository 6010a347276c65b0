"""The interface that flows, maps and searches share, and against which analyses are written."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.parameters import Parameters
from dynopt.engines.settings import RunOptions
from dynopt.problems.problem import Problem

if TYPE_CHECKING:
    from dynopt.systems.stepper import Stepper


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearization:
    """What a system knows of its own local dynamics. `stability` draws the conclusions.

    Attributes:
        continuous: whether eigenvalues are exponents in time, as for a flow, or multipliers for each step.
        matrix: the Jacobian or transition matrix, dense or SciPy sparse. None where there is none.
        nearby: the same matrix at a state that rounding cannot tell from this one. An eigenvalue that
            changes side between the two decides nothing.
        state: the equilibrium, or else the state, at which a flow or map was linearised.
        neutral: how many eigenvalues are 0 (or 1, for multipliers) by construction, and so say nothing
            of stability: the translation of a simplex, or a Markov chain's total probability.
        obstacle: why the eigenvalues cannot decide stability here, if they cannot.
        kind: the system's own name for the situation, in place of "stable node" and the like.
        measured_rate: the rate of convergence seen on the run, when there is one.
        note: a sentence for the user on what the matrix is.
        details: further figures that are particular to the method.
    """

    continuous: bool
    matrix: Any = None
    nearby: Any = None
    state: Array | None = None
    neutral: int = 0
    obstacle: str | None = None
    kind: str | None = None
    measured_rate: float | None = None
    note: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)


class System(ABC):
    """An optimisation method, or any other dynamical system. Systems are immutable.

    Attributes:
        name: the constructor's name, such as "heavy_ball".
        problem: what it minimises. None for a user's own Flow or Map.
        params: the values of every parameter: the problem's, the landscape's and the method's.
        continuous: whether it moves in time, as a flow does, or else in steps.
    """

    name: str
    problem: Problem | None
    params: Parameters
    continuous: ClassVar[bool] = False

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The names of the n coordinates of one point."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """`(points, n)`: the shape of the positions that the system moves."""

    @abstractmethod
    def with_params(self, params: Mapping[Any, float] | None = None, /, **changes: float) -> Self:
        """The same system with other parameter values. Nothing is derived or compiled again."""

    @abstractmethod
    def stepper(self, options: RunOptions) -> "Stepper[Any]":
        """What runs this system with these options."""

    def linearize(self, at: Any) -> Linearization:
        """The local dynamics at the end of a run (a Trajectory), or at positions shaped like a start."""
        return Linearization(
            continuous=self.continuous, kind="no linearisation", obstacle=f"{self.name} has no linearisation."
        )

    @property
    def start_shape(self) -> tuple[int, int]:
        """The shape of a start. It has fewer rows than `shape` where a system makes its points from one."""
        return self.shape

    def positions(self, value: Any, argument: str = "start") -> Array:
        """`value` as `(points, n)`. The flat shape serves too when there is one point or one variable."""
        if value is None:
            raise InputError(f"{self.name} needs {argument}, with the shape {self.shape}.")
        given = checks.array(argument, value)
        points, n = self.shape
        if given.shape == self.shape or (given.ndim < 2 and 1 in self.shape and given.size == points * n):
            return given.reshape(self.shape).copy()
        raise InputError(
            f"{argument} must have the shape {self.shape}, a row of {n} for each of {points} "
            f"point{'s' * (points > 1)}, not {given.shape}."
        )


def as_system(system: Any, params: Mapping[Any, float] | None = None) -> System:
    """`system` with any `params` set, or an error that says how to make one."""
    if not isinstance(system, System):
        raise InputError(
            f"system must be a System such as gradient_flow(problem), not a {type(system).__name__}."
        )
    return system if params is None else system.with_params(params)


def positions_in(system: System, states: Array) -> Array:
    """The positions `(..., points, n)` with which states `(..., size)` begin."""
    return states[..., : math.prod(system.shape)].reshape(*states.shape[:-1], *system.shape)
