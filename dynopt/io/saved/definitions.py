"""Problems, parameters, flows and maps in terms of what defines them, and nothing that is derived from it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.core.parameters import Parameters, Rule
from dynopt.engines.equations import Equations
from dynopt.formula import graph
from dynopt.problems.landscapes.coefficients import decay_rate, positive_definite, positive_weight
from dynopt.problems.landscapes.sampled import Draw
from dynopt.problems.problem import Problem
from dynopt.systems.dynamics.base import Dynamics

Fields = dict[str, Any]

_CHECKS: dict[str, Callable[..., object]] = {
    "positive": checks.positive,
    "nonnegative": checks.nonnegative,
    "decay rate": decay_rate,
    "positive weight": positive_weight,
    "positive definite": positive_definite,
}
_OF_A_METHOD = (
    "landscape",
    "problem",
    "region",
    "extras",
    "step_name",
    "definitions",
    "starts",
    "recipe",
    "noise",
    "dissipative",
    "seeks_stationary_points",
)


class AbsentObjective:
    """Stands for a user's function, which no file holds."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *_: Any) -> NoReturn:
        raise InputError(
            f"The objective {self.__name__} is a Python function, and files hold no code. "
            "Pass it again, as in load(path, objective=f)."
        )


class AbsentDistribution:
    """Stands for a distribution of a user's own class. The expectation over it is stored as a formula."""

    def __init__(self, name: str) -> None:
        self.dist, self.args, self.kwds = SimpleNamespace(name=name), (), dict[str, Any]()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("This distribution is a user's own class, and files hold no code to draw from it.")

    ppf = rvs = median = moment = support = _refuse


def problem_fields(problem: Problem) -> Fields:
    laws = {name: _law_fields(law) for name, law in problem.random.items()}
    source, expectation = vars(problem)["_source"], None
    if any(law["family"] == "absent" for law in laws.values()):
        with suppress(InputError):
            expectation = problem.expectation
    return {
        "text": str(getattr(source, "__name__", "black box") if problem.is_black_box else source),
        "formula": None if problem.is_black_box else problem.integrand,
        "variables": problem.variables,
        "lower": problem.lower,
        "upper": problem.upper,
        "constraints": problem.constraints,
        "params": dict(problem.params),
        "random": laws,
        "expectation": expectation,
        "noisy": problem.noisy,
        "definitions": problem.definitions,
        "shapes": problem.shapes,
        "in_arrays": problem.in_arrays,
    }


def problem_from(fields: Fields, objective: Any = None) -> Problem:
    """The stored formula is used as it is. Its text is only shown, so a later grammar cannot change it."""
    bounds = list(zip(fields["lower"], fields["upper"], strict=True))
    problem = Problem(0, variables=fields["variables"], bounds=bounds)
    formula, text = fields["formula"], fields["text"]
    black_box = AbsentObjective(text) if objective is None else objective
    vars(problem).update(
        _source=black_box if formula is None else text,
        _integrand=formula,
        _random={name: _law_from(**law) for name, law in fields["random"].items()},
        constraints=fields["constraints"],
        noisy=fields["noisy"],
        params=Parameters(fields["params"]),
        definitions=fields.get("definitions", {}),
        shapes=fields.get("shapes", {}),
        in_arrays=fields.get("in_arrays"),
    )
    if fields["expectation"]:
        vars(problem)["expectation"] = fields["expectation"]
    return problem


def draw_fields(draw: Draw) -> Fields:
    """A law of SciPy's is stored by its family and arguments, and any other as it is."""
    is_frozen = hasattr(draw.law, "dist")
    return {"symbols": draw.symbols, "law": _law_fields(draw.law) if is_frozen else draw.law}


def draw_from(kind: type[Draw], fields: Fields) -> Draw:
    law = fields["law"]
    return kind(fields["symbols"], _law_from(**law) if isinstance(law, Mapping) else law)


def _law_fields(law: Any) -> Fields:
    from scipy import stats

    family, name = law.dist, str(law.dist.name)
    if type(getattr(stats, name, None)) is type(family):
        return {"family": name, "args": tuple(law.args), "keywords": dict(law.kwds)}
    if hasattr(family, "xk") and hasattr(family, "pk"):
        table = family.xk, family.pk
        return {"family": "table", "args": tuple(law.args), "keywords": dict(law.kwds), "table": table}
    return {"family": "absent", "args": (name,), "keywords": {}}


def _law_from(family: str, args: tuple[Any, ...], keywords: Mapping[str, Any], table: Any = None) -> Any:
    from scipy import stats

    if family == "absent":
        return AbsentDistribution(*args)
    found = stats.rv_discrete(values=table) if family == "table" else getattr(stats, family, None)
    if not isinstance(found, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"it uses the distribution {family!r:.40}, which this SciPy does not have.")
    return found(*args, **keywords)


def parameter_fields(params: Parameters) -> Fields:
    names = {check: name for name, check in _CHECKS.items()}
    rules = []
    for rule in params.rules:
        check, args = (
            (rule.check.func, rule.check.args) if isinstance(rule.check, partial) else (rule.check, ())
        )
        if check not in names:
            raise InputError(f"A file cannot hold the rule that the parameter {rule.label} keeps.")
        rules.append((rule.label, rule.names, names[check], args))
    return {"values": dict(params), "rules": tuple(rules)}


def parameters_from(fields: Fields) -> Parameters:
    rules = tuple(
        Rule(label, names, partial(_CHECKS[check], *args) if args else _CHECKS[check])
        for label, names, check, args in fields["rules"]
    )
    return Parameters(fields["values"], rules)


def dynamics_fields(system: Dynamics) -> Fields:
    core = system.core
    fields: Fields = {"name": system.name, "params": system.params, "states": system.state_names}
    fields |= {"time": core.time.value, "outputs": core.outputs, "walls": core.walls, "events": core.events}
    return fields | {name: getattr(system, name) for name in _OF_A_METHOD}


def dynamics_from(kind: type[Dynamics], fields: Fields) -> Dynamics:
    states, params, time = graph.symbols(fields["states"]), fields["params"], graph.symbol(fields["time"])
    if len(states) != len(fields["outputs"]):
        raise ValueError("a system has not one equation for each state")
    core = Equations(
        kind.continuous,
        states,
        graph.symbols(params),
        time,
        fields["outputs"],
        fields["walls"],
        fields.get("events", ()),
    )
    if "recipe" not in fields:  # version 1 had only built-in methods, and told them apart by name
        descends = kind.continuous and fields["landscape"] is not None and fields["extras"] != "multipliers"
        fields = fields | {
            "dissipative": descends,
            "seeks_stationary_points": "newton_flow" in fields["name"],
        }
    return kind.assemble(
        fields["name"], params, core, **{name: fields[name] for name in _OF_A_METHOD if name in fields}
    )
