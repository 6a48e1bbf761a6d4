import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given
from hypothesis import strategies as st

import lqrjax
from lqrjax import SolveError, Status
from tests import plants, reference
from tests.reference import error

A, B, Q, R, Sf, TF = plants.easy(0)
I3, ZERO = np.eye(3), np.zeros((3, 3))
UNDAMPED = np.array([[0, 2, 0], [-2, 0, 0], [0, 1, 0.0]])
PENDULUM = np.array([[0, 1, 0], [0, 0, 1], [0, 16, 0.0]])

TURN = np.linalg.qr(A)[0]

HARD = {
    "Sf = Sss": (A, B, Q, R, scipy.linalg.solve_continuous_are(A, B, Q, R), TF),
    "Sf zero": (A, B, Q, R, ZERO, TF),
    "Sf singular": (A, B, Q, R, np.ones((3, 3)), TF),
    "Sf huge": (A, B, Q, R, 1e9 * I3, TF),
    "cheap control": (A, B, Q, 1e-10 * R, Sf, TF),
    "Q zero, undamped": (UNDAMPED, B, ZERO, R, Sf, 30.0),
    "Q zero, unstable with an integrator": (PENDULUM, I3[:, ::-1][:, :2] * [1, 0], ZERO, R, Sf, 20.0),
    "not stabilisable": (np.diag([0.5, 1, -1]) + np.eye(3, k=-1), I3[:, 1:], Q, R, Sf, 10.0),
    "barely controllable": (np.diag([0.5, 1, -1]), B * [[1e-7], [1], [1]], Q, R, Sf, TF),
    "a weak direction that is no state": (
        TURN @ np.diag([0.5, 1, -1]) @ TURN.T,
        TURN @ (B * [[1e-6], [1], [1]]),
        Q,
        R,
        Sf,
        50.0,
    ),
    "no input": (A, 0 * B, Q, R, Sf, TF),
    "short": (A, B, Q, R, ZERO, 1e-6),
    "long": (A, B, Q, R, Sf, 1e6),
    "long, undamped": (UNDAMPED, B, ZERO, R, Sf, 1e5),
    "repeated poles": (np.eye(3, k=1) - I3, B, ZERO, R, Sf, 5.0),
    "stiff": (np.array([[-1e-2, 1, 0], [0, -1, 1], [1e7, 0, -1e8]]), B, Q, R, Sf, 10.0),
    "mixed units": plants.in_units(np.array([1e-6, 1, 1e6]), A, B, Q, R, Sf, TF),
}


def test_first_row_of_table_2(paper, identity):
    solution = lqrjax.solve(paper, identity)
    assert not solution.used_doubling
    assert np.linalg.norm(solution.y_f) == pytest.approx(2.68048468e-2, abs=1e-10)
    assert solution.cost == pytest.approx(200.846892, abs=1e-6)
    assert np.allclose(solution.y_f, [1.20e-2, -1.70e-2, 1.70e-2], rtol=0, atol=5e-5)


@pytest.mark.parametrize("seed", range(3))
def test_trajectory_matches_an_ode_solver(seed):
    problem, weights = plants.posed(*plants.easy(seed), t0=-0.5)
    solution, (S, x, u) = lqrjax.solve(problem, weights), reference.integrate(problem, weights)
    times = np.linspace(-0.5, 2, 7)
    assert error(solution.S(times), [S(t) for t in times]) < 1e-9
    assert error(solution.x(times), [x(t) for t in times]) < 1e-9
    assert error(solution.u(times), [u(t) for t in times]) < 1e-9
    assert error(solution.K(times), [np.linalg.solve(weights.R, problem.B.T @ S(t)) for t in times]) < 1e-9
    assert error(solution.y_f, np.concatenate([x(2), u(2)])) < 1e-9
    assert error(solution.cost_to_go(times), [x(t) @ S(t) @ x(t) / 2 for t in times]) < 1e-9
    assert error(solution.cost, x(-0.5) @ S(-0.5) @ x(-0.5) / 2) < 1e-9


@pytest.mark.parametrize("name", ["Sf zero", "Q zero, undamped"])
def test_phi_is_a_group(name):
    phi = lqrjax.solve(*plants.posed(*HARD[name])).phi
    assert error(phi(1.9, 0.8) @ phi(0.8, 0.1), phi(1.9, 0.1)) < 1e-12
    assert error(phi(0.1, 1.9) @ phi(1.9, 0.1), I3) < 1e-11
    assert error(phi(0.7, 0.7), I3) < 1e-14


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_match_high_precision(name):
    tf = HARD[name][-1]
    solution = lqrjax.solve(*plants.posed(*HARD[name]))
    S, phi = reference.horizon(*HARD[name])
    assert error(solution.S(0), S) < 1e-8
    assert error(solution.phi(tf, 0), phi, 1e-12) < 1e-8
    assert error(solution.S(tf), HARD[name][4]) < 1e-14
    for t in (0.02 * tf, 0.9 * tf):
        S, phi = reference.horizon(*HARD[name], t=t)
        assert error(solution.S(t), S) < 1e-8
        assert error(solution.phi(t, 0), phi, 1e-6) < 1e-8


FAILURES = [
    ((A * [1, np.nan, 1], B, Q, R, Sf, TF), Status.NON_FINITE_INPUT, r"A\[0, 1\] is nan"),
    ((A, B, Q, R, Sf, np.inf), Status.NON_FINITE_INPUT, "tf is inf"),
    ((A, B, np.diag([1, 1, -1e-6]), R, Sf, TF), Status.NOT_DEFINITE, "Q is not positive semidefinite"),
    ((A, B, Q, np.ones((2, 2)), Sf, TF), Status.NOT_DEFINITE, "R is not positive definite"),
    ((A, B, Q, R, -1e-30 * Sf, TF), Status.NOT_DEFINITE, "Sf is not"),
    ((A, B, Q, R, Sf, 0.0), Status.BAD_HORIZON, "tf is 0"),
    ((np.diag([2.0, 1, 1]), I3[:, 1:], Q, R, Sf, 1e3), Status.OVERFLOW, r"mode at 2, which involves state x\[0\]"),
    ((UNDAMPED, 0 * B, ZERO, R, Sf, 1e13), Status.ILL_CONDITIONED, "float64"),
    ((1e300 * A, B, Q, R, Sf, 1e300), Status.OVERFLOW, "too large"),
]


@pytest.mark.parametrize(("inputs", "status", "words"), FAILURES)
def test_failure_names_its_cause(inputs, status, words):
    with pytest.raises(SolveError, match=words) as caught:
        lqrjax.solve(*plants.posed(*inputs))
    assert caught.value.status == status


@pytest.mark.slow
def test_a_batch_switches_and_fails_per_member():
    healthy = [plants.easy(0), HARD["Q zero, undamped"], HARD["Q zero, unstable with an integrator"]]
    members = [plants.posed(*inputs) for inputs in healthy + [case[0] for case in FAILURES]]
    batch = jax.vmap(lqrjax.solve)(*plants.stacked(members))
    assert batch.status.tolist() == [0, 0, 0, *(case[1] for case in FAILURES)]
    assert batch.used_doubling[:3].tolist() == [False, True, True]
    S = batch.S(0.0)
    assert np.isnan(batch.cost[3:]).all() and np.isnan(batch.y_f[3:]).all() and np.isnan(S[3:]).all()
    for k in range(3):
        alone = lqrjax.solve(*members[k])
        assert error(batch.y_f[k], alone.y_f) < 1e-10
        assert error(S[k], alone.S(0.0)) < 1e-12


def test_times_outside_the_horizon_are_refused():
    solution = lqrjax.solve(*plants.posed(A, B, Q, R, Sf, TF))
    for t in (-1e-9, TF + 1e-9, np.nan):
        with pytest.raises(SolveError, match="OUTSIDE_HORIZON"):
            solution.S(t)
    assert np.array_equal(solution.S(np.nextafter(TF, 3)), solution.S(TF))
    gains = jax.jit(solution.K)(np.array([-1, 0, 1, TF, 3]))
    assert np.isnan(gains).all(axis=(1, 2)).tolist() == [True, False, False, False, True]


def test_rounding_in_the_weights_is_accepted_and_asymmetry_is_averaged():
    skew = np.triu(np.ones((3, 3)), 1) - np.tril(np.ones((3, 3)), -1)
    exact = lqrjax.solve(*plants.posed(A, B, np.diag([1e8, 1e8, 0]), R, Sf, TF)).cost
    rounded = lqrjax.solve(*plants.posed(A, B, np.diag([1e8, 1e8, -1e-8]), R, Sf + skew, TF)).cost
    assert error(rounded, exact) < 1e-9


seeds = st.integers(0, 10**6)


@given(seeds, st.lists(st.floats(-6, 6), min_size=3, max_size=3), st.floats(-12, 12))
def test_units_and_the_scale_of_the_weights_change_nothing(seed, exponents, exponent):
    A, B, Q, R, Sf, tf = plants.easy(seed)
    units, scale, x0 = 10.0 ** np.array(exponents), 10.0**exponent, np.array([1, -2, 0.5])
    plain = lqrjax.solve(*plants.posed(A, B, Q, R, Sf, tf, x0))
    changed = lqrjax.solve(
        *plants.posed(*plants.in_units(units, A, B, scale * Q, scale * R, scale * Sf, tf), units * x0)
    )
    assert error(changed.cost / scale, plain.cost) < 1e-9
    assert error(changed.y_f / np.append(units, [1, 1]), plain.y_f) < 1e-9
    assert error(np.asarray(changed.K(0.0)) * units, plain.K(0.0)) < 1e-9


@given(seeds, st.floats(0, 1))
def test_S_is_symmetric_and_semidefinite(seed, share):
    inputs = plants.hard(seed)
    S = np.asarray(lqrjax.solve(*plants.posed(*inputs), throw=False).S(share * inputs[-1]))
    assume(np.isfinite(S).all())
    assert np.array_equal(S, S.T)
    assert np.linalg.eigvalsh(S)[0] >= -1e-8 * np.abs(S).max()


@jax.jit
def slope(problem, weights, t):
    return jax.jvp(lqrjax.solve(problem, weights, autodiff="forward").S, (t,), (1.0,))


@given(seeds, st.floats(0, 1), st.booleans())
def test_S_solves_the_riccati_equation(seed, share, undamped):
    A, B, Q, R, Sf, tf = plants.easy(seed)
    A, Q = (A - A.T, 0 * Q) if undamped else (A, Q)
    S, dS = slope(*plants.posed(A, B, Q, R, Sf, tf), share * tf)
    terms = np.array([dS, S @ A, A.T @ S, -S @ B @ np.linalg.solve(R, B.T @ S), Q])
    assert np.abs(terms.sum(axis=0)).max() < 1e-10 * np.abs(terms).max()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@given(seed=seeds)
@pytest.mark.slow
def test_accurate_or_a_status(dtype, tolerance, seed):
    inputs = [np.asarray(M, dtype) for M in plants.hard(seed)]
    solution = lqrjax.solve(*plants.posed(*inputs), throw=False)
    assert solution.cost.dtype == dtype
    if solution.ok:
        S, phi = reference.horizon(*inputs)
        assert error(solution.S(0.0), S, 1e10 * float(np.finfo(dtype).tiny)) < tolerance
        assert error(solution.phi(inputs[-1], 0.0), phi, 1e-12) < tolerance
    else:
        assert np.isnan(solution.cost)


def test_a_status_is_the_exception_on_hard_problems():
    assert np.mean([lqrjax.solve(*plants.posed(*plants.hard(seed)), throw=False).ok for seed in range(200)]) > 0.93
