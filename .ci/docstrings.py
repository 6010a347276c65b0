"""For the reference: adapt the docstrings, which are written for `help`, to what mkdocstrings reads."""

import re

import griffe


class Adapt(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = fence_examples(join_names(obj.docstring.value))


def fence_examples(text: str) -> str:
    """Markdown would take a `>>>` example for a quotation."""
    return re.sub(r"(?m)^>>>.*(\n.+)*", "```pycon\n\\g<0>\n```", text)


def join_names(text: str) -> str:
    """In an entry such as `rtol, atol:`, all that follows the first space would be taken for a type."""
    return re.sub(r"(?m)(?<=^    )\w+(, \w+)+:", lambda names: names[0].replace(" ", "\N{NBSP}"), text)
