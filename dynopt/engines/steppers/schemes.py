"""The coefficients and the step-size control that the NumPy and the compiled engine share.

The functions take arrays, or packs of SIMD lanes, with an entry for each run.
"""

from typing import Any

import numpy as np
from scipy.integrate import DOP853

# Dormand and Prince's explicit method of order 8. Row s gives the state at which stage s is evaluated, and
# the last row is the new state, whose rate opens the next step.
EXPLICIT = np.vstack([DOP853.A, DOP853.B])
EXPLICIT_ERRORS = np.array([DOP853.E5, DOP853.E3])

# Rodas5P: G. Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within
# the Julia Differential Equations package". Stage s solves (I/(γh) − J)·kₛ = f(y + Σ aₛⱼkⱼ) + Σ cₛⱼkⱼ/h.
# The last row of a is the new state, and the last stage is the error estimate.
GAMMA = 0.21193756319429014
_A6 = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
_A = [
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    *(_A6 + [1.0] * ones for ones in range(4)),
]
_C = [
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
]  # fmt: skip
STIFF, STIFF_MEMORY = (np.array([row + [0.0] * (8 - len(row)) for row in [[], *rows]]) for rows in (_A, _C))

EVALUATIONS = (12, 8, 1)  # in one attempt of each Scheme
RESOLVED_SHARE = 1e-15  # of a time: adding less changes it by a few units in the last place at most


def explicit_error(h: Any, fifth: Any, third: Any, width: int) -> Any:
    """DOP853's error, from the sums of squares of its two scaled estimates. At most 1 is acceptable."""
    return h * fifth / np.sqrt((fifth + 0.01 * third) * width + 1e-300)


def next_step(h: Any, error: Any, ceiling: Any, stiff: bool) -> Any:
    """The step to try after `h` had this error. It grows by at most `ceiling`, and shrinks for a NaN."""
    root = np.sqrt(np.sqrt(np.sqrt(error + 1e-300)))
    if stiff:
        root = root * np.sqrt(root)  # the power 3/16, for 1/5
    factor = 0.9 / root
    return h * np.where(factor > 0.2, np.where(factor < ceiling, factor, ceiling), 0.2)


def too_small(h: Any, t: Any, shortest: Any) -> Any:
    """Whether a step has vanished. One that a late t cannot resolve still moves the state, and is kept."""
    unresolved = RESOLVED_SHARE * abs(t)
    return h < np.where(unresolved < shortest, unresolved, shortest) + 1e-290
