import jax
import numpy as np
import pytest
import scipy.linalg

from lqrjax import SolveError, Status, linalg
from tests.reference import error, precise, rounded


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-15), (np.float32, 5e-7)])
def test_rotations_are_accurate_at_every_scaling_count(dtype, tolerance):
    w = np.geomspace(1e-3, 300, 400).astype(dtype)
    E = linalg.expm(w[:, None, None] * np.array([[0, 1], [-1, 0]], dtype))
    assert E.dtype == dtype
    assert (np.abs(np.asarray(E)[:, 0, 0] - np.cos(w.astype(float))) < tolerance * (1 + w)).all()


@pytest.mark.parametrize(
    "A",
    [
        [[-1e12, 1, 0], [0, -1e-3, 1], [0, 0, -2]],
        [[-300, 0, 0], [5000, -5000, 0], [0, 1, -400]],
        [[-0.1, -1e9, -1e19], [1e-12, 0, 0], [0, 1e-12, 0]],
        [[2, 1e4, 0], [0, 2, 1e4], [0, 0, 2]],
        np.zeros((3, 3)),
    ],
    ids=["stiff", "decayed", "unbalanced", "defective", "zero"],
)
def test_hard_matrices_match_high_precision(A):
    assert error(linalg.expm(A), rounded(precise(A).exp())) < 1e-12


def test_frechet_derivative_and_its_adjoint():
    A, E = 3 * np.random.default_rng(0).normal(size=(2, 3, 3))
    forward = jax.jvp(lambda A: linalg.expm(A, autodiff="forward"), (A,), (E,))[1]
    assert error(forward, scipy.linalg.expm_frechet(A, E)[1]) < 1e-12
    assert error(jax.grad(lambda A: (linalg.expm(A) * E).sum())(A), scipy.linalg.expm_frechet(A.T, E)[1]) < 1e-12


@pytest.mark.parametrize(
    ("A", "status"),
    [
        (np.diag([1, np.nan, 1]), Status.NON_FINITE_INPUT),
        (np.diag([1e4, 1, 1]), Status.OVERFLOW),
        ([[0, 1e13, 0], [-1e13, 0, 0], [0, 0, 0]], Status.ILL_CONDITIONED),
    ],
)
def test_failures(A, status):
    with pytest.raises(SolveError) as caught:
        linalg.expm(A)
    assert caught.value.status == status
    assert np.isnan(linalg.expm(A, throw=False)).all()
