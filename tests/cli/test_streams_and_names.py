"""`-` for the standard streams, positions by name, `convert`, `fit`, and how a finished run reads."""

import io
import tomllib

import numpy as np
import pytest

import dynopt as dy

SPRING = "par k=4\nx'=v\nv'=-k*x\ninit x=1,v=2\naux e=x^2\n@ total=1\n"


@pytest.fixture
def pipe(monkeypatch):
    return lambda text: monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))


def test_convert_writes_a_model_that_runs_as_the_ode_file_does(dynopt, write, pipe):
    source = write(SPRING, "spring.ode")
    printed = dynopt("convert", source).out
    assert tomllib.loads(printed)["method"]["equations"] == {"x": "v", "v": "-k*x"}
    assert dynopt("convert", source, "a.toml").status == dynopt("convert", source, "-o", "b.toml").status == 0
    expected = [np.cos(2) + np.sin(2), 2 * np.cos(2) - 2 * np.sin(2)]
    for model, text in [(source, ""), ("a.toml", ""), ("b.toml", ""), ("-", printed), ("-", SPRING)]:
        pipe(text)
        assert dynopt("run --json", model).json["x"] == pytest.approx(expected)


def test_convert_never_overwrites_its_source(dynopt, write):
    assert "also the file of the model" in dynopt("convert spring.ode", write(SPRING, "spring.ode")).err


def test_a_table_on_standard_output_is_all_that_is_there(dynopt):
    outcome = dynopt("run heavy-ball --until 1 --csv -")
    table = np.genfromtxt(io.StringIO(outcome.out), delimiter=",", names=True)
    assert table["t"][-1] == 1 and "Trajectory" in outcome.err
    assert "Standard output is also the file of --json" in dynopt("run heavy-ball --json --csv -").err


def test_a_start_by_name_keeps_what_it_does_not_name(dynopt, write):
    source = write(SPRING, "spring.ode")
    assert dynopt("run --json --start v=0,x=-3", source).json["states"][0] == [-3, 0]
    printed = dynopt("run --json", source, "--start", "v=5").json
    assert (printed["states"][0], printed["state_names"]) == ([1, 5], ["x", "v"])
    assert dynopt("run two-balls --json --until 1 --start x_b=7").json["states"][0] == [0, 7, 0, 0]
    assert "Did you mean" in dynopt("run two-balls --start xa=1").err


@pytest.mark.parametrize(
    ("words", "first"),
    [
        (["w=[1,2]"], {"w1": 1, "w2": 2, "b": 0}),
        (["w=[1,", "-2]", "b=3"], {"w1": 1, "w2": -2, "b": 3}),
        (["b=3,w=[1/2, -2]"], {"w1": 0.5, "w2": -2, "b": 3}),
        (["b=3"], {"w1": 0, "w2": 0, "b": 3}),  # the model's own start names the whole array
        (["w=4", "w2=5"], {"w1": 4, "w2": 5, "b": 0}),
    ],
)
def test_a_start_by_name_takes_arrays(dynopt, words, first):
    printed = dynopt("run logistic-regression --json --until 1 --start", *words).json
    assert dict(zip(printed["variables"], printed["states"][0], strict=False)) == first


def test_an_array_in_a_start_must_fit(dynopt, write):
    assert "w takes 2 numbers, not 3" in dynopt("run logistic-regression --start w=[1,2,3]").err
    assert dynopt("run two-balls --json --until 1 --start x=[1,7]").json["states"][0] == [1, 7, 0, 0]
    assert dynopt("minimize logistic-regression --start w=[1,2] b=0").status == 0
    source = write(
        'format = 1\n[problem]\nobjective = "sum(X^2)"\nshapes = { X = [2, 3] }\n'
        '[method]\nkind = "gradient_flow"'
    )
    printed = dynopt("run --json --until 1 --start X=[[1,2,3],[4,5,6]]", source).json
    assert printed["states"][0] == [1, 2, 3, 4, 5, 6]
    assert "the shape (2, 3)" in dynopt("run --start X=[[1,2],[3,4],[5,6]]", source).err


def test_a_run_that_did_what_was_asked_does_not_read_as_a_failure(dynopt):
    text = dynopt("run two-balls").out
    assert "unsettled" not in text and "ran to t = 60, as asked" in text and "from a stable focus" in text


def test_a_condition_ends_a_run(dynopt, write):
    printed = dynopt("run --json", write(SPRING, "spring.ode"), "--until", "x < 0").json
    assert (printed["reason"], printed["t"][-1]) == ("event", pytest.approx(3 * np.pi / 8))


def test_a_name_that_looks_like_a_product_gets_a_warning(dynopt):
    assert (
        "xy is read as one variable. For a product, write x*y"
        in dynopt("minimize x^2+y^2-xy --bounds -5:5").err
    )
    assert dynopt("minimize x1^2+x2^2+x12^2 --bounds -5:5").err == ""


def test_fit_takes_an_equation_or_a_model(dynopt, write, pipe):
    table = "Decay of sample 3\nT;X\n" + "\n".join(
        f"{t};{5 * np.exp(-t / 2):.12f}".replace(".", ",") for t in range(6)
    )
    data = write(table, "decay.csv")
    found = dynopt("fit", "x = a*exp(-k*t)", data, "--guess", "a=1", "k=1", "--json").json
    assert found["params"] == pytest.approx({"a": 5, "k": 0.5})
    model = write("x'=-k*x\npar k=1\ninit x=5", "decay.ode")
    pipe(table)
    assert dynopt("fit", model, "-", "--bounds", "k=0:9", "--json").json["params"] == pytest.approx(
        {"k": 0.5}
    )
    found = dynopt("fit", model, data, "--guess", "k=1,x0=1", "--start", "x=x0", "--save", "fit.npz")
    assert found.status == 0 and dy.load("fit.npz").params == pytest.approx({"k": 0.5, "x0": 5})
    assert "--guess" in dynopt("fit", model, data).err
