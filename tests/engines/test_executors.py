import itertools
import multiprocessing
import os
import signal
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import dynopt as dy
from dynopt.engines import dispatch

WAVY = dy.Problem("0.2*(x-4)^2 + 3 - 2*cos(2*pi*x)", bounds={"x": (-2, 10)})
BALLS = dy.heavy_ball(dy.symmetric(WAVY), mass=1, friction=2)
STARTS = np.random.default_rng(0).uniform(-2, 10, (1100, 2, 1))
MASSES = {"mass": np.linspace(0.5, 2, 24)}
LINE = dy.Problem("mean((A @ w - 1)^2)", shapes={"w": 2}, data={"A": STARTS[:40, :, 0]})
MINIBATCHES = dy.gradient_descent(dy.sampled(LINE, 8), 0.001)

JOBS = {
    "ensemble": lambda **on: dy.ensemble(BALLS, STARTS, 2, **on),
    "numpy ensemble": lambda **on: dy.ensemble(BALLS, STARTS, 2, engine="numpy", **on),
    "basins": lambda **on: dy.basins(
        dy.gradient_flow(dy.symmetric(WAVY)), resolution=8, engine="numpy", **on
    ),
    "sweep": lambda **on: dy.sweep(BALLS, [[0], [10]], {"mass": [0.5, 1]}, 6, engine="numpy", **on),
    "noise": lambda **on: dy.ensemble(dy.langevin(WAVY, 1), STARTS[:, 0], 2, seed=3, **on),
    "minibatches": lambda **on: dy.ensemble(MINIBATCHES, np.zeros((4500, 2)), 5, seed=3, **on),
    "searches": lambda **on: dy.ensemble(dy.random_search(WAVY), 6, 20, seed=3, **on),
    "search sweep": lambda **on: dy.sweep(dy.nelder_mead(WAVY), [0], {"size": [0.1, 1, 4]}, **on),
    "many pieces": lambda **on: dy.sweep(BALLS, [[0], [10]], MASSES, 0.1, engine="scipy", band=None, **on),
}


@cache
def serial(name):
    return JOBS[name](threads=1)


def assert_as_serial(name, executor):
    found, expected = vars(JOBS[name](executor=executor)), vars(serial(name))
    for field, values in expected.items():
        if isinstance(values, np.ndarray):
            np.testing.assert_array_equal(found[field], values, err_msg=field)


def processes():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_thread_pool_gives_the_serial_results():
    with ThreadPoolExecutor(3) as pool:
        for name in JOBS:
            assert_as_serial(name, pool)


def test_a_process_pool_gives_the_serial_results_also_after_losing_a_worker():
    class LosingAWorker(Executor):
        count = 0

        def submit(self, *args, **kwargs):
            self.count += 1
            if self.count == 2:
                os.kill(worker, signal.SIGTERM)
                # This piece stays in flight, or the other worker could finish before the pool sees the loss.
                return pool.submit(time.sleep, 60)
            return pool.submit(*args, **kwargs)

    with processes() as pool:
        for name in JOBS.keys() - {"ensemble"}:  # it would load the compiled engine in each worker
            assert_as_serial(name, pool)
        with pytest.raises(dy.InputError, match="top of a module"):
            dy.ensemble(dy.nelder_mead(dy.Problem(lambda x: x @ x, bounds=[(0, 1)])), [[1]], executor=pool)
        worker = pool.submit(os.getpid).result()
        with pytest.warns(UserWarning, match="executor broke"):
            assert_as_serial("many pieces", LosingAWorker())
            assert_as_serial("searches", pool)


def test_a_cluster_gives_the_serial_results(client):
    for name in JOBS:
        assert_as_serial(name, client)


def test_a_cluster_gives_the_serial_results_when_a_worker_is_killed_at_work(client, tmp_path):
    here, mark = os.getpid(), tmp_path / "killed"

    def fatal_once(x):
        if os.getpid() != here and x[0] > 0.9:
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return (x[0] - 0.3) ** 2

    search = dy.random_search(dy.Problem(fatal_once, bounds=[(0, 1)]))
    spread, alone = (dy.ensemble(search, 8, 30, seed=0, executor=on) for on in (client, None))
    assert mark.exists()
    np.testing.assert_array_equal(spread.points, alone.points)


def test_what_is_no_executor_is_named():
    with ThreadPoolExecutor(1) as closed:
        pass
    for executor in (closed, ThreadPoolExecutor, "cluster", 4):
        with pytest.raises(dy.InputError, match="executor"):
            JOBS["ensemble"](executor=executor)


def test_an_interrupted_sweep_keeps_the_pieces_that_are_done(tmp_path):
    class InterruptedWorkers(Executor):
        count = 0

        def submit(self, work, *args):
            self.count, future = self.count + 1, Future()
            future.set_result(work(*args)) if self.count == 1 else future.set_exception(KeyboardInterrupt())
            return future

    cut = JOBS["many pieces"](executor=InterruptedWorkers())
    assert not cut.complete and 0 < cut.finished.sum() < 24 and "interrupted" in repr(cut)
    np.testing.assert_array_equal(cut.points[cut.finished], serial("many pieces").points[cut.finished])
    assert np.isnan(cut.points[~cut.finished]).all() and (cut.status[~cut.finished] == "unsettled").all()
    dy.save(cut, tmp_path / "cut.npz")
    assert not dy.load(tmp_path / "cut.npz").complete


def test_ctrl_c_ends_a_sweep_that_would_go_on_for_hours(engine, monkeypatch):
    wait, waits = dispatch.wait, itertools.count()

    def interrupted(*args, **kwargs):
        if next(waits) == 2:
            raise KeyboardInterrupt
        return wait(*args, **kwargs)

    monkeypatch.setattr(dispatch, "wait", interrupted)
    system = dy.Flow({"x": "-y - k*x", "y": "x - k*y"}, {"k": 1})
    cut = dy.sweep(system, [1, 0], {"k": [-50, 0]}, 1e9, max_steps=10**12, engine=engine)
    assert not cut.finished[1] and np.isnan(cut.points[1]).all()
    assert cut.status[0] == ("diverged" if cut.finished[0] else "unsettled")


def test_an_interrupted_sweep_of_a_search_keeps_its_runs():
    def objective(x):
        if x[0] > 50:
            raise KeyboardInterrupt
        return (x[0] - 1) ** 2

    search = dy.nelder_mead(dy.Problem(objective, variables=["x"]))
    cut = dy.sweep(search, [0], {"size": [1, 2, 500, 3]})
    assert list(cut.finished) == [True, True, False, False]
    assert cut.x[:2] == pytest.approx(1, abs=1e-5)
