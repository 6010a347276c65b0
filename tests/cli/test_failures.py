"""Whatever goes wrong on the command line ends in a message and an exit status."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dynopt as dy
from dynopt.cli import commands
from dynopt.methods.random_search import RandomSearch

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")

BAD_INPUT = {
    "": "usage: dynopt",
    "rn two-balls": "Did you mean 'run'?",
    "--json run two-balls": "command comes before",
    "run": "MODEL",
    "run two-ball": "Did you mean 'two-balls'?",
    "run .": "is a folder",
    "run two-balls --jsn": "Did you mean '--json'?",
    "run two-balls --set": "expected one argument",
    "run two-balls --set mass": "NAME=VALUE",
    "run two-balls --set mas=3": "Did you mean 'mass'?",
    "run two-balls --set mass=-3": "mass must be positive",
    "run two-balls --set mass=0,5": "decimal comma",
    "run two-balls --set mass=nan": "finite",
    "run two-balls --set mass=1 mass=2": "given twice",
    "run two-balls --start 1,2,3": "shape (2, 1)",
    "run two-balls --start a,b": "'a' is not a number",
    "run two-balls --start 1,2;3": "positions",
    "run two-balls --until 0": "until must be positive",
    "run two-balls --engine fast": "Unknown engine",
    "run two-balls --seed -1": "whole number",
    "run two-balls --plot run.doc": "must end in",
    "run two-balls --plot nowhere/run.png": "does not exist",
    "run two-balls --csv same --save same": "also the file of",
    "derive random-search": "no equations",
    "derive two-balls --at 1+,2": "position 3",
    "equilibria double-penalty-barrier": "--box x1=LOW:HIGH",
    "equilibria two-balls --box y=0:1": "no state",
    "basins two-balls --resolution 1e9": "over the limit",
    "basins two-balls --resolution 2.5": "whole number",
    "basins two-balls --plot map.gif": "must end in",
    "basins two-balls --scheduler=": "--scheduler needs",
    "sweep heavy-ball": "needs --over",
    "sweep two-balls --over mass=1:2": "LOW:HIGH:COUNT",
    "sweep two-balls --over mass=1:2:0.1": "it is 11",
    "sweep two-balls --over mass=1:2:1e12": "over the limit",
    "tune two-balls --over mass=2:1": "reversed",
    "tune two-balls --goal speed": "Unknown goal",
    "minimize sinn(x)": "Did you mean 'sin'?",
    "minimize __import__('os')": "position 1",
    "minimize 9^9^9^9*x": "over the limit",
    "minimize x + y": "in quotes",
    "minimize x^2 --bounds x=-5,5": "LOW:HIGH",
    "minimize x^2 --bounds X=-5:5": "Letter case",
    "minimize x^2 --bounds y=-5:5": "leaves out x",
    "minimize x^2 --set mass=2": "--option",
    "minimize x^2 --option problem=2": "problem is none",
    "minimize lorenz": "no [problem]",
    "minimize two-balls --bounds x=0:1": "go with a formula",
    "models two-bals": "Did you mean 'two-balls'?",
}


@pytest.mark.parametrize(("line", "cause"), BAD_INPUT.items(), ids=list(BAD_INPUT))
def test_bad_input_names_its_cause(dynopt, line, cause):
    outcome = dynopt(line)
    assert (outcome.status, outcome.out) == (2, "") and cause in outcome.err
    assert not list(Path().iterdir())


def test_an_output_never_replaces_the_model(dynopt, write):
    model = write(text := dynopt("models two-balls").out)
    assert dynopt(f"run {model} --csv ./{model}").status == 2 and Path(model).read_text() == text


def test_a_scheduler_without_dask_names_the_extra(dynopt, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = dynopt("sweep two-balls --scheduler unused")
    assert outcome.status == 2 and "[cluster]" in outcome.err


def test_a_scheduler_that_does_not_answer_is_bad_input(dynopt, monkeypatch):
    def refuse(address, **options):
        raise OSError("Timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    outcome = dynopt("sweep two-balls --scheduler unused")
    assert outcome.status == 2 and "no Dask scheduler answers at 'unused'" in outcome.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt, 130, "Interrupted"), (MemoryError, 1, "memory"), (KeyError, 1, "DYNOPT_DEBUG")],
)
def test_an_exception_becomes_one_line(dynopt, monkeypatch, error, status, message):
    def fail(given):
        raise error

    monkeypatch.delenv("DYNOPT_DEBUG")
    monkeypatch.setattr(commands, "execute", fail)
    outcome = dynopt("run two-balls")
    assert outcome.status == status and message in outcome.err and outcome.err.count("\n") == 1


def python(*words, stdout=subprocess.PIPE, **environment):
    path = os.pathsep.join([str(Path(dy.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path} | environment
    return subprocess.run([sys.executable, *words], stdout=stdout, stderr=subprocess.PIPE, env=environment)


@pytest.mark.parametrize("line", ["--help", "--version", "sweep --help", "models"])
def test_help_imports_nothing_heavy(line):
    done = python("-X", "importtime", "-m", "dynopt", *line.split())
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.decode().splitlines()}
    assert done.returncode == 0 and done.stdout and "dynopt.cli.entry" in imported
    assert not imported & {"numpy", "scipy", "sympy", "matplotlib", "llvmlite", "distributed"}


def test_an_ascii_terminal_gets_the_result(write):
    model = write('[method]\nkind = "map"\nequations = { "α" = "α/2", y = "y/2" }')
    words = f"-m dynopt basins {model} --box -1:1 --resolution 3 --engine numpy".split()
    done = python(*words, PYTHONIOENCODING="ascii")
    assert done.returncode == 0 and rb"3 \u03b1 x 3 y" in done.stdout


@POSIX
def test_a_closed_pipe_is_silent_and_the_files_are_still_written():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        for line in ("models", "run random-search --csv run.csv"):
            done = python("-m", "dynopt", *line.split(), stdout=pipe)
            assert (done.returncode, done.stderr) == (141, b"")
    assert Path("run.csv").read_text().startswith("t,x,y")


@POSIX
def test_ctrl_c_in_a_sweep_keeps_the_finished_runs(dynopt, monkeypatch):
    begin, radii = RandomSearch.begin, set()

    def begin_or_interrupt(self, *args, **kwargs):
        radii.add(self.radius)
        if len(radii) == 40:
            signal.raise_signal(signal.SIGINT)
        return begin(self, *args, **kwargs)

    monkeypatch.setattr(RandomSearch, "begin", begin_or_interrupt)
    outcome = dynopt("sweep random-search --over radius=0.2:0.3:2000 --threads 1 --json --csv runs.csv")
    assert outcome.status == 130 and 0 < sum(outcome.json["finished"]) < 2000
    assert len(Path("runs.csv").read_text().splitlines()) == 2001
