"""Eigenvalues and their errors, against matrices whose spectra are known exactly."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse import diags

from dynopt.numerics.sparse_spectrum import sparse_spectrum
from dynopt.numerics.spectrum import spectrum, verdicts
from dynopt.numerics.transients import peak_gain


def drift(n):
    return diags([1.9, -2.0, 0.1], [-1, 0, 1], shape=(n, n)).tocsc()


def drift_eigenvalues(n):
    return -2 + 2 * np.sqrt(0.19) * np.cos(np.arange(n, 0, -1) * np.pi / (n + 1))


def disguised(matrix, rng):
    """An exactly similar matrix, by whole-number shears and units that are powers of two."""
    matrix = matrix.copy()
    for _ in range(2 * len(matrix)):
        i, j = rng.choice(len(matrix), 2, replace=False)
        sign = rng.choice([-1, 1])
        matrix[i] += sign * matrix[j]
        matrix[:, j] -= sign * matrix[:, i]
    units = 2.0 ** rng.integers(-20, 21, len(matrix))
    return matrix * units[:, None] / units


@pytest.mark.parametrize("seed", range(40))
def test_errors_cover_the_truth_of_jordan_blocks(seed):
    rng = np.random.default_rng(seed)
    size, block = 6, 1 + seed % 5
    level = [0, -1, 1][seed % 3]
    exact = np.array([level] * block + [-2.0, -3, -4, -5, -6][: size - block])
    matrix = disguised(np.diag(exact) + np.diag(np.arange(size - 1) < block - 1, 1), rng)
    values, errors, vectors = spectrum(matrix)
    assert (np.abs(values[:, None] - exact).min(axis=1) <= errors).all()
    assert errors.max() < 1e-9 ** (1 / block) * 10
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)
    found = verdicts(matrix[None], True)
    assert (found.stable[0], found.unstable[0]) == (level < 0, level > 0)


def test_a_long_triangular_jordan_block_is_exact():
    values, errors, _ = spectrum(np.diag(np.full(59, 5.0), -1) - 0.01 * np.eye(60))
    assert (values == -0.01).all() and errors.max() < 1e-15


@pytest.mark.parametrize("n", [30, 100, 300])
def test_a_chain_with_a_drift(n):
    matrix = drift(n).toarray()
    values, errors, vectors = spectrum(matrix)
    np.testing.assert_allclose(np.sort(values.real), drift_eigenvalues(n), atol=1e-12)
    assert errors.max() < 1e-11
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-11)


def test_a_large_chain_with_a_drift():
    (values, errors, _), sure = sparse_spectrum(drift(3000), True, 3000)
    assert sure and abs(values.real.max() - drift_eigenvalues(3000)[-1]) <= errors.max() < 1e-9


def test_uncertain_entries_leave_a_sign_open():
    matrices = np.array([[[-1e-9]], [[-1e-9]], [[np.nan]], [[2.0]]])
    found = verdicts(matrices, True, np.array([0, 1e-8, 0, 1])[:, None, None] / 2)
    assert found.stable.tolist() == [True, False, False, False]
    assert found.unstable.tolist() == [False, False, False, True]
    np.testing.assert_array_equal(found.rate, [1e-9, 1e-9, np.nan, -2])


def test_peak_gain_against_a_fine_grid():
    matrix = np.array([[-0.1, 30, 0], [0, -1, 20], [0, -0.5, -1]])
    peak = max(np.linalg.norm(expm(matrix * t), 2) for t in np.linspace(0, 10, 1001))
    assert peak_gain(matrix, True, 3.3) == pytest.approx(peak, rel=0.01)
    assert peak_gain(np.array([[0, 7.0], [0, 0]]), False, 0) == 7
    assert peak_gain(-np.eye(2), True, 1) == 1
