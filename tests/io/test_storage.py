import csv
import dataclasses
import json
import pickle
import zipfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import dynopt as dy
from dynopt.core.files import atomic_path
from dynopt.core.records import RECORDS, record_name

SAMPLES = Path(__file__).parents[1] / "released" / "version-1"

WELLS = dy.Problem("(x^2 - 1)^2 + a*x", params={"a": 0.3}, bounds={"x": (-2, 2)})
BOWL = dy.Problem("(x - 1)^2 + 3*y^2 + sinc(x)", bounds=[(-2, 2), (-2, 2)])
DISC = dy.Problem("x + y", constraints=["x^2 + y^2 <= 1"], bounds=[(-2, 2), (None, 2)])
NOISY = dy.Problem("(x - w)^2", bounds={"x": (-2, 2)}, random={"w": stats.norm(0.5, scale=0.1)})
BALL = dy.heavy_ball(WELLS, mass=1, friction=2)
PAIR = dy.heavy_ball(dy.symmetric(BOWL, q=[[2, 1], [1, 2]]), mass=1, friction=2)
LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, params={"r": 2.5}, bounds={"x": (-1, 2)})
FEW = {"engine": "numpy"}


def searched(system, start=None, steps=6):
    return dy.simulate(system, start, until=steps, seed=1)


MAKERS = {
    "flow-run": lambda: dy.simulate(PAIR, [[0, 1], [1, 0]], until=2),
    "barrier-run": lambda: dy.simulate(
        dy.gradient_flow(dy.double_penalty(DISC, 5, 0.1)), [[0, 0], [0.1, 0]], 0.1
    ),
    "map-run": lambda: dy.simulate(dy.discretize(BALL, "rk4", 0.1), [0.5], until=20),
    "ensemble": lambda: dy.ensemble(dy.Flow({"x": "x^2 - sqrt(x + 2)"}), [-3, 0, 5], **FEW),
    "stability": lambda: dy.stability(dy.simulate(PAIR, [[0, 1], [1, 0]])),
    "basins": lambda: dy.basins(BALL, resolution=8, **FEW),
    "equilibria": lambda: dy.equilibria(BALL),
    "equilibrium": lambda: dy.equilibria(LOGISTIC)[1],
    "sweep": lambda: dy.sweep(BALL, [2], {"mass": [1, 9], "a": [0, 0.1]}, until=20, **FEW),
    "tuning": lambda: dy.tune(BALL, [-1], {"friction": (1, 9)}, samples=8),
    "continuation": lambda: dy.continuation(LOGISTIC, [0.6], {"r": (2, 3.5)}, step=0.1),
    "lyapunov": lambda: dy.lyapunov(LOGISTIC.with_params(r=4), [0.3], 200, **FEW),
    "comparison": lambda: dy.compare([BALL, dy.nelder_mead(WELLS)], [0.5], until=3),
    "optimum": lambda: dy.minimize(DISC),
    "random-search": lambda: searched(dy.random_search(BOWL)),
    "nelder-mead": lambda: searched(dy.nelder_mead(BOWL), [0, 1]),
    "simplex-stability": lambda: dy.stability(searched(dy.nelder_mead(BOWL), [0, 1], 30)),
    "noisy-search": lambda: searched(dy.noisy_search(NOISY, 0.2, 0.9), steps=None),
    "tunneling": lambda: searched(dy.tunneling(WELLS), [2]),
    "sawtooth": lambda: searched(dy.piyavskii(WELLS)),
    "sampled-sawtooth": lambda: searched(dy.piyavskii(NOISY, lipschitz=3, samples=8), steps=1),
    "holder-sawtooth": lambda: searched(dy.piyavskii(WELLS, "cone", 60, exponent=0.5)),
    "polyline": lambda: searched(dy.piyavskii(WELLS, t=0.5)),
    "partition": lambda: searched(dy.piyavskii(BOWL, lipschitz=7)),
    "relaxed-partition": lambda: searched(dy.piyavskii(BOWL, lipschitz=7, t=0.5)),
    "finite-envelope": lambda: searched(dy.piyavskii(WELLS, candidates=np.linspace(-2, 2, 40)[:, None])),
}
LINE = dy.Problem("mean((A @ w - 1)^2)", shapes={"w": 2}, data={"A": [[1, 2], [3, 1], [0, 1]]})
WITH_NOISE = {  # which version 1 did not have
    "langevin-run": lambda: dy.simulate(dy.langevin(WELLS, 0.5), [1], 2, seed=0, **FEW),
    "minibatch-run": lambda: dy.simulate(dy.momentum(dy.sampled(LINE, 2), 0.01, 0.5), [0, 0], 5, seed=0),
    "noisy-ensemble": lambda: dy.ensemble(dy.langevin(WELLS, 0.5, 1), [1] * 9, 1, events="x < 1", **FEW),
    "fluctuations": lambda: dy.fluctuations(dy.gradient_descent(dy.sampled(NOISY, 3), 0.1), [0.5]),
    "noisy-tuning": lambda: dy.tune(dy.langevin(BOWL, 1, 1), [1.17, 0], {"friction": (1, 9)}, samples=8),
}


@cache
def made(name):
    return (MAKERS | WITH_NOISE)[name]()


def assert_same(first, second):
    assert type(first) is type(second) or (np.isscalar(first) and np.isscalar(second))
    if record_name(first):
        split = RECORDS[record_name(first)].split
        assert_same(split(first), split(second))
    elif isinstance(first, np.ndarray):
        assert first.dtype == second.dtype
        np.testing.assert_array_equal(first, second, strict=True)
    elif isinstance(first, Mapping):
        assert_same(list(first.items()), list(second.items()))
    elif isinstance(first, Sequence) and not isinstance(first, str):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert first == second or (first != first and second != second)


def reloaded(result, folder, **options):
    dy.save(result, folder / "result.npz")
    return dy.load(folder / "result.npz", **options)


def header_of(path):
    with np.load(path, allow_pickle=False) as file:
        return json.loads(file["dynopt"].item())


def rewritten(path, change, **arrays):
    header = header_of(path)
    with np.load(path) as file:
        members = dict(file) | arrays
    change(header)
    np.savez(path, **members | {"dynopt": np.array(json.dumps(header).encode())})
    return path


@pytest.mark.parametrize("name", MAKERS | WITH_NOISE)
def test_every_result_comes_back_whole(name, tmp_path):
    loaded = reloaded(made(name), tmp_path)
    assert_same(made(name), loaded)
    assert repr(loaded) == repr(made(name)) == repr(pickle.loads(pickle.dumps(loaded)))


@pytest.mark.parametrize("name", MAKERS)
def test_files_of_version_1_still_open(name, tmp_path):
    """Never write these files again: they stand for those that users have."""
    loaded = dy.load(SAMPLES / f"{name}.npz")
    assert type(loaded) is type(made(name))
    dy.save(loaded, tmp_path / "again.npz")
    with np.load(SAMPLES / f"{name}.npz") as old, np.load(tmp_path / "again.npz") as new:
        for member in {key for key in old if "/" not in key} - {"dynopt"}:
            np.testing.assert_array_equal(old[member], new[member])
    assert repr(loaded)
    if name != "equilibrium":
        assert dy.plot(loaded).has_data()
        plt.close("all")


def test_files_of_version_1_keep_their_meaning():
    found = dy.load(SAMPLES / "equilibria.npz")
    assert found.complete and [item.stability.stable for item in found] == [True, False, True]
    np.testing.assert_allclose(found.points.ravel(), np.sort(np.roots([4, 0, -4, 0.3])))
    assert found.system.problem.value([2]) == pytest.approx(9.6)
    assert list(dy.load(SAMPLES / "ensemble.npz").status) == ["left_domain", "converged", "diverged"]
    assert dy.load(SAMPLES / "continuation.npz").bifurcations[0].value == pytest.approx(3)
    run = dy.load(SAMPLES / "sawtooth.npz")
    assert dy.simulate(run.system, run).x == pytest.approx(found.points[0, 0], abs=1e-2)


@pytest.mark.parametrize(
    "name",
    [
        *("flow-run", "barrier-run", "map-run", "langevin-run", "minibatch-run"),
        *("random-search", "nelder-mead", "tunneling", *list(MAKERS)[-7:]),
    ],
)
def test_a_loaded_run_goes_on_as_the_original_does(name, tmp_path):
    runs = [dy.simulate(run.system, run, until=4) for run in (made(name), reloaded(made(name), tmp_path))]
    assert_same(*runs)


def test_a_loaded_system_keeps_the_rules_of_its_parameters(tmp_path):
    system = reloaded(PAIR, tmp_path)
    assert system.equations == PAIR.equations
    with pytest.raises(ValueError, match="mass must be positive"):
        system.with_params(mass=-1)
    with pytest.raises(ValueError, match="positive definite"):
        system.with_params(q1_2=5)


def test_numpy_alone_reads_the_arrays(tmp_path):
    dy.save(made("sweep"), tmp_path / "sweep")
    with np.load(tmp_path / "sweep", allow_pickle=False) as file:
        np.testing.assert_array_equal(file["points"], made("sweep").points)
        assert list(file["grid.0"]) == [1, 9]


def test_a_long_formula_is_stored(tmp_path):
    system = dy.discretize(dy.Flow({"x": "sum(sin(i*x), i, 1, 1000)"}), "rk4", 1e-4)
    assert reloaded(system, tmp_path).core.outputs == system.core.outputs


def test_a_black_box_is_left_out_and_can_be_given_again(tmp_path):
    def bowl(x):
        return float((x[0] - 1) ** 2)

    run = searched(dy.nelder_mead(dy.Problem(bowl, bounds=[(-2, 2)])), [0])
    loaded = reloaded(run, tmp_path)
    assert_same(run, loaded)
    with pytest.raises(ValueError, match=r"bowl is a Python function.*objective=f"):
        loaded.system.problem.value([0])
    loaded = reloaded(run, tmp_path, objective=bowl)
    assert dy.simulate(loaded.system, loaded).x == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(mu=3),
        stats.rv_discrete(values=([1, 4], [0.25, 0.75]))(),
        stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)(),
    ],
)
def test_random_names_keep_their_expectation(law, tmp_path):
    problem = dy.Problem("(x - w)^2", random={"w": law})
    assert reloaded(problem, tmp_path).value([0]) == pytest.approx(law.moment(2))


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    whole, path = (SAMPLES / "equilibria.npz").read_bytes(), tmp_path / "damaged.npz"
    original, refused = dy.load(SAMPLES / "equilibria.npz"), 0
    for place in range(0, len(whole), 7):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(content)
            try:
                assert_same(original, dy.load(path))
            except dy.InputError as error:
                assert "damaged.npz" in str(error)
                refused += 1
    assert refused > len(whole) / 7


def test_foreign_and_missing_files_are_named(tmp_path):
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "text.npz").write_text("x,y\n")
    for name, cause in [("other.npz", "not one that"), ("text.npz", "not a file that"), ("none", "No such")]:
        with pytest.raises(dy.InputError, match=cause):
            dy.load(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda header: header.update(version=2), "version 2.*Upgrade"),
        (lambda header: header["records"].append(["hologram", {}]), "hologram.*Upgrade"),
        (lambda header: header["records"][-1][1].update(colour=1), "Upgrade"),
        (lambda header: header["records"][-1][1].pop("states"), "damaged"),
        (lambda header: header["formulas"].append(["print", [0], None]), "no operation 'print'"),
        (lambda header: header["formulas"].append(["powi", [0], "2 + x"]), "malformed"),
        (lambda header: header["formulas"].append(["const", [], "1 + 1"]), "damaged"),
    ],
)
def test_newer_and_malformed_files_are_refused(change, cause, tmp_path):
    dy.save(made("equilibria"), tmp_path / "file.npz")
    with pytest.raises(dy.InputError, match=cause):
        dy.load(rewritten(tmp_path / "file.npz", change))


def test_pickles_and_false_shapes_are_refused(tmp_path):
    dy.save(made("equilibria"), path := tmp_path / "file.npz")
    with pytest.raises(dy.InputError, match="no plain array"):
        dy.load(rewritten(path, lambda header: None, states=np.array([{}])))
    dy.save(made("equilibria"), path)
    with zipfile.ZipFile(path, "a") as archive, archive.open("vast.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    with pytest.raises(dy.InputError, match="wrong length"):
        dy.load(path)


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept.npz").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(dy.InputError, match="cannot hold a function"):
        dy.save(dataclasses.replace(made("map-run"), state=searched), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("write", [dy.save, dy.to_csv])
def test_bad_arguments_are_named(write, tmp_path):
    run = made("map-run")
    for result, path, cause in [
        (run, tmp_path, "folder"),
        (run, tmp_path / "no" / "file", "does not exist"),
        (run, None, "path must"),
        ("file", run, "not a str"),
    ]:
        with pytest.raises(dy.InputError, match=cause):
            write(result, path)


def rows_of(result, folder):
    dy.to_csv(result, folder / "table.csv")
    with (folder / "table.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("name", [name for name in MAKERS | WITH_NOISE if name != "equilibrium"])
def test_every_table_is_rectangular(name, tmp_path):
    rows = rows_of(made(name), tmp_path)
    assert len(rows) > 1 and len({len(row) for row in rows}) == 1
    assert "np." not in str(rows)


def test_csv_keeps_every_digit(tmp_path):
    run = made("flow-run")
    np.testing.assert_array_equal(np.array(rows_of(run, tmp_path)[1:], float)[:, 1:5], run.states[:, :4])


def test_csv_keeps_text_as_text(tmp_path):
    risky, plain = ["=1+1", "+1", "-x", "@A1", " =1", "\tx"], ['a,"b"\nc', "a;=1", "α"]
    rows = rows_of(dy.compare(dict.fromkeys(risky + plain, BALL), [-1], until=0.1), tmp_path)
    assert [row[0] for row in rows[1:]] == [f"'{label}" for label in risky] + plain
    assert all(float(row[2]) < 0 for row in rows[1:])
