"""A flow or map that rests has found a minimum only if the objective's slope vanishes there."""

import pytest

import dynopt as dy


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_fixed_point_that_is_not_stationary_is_no_success(size):
    # The look-ahead from the golden ratio lands exactly on the minimum at 1, where the slope is zero.
    result = dy.minimize(f"{size}*((x^2 - 1)^2 + y^2)", [0.5, 1], method="extragradient", step=0.25 / size)
    assert result.x[0] == pytest.approx((5**0.5 - 1) / 2, abs=1e-5)
    assert (result.success, result.reason) == (False, "inconclusive")


@pytest.mark.parametrize("objective", ["(x^2 - 1)^2 + y^2", "x^4 + y^2", "(x - y)^2"])
def test_a_true_minimum_is_a_success_even_if_it_is_flat(objective):
    result = dy.minimize(objective, [0.5, 1], method="gradient_flow")
    assert result.success and result.fun < 1e-9
