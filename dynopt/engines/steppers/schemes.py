"""The coefficients and the step-size control that the NumPy and the compiled engine share.

The functions take arrays, or packs of SIMD lanes, with an entry for each run.
"""

from typing import Any

import numpy as np

from dynopt.core.checks import Array


def _table(rows: list[list[float]], columns: int) -> Array:
    return np.array([row + [0.0] * (columns - len(row)) for row in rows])


# Dormand and Prince's explicit method of order 8. Row s gives the state at which stage s is evaluated, and
# the last row is the new state, whose rate opens the next step. SciPy has the same numbers, but takes longer
# to import than most runs take.
EXPLICIT = _table([
    [],
    [0.05260015195876773],
    [0.0197250569845379, 0.0591751709536137],
    [0.02958758547680685, 0, 0.08876275643042054],
    [0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792],
    [0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242],
    [0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
    [0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023],
    [0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671, 20.154067550477894,
     -43.48988418106996],
    [0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627],
    [-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927, -18.52006565999696,
     22.739487099350505, 2.4936055526796523, -3.0467644718982196],
    [2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
     -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636],
    [0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
], 12)  # fmt: skip
EXPLICIT_ERRORS = _table([
    [0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
     -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294],
    [-0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082],
], 13)  # fmt: skip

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
STIFF, STIFF_MEMORY = _table([[], *_A], 8), _table([[], *_C], 8)

EVALUATIONS = (12, 8, 1)  # in one attempt of each Scheme
MOST_GROWTH, MOST_SHRINKING = 10.0, 0.2  # of a step, from one attempt to the next
RESOLVED_SHARE = 1e-15  # of a time: adding less changes it by a few units in the last place at most


def explicit_error(h: Any, fifth: Any, third: Any, width: Any) -> Any:
    """DOP853's error, from the sums of squares of its two scaled estimates. At most 1 is acceptable."""
    return h * fifth / np.sqrt((fifth + 0.01 * third) * width + 1e-300)


def next_step(h: Any, error: Any, ceiling: Any, stiff: bool) -> Any:
    """The step to try after `h` had this error. It grows by at most `ceiling`, and shrinks for a NaN."""
    root = np.sqrt(np.sqrt(np.sqrt(error + 1e-300)))
    if stiff:
        root = root * np.sqrt(root)  # the power 3/16, for 1/5
    factor = 0.9 / root
    return h * np.where(factor > MOST_SHRINKING, np.where(factor < ceiling, factor, ceiling), MOST_SHRINKING)


def too_small(h: Any, t: Any, shortest: Any) -> Any:
    """Whether a step has vanished. One that a late t cannot resolve still moves the state, and is kept."""
    unresolved = RESOLVED_SHARE * abs(t)
    return h < np.where(unresolved < shortest, unresolved, shortest) + 1e-290
