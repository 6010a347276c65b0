import mpmath
import numpy as np
import pytest

from dynopt.formula.evaluate import half_angle


def applied(name, x):
    out = np.empty_like(x)
    with np.errstate(all="ignore"):
        getattr(half_angle, name)(x, out=out)
    return out


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_a_few_ulp_over_the_whole_range(name):
    rng = np.random.default_rng(0)
    every_size = rng.choice([-1, 1], 1000) * 10 ** rng.uniform(-320, 308, 1000)
    zeros_and_peaks = np.arange(-300, 301) * (np.pi / 2)
    x = np.concatenate([rng.uniform(-50, 50, 1000), every_size, zeros_and_peaks])
    with mpmath.workprec(100):
        exact = np.array([float(getattr(mpmath, name)(value)) for value in x.tolist()])
    assert (np.abs(applied(name, x) - exact) <= 6 * np.spacing(np.abs(exact))).all()


@pytest.mark.parametrize(("name", "peak"), [("sin", np.pi / 2), ("cos", np.pi)])
def test_never_beyond_one(name, peak):
    x = peak + np.random.default_rng(0).normal(0, 3e-8, 100_000)
    assert np.abs(applied(name, np.append(x, -x))).max() == 1


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_what_is_not_finite_gives_nan(name):
    assert np.isnan(applied(name, np.resize([np.nan, np.inf, -np.inf], 1000))).all()
