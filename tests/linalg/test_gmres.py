"""GMRES on dense systems that are hard for it."""

import numpy as np
import pytest

from pmfg.linalg.gmres import Gmres

SIZE = 300


class Dense:
    def __init__(self, matrix, inverse=None, weights=None):
        self.matrix, self.inverse = matrix, np.eye(SIZE) if inverse is None else inverse
        self.weights = np.ones(SIZE) if weights is None else weights

    def multiply(self, x, out):
        out[:] = self.matrix @ x

    def precondition(self, right, out, room):
        room[:] = np.nan
        out[:] = self.inverse @ right


def solve(comm, system, length, reduction, dtype=np.float64):
    """The reduction that GMRES reports, the true one, and its basis."""
    right = np.random.default_rng(0).standard_normal(SIZE) / system.weights
    system.weights = system.weights.astype(dtype)
    vectors = np.zeros((length + 3, SIZE), dtype)
    vectors[0] = right
    reported = Gmres(system, comm, vectors, np.array([[0, 100], [100, SIZE]])).solve(reduction, 120, lambda: None)
    x = vectors[-1].astype(float)
    true = np.linalg.norm(system.weights * (right - system.matrix @ x)) / np.linalg.norm(system.weights * right)
    return reported, true, vectors


def with_spectrum(values, seed, skew=0.0):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    return rotation @ (np.diag(values) + skew * np.triu(rng.standard_normal((SIZE, SIZE)), 1)) @ rotation.T


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_a_few_outlying_eigenvalues(comm, condition, seed):
    values = np.concatenate([np.geomspace(1 / condition, 1, 8), np.linspace(1, 1.5, SIZE - 8)])
    reported, true, _ = solve(comm, Dense(with_spectrum(values, seed)), 90, 1e-6)
    assert true < 1.1e-6 and reported == pytest.approx(true, abs=1e-7)


def test_the_basis_stays_orthogonal_when_each_product_adds_little(comm):
    """A good preconditioner does this. Plain Gram-Schmidt then multiplies the rounding at every step."""
    values = np.concatenate([np.geomspace(1e-3, 0.5, 30), np.linspace(0.8, 1.2, SIZE - 30)])
    true = solve(comm, Dense(with_spectrum(values, 0)), 120, 1e-6)[1]
    used = solve(comm, Dense(with_spectrum(values, 0)), 120, 1e-6, np.float32)[2][3:41].astype(float)
    assert true < 1.1e-6 and np.abs(used @ used.T - np.eye(38)).max() < 1e-6


@pytest.mark.parametrize("length", [4, 13, 120])
def test_rows_of_very_different_size_with_a_rough_preconditioner(comm, length):
    rng = np.random.default_rng(1)
    sizes = 10 ** rng.uniform(-12, 12, SIZE)
    matrix = with_spectrum(np.geomspace(1e-8, 1, SIZE), 1)
    inverse = np.linalg.solve(matrix, with_spectrum(np.linspace(0.3, 2, SIZE), 2, skew=0.01))
    assert solve(comm, Dense(sizes[:, None] * matrix, inverse / sizes, 1 / sizes), length, 1e-6)[1] < 1.1e-6


@pytest.mark.parametrize("length", [5, 120])
@pytest.mark.parametrize("condition", [1e8, 1e14, np.inf])
def test_a_failure_is_reported_as_it_is(comm, condition, length):
    values = np.geomspace(1e-14 if condition == np.inf else 1 / condition, 1, SIZE) * (
        np.arange(SIZE) >= 9 * (condition == np.inf)
    )
    reported, true, _ = solve(comm, Dense(with_spectrum(values, 3)), length, 1e-6)
    assert true > 1e-3 and reported == pytest.approx(true, rel=1e-5)


def test_an_exact_preconditioner_and_a_product_that_is_not_finite(comm):
    matrix = with_spectrum(np.geomspace(1e-3, 1, SIZE), 4)
    assert solve(comm, Dense(matrix, np.linalg.inv(matrix)), 10, 1e-6)[1] < 1e-6
    assert not solve(comm, Dense(matrix * np.nan), 10, 1e-6)[0] < 1
