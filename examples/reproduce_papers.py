"""Draw the figures of the five papers, print their results beside dynopt's, and say where they are wrong.

    python examples/reproduce_papers.py [FOLDER]

The figures go to FOLDER, by default `papers`. The manual's pages on the methods give the full titles.
"""

import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy import stats
from scipy.spatial.distance import pdist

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


def heading(paper: str) -> None:
    print(paper, "=" * len(paper), "", sep="\n")


def wrong(*remarks: str) -> None:
    print("Where the print is wrong")
    for remark in remarks:
        print(textwrap.fill(remark, 100, initial_indent="- ", subsequent_indent="  "))
    print()


def save(ax: Axes, path: Path, title: str) -> None:
    ax.figure.suptitle(title)
    ax.figure.savefig(path)
    plt.close(ax.figure)


def space() -> Axes:
    return plt.figure(layout="constrained").add_subplot(projection="3d")


def run_model(name: str) -> dy.Trajectory:
    model = dy.load_model(name)
    return dy.simulate(model.system, **model.run)


def numbers(values: Iterable[float], digits: int = 4) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def two_balls(folder: Path) -> None:
    heading("Korsun and Zhikharev: two heavy balls")
    trapped = run_model("trapped-gradient-flow")
    save(dy.plot(trapped), folder / "two-balls-1.png", "Figure 1: the gradient flow stops in local minima")

    as_printed = dy.Flow(
        {
            "y''": "-(0.2*(y - 4) + 2*pi*c*sin(2*pi*y) + 2*y')/m - (y - z)",
            "z''": "-(0.2*(z - 4) + 2*pi*c*sin(2*pi*z) + 2*z')/m + (y - z)",
        },
        params={"c": None, "m": None},
    )
    true = dy.load_model("two-balls").system
    rows = []
    for number, c, mass, paper in (2, 0.5, 2.16, "4.044, 3.986"), (4, 2, 3, "4.047, 4.083"):
        printed = dy.simulate(as_printed, [0, 10, 0, 0], until=10, params={"c": c, "m": mass})
        same = dy.simulate(true, [[0], [10]], until=10, params={"c": 2 * c, "q": mass, "mass": mass})
        stated = dy.simulate(true, [[0], [10]], until=10, params={"c": c, "q": 1, "mass": mass})
        rows.append((c, mass, paper, *(numbers(run.states[-1, :2]) for run in (printed, same, stated))))
        objective = dy.plot(true.problem.with_params(c=c))
        save(objective, folder / f"two-balls-{number}.png", f"Figure {number}: the objective for c = {c:g}")
        title = f"Figure {number + 1}: system (9) for c = {c:g}, which is the true motion for c = {2 * c:g}"
        save(dy.plot(same), folder / f"two-balls-{number + 1}.png", title)
    header = ["c", "m", "paper", "system (9)", "true, for 2c and q = m", "true, as stated"]
    show("The positions at t = 10", header, rows)

    masses = np.arange(5, 81) / 10
    swept = dy.sweep(true, [[0], [10]], over={"mass": masses}, until=60, band=None)
    good = masses[(abs(swept.points - 4) < 0.05).all(axis=(1, 2))]
    wrong(
        "System (9) is not the dynamics of the function (8). Its sine term is twice too large, and its "
        "coupling is not divided by the mass.",
        f"The method is not globally convergent. For c = 2 and {len(masses)} masses from 0.5 to 8, both "
        f"balls reach the global minimum only at {numbers(good, 1)}.",
    )


def double_penalty(folder: Path) -> None:
    heading("The double penalty method (2011)")
    model = dy.load_model("double-penalty")
    penalised = dy.penalize(model.problem, weight=0.1)
    surface = dy.Problem(penalised.expr, params=penalised.params, bounds=[(-1, 5), (-3, 8)])
    save(dy.plot(surface, ax=space()), folder / "double-penalty-1.png", "Figure 1: the function (9)")

    local = dy.stability(dy.simulate(model.system, **model.run))
    matrix_14 = -np.array([[2 + 5 + 0.1, 0.1], [0.1, 2 + 1 + 0.1]])
    ours = np.sort(local.eigenvalues[np.array(local.modes) == "difference"].real)
    rows = [("eigenvalues of matrix (14)", numbers(np.linalg.eigvalsh(matrix_14), 6), numbers(ours, 6))]
    show("Example (8), for mu = 0.1 and k = q = 1", ["", "paper", "dynopt"], rows)

    model = dy.load_model("double-penalty-barrier")
    run = dy.simulate(model.system, **model.run, params={"q": 0.95})
    save(dy.plot(run), folder / "double-penalty-2.png", "Figure 2: example (21), from inside the barrier")
    optimum = dy.minimize(model.problem, [1.9, 0.7], method="double_penalty")
    rows = [
        ("paper: the last row of Table 1", "0.569, 0.698"),
        ("dynopt: weight 5 and barrier 0.2", numbers(run.x, 6)),
        ("dynopt: the whole sequence of weights", numbers(optimum.x, 6)),
        ("the exact constrained optimum", numbers([(7**0.5 - 1) / 2, (7**0.5 + 1) / 4], 6)),
    ]
    show("Example (21)", ["", "x1, x2"], rows)
    wrong(
        "Table 1 ends at neither the penalised minimum nor the constrained one, and its start (1.9, 0.7) "
        "lies outside the barrier.",
        "Formula (5) squares the gradients, but equations (10) to (15) follow from the values.",
        "Equation (11) drops k from its constant terms.",
        "The weight is mu in (4), and 1/mu in (20).",
    )


def noisy_search(folder: Path) -> None:
    heading("Koplyk, Polenitsa and Ostapova: search on a simulation model")
    title = "The paper has no figure. This is its search on two noisy wells."
    save(dy.plot(run_model("noisy-wells")), folder / "noisy-search.png", title)

    draws = np.log(0.05) / np.log1p(-np.pi * 0.1**2 / 4)
    replications = (stats.norm.ppf(0.975) / 0.05) ** 2
    printed = np.vstack([np.zeros(3), np.where(np.eye(3), 1, 4) / (3 * 2**0.5)])
    ours = dy.nelder_mead(dy.Problem("x^2 + y^2 + z^2"), size=1).init([0, 0, 0]).points
    rows = [
        ("draws to land within 0.1 in [-1, 1]^2", int(draws), dy.draws_needed([(-1, 1)] * 2, 0.1)),
        ("replications for sigma 1, error 0.05", int(replications), dy.replications_needed(1, 0.05)),
        ("longest / shortest edge of a simplex in 3-D", *map(unevenness, (printed, ours))),
    ]
    show(
        "The paper has no table, so these are its formulas, at confidence 0.95", ["", "paper", "dynopt"], rows
    )
    wrong(
        "Both counts are rounded down, which falls short of the confidence.",
        "The two increments of the first simplex are swapped, so that simplex is not regular.",
        "Rule (12) also stops a simplex that merely straddles a minimum.",
    )


def unevenness(vertices: np.ndarray) -> float:
    return round(pdist(vertices).max() / pdist(vertices).min(), 3)


def tunneling(folder: Path) -> None:
    heading("Deyanov and Shchedrin: sequential descent through local minima")
    paper = {"quartic": 0.0, "two-hollows": -3.428, "sinc": 1.485e-12, "cosines": -2.0, "bukin": 0.02273}
    runs = {name: run_model(f"tunneling-{name}") for name in paper}
    for number, name in (1, "quartic"), (3, "two-hollows"), (4, "sinc"), (5, "cosines"):
        save(dy.plot(runs[name]), folder / f"tunneling-{number}.png", f"Figure {number}: {name}")
    save(newton_steps(runs["quartic"].system.problem), folder / "tunneling-2.png", "Figure 2: equation (4)")
    cosines = runs["cosines"].system.problem
    save(dy.plot(cosines, ax=space()), folder / "tunneling-6.png", "Figure 6: cosines")

    rows = [(name, paper[name], run.fun, len(run.state.chain), run.nfev) for name, run in runs.items()]
    show("The least value found", ["model", "paper", "dynopt", "minima visited", "evaluations"], rows)
    counts = dy.equilibria(dy.gradient_flow(cosines)).counts
    rows = [("minima", 25, counts["stable node"]), ("maxima", 36, counts["unstable node"])]
    show("Inside the box of figure 5", ["", "paper", "dynopt"], rows)
    wrong(
        "The exponent alpha is undefined when the minimum is at a corner, and its power can underflow.",
        "After a root, step 3 must go back to the descent, and not to the equation.",
    )


def newton_steps(quartic: dy.Problem) -> Axes:
    """Newton's iteration on the tunneling equation at the minimum 1. The paper gives no epsilon."""
    alpha = np.log(1e-2) / np.log((4 / 5) ** 2)
    equation = dy.Problem(f"(({quartic.expr}) - 6.75)/((x - 1)/5)^{2 * alpha} + 1")
    steps = [1.1]
    while quartic.value(steps[-1:]) >= 6.75:
        steps.append(steps[-1] - equation.value(steps[-1:]) / equation.gradient(steps[-1:])[0])
    ax = plt.figure(layout="constrained").add_subplot(xlabel="x", ylabel="F(x)", yscale="symlog")
    grid = np.linspace(1.1, 5, 800)
    ax.plot(grid, equation.value(grid[:, None]), label="F")
    ax.plot(steps, equation.value(np.c_[steps]), ".", label=f"Newton's steps, which end at {steps[-1]:.2f}")
    ax.set_yticks([-1e10, 0, 1e10, 1e20, 1e30])
    ax.legend()
    return ax


def piyavskii(folder: Path) -> None:
    heading("Norkin and Onishchenko: Piyavskii's method with stochastic minorants")
    for name in "paraboloids", "cones":
        title = f"The paper has no figure. This is its search with {name}."
        save(dy.plot(run_model(f"piyavskii-{name}")), folder / f"piyavskii-{name}.png", title)
    iterations()
    lowered_minorants()
    stochastic_minorants()
    box = {"x": (-4, 4), "theta": (0, 1)}
    slope, bend = (dy.maximize(abs(STOCHASTIC.expr.diff("x", order)), bounds=box).fun for order in (1, 2))
    wrong(
        f"The constants 107 and 152 bound the expectation, but single draws need {slope:g} and {bend:g}.",
        "The first value for cones in Table 4 has lost its minus sign, which is restored above.",
        "The recursion of algorithm 1, as printed, does not give the counts of Table 3.",
    )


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
    title = "Tables 1 and 2: the paper's iterations / our evaluations, to each gap"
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


def main(name: str = "papers") -> None:
    folder = Path(name)
    folder.mkdir(parents=True, exist_ok=True)
    for paper in two_balls, double_penalty, noisy_search, tunneling, piyavskii:
        paper(folder)
    print(f"The figures are in {folder}.")


if __name__ == "__main__":
    main(*sys.argv[1:2])
