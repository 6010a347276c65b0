"""A method on a large landscape, by way of the curvatures alone.

Most methods treat all directions alike. Near a stationary point such a method falls apart along the
eigenvectors of the Hessian, and along each it is the same method on the parabola λu²/2. So the ends of the
Hessian's spectrum decide its rate and its largest step, and products with the Hessian suffice to find those.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.equations import Equations
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.rewrite.switches import kinks
from dynopt.numerics.krylov import Ends, spectrum_ends
from dynopt.numerics.residual import Residual
from dynopt.numerics.rest import locate
from dynopt.problems.landscapes.base import Landscape, as_landscape
from dynopt.problems.landscapes.vectors import function_of
from dynopt.problems.problem import Problem
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.decay import measured_rate
from dynopt.systems.dynamics.linearize import AT_A_KINK, RUN_ERROR, given_state, note_on_move
from dynopt.systems.dynamics.recipe import Recipe

_COUPLING = ("f", "sum")  # the functions of the notation through which directions meet, even at rest
_CURVATURES_TRIED = 12
_SOME_CURVATURE, _SOME_CENTRE = 1.3, 1.7  # of a parabola with nothing special about it
_SAME = 1e-9  # relative, for what is equal but for rounding


class OnParabola(NamedTuple):
    """A method on λ(u − c)²/2, as functions whose parameters are the system's, then λ, and then c."""

    outputs: VectorFunction  # of the states, and then the time
    starts: VectorFunction  # of the position


def _written_on(
    recipe: Recipe, curvatures: Sequence[Node], centre: Node
) -> tuple[Landscape, tuple[Node, ...]]:
    """Parabolas side by side, and the further states of the method on them. No formula has their names."""
    names = [f"mode {k}" for k in range(len(curvatures))]
    landscape = as_landscape(Problem(0, variables=names))
    terms = (c * (u - centre) ** 2 / 2 for c, u in zip(curvatures, landscape.symbols, strict=True))
    further = graph.symbols(f"{state} of {name}" for state in recipe.names[1:] for name in names)
    return replace(landscape, formula=graph.add(terms)), further


def on_parabola(system: Dynamics) -> OnParabola | None:
    """None unless the system is a method that treats all directions alike, wherever the minimum lies."""
    recipe, core = system.recipe, system.core
    if recipe is None or system.landscape is None or system.landscape.maximized or core.events:
        return None
    parts = graph.walk([*recipe.outputs, *recipe.starts])
    if any(function_of(node) in _COUPLING for node in parts):
        return None
    curvature, centre = graph.symbols(("the curvature", "the centre"))
    landscape, further = _written_on(recipe, [curvature], centre)
    params = (*core.params, curvature, centre)
    outputs, starts = (
        recipe.written_out(part, landscape, further) for part in (recipe.outputs, recipe.starts)
    )
    method = OnParabola(
        VectorFunction((*landscape.symbols, *further, core.time), params, outputs),
        VectorFunction(landscape.symbols, params, (*landscape.symbols, *starts)),
    )
    factors = [arg for node in parts if function_of(node) == "dot" for arg in node.args]
    products = replace(method.outputs, outputs=recipe.written_out(factors, landscape, further))
    return method if _ignores_origin(method, system) and _vanish_at_rest(products, method, system) else None


def _vanish_at_rest(factors: VectorFunction, method: OnParabola, system: Dynamics) -> bool:
    """A product such as dot(grad(x), grad(x)) is then of second order, and joins no directions."""
    if not factors.outputs:
        return True
    params = np.append(system.params.vector, (_SOME_CURVATURE, _SOME_CENTRE))
    rest = np.append(method.starts(np.array([[_SOME_CENTRE]]), params), 1)
    return not factors(rest[None], params).any()


def _ignores_origin(method: OnParabola, system: Dynamics) -> bool:
    """Whether a state beside the minimum moves the same when the minimum does."""
    offset = np.random.default_rng(0).uniform(0.5, 1, (1, len(method.outputs.variables)))
    motions = []
    for centre in (0.0, _SOME_CENTRE):
        params = np.append(system.params.vector, (_SOME_CURVATURE, centre))
        state = offset + np.append(method.starts(np.array([[centre]]), params), 0)
        motions.append(method.outputs(state, params) - (0 if system.continuous else state[:, :-1]))
    return bool(np.allclose(motions[0], motions[1], rtol=_SAME, atol=_SAME * float(np.abs(motions[0]).max())))


class Hessian(NamedTuple):
    """The curvatures at the stationary point beside a state, with the other fields as in a Linearization."""

    curvatures: Ends
    state: Array
    kind: str | None
    obstacle: str | None
    measured_rate: float | None
    note: str

    @property
    def widest(self) -> Array:
        """Curvatures across all that the Hessian may have. They lie between its ends, give or take errors."""
        values, errors = self.curvatures
        return np.linspace(values[0] - errors[0], values[-1] + errors[-1], _CURVATURES_TRIED)

    @property
    def mildest(self) -> Array:
        """The curvatures that were found, each as near to zero as its error allows."""
        values, errors = self.curvatures
        return np.asarray(np.clip(0, values - errors, values + errors))


def hessian_at(system: Dynamics, at: Any) -> Hessian | None:
    """None where the method does not fall apart along the Hessian's eigenvectors, or there is no Hessian."""
    landscape = system.landscape
    if landscape is None or on_parabola(system) is None:
        return None
    given, run = given_state(system, at, fits_extras=False)
    width, params = len(landscape.variables), landscape.params.vector
    slopes = VectorFunction(landscape.symbols, graph.symbols(landscape.params), (landscape.slope_vector,))
    if not np.isfinite(slopes(given[None, :width], params)).all():
        return None
    gradient = Residual(slopes, True, width)
    switches = VectorFunction(slopes.variables, slopes.params, kinks(slopes.outputs, slopes.variables))
    spans = np.ptp(run.states[:, :width], axis=0) if run else 0.0
    slack = RUN_ERROR * run.resolution if run else 0.0
    place = locate(gradient, switches, given[:width], params, spans, slack)

    matrix = slopes.sparse_jacobian(place.state, params)
    values, errors = spectrum_ends(matrix)
    if not np.isfinite(values).all():
        return None
    # The true Hessian is that at the true stationary point, anywhere within the errors of this one.
    probe = np.random.default_rng(0).uniform(-1, 1, (2, width))
    change = (slopes.linearized(place.state + place.errors * probe[0], params) - matrix) @ probe[1]
    kind, obstacle = ("kink", AT_A_KINK) if place.kink else (None, None)
    state = given[: system.size]
    if place.at_rest:
        state = system.states_from(place.state.reshape(1, *system.shape))[0]
    elif not kind:
        slope = np.abs(gradient(place.state[None], params)).max()
        kind = "not an equilibrium"
        obstacle = f"No equilibrium was found near this state, where the slope is {slope:.3g}."
    return Hessian(
        Ends(values, errors + np.nan_to_num(np.abs(change).max())),
        state,
        kind,
        obstacle,
        measured_rate(run, state, None) if run and place.at_rest else None,
        note_on_move(given[:width], place.state, slack),
    )


def on_curvatures(system: Dynamics, curvatures: Array) -> Dynamics:
    """The same method on a quadratic with these curvatures, whose stationary point is the origin."""
    recipe = system.recipe
    if recipe is None:
        raise TypeError(f"{system.name} is no method, and has no recipe to write out.")
    landscape, further = _written_on(recipe, list(map(graph.const, curvatures)), graph.ZERO)
    outputs, core = recipe.written_out(recipe.outputs, landscape, further), system.core
    return system.replaced(
        core=Equations(core.continuous, (*landscape.symbols, *further), core.params, core.time, outputs),
        landscape=landscape,
        problem=landscape.problem,
        region=landscape.problem,
        starts=recipe.written_out(recipe.starts, landscape, further),
        definitions={},
    )
