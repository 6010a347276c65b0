"""Formulas are read as a person means them, and anything else is refused with its cause."""

import math
import pickle

import numpy as np
import pytest
import sympy

import dynopt as dy


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("2x + 3(x-1)", 2, 7),
        ("x² − 2·x", 3, 3),
        ("x**2", 3, 9),
        ("x^2", 3, 9),
        ("SIN(x)", 1, math.sin(1)),
        ("ln(x)", 2, math.log(2)),
        ("np.sin(x)", 1, math.sin(1)),
        ("1e-3*x", 2, 0.002),
        ("-x^2", 3, -9),
        ("2^3^2 + x", 0, 512),
        ("pi*x + π", 1, 2 * math.pi),
        ("e^x", 1, math.e),
        ("x - 0.1234567890123456789", 0.1234567890123456789, 0),
        ("min(x, 2, 5) + max(x, 0) + abs(-x)", 3, 8),
        ("piecewise((log(-x), x < 0), (log(x), True))", 10, math.log(10)),
        ("sin(x)/x", 0, 1),
        ("(exp(x) - 1)/x", 0, 1),
    ],
)
def test_value(text, x, expected):
    assert dy.Problem(text).value([x]) == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize("name", ["N", "lambda", "I", "E", "S", "beta", "gamma", "α", "e"])
def test_any_name_can_be_a_parameter(name):
    problem = dy.Problem(f"{name}*exp(x)", params={name: 3})
    assert problem.variables == ("x",)
    assert problem.value([1]) == pytest.approx(3 * math.e)
    assert problem.expr == sympy.Symbol(name) * sympy.exp(sympy.Symbol("x"))


def test_indexed_sums_and_products():
    problem = dy.Problem("sum(i*x[i]^2, i, 1, 12) + prod(x[j], j, 1, 3)")
    x = np.linspace(1, 2, 12)
    assert problem.variables == tuple(f"x{i}" for i in range(1, 13))
    assert problem.value(x) == pytest.approx(np.arange(1, 13) @ x**2 + x[:3].prod())


def test_a_flat_sum_of_ten_thousand_terms():
    problem = dy.Problem(" + ".join(f"{k}*x^2" for k in range(1, 10_001)))
    assert problem.gradient([1])[0] == 10_000 * 10_001
    assert pickle.loads(pickle.dumps(problem)).value([1]) == 10_000 * 10_001 / 2


@pytest.mark.parametrize(
    ("constraint", "point", "violation"),
    [("x ≤ 1", [3, 0], 2), ("x + y = 1", [0, 0], 1), ("0 <= x <= 1", [-2, 0], 2), ("x^2 >= y", [1, 0], 0)],
)
def test_constraints(constraint, point, violation):
    assert dy.Problem("x + y", constraints=[constraint]).violation(point) == violation


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,5*x", "decimal"),
        ("sinn(x)", r"(?s)'sin'.*position 1"),
        ("x +* 2", "position 4"),
        ("(x+1", "position"),
        ("9^9^9^9 + x", "limit"),
        ("(" * 10_000 + "x" + ")" * 10_000, "limit"),
        ("sum(x[i], i, 1, 10^12)", "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, words):
    with pytest.raises(dy.InputError, match=words):
        dy.Problem(text)


@pytest.mark.parametrize(
    "template",
    ["open({!r}, 'w')", "__import__('pathlib').Path({!r}).touch()", "x.__class__({!r})", "import {}"],
)
def test_python_is_refused_and_does_not_run(template, tmp_path):
    with pytest.raises(dy.FormulaError):
        dy.Problem(template.format(str(tmp_path / "witness")))
    assert not list(tmp_path.iterdir())


def test_sympy_symbols_need_no_assumptions():
    x, y = sympy.symbols("x y")
    from_sympy = dy.Problem(sympy.Abs(x) * y + sympy.Max(0, y) ** 2, constraints=[x + y <= 1])
    assert from_sympy.gradient([-2, 3]).tolist() == [-3, 8]
    assert from_sympy.violation([2, 3]) == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": {"x": (2, 1)}}, "bounds of x.*reversed"),
        ({"bounds": [(0, 1), (0, 1)]}, "bounds"),
        ({"params": {"c": "two"}}, "params: c"),
        ({"variables": ["y"]}, "neither variables nor params"),
        ({"noisy": True}, "noisy"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(dy.InputError, match=words):
        dy.Problem("x^2", **options)


def test_a_name_without_bounds_is_called_a_typing_error_when_it_matters():
    problem = dy.Problem("speed^2 + sped", bounds={"speed": (0, 1)})
    with pytest.raises(dy.InputError, match=r"typing error.*'speed'"):
        dy.basins(dy.gradient_flow(problem))


def test_a_black_box_is_refused_with_the_methods_that_take_it():
    with pytest.raises(dy.InputError, match="nelder_mead"):
        dy.gradient_flow(dy.Problem(lambda x: x @ x, variables=["x"]))


def test_expectation_over_random_names():
    from scipy.stats import uniform

    problem = dy.Problem("x^4 - 13x^2 - 6x - 14x^2*θ - 15x*θ^2", random={"θ": uniform(0, 1)})
    assert problem.value([2]) == pytest.approx(2**4 - 20 * 4 - 11 * 2)
