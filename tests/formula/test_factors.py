"""Gathering a flow's constant factors changes its values by rounding only."""

import numpy as np
import pytest

import dynopt as dy


def stepped(flow, states):
    core = flow.core
    return core.stepping(states, core.stepping_params(flow.params.vector, (0, 0)))


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "a", "b", "2", "0.3", "pi"])
    shapes = ["{} + {}", "{} - {}", "{}*{}", "{}*{}", "{}/(3 + {}^2)", "-{}/b + 2*{}", "a*sin({}) - 3*{}"]
    return f"({rng.choice(shapes).format(random_formula(rng, depth - 1), random_formula(rng, depth - 1))})"


@pytest.mark.parametrize("seed", range(30))
def test_random_flows_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    shared = random_formula(rng, 2)
    rates = {"x": f"{random_formula(rng, 3)}*{shared}", "y": f"{random_formula(rng, 3)} - 5*{shared}"}
    flow, states = dy.Flow(rates, params={"a": 1.3, "b": -0.7}), rng.uniform(-2, 2, (20, 2))
    exact = flow.function(states, flow.params.vector)
    np.testing.assert_allclose(stepped(flow, states), exact, atol=1e-12 * np.abs(exact).max())


def test_differences_stay_exact_and_factors_do_not_overflow():
    flow = dy.Flow({"x": "y + 0.1*(x - 1e8)/3", "y": "1e200*(1e200*y)"})
    np.testing.assert_allclose(stepped(flow, np.array([[1e8, 1e-300]])), [[1e-300, 1e100]], rtol=1e-15)


def test_a_map_keeps_its_arithmetic_as_written(engine):
    assert dy.simulate(dy.Map({"x": "floor(x/49)"}), [49], 1, engine=engine).x == 1
    x = 0.2
    for _ in range(100):
        x = 3.9 * x * (1 - x)
    assert dy.simulate(dy.Map({"x": "r*x*(1 - x)"}, {"r": 3.9}), [0.2], 100, engine=engine).x == x
