"""Sampled and discrete time, against the textbook recursion in high precision."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqrjax
from lqrjax import Problem, SolveError, Status, Weights, solve
from lqrjax.analysis import peaks_of
from tests import plants, reference
from tests.reference import error

A, B, Q, R, Sf, TF = plants.easy(3)
X0 = np.array([1, 0.3, -0.5])


def sampled(A, B, Q, R, Sf, tf, count, discrete=False, t0=0.0):
    problem = Problem(A, B, X0, t0 + tf, t0=t0, sample_time=tf / count, discrete=discrete)
    return problem, Weights(Q, R, Sf)


def errors(problem, weights):
    """Of S, K, x and u over seven samples that include the first and last two, and of y_f and the cost."""
    solution = solve(problem, weights, throw=False)
    if not solution.ok:
        return np.nan
    S, K, x, u = reference.recursion(problem, weights)
    k = np.clip([0, 1, len(u) // 3, len(u) // 2, len(u) - 2, len(u) - 1, len(u)], 0, len(u))
    t, held = float(problem.t0) + k * float(problem.sample_time), np.minimum(k, len(u) - 1)
    pairs = (solution.S(t), S[k]), (solution.K(t), K[held]), (solution.x(t), x[k]), (solution.u(t), u[held])
    y_f, size = np.concatenate([x[-1], u[-1]]), max(np.abs(x).max(), np.abs(u).max())
    found = [error(ours, exact, 1e-30) for ours, exact in pairs] + [error(solution.y_f, y_f, size)]
    return np.max([*found, error(solution.cost, x[0] @ S[0] @ x[0] / 2, 1e-3 * np.abs(S[0]).max())])


@pytest.mark.parametrize("count", [1, 2, 3, 37, 1000])
@pytest.mark.parametrize("discrete", [False, True])
def test_agrees_with_the_recursion(count, discrete):
    assert errors(*sampled(A / (1 + discrete), B, Q, R, Sf, TF, count, discrete, t0=0.7)) < 1e-11


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.slow
def test_hard_problems_are_accurate_or_have_a_status(discrete):
    found = []
    for seed in range(90):
        A, B, Q, R, Sf, tf = plants.hard(seed)
        count = (1, 10, 150)[seed // 9 % 3]
        if discrete:
            A = scipy.linalg.expm(A * min(tf / count, 1 / max(np.linalg.eigvals(A).real.max(), 1e-9)))
        found.append(errors(*sampled(A, B, Q, R, Sf, tf, count, discrete)))
    assert np.nanmax(found) < 1e-6 and np.mean(np.array(found) < 1e-8) > 0.8


SPECIAL = {
    "singular A": (np.eye(3, k=1), B, Q, R, Sf, 5.0, 5, True),
    "zero A, Q and Sf": (0 * A, B, 0 * Q, R, 0 * Sf, 4.0, 4, True),
    "unstabilisable": (np.diag([1.2, 0.5, -1]), np.eye(3)[:, 1:], Q, R, Sf, 40.0, 40, True),
    "no Q on an unstable plant": (A, B, 0 * Q, R, Sf, 20.0, 200, False),
    "stiff, sampled slowly": (np.triu(A, 1) - np.diag([1, 1e4, 1e8]), B, Q, R, Sf, 10.0, 10, False),
    "pinned": (A, B, Q, R, 1e6 * Sf, 2.0, 20, False),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_cases(name):
    assert errors(*sampled(*SPECIAL[name])) < 1e-9


def test_short_samples_approach_continuous_time():
    exact = solve(*plants.posed(A, B, Q, R, Sf, TF, X0))
    for count in (1e3, 1e6, 1e9, 1e12):
        solution = solve(*sampled(A, B, Q, R, Sf, TF, count))
        assert not solution.used_doubling
        assert error(solution.y_f, exact.y_f) < 20 / count and error(solution.K(1.0), exact.K(1.0)) < 20 / count
        assert error(solution.cost, exact.cost) < 10 / count**2 + 1e-13


def test_times_between_and_beside_samples():
    problem, weights = sampled(A, B, Q, R, Sf, 2.0, 20)
    solution, (S, K, x, u) = solve(problem, weights), reference.recursion(problem, weights)
    t = np.array([0.1 + 0.2, np.nextafter(0.3, 0), 0.7, 0.31, 0.399, 1.95, 2.0])
    k = np.array([3, 3, 7, 3, 3, 19, 19])
    flows = [scipy.linalg.expm(np.block([[A, B], [np.zeros((2, 5))]]) * s)[:3] for s in t - k / 10]
    between = np.array([E @ np.append(x[j], u[j]) for E, j in zip(flows, k, strict=True)])
    assert error(solution.K(t), K[k]) < 1e-12 and error(solution.x(t), between) < 1e-12
    assert np.array_equal(solution.S(t)[-1], Sf)
    assert error(solution.cost_to_go(t)[3], x[3] @ S[3] @ x[3] / 2) < 1e-12
    phi = np.asarray(solution.phi(t, t[::-1]))  # forwards and backwards
    assert error(np.einsum("tij,tj->ti", phi, between[::-1]), between) < 1e-10


@pytest.mark.slow
def test_a_target():
    A, B, target = np.array([[0, 1, 0], [-2, -1, 1], [0, 0, -3]]), np.array([[0, 0], [0, 0], [1, 2]]), [1, 0, 2]
    for timing in ({}, {"sample_time": 0.1}):
        problem, weights = Problem(A, B, X0, 2, target=target, **timing), Weights(Q, R, Sf)
        moved, centred = solve(problem, weights), solve(Problem(A, B, X0 - target, 2, **timing), weights)
        assert error(problem.u_target, [1.2, 2.4]) < 1e-14 and error(moved.y_f, centred.y_f) < 1e-13
        assert error(moved.u(0.55), centred.u(0.55) + np.array([1.2, 2.4])) < 1e-13
        with pytest.raises(SolveError, match=r"NO_STEADY_STATE.*x\[0\] still changes by 1"):
            solve(Problem(A, B, X0, 2, target=[1, 1, 3], **timing), weights)
    assert Problem(0.5, 2, 0, 3, discrete=True, target=8).u_target == 2


def unrolled(A, B, Q, R, Sf, h, count=13):
    """The cost and y_f by JAX's own exponential and a plain loop."""
    M = jnp.block([[A, B], [jnp.zeros((2, 5))]])
    both = jax.scipy.linalg.expm(h * jnp.block([[-M.T, jax.scipy.linalg.block_diag(Q, R)], [0 * M, M]]))
    AB, W = both[5:8, 5:], both[5:, 5:].T @ both[:5, 5:]

    def back(S, _):
        H = W + AB.T @ S @ AB
        K = jnp.linalg.solve(H[3:, 3:], H[3:, :3])
        return H[:3, :3] - H[:3, 3:] @ K, K

    S, Ks = jax.lax.scan(back, Sf, length=count, reverse=True)
    x, us = jax.lax.scan(lambda x, K: (AB @ jnp.concatenate([x, -K @ x]), -K @ x), jnp.asarray(X0), Ks)
    return X0 @ S @ X0 / 2 + x.sum() + us[-1, 0] + us[5, 1]


@pytest.mark.slow
def test_gradients_agree_with_unrolled_autodiff():
    def ours(A, B, Q, R, Sf, h):
        solution = solve(Problem(A, B, X0, 13 * h, sample_time=h), Weights(Q, R, Sf))
        return solution.cost + solution.y_f[:4].sum() + solution.u(5 * h)[1], solution.used_doubling

    def symmetric(A, B, Q, R, Sf, h):
        return unrolled(A, B, *((W + W.T) / 2 for W in (Q, R, Sf)), h)

    found, exact = jax.jit(jax.grad(ours, range(6), has_aux=True)), jax.jit(jax.grad(symmetric, range(6)))
    for inputs, by_doubling in (((A, B, Q, R, Sf, 0.3), False), ((A, B, 0 * Q, R, Sf, 0.3), True)):
        gradients, used_doubling = found(*inputs)
        assert used_doubling == by_doubling
        assert max(map(error, gradients, exact(*inputs))) < 1e-9


@pytest.mark.slow
def test_check_derivatives_by_both_methods():
    for scale in (1, 0):
        assert lqrjax.check_derivatives(*sampled(A, B, scale * Q, R, Sf, TF, 13, discrete=True)).max_error < 1e-7


PEAKED = {
    "plain": (A, B, Q, R, Sf, 2.0, 20, False),
    "discrete": (A / 2, B, Q, R, 1e3 * Sf, 70.0, 70, True),
    "many samples": (A, B, Q, R, 1e4 * Sf, 30.0, 6000, False),
    "rings within a sample": (np.array([[0, 40, 0], [-40, -0.1, 1], [0, 0, -1e4]]), B, Q, R, Sf, 5.0, 5, False),
    "rings for long": (np.array([[0.02, 5, 0], [-5, 0, 0], [0, 0, -1]]), B, 0 * Q, R, 1e-5 * Sf, 60.0, 5000, False),
}


@pytest.mark.parametrize("name", PEAKED)
def test_peaks_at_and_between_samples(name):
    posed = sampled(*PEAKED[name])
    exact = np.concatenate([y.ravel() for y in reference.sampled_peaks(*posed, 3000 if "within" in name else 40)[1:]])
    assert np.allclose(peaks_of(*posed, 13), exact, rtol=1e-3, atol=1e-7 * exact[7:].max())


@pytest.mark.slow
def test_rates_and_gains_in_continuous_time():
    for name in ("plain", "many samples", "rings for long"):
        posed = plants.posed(*PEAKED[name][:6], X0)
        exact = np.concatenate([y.ravel() for y in reference.peaks(*posed, every=True)])
        assert np.allclose(peaks_of(*posed, 13), exact, rtol=1e-3, atol=1e-7 * exact[7:].max()), name


@pytest.mark.parametrize(
    ("h", "words"),
    [(0.3, r"6\.66+7 samples of 0\.3.*6 and 7.*tf = 1\.8 and 2\.1"), (0, "must be positive"), (-1, "must be positive")],
)
def test_a_bad_sample_time_is_named(h, words):
    with pytest.raises(SolveError, match=f"BAD_HORIZON.*{words}"):
        solve(Problem(A, B, X0, 2, sample_time=h), Weights(Q, R, Sf))


def test_systems_bring_their_sample_time():
    for build in (control.ss, scipy.signal.StateSpace):
        problem = Problem.from_system(build(A, B, B.T, R, dt=0.1), X0, 1)
        assert problem.discrete and problem.sample_time == 0.1
        assert not Problem.from_system(build(A, B, B.T, R), X0, 1, sample_time=0.1).discrete
    assert Problem.from_system(control.ss(A, B, B.T, R, True), X0, 5).sample_time == 1
    with pytest.raises(ValueError, match=r"dt=0\.1, but sample_time is 0\.2"):
        Problem.from_system(control.ss(A, B, B.T, R, 0.1), X0, 1, sample_time=0.2)


@pytest.mark.parametrize("rates", [(1, 1, 1), (1, 1e4, 1e9)], ids=["plain", "stiff"])
@pytest.mark.parametrize("h", [1e-7, 0.1, 3])
def test_c2d(rates, h):
    stiff = np.array(rates)[:, None] * (0.3 * A - np.eye(3))
    held = lqrjax.c2d(stiff, B, h, Q=Q, R=R, N=0.1 * B)
    for ours, exact in zip(
        (held.A, held.B, held.Q, held.R, held.N), reference.held(stiff, B, Q, R, h, 0.1 * B), strict=True
    ):
        assert error(ours, reference.rounded(exact)) < 1e-13


def test_lqrd():
    Ad, Bd, Qd, Rd, Nd = map(reference.rounded, reference.held(A, B, Q, R, 0.2, 0.1 * B))
    K, S, _ = lqrjax.lqrd(A, B, Q, R, 0.2, 0.1 * B)
    assert error(S, scipy.linalg.solve_discrete_are(Ad, Bd, Qd, Rd, s=Nd)) < 1e-12
    assert error(K, np.linalg.solve(Rd + Bd.T @ S @ Bd, Bd.T @ S @ Ad + Nd.T)) < 1e-12
    assert lqrjax.lqrd(A, B, Q, R, -1.0, 0.1 * B, throw=False).status == Status.BAD_HORIZON
    with pytest.raises(SolveError, match=r"sample time of 3\.14159 hides the mode at 0 \+/- 1j.*well below 3\.142"):
        lqrjax.lqrd([[0, 1, 0], [-1, 0, 0], [0, 0, -1]], np.eye(3)[:, 1:], Q, R, np.pi, 0 * B)
