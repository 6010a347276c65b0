import inspect
import pickle
import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest

import dynopt as dy
from dynopt.io.model_files.building import landscapes, methods

FORMAT_1 = str(Path(__file__).parents[1] / "released" / "format-1.toml")
CLEAN = """format = 1
description = "Modèle à deux balles"

# coût
[problem]
objective = "0.2*(x-4)^2 + 3 - c*cos(2*pi*x)"
params = { c = 2 }
bounds = { x = [-2, 10] }

[landscape]
kind = "symmetric"
q = 1

[method]
kind = "heavy_ball"
mass = 3
friction = 2

[run]
start = [[0], [10]]
until = 10
"""
ACCENTED = CLEAN.replace("c*", "é*").replace("c = 2", '"é" = 2')
KEYS = r"(?m)^\[?(?!description)\w+"
AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page in comments": CLEAN.encode("cp1252"),
    "Cyrillic comment": ("# шары\n" + CLEAN).encode("cp1251", "replace"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "keys in capitals": re.sub(KEYS, lambda key: key[0].upper(), CLEAN),
    "kinds as words": CLEAN.replace("heavy_ball", "Heavy Ball").replace("symmetric", " SYMMETRIC"),
    "no-break spaces and minus signs": CLEAN.replace(" ", "\xa0").replace("-", "−"),
    "numbers as text": re.sub(r"= (\d+)", r'= "\1"', CLEAN),
    "code fence": f"```toml\n{CLEAN}```\n",
    "no format": CLEAN.replace("format = 1", ""),
    "accented name": ACCENTED,
    "accents stored apart": unicodedata.normalize("NFD", ACCENTED),
}
MISTAKES = [
    ("friction", "fricton", "[method]: Unknown key 'fricton'. Did you mean 'friction'?"),
    ("heavy_ball", "heavy_bal", "Did you mean 'heavy_ball'?"),
    ("symmetric", "symetric", "[landscape]: Unknown kind 'symetric'. Did you mean 'symmetric'?"),
    ("[method]", "[methods]", "Did you mean 'method'?"),
    ("until", "untill", "[run]: Unknown key 'untill'. Did you mean 'until'?"),
    ("mass = 3", "", "heavy_ball needs mass"),
    ('kind = "heavy_ball"', "", "needs one key kind"),
    ("mass = 3", "mass = 3\nMass = 4", "given twice"),
    ("mass = 3", "mass = -3", "mass must be positive"),
    ("mass = 3", "mass = 3,5", "decimals with a point"),
    ("mass = 3", "mass = .5", "digit on each side"),
    ("mass = 3", "mass: 3", "equals sign"),
    ("mass = 3", "mass = 1979-05-27", "mass must be a number"),
    ('"heavy_ball"', "heavy_ball", "go in quotes"),
    ('"heavy_ball"', "“heavy_ball”", "straight quotes"),
    ("[-2, 10]", "[-2, None]", "inf for a missing bound"),
    ("c = 2", "C = 2", "Letter case matters"),
    ("c = 2", "α = 2", "outside ASCII"),
    ("cos(", "coss(", "[problem]: Unknown function 'coss'"),
    ("format = 1", "format = 2\nnew_key = 1", "Upgrade"),
    ("format = 1", 'format = "one"', "format must be"),
    ("format = 1", "a = " + "[" * 5000, "nested too deeply"),
    ("params =", 'random = { w = { kind = "gama" } }\nparams =', "Did you mean 'gamma'?"),
    ("params =", 'random = { w = { kind = "norm", scale = -1 } }\nparams =', "does not allow scale"),
    (CLEAN, "", "no [problem] and no [method]"),
]


def end_of(name):
    model = dy.load_model(name)
    return dy.simulate(model.system, **model.run).points.ravel()


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=list(AS_SAVED))
def test_a_file_as_people_save_it_gives_the_same_run(write, content):
    assert end_of(write(content)) == pytest.approx([5.94224511, 4.95210882], abs=1e-5)


def test_a_path_may_have_accents_and_spaces(dynopt, write):
    Path("mes modèles (2)").mkdir()
    name = write(CLEAN, "mes modèles (2)/шары 丰.TOML")
    assert dynopt("run --json", name).json["points"] == end_of(Path(name))[:, None].tolist()
    assert dynopt("minimize --json", name).json["x"] == pytest.approx([4])


def test_a_users_file_comes_before_a_shipped_model(write):
    assert dy.load_model(write(CLEAN, "two-balls")).system.params["mass"] == 3


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[row[2] for row in MISTAKES])
def test_a_mistake_is_named_with_its_file(write, old, new, message):
    with pytest.raises(dy.InputError, match=f"(?s)^model.toml: .*{re.escape(message)}"):
        dy.load_model(write(CLEAN.replace(old, new)))


def test_a_code_page_is_never_guessed_where_it_matters(write):
    with pytest.raises(dy.InputError, match=r"Line 6 is not UTF-8"):
        dy.load_model(write(ACCENTED.encode("cp1252")))
    with pytest.raises(dy.InputError, match="not a text file"):
        dy.load_model(write(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"))


def test_a_value_of_any_type_gives_a_result_or_a_message(dynopt, write):
    lines = CLEAN.splitlines()
    for number in (number for number, line in enumerate(lines) if " = " in line):
        for value in ("true", '""', "[]", "{}", "[[1], 2]", "{ x = {} }", '[{ x = "y" }]', "nan", "07:32:00"):
            changed = f"{lines[number].partition(' = ')[0]} = {value}"
            outcome = dynopt("run", write("\n".join([*lines[:number], changed, *lines[number + 1 :]])))
            assert (outcome.status, bool(outcome.out)) in ((0, True), (2, False)), changed


def test_every_landscape_and_method_is_a_kind():
    homes = {name: inspect.unwrap(getattr(dy, name)).__module__ for name in dy.__all__ if name.islower()}
    assert {name for name, home in homes.items() if home.startswith("dynopt.methods")} <= set(methods())
    assert {"heavy_ball", "discretize", "nelder_mead", "piyavskii", "flow", "map"} <= set(methods())
    assert {"penalize", "symmetric", "double_penalty", "parallel_space", "coupled"} <= set(landscapes())


def test_a_model_is_picklable():
    assert pickle.loads(pickle.dumps(dy.load_model("two-balls"))).system.params["mass"] == 5.7


def test_format_1_still_opens(dynopt):
    def minimum(weight, a):
        """Of (x − a)² + (y − 1)² + weight·(x + y − 1)², as (y, x)."""
        shift = weight * a / (1 + 2 * weight)
        return [1 - shift, a - shift]

    def result(command):
        return dynopt(command, FORMAT_1, "--json").json

    np.testing.assert_allclose(result("run")["points"], [minimum(1, 2)] * 2, atol=1e-6)
    np.testing.assert_allclose(result("basins")["attractors"], [[minimum(1, 2)] * 2], atol=1e-5)
    swept = [[minimum(weight, a) for a in (0, 1, 2)] for weight in (1, 4)]
    np.testing.assert_allclose(result("sweep")["x"], swept, atol=1e-6)
    assert 1 < result("tune")["params"]["friction"] < 3
    assert result("minimize")["x"] == pytest.approx([0, 1], abs=1e-5)
    assert dy.load_model(FORMAT_1).equilibria == {"box": {"x": [-5, 5], "y": [-5, 5]}, "time_limit": 20}
