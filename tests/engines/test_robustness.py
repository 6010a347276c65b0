"""Ctrl-C, memory, threads, time limits and the compiled engine's cache."""

import _thread
import gc
import math
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dynopt as dy

CIRCLE = dy.Flow({"x": "-y", "y": "x"})
FOR_HOURS = {"until": 1e9, "max_steps": 10**12}


def with_ctrl_c(work):
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    try:
        return work()
    finally:
        timer.cancel()


@pytest.mark.parametrize("events", [None, "x == 0"])
def test_ctrl_c_returns_the_run_so_far(engine, events):
    dy.simulate(CIRCLE, [1, 0], 9, engine=engine, events=events)
    run = with_ctrl_c(lambda: dy.simulate(CIRCLE, [1, 0], engine=engine, events=events, **FOR_HOURS))
    assert (run.status, run.reason) == ("unsettled", "interrupted")
    assert run.x == pytest.approx([math.cos(run.t[-1]), math.sin(run.t[-1])], abs=1e-2)
    assert dy.simulate(CIRCLE, run, 1, engine=engine).t[-1] == run.t[-1] + 1


def test_ctrl_c_keeps_the_runs_of_an_ensemble(engine):
    flow, starts = dy.Flow({"x": "-y + k*x", "y": "x", "k": "0"}), [[1, 0, 50], [1, 0, 0]]
    dy.ensemble(flow, starts, 1, engine=engine)
    with pytest.raises(KeyboardInterrupt) as caught:
        with_ctrl_c(lambda: dy.ensemble(flow, starts, engine=engine, **FOR_HOURS))
    ends = caught.value.result
    assert ends.reason[1] == "interrupted"
    assert ends["x"][1] == pytest.approx(math.cos(ends.t[1]), abs=1e-2)


def test_runs_on_scipy_leave_no_memory_behind():
    def held_after_runs():
        for _ in range(10):
            dy.simulate(CIRCLE, [1, 0], 20, engine="scipy")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = held_after_runs()
        assert held_after_runs() - before < 20_000
    finally:
        tracemalloc.stop()


def test_stiff_runs_on_threads_agree_and_leave_the_warnings_alone():
    flow, starts = dy.Flow({"x": "-1e6*(x - y)", "y": "-y^3"}), np.linspace([0, 1], [1, 2], 18)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        ends = dy.ensemble(flow, starts, 1, engine="scipy", executor=pool)
    assert warnings.filters == filters
    np.testing.assert_allclose(ends["y"], (starts[:, 1] ** -2 + 2) ** -0.5, rtol=1e-6)


def test_a_time_limit_ends_every_run_and_begins_no_more(engine):
    ends = dy.ensemble(CIRCLE, np.ones((20_000, 2)), engine=engine, time_limit=0.2, **FOR_HOURS)
    assert (ends.reason == "time_limit").all()
    np.testing.assert_allclose(ends["x"], np.cos(ends.t) - np.sin(ends.t), atol=1e-2)


def test_a_time_limit_counts_the_set_up(monkeypatch):
    late = time.time() + 100
    clock = iter([late - 100])
    monkeypatch.setattr(time, "time", lambda: next(clock, late))
    run = dy.simulate(dy.Flow({"x": "-x + 0.123*sin(x)"}), [1], 5, engine="numpy", time_limit=10)
    assert run.reason == "time_limit"


def test_no_bar_goes_to_a_pipe(monkeypatch, capsys):
    monkeypatch.setattr("dynopt.engines.dispatch._QUIET_SECONDS", 0)
    dy.ensemble(CIRCLE, np.ones((3, 2)), 1, engine="numpy")
    assert capsys.readouterr().err == ""
