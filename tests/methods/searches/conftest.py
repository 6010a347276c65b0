import numpy as np
import pytest


class Recorder:
    """A black box that remembers where it was called and what it answered."""

    def __init__(self, function):
        self.function, self.points, self.values = function, [], []

    def __call__(self, x, *rng):
        self.points.append(np.array(x))
        self.values.append(self.function(x, *rng))
        return self.values[-1]


@pytest.fixture
def recorded():
    return Recorder
