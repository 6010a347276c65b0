"""Verdicts that rounding, units, kinks, schedules and games make hard."""

import numpy as np
import pytest

import dynopt as dy

GAME = dy.Problem("x*y")


def gf(text):
    return dy.gradient_flow(dy.Problem(text))


@pytest.mark.parametrize(
    ("text", "at"),
    [
        ("x^2 - 0.001*abs(x) + 1e4*y^2", [0, 0]),
        ("(x - 1e6)^2 - abs(x - 1e6)", [1e6]),
        ("1e12*x^2 - 1e-3*abs(x)", [0]),
        ("x^2 + 1e-6*max(x, 0)^2 + 1e9*y^2", [0, 0]),
        ("(x - 0.1)^2 + (y - 0.2)^2 - 1e-4*abs(x + y - 0.3)", [0.1, 0.2]),
        ("max(0, x)^2 + x^2", [1e-11]),
        ("abs(x - 3)^1.5", [3]),
        ("x^2 - abs(exp(x) - 1)", [0]),
    ],
)
def test_a_faint_kink_is_a_kink(text, at):
    found = dy.stability(gf(text), at)
    assert (found.stable, found.kind, found.rate) == (None, "kink", None)


@pytest.mark.parametrize(
    ("text", "at"),
    [("x^2 - 2e-9*abs(x)", [1e-9]), ("(x - 1e6)^2 - 0.02*abs(x - 1e6)", [1e6 + 0.01])],
)
def test_an_equilibrium_beside_a_kink_has_a_verdict(text, at):
    found = dy.stability(gf(text), at)
    assert found.stable and found.rate == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "at"),
    [
        ("sin(x)^3", [np.pi]),
        ("sin(x)^3", [-np.pi]),
        ("cos(x)^4", [np.pi / 2]),
        ("(x^2 - 2)^3", [2**0.5]),
        ("(exp(x) - 3)^5 + y^2", [np.log(3), 0]),
        ("1e9*(3*x - 1e6)^3", [1e6 / 3]),
        ("(x*y - 0.7)^2", [0.3, 0.7 / 0.3]),
        ("x^4", [1e-5]),
    ],
)
def test_a_singular_root_that_doubles_cannot_hold_has_no_verdict(text, at):
    found = dy.stability(gf(text), at)
    assert (found.stable, found.kind) == (None, "non-hyperbolic")


def test_a_steep_sigmoid_far_off_is_no_kink():
    found = dy.stability(dy.Flow({"x": "-1 - x + 1/(1 + exp(-x/0.001))"}), [-1])
    assert found.stable and found.eigenvalues.tolist() == [-1]


def test_a_triple_multiplier_one_has_no_verdict():
    found = dy.stability(dy.Map({"x": "y + z", "y": "x + y - z", "z": "-x + y + 2*z"}), [0, 0, 0])
    assert found.stable is None and (np.abs(found.eigenvalues - 1) <= found.errors).all()


def test_critical_damping_is_stable_for_all_its_jordan_blocks():
    found = dy.stability(dy.heavy_ball("(x^2 + y^2 + z^2)/2", 1, 2), [0, 0, 0])
    assert found.kind == "stable node" and found.errors.max() < 1e-5


def test_a_chain_with_a_drift():
    n = 100
    rates = {
        f"x{i}": f"-2*x{i}" + f" + 1.9*x{i - 1}" * (i > 0) + f" + 0.1*x{i + 1}" * (i < n - 1)
        for i in range(n)
    }
    found = dy.stability(dy.Flow(rates), np.zeros(n))
    assert found.kind == "stable node" and found.errors.max() < 1e-10
    assert found.rate == pytest.approx(2 - 2 * np.sqrt(0.19) * np.cos(np.pi / (n + 1)), rel=1e-12)


def test_eigenvectors_belong_to_their_eigenvalues(two_balls):
    found = dy.stability(two_balls, [4, 4])
    vectors = found.eigenvectors
    np.testing.assert_allclose(found.matrix @ vectors, vectors * found.eigenvalues, atol=1e-12)
    signs = np.sign((vectors[0] / vectors[1]).real)
    assert signs.tolist() == [1 if mode == "mean" else -1 for mode in found.modes]


def test_transient_growth_is_shown_where_it_is_large(tmp_path):
    found = dy.stability(dy.Flow({"x": "-x + 1000*y", "y": "-y"}), [0, 0])
    assert found.transient_growth == pytest.approx(1000 / np.e, rel=0.01)
    dy.save(found, tmp_path / "local.npz")
    assert "transient_growth" in repr(dy.load(tmp_path / "local.npz"))
    assert "transient_growth" not in repr(dy.stability(gf("x^2"), [0]))


@pytest.mark.parametrize("step", [1e-20, 1e-7, 1, 1e7, 1e12])
def test_max_step_does_not_depend_on_the_step(step):
    system = dy.gradient_descent("1e-8*(x^2 + 5*y^2)", step)
    assert dy.stability(system, [0, 0]).max_step == pytest.approx(2e7)


def test_no_step_makes_a_saddle_stable():
    assert dy.stability(dy.gradient_descent("x^2 - y^2", 0.1), [0, 0]).max_step == 0
    assert dy.stability(dy.gradient_descent("x^4", 0.1), [0]).max_step is None


def test_games():
    game = dy.minimax(GAME, maximize=["y"])
    assert dy.stability(dy.gradient_flow(game), [0, 0]).kind == "center"
    plain = dy.stability(dy.gradient_descent(game, 0.1), [0, 0])
    assert (plain.kind, plain.max_step) == ("unstable focus", 0)
    for step in (1e-9, 0.1, 5):
        assert dy.stability(dy.extragradient(game, step), [0, 0]).max_step == pytest.approx(1)
    # The eigenvalues a ± i leave the disc at the step 2a/(a² + 1).
    curved = dy.minimax(dy.Problem("x*y + (x^2 - y^2)/20"), maximize=["y"])
    assert dy.stability(dy.gradient_descent(curved, 1), [0, 0]).max_step == pytest.approx(0.2 / 1.01)


def test_a_schedule_is_analysed_in_its_limit():
    system = dy.gradient_descent("x^2", "0.1 + 1/(t + 2)")
    for at in ([0], dy.simulate(system, [1], 500)):
        found = dy.stability(system, at)
        assert found.stable and found.spectral_radius == pytest.approx(0.8)
        assert "limit" in found.reason and found.system is system


@pytest.mark.parametrize(
    "system",
    [
        dy.gradient_descent("x^2", "0.1/sqrt(t + 1)"),
        dy.nesterov_flow("x^2"),
        dy.Flow({"x": "-x*(2 + sin(t))"}),
    ],
)
def test_a_neutral_limit_or_none_gives_no_verdict(system):
    found = dy.stability(system, [0])
    assert (found.stable, found.kind) == (None, "time-dependent")


@pytest.mark.parametrize(("text", "at"), [("x^2/2", 0), ("-sin(x)", np.pi / 2), ("(x - 1)^2/2", 1.00001)])
def test_adam_at_a_minimum_is_momentum(text, at):
    found = dy.stability(dy.adam(text, 0.01, eps=0.1), [at])
    expected = np.sort_complex([0.999, *np.roots([1, -(1.9 - 0.01 * 0.1 / 0.1), 0.9])])
    np.testing.assert_allclose(np.sort_complex(found.eigenvalues), expected)
    assert found.stable and found.max_step == pytest.approx(2 * 1.9 * 0.1 / 0.1)
    assert dy.stability(dy.adam(text, 0.01), [at]).stable is False


@pytest.mark.parametrize("rate", ["-x + sqrt(x^2)/2", "-x + 2*sqrt(x)*sqrt(x + y)", "-x/sqrt(x^2 + y^2)"])
def test_a_root_that_matters_is_a_kink(rate):
    flow = dy.Flow({"x": rate, "y": "-y"})
    assert dy.stability(dy.simulate(flow, [0, 0] if "y)" in rate else [1, 1], 40)).stable is None


def test_sweep_and_tune_use_the_same_limit():
    system = dy.adam("x^2/2", 0.01, beta2=0.5, eps=1)
    swept = dy.sweep(system, [1], {"step": [0.05, 0.5]}, engine="numpy")
    assert swept.rate == pytest.approx(
        [dy.stability(system.with_params(step=h), [0]).rate for h in (0.05, 0.5)]
    )
    tuned = dy.tune(dy.rmsprop("(x^2 + 3*y^2)/2", 0.01, rho=0.1, eps=1), [0, 0], {"step": (0, 2)})
    assert (tuned.params["step"], tuned.spectral_radius) == pytest.approx((0.5, 0.5))
