"""Named expressions and functions, and equations as people write them."""

import math
import pickle

import numpy as np
import pytest

import dynopt as dy


def rates(system, state, t=0.0):
    return system.function(system.with_clock(np.array([state], float), t), system.params.vector)[
        0, : system.size
    ]


def test_definitions_come_in_any_order_and_survive_a_file(tmp_path):
    define = {"ica": "minf(v)*(v - 1)", "minf(v)": "(1 + tanh(v))/2"}
    flow = dy.Flow({"v": "I - ica"}, params={"I": 0.1}, define=define)
    dy.save(flow, tmp_path / "flow.npz")
    for same in flow, pickle.loads(pickle.dumps(flow)), dy.load(tmp_path / "flow.npz"):
        assert rates(same, [2])[0] == pytest.approx(0.1 - (1 + math.tanh(2)) / 2)
        assert same.read("minf(v)*(v - 1)", "It") is same.defined["ica"]


def test_an_argument_captures_no_name_of_another_definition():
    problem = dy.Problem("g(y) + h(y, x)", define={"a": "10*x", "g(x)": "x + a", "h(x, y)": "x - 2*y"})
    assert problem.value([1, 5]) == (5 + 10) + (5 - 2)


def test_definitions_serve_as_indices_and_in_constraints():
    define = {"n": 3, "r(i)": "x[i + 1] - x[i]^2", "unused": "z"}
    problem = dy.Problem("sum(r(i)^2, i, 1, n - 1)", constraints="r(1) <= 0", define=define)
    assert problem.variables == ("x1", "x2", "x3")
    assert (problem.value([1, 2, 7]), problem.violation([1, 2, 7])) == (10, 1)


def test_a_definition_does_not_see_the_index_of_a_sum():
    with pytest.raises(dy.FormulaError, match=r"define w\(i\)"):
        dy.Problem("sum(w, i, 1, 3)", define={"w": "i*x"})


def test_a_function_has_derivatives():
    flow = dy.Flow({"x": "-V'(x) + V''(2*x)"}, define={"V(u)": "u^4"})
    assert rates(flow, [1])[0] == -4 + 48


def test_a_long_chain_of_definitions():
    define = {f"a{k}": f"a{k - 1} + x" for k in range(1200, 0, -1)} | {"a0": "x"}
    assert dy.Problem("a1200", define=define).value([1]) == 1201


@pytest.mark.parametrize(
    ("define", "words"),
    [
        ({"a": "b", "b": "a"}, "circle"),
        ({"a": "g(x)", "g(u)": "g(u - 1)"}, "g uses g"),
        ({"a": "x +* 2"}, r"(?s)definition of a.*position 4"),
        ({"a": "kk*x"}, "definition of a uses kk.*'k'"),
        ({"a": "g(x, x)", "g(u)": "u"}, "g takes 1, not 2"),
        ({"a": "g", "g(u)": "u"}, "needs brackets"),
        ({"a": "x", "k": "2"}, "'k' cannot be in define"),
        ({"a": None}, "needs a formula"),
        ({"a b": "x"}, "must be a name"),
        ({"g(u, u)": "u"}, "twice"),
        (["a"], "dictionary"),
    ],
)
def test_bad_definitions_name_the_cause(define, words):
    with pytest.raises(dy.InputError, match=words):
        dy.Flow({"x": "-k*a"}, params={"k": 1}, define=define)


@pytest.mark.parametrize(
    "equations",
    [
        {"x''": "-sin(x) - x'/2"},
        {"x″": "-sin(x) - x′/2"},
        {"x''": "-sin(x(t)) - v_x/2"},
        ["2*x'' + x' + 2*sin(x) = 0"],
        "x''(t) = -sin(x(t)) - x'(t)/2",
    ],
)
def test_a_second_order_equation(equations):
    flow = dy.Flow(equations)
    assert flow.state_names == ("x", flow.scope.name("x'")) == ("x", "v_x")
    assert rates(flow, [1, 3]) == pytest.approx([3, -math.sin(1) - 1.5])


def test_orders_mix_and_derivatives_follow_the_states():
    flow = dy.Flow({"x'''": "x'' + y'", "y'": "2*x'", "v_x": "1"})
    assert flow.state_names == ("x", "y", "v_x", "v_x_2", "v_v_x_2")
    assert rates(flow, [0, 0, 0, 5, 7]).tolist() == [5, 10, 1, 7, 17]


def test_equations_with_a_mass_matrix():
    flow = dy.Flow(["2*x'' + cos(y)*y'' = -x", "cos(y)*x'' + y'' = -y'"])
    expected = np.linalg.solve([[2, math.cos(1)], [math.cos(1), 1]], [-3, -4])
    assert rates(flow, [3, 1, 0, 4]) == pytest.approx([0, 4, *expected])


def test_a_prime_in_a_map_is_the_new_value():
    assert rates(dy.Map({"x": "x + p'", "p": "p + 2*x"}), [1, 1]).tolist() == [4, 3]


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (["x'^2 = x"], "linear"),
        (["sign(x') + x' = x"], "linear"),
        (["x' = y", "y = x"], "define"),
        ({"x": "x''"}, "x'' is not known"),
        ({"x": "1", "x'": "2"}, "twice"),
        (["x' + y' = 1", "x' + y' = 2"], "do not determine"),
        ([1, 2], "equations must"),
    ],
)
def test_bad_equations_name_the_cause(equations, words):
    with pytest.raises(dy.InputError, match=words):
        dy.Flow(equations)


@pytest.mark.parametrize("kind", [dy.Flow, dy.Map])
@pytest.mark.parametrize("text", ["-x(t-1)", "x (t - tau)", "x(t/2)", "x(t - x)", "u(t - 1)", "y[1](1 + t)"])
def test_a_delay_is_refused(kind, text):
    with pytest.raises(dy.FormulaError, match="delays are not supported"):
        kind({"x": text, "y1": "0"}, params={"tau": 1}, define={"u": "sin(t)"})


def test_a_product_is_no_delay():
    flow = dy.Flow({"x": "x(1 - x)^2 + x(2 + sin(t)) + k(t - 1) + x(1 - x*t)"}, params={"k": 5})
    assert rates(flow, [3], 0.0)[0] == 12 + 6 - 5 + 3


@pytest.mark.parametrize("name", ["f", "grad", "hess", "norm", "dot", "mean", "sigmoid", "relu", "lgamma"])
def test_the_name_of_a_new_function_stays_free(name):
    assert dy.Problem(f"{name}^2").variables == (name,)
    assert dy.Problem(f"{name}(x + 1)", params={name: 3}).value([1]) == 6
