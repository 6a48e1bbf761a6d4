"""Every public solver through every transformation, against SciPy and finite differences of SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lqrjax
from lqrjax import linalg
from tests import plants, reference
from tests.reference import error

A, B, Q, R, Sf, _ = plants.easy(3)
E, N = np.eye(3) + 0.2 * A.T, 0.1 * B[::-1]


def gain(A, B, Q, R, N, discrete):
    if discrete:
        S = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
        return np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A + N.T)
    return np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)


def like_scipy(name, *inputs, **options):
    return getattr(linalg, name), functools.partial(getattr(scipy.linalg, name), **options), inputs


def regulator(name):
    def ours(*inputs, **options):
        return getattr(lqrjax, name)(*inputs, **options).K

    return ours, lambda *inputs: gain(*inputs, name == "dlqr"), (A, B, Q, R, N)


def estimator(name):
    def ours(*inputs, **options):
        return getattr(lqrjax, name)(*inputs, **options).L

    def theirs(A, G, C, QN, RN, NN):
        return gain(A.T, C.T, G @ QN @ G.T, RN, G @ NN, name == "dlqe").T

    return ours, theirs, (A, E, B.T, Q, R, N)


def transition(A, B, Q, R, Sf, tf, **options):
    solution = lqrjax.solve(lqrjax.Problem(A, B, np.ones(3), tf), lqrjax.Weights(Q, R, Sf), **options)
    return solution.y_f[:3] + solution.cost


def exact_transition(*inputs):
    S, phi = reference.horizon(*inputs)
    return phi.sum(axis=1) + S.sum() / 2


def exact_lqrd(A, B, Q, R, h, N):
    return gain(*map(reference.rounded, reference.held(A, B, Q, R, h, N)), True)


SOLVERS = {
    "lqrd": (lambda *inputs, **options: lqrjax.lqrd(*inputs, **options).K, exact_lqrd, (A, B, Q, R, np.array(0.4), N)),
    "solve": (transition, exact_transition, (A, B, Q, R, Sf, np.array(1.5))),
    **{name: regulator(name) for name in ("lqr", "dlqr")},
    **{name: estimator(name) for name in ("lqe", "dlqe")},
    "care": like_scipy("solve_continuous_are", A, B, Q, R, E, N, balanced=False),
    "dare": like_scipy("solve_discrete_are", A, B, Q, R, E, N, balanced=False),
    "lyapunov": like_scipy("solve_continuous_lyapunov", A, E),
    "stein": like_scipy("solve_discrete_lyapunov", 0.3 * A, E),
    "sylvester": like_scipy("solve_sylvester", A, 8 * R + N[:2], B),
    "expm": like_scipy("expm", A),
}


def along_two_directions(solver, inputs):
    """A scalar function of two numbers, each of which moves every input. Symmetric inputs stay so."""
    rng = np.random.default_rng(0)
    moves = [0.05 * rng.normal(size=(*M.shape, 2)) for M in inputs]
    moves = [
        D + D.swapaxes(0, 1) if M.ndim and np.array_equal(M, M.T) else D for M, D in zip(inputs, moves, strict=True)
    ]

    def function(p, **options):
        answer = solver(*(M + D @ p for M, D in zip(inputs, moves, strict=True)), **options)
        return (answer.ravel() * np.cos(np.arange(answer.size))).sum()

    return function


def slope(function, p, h=2e-3):
    """Central differences of fourth order."""
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    return np.array([sum(w * function(p + k * h * axis) for k, w in weights.items()) / (12 * h) for axis in np.eye(2)])


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_jit_vmap_grad_jacfwd_and_hessian(name):
    solver, exact_solver, inputs = SOLVERS[name]
    ours, exact = along_two_directions(solver, inputs), along_two_directions(exact_solver, inputs)
    points = np.array([[0.0, 0.0], [0.2, -0.1]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ours)))(points)
    assert error(values, [exact(p) for p in points]) < 1e-11
    assert error(gradients, [slope(exact, p) for p in points]) < 1e-7
    p = points[1]
    assert error(jax.jit(jax.jacfwd(lambda p: ours(p, autodiff="forward")))(p), slope(exact, p)) < 1e-7
    assert error(jax.jit(jax.hessian(ours))(p), slope(lambda p: slope(exact, p), p)) < 1e-5


@pytest.mark.slow
def test_scan_checkpoint_and_nested_vmap():
    ours, exact = (along_two_directions(solver, SOLVERS["solve"][2]) for solver in SOLVERS["solve"][:2])
    points = np.random.default_rng(1).uniform(-0.2, 0.2, size=(2, 2, 2, 2))

    def total(points):
        return jax.lax.scan(lambda total, p: (total + jax.checkpoint(ours)(p), None), 0.0, points)[0]

    gradients = jax.jit(jax.vmap(jax.vmap(jax.grad(total))))(points)
    assert error(gradients.reshape(-1, 2), [slope(exact, p) for p in points.reshape(-1, 2)]) < 1e-7


@pytest.mark.parametrize("name", ["dlqr", "lqe", "care", "sylvester", "expm"])
@pytest.mark.slow
def test_a_failed_member_spoils_a_shared_gradient_only_if_it_is_used(name):
    solver, exact_solver, (first, *rest) = SOLVERS[name]

    @jax.jit
    @jax.grad
    def gradient(p, used):
        members = jax.vmap(lambda M: along_two_directions(lambda _, *rest: solver(M + _, *rest), (0 * first, *rest))(p))
        return jnp.where(used, members(np.stack([first, np.nan * first])), 0).sum()

    exact = along_two_directions(lambda _, *rest: exact_solver(first + _, *rest), (0 * first, *rest))
    assert error(gradient(np.zeros(2), np.array([True, False])), slope(exact, np.zeros(2))) < 1e-7
    assert np.isnan(gradient(np.zeros(2), np.array([True, True]))).all()
