"""The tables of the schemes."""

import numpy as np
from scipy.integrate import DOP853

from dynopt.engines.steppers import schemes


def test_the_explicit_table_is_scipys():
    np.testing.assert_array_equal(schemes.EXPLICIT, np.vstack([DOP853.A, DOP853.B]))
    np.testing.assert_array_equal(schemes.EXPLICIT_ERRORS, [DOP853.E5, DOP853.E3])
