"""Each cell of the manual's table of analyses is tried: it gives the right result, or else it is refused."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dynopt as dy

PAGE = Path(__file__).parent.parent / "docs" / "analyses.md"
BOWL = "a*x^2/2 + y^2"
GAME = "x^2/10 + x*y + a*y^2/4 - y^4/4"  # its flow has a cycle of the period 6.4516
WELLS = "(x^2 - 1)^2*11/4 + a*y^2"  # descent with the step 0.1 alternates between two points
BOX = [(-2, 2), (-2, 2)]
START = [1, 1]
REST = [0, 0]


def problem(text, **more):
    return dy.Problem(text, bounds=BOX, params={"a": 1}, **more)


def landscape(text, posed=None):
    posed = posed or problem(text)
    return dy.minimax(posed, maximize=[posed.variables[1]]) if text == GAME else posed


def plain(text, flow, posed=None):
    descended = landscape(text, posed)
    return dy.gradient_flow(descended) if flow else dy.gradient_descent(descended, 0.1)


def on_arrays(text, flow):
    return plain(text, flow, problem(f"sum({text})", shapes={"x": 1, "y": 1}))


def scheduled(text, flow):
    if flow:
        return dy.gradient_flow(landscape(text), gain="h + exp(-t)").with_params(h=1)
    return dy.gradient_descent(landscape(text), step="h + 0.01/(t + 1)").with_params(h=0.1)


def resetting(text, flow):
    equations = {"flow": {"u": "-h*grad(u)"}} if flow else {"map": {"u": "u - h*grad(u)"}}
    leap = dy.Event("dot(u, u) < 3", then={"u": "u/2"})
    return dy.method("leaping", events=[leap], params={"h": 1 if flow else 0.1}, **equations)(landscape(text))


def noisy(text, flow):
    if flow:
        return dy.langevin(landscape(text), temperature=1e-8)
    shaken = problem(f"{text} + c*x", random={"c": stats.norm(0, 1e-4)})
    return dy.gradient_descent(dy.sampled(shaken), 0.1)


KINDS = {
    "plain": plain,
    "arrays": on_arrays,
    "schedule": scheduled,
    "resets": resetting,
    "noise": noisy,
    "search": lambda text, flow: dy.nelder_mead(problem(text)),
}


def near(values, expected=0):
    return np.allclose(values, expected, atol=0.01)


def long(system):
    return 10 if system.continuous else 100


def rate(system):
    return 1 if system.continuous else -np.log(0.9)


def fits(system):
    times = [1, 2, 3]
    data = {"t": times, system.variables[0]: [dy.simulate(system, START, t, seed=0).x[0] for t in times]}
    found = dy.fit(system, data, guess={"a": 1.2}, start=dict.fromkeys(system.variables, 1), t0=0)
    return near(found.params["a"], 1)


def has_the_condition(system):
    condition = dy.stability_conditions(system, REST)
    return condition.subs(dict(system.params)) and not condition.subs({**system.params, "a": -1})


def has_a_full_share(system):
    name, value = next(item for item in system.params.items() if item[0] != "a")
    return dy.tune(system, START, {name: (0.9 * value, value)}, goal="share", samples=8).share == 1


# Whether each analysis gives the right result. All but `periodic_orbit` are tried on the bowl.
TRIALS = {
    "simulate": lambda s: near(dy.simulate(s, START, until=long(s), seed=0).x),
    "ensemble": lambda s: near(dy.ensemble(s, [START, [1, 2]], until=long(s), seed=0).points[:, 0]),
    "sweep": lambda s: near(dy.sweep(s, START, over={"a": [1, 2]}, until=long(s), seed=0).x),
    "compare": lambda s: near(dy.compare([s], START, until=long(s), seed=0).runs[0].x),
    "basins": lambda s: near(dy.basins(s, resolution=2, seed=0).attractors[0]),
    "attractors": lambda s: near(dy.attractors(s, samples=4, seed=0)[0].mean),
    "stability": lambda s: dy.stability(s, dy.simulate(s, START, until=3 * long(s), seed=0)).stable,
    "stability_conditions": has_the_condition,
    "fluctuations": lambda s: near(dy.fluctuations(s, REST).rate, rate(s)),
    "sharpness": lambda s: near(dy.sharpness(dy.simulate(s, START, until=3, seed=0)).values, 2),
    "equilibria": lambda s: near(dy.equilibria(s).points[0]),
    "tune": lambda s: dy.tune(s, REST, over={"a": (0.5, 1)}, samples=8).params["a"] > 0.9,
    'tune(goal="share")': has_a_full_share,
    "lyapunov": lambda s: abs(dy.lyapunov(s, START).exponents[0] + rate(s)) < 0.01,
    "orbit_diagram": lambda s: near(dy.orbit_diagram(s, START, over={"a": [1, 2]}).points[0]),
    "periodic_orbit": lambda s: near(dy.periodic_orbit(s, [0.5, 0]).period, 6.4516 if s.continuous else 2),
    "continuation": lambda s: dy.continuation(s, REST, over={"a": (0.5, 2)}, step=0.2).stable.all(),
    "bifurcation_diagram": lambda s: dy.bifurcation_diagram(s, REST, over={"a": (0.5, 2)}, step=0.2).complete,
    "region_of_attraction": lambda s: dy.region_of_attraction(s, REST).contains([[0.5, 0.5]]).all(),
    "worst_case": lambda s: abs(dy.worst_case(s, mu=1, L=2).rate - rate(s)) < 0.01,
    "fit": fits,
}


def system_for(analysis, kind, flow):
    cycling = GAME if flow else WELLS
    return KINDS[kind](cycling if analysis == "periodic_orbit" else BOWL, flow)


def cells():
    """The page's word for each analysis and each kind of system."""
    header, _, *rows = re.findall(r"(?m)^\| ?(.*?) ?\|$", PAGE.read_text(encoding="utf-8"))
    for names, *words in (row.split(" | ") for row in rows):
        for name in re.findall(r"`(.+?)`", names):
            for kind, word in zip(header.split(" | ")[1:], words, strict=True):
                yield name, kind, word


@pytest.mark.filterwarnings("ignore:time-dependent")
@pytest.mark.parametrize(("analysis", "kind", "word"), list(cells()))
def test_a_cell_is_true(analysis, kind, word):
    takes = {"yes": (True, False), "flows": (True,), "no": ()}[word]
    for flow in (False,) if kind == "search" else (True, False):
        system = system_for(analysis, kind, flow)
        if flow in takes:
            assert TRIALS[analysis](system)
        else:
            with pytest.raises(dy.InputError):
                TRIALS[analysis](system)


def test_the_table_is_full():
    assert sorted(cell[:2] for cell in cells()) == sorted(itertools.product(TRIALS, KINDS))
