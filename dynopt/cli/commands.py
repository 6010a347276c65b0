"""What each command computes. An option on the command line overrides the same one in the model file."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

import dynopt
from dynopt.cli import output
from dynopt.cli.values import EVERY_OTHER, read_options
from dynopt.core.endings import SOUND
from dynopt.core.errors import InputError, listing
from dynopt.io.model_files.loading import Model, load_model
from dynopt.io.model_files.tables import keywords, within
from dynopt.systems.base import System

Options = dict[str, Any]

_FROM_RUN = {  # the options of [run] that an analysis takes unless it has its own
    "basins": ("seed", "rtol", "atol", "engine"),
    "sweep": ("start", "until", "velocity", "seed", "rtol", "atol", "engine", "max_steps", "max_nfev"),
}
_CONNECT_SECONDS = 10


def execute(given: Options) -> bool:
    """Carry out a command, and tell whether its run was sound."""
    options, command = read_options(given), given["command"]
    output.check_files(options)
    if command == "minimize":
        from dynopt.cli.optimum import find_optimum

        result = find_optimum(options)
        output.deliver(result, options)
        return result.status in SOUND
    model = load_model(options["model"])
    system = _system(model, options)
    if command == "derive":
        from dynopt.cli.derive import print_derivation

        print_derivation(system, options)
        return True
    arguments = _arguments(command, model, system, options)
    if command == "run":
        return _run(system, arguments, options)
    if command == "tune" and "at" not in arguments and not _aim_tuning(model, system, options, arguments):
        return False
    with _cluster(options.get("scheduler")) as executor:
        result = getattr(dynopt, command)(system, **arguments, **executor)
    output.deliver(result, options)
    if command == "sweep" and not result.complete:
        raise KeyboardInterrupt
    return True


def _system(model: Model, options: Options) -> System:
    """The model's system with its parameters set. The positions and boxes in `options` are fitted to it."""
    if (system := model.system) is None:
        raise InputError(
            f"{options['model']} has no [method], which {options['command']} needs. minimize needs none."
        )
    for name in options.keys() & {"start", "at"}:
        cells = np.array(options[name], dtype=object)
        flat = len(cells) == 1 and cells.size == np.prod(system.shape)
        options[name] = (cells.reshape(system.shape) if flat else cells).tolist()
    if EVERY_OTHER in (box := options.get("box", {})):
        options["box"] = dict.fromkeys(system.variables, box.pop(EVERY_OTHER)) | box
    changes = options.get("set", {})
    if "until" in changes and "until" not in system.params:
        options["until"] = changes.pop("until")
    with within("--set"):
        return system.with_params(changes)


def _arguments(command: str, model: Model, system: System, options: Options) -> Options:
    taken = keywords(getattr(dynopt, "simulate" if command == "run" else command))
    arguments = _only(model.run, _FROM_RUN.get(command, ())) | getattr(model, command) | _only(options, taken)
    if "over" in taken and "over" not in arguments:
        example = f"{next(reversed(list(system.params)), 'NAME')}=1:5{':41' * (command == 'sweep')}"
        raise InputError(
            f"{command} needs --over, as in --over {example}. The parameters are: {listing(system.params)}."
        )
    return arguments


def _only(options: Mapping[str, Any], names: Any) -> Options:
    return {name: value for name, value in options.items() if name in names}


def _run(system: System, arguments: Options, options: Options) -> bool:
    run = dynopt.simulate(system, **arguments)
    sound, stability = run.status in SOUND, None
    try:
        stability = dynopt.stability(system, run) if sound else None
    except InputError as error:
        print(f"dynopt: no stability at the end: {error}", file=sys.stderr)
    finally:
        output.deliver(run, options, stability=stability)
    return sound


def _aim_tuning(model: Model, system: System, options: Options, arguments: Options) -> bool:
    """Fill in `at`: for a share the start, if one is given, and for a rate the end of the model's run."""
    if str(arguments.get("goal")).strip().lower() == "share":
        arguments["at"] = options.get("start")
        return True
    arguments.pop("until", None)
    to_rest: Options = {**model.run, "until": None, "t_eval": None, **_only(options, ("start", "until"))}
    arguments["at"] = run = dynopt.simulate(system, **to_rest)
    if run.status not in SOUND:
        print(
            f"dynopt: The run reached no equilibrium to tune for; name one with --at. {run.message}",
            file=sys.stderr,
        )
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
