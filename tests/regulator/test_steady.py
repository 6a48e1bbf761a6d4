import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqrjax
from tests import plants
from tests.reference import error


def agree(ours, theirs):
    for mine, other in zip(ours[:2], theirs[:2], strict=True):
        assert mine.shape == other.shape and error(mine, other) < 1e-9
    # python-control's poles may come from SLICOT in single precision.
    assert np.abs(np.subtract.outer(ours[2], theirs[2])).min(axis=0).max() < 1e-5


@pytest.mark.parametrize("name", ["lqr", "dlqr"])
def test_regulators_agree_with_python_control(name):
    for seed in range(20):
        A, B, Q, R, *_ = plants.easy(seed)
        for inputs in ((A, B, Q, R), (A, B, Q, R, 0.05 * B)):
            agree(tuple(getattr(lqrjax, name)(*inputs)), getattr(control, name)(*inputs))
        inputs, C = (A[:2, :2], B[:2], Q, R), A[2:, :2]
        agree(getattr(lqrjax, name)(*inputs, integral_action=C), getattr(control, name)(*inputs, integral_action=C))


@pytest.mark.parametrize("name", ["lqe", "dlqe"])
def test_estimators_agree_with_python_control(name):
    for seed in range(20):
        A, G, _, QN, *_ = plants.easy(seed)
        _, C, _, RN, *_ = plants.easy(seed + 100)
        inputs = (A, np.round(64 * G) / 64, C.T, np.round(64 * QN) / 64, RN)  # they need G QN G' exactly symmetric
        agree(getattr(lqrjax, name)(*inputs), getattr(control, name)(*inputs))


def test_systems_are_taken_with_their_timebase():
    A, B, Q, R, *_ = plants.easy(0)
    C, D = np.eye(2, 3), np.zeros((2, 2))
    agree(lqrjax.lqr(control.ss(A, B, C, D), Q, R), control.lqr(A, B, Q, R))
    agree(lqrjax.lqr(control.ss(A, B, C, D, 0.1), Q, R), control.dlqr(A, B, Q, R))
    agree(lqrjax.lqe(control.ss(A, B, C, D), R, R), control.lqe(A, B, C, R, R))
    for build in (control.ss, scipy.signal.StateSpace):
        assert np.array_equal(lqrjax.Problem.from_system(build(A, B, C, D), np.ones(3), 1).B, B)


@pytest.mark.parametrize("R", [np.zeros((2, 2)), np.diag([1.0, 0.0]), np.diag([1.0, -0.01])])
def test_discrete_with_a_singular_A_and_a_singular_or_indefinite_R(R):
    A, B, Q, *_ = plants.easy(2)
    A[:, 0] = 0
    assert error(lqrjax.dlqr(A, B, Q, R).S, scipy.linalg.solve_discrete_are(A, B, Q, R)) < 1e-11


def test_poles_are_computed_only_when_asked_for():
    inputs = plants.easy(0)[:4]
    assert " eig[" not in str(jax.make_jaxpr(lqrjax.lqr)(*inputs))
    assert " eig[" in str(jax.make_jaxpr(lambda *inputs: lqrjax.lqr(*inputs).poles)(*inputs))


def test_keywords_beside_a_system_keep_their_meaning():
    system = control.ss(-1, 1, 1, 0)
    assert np.isclose(lqrjax.lqe(system, G=5.0, QN=2, RN=0.3).L[0, 0], np.sqrt(1 + 50 / 0.3) - 1)
    assert np.isclose(lqrjax.lqe(system, 2, RN=0.3, C=2).L[0, 0], (np.sqrt(1 + 8 / 0.3) - 1) / 2)
    for design in (lqrjax.lqr(system, 3, R=2.0), lqrjax.lqr(system, R=2.0, Q=3), lqrjax.lqr(A=system, Q=3, R=2)):
        assert np.isclose(design.K[0, 0], np.sqrt(2.5) - 1)
    with pytest.raises(ValueError, match="Q must be given"):
        lqrjax.lqr(system, R=2.0, N=0.5)
    with pytest.raises(ValueError, match="After a system come Q, R, N"):
        lqrjax.lqr(system, 3, Q=2.0)


@pytest.mark.slow
def test_advice_names_integrators_and_states_that_can_be_left_out():
    with pytest.raises(lqrjax.SolveError, match=r"integrator 0.*zero at the origin") as caught:
        lqrjax.lqr([[0, 1], [0, -1.875]], [0, 125], np.ones(3), 1, integral_action=[[0, 1]])
    assert "x[2]" not in str(caught.value)
    with pytest.raises(lqrjax.SolveError, match=r"does not weigh.*x\[0\].*leave that state out"):
        lqrjax.lqr([[0, 1], [0, -1.875]], [0, 125], [0, 1], 1)
