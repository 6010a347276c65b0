import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import dynopt as dy
from dynopt.analysis.certificates.worst_case import search
from dynopt.numerics.semidefinite import exact, is_positive_definite

LOOK_AHEAD = dy.method(
    "look_ahead",
    map={"x": "x + v'", "v": "beta*v - step*grad(x + gamma*v)"},
    params={"step": None, "beta": None, "gamma": None},
)
DAMPED = dy.method("damped", flow={"x''": "-2*x' - b*hess(x) @ x' - 1.1*grad(x)"}, params={"b": 0.1})


def triple_momentum(ratio):
    rho = 1 - ratio**-0.5
    return LOOK_AHEAD("x^2", (1 + rho) / ratio, rho**2 / (2 - rho), rho**2 / ((1 + rho) * (2 - rho)))


@pytest.mark.parametrize(
    ("system", "mu", "big", "rate"),
    [
        (dy.gradient_descent("x^2", 0.1), 1, 10, -math.log(0.9)),
        (dy.gradient_descent("sin(a)*b", 0.19), 1, 10, -math.log(0.9)),
        (dy.gradient_descent("x^2", 0.25), 2, 2, math.log(2)),
        (dy.discretize(dy.gradient_flow("x^2", gain=2), "euler", 0.05), 1, 10, -math.log(0.9)),
        (dy.gradient_flow("x^2"), 0.5, 10, 0.5),
        (dy.heavy_ball("x^2", 1, 5), 1, 10, (5 - math.sqrt(21)) / 2),
        (dy.gradient_descent(dy.symmetric("x^2 + y^4"), 0.25), 1, 10, -math.log(0.875)),
        (dy.gradient_flow(dy.parallel_space("x^2")), 3, 10, 3),
        (dy.gradient_flow(dy.coupled("x^2", [(k, k + 1) for k in range(11)])), 3, 10, 1.5),
        (dy.gradient_descent(dy.symmetric("x^2 + y^2", [[2, 1], [1, 2]]), 0.17), 2, 10, -math.log(0.87)),
        # Van Scoy, Freeman and Lynch, "The fastest known globally convergent first-order method ...".
        (triple_momentum(10), 1, 10, -math.log(1 - 10**-0.5)),
        (triple_momentum(10_000), 1, 10_000, -math.log(0.99)),
    ],
)
def test_rates_that_are_known_in_closed_form(system, mu, big, rate):
    found = dy.worst_case(system, mu, big)
    assert found.proved and (1 - 2e-4) * rate <= found.rate <= rate
    assert found.quadratic_rate == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(("curvature", "time"), list(itertools.product([1e-6, 1e6], repeat=2)))
def test_a_rate_does_not_depend_on_units(curvature, time):
    ball = dy.heavy_ball("x^2", mass=curvature * time**2, friction=2 * curvature * time)
    assert dy.worst_case(ball, curvature, 10 * curvature).rate * time == pytest.approx(0.716297, rel=1e-5)
    descent = dy.nesterov("x^2", 0.1 / curvature, 0.5194938532959157)
    assert dy.worst_case(descent, curvature, 10 * curvature).spectral_radius == pytest.approx(
        0.751822, rel=1e-5
    )


def test_two_forms_of_one_method_have_one_rate():
    lagged = dy.method("lagged", map={"x": "1.3*x - 0.3*y - 0.1*grad(x)", "y": "x"}, start={"y": "x"})
    assert dy.worst_case(lagged("x^2"), 1, 10).rate == pytest.approx(
        dy.worst_case(dy.momentum("x^2", 0.1, 0.3), 1, 10).rate, rel=1e-4
    )
    first_order = dy.method("first_order", flow={"x": "v - 0.1*grad(x)", "v": "-2*v - 0.9*grad(x)"})
    assert dy.worst_case(DAMPED("x^2"), 1, 100).rate == pytest.approx(
        dy.worst_case(first_order("x^2"), 1, 100).rate
    )


def random_objective(rng, mu, big):
    """f and f′ in one variable, with its minimum 0 at 0, and a curvature that jumps between mu and L."""
    knots = np.sort(np.concatenate([[0, -1e6, 1e6], rng.normal(0, 1, 12) * 10 ** rng.uniform(-3, 0.5, 12)]))
    slopes = np.append(0, np.cumsum(rng.choice([mu, big], len(knots) - 1) * np.diff(knots)))
    slopes -= slopes[knots == 0]

    def gradient(x):
        return np.interp(x, knots, slopes)

    def value(x):
        places = np.sort([0, x, *knots[(knots * x > 0) & (np.abs(knots) < abs(x))]])
        return abs(np.trapezoid(gradient(places), places))

    return value, gradient


def on_two_points(gradient, x):
    return gradient(x) / 2 + 2 * (x - x[::-1])


STEPS = {  # the system, the names of its states, and its next state or its rate
    "momentum": (
        dy.momentum("x^2", 0.2, 0.3),
        "x v",
        lambda g, x, v: [x + 0.3 * v - 0.2 * g(x), 0.3 * v - 0.2 * g(x)],
    ),
    "extragradient": (dy.extragradient("x^2", 0.08), "x", lambda g, x: [x - 0.08 * g(x - 0.08 * g(x))]),
    "heavy ball": (dy.heavy_ball("x^2", 1, 2), "x v", lambda g, x, v: [v, -2 * v - g(x)]),
    "two points": (
        dy.momentum(dy.symmetric("x^2", 2), 0.2, 0.4),
        "x_a x_b v_a v_b",
        lambda g, *s: (
            np.tile(0.4 * np.array(s[2:]) - 0.2 * on_two_points(g, np.array(s[:2])), 2)
            + np.array([*s[:2], 0, 0])
        ),
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_printed_function_is_positive_and_falls_on_random_objectives_of_the_class(name):
    system, names, step = STEPS[name]
    found, rng = dy.worst_case(system, 1, 10), np.random.default_rng(0)
    for _ in range(12):
        value, gradient = random_objective(rng, 1, 10)
        function = sympy.lambdify(
            sympy.symbols(names, seq=True), found.function, {"f": value, "grad": gradient}
        )
        for _ in range(2 if system.continuous else 25):
            state = rng.normal(0, 1, len(names.split())) * 10 ** rng.uniform(-2, 0.5)
            if system.continuous:
                after = solve_ivp(
                    lambda _, s, g=gradient: step(g, *s), (0, 1), state, rtol=1e-9, atol=1e-12
                ).y[:, -1]
            else:
                after = step(gradient, *state)
            assert 0 < function(*after) <= (1 + 1e-6) * math.exp(-2 * found.rate) * function(*state)


def test_polyaks_tuning_has_a_cycle_that_the_method_follows_and_the_class_allows():
    found = dy.worst_case(dy.momentum("x^2", 1 / 9, 4 / 9), 1, 25)
    assert (found.proved, found.rate, found.function) == (False, None, None)
    x, g = found.cycle
    np.testing.assert_allclose(
        np.roll(x, -1, axis=0), x + 4 / 9 * (x - np.roll(x, 1, axis=0)) - g / 9, atol=1e-12
    )
    for i, j in itertools.permutations(range(len(x)), 2):  # Taylor, Hendrickx and Glineur's conditions
        dx, dg = x[i] - x[j], g[i] - g[j]
        assert -g[j] @ dx >= (dg @ dg / 25 + dx @ dx - 2 * dg @ dx / 25) / (2 * (1 - 1 / 25))


def test_a_method_that_fails_on_a_quadratic_says_so():
    found = dy.worst_case(dy.gradient_descent("x^2", 0.21), 1, 10)
    assert not found.proved and found.quadratic_rate == pytest.approx(-math.log(1.1))
    assert "curvature 10" in found.message


def test_the_solver_is_not_believed(monkeypatch):
    solve = search.widest_margin
    monkeypatch.setattr(search, "widest_margin", lambda *arguments: (solve(*arguments)[0], 1.0))
    assert not dy.worst_case(dy.momentum("x^2", 1 / 9, 4 / 9), 1, 25).proved


def test_the_exact_test_sees_what_floats_cannot():
    assert is_positive_definite(exact([[1, 1], [1, 1 + 2**-52]])) and not is_positive_definite(
        exact([[1, 1], [1, 1]])
    )


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (dy.adam("x^2", 0.1), "linear in their states and gradients"),
        (dy.newton_flow("x^2"), "an inverse Hessian"),
        (dy.nesterov("x^2", 0.1), "change with time"),
        (dy.method("signs", map={"x": "x - sign(grad(x))"})("x^2"), "it has sign"),
        (dy.method("decay", map={"x": "0.9*x - grad(x)/10"})("x^2"), "does not rest at every minimiser"),
        (dy.method("drift", map={"x": "x + 1 - grad(x)"})("x^2"), "a constant"),
        (dy.method("curved", flow={"x": "-hess(x) @ grad(x)"})("x^2"), "Hessian term"),
        (dy.Map({"x": "x/2"}), "dynopt.method"),
        (dy.nelder_mead(dy.Problem("x^2")), "no equations"),
        (dy.gradient_flow(dy.penalize(dy.Problem("x^2", constraints=["x >= 1"]), 1)), "is neither"),
        (dy.gradient_flow(dy.minimax(dy.Problem("x*y"), ["y"])), "is neither"),
        (dy.gradient_flow(dy.auxiliary("x^2", "f(y) + f(z) + y^2 + z^2", ["y", "z"])), "is neither"),
        (dy.gradient_flow(dy.double_penalty(dy.Problem("x^2"), 1, form="gradient")), "is neither"),
    ],
)
def test_a_system_outside_the_class_is_refused_with_the_reason(system, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.worst_case(system, 1, 10)


@pytest.mark.parametrize(
    "link",
    [
        "abs(y - z)",  # descent chatters about y = z for ever, though the Hessian is that of no spring
        "max(0, y - z - 1)",
        "f(y - z)",  # a spring for x² alone: on 5x², this step diverges
        "(grad(y) - grad(z))^2",
    ],
)
def test_a_link_that_only_looks_like_a_spring_gets_no_proof(link):
    landscape = dy.auxiliary("x^2", f"f(y) + f(z) + {link}", ["y", "z"])
    for each in (landscape, dy.symmetric(landscape)):
        with pytest.raises(dy.InputError, match="is neither"):
            dy.worst_case(dy.gradient_descent(each, 0.1), 1, 10)


def test_springs_written_with_auxiliary_have_the_rate_of_symmetric():
    own = dy.auxiliary("x^2", "(f(y) + f(z) + (y - z)^2)/2", ["y", "z"])
    rates = [dy.worst_case(dy.gradient_descent(each, 0.1), 1, 10).rate for each in (own, dy.symmetric("x^2"))]
    assert rates[0] == pytest.approx(rates[1])


@pytest.mark.parametrize(("mu", "big", "cause"), [(0, 1, "mu must be positive"), (2, 1, "above L")])
def test_a_bad_class_is_named(mu, big, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.worst_case(dy.gradient_flow("x^2"), mu, big)


@pytest.mark.parametrize("big", [10, 25])
def test_a_result_prints_plots_and_saves(big, tmp_path):
    found = dy.worst_case(dy.momentum("x^2", 1 / 9, 4 / 9), 1, big)
    found.save(tmp_path / "found.npz")
    loaded = dy.load(tmp_path / "found.npz")
    assert (repr(loaded), loaded.function) == (repr(found), found.function)
    assert min(loaded.table()["quadratic_rate"]) == pytest.approx(found.quadratic_rate)
    assert len(loaded.plot().figure.axes) == 1 + (big == 25)
    plt.close("all")


def test_tuning_finds_the_best_step_of_descent():
    tuned = dy.tune(dy.gradient_descent("x^2", 1), over={"step": (0, 1)}, goal="worst_case", mu=1, L=10)
    assert (tuned.params["step"], tuned.spectral_radius) == pytest.approx((2 / 11, 9 / 11), rel=1e-4)
    with pytest.raises(dy.InputError, match="mu and L"):
        dy.tune(tuned.system, over={"step": (0, 1)}, goal="worst_case")


def test_tuning_a_momentum_family_finds_the_triple_momentum_method():
    ranges = {"step": (0, 0.5), "beta": (0, 1), "gamma": (0, 1)}
    tuned = dy.tune(LOOK_AHEAD("x^2", 0.1, 0, 0), over=ranges, goal="worst_case", mu=1, L=10)
    assert tuned.spectral_radius == pytest.approx(1 - 10**-0.5, rel=2e-4)
