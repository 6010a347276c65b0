"""`dynopt convert`: an XPPAUT .ode file as a model file in TOML."""

from typing import Any

import tomli_w

from dynopt.cli import output
from dynopt.core.errors import within
from dynopt.io.model_files.documents import locate, read_document
from dynopt.io.model_files.loading import FORMAT, model_from


def convert(options: dict[str, Any]) -> None:
    path = locate(options["model"])
    with within(options["model"]):
        document = {"format": FORMAT} | read_document(path)
        text = tomli_w.dumps(document)
        model_from(document, path)  # nothing is written that would not load
    with output.destination(options.get("output", output.STANDARD_OUTPUT)) as target:
        target.write_text(text, encoding="utf-8")
