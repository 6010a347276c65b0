"""What the compiled loop is told, and the memory in which it works."""

from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from dynopt.engines.steppers.compiled.code import INTEGER, Code, Integer, Packs
from dynopt.engines.steppers.compiled.packs import Pack
from dynopt.engines.steppers.segment import Runs

Number = TypeVar("Number", int, Integer)

# The first rows of memory. RUN is the place of a lane's run among `rows`, or -1 when the lane is idle.
CONTROL_ROWS = 13
RUN, T, STOP, STEP, SHORTEST, LONGEST, ALLOWANCE, NFEV, ESCAPE, CEILING, OUTCOME, KEPT, KEPT_T = range(13)
# Then come these blocks, each with a row for each state. The last is the first of the scheme's stages.
BLOCKS = ("y", "y_new", "atol", "rtol", "origin", "travel", "k")


class Orders(NamedTuple, Generic[Number]):
    """The loop takes these whole numbers, and after them the address of each array of the Runs."""

    width: Number
    size: Number
    ramp_state: Number
    runs: Number  # the length of `rows`
    evaluations: Number  # in one attempt, which for Taylor's scheme is its order
    entries: Number  # in `table`
    block: Number  # the rows for each order of a series
    own_coefficients: Number  # how many each run has, or 0 if scratch holds the same ones for all
    room: Number  # for steps in `path`
    # Rows of the workspace.
    k_new: Number
    scratch: Number
    extra: Number  # the first that is the scheme's own
    # Addresses.
    work: Number
    rates: Number
    second_routine: Number  # the Jacobian, or the Expansion
    table: Number  # where each entry of the Jacobian goes in the matrix
    rows: Number
    coefficients: Number
    path: Number
    cancel: Number


class Workspace:
    """The loop's view of its orders, of the runs and of its rows of packs."""

    y: Packs
    y_new: Packs
    atol: Packs
    rtol: Packs
    origin: Packs
    travel: Packs
    k: Packs

    def __init__(self, code: Code) -> None:
        given, count = code.memory(code.integers[0], INTEGER), len(Orders._fields)
        self.code = code
        self.orders = orders = Orders(*map(given.integer, range(count)))
        self._runs = {name: count + place for place, name in enumerate(Runs._fields)}
        self._given = given
        self.width, self.control = orders.width, code.packs(orders.work)
        for place, name in enumerate(BLOCKS):
            setattr(self, name, self.control + (self.width * place + CONTROL_ROWS))
        self.k_new, self.scratch = self.control + orders.k_new, self.control + orders.scratch
        self.extra = self.control + orders.extra

    def address(self, column: str) -> Integer:
        """That of an array of the Runs."""
        return self._given.integer(self._runs[column])

    def run_at(self, place: Integer) -> Integer:
        return self.code.memory(self.orders.rows, INTEGER).integer(place)

    def states(self) -> Iterator[Integer]:
        return self.code.range(0, self.width)

    def evaluate(self, state: Packs, rates: Packs) -> None:
        self.code.call(self.orders.rates, state, rates, self.scratch)

    def tolerance(self, i: Integer) -> Pack:
        return self.atol[i] + self.rtol[i] * abs(self.y[i]).at_least(abs(self.y_new[i]))
