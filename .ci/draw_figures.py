"""Draw the figures of the manual again, each from the code on its page.

    python .ci/draw_figures.py [PAGE.md ...]

A page gets a figure by saving `NAME.png` in one of its Python blocks, and showing `img/NAME.png`.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def draw(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    names = [name for name in re.findall(r"img/([\w-]+\.png)\)", text) if f'"{name}"' in text]
    if not names:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        scope = {"__name__": "manual"}
        for block in re.findall(r"(?ms)^```python\n(.*?)^```", text):
            exec(compile(block, str(page), "exec"), scope)
        plt.close("all")
        for name in names:
            with Image.open(name) as image:
                # A palette makes the file a third of the size.
                small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            small.save(ROOT / "docs" / "img" / name, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        draw(page)
