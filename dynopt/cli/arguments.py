"""The commands and their options. Values stay text here, since reading them needs the numerical libraries."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from dynopt import __version__
from dynopt.core.errors import InputError, listing, suggestion

_OPTIONS: dict[str, tuple[str | None, str]] = {  # the placeholder, which a switch lacks, and the help
    "set": ("NAME=VALUE", "change a parameter of the problem, the landscape or the method"),
    "start": ("POINTS", "the first positions: 0,10 or, point by point, '1,2;3,4'; by name, x=0,w=[1,2]"),
    "until": ("TIME", "how long to run, in time or steps; or 'settled'; or a condition such as 'x < 0'"),
    "t0": ("TIME", "the first time"),
    "max-dt": ("TIME", "the longest step"),
    "dt": ("TIME", "the step of a flow with noise; by default, one from its own time scales"),
    "transient": ("TIME", "how long to run before the measurement begins"),
    "at": ("POINTS", "an equilibrium, written like a start; by default, where the model's run rests"),
    "box": ("NAME=LOW:HIGH", "the range of a variable or state, in place of its bounds"),
    "resolution": ("N", "the starts along each axis: 300, or 400x200"),
    "axes": ("NAMES", "the one or two states to vary, as in x_a,v_x_a"),
    "over": (
        "NAME=RANGE",
        "a parameter and its values: LOW:HIGH:COUNT or 1,2,5 for a grid, or a range LOW:HIGH",
    ),
    "goal": ("GOAL", "'rate' of local convergence, 'share' of starts that reach the minimum, 'worst_case'"),
    "period": ("TIME", "a guess of the period, which an unstable orbit needs"),
    "mu": ("CURVATURE", "the least curvature of the objectives"),
    "L": ("CURVATURE", "their greatest curvature"),
    "samples": ("N", "how many starts to draw"),
    "guess": ("NAME=VALUE", "a first value for an unknown"),
    "sigma": ("COLUMN", "the column that holds the error of each measurement, or one number"),
    "bounds": ("NAME=LOW:HIGH", "the bounds of a variable; LOW:HIGH alone bounds all others"),
    "subject-to": ("CONSTRAINT", "an equality or inequality, as in 'x + y <= 1'"),
    "maximize": (None, "find the maximum instead"),
    "method": ("NAME", "'auto', 'double_penalty', or any flow, map or search"),
    "option": ("NAME=VALUE", "a setting of that method, as in mass=2"),
    "tol": ("TOL", "the relative gap to prove between the best value and the bound"),
    "latex": (None, "print LaTeX"),
    "jacobian": (None, "print the Jacobian too"),
    "seed": ("N", "fix the random draws"),
    "time-limit": ("SECONDS", "stop after this long, and report what there is"),
    "max-steps": ("N", "the most steps that a run may take"),
    "max-nfev": ("N", "the most evaluations that a run may take"),
    "rtol": ("TOL", "the relative error allowed in each step of a flow"),
    "atol": ("TOL", "the absolute error allowed in each step of a flow"),
    "engine": ("NAME", "'compiled', 'numpy' or 'scipy'; by default the fastest that is installed"),
    "threads": ("N", "how many threads the compiled engine uses"),
    "scheduler": ("ADDRESS", "run on the Dask cluster whose scheduler has this address"),
    "json": (None, "print the result as JSON, and nothing else"),
    "plot": ("FILE", "draw the result to a .png, .pdf or .svg file; a .gif animates a run"),
    "csv": ("FILE", "write the result as a table"),
    "save": ("FILE", "write the result as an .npz file that dynopt.load reads"),
    "output": ("FILE", "the model file to write; by default, standard output"),
}
_ASSIGNMENTS = ("set", "box", "over", "bounds", "option", "guess")
_MORE_POSITIONS = re.compile(r"[-+.\d\[][-+.,;\deE\[\]]*|\w+=.+")  # what the shell has split off at a space
_SHORT = {"output": ("-o",)}
_REPEATABLE = (*_ASSIGNMENTS, "subject-to")
_STEPPING, _SPREADING, _OUTPUT = "max-steps seed rtol atol engine", "threads scheduler", "json plot csv save"
_COMMANDS = {
    "run": (
        "run a model, and give the stability at its end",
        f"set start until t0 max-dt dt time-limit max-nfev {_STEPPING} {_OUTPUT}",
    ),
    "derive": (
        "print the equations of a model, and its eigenvalues as formulas",
        "set at jacobian latex json",
    ),
    "stability": (
        "give the eigenvalues at an equilibrium, and what they mean",
        f"set at start until {_OUTPUT}",
    ),
    "fluctuations": (
        "predict the stationary covariance under noise, and the stability in mean square",
        f"set at start until {_OUTPUT}",
    ),
    "equilibria": ("find and classify every equilibrium in a box", f"set box time-limit {_OUTPUT}"),
    "basins": (
        "map which start reaches which attractor",
        f"set box resolution axes start until {_STEPPING} {_SPREADING} {_OUTPUT}",
    ),
    "sweep": (
        "run a model over a grid of parameter values",
        f"set over start until dt time-limit max-nfev {_STEPPING} {_SPREADING} {_OUTPUT}",
    ),
    "tune": (
        "find the parameters that converge fastest, or most often",
        f"set over goal mu L at start until {_SPREADING} {_OUTPUT}",
    ),
    "continuation": (
        "follow an equilibrium or a cycle as a parameter changes, and find its bifurcations",
        f"set over at start until max-steps {_OUTPUT}",
    ),
    "periodic-orbit": ("find a cycle, with its period and its multipliers", f"set start period {_OUTPUT}"),
    "bifurcation-diagram": (
        "follow all the equilibria and cycles that are connected, as a parameter changes",
        f"set over at start until time-limit {_OUTPUT}",
    ),
    "lyapunov": (
        "measure the Lyapunov exponents along a run",
        f"set start until transient rtol atol engine {_OUTPUT}",
    ),
    "compare": (
        "run several methods on one problem, and compare their costs and rates",
        f"start until seed max-nfev time-limit {_OUTPUT}",
    ),
    "attractors": (
        "find the points, cycles, tori and chaotic sets that attract, and their shares of a box",
        f"set box samples start seed {_SPREADING} {_OUTPUT}",
    ),
    "orbit-diagram": (
        "show where a run ends up for each value of a parameter",
        f"set over start {_SPREADING} {_OUTPUT}",
    ),
    "region-of-attraction": (
        "prove from which starts a system converges to an equilibrium",
        f"set box at start until time-limit {_OUTPUT}",
    ),
    "worst-case": ("prove a rate for every smooth, strongly convex objective", f"set mu L {_OUTPUT}"),
    "fit": (
        "fit the unknowns of an equation or a model to the measurements in a CSV file",
        f"guess bounds set start t0 sigma seed time-limit engine {_OUTPUT}",
    ),
    "minimize": (
        "find the global minimum of a formula, with a proof",
        f"bounds subject-to set maximize start method option tol time-limit seed {_OUTPUT}",
    ),
    "convert": ("write an XPPAUT .ode file as a model file in TOML", "output"),
    "models": ("list the shipped models, or print one", "json"),
}
_MODEL = "model", "MODEL", None, "a TOML or .ode file, a shipped model, or -"
_POSITIONALS: dict[str, list[tuple[str, str, str | None, str]]] = {  # where they are not one model
    "models": [("model", "NAME", "?", "the model whose file to print")],
    "minimize": [("model", "FORMULA", None, "the objective, or a model")],
    "compare": [_MODEL, ("others", "MODEL", "*", "more models of the same problem")],
    "convert": [_MODEL, ("target", "FILE", "?", "the same as --output")],
    "fit": [
        ("model", "MODEL", None, "an equation such as 'y = a*exp(-b*x)', or a model"),
        ("data", "DATA", "?", "a CSV file; by default, the one that the model names"),
    ],
}
_EXAMPLES = """examples:
  dynopt run two-balls --set mass=3 --plot run.png
  dynopt sweep two-balls --over mass=0.5:8:76 --csv masses.csv
  dynopt minimize "x^2 - 3*cos(5*x)" --bounds x=-5:5
  dynopt fit "y = a*exp(-b*x)" decay.csv --guess a=1 b=1
  dynopt convert neuron.ode neuron.toml
  dynopt models two-balls > my-model.toml

Wherever a file is named, - stands for standard input or output.
exit status: 0 for a result, 1 when the run went wrong, 2 for bad input"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parser() -> argparse.ArgumentParser:
    description = "Optimisation methods as dynamical systems: from a formula to dynamics to stability."
    layout = argparse.RawDescriptionHelpFormatter
    root = _Parser(prog="dynopt", description=description, epilog=_EXAMPLES, formatter_class=layout)
    root.add_argument("--version", action="version", version=f"dynopt {__version__}")
    commands = root.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (purpose, options) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        for key, placeholder, count, text in _POSITIONALS.get(name, [_MODEL]):
            command.add_argument(key, metavar=placeholder, nargs=count, type=_unshielded, help=text)
        for option in options.split():
            value, text = _OPTIONS[option]
            how: dict[str, Any] = {"action": "store_true"}
            if value:
                action = "append" if option in _REPEATABLE else "store"
                how = {"action": action, "metavar": value, "type": _unshielded}
            command.add_argument(*_SHORT.get(option, ()), f"--{option}", help=text, **how)
    return root


def parse(words: Sequence[str]) -> dict[str, Any]:
    """The command, its model, and the options that were given."""
    words = [words[0].replace("_", "-"), *words[1:]]
    if words[0].startswith("-") and words[0] not in ("-h", "--help", "--version"):
        raise InputError(
            f"The command comes before {words[0]!r:.60}. The commands are: {listing(_COMMANDS)}."
        )
    if not words[0].startswith("-") and words[0] not in _COMMANDS:
        hint = suggestion(words[0], _COMMANDS)
        raise InputError(f"Unknown command {words[0]!r:.60}.{hint} The commands are: {listing(_COMMANDS)}.")
    given, extra = parser().parse_known_args(_prepared(words))
    if extra:
        word, options = extra[0].strip(), [f"--{option}" for option in _COMMANDS[given.command][1].split()]
        hint = " Put a formula or path with spaces in quotes."
        if word.startswith("-"):
            hint = suggestion(word.partition("=")[0], options)
        raise InputError(
            f"{given.command} does not take {word!r:.60}.{hint} See `dynopt {given.command} --help`."
        )
    found = {name: value for name, value in vars(given).items() if value not in (None, False)}
    if "target" in found:
        found["output"] = found.pop("target")
    return found


def _prepared(words: Sequence[str]) -> list[str]:
    """Let one option take several values, and keep `-x^2` and `-5:5` from being read as options."""
    ready: list[str] = []
    option = ""
    for word in words:
        has_value = bool(ready) and ready[-1] != f"--{option}"
        if word.startswith("--") or word in ("-h", "-o"):
            option = word[2:].partition("=")[0]
        elif has_value and option in ("start", "at") and _MORE_POSITIONS.fullmatch(word):
            ready[-1] += f" {word}"
            continue
        else:
            if has_value and option in _ASSIGNMENTS and re.match(r"[\w\[\]]+=", word):
                ready.append(f"--{option}")
            elif has_value:
                option = ""
            word = f" {word}" if word.startswith("-") else word
        ready.append(word)
    return ready


def _unshielded(word: str) -> str:
    """Without the space that `_prepared` put before a leading minus."""
    return word[1:] if word.startswith(" -") else word
