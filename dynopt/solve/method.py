"""The `method` of `minimize`: which constructor it is, and the settings that it is given."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Halt
from dynopt.core.errors import InputError, listing
from dynopt.numerics.krylov import lanczos
from dynopt.problems.landscapes.base import Landscape, as_landscape
from dynopt.problems.problem import Problem
from dynopt.solve.task import Task
from dynopt.solve.units import natural_lengths, slopes_of
from dynopt.systems.base import System
from dynopt.systems.declaration import Constructor, Declaration, declaration_of

_PILOT = 20  # observations, which give the noise to about a sixth of itself
_ROUGHLY = 0.02  # the share of a curvature to which it is worth finding for the choice of a step
_NEARBY = np.array([0, 0.1, -0.1])  # the curvature is read here, since the start may be an inflection


@dataclass(eq=False)
class Situation:
    """What `minimize` knows when it fills in a setting. `nfev` counts what that has cost."""

    source: Problem | Landscape
    points: Array
    task: Task
    lengths: Array | None = None
    nfev: int = 0

    @cached_property
    def problem(self) -> Problem:
        if isinstance(self.source, Problem):
            return self.source
        problem = self.source.problem
        return problem.with_params({name: self.source.params[name] for name in problem.params})

    @property
    def tol(self) -> float | None:
        return self.task.given_tol

    @cached_property
    def curvature(self) -> float:
        """The largest row sum of the Hessian, which bounds its eigenvalues, with any penalty switched on."""
        landscape, u = as_landscape(self.source), self.points.ravel()
        own = natural_lengths(self.problem, self.points[0]) if self.lengths is None else self.lengths
        lengths = np.tile(own, len(self.points))
        slopes = landscape.function.slopes
        nearby, params = u + np.outer(_NEARBY, lengths), landscape.params.vector
        if slopes.holds_arrays:  # no rows are at hand, but the eigenvalues themselves are
            ends = [lanczos(slopes.linearized(x, params), tolerance=_ROUGHLY) for x in nearby]
            curvature = np.nan_to_num([(np.abs(values) + errors).max() for values, errors in ends]).max()
        else:
            entries = np.abs(slopes.derivative(nearby, params))
            largest = np.where(np.isfinite(entries), entries, 0).max(axis=0)
            curvature = np.bincount(slopes.pattern.rows, largest, 1).max()
        if self.problem.constraints and "weight" in landscape.params:
            # A penalty w·g² has the curvature 2w|∇g|² once it acts, which it may not do at the start.
            normals = np.nan_to_num(slopes_of(self.problem, self.points[:1])[0, 1:], posinf=0, neginf=0)
            curvature += 2 * landscape.params["weight"] * len(u) * np.square(normals).max()
        return float(curvature) or 1.0

    @cached_property
    def pilot(self) -> Array:
        """Zero where there are none. The method will then meet the same obstacle, and report it."""
        evaluator, values = self.task.evaluator(self.problem, self.points[0]), []
        size = int(min(_PILOT, self.task.max_nfev - 1))
        with suppress(Halt):
            values = [evaluator.observe(self.points[0]) for _ in range(size)]
        self.nfev += evaluator.nfev
        return np.array(values) if values and np.isfinite(values).all() else np.zeros(1)


@dataclass(frozen=True)
class Method:
    """A constructor of systems, ours or a user's. It is called as it was given, whatever its name."""

    constructor: Constructor

    @property
    def name(self) -> str:
        named = getattr(self.constructor, "func", self.constructor)  # a partial has no name of its own
        return str(getattr(named, "__name__", type(named).__name__))

    @property
    def declaration(self) -> Declaration | None:
        return declaration_of(self.constructor)

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.constructor).parameters.values())[1:]

    @property
    def settings(self) -> list[str]:
        """The names of its arguments, after the problem."""
        return [p.name for p in self._parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]

    @property
    def takes_any_setting(self) -> bool:
        return any(p.kind == p.VAR_KEYWORD for p in self._parameters)

    def build(self, situation: Situation, given: Mapping[str, Any]) -> System:
        """The system, with the user's settings and the declared defaults for the others."""
        settings = dict(given)
        if situation.tol is not None and "tol" in self.settings:
            settings["tol"] = situation.tol
        for name, default in (self.declaration or Declaration()).defaults.items():
            if name not in settings and (name in self.settings or self.takes_any_setting):
                settings[name] = default(situation) if callable(default) else default
        required = [p.name for p in self._parameters if p.default is p.empty and p.name in self.settings]
        if missing := [name for name in required if name not in settings]:
            raise InputError(
                f"method {self.name!r} needs {listing(missing)}.",
                advice=f"Pass {missing[0]}=... to minimize.",
                missing=missing[0],
            )
        system = self.constructor(situation.source, **settings)
        if not isinstance(system, System) or system.problem is None:
            raise InputError(
                f"method {self.name!r} must make a System that minimises its first argument, "
                f"not {system!r:.60}."
            )
        return system
