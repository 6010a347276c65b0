"""The records of classes that are not stored field by field, and the search for a record by its name."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

import dynopt
from dynopt.core.endings import Ending, Reason
from dynopt.core.parameters import Parameters
from dynopt.core.records import RECORDS, Fields, Record, stored
from dynopt.io.saved import definitions
from dynopt.problems.landscapes.sampled import Draw
from dynopt.problems.problem import Problem
from dynopt.solve.optimum import Optimum
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.dynamics.map import Map


def _optimum_fields(result: OptimizeResult) -> Fields:
    return dict(result) | {f".{name}": value for name, value in vars(result).items()}


def _optimum_from(cls: type, fields: Fields) -> Any:
    result = cls({name: value for name, value in fields.items() if not name.startswith(".")})
    vars(result).update({name[1:]: value for name, value in fields.items() if name.startswith(".")})
    return result


@stored("reasons", join=lambda _, f: np.array([*map(Reason, f["words"])], dtype=object)[f["codes"]])
class CodedReasons(NamedTuple):
    """How a file holds an array of Reason: as indices into a list of their words."""

    codes: Any
    words: tuple[str, ...]


def _ending_fields(ending: Ending) -> Fields:
    return {
        "reason": ending.reason.value,
        "cause": ending.cause,
        "advice": ending.advice,
        "notes": ending.notes,
    }


stored("reason", split=lambda reason: {"word": reason.value}, join=lambda _, f: Reason(f["word"]))(Reason)
stored("ending", split=_ending_fields, join=lambda _, fields: Ending(**fields))(Ending)
stored("optimum", split=_optimum_fields, join=_optimum_from)(Optimum)
stored("scipy optimum", split=_optimum_fields, join=_optimum_from)(OptimizeResult)
stored("problem", split=definitions.problem_fields, join=lambda _, f: definitions.problem_from(f))(Problem)
stored("parameters", split=definitions.parameter_fields, join=lambda _, f: definitions.parameters_from(f))(
    Parameters
)
stored("draw", split=definitions.draw_fields, join=definitions.draw_from)(Draw)
stored("flow", split=definitions.dynamics_fields, join=definitions.dynamics_from)(Flow)
stored("map", split=definitions.dynamics_fields, join=definitions.dynamics_from)(Map)


def record_named(name: str) -> Record | None:
    """A class is declared when its module is imported, so the public names are imported until one does it."""
    for public in dir(dynopt):
        if name in RECORDS:
            break
        getattr(dynopt, public)
    return RECORDS.get(name)
