"""The code in the README, the manual, the examples and the notebook runs, and the manual is complete."""

import inspect
import json
import re
import runpy
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dynopt as dy
from dynopt.core import limits
from dynopt.formula.parse.vocabulary import FUNCTIONS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAPERS = ROOT / "examples" / "reproduce_papers.py"
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def text_of(path):
    return (ROOT / path).read_text(encoding="utf-8")


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def figures_of(page):
    return set(re.findall(r"img/([\w-]+\.png)\)", text_of(page)))


def untrue_claims(comment, output):
    """The numbers and truth values of a comment that the output does not show, to the digits given."""
    shown = [float(number) for number in re.findall(NUMBER, output)]
    untrue = [word for word in re.findall(r"\b(?:True|False|None)\b", comment) if word not in output]
    for number in re.findall(NUMBER, comment.replace("−", "-")):
        last_place = 10.0 ** Decimal(number).as_tuple().exponent
        if not any(abs(value - float(number)) <= 0.51 * last_place for value in shown):
            untrue.append(number)
    return untrue


def run_blocks(blocks, name):
    """Run the blocks in one scope, and hold each `print` to the comment on its line."""

    def checked_print(*values):
        line = block.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        output = " ".join(map(str, values))
        assert not untrue_claims(line.partition("  # ")[2], output), f"{line}\nprints {output}"

    scope = {"__name__": "manual", "print": checked_print}
    for block in blocks:
        exec(compile(block, str(name), "exec"), scope)
    return scope


def test_an_untrue_comment_is_noticed():
    run_blocks(["print(2/3, 1 < 2)  # 0.667 True"], "true")
    for comment in "0.666", "-0.667", "False", "2":
        with pytest.raises(AssertionError):
            run_blocks([f"print(2/3, 1 < 2)  # {comment}"], "untrue")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.stem)
def test_a_page_runs(page):
    assert run_blocks(blocks_of(page), page)["dy"] is dy
    if page.parent.name == "how-to":
        assert figures_of(page), "A how-to page shows a figure."
        assert figures_of(page) <= {path.name for path in Path().glob("*.png")}
        assert figures_of(page) <= {path.name for path in ROOT.glob("docs/img/*.png")}


@pytest.mark.parametrize(
    "script", sorted({*ROOT.glob("examples/*.py")} - {PAPERS}), ids=lambda path: path.stem
)
def test_an_example_runs(script, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


def test_the_five_papers_are_reproduced(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(PAPERS), "new/folder"])
    runpy.run_path(str(PAPERS), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.count("Where the print is wrong") == 5
    assert printed.count("4.0444, 3.9861") == printed.count("4.0468, 4.0828") == 2
    for result in "0.708387, 0.769383", "1537", "-3.42849", "1390 / 1217", "158 and 166":
        assert result in printed
    papers = {path.stem.rsplit("-", 1)[0] for path in Path("new/folder").glob("*.png")}
    assert papers == {"two-balls", "double-penalty", "noisy", "tunneling", "piyavskii"}


def test_the_notebook_runs_and_says_the_truth():
    cells = json.loads(text_of("examples/tour.ipynb"))["cells"]
    scope = run_blocks(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], "tour")
    assert len(scope["basins"].attractors) == 4
    assert len(scope["found"]) == 9 and scope["found"].complete
    assert scope["best"].certified


def test_the_reference_has_every_public_name_once():
    pages = "".join(map(text_of, ROOT.glob("docs/reference/*.md")))
    assert sorted(re.findall(r"^::: dynopt\.(\w+)", pages, re.MULTILINE)) == sorted(dy.__all__)


def test_the_formula_page_names_every_function_and_limit():
    page = text_of("docs/formulas.md")
    assert set(FUNCTIONS) <= set(re.findall(r"`(\w+)", page))
    stated = [int(figure.replace(",", "")) for figure in re.findall(r"\| ([\d,]+) \|$", page, re.MULTILINE)]
    assert sorted(stated) == sorted(value for name, value in vars(limits).items() if name.isupper())


def test_the_links_of_the_readme_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", text_of("README.md"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []
