"""`dynopt models`: the list of shipped models, or the file of one."""

import json

from dynopt.core.errors import InputError, suggestion
from dynopt.io.model_files.documents import read_document, shipped_model, shipped_models


def show_models(name: str | None, *, as_json: bool) -> None:
    shipped = shipped_models()
    if name is None:
        entries = [
            {"name": key, "description": read_document(path).get("description", "")}
            for key, path in shipped.items()
        ]
        width = max(map(len, shipped))
        lines = (f"{entry['name']:<{width}}  {entry['description']}" for entry in entries)
        print(json.dumps(entries) if as_json else "\n".join(lines))
    elif file := shipped_model(name):
        print(json.dumps(read_document(file)) if as_json else file.read_text("utf-8").rstrip())
    else:
        raise InputError(
            f"No shipped model is named {name!r:.60}.{suggestion(name, shipped)} `dynopt models` lists them."
        )
