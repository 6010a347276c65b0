"""The commands and model files that the manual shows work."""

import re
import shlex
from pathlib import Path

import pytest

from dynopt.io.model_files.building import landscapes, methods

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"))


@pytest.mark.parametrize("line", "".join(blocks("command-line.md", "sh")).splitlines())
def test_a_command_gives_a_result(dynopt, line):
    outcome = dynopt("", *shlex.split(line, comments=True)[1:])
    assert outcome.status == 0 and outcome.out


@pytest.mark.parametrize("text", blocks("model-files.md", "toml"), ids=len)
def test_a_model_runs(dynopt, write, text):
    assert dynopt("run --json", write(text)).json["status"] in ("converged", "unsettled")


def test_every_kind_is_listed():
    assert {*landscapes(), *methods()} <= set(
        re.findall(r"`(\w+)`", (DOCS / "model-files.md").read_text("utf-8"))
    )


def test_the_commands_on_an_ode_file_work(dynopt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = blocks("how-to/ode-file.md", "python")
    Path("neuron.ode").write_text(code.split('"""')[1])
    for line in "".join(blocks("how-to/ode-file.md", "sh")).splitlines():
        assert dynopt("", *shlex.split(line)[1:]).status == 0
    assert Path("spikes.png").exists() and dynopt("run neuron.toml").status == 0
