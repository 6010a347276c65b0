"""Every kind of record that a file may hold, with the names of its fields.

These names are the file format, and files that users have stored depend on them. A class may move or be
renamed freely. A field that is added needs a default. If one is renamed or changes its meaning, give its
kind a `split` and a `join` that translate, as `_with_heap` does.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from dynopt.analysis.attractors.basins import Basins
from dynopt.analysis.attractors.lyapunov import Lyapunov
from dynopt.analysis.invariant.continuation import Bifurcation, Continuation
from dynopt.analysis.local.equilibria import Equilibria, Equilibrium
from dynopt.analysis.local.stability import Stability
from dynopt.analysis.studies.compare import Comparison
from dynopt.analysis.studies.sweep import Sweep
from dynopt.analysis.studies.tune import Tuning
from dynopt.core.parameters import Parameters
from dynopt.formula.parse.reading import Constraint
from dynopt.io.saved import definitions
from dynopt.io.saved.definitions import Fields
from dynopt.methods.piyavskii.envelopes import FiniteEnvelope, Update
from dynopt.methods.piyavskii.envelopes_box import Partition, RelaxedPartition
from dynopt.methods.piyavskii.envelopes_line import HolderSawtooth, Polyline, Sawtooth
from dynopt.methods.piyavskii.heap import pushed
from dynopt.methods.piyavskii.minorants import Minorant, Sample
from dynopt.methods.piyavskii.search import Piyavskii, PiyavskiiState
from dynopt.methods.random_search import RandomSearch, RandomSearchState
from dynopt.methods.simplex.moves import Move
from dynopt.methods.simplex.nelder_mead import NelderMead, SimplexState
from dynopt.methods.simplex.noisy_search import NoisySearch, NoisySearchState, Stop
from dynopt.methods.tunneling.search import Link, Tunneling, TunnelingState
from dynopt.methods.tunneling.tunnels import Tunnel
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.problem import Problem
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.dynamics.map import Map
from dynopt.systems.results import Ensemble, Trajectory
from dynopt.systems.search.replication import Estimate


class Kind(NamedTuple):
    """`split` takes an object of the class apart into fields, and `join` puts it together again."""

    cls: type
    split: Callable[[Any], Fields]
    join: Callable[[Fields], Any]
    attributes: tuple[str, ...] = ()  # of a class that is stored attribute by attribute


def _plain(cls: type, names: str) -> Kind:
    attributes = tuple(names.split())
    return Kind(
        cls, lambda item: {name: getattr(item, name) for name in attributes}, lambda f: cls(**f), attributes
    )


def _with_heap(cls: type, names: str) -> Kind:
    """A file holds the items of a heap in rising order, and nothing of its shape."""
    plain = _plain(cls, f"{names} heap")

    def split(envelope: Any) -> Fields:
        items, trees = [], [envelope.heap]
        while trees:
            if tree := trees.pop():
                items.append(tree[0])
                trees += tree[1:]
        return plain.split(envelope) | {"heap": tuple(sorted(items))}

    return plain._replace(
        split=split, join=lambda f: plain.join(f | {"heap": reduce(pushed, f["heap"], None)})
    )


def _optimum_fields(result: OptimizeResult) -> Fields:
    return dict(result) | {f".{name}": value for name, value in vars(result).items()}


def _optimum_from(fields: Fields) -> OptimizeResult:
    result = OptimizeResult({name: value for name, value in fields.items() if not name.startswith(".")})
    vars(result).update({name[1:]: value for name, value in fields.items() if name.startswith(".")})
    return result


_STATE = "system points x fun records steps nfev undefined seed begun interruption"

KINDS = {
    # Results
    "trajectory": _plain(
        Trajectory, "system t states points x fun violation nfev status message engine resolution state"
    ),
    "ensemble": _plain(Ensemble, "system starts points states t status nfev engine"),
    "stability": _plain(
        Stability,
        "system eigenvalues continuous stable kind rate measured_rate reason points state modes max_step "
        "reached details",
    ),
    "basins": _plain(Basins, "system axes grid labels status attractors values fractions origin engine"),
    "equilibrium": _plain(Equilibrium, "system state proved"),
    "equilibria": _plain(Equilibria, "system states proved box open_regions message"),
    "sweep": _plain(Sweep, "system names grid points status t x fun settling_time rate finished engine"),
    "tuning": _plain(Tuning, "system params goal stability share tried scores message"),
    "bifurcation": _plain(Bifurcation, "kind value points state eigenvalue"),
    "continuation": _plain(Continuation, "system name values states eigenvalues stable bifurcations message"),
    "lyapunov": _plain(Lyapunov, "system exponents errors t history status message"),
    "comparison": _plain(Comparison, "names runs rates measured_rates curves"),
    "optimum": Kind(OptimizeResult, _optimum_fields, _optimum_from),
    # What they are results of
    "problem": Kind(Problem, definitions.problem_fields, definitions.problem_from),
    "constraint": _plain(Constraint, "formula equality text"),
    "parameters": Kind(Parameters, definitions.parameter_fields, definitions.parameters_from),
    "landscape": _plain(Landscape, "name problem formula variables params barriers descends_slope"),
    "flow": Kind(Flow, definitions.dynamics_fields, partial(definitions.dynamics_from, Flow)),
    "map": Kind(Map, definitions.dynamics_fields, partial(definitions.dynamics_from, Map)),
    # Searches, with all that it takes to resume one
    "random search": _plain(RandomSearch, "problem radius confidence"),
    "random search state": _plain(RandomSearchState, f"{_STATE} start draws"),
    "nelder-mead": _plain(
        NelderMead, "problem size reflection expansion contraction shrink tol xtol radius restart"
    ),
    "nelder-mead state": _plain(
        SimplexState, f"{_STATE} values centre restarting moves rebuilt_at last_stop outcome"
    ),
    "simplex move": _plain(Move, "name factor order walled"),
    "noisy search": _plain(NoisySearch, "problem delta confidence radius basins pilot"),
    "noisy search state": _plain(
        NoisySearchState, f"{_STATE} centre start draws record rivals values moves stops result"
    ),
    "simplex stop": _plain(Stop, "fun points values centre moves"),
    "estimate": _plain(Estimate, "mean error replications sigma"),
    "tunneling": _plain(Tunneling, "problem optimum tol epsilon attempts"),
    "tunneling state": _plain(TunnelingState, f"{_STATE} entry chain tunnels failures first_value"),
    "link": _plain(Link, "x fun entry nfev"),
    "tunnel": _plain(Tunnel, "centre level alpha d floor"),
    "piyavskii": _plain(Piyavskii, "problem minorant lipschitz tol exponent algorithm t samples candidates"),
    "piyavskii state": _plain(
        PiyavskiiState, f"{_STATE} start envelope bound evaluations gaps draws obstacle"
    ),
    "sample": _plain(Sample, "x value slope"),
    "minorant": _plain(Minorant, "constant power given magnitude"),
    "envelope update": _plain(Update, "lowering blending"),
    "finite envelope": _plain(
        FiniteEnvelope, "minorant update points heights highest owners visited samples"
    ),
    "polyline": _plain(Polyline, "minorant update knots heights highest owners samples"),
    "sawtooth": _with_heap(Sawtooth, "minorant"),
    "holder sawtooth": _with_heap(HolderSawtooth, "minorant samples"),
    "partition": _with_heap(Partition, "minorant lower upper cells"),
    "relaxed partition": _with_heap(RelaxedPartition, "minorant update lower upper samples drops"),
}
_NAMES = {kind.cls: name for name, kind in KINDS.items()}


def kind_of(item: Any) -> str | None:
    """None for an object that is no record. A subclass may behave otherwise, so it is none."""
    return _NAMES.get(type(item))
