"""What users' programs may rely on. `interface.json` describes a release, so it is never edited."""

import inspect
import json
from pathlib import Path

import pytest

import dynopt as dy
from dynopt.cli import main

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text(encoding="utf-8"))
BOWL = dy.Problem("(x - 1)^2", bounds=[(-2, 2)])
BALL = dy.heavy_ball(BOWL, 1, 3)


def stored(name):
    return dy.load(HERE / "version-1" / f"{name}.npz")


def formula_error():
    with pytest.raises(dy.FormulaError) as caught:
        dy.Problem("x +* 2")
    return caught.value


HOLDERS = {
    "Trajectory": lambda: dy.simulate(BALL, [0], 1),
    "Ensemble": lambda: stored("ensemble"),
    "Stability": lambda: dy.stability(BALL, [1]),
    "Basins": lambda: stored("basins"),
    "Equilibria": lambda: stored("equilibria"),
    "Equilibrium": lambda: stored("equilibrium"),
    "Sweep": lambda: stored("sweep"),
    "Tuning": lambda: stored("tuning"),
    "Continuation": lambda: stored("continuation"),
    "Bifurcation": lambda: stored("continuation").bifurcations[0],
    "Lyapunov": lambda: stored("lyapunov"),
    "Comparison": lambda: stored("comparison"),
    "Model": lambda: dy.load_model("two-balls"),
    "ClosedForm": lambda: dy.closed_form_eigenvalues(BALL, [1]),
    "Modes": lambda: dy.mode_matrices(dy.gradient_flow(dy.symmetric(BOWL)), [1, 1]),
    "Problem": lambda: BOWL,
    "Landscape": lambda: dy.symmetric(BOWL),
    "Flow": lambda: BALL,
    "Map": lambda: dy.momentum(BOWL, 0.1, 0.5),
    "nelder_mead": lambda: dy.nelder_mead(BOWL),
    "search state": lambda: dy.random_search(BOWL).init(seed=0),
    "simplex state": lambda: stored("nelder-mead").state,
    "noisy search state": lambda: stored("noisy-search").state,
    "piyavskii state": lambda: stored("sampled-sawtooth").state,
    "tunneling state": lambda: stored("tunneling").state,
    "optimum": lambda: dy.minimize("x^2", bounds=[(-2, 2)], constraints=["x >= 1"]),
    "FormulaError": formula_error,
}


def spelled(parameter):
    if parameter.kind == parameter.VAR_KEYWORD:
        return f"**{parameter.name}"
    return (
        parameter.name if parameter.default is parameter.empty else f"{parameter.name}={parameter.default!r}"
    )


def test_every_released_name_is_still_exported():
    assert set(RELEASED["names"].split()) <= set(dy.__all__)


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(name):
    positional, _, keywords = RELEASED["calls"][name].partition(", *, ")
    positional, keywords = positional.split(", "), keywords.split(", ") if keywords else []
    parameters = inspect.signature(getattr(dy, name)).parameters.values()
    in_order = [spelled(p) for p in parameters if p.kind != p.KEYWORD_ONLY]
    assert in_order[: len(positional)] == positional
    assert set(keywords) <= set(map(spelled, parameters))
    added = [p for p in parameters if spelled(p) not in positional + keywords]
    assert [p.name for p in added if p.default is p.empty and p.kind != p.VAR_KEYWORD] == []


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_a_released_object_keeps_its_attributes(name):
    holder = HOLDERS[name]()
    assert [word for word in RELEASED["attributes"][name].split() if not hasattr(holder, word)] == []


def test_the_statuses_keep_their_words_and_their_numbers():
    assert [status.value for status in dy.Status] == RELEASED["statuses"]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_keeps_its_flags(command, capsys):
    try:
        code = main([command, "--help"])
    except SystemExit as stop:
        code = stop.code
    assert code == 0
    assert set(RELEASED["flags"][command].split()) <= set(capsys.readouterr().out.split())
