"""`help()` and an editor are enough: each public name has its arguments, its result and an example."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import dynopt as dy

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
FUNCTIONS = [name for name in dy.__all__ if not inspect.isclass(getattr(dy, name, None))]


@pytest.mark.parametrize("name", dy.__all__)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item = getattr(dy, name)
    assert ">>>" in (item.__doc__ or "")
    runner = doctest.DocTestRunner(optionflags=FLAGS)
    for example in doctest.DocTestFinder().find(item, name, globs={"__name__": "example"}):
        runner.run(example)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_and_types_its_arguments_and_its_result(name):
    function = getattr(dy, name)
    signature, text = inspect.signature(function), inspect.getdoc(function)
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE))))
    assert set(signature.parameters) <= described
    assert "Returns:" in text or signature.return_annotation in (None, "None")
    types = {p.name: p.annotation for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD}
    if name != "load":  # a file may hold anything
        types["the result"] = signature.return_annotation
    assert [name for name, kind in types.items() if str(kind) in ("Any", "typing.Any")] == []
