"""What the compiled loop is told, and the memory in which it works."""

from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from dynopt.engines.steppers.compiled.code import DOUBLE, INTEGER, Code, Integer, Memory, Packs
from dynopt.engines.steppers.compiled.packs import Pack
from dynopt.engines.steppers.segment import Runs

Number = TypeVar("Number", int, Integer)

# The first rows of memory. RUN is the place of a lane's run among `rows`, or -1 when the lane is idle.
CONTROL_ROWS = 14
RUN, T, STOP, STEP, SHORTEST, LONGEST, ALLOWANCE, NFEV, ESCAPE, OUTCOME = range(10)
CEILING, BEST_STEP, KEPT, KEPT_T = range(10, CONTROL_ROWS)
# Then come these blocks, each with a row for each state. The last is the first of the scheme's stages.
BLOCKS = ("y", "y_new", "atol", "rtol", "origin", "travel", "k")
_DATA = object.__basicsize__  # where an array keeps the address of its numbers, by NumPy's stable interface


class Layout(NamedTuple, Generic[Number]):
    """What is fixed for one formula and scheme."""

    width: Number
    evaluations: Number  # in one attempt, which for Taylor's scheme is its order
    entries: Number  # in the table
    block: Number  # the rows for each order of a series
    # Rows of the workspace.
    k_new: Number
    scratch: Number
    extra: Number  # the first that is the scheme's own
    # Addresses of routines.
    rates: Number
    second_routine: Number  # the Jacobian, or the Expansion


class Orders(NamedTuple, Generic[Number]):
    """What is particular to one call."""

    size: Number
    ramp_state: Number
    runs: Number  # the length of `rows`
    own_coefficients: Number  # how many each run has, or 0 if scratch holds the same ones for all
    room: Number  # for steps in the path


# A call takes a Layout, Orders, and the `id` of each of these arrays, which must be contiguous. To ask NumPy
# for so many addresses would take longer than a short run.
ARRAYS = ("work", "table", "rows", "coefficients", "path", "cancel", *Runs._fields)


class Workspace:
    """A function's view of what it is told, and of its rows of packs."""

    y: Packs
    y_new: Packs
    atol: Packs
    rtol: Packs
    origin: Packs
    travel: Packs
    k: Packs

    def __init__(self, code: Code) -> None:
        self.code, self._given = code, code.memory(code.integers[0], INTEGER)
        numbers = [*map(self._given.integer, range(len(Layout._fields + Orders._fields)))]
        self._first_array = len(numbers)
        self.layout = layout = Layout(*numbers[: len(Layout._fields)])
        self.orders = Orders(*numbers[len(Layout._fields) :])
        self.width, self.control = layout.width, code.packs(self._address("work"))
        for place, name in enumerate(BLOCKS):
            setattr(self, name, self.control + (self.width * place + CONTROL_ROWS))
        self.k_new, self.scratch = self.control + layout.k_new, self.control + layout.scratch
        self.extra = self.control + layout.extra

    def _address(self, name: str) -> Integer:
        array = self._given.integer(self._first_array + ARRAYS.index(name))
        return self.code.memory(array + _DATA, INTEGER).integer(0)

    def array(self, name: str, kind: Any = DOUBLE) -> Memory:
        return self.code.memory(self._address(name), kind)

    def run_at(self, place: Integer) -> Integer:
        return self.array("rows", INTEGER).integer(place)

    def states(self) -> Iterator[Integer]:
        return self.code.range(0, self.width)

    def evaluate(self, state: Packs, rates: Packs) -> None:
        self.code.call(self.layout.rates, state, rates, self.scratch)

    def tolerance(self, i: Integer) -> Pack:
        return self.atol[i] + self.rtol[i] * abs(self.y[i]).at_least(abs(self.y_new[i]))
