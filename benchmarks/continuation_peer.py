"""Continuation beside AUTO, through xpplab: the times, and on how many bifurcations the two agree.

    python benchmarks/continuation_peer.py

xpplab is under the GPL, so it is a peer only: `pip install xpplab`. Its step sizes, meshes and tolerances are
set here for each model. dynopt runs at its defaults.
"""

import contextlib
import tempfile
from typing import Any, NamedTuple

import numpy as np
import xpplab
from measuring import Row, seconds

import dynopt as dy

BIFURCATIONS = ("LP", "BP", "HB", "PD", "TR")
SAME = 1e-7  # in the parameter


class Model(NamedTuple):
    equations: dict[str, str]
    start: list[float]
    ends: tuple[float, float]  # of the parameter p, which begins at the first
    step: float  # AUTO's longest


MODELS = {
    "reaction A -> B": Model(
        {"u": "-u+p*(1-u)*exp(v)", "v": "-3*v+14*p*(1-u)*exp(v)"}, [0, 0], (0, 0.2), 0.05
    ),
    "Brusselator": Model({"x": "1+x^2*y-(p+1)*x", "y": "p*x-x^2*y"}, [1, 1], (1, 5), 0.1),
    # Its bifurcations pair up about p = 0.875. AUTO misses one of the two folds in the canards.
    "FitzHugh-Nagumo": Model(
        {"v": "v-v^3/3-w+p", "w": "0.08*(v+0.7-0.8*w)"}, [-1.199408035, -0.624260044], (0, 2), 0.05
    ),
}


def by_auto(model: Model, cycles: bool) -> list[Any]:
    lines = [f"{name}'={formula}" for name, formula in model.equations.items()]
    lines += [f"init {name}={value}" for name, value in zip(model.equations, model.start, strict=True)]
    with xpplab.Model.from_text("\n".join([*lines, f"par p={model.ends[0]}", "done", ""])) as peer:
        peer.auto.set(parmin=model.ends[0], parmax=model.ends[1], ds=model.step / 5, dsmax=model.step)
        peer.auto.set(nmax=700, ntst=60, dsmin=1e-6, normmax=1e3, epsl=1e-8, epsu=1e-8, epss=1e-6)
        branch = peer.auto.equilibria("p")
        if cycles:
            peer.auto.continue_from(branch.first("HB"), "periodic")
        return [point for point in peer.auto.diagram if point.type in BIFURCATIONS]


def rows(name: str, model: Model, cycles: bool) -> list[Row]:
    flow = dy.Flow(model.equations, {"p": model.ends[0]})
    analysis = dy.bifurcation_diagram if cycles else dy.continuation

    def ours() -> Any:
        return analysis(flow, model.start, {"p": model.ends})

    found, theirs = ours().bifurcations, by_auto(model, cycles)
    values = np.array([point.value for point in theirs])
    shared = sum(np.abs(values - point.value).min() < SAME for point in found)
    mine, peer = seconds(ours, lambda: by_auto(model, cycles), rounds=2)
    what = f"{name}, {'with its cycles' if cycles else 'equilibria'}"
    return [
        Row(f"{what}: time / AUTO's", mine / peer, f"{mine:.3f} s and {peer:.3f} s"),
        Row(f"{what}: points in common", shared, f"of our {len(found)}, and of AUTO's {len(theirs)}"),
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # AUTO writes files
        for name, model in MODELS.items():
            for cycles in (False, True):
                print(*rows(name, model, cycles), sep="\n", flush=True)
