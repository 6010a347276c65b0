import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, least_squares

import dynopt as dy

X = np.linspace(0, 4, 25)
NOISE = np.random.default_rng(0).normal(0, 0.02, len(X))
DECAY = {"x": X, "y": 3 * np.exp(-0.8 * X) + 0.5 + NOISE}
MODEL = "y = a*exp(-b*x) + c"
GUESS = {"a": 1, "b": 1, "c": 1}
CHAIN = dy.Flow(
    {"A": "-k1*A", "B": "k1*A - k2*B"}, params={"k1": None, "k2": None}, define={"total": "A + B"}
)


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


def chain(t, k1, k2, a0):
    return a0 * np.exp(-k1 * t), a0 * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def values(found):
    return np.array([*found.params.values()])


@pytest.mark.parametrize("absolute", [False, True])
def test_values_and_covariance_agree_with_scipy(absolute):
    sigma = 0.01 + 0.01 * X
    found = dy.fit(MODEL, DECAY, GUESS, sigma=sigma, absolute_sigma=absolute)
    expected, covariance = curve_fit(decay, X, DECAY["y"], sigma=sigma, absolute_sigma=absolute, xtol=1e-14)
    assert found.success and found.dof == 22
    np.testing.assert_allclose(values(found), expected, rtol=1e-6)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(found.residuals, (DECAY["y"] - decay(X, *expected)) / sigma, atol=1e-4)
    assert found.rss == pytest.approx(np.square(found.residuals).sum())


def test_the_band_of_a_line_is_the_textbook_one():
    found = dy.fit("y = a + b*x", {"x": X, "y": 1 + 2 * X + NOISE}, {"a": 0, "b": 0})
    leverage = 1 / len(X) + (5 - X.mean()) ** 2 / np.square(X - X.mean()).sum()
    assert found.band([[5]]).margins[0, 0] == pytest.approx(2.0686576 * np.sqrt(found.rss / 23 * leverage))


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_does_not_depend_on_units(seed):
    along, up = 10.0 ** np.random.default_rng(seed).integers(-9, 10, 2)
    units = np.array([up, 1 / along, up])
    data = {"x": X * along, "y": DECAY["y"] * up}
    plain = dy.fit(MODEL, DECAY, GUESS)
    from_guess = dy.fit(MODEL, data, dict(zip("abc", units, strict=True)))
    from_box = dy.fit(MODEL, data, bounds={n: (0, 1e4 * u) for n, u in zip("abc", units, strict=True)})
    for found in (from_guess, from_box):
        assert found.success
        np.testing.assert_allclose(values(found) / units, values(plain), rtol=1e-6)
        np.testing.assert_allclose([*found.errors.values()] / units, [*plain.errors.values()], rtol=1e-5)


@pytest.mark.parametrize("factor", [1, 10, 40])
def test_like_terms_keep_the_parts_that_the_guess_gives_them(factor):
    data = {"x": X, "y": 2 * np.exp(-0.5 * X) - 1.5 * np.exp(-2 * X)}
    found = dy.fit("y = a*exp(-p*x) + b*exp(-q*x)", data, {"a": 100, "p": factor, "b": -100, "q": 2 * factor})
    np.testing.assert_allclose(values(found), [2, 0.5, -1.5, 2], rtol=1e-8)


def test_a_guess_of_the_wrong_sign_still_arrives():
    assert values(dy.fit("y = a + b*x", {"x": X, "y": 1 - 2 * X}, {"a": -1, "b": 1})) == pytest.approx(
        [1, -2]
    )


def test_a_guess_and_a_box_that_differ_are_both_reported():
    data = {"x": X, "y": np.sin(7 * X) + NOISE}
    local = dy.fit("y = sin(w*x)", data, {"w": 1})
    with pytest.warns(UserWarning, match="guess leads to a different"):
        both = dy.fit("y = sin(w*x)", data, {"w": 1}, {"w": (0, 12)})
    assert local.params["w"] < 3 and both.params["w"] == pytest.approx(7, abs=0.01)
    assert "nothing better" in dy.fit("y = sin(w*x)", data, {"w": 7.1}, {"w": (0, 12)}).message


@pytest.mark.parametrize(
    ("model", "combination"),
    [
        ("a*b*x + c", r"a\*b"),
        ("(a + b)*x + c", r"a \+ b"),
        ("a/b^2*x + c", r"a/b\^2"),
        ("(a - 3*b)*x + c", "a - 3"),
    ],
)
def test_a_combination_that_the_data_leave_open_is_named(model, combination):
    with pytest.warns(UserWarning, match=f"cannot determine a, b apart: they fix only {combination}"):
        found = dy.fit(f"y = {model}", {"x": X, "y": 2 * X + 1 + NOISE}, GUESS)
    assert found.success and found.undetermined == (("a", "b"),)
    line = dy.fit("y = m*x + c", {"x": X, "y": 2 * X + 1 + NOISE}, {"m": 1, "c": 1})
    assert found.errors == {"a": np.inf, "b": np.inf, "c": pytest.approx(line.errors["c"])}


@pytest.mark.filterwarnings("ignore:The data cannot")
@pytest.mark.parametrize(
    ("model", "y", "guess", "bounds"),
    [
        ("y = a*(1 - exp(-b*x))", X**1.5, {"a": 1, "b": 1}, {"a": (0, None)}),  # the best is a = ∞, b = 0
        ("y = a*exp(-b*x)", DECAY["y"], {"a": 1, "b": 1e5}, None),
        ("y = a*exp(-b*x)", DECAY["y"], {"a": 1, "b": 1e3}, {"b": (0, None)}),
        ("y = 1/(1 + exp(-a*(x - 2.1)))", 1.2 * (X > 2.1) - 0.1, {"a": 1}, None),
        ("y = a^2*x", X, {"a": 0}, None),
    ],
)
def test_no_success_on_a_slope_or_a_plateau(model, y, guess, bounds):
    found = dy.fit(model, {"x": X, "y": y}, guess, bounds)
    assert not found.success and found.reason == "inconclusive"


def test_a_bound_may_hold_an_unknown():
    found = dy.fit(MODEL, DECAY, GUESS, {"c": (0.7, None)})
    expected = curve_fit(lambda x, a, b: decay(x, a, b, 0.7), X, DECAY["y"], xtol=1e-14, ftol=1e-14)[0]
    assert found.success and "bound holds c" in found.message
    np.testing.assert_allclose(values(found), [*expected, 0.7], rtol=1e-5)


def test_a_left_side_two_inputs_gaps_and_sympy():
    u, v = X + 1, np.cos(X)
    y = np.exp(0.3 * u - 2 * v)
    y[3], v[7] = np.nan, np.nan
    found = dy.fit("log(y) = a*u + g(v)", {"u": u, "V": v, "y": y}, {"a": 1, "b": 1}, define={"g(s)": "b*s"})
    assert values(found) == pytest.approx([0.3, -2]) and len(found.residuals) == 23
    a, x, measured = sympy.symbols("a x y", positive=True)
    assert dy.fit(sympy.Eq(measured, a * x), {x: X, measured: 2 * X}, {a: 1}).params == pytest.approx(
        {"a": 2}
    )


def test_a_flow_with_a_hidden_state_and_an_unknown_start(engine):
    t = X[1:13] * 2
    measured = chain(t, 1.3, 0.4, 5)[1] + NOISE[:12]
    guess = {"k1": 1, "k2": 0.2, "A0": 4}
    found = dy.fit(CHAIN, {"t": t, "B": measured}, guess, start={"A": "A0", "B": 0}, t0=0, engine=engine)
    expected, covariance = curve_fit(
        lambda t, *p: chain(t, *p)[1], t, measured, [*guess.values()], xtol=1e-14
    )
    np.testing.assert_allclose(values(found), expected, rtol=1e-5)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-3)
    assert dy.stability(found.system, [0, 0]).rate == pytest.approx(expected[1], rel=1e-5)
    assert found.start == pytest.approx([expected[2], 0], rel=1e-5)


def test_a_flow_from_bounds_alone_with_a_defined_name_gaps_and_repeats():
    t = np.tile(np.linspace(0, 4e5, 9), 2)
    a, b = chain(t, 2e-5, 7e-6, 50)
    data = {"Time": t, "a": np.where(np.arange(18) % 3, a, np.nan), "total": a + b}
    found = dy.fit(CHAIN, data, bounds={"k1": (0, 1), "k2": (0, 1), "A": (0, 1000)}, start={"B": 0})
    assert found.success
    np.testing.assert_allclose(values(found), [2e-5, 7e-6, 50], rtol=1e-6)


def test_a_stiff_flow():
    equations = {"x": "-a*x + c*y*z", "y": "a*x - c*y*z - 3e7*y^2", "z": "3e7*y^2"}
    t = np.geomspace(0.1, 1000, 8)

    def rates(_, s):
        exchange = 0.04 * s[0] - 1e4 * s[1] * s[2]
        return [-exchange, exchange - 3e7 * s[1] ** 2, 3e7 * s[1] ** 2]

    x = solve_ivp(rates, (0, 1000), [1, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-14).y[0]
    flow = dy.Flow(equations, params={"a": 1, "c": 1})
    found = dy.fit(flow, {"t": t, "x": x}, {"a": 0.05, "c": 8e3}, start=[1, 0, 0], t0=0)
    np.testing.assert_allclose(values(found), [0.04, 1e4], rtol=1e-6)


def test_a_map():
    def orbit(r, x):
        return np.array([x] + [x := r * x * (1 - x) for _ in range(11)])

    measured = orbit(2.8, 0.1) + NOISE[:12] / 10
    logistic = dy.Map({"x": "r*x*(1 - x)"}, params={"r": 2})
    found = dy.fit(logistic, {"t": range(12), "x": measured}, {"r": 2.5, "x": 0.2})
    expected = least_squares(lambda p: orbit(*p) - measured, [2.5, 0.2], xtol=1e-14).x
    np.testing.assert_allclose(values(found), expected, rtol=1e-6)


def test_the_time_of_a_switch_can_be_an_unknown():
    flow = dy.Flow({"x": "-x + (1 if t > onset else 0)"}, params={"onset": 1})
    data = {"t": X, "x": np.where(X > 1.42, 1 - np.exp(1.42 - X), 0)}
    assert dy.fit(flow, data, {"onset": 1.1}, start=[0]).params["onset"] == pytest.approx(1.42, rel=1e-6)


@pytest.mark.parametrize("of_a_flow", [False, True])
def test_a_fit_prints_plots_and_saves(of_a_flow, tmp_path):
    measured = {"t": X, "B": chain(X, 1.3, 0.4, 5)[1] + NOISE}
    found = (
        dy.fit(CHAIN, measured, {"k1": 1, "k2": 0.5}, start=[5, 0])
        if of_a_flow
        else dy.fit(MODEL, DECAY, GUESS)
    )
    found.save(tmp_path / "fit.npz")
    for copy in (dy.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(found))):
        assert repr(copy) == repr(found) and copy.table()["value"] == [*found.params.values()]
        (predicted,) = copy.predict({"t": X, "x": X}).values()
        np.testing.assert_allclose(predicted + found.residuals, measured["B"] if of_a_flow else DECAY["y"])
        assert copy.plot().collections
    plt.close("all")


@pytest.mark.filterwarnings("ignore:The data cannot")
def test_out_of_time_keeps_the_best_so_far():
    found = dy.fit(MODEL, DECAY, bounds=dict.fromkeys("abc", (0, 10)), time_limit=1e-9)
    assert found.reason == "time_limit" and not found.success and np.isfinite(found.rss)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((MODEL, DECAY), {}, "needs a guess or bounds"),
        (("a*x", DECAY, {"a": 1}), {}, "must be an equation"),
        ((MODEL, DECAY, {"a": 1, "b": 1}), {}, "uses c, which is no column"),
        ((MODEL, DECAY, GUESS | {"d": 1}), {}, "does not use the unknown d"),
        (("y/a = x", DECAY, {"a": 1}), {}, "left side"),
        (("log(y - 1) = a*x", DECAY, {"a": 1}), {}, "no value in row"),
        (("z = a*x", DECAY, {"a": 1}), {}, "no column z"),
        ((MODEL, {"x": [1, 2], "y": [1, 2, 3]}, GUESS), {}, "differ in length"),
        ((MODEL, {"x": [1, 2], "y": [1, 2]}, GUESS), {}, "only 2 measurements"),
        ((MODEL, DECAY, GUESS, {"a": (2, 3)}), {}, "outside its bounds"),
        ((MODEL, DECAY, GUESS), {"sigma": X}, "sigma must be positive.*row 1"),
        (("y = log(a - x)", DECAY, {"a": 1}), {}, "no finite value"),
        ((CHAIN, {"t": X, "B": X}, {"k1": 1, "k2": 1}), {}, "first value of A, B"),
        ((CHAIN, {"t": X, "B": X}, {"k1": 1}), {"start": [1, 0]}, "k2 has no value"),
        ((CHAIN, {"t": X, "C": X}, {"k1": 1, "k2": 1}), {"start": [1, 0]}, "No column"),
        ((CHAIN, {"t": X, "B": X}, {"k1": 1, "k2": 1}), {"start": ["A0", 0]}, "A0 has no guess"),
        ((CHAIN, {"t": X, "B": X}, {"k1": 1, "k2": 1}), {"start": [1, 0], "t0": 1}, "before t0"),
        ((dy.nelder_mead(dy.Problem("x^2")), DECAY, GUESS), {}, "no equations"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.fit(*arguments, **options)
