"""The engines against their peers, as ratios measured in the same run and at matched error.

Usage: python benchmarks/speed.py [SECTION ...]
"""

import copy
import itertools
import operator
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from tempfile import TemporaryDirectory
from timeit import timeit
from typing import Any

import numpy as np
from measuring import Row, error, in_new_process, seconds
from peers import Heyoka, ScipyLoop
from scipy.spatial import cKDTree
from workloads import CHAIN, NON_STIFF, STIFF, TWO_BALLS, Workload

import dynopt as dy
from dynopt.engines.settings import RTOL
from dynopt.engines.steppers.compiled.code import registers

CHECKED_RUNS = 256
SLACK = 2  # a peer's error may be this many times ours and still count as matched
LEADS = {1e-5: 2, 1e-8: 2, 1e-12: 1.5}  # for each rtol, how many times heyoka's speed is the target
FRESH = (1e-3 * k for k in itertools.count(1))


def ours(
    workload: Workload, count: int | None = None, rtol: float = RTOL, **options: Any
) -> Callable[[], Any]:
    options = {"threads": 1, "progress": False, "rtol": rtol, "atol": rtol / 100} | options
    return partial(dy.ensemble, workload.system, workload.starts(count), workload.until, **options)


def first_states(workload: Workload, count: int | None = None) -> Any:
    return workload.system.states_from(workload.starts(count))


@cache
def heyoka_ends(workload: Workload, tolerance: float) -> Any:
    peer = Heyoka(workload.system, tolerance, compact=True)
    return peer(first_states(workload, CHECKED_RUNS), workload.until)


@cache
def reference(workload: Workload) -> Any:
    if workload is STIFF:
        return ScipyLoop(workload.system, "LSODA")(first_states(workload, 20), workload.until, 1e-13)
    return heyoka_ends(workload, 1e-18)


@cache
def matched_tolerance(workload: Workload, rtol: float = RTOL) -> float:
    """The loosest tolerance at which heyoka is about as accurate as dynopt is at `rtol`."""
    allowed = SLACK * error(ours(workload, CHECKED_RUNS, rtol)().states, reference(workload))
    for tolerance in np.exp(-2.0 * np.arange(3, 19)).tolist():  # each raises heyoka's order by one
        if error(heyoka_ends(workload, tolerance), reference(workload)) <= allowed:
            break
    return float(tolerance)


@cache
def best_heyoka(workload: Workload, rtol: float = RTOL) -> Heyoka:
    """At its fastest batch size. The large system needs its compact mode, to compile in seconds."""
    peers = [
        Heyoka(workload.system, matched_tolerance(workload, rtol), batch, compact=workload is CHAIN)
        for batch in (4, 8, 16)
    ]
    states = first_states(workload, 512)
    return peers[np.argmin(seconds(*(partial(peer, states, workload.until) for peer in peers), rounds=3))]


def race(workload: Workload, mine: Callable[[], Any], peer: Callable[[], Any]) -> tuple[float, str]:
    """How many times faster `mine` is. The peer may take fewer runs, and its time is then scaled."""
    states, theirs = mine().states, peer()
    own, other = seconds(mine, peer)
    other *= len(states) / len(theirs)
    errors = [error(found[: len(theirs)], reference(workload)) for found in (states, theirs)]
    return other / own, f"{own:.3g} s against {other:.3g} s; errors {errors[0]:.0e}, {errors[1]:.0e}"


def ensembles() -> Iterator[Row]:
    for (rtol, lead), workload in itertools.product(LEADS.items(), NON_STIFF):
        peer = best_heyoka(workload, rtol)
        theirs = partial(peer, first_states(workload), workload.until)
        ratio, detail = race(workload, ours(workload, rtol=rtol), theirs)
        what = f"{workload.name}, rtol {rtol:g}: times heyoka's speed"
        yield Row(what, ratio, f"{detail}; batch {peer.batch}", least=lead)


def scipy_loops() -> Iterator[Row]:
    for workload, engine, least in (
        (TWO_BALLS, "compiled", 500),
        (TWO_BALLS, "numpy", 80),
        (STIFF, "compiled", 50),
    ):
        method = "LSODA" if workload is STIFF else "DOP853"
        peer = partial(ScipyLoop(workload.system, method), first_states(workload, 40), workload.until)
        ratio, detail = race(workload, ours(workload, engine=engine), peer)
        yield Row(f"{workload.name}, {engine}: times a {method} loop's speed", ratio, detail, least=least)


def threads() -> Iterator[Row]:
    """The median over rounds, beside what the machine's two cores give to heyoka in the same rounds."""
    for workload in NON_STIFF:
        peers = best_heyoka(workload), copy.deepcopy(best_heyoka(workload))
        halves = np.array_split(first_states(workload), 2), [workload.until] * 2
        with ThreadPoolExecutor(2) as pool:
            theirs = (partial(spread, each, peers, *halves) for each in (map, pool.map))
            contenders = ours(workload), ours(workload, threads=2), *theirs
            times = np.array([seconds(*contenders, rounds=1) for _ in range(15)])
        own, other = np.median(times[:, ::2] / times[:, 1::2], axis=0)
        yield Row(f"{workload.name}: two threads over one", own, f"heyoka gains {other:.3g}", least=1.7)


def spread(each: Callable[..., Iterator[Any]], *columns: Any) -> list[Any]:
    return list(each(operator.call, *columns))


def basins() -> Iterator[Row]:
    system, peer = TWO_BALLS.system, best_heyoka(TWO_BALLS)
    mine = partial(dy.basins, system, resolution=300, threads=1, progress=False)
    found = mine()
    theirs = partial(peer, system.states_from(found.starts.reshape(-1, *system.shape)), TWO_BALLS.until)
    labels = cKDTree(found.attractors[:, :, 0]).query(theirs()[:, :2])[1]
    own, other = seconds(mine, theirs, rounds=3)
    detail = f"{own:.3g} s against {other:.3g} s; {np.sum(labels != found.labels.ravel())} labels differ"
    yield Row("basins, 300 x 300: times heyoka's speed", other / own, detail, least=1)


def new_formulas() -> Iterator[Row]:
    def mine(workload: Workload) -> None:
        dy.ensemble(workload.build(next(FRESH)), starts, workload.until, threads=1, progress=False)

    def theirs() -> None:
        Heyoka(CHAIN.build(next(FRESH)), tolerance, batch, compact=True)(states, CHAIN.until)

    ours(TWO_BALLS, 16)()
    for workload in NON_STIFF[:2]:
        starts = workload.starts()
        yield Row(
            f"{workload.name}: seconds from new text to 10,000 runs",
            *seconds(partial(mine, workload)),
            "",
            most=1,
        )
    starts, states = CHAIN.starts(10_000), first_states(CHAIN, 10_000)
    tolerance, batch = matched_tolerance(CHAIN), best_heyoka(CHAIN).batch
    own, other = seconds(partial(mine, CHAIN), theirs, rounds=3)
    detail = f"{own:.3g} s against {other:.3g} s"
    yield Row(f"{CHAIN.name}: seconds from new text to 10,000 runs", own, "", most=1)
    yield Row(f"{CHAIN.name}: the same, times heyoka's speed", other / own, detail, least=1)


def one_run() -> Iterator[Row]:
    system, start, until = TWO_BALLS.system, np.array([[0.0], [10.0]]), TWO_BALLS.until
    states = system.states_from(start[None])
    peers = {"solve_ivp": ScipyLoop(system), "heyoka": Heyoka(system, matched_tolerance(TWO_BALLS), batch=1)}
    for engine, peer, least in (
        ("compiled", "solve_ivp", 30),
        ("scipy", "solve_ivp", 3),
        ("compiled", "heyoka", 0.4),
    ):
        mine = partial(dy.simulate, system, start, until, engine=engine)
        contenders = mine, partial(peers[peer], states, until)
        own, other = np.divide(seconds(*(partial(timeit, run, number=10) for run in contenders)), 10)
        detail = f"{1e3 * own:.3g} ms against {1e3 * other:.3g} ms"
        yield Row(f"one run, {engine}: times {peer}'s speed", other / own, detail, least=least)


def maps() -> Iterator[Row]:
    system = dy.discretize(TWO_BALLS.system, "semi_implicit_euler", 0.05)
    run = partial(dy.ensemble, system, TWO_BALLS.starts(), 800, threads=1, progress=False)
    own, other = seconds(partial(run, engine="compiled"), partial(run, engine="numpy"), rounds=3)
    yield Row("a map, compiled: times the NumPy engine's speed", other / own, f"{own:.3g} s, {other:.3g} s")


def many_variables() -> Iterator[Row]:
    small, large = (in_new_process(f"import scale; scale.rosenbrock({n})") for n in (1_000, 10_000))
    detail = "then {:.2g} s for the leading eigenvalues"
    yield Row("1,000 variables: seconds from text to a run", small[0], detail.format(small[1]), most=5)
    yield Row("10,000 variables: times that", large[0] / small[0], detail.format(large[1]), most=15)


def many_starts() -> Iterator[Row]:
    small, large = (in_new_process(f"import scale; scale.starts({n})") for n in (100_000, 1_000_000))
    yield Row("1,000,000 starts: times 100,000", large[0] / small[0], f"{large[0]:.3g} s", most=12)
    yield Row("1,000,000 starts: peak megabytes of the process", large[1], "", most=500)


def command_line() -> Iterator[Row]:
    run = partial(subprocess.run, stdout=subprocess.DEVNULL, check=True)
    own, bare = seconds(
        partial(run, [sys.executable, "-m", "dynopt", "--help"]), partial(run, [sys.executable, "-c", ""])
    )
    yield Row("dynopt --help: seconds", own, f"Python alone takes {bare:.2g} s", most=0.3)

    command = partial(run, [sys.executable, "-m", "dynopt", "run", "two-balls"])
    imports = partial(run, [sys.executable, "-c", "import sympy, scipy.integrate"])
    with TemporaryDirectory() as folder:
        # Python's bytecode is all that is ever kept on disk. It is kept here, for both contenders.
        caching = {name: text for name, text in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        caching["PYTHONPYCACHEPREFIX"] = folder
        run(
            [sys.executable, "-c", "import sympy, scipy.integrate, llvmlite.binding, llvmlite.ir"],
            env=caching,
        )
        (first,) = seconds(partial(command, env=caching), rounds=1)
        later, other = seconds(partial(command, env=caching), partial(imports, env=caching))
    for when, own, most in (("the first time", first, 2), ("later", later, 1)):
        what = f"dynopt run, {when}: times the import of SymPy and SciPy"
        yield Row(what, own / other, f"{own:.2g} s against {other:.2g} s", most=most)


SECTIONS = {
    section.__name__: section
    for section in (
        *(ensembles, one_run, command_line, scipy_loops, threads, basins, new_formulas, maps),
        *(many_variables, many_starts),
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()}. The sections are: {', '.join(SECTIONS)}.")
    print(f"This processor's vectors have {64 * registers()[0]} bits.")
    for name in sys.argv[1:] or SECTIONS:
        for row in SECTIONS[name]():
            print(row, flush=True)
