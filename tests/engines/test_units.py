"""A change of units or origin changes a run's end by that conversion alone, and its verdict not at all."""

from functools import cache

import numpy as np
import pytest

import dynopt as dy

# The rates of x and y, a start, and how long to run.
FLOWS = {
    "two wells": (("-4*x*(x^2 - 1)", "-2*y"), (-1.8, -1.4), None),
    "at rest in time": (("y", "-x - y"), (1, 0), 40),
    "not yet at rest": (("y", "-x - y"), (1, 0), 18),
    "from zero": (("1 - x", "x - 2*y"), (0, 0), None),
    "a flat minimum": (("-x^3", "-y"), (1, 1), None),
    "a plateau": (("-x*exp(-x^2)", "-y"), (5, 1), 100),
    "a continuum": (("-2*x*y", "2*x*y - y"), (0.99, 0.01), None),
    "a cycle": (("y", "(1 - x^2)*y - x"), (0.5, 0), 20),
    "stiff": (("-1e5*(x - y^2)", "1 - y"), (2, 0), None),
    "a blow-up": (("x^3", "-y"), (1, 1), 2),
    "an edge": (("-1 - sqrt(x)", "-y"), (1, 1), 2),
    "a pole": (("-1/x", "-y"), (1, 1), 2),
    "a kink": (("-sign(x)", "1 - y"), (1, 0), None),
    "a late switch": (("heaviside(t - 90) - x", "x - y"), (0.5, 0), None),
    "a pulse": (("exp(-(t - 30)^2)", "x - y"), (0, 0), 40),
}


def converted(name, scale=(1, 1), shift=(0, 0), clock=1):
    """The run in the states X = scale·x + shift and the time clock·t, with its end converted back."""
    rates, start, until = FLOWS[name]
    define = {"x": f"(X - {shift[0]})/{scale[0]}", "y": f"(Y - {shift[1]})/{scale[1]}"}
    rates = [rate.replace("(t - ", f"(t/{clock} - ") for rate in rates]
    flow = dy.Flow(
        {"X": f"{scale[0] / clock}*({rates[0]})", "Y": f"{scale[1] / clock}*({rates[1]})"}, define=define
    )
    run = dy.simulate(flow, np.multiply(scale, start) + shift, until and until * clock)
    return run.status, run.t[-1] / clock, (run.x - shift) / scale


as_given = cache(converted)


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.parametrize("change", ["scale", "shift", "clock"])
def test_a_verdict_is_the_same_in_any_units(name, change):
    status, t, end = as_given(name)
    rng = np.random.default_rng([*name.encode(), *change.encode()])
    for sign in (-1, 1):
        size, state = 10 ** rng.uniform(4, 6), np.eye(2)[rng.integers(2)]
        changes = {"scale": size ** (sign * state), "shift": sign * size * state, "clock": size**sign}
        other = converted(name, **{change: changes[change]})
        assert other[0] == status, changes[change]
        if status != "diverged":
            assert other[2] == pytest.approx(end, abs=2e-4), changes[change]
        if FLOWS[name][2]:
            assert other[1] == pytest.approx(t, rel=1e-4), changes[change]


def test_a_slow_valley_beside_a_steep_one_is_followed_to_its_end():
    run = dy.simulate(dy.gradient_flow("1e8*(x - y)^2 + 1e-8*(x + y - 10)^2"), [1, 0])
    assert run.status == "converged"
    assert run.x == pytest.approx([5, 5], abs=1e-5)


def test_a_minimum_far_from_the_origin(engine):
    run = dy.simulate(dy.gradient_flow("((x - 1e6)^2 - 1)^2 + y^2"), [999998.2, -1.4], engine=engine)
    assert run.status == "converged"
    assert run.x == pytest.approx([999999, 0], abs=1e-6, rel=0)


def test_a_step_that_rounds_to_nothing_is_not_rest(engine):
    assert dy.simulate(dy.gradient_descent("-exp(-x^2)", 0.1), [6.2], engine=engine).reason == "stuck"
    assert dy.simulate(dy.momentum("-exp(-x^2)", 0.1, 0.5), [6.2], engine=engine).reason == "stuck"
    assert dy.simulate(dy.gradient_flow("-exp(-x^2)"), [40], engine=engine).reason == "stuck"
    for text, start in (("x^2", 0), ("x^4", 0), ("(x - 3)^4", 3), ("(x - 0.1)^4", 0.1)):
        assert dy.simulate(dy.gradient_descent(text, 0.1), [start], engine=engine).reason == "at_rest"


def test_a_map_that_lands_beside_a_repeller_is_not_at_rest(engine):
    assert dy.simulate(dy.Map({"x": "4*x*(1 - x)"}), [0.5 + 1e-5], 2, engine=engine).status == "unsettled"


def test_a_population_keeps_its_sign_and_its_digits(engine):
    epidemic = dy.Flow({"S": "4e-5*(1 - S) - S*I/2", "I": "I*(S/2 - 0.10004)"})
    run = dy.simulate(epidemic, [0.99, 0.01], 15000, engine=engine)
    assert run.x == pytest.approx([0.2181346, 2.2594e-36], rel=1e-4, abs=0)
    assert dy.simulate(dy.Flow({"x": "-50*x", "y": "-y"}), [1, 0], 30, engine=engine).states.min() == 0


def test_a_state_that_can_only_decay_is_not_followed_down():
    run = dy.simulate(dy.gradient_flow("x^2 + y^2 + x^2*y^2"), [1, -2], 100, engine="numpy")
    assert len(run.t) < 120
    assert (run.states * [1, -1] >= 0).all()


def test_a_population_that_will_return_is_not_at_rest():
    flow = dy.Flow({"r": "1 - r", "x": "x*(r/100 - x)"})
    assert dy.simulate(flow, [0, 1e-30]).x == pytest.approx([1, 0.01], rel=1e-5)


def test_a_conservation_law_survives_many_orders_of_magnitude():
    """The problem E5 of Enright, Hull and Lindberg, with its end from the Test Set for IVP Solvers."""
    rates = {
        "a": "-A*a - B*a*c",
        "b": "A*a - M*b*c",
        "c": "(A*a - M*b*c) - (B*a*c - C*d)",
        "d": "B*a*c - C*d",
    }
    flow = dy.Flow(rates, {"A": 7.89e-10, "B": 1.1e7, "C": 1130, "M": 1.13e9})
    run = dy.simulate(flow, [1.76e-3, 0, 0, 0], 1e13, atol=1e-30)
    assert run.x == pytest.approx([0, 8.86e-23, 8.86e-23, 0], rel=0.01, abs=1e-30)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_remarks_are_the_same_in_any_units(unit):
    def message(system, start):
        return dy.simulate(system, np.multiply(start, unit), engine="scipy").message

    x, y = f"(x/{unit})", f"(y/{unit})"
    wells = dy.Problem(f"{unit**2}*({x}^2 - 1)^2", bounds={"x": (-2 * unit, 0.9 * unit)})
    apart = message(dy.gradient_flow(dy.symmetric(wells, q=0.1)), [[-1], [1]])
    assert "apart" in apart and "outside the bounds" in apart
    assert "apart" not in message(dy.gradient_flow(dy.symmetric(wells, q=0.1)), [[-1.5], [-0.7]])
    kinds = {f"{x}^2 + y^2": "a minimum", f"{x}^2 - y^2": "a saddle", f"{x}^3 + {y}^2": "a degenerate"}
    for text, kind in kinds.items():
        assert kind in message(dy.newton_flow(text), [1, 1])


@pytest.mark.parametrize("place", [1e7, 1e9, 1e12])
@pytest.mark.parametrize(("well", "offset"), [("(x - c)^2", 5), ("(x - c)^2", None), ("-cos(x - c)", 2)])
def test_a_heavy_ball_rests_at_a_distant_minimum(engine, place, well, offset):
    ball = dy.heavy_ball(dy.Problem(well, params={"c": place}), mass=1, friction=1)
    run = dy.simulate(ball, [0 if offset is None else place + offset], engine=engine, max_steps=3000)
    assert run.status == "converged"
    assert abs(run.x[0] - place) < 100 * np.spacing(place)


@pytest.mark.parametrize("place", [0, 1e5, 1e7])
def test_rounding_does_not_carry_a_ball_through_a_distant_pole(place):
    ball = dy.heavy_ball(dy.Problem("-1/(x - c)^2", params={"c": place}), mass=1, friction=1)
    run = dy.simulate(ball, [place + 1], 5, max_steps=5000)
    assert run.t[-1] < 1
    assert run.states[:, 0].min() >= place
