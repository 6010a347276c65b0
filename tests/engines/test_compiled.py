"""What is particular to the compiled engine: its functions, its loops, its threads and Ctrl-C."""

import _thread
import subprocess
import sys
import threading

import mpmath
import numpy as np
import pytest

import dynopt as dy

pytest.importorskip("llvmlite")
RNG = np.random.default_rng(0)
ANGLES = np.concatenate(
    [
        RNG.uniform(-10, 10, 1500),
        RNG.choice([-1, 1], 1500) * 10 ** RNG.uniform(-300, 300, 1500),
        10 ** RNG.uniform(0, 10, 1500),
        np.pi / 2 * np.append(np.arange(200), RNG.integers(6e8, size=300)),
    ]
)
EXPONENTS = np.concatenate([RNG.uniform(-760, 709.7, 2500), RNG.uniform(-1, 1, 1500), [0, -1e300, 1e-300]])
POSITIVES = np.concatenate(
    [10 ** RNG.uniform(-323, 308, 2000), RNG.uniform(0.5, 2, 2000), 1 + 2.0 ** -np.arange(53)]
)


def compiled(name, x):
    return dy.ensemble(
        dy.Map({"x": "x", "y": f"{name}(x)"}), np.column_stack([x, x]), 1, engine="compiled", escape=1e308
    )


@pytest.mark.parametrize(
    ("name", "x"),
    [("sin", ANGLES), ("cos", ANGLES), ("exp", EXPONENTS), ("log", POSITIVES), ("tanh", EXPONENTS)],
)
def test_functions_are_within_three_ulp(name, x):
    with mpmath.workdps(40):
        exact = np.array([float(getattr(mpmath, name)(value)) for value in x])
    assert (np.abs(compiled(name, x).states[:, 1] - exact) <= 3 * np.spacing(np.abs(exact))).all()


@pytest.mark.parametrize(
    ("following", "status"),
    [
        ("exp(x)", "diverged"),
        ("log(x) - 1", "left_domain"),
        ("sin(sqrt(x)) - 2", "left_domain"),
        ("cos(1/(x - 1))", "left_domain"),
        ("exp(sqrt(x)) - 9", "left_domain"),
    ],
)
def test_nan_and_infinity_reach_the_status(following, status):
    start = np.arccos(1) + 2 if "cos" not in following else 1e300
    assert (
        dy.ensemble(dy.Map({"x": following}), [start], 50, engine="compiled", escape=1e308).status[0]
        == status
    )


def test_results_depend_on_neither_threads_nor_neighbours(two_balls):
    starts = np.random.default_rng(1).uniform(-2, 10, (705, 2, 1))
    one, three = (dy.ensemble(two_balls, starts, threads=threads) for threads in (1, 3))
    backwards = dy.ensemble(two_balls, starts[::-1])
    assert one.engine == "compiled"
    for other in (three.states, backwards.states[::-1]):
        np.testing.assert_array_equal(other, one.states)


@pytest.mark.parametrize("n", [5, 40])
def test_loops_over_like_terms_match_numpy(n):
    rng = np.random.default_rng(n)
    links = " + ".join(f"{rng.uniform():.3f}*cos(x{i} - x{j})" for i, j in rng.integers(1, n + 1, (2 * n, 2)))
    flow = dy.gradient_flow(dy.Problem(f"sum(log(1 + x[i]^2) + i*x[i]^4/{n}, i, 1, {n}) + {links}"))
    starts = rng.normal(size=(5, n))
    ours, theirs = (dy.ensemble(flow, starts, 1, engine=engine).states for engine in ("compiled", "numpy"))
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_changing_a_parameter_compiles_nothing(two_balls, monkeypatch):
    from dynopt.engines.steppers.compiled import program

    before = dy.simulate(two_balls, [0, 10], 1)
    monkeypatch.setattr(program, "machine_code", None)
    after = dy.simulate(two_balls, [0, 10], 1, params={"mass": 1, "c": 0.3})
    assert not np.allclose(before.points, after.points)


def test_ctrl_c_stops_an_ensemble_and_its_threads():
    circle, threads = dy.Flow({"x": "-y", "y": "x"}), threading.active_count()
    dy.ensemble(circle, np.ones((1, 2)), 1)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        dy.ensemble(circle, np.ones((100_000, 2)), 1e9, max_steps=10**12)
    timer.join()
    assert threading.active_count() <= threads


def test_a_run_imports_neither_scipy_nor_sympy():
    code = (
        "import sys, dynopt; run = dynopt.simulate(dynopt.gradient_flow('x^2'), [1], 1); "
        "print(run.engine, *{'scipy', 'sympy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["compiled"]
