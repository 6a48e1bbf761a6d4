import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import lqrjax
from lqrjax import SolveError, Status, linalg
from tests import plants, reference
from tests.reference import error

I3, I2 = np.eye(3), np.eye(2)
LAST_TWO = I3[:, 1:]
OSCILLATOR = np.array([[0, 2, 0], [-2, 0, 0], [0, 0, -1.0]])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


@pytest.mark.parametrize("method", ["auto", "kronecker", "bartels_stewart"])
def test_matches_scipy(method):
    for seed in range(5):
        A, B, Q, R, *_ = plants.easy(seed)
        K, S, E = lqrjax.lqr(A, B, Q, R, lyapunov=method)
        assert error(S, scipy.linalg.solve_continuous_are(A, B, Q, R)) < 1e-12
        assert error(K, np.linalg.solve(R, B.T @ S)) < 1e-13
        assert (S == S.T).all()
        assert (E.real < 0).all()


@pytest.mark.parametrize(
    ("A", "B", "Q"),
    [
        (np.diag([1.0, 2, -1]), np.ones((3, 2)), 0 * I3),
        (np.diag([1.0, -2, -1]), np.ones((3, 2)), np.diag([0.0, 1, 1])),
        (-2 * I3, LAST_TWO, np.diag([1.0, -1, -3])),
        (np.diag([1.0, -2, -1]), np.array([[1e-7, 0], [1, 0], [0, 1]]), I3),
        (OSCILLATOR, LAST_TWO, 1e-14 * I3),
        (np.diag([-1.0, 2, 1]), LAST_TWO, I3),
    ],
    ids=["Q zero", "undetectable", "Q indefinite", "barely controllable", "barely damped", "stable uncontrollable"],
)
def test_hard_equations_reach_working_precision(A, B, Q):
    design = lqrjax.lqr(A, B, Q, I2)
    assert error(design.S, reference.care(A, B, Q, I2)) < 1e-13
    assert design.residual < 1e-14


FAILURES = [
    (np.diag([np.inf, 1, 1]), LAST_TWO, I3, I2, Status.NON_FINITE_INPUT, r"A\[0, 0\] is inf"),
    (-I3, LAST_TWO, I3, np.diag([1.0, -1]), Status.NOT_DEFINITE, "R is not positive definite"),
    (np.diag([3.0, 1, 1]), LAST_TWO, I3, I2, Status.NOT_STABILISABLE, r"mode at 3, which involves state x\[0\]\."),
    (TURN @ np.diag([3.0, 1, 1]) @ TURN.T, TURN @ LAST_TWO, I3, I2, Status.NOT_STABILISABLE, "mode at 3"),
    (0 * I3, 0 * LAST_TWO, I3, I2, Status.NOT_STABILISABLE, "mode at 0"),
    (OSCILLATOR, LAST_TWO, np.diag([0, 0, 1.0]), I2, Status.NO_STABILISING_SOLUTION, r"2j.*x\[0\], x\[1\]\."),
    (np.eye(3, k=1), LAST_TWO, np.diag([0, 1, 1.0]), I2, Status.NO_STABILISING_SOLUTION, r"mode at 0.*x\[0\]"),
    (-I3, LAST_TWO, np.diag([1, 1, -5.0]), I2, Status.NO_STABILISING_SOLUTION, r"2j.*x\[2\]"),
    (
        TURN @ OSCILLATOR @ TURN.T,
        TURN @ LAST_TWO,
        np.outer(TURN[:, 2], TURN[:, 2]),
        I2,
        Status.NO_STABILISING_SOLUTION,
        "2j",
    ),
]


@pytest.mark.parametrize(("A", "B", "Q", "R", "status", "words"), FAILURES)
def test_failure_names_its_cause(A, B, Q, R, status, words):
    with pytest.raises(SolveError, match=words) as caught:
        lqrjax.lqr(A, B, Q, R)
    assert caught.value.status == status
    design = lqrjax.lqr(A, B, Q, R, throw=False)
    assert design.status == status
    assert all(np.isnan(part).all() for part in design)


def test_failing_members_leave_the_healthy_ones_alone():
    members = [plants.easy(0)[:4], *(case[:4] for case in FAILURES), plants.easy(1)[:4]]
    batch = jax.jit(jax.vmap(lqrjax.lqr))(*plants.stacked(members))
    assert batch.status.tolist() == [0, *(case[4] for case in FAILURES), 0]
    for k in (0, -1):
        assert error(batch.S[k], lqrjax.lqr(*members[k]).S) < 1e-15


def test_float32_says_how_to_get_float64():
    A, B = TURN @ np.diag([1.0, -2, -1]) @ TURN.T, TURN @ np.array([[1e-4, 0], [1, 0], [0, 1]])
    assert lqrjax.lqr(A, B, I3, I2).ok
    with pytest.raises(SolveError, match=r"ILL_CONDITIONED.*jax_enable_x64"):
        lqrjax.lqr(*(M.astype(np.float32) for M in (A, B, I3, I2)))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@given(seed=st.integers(0, 10**6))
def test_accurate_or_a_status(dtype, tolerance, seed):
    A, B, Q, R = (np.asarray(M, dtype) for M in plants.hard(seed)[:4])
    design = lqrjax.lqr(A, B, Q, R, throw=False)
    assert design.S.dtype == dtype
    if design.ok:
        assert error(design.S, reference.care(A, B, Q, R), 1e-30) < tolerance
    else:
        assert np.isnan(design.S).all()


@pytest.mark.parametrize("solver", [linalg.solve_continuous_are, linalg.solve_discrete_are])
def test_a_singular_e_is_named(solver):
    with pytest.raises(lqrjax.SolveError, match="SINGULAR_EQUATION: Matrix e is numerically singular"):
        solver(*plants.easy(0)[:4], e=np.diag([1.0, 1.0, 0.0]))
