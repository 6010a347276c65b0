"""Arrays in model files, and data from CSV files."""

import tomllib

import numpy as np
import pytest
from scipy import optimize

import dynopt as dy
from dynopt.io.model_files.documents import shipped_model

TABLE = "label,u,y\na,0,1.5\nb,1,2.5\nc,2,5\n"


def test_the_shipped_regression_agrees_with_scipy():
    data = tomllib.loads(shipped_model("logistic-regression").read_text())["problem"]["data"]
    A, y = np.array(data["A"]), np.array(data["y"])
    peer = optimize.minimize(
        lambda x: np.logaddexp(0, -y * (A @ x[:2] + x[2])).mean() + 0.05 * x[:2] @ x[:2],
        np.zeros(3),
        tol=1e-9,
    )
    model = dy.load_model("logistic-regression")
    assert dy.simulate(model.system, **model.run).x == pytest.approx(peer.x, abs=1e-5)


def test_columns_come_from_a_file_beside_the_model(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE)
    (tmp_path / "m.toml").write_text('[problem]\nobjective = "sum((a*u - y)^2)"\ndata = "table.csv"')
    direct = dy.Problem("sum((a*u - y)^2)", data=tmp_path / "table.csv")
    assert dy.load_model(tmp_path / "m.toml").problem.value([2]) == direct.value([2]) == 3.5
    with pytest.raises(dy.InputError, match="none of the columns of data, which are: label, u, y"):
        dy.Problem("(a*U - Y)^2", data=tmp_path / "table.csv")


def test_a_flow_takes_whole_arrays_from_files(tmp_path):
    (tmp_path / "K.csv").write_text("2,1\n0,4\n")
    (tmp_path / "b.csv").write_text("4\n8\n")
    (tmp_path / "m.toml").write_text(
        '[method]\nkind = "flow"\nequations = { x = "b - K @ x" }\nshapes = { x = 2 }\n'
        'data = { K = "K.csv", b = "b.csv" }\n[run]\nstart = { x = [0, 0] }'
    )
    model = dy.load_model(tmp_path / "m.toml")
    assert dy.simulate(model.system, **model.run).x == pytest.approx([1, 2])
    (tmp_path / "K.csv").write_text("2,1\nNA,4\n")
    with pytest.raises(dy.InputError, match="K holds NaN in row 2, column 1"):
        dy.load_model(tmp_path / "m.toml")
    (tmp_path / "K.csv").unlink()
    with pytest.raises(dy.InputError, match=r"K\.csv"):
        dy.load_model(tmp_path / "m.toml")
