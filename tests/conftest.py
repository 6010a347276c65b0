import os
import signal
from importlib.util import find_spec

import pytest

import dynopt as dy

os.environ["MPLBACKEND"] = "Agg"
# A job in the background ignores Ctrl-C, so the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

NEEDS_COMPILER = pytest.mark.skipif(find_spec("llvmlite") is None, reason="needs the extra `fast`")


@pytest.fixture(params=["scipy", "numpy", pytest.param("compiled", marks=NEEDS_COMPILER)])
def engine(request):
    return request.param


@pytest.fixture
def wavy():
    """The test function of Korsun and Zhikharev."""
    return dy.Problem("0.2*(x-4)^2 + 3 - c*cos(2*pi*x)", params={"c": 2}, bounds={"x": (-2, 10)})


@pytest.fixture
def two_balls(wavy):
    return dy.heavy_ball(dy.symmetric(wavy, q=1), mass=3, friction=2)


@pytest.fixture
def example_8():
    return dy.Problem("5*x1^2 + x2^2 - 20*x1 - 6*x2 + 27", constraints=["x1 + x2 == 1"])


@pytest.fixture
def example_21():
    return dy.Problem("(x1-2)^2 + (x2-1)^2", constraints=["x1 - 2*x2 + 1 == 0", "x1^2/4 + x2^2 <= 1"])
