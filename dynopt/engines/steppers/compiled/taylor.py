"""A step of Taylor's method for a pack of runs. Its order rises with the accuracy, and it sizes its own step.

The extra rows hold the blocks of an Expansion. The values of the series follow the rates at `k_new`, and a
row for each state after `k` is spare.
"""

from dynopt.engines.steppers.compiled.code import Integer
from dynopt.engines.steppers.compiled.packs import BITS_OF_ONE, Pack
from dynopt.engines.steppers.compiled.workspace import Workspace

# A step counts as one of DOP853's for each so many orders, in budgets, in paths and in the test for
# stiffness. It is then about as long as those would be together.
_ORDERS_PER_PART = 7
_LAST_TERMS = 0.4  # in tolerances: beside a pole, the terms that follow add up to a few times as much
_SURPRISE = 4.0  # in tolerances: an error that is larger shows that the last terms misled
_BIAS = 1023 / 4096  # of a double's exponent, as `_rough_power` reads it


class Expanded:
    """The series of each lane at its present state. Time counts in `unit`, so that no term overflows.

    Attributes:
        worth: how many steps of DOP853 one of its own stands for.
        accurate: the step at which the last terms are as large as they may be. NaN where there is no series.
        natural: that, or a shorter one if the swing of the functions' arguments asks for it.
    """

    def __init__(self, at: Workspace, step: Pack) -> None:
        self._at, self._order, self._block = at, at.layout.evaluations, at.layout.block
        self.worth = self._order.as_pack() * (1 / _ORDERS_PER_PART)
        self.unit = step * self.worth
        for i in at.states():
            at.extra[i] = self.unit * at.k[i]
        spare = at.k + at.width
        spare[0] = self.unit
        at.code.call(at.layout.second_routine, at.extra, at.k_new + at.width, spare, self._order)
        self.accurate = self.unit * self._reach()
        first, second = at.extra[self._block - 1], at.extra[self._block * 2 - 1]
        swing = first.at_least(_rough_power(second, at.code.pack(0.5)))
        self.natural = (self.unit / swing).at_most(self.accurate)

    def _reach(self) -> Pack:
        """In units. The last two terms count, since either may vanish."""
        at, order, block = self._at, self._order, self._block
        last = at.extra + (order - 1) * block
        with at.code.variables(at.code.pack(), at.code.pack(), at.code.pack()) as (*sums, poison):
            for i in at.states():
                weight = 1.0 / (at.atol[i] + at.rtol[i] * abs(at.y[i]))
                for total, row in zip(sums, (i, i - block), strict=True):
                    term = last[row] * weight
                    total.now += term * term
                    poison.now += 0.0 * last[row]
        mean = at.width.inverse() * _LAST_TERMS**-2
        highest = _rough_power(sums[0].now * mean, order.inverse() * -0.5)
        before = _rough_power(sums[1].now * mean, (order - 1).inverse() * -0.5)
        reach: Pack = highest.at_most(before) + poison.now
        return reach

    def _sum(self, i: Integer, h: Pack) -> tuple[Pack, Pack]:
        """A state after the time `h`, and `h` times its slope there."""
        at, order, block = self._at, self._order, self._block
        terms, s = at.extra + i, h / self.unit
        with at.code.variables(terms[(order - 1) * block], at.code.pack()) as (value, slope):
            for turn in at.code.range(2, order + 1):
                slope.now = slope.now * s + value.now
                value.now = value.now * s + terms[(order - turn) * block]
        return at.y[i] + s * value.now, s * (slope.now * s + value.now)

    def state(self, i: Integer, h: Pack) -> Pack:
        return self._sum(i, h)[0]

    def attempt(self, h: Pack) -> Pack:
        """As those of the other schemes. The error is by how much the series' slope misses the rate at `h`.

        That is about the first term left out, unless the series has passed something that it knew nothing of.
        """
        at, slopes = self._at, self._at.k + self._at.width
        for i in at.states():
            at.y_new[i], slopes[i] = self._sum(i, h)
        at.evaluate(at.y_new, at.k_new)
        with at.code.variables(at.code.pack()) as (total,):
            for i in at.states():
                defect = (h * at.k_new[i] - slopes[i]) / at.tolerance(i)
                total.now += defect * defect
        error: Pack = (total.now * at.width.inverse()).sqrt() * (self._order + 1).inverse()
        return error * (1 / _SURPRISE)


def _rough_power(x: Pack, exponent: Pack) -> Pack:
    """Within 7%, for an exponent of at most ½ in size. The bits of a double are nearly its logarithm."""
    logarithm = x.bitwise("lshr", 12).bitwise("or_", BITS_OF_ONE) - (1 + _BIAS)  # log₂(x)/4096
    return (logarithm * exponent + (1 + _BIAS)).bitwise("shl", 12)
