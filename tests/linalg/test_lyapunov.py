import numpy as np
import pytest
import scipy.linalg

from lqrjax import SolveError, Status, linalg
from lqrjax._core import compiled
from lqrjax.linalg import _lyapunov, _schur
from tests.reference import error

N = 5


def stable(seed):
    A, Q = np.random.default_rng(seed).normal(size=(2, N, N))
    return A - (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(N), Q


@pytest.mark.parametrize("method", ["auto", "kronecker", "bartels_stewart", "smith"])
def test_each_method_matches_scipy(method):
    for seed in range(5):
        A, Q = stable(seed)
        X = linalg.solve_continuous_lyapunov(A, Q, lyapunov=method)
        assert error(X, scipy.linalg.solve_continuous_lyapunov(A, Q)) < 1e-12


def test_auto_takes_an_unstable_matrix_and_smith_refuses_it():
    A, Q = stable(0)
    X = linalg.solve_continuous_lyapunov(A + np.eye(N), Q + Q.T)
    assert error(X, scipy.linalg.solve_continuous_lyapunov(A + np.eye(N), Q + Q.T)) < 1e-12
    assert (X == X.T).all()
    with pytest.raises(SolveError, match=r"NOT_STABLE.*mode at 0\.9"):
        linalg.solve_continuous_lyapunov(A + np.eye(N), Q, lyapunov="smith")


@pytest.mark.parametrize("poles", [[0, -1, -2, -3, -4], [1, -1, -2, -3, -4]])
@pytest.mark.parametrize("scale", [0, 1])
def test_a_singular_equation_is_reported_even_when_consistent(poles, scale):
    turn = np.linalg.qr(stable(1)[1])[0]
    for A in (np.diag(poles), turn @ np.diag(poles) @ turn.T):
        with pytest.raises(SolveError, match="sum of 0") as caught:
            linalg.solve_continuous_lyapunov(A, scale * np.eye(N))
        assert caught.value.status == Status.SINGULAR_EQUATION


def test_a_stiff_equation_is_not_mistaken_for_a_singular_one():
    poles = -np.geomspace(1e-10, 1e10, N)
    assert error(linalg.solve_continuous_lyapunov(np.diag(poles), np.eye(N)), np.diag(0.5 / poles)) < 1e-15


def test_kronecker_refuses_a_large_size():
    with pytest.raises(ValueError, match=r"GiB of memory.*bartels_stewart"):
        linalg.solve_continuous_lyapunov(-np.eye(200), np.eye(200), lyapunov="kronecker")


def awkward(n):
    rng = np.random.default_rng(n)
    M = rng.normal(size=(n, n))
    turn = np.linalg.qr(M)[0]
    grade = np.geomspace(1, 1e-9, n)
    cycle, chain = np.roll(np.eye(n), 1, axis=0), np.eye(n, k=-1)
    return [M, M + M.T, M - M.T, turn, cycle, chain, turn @ chain @ turn.T, 0 * M, 1 + 0 * M, M * grade, M * 1e200]


@pytest.mark.parametrize(("n", "dtype"), [(3, np.float64), (12, np.float64), (12, np.float32)])
def test_our_qr_iteration_gives_a_real_schur_form(n, dtype):
    schur, tolerance = compiled(_schur.francis_schur), 40 * n * np.finfo(dtype).eps
    for A in awkward(n)[: None if dtype == np.float64 else -1]:
        T, Z = map(np.asarray, schur(A.astype(dtype)))
        assert error(Z @ T @ Z.T, A) < tolerance
        assert error(Z.T @ Z, np.eye(n)) < tolerance
        assert not np.tril(T, -2).any()
        assert not ((np.diag(T, -1)[1:] != 0) & (np.diag(T, -1)[:-1] != 0)).any()


@pytest.mark.parametrize("discrete", [False, True])
def test_bartels_stewart_on_our_qr_iteration(monkeypatch, discrete):
    """The path of a device that has no Schur decomposition."""
    monkeypatch.setattr(_schur, "real_schur", _schur.francis_schur)
    A, B, C = np.random.default_rng(3).normal(size=(3, 7, 7))
    B, C = B[:4, :4], C[:, :4]
    assert np.iscomplex(np.linalg.eigvals(A)).any()

    @compiled
    def both(A, B, C):
        factor = _lyapunov.BartelsStewart.of(A, B, discrete)
        return factor.solve(C), factor.solve(C, transpose=True)

    for X, (left, right) in zip(both(A, B, C), [(A, B), (A.T, B.T)], strict=True):
        assert error(X - left @ X @ right.T if discrete else -left @ X - X @ right.T, C) < 1e-12


def test_empty_inputs_keep_their_batch_axes():
    for solver in (linalg.solve_continuous_lyapunov, linalg.solve_discrete_lyapunov):
        assert solver(np.zeros((3, 1, 0, 0)), np.zeros((2, 0, 0))).shape == (3, 2, 0, 0)
    assert linalg.solve_sylvester(np.zeros((3, 0, 0)), np.eye(2), np.zeros((0, 2))).shape == (3, 0, 2)
