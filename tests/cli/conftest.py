import json
from dataclasses import dataclass

import pytest

from dynopt.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        """All of standard output as strict JSON, in which NaN and Infinity are errors."""
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def dynopt(capfd, monkeypatch):
    """Run a command in this process: a line of words without spaces in them, and then any other words."""
    monkeypatch.setenv("DYNOPT_DEBUG", "1")

    def run(line, *words):
        status = main([*line.split(), *words])
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """Write a model file, and return its name."""

    def write_model(content, name="model.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write_model
