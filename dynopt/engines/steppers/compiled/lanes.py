"""The stepping loop. Each SIMD lane holds a run with its own step size, and then takes the next.

It calls a formula through a pointer, so it is written and compiled once for each scheme.
"""

import ctypes
from functools import cache

from dynopt.engines.steppers.compiled.attempts import ATTEMPTS
from dynopt.engines.steppers.compiled.code import BYTE, DOUBLE, Code, Integer, Packs, Variable, machine_code
from dynopt.engines.steppers.compiled.packs import Flags, Module, Pack
from dynopt.engines.steppers.compiled.taylor import Expanded
from dynopt.engines.steppers.compiled.workspace import (
    ALLOWANCE,
    BEST_STEP,
    CEILING,
    ESCAPE,
    KEPT,
    KEPT_T,
    LONGEST,
    NFEV,
    OUTCOME,
    RUN,
    SHORTEST,
    STEP,
    STOP,
    T,
    Workspace,
)
from dynopt.engines.steppers.schemes import MOST_GROWTH, next_step, too_small
from dynopt.engines.steppers.segment import Scheme, StepResult

# Of a run's longest step in a segment. A series whose steps shrink so far is closing in on a point that it
# cannot pass, though the flow may: the zero of u in u^2.5, say.
_CLOSING_IN = 1e-5
_GOING = -1.0
_ARRIVED, _PAUSED, _STALLED, _ESCAPED = map(float, StepResult)
_CHANGING = {"t": T, "step": STEP, "allowance": ALLOWANCE, "nfev": NFEV}
_FIXED = {"stop": STOP, "shortest": SHORTEST, "longest": LONGEST, "escape": ESCAPE}


class Loops:
    """Each takes the bytes of the whole numbers that `workspace` lists, and frees the interpreter's lock.

    Attributes:
        step_all: takes each run through its segment, and returns how many steps it has recorded.
        evaluate_all: puts the rates at the states in the path. It needs no array that comes after the states.
    """

    def __init__(self, scheme: Scheme, lanes: int) -> None:
        module = Module(lanes)
        _step_all(Workspace(Code(module, "step_all", integers=1)), scheme)
        _evaluate_all(Workspace(Code(module, "evaluate_all", integers=1)))
        self._code = machine_code(module)
        kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
        self.step_all = kind(self._code.get_function_address("step_all"))
        self.evaluate_all = kind(self._code.get_function_address("evaluate_all"))


loops_for = cache(Loops)


def _evaluate_all(at: Workspace) -> None:
    code, runs, states, rates = at.code, at.orders.runs, at.array("states"), at.array("path")
    for first in code.range(0, runs, code.lanes):
        for lane in code.range(0, code.lanes):
            run = (first + lane).at_most(runs - 1)
            _load_coefficients(at, lane, run)
            for i in at.states():
                at.y.lane(lane)[i] = states[run * at.width + i]
        at.evaluate(at.y, at.k_new)
        for lane in code.range(0, (runs - first).at_most(code.lanes)):
            for i in at.states():
                rates[(first + lane) * at.width + i] = at.k_new.lane(lane)[i]
    code.finish()


def _step_all(at: Workspace, scheme: Scheme) -> None:
    code, control = at.code, at.control
    control[RUN], control[OUTCOME] = -1.0, _ARRIVED
    with code.variables(code.integer(0), code.integer(0)) as (taken, recorded), code.loop() as go_on_if:
        with code.when((control[OUTCOME] >= 0.0).any()):
            for lane in code.range(0, code.lanes):
                with code.when(control.lane(lane).integer(OUTCOME) >= 0):
                    _change_run(at, lane, taken)
            at.evaluate(at.y, at.k_new)
            for i in at.states():
                at.k[i] = at.k_new[i]
        go_on_if((control[RUN] >= 0.0).any())
        if scheme == Scheme.TAYLOR:
            _taylor_step(at, recorded)
        else:
            _step(at, scheme, recorded)
        with code.when(at.array("cancel", BYTE).integer(0) >= 1):
            taken.now = at.orders.runs
            control[OUTCOME] = (control[OUTCOME] >= 0.0).choose(control[OUTCOME], _PAUSED)
    code.finish(recorded.now)


def _change_run(at: Workspace, lane: Integer, taken: Variable) -> None:
    code, control, orders = at.code, at.control.lane(lane), at.orders
    with code.when((place := control.integer(RUN)) >= 0):
        _unload(at, lane, at.run_at(place))
    # An idle lane holds a copy of a real run, since made-up numbers could be slow ones.
    place = taken.now.at_most(orders.runs - 1)
    _load(at, lane, at.run_at(place))
    _load_coefficients(at, lane, place)
    control[RUN] = code.builder.select(taken.now < orders.runs, place.as_number(), DOUBLE(-1))
    taken.now += 1


def _load_coefficients(at: Workspace, lane: Integer, place: Integer) -> None:
    count, coefficients = at.orders.own_coefficients, at.array("coefficients")
    for i in at.code.range(0, count):
        at.scratch.lane(lane)[i] = coefficients[place * count + i]


def _load(at: Workspace, lane: Integer, run: Integer) -> None:
    control = at.control.lane(lane)
    for name, row in (_CHANGING | _FIXED).items():
        control[row] = at.array(name)[run]
    control[CEILING], control[BEST_STEP] = DOUBLE(MOST_GROWTH), DOUBLE(0)
    blocks = {"states": at.y, "atol": at.atol, "rtol": at.rtol, "origin": at.origin, "travel": at.travel}
    columns = [(at.array(name), rows.lane(lane)) for name, rows in blocks.items()]
    for i in at.states():
        for column, cells in columns:
            cells[i] = column[run * at.width + i]


def _unload(at: Workspace, lane: Integer, run: Integer) -> None:
    builder, control = at.code.builder, at.control.lane(lane)
    control[NFEV] = builder.fadd(control[NFEV], DOUBLE(1))  # the rate at the start
    for name, row in _CHANGING.items():
        at.array(name)[run] = control[row]
    at.array("outcome", BYTE)[run] = builder.fptosi(control[OUTCOME], BYTE)
    blocks = {"states": at.y, "travel": at.travel}
    columns = [(at.array(name), rows.lane(lane)) for name, rows in blocks.items()]
    for i in at.states():
        for column, cells in columns:
            column[run * at.width + i] = cells[i]


def _step(at: Workspace, scheme: Scheme, recorded: Variable) -> None:
    """Attempt a step in every lane, and keep the good ones."""
    control = at.control
    h = control[STEP].at_most(control[LONGEST])
    tried, arrives = _up_to_the_stop(at, h)
    error = _poisoned(at, ATTEMPTS[scheme](at, tried))
    good = (error <= 1.0) & (control[RUN] >= 0.0)
    _keep(at, good, tried, arrives, recorded)
    stalled = ~good
    if scheme != Scheme.MAP:
        following = next_step(tried, error, control[CEILING], scheme == Scheme.STIFF)
        control[STEP] = h = (arrives & good).choose(h, following)
        control[CEILING], stalled = good.choose(MOST_GROWTH, 1.0), too_small(h, control[T], control[SHORTEST])
    _conclude(at, at.code.pack(1.0), stalled, arrives & good)


def _taylor_step(at: Workspace, recorded: Variable) -> None:
    """A step fails only where the series misleads. The run then stalls unchanged, for DOP853 to take over."""
    control = at.control
    series = Expanded(at, control[STEP].at_most(control[LONGEST]))
    h = series.natural.at_most(series.unit * MOST_GROWTH).at_most(control[LONGEST])
    tried, arrives = _up_to_the_stop(at, h)
    good = (_poisoned(at, series.attempt(tried)) <= 1.0) & (control[RUN] >= 0.0)
    control[BEST_STEP] = control[STEP].at_most(control[LONGEST]).at_least(control[BEST_STEP])
    good &= (series.natural > _CLOSING_IN * control[BEST_STEP]) & ~too_small(h, control[T], control[SHORTEST])
    # No part is longer than those of a full step, since plots and events interpolate between them.
    parts = (series.worth.call("ceil") * (tried / series.accurate)).call("ceil").at_least(1.0)
    parts = good.choose(parts.at_most(control[ALLOWANCE]), 0.0)
    with at.code.when(recorded.now < at.orders.room):
        _record_inside(at, series, tried, parts, recorded)
    _keep(at, good, tried, arrives, recorded)
    control[STEP] = good.choose(h / series.worth, control[STEP])
    _conclude(at, parts, ~good, arrives & good)


def _up_to_the_stop(at: Workspace, h: Pack) -> tuple[Pack, Flags]:
    left = at.control[STOP] - at.control[T]
    arrives = h >= left
    return arrives.choose(left, h), arrives


def _poisoned(at: Workspace, error: Pack) -> Pack:
    """NaN where the new state has no finite rate."""
    with at.code.variables(error) as (total,):
        for i in at.states():
            total.now += 0.0 * at.k_new[i]
    poisoned: Pack = total.now
    return poisoned


def _keep(at: Workspace, good: Flags, h: Pack, arrives: Flags, recorded: Variable) -> None:
    """Move the good lanes to their new times and states."""
    control = at.control
    control[T] = good.choose(arrives.choose(control[STOP], control[T] + h), control[T])
    for i in at.states():
        at.y[i] = y = good.choose(at.y_new[i], at.y[i])
        at.k[i] = good.choose(at.k_new[i], at.k[i])
        at.travel[i] = abs(y - at.origin[i]).at_least(at.travel[i])
    with at.code.when(recorded.now < at.orders.room):
        _record(at, good, control[T], at.y, recorded)


def _conclude(at: Workspace, steps: Pack, stalled: Flags, arrived: Flags) -> None:
    """Count the attempt as so many `steps`, and note the outcome of each lane that is done."""
    code, control = at.code, at.control
    control[NFEV] += at.layout.evaluations.as_pack()
    control[ALLOWANCE] -= steps
    with code.variables(code.pack()) as (extent,):
        for i in code.range(0, at.orders.size):
            extent.now = abs(at.y[i]).at_least(extent.now)
    outcome = stalled.choose(_STALLED, (control[ALLOWANCE] <= 0.0).choose(_PAUSED, _GOING))
    outcome = (extent.now > control[ESCAPE]).choose(_ESCAPED, arrived.choose(_ARRIVED, outcome))
    control[OUTCOME] = (control[RUN] >= 0.0).choose(outcome, _GOING)


def _record_inside(at: Workspace, series: Expanded, h: Pack, parts: Pack, recorded: Variable) -> None:
    """Each part of a step gets its place in the path, so that a path is as fine at any order."""
    code, states = at.code, at.k + at.width
    with code.variables(code.pack(1.0)) as (part,), code.loop() as go_on_if:
        go_on_if((inside := part.now < parts).any())
        elapsed = h * part.now / parts
        for i in at.states():
            states[i] = series.state(i, elapsed)
        _record(at, inside, at.control[T] + elapsed, states, recorded)
        part.now += 1.0


def _record(at: Workspace, kept: Flags, t: Pack, states: Packs, recorded: Variable) -> None:
    code, path = at.code, at.array("path")
    at.control[KEPT], at.control[KEPT_T] = kept.choose(1.0, 0.0), t
    for lane in code.range(0, at.orders.runs.at_most(code.lanes)):
        control = at.control.lane(lane)
        with code.when(code.builder.and_(control.integer(KEPT) >= 1, recorded.now < at.orders.room)):
            first = recorded.now * (at.width + 2)
            path[first], path[first + 1] = at.run_at(control.integer(RUN)).as_number(), control[KEPT_T]
            for i in at.states():
                path[first + 2 + i] = states.lane(lane)[i]
            recorded.now += 1
