import csv
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import sympy
from PIL import Image

import dynopt as dy

VALLEY = 'problem.objective = "x^2/2 + 50*y^2"\nrun.start = [1, 1]\n'
DESCENT = 'problem.objective = "{}"\nmethod.kind = "gradient_flow"\nrun.start = [1]'

# What each model's description promises: the end points, and how closely.
ENDS = {
    "bouncing-ball": ([0.2805175, 0.1936872], 1e-5),
    "double-penalty": ([10.8 / 5.6, 14.8 / 5.6], 1e-5),
    "double-penalty-barrier": ([0.708387, 0.769383], 1e-5),
    "drug-levels": ([0, 1.14099], 1e-4),
    "heavy-ball": ([9.969573], 1e-5),
    "logistic-regression": ([1.085215, 0.3516025, -0.4809868], 1e-5),
    "noisy-wells": ([1, 1], 0.15),
    "own-method": ([1, -2], 1e-6),
    "parallel-space": ([10.8 / 5.6, 14.8 / 5.6], 1e-5),
    "piyavskii-cones": ([420.9687], 0.3),
    "piyavskii-lowered": ([0], 1e-3),
    "piyavskii-paraboloids": ([0], 1e-3),
    "piyavskii-stochastic": ([3.291721], 0.05),
    "race": ([0, 0], 1e-6),
    "random-search": ([0.3, -0.4], 0.1),
    "reversed-van-der-pol": ([0, 0], 1e-6),
    "road-to-chaos": ([1], 1e-6),
    "simplex-mckinnon": ([0, 0], 2e-3),
    "simplex-rosenbrock": ([1, 1], 1e-5),
    "trapped-gradient-flow": ([[4.084007], [4.891953]], 1e-5),
    "tunneling-cosines": ([0, 0], 1e-5),
    "tunneling-quartic": ([4], 1e-5),
    "tunneling-sinc": ([0, 0], 1e-3),
    "tunneling-two-hollows": ([4, 2], 1e-5),
    "two-balls": ([4], 1e-4),
    "two-balls-deep": ([[4.04675231], [4.08279813]], 1e-5),
    "two-balls-shallow": ([[4.04444322], [3.98608957]], 1e-5),
    "two-balls-trapped": ([[5.94224511], [4.95210882]], 1e-5),
}
# They never rest, or are slow, so only their beginnings are run.
BEGINNINGS = {"brusselator": 1, "lorenz": 1, "noisy-double-well": 1, "tunneling-bukin": 3}


@pytest.mark.parametrize("name", ENDS)
def test_a_shipped_model_ends_where_it_says(dynopt, name):
    outcome, (end, tolerance) = dynopt(f"run {name} --json"), ENDS[name]
    assert outcome.status == 0 and "dynopt:" not in outcome.err
    assert np.abs(np.subtract(outcome.json["points"], end)).max() < tolerance


@pytest.mark.parametrize(("name", "until"), BEGINNINGS.items())
def test_the_other_shipped_models_run(dynopt, name, until):
    outcome = dynopt(f"run {name} --until {until} --json")
    assert outcome.status == 0 and outcome.json["t"][-1] == until


def test_models_lists_them_all_and_prints_a_file_that_runs(dynopt, write):
    listed = dynopt("models --json").json
    assert [entry["name"] for entry in listed] == sorted(ENDS | BEGINNINGS)
    assert all(entry["description"] in dynopt("models").out for entry in listed[:2])
    copy = write(dynopt("models Two_Balls").out)
    assert dynopt(f"run {copy}").out == dynopt("run two-balls").out
    assert dynopt("models two-balls --json").json["method"]["mass"] == 5.7


def test_run_gives_the_stability_at_its_end(dynopt):
    local = dynopt("run two-balls --set mass=3 --start 4.1,3.9 --until settled --json").json["stability"]
    expected = [[-1 / 3, side * frequency] for frequency in (3.621468, 3.712371) for side in (1, -1)]
    np.testing.assert_allclose(local["eigenvalues"], expected, atol=1e-6)
    assert local["stable"] is True and "stable focus" in dynopt("run two-balls").out


@pytest.mark.parametrize(
    "words",
    [
        ["--set", "c=1", "--set", "q=2.16", "--set", "mass=2.16", "--until", "10"],
        ["--set", "c=1", "q=2.16", "mass=54/25", "until=10"],
        ["--set=c=1,q=2.16, mass = 2.16", "--until=10", "--start", "[[0], [10]]"],
        ["--set", "c=1 q=2.16 mass=2.16", "--until", "10", "--start", "-0", "1e1"],
        ["--set", "c=1;q=2.16;mass=2.16", "--until", "2*5", "--start", "0;10", "--engine", "SciPy"],
    ],
)
def test_options_are_read_as_people_write_them(dynopt, words):
    points = dynopt("run two-balls --json", *words).json["points"]
    np.testing.assert_allclose(points, [[4.04444322], [3.98608957]], atol=1e-5)


def test_budgets_stop_a_run(dynopt):
    assert dynopt("run simplex-rosenbrock --max-steps 7 --json").json["t"][-1] == 7
    assert dynopt("run random-search --max-nfev 9 --json").json["nfev"] == 9


def test_a_seed_fixes_a_search(dynopt):
    first, again, other = (dynopt(f"run random-search --json --seed {seed}").json["x"] for seed in (5, 5, 6))
    assert first == again != other


def test_a_run_that_diverges_is_printed_and_exits_with_1(dynopt, write):
    model = write(DESCENT.format("-x^3/3"))
    outcome = dynopt(f"run {model} --json")
    assert (outcome.status, outcome.json["status"], outcome.json["stability"]) == (1, "diverged", None)
    tuning = dynopt(f"tune {model} --over gain=1:2")
    assert (tuning.status, tuning.out) == (1, "") and "--at" in tuning.err


def test_derive_prints_the_equations_of_two_balls(dynopt):
    derived = dynopt("derive two-balls --at 4,4 --jacobian --json").json
    name, text = derived["equations"][2].split(" = ")
    paper = "-(friction*v_x_a + q*(x_a - x_b) + (x_a - 4)/5 + c*pi*sin(2*pi*x_a))/mass"
    assert name == "v_x_a'" and sympy.expand(sympy.sympify(f"{text} - ({paper})", rational=True)) == 0
    values = [complex(sympy.sympify(text).subs(derived["params"])) for text in derived["eigenvalues"]]
    mean_mode = 0.2 + 4 * math.pi**2
    expected = [*np.roots([5.7, 2, mean_mode]), *np.roots([5.7, 2, mean_mode + 2])]
    np.testing.assert_allclose(sorted(values, key=np.imag), sorted(expected, key=np.imag))
    assert len(derived["jacobian"]) == 4 and derived["equations"][2] in dynopt("derive two-balls").out


def test_derive_prints_latex_in_which_names_stay_text(dynopt, write):
    model = write('[method]\nkind = "map"\nequations = { x_ = "alpha*x_" }\nparams = { alpha = 2 }')
    lines = dynopt(f"derive {model} --latex").out.splitlines()
    assert (lines[1], lines[3]) == (r"\begin{align*}", r"\end{align*}")
    assert lines[2].count(r"\mathrm{x\_}") == 2 and r"\alpha" in lines[2]
    assert r"\frac{d}{dt}x_{a} = v_{x,a}" in dynopt("derive two-balls --latex").out


def test_equilibria_are_all_printed(dynopt, write):
    found = dynopt("equilibria", write(DESCENT.format("x^4/4 - x^2/2")), "--box", "-2:2", "--json").json
    np.testing.assert_allclose(np.ravel(found["points"]), [-1, 0, 1], atol=1e-12)
    assert found["complete"] is True
    assert [item["stability"]["stable"] for item in found["equilibria"]] == [True, False, True]
    assert dynopt("equilibria heavy-ball").out.count("False") == 12


def test_basins_of_a_double_well_part_at_its_ridge(dynopt, write):
    model = write(DESCENT.format("x^4/4 - x^2/2 + y^2"))
    found = dynopt(f"basins {model} --box x=-2:2 y=-1:1 --resolution 6x4 --json").json
    ends = np.array(found["attractors"])[found["labels"], 0, 0]
    np.testing.assert_allclose(ends, np.repeat([[-1], [1]], 12).reshape(6, 4), atol=1e-5)
    assert found["fractions"] == [0.5, 0.5]


def test_sweep_finds_the_four_masses_that_work(dynopt):
    found = dynopt("sweep two-balls --json").json
    reached = np.abs(np.array(found["points"]) - 4).max(axis=(1, 2)) < 0.05
    assert np.array(found["grid"][0])[reached].tolist() == [5.6, 5.7, 5.8, 5.9]
    assert " 5.7 " in dynopt("sweep two-balls").out
    assert "--csv" in dynopt("sweep two-balls --over mass=1:2:21 friction=1:2:10 --until 1").out


def test_tune_finds_the_known_rate_and_a_mass_that_works(dynopt, write):
    model = write(VALLEY + 'method = { kind = "heavy_ball", mass = 1, friction = 5 }')
    found = dynopt(f"tune {model} --over friction=0.1:10 --json").json
    assert (found["params"]["friction"], found["rate"]) == pytest.approx((2, 1), abs=1e-4)
    found = dynopt("tune two-balls --goal share --over mass=5:6.5 --start 0,10 --json").json
    assert 5.5 < found["params"]["mass"] < 6 and found["share"] == 1


@pytest.mark.parametrize(
    ("words", "x", "fun"),
    [
        (["x^2 - 3*cos(5*x)", "--bounds", "x=-5:5"], [0], -3),
        (["-x*y", "--bounds", "0:5", "--subject-to", "x + y <= 1"], [0.5, 0.5], -0.25),
        (["a*sin(x)", "--bounds", "x=-pi:pi", "--set", "a=2", "--maximize"], [math.pi / 2], 2),
        (["sum(x[i]^2, i, 1, 3)", "--bounds", "x[2]=1:2", "--bounds", "-5:5"], [0, 1, 0], 1),
        (["Two-Balls", "--set", "c=1"], [4], 2),
    ],
)
def test_minimize_proves_the_optimum(dynopt, words, x, fun):
    outcome = dynopt("minimize --json", *words)
    found = outcome.json
    assert outcome.status == 0 and found["certified"] is True
    assert [*found["x"], found["fun"]] == pytest.approx([*x, fun], abs=1e-5)
    assert found.get("lower_bound", -math.inf) <= fun <= found.get("upper_bound", math.inf)


def test_minimize_prints_every_variable(dynopt):
    lines = dynopt("minimize", "sum((x[i] - i)^2, i, 1, 20)", "--bounds", "0:30").out.splitlines()
    assert ["x20", "20"] in [line.split() for line in lines]


def test_minimize_takes_a_method_and_its_settings(dynopt):
    found = dynopt("minimize two-balls --method heavy_ball --option mass=1/2 --start 7 --json").json
    assert round(found["x"][0]) == 7 and (found["lower_bound"], found["certified"]) == (None, False)


def test_minimize_exits_with_1_when_nothing_is_feasible(dynopt):
    outcome = dynopt("minimize x^2 --bounds x=0:5 --subject-to x>=7")
    assert outcome.status == 1 and "failed" in outcome.out


@pytest.mark.parametrize(
    ("command", "field", "column"),
    [
        ("run two-balls --until 5", "points", "x_a"),
        ("run piyavskii-paraboloids", "points", "x"),
        ("equilibria heavy-ball", "points", "kind"),
        ("basins two-balls --resolution 6", "labels", "label"),
        ("sweep two-balls --over mass=1,2,5", "points", "mass"),
        ("tune two-balls", "rate", "friction"),
        ("minimize two-balls", "lower_bound", "fun"),
    ],
)
def test_every_output_holds_the_same_result(dynopt, command, field, column):
    outcome = dynopt(f"{command} --json --csv t.csv --plot p.PNG --save", "é r.npz")
    assert outcome.status == 0 and "dynopt:" not in outcome.err
    loaded, printed = dy.load("é r.npz"), outcome.json
    np.testing.assert_array_equal(getattr(loaded, field), printed[field])
    additions = {"stability", "equilibria", "variables", "state_names"}
    assert {key for key in printed if not hasattr(loaded, key)} <= additions
    assert column in next(csv.reader(Path("t.csv").read_text("utf-8").splitlines()))
    with Image.open("p.PNG") as picture:
        assert len(picture.getcolors(10**6)) > 50
    assert sorted(path.name for path in Path().iterdir()) == ["p.PNG", "t.csv", "é r.npz"]


@pytest.mark.parametrize(("name", "mark"), [("p.svg", b"<svg"), ("p.pdf", b"%PDF"), ("p.gif", b"GIF89a")])
def test_the_suffix_chooses_the_picture(dynopt, write, name, mark):
    model = write(VALLEY + 'method = { kind = "gradient_descent", step = 0.01 }')
    assert dynopt(f"run {model} --until 2 --plot {name}").status == 0
    assert mark in Path(name).read_bytes()[:300]


@pytest.mark.skipif(find_spec("distributed") is None, reason="needs the extra `cluster`")
def test_a_scheduler_does_the_work_and_gives_the_serial_result(dynopt):
    from distributed import LocalCluster

    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "dashboard_address": None}
    status_page = {"dashboard_address": "127.0.0.1:0"}  # in place of a fixed port
    with LocalCluster(host="127.0.0.1", scheduler_kwargs=status_page, **options) as cluster:
        for command in ("sweep two-balls --over mass=1:8:8 --json", "basins two-balls --resolution 5 --json"):
            done = cluster.workers[0].state.executed_count
            assert dynopt(command, "--scheduler", cluster.scheduler_address).json == dynopt(command).json
            assert cluster.workers[0].state.executed_count > done


def test_noise_has_its_step_and_its_prediction(dynopt, write):
    run = dynopt("run noisy-double-well --until 2 --dt 0.01 --json").json
    assert (run["dt"], run["status"], len(run["t"])) == (0.01, "unsettled", 201)
    assert "settled runs on" not in dynopt("run noisy-double-well --until 2").out
    local = dynopt("fluctuations noisy-double-well --json").json
    assert local["covariance"][0][0] == pytest.approx(0.4 / (12 * local["state"][0] ** 2 - 4))
    assert "amplitudes of the noise" in dynopt("derive noisy-double-well").out
    sampled = """
        problem = { objective = "h*x^2/2", random = { h = { kind = "normal", loc = 2 } } }
        landscape = { kind = "sampled", batch = 4 }
        method = { kind = "gradient_descent", step = 0.1 }
        fluctuations.at = [0]"""
    assert dynopt("fluctuations --json", write(sampled)).json["max_step"] == pytest.approx(4 / 4.25)
    own = 'method = { kind = "flow", equations = { x = "-x" }, noise = { x = "x + 1" } }\nrun.start = [1]'
    assert dynopt("fluctuations --json", write(own)).json["deviations"] == pytest.approx([1])
