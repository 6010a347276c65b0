"""The interface that flows, maps and searches share, and against which analyses are written."""

import dataclasses
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing
from dynopt.core.parameters import Parameters, Rule, fresh_name
from dynopt.core.types import ParameterValues
from dynopt.engines.settings import RunOptions
from dynopt.problems.problem import Problem

if TYPE_CHECKING:
    from dynopt.systems.stepper import Stepper

Check: TypeAlias = Callable[[str, Any], Any]  # from a setting's name and value to the clean value

FORGOTTEN_PARAMETER = "A name that is meant as a parameter needs a value in params."


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearization:
    """What a system knows of its own local dynamics. `stability` draws the conclusions.

    Attributes:
        continuous: whether eigenvalues are exponents in time, as for a flow, or multipliers for each step.
        matrix: the Jacobian or transition matrix, dense or SciPy sparse. None where there is none.
        uncertainty: how far each entry of `matrix` may be from the truth, beyond its own rounding. An
            eigenvalue that this can move across the boundary decides nothing.
        state: the equilibrium, or else the state, at which a flow or map was linearised.
        neutral: how many eigenvalues are 0 (or 1, for multipliers) by construction, and so say nothing
            of stability: the translation of a simplex, or a Markov chain's total probability.
        obstacle: why the eigenvalues cannot decide stability here, if they cannot.
        kind: the system's own name for the situation, in place of "stable node" and the like.
        measured_rate: the rate of convergence seen on the run, when there is one.
        note: a sentence for the user on what the matrix is.
        details: further figures that are particular to the method.

    >>> import dynopt as dy
    >>> local = dy.gradient_flow("3*x^2").linearize([0])
    >>> local.continuous, local.matrix.tolist()
    (True, [[-6.0]])
    """

    continuous: bool
    matrix: Any = None
    uncertainty: Any = None
    state: Array | None = None
    neutral: int = 0
    obstacle: str | None = None
    kind: str | None = None
    measured_rate: float | None = None
    note: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)


def _unless_given(compute: Callable[[Any], Any]) -> Any:
    """An attribute that is computed when an instance has none of its own.

    Unlike a cached property it is absent from the class, so a dataclass does not take it for a default.
    """

    class Fallback:
        def __set_name__(self, owner: type, name: str) -> None:
            self.name = name

        def __get__(self, instance: object, owner: type) -> Any:
            if instance is None:
                raise AttributeError(self.name)
            return vars(instance).setdefault(self.name, compute(instance))

    return Fallback()


def _name_of(system: "System") -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(system).__name__).lower()


def _params_of(system: "System") -> Parameters:
    inherited = Parameters() if system.problem is None else system.problem.params
    keys, rules = _parameter_keys(system), numeric_settings(type(system))
    return inherited.extended(
        {key: float(getattr(system, name)) for key, name in keys.items()},
        *(Rule(name, (key,), rules[name]) for key, name in keys.items()),
    )


class System(ABC):
    """An optimisation method, or any other dynamical system. Systems are immutable.

    A kind of your own is a frozen dataclass that writes `stepper`, and has a field `problem` or else the
    attribute `variables`. Its fields of type float and int are its parameters. For a method that only
    evaluates an objective, `Search` is less work.

    Attributes:
        name: the constructor's name, such as "heavy_ball". By default it is made from the class's name.
        problem: what it minimises. None for a user's own Flow or Map.
        params: the values of every parameter: the problem's, the landscape's and the method's.
        continuous: whether it moves in time, as a flow does, or else in steps.
        numeric: for any parameter among the fields, a check that takes its name and value, and returns the
            clean value. Without one a float must be finite, and an int must be a count.

    >>> import dynopt as dy
    >>> system = dy.heavy_ball("x^2 + y^2", mass=2, friction=1)
    >>> isinstance(system, dy.System), system.name, system.shape
    (True, 'heavy_ball', (1, 2))
    >>> system.with_params(mass=3).params["mass"]
    3.0
    """

    name: str = _unless_given(_name_of)
    problem: Problem | None = _unless_given(lambda _: None)
    params: Parameters = _unless_given(_params_of)
    continuous: ClassVar[bool] = False
    numeric: ClassVar[Mapping[str, Check]] = {}

    @abstractmethod
    def stepper(self, options: RunOptions) -> "Stepper[Any]":
        """What runs this system with these options."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the n coordinates of one point."""
        if self.problem is None:
            raise TypeError(f"{type(self).__name__} has no problem, so it must define variables.")
        return self.problem.variables

    @property
    def shape(self) -> tuple[int, int]:
        """`(points, n)`: the shape of the positions that the system moves."""
        return 1, len(self.variables)

    @property
    def optional(self) -> tuple[str, ...]:
        """The numeric settings that may be None. Each is a parameter once it has a value."""
        return tuple(name for name, kind in _field_types(type(self)).items() if kind.endswith("| None"))

    @property
    def is_noisy(self) -> bool:
        """Whether random draws move this flow or map, at its present parameters."""
        return self.is_noisy_over(())

    def is_noisy_over(self, varied: Iterable[str]) -> bool:
        """Whether they may, as these parameters take other values."""
        return False

    def with_params(self, params: ParameterValues | None = None, /, **changes: float) -> Self:
        """The same system with other parameter values. Nothing is derived or compiled again."""
        values = self.params.updated(params, **changes)
        rules = numeric_settings(type(self))
        fields = {name: rules[name](name, values[key]) for key, name in _parameter_keys(self).items()}
        if self.problem is not None:
            fields["problem"] = self.problem.with_params({name: values[name] for name in self.problem.params})
        if not fields:
            return self
        if not dataclasses.is_dataclass(self):
            raise TypeError(f"{type(self).__name__} is no dataclass, so it must define with_params.")
        return dataclasses.replace(self, **fields)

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
        points, n = self.shape
        wanted = f"a value for each of {listing(self.variables)}"
        if points > 1:
            wanted = f"{points} rows, each with {wanted}"
        if value is None:
            raise InputError(
                f"{self.name} needs {argument}, with the shape {self.shape}: {wanted}.", missing=argument
            )
        if isinstance(value, Mapping):
            value = checks.array(argument, checks.by_name(argument, value, self.variables)).T
        given = checks.array(argument, value)
        if given.shape == self.shape or (given.ndim < 2 and 1 in self.shape and given.size == points * n):
            return given.reshape(self.shape).copy()
        raise InputError(
            f"{argument} must have the shape {self.shape}, not {given.shape}: {wanted}.",
            advice=FORGOTTEN_PARAMETER if self.problem is not None and given.size < points * n else "",
        )


@cache
def _field_types(kind: type) -> dict[str, str]:
    """The declared type of each field that holds a number, as text."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    types = {field.name: str(getattr(field.type, "__name__", field.type)) for field in fields}
    return {name: text for name, text in types.items() if text.removesuffix(" | None") in ("float", "int")}


def numeric_settings(kind: type[System]) -> dict[str, Check]:
    """The check of each numeric setting: the class's own, or else the one that its type implies."""
    found = dict(kind.numeric)
    for name, text in _field_types(kind).items():
        found.setdefault(name, checks.number if text.startswith("float") else _whole_number)
    return found


def _whole_number(name: str, value: Any) -> int:
    return checks.count(name, value, least=0)


def _parameter_keys(system: System) -> dict[str, str]:
    """From the key in `params` to the name of each numeric setting that has a value."""
    taken = () if system.problem is None else system.problem.params
    given = (name for name in numeric_settings(type(system)) if getattr(system, name) is not None)
    return {fresh_name(name, taken): name for name in given}


def as_system(system: Any, params: ParameterValues | None = None, *, noisy: bool = False) -> System:
    """`system` with any `params` set, or an error that says how to make one.

    A system with noise is refused, unless the caller has a meaning for it and says so by `noisy`.
    """
    if not isinstance(system, System):
        found = f"the class {system.__name__}" if isinstance(system, type) else f"a {type(system).__name__}"
        raise InputError(f"system must be a System such as gradient_flow(problem), not {found}.")
    chosen: System = system if params is None else system.with_params(params)
    if not noisy:
        refuse_noise(chosen)
    return chosen


def refuse_noise(system: System, varied: Iterable[str] = ()) -> None:
    if system.is_noisy_over(varied):
        raise InputError(
            f"{system.name} has noise, and this analysis has a meaning only without it.",
            advice="Pass system.mean_field for the mean field. For the noise, use ensemble or fluctuations.",
        )


def positions_in(system: System, states: Array) -> Array:
    """The positions `(..., points, n)` with which states `(..., size)` begin."""
    return states[..., : math.prod(system.shape)].reshape(*states.shape[:-1], *system.shape)
