"""The names that a finished system offers to further formulas."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dynopt.formula.parse.scope import Definition, Scope

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics


def scope_of(system: Dynamics) -> Scope:
    """Its states, parameters and time come first, then the problem's definitions, then the method's."""
    time, declared = system.core.time.value, {*system.state_names, *system.params}
    known = {*declared, time}
    # A problem's definition has no single value where its variables have several copies.
    usable = {
        name: definition
        for name, definition in system.definitions.items()
        if name not in known and known.issuperset(definition.names)
    }
    if system.recipe and system.landscape:
        named = system.recipe.named(system.landscape, system.core.states[len(system.landscape.variables) :])
        usable = {name: Definition(named[name]) for name in named if name not in known} | usable
    if system.continuous and system.extras == "velocities":
        for name, rate in zip(system.state_names[: system.size // 2], system.core.outputs, strict=False):
            if rate.op == "symbol":  # as after "x''" in a Flow, x' is the state v_x
                usable[f"{name}'"] = Definition(rate, (), (rate.value,))
    if "t" not in known:
        usable.setdefault("t", Definition(system.core.time, (), (time,)))
    scope = Scope(declared, usable, system.sympy_symbols)
    scope.time = time
    scope.states = frozenset(system.state_names)
    scope.continuous = system.continuous
    return scope
