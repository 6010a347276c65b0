"""A method from a few lines of equations. The built-in flows and maps are written this way too."""

import inspect
import keyword
from collections.abc import Mapping
from functools import partial, update_wrapper
from typing import Any, TypeVar

from dynopt.core import checks
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.types import Formula
from dynopt.formula import graph
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.formula.parse.equations import read_equations
from dynopt.formula.parse.reading import blaming, read_formula
from dynopt.formula.parse.scope import Scope
from dynopt.problems import arguments
from dynopt.problems.landscapes import vectors
from dynopt.problems.landscapes.base import LandscapeLike, as_landscape
from dynopt.problems.landscapes.coefficients import Check, Coefficient
from dynopt.problems.problem import Definitions
from dynopt.systems.declaration import Declaration, also_for_scipy, stable_step
from dynopt.systems.dynamics.base import Dynamics, EquationsOfMotion
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.dynamics.map import Map
from dynopt.systems.dynamics.recipe import Recipe
from dynopt.systems.events import Events, read_events

Kind = TypeVar("Kind", bound=Dynamics)


def method(
    name: str,
    *,
    flow: EquationsOfMotion | None = None,
    map: EquationsOfMotion | None = None,
    define: Definitions | None = None,
    params: Mapping[Any, Coefficient | None] | None = None,
    start: Mapping[Any, Formula] | None = None,
    events: Events | None = None,
) -> "Method":
    """Turn a method's equations into a constructor like `heavy_ball`, which works on any landscape.

    Each state is a vector. The first is the position, and a further state `s` is called `s_x` for the
    variable x. Arithmetic acts on each coordinate. The formulas may use `t`, and at any point p, `f(p)`,
    `grad(p)`, `hess(p) @ v` and `solve(hess(p), v)`. `dot`, `norm`, `sum` and `mean` give numbers. All these
    names are local, and never meet a problem's own.

    Args:
        name: what its systems are called.
        flow: the rate of each state, as `Flow` takes them. The velocity of `"x''"` is the state `v`.
        map: the next value of each state, in place of `flow`. All change at once; `s'` is the new value of s.
        define: named expressions and functions.
        params: the default of each coefficient, or None where it has to be given.
        start: where further states begin, as formulas in the position. By default they begin at 0.
        events: Events in the same notation, such as a restart. Their conditions compare numbers, not vectors.

    Returns:
        The constructor. It takes a landscape, and then the coefficients in order or by name.

    Coefficients:
        A coefficient of any flow or map may be a number, which becomes a parameter named after its argument.
        It may be a bare name such as "h", which need have no value yet, or both at once, as in `{"h": 0.1}`.
        Or it may be a schedule such as "a/sqrt(t + 1)", in which `t` is always the method's clock. A
        coefficient whose name the problem has taken gets the suffix `_2`. `max_step` speaks of the
        coefficient called `step`.

    >>> import dynopt as dy
    >>> optimistic = dy.method(
    ...     "optimistic",
    ...     map={"x": "x - step*(2*grad(x) - g)", "g": "grad(x)"},
    ...     params={"step": None},
    ...     start={"g": "grad(x)"},
    ... )
    >>> system = optimistic(dy.Problem("(u - 3)^2"), step=0.1)
    >>> system.state_names
    ('u', 'g_u')
    >>> dy.simulate(system, [0]).x.round(6).tolist()
    [3.0]
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"name must be the method's name as text, not {name!r:.60}.")
    if (flow is None) == (map is None):
        raise InputError("method needs its equations as either flow= or map=, and not both.")
    scope = vectors.vector_scope(())
    scope.continuous = map is None
    scope.meet(params if isinstance(params, Mapping) else ())
    defaults = arguments.named("params", params, scope)
    if "landscape" in defaults:
        raise InputError("A coefficient cannot be called 'landscape', which is the first argument.")
    scope.declared |= set(defaults)
    recipe = _recipe(flow if map is None else map, define, start, events, scope)
    return Method(name, recipe, defaults, str(scope.time), scope.symbols)


def _recipe(
    equations: Any, define: Definitions | None, start: object, events: Events | None, scope: Scope
) -> Recipe:
    names, outputs, *_ = read_equations(equations, define, scope, velocity="v")
    for name, output in zip(names, outputs, strict=True):
        vectors.refuse_matrix(output, f"The equation of {name}")
    starts = dict.fromkeys(names[1:], graph.ZERO)
    for name, source in arguments.named("start", start, scope).items():
        if name not in starts:
            raise InputError(
                f"start names {name!r}, and only the states after the position have one: "
                f"{listing(starts)}.{suggestion(name, starts)}"
            )
        starts[name] = _start(f"The start of {name}", source, names, scope)
    defined = {
        name: item.formula
        for name, item in scope.definitions.items()
        if not (item.arguments or name.endswith("'") or vectors.holds_matrix(item.formula))
    }
    triggers = read_events(events, scope)
    for trigger in triggers:
        subject = f"The event {trigger.when[:60]!r}"
        for formula in (trigger.condition, *dict(trigger.resets).values()):
            vectors.refuse_matrix(formula, subject)
        if vectors.is_vector(trigger.condition, graph.symbols(names)):
            raise InputError(f"{subject} compares vectors. Make numbers of them with dot, norm or sum.")
    recipe = Recipe(scope.continuous, names, outputs, tuple(starts.values()), defined, triggers)
    return recipe.substituted(dict(zip(graph.symbols(names), recipe.states, strict=True)))


def _start(subject: str, source: Formula, states: tuple[str, ...], scope: Scope) -> Node:
    with blaming(subject):
        formula, used = read_formula(source, scope)
    scope.refuse_unknown(used, subject)
    vectors.refuse_matrix(formula, subject)
    if later := sorted(used & {*states[1:], scope.time}):
        raise InputError(f"{subject} may use the position and the parameters, but not {listing(later)}.")
    return formula


class Method:
    """The constructor that `method` returns.

    Attributes:
        recipe: the equations, apart from any landscape.
        defaults: the default of each coefficient, or None where it has to be given.

    >>> import dynopt as dy
    >>> dy.method("sign_descent", map={"x": "x - step*sign(grad(x))"}, params={"step": 0.1})
    sign_descent(landscape, step=0.1)
    """

    def __init__(
        self, name: str, recipe: Recipe, defaults: dict[str, Any], time: str, symbols: Mapping[str, Any]
    ) -> None:
        self.__name__ = name
        self.recipe = recipe
        self.defaults = defaults
        self._time = graph.symbol(time)
        self._symbols = {key: symbols[key] for key in defaults if key in symbols}
        self.__signature__ = _signature(defaults)
        needs_step = "step" in defaults and defaults["step"] is None
        self.declaration = Declaration(defaults={"step": stable_step} if needs_step else {})

    def __repr__(self) -> str:
        return f"{self.__name__}{self.__signature__}"

    def __call__(
        self, /, *args: LandscapeLike | Coefficient, **named: LandscapeLike | Coefficient
    ) -> Dynamics:
        """The method on a landscape. A coefficient is a number, the name of a parameter, or a schedule."""
        return also_for_scipy(update_wrapper(partial(self._called), self))(*args, **named)

    def _called(self, /, *args: Any, **named: Any) -> Dynamics:
        names = ["landscape", *self.defaults]
        if len(args) > len(names):
            raise InputError(f"{self!r} takes at most {len(names)} arguments, not {len(args)}.")
        given = dict(zip(names, args, strict=False))
        for name in named:
            if name not in names:
                raise InputError(f"{self!r} has no coefficient {name!r}.{suggestion(name, names)}")
            if name in given:
                raise InputError(f"{self.__name__} got {name} twice.")
        values: dict[str, Any] = {"landscape": None} | self.defaults | given | named
        for name, value in values.items():
            if value is None:
                raise InputError(f"{self!r} needs {name}.", missing=name)
        landscape = values.pop("landscape")
        kind = Flow if self.recipe.continuous else Map
        return self.build(kind, landscape, {name: (value, checks.number) for name, value in values.items()})

    @collector_paused()
    def build(
        self,
        kind: type[Kind],
        landscape: LandscapeLike,
        values: Mapping[str, tuple[Coefficient, Check]],
        *,
        descends: bool = False,
    ) -> Kind:
        """The Flow or Map, from each coefficient and the check that its values must pass.

        `descends` says that with constant coefficients, every strict minimum attracts the method.
        """
        landscape = as_landscape(landscape)
        coefficients = landscape.coefficients()
        meanings = {}
        for name, (value, check) in values.items():
            meaning = coefficients.scheduled(name, value, check)
            if name in self._symbols and meaning.value == name:
                coefficients.remember(name, self._symbols[name])
            meanings[graph.symbol(name)] = meaning
        is_constant = coefficients.clock not in graph.walk(meanings.values())
        step = None if self.recipe.continuous else meanings.get(graph.symbol("step"))
        return kind.following(
            self.__name__,
            self.recipe.substituted(meanings | {self._time: coefficients.clock}),
            landscape,
            coefficients,
            step_name=step.value if step and step.op == "symbol" and step is not coefficients.clock else None,
            dissipative=descends and is_constant and not landscape.maximized,
        )


def _signature(defaults: Mapping[str, object]) -> inspect.Signature:
    """For `help`, and for whoever checks options against it."""
    kind: Any = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter("landscape", kind)]
    usable = [name for name in defaults if name.isidentifier() and not keyword.iskeyword(name)]
    for name in usable:
        default = inspect.Parameter.empty if defaults[name] is None else defaults[name]
        if defaults[name] is None and parameters[-1].default is not inspect.Parameter.empty:
            kind = inspect.Parameter.KEYWORD_ONLY  # a signature cannot show more, though a call may
        parameters.append(inspect.Parameter(name, kind, default=default))
    if len(usable) < len(defaults):  # such as lambda
        parameters.append(inspect.Parameter("_others", inspect.Parameter.VAR_KEYWORD))
    return inspect.Signature(parameters)
