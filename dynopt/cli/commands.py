"""What each command computes. An option on the command line overrides the same one in the model file."""

import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

import dynopt
from dynopt.cli import output
from dynopt.cli.convert import convert
from dynopt.cli.fitting import find_fit
from dynopt.cli.optimum import find_optimum
from dynopt.cli.positions import positions_for
from dynopt.cli.values import EVERY_OTHER, OVER_A_GRID, read_options
from dynopt.core.endings import SOUND, Reason, Status
from dynopt.core.errors import InputError, listing, within
from dynopt.io.model_files import tables
from dynopt.io.model_files.loading import Model, function_of, load_model
from dynopt.io.model_files.tables import keywords
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import has_equations

Options = dict[str, Any]

_STEPPING = ("seed", "rtol", "atol", "engine")
_FROM_RUN = {  # the options of [run] that an analysis takes unless it has its own
    "basins": _STEPPING,
    "sweep": ("start", "until", "velocity", *_STEPPING, "max_steps", "max_nfev", "dt"),
    "lyapunov": ("start", "velocity", *_STEPPING),
    "orbit_diagram": ("start", *_STEPPING),
    "attractors": ("seed",),
    "periodic_orbit": ("start",),
    "compare": ("start", "seed"),
}
_OF_CYCLES_TOO = ("continuation", "bifurcation-diagram")
_CONNECT_SECONDS = 10


def execute(given: Options) -> bool:
    """Carry out a command, and tell whether its run was sound."""
    options, command = read_options(given), given["command"].replace("-", "_")
    output.check_files(options)
    if command == "convert":
        convert(options)
        return True
    if command == "minimize":
        result = find_optimum(options)
        output.deliver(result, options)
        return result.status in SOUND
    if command == "fit":
        found = find_fit(options)
        output.deliver(found, options)
        return found.success
    model = load_model(options["model"])
    if command == "compare":
        return _compare(model, options)
    system = _system(model, options)
    if command == "derive":
        from dynopt.cli.derive import print_derivation  # it imports SymPy, which takes a while

        print_derivation(system, options)
        return True
    function, arguments = function_of(command), _arguments(command, model, system, options)
    if command == "run":
        return _run(system, arguments, options)
    needs_at = "at" in keywords(function) and "at" not in arguments
    if needs_at and not _fill_in_at(model, system, options, arguments):
        return False
    with _cluster(options.get("scheduler")) as executor:
        result = tables.call(function, {"system": system, **arguments, **executor})
    output.deliver(result, options)
    if command == "sweep" and not result.complete:
        raise KeyboardInterrupt
    status = getattr(result, "status", None)  # an array of them, as in a sweep, is a finding and no failure
    return status in SOUND if isinstance(status, Status) else True


def _system(model: Model, options: Options) -> System:
    """The model's system with its parameters set. The positions and boxes in `options` are fitted to it."""
    if (system := model.system) is None:
        raise InputError(
            f"{options['model']} has no [method], which {options['command']} needs. minimize needs none."
        )
    for name in options.keys() & {"start", "at"}:
        with within(f"--{name}"):
            options[name] = positions_for(system, options[name], model.run.get("start"))
    if EVERY_OTHER in (box := options.get("box", {})):
        options["box"] = dict.fromkeys(system.variables, box.pop(EVERY_OTHER)) | box
    changes = options.get("set", {})
    if "until" in changes and "until" not in system.params:
        options["until"] = changes.pop("until")
    with within("--set"):
        return system.with_params(changes)


def _arguments(command: str, model: Model, system: System, options: Options) -> Options:
    taken = keywords(function_of(command))
    inherited = _only(model.run, _FROM_RUN.get(command, ()))
    arguments = _only(inherited | getattr(model, command) | options, taken)
    if "over" in taken and "over" not in arguments:
        count = ":41" if options["command"] in OVER_A_GRID else ""
        example = f"{next(reversed(list(system.params)), 'NAME')}=1:5{count}"
        raise InputError(
            f"{options['command']} needs --over, as in --over {example}.",
            advice=f"The parameters are: {listing(system.params)}.",
        )
    return arguments


def _only(options: Mapping[str, Any], names: Collection[str]) -> Options:
    return {name: value for name, value in options.items() if name in names}


def _run(system: System, arguments: Options, options: Options) -> bool:
    run = dynopt.simulate(system, **arguments)
    sound, stability = run.status in SOUND, None
    try:
        if sound and run.reason != Reason.INTERRUPTED and not system.is_noisy:
            stability = dynopt.stability(system, run)
    except InputError as error:
        print(f"dynopt: no stability at the end: {error}", file=sys.stderr)
    finally:
        output.deliver(run, options, stability=stability)
    if run.reason == Reason.INTERRUPTED:
        raise KeyboardInterrupt
    return sound


def _compare(model: Model, options: Options) -> bool:
    """The systems of the model's [compare], or else its method; and the methods of any other models."""
    listed = model.compare.get("systems", [] if model.system is None else {model.name: model.system})
    others = {
        other.name: _system(other, dict(options, set={}))
        for other in map(load_model, options.get("others", []))
    }
    systems = {**listed, **others} if isinstance(listed, Mapping) else [*listed, *others.values()]
    if len(systems) < 2:
        raise InputError(
            "compare needs several methods.", advice="Name more models, or list `systems` in [compare]."
        )
    first = next(iter(systems.values() if isinstance(systems, Mapping) else systems))
    arguments: Options = _arguments("compare", model, first, options) | {"systems": systems}
    if isinstance(options.get("start"), list):
        arguments["start"] = np.squeeze(options["start"])
    output.deliver(dynopt.compare(**arguments), options)
    return True


def _fill_in_at(model: Model, system: System, options: Options, arguments: Options) -> bool:
    """Set `at` to the end of the model's run, and tell whether that was sound. A share takes the start."""
    if "mu" in arguments:  # the worst case is over all objectives, so it is at no place
        return True
    if str(arguments.get("goal")).strip().lower() == "share":
        arguments["at"] = options.get("start")
        return True
    arguments.pop("until", None)
    to_rest: Options = {**model.run, "until": None, "t_eval": None, **_only(options, ("start", "until"))}
    if has_equations(system) and system.noise:  # only its mean field comes to rest
        system, to_rest["dt"] = system.mean_field, None
    arguments["at"] = run = dynopt.simulate(system, **to_rest)
    if run.reason == Reason.INTERRUPTED:
        raise KeyboardInterrupt
    if run.reason == Reason.PERIODIC and options["command"] in _OF_CYCLES_TOO:
        arguments["at"] = dynopt.periodic_orbit(system, run)
    if run.status not in SOUND:
        print(f"dynopt: The run reached no equilibrium; name one with --at. {run.message}", file=sys.stderr)
    return run.status in SOUND


@contextmanager
def _cluster(address: str | None) -> Iterator[Options]:
    """The `executor` argument for a Dask scheduler, or no argument without an address."""
    if address is None:
        yield {}
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dynopt-dynamics[cluster]'.") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, as in tcp://host:8786.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address!r:.100}: {error}") from None
    with client:
        if not client.nthreads():
            print("dynopt: waiting for a worker to join the scheduler.", file=sys.stderr)
        yield {"executor": client}
