"""Whatever the text, the parser returns a problem that can be evaluated, or raises our own error."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import dynopt as dy

PIECES = [
    *[
        "x",
        "y",
        "i",
        "e",
        "pi",
        "x1",
        "x[i]",
        "x[2]",
        "0",
        "1",
        "2",
        "9",
        "0.5",
        "1e308",
        "1e-320",
        "99999",
        ".",
        ",",
        ";",
        "+",
        "-",
        "*",
        "/",
        "^",
        "**",
        "(",
        ")",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        "|",
        "!",
        "%",
        "'",
        '"',
        "\\",
        "_",
    ],
    *[
        "<",
        "<=",
        "==",
        "=",
        "!=",
        ">",
        "and",
        "or",
        "not",
        "True",
        "if",
        "else",
        "²",
        "⁻¹",
        "√",
        "·",
        "−",
        "π",
        "∞",
        "٣",
        "½",
        "\x00",
        "\n",
    ],
    *[
        "sin(",
        "log(",
        "sqrt(",
        "abs(",
        "exp(",
        "max(",
        "min(",
        "sum(",
        "prod(",
        "piecewise(",
        "floor(",
        "atan2(",
        "np.",
        "lambda",
        "__class__",
    ],
    " ",
]
ATOMS = st.sampled_from(["x", "y", "0", "1", "-1", "0.5", "1e308", "1e-320", "9999", "pi", "x[i]", "i"])
SHAPES = [
    *(f"({{}} {sign} {{}})" for sign in "+-*/^"),
    *(f"{name}({{}})*{{}}" for name in ["log", "sqrt", "tan", "asin", "exp", "floor", "sign", "abs"]),
    *("max({}, {})", "sum({}, i, 1, {})", "prod({}, i, 1, {})", "piecewise(({}, x < {}), (y, True))"),
]
FORMULAS = st.recursive(
    ATOMS, lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner), max_leaves=10
)
TEXTS = st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | FORMULAS


@settings(max_examples=500, deadline=None, derandomize=True, database=None)
@given(TEXTS)
def test_a_problem_or_our_own_error(text):
    try:
        problem = dy.Problem(text)
        slope = problem.gradient(np.full(len(problem.variables), 0.7))
    except dy.InputError as error:
        assert str(error)
    else:
        assert slope.shape == (len(problem.variables),)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(TEXTS, st.sampled_from(["<=", "==", ">", ""]), TEXTS)
def test_a_constraint_or_our_own_error(left, relation, right):
    try:
        problem = dy.Problem("x", constraints=[left + relation + right])
    except dy.InputError as error:
        assert str(error)
    else:
        assert problem.violation(np.full(len(problem.variables), 0.7)) >= 0
