"""Print dynopt's figures beside those of the three papers on searches."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats

import dynopt as dy

F1 = dy.Problem("10 + x^2 - 10*cos(2*pi*x)", bounds={"x": (-5, 5)})
F2 = dy.Problem("418.9829 - x*sin(sqrt(x))", bounds={"x": (5, 500)})
STOCHASTIC = dy.Problem(
    "x^4 - 13*x^2 - 6*x - 14*x^2*theta - 15*x*theta^2",
    bounds={"x": (-4, 4)},
    random={"theta": stats.uniform(0, 1)},
)


def show(title: str, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    cells = [
        header,
        *([f"{item:.6g}" if isinstance(item, float) else str(item) for item in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells), "", sep="\n")


def counts() -> None:
    """Koplyk, Polenitsa and Ostapova have no table, so here are their two formulas, which they round down."""
    square = [(-1, 1), (-1, 1)]
    draws = np.log(0.05) / np.log1p(-np.pi * 0.1**2 / 4)
    replications = (stats.norm.ppf(0.975) / 0.05) ** 2
    rows = [
        ("draws to land within 0.1 in [-1, 1]^2", int(draws), dy.draws_needed(square, 0.1)),
        ("replications for sigma 1, error 0.05", int(replications), dy.replications_needed(1, 0.05)),
    ]
    show("Koplyk, Polenitsa and Ostapova: counts at confidence 0.95", ["", "as printed", "dynopt"], rows)


def descents() -> None:
    paper = {"quartic": 0.0, "two-hollows": -3.428, "sinc": 1.485e-12, "cosines": -2.0, "bukin": 0.02273}
    rows = []
    for name, value in paper.items():
        model = dy.load_model(f"tunneling-{name}")
        run = dy.simulate(model.system, **model.run)
        rows.append((name, value, run.fun, len(run.state.chain), run.state.chain[-1].nfev, run.nfev))
    header = ["model", "paper", "dynopt", "minima", "evaluations to the last", "in all"]
    show("Deyanov and Shchedrin: the least value found", header, rows)


def iterations() -> None:
    gaps = 1e-4, 1e-3, 1e-2, 1e-1
    paper = [
        ("F1", F1, "paraboloid", 397, (47, 43, 39, 37)),
        ("F1", F1, "cone", 72, (1390, 451, 198, 92)),
        ("F2", F2, "paraboloid", 0.41, (29, 24, 23, 19)),
        ("F2", F2, "cone", 12, (9264, 3202, 822, 290)),
    ]
    rows = []
    for name, problem, minorant, constant, printed in paper:
        ours = [dy.simulate(dy.piyavskii(problem, minorant, constant, gap)).nfev for gap in gaps]
        rows.append([name, minorant, *(f"{a} / {b}" for a, b in zip(printed, ours, strict=True))])
    title = "Norkin and Onishchenko, Tables 1 and 2: the paper's iterations / our evaluations, to each gap"
    show(title, ["", "minorant", *(f"{gap:g}" for gap in gaps)], rows)


def lowered_minorants() -> None:
    """The paper's accuracy sometimes rises, so we read it as the new value less the envelope under it."""
    paper = {10: (8, 543.44), 20: (12, 122.01), 30: (19, 59.53), 40: (23, 23.34), 50: (27, 13.26)}
    paper |= {
        60: (33, 37.51),
        70: (38, 28.14),
        80: (43, 7.49),
        90: (48, 0.26),
        100: (52, 8e-4),
        105: (56, 6e-5),
    }
    search = dy.piyavskii(F1, "paraboloid", 397, algorithm=1, t=0.3)
    state, rows = search.init(), []
    while not search.terminate(state):
        bound, state = state.bound, search.step(state)
        if state.nfev in paper or state.nfev % 10 == 0 or search.terminate(state):
            kept, accuracy = paper.get(state.nfev, ("", ""))
            rows.append(
                (state.nfev, kept, state.minorants, accuracy, state.evaluations[-1].value - bound, state.gap)
            )
    header = ["k", "minorants: paper", "dynopt", "accuracy: paper", "dynopt", "our gap"]
    show("Table 3: algorithm 1 on F1, with t = 0.3", header, rows)


def stochastic_minorants() -> None:
    """The paper gives neither its draws nor its tolerance. A gap of 0.01 gives counts like its own."""
    paper = {
        10: ((19, 3.26, -131.46), (472, 3.20, -122.55)),
        20: ((16, 3.36, -144.07), (369, 3.46, -167.13)),
        50: ((18, 3.26, -132.26), (358, 3.23, -125.23)),
        100: ((17, 3.26, -130.13), (386, 3.32, -141.71)),
        200: ((18, 3.28, -130.68), (366, 3.29, -135.89)),
        400: ((18, 3.29, -136.14), (347, 3.28, -134.41)),
    }
    rows = []
    for column, (minorant, constant) in enumerate((("paraboloid", 152), ("cone", 107))):
        for size, printed in paper.items():
            run = dy.simulate(dy.piyavskii(STOCHASTIC, minorant, constant, 0.01, samples=size), seed=size)
            ours = run.nfev, round(run.x[0], 2), round(run.state.fun, 2)
            pairs = (f"{a:g} / {b:g}" for a, b in zip(printed[column], ours, strict=True))
            rows.append((minorant, size, *pairs, round(run.state.sampling_error, 1)))
    title = "Table 4: the mean over N draws, paper / dynopt. The expectation is least, -135.51, at 3.29"
    show(title, ["minorant", "N", "count", "x", "F_N(x)", "our standard error"], rows)


if __name__ == "__main__":
    counts()
    descents()
    iterations()
    lowered_minorants()
    stochastic_minorants()
